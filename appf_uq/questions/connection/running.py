"""Judges requests to connect: as asked, at other sizes, and with the usual remedies."""

import time
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from appf_uq.base.job import Job, Worker
from appf_uq.base.runner import Runner
from appf_uq.base.storage import Arrays
from appf_uq.base.tally import Tally
from appf_uq.questions.added_der.criteria import IS_HELD, Paired
from appf_uq.questions.added_der.crossings import Trials, earliest, trials_tally
from appf_uq.questions.added_der.host import Host
from appf_uq.questions.added_der.marching import Aim, March, enough_for
from appf_uq.questions.added_der.points import Points
from appf_uq.questions.added_der.sites import Floats, Rows, in_pieces
from appf_uq.questions.connection.plan import ConnectionPlan
from appf_uq.questions.connection.record import (
    AS_ASKED,
    OUTCOME,
    ConnectionFindings,
    ConnectionRecord,
    largest,
)
from appf_uq.questions.risk.definition import runner_for
from appf_uq.questions.risk.plan import Plan
from appf_uq.samplers import LatinHypercube

ABSURD_STEP_PU = 0.3
_POINTS_PER_TASK = 256
_PILOT_POINTS = 128


@dataclass(frozen=True, eq=False)
class _Task:
    rows: Rows
    """Samples, or else the corners."""
    are_corners: bool = False
    limit_kw: float = np.inf

    def __len__(self) -> int:
        return len(self.rows)


def judge_requests(
    plans: Sequence[ConnectionPlan], job: Job, *, is_queue: bool
) -> list[tuple[ConnectionPlan, ConnectionFindings]]:
    """In their order, each together with those that have passed. They share their options."""
    first, judged = plans[0], []
    draws = Plan(first.samples, LatinHypercube(), first.seed)
    planned, threads = len(plans) * first.samples, job.workers(first.study.flow.threads)
    purpose = [plan.purpose for plan in plans]
    with runner_for(job, first.study, draws, planned, threads, purpose) as runner:
        accepted = first.accepted
        for asked in plans:
            began, plan = time.monotonic(), asked.beside(accepted)
            worker = _Judging(plan)
            if not worker.is_oversized():
                found = _judge(plan, worker, runner)
            else:
                found = worker.of_oversized()
                if not is_queue:
                    _refuse(plan, found)
                runner.skip(plan.samples)
            judged.append((plan, replace(found, seconds=time.monotonic() - began)))
            accepted += plan.units * ConnectionRecord(plan, found).passes
    return judged


def _refuse(plan: ConnectionPlan, found: ConnectionFindings) -> None:
    unit = plan.units[0]
    raise ValueError(
        f"{plan.kw:,g} kW at {unit.bus or unit.customer} is far beyond what "
        f"{plan.study.feeder.name} can carry: voltages collapse or move by over "
        f"{ABSURD_STEP_PU:g} pu. About {largest(plan, found.trials)['capacity_kw']:,.1f} kW pass "
        "there. Check the size and the place."
    )


def _judge(plan: ConnectionPlan, worker: "_Judging", runner: Runner) -> ConnectionFindings:
    def stage(work: Any, limit_kw: float = np.inf) -> Arrays:
        """The samples' rows, and then those of the corners."""
        pieces = in_pieces(np.arange(plan.samples), _POINTS_PER_TASK)
        tasks = (_Task(rows, limit_kw=limit_kw) for rows in pieces)
        drawn = runner.run(work, worker, tasks, Tally, counts=work is _Judging.as_asked).rows(
            "found"
        )
        task = _Task(np.arange(len(plan.corner_names)), True, limit_kw)
        at_corners = runner.run(work, worker, [task], Tally, counts=False).rows("found")
        return {name: np.concatenate([drawn[name], at_corners[name]]) for name in drawn}

    first = stage(_Judging.as_asked)
    if not first["trials"]["judged"][: plan.samples].any():
        raise ValueError(
            f"No sample of {plan.study.feeder.name} has a solution even without the request. "
            "Check the sizes of the study's inputs."
        )
    found = ConnectionFindings(first["trials"], {AS_ASKED: first["outcomes"]})
    if not plan.tries_remedies or ConnectionRecord(plan, found).passes:
        return found
    sizes = stage(_Judging.limits)["trials"] if plan.output.varies else first["trials"]
    limit_kw = float(largest(plan, sizes)["capacity_kw"])
    if not plan.output.varies:  # from a size to the power that it runs at
        limit_kw *= plan.running_kw(plan.corners).max() / plan.kw
    others = stage(_Judging.remedies, limit_kw)["outcomes"]
    by_name = dict(zip([*plan.remedies, plan.limit_name], others.T, strict=True))
    return replace(found, outcomes=found.outcomes | by_name, limit_kw=limit_kw)


class _Judging(Worker[ConnectionPlan]):
    def _host(self, name: str = AS_ASKED) -> Host:
        plan = self._plan
        units, outputs = plan.remedies.get(name, plan.units), (*plan.gauges.outputs, "curtailed_kw")
        build = partial(
            Host, plan.study, units, plan.output, standing=plan.accepted, outputs=outputs
        )
        return self._built(name, build)

    def _paired(self, task: _Task) -> list[Paired]:
        """For each way in which the request runs."""
        plan = self._plan
        drawn = (plan.scenarios.points(task.rows, way) for way in plan.ways)
        ways = [plan.corners] if task.are_corners else drawn
        return [Paired(self._host(), plan.gauges, points) for points in ways]

    def is_oversized(self) -> bool:
        """Thousands of power flows that far out would take hours, and tell nothing."""
        host, corners = self._host(), self._plan.corners
        without = host.solve(corners)
        rows = np.flatnonzero(without.converged)
        kw = np.tile(host.rating_kw, (len(rows), 1))
        held = host.solve_after(corners[rows], kw, without.state[rows], held=True)
        step_pu = abs(held.magnitude_pu - without.magnitude_pu[rows]).max(axis=1)
        return bool(len(rows)) and not np.any(step_pu < ABSURD_STEP_PU)

    def of_oversized(self) -> ConnectionFindings:
        """It is judged at the corners alone, and fewer samples tell what size would pass."""
        plan = self._plan
        pilot = _Task(np.arange(min(_PILOT_POINTS, plan.samples)))
        corners = _Task(np.arange(len(plan.corner_names)), True)
        most_kw = min(plan.most_kw, 5 * plan.demand_kw or np.inf)
        trials = [self._sizes(task, self._paired(task), most_kw) for task in (pilot, corners)]
        outcomes = self._outcomes(self._paired(corners), AS_ASKED, np.inf)
        return ConnectionFindings(np.concatenate(trials), {AS_ASKED: outcomes}, is_oversized=True)

    def as_asked(self, task: _Task) -> Tally:
        ways = self._paired(task)
        trials = self._sizes(task, ways, self._plan.most_kw)
        return _tally(task, trials=trials, outcomes=self._outcomes(ways, AS_ASKED, np.inf))

    def limits(self, task: _Task) -> Tally:
        trials = self._sizes(task, self._paired(task), self._plan.kw, as_limits=True)
        return _tally(task, trials=trials)

    def remedies(self, task: _Task) -> Tally:
        ways = self._paired(task)
        found = [self._outcomes(ways, name, np.inf) for name in self._plan.remedies]
        found.append(self._outcomes(ways, AS_ASKED, task.limit_kw))
        return _tally(task, outcomes=np.column_stack(found))

    def _limited(self, points: Points, limit_kw: Any) -> Floats:
        """The share of the plant that runs under a limit on its power."""
        with np.errstate(over="ignore"):
            return np.minimum(limit_kw / np.maximum(self._plan.running_kw(points), 1e-300), 1.0)

    def _sizes(
        self, task: _Task, ways: list[Paired], most_kw: float, *, as_limits: bool = False
    ) -> Trials:
        """The kW at which each point first fails: of the plant's size, or of a limit on it."""
        plan, host, count = self._plan, self._host(), len(task)
        enough = (
            1 if task.are_corners else enough_for(plan.risk, count, is_part=count < plan.samples)
        )
        is_lone = not plan.output.varies
        aim = Aim(count, enough, most_kw, is_lone, lowest_only=True, asked_kw=plan.kw)

        def march(paired: Paired) -> Trials:
            def site_kw(which: Rows, kw: Floats) -> Floats:
                shares = self._limited(paired.points[which], kw) if as_limits else kw / plan.kw
                return shares[:, None] * host.rating_kw

            return March(paired, host, np.arange(count), site_kw, aim).trials

        return earliest(np.array([march(paired) for paired in ways]))

    def _outcomes(self, ways: list[Paired], name: str, limit_kw: float) -> Any:
        """Each point with the worse of its ways, by criterion."""
        found, *others = (self._judge(paired, name, limit_kw) for paired in ways)
        for other in others:
            alike = other["fails"] == found["fails"]
            is_worse = np.where(alike, other["worst"] > found["worst"], other["fails"])
            for field in ("fails", "worst", "place"):
                found[field][is_worse] = other[field][is_worse]
            found["lost"] |= other["lost"]
            for field in ("running_kw", "curtailed_kw"):
                found[field] = (found[field] + other[field]) / 2
        return found

    def _judge(self, paired: Paired, name: str, limit_kw: float) -> Any:
        host, rows = self._host(name), np.arange(len(paired.points))
        shares, found = self._limited(paired.points, limit_kw), np.zeros(len(rows), OUTCOME)
        for held in (True, False):
            solution, tables = paired.solve(host, rows, shares[:, None] * host.rating_kw, held=held)
            own = held == IS_HELD
            measures = paired.measure(tables, rows, rows, own, paired.origin, rows)
            for field in ("worst", "place"):
                found[field][:, own] = measures[field][:, own]
            found["fails"][:, own] = measures["excess"][:, own] > 0
            found["lost"][:, own] = ~(solution.solved & paired.judged)[:, None]
        found["running_kw"] = self._plan.running_kw(paired.points)
        found["curtailed_kw"] = solution.typical("curtailed_kw") - paired.at_origin.curtailed_kw
        found["curtailed_kw"] += (1 - shares) * found["running_kw"]
        return found


def _tally(task: _Task, **columns: Any) -> Tally:
    return trials_tally(Counter(), len(task), **columns)
