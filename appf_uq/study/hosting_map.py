"""The capacity of each bus for one plant of its own."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import depth_first_order, dijkstra

from appf_uq.grid.feeder import Feeder
from appf_uq.study.hosting_search import (
    FIRST_LOOK_EVERY,
    LOOK_AGAIN_BELOW,
    MAX_LOOKS,
    Host,
    Judge,
    Search,
    Trials,
    binding,
    capacity_kw,
    closest,
    decisive,
    ranks,
    reach_kw,
)
from appf_uq.study.hosting_sites import Floats, Rows, matching_buses

if TYPE_CHECKING:
    import pandas as pd

    from appf_uq.study.hosting_plan import HostingPlan

MOST_PER_DEMAND = 2.0
"""The largest plant that is tried by default, over the feeder's demand."""
_STEPS = (np.arange(1, 17) / 16) ** 2
"""Shares of the largest plant: fine where weak buses cross, and few up to where strong ones do."""
_FEWER_LEVELS = 4
"""The placements get this many times the extra levels of a bus."""
_BUSES_TIMES_NODES = 2**17
_LEAST_BUSES = 16
_PRIMARY_ABOVE_V = 600.0
_LEAST_PRIMARY_SHARE = 0.1


@dataclass(frozen=True)
class MapBuses:
    solved: tuple[str, ...] = ()
    represented: tuple[str, ...] = ()
    """All that the solved ones stand for in a figure, themselves included."""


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
    phases, base_v = _bus_kinds(feeder)
    primary = offered & (base_v > _PRIMARY_ABOVE_V)
    if offered.sum() > count and primary.sum() >= max(count, _LEAST_PRIMARY_SHARE * offered.sum()):
        offered = primary
    if not count or not offered.any():
        return MapBuses()
    # Even steps through each kind of bus in turn, lateral by lateral.
    walk = _depth_first(feeder)
    walk = walk[offered[walk]]
    walk = walk[np.lexsort((phases[walk], base_v[walk]))]
    count = min(count, len(walk))
    solved = walk[((np.arange(count) + 0.5) * len(walk) / count).astype(int)]
    return MapBuses(*(tuple(topology.buses[k] for k in np.sort(each)) for each in (solved, walk)))


def _bus_kinds(feeder: Feeder) -> tuple[Rows, Floats]:
    """Each bus's number of phases and its line-to-ground base."""
    topology = feeder.topology
    base_v = np.zeros(len(topology.buses))
    base_v[topology.node_bus] = feeder.base_v.round()
    return np.bincount(topology.node_bus[topology.is_phase], minlength=len(base_v)), base_v


def _tree(feeder: Feeder) -> sparse.csr_matrix:
    """Lengths in km between buses and their parents. One more vertex is the parent of sources."""
    topology, count = feeder.topology, len(feeder.topology.buses)
    distance_km = np.nan_to_num(np.append(topology.distance_km, 0.0))
    parent = np.where(topology.parent < 0, count, topology.parent)
    length_km = np.maximum(distance_km[:-1] - distance_km[parent], 1e-6)
    return sparse.csr_matrix((length_km, (parent, np.arange(count))), shape=(count + 1, count + 1))


def _depth_first(feeder: Feeder) -> Rows:
    root = len(feeder.topology.buses)
    return depth_first_order(_tree(feeder), root, return_predecessors=False)[1:]


def nearest_solved(feeder: Feeder, buses: MapBuses) -> dict[str, str]:
    """For each represented bus, the nearest solved one with as many phases and the same base."""
    names, tree = feeder.topology.buses, _tree(feeder)
    solved, represented = np.isin(names, buses.solved), np.isin(names, buses.represented)
    kinds = np.column_stack(_bus_kinds(feeder))
    nearest: dict[str, str] = {}
    for kind in np.unique(kinds[solved], axis=0):
        alike = (kinds == kind).all(axis=1)
        origins = np.flatnonzero(solved & alike)
        origin = dijkstra(tree, False, origins, return_predecessors=True, min_only=True)[2]
        nearest |= {names[k]: names[origin[k]] for k in np.flatnonzero(represented & alike)}
    return nearest


def grow_plants(host: Host, judge: Judge, sites: Rows, plan: "HostingPlan") -> Trials:
    """(sites, samples): a lone plant at each site, grown until enough samples have crossed."""
    samples, risk = plan.map_samples, plan.risk
    site = np.repeat(sites, samples)

    def site_kw(which: Rows, total_kw: Floats) -> Floats:
        return np.where(site[which, None] == np.arange(host.site_count), total_kw[:, None], 0.0)

    def matters() -> NDArray[np.bool_]:
        return np.concatenate([decisive(own, risk) for own in trials])

    search = Search(judge, np.tile(np.arange(samples), len(sites)), site_kw, host.flow.block_size)
    trials, enough = search.trials.reshape(len(sites), samples), ranks(risk, samples)[2]
    for total_kw in plan.map_max_kw * _STEPS:
        undecided = np.isfinite(trials["crossed_kw"]).sum(axis=1) < enough
        search.try_at(search.growing & np.repeat(undecided, samples), total_kw)
    search.narrow(matters)
    looked_kw, levels = np.full(len(sites), np.inf), math.ceil(plan.extra_levels / _FEWER_LEVELS)
    for _ in range(MAX_LOOKS if plan.extra_levels else 0):
        upper_kw = np.array([reach_kw(own, risk) for own in trials])
        again = upper_kw < LOOK_AGAIN_BELOW * looked_kw
        looked_kw[again] = upper_kw[again]
        below_kw = np.repeat(upper_kw * again, samples)
        search.look_below(below_kw, math.ceil(levels / FIRST_LOOK_EVERY), plan.sites.demand_kw)
        below_kw *= np.concatenate([closest(own, risk) for own in trials])
        search.look_below(below_kw, levels, plan.sites.demand_kw)
        search.narrow(matters)
    return trials


def bus_table(
    feeder: Feeder,
    buses: Sequence[str],
    trials: NDArray[Any],
    places: Sequence[str],
    *,
    risk: float,
    most_kw: float,
) -> "pd.DataFrame":
    import pandas as pd

    index = {bus: k for k, bus in enumerate(feeder.topology.buses)}
    phases, base_v = _bus_kinds(feeder)
    rows = []
    for bus, own in zip(buses, trials, strict=True):
        *sizes_kw, first = capacity_kw(own, risk, most_kw)
        limit, place = binding(first, places)
        unjudged = np.sum(~own["judged"] | (own["certain_kw"] < own["safe_kw"]))
        k = index[bus]
        where = phases[k], base_v[k] / 1000, feeder.topology.distance_km[k]
        rows.append((*sizes_kw, limit or "none", place or "", unjudged, *where))
    columns = ["capacity_kw", "ci_low_kw", "ci_high_kw", "limit", "place", "unsolved"]
    columns += ["phases", "base_kv", "distance_km"]
    return pd.DataFrame(rows, pd.Index(buses, name="bus"), columns)
