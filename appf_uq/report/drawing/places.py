"""From the names in tables to the buses on a map."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike, NDArray

from appf_uq.base.names import nearest_hint
from appf_uq.grid.feeder import Feeder


def locate(feeder: Feeder, names: ArrayLike) -> tuple[NDArray[np.intp], NDArray[np.bool_]]:
    """The bus of each bus, node or pair of nodes, and False for neutral and dead nodes."""
    topology = feeder.topology
    known = {bus: (k, True) for k, bus in enumerate(topology.buses)}
    of_nodes = zip(topology.node_bus.tolist(), topology.is_phase.tolist(), strict=True)
    known.update(zip(feeder.nodes, of_nodes, strict=True))
    for name, first in zip(topology.pair_names, topology.pairs[:, 0].tolist(), strict=True):
        known[name] = known[feeder.nodes[first]]
    found = []
    for name in map(str, np.asarray(names, dtype=object).tolist()):
        if (place := known.get(name) or known.get(name.strip().lower())) is None:
            hint = nearest_hint(name.lower(), known)
            raise ValueError(f"{name!r} is no node or bus of {feeder.name}.{hint}")
        found.append(place)
    bus, counts = np.array(found, dtype=np.intp).reshape(-1, 2).T
    return bus, counts.astype(bool)


def place_buses(feeder: Feeder, names: Iterable[str]) -> NDArray[np.intp]:
    """The bus of any place at which a limit is judged, branches too."""
    names = np.array(list(names), object)
    of_branch = dict(zip(feeder.elements.names, element_buses(feeder).tolist(), strict=True))
    buses = np.array([of_branch.get(name, -1) for name in names], np.intp)
    buses[buses < 0] = locate(feeder, names[buses < 0])[0]
    return buses


def element_buses(feeder: Feeder) -> NDArray[np.intp]:
    """Per element: the bus at its end furthest from the source, or -1 if it has none."""
    elements, topology = feeder.elements, feeder.topology
    wired = elements.conductor_node >= 0
    buses = np.full(len(elements.names), -1, dtype=np.intp)
    buses[elements.conductor_element[wired]] = topology.node_bus[elements.conductor_node[wired]]
    first, second = topology.edges.T
    buses[topology.edge_element] = np.where(topology.parent[first] == second, first, second)
    return buses
