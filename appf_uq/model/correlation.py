"""How a study's inputs depend on each other: within one key, and between keys."""

import os
from collections.abc import Collection, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from itertools import combinations
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from appf_uq.base.names import nearest_hint
from appf_uq.base.words import listing
from appf_uq.samplers import GaussianCopula, Inputs, StudentCopula, library_copula
from appf_uq.samplers.laws.copulas import correlation_kind, fitted_copula
from appf_uq.samplers.laws.correlation import normal_to_rank, rank_to_normal
from appf_uq.samplers.laws.factors import connected
from appf_uq.samplers.laws.other_copulas import checked_df, is_library_copula, warped_copula
from appf_uq.samplers.laws.warps import Student, Warp
from appf_uq.tables.cells import column_key
from appf_uq.tables.measurements import Scale, measured_columns, spellings

MAX_MATRIX_INPUTS = 5_000
"""A dense correlation matrix costs the cube of its size to factorise."""

_KIND_WORDS = {"rank": "rank", "pearson": "Pearson", "normal": "normal-score"}


@dataclass(frozen=True, eq=False)
class Correlation:
    """One number for every pair, or a matrix in feeder order or labelled by name.

    ``kind`` is ``"rank"`` (Spearman's), ``"pearson"``, or ``"normal"`` for the normal scores.
    ``repair`` replaces an impossible matrix by the nearest valid one, with a warning. ``df``
    makes the copula Student's, with these degrees of freedom.
    """

    value: Any
    _: KW_ONLY
    kind: str = "rank"
    repair: bool = False
    labels: tuple[str, ...] = ()
    df: float | None = None
    warp: Warp | None = field(default=None, repr=False)
    """Of another library's copula. ``value`` is then that of its normal scores."""

    def __post_init__(self) -> None:
        value, labels = self.value, tuple(self.labels)
        if all(isinstance(label, str) for label in getattr(value, "columns", [0])):
            labels = tuple(value.columns)
            value = value.loc[list(labels)] if set(value.index) == set(labels) else value
        try:
            value = np.array(value, dtype=float)
        except (TypeError, ValueError):
            value = np.empty(0)
        if isinstance(self.value, bool) or value.shape not in ((), 2 * value.shape[:1]):
            raise ValueError(
                f"A correlation is a number, a square matrix, ByDistance(...) or "
                f"Correlation.measured(...), not {self.value!r}."
            )
        if not np.all(np.abs(value) <= 1 + 1e-9):
            worst = value.flat[np.argmax(~(np.abs(value) <= 1 + 1e-9))]
            raise ValueError(f"A correlation must lie between -1 and 1, not {worst:g}.")
        object.__setattr__(self, "value", value if value.ndim else float(value))
        object.__setattr__(self, "kind", correlation_kind(self.kind))
        object.__setattr__(self, "labels", labels)
        object.__setattr__(self, "df", None if self.df is None else checked_df(self.df))

    @classmethod
    def measured(
        cls,
        measurements: Any,
        *,
        scale: Scale = None,
        decimal: str | None = None,
        sheet: str | int | None = None,
    ) -> "Correlation":
        """Fitted to a file or table with one column per element, or per key of the study.

        The options are those of ``Empirical.from_file``. A positive ``scale`` changes no rank.
        """
        columns = measured_columns(measurements, scale=scale, decimal=decimal, sheet=sheet)
        copula = fitted_copula(columns)
        return cls(copula.normal_correlation(), kind="normal", labels=copula.names)

    def __str__(self) -> str:
        if self.warp:
            return "a copula of OpenTURNS or chaospy"
        student = f" in a Student copula of {self.df:g} degrees of freedom" if self.df else ""
        if np.ndim(self.value):
            return f"a matrix of {_KIND_WORDS[self.kind]} correlations{student}"
        return f"{_KIND_WORDS[self.kind]} correlation {self.value:g}{student}"

    @property
    def is_gaussian(self) -> bool:
        return not (self.df or self.warp)

    def copula(self, names: Sequence[str], targets: Sequence[str]) -> GaussianCopula:
        family: Any = StudentCopula if self.df else GaussianCopula
        options = {"kind": self.kind} | ({"df": self.df} if self.df else {})
        if np.ndim(self.value) or self.value < 0 or self.kind == "pearson" or self.df:
            check_matrix_size(len(names))
        if not np.ndim(self.value):
            return family.uniform(names, self.value, **options)
        rows = element_places(self.labels, names, targets, "correlation") if self.labels else []
        if self.warp:  # Its order is its own.
            return warped_copula(
                [names[k] for k in np.argsort(rows)] or names, self.value, self.warp
            )
        matrix = self.value[np.ix_(rows, rows)] if rows else self.value
        return family.from_matrix(names, matrix, repair=self.repair, **options)


class KeyPairs(dict[tuple[str, str], float]):
    """Rank correlations between keys, and their ``copula`` if that is not Gaussian."""

    copula: Correlation | None = None

    def among(self, keys: Collection[str]) -> Any:
        """What holds between these keys, for a study that lacks the others."""
        if self.copula and len({*self.copula.labels} & {*keys}) > 1:
            return self.copula
        return {pair: rank for pair, rank in self.items() if {*pair} <= {*keys}}


def element_places(
    labels: Sequence[str], names: Sequence[str], targets: Sequence[str], what: str
) -> list[int]:
    """Which label stands for each input: by its name, or by its element with or without class."""
    exact = {label.strip().lower(): k for k, label in reversed(list(enumerate(labels)))}
    loose, places, missing = spellings(labels), [], []
    for name, target in zip(names, targets, strict=True):
        element = target.partition(":")[0]
        forms = (name.lower(), target, element, element.partition(".")[2])
        found = [exact[form] for form in forms if form in exact]
        found = found or [loose[key] for key in map(column_key, forms) if key in loose]
        places += found[:1]
        missing += [element] * (not found)
    if missing:
        hint = nearest_hint(missing[0].partition(".")[2] or missing[0], exact)
        raise ValueError(
            f"The {what} has no column for {listing([*map(repr, missing)])}. Name a column after "
            f"each element, or narrow the pattern.{hint}"
        )
    return places


@dataclass(frozen=True)
class ByDistance:
    """Normal scores that correlate as ``floor + (1 - floor)·exp(-distance / length_km)``."""

    length_km: float
    _: KW_ONLY
    floor: float = 0.0

    def __post_init__(self) -> None:
        numbers = isinstance(self.length_km, Real) and isinstance(self.floor, Real)
        if not (numbers and self.length_km > 0 and 0 <= self.floor <= 1):
            raise ValueError(
                f"A correlation by distance needs a positive length_km ({self.length_km!r}) and "
                f"a floor from 0 to 1 ({self.floor!r})."
            )

    def __str__(self) -> str:
        return f"a correlation that falls to {self.floor:g} over a length of {self.length_km:g} km"

    def copula(self, names: Sequence[str], distance_km: NDArray[np.float64]) -> GaussianCopula:
        matrix = self.floor + (1 - self.floor) * np.exp(-distance_km / self.length_km)
        return GaussianCopula.from_matrix(names, matrix, kind="normal", tolerance=1e-3)


def as_correlation(correlation: Any) -> Correlation | ByDistance | None:
    if correlation is None or isinstance(correlation, Correlation | ByDistance):
        return correlation
    if isinstance(correlation, str | os.PathLike):
        return Correlation.measured(correlation)
    if is_library_copula(correlation):
        return replace(_of_copula(library_copula(None, correlation)), labels=())
    if isinstance(correlation, GaussianCopula):
        return _of_copula(correlation)
    return Correlation(correlation)


def _of_copula(copula: GaussianCopula) -> Correlation:
    return _with_warp(copula.normal_correlation(), copula.names, copula.warp)


def _with_warp(
    matrix: NDArray[np.float64], labels: Sequence[str], warp: Warp | None
) -> Correlation:
    shape: Any = {"df": warp.df} if isinstance(warp, Student) else {"warp": warp}
    return Correlation(matrix, kind="normal", labels=tuple(labels), **shape)


def correlation_of(joint: Inputs) -> Correlation | None:
    if not (blocks := joint.factor_model.blocks):
        return None
    if not joint.factor_model.warped:
        return _with_warp(joint.normal_correlation(), joint.names, None)
    if len(columns := blocks[0].columns) < len(joint):
        raise ValueError(
            "A copula that is not Gaussian must join all inputs of a key. Split the key."
        )
    labels = [joint.names[k] for k in columns]
    return _with_warp(joint.normal_correlation(columns), labels, blocks[0].warp)


def check_matrix_size(inputs: int) -> None:
    if inputs > MAX_MATRIX_INPUTS:
        raise ValueError(
            f"This correlation needs a matrix over {inputs:,} inputs; the limit is "
            f"{MAX_MATRIX_INPUTS:,}. Use one positive rank correlation, or smaller groups."
        )


def key_pairs(correlation: Any, keys: Sequence[str]) -> KeyPairs:
    """Rank correlations between keys, from a mapping of pairs or any form of Correlation."""
    pairs = KeyPairs()
    if isinstance(correlation, KeyPairs) and correlation.copula:
        correlation = correlation.copula
    if not isinstance(correlation, Mapping):
        given = as_correlation(correlation)
        correlation, joined = _matrix_pairs(given, keys)
        if isinstance(given, Correlation) and not given.is_gaussian:
            pairs.copula = _of_copula(given.copula(joined, joined))
    spelling = {key.casefold(): key for key in keys}
    for pair, value in correlation.items():
        if isinstance(pair, str) or len(pair) != 2 or not isinstance(value, Real):
            raise ValueError('Give correlations between keys as {("demand", "sun"): 0.3}.')
        for key in pair:
            if str(key).casefold() not in spelling:
                raise ValueError(f"The study has no input {key!r}.{nearest_hint(key, keys)}")
        first, second = sorted((spelling[key.casefold()] for key in pair), key=keys.index)
        if first == second or (first, second) in pairs:
            raise ValueError(f"Name the pair {first!r}, {second!r} once, with two different keys.")
        pairs[first, second] = Correlation(value).value
    for pair in [pair for pair, value in pairs.items() if not value]:
        del pairs[pair]
    return pairs


def _matrix_pairs(
    correlation: Correlation | ByDistance | None, keys: Sequence[str]
) -> tuple[Any, Sequence[str]]:
    """With the keys that it joins."""
    if correlation is None:
        return {}, ()
    if isinstance(correlation, ByDistance) or correlation.kind == "pearson":
        raise ValueError("Keys correlate by rank or by measurements, not by Pearson or distance.")
    if correlation.labels:
        labels = spellings(correlation.labels)
        known, keys = keys, [key for key in keys if column_key(key) in labels]
        if len(keys) < 2:
            raise ValueError(
                f"The correlation has the columns {', '.join(correlation.labels)}; two or more "
                f"must be among the study's inputs: {', '.join(known)}."
            )
    rank = normal_to_rank(correlation.copula(keys, keys).normal_correlation())
    return {
        (keys[a], keys[b]): float(np.clip(rank[a, b], -1, 1))
        for a, b in combinations(range(len(keys)), 2)
    }, keys


def joined_copulas(
    names: Mapping[str, Sequence[str]],
    within: Mapping[str, GaussianCopula],
    pairs: KeyPairs,
    marginals: Mapping[str, Any],
) -> list[GaussianCopula]:
    """One copula per set of linked keys. A pair's number holds between all of their inputs."""
    if whole := pairs.copula:
        for key in (key for key in whole.labels if len(names[key]) > 1):
            raise ValueError(
                f"A copula between keys that is not Gaussian needs keys of one input each, unlike "
                f"{key!r}. Leave that key out of it."
            )
        joined = [names[key][0] for key in whole.labels]
        return [replace(whole, labels=()).copula(joined, joined), *within.values()]
    keys, place = list(names), {key: k for k, key in enumerate(names)}
    copulas, links = [], ([place[key] for key in pair] for pair in pairs)
    for members in connected(len(keys), links):
        linked = [keys[k] for k in members]
        own = [within[key] for key in linked if key in within]
        if len(linked) == 1:
            copulas += own
            continue
        for key in (key for key in linked if key in within and within[key].warp):
            raise ValueError(
                f"The inputs of {key!r} have a copula that is not Gaussian, so that key cannot "
                "also correlate with another. Leave out one of the two."
            )
        all_names = [name for key in linked for name in names[key]]
        check_matrix_size(len(all_names))
        between = np.zeros((len(linked), len(linked)))
        local = {key: k for k, key in enumerate(linked)}
        for (first, second), rank in pairs.items():
            if first in local:
                between[local[first], local[second]] = rank_to_normal(rank)
        between = np.clip(between + between.T, -1, 1)
        owner = np.repeat(np.arange(len(linked)), [len(names[key]) for key in linked])
        apart = Inputs({name: marginals[name] for name in all_names}, copula=own)
        matrix = apart.normal_correlation() + between[np.ix_(owner, owner)]
        try:
            copulas.append(GaussianCopula.from_matrix(all_names, matrix, kind="normal"))
        except ValueError as error:
            raise ValueError(
                f"No joint law has these correlations among {', '.join(linked)}: the matrix is "
                "not positive semi-definite. Weaken them; many inputs of one key can only follow "
                "another key as far as they also follow each other."
            ) from error
    return copulas
