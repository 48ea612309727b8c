"""Probabilistic hosting capacity: how much DER a feeder takes before violations become likely."""

import math
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from threadpoolctl import threadpool_limits

from appf_uq.engine.arguments import thread_count
from appf_uq.grid.der import DER
from appf_uq.study import hosting_map
from appf_uq.study.hosting_plan import HostingPlan
from appf_uq.study.hosting_result import Findings, HostingCapacity
from appf_uq.study.hosting_search import (
    FIRST_LOOK_EVERY,
    HUNTING,
    LOOK_AGAIN_BELOW,
    MAX_LOOKS,
    TRIAL,
    Host,
    Judge,
    Search,
    Trials,
    closest,
    decisive,
    reach_kw,
)
from appf_uq.study.hosting_sites import (
    Floats,
    Patterns,
    Placements,
    Rows,
    Scenarios,
    Sites,
    bus_sites,
)
from appf_uq.study.progress import ProgressBar

if TYPE_CHECKING:
    from appf_uq.study.study import Study

_PLACEMENTS_PER_TASK = 128
_BUSES_PER_TASK = 8
_PILOT_PLACEMENTS = 32
_PILOT_PENETRATIONS = (0.1, 0.2, 0.5, 1.0, 2.0, 4.0)
_PILOT_CROSSED = 0.9


def hosting_capacity(
    study: "Study",
    der: DER | None = None,
    *,
    risk: float = 0.05,
    placements: int = 1000,
    levels: int | Sequence[float] = 20,
    max_penetration: float | None = None,
    customers: Patterns | None = None,
    buses: Patterns | None = None,
    exclude: Patterns = (),
    match_load: bool | None = None,
    sizes: Any = None,
    output: Any = 1.0,
    kind: str = "new_or_worsened",
    extra_levels: int | None = None,
    all_levels: bool = False,
    map_buses: bool | int | Patterns = True,
    map_samples: int = 100,
    map_max_kw: float | None = None,
    rng: Any = None,
    threads: int | None = None,
    progress: bool | Callable[[int, int], None] = False,
) -> HostingCapacity:
    """The penetration at which the risk of a new violation first passes ``risk``.

    Each placement draws the study's inputs once and adds copies of ``der`` (by default PV as large
    as each customer's demand) at random sites. ``docs/hosting.md`` describes every option.
    """
    began = time.monotonic()
    plan = HostingPlan.of(
        study,
        der,
        risk=risk,
        placements=placements,
        levels=levels,
        max_penetration=max_penetration,
        customers=customers,
        buses=buses,
        exclude=exclude,
        match_load=match_load,
        sizes=sizes,
        output=output,
        kind=kind,
        extra_levels=extra_levels,
        all_levels=all_levels,
        map_buses=map_buses,
        map_samples=map_samples,
        map_max_kw=map_max_kw,
        rng=rng,
    )
    workers = study.flow.threads if threads is None else thread_count(threads)
    with ExitStack() as stack:
        if progress is True:
            progress = stack.enter_context(closing(ProgressBar()))
        stack.enter_context(threadpool_limits(1))
        pool, abandoned = ThreadPoolExecutor(workers), threading.Event()
        stack.callback(pool.shutdown, cancel_futures=True)
        stack.callback(abandoned.set)
        found = _Run(plan, pool, abandoned, progress or (lambda done, planned: None)).findings()
    return HostingCapacity(plan, found, seconds=time.monotonic() - began)


class _Run:
    """Tasks depend on the plan alone, so that the number of threads changes nothing."""

    def __init__(
        self,
        plan: HostingPlan,
        pool: ThreadPoolExecutor,
        abandoned: threading.Event,
        report: Callable[[int, int], None],
    ) -> None:
        self.plan, self._pool, self._abandoned, self._report = plan, pool, abandoned, report
        self._planned = plan.placements + len(plan.map_buses.solved) * plan.map_samples
        self._done = 0
        self._hosts: list[Host] = []

    def findings(self) -> Findings:
        self._advance(0)
        plan, sites = self.plan, self.plan.sites
        levels = plan.levels_up_to(plan.max_penetration or self._pilot())
        host = self._host(sites, levels[-1] / 4)
        trials, at_level = self._grow(host, levels * sites.demand_kw)
        self._refine(host, trials)
        by_bus = self._map() if plan.map_buses.solved else np.zeros((0, 0), TRIAL)
        statuses = sum((each.statuses for each in self._hosts), Counter[str]())
        return Findings(levels, trials, at_level, by_bus, tuple(host.places), dict(statuses))

    def _advance(self, trials: int) -> None:
        self._done += trials
        self._report(self._done, self._planned)

    def _host(self, sites: Sites, typical_penetration: float) -> Host:
        plan, shares = self.plan, sites.typical_kw / sites.typical_kw.sum()
        host = Host(
            plan.study,
            sites.units,
            plan.output,
            kind=plan.kind,
            typical_point=plan.typical_point,
            typical_kw=typical_penetration * sites.demand_kw * shares,
            abandoned=self._abandoned,
        )
        self._hosts.append(host)
        return host

    def _search(self, host: Host, rows: Rows) -> Search:
        plan = self.plan
        placements = Placements(plan.sites, plan.sizes, plan.seed, rows)
        judge = Judge(host, plan.scenarios[rows])
        return Search(judge, np.arange(len(rows)), placements.kw, host.flow.block_size)

    def _pilot(self) -> float:
        """A round penetration by which most of a few placements have crossed."""
        sites, rows = self.plan.sites, np.arange(min(_PILOT_PLACEMENTS, self.plan.placements))
        search = self._search(self._host(sites, _PILOT_PENETRATIONS[1]), rows)
        for penetration in _PILOT_PENETRATIONS:
            search.try_at(search.growing, penetration * sites.demand_kw)
            if search.growing.mean() <= 1 - max(_PILOT_CROSSED, (1 + self.plan.risk) / 2):
                break
        return penetration

    def _grow(self, host: Host, levels_kw: Floats) -> tuple[Trials, Rows | None]:
        """Every placement's trial and, if all levels are solved, its cause at each of them."""
        everywhere = self.plan.all_levels

        def grow(rows: Rows) -> tuple[Trials, Rows]:
            search = self._search(host, rows)
            judged = search.trials["judged"]
            causes = [search.try_at(judged if everywhere else search.growing, k) for k in levels_kw]
            return search.trials, np.where(judged, causes, HUNTING).T.astype(np.int8)

        parts = []
        rows = np.arange(self.plan.placements)
        for part in self._pool.map(grow, _in_pieces(rows, _PLACEMENTS_PER_TASK)):
            parts.append(part)
            self._advance(len(part[0]))
        trials, causes = (np.concatenate(each) for each in zip(*parts, strict=True))
        if not trials["judged"].any():
            raise ValueError(
                f"No sample of {self.plan.study.feeder.name} has a solution even without added "
                f"DER ({'; '.join(host.statuses)}). Check the sizes of the study's inputs."
            )
        return trials, causes if everywhere else None

    def _refine(self, host: Host, trials: Trials) -> None:
        """Close in on the crossings that decide the capacity, its interval and the maximum."""
        plan, looked_kw = self.plan, math.inf

        def look_below(upper_kw: float, levels: int, chosen: Any) -> None:
            grid = upper_kw, levels, plan.sites.demand_kw
            self._revisit(host, trials, chosen, lambda search: search.look_below(*grid))
            self._revisit(host, trials, decisive(trials, plan.risk), Search.narrow)

        self._revisit(host, trials, decisive(trials, plan.risk), Search.narrow)
        rough_levels = math.ceil(plan.extra_levels / FIRST_LOOK_EVERY)
        for _ in range(MAX_LOOKS if plan.extra_levels else 0):
            if (upper_kw := reach_kw(trials, plan.risk)) >= LOOK_AGAIN_BELOW * looked_kw:
                break
            look_below(upper_kw, rough_levels, trials["judged"])
            look_below(reach_kw(trials, plan.risk), plan.extra_levels, closest(trials, plan.risk))
            looked_kw = upper_kw
        last_kw = trials["crossed_kw"][trials["judged"]].max()
        if last_kw < math.inf:
            self._revisit(host, trials, trials["crossed_kw"] == last_kw, Search.narrow)

    def _revisit(
        self, host: Host, trials: Trials, chosen: Any, work: Callable[[Search], None]
    ) -> None:
        def revisit(rows: Rows) -> None:
            search = self._search(host, rows)
            search.trials[:] = trials[rows]
            work(search)
            trials[rows] = search.trials

        list(self._pool.map(revisit, _in_pieces(np.flatnonzero(chosen), _PLACEMENTS_PER_TASK)))

    def _map(self) -> Trials:
        plan, buses = self.plan, self.plan.map_buses.solved
        host = self._host(bus_sites(plan.study.feeder, plan.template, buses), 0.0)
        scenarios = Scenarios(plan.study, plan.output, plan.map_samples, plan.seed)
        judge = Judge(host, scenarios[np.arange(plan.map_samples)])
        grow = partial(hosting_map.grow_plants, host, judge, plan=plan)
        parts = []
        for part in self._pool.map(grow, _in_pieces(np.arange(len(buses)), _BUSES_PER_TASK)):
            parts.append(part)
            self._advance(part.size)
        return np.concatenate(parts)


def _in_pieces(rows: Rows, most: int) -> Iterator[Rows]:
    """An even number of them where it can be, so that two threads end together."""
    if len(rows):
        yield from np.array_split(rows, min(2 * math.ceil(len(rows) / most / 2), len(rows)))
