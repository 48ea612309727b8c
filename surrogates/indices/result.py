"""The result of a sensitivity analysis."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import combinations
from types import MethodType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from appf_uq.base.codec import Codec
from appf_uq.base.names import positions
from appf_uq.base.result import BaseResult
from appf_uq.base.storage import Format, Schema
from appf_uq.samplers import Inputs

from ..model_runs import CountedModel

CONSTANT = "(constant)"
"""Stands for the dominant input of an output that does not vary."""
_SALIB_NAMES: dict[Any, str] = {
    "first": "S1",
    "total": "ST",
    "pawn": "median",
    "shapley": "shapley_normalized",
    "discrepancy": "s_discrepancy",
    "main_effect": "ME",
    "structural": "Sa",
    "correlative": "Sb",
    ("hdmr", "first"): "S",
    ("enhanced_hdmr", "first"): "S",
}


class Request(NamedTuple):
    """What every method works from. ``samples`` is its base size."""

    model: CountedModel
    inputs: Inputs
    groups: Sequence[Sequence[int]]
    samples: int
    outputs: int
    rng: np.random.Generator


@dataclass(frozen=True, eq=False)
class RawIndices:
    """What a method found, before it has names. Arrays are ``(groups, outputs)``."""

    values: dict[str, np.ndarray]
    """The index that ranks the inputs comes first."""
    margins: dict[str, np.ndarray]
    constant: np.ndarray
    unexplained: np.ndarray | float = 0.0
    """The share of each output's variance that a method's own model misses."""


@dataclass(frozen=True, eq=False, repr=False)
class Sensitivity(BaseResult):
    """Tables of outputs by inputs (or groups of inputs), one per index.

    Each table is an attribute: ``first`` and ``total`` for Sobol and FAST, ``mu_star``, ``mu`` and
    ``sigma`` for Morris, and ``delta``, ``pawn`` or ``shapley``.

    Attributes
    ----------
    unexplained
        The share of each output's variance that a surrogate or an HDMR misses.
    margins
        Half-widths of 95% sampling intervals. Zero for indices read from coefficients.
    constant
        True for outputs that do not vary. Their indices are zero.
    failed
        The inputs of the runs that failed, which no index includes.
    trusted
        False for the outputs of a surrogate that is too coarse for their indices.
    second
        Sobol's second-order indices, as outputs by pairs, where they were found.
    """

    method: str
    tables: Mapping[str, pd.DataFrame]
    margins: Mapping[str, pd.DataFrame]
    constant: pd.Series
    unexplained: pd.Series
    runs: int = 0
    failed: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))
    trusted: pd.Series = field(default_factory=lambda: pd.Series(dtype=bool))
    second: pd.DataFrame | None = None
    second_margin: pd.DataFrame | None = None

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
        pairs = {} if self.second is None else {"second": _flat(self.second)}
        return {**self.tables, **margins, **pairs, "outputs": pd.DataFrame(outputs)}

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

    def to_salib(self, output: str | None = None) -> Any:
        """SALib's ``ResultDict`` for one output, under its names: S1, ST, S2, mu_star and so on."""
        from SALib.analyze import sobol
        from SALib.util import ResultDict

        rows = positions(list(self.main.index), output, "output")
        if len(rows) != 1:
            raise ValueError(f"SALib holds one output. Name one, such as {self.main.index[0]!r}.")
        names, found = list(self.main.columns), ResultDict()
        for name, table in self.tables.items():
            key = _SALIB_NAMES.get((self.method, name)) or _SALIB_NAMES.get(name, name)
            found[key] = table.iloc[rows[0]].to_numpy(copy=True)
            found[f"{key}_conf"] = self.margins[name].iloc[rows[0]].to_numpy(copy=True)
        if self.method != "sobol":
            return ResultDict(found | {"names": names})
        if self.second is not None:
            margin = 0 * self.second if self.second_margin is None else self.second_margin
            for key, table in (("S2", self.second), ("S2_conf", margin)):
                found[key] = np.full((len(names), len(names)), np.nan)
                found[key][np.triu_indices(len(names), 1)] = table.iloc[rows[0]]
        found.problem = {"num_vars": len(names), "names": names}
        found.to_df = MethodType(sobol.to_df, found)
        return found

    def __repr__(self) -> str:
        table = self.main.round(4)
        if not self.trusted.all():
            table[""] = np.where(self.trusted, "", "not trusted")
        return f"Sensitivity by {self.method}, {next(iter(self.tables))}:\n{table}"


_MOST_UNEXPLAINED = 0.05
_FIELDS = "method tables margins constant unexplained runs failed trusted second second_margin"
Sensitivity.CODEC = Codec({"Sensitivity": Schema(Sensitivity, _FIELDS)})


def tabulate(
    method: str, estimate: RawIndices, outputs: Sequence[str], keys: Sequence[str]
) -> Sensitivity:
    """Rows past the keys' are of each two together, and give S(a, b) - S(a) - S(b)."""
    index, inputs, count = pd.Index(outputs, name="output"), pd.Index(keys, name="input"), len(keys)

    def table(values: np.ndarray, columns: pd.Index = inputs) -> pd.DataFrame:
        values = np.where(estimate.constant, 0.0, values[: len(columns)])
        return pd.DataFrame(values.T, index, columns, copy=False)

    values = estimate.values
    margins = estimate.margins or {name: np.zeros(each.shape) for name, each in values.items()}
    found = Sensitivity(
        method,
        {name: table(each) for name, each in values.items()},
        {name: table(margins[name]) for name in values},
        pd.Series(estimate.constant, index, name="constant"),
        pd.Series(estimate.unexplained, index, name="unexplained"),
        trusted=pd.Series(estimate.unexplained <= _MOST_UNEXPLAINED, index, name="trusted"),
    )
    if len(values.get("first", ())) <= count:
        return found
    closed, margin, (left, right) = values["first"], margins["first"], np.triu_indices(count, 1)
    pairs = pd.MultiIndex.from_tuples(list(combinations(keys, 2)), names=["input", "with"])
    second = table(closed[count:] - closed[left] - closed[right], pairs)
    if not estimate.margins:  # It is exact, so that only round-off is negative.
        return replace(found, second=second.clip(lower=0))
    margin = np.sqrt(margin[count:] ** 2 + margin[left] ** 2 + margin[right] ** 2)
    return replace(found, second=second, second_margin=table(margin, pairs))


def _flat(pairs: pd.DataFrame) -> pd.DataFrame:
    return pairs.set_axis([f"{a} with {b}" for a, b in pairs.columns], axis=1)


def is_constant(mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Whether outputs vary by no more than rounding."""
    return variance <= (1e-13 * mean) ** 2
