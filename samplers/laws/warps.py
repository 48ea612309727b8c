"""Dependence beyond Gaussian, as a map from a block's latent normals to normal scores.

Every design draws independent normals, so each works with any copula. Searches and heuristics see
the block's nearest Gaussian.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy
from scipy import special

_POOL, _STORED_POOL = 2**16, 2**14
_SMALLEST_TAIL = 1e-15


class Warp(ABC):
    @abstractmethod
    def __call__(self, scores: np.ndarray, factors: np.ndarray) -> np.ndarray:
        """From the block's Gaussian scores and its common factors."""

    @abstractmethod
    def of_independent(self, z: np.ndarray, root: np.ndarray) -> np.ndarray:
        """From one normal for each input. ``z @ root`` would be the Gaussian scores."""

    @abstractmethod
    def given(
        self, base: np.ndarray, other: np.ndarray, loose: np.ndarray, matrix: np.ndarray
    ) -> np.ndarray:
        """The ``loose`` columns drawn again, given the rest of ``base``. ``other`` is fresh."""

    @abstractmethod
    def table(self) -> dict[str, Any]:
        """What a file keeps of it."""


def warp_of(table: dict[str, Any]) -> Warp | None:
    if table.get("pool") is not None:
        return Pooled(table["pool"])
    return Student(table["df"]) if table.get("df") else None


def slopes_of(matrix: np.ndarray, loose: np.ndarray) -> np.ndarray:
    """The regression of the ``loose`` columns on the others."""
    known = matrix[np.ix_(~loose, ~loose)] + 1e-10 * np.eye(np.sum(~loose))
    return np.linalg.solve(known, matrix[np.ix_(~loose, loose)])


@dataclass(frozen=True)
class Student(Warp):
    """t = z·√(df / χ²), with one χ² for the block. That comes from its first factor."""

    df: float

    def __call__(self, scores: np.ndarray, factors: np.ndarray) -> np.ndarray:
        chi_square = special.chdtri(self.df, np.maximum(special.ndtr(factors[:, :1]), 1e-300))
        return self.scores(scores * np.sqrt(self.df / np.maximum(chi_square, 1e-30)))

    def scores(self, t: np.ndarray) -> np.ndarray:
        return np.copysign(special.ndtri(np.maximum(special.stdtr(self.df, -abs(t)), 1e-300)), t)

    def _values(self, scores: np.ndarray) -> np.ndarray:
        return np.copysign(special.stdtrit(self.df, special.ndtr(-abs(scores))), scores)

    def of_independent(self, z: np.ndarray, root: np.ndarray) -> np.ndarray:
        """The direction stays, and the squared length goes from χ² to d·F(d, df)."""
        size, squares = z.shape[1], np.sum(z * z, axis=1, keepdims=True)
        levels = np.minimum(special.chdtr(size, squares), 1 - _SMALLEST_TAIL)
        stretch = size * special.fdtri(size, self.df, levels) / np.maximum(squares, 1e-300)
        return self.scores(z @ root * np.sqrt(stretch))

    def given(
        self, base: np.ndarray, other: np.ndarray, loose: np.ndarray, matrix: np.ndarray
    ) -> np.ndarray:
        """The residual's scale is √(df + q), for the known part's squared distance q."""
        known, fresh, slopes = (
            self._values(base[:, ~loose]),
            self._values(other),
            slopes_of(matrix, loose),
        )
        precision = np.linalg.pinv(matrix[np.ix_(~loose, ~loose)], hermitian=True)
        own, its = (self.df + np.sum(t @ precision * t, axis=1) for t in (known, fresh[:, ~loose]))
        residual = fresh[:, loose] - fresh[:, ~loose] @ slopes
        return self.scores(known @ slopes + residual * np.sqrt(own / its)[:, None])

    def table(self) -> dict[str, Any]:
        return {"df": self.df}


class Pooled(Warp):
    """A copula that is known by many draws of its scores, as a file keeps another library's."""

    def __init__(self, pool: np.ndarray) -> None:
        self.pool = np.asarray(pool, float)

    def __call__(self, scores: np.ndarray, factors: np.ndarray) -> np.ndarray:
        rows = (special.ndtr(factors[:, 0]) * len(self.pool)).astype(int)
        return self._ordered[np.minimum(rows, len(self.pool) - 1)]

    @cached_property
    def _ordered(self) -> np.ndarray:
        return self.pool[np.argsort(self.pool[:, 0])]

    def of_independent(self, z: np.ndarray, root: np.ndarray) -> np.ndarray:
        return self(z, z)

    def given(
        self, base: np.ndarray, other: np.ndarray, loose: np.ndarray, matrix: np.ndarray
    ) -> np.ndarray:
        """The draw that is nearest in the known columns, moved by regression for the gap."""
        if (key := loose.tobytes()) not in self._trees:
            self._trees[key] = scipy.spatial.KDTree(self.pool[:, ~loose])
        near = self.pool[self._trees[key].query(base[:, ~loose], eps=0.5)[1]]
        return near[:, loose] + (base - near)[:, ~loose] @ slopes_of(matrix, loose)

    @cached_property
    def _trees(self) -> dict[bytes, Any]:
        return {}

    def table(self) -> dict[str, Any]:
        return {"pool": self.pool[:_STORED_POOL].astype(np.float32)}


class Rosenblatt(Pooled):
    """A copula of OpenTURNS or chaospy: each level is a quantile, given those before it."""

    def __init__(self, source: Any) -> None:
        self.source = source
        size = source.getDimension() if hasattr(source, "getDimension") else len(source)
        count = _POOL if hasattr(source, "getDimension") else _STORED_POOL
        z = special.ndtri(scipy.stats.qmc.Sobol(size, rng=0).random(count) + 2.0**-31)
        super().__init__(self(z, z))
        even = (np.arange(count) + 0.5) / count
        if not abs(np.sort(special.ndtr(self.pool), axis=0) - even[:, None]).max() < 0.01:
            raise ValueError(
                f"the draws of {source} are not uniform in each input, so they are of no copula. "
                "chaospy has that fault in Gumbel's and Joe's; take those of OpenTURNS"
            )

    def __call__(self, scores: np.ndarray, factors: np.ndarray) -> np.ndarray:
        levels = np.clip(special.ndtr(factors), _SMALLEST_TAIL, 1 - _SMALLEST_TAIL)
        if hasattr(self.source, "getDimension"):
            for k in range(1, levels.shape[1]):
                first, given = self.source.getMarginal(list(range(k + 1))), levels[:, :k].tolist()
                levels[:, k] = first.computeConditionalQuantile(levels[:, k], given)
        else:
            with np.errstate(all="ignore"):
                levels = self.source.inv(levels.T).T
        return special.ndtri(np.clip(levels, _SMALLEST_TAIL, 1 - _SMALLEST_TAIL))
