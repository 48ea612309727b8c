"""The result of a sensitivity analysis."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from appf_uq.base.codec import Codec
from appf_uq.base.result import BaseResult
from appf_uq.base.storage import Format, Schema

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
class Sensitivity(BaseResult):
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

    FORMAT = Format("appf-uq sensitivity", 1)

    @property
    def headline(self) -> str:
        means = self.main[~self.constant].mean().dropna().nlargest(5)
        shares = ", ".join(f"{key} {mean:.3g}" for key, mean in means.items()) or "nothing varies"
        doubt = f" {(~self.trusted).sum():,} outputs are not trusted." * (not self.trusted.all())
        return f"Mean of the index {next(iter(self.tables))!r} ({self.method}): {shares}.{doubt}"

    def to_tables(self) -> dict[str, pd.DataFrame]:
        margins = {f"{name}_margin": table for name, table in self.margins.items()}
        outputs = {name: getattr(self, name) for name in ("constant", "unexplained", "trusted")}
        return {**self.tables, **margins, "outputs": pd.DataFrame(outputs)}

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


_FIELDS = "method tables margins constant unexplained runs failed trusted"
Sensitivity.CODEC = Codec({"Sensitivity": Schema(Sensitivity, _FIELDS)})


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
