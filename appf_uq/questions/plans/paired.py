"""From each alternative's figures on the same samples to tables of their changes."""

from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from appf_uq.jit.lanes import Array
from appf_uq.samplers import Estimate, mean_interval, probability_interval

_FEW_DIFFERING = 50
_TELLING = ["probability", "expected_violations", "unserved_kw", "violation_hours"]


def _mean(values: Array, replicate: Array) -> Estimate:
    """Of (samples, ...) values, of which NaN are left out."""
    belongs, known = np.equal.outer(np.unique(replicate), replicate) * 1.0, ~np.isnan(values)
    return mean_interval(
        *(np.tensordot(belongs, each, 1) for each in (np.nan_to_num(values), known))
    )


def change(differences: Array, replicate: Array, least_size: Any) -> Estimate:
    """The mean of (samples, figures) differences.

    Where few samples differ, the spread of the replicates says too little. The chances of a rise
    and of a fall then get exact intervals, which are scaled by the differences' size and joined in
    squares (Newcombe's MOVER, 1998). One that was not seen has at least the ``least_size``.
    """
    mean, count = _mean(differences, replicate), np.maximum((~np.isnan(differences)).sum(axis=0), 1)
    signs = np.array([differences > 0, differences < 0])
    hits = signs.sum(axis=1)
    size = np.sqrt(np.nansum(differences**2, axis=0) / np.maximum(hits.sum(axis=0), 1))
    chance = probability_interval([hits], [np.broadcast_to(count, hits.shape)])
    over, under = chance.ci_high - chance.value, chance.value - chance.ci_low
    size = np.maximum(size, least_size) * (hits.sum(axis=0) < np.minimum(_FEW_DIFFERING, count / 2))
    return Estimate(
        mean.value,
        np.minimum(mean.ci_low, mean.value - size * np.hypot(under[0], over[1])),
        np.maximum(mean.ci_high, mean.value + size * np.hypot(over[0], under[1])),
    )


def chance_of(flags: Array, replicate: Array) -> Estimate:
    return probability_interval(np.bincount(replicate, flags), np.bincount(replicate))


class Paired:
    """``figures`` is (alternatives, samples, ``columns``), and the first is the feeder as it is.

    If all samples are alike, as in a series with nothing uncertain, intervals have no width.
    """

    def __init__(
        self,
        figures: Array,
        replicate: Array,
        index: pd.Index,
        columns: Sequence[str],
        is_certain: bool,
    ) -> None:
        self._figures, self._replicate, self._is_certain = figures, replicate, is_certain
        self._index, self._columns = index, list(columns)
        self._counted = np.array([name.endswith(("probability", "violations")) for name in columns])

    def change_of(self, k: int, beside: int) -> Estimate:
        differences = self._figures[k].astype(float) - self._figures[beside]
        found = change(differences, self._replicate, self._counted * (k != beside))
        return Estimate(*[found.value] * 3) if self._is_certain else found

    def table(self) -> pd.DataFrame:
        rows = []
        for k, figures in enumerate(self._figures):
            moved, means = self.change_of(k, 0), _mean(figures.astype(float), self._replicate).value
            risk = chance_of(figures[:, 0], self._replicate)
            ends = [risk.value] * 2 if self._is_certain else [risk.ci_low, risk.ci_high]
            rows.append([*ends, *np.ravel([means, moved.value, moved.ci_low, moved.ci_high], "F")])
        parts = "", "_change", "_change_ci_low", "_change_ci_high"
        names = ["ci_low", "ci_high", *(name + part for name in self._columns for part in parts)]
        return pd.DataFrame(rows, self._index, names)

    def alike(self) -> dict[str, list[str]]:
        """For each, those whose risk, violations and unserved load may be the same."""
        telling = [self._columns.index(name) for name in _TELLING if name in self._columns]
        found: dict[str, list[str]] = {name: [] for name in self._index}
        for (j, first), (k, second) in combinations(enumerate(self._index), 2):
            moved = self.change_of(k, j)
            if not np.any(((moved.ci_low > 0) | (moved.ci_high < 0))[telling]):
                found[first].append(second)
                found[second].append(first)
        return found
