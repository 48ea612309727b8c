"""Draw, solve and tally the scenarios of a time series."""

import hashlib
import time
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from appf_uq.base.job import Job
from appf_uq.base.storage import Arrays
from appf_uq.base.tally import Tally
from appf_uq.grid.shapes import Array
from appf_uq.questions.risk.definition import runner_for, variation_table
from appf_uq.questions.risk.plan import Plan
from appf_uq.questions.risk.run import RunRecord
from appf_uq.questions.series.ledger import Ledger
from appf_uq.questions.series.model import SeriesModel, tasks_of
from appf_uq.questions.series.processes import Noise, Pool
from appf_uq.questions.series.record import FAN_SCENARIOS, SeriesRecord, worst_day_of
from appf_uq.questions.series.scoring import Score
from appf_uq.questions.series.series_tally import SeriesTally, TimeTotals
from appf_uq.samplers import Design, Marginal
from appf_uq.samplers.laws.law_tables import to_table

_SETTLED_SCENARIOS = 32


def run(series: SeriesModel, plan: Plan, job: Job) -> SeriesRecord:
    began, design = time.monotonic(), plan.design(series.inputs or series.snapshot.inputs)
    if design.weighted:
        raise ValueError("A time series takes no weighted sampler. Use 'srs', 'lhs' or 'sobol'.")
    work, record = _Scenarios(series, design), RunRecord.of(plan, design)
    if job.client is None:
        _ = series.flow  # built once, before the threads need it
    size, threads = design.size, job.workers(series.threads)
    purpose = job.checkpoint and series_purpose(series, design)
    with runner_for(
        job, series.snapshot, replace(plan, samples=1), size, threads, purpose
    ) as runner:
        total = runner.run(_Scenarios.tally, work, tasks_of(size), SeriesTally)
        if worst_day_of(total) == 0 and series.clock.days > 1 and series.feeder.controls:
            total.sums["settling"] = {0: size * work.settling(total.rows("days")["state"])}
        day = worst_day_of(total)
        work = replace(work, day=day, states=total.rows("days")["state"][:, day])
        again = tasks_of(min(size, FAN_SCENARIOS))
        fan = runner.run(_Scenarios.replay, work, again, Tally, counts=False)
    return SeriesRecord(series, plan, replace(record, seconds=time.monotonic() - began), total, fan)


@dataclass(frozen=True, eq=False)
class _Scenarios:
    series: SeriesModel
    design: Design
    day: int = 0
    states: Any = None
    """Of the first scenarios' controls, when that day begins."""

    def _inputs(self, scenarios: range) -> Array:
        return self.design.draws(scenarios.start, scenarios.stop).x[
            :, : len(self.series.input_names)
        ]

    def tally(self, scenarios: range) -> SeriesTally:
        series, count = self.series, len(scenarios)
        score = Score(series.judge, count, len(series.feeder.controls))
        totals = TimeTotals(series.clock, series.snapshot, scenarios)
        ledger = Ledger(series.schedule.stores, series.clock, count)
        for _, steps in series.windows(
            self._inputs(scenarios), series.judge.outputs, ledger=ledger
        ):
            totals.add(steps, *score.add(steps))
        tally = totals.tally(score, keep_states=scenarios.start < FAN_SCENARIOS)
        if series.schedule.stores:
            rows = ledger.rows()
            tally.sums["charge_by_hour"] = {0: rows.pop("by_hour").sum(axis=0)}
            tally.keep("batteries", rows)
        return tally

    def settling(self, states: Array) -> Array:
        """What the first day's steps in violation and its severity gain in a scenario, if the
        controls start where that day leaves them.
        """
        series, scenarios, found = self.series, range(min(len(states), _SETTLED_SCENARIOS)), []
        x, end = self._inputs(scenarios), int(series.clock.day_starts[1])
        for state in (None, states[: len(scenarios), 1].astype(np.int64)):
            score = Score(series.judge, len(scenarios), len(series.feeder.controls))
            totals = TimeTotals(series.clock, series.snapshot, scenarios)
            for _, steps in series.windows(x, series.judge.outputs, 0, end, state):
                totals.add(steps, *score.add(steps))
            sums = totals.tally(score, keep_states=False).sums
            found.append([sums["calendar"][0][0, :, 1].sum(), sums["severity"][0][0]])
        return np.subtract(found[1], found[0]) / len(scenarios)

    def replay(self, scenarios: range) -> Tally:
        series, tally = self.series, Tally()
        first, end = series.clock.day_starts[self.day : self.day + 2].tolist()
        state = self.states[scenarios.start : scenarios.stop].astype(np.int64)
        parts = [
            (series.judge.traces(steps)[0], steps.before[:, 1:, 0].astype(np.int16))
            for _, steps in series.windows(
                self._inputs(scenarios), series.judge.outputs, first, end, state
            )
        ]
        traces, positions = (np.concatenate(each, axis=1) for each in zip(*parts, strict=True))
        tally.keep("day", {"traces": traces.astype(np.float32), "positions": positions})
        tally.statuses["replayed"] = len(scenarios)
        return tally


def series_purpose(series: SeriesModel, design: Design | None = None) -> dict[str, Any]:
    """All that the scenarios depend on, beyond the snapshot's study."""
    schedule, digest = series.schedule, hashlib.sha256()
    courses = dict.fromkeys(link.course for link in schedule.links if link.course)
    for course in courses:
        digest.update(np.ascontiguousarray(course.values).data)
        digest.update(repr([getattr(course, name) for name in ("step_s", "ahead_s")]).encode())
    places = {course: k for k, course in enumerate(courses)}
    for link in schedule.links:
        own = link.element, link.quantity, link.course and places[link.course], link.column
        digest.update(repr((*own, float(link.scale))).encode())
    if design is not None:
        digest.update(design.draws(0, 1).x.astype(np.float16).tobytes())
    return {
        "series": [
            getattr(design, "size", 0),
            series.steps,
            series.clock.step_s,
            series.clock.begin_s,
        ],
        "courses": digest.hexdigest(),
        "without": series.absent,
        **({"fleets": [repr(each) for each in schedule.fleets]} if schedule.fleets else {}),
        **({} if series.uncertainty else {"uncertainty": False}),
        "inputs": {key: variation_table(each) for key, each in series.variations.items()},
        "processes": {key: _process_table(each) for key, each in series.processes.items()},
        "rules": [asdict(rule) for rule in series.rules],
    }


def _process_table(process: Any) -> Arrays:
    fields = dict(vars(process))
    if isinstance(process, Noise):
        fields["variation"] = variation_table(process.variation)
    if isinstance(process, Pool):
        del fields["profiles"]
    return {
        name: to_table(each) if isinstance(each, Marginal) else each
        for name, each in fields.items()
    }
