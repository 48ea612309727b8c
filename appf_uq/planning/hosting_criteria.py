"""Hosting capacity by criterion: of the placements, after fixes, and at each bus."""

import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from appf_uq.base.storage import Arrays
from appf_uq.base.tally import Tally
from appf_uq.planning.criteria import CRITERIA, OF_THE_LIMITS, Paired
from appf_uq.planning.crossings import TRIAL, Trials, trials_tally
from appf_uq.planning.fixes import NO_HEADROOM, mended_with
from appf_uq.planning.host import Host
from appf_uq.planning.hosting_plan import HostingPlan
from appf_uq.planning.map_buses import MOST_PER_DEMAND
from appf_uq.planning.marching import Aim, March, capacities, enough_for, lowest_of
from appf_uq.planning.sites import (
    Floats,
    Placements,
    Rows,
    Scenarios,
    alone_at,
    bus_sites,
    in_pieces,
)

_PLACEMENTS_PER_TASK = 256
_TRIALS_PER_TASK = 1600
_BUSES_PER_HOST = 128
_HOSTS_KEPT = 3
_USUAL_FIXES = 4


@dataclass(frozen=True, eq=False)
class ByCriterion:
    """Trials, each with the criteria as its last axis."""

    placements: Trials = field(default_factory=lambda: np.zeros((0, len(CRITERIA)), TRIAL))
    after_fixes: tuple[Trials, ...] = ()
    buses: Trials = field(default_factory=lambda: np.zeros((0, 0, len(CRITERIA)), TRIAL))
    """Those that are solved, and then those that are screened."""

    @property
    def first_limit_kw(self) -> Floats | None:
        crossed_kw = self.placements["crossed_kw"][:, :OF_THE_LIMITS]
        return crossed_kw.min(axis=1) if len(crossed_kw) else None


@dataclass(frozen=True, eq=False)
class _Task:
    rows: Rows
    """Placements, or each trial's place among the buses."""
    lowest_only: bool = False
    excused: frozenset[int] = frozenset()

    def __len__(self) -> int:
        return len(self.rows)


class CriterionStages:
    def __init__(self, plan: HostingPlan, run: Callable[..., Arrays], highest_level: float) -> None:
        most = plan.max_penetration or max(MOST_PER_DEMAND, highest_level)
        self._plan, self._run, self._job = plan, run, _Job(plan, most * plan.sites.demand_kw)

    def follow(self) -> ByCriterion:
        plan, stages, excused = self._plan, [self._placements(frozenset())], set[int]()
        for _ in range(_USUAL_FIXES if plan.fixes is None else plan.fixes):
            lowest = lowest_of(capacities(stages[-1], plan.risk, plan.gauges))
            has_room = (
                plan.fixes is None and lowest["capacity_kw"] >= NO_HEADROOM * plan.sites.demand_kw
            )
            if has_room or lowest["place"] not in plan.gauges.places:
                break
            excused |= mended_with(plan.study.feeder, plan.gauges, lowest.name, lowest["place"])
            stages.append(self._placements(frozenset(excused)))
        return ByCriterion(stages[0], tuple(stages[1:]), self._buses())

    def _placements(self, excused: frozenset[int]) -> Trials:
        pieces = in_pieces(np.arange(self._plan.placements), _PLACEMENTS_PER_TASK)
        tasks = (_Task(rows, bool(excused), excused) for rows in pieces)
        return self._run(_Job.placements, tasks, counts=not excused, job=self._job)["trials"]

    def _buses(self) -> Trials:
        solved, samples = len(self._plan.map_buses.solved), self._plan.map_samples
        buses = np.arange(solved + len(self._plan.map_buses.screened))
        if not len(buses):
            return ByCriterion().buses
        in_full = self._plan.map_buses.in_full
        tasks = (
            _Task(np.repeat(some, samples), lowest_only=some[0] >= solved or not in_full)
            for own in np.split(buses, np.union1d(buses[::_BUSES_PER_HOST], solved))
            for some in in_pieces(own, max(_TRIALS_PER_TASK // samples, 1))
        )
        found = self._run(_Job.buses, tasks, counts=True, job=self._job)
        return found["trials"].reshape(len(buses), samples, -1)


class _Job:
    """What a thread or a worker does for each task. Its power flows are built on first use."""

    def __init__(self, plan: HostingPlan, most_kw: float) -> None:
        self._plan, self._most_kw, self._lock = plan, most_kw, threading.Lock()
        self._hosts: dict[int | None, Host] = {}
        self._paired: Paired | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return _Job, (self._plan, self._most_kw)

    def _host(self, first_bus: int | None) -> Host:
        """Of the placements, or of some buses: each idle site slows all others."""
        plan = self._plan
        with self._lock:
            if first_bus not in self._hosts:
                units = plan.sites.units
                if first_bus is not None:
                    buses = (plan.map_buses.solved + plan.map_buses.screened)[first_bus:]
                    units = bus_sites(
                        plan.study.feeder, plan.template, buses[:_BUSES_PER_HOST]
                    ).units
                self._hosts = dict(list(self._hosts.items())[1 - _HOSTS_KEPT :])
                self._hosts[first_bus] = Host(
                    plan.study, units, plan.output, outputs=plan.gauges.outputs
                )
            return self._hosts[first_bus]

    def placements(self, task: _Task) -> Tally:
        plan, host, count = self._plan, self._host(None), len(task)
        paired = Paired(host, plan.gauges, plan.scenarios[task.rows], task.excused)
        enough = enough_for(plan.risk, count, is_part=count < plan.placements)
        aim = Aim(count, enough, self._most_kw, is_lone=False, lowest_only=task.lowest_only)
        placed = Placements(plan.sites, plan.sizes, plan.seed, task.rows)
        march = March(paired, host, np.arange(count), placed.kw, aim)
        march.statuses += paired.statuses
        return trials_tally(march)

    def buses(self, task: _Task) -> Tally:
        plan, samples = self._plan, self._plan.map_samples
        host = self._host(first := int(task.rows[0]) // _BUSES_PER_HOST * _BUSES_PER_HOST)
        with self._lock:
            if self._paired is None:
                points = Scenarios(plan.study, plan.output, samples, plan.seed)[np.arange(samples)]
                self._paired = Paired(host, plan.gauges, points)
        aim = Aim(
            samples, enough_for(plan.risk, samples), plan.map_max_kw, True, bool(task.lowest_only)
        )
        site_kw = alone_at(task.rows - first, host.site_count)
        return trials_tally(March(self._paired, host, np.arange(len(task)) % samples, site_kw, aim))
