"""The feeder in per unit, with its controls at their starting positions.

The unknowns are the live nodes. Index ``ground``, one past them, stands for ground and dead nodes.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from weakref import WeakValueDictionary

import numpy as np
from scipy import sparse

from appf_uq.engine.circuit.switched_elements import SwitchedElements, switched_elements
from appf_uq.grid.feeder import Feeder
from appf_uq.grid.targets import Target
from appf_uq.grid.topology import incidence
from appf_uq.jit.lanes import Array
from appf_uq.opendss.impedances import shunt_admittance

BASE_KVA = 100.0
BASE_VA = 1e3 * BASE_KVA


@dataclass(frozen=True, eq=False)
class Network:
    feeder: Feeder
    start: Array
    unknown: Array
    """For each node of the feeder; its extra last entry serves index -1, which is ground."""
    base_v: Array
    """Per unknown."""
    primitive_s: sparse.csr_array
    switched: SwitchedElements
    ports: Array
    """The ports of ``feeder.devices`` that have a voltage."""
    port_nodes: Array
    """The first of the two is never ground."""
    port_scale: Array
    """Turns |U|² into the v² of the port's law."""
    varied_elements: tuple[int, ...]
    """Those whose impedance differs from sample to sample, in rising order."""

    @property
    def ground(self) -> int:
        return len(self.base_v)

    @cached_property
    def conductor_unknown(self) -> Array:
        return self.unknown[self.feeder.elements.conductor_node]

    @cached_property
    def conductor_volts(self) -> sparse.csr_array:
        """From the unknowns to the conductors' voltages."""
        at_nodes = incidence(self.conductor_unknown[:, None], self.ground)
        return at_nodes @ sparse.diags_array(self.base_v, format="csr")

    @cached_property
    def admittance(self) -> sparse.csr_array:
        volts = self.conductor_volts
        return (volts.T.tocsr() @ (self.primitive_s @ volts)) / BASE_VA

    @cached_property
    def switched_nodes(self) -> Array:
        return self.conductor_unknown[self.switched.conductors]

    @cached_property
    def conductor_base_v(self) -> Array:
        """A grounded conductor's is arbitrary."""
        return np.append(self.base_v, 1e3)[self.conductor_unknown]

    @cached_property
    def varied_conductors(self) -> Array:
        owners = self.feeder.elements.conductor_element
        return np.flatnonzero(np.isin(owners, self.varied_elements))

    @cached_property
    def varied_shunt_s(self) -> sparse.csr_array:
        """What no factor scales in the varied elements. A transformer's takes a run of OpenDSS."""
        given = self.feeder.elements.shunt_s
        return shunt_admittance(self.feeder, self.varied_elements) if given is None else given

    @cached_property
    def compensated(self) -> Array:
        """The conductors whose compensation currents are part of a readout's state."""
        return np.append(self.switched.conductors, self.varied_conductors)

    @property
    def state_size(self) -> int:
        return self.ground + 1 + len(self.compensated)

    @cached_property
    def switched_admittance(self) -> sparse.csr_array:
        scale = sparse.diags_array(self.conductor_base_v[self.switched.conductors])
        return sparse.csr_array(scale @ self.switched.admittance_s @ scale) / BASE_VA

    @cached_property
    def from_whole_currents(self) -> sparse.csr_array:
        """A readout's state from one that has the switched conductors' whole currents.

        A regulator's compensation is huge and nearly cancels, so the kernels hold the rest.
        """
        first, entries = self.ground + 1, sparse.coo_array(self.switched_admittance)
        size = self.state_size
        where = first + entries.row, self.switched_nodes[entries.col]
        at_start = sparse.csr_array((entries.data, where), shape=(size, size))
        return sparse.csr_array(sparse.eye_array(size) - at_start)

    @cached_property
    def source_currents(self) -> Array:
        """(sources, unknowns and ground)."""
        currents = np.zeros((len(self.feeder.sources), self.ground + 1), complex)
        for row, source in zip(currents, self.feeder.sources, strict=True):
            np.add.at(row, self.unknown[source.nodes], source.current_a)
        return currents * np.append(self.base_v, 0.0) / BASE_VA

    @cached_property
    def reference(self) -> Array:
        """The base case, with ground last. Solvers work on deviations from it."""
        return np.append(self.feeder.base_case_v[self.feeder.live] / self.base_v, 0.0)

    @cached_property
    def reference_currents(self) -> Array:
        """What the ports must draw from each node for ``reference`` to be the solution.

        Switches make this a small difference of huge terms, so it is formed once, in extended
        precision where the platform has it.
        """
        drawn = self.admittance.astype(np.clongdouble) @ self.reference[:-1].astype(np.clongdouble)
        return (self.source_currents[:, :-1].sum(axis=0) - drawn).astype(complex)

    @cached_property
    def incidence(self) -> sparse.csr_array:
        """From port currents to the currents that they draw from the unknowns."""
        return incidence(self.port_nodes, self.ground).T.tocsr()

    @cached_property
    def port_law(self) -> Array:
        devices = self.feeder.devices
        return devices.law_index[devices.port_device[self.ports]]

    @cached_property
    def port_jumps(self) -> Array:
        return np.array([law.jumps for law in self.feeder.devices.laws], bool)[self.port_law]

    @cached_property
    def port_edges(self) -> Array:
        edges = np.array([law.edges_pu for law in self.feeder.devices.laws]).reshape(-1, 3)
        return edges[self.port_law]

    @cached_property
    def port_ties(self) -> Array:
        """The passive admittance at each port's weaker end."""
        return np.append(np.abs(self.admittance.diagonal()), np.inf)[self.port_nodes].min(axis=1)

    def port_voltages(self, voltage: Array) -> Array:
        return voltage[..., self.port_nodes[:, 0]] - voltage[..., self.port_nodes[:, 1]]

    def port_ranges(self, voltage: Array) -> Array:
        """The range of its law that each port's voltage is in."""
        v = np.abs(self.port_voltages(voltage)) * np.sqrt(self.port_scale)
        return (v[..., None] > self.port_edges).sum(axis=-1)

    @cached_property
    def home_ranges(self) -> Array:
        return self.port_ranges(self.reference)

    def compensation(self, voltage: Array, positions: Array) -> Array:
        """Per sample, the currents that switched conductors draw beyond those at the start."""
        delta, gamma = self.switched.settings(positions)
        across = voltage[..., self.switched_nodes]
        matrix = self.switched_admittance
        return (matrix @ (delta * across).T).T + gamma * (matrix @ ((1 + delta) * across).T).T


_networks: WeakValueDictionary[Hashable, Network] = WeakValueDictionary()


def build_network(
    feeder: Feeder, start: Array | None = None, targets: Sequence[Target] = ()
) -> Network:
    """Power flows that live at the same time share it, since it is much of their memory."""
    start = feeder.base_positions if start is None else start
    varied = tuple(sorted({target.index for target in targets if target.is_branch}))
    key = id(feeder), tuple(start.tolist()), varied  # The network keeps its feeder alive.
    return _networks.get(key) or _networks.setdefault(
        key, _new_network(feeder, start.copy(), varied)
    )


def _new_network(feeder: Feeder, start: Array, varied: tuple[int, ...]) -> Network:
    live = np.flatnonzero(feeder.live)
    unknown = np.full(len(feeder.nodes) + 1, len(live))
    unknown[live] = np.arange(len(live))
    base_v = feeder.base_v[live]

    nodes = np.sort(unknown[feeder.devices.port_nodes].reshape(-1, 2), axis=1)
    ports = np.flatnonzero(nodes[:, 0] != nodes[:, 1])
    switched, change_s = switched_elements(feeder, start)
    primitive_s = feeder.elements.primitive_s
    return Network(
        feeder=feeder,
        start=start,
        unknown=unknown,
        base_v=base_v,
        primitive_s=primitive_s + change_s if change_s.nnz else primitive_s,
        switched=switched,
        ports=ports,
        port_nodes=nodes[ports],
        port_scale=(base_v[nodes[ports, 0]] / feeder.devices.port_base_v[ports]) ** 2,
        varied_elements=varied,
    )
