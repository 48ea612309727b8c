"""Columns of measurements, and the dependence that they show."""

import os
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from appf_uq.base.deferred import pd

from .correlation import SamplingWarning, pearson_to_normal, rank_to_normal
from .csv_cells import column_key
from .csv_reader import read_table
from .marginals import Marginal

_FEWEST_PAIRS = 3
_LABELS = {"time", "timestamp", "date", "datetime", "date_time", "index", "id", "hour", "minute"}


def measured_columns(source: Any, names: Iterable[str] | None = None) -> dict[str, np.ndarray]:
    """Float columns, with NaN for gaps, from a file, a DataFrame or a mapping.

    Without `names`: every column of numbers but for times and row labels.
    """
    wanted = None if names is None else [names] if isinstance(names, str) else list(names)
    where, faults = "the measurements", {}
    if isinstance(source, str | os.PathLike):
        where, source = os.fspath(source), read_table(source, numeric=wanted or ())
        faults = source.attrs["not_numbers"]
    elif not hasattr(source, "items"):
        raise ValueError("measurements are a file's path, a DataFrame or a mapping of columns")
    table = {column_key(str(name)): (str(name), _floats(values)) for name, values in source.items()}
    columns = {}
    for name in wanted or ():
        if column_key(name) not in table:
            present = ", ".join(title for title, _ in list(table.values())[:30])
            raise ValueError(f"{where}: there is no column {name!r}; the columns are {present}")
        columns[name] = table[column_key(name)][1]
    if wanted is None:
        for key, (name, values) in table.items():
            if not isinstance(source, Mapping) and (key in _LABELS or key.startswith("unnamed:")):
                continue
            if name in faults:
                raise ValueError(faults[name])
            if values is not None and np.isnan(values).all():
                message = f"{where}: column {name!r} is empty and was left out"
                SamplingWarning.issue(message)
            elif values is not None:
                columns[name] = values
    checked = {}
    for name, values in columns.items():
        if values is None or np.isinf(values).any() or np.sum(~np.isnan(values)) < _FEWEST_PAIRS:
            raise ValueError(
                f"{where}: column {name!r} must hold finite numbers, at least {_FEWEST_PAIRS}"
            )
        checked[name] = values
    if len({len(values) for values in checked.values()}) != 1:
        raise ValueError(f"{where}: give one or more columns of numbers, all of one length")
    return checked


def _floats(values: Any) -> np.ndarray | None:
    if np.ndim(values) != 1 or np.asarray(values).dtype.kind in "mM":
        return None
    try:
        return np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        return None


def fitted_correlation(columns: Mapping[str, np.ndarray]) -> np.ndarray:
    """The normal-score correlation under which the columns have their observed rank correlation.

    Ties, such as the zeros of solar output at night, are allowed for: the match is made through
    each column's own step-shaped rank function.
    """
    table = pd.DataFrame(columns)
    names = list(columns)
    present = table.notna().to_numpy(dtype=float)
    for first, second in np.argwhere(present.T @ present < _FEWEST_PAIRS)[:1]:
        raise ValueError(
            f"{names[first]!r} and {names[second]!r} are measured together in fewer than "
            f"{_FEWEST_PAIRS} rows, so their correlation is unknown; fit them separately"
        )
    rank = np.nan_to_num(table.corr(method="spearman").to_numpy())  # a constant is independent
    np.fill_diagonal(rank, 1.0)
    tied = [values.value_counts(normalize=True).iloc[0] for _, values in table.items()]
    if max(tied) < 0.02 or all(values.dropna().is_unique for _, values in table.items()):
        return rank_to_normal(rank)
    ranks = [_MidRanks(values[~np.isnan(values)]) for values in columns.values()]
    return pearson_to_normal(rank, ranks, names, clip=True)


class _MidRanks(Marginal):
    """The law of a column's rank, scaled to 0 to 1: uniform, but flat across each tie."""

    def __init__(self, values: np.ndarray) -> None:
        counts = np.unique(values, return_counts=True)[1]
        self._edges = np.cumsum(counts) / len(values)
        self._shares, self._tied = counts / len(values), counts > 1

    def ppf(self, level: ArrayLike) -> np.ndarray:
        step = np.minimum(np.searchsorted(self._edges, level), len(self._edges) - 1)
        return np.where(self._tied[step], self._edges[step] - self._shares[step] / 2, level)
