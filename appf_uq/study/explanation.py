"""What lies behind a result: which inputs drive it, and how much the controls' start matters."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import pandas as pd

from appf_uq.study.starts import controls_of

if TYPE_CHECKING:
    from appf_uq.study.study import Study

_START_SAMPLES = 128, 512
_START_NODE_SOLVES = 2 * 10**6


@dataclass(frozen=True, eq=False)
class Causes:
    """Shares of variance by the study's keys, which are the columns of both tables."""

    by_limit: pd.DataFrame
    """Of the feeder's most extreme value for each limit, such as ``overvoltage``."""
    by_node: pd.DataFrame
    """Of each node's voltage magnitude."""
    method: str
    """How they were found, in a sentence."""
    rms_error_pu: float | None = None
    """The surrogate's error on samples that it was not fitted to, if there was one."""
    max_error_pu: float | None = None


@dataclass(frozen=True, eq=False)
class Explanation:
    causes: Causes | None = None
    start_dependence: pd.DataFrame | None = None
    """See ``Study.start_dependence``. None for a feeder without controls."""
    notes: tuple[str, ...] = ()
    """Why a part is missing."""


def explain(study: "Study", seed: int, *, causes: bool = True, starts: bool = True) -> Explanation:
    found, notes = None, []
    if causes:
        try:
            found = study.causes(rng=seed)
        except ValueError as error:
            notes.append(f"The main causes could not be found: {error}")
    compared = starts and controls_of(study.feeder) and study.checks
    least, most = _START_SAMPLES
    samples = min(max(_START_NODE_SOLVES // len(study.feeder.nodes), least), most)
    dependence = study.start_dependence(samples, rng=seed) if compared else None
    return Explanation(found, dependence, tuple(notes))
