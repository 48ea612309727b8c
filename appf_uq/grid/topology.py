"""A feeder's buses and how they hang together, found from its elements and its base case."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components, dijkstra

from appf_uq.grid import service
from appf_uq.grid.devices import Devices
from appf_uq.grid.elements import Elements, Source
from appf_uq.grid.read_only import ReadOnly

_NEUTRAL_BELOW = 0.3
"""A wire that never reaches this share of its section's voltage is no phase."""
_GROUNDED_ABOVE = 1e-4
"""Of a terminal's own admittance. A transformer's anti-float term is far below it."""
_SHUNT_ABOVE = 0.5
"""The share of its higher end's voltage that lies across an element."""
CENTRING = "reactor.appf_uq_centring_"
"""Begins the names of what fixes an ungrounded section's common voltage, and grounds nothing."""
_WOUND = ("transformer.", "autotrans.")


@dataclass(frozen=True, eq=False, repr=False)
class Topology(ReadOnly):
    buses: tuple[str, ...]
    node_bus: NDArray[np.intp]
    node_phase: NDArray[np.intp]
    """OpenDSS's number of each node within its bus."""
    is_phase: NDArray[np.bool_]
    """False for neutral, unused and dead nodes."""
    is_customer: NDArray[np.bool_]
    """Phase nodes with a load."""
    ungrounded: NDArray[np.bool_]
    """Live nodes of sections that no source, winding or reactor grounds."""
    ungrounded_pairs: NDArray[np.intp]
    """(k, 2): every two phase nodes of one ungrounded bus."""
    to_earth: NDArray[np.bool_]
    """Phase nodes whose customers see their voltage to earth."""
    pairs: NDArray[np.intp]
    """(k, 2): the voltages that other customers see. A second node may be -1, for earth."""
    pair_base_v: NDArray[np.float64]
    distance_km: NDArray[np.float64]
    """Per bus, along the circuit from the nearest source; NaN where none reaches."""
    xy: NDArray[np.float64]
    """(buses, 2); NaN where unknown."""
    edges: NDArray[np.intp]
    """(e, 2): the buses that an element joins, or would join if it were closed."""
    edge_element: NDArray[np.intp]
    """Indices of ``feeder.elements.names``."""
    parent: NDArray[np.intp]
    """The next bus towards the source; -1 at a source and where none reaches."""

    @property
    def pair_names(self) -> tuple[str, ...]:
        """Such as ``701.1.2``."""
        numbers = np.append(self.node_phase, 0)[self.pairs].tolist()
        buses = self.node_bus[self.pairs[:, 0]].tolist()
        return tuple(f"{self.buses[k]}.{a}.{b}" for k, (a, b) in zip(buses, numbers, strict=True))

    def supply_tree(self, least_km: float) -> sparse.csr_matrix:
        """Lengths in km from parents to buses. One more vertex is the parent of the sources."""
        count = len(self.buses)
        distance_km = np.nan_to_num(np.append(self.distance_km, 0.0))
        parent = np.where(self.parent < 0, count, self.parent)
        length_km = np.maximum(distance_km[:-1] - distance_km[parent], least_km)
        return sparse.csr_matrix((length_km, (parent, np.arange(count))), (count + 1, count + 1))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Wiring(ReadOnly):
    """The part of a feeder from which its topology follows."""

    nodes: tuple[str, ...]
    """OpenDSS's node names in lower case, such as ``671.2``."""
    base_v: NDArray[np.float64]
    """Each node's line-to-ground base."""
    base_case_v: NDArray[np.complex128]
    """OpenDSS's solution of the base case, as the circuit was read."""
    live: NDArray[np.bool_]
    """False for nodes that no source reaches. They are at 0 V."""
    elements: Elements
    sources: tuple[Source, ...]
    devices: Devices
    coordinates: tuple[tuple[str, float, float], ...] = ()
    """Bus, x and y, where the circuit gives them."""
    phases_per_node: int = 1
    """3 in a balanced case. A node then stands for three phases in parallel: it has the voltage of
    one, and the power, admittance, current and rating of all together."""

    @property
    def is_balanced(self) -> bool:
        return self.phases_per_node > 1


def topology_of(feeder: Wiring) -> Topology:
    elements = feeder.elements
    index: dict[str, int] = {}
    parts = [node.rpartition(".") for node in feeder.nodes]
    node_bus = np.array([index.setdefault(bus, len(index)) for bus, _, _ in parts])
    node_phase = np.array([int(number) for _, _, number in parts])

    element, (near, far, closed, wound, ends) = elements.conductor_element, _crossings(elements)
    terminals = elements.conductor_terminal[elements.conductor_start[1:] - 1]
    is_wire = closed & ~wound[far] & (ends >= 0).all(axis=1)
    wires, section = ends[is_wire], sections(elements, node_bus)

    conductor_bus = np.append(node_bus, -1)[elements.conductor_node]
    terminal = np.cumsum(terminals)[element] - terminals[element] + elements.conductor_terminal - 1
    terminal_bus = np.full(terminals.sum(), -1)
    np.maximum.at(terminal_bus, terminal, conductor_bus)
    joins = np.column_stack(
        [element[far], terminal_bus[terminal[near]], terminal_bus[terminal[far]]]
    )
    real = (joins >= 0).all(axis=1) & (joins[:, 1] != joins[:, 2])
    edges = np.unique(joins[real], axis=0)
    distance_km, parent = _paths(feeder, node_bus, joins[real & closed])

    grounding = _grounding_conductors(feeder, terminal, wound)
    no_ground = np.array([name.startswith(("capacitor.", CENTRING)) for name in elements.names])
    earthed = ends[closed & ~wound[far] & ~no_ground[element[far]] & (ends < 0).any(axis=1)]
    grounded = np.concatenate([elements.conductor_node[grounding], earthed.ravel()])
    ungrounded = feeder.live & ~np.isin(section, section[grounded[grounded >= 0]])

    # A capacitor or reactor from a phase to a neutral does not make them one wire.
    end_v = feeder.base_case_v[wires]
    in_series = abs(end_v[:, 0] - end_v[:, 1]) <= _SHUNT_ABOVE * abs(end_v).max(axis=1)
    is_line = np.array([name.startswith("line.") for name in elements.names])[element[far[is_wire]]]
    wire = components(wires[in_series | is_line], len(node_bus))
    used = np.concatenate([feeder.devices.port_nodes.ravel(), *(s.nodes for s in feeder.sources)])
    is_phase = _phases(feeder, wire, section, ungrounded)
    is_phase &= ~idle_nodes(elements, len(node_bus), used)[1]
    if feeder.is_balanced:  # Its voltage levels may meet without a transformer.
        is_phase, ungrounded = feeder.live, np.zeros_like(ungrounded)
    is_load = np.array([name.startswith("load.") for name in feeder.devices.names], bool)
    load_nodes = feeder.devices.port_nodes[is_load[feeder.devices.port_device]]
    neutral = service.neutrals(is_phase, feeder.live, wire, node_bus, load_nodes)
    v_pu, grounded_phase = feeder.base_case_v / feeder.base_v, is_phase & ~ungrounded
    high, deltas, spans = service.grounded_delta_pairs(
        v_pu, grounded_phase, neutral, section, node_bus, node_phase
    )
    floating = service.phase_pairs(np.flatnonzero(ungrounded & is_phase), node_bus, node_phase)
    wyes = np.flatnonzero((neutral >= 0) & ~high)
    pairs = np.vstack([floating, np.column_stack([wyes, neutral[wyes]]), deltas])
    spans = np.concatenate([np.full(len(floating), np.sqrt(3)), np.ones(len(wyes)), spans])
    xy = np.full((len(index), 2), np.nan)
    for bus, x, y in feeder.coordinates:
        xy[index[bus]] = x, y
    return Topology(
        buses=tuple(index),
        node_bus=node_bus,
        node_phase=node_phase,
        is_phase=is_phase,
        is_customer=is_phase & np.isin(np.arange(len(node_bus)), load_nodes),
        ungrounded=ungrounded,
        ungrounded_pairs=floating,
        to_earth=grounded_phase & ~high & (neutral < 0),
        pairs=pairs,
        pair_base_v=spans * feeder.base_v[pairs[:, 0]],
        distance_km=distance_km,
        xy=xy,
        edges=edges[:, 1:],
        edge_element=edges[:, 0],
        parent=parent,
    )


def _crossings(elements: Elements) -> tuple[NDArray[Any], ...]:
    """Each conductor of a first terminal and its counterpart at each other, whether the two are
    joined, which of all conductors belong to windings, and the nodes of the two."""
    element = elements.conductor_element
    terminals = elements.conductor_terminal[elements.conductor_start[1:] - 1]
    width = np.diff(elements.conductor_start) // terminals
    far = np.flatnonzero(elements.conductor_terminal > 1)
    near = far - (elements.conductor_terminal[far] - 1) * width[element[far]]
    closed = np.asarray(elements.primitive_s[near, far]).ravel() != 0
    wound = np.array([name.startswith(_WOUND) for name in elements.names])[element]
    return near, far, closed, wound, elements.conductor_node[np.stack([near, far], axis=1)]


def sections(elements: Elements, node_bus: NDArray[np.intp]) -> NDArray[np.intp]:
    """For each node, the part of the circuit that it shares with others without a transformer."""
    _, far, closed, wound, ends = _crossings(elements)
    wires = ends[closed & ~wound[far] & (ends >= 0).all(axis=1)]
    return components(node_bus[wires], node_bus.max() + 1)[node_bus]


def idle_nodes(
    elements: Elements, count: int, used: NDArray[np.intp]
) -> tuple[NDArray[np.intp], NDArray[np.bool_]]:
    """Each node's wire, and whether that wire touches nothing but lines and no ``used`` node."""
    _, far, closed, _, ends = _crossings(elements)
    on_line = np.array([name.startswith("line.") for name in elements.names])
    on_line = on_line[elements.conductor_element]
    ends = ends[closed & on_line[far]]
    wire = components(ends[(ends >= 0).all(axis=1)], count)
    earthed = ends[(ends < 0).any(axis=1)].ravel()
    touched = np.concatenate([elements.conductor_node[~on_line], earthed, used])
    return wire, ~np.isin(wire, wire[touched[touched >= 0]])


def components(pairs: NDArray[np.intp], count: int) -> NDArray[np.intp]:
    graph = sparse.coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(count, count))
    return connected_components(graph, directed=False)[1]


def incidence(nodes: NDArray[np.intp], count: int) -> sparse.csr_array:
    """+1 at each row's first node and -1 at its second, with ground (-1 or ``count``) left out."""
    rows, sides = np.nonzero((nodes >= 0) & (nodes < count))
    return sparse.csr_array((1.0 - 2 * sides, (rows, nodes[rows, sides])), (len(nodes), count))


def _grounding_conductors(
    feeder: Wiring, terminal: NDArray[np.intp], wound: NDArray[np.bool_]
) -> NDArray[np.bool_]:
    """Those of windings that draw current when all their nodes rise together."""
    elements = feeder.elements
    entries = elements.primitive_s.tocoo()
    raised = wound & (elements.conductor_node >= 0)
    kept = raised[entries.row] & raised[entries.col]
    kept &= terminal[entries.row] == terminal[entries.col]
    common_s = np.zeros(terminal[-1] + 1, complex)
    np.add.at(common_s, terminal[entries.row[kept]], entries.data[kept])
    own_s = np.bincount(terminal, raised * abs(elements.primitive_s.diagonal()))
    return raised & (abs(common_s) > _GROUNDED_ABOVE * own_s)[terminal]


def _phases(
    feeder: Wiring, wire: NDArray[np.intp], section: NDArray[np.intp], ungrounded: NDArray[np.bool_]
) -> NDArray[np.bool_]:
    """Whole wires are judged, so that a phase stays one where its voltage collapses."""
    voltage = feeder.base_case_v
    # An ungrounded section may float, so its voltages count from their middle.
    _, one_each = np.unique(wire, return_index=True)
    one_each = one_each[ungrounded[one_each]]
    middle = np.zeros(section.max() + 1, complex)
    np.add.at(middle, section[one_each], voltage[one_each])
    wire_count = np.bincount(section[one_each], minlength=len(middle))
    middle = np.where(wire_count > 1, middle / np.maximum(wire_count, 1), 0)
    magnitude = abs(voltage - middle[section]) * feeder.live
    wire_peak, section_peak = np.zeros(wire.max() + 1), np.zeros(len(middle))
    np.maximum.at(wire_peak, wire, magnitude)
    np.maximum.at(section_peak, section, magnitude)
    # A bus that holds nothing but a star point is a section of its own.
    floor = np.maximum(_NEUTRAL_BELOW * section_peak[section], 0.02 * feeder.base_v)
    return feeder.live & (wire_peak[wire] > floor)


def _paths(
    feeder: Wiring, node_bus: NDArray[np.intp], joins: NDArray[np.intp]
) -> tuple[NDArray[np.float64], NDArray[np.intp]]:
    """Distances and parents over rows of (element, bus, bus)."""
    length_km = feeder.elements.length_km[joins[:, 0]]
    order = np.argsort(length_km)
    pairs, shortest = np.unique(np.sort(joins[order, 1:], axis=1), axis=0, return_index=True)
    count = node_bus.max() + 1
    # A length of zero would count as no edge.
    weights = np.maximum(length_km[order][shortest], 1e-12)
    graph = sparse.csr_matrix((weights, tuple(pairs.T)), shape=(count, count))
    fed = np.concatenate([source.nodes for source in feeder.sources if source.element is not None])
    roots = np.unique(node_bus[fed[fed >= 0]])
    distance_km, parent, _ = dijkstra(
        graph, directed=False, indices=roots, return_predecessors=True, min_only=True
    )
    distance_km = np.where(np.isfinite(distance_km), distance_km.round(9), np.nan)
    return distance_km, np.maximum(parent, -1).astype(np.intp)
