"""Where each node sits in a tile's state, and the factors as rows over those slots."""

import numpy as np
from numpy.typing import DTypeLike
from scipy import sparse

from appf_uq.compiler.lanes import Array
from appf_uq.engine.circuit.anchor import Anchor
from appf_uq.engine.circuit.factorisation import real_blocks
from appf_uq.engine.kernels import elimination
from appf_uq.engine.kernels.output_writing import Affine
from appf_uq.engine.kernels.reduced import PANEL
from appf_uq.engine.kernels.rows import Rows, Substitution


def complex_parts(values: Array, dtype: DTypeLike) -> Array:
    return np.stack([values.real, values.imag], axis=-1).astype(dtype)


def complex_rows(matrix: sparse.csr_array, slots: Array, dtype: DTypeLike) -> Rows:
    start, source = matrix.indptr.astype(np.uint32), slots[matrix.indices].astype(np.uint32)
    return Rows(start, source, complex_parts(matrix.data, dtype))


class Layout:
    """Slots follow the height in the elimination tree, then the length of the node's row.

    Rows of one height are independent, so the processor overlaps them, and rows of one length keep
    its branch predictor right.
    """

    def __init__(self, anchor: Anchor, switched: int, dtype: DTypeLike) -> None:
        self.anchor, self.dtype, self.switched = anchor, dtype, switched
        self._pattern = pattern = anchor.factors.pattern
        network, outer = anchor.equations.network, pattern.outer
        self._lengths, self._height = np.diff(pattern.start), np.zeros(pattern.size, np.int64)
        elimination.find_heights(pattern.start, pattern.later, outer, self._height)
        in_core = np.arange(pattern.size) >= outer
        ranked = np.lexsort((self._lengths, self._height, ~in_core))
        self._core, self._outer = np.split(ranked, [pattern.size - outer])

        self.core_count = len(self._core)
        self.ground = self.core_count + -self.core_count % (PANEL // 2)
        self.first_responder = self.ground + 1 + 2 * switched
        self.state_count = self.first_responder + len(anchor.equations.drive.responders)
        self.slot_count = self.state_count + outer
        self._slot = np.empty(pattern.size, np.int64)
        self._slot[self._core] = np.arange(self.core_count)
        self._slot[self._outer[::-1]] = self.state_count + np.arange(outer)
        compensation = np.full(len(network.switched_nodes), self.ground)
        compensation[:switched] += 1 + switched + np.arange(switched)
        self.slot_of = np.concatenate([self._slot[pattern.step_of], [self.ground], compensation])
        """For each entry of a readout's state."""
        self.core_nodes = pattern.order[self._core]
        self._anchor_state = np.append(anchor.voltage, np.zeros(len(compensation)))

    def affine(self, matrix: sparse.csr_array, offsets: Array | float = 0.0) -> Affine:
        rows = complex_rows(matrix, self.slot_of, self.dtype)
        return Affine(rows, complex_parts(matrix @ self._anchor_state + offsets, self.dtype))

    def quadratic(self, form: sparse.csr_array) -> tuple[Affine, Array]:
        """The upper half of a Hermitian form, which says all, and the slots of its rows."""
        half = sparse.csr_array(2 * sparse.triu(form, 1) + sparse.diags_array(form.diagonal()))
        half.eliminate_zeros()
        lengths = np.diff(half.indptr)
        used = np.argsort(lengths, kind="stable")[np.sum(lengths == 0) :]
        values = np.column_stack([self._anchor_state[used], half[used] @ self._anchor_state])
        rows = complex_rows(half[used], self.slot_of, np.float64)
        return Affine(rows, values.view(float)), self.slot_of[used]

    def forward(self) -> Substitution:
        pattern = self._pattern
        entries = slice(pattern.start[pattern.outer], None)
        row, lower = pattern.later[entries], self.anchor.factors.lower[entries]
        counts = np.bincount(row, minlength=pattern.size)
        steps = self._core[counts[self._core] > 0]
        steps = steps[np.lexsort((counts[steps], self._height[steps]))]
        return self._substitution(steps, row, pattern.owner[entries], -real_blocks(*lower.T))

    def backward(self) -> Substitution:
        pattern, factors, core = self._pattern, self.anchor.factors, self._core
        entries = slice(pattern.start[pattern.outer], None)
        pairs = np.vstack([factors.inverse_diagonal[core], -factors.upper[entries]])
        row, column = (np.append(core, part[entries]) for part in (pattern.owner, pattern.later))
        return self._substitution(core[::-1], row, column, real_blocks(*pairs.T))

    def lift(self, entries: Array) -> Substitution:
        """The back-substitution that reaches these entries of a readout's state."""
        pattern = self._pattern
        needed = np.zeros(pattern.size, bool)
        needed[pattern.step_of[entries[entries < pattern.size]]] = True
        elimination.mark_needed(pattern.start, pattern.later, needed)
        steps = self._outer[needed[self._outer]][::-1]
        kept = np.flatnonzero(needed[pattern.owner[: pattern.start[pattern.outer]]])
        weights = complex_parts(-self.anchor.factors.upper[kept, 0], self.dtype)
        return self._substitution(steps, pattern.owner[kept], pattern.later[kept], weights)

    def _substitution(self, steps: Array, row: Array, column: Array, weight: Array) -> Substitution:
        place = np.zeros(self._pattern.size, np.int64)
        place[steps] = np.arange(len(steps))
        order = np.argsort(place[row], kind="stable")
        start = np.append(0, np.cumsum(np.bincount(place[row], minlength=len(steps))))
        source, target = (self._slot[part].astype(np.uint32) for part in (column[order], steps))
        weight = np.ascontiguousarray(weight[order], self.dtype)
        return Substitution(Rows(start.astype(np.uint32), source, weight), target)
