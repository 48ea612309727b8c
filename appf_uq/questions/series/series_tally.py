"""What a run keeps of its scenarios beside their metrics: where, when and for how long.

scenarios.*     a row each: metrics, operations, hunting_steps, worst_step, and rule_broken,
                rule_hours and rule_place
failed.*        the first steps of each scenario that have no solution
days.state      for the first scenarios, the controls when each day begins
sums.placesK    per column of criterion K: steps in violation to the powers 1 to 3, longest spells
sums.spreadK    how many scenarios have how many such steps, by ``STEP_BINS``
sums.whenK      those steps by hour of the day, and then by group of days
sums.settling   what the first day's steps in violation and its severity gain with settled controls
sums.calendar   (days, hours of the day, all and then any and each limit), in steps
sums.severity   per day, how near each scenario came to a limit
sums.curves     the steps beyond each of the ``CURVE_VALUES``, to the same powers
batteries.*     of each scenario and battery, a ledger's rows; sums.charge_by_hour goes with them
classes.*       of each scenario, the violated assets by kind and class, and whether it collapses
most.*          the largest over the scenarios of what those sums add up
"""

import numpy as np

from appf_uq.base.storage import Arrays
from appf_uq.base.tally import Tally
from appf_uq.engine.step_flow import Steps
from appf_uq.grid.shapes import Array
from appf_uq.model.criteria import LIMIT_NAMES
from appf_uq.model.feeder_model import FeederModel
from appf_uq.questions.series.clock import MAX_STEPS, Clock
from appf_uq.questions.series.scoring import TRACE_SIGNS, TRACES, Score

STEP_BINS = np.unique(np.append(0, np.rint(2 ** np.arange(0, np.log2(MAX_STEPS) + 0.25, 0.25))))
"""The most steps of each bin."""
_POINTS = 4001
_ORIGINS, _WIDTHS = np.array([[0.5, 0.5, 0.0, -20.0], [0.00025, 0.00025, 0.0025, 0.01]])
CURVE_VALUES = np.round(_ORIGINS[:, None] + _WIDTHS[:, None] * np.arange(_POINTS), 6)
CURVE_VALUES[-1] = np.sinh(CURVE_VALUES[-1])
"""Per trace. Power is in steps of 1%, whatever the size of the feeder."""
_FAILURES_KEPT = 5
_VOLTAGE_LIKE_FULL_LOADING_PU = 0.1


class SeriesTally(Tally):
    def keep(self, table: str, rows: Arrays) -> None:
        if table == "most" and (known := self.rows(table)):
            self.kept[table] = [{name: np.maximum(known[name], rows[name]) for name in known}]
        else:
            super().keep(table, rows)


class TimeTotals:
    """The calendar and the duration curves of some scenarios, window by window."""

    def __init__(self, clock: Clock, snapshot: FeederModel, scenarios: range) -> None:
        limits, controls = snapshot.limits, len(snapshot.feeder.controls)
        self._by_bus = [each for each in snapshot.criteria if each.held_pu is not None]
        self._clock, self._scenarios, count = clock, scenarios, len(scenarios)
        ends = limits.low_pu or 1.0, limits.high_pu or 1.0, limits.loading_pu or np.inf
        self._limits = np.array(ends)
        self._calendar = np.zeros((24 * clock.days, 2 + len(LIMIT_NAMES)))
        self._severity = np.full((count, clock.days), -1e3)
        self._between = np.zeros((count, len(TRACES), _POINTS + 2))
        self._states = np.zeros((count, clock.days, 2, controls), np.int16)
        self._failed: list[tuple[int, int, str]] = []
        self._failures_left = np.full(count, _FAILURES_KEPT)

    def add(self, steps: Steps, traces: Array, broken: Array) -> None:
        clock, solution, (count, length) = self._clock, steps.solution, traces.shape[:2]
        own = solution.start + np.arange(length)
        solved = solution.solved.reshape(count, length)
        hours = np.floor(clock.since_midnight_s(own) / 3600 + 1e-9).astype(int)
        firsts = np.flatnonzero(np.diff(hours, prepend=-1))
        by_step = np.column_stack([np.full(length, count), broken.sum(axis=0)])
        self._calendar[hours[firsts]] += np.add.reduceat(by_step, firsts)

        excess = TRACE_SIGNS[:3] * (traces[..., :3] - self._limits)
        for criterion in self._by_bus:
            excess[..., criterion.limit] = (
                criterion.severity(solution).max(axis=1).reshape(count, length)
            )
        voltage = np.fmax(excess[..., 0], excess[..., 1]) / _VOLTAGE_LIKE_FULL_LOADING_PU
        firsts = np.flatnonzero(np.diff(hours // 24, prepend=-1))
        days = hours[firsts] // 24
        nearest = np.fmax.reduceat(np.fmax(voltage, excess[..., 2]), firsts, 1)
        self._severity[:, days] = np.fmax(self._severity[:, days], nearest)
        begun = clock.day_starts[days] >= solution.start
        self._states[:, days[begun]] = steps.before[:, firsts[begun]]

        scaled = (traces - _ORIGINS) / _WIDTHS
        scaled[~solved, 0] = 0.0  # A collapse lies under every voltage.
        scaled[..., -1] = (np.arcsinh(traces[..., -1]) - _ORIGINS[-1]) / _WIDTHS[-1]
        # The number of values under each, with a last place for what is not known.
        gaps = np.fmin(np.ceil(scaled).clip(0, _POINTS), _POINTS + 1).astype(int)
        cells = (_POINTS + 2) * np.arange(count * len(TRACES)).reshape(count, 1, -1) + gaps
        np.add.at(self._between.reshape(-1), cells.ravel(), 1.0)

        for k in np.flatnonzero(~solved.all(axis=1)):
            for at in np.flatnonzero(~solved[k])[: self._failures_left[k]]:
                self._failed.append((self._scenarios[k], own[at], solution.status[k * length + at]))
                self._failures_left[k] -= 1

    def tally(self, score: Score, *, keep_states: bool) -> SeriesTally:
        tally, rows, clock = SeriesTally(), score.rows(), self._clock
        tally.statuses.update(
            np.where(rows["metrics"][:, -1] > 0, "with failed steps", "solved").tolist()
        )
        tally.keep("scenarios", rows)
        if keep_states:
            tally.keep("days", {"state": self._states})
        if self._failed:
            columns = map(np.array, zip(*sorted(self._failed), strict=True))
            tally.keep("failed", dict(zip(("scenario", "step", "status"), columns, strict=True)))
        under = np.cumsum(self._between[..., :-1], axis=-1)
        beyond = np.where(TRACE_SIGNS[:, None] < 0, under, under[..., -1:] - under)[..., :-1]
        sums = {
            "calendar": self._calendar.reshape(clock.days, 24, -1),
            "severity": self._severity.sum(axis=0),
            "curves": _powers(beyond).sum(axis=1),
        }
        sums["hunting_steps"] = np.array(float(score.hunting_steps.sum()))
        most = {"curves": np.array([beyond.max(axis=0), -beyond.min(axis=0)])}
        bins = np.searchsorted(STEP_BINS, clock.steps) + 1
        for k, watch in enumerate(score.of_criteria):
            count, spell = (watch.spells[name].astype(float) for name in ("count", "longest"))
            sums[f"places{k}"] = np.array([*_powers(count), spell]).sum(axis=1)
            sums[f"when{k}"] = watch.when.astype(float)
            most[f"places{k}"] = np.array([count, spell]).max(axis=1)
            sums[f"spread{k}"] = spread = np.zeros((bins, count.shape[1]))
            np.add.at(spread, (np.searchsorted(STEP_BINS, count), np.arange(count.shape[1])), 1.0)
        tally.sums = {name: {0: each} for name, each in sums.items()}
        tally.keep("most", most)
        counts = np.moveaxis(score.asset_counts(), -1, 0)
        tally.keep("classes", {"assets": counts, "collapses": rows["metrics"][:, -1] > 0})
        return tally


def _powers(values: Array) -> Array:
    return np.array([values, values * values, values * values * values])
