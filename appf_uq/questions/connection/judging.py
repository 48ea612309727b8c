"""Solves one request at its operating points: as asked, at other sizes and settings."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from appf_uq.base.job import Worker
from appf_uq.base.runner import Runner
from appf_uq.base.storage import Arrays
from appf_uq.base.tally import Tally
from appf_uq.questions.added_der.criteria import CRITERIA, IS_HELD, Paired
from appf_uq.questions.added_der.crossings import Trials, earliest, trials_tally
from appf_uq.questions.added_der.host import Host
from appf_uq.questions.added_der.marching import Aim, March, enough_for
from appf_uq.questions.added_der.points import Points
from appf_uq.questions.added_der.sites import Floats, Rows, in_pieces
from appf_uq.questions.connection.plan import AS_ASKED, ConnectionPlan, Units
from appf_uq.questions.connection.record import (
    OUTCOME,
    ConnectionFindings,
)

ABSURD_STEP_PU = 0.3
_POINTS_PER_TASK = 256
_PILOT_POINTS = 128

Variant = tuple[Units, float]
"""The request with other settings, and a limit on its power."""


@dataclass(frozen=True, eq=False)
class _Task:
    rows: Rows
    """Samples, or else the corners."""
    are_corners: bool = False
    variants: Sequence[Variant] = ()

    def __len__(self) -> int:
        return len(self.rows)


class Judging(Worker[ConnectionPlan]):
    def stage(self, runner: Runner, work: Any, variants: Sequence[Variant] = ()) -> Arrays:
        """The samples' rows, and then those of the corners."""
        plan, counts = self._plan, work is Judging.as_asked
        pieces = in_pieces(np.arange(plan.samples), _POINTS_PER_TASK)
        tasks = (_Task(rows, variants=variants) for rows in pieces)
        drawn = runner.run(work, self, tasks, Tally, counts=counts).rows("found")
        task = _Task(np.arange(len(plan.corner_names)), True, variants)
        at_corners = runner.run(work, self, [task], Tally, counts=False).rows("found")
        return {name: np.concatenate([drawn[name], at_corners[name]]) for name in drawn}

    def _host(self, units: Units = ()) -> Host:
        plan = self._plan
        units, outputs = units or plan.units, (*plan.gauges.outputs, "curtailed_kw")
        build = partial(
            Host, plan.study, units, plan.output, standing=plan.accepted, outputs=outputs
        )
        return self._built(units, build)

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
        outcomes = self._outcomes(self._paired(corners))
        return ConnectionFindings(np.concatenate(trials), {AS_ASKED: outcomes}, is_oversized=True)

    def as_asked(self, task: _Task) -> Tally:
        ways = self._paired(task)
        trials = self._sizes(task, ways, self._plan.most_kw)
        return _tally(task, trials=trials, outcomes=self._outcomes(ways))

    def limits(self, task: _Task) -> Tally:
        trials = self._sizes(task, self._paired(task), self._plan.kw, as_limits=True)
        return _tally(task, trials=trials)

    def variants(self, task: _Task) -> Tally:
        ways = self._paired(task)
        found = [self._outcomes(ways, *variant) for variant in task.variants]
        return _tally(task, outcomes=np.column_stack(found))

    def at_corners(self) -> tuple[list[str], Floats]:
        """The branches that the request overloads there, and how far it moves each bus."""
        host, gauges = self._host(), self._plan.gauges
        (paired,) = self._paired(_Task(np.arange(len(self._plan.corner_names)), True))
        kw = np.tile(host.rating_kw, (len(paired.points), 1))
        fails, thermal = paired.failing_places(host, kw), CRITERIA.index("thermal")
        branches = gauges.criterion_places(thermal) if gauges.applies[thermal] else ()
        return [gauges.places[k] for k in branches if fails[:, k].any()], paired.moves_pu(host, kw)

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

    def _outcomes(self, ways: list[Paired], units: Units = (), limit_kw: float = np.inf) -> Any:
        """Each point with the worse of its ways, by criterion."""
        found, *others = (self._judge(paired, units, limit_kw) for paired in ways)
        for other in others:
            alike = other["fails"] == found["fails"]
            is_worse = np.where(alike, other["worst"] > found["worst"], other["fails"])
            for field in ("fails", "worst", "place"):
                found[field][is_worse] = other[field][is_worse]
            found["lost"] |= other["lost"]
            for field in ("running_kw", "curtailed_kw"):
                found[field] = (found[field] + other[field]) / 2
        return found

    def _judge(self, paired: Paired, units: Units, limit_kw: float) -> Any:
        host, rows = self._host(units), np.arange(len(paired.points))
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
