"""What is to be computed from a solution, in a form that both kernels and NumPy can follow.

A sample's *state* is a complex vector in per unit: the unknowns' voltages, a zero for ground, and
the compensation currents: what each switched conductor draws beyond its current at the starting
positions, and then those of varied impedances. Every current and voltage is linear in it.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike
from scipy import sparse

from appf_uq.engine.circuit.network import BASE_VA, Network
from appf_uq.engine.kernels.output_writing import Tables
from appf_uq.grid.control_table import Sensor
from appf_uq.jit.lanes import Array

CURRENT_ERROR = 1e-4
"""Of a rating or a reading: the round-off that single precision may add."""
_READING_ERROR = 0.1
"""In amperes or volts."""


@dataclass(frozen=True, eq=False)
class Readout:
    nodes: Array
    """Entries of the state whose magnitude is wanted."""
    peaks: sparse.csr_array
    peak_start: Array
    """Of each group of rows of ``peaks``, the largest magnitude is wanted."""
    phasors: sparse.csr_array
    offsets: Array
    """Added to the phasors before they are rounded."""
    power: sparse.csr_array
    """Square: Re(stateᴴ·power·state) is wanted."""
    has_currents: bool = False
    needs_double: bool = False
    """A current is a small difference of voltages, which single precision can lose."""
    compact: bool = False
    """Whether magnitudes and peaks are stored in single precision, whatever they are found in."""

    def allocate(self, samples: int, dtype: DTypeLike) -> Tables:
        columns = (len(self.nodes), len(self.peak_start) - 1, 2 * self.phasors.shape[0], 1)
        kinds = (np.float32 if self.compact else dtype,) * 2 + (dtype,) * 2
        return Tables(
            *(np.empty((samples, n), kind) for n, kind in zip(columns, kinds, strict=True))
        )

    def allowed_noise(self, state: Array) -> Array:
        """In each phasor, near this state."""
        readings = np.abs(self.phasors @ state + self.offsets)
        return np.maximum(CURRENT_ERROR * readings, _READING_ERROR)

    def apply(self, states: Array) -> Tables:
        members = np.abs(self.peaks @ states.T).T
        return Tables(
            np.abs(states.take(self.nodes, axis=1)),
            np.maximum.reduceat(members, self.peak_start[:-1], axis=1) if members.size else members,
            np.ascontiguousarray((self.phasors @ states.T).T + self.offsets, complex).view(float),
            (states.conj() * (self.power @ states.T).T).real.sum(axis=1, keepdims=True),
        )


def picking(entries: Array, state_size: int) -> sparse.csr_array:
    """Rows that each take one entry of the state."""
    count = len(entries)
    return sparse.csr_array((np.ones(count), entries, np.arange(count + 1)), (count, state_size))


def phasor_readout(rows: sparse.csr_array) -> Readout:
    size = rows.shape[1]
    nothing, none = sparse.csr_array((0, size)), np.zeros(0, np.intp)
    square = sparse.csr_array((size, size))
    return Readout(none, nothing, np.zeros(1, np.intp), rows, np.zeros(rows.shape[0]), square)


def as_complex(table: Array) -> Array:
    return table.view(np.result_type(table.dtype, np.complex64))


class StateRows:
    """Voltages and currents in SI units, as rows over the state."""

    def __init__(self, network: Network) -> None:
        self.network = network
        self.size = network.state_size

    def voltages_pu(self, nodes: Array) -> sparse.csr_array:
        return picking(self.network.unknown[nodes], self.size)

    def voltages_v(self, nodes: Array) -> sparse.csr_array:
        rows = self.voltages_pu(nodes)
        rows.data *= np.append(self.network.feeder.base_v, 0.0)[nodes]
        return rows

    def currents_a(self, conductors: Array) -> sparse.csr_array:
        network, compensated = self.network, self.network.compensated
        passive = network.primitive_s[conductors] @ network.conductor_volts
        where = compensated, 1 + np.arange(len(compensated))
        extra = sparse.csr_array(
            (BASE_VA / network.conductor_base_v[compensated], where),
            shape=(len(network.conductor_unknown), 1 + len(compensated)),
        )
        return sparse.csr_array(sparse.hstack([passive, extra[conductors]]))

    def sensors(self, sensors: list[Sensor]) -> sparse.csr_array:
        is_current = np.array([not isinstance(sensor, tuple) for sensor in sensors], bool)
        pairs = np.array([s for s in sensors if isinstance(s, tuple)], np.intp).reshape(-1, 2)
        conductors = np.array([s for s in sensors if not isinstance(s, tuple)], np.intp)
        voltages = self.voltages_v(pairs[:, 0]) - self.voltages_v(pairs[:, 1])
        stacked = sparse.csr_array(sparse.vstack([voltages, self.currents_a(conductors)]))
        return stacked[np.argsort(np.argsort(is_current, kind="stable"))]
