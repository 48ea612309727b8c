"""Which buses the map of hosting capacity solves, and which others each of them stands for."""

from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
from scipy.sparse.csgraph import depth_first_order, dijkstra

from appf_uq.grid.feeder import Feeder
from appf_uq.grid.zones import PRIMARY
from appf_uq.questions.added_der.sites import Floats, Rows, matching_buses

MOST_PER_DEMAND = 2.0
"""The largest plant that is tried by default, over the feeder's demand."""
_BUSES_TIMES_NODES = 2**17
_SCREENED_TIMES_NODES = 2**25
_LEAST_BUSES = 16
_SMALL_NODES = 1000
_LEAST_KM = 1e-6
_LEAST_PRIMARY_SHARE = 0.1


@dataclass(frozen=True)
class MapBuses:
    solved: tuple[str, ...] = ()
    represented: tuple[str, ...] = ()
    """All that the solved ones stand for in a figure, themselves included."""
    screened: tuple[str, ...] = ()
    """Further buses, at which the criteria are followed only as far as the lowest needs."""
    in_full: bool = True
    """False if that holds for the solved ones too."""

    @property
    def judged(self) -> tuple[str, ...]:
        return self.solved + self.screened


def choose_buses(feeder: Feeder, wanted: Any) -> MapBuses:
    """From True, False, a number of buses, or patterns."""
    if wanted is False or wanted is None:
        return MapBuses()
    if not isinstance(wanted, Integral):
        named = tuple(matching_buses(feeder, wanted))
        return MapBuses(named, named)
    if int(wanted) < 0:
        raise ValueError(f"map_buses={wanted!r} must be a number of buses from 0 up, or names.")
    topology = feeder.topology
    count = max(_BUSES_TIMES_NODES // len(feeder.nodes), _LEAST_BUSES)
    count = count if wanted is True else int(wanted)
    offered = np.isin(topology.buses, matching_buses(feeder, "*")) & (topology.parent >= 0)
    phases, base_v = bus_kinds(feeder)
    primary = offered & (feeder.zones.bus_class <= PRIMARY)
    if offered.sum() > count and primary.sum() >= max(count, _LEAST_PRIMARY_SHARE * offered.sum()):
        offered = primary
    if not count or not offered.any():
        return MapBuses()
    # Even steps through each kind of bus in turn, lateral by lateral.
    tree = topology.supply_tree(_LEAST_KM)
    walk = depth_first_order(tree, len(topology.buses), return_predecessors=False)[1:]
    walk = walk[offered[walk]]
    walk = walk[np.lexsort((phases[walk], base_v[walk]))]

    def spread(most: int) -> Rows:
        most = min(most, len(walk))
        return walk[((np.arange(most) + 0.5) * len(walk) / most).astype(int)]

    solved, more = spread(count), spread(_SCREENED_TIMES_NODES // len(feeder.nodes))
    screened = np.setdiff1d(more, solved) if wanted is True else solved[:0]
    first, every, further = (
        tuple(topology.buses[k] for k in np.sort(ks)) for ks in (solved, walk, screened)
    )
    return MapBuses(first, every, further, wanted is not True or len(feeder.nodes) <= _SMALL_NODES)


def bus_kinds(feeder: Feeder) -> tuple[Rows, Floats]:
    """Each bus's number of phases and its line-to-ground base."""
    topology = feeder.topology
    base_v = np.zeros(len(topology.buses))
    base_v[topology.node_bus] = feeder.base_v.round()
    return np.bincount(topology.node_bus[topology.is_phase], minlength=len(base_v)), base_v


def nearest_solved(feeder: Feeder, buses: MapBuses) -> dict[str, str]:
    """For each represented bus, the nearest solved one with as many phases and the same base."""
    names, tree = feeder.topology.buses, feeder.topology.supply_tree(_LEAST_KM)
    solved = np.isin(names, buses.judged)
    represented = np.isin(names, buses.represented)
    kinds = np.column_stack(bus_kinds(feeder))
    nearest: dict[str, str] = {}
    for kind in np.unique(kinds[solved], axis=0):
        alike = (kinds == kind).all(axis=1)
        origins = np.flatnonzero(solved & alike)
        origin = dijkstra(tree, False, origins, return_predecessors=True, min_only=True)[2]
        nearest |= {names[k]: names[origin[k]] for k in np.flatnonzero(represented & alike)}
    return nearest
