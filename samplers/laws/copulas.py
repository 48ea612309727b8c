"""Gaussian copulas over named inputs."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from appf_uq import tables
from appf_uq.base.arguments import choice, in_order

from .correlation import check_entries, feasible, pearson_to_normal, rank_to_normal
from .factors import FactorBlock, FactorModel, factorise
from .marginals import Marginal
from .warps import Warp


def checked_names(names: Iterable[str]) -> tuple[str, ...]:
    """The names as a tuple; they must differ in more than letter case."""
    if isinstance(names, str):
        raise ValueError(f"give a list of input names, not the single text {names!r}")
    seen: dict[str, str] = {}
    for name in names:
        if not isinstance(name, str):
            raise ValueError(f"an input's name must be text, not {name!r}")
        if name.casefold() in seen:
            raise ValueError(f"the input {name!r} is named twice (names ignore letter case)")
        seen[name.casefold()] = name
    if not seen:
        raise ValueError("give at least one input")
    return tuple(seen.values())


def correlation_kind(kind: str) -> str:
    return choice(
        "kind", str(kind).lower().replace("spearman", "rank"), ("rank", "pearson", "normal")
    )


def _checked_coefficient(correlation: float) -> float:
    if not -1 <= correlation <= 1:
        raise ValueError(f"a correlation must lie between -1 and 1, not {correlation}")
    return float(correlation)


@dataclass(frozen=True, eq=False)
class GaussianCopula:
    """Dependence among the inputs in `names`. Build one with a class method.

    `kind` says what a given correlation is: Spearman's (`"rank"`), that of the values
    (`"pearson"`, matched through the marginals), or that of the normal scores (`"normal"`).
    """

    names: tuple[str, ...]
    _blocks: tuple[FactorBlock, ...] = field(default=(), repr=False)
    _pearson: np.ndarray | None = field(default=None, repr=False)
    _repair: bool = field(default=False, repr=False)
    _tolerance: float = field(default=0.0, repr=False)

    @classmethod
    def from_matrix(
        cls,
        names: Iterable[str],
        matrix: ArrayLike,
        *,
        kind: str = "rank",
        repair: bool = False,
        tolerance: float = 0.0,
    ) -> "GaussianCopula":
        """From a correlation matrix in the order of `names`, or a table labelled by them.

        `repair` replaces an impossible matrix by the nearest valid one, with a warning that gives
        the change. `tolerance` lets each entry err by that much in return for fewer factors.
        """
        names, kind = checked_names(names), correlation_kind(kind)
        entries = _in_order(matrix, names)
        check_entries(entries, names)
        if kind == "pearson":
            return cls(names, (), entries, repair, tolerance)
        normal = rank_to_normal(entries) if kind == "rank" else entries
        return cls(names, factorise(feasible(normal, names, repair=repair), tolerance=tolerance))

    @classmethod
    def uniform(
        cls, names: Iterable[str], correlation: float, *, kind: str = "rank"
    ) -> "GaussianCopula":
        """The same correlation between every pair."""
        names, kind = checked_names(names), correlation_kind(kind)
        correlation = _checked_coefficient(correlation)
        normal = float(rank_to_normal(correlation)) if kind == "rank" else correlation
        if correlation == 0 or len(names) == 1:
            return cls(names)
        if kind != "pearson" and normal * (len(names) - 1) < -1:
            raise ValueError(
                f"{len(names)} inputs cannot all have the correlation {correlation:g} with each "
                "other: the matrix is not positive semi-definite below about "
                f"{-1 / (len(names) - 1):.3g}"
            )
        return cls.from_groups([names], correlation, kind=kind)

    @classmethod
    def from_groups(
        cls,
        groups: Iterable[Iterable[str]],
        within: float | Sequence[float],
        *,
        between: float = 0.0,
        kind: str = "rank",
    ) -> "GaussianCopula":
        """One correlation inside each group (or one for all), and one between groups."""
        members = [checked_names(group) for group in groups]
        names = checked_names(name for group in members for name in group)
        inside = np.asarray(within, dtype=float)
        if inside.shape not in ((), (len(members),)):
            raise ValueError(f"there are {len(members)} groups but {inside.size} correlations")
        inside = np.array([*map(_checked_coefficient, np.broadcast_to(inside, len(members)))])
        group = np.repeat(np.arange(len(members)), [len(each) for each in members])
        kind, between = correlation_kind(kind), _checked_coefficient(between)
        if kind == "pearson" or not 0 <= between <= inside.min():
            matrix = np.where(group[:, None] == group, inside[group], between)
            np.fill_diagonal(matrix, 1.0)
            return cls.from_matrix(names, matrix, kind=kind)
        if kind == "rank":
            inside, between = rank_to_normal(inside), float(rank_to_normal(between))
        local = (group[:, None] == np.arange(len(members))) * np.sqrt(inside - between)
        if between > 0:
            shared = np.full((len(names), 1), math.sqrt(between))
            loadings = np.hstack([shared, local[:, inside > between]])
            return cls(names, (FactorBlock(np.arange(len(names)), loadings),))
        columns = [np.flatnonzero(factor) for factor in local.T]
        blocks = (
            FactorBlock(rows, local[rows, index, None])
            for index, rows in enumerate(columns)
            if len(rows) > 1
        )
        return cls(names, tuple(blocks))

    @classmethod
    def from_distance(
        cls,
        names: Iterable[str],
        coordinates: ArrayLike | Mapping[str, ArrayLike],
        *,
        length: float,
        floor: float = 0.0,
        tolerance: float = 0.0,
    ) -> "GaussianCopula":
        """Normal scores that correlate as `floor + (1 - floor) * exp(-distance / length)`.

        `coordinates` has one row for each name, or is keyed by name, in the unit of `length`.
        """
        names = checked_names(names)
        rows = getattr(coordinates, "axes", [()])[0]
        if any(isinstance(row, str) for row in rows):
            coordinates = dict(zip(rows, np.asarray(coordinates), strict=True))
        if isinstance(coordinates, Mapping):
            by_name = {name.casefold(): point for name, point in coordinates.items()}
            for name in names:
                if name.casefold() not in by_name:
                    raise ValueError(f"there are no coordinates for {name!r}")
            points = np.array([by_name[name.casefold()] for name in names], dtype=float)
        else:
            points = np.asarray(coordinates, dtype=float)
        if points.ndim not in (1, 2) or len(points) != len(names):
            raise ValueError(f"{len(names)} names need as many rows of coordinates: {points.shape}")
        points = points.reshape(len(names), -1)
        for row in np.flatnonzero(~np.isfinite(points).all(axis=1))[:1]:
            raise ValueError(f"the coordinates of {names[row]!r} are {points[row].tolist()}")
        if not (length > 0 and 0 <= floor <= 1):
            raise ValueError(f"length ({length}) must be positive and floor ({floor}) in 0 to 1")
        distance = np.sqrt(sum((axis[:, None] - axis) ** 2 for axis in points.T))
        matrix = floor + (1 - floor) * np.exp(-distance / length)
        return cls(names, factorise(matrix, tolerance=tolerance))

    @classmethod
    def fit(
        cls,
        measurements: Any,
        names: Iterable[str] | None = None,
        *,
        decimal: str | None = None,
        sheet: str | int | None = None,
    ) -> "GaussianCopula":
        """From the rank correlations of a measurement file, a table or a mapping of columns.

        Each pair uses the rows that hold both. `names` picks columns; the default is every
        numeric one. `decimal` and `sheet` are those of `read_table`.
        """
        return fitted_copula(
            tables.measured_columns(measurements, names, decimal=decimal, sheet=sheet)
        )

    def normal_correlation(self) -> np.ndarray:
        """The correlation of the normal scores, in the order of `names`."""
        if self._pearson is not None:
            raise ValueError("a Pearson matrix needs its marginals: use Inputs.normal_correlation")
        return FactorModel(self._blocks, len(self.names)).correlation(np.arange(len(self.names)))

    @property
    def warp(self) -> Warp | None:
        """What makes it another copula than the Gaussian one."""
        return next((block.warp for block in self._blocks), None)

    def factor_blocks(self, marginals: Sequence[Marginal]) -> tuple[FactorBlock, ...]:
        if self._pearson is None:
            return self._blocks
        normal = pearson_to_normal(self._pearson, marginals, self.names)
        normal = feasible(normal, self.names, repair=self._repair)
        return factorise(normal, tolerance=self._tolerance)


def fitted_copula(columns: Mapping[str, "tables.Column"]) -> GaussianCopula:
    from .measured_correlation import fitted_correlation  # It loads pandas.

    matrix = fitted_correlation({name: column.values for name, column in columns.items()})
    return GaussianCopula.from_matrix(columns, matrix, kind="normal", repair=True)


def _in_order(matrix: Any, names: tuple[str, ...]) -> np.ndarray:
    """The entries of a matrix. A labelled table is read by its labels, not by position."""
    if isinstance(matrix, Mapping) or hasattr(matrix, "columns"):
        import pandas as pd

        matrix = pd.DataFrame(matrix)
        rows, columns = (any(isinstance(label, str) for label in axis) for axis in matrix.axes)
        if rows != columns and len(set(matrix.shape)) == 1:  # One set of labels serves both.
            labels = matrix.index if rows else matrix.columns
            matrix = pd.DataFrame(matrix.to_numpy(), labels, labels)
        what = "the correlation table"
        by_column = pd.DataFrame(in_order(what, matrix, names, "names", others=True), matrix.index)
        matrix = np.transpose(
            in_order(f"{what}, in its rows,", by_column.T, names, "names", others=True)
        )
    try:
        return np.array(matrix, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"the correlation matrix must be a square of numbers: {error}") from error
