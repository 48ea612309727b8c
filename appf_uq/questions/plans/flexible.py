"""The limit on a plant's power that keeps the feeder within its criteria at each step.

A step is first limited by bisection, from the controls' state without the plant. The whole series
is then followed with those limits, and the steps that still violate are limited further.
"""

from collections import Counter
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from appf_uq.base.arguments import fraction
from appf_uq.base.job import Job, Worker
from appf_uq.base.storage import Arrays
from appf_uq.base.tally import Tally
from appf_uq.engine.solution import Solution
from appf_uq.engine.step_flow import StepFlow
from appf_uq.grid.adding.der import DER, PV, Battery, Wind
from appf_uq.jit.lanes import Array
from appf_uq.questions.findings import Findings
from appf_uq.questions.plans.alternatives import Alternative
from appf_uq.questions.plans.trials import on_same_scenarios
from appf_uq.questions.risk.definition import runner_for
from appf_uq.questions.risk.plan import Plan
from appf_uq.questions.series.model import SeriesModel
from appf_uq.questions.series.running import series_purpose
from appf_uq.samplers import Design, mean_interval

MAX_STEPS = 2 * 10**7
"""Of all scenarios together, whose limits are kept."""
_BISECTIONS, _MOST_PASSES, _SCENARIOS_PER_TASK = 8, 12, 8
_WINDOW_VALUES = 2**21
_YEAR_H = 8760


def flexible_limits(series: SeriesModel, der: DER, risk: float, draws: Plan, job: Job) -> Findings:
    if isinstance(der, Battery):
        raise ValueError(
            "A flexible connection is PV, wind or a charger. A battery could wait for room, so "
            "give its rating as PV for the export limit, or as a charger for the import limit."
        )
    if not (isinstance(der, DER) and (der.bus or der.customer)):
        raise ValueError(
            f"A flexible connection is PV, wind or a charger with a place, such as "
            f"uq.PV(2000, bus='b1'), not {der!r:.80}."
        )
    if series.schedule.fleets:
        raise ValueError(
            "Flexible limits cannot be found beside batteries that are dispatched by a reading, "
            "since those would answer each limit. Leave them out, or give them a profile."
        )
    if draws.samples * series.steps > MAX_STEPS:
        raise ValueError(f"Scenarios times steps may be {MAX_STEPS:,} at most. Take fewer.")
    risk, design = fraction("risk", risk), draws.design(series.inputs or series.snapshot.inputs)
    worker = _Limiting((on_same_scenarios(series, Alternative(der=der)), design))
    starts, size = range(0, design.size, _SCENARIOS_PER_TASK), design.size
    tasks = (range(k, min(k + _SCENARIOS_PER_TASK, size)) for k in starts)
    purpose = job.checkpoint and ["flexible", der.to_dict(), series_purpose(series, design)]
    threads, one = job.workers(series.threads), replace(draws, samples=1)
    with runner_for(job, series.snapshot, one, size, threads, purpose) as runner:
        rows = runner.run(_Limiting.tally, worker, tasks, Tally).rows("steps")
    tables, cap_kw = _tables(series, rows, der.kw, risk)
    facts: dict[str, Any] = {
        "samples": size,
        "seed": draws.seed,
        "risk": risk,
        "fixed_cap_kw": cap_kw,
    }
    facts |= {
        "plant": worker.unit.element,
        "kw": der.kw,
        "span_h": series.steps * series.clock.step_h,
    }
    facts |= {"hours_left": float(rows["violates"].sum(axis=1).mean() * series.clock.step_h)}
    schedule = worker.series.schedule
    facts["under_clear_sky"] = worker.unit.element in schedule.under_clear_sky
    facts["is_steady"] = worker.unit.element not in schedule.changing
    return Findings(worker.series.feeder, tables, facts | {"notes": worker.series.notes})


def _tables(
    series: SeriesModel, rows: Arrays, rating_kw: float, risk: float
) -> tuple[dict[str, pd.DataFrame], float]:
    clock, limit_kw, wanted_kw = series.clock, rows["limit_kw"], rows["wanted_kw"].astype(float)
    # The k-th lowest of n is passed by a fresh scenario with the chance k / (n + 1).
    k = max(int(risk * (len(limit_kw) + 1)), 1) - 1
    cap_kw = float(np.sort(np.where(limit_kw < wanted_kw, limit_kw, rating_kw).min(axis=1))[k])
    hours = np.floor(clock.since_midnight_s(np.arange(clock.steps)) / 3600 + 1e-9)
    firsts = np.flatnonzero(np.diff(hours, prepend=-1))
    by_hour = np.sort(np.minimum.reduceat(limit_kw, firsts, axis=1), axis=0).astype(float)
    limits = {"limit_kw": by_hour[k], "median_kw": by_hour[(len(by_hour) - 1) // 2]}
    limits["wanted_kw"] = np.maximum.reduceat(wanted_kw, firsts, axis=1).mean(axis=0)
    schedule_kw = np.repeat(by_hour[k], np.diff(firsts, append=clock.steps))
    caps = {"flexible": limit_kw, "hourly schedule": schedule_kw, "fixed cap": cap_kw}
    per_year = _YEAR_H / clock.steps
    lost = per_year * np.column_stack(
        [np.maximum(wanted_kw - cap, 0).sum(axis=1) for cap in caps.values()]
    )
    mean, whole_kwh = (
        mean_interval(lost, np.ones(len(lost))),
        per_year * wanted_kw.sum(axis=1).mean(),
    )
    ends = (mean.ci_low.clip(0), mean.ci_high) if series.input_names else (mean.value,) * 2
    energy = {"curtailed_kwh_per_year": mean.value, "ci_low": ends[0], "ci_high": ends[1]}
    energy |= {
        "curtailed_share": mean.value / (whole_kwh or 1.0),
        "available_kwh_per_year": whole_kwh,
    }
    of_day = (
        pd.DataFrame(limits)
        .groupby((hours[firsts] % 24).astype(int))
        .agg({"limit_kw": "min", "median_kw": "median", "wanted_kw": "max"})
    )
    tables = {
        "curtailment": pd.DataFrame(energy, pd.Index(list(caps), name="connection")),
        "limits": pd.DataFrame(
            limits, pd.Index(list(map(clock.time_name, firsts.tolist())), name="time")
        ),
        "limits_by_hour": of_day.rename_axis("hour"),
    }
    return tables, cap_kw


class _Limiting(Worker[tuple[SeriesModel, Design]]):
    """The plant follows its profile, but at the size 0. A twin gives the power that is tried."""

    @property
    def series(self) -> SeriesModel:
        return self._plan[0]

    @property
    def unit(self) -> DER:
        return self.series.feeder.der[-1]

    @cached_property
    def _flow(self) -> StepFlow:
        series, unit, own = self.series, self.unit, self.series.flow
        at_rating: Any = {PV: {"irradiance": 1.0, "cut_in": 0.0}, Wind: {"speed_m_s": None}}
        twin = unit.copy_with(name=f"{unit.name} twin", **at_rating.get(type(unit), {}))
        return StepFlow(
            series.schedule.feeder.with_der([twin]),
            vary=[*own.vary, f"{unit.element}:size", twin.element],
            nominal=np.append(series.nominal, [0.0, 0.5]),
            start=own.start,
            outputs=series.snapshot.checked_outputs,
            **series.snapshot.options | {"threads": 1},  # type: ignore[arg-type]
        )

    def tally(self, scenarios: range) -> Tally:
        series, flow, count = self.series, self._flow, len(scenarios)
        x = self._plan[1].draws(scenarios.start, scenarios.stop).x[:, : len(series.input_names)]
        course, device = series.begin(x), series.extended.driver_index[self.unit.element]
        states = [np.tile(flow.state_at(series.snapshot.start_state.positions), (count, 1, 1))] * 2
        length, parts = max(_WINDOW_VALUES // (count * len(series.feeder.nodes)), 24), []
        while (first := course.step) < series.steps:
            table = course.advance(length)
            wanted_kw = abs(series.flow.device_kw(table.reshape(-1, table.shape[2]))[:, device])
            wanted_kw = np.minimum(wanted_kw, self.unit.kw)  # An input of the loads may reach it.
            window = _Window(
                flow, series, np.pad(table, ((0, 0), (0, 0), (0, 2))), first, states[0]
            )
            limit, violates, after = window.limits(wanted_kw / self.unit.kw, states[1])
            states = [window.without.before[:, -1], after]
            parts.append(
                [each.reshape(count, -1) for each in (limit * self.unit.kw, wanted_kw, violates)]
            )
        limit_kw, wanted_kw, violates = (np.hstack(each) for each in zip(*parts, strict=True))
        rows = {
            "limit_kw": limit_kw.astype(np.float32),
            "wanted_kw": wanted_kw.astype(np.float32),
            "violates": violates,
        }
        return Tally(Counter(solved=count), kept={"steps": [rows]})


class _Window:
    """Some steps of some scenarios, as rows. Powers are shares of the plant's rating."""

    def __init__(
        self, flow: StepFlow, series: SeriesModel, table: Array, first: int, state: Array
    ) -> None:
        self._flow, self._table, self._criteria = flow, table, series.snapshot.criteria
        self._outputs = set(series.snapshot.checked_outputs)
        self.without = flow.follow(table, state, self._outputs)
        self._series, self._steps = series, np.tile(first + np.arange(table.shape[1]), len(table))
        without = series.in_season(self.without.solution, self._steps)
        self._allowed = [
            each.allowed(each.signed(without), flow.tol_pu, "new_or_worsened")
            for each in self._criteria
        ]

    def _violates(self, solution: Solution, rows: Array) -> Array:
        solution = self._series.in_season(solution, self._steps[rows])
        found = ~solution.solved | ~self.without.solution.solved[rows]
        for each, allowed in zip(self._criteria, self._allowed, strict=True):
            found |= (each.signed(solution) > allowed[rows]).any(axis=1)
        return found

    def _passes(self, rows: Array, shares: Array, before: Array) -> Array:
        inputs = self._table.reshape(-1, self._table.shape[2])[rows]
        inputs[:, -1] = shares
        state = np.concatenate(before[:, :-1])[rows]
        return ~self._violates(self._flow.solve_after(inputs, state, held=False), rows)

    def _largest(self, rows: Array, high: Array, before: Array) -> Array:
        """A share that passes, just under one that does not. ``high`` is known to fail."""
        low = np.zeros(len(rows))
        for _ in range(_BISECTIONS if len(rows) else 0):
            passes = self._passes(rows, middle := (low + high) / 2, before)
            low, high = np.where(passes, middle, low), np.where(passes, high, middle)
        return low

    def limits(self, wanted: Array, state: Array) -> tuple[Array, Array, Array]:
        """Each step's limit, whether it still violates, and the controls' state at the end."""
        every, limit, before = np.arange(len(wanted)), np.ones(len(wanted)), self.without.before
        rows = every[~self._passes(every, limit, before)]
        limit[rows] = self._largest(rows, limit[rows], before)
        for left in range(_MOST_PASSES, -1, -1):
            table, given = self._table.copy(), np.minimum(wanted, limit)
            table[..., -1] = given.reshape(table.shape[:2])
            steps = self._flow.follow(table, state, self._outputs)
            violates = self._violates(steps.solution, every) & self.without.solution.solved
            if not (left and len(rows := every[violates & (given > 0)])):
                break
            limit[rows] = self._largest(rows, given[rows], steps.before)
        return limit, violates, steps.before[:, -1]
