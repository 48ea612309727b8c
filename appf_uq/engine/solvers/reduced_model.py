"""The paper's exact quadratic reduced model, with its frozen Gram matrix and truncated Hessian."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import DTypeLike
from scipy import sparse

from appf_uq.engine.circuit.anchor import Anchor
from appf_uq.engine.kernels.output_writing import OutputPlan
from appf_uq.engine.kernels.reduced import MAX_QUADRATIC_SIZE, PANEL, Reduced
from appf_uq.engine.solvers.packed_circuit import PackedCircuit
from appf_uq.engine.solvers.subspace import Subspace
from appf_uq.jit.lanes import Array

_NEGLECTED_QUADRATIC_TERM = 0.3
"""As a share of the resolution. It decides the paper's n_q."""


@dataclass(frozen=True, eq=False)
class ReducedModel:
    """The ports' power mismatch is Ĵ·x + H(x, x) - ΔS, exactly so for constant power.

    Tested against Ĵ, it gives x = Ĝ⁻¹·Ĵᵀ·(ΔS - H(x, x)) with the frozen Gram matrix Ĝ = Ĵᵀ·Ĵ. The
    first coordinates are the changes of the varied sources, which are known.
    """

    anchor: Anchor
    subspace: Subspace
    tol_pu: float
    mismatch_pu: float
    resolution_pu: float
    """What the reduced solve must resolve for the check to pass."""
    checked: bool = True
    """False for a model that only gives the sweeps their start."""
    _packed: dict[tuple[int, int], Reduced] = field(default_factory=dict)

    @cached_property
    def _source_voltages(self) -> Array:
        drive = self.anchor.equations.drive
        currents = drive.network.source_currents[drive.varied_sources, :-1]
        responses = [np.append(self.anchor.factors(source), 0.0) for source in currents]
        return np.array(responses, complex).reshape(len(currents), len(self.anchor.voltage))

    @cached_property
    def voltages(self) -> Array:
        return np.vstack([self._source_voltages, self.subspace.voltages])

    @cached_property
    def excess(self) -> Array:
        return np.pad(self.subspace.excess, ((len(self._source_voltages), 0), (0, 0)))

    @cached_property
    def quadratic_size(self) -> int:
        """A coordinate's quadratic terms are about its size times the swing of the voltage."""
        subspace = self.subspace
        typical = subspace.singular_values / np.sqrt(max(subspace.coordinates.shape[1], 1))
        swing_pu = np.linalg.norm(typical[:, None] * subspace.voltages, axis=0).max()
        matter = np.sum(typical * swing_pu > _NEGLECTED_QUADRATIC_TERM * self.resolution_pu)
        return min(len(self._source_voltages) + int(matter), MAX_QUADRATIC_SIZE)

    @cached_property
    def operators(self) -> tuple[Array, Array]:
        """The matrices of x = linear·drive - hessian·products."""
        anchor, equations, known = self.anchor, self.anchor.equations, len(self._source_voltages)
        drive, network = equations.drive, equations.network
        u0, u = network.port_voltages(anchor.voltage), network.port_voltages(self.voltages)
        j = self.excess + anchor.linear_currents(self.voltages)
        # A law is taken as linear in |U|², which is exact for constant power and impedance.
        slope = equations.port_slopes(anchor.voltage, anchor.case)[0].conj()
        jacobian = u * anchor.currents.conj() + u0 * j.conj() - 2 * slope * (u0.conj() * u).real
        jacobian = np.ascontiguousarray(jacobian).view(float)
        weights = np.repeat((self.subspace.weights / np.maximum(np.abs(u0), 1e-3)) ** 2, 2)
        tested = jacobian[known:] * weights
        project = np.linalg.pinv(tested @ jacobian[known:].T, hermitian=True) @ tested

        per_drive = np.column_stack(equations.multipliers(u0, anchor.case.held))
        per_drive *= drive.port_power * np.abs(u0)[:, None] ** 2
        entries = (per_drive.ravel(), drive.port_rows.ravel(), np.arange(per_drive.size + 1))
        linear = project @ sparse.csr_array(entries, shape=(per_drive.size, drive.row_count))
        linear[:, drive.one_row] -= project @ (u0 * anchor.currents.conj()).view(float)
        sources = np.zeros((known, drive.row_count))
        sources[np.arange(known), drive.source_rows] = 1.0
        sources[:, drive.one_row] = -anchor.case.drive[drive.source_rows]
        linear -= project @ jacobian[:known].T @ sources

        # Second-order terms are small, so single precision serves every tolerance.
        left, right = u.astype(np.complex64), (j.conj() - slope * u.conj()).astype(np.complex64)
        single, columns = project.astype(np.float32), [np.zeros((len(project), 0))]
        for i in range(self.quadratic_size):
            products = np.ascontiguousarray(left[i] * right[: i + 1] + left[: i + 1] * right[i])
            products[i] /= 2
            columns.append(single @ products.view(np.float32).T)
        return np.vstack([sources, linear]), np.pad(np.hstack(columns), ((known, 0), (0, 0)))

    def packed(self, packed: PackedCircuit, plan: OutputPlan) -> Reduced:
        key = (id(packed), id(plan))  # The solver keeps both alive.
        if key not in self._packed:
            self._packed[key] = self._pack(packed, plan)
        return self._packed[key]

    def _pack(self, packed: PackedCircuit, plan: OutputPlan) -> Reduced:
        layout, circuit, dtype = packed.layout, packed.circuit, packed.dtype
        read = [circuit.ports.table["first"], circuit.ports.table["second"], plan.node_slots]
        read += [circuit.responders.sensed["first"], plan.outer.rows.source]
        read += [part.rows.source for part in (plan.peaks, plan.phasors, plan.power)]
        read += [plan.power_slots]
        slots = np.concatenate([*read, packed.controls.sensors.rows.source]).astype(np.int64)
        is_read = np.zeros(2 * layout.ground // PANEL, bool)
        is_read[2 * slots[slots < layout.ground] // PANEL] = True

        network = self.anchor.equations.network
        currents = network.switched_admittance @ self.voltages[:, network.switched_nodes].T
        held = self.voltages[:, layout.core_nodes], currents[: layout.switched].T
        to_state = np.ascontiguousarray(np.hstack(held)).view(float)
        to_excess = self.excess.take(packed.port_order, axis=1).view(float)
        weights = self.subspace.weights[packed.port_order] ** 2
        reach = np.abs(network.port_voltages(self.anchor.voltage)).max()
        return Reduced(
            size=len(to_state),
            quadratic_size=self.quadratic_size,
            checked=self.checked,
            resolution=self.resolution_pu,
            linear=panels(self.operators[0], dtype),
            hessian=panels(self.operators[1], dtype),
            to_state=panels(to_state.T, dtype),
            state_panels=np.flatnonzero(is_read),
            other_panels=np.flatnonzero(~is_read),
            to_excess=panels(to_excess.T, dtype),
            from_excess=panels(to_excess * np.repeat(weights, 2), dtype),
            port_weights=weights.astype(dtype),
            mismatch_weight=float(1.1 * reach * self.tol_pu / self.mismatch_pu),
        )


def panels(matrix: Array, dtype: DTypeLike) -> Array:
    rows, columns = matrix.shape
    padded = np.pad(matrix.astype(dtype), ((0, -rows % PANEL), (0, 0)))
    panels = padded.reshape(len(padded) // PANEL, PANEL, columns)
    return np.ascontiguousarray(panels.transpose(0, 2, 1))
