"""From weighted samples to the sums of a tally, and from those to estimates with 95% intervals.

Sums that count events have one row per power of the weights: the count alone for an unweighted
design, and the count, the weight and its square for a weighted one. The sum ``outcomes`` counts the
solved samples, then the failed ones.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Generic, Self

import numpy as np

from appf_uq.base.checkpoint import AnyTally
from appf_uq.base.tally import Tally

from ..designs.design import Draws
from .intervals import (
    FEW_HITS,
    Estimate,
    ProbabilityEstimate,
    effective_sample_size,
    mean_interval,
    probability_interval,
    std_interval,
)


@dataclass(frozen=True, eq=False)
class Replicate:
    """One replicate's rows among some samples, and where their sums go."""

    tally: Tally
    number: int
    rows: np.ndarray
    solved: np.ndarray
    weights: np.ndarray
    """For all of the samples."""
    powers: int

    @classmethod
    def all_in(
        cls, tally: Tally, numbers: np.ndarray, solved: np.ndarray, weights: np.ndarray | None
    ) -> Iterator[Self]:
        powers, weights = (1, np.ones(len(solved))) if weights is None else (3, weights)
        for number in np.unique(numbers).tolist():
            rows = np.flatnonzero(numbers == number)
            yield cls(tally, number, rows, rows[solved[rows]], weights, powers)

    def sum(self, name: str, *shape: int) -> np.ndarray:
        return self.tally.sum(name, self.number, shape)

    def powered(self, rows: np.ndarray) -> np.ndarray:
        return self.weights[rows] ** np.arange(self.powers)[:, None]

    def count(self, name: str, flags: np.ndarray, rows: np.ndarray) -> None:
        """Add flags whose last axis is the sample."""
        counts = np.einsum("pn,...n->p...", self.powered(rows), flags[..., rows].astype(float))
        self.sum(name, *counts.shape)[...] += counts


def count_outcomes(tally: Tally, draws: Draws, solved: np.ndarray) -> list[Replicate]:
    """Note which draws were solved. Their other sums go to the replicates that are returned."""
    tally.statuses.update(solved=int(solved.sum()), failed=int(np.sum(~solved)))
    replicates = list(Replicate.all_in(tally, draws.replicate, solved, draws.weights))
    for replicate in replicates:
        replicate.count("outcomes", np.array([solved, ~solved]), replicate.rows)
    return replicates


@dataclass(frozen=True, eq=False)
class Estimates(Generic[AnyTally]):
    tally: AnyTally
    max_weight: float

    @cached_property
    def _solved(self) -> np.ndarray:
        """(replicates, powers), like ``_failed``."""
        return self.tally.stacked("outcomes")[..., 0]

    @cached_property
    def _failed(self) -> np.ndarray:
        return self.tally.stacked("outcomes")[..., 1]

    @property
    def weighted(self) -> bool:
        return self._solved.shape[1] > 1

    @property
    def failed_count(self) -> int:
        return round(self._failed[:, 0].sum())

    @property
    def effective_samples(self) -> float:
        """How many equal samples the weights are worth."""
        return self._worth(self._solved + self._failed)

    @property
    def effective_solved(self) -> float:
        return self._worth(self._solved)

    def _worth(self, outcome: np.ndarray) -> float:
        sums = outcome.sum(axis=0)
        return float(effective_sample_size(*sums[1:]) if self.weighted else sums[0])

    @property
    def degenerate(self) -> bool:
        """Whether a few heavy samples carry all the weight."""
        return self.weighted and self.effective_solved < FEW_HITS

    def probability(self, hits: np.ndarray, *, with_failed: bool = False) -> ProbabilityEstimate:
        """From (replicates, powers, ...) sums over the solved samples.

        The failed ones are hits ``with_failed``. Otherwise their outcome is unknown, and they raise
        ``ci_high``.
        """
        counts, unknown = self._solved[:, 0] + self._failed[:, 0], self._failed
        if with_failed:
            hits = hits + unknown.reshape(unknown.shape + (1,) * (hits.ndim - 2))
            unknown = np.zeros_like(unknown)
        if not self.weighted:
            return probability_interval(hits[:, 0], counts, failed=unknown[:, 0])
        return probability_interval(
            hits[:, 1],
            counts,
            failed=unknown[:, 1],
            hit_squares=hits[:, 2],
            failed_squares=unknown[:, 2],
            max_weight=self.max_weight,
        )

    def failure(self) -> ProbabilityEstimate:
        """The chance that a sample fails."""
        return self.probability(np.zeros_like(self._failed), with_failed=True)

    def moments(self, name: str, centre: Any = 0.0) -> tuple[Estimate, Estimate]:
        """Means and standard deviations of the solved samples, from sums around ``centre``."""
        first, second = np.moveaxis(self.tally.stacked(f"{name}.moments"), 1, 0)
        weight = self._solved[:, int(self.weighted)]
        mean, std = mean_interval(first, weight), std_interval(first, second, weight)
        if self.degenerate:
            unbounded = np.full_like(mean.value, np.inf)
            mean = Estimate(mean.value, -unbounded, unbounded)
            std = Estimate(std.value, np.zeros_like(unbounded), unbounded)
        return Estimate(mean.value + centre, mean.ci_low + centre, mean.ci_high + centre), std
