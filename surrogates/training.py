"""What a surrogate knows about its own making: names, training range, failures and error."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from appf_uq.samplers import Inputs
from appf_uq.samplers.estimates.intervals import student_quantile
from appf_uq.samplers.laws.inputs import require_inputs

from .indices.groups import Groups, GroupsLike, resolve
from .model_runs import output_names, report_failures
from .polynomials.recurrence import Curves, Recurrence, recurrences
from .tails import MODEL_REACH, Tails

_NOTICEABLE = 0.25
"""Failures that weigh less, in plain samples, are too remote for a warning."""


@dataclass(frozen=True, eq=False)
class Record:
    inputs: Inputs
    outputs: tuple[str, ...]
    unit: str
    groups: Groups
    low: np.ndarray
    high: np.ndarray
    """Each input's range, outside which a call is an extrapolation."""
    samples: int
    failed: np.ndarray
    failed_share: float
    rms: np.ndarray
    worst: np.ndarray
    history: np.ndarray
    """Rows of samples, terms and estimated relative error, one per stage of the fit."""
    judged: np.ndarray
    """Which outputs count for violations and extremes."""
    moment_error: np.ndarray | None = None
    """See `Errors.of_moments`. Older files lack it."""
    limits: np.ndarray | None = None
    """Each output's lower and upper limit in its study, as two rows."""
    stands_for: np.ndarray | None = None
    """Where the last outputs are only judged and not shown: whose limit each output shares."""
    contradiction: str = ""
    """How the data of the fit differ from the law of ``inputs``."""
    data_moments: np.ndarray | None = None
    """In that case, the mean and the variance of the data's outputs."""
    doubt: str = ""
    """How the data seem to differ from that law, where they are too few to prove it."""
    caveat: str = ""
    """What the model leaves out, and so any chance of a violation too."""
    quantity: str = ""
    """What the outputs are, for the axes of figures."""


class Errors:
    """Out-of-sample residuals, summed up per output."""

    def __init__(self) -> None:
        self._squares: Any = 0.0
        self._weight = 0.0
        self.worst: Any = 0.0
        self.count = 0
        self.least: Any = 0.0
        """What the error is known to be at least."""
        self.unseen: Any = 0.0
        """The part of the fit's variance that lies where no sample can confirm it."""
        self._centre: np.ndarray | None = None
        self._sums: Any = 0.0
        self._paired: Any = 0.0
        self._factor: Any = 1.0

    def add(
        self, residual: np.ndarray, weights: np.ndarray | None = None, y: np.ndarray | None = None
    ) -> "Errors":
        """``residual`` is the fit less the true ``y``, which `spread` and `of_moments` need."""
        weights = np.ones(len(residual)) if weights is None else weights
        self._squares = self._squares + np.einsum("i,ij,ij->j", weights, residual, residual)
        self._weight += weights.sum()
        self.worst = np.maximum(self.worst, np.abs(residual).max(axis=0))
        self.count += len(residual)
        if y is not None:
            self._centre = y[0].copy() if self._centre is None else self._centre
            y = y - self._centre
            self._sums = self._sums + np.array([weights @ y, weights @ y**2])
            gain = residual * (2 * y + residual)  # in the square, from the truth to the fit
            noise = (
                weights**2 @ (a * b) for a, b in combinations_with_replacement([residual, gain], 2)
            )
            self._paired = self._paired + np.array([weights @ residual, weights @ gain, *noise])
        return self

    def scale(self, factor: np.ndarray | float) -> "Errors":
        self._squares, self.worst = self._squares * factor**2, self.worst * factor
        self._factor = self._factor * factor
        return self

    @property
    def rms(self) -> np.ndarray:
        return np.maximum(np.sqrt(self._squares / self._weight), self.least)

    @property
    def spread(self) -> np.ndarray:
        """The standard deviation of the true outputs."""
        mean, square = self._sums / self._weight
        return np.sqrt(np.maximum(square - mean**2, 0))

    @property
    def of_moments(self) -> np.ndarray | None:
        """How far off the fit's mean or standard deviation may be, with 95% confidence.

        A small residual does not settle that: one that goes with the output, as an interpolant's
        does at a kink, passes into the deviation whole. Fit and truth are compared on the same
        samples, so that most of their noise cancels.
        """
        if self._centre is None:
            return None
        bias, gain, *noise = self._paired / self._weight
        means = 2 * self._sums[0] / self._weight + bias  # the truth's and the fit's, summed
        excess = gain - bias * means  # of the fit's variance
        spreads = self.spread + np.sqrt(np.maximum(self.spread**2 + excess + self.unseen, 0))
        scatter = np.sqrt(np.maximum(noise[2] - 2 * means * noise[1] + means**2 * noise[0], 0))
        reach = student_quantile(self.count - 1) / np.sqrt(self._weight)
        of_mean = np.abs(bias) + reach * np.sqrt(noise[0])
        of_std = (np.abs(excess) + reach * scatter + self.unseen) / np.where(spreads, spreads, 1.0)
        return np.maximum(self._factor * np.maximum(of_mean, of_std), self.least)


class Training:
    """Keeps the books while a surrogate is fitted, and ends by writing its `Record`."""

    def __init__(
        self, inputs: Inputs, outputs: Sequence[str] | None, unit: str, groups: GroupsLike
    ) -> None:
        self.inputs, self.unit = require_inputs(inputs), str(unit)
        self.groups = resolve(inputs.names, groups)
        self.history: list[tuple[int, int, float]] = []
        self.samples = 0
        self.curves: Curves = {}
        self.least_validation = 0
        """More than a builder's own number of runs measure the error, where they cost little."""
        self._outputs = outputs
        self._offered = 0
        self._weight = self._failed_weight = 0.0
        self._failed = [np.zeros((0, len(inputs)))]
        self._low, self._high = np.full(len(inputs), np.inf), np.full(len(inputs), -np.inf)

    @cached_property
    def families(self) -> list[Recurrence]:
        return recurrences(self.inputs, self.curves)

    def draw(
        self, samples: int, rng: np.random.Generator, needs: np.ndarray, reach: float = MODEL_REACH
    ) -> tuple[np.ndarray, np.ndarray]:
        """Inputs like those that the surrogate will meet, and their weights. See `Tails`."""
        return Tails(self.inputs, self.tailed() * needs, reach).draw(samples, rng)

    def tailed(self, *, long: bool = False) -> np.ndarray:
        return np.array([family.has_tails(long=long) for family in self.families])

    def admit(
        self,
        x: np.ndarray,
        y: np.ndarray,
        weights: np.ndarray | None = None,
        *,
        fitted: bool = True,
    ) -> np.ndarray:
        """Note some samples, and say which of them hold a result."""
        self._outputs = output_names(self._outputs, y.shape[1])
        good = np.isfinite(y).all(axis=1)
        self._failed.append(x[~good])
        self._offered += len(x)
        weights = np.ones(len(x)) if weights is None else weights
        self._weight += weights.sum()
        self._failed_weight += weights[~good].sum()
        self.samples += int(good.sum()) if fitted else 0
        self._low = np.minimum(self._low, x[good].min(axis=0, initial=np.inf))
        self._high = np.maximum(self._high, x[good].max(axis=0, initial=-np.inf))
        return good

    def require(self, needed: int) -> None:
        if self._offered and not self.samples:
            report_failures(self._offered, self._offered, "")
        if self.samples < needed:
            raise ValueError(
                f"The fit needs at least {needed:,} samples with a result, but has "
                f"{self.samples:,} of {self._offered:,}. Give more samples, or lower the degree."
            )

    def record(self, errors: Errors) -> Record:
        failed = np.concatenate(self._failed)
        failed_share = self._failed_weight / self._weight
        report_failures(
            len(failed) if failed_share * self._offered >= _NOTICEABLE else 0,
            self._offered,
            "The surrogate leaves them out and cannot be trusted near them, where the worst cases "
            "usually are. Their inputs are in surrogate.failed.",
        )
        lowest, highest = np.array(self.inputs.by_law(lambda _, law: law.support())).T
        # New draws pass the training set's extremes now and then, so allow a third more.
        slack = (self._high - self._low) / 3
        low = np.minimum(self._low, np.maximum(self._low - slack, lowest))
        high = np.maximum(self._high, np.minimum(self._high + slack, highest))
        return Record(
            inputs=self.inputs,
            outputs=output_names(self._outputs, len(errors.rms)),
            unit=self.unit,
            groups=self.groups,
            low=low,
            high=high,
            samples=self.samples,
            failed=failed,
            failed_share=failed_share,
            rms=errors.rms,
            worst=errors.worst,
            history=np.array(self.history, dtype=float).reshape(-1, 3),
            judged=np.ones(len(errors.rms), dtype=bool),
            moment_error=errors.of_moments,
        )
