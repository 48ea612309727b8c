"""Factors on series impedances, as currents beside the one matrix that is factorised.

With its impedance times f, an element's conductor draws c = (1/f - 1)·I beyond the series current I
that the same voltages would drive at f = 1. These compensation currents end a readout's state.
"""

import numpy as np
from scipy import sparse

from appf_uq.engine.circuit.network import BASE_VA, Network
from appf_uq.grid.topology import incidence
from appf_uq.jit.lanes import Array


class Impedances:
    """``first_row`` is that of the first varied element's factor in the drive."""

    def __init__(self, network: Network, first_row: int) -> None:
        self._network, elements = network, network.feeder.elements
        conductors = network.varied_conductors
        self.nodes = network.conductor_unknown[conductors]
        owners = elements.conductor_element[conductors]
        self.rows = first_row + np.searchsorted(network.varied_elements, owners)
        """Each conductor's factor in the drive."""
        among_switched = np.full(len(elements.conductor_node), -1)
        among_switched[network.switched.conductors] = np.arange(len(network.switched_nodes))
        self.tapped = among_switched[conductors]
        """Each conductor's place among the switched ones, or -1."""
        self.shunt = self.series = sparse.csr_array((0, network.ground), dtype=complex)
        """From the voltages to the conductors' currents, at the starting taps. ``shunt`` has only
        the part that a tap scales."""
        if not len(conductors):
            return
        at_base = abs(elements.primitive_s.diagonal()[conductors])
        at_start = abs(network.primitive_s.diagonal()[conductors])
        moved = np.divide(at_start, at_base, out=np.ones(len(conductors)), where=at_base > 0)
        per_unit = sparse.diags_array(network.conductor_base_v[conductors] / BASE_VA)
        whole, shunt = (
            per_unit @ s[conductors] @ network.conductor_volts
            for s in (network.primitive_s, network.varied_shunt_s)
        )
        # What keeps a winding from floating is the same at every tap.
        among = incidence(self.tapped[:, None], len(network.switched_nodes))
        scaled = network.switched_admittance @ incidence(
            network.switched_nodes[:, None], network.ground
        )
        on_taps = sparse.diags_array((self.tapped >= 0).astype(float))
        fixed = on_taps @ whole - among @ scaled
        self.shunt = sparse.csr_array(sparse.diags_array(moved) @ (shunt - fixed))
        self.series = sparse.csr_array(whole - self.shunt - fixed)

    def __len__(self) -> int:
        return len(self.nodes)

    def compensation(self, voltage: Array, positions: Array, drive: Array) -> Array:
        """Per sample, what the switched conductors and then the varied ones draw in addition."""
        network = self._network
        switched = network.compensation(voltage, positions)
        if not len(self):
            return switched
        series, on_taps = (self.series @ voltage[..., :-1].T).T, self.tapped >= 0
        if on_taps.any():
            delta = network.switched.settings(positions)[0][..., self.tapped[on_taps]]
            shunt = (self.shunt[on_taps] @ voltage[..., :-1].T).T
            series[..., on_taps] += (
                switched[..., self.tapped[on_taps]] - delta * (2 + delta) * shunt
            )
        return np.concatenate([switched, (1 / drive[..., self.rows] - 1) * series], axis=-1)

    def switched_gains(self, drive: Array) -> Array:
        """1/f for each switched conductor."""
        gains, on_taps = np.ones(len(self._network.switched_nodes)), self.tapped >= 0
        gains[self.tapped[on_taps]] = 1 / drive[self.rows[on_taps]]
        return gains
