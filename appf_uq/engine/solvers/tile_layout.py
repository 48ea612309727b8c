"""Where each node sits in a tile's state, and the factors as rows over those slots."""

from functools import cached_property
from itertools import pairwise

import numpy as np
from numpy.typing import DTypeLike
from scipy import sparse

from appf_uq.base.real_linear import real_blocks
from appf_uq.engine.circuit.factorisation import Factors, Pattern
from appf_uq.engine.circuit.network import Network
from appf_uq.engine.circuit.readout import Readout
from appf_uq.engine.kernels import elimination
from appf_uq.engine.kernels.output_writing import Affine, OutputPlan
from appf_uq.engine.kernels.reduced import PANEL
from appf_uq.engine.kernels.rows import Backward, Rows, Substitution
from appf_uq.engine.kernels.switching import SWITCHED, Switching
from appf_uq.jit.lanes import Array

_CHUNK_NODES = 512


def complex_parts(values: Array, dtype: DTypeLike) -> Array:
    return np.stack([values.real, values.imag], axis=-1).astype(dtype)


def complex_rows(matrix: sparse.csr_array, slots: Array, dtype: DTypeLike) -> Rows:
    start, source = matrix.indptr.astype(np.uint32), slots[matrix.indices].astype(np.uint32)
    return Rows(start, source, complex_parts(matrix.data, dtype).ravel())


class Layout:
    """The core is cut into chunks of whole subtrees, so that a sweep works within the cache.

    In a chunk, slots follow the height in the elimination tree, then the length of the node's row.
    Rows of one height are independent, so the processor overlaps them, and rows of one length keep
    its branch predictor right. The state is the deviation from ``voltage``, and has ``spare`` slots
    after ground for its kernel's own use.
    """

    def __init__(
        self,
        network: Network,
        factors: Factors,
        voltage: Array,
        dtype: DTypeLike,
        spare: int,
        *,
        switching: bool = False,
    ) -> None:
        self.network, self.factors, self.voltage, self.dtype = network, factors, voltage, dtype
        self.switched = len(network.switched_nodes) * switching
        self._pattern = pattern = self.factors.pattern
        self._chunk, self._height = _chunks(pattern), np.zeros(pattern.size, np.int64)
        elimination.find_heights(pattern.start, pattern.later, self._chunk, self._height)
        outer, self.chunk_count = pattern.outer, int(self._chunk.max()) + 1
        ranked = np.lexsort((np.diff(pattern.start), self._height, self._chunk))
        self._outer, self._core = ranked[ranked < outer], ranked[ranked >= outer]
        self.first_top = pattern.top - outer
        self._core[self.first_top :] = np.arange(pattern.top, pattern.size)

        self.core_count = len(self._core)
        self.ground = self.core_count + self.switched
        self.ground += -self.ground % (PANEL // 2)
        self.first_varied = self.ground + 1 + spare
        self.state_count = self.first_varied + len(network.varied_conductors)
        self.slot_count = self.state_count + outer
        self._slot = np.empty(pattern.size, np.int64)
        self._slot[self._core] = np.arange(self.core_count)
        self._slot[self._outer[::-1]] = self.state_count + np.arange(outer)
        currents = np.full(len(network.switched_nodes), self.ground)
        currents[: self.switched] = self.core_count + np.arange(self.switched)
        varied = np.arange(self.first_varied, self.state_count)
        self.slot_of = np.concatenate(
            [self._slot[pattern.step_of], [self.ground], currents, varied]
        )
        """For each entry of a readout's state."""
        self.chunk_of = np.append(self._chunk[pattern.step_of], self.chunk_count)
        """For each node, and ground."""
        self.core_nodes = pattern.order[self._core]
        at_anchor = network.switched_admittance @ voltage[network.switched_nodes]
        self.anchor_state = np.concatenate([voltage, at_anchor * switching, np.zeros(len(varied))])
        self._output_plans: dict[Readout, OutputPlan] = {}

    def _over_state(self, matrix: sparse.csr_array) -> sparse.csr_array:
        return matrix @ self.network.from_whole_currents if self.switched else matrix

    @cached_property
    def _from_core(self) -> sparse.csr_array:
        return self.factors.from_core(len(self.slot_of))

    def affine(
        self, matrix: sparse.csr_array, offsets: Array | float = 0.0, *, lifted: bool = True
    ) -> Affine:
        """Unless the state will be ``lifted``, the rows read only the core."""
        held = self._over_state(matrix) if lifted else self._over_state(matrix) @ self._from_core
        rows = complex_rows(held, self.slot_of, self.dtype)
        return Affine(rows, complex_parts(held @ self.anchor_state + offsets, self.dtype))

    def quadratic(self, form: sparse.csr_array) -> tuple[Affine, Array]:
        """The upper half of a Hermitian form on the core, and the slots of its rows.

        Only the form's columns may take compensation currents.
        """
        if form.nnz:
            form = self._from_core.conj().T @ self._over_state(form) @ self._from_core
            form = sparse.csr_array(form + form.conj().T) / 2
        half = sparse.csr_array(2 * sparse.triu(form, 1) + sparse.diags_array(form.diagonal()))
        half.eliminate_zeros()
        lengths, slots = np.diff(half.indptr), self.slot_of
        used = np.lexsort((lengths, slots // _CHUNK_NODES))
        used = used[lengths[used] > 0]
        values = np.column_stack([self.anchor_state[used], half[used] @ self.anchor_state])
        return Affine(complex_rows(half[used], slots, np.float64), values.view(float)), slots[used]

    def output_plan(self, readout: Readout) -> OutputPlan:
        if readout not in self._output_plans:
            read = np.concatenate([readout.nodes, readout.peaks.indices, readout.phasors.indices])
            self._output_plans[readout] = OutputPlan(
                self.lift(read),
                self.slot_of[readout.nodes].astype(np.uint32),
                complex_parts(self.voltage[readout.nodes], self.dtype),
                self.affine(readout.peaks),
                readout.peak_start.astype(np.uint32),
                self.affine(readout.phasors, readout.offsets),
                *self.quadratic(readout.power),
            )
        return self._output_plans[readout]

    def forward(self) -> tuple[Substitution, Array]:
        """Also returns each row's chunk."""
        pattern = self._pattern
        entries = slice(pattern.start[pattern.outer], pattern.start[pattern.top])
        row, lower = pattern.later[entries], self.factors.lower[entries]
        counts = np.bincount(row, minlength=pattern.size)
        steps = self._core[counts[self._core] > 0]
        steps = steps[np.lexsort((counts[steps], self._height[steps], self._chunk[steps]))]
        rows = self._substitution(steps, row, pattern.owner[entries], -real_blocks(*lower.T))
        return rows, self._chunk[steps]

    def backward(self) -> Backward:
        pattern, factors, steps = self._pattern, self.factors, self._core[: self.first_top][::-1]
        entries = slice(pattern.start[pattern.outer], pattern.start[pattern.top])
        weights = -real_blocks(*factors.upper[entries].T)
        rows = self._substitution(steps, pattern.owner[entries], pattern.later[entries], weights)
        inverse = real_blocks(*factors.inverse_diagonal[steps].T)
        return Backward(rows.rows, np.ascontiguousarray(inverse, self.dtype))

    def switching(self) -> Switching:
        network, pattern, factors = self.network, self._pattern, self.factors
        top, count = pattern.top, self.switched
        switched, nodes = network.switched, network.switched_nodes[:count]
        steps = np.append(pattern.step_of, pattern.size)[nodes]
        conductors = np.zeros(count, SWITCHED)
        conductors["node"], conductors["control"] = steps - top, switched.control[:count]
        conductors["anchor"] = self.voltage[nodes]
        conductors["current"] = self.anchor_state[network.ground + 1 :][:count]
        live = sparse.diags_array((nodes != network.ground).astype(float))
        matrix = sparse.csr_array(network.switched_admittance[:count, :count] @ live)
        matrix.eliminate_zeros()

        top_steps, kept = pattern.lane_elimination(top)
        pairs = np.vstack([factors.inverse_diagonal, factors.lower, factors.upper])[kept]
        rows, columns = np.repeat(steps, np.diff(matrix.indptr)), steps[matrix.indices]
        places, in_top = np.full(len(rows), len(kept)), rows < pattern.size
        places[in_top] = np.searchsorted(kept, pattern.places(rows[in_top], columns[in_top]))
        return Switching(
            conductors,
            complex_rows(matrix, np.arange(count), np.float64),
            places,
            np.stack([switched.delta, switched.gamma.real, switched.gamma.imag], axis=-1),
            top_steps,
            np.pad(real_blocks(*pairs.T), ((0, 1), (0, 0))),
            self.first_top,
            self.core_count,
        )

    def lift(self, entries: Array) -> Substitution:
        """The back-substitution that reaches these entries of a readout's state."""
        pattern = self._pattern
        needed = np.zeros(pattern.size, bool)
        needed[pattern.step_of[entries[entries < pattern.size]]] = True
        elimination.mark_needed(pattern.start, pattern.later, needed)
        steps = self._outer[needed[self._outer]][::-1]
        kept = np.flatnonzero(needed[pattern.owner[: pattern.start[pattern.outer]]])
        weights = complex_parts(-self.factors.upper[kept, 0], self.dtype)
        return self._substitution(steps, pattern.owner[kept], pattern.later[kept], weights)

    def _substitution(self, steps: Array, row: Array, column: Array, weight: Array) -> Substitution:
        place = np.zeros(self._pattern.size, np.int64)
        place[steps] = np.arange(len(steps))
        order = np.argsort(place[row], kind="stable")
        start = np.append(0, np.cumsum(np.bincount(place[row], minlength=len(steps))))
        source, target = (self._slot[part].astype(np.uint32) for part in (column[order], steps))
        weight = weight[order].astype(self.dtype).ravel()
        return Substitution(Rows(start.astype(np.uint32), source, weight), target)


def _chunks(pattern: Pattern) -> Array:
    """Each step's chunk. The outer steps have chunks of their own, and the top has the last."""
    has_parent = np.flatnonzero(np.diff(pattern.start))
    parent = np.full(pattern.size, pattern.size)
    parent[has_parent] = pattern.later[pattern.start[has_parent]]
    size, end = np.ones((2, pattern.size + 1), np.int64)
    elimination.find_postorder(parent, size, end)
    chunks, count = np.empty(pattern.size, np.int64), 0
    for first, last in pairwise((0, pattern.outer, pattern.top)):
        steps = first + np.argsort(end[first:last])
        chunks[steps] = count + np.arange(len(steps)) // _CHUNK_NODES
        count -= (first - last) // _CHUNK_NODES
    chunks[pattern.top :] = count
    return chunks
