"""Streamed, weighted histograms of many columns, and the quantiles that they give."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from appf_uq.runs.block_kernels import BINS, PADDING, merge_histograms


@dataclass(frozen=True, eq=False)
class Histograms:
    extent: NDArray[np.float64]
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
    def lowest(self) -> NDArray[np.float64]:
        return np.where(self.extent[0] <= self.extent[1], self.extent[0], np.nan)

    @property
    def highest(self) -> NDArray[np.float64]:
        return np.where(self.extent[0] <= self.extent[1], self.extent[1], np.nan)

    @property
    def error(self) -> NDArray[np.float64]:
        """How far a quantile can lie from that of the samples themselves."""
        return np.minimum(1 / self.extent[2], self.highest - self.lowest)

    def ordered(self) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """Rising edges (columns, BINS + 1), cut to each column's range, and the mass between."""
        scale = self.extent[2][:, None]
        first = np.floor(np.nan_to_num(self.lowest)[:, None] * scale).astype(np.int64)
        numbers = first + np.arange(BINS + 1)
        edges = np.clip(numbers / scale, self.lowest[:, None], self.highest[:, None])
        return edges, np.take_along_axis(self.mass, numbers[:, :-1] % BINS, 1).astype(float)

    def quantiles(self, levels: NDArray[np.float64], total: float) -> NDArray[np.float64]:
        """(levels, columns), where ``total`` is the mass that stands for probability 1.

        Each is counted from its nearer end, because weights are accurate in the tail they aim at.
        """
        edges, mass = self.ordered()
        rising = edges, mass, np.cumsum(mass, axis=1)
        falling = edges[:, ::-1], mass[:, ::-1], np.cumsum(mass[:, ::-1], axis=1)
        rows = np.arange(len(mass))
        found = np.empty((len(levels), len(mass)))
        for k, level in enumerate(levels):
            edges, mass, passed = rising if level <= 0.5 else falling
            wanted = min(level, 1 - level) * total
            at = np.minimum(np.sum(passed <= wanted, axis=1), BINS - 1)
            with np.errstate(divide="ignore", invalid="ignore"):
                left = np.nan_to_num((passed[rows, at] - wanted) / mass[rows, at])
            near, far = edges[rows, at], edges[rows, at + 1]
            found[k] = far + np.clip(left, 0, 1) * (near - far)
        return found

    def rebinned(self, bins: int) -> NDArray[np.float64]:
        """(columns, bins): shares in equal bins from each column's lowest value to its highest."""
        edges, mass = self.ordered()
        below = np.hstack([np.zeros((len(mass), 1)), np.cumsum(mass, axis=1)])
        cuts = np.linspace(self.lowest, self.highest, bins + 1, axis=1)
        shares = np.full((len(mass), bins), np.nan)
        for k in np.flatnonzero(below[:, -1] > 0):
            passed = np.interp(cuts[k], edges[k], below[k] / below[k, -1])
            passed[0], passed[-1] = 0.0, 1.0
            shares[k] = np.diff(passed)
        return shares
