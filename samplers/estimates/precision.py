"""A goal for the width of an interval, at which a run may stop."""

import math
from dataclasses import dataclass

import numpy as np

from appf_uq.base.arguments import fraction

from .intervals import Estimate


@dataclass(frozen=True, kw_only=True)
class Precision:
    """A goal for half the width of a 95% interval: `relative` to the value, or `absolute`.

    With both, either is enough, which lets a run end where a value is zero.
    """

    relative: float | None = None
    absolute: float | None = None

    def __post_init__(self) -> None:
        given = [goal for goal in (self.relative, self.absolute) if goal is not None]
        if not given or not all(0 < goal < math.inf for goal in given):
            raise ValueError(
                "a precision needs a positive relative or absolute goal, such as "
                f"Precision(relative=0.05); got relative={self.relative}, absolute={self.absolute}"
            )

    def reached(self, estimate: Estimate) -> bool:
        """Whether every output's interval is narrow enough."""
        value = np.asarray(estimate.value)
        goal = np.maximum(self.absolute or 0.0, (self.relative or 0.0) * np.abs(value))
        return bool(np.all(np.maximum(estimate.ci_high - value, value - estimate.ci_low) <= goal))


def as_precision(precision: Precision | float | None) -> Precision | None:
    """A plain number is a relative goal."""
    if precision is None or isinstance(precision, Precision):
        return precision
    return Precision(relative=fraction("A precision", precision))


def missed_precision(precision: Precision, samples: int) -> str:
    return f"{precision} was not reached in {samples:,} samples; allow more"
