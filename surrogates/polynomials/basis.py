"""Numerical evaluation of multivariate polynomials from their recurrences."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .recurrence import Recurrence, hermite
from .terms import Term, pack, total_degree

BOUND_DEVIATIONS = 3.5
"""The ``bound`` of a fit whose wild values would feed back into it."""


@dataclass(frozen=True, eq=False)
class Variables:
    """The variables of an expansion: the inputs, then some linear combinations of them.

    Where hundreds of inputs act through a few sums, such as the load behind a feeder's trunk,
    a few polynomials in those sums replace thousands of products of single inputs.
    """

    mean: np.ndarray
    std: np.ndarray
    a: np.ndarray
    b: np.ndarray
    directions: np.ndarray
    """``(inputs, combinations)`` weights of the standardised inputs."""
    bound: float | None = None
    """Past this many deviations only the linear terms go on, so that nothing can blow up."""
    curves: Sequence[tuple[int, np.ndarray]] = ()
    """The inputs that pass through a curve first. See ``Curves``."""

    @classmethod
    def of(cls, recurrences: Sequence[Recurrence]) -> "Variables":
        mean, std, a, b = (
            np.array([getattr(recurrence, field) for recurrence in recurrences])
            for field in ("mean", "std", "a", "b")
        )
        curves = [(i, each.curve) for i, each in enumerate(recurrences) if each.curve is not None]
        return cls(mean, std, a, b, np.zeros((len(mean), 0)), curves=tuple(curves))

    @property
    def inputs(self) -> int:
        return len(self.mean)

    def with_directions(self, directions: np.ndarray) -> "Variables":
        """Add combinations of about unit variance. Their polynomials are Hermite's."""
        normal, rows = hermite(), (directions.shape[1], 1)
        a = np.vstack([self.a[: self.inputs], np.tile(normal.a[: self.a.shape[1]], rows)])
        b = np.vstack([self.b[: self.inputs], np.tile(normal.b[: self.b.shape[1]], rows)])
        return replace(self, a=a, b=b, directions=directions)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """The variables at ``x``, one row each."""
        s = np.empty((len(self.a), len(x)))
        s[: self.inputs] = ((x - self.mean) / self.std).T
        for i, curve in self.curves:
            s[i] = (np.interp(x[:, i], *curve) - self.mean[i]) / self.std[i]
        s[self.inputs :] = self.directions.T @ s[: self.inputs]
        return s


@dataclass(frozen=True, eq=False)
class Basis:
    """Products of the variables' polynomials."""

    variables: Variables
    terms: tuple[Term, ...]

    def __len__(self) -> int:
        return len(self.terms)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """The ``(samples, terms)`` design matrix."""
        return self.at(self.variables(x)).T

    def at(self, s: np.ndarray) -> np.ndarray:
        """The terms at the variables ``s``, one row each."""
        if self.variables.bound is None:
            return self._products(s)
        values = self._products(np.clip(s, -self.variables.bound, self.variables.bound))
        rows, variables = self._linear
        values[rows] = s[variables]
        return values

    @cached_property
    def _linear(self) -> tuple[list[int], list[int]]:
        rows = [row for row, term in enumerate(self.terms) if total_degree(term) == 1]
        return rows, [self.terms[row][0][0] for row in rows]

    def _products(self, s: np.ndarray) -> np.ndarray:
        by_reach, counts, rows = self._plan
        s, a, b = s[by_reach], self.variables.a, self.variables.b
        table = np.empty((1 + sum(counts), s.shape[1]))
        table[0] = 1.0
        below = current = np.broadcast_to(1.0, s.shape)
        start = 1
        for k, count in enumerate(counts):
            which, raised = by_reach[:count], table[start : start + count]
            np.subtract(s[:count], a[which, k, None], out=raised)
            if k:
                raised *= current[:count]
                raised -= b[which, k - 1, None] * below[:count]
            raised /= b[which, k, None]
            below, current, start = current, raised, start + count
        values = table[rows[:, 0]]
        for factor in rows.T[1:]:
            if 2 * np.count_nonzero(factor) > len(factor):
                values *= table[factor]
            else:
                values[factor > 0] *= table[factor[factor > 0]]
        return values

    @cached_property
    def _plan(self) -> tuple[np.ndarray, list[int], np.ndarray]:
        """Variables by falling degree, how many reach each degree, and each factor's table row."""
        variable, degree = np.moveaxis(pack(self.terms), 2, 0)
        reach = np.zeros(len(self.variables.a), dtype=np.int64)
        np.maximum.at(reach, variable, degree)
        by_reach = np.argsort(-reach, kind="stable")
        counts = [int(np.sum(reach > k)) for k in range(reach.max())]
        starts = np.r_[0, np.cumsum([1, *counts])]
        rows = np.where(degree > 0, starts[degree] + np.argsort(by_reach)[variable], 0)
        return by_reach[: np.count_nonzero(reach)], counts, rows
