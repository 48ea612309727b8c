"""Which side of the feeder's head each bus lies on, and the asset class of buses and branches."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from appf_uq.grid.devices import VoltageHold
from appf_uq.grid.read_only import ReadOnly
from appf_uq.grid.topology import Topology, Wiring, components

ASSET_CLASSES = ("substation", "primary", "service_transformer", "secondary")
SUBSTATION, PRIMARY, SERVICE_TRANSFORMER, SECONDARY = range(4)
LOW_VOLTAGE_KV = 1.0
_TRANSMISSION_KV = 50.0
_SAME_LEVEL = 1.15
"""Bases within this ratio are one voltage level, as on the two sides of a regulator."""
_BUSBAR_KM = 0.05

Head = tuple[tuple[str, int], ...]
"""The elements through which the feeder is supplied, each with the terminal that is metered."""


@dataclass(frozen=True, eq=False, repr=False)
class Zones(ReadOnly):
    behind_head: NDArray[np.bool_]
    """Per bus. Without a head, all that a source reaches."""
    bus_class: NDArray[np.intp]
    """Indices of ``ASSET_CLASSES``, like ``element_class``."""
    element_class: NDArray[np.intp]
    has_stations: bool
    """Whether it is at high voltage, with generators that hold that."""
    is_transmission: bool
    """Whether it is also meshed. Then all its assets count as primary."""

    @property
    def asset_class(self) -> NDArray[np.intp]:
        """Of the buses, and then of the elements."""
        return np.concatenate([self.bus_class, self.element_class])


def zones_of(wiring: Wiring, topology: Topology, head: Head) -> Zones:
    live = np.isfinite(topology.distance_km)
    behind = live & ~source_side(wiring, topology, [name for name, _ in head]) if head else live
    bus_kv = np.zeros(len(live))
    bus_kv[topology.node_bus] = wiring.base_v * np.sqrt(3) / 1000
    has_stations = _has_stations(wiring, topology, bus_kv)
    if has_stations and _is_meshed(wiring, topology):
        every = np.full(len(live), PRIMARY), np.full(len(wiring.elements.names), PRIMARY)
        return Zones(behind, *every, has_stations, is_transmission=True)

    bus_class = np.where(bus_kv > LOW_VOLTAGE_KV, PRIMARY, SECONDARY)
    bus_class[_above_the_primary(wiring, topology, bus_kv)] = SUBSTATION
    upstream = np.unique(topology.parent[behind & (topology.parent >= 0)])
    upstream = upstream[~behind[upstream]]
    while len(upstream):
        bus_class[upstream] = SUBSTATION
        upstream = np.setdiff1d(topology.parent[upstream], [-1])
    if not np.any(behind & (bus_class == PRIMARY)):  # A low-voltage feeder is its own primary.
        bus_class[behind & (bus_class == SECONDARY)] = PRIMARY
    element_class = _element_classes(wiring, topology, bus_class)
    return Zones(behind, bus_class, element_class, has_stations, is_transmission=False)


def source_side(wiring: Wiring, topology: Topology, opened: Iterable[str]) -> NDArray[np.bool_]:
    """Per bus: whether a source would still reach it without these elements."""
    kept = wiring.elements.closed & ~np.isin(wiring.elements.names, list(opened))
    part = components(topology.edges[kept[topology.edge_element]], len(topology.buses))
    return np.isin(part, part[_source_buses(topology)])


def terminal_buses(wiring: Wiring, topology: Topology, name: str) -> dict[int, int]:
    """The bus at each terminal of an element."""
    elements = wiring.elements
    k = elements.names.index(name)
    own = slice(*elements.conductor_start[k : k + 2])
    pairs = zip(elements.conductor_terminal[own], elements.conductor_node[own], strict=True)
    return {int(terminal): int(topology.node_bus[node]) for terminal, node in pairs if node >= 0}


def outermost(wiring: Wiring, topology: Topology, names: Iterable[str]) -> dict[str, int]:
    """Those of the elements that part the sources from some load, with their supplied terminal."""
    names = list(dict.fromkeys(names))
    outside = source_side(wiring, topology, names)
    if outside[topology.node_bus[topology.is_customer]].all():
        return {}
    found = {}
    for name in names:
        buses = terminal_buses(wiring, topology, name)
        supplied = [terminal for terminal, bus in buses.items() if outside[bus]]
        if (
            0 < len(supplied) < len(buses)
            and wiring.elements.closed[wiring.elements.names.index(name)]
        ):
            found[name] = supplied[0]
    return found


def _source_buses(topology: Topology) -> NDArray[np.intp]:
    return np.flatnonzero((topology.parent < 0) & np.isfinite(topology.distance_km))


def _closed_edges(wiring: Wiring, topology: Topology) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    kept = wiring.elements.closed[topology.edge_element]
    kept &= np.isfinite(topology.distance_km[topology.edges[:, 0]])
    return topology.edges[kept], topology.edge_element[kept]


def _is_meshed(wiring: Wiring, topology: Topology) -> bool:
    joined = np.unique(np.sort(_closed_edges(wiring, topology)[0], axis=1), axis=0)
    return bool(len(joined) >= np.isfinite(topology.distance_km).sum())


def _has_stations(wiring: Wiring, topology: Topology, bus_kv: NDArray[np.float64]) -> bool:
    if not any(isinstance(each, VoltageHold) for each in wiring.devices.equipment):
        return False
    nodes = wiring.devices.port_nodes[wiring.devices.port_nodes >= 0]
    return bool(np.any(bus_kv[topology.node_bus[nodes]] > _TRANSMISSION_KV))


def _above_the_primary(
    wiring: Wiring, topology: Topology, bus_kv: NDArray[np.float64]
) -> NDArray[np.bool_]:
    """The voltage levels next to the source that have no customer, and only feed lower ones."""
    edges, elements = _closed_edges(wiring, topology)
    ends_kv = np.sort(bus_kv[edges], axis=1)
    is_level = ends_kv[:, 1] <= _SAME_LEVEL * ends_kv[:, 0]
    level = components(edges[is_level], len(bus_kv))
    length_km = np.bincount(level[edges[:, 0]], wiring.elements.length_km[elements], len(level))
    steps = np.take_along_axis(edges, np.argsort(-bus_kv[edges], axis=1), axis=1)[~is_level]
    served = set(level[topology.node_bus[topology.is_customer]].tolist())
    found, waiting = set[int](), set(level[_source_buses(topology)].tolist())
    while waiting:
        own = waiting.pop()
        lower = steps[level[steps[:, 0]] == own, 1]
        medium = lower[bus_kv[lower] > LOW_VOLTAGE_KV]
        is_busbar = length_km[own] <= _BUSBAR_KM and not found
        # More service transformers than one for the station's own use make a level a primary.
        supplies = len(lower) - len(medium) <= 1 if len(medium) else len(lower) and is_busbar
        if supplies and own not in served:
            found.add(own)
            waiting |= set(level[medium].tolist()) - found
    return np.isin(level, list(found))


def _element_classes(
    wiring: Wiring, topology: Topology, bus_class: NDArray[np.intp]
) -> NDArray[np.intp]:
    """A line has the class of its lower end. A transformer's follows from both."""
    elements, count = wiring.elements, len(wiring.elements.names)
    wired = elements.conductor_node >= 0
    owners = elements.conductor_element[wired]
    classes = bus_class[topology.node_bus[elements.conductor_node[wired]]]
    upper, lower = np.full(count, SECONDARY), np.full(count, SUBSTATION)
    np.minimum.at(upper, owners, classes)
    np.maximum.at(lower, owners, classes)
    is_wound = np.array(
        [name.startswith(("transformer.", "autotrans.")) for name in elements.names]
    )
    of_transformer = np.where((lower == SECONDARY) & (upper < lower), SERVICE_TRANSFORMER, upper)
    return np.where(is_wound, of_transformer, lower)
