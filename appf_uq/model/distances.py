"""Distances between a feeder's elements, for correlations that fade with them."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse import csgraph

from appf_uq.grid.feeder import Feeder
from appf_uq.grid.targets import Target

_LOCATED_SHARE = 0.25


def distances_km(feeder: Feeder, targets: Sequence[Target]) -> NDArray[np.float64]:
    """In a straight line if the buses have coordinates, else along the circuit."""
    topology = feeder.topology
    if feeder.is_balanced and not feeder.has_lengths:
        raise ValueError(
            f"The lines of {feeder.name} have no real lengths, so its distances are unknown. Give "
            "the correlation as a number or a matrix."
        )
    buses = np.array([topology.node_bus[_first_node(feeder, target)] for target in targets])
    points = coordinates_km(feeder)
    if points is not None:
        return np.hypot(*(axis[:, None] - axis for axis in points[buses].T))
    tree = topology.supply_tree(least_km=1e-9)[:-1, :-1]
    graph = _mesh(feeder) if feeder.is_balanced else tree
    return csgraph.dijkstra(graph, directed=False, indices=buses)[:, buses]


def _mesh(feeder: Feeder) -> sparse.csr_matrix:
    """The length of the shortest closed branch between each two buses."""
    topology, elements = feeder.topology, feeder.elements
    closed = elements.closed[topology.edge_element]
    length_km = np.maximum(elements.length_km[topology.edge_element[closed]], 1e-9)
    order = np.argsort(length_km)
    pairs, first = np.unique(topology.edges[closed][order], axis=0, return_index=True)
    return sparse.csr_matrix((length_km[order][first], tuple(pairs.T)), (len(topology.buses),) * 2)


def coordinates_km(feeder: Feeder) -> NDArray[np.float64] | None:
    """Bus coordinates, scaled by the lines' lengths. A bus that has none takes its neighbour's."""
    topology = feeder.topology
    points, child = np.array(topology.xy, dtype=float), np.flatnonzero(topology.parent >= 0)
    parent = topology.parent[child]
    length_km = np.nan_to_num(topology.distance_km[child] - topology.distance_km[parent])
    drawn = np.hypot(*(points[child] - points[parent]).T)
    usable = (drawn > 0) & (length_km > 0)
    if usable.sum() <= _LOCATED_SHARE * np.sum(length_km > 0):
        return None
    for lacking, neighbour in ((child, parent), (parent, child), (child, parent)):
        while np.any(fill := np.isnan(points[lacking, 0]) & ~np.isnan(points[neighbour, 0])):
            points[lacking[fill]] = points[neighbour[fill]]
    # What is still unknown lies on a dead island, where no input matters.
    return np.nan_to_num(points) * np.median(length_km[usable] / drawn[usable])


def _first_node(feeder: Feeder, target: Target) -> int:
    if target.is_branch:  # at its far end, which it shares with no other branch of a radial feeder
        elements, topology = feeder.elements, feeder.topology
        nodes = elements.conductor_node[slice(*elements.conductor_start[target.index :][:2])]
        nodes = nodes[nodes >= 0]
        buses = topology.node_bus[nodes]
        return int(nodes[np.isin(topology.parent[buses], buses).argmax()])
    if target.is_source:
        return int(feeder.sources[target.index].nodes.max())
    start, stop = feeder.devices.port_start[target.index : target.index + 2]
    return int(feeder.devices.port_nodes[start].max()) if stop > start else 0
