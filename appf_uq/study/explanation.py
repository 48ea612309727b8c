"""What lies behind a result: which inputs drive it, and how much the controls' start matters."""

from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING

import pandas as pd

from appf_uq.study.fitting import CAUSE_RUNS
from appf_uq.study.starts import NAMED_STARTS, controls_of

if TYPE_CHECKING:
    from appf_uq.study.result import Result

_START_SAMPLES = 128, 512
_START_NODE_SOLVES = 2 * 10**6
_FAILURES = 25, 200
_FAILURES_TIMES_NODES = 200_000
"""A failed power flow costs as much as a thousand others, so each part may meet only so many."""
_FEWEST_RUNS = 512


@dataclass(frozen=True, eq=False)
class Causes:
    """Shares of variance by the study's keys, which are the columns of both tables."""

    by_limit: pd.DataFrame
    """Of the feeder's most extreme value for each limit, such as ``overvoltage``."""
    by_node: pd.DataFrame
    """Of each node's voltage magnitude."""
    method: str
    """How they were found, in a sentence."""


@dataclass(frozen=True, eq=False)
class Explanation:
    causes: Causes | None = None
    start_dependence: pd.DataFrame | None = None
    """See ``Study.start_dependence``. None for a feeder without controls."""
    notes: tuple[str, ...] = ()
    """Why a part is missing."""


def explain(result: "Result", *, causes: bool = True, starts: bool = True) -> Explanation:
    study, nodes = result.study, len(result.feeder.nodes)
    starts = starts and bool(controls_of(study.feeder) and study.checks)
    runs = CAUSE_RUNS
    if result.failed_count:
        failures = _within(_FAILURES, _FAILURES_TIMES_NODES // nodes)
        runs = min(runs, failures * result.samples // result.failed_count)
    if runs < _FEWEST_RUNS:
        skipped = ["the main causes"] * causes + ["the effect of the controls' start"] * starts
        note = f"Too many samples fail to look for {' or '.join(skipped)} in reasonable time."
        return Explanation(notes=(note,) if skipped else ())
    if study.flow.solver in ("newton", "opendss") or study.options.get("full_solver"):
        with suppress(ValueError):  # The same equations, in a second instead of minutes.
            study = study.replace(solver="chord", full_solver=None)
    found, notes = None, []
    if causes:
        try:
            found = study.causes(max_runs=runs, rng=result.seed)
        except ValueError as error:
            notes.append(f"The main causes could not be found: {error}")
    samples = min(_within(_START_SAMPLES, _START_NODE_SOLVES // nodes), runs // len(NAMED_STARTS))
    dependence = study.start_dependence(samples, rng=result.seed) if starts else None
    return Explanation(found, dependence, tuple(notes))


def _within(bounds: tuple[int, int], value: int) -> int:
    return min(max(value, bounds[0]), bounds[1])
