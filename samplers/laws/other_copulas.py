"""Student's copula, and those of OpenTURNS and chaospy."""

from collections.abc import Iterable
from functools import cache
from typing import Any

import numpy as np
import scipy

from appf_uq.base.arguments import is_number

from .copulas import GaussianCopula, checked_names, correlation_kind
from .correlation import feasible, normal_to_rank
from .factors import FactorBlock, factorise
from .warps import Pooled, Rosenblatt, Student, Warp

MOST_DIMENSIONS = 50


class StudentCopula(GaussianCopula):
    """Inputs whose extremes come together more often than a Gaussian copula has them.

    Each constructor is `GaussianCopula`'s, with the degrees of freedom ``df``. The fewer, the
    stronger that is, even at a correlation of 0. ``kind="normal"`` gives the shape matrix itself.
    """

    @classmethod
    def from_matrix(cls, *given: Any, df: float, **options: Any) -> "StudentCopula":  # type: ignore[override]
        return cls._like(GaussianCopula.from_matrix(*given, **options), df, **options)

    @classmethod
    def uniform(cls, *given: Any, df: float, **options: Any) -> "StudentCopula":  # type: ignore[override]
        return cls._like(GaussianCopula.uniform(*given, **options), df, **options)

    @classmethod
    def from_groups(cls, *given: Any, df: float, **options: Any) -> "StudentCopula":  # type: ignore[override]
        return cls._like(GaussianCopula.from_groups(*given, **options), df, **options)

    @classmethod
    def from_distance(cls, *given: Any, df: float, **options: Any) -> "StudentCopula":  # type: ignore[override]
        return cls._like(GaussianCopula.from_distance(*given, **options), df, "normal")

    @classmethod
    def fit(cls, *given: Any, df: float, **options: Any) -> "StudentCopula":  # type: ignore[override]
        return cls._like(GaussianCopula.fit(*given, **options), df)

    @classmethod
    def _like(cls, gaussian: GaussianCopula, df: float, kind: str = "rank", **_: Any) -> Any:
        df, names = checked_df(df), gaussian.names
        if (kind := correlation_kind(kind)) == "pearson":
            raise ValueError("a Student copula takes rank correlations, not Pearson's")
        shape = gaussian.normal_correlation()
        if kind == "rank":
            rank = normal_to_rank(shape)
            shape = np.sign(rank) * np.interp(abs(rank), *_shapes_by_rank(df))
            shape = feasible(shape, names, repair=True)
        return cls(names, (warped_block(shape, Student(df)),))


def checked_df(df: Any) -> float:
    if not (is_number(df) and 1 <= df <= 1000):
        raise ValueError(f"df must be a number from 1 to 1,000, such as 4, not {df!r}")
    return float(df)


@cache
def _shapes_by_rank(df: float) -> tuple[np.ndarray, np.ndarray]:
    """Spearman's correlation has no closed form here, so it is integrated for a few shapes."""
    levels = scipy.stats.qmc.Sobol(3, rng=0).random(2**15) + 2.0**-31
    first, second = scipy.special.ndtri(levels[:, :2]).T
    scale = np.sqrt(df / scipy.special.chdtri(df, levels[:, 2]))
    angles = np.linspace(0, np.pi / 2, 25)
    own = scipy.special.stdtr(df, first * scale)
    others = (
        scipy.special.stdtr(df, scale * (np.sin(a) * first + np.cos(a) * second)) for a in angles
    )
    ranks = [np.corrcoef(own, other)[0, 1] for other in others]
    return np.r_[0.0, ranks[1:-1], 1.0], np.sin(angles)


def warped_block(matrix: np.ndarray, warp: Warp) -> FactorBlock:
    """One block of all inputs, since even those that do not correlate depend on each other."""
    columns = np.arange(len(matrix))
    if not isinstance(warp, Student):
        variances, axes = np.linalg.eigh(matrix)
        root = (axes * np.sqrt(variances.clip(0))) @ axes.T
        lower = np.linalg.qr(root).R.T  # Cholesky's factor, also of a singular matrix
        lower *= np.where(np.diag(lower) < 0, -1, 1)
        return FactorBlock(columns, lower / np.linalg.norm(lower, axis=1, keepdims=True), warp)
    loadings = [np.zeros((len(matrix), 1))]
    for block in factorise(matrix):
        loadings.append(np.zeros((len(matrix), block.loadings.shape[1])))
        loadings[-1][block.columns] = block.loadings
    return FactorBlock(columns, np.hstack(loadings), warp)


def warped_copula(names: Iterable[str], matrix: np.ndarray, warp: Warp) -> GaussianCopula:
    names = checked_names(names)
    if len(names) != len(matrix):
        raise ValueError(f"the copula joins {len(matrix)} inputs, but there are {len(names)}")
    return GaussianCopula(names, (warped_block(matrix, warp),))


def is_library_copula(given: Any) -> bool:
    return type(given).__module__.startswith(("openturns", "chaospy"))


def library_copula(names: Iterable[str] | None, copula: Any) -> GaussianCopula:
    """The dependence of an OpenTURNS or chaospy distribution, among these inputs in their order."""
    if hasattr(copula, "getCopula"):
        source, size = copula.getCopula(), copula.getDimension()
    else:
        source = getattr(copula, "_parameters", {}).get("trans")  # It has no public accessor.
        size = 0 if source is None else len(source)
    if not 2 <= size <= MOST_DIMENSIONS:
        raise ValueError(
            f"{copula} is no copula of 2 to {MOST_DIMENSIONS} inputs; give one such as "
            "openturns.ClaytonCopula(2) or chaospy.Clayton(joint, 2)"
        )
    warp: Pooled = Rosenblatt(source)
    names = [f"q{k}" for k in range(size)] if names is None else names
    return warped_copula(names, np.corrcoef(warp.pool.T), warp)
