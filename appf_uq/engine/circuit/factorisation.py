"""One elimination order for a network, and numeric factorisations on it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from appf_uq.base.real_linear import real_matrix
from appf_uq.engine.kernels import elimination
from appf_uq.engine.kernels.lane_factors import Elimination
from appf_uq.engine.kernels.ordering import CORE, OUTER, eliminate
from appf_uq.jit.lanes import Array

Solve = Callable[[Array], Array]


class Pattern:
    """Where a matrix may have entries, and the order in which its nodes are eliminated.

    The first ``outer`` steps are nodes that take no injection, so that an iteration can leave
    them out. The rest is the core. Its steps from ``top`` on are left unfactorised.
    """

    def __init__(self, rows: Array, columns: Array, tiers: Array) -> None:
        self.size = size = len(tiers)
        self.rows, self.columns = rows, columns
        apart = rows != columns
        edges = (np.ones(apart.sum(), bool), (rows[apart], columns[apart]))
        graph = sparse.csr_array(edges, shape=(size, size))
        graph = graph + graph.T
        self.order, ends, self.start, later = eliminate(graph.indptr, graph.indices, tiers)
        self.outer, self.top = int(ends[OUTER]), int(ends[CORE])
        self.step_of = np.empty(size, np.int64)
        self.step_of[self.order] = np.arange(size)
        self.owner = np.repeat(np.arange(size), np.diff(self.start))
        self.later = np.sort(self.owner * size + self.step_of[later]) % size
        self._places = self.places(self.step_of[rows], self.step_of[columns])

    def places(self, rows: Array, columns: Array) -> Array:
        """Of entries between these steps, in the diagonal, lower and upper part laid end to end."""
        wanted = np.minimum(rows, columns) * self.size + np.maximum(rows, columns)
        entries = np.searchsorted(self.owner * self.size + self.later, wanted)
        apart = self.size + entries + len(self.later) * (rows < columns)
        return np.where(rows == columns, rows, apart)

    def lane_elimination(self, first: int) -> tuple[Elimination, Array]:
        """Of the steps from ``first`` on. Also returns the places that its blocks stand for."""
        entries = np.arange(self.start[first], len(self.later)) + self.size
        kept = np.concatenate([np.arange(first, self.size), entries, entries + len(self.later)])
        start, later = self.start[first:] - self.start[first], self.later[self.start[first] :]
        updated = [(i, j) for step in np.split(later, start[1:]) for i in step for j in step]
        updates = self.places(*np.array(updated, np.int64).reshape(-1, 2).T.copy())
        return Elimination(start, later - first, np.searchsorted(kept, updates)), kept

    def factorise(self, a: Array, b: Array, *, adjoint: bool = False) -> "Factors":
        """Factor the operator whose entry k, at ``rows[k], columns[k]``, is z ↦ a·z + b·conj(z)."""
        values, places = np.zeros((self.size + 2 * len(self.later), 2), complex), self._places
        if adjoint:
            a, places = a.conj(), self.places(self.step_of[self.columns], self.step_of[self.rows])
        np.add.at(values[:, 0], places, a)
        np.add.at(values[:, 1], places, b)
        diagonal, lower, upper = np.split(values, [self.size, self.size + len(self.later)])
        elimination.factorise(self.start, self.later, self.top, diagonal, lower, upper)
        return Factors(self, diagonal, lower, upper)

    def superlu(self, a: Array, b: Array) -> Solve:
        """The same with SuperLU, in this order but with pivoting. NaN if it is singular."""
        from scipy.sparse.linalg import splu

        matrix = real_matrix(self.step_of[self.rows], self.step_of[self.columns], a, b, self.size)
        try:
            lu = splu(matrix, "NATURAL", diag_pivot_thresh=0.01, relax=1, panel_size=2)
        except RuntimeError:
            return lambda currents: np.full_like(currents, np.nan)
        order, step_of = self.order, self.step_of
        return lambda currents: lu.solve(currents[order].view(float)).view(complex)[step_of]


@dataclass(frozen=True, eq=False)
class Factors:
    pattern: Pattern
    inverse_diagonal: Array
    lower: Array
    upper: Array

    def __call__(self, currents: Array) -> Array:
        pattern = self.pattern
        vector = currents[pattern.order].astype(complex, copy=False)
        elimination.substitute(
            pattern.start, pattern.later, self.inverse_diagonal, self.lower, self.upper, vector
        )
        return vector[pattern.step_of]

    def largest_response(self, sizes: Array, draws: int = 3) -> float:
        """To right-hand sides of these sizes and of random phase, as round-off is."""
        phases = np.exp(2j * np.pi * np.random.default_rng(0).random((draws, len(sizes))))
        return float(max(np.abs(self(sizes * phase)).max() for phase in phases))

    def from_core(self, size: int) -> sparse.csr_array:
        """A solution's state of this size from its entries other than the outer nodes."""
        pattern = self.pattern
        entries = slice(pattern.start[pattern.outer])
        where = (pattern.order[pattern.owner[entries]], pattern.order[pattern.later[entries]])
        kept = np.ones(size)
        kept[pattern.order[: pattern.outer]] = 0.0
        expand = sparse.csr_array((-self.upper[entries, 0], where), shape=(size, size))
        expand += sparse.diags_array(kept)
        while not kept[expand.indices].all():  # Each squaring doubles the substitutions made.
            expand = expand @ expand
        return expand
