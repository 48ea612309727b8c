"""Judges one request to connect: as asked, at other sizes, and with the usual remedies."""

import threading
import time
from collections import Counter
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from appf_uq.base.progress import Progress
from appf_uq.base.runner import Runner
from appf_uq.base.storage import Arrays
from appf_uq.base.tally import Tally
from appf_uq.planning.connection_plan import ConnectionPlan
from appf_uq.planning.connection_record import (
    AS_ASKED,
    OUTCOME,
    ConnectionFindings,
    ConnectionRecord,
    largest_kw,
)
from appf_uq.planning.criteria import IS_HELD, Paired
from appf_uq.planning.host import Host
from appf_uq.planning.marching import Aim, March, enough_for
from appf_uq.planning.sites import Floats, Rows, in_pieces
from appf_uq.runs.plan import Plan
from appf_uq.runs.running import CheckpointPlace, open_checkpoint
from appf_uq.samplers import LatinHypercube

_POINTS_PER_TASK = 256
_PILOT_POINTS, _ABSURD_STEP_PU = 8, 0.3


@dataclass(frozen=True, eq=False)
class _Task:
    rows: Rows
    limit_kw: float = np.inf

    def __len__(self) -> int:
        return len(self.rows)


def judge_request(
    plan: ConnectionPlan, threads: int, checkpoint: CheckpointPlace, client: Any, progress: Progress
) -> ConnectionFindings:
    began, job = time.monotonic(), _Job(plan)
    store = open_checkpoint(
        checkpoint, plan.study, Plan(plan.samples, LatinHypercube(), plan.seed), plan.purpose
    )
    with Runner(plan.samples, threads, store, client, progress) as runner:

        def stage(work: Any, limit_kw: float = np.inf) -> Arrays:
            tasks = (
                _Task(rows, limit_kw)
                for rows in in_pieces(np.arange(plan.samples), _POINTS_PER_TASK)
            )
            return runner.run(work, job, tasks, Tally, counts=work is _Job.as_asked).rows("found")

        first = stage(_Job.as_asked)
        if not first["trials"]["judged"].any():
            raise ValueError(
                f"No sample of {plan.study.feeder.name} has a solution even without the request. "
                "Check the sizes of the study's inputs."
            )
        found = ConnectionFindings(first["trials"], {AS_ASKED: first["outcomes"]})
        if plan.tries_remedies and not ConnectionRecord(plan, found).passes:
            sizes = stage(_Job.limits)["trials"] if plan.output.varies else first["trials"]
            limit_kw = largest_kw(plan, sizes)
            if not plan.output.varies:  # from a size to the power that it runs at
                limit_kw *= plan.running_kw(np.ones((1, 1)))[0] / plan.kw
            others = stage(_Job.remedies, limit_kw)["outcomes"]
            names = [*plan.remedies, f"{'import' if plan.is_load else 'export'} limit"]
            outcomes_by_name = found.outcomes | dict(zip(names, others.T, strict=True))
            found = replace(found, outcomes=outcomes_by_name, limit_kw=limit_kw)
    return replace(found, seconds=time.monotonic() - began)


class _Job:
    """What a thread or a worker does for each task. Its power flows are built on first use."""

    def __init__(self, plan: ConnectionPlan) -> None:
        self._plan, self._lock, self._hosts = plan, threading.Lock(), dict[str, Host]()

    def __reduce__(self) -> tuple[Any, ...]:
        return _Job, (self._plan,)

    def _host(self, name: str = AS_ASKED) -> Host:
        plan = self._plan
        with self._lock:
            if name not in self._hosts:
                units, outputs = (
                    plan.remedies.get(name, plan.units),
                    (*plan.gauges.outputs, "curtailed_kw"),
                )
                self._hosts[name] = Host(
                    plan.study, units, plan.output, standing=plan.accepted, outputs=outputs
                )
            return self._hosts[name]

    def _paired(self, task: _Task) -> Paired:
        return Paired(self._host(), self._plan.gauges, self._plan.scenarios[task.rows])

    def as_asked(self, task: _Task) -> Tally:
        paired = self._paired(task)
        trials = self._sizes(paired, lambda which, kw: kw / self._plan.kw, self._plan.most_kw)
        if task.rows[0] == 0:
            self._refuse_collapse(paired, trials)
        return _tally(task, trials=trials, outcomes=self._judge(paired, AS_ASKED, np.inf))

    def _refuse_collapse(self, paired: Paired, trials: Any) -> None:
        """Thousands of power flows that far out would take hours, and tell nothing."""
        plan, host = self._plan, self._host()
        order = np.argsort(-plan.running_kw(paired.points), kind="stable")
        rows = order[paired.judged[order]][:_PILOT_POINTS]
        solution = paired.solve(host, rows, np.tile(host.rating_kw, (len(rows), 1)), held=True)[0]
        step_pu = abs(solution.magnitude_pu - paired.without.magnitude_pu[rows]).max(axis=1)
        if len(rows) and not (step_pu < _ABSURD_STEP_PU).any():
            unit = plan.units[0]
            raise ValueError(
                f"{plan.kw:,g} kW at {unit.bus or unit.customer} is far beyond what "
                f"{plan.study.feeder.name} can carry: voltages collapse or move by over "
                f"{_ABSURD_STEP_PU:g} pu. About {largest_kw(plan, trials):,.1f} kW pass there. "
                "Check the size and the place."
            )

    def limits(self, task: _Task) -> Tally:
        paired = self._paired(task)
        return _tally(
            task, trials=self._sizes(paired, partial(self._limited, paired), self._plan.kw)
        )

    def remedies(self, task: _Task) -> Tally:
        paired = self._paired(task)
        found = [self._judge(paired, name, np.inf) for name in self._plan.remedies]
        return _tally(
            task, outcomes=np.column_stack([*found, self._judge(paired, AS_ASKED, task.limit_kw)])
        )

    def _limited(self, paired: Paired, which: Rows, limit_kw: Any) -> Floats:
        """The share of the plant that runs under a limit on its power."""
        return np.minimum(
            limit_kw / np.maximum(self._plan.running_kw(paired.points[which]), 1e-300), 1.0
        )

    def _sizes(self, paired: Paired, share: Any, most_kw: float) -> Any:
        plan, host, count = self._plan, self._host(), len(paired.points)
        enough = enough_for(plan.risk, count, is_part=count < plan.samples)
        aim = Aim(count, enough, most_kw, is_lone=not plan.output.varies, lowest_only=True)
        march = March(
            paired, host, np.arange(count), lambda *at: share(*at)[:, None] * host.rating_kw, aim
        )
        return march.trials

    def _judge(self, paired: Paired, name: str, limit_kw: float) -> Any:
        host, rows = self._host(name), np.arange(len(paired.points))
        with np.errstate(over="ignore"):
            shares = self._limited(paired, rows, limit_kw)
        found = np.zeros(len(rows), OUTCOME)
        for held in (True, False):
            solution, tables = paired.solve(host, rows, shares[:, None] * host.rating_kw, held=held)
            own = held == IS_HELD
            measures = paired.measure(tables, rows, rows, own, paired.tables, rows)
            lost = (~solution.solved & paired.judged)[:, None]
            for field in ("worst", "place"):
                found[field][:, own] = measures[field][:, own]
            found["fails"][:, own], found["lost"][:, own] = measures["excess"][:, own] > 0, lost
        found["unknown"] = ~paired.judged[:, None]
        found["running_kw"] = self._plan.running_kw(paired.points)
        found["curtailed_kw"] = solution.typical("curtailed_kw") - paired.without.curtailed_kw
        found["curtailed_kw"] += (1 - shares) * found["running_kw"]
        return found


def _tally(task: _Task, **rows: Any) -> Tally:
    tally = Tally(Counter(points=len(task)))
    tally.keep("found", rows)
    return tally
