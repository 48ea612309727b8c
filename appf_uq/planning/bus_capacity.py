"""The capacity of each bus for one plant of its own."""

import math

import numpy as np
from numpy.typing import NDArray

from appf_uq.planning.crossings import (
    FIRST_LOOK_EVERY,
    LOOK_AGAIN_BELOW,
    MAX_LOOKS,
    Host,
    Judge,
    Search,
    closest,
    decisive,
    ranks,
    reach_kw,
)
from appf_uq.planning.hosting_plan import HostingPlan
from appf_uq.planning.sites import Floats, Rows

_STEPS = (np.arange(1, 17) / 16) ** 2
"""Shares of the largest plant: fine where weak buses cross, and few up to where strong ones do."""
_FEWER_LEVELS = 4
"""The placements get this many times the extra levels of a bus."""


def grow_plants(host: Host, judge: Judge, sites: Rows, plan: HostingPlan) -> Search:
    """A lone plant at each site and operating point, grown until enough samples have crossed."""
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
    return search
