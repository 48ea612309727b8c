"""The result of a sensitivity analysis."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import scipy

CONSTANT = "(constant)"
"""Stands for the dominant input of an output that does not vary."""


@dataclass(frozen=True, eq=False)
class RawIndices:
    """What a method found, before it has names. Arrays are ``(groups, outputs)``."""

    values: dict[str, np.ndarray]
    """The index that ranks the inputs comes first."""
    margins: dict[str, np.ndarray]
    constant: np.ndarray


@dataclass(frozen=True, eq=False, repr=False)
class Sensitivity:
    """Tables of outputs by inputs (or groups of inputs), one per index.

    Each table is an attribute: ``first`` and ``total`` for Sobol and FAST, ``mu_star``, ``mu`` and
    ``sigma`` for Morris, and ``delta``, ``pawn`` or ``shapley``.
    """

    method: str
    tables: Mapping[str, pd.DataFrame]
    margins: Mapping[str, pd.DataFrame]
    """Half-widths of 95% sampling intervals. Zero for indices read from coefficients."""
    constant: pd.Series
    """True for outputs that do not vary. Their indices are zero."""
    unexplained: pd.Series
    """The share of each output's variance that a surrogate misses; zero for a model itself."""
    runs: int = 0
    failed: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))
    """The inputs of the runs that failed, which no index includes."""
    trusted: pd.Series = field(default_factory=lambda: pd.Series(dtype=bool))
    """False for the outputs of a surrogate that is too coarse for their indices."""

    def __getattr__(self, name: str) -> pd.DataFrame:
        tables = self.__dict__.get("tables", {})
        if name not in tables:
            raise AttributeError(f"This result has no {name!r}. Its tables: {', '.join(tables)}.")
        return tables[name]

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self.tables]

    @property
    def main(self) -> pd.DataFrame:
        """The table that ranks the inputs: ``total``, ``mu_star``, or the method's only one."""
        return next(iter(self.tables.values()))

    @property
    def dominant(self) -> pd.Series:
        """The input that matters most to each output, or ``"(constant)"``."""
        return self.main.idxmax(axis=1).mask(self.constant, CONSTANT).rename("dominant")

    def interval(self, index: str | None = None) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The lower and upper ends of the 95% interval of an index, by default the main one."""
        name = next(iter(self.tables)) if index is None else index.lower()
        if name not in self.tables:
            raise ValueError(f"There is no index {index!r}. Choose from {', '.join(self.tables)}.")
        return self.tables[name] - self.margins[name], self.tables[name] + self.margins[name]

    def __repr__(self) -> str:
        table = self.main.round(4)
        if not self.trusted.all():
            table[""] = np.where(self.trusted, "", "not trusted")
        return f"Sensitivity by {self.method}, {next(iter(self.tables))}:\n{table}"


def tabulate(
    method: str, estimate: RawIndices, outputs: Sequence[str], keys: Sequence[str]
) -> Sensitivity:
    index, columns = pd.Index(outputs, name="output"), pd.Index(keys, name="input")

    def table(values: np.ndarray | float) -> pd.DataFrame:
        values = np.broadcast_to(values, (len(keys), len(outputs)))
        return pd.DataFrame(np.where(estimate.constant, 0.0, values).T, index, columns, copy=False)

    return Sensitivity(
        method,
        {name: table(values) for name, values in estimate.values.items()},
        {name: table(estimate.margins.get(name, 0.0)) for name in estimate.values},
        pd.Series(estimate.constant, index, name="constant"),
        pd.Series(0.0, index, name="unexplained"),
        trusted=pd.Series(True, index, name="trusted"),
    )


def is_constant(mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Whether outputs vary by no more than rounding."""
    return variance <= (1e-13 * mean) ** 2


def margin_of_mean(replicates: np.ndarray) -> np.ndarray:
    """The half-width of the 95% interval of the mean of independent estimates."""
    count = len(replicates)
    return scipy.special.stdtrit(count - 1, 0.975) * replicates.std(axis=0, ddof=1) / np.sqrt(count)
