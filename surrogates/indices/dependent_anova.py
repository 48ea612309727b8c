"""The variance of an expansion in dependent inputs, split between independent groups.

Polynomials of dependent inputs are not orthogonal. Each term is a product over mutually
independent blocks of inputs, so its moments are products of the blocks' own, which are integrated
once by quasi-Monte Carlo. The result is the exact decomposition under that measure: no share is
negative, and none alone exceeds its total.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from appf_uq.samplers import Inputs
from appf_uq.samplers.laws.factors import connected

from ..integration_points import input_draws
from ..polynomials.basis import Basis
from ..polynomials.terms import Term
from .groups import canonical, dependent_blocks


@dataclass(frozen=True, eq=False)
class _Block:
    column: int
    """One of its inputs."""
    factor: np.ndarray
    """Which row of ``gram`` each term contains; 0 is the constant."""
    gram: np.ndarray


@dataclass(frozen=True, eq=False)
class Moments:
    """What the terms of a basis share, whatever their coefficients."""

    blocks: list[_Block]
    rest: list[Term]
    """Each term's factors in inputs that depend on no other."""

    @classmethod
    def of(cls, basis: Basis, inputs: Inputs) -> "Moments":
        variables = basis.variables
        links: list[list[int]] = list(map(list, dependent_blocks(inputs)))
        for k, direction in enumerate(variables.directions.T):
            links.append([*np.flatnonzero(direction).tolist(), variables.inputs + k])
        joined = [part for part in connected(len(variables.a), links) if len(part) > 1]
        owner = {variable: b for b, part in enumerate(joined) for variable in part}
        factors: list[dict[Term, int]] = [{(): 0} for _ in joined]
        which = np.zeros((len(joined), len(basis)), dtype=np.int64)
        for row, term in enumerate(basis.terms):
            for b in {owner[variable] for variable, _ in term if variable in owner}:
                factor = tuple(pair for pair in term if owner.get(pair[0]) == b)
                which[b, row] = factors[b].setdefault(factor, len(factors[b]))
        stacked = Basis(variables, tuple(factor for known in factors for factor in known))
        edges = np.cumsum([len(known) for known in factors])[:-1]
        draws = 2**16 if len(stacked) + len(inputs) < 256 else 2**14
        grams = [np.zeros((len(known), len(known))) for known in factors]
        for x in input_draws(canonical(inputs), draws, len(stacked), rng=0):
            for gram, values in zip(grams, np.split(stacked(x).T, edges), strict=True):
                gram += values @ values.T / draws
        blocks = [_Block(part[0], which[b], grams[b]) for b, part in enumerate(joined)]
        rest = [tuple(pair for pair in term if pair[0] not in owner) for term in basis.terms]
        return cls(blocks, rest)

    def over(
        self, rows: np.ndarray, columns: set[int], *, inside: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """Means and products of some terms' factors inside, or outside, a set of inputs."""
        seen: dict[Term, int] = {(): 0}
        own = (tuple(p for p in self.rest[row] if (p[0] in columns) == inside) for row in rows)
        label = np.array([seen.setdefault(factor, len(seen)) for factor in own])
        mean, gram = (label == 0).astype(float), (label[:, None] == label).astype(float)
        for block in self.blocks:
            factor = block.factor[rows]
            if (block.column in columns) == inside and factor.any():
                varies = factor > 0
                mean *= block.gram[0, factor]
                gram[varies] *= block.gram[np.ix_(factor[varies], factor)]
                gram[np.ix_(~varies, varies)] *= block.gram[0, factor[varies]]
        return mean, gram

    def touching(self, columns: set[int]) -> np.ndarray:
        found = np.array([any(variable in columns for variable, _ in term) for term in self.rest])
        for block in self.blocks:
            if block.column in columns:
                found |= block.factor > 0
        return np.flatnonzero(found)


class DependentAnova:
    def __init__(self, moments: Moments, coefficients: np.ndarray, inputs: int) -> None:
        self._moments, self._coefficients = moments, coefficients
        rows = np.arange(len(coefficients))
        mean, gram = moments.over(rows, set(range(inputs)), inside=True)
        self.mean = mean @ coefficients
        self.variance = self._form((gram - np.outer(mean, mean))[1:, 1:], rows[1:])

    def split(self, groups: Sequence[Sequence[int]]) -> tuple[np.ndarray, np.ndarray]:
        """The ``(groups, outputs)`` variance due to each group alone, and with all others."""
        first, total = np.zeros((2, len(groups), self._coefficients.shape[1]))
        for g, columns in enumerate(map(set, groups)):
            rows = self._moments.touching(columns)
            mean, gram = self._moments.over(rows, columns, inside=True)
            covariance = gram - np.outer(mean, mean)
            mean, gram = self._moments.over(rows, columns, inside=False)
            first[g] = self._form(covariance * np.outer(mean, mean), rows)
            total[g] = self._form(covariance * gram, rows)
        return first, total

    def _form(self, matrix: np.ndarray, rows: np.ndarray) -> np.ndarray:
        coefficients = self._coefficients[rows]
        return np.maximum(np.einsum("ij,ij->j", coefficients, matrix @ coefficients), 0)
