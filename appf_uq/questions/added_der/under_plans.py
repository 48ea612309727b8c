"""What hosting capacity and connections need to judge added DER under a plan."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from appf_uq.base.job import Worker
from appf_uq.base.runner import Runner
from appf_uq.base.tally import Tally
from appf_uq.grid.adding.der import DER
from appf_uq.model.carried import Carried
from appf_uq.model.feeder_model import FeederModel
from appf_uq.questions.plans.alternatives import AS_IS, Alternative, checked_plans
from appf_uq.questions.plans.trials import SnapshotTrial, carried_by
from appf_uq.samplers import Design, LatinHypercube

NO_SIDE_EFFECTS = {"worsened_places": 0, "worsened_place": "", "unserved_kw_change": 0.0}
_SAMPLES_ALONE, _SAMPLES_PER_TASK = 512, 128


@dataclass(frozen=True, eq=False)
class TriedPlan:
    plan: Alternative
    found: Mapping[str, Any]
    """Its ``side_effects``, and what the question has found under it."""

    @property
    def harms(self) -> bool:
        return bool(self.found["worsened_places"] or self.found["unserved_kw_change"] > 0)

    @property
    def row(self) -> dict[str, Any]:
        cost = np.nan if self.plan.cost is None else self.plan.cost
        own = {name: self.found[name] for name in NO_SIDE_EFFECTS}
        return own | {"cost": cost, "changes": "; ".join(self.plan.parts)}


def own_plans(plans: Any) -> dict[str, Alternative]:
    """The user's, of which there may be none."""
    if plans is None or (isinstance(plans, Mapping) and not plans):
        return {}
    return {name: plan for name, plan in checked_plans(plans).items() if name != AS_IS}


def under(
    study: FeederModel, plan: Alternative, units: Sequence[DER]
) -> tuple[Carried | None, tuple[DER, ...]]:
    """The study as a plan leaves it, and the DER that are to be added as the plan sets them."""
    of_feeder, units = plan.beside(study.feeder, units)
    return carried_by(study, of_feeder), units


def side_effects(
    study: FeederModel, carried: Carried | None, risk: float, seed: int, runner: Runner
) -> dict[str, Any]:
    """Added DER are blamed only for what they add, so the plan is judged apart, without them.

    A place is worsened if the plan takes it further past a limit, by the margin, in a share
    ``risk`` more of the samples than it brings it back. Taps that land elsewhere do both alike.
    """
    if carried is None:
        return dict(NO_SIDE_EFFECTS)
    design = LatinHypercube().design(study.inputs, _SAMPLES_ALONE, rng=seed)
    tasks = (range(k, k + _SAMPLES_PER_TASK) for k in range(0, design.size, _SAMPLES_PER_TASK))
    total = runner.run(_Alone.tally, _Alone((study, carried, design)), tasks, Tally, counts=False)
    shares, unserved_kw = (total.rows("found")[name].mean(axis=0) for name in ("worse", "kw"))
    names = ["a collapse"]
    names += [f"{each.name} at {place}" for each in carried.model.criteria for place in each.places]
    count = int(np.sum(shares > risk))
    found = count, names[shares.argmax()] if count else "", float(unserved_kw)
    return dict(zip(NO_SIDE_EFFECTS, found, strict=True))


class _Alone(Worker[tuple[FeederModel, Carried, Design]]):
    def tally(self, samples: range) -> Tally:
        study, carried, design = self._plan
        x = design.draws(samples.start, samples.stop).x
        trials = self._built(0, lambda: [SnapshotTrial(study, each) for each in (None, carried)])
        (before, before_kw), (after, after_kw) = (trial.solve(x) for trial in trials)
        known = {(each.name, each.output): each for each in study.criteria}
        worse = [[before.solved.mean() - after.solved.mean()]]
        for each in carried.model.criteria:
            now = each.signed(after)
            was = np.full(now.shape, -np.inf)  # A new place was within its limit.
            if first := known.get((each.name, each.output)):
                columns = pd.Index(first.places).get_indexer(each.places)
                was = np.where(columns < 0, was, first.signed(before)[:, columns])
            rises, falls = (
                values > each.allowed(base, study.flow.tol_pu, "significant")
                for values, base in ((now, was), (was, now))
            )
            worse.append(rises.mean(axis=0) - falls.mean(axis=0))
        rows = {
            "worse": np.concatenate(worse)[None],
            "kw": (after_kw - before_kw).mean(keepdims=True),
        }
        return Tally(Counter(solved=len(x)), kept={"found": [rows]})
