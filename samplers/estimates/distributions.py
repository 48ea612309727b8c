"""Densities, distribution functions and the shape of outputs, from their histograms."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from appf_uq.base.arguments import whole_number

_COARSEST_BIN = 0.5
"""In standard deviations. Wider bins tell nothing of the shape."""


class Binned(NamedTuple):
    """One output: rising edges, and the mass between them."""

    name: str
    edges: np.ndarray
    mass: np.ndarray

    def cdf(self, values: ArrayLike | None = None) -> pd.Series:
        if not self.mass.any():
            raise ValueError(f"No sample has a value of {self.name}.")
        values = np.unique(self.edges) if values is None else np.ravel(values).astype(float)
        below = np.r_[0.0, np.cumsum(self.mass)] / self.mass.sum()
        return pd.Series(
            np.interp(values, self.edges, below), pd.Index(values, name=self.name), name="cdf"
        )

    def density(self, bins: int) -> pd.Series:
        """At the middles of equal bins, from the lowest value to the highest."""
        if self.edges[0] == self.edges[-1]:
            raise ValueError(f"{self.name} is always {self.edges[0]:g}, so it has no density.")
        cuts = np.linspace(self.edges[0], self.edges[-1], whole_number("bins", bins, 1, 128) + 1)
        shares = np.diff(np.r_[0.0, self.cdf(cuts[1:])])
        middles = pd.Index((cuts[:-1] + cuts[1:]) / 2, name=self.name)
        return pd.Series(shares / np.diff(cuts), middles, name="density")


def shape_of_bins(edges: np.ndarray, mass: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The skewness and the kurtosis of each row, or NaN. A normal law has 0 and 3."""
    with np.errstate(divide="ignore", invalid="ignore"):
        shares, middles = mass / mass.sum(axis=1, keepdims=True), (edges[:, :-1] + edges[:, 1:]) / 2
        deviations = middles - np.sum(shares * middles, axis=1, keepdims=True)
        second, third, fourth = (np.sum(shares * deviations**k, axis=1) for k in (2, 3, 4))
        second[~(np.diff(edges).max(axis=1) < _COARSEST_BIN * np.sqrt(second))] = np.nan
        return third / second**1.5, fourth / second**2
