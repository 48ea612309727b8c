"""The searches of a hosting capacity: of random placements, of services and by bus."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from appf_uq.base.job import Worker
from appf_uq.base.runner import Runner
from appf_uq.base.storage import Arrays
from appf_uq.base.tally import Tally
from appf_uq.questions.added_der.criteria import CRITERIA, Paired
from appf_uq.questions.added_der.crossings import (
    TRIAL,
    Trials,
    capacities,
    earliest,
    lowest_of,
    trials_tally,
)
from appf_uq.questions.added_der.host import Host
from appf_uq.questions.added_der.marching import Aim, March, SiteKw, enough_for
from appf_uq.questions.added_der.points import Scenarios
from appf_uq.questions.added_der.sites import (
    Floats,
    Placements,
    Rows,
    alone_at,
    bus_sites,
    in_pieces,
)
from appf_uq.questions.hosting.map_buses import MOST_PER_DEMAND
from appf_uq.questions.hosting.plan import MAX_PENETRATION, HostingPlan

_PLACEMENTS_PER_TASK = 256
_SERVICE_PLACEMENTS = 256
_TRIALS_PER_TASK = 1600
_BUSES_PER_HOST = 128
_MOVING_PLACEMENTS = 16


@dataclass(frozen=True, eq=False)
class _Task:
    rows: Rows
    """Placements, or each trial's place among the map's buses."""
    aim: Aim
    excused: frozenset[int]
    """The places that are not judged."""
    at_kw: float | None = None
    """A size at which to note every place that fails."""

    def __len__(self) -> int:
        return len(self.rows)


class Stages:
    """Tasks depend on the plan alone, and not on the threads or the workers."""

    def __init__(self, plan: HostingPlan, runner: Runner) -> None:
        self._plan, self._runner, self._job = plan, runner, _Hosting(plan)
        self._most_kw = (plan.max_penetration or MOST_PER_DEMAND) * plan.sites.demand_kw
        self.statuses = Counter[str]()

    def _run(
        self, work: Any, tasks: Iterable[_Task], *, counts: bool = False, unit: int = 1
    ) -> Arrays:
        total = self._runner.run(work, self._job, tasks, Tally, counts=counts, unit=unit)
        self.statuses.update({status: int(total.stacked(status)[0]) for status in total.sums})
        return total.rows("found")

    def _tasks(self, count: int, excused: frozenset[int], **aims: bool) -> Iterator[_Task]:
        for rows in in_pieces(np.arange(count), _PLACEMENTS_PER_TASK):
            enough = enough_for(self._plan.risk, len(rows), is_part=len(rows) < count)
            yield _Task(rows, Aim(len(rows), enough, self._most_kw, is_lone=False, **aims), excused)

    def lowest(self, trials: Trials) -> Any:
        return lowest_of(capacities(trials, self._plan.risk, self._plan.gauges))

    def primary(self, *, counts: bool = True, lowest_only: bool = False) -> Trials:
        plan, aims = self._plan, {"lowest_only": lowest_only, "to_the_last": not lowest_only}

        def follow(counts: bool) -> Trials:
            tasks = self._tasks(plan.placements, plan.service_places, **aims)
            return self._run(_Hosting.placements, tasks, counts=counts)["trials"]

        trials = follow(counts)
        if not trials["judged"].any():
            raise ValueError(
                f"No sample of {plan.study.feeder.name} has a solution even without added "
                f"DER ({'; '.join(self.statuses)}). Check the sizes of the study's inputs."
            )
        if plan.max_penetration is None and not self.lowest(trials)["reached"]:
            self._most_kw = MAX_PENETRATION * plan.sites.demand_kw
            trials = follow(counts=False)
        return trials

    def moves_pu(self, kw: float) -> Floats:
        """By bus, how far the first placements move its voltage at this size."""
        plan, host = self._plan, self._job.host(None)
        rows = np.arange(min(plan.placements, _MOVING_PLACEMENTS))
        paired = Paired(host, plan.gauges, plan.scenarios.points(rows, plan.ways[0]))
        placed = Placements(plan.sites, plan.sizes, plan.seed, rows)
        return paired.moves_pu(host, placed.kw(rows, np.full(len(rows), kw)))

    def services(self, primary: Trials) -> tuple[Trials, Any]:
        """Their own trials, and how often each place fails at the primary's capacity."""
        plan, places = self._plan, len(self._plan.gauges.places)
        if not plan.service_places:
            return primary[:0], np.zeros(places)
        count = min(plan.placements, _SERVICE_PLACEMENTS)
        tasks = self._tasks(count, frozenset(range(places)) - plan.service_places, lowest_only=True)
        at_kw = self.lowest(primary)["capacity_kw"]
        found = self._run(_Hosting.placements, (replace(task, at_kw=at_kw) for task in tasks))
        return found["trials"], found["failures"].sum(axis=0) / count

    def buses(self) -> Trials:
        """A plant on the primary is judged there. One on a secondary is judged everywhere."""
        plan, samples = self._plan, self._plan.map_samples
        buses = np.arange(len(plan.map_buses.judged))
        by_bus = np.zeros((len(buses), samples, len(CRITERIA)), TRIAL)
        in_full = (buses < len(plan.map_buses.solved)) & plan.map_buses.in_full
        groups = np.column_stack([buses // _BUSES_PER_HOST, in_full, plan.mapped_on_secondary])
        tasks = []
        for group in np.unique(groups, axis=0):
            aim = Aim(samples, enough_for(plan.risk, samples), plan.map_max_kw, True, not group[1])
            excused = frozenset() if group[2] else plan.service_places
            own, most = buses[(groups == group).all(axis=1)], max(_TRIALS_PER_TASK // samples, 1)
            tasks += [
                _Task(np.repeat(some, samples), aim, excused) for some in in_pieces(own, most)
            ]
        if tasks:
            order = np.concatenate([task.rows[::samples] for task in tasks])
            found = self._run(_Hosting.buses, tasks, counts=True, unit=samples)
            by_bus[order] = found["trials"].reshape(by_bus.shape)
        return by_bus


class _Hosting(Worker[HostingPlan]):
    def host(self, first_bus: int | None) -> Host:
        """Of the placements, or of some buses: each idle site slows all others."""
        plan = self._plan

        def build() -> Host:
            units = plan.sites.units
            if first_bus is not None:
                buses = plan.map_buses.judged[first_bus:][:_BUSES_PER_HOST]
                units = bus_sites(plan.study.feeder, plan.template, buses).units
            return Host(plan.study, units, plan.output, outputs=plan.gauges.outputs)

        return self._built(first_bus, build)

    def _paired(self, host: Host, scenarios: Scenarios, rows: Rows, task: _Task) -> list[Paired]:
        points = (scenarios.points(rows, way) for way in self._plan.ways)
        return [Paired(host, self._plan.gauges, each, task.excused) for each in points]

    def placements(self, task: _Task) -> Tally:
        plan, host, every = self._plan, self.host(None), np.arange(len(task))
        ways = self._paired(host, plan.scenarios, task.rows, task)
        placed = Placements(plan.sites, plan.sizes, plan.seed, task.rows)
        trials, statuses = _march(ways, host, every, placed.kw, task.aim)
        statuses, more = sum((paired.statuses for paired in ways), statuses), {}
        if task.at_kw is not None:
            kw = placed.kw(every, np.full(len(task), task.at_kw))
            fails = np.any([paired.failing_places(host, kw) for paired in ways], axis=0)
            more["failures"] = fails.sum(axis=0, keepdims=True)
        return trials_tally(statuses, len(task), trials=trials, **more)

    def buses(self, task: _Task) -> Tally:
        plan, samples = self._plan, self._plan.map_samples
        host = self.host(first := int(task.rows[0]) // _BUSES_PER_HOST * _BUSES_PER_HOST)

        def pair() -> list[Paired]:
            scenarios = Scenarios(plan.study, plan.output, samples, plan.seed)
            return self._paired(host, scenarios, np.arange(samples), task)

        ways, point = self._built(task.excused, pair), np.arange(len(task)) % samples
        site_kw = alone_at(task.rows - first, host.site_count)
        trials, statuses = _march(ways, host, point, site_kw, task.aim)
        return trials_tally(statuses, len(task), trials=trials)


def _march(
    ways: list[Paired], host: Host, point: Rows, site_kw: SiteKw, aim: Aim
) -> tuple[Trials, Counter[str]]:
    marches = [March(paired, host, point, site_kw, aim) for paired in ways]
    statuses = sum((march.statuses for march in marches), Counter[str]())
    return earliest(np.array([march.trials for march in marches])), statuses
