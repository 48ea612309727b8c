"""Probabilistic hosting capacity: how much DER a feeder takes before violations become likely."""

import math
import threading
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from operator import methodcaller
from typing import Any

import numpy as np

from appf_uq.base.progress import Progress
from appf_uq.base.runner import Runner
from appf_uq.base.storage import Arrays
from appf_uq.base.tally import Tally
from appf_uq.planning.crossings import (
    FIRST_LOOK_EVERY,
    LOOK_AGAIN_BELOW,
    MAX_LOOKS,
    NO_SOLUTION,
    TRIAL,
    Judge,
    Search,
    Trials,
    closest,
    decisive,
    ranks,
    reach_kw,
    trials_tally,
)
from appf_uq.planning.host import Host
from appf_uq.planning.hosting_criteria import ByCriterion, CriterionStages
from appf_uq.planning.hosting_plan import HostingPlan
from appf_uq.planning.hosting_record import Findings
from appf_uq.planning.sites import (
    Floats,
    Placements,
    Rows,
    Scenarios,
    Sites,
    alone_at,
    bus_sites,
    in_pieces,
)
from appf_uq.runs.plan import Plan
from appf_uq.runs.running import CheckpointPlace, open_checkpoint
from appf_uq.samplers import LatinHypercube

_PLACEMENTS_PER_TASK = 128
_BUSES_PER_TASK = 8
_PILOT_PLACEMENTS = 32
_PILOT_PENETRATIONS = (0.1, 0.2, 0.5, 1.0, 2.0, 4.0)
_PILOT_CROSSED = 0.9
_STEPS = (np.arange(1, 17) / 16) ** 2
"""Shares of the largest plant: fine where weak buses cross, and few up to where strong ones do."""
_FEWER_LEVELS = 4
"""The placements get this many times the extra levels of a bus."""


def find_capacity(
    plan: HostingPlan, threads: int, checkpoint: CheckpointPlace, client: Any, progress: Progress
) -> Findings:
    began, draws = time.monotonic(), Plan(plan.placements, LatinHypercube(), plan.seed)
    store = open_checkpoint(checkpoint, plan.study, draws, plan.purpose)
    buses, rounds = plan.map_buses, 1 + plan.by_criterion
    planned = rounds * plan.placements
    planned += (rounds * len(buses.solved) + len(buses.screened)) * plan.map_samples
    with Runner(planned, threads, store, client, progress) as runner:
        stages, by_criterion = _Stages(plan, runner), ByCriterion()
        levels = plan.levels_up_to(plan.max_penetration or stages.pilot())
        trials, at_level = stages.grow(levels)
        if plan.by_criterion:
            by_criterion = CriterionStages(plan, stages.run, levels[-1]).follow()
        stages.refine(levels, trials, by_criterion.first_limit_kw)
        by_bus = stages.map_buses() if buses.solved else np.zeros((0, 0), TRIAL)
    seconds = time.monotonic() - began
    return Findings(levels, trials, at_level, by_bus, by_criterion, dict(stages.statuses), seconds)


@dataclass(frozen=True, eq=False)
class _Task:
    rows: Rows
    """Placements, or the trials of some of the map's buses."""
    levels: Floats
    trials: Trials | None = None
    """What is known of them so far, from which ``step`` goes on."""
    step: Callable[[Search], None] = Search.narrow

    def __len__(self) -> int:
        return len(self.rows)


class _Stages:
    """Tasks depend on the plan alone, so that neither threads nor workers change anything."""

    def __init__(self, plan: HostingPlan, runner: Runner) -> None:
        self._plan, self._runner, self._job = plan, runner, _Job(plan)
        self.statuses = Counter[str]()

    def run(self, work: Any, tasks: Any, *, counts: bool = False, job: Any = None) -> Arrays:
        total = self._runner.run(work, job or self._job, tasks, Tally, counts=counts)
        self.statuses.update({status: int(total.stacked(status)[0]) for status in total.sums})
        return total.rows("found")

    def pilot(self) -> float:
        rows = np.arange(min(_PILOT_PLACEMENTS, self._plan.placements))
        task = _Task(rows, np.array(_PILOT_PENETRATIONS))
        return float(self.run(_Job.pilot, [task])["penetration"][0])

    def grow(self, levels: Floats) -> tuple[Trials, Rows | None]:
        """Every placement's trial and, if all levels are solved, its cause at each of them."""
        pieces = in_pieces(np.arange(self._plan.placements), _PLACEMENTS_PER_TASK)
        found = self.run(_Job.grow, (_Task(rows, levels) for rows in pieces), counts=True)
        if not found["trials"]["judged"].any():
            raise ValueError(
                f"No sample of {self._plan.study.feeder.name} has a solution even without added "
                f"DER ({'; '.join(self.statuses)}). Check the sizes of the study's inputs."
            )
        return found["trials"].copy(), found.get("causes")

    def refine(self, levels: Floats, trials: Trials, suspect_kw: Floats | None) -> None:
        """Close in on the crossings that decide the capacity, its interval and the maximum."""
        plan, looked_kw = self._plan, math.inf

        def revisit(chosen: Any, step: Callable[[Search], None] = Search.narrow) -> None:
            if chosen.any():
                pieces = in_pieces(np.flatnonzero(chosen), _PLACEMENTS_PER_TASK)
                tasks = (_Task(rows, levels, trials[rows], step) for rows in pieces)
                trials[chosen] = self.run(_Job.revisit, tasks)["trials"]

        def look_below(upper_kw: float, count: int, chosen: Any) -> None:
            revisit(
                chosen.copy(), methodcaller("look_below", upper_kw, count, plan.sites.demand_kw)
            )
            revisit(decisive(trials, plan.risk))

        if suspect_kw is not None and plan.given.extra_levels != 0:
            pieces = in_pieces(np.flatnonzero(suspect_kw < trials["safe_kw"]), _PLACEMENTS_PER_TASK)
            tasks = [
                _Task(r, levels, trials[r], methodcaller("look_at", suspect_kw[r])) for r in pieces
            ]
            if tasks:
                trials[suspect_kw < trials["safe_kw"]] = self.run(_Job.revisit, tasks)["trials"]
        revisit(decisive(trials, plan.risk))
        rough_levels = math.ceil(plan.extra_levels / FIRST_LOOK_EVERY)
        for _ in range(MAX_LOOKS if plan.extra_levels else 0):
            if (upper_kw := reach_kw(trials, plan.risk)) >= LOOK_AGAIN_BELOW * looked_kw:
                break
            look_below(upper_kw, rough_levels, trials["judged"])
            look_below(reach_kw(trials, plan.risk), plan.extra_levels, closest(trials, plan.risk))
            looked_kw = upper_kw
        if (last_kw := trials["crossed_kw"][trials["judged"]].max()) < math.inf:
            revisit(trials["crossed_kw"] == last_kw)

    def map_buses(self) -> Trials:
        buses, samples = np.arange(len(self._plan.map_buses.solved)), self._plan.map_samples
        tasks = (
            _Task(np.repeat(some, samples), np.empty(0))
            for some in in_pieces(buses, _BUSES_PER_TASK)
        )
        return self.run(_Job.grow_plants, tasks, counts=True)["trials"].reshape(-1, samples)


class _Job:
    """What a thread or a worker does for each task. Its power flows are built on first use."""

    def __init__(self, plan: HostingPlan) -> None:
        self._plan, self._lock = plan, threading.Lock()
        self._hosts: dict[float, Host] = {}
        self._map: tuple[Host, Judge] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return _Job, (self._plan,)

    def pilot(self, task: _Task) -> Tally:
        """A round penetration by which most of a few placements have crossed."""
        search = self._search(task.rows, task.levels[1])
        for penetration in task.levels:
            search.try_at(search.growing, penetration * self._plan.sites.demand_kw)
            if search.growing.mean() <= 1 - max(_PILOT_CROSSED, (1 + self._plan.risk) / 2):
                break
        return trials_tally(search, penetration=np.array([penetration]))

    def grow(self, task: _Task) -> Tally:
        search, everywhere = self._search(task.rows, task.levels[-1] / 4), self._plan.all_levels
        judged, levels_kw = search.trials["judged"], task.levels * self._plan.sites.demand_kw
        causes = [search.try_at(judged if everywhere else search.growing, kw) for kw in levels_kw]
        if not everywhere:
            return trials_tally(search)
        return trials_tally(search, causes=np.where(judged, causes, NO_SOLUTION).T.astype(np.int8))

    def revisit(self, task: _Task) -> Tally:
        search = self._search(task.rows, task.levels[-1] / 4)
        search.trials[:] = task.trials
        task.step(search)
        return trials_tally(search)

    def grow_plants(self, task: _Task) -> Tally:
        plan = self._plan
        with self._lock:
            if self._map is None:
                sites = bus_sites(plan.study.feeder, plan.template, plan.map_buses.solved)
                scenarios = Scenarios(plan.study, plan.output, plan.map_samples, plan.seed)
                host = self._host(sites, 0.0)
                self._map = host, Judge(host, scenarios[np.arange(plan.map_samples)], plan.kind)
        search = _grow_plants(*self._map, np.unique(task.rows), plan)
        if task.rows[0] == 0:  # all tasks share the solutions without a plant
            search.statuses += self._map[1].statuses
        return trials_tally(search)

    def _search(self, rows: Rows, typical_penetration: float) -> Search:
        plan = self._plan
        with self._lock:
            if typical_penetration not in self._hosts:
                self._hosts[typical_penetration] = self._host(plan.sites, typical_penetration)
        host = self._hosts[typical_penetration]
        placements = Placements(plan.sites, plan.sizes, plan.seed, rows)
        judge = Judge(host, plan.scenarios[rows], plan.kind)
        search = Search(judge, np.arange(len(rows)), placements.kw, host.flow.block_size)
        search.statuses += judge.statuses
        return search

    def _host(self, sites: Sites, typical_penetration: float) -> Host:
        plan, shares = self._plan, sites.typical_kw / sites.typical_kw.sum()
        typical_kw = typical_penetration * sites.demand_kw * shares
        return Host(plan.study, sites.units, plan.output, typical_kw)


def _grow_plants(host: Host, judge: Judge, sites: Rows, plan: HostingPlan) -> Search:
    """A lone plant at each site and operating point, grown until enough samples have crossed."""
    samples, risk = plan.map_samples, plan.risk
    site_kw = alone_at(np.repeat(sites, samples), host.site_count)

    def matters() -> Any:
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
