"""Streamed, weighted histograms of many columns, and the quantiles that they give."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from appf_uq.questions.risk.block_kernels import BINS, PADDING, merge_histograms

Floats = NDArray[np.float64]
_COLUMNS_AT_ONCE = 256


@dataclass(frozen=True, eq=False)
class Histograms:
    extent: Floats
    """(3, columns): the lowest value, the highest, and bins per unit."""
    mass: NDArray[Any]
    """(columns, BINS + PADDING), in the circular order of the kernels."""

    @classmethod
    def empty(cls, columns: int, dtype: type = np.float64) -> "Histograms":
        extent = np.repeat([[np.inf], [-np.inf], [1.0]], columns, axis=1)
        return cls(extent, np.zeros((columns, BINS + PADDING), dtype))

    def add(self, other: "Histograms") -> None:
        merge_histograms(self.extent, self.mass, other.extent, other.mass, np.empty(BINS))

    @property
    def lowest(self) -> Floats:
        return np.where(self.extent[0] <= self.extent[1], self.extent[0], np.nan)

    @property
    def highest(self) -> Floats:
        return np.where(self.extent[0] <= self.extent[1], self.extent[1], np.nan)

    @property
    def error(self) -> Floats:
        """How far a quantile can lie from that of the samples themselves."""
        return np.minimum(1 / self.extent[2], self.highest - self.lowest)

    def ordered(self) -> tuple[Floats, Floats]:
        """Rising edges (columns, BINS + 1), cut to each column's range, and the mass between."""
        scale = self.extent[2][:, None]
        first = np.floor(np.nan_to_num(self.lowest)[:, None] * scale).astype(np.int64)
        numbers = first + np.arange(BINS + 1)
        edges = np.clip(numbers / scale, self.lowest[:, None], self.highest[:, None])
        return edges, np.take_along_axis(self.mass, numbers[:, :-1] % BINS, 1).astype(float)

    def _in_parts(self, compute: Callable[["Histograms"], NDArray[Any]]) -> Floats:
        """A few columns at a time, which keeps temporary arrays in the cache."""
        firsts = range(0, max(len(self.mass), 1), _COLUMNS_AT_ONCE)
        parts = (slice(first, first + _COLUMNS_AT_ONCE) for first in firsts)
        return np.concatenate([compute(Histograms(self.extent[:, k], self.mass[k])) for k in parts])

    def quantiles(self, levels: Floats, total: float) -> Floats:
        """(levels, columns), where ``total`` is the mass that stands for probability 1.

        Each is counted from its nearer end, because weights are accurate in the tail they aim at.
        """
        return self._in_parts(lambda part: _quantiles(*part.ordered(), levels, total).T).T

    def rebinned(self, bins: int) -> Floats:
        """(columns, bins): shares in equal bins from each column's lowest value to its highest."""
        return self._in_parts(lambda part: _rebinned(*part.ordered(), bins))


def _quantiles(edges: Floats, mass: Floats, levels: Floats, total: float) -> Floats:
    rising = edges, mass, np.cumsum(mass, axis=1)
    falling = edges[:, ::-1], mass[:, ::-1], np.cumsum(mass[:, ::-1], axis=1)
    rows = np.arange(len(mass))
    found = np.empty((len(levels), len(mass)))
    for k, level in enumerate(levels):
        edges, mass, passed = rising if level <= 0.5 else falling
        wanted = min(level, 1 - level) * total
        at = np.minimum(np.count_nonzero(passed <= wanted, axis=1), BINS - 1)
        with np.errstate(divide="ignore", invalid="ignore"):
            left = np.nan_to_num((passed[rows, at] - wanted) / mass[rows, at])
        near, far = edges[rows, at], edges[rows, at + 1]
        found[k] = far + np.clip(left, 0, 1) * (near - far)
    return found


def _rebinned(edges: Floats, mass: Floats, bins: int) -> Floats:
    """The edges are evenly spaced, but for those that were cut to the column's range."""
    below, lowest, highest = np.cumsum(mass, axis=1), edges[:, :1], edges[:, -1:]
    cuts = lowest + (highest - lowest) * np.linspace(0, 1, bins + 1)
    with np.errstate(divide="ignore", invalid="ignore"):
        steps = np.nan_to_num((cuts - edges[:, 1:2]) / (edges[:, 2:3] - edges[:, 1:2]), posinf=0)
        at = np.arange(len(mass))[:, None], np.clip(np.floor(steps) + 1, 0, BINS - 1).astype(int)
        above = np.nan_to_num((edges[:, 1:][at] - cuts) / (edges[:, 1:][at] - edges[at]))
        passed = (below[at] - mass[at] * np.clip(above, 0, 1)) / below[:, -1:]
    passed[:, 0], passed[:, -1] = 0.0, 1.0
    return np.where(below[:, -1:] > 0, np.diff(passed), np.nan)
