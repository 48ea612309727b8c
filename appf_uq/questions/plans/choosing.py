"""The cheapest settings whose risk stays under a bound.

Every candidate is tried on the same samples, and counts as safe if its interval lies under the
bound. SciPy's DIRECT (Jones, 1993) searches the box, and bisection then walks from the best safe
point towards cheaper ones. A compass search (Kolda et al., 2003) ends where no neighbour is better.
Only fresh samples give the risk that is reported.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import scipy

from appf_uq.base.arguments import choice, fraction, is_number, whole_number
from appf_uq.base.job import Job
from appf_uq.base.runner import Runner
from appf_uq.base.words import listing
from appf_uq.jit.lanes import Array
from appf_uq.model.feeder_model import FeederModel
from appf_uq.opendss.properties import takes_whole_numbers
from appf_uq.questions.findings import Findings
from appf_uq.questions.plans import comparing
from appf_uq.questions.plans.alternatives import AS_IS, Alternative, split_setting
from appf_uq.questions.plans.paired import Paired, chance_of
from appf_uq.questions.plans.trials import FIGURES
from appf_uq.questions.risk.definition import runner_for
from appf_uq.questions.risk.plan import Plan
from appf_uq.samplers import Design, LatinHypercube
from appf_uq.samplers.estimates.intervals import unseen_probability

MAX_SETTINGS, MAX_TRIALS = 20, 5000
_COSTS = ("loss_kw", "curtailed_kw", "expected_violations", "unserved_kw", "probability")
_KINDS = ("any", "new_or_worsened")
_SEARCH_SHARE, _BISECTIONS, _CONFIRMING_FACTOR = 0.6, 6, 5
_COMPASS_STEPS, _SETTLING_FACTOR = (1 / 8, 1 / 32, 1 / 128), 2
_MOST_CONFIRMATIONS = 2
"""Each passes an unsafe choice with a chance of 2.5% at most, so that the claim holds at 95%."""
_GRID = 10_000
"""A range has so many steps, which keeps the settings short to write."""


@dataclass(frozen=True, eq=False)
class _Trial:
    point: Array
    """In the unit box."""
    settings: dict[str, Any]
    cost: float = math.inf
    risk: float = 1.0
    ci_high: float = 1.0
    violations: float = math.inf
    error: str = ""
    means: bytes = b""
    """Of all its figures."""


class _Box:
    def __init__(self, settings: Any) -> None:
        example = "{'regcontrol.reg1:vreg': (118, 126)}"
        if not (isinstance(settings, Mapping) and 0 < len(settings) <= MAX_SETTINGS):
            raise ValueError(f"Give 1 to {MAX_SETTINGS} settings, such as {example}.")
        for name, given in settings.items():
            split_setting(name)
            is_range = isinstance(given, tuple) and len(given) == 2 and all(map(is_number, given))
            if not ((is_range and given[0] < given[1]) or (isinstance(given, list) and given)):
                raise ValueError(
                    f"{name!r} needs a range as (low, high), or a list of choices; got {given!r}."
                )
        self.given = {name: _choices(name, given) for name, given in settings.items()}
        self.is_range = np.array([isinstance(each, tuple) for each in self.given.values()])

    def at(self, point: Array) -> dict[str, Any]:
        found = {}
        for (name, given), share in zip(self.given.items(), point.tolist(), strict=True):
            if isinstance(given, list):
                found[name] = given[min(int(share * len(given)), len(given) - 1)]
            else:
                digits = math.ceil(math.log10(_GRID / (given[1] - given[0])))
                value = round(given[0] + share * (given[1] - given[0]), digits)
                found[name] = float(min(max(value, given[0]), given[1]))
        return found

    def all_points(self, most: int) -> list[Array]:
        """Empty unless all settings are lists, with few enough combinations."""
        counts = [len(each) for each in self.given.values()]
        if self.is_range.any() or math.prod(counts) > most:
            return []
        return [(np.array(own) + 0.5) / counts for own in product(*map(range, counts))]


def _choices(name: str, given: Any) -> Any:
    """A range of a property that takes whole numbers is the list of those."""
    if isinstance(given, list) or not takes_whole_numbers(*split_setting(name)):
        return given
    whole = range(math.ceil(given[0]), math.floor(given[1]) + 1)
    if not 0 < len(whole) <= _GRID:
        raise ValueError(f"{name!r} takes whole numbers. Give a range with 1 to {_GRID:,} of them.")
    return list(whole)


def _weights(minimise: Any) -> Mapping[Any, Any]:
    """A name with a minus sign is maximised."""
    if isinstance(minimise, Mapping):
        return minimise
    name = str(minimise).strip()
    return {name.removeprefix("-"): -1.0 if name.startswith("-") else 1.0}


def _cost_of(minimise: Any, names: list[str]) -> Callable[[dict[str, Any], Array], float]:
    """From the settings and the means of ``FIGURES``."""
    if callable(minimise):
        return lambda settings, _: float(minimise(dict(settings)))
    weights = {
        choice("minimise", name, (*_COSTS, *names)): weight
        for name, weight in _weights(minimise).items()
    }

    def cost(settings: dict[str, Any], means: Array) -> float:
        values = dict(zip(FIGURES, means, strict=True)) | settings
        if wrong := [
            n for n, w in weights.items() if not is_number(w) or isinstance(values[n], str | None)
        ]:
            raise ValueError(f"minimise: {wrong[0]!r} and its weight must both be numbers.")
        return float(sum(weight * values[name] for name, weight in weights.items()))

    return cost


class _Serving(comparing.Trying):
    """A blackout has no violations and few losses, so it would win every search."""

    def trial(self, k: int) -> Any:
        if loads := (found := super().trial(k)).loads_cut_off:
            raise ValueError(
                f"{self._plan[2][k][0]} cuts off {listing(loads, 3)}. To allow that, put a weight "
                "on unserved_kw in minimise."
            )
        return found


class _Search:
    def __init__(
        self,
        study: FeederModel,
        box: _Box,
        cost: Any,
        risk: float,
        kind: int,
        design: Design,
        runner: Runner,
        may_shed: bool,
    ) -> None:
        self._worker = comparing.Trying if may_shed else _Serving
        self._study, self._box, self._cost, self._risk = study, box, cost, risk
        self._kind, self._design, self._runner = kind, design, runner
        self.trials: dict[str, _Trial] = {}

    def solve(self, plans: dict[str, Alternative], design: Design) -> tuple[Array, Array]:
        worker = self._worker((self._study, design, list(plans.items())))
        return comparing.by_alternative(worker.run(self._runner))

    def at(self, point: Array) -> _Trial:
        settings = self._box.at(point := np.clip(point, 0, 1))
        if (key := repr(settings)) not in self.trials:
            self.trials[key] = self._tried(_Trial(point, settings))
        return self.trials[key]

    def _tried(self, trial: _Trial) -> _Trial:
        plan = Alternative(settings=trial.settings)
        try:
            (figures,), replicate = self.solve({str(plan): plan}, self._design)
        except ValueError as error:  # such as a base case whose controls hunt
            return replace(trial, error=str(error))
        risk, means = (
            chance_of(figures[:, self._kind], replicate),
            pd.DataFrame(figures).mean().to_numpy(float),
        )
        cost, violations = (
            self._cost(trial.settings, means),
            means[FIGURES.index("expected_violations")],
        )
        cost, violations = np.nan_to_num([cost, violations], nan=math.inf, posinf=math.inf)
        return replace(
            trial,
            cost=cost,
            risk=risk.value,
            ci_high=risk.ci_high,
            violations=violations,
            means=means.tobytes(),
        )

    def rank(self, trial: _Trial) -> tuple[float, ...]:
        """The safe ones by their cost, and then the others by their risk."""
        if trial.ci_high <= self._risk:
            return 0.0, trial.cost, trial.risk
        return 1.0 + bool(trial.error), trial.risk, trial.violations, trial.cost

    @property
    def best(self) -> _Trial:
        return min(self.trials.values(), key=self.rank)

    def run(self, most: int, utmost: int) -> bool:
        """Whether it has settled. Only that may take more than ``most`` trials."""
        size, listed = len(self._box.given), self._box.all_points(most)
        for point in listed or [np.full(size, share) for share in (0.5, 1 / 6, 5 / 6)]:
            self.at(point)
        if all(trial.error for trial in self.trials.values()):
            raise ValueError(next(iter(self.trials.values())).error)
        if listed:
            return True
        costs = [trial.cost for trial in self.trials.values() if trial.cost < math.inf] or [0.0]
        middle, spread = np.mean(costs), np.ptp(costs) or abs(costs[0]) or 1.0

        def objective(point: Array) -> float:
            trial = self.at(point)
            if trial.ci_high <= self._risk:
                return math.atan((trial.cost - middle) / spread) / math.pi
            return 0.5 + trial.risk + math.atan(trial.violations / 100)

        scipy.optimize.direct(
            objective, [(0, 1)] * size, maxfun=int(_SEARCH_SHARE * most), locally_biased=False
        )
        followed: set[_Trial] = set()
        while len(self.trials) + _BISECTIONS <= most and self._walk(followed):
            self._snap()
        self._snap()
        return all(self._settle(step, utmost) for step in _COMPASS_STEPS)

    def _settle(self, step: float, utmost: int) -> bool:
        """Move to a better neighbour while there is one. A list's are its next choices."""
        sizes = np.where(self._box.is_range, step, [1 / len(v) for v in self._box.given.values()])
        best = None
        while best is not self.best:
            best = self.best
            for move in (*np.diag(sizes), *np.diag(-sizes)):
                if len(self.trials) >= utmost:
                    return False
                if self.rank(self.at(best.point + move)) < self.rank(best):
                    break
        return True

    def _walk(self, followed: set[_Trial]) -> bool:
        """Towards the cheaper unsafe point that promises most, by its cost at the bound."""
        best = self.best
        others = [t for t in self.trials.values() if t.cost < best.cost and t not in followed]
        if best.ci_high > self._risk or not others:
            return False

        def gain(trial: _Trial) -> float:
            share = (self._risk - best.ci_high + 0.1 * self._risk) / (
                trial.ci_high - best.ci_high + 0.1 * self._risk
            )
            return (best.cost - trial.cost) * share

        known, aim = set(self.trials.values()), max(others, key=gain)
        safe, unsafe = best.point, aim.point
        for _ in range(_BISECTIONS):
            point = (safe + unsafe) / 2
            safe, unsafe = (
                (point, unsafe) if self.at(point).ci_high <= self._risk else (safe, point)
            )
        followed |= {aim} | (set(self.trials.values()) - known)
        return True

    def _snap(self) -> None:
        """DIRECT never tries the ends of a range."""
        for k in np.flatnonzero(self._box.is_range):
            if min((point := self.best.point.copy())[k], 1 - point[k]) < 0.2:
                point[k] = round(point[k])
                self.at(point)


def choose(
    study: FeederModel,
    settings: Any,
    minimise: Any,
    risk: float,
    kind: str,
    samples: int | None,
    max_trials: int | None,
    seed: int,
    job: Job,
) -> Findings:
    box, risk, column = (
        _Box(settings),
        fraction("risk", risk),
        _KINDS.index(choice("kind", kind, _KINDS)),
    )
    job.refuse_function(minimise)
    usual = max(2000, math.ceil(100 / risk))
    samples = whole_number(
        "samples", usual if samples is None else samples, 1, comparing.MAX_ROWS // 10
    )
    if unseen_probability(1.0, samples) > risk:
        raise ValueError(f"{samples:,} samples cannot show a risk under {risk:g}. Take {usual:,}.")
    most = whole_number(
        "max_trials", 20 + 30 * len(box.given) if max_trials is None else max_trials, 10, MAX_TRIALS
    )
    draws, cost = Plan(samples, LatinHypercube(), seed), _cost_of(minimise, list(box.given))
    purpose = ["choose", repr(box.given), repr(minimise), risk, column, most]
    planned = (len(box.all_points(most)) or most) * samples + 2 * _CONFIRMING_FACTOR * samples
    with runner_for(job, study, draws, planned, job.workers(study.flow.threads), purpose) as runner:
        may_shed = "unserved_kw" in _weights(minimise)
        search = _Search(
            study, box, cost, risk, column, draws.design(study.inputs), runner, may_shed
        )
        is_settled = search.run(most, _SETTLING_FACTOR * most)
        best = search.best
        for attempt in range(1, 1 + _MOST_CONFIRMATIONS):
            rng = np.random.SeedSequence([seed, attempt])
            fresh = LatinHypercube().design(study.inputs, _CONFIRMING_FACTOR * samples, rng=rng)
            chosen = best
            plans = {AS_IS: Alternative(), "chosen": Alternative(settings=chosen.settings)}
            figures, replicate = search.solve(plans, fresh)
            found = chance_of(figures[1, :, column], replicate)
            room = chosen.risk - (found.ci_high - risk) - (found.ci_high - found.value) / 2
            safer = [t for t in search.trials.values() if t.risk <= room]
            if found.ci_high <= risk or chosen.ci_high > risk or not safer:
                break
            best = min(safer, key=search.rank)
        runner.finish()
    table = Paired(figures, replicate, pd.Index(list(plans), name="plan"), FIGURES, False).table()
    table["cost"] = [np.nan, cost(chosen.settings, table.loc["chosen", FIGURES].to_numpy())]
    facts = {"settings": chosen.settings, "meets": bool(found.ci_high <= risk), "bound": risk}
    facts |= {"risk": [found.value, found.ci_low, found.ci_high], "kind": _KINDS[column]}
    facts |= {"samples": fresh.size, "search_samples": samples, "seed": seed, "settled": is_settled}
    solved = [trial.means for trial in search.trials.values() if not trial.error]
    facts["without_effect"] = len(solved) > 1 and len(set(solved)) == 1
    return Findings(study.feeder, {"plans": table, "trials": _trials(search)}, facts)


def _trials(search: _Search) -> pd.DataFrame:
    """By cost. One is ``efficient`` if all that are cheaper have more risk."""
    trials = sorted(search.trials.values(), key=lambda trial: (trial.cost, trial.risk))
    rows = [
        {name: v if is_number(v) else str(v) for name, v in trial.settings.items()}
        | {"cost": trial.cost, "probability": trial.risk, "error": trial.error}
        for trial in trials
    ]
    table = pd.DataFrame(rows).rename_axis("trial")
    table.loc[table["error"] != "", ["cost", "probability"]] = np.nan
    lowest = table["probability"].cummin().shift(fill_value=np.inf)
    return table.assign(efficient=table["probability"] < lowest)
