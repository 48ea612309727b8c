"""What lies behind a result: which inputs drive it, and what the start and added DER change."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from appf_uq.model.starts import NAMED_STARTS
from appf_uq.questions.causes import causes as main_causes
from appf_uq.questions.causes.causes import CAUSE_RUNS, Causes
from appf_uq.questions.causes.der_effect import der_effect
from appf_uq.questions.causes.start_dependence import start_dependence
from appf_uq.questions.risk.run import Run
from appf_uq.surrogates.model_runs import ModelFailureError

_FURTHER_NODE_SOLVES = 2**22
_START_SAMPLES = 128, 512
_START_NODE_SOLVES = 2 * 10**6
_DER_SAMPLES = 128, 2048
_FAILURES = 25, 200
_FAILURES_TIMES_NODES = 200_000
"""A failed power flow costs as much as a thousand others, so each part may meet only so many."""
_FEWEST_RUNS = 512
_FEWEST_DIFFERING = 2.5
"""One or two samples whose verdict depends on the start tell nothing of its effect."""


@dataclass(frozen=True, eq=False)
class Explanation:
    causes: Causes | None = None
    start_dependence: pd.DataFrame | None = None
    """See ``Study.start_dependence``. None for a feeder without controls."""
    notes: tuple[str, ...] = ()
    """Why a part is missing."""
    der_effect: pd.DataFrame | None = None
    """The risks ``with`` and ``without`` the added DER. None for a feeder that has none."""


class ExplainedRun(Run):
    """A run, with an explanation that is found when it is first needed."""

    def __init__(self, run: Run, explanation: Explanation | None = None) -> None:
        super().__init__(run.study, run.plan, run.record, run.summary)
        self.known_explanation = explanation

    def explanation(self) -> Explanation:
        """The main causes, and the effects of the start and of added DER. It solves more, once."""
        if self.known_explanation is None:
            self.known_explanation = explain(self)
        return self.known_explanation

    def risk_by_start(self, kind: str) -> pd.Series | None:
        """The risk from each start of the controls, if those span more than its interval.

        The starts are compared on fewer draws, so only their differences are added to the run's.
        """
        if (table := self.explanation().start_dependence) is None:
            return None
        risks, risk = table[f"{kind}_" * (kind != "any") + "probability"], self.risk(kind)
        span, samples = risks.max() - risks.min(), np.max(table.get("samples", np.inf))
        if span <= max(risk.ci_high - risk.ci_low, _FEWEST_DIFFERING / samples):
            return None
        own = self.study.start if isinstance(self.study.start, str) else "given"
        return (risk.probability + risks - risks[own]).clip(0, 1)

    def with_explanation(self, explanation: Explanation) -> Self:
        """The same result with this explanation. ``Explanation()`` is none at all."""
        return type(self)(self, explanation)


def explain(result: Run, *, causes: bool = True, starts: bool = True) -> Explanation:
    study, nodes = result.study, len(result.feeder.nodes)
    starts = starts and bool(study.feeder.controls and study.criteria) and study.readings is None
    has_der = bool(study.extended.der and study.criteria)
    runs, notes = CAUSE_RUNS, []
    if study.has_own_solver and (starts or has_der):
        starts = has_der = False
        notes += ["Your own solver takes no other start and no other DER, so neither was tried."]
    if result.failed_count:
        failures = _within(_FAILURES, _FAILURES_TIMES_NODES // nodes)
        runs = min(runs, failures * result.samples // result.failed_count)
    if runs < _FEWEST_RUNS:
        skipped = ["the main causes"] * causes + ["the effect of the controls' start"] * starts
        skipped += ["the effect of the added DER"] * has_der
        note = f"Too many samples fail to look for {' or '.join(skipped)} in reasonable time."
        return Explanation(notes=(note,) if skipped else ())
    is_slow = study.flow.solver in ("newton", "opendss") or study.options.get("full_solver")
    can_hurry = is_slow and not (study.has_own_solver or study.feeder.foreign)
    if can_hurry and study.flow.tol_pu >= study.flow.least_tol_pu:
        study = study.replace(solver="chord", full_solver=None)  # a second instead of minutes
    found, obstacle = None, causes and main_causes.too_many_keys(study, runs)
    try:
        joint = study.with_copula("This", nearly=True) if causes and not obstacle else study
    except ValueError as error:
        obstacle = str(error)
    if causes and not obstacle:
        try:
            further = min(runs // 2, _FURTHER_NODE_SOLVES // nodes)
            # Samples far out in the tails would all go to a solver that is learnt from.
            search = [] if study.flow.calls else _sought(result)
            found = main_causes.causes(
                joint, max_runs=runs, further_runs=further, search=search, rng=result.seed
            )
        except ModelFailureError as error:
            obstacle = str(error)
    notes += [f"The main causes could not be found: {obstacle}"] * bool(obstacle)
    samples = min(_within(_START_SAMPLES, _START_NODE_SOLVES // nodes), runs // len(NAMED_STARTS))
    dependence = start_dependence(study, samples, rng=result.seed) if starts else None
    samples = min(_within(_DER_SAMPLES, _START_NODE_SOLVES // nodes), runs // 2)
    effect = der_effect(study, samples, rng=result.seed) if has_der else None
    return Explanation(found, dependence, tuple(notes), effect)


def _sought(result: Run) -> list[str]:
    """The limits worth importance samples. Where samples fail, those would mostly fail too."""
    return [] if result.failed_count else broken_limits(result) or [result.main_limit]


def broken_limits(result: Run) -> list[str]:
    return [name for name in result.study.checked_limits if result.risk(limit=name).probability > 0]


def _within(bounds: tuple[int, int], value: int) -> int:
    return min(max(value, bounds[0]), bounds[1])
