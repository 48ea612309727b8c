"""The dependence that columns of measurements show."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from appf_uq.tables.measurements import FEWEST_VALUES

from .correlation import feasible, pearson_to_normal, rank_to_normal
from .marginals import Marginal

_MOST_PAIRED_VALUES = 10**8
"""Up to here each pair is ranked anew over the rows that it shares."""


def fitted_correlation(columns: Mapping[str, np.ndarray]) -> np.ndarray:
    """The normal-score correlation under which the columns have their observed rank correlation.

    Ties, such as the zeros of solar output at night, are allowed for: the match is made through
    each column's own step-shaped rank function.
    """
    names = list(columns)
    present = np.array([~np.isnan(values) for values in columns.values()], dtype=np.float32)
    together = (
        np.full((len(names),) * 2, present.shape[1]) if present.all() else present @ present.T
    )
    for first, second in np.argwhere(together < FEWEST_VALUES)[:1]:
        raise ValueError(
            f"{names[first]!r} and {names[second]!r} are measured together in fewer than "
            f"{FEWEST_VALUES} rows, so their correlation is unknown; fit them separately"
        )
    is_large = len(names) * present.size / 2 > _MOST_PAIRED_VALUES
    if is_large:
        rank = _rank_correlation(columns, present, together)
    else:
        rank = pd.DataFrame(columns).corr(method="spearman").to_numpy()
    rank = np.nan_to_num(rank)  # a constant is independent
    np.fill_diagonal(rank, 1.0)
    ties = [np.unique(x[~np.isnan(x)], return_counts=True)[1] for x in columns.values()]
    if all(c.max() / c.sum() < 0.02 for c in ties) or all(c.max() == 1 for c in ties):
        normal = rank_to_normal(rank)
    else:
        normal = pearson_to_normal(rank, [*map(_MidRanks, ties)], names, clip=True)
    # The last rounds of a repair change little, and each costs the cube of the size.
    return feasible(normal, names, repair=True, rounds=5) if len(names) > 300 else normal


def _rank_correlation(
    columns: Mapping[str, np.ndarray], present: np.ndarray, together: np.ndarray
) -> np.ndarray:
    """Each column is ranked once, and each pair of ranks is correlated over its shared rows."""
    ranks = np.zeros(present.shape)
    for row, values in zip(ranks, columns.values(), strict=True):
        known = ~np.isnan(values)
        _, place, counts = np.unique(values[known], return_inverse=True, return_counts=True)
        row[known] = ((np.cumsum(counts) - counts / 2) / len(place) - 0.5)[place]
    products = ranks @ ranks.T
    if present.all():
        sums, squares = np.zeros(products.shape), np.diag(products)[:, None]
    else:
        single = ranks.astype(np.float32)
        sums, squares = ((part @ present.T).astype(float) for part in (single, single**2))
    variances = squares - sums**2 / together
    variances[variances < 1e-5 * squares] = 0
    scale = np.sqrt(variances * variances.T)
    return np.clip((products - sums * sums.T / together) / np.where(scale, scale, np.inf), -1, 1)


class _MidRanks(Marginal):
    """The law of a column's rank, scaled to 0 to 1: uniform, but flat across each tie."""

    def __init__(self, counts: np.ndarray) -> None:
        self._edges = np.cumsum(counts) / counts.sum()
        self._shares, self._tied = counts / counts.sum(), counts > 1

    def ppf(self, level: ArrayLike) -> np.ndarray:
        step = np.minimum(np.searchsorted(self._edges, level), len(self._edges) - 1)
        return np.where(self._tied[step], self._edges[step] - self._shares[step] / 2, level)
