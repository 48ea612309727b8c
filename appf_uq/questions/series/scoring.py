"""From the solved steps of some scenarios to their metrics."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from appf_uq.base.storage import Arrays
from appf_uq.engine.outputs import RATED_LOADING
from appf_uq.engine.solution import Hunt, Solution
from appf_uq.engine.step_flow import Steps
from appf_uq.grid.shapes import Array
from appf_uq.grid.zones import ASSET_CLASSES
from appf_uq.model.criteria import LIMIT_NAMES, Criterion, bounds_of, nominal_kv, worst_values
from appf_uq.model.feeder_model import FeederModel
from appf_uq.questions.risk.asset_counts import COUNTED_KINDS
from appf_uq.questions.series.clock import Clock
from appf_uq.questions.series.rules import LOW_VOLTAGE_KV, DurationRule
from appf_uq.questions.series.watching import Bounds, Watch, extremes_of
from appf_uq.tables.timestamps import DAY_S

HOURS = ("undervoltage_hours", "overvoltage_hours", "overload_hours", "unbalance_hours")
METRICS = (
    "violation_hours", *HOURS, "longest_spell_hours", "tap_operations", "capacitor_operations",
    "loss_kwh", "curtailed_kwh", "min_pu", "max_pu", "max_loading_pu", "peak_kw",
    "peak_reverse_kw", "reverse_flow_hours", "reverse_kwh", "failed_steps",
)  # fmt: skip
WITH_COLLAPSES = ("violation_hours", "undervoltage_hours", "longest_spell_hours", "failed_steps")
"""The metrics in which a step without a solution counts. It has no value for the others."""
TRACES = ("lowest_pu", "highest_pu", "loading_pu", "head_kw")
"""Of the whole feeder, at each step."""
TRACE_SIGNS = np.array([-1.0, 1.0, 1.0, 1.0])
_TOTALS = ("loss_kw", "head_kw", "curtailed_kw")


@dataclass(frozen=True, eq=False)
class Judgement:
    """Bounds on one table of a Solution."""

    output: str
    bounds: Bounds
    places: tuple[str, ...]

    def values(self, solution: Solution) -> Array:
        """(steps, places). Where the controls hunt, each place's worst among their states."""
        if not solution.hunt:
            return solution.output(_source(self.output))
        return worst_values(solution, self.output, (self.bounds.low, self.bounds.high))


class Judge:
    """What is watched in a series. It keeps no state, so threads may share it."""

    def __init__(self, snapshot: FeederModel, rules: Sequence[DurationRule], clock: Clock) -> None:
        self.clock, self.criteria, self._snapshot = clock, snapshot.criteria, snapshot
        self.assets = snapshot.assets
        self.regulators = len(snapshot.feeder.regulators)
        self.of_criteria = [
            self._judgement([c], np.ones(len(c.columns), bool)) for c in self.criteria
        ]
        self.of_rules = {rule: found for rule in rules if (found := self._of_rule(rule))}
        """Without the rules that apply nowhere on this feeder."""
        watched = {
            each.output for group in (self.of_criteria, *self.of_rules.values()) for each in group
        }
        self.judged = {
            output: judged
            for output, judged in snapshot.baseline.judged.items()
            if judged.any() and (output in watched or output != "unbalance_pu")
        }
        self.outputs = (*map(_source, self.judged), *_TOTALS)

    def _judgement(self, criteria: Sequence[Criterion], applies: Array, **timing: int) -> Judgement:
        places = self._snapshot.baseline.places[criteria[0].output]
        ends = bounds_of(criteria, criteria[0].output, len(places))
        ends[:, criteria[0].columns[~applies]] = [[-np.inf], [np.inf]]
        return Judgement(criteria[0].output, Bounds(*ends, **timing), places)  # type: ignore[arg-type]

    def _of_rule(self, rule: DurationRule) -> list[Judgement]:
        snapshot, found = self._snapshot, []
        criteria = snapshot.baseline.criteria(
            rule.limits(snapshot.limits.customers_only), snapshot.feeder
        )
        timing = {
            "mean_steps": self.mean_steps(rule),
            "moving": rule.moving,
            "period": self._period(rule),
        }
        for output in dict.fromkeys(each.output for each in criteria):
            own = [each for each in criteria if each.output == output]
            if rule.where in ("lines", "transformers"):
                applies = np.char.startswith(own[0].places, "line.") == (rule.where == "lines")
            else:
                applies = np.ones(len(own[0].places), bool)
                if rule.where != "all":
                    kv = nominal_kv(snapshot.feeder, output, own[0].places)
                    applies = (kv <= 1.01 * LOW_VOLTAGE_KV) == (rule.where == "low-voltage")
            found += [self._judgement(own, applies, **timing)] * bool(applies.any())
        return found

    def mean_steps(self, rule: DurationRule) -> int:
        return min(
            max(round(60 * (rule.mean_minutes or 0) / self.clock.step_s), 1), self.clock.steps
        )

    def _mean_s(self, rule: DurationRule) -> float:
        """The time that one mean stands for."""
        return self.clock.step_s * (1 if rule.moving else self.mean_steps(rule))

    def _period(self, rule: DurationRule) -> int:
        period_s = min((rule.period_days or math.inf) * DAY_S, self.clock.steps * self.clock.step_s)
        return max(round(period_s / self._mean_s(rule)), 1)

    def verdict(self, rule: DurationRule, spells: Array) -> tuple[Array, Array]:
        """By scenario and place: whether it is broken, and the hours of the worst period."""
        mean_h = self._mean_s(rule) / 3600
        hours, allowed_h = spells["most"] * mean_h, rule.allowed_hours
        if rule.allowed_share is not None:
            allowed_h = rule.allowed_share * self._period(rule) * mean_h
        broken = np.zeros(hours.shape, bool)
        if allowed_h is not None or rule.allowed_minutes is None:
            broken |= hours > (allowed_h or 0.0) + 1e-9
        if rule.allowed_minutes is not None:
            broken |= 60 * mean_h * spells["longest"] > rule.allowed_minutes + 1e-9
        return broken, hours

    def traces(self, steps: Steps) -> tuple[Array, dict[str, Array]]:
        """(scenarios, steps, ``TRACES``), and the extremes of each table. Failed steps are NaN."""
        solution, shape = steps.solution, (len(steps.before), steps.before.shape[1] - 1, -1)
        extremes = {}
        for output, judged in self.judged.items():
            found = extremes_of(solution.output(_source(output)), judged)
            if hunt := solution.hunt:
                lowest, highest = extremes_of(hunt.states.output(output), judged).T
                found[hunt.rows, 0] = np.minimum.reduceat(lowest, hunt.first)
                found[hunt.rows, 1] = np.maximum.reduceat(highest, hunt.first)
            found[~solution.solved] = np.nan
            extremes[output] = found.reshape(shape)
        traces = np.full((*shape[:2], len(TRACES)), np.nan)
        for output in {"magnitude_pu", "line_to_line_pu"} & extremes.keys():
            traces[..., 0] = np.fmin(traces[..., 0], extremes[output][..., 0])
            traces[..., 1] = np.fmax(traces[..., 1], extremes[output][..., 1])
        if "loading_pu" in extremes:
            traces[..., 2] = extremes["loading_pu"][..., 1]
        traces[..., 3] = solution.typical("head_kw").reshape(shape[:2])
        return traces, extremes


def _source(output: str) -> str:
    return RATED_LOADING if output == "loading_pu" else output


class Score:
    """The running totals of some scenarios."""

    def __init__(self, judge: Judge, scenarios: int, controls: int) -> None:
        self._judge, self._step, limits = judge, 0, len(LIMIT_NAMES) + 1
        slots = 24 + -(-judge.clock.days // judge.clock.days_per_slot)
        self.of_criteria = [Watch(each.bounds, scenarios, slots) for each in judge.of_criteria]
        self._of_rules = {
            rule: [Watch(each.bounds, scenarios) for each in group]
            for rule, group in judge.of_rules.items()
        }
        self._worsened = [np.zeros((scenarios, len(c.columns)), bool) for c in judge.criteria]
        self._feeder = Watch(Bounds(np.full(limits, -np.inf), np.full(limits, 0.5)), scenarios)
        self._operations = np.zeros((scenarios, controls), np.int64)
        self._sums = np.zeros((5, scenarios))
        self.hunting_steps = np.zeros(scenarios, np.int64)
        self._worst = np.full((scenarios, len(TRACES) + 1), -np.inf)
        self._worst_step = np.zeros(self._worst.shape, np.int64)

    def add(self, steps: Steps) -> tuple[Array, Array]:
        """Returns the traces, and (scenarios, steps, any and each limit) where one is broken."""
        judge, solution = self._judge, steps.solution
        traces, extremes = judge.traces(steps)
        shape = *traces.shape[:2], -1

        def watch(each: Watch, of: Judgement, slots: Array | None = None) -> Array:
            return each.add(of.values(solution).reshape(shape), extremes[of.output], slots)

        slots = judge.clock.slots(self._step + np.arange(shape[1]))
        failed = ~solution.solved.reshape(shape[:2])
        broken = np.zeros((*shape[:2], len(LIMIT_NAMES) + 1), bool)
        broken[..., 0] = broken[..., 1 + LIMIT_NAMES.index("undervoltage")] = failed
        for criterion, own, of in zip(
            judge.criteria, self.of_criteria, judge.of_criteria, strict=True
        ):
            outside = watch(own, of, slots)
            broken[..., 0] |= outside
            broken[..., 1 + criterion.limit] |= outside
        for criterion, of, beyond in zip(
            judge.criteria, judge.of_criteria, self._worsened, strict=True
        ):
            if (old := criterion.existing).any():
                values = criterion.sign * of.values(solution)[:, criterion.columns[old]].reshape(
                    shape
                )
                beyond[:, old] |= (
                    values > criterion.sign * criterion.thresholds("worsened")[old]
                ).any(axis=1)
        self._feeder.add(broken.astype(float))
        for rule, watches in self._of_rules.items():
            for pair in zip(watches, judge.of_rules[rule], strict=True):
                watch(*pair)

        positions = steps.before[:, int(self._step == 0) :, 0]
        self._operations += abs(np.diff(positions, axis=1)).sum(axis=1)
        if hunt := solution.hunt:
            self._add_hunt(hunt, shape[1])
        loss_kw, head_kw, curtailed_kw = map(solution.typical, _TOTALS)
        totals = [loss_kw, curtailed_kw, head_kw < 0, np.maximum(-head_kw, 0), failed.ravel()]
        by_step = np.array(totals, float).reshape(5, *shape[:2])
        by_step[:-1, failed] = 0.0
        self._sums += by_step.sum(axis=2)
        severity = np.fmax(np.concatenate([traces * TRACE_SIGNS, -traces[..., -1:]], 2), -np.inf)
        worse = (worst := severity.max(axis=1)) > self._worst
        self._worst[worse] = worst[worse]
        self._worst_step[worse] = self._step + severity.argmax(axis=1)[worse]
        self._step += shape[1]
        return traces, broken

    def _add_hunt(self, hunt: Hunt, steps: int) -> None:
        """A step whose controls hunt counts one way there and back, the least that they move."""
        positions, scenarios = hunt.states.positions, hunt.rows // steps
        span = np.maximum.reduceat(positions, hunt.first) - np.minimum.reduceat(
            positions, hunt.first
        )
        np.add.at(self._operations, scenarios, 2 * span)
        np.add.at(self.hunting_steps, scenarios, span.any(axis=1))

    def asset_counts(self) -> Array:
        """(kinds, classes, scenarios): how many assets are in violation at some step."""
        judge, assets = self._judge, self._judge.assets
        violated = np.zeros(
            (len(COUNTED_KINDS), len(self._operations), len(assets.asset_class)), bool
        )
        for criterion, owners, watch, beyond in zip(
            judge.criteria, assets.of_criteria, self.of_criteria, self._worsened, strict=True
        ):
            past = watch.spells["count"][:, criterion.columns] > 0
            new = past & ~criterion.existing
            for kind, flags in enumerate((past, new, new | beyond)):
                scenarios, places = np.nonzero(flags)
                violated[kind, scenarios, owners[places]] = True
        classes = range(len(ASSET_CLASSES))
        return np.stack(
            [violated[..., assets.asset_class == k].sum(axis=2) for k in classes], axis=1
        )

    def rows(self) -> Arrays:
        """What is kept of each scenario."""
        judge, spells, step_h = self._judge, self._feeder.spells, self._judge.clock.step_h
        worst = np.where(np.isfinite(self._worst), self._worst, np.nan)
        if "loading_pu" not in judge.judged:
            worst[:, 2] = 0.0
        taps, banks = np.hsplit(self._operations, [judge.regulators])
        energies, failed = step_h * self._sums[:-1], self._sums[-1]
        metrics = [*step_h * spells["count"].T, step_h * spells["longest"][:, 0]]
        metrics += [taps.sum(axis=1), banks.sum(axis=1), *energies[:2], -worst[:, 0], *worst.T[1:4]]
        metrics += [np.maximum(worst[:, 4], 0.0), *energies[2:], failed]
        count = len(failed), len(self._of_rules)
        broken, hours, place = np.zeros(count, bool), np.zeros(count), np.zeros(count, np.int64)
        for k, (rule, watches) in enumerate(self._of_rules.items()):
            breaks, own_h = judge.verdict(rule, np.hstack([each.spells for each in watches]))
            place[:, k] = (own_h + 1e9 * breaks).argmax(axis=1)
            place[(failed > 0) & ~breaks.any(axis=1), k] = breaks.shape[1]  # at no one place
            broken[:, k] = breaks.any(axis=1)
            hours[:, k] = own_h.max(axis=1) + step_h * failed
        return {
            "metrics": np.column_stack(metrics),
            "operations": self._operations,
            "worst_step": self._worst_step,
            "rule_broken": broken,
            "rule_hours": hours,
            "rule_place": place,
        }
