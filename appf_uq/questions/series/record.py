"""The record of a time series' run, as labelled tables."""

from typing import Any

import numpy as np
import pandas as pd

from appf_uq.base.arguments import choice, whole_number
from appf_uq.base.tally import Tally
from appf_uq.grid.shapes import Array
from appf_uq.grid.zones import ASSET_CLASSES
from appf_uq.model.criteria import limit_index
from appf_uq.model.unserved import unserved_kw
from appf_uq.questions.risk.asset_counts import ClassEstimates, class_table, violated_classes
from appf_uq.questions.risk.plan import Plan
from appf_uq.questions.risk.run import RunRecord, risk_columns
from appf_uq.questions.series.ledger import hours_of
from appf_uq.questions.series.model import SeriesModel
from appf_uq.questions.series.rules import ANY_STEP
from appf_uq.questions.series.scoring import METRICS, TRACES
from appf_uq.questions.series.series_tally import CURVE_VALUES, STEP_BINS, SeriesTally
from appf_uq.samplers import Estimate, ProbabilityEstimate, mean_interval, probability_interval
from appf_uq.samplers.estimates.intervals import student_margin

FAN_SCENARIOS = 64
"""The worst day is solved again for the first so many."""
_QUANTILES = {
    "min": 0.0,
    "q05": 0.05,
    "q25": 0.25,
    "q50": 0.5,
    "q75": 0.75,
    "q95": 0.95,
    "max": 1.0,
}
_COLLAPSED = "every place"
_EXTREME_METRICS = ("min_pu", "max_pu", "max_loading_pu", "peak_kw", "peak_reverse_kw")


def worst_day_of(tally: Tally) -> int:
    """That with the most time in violation, or else the one that comes nearest to a limit.

    The first day is ranked as if its controls had started where that day leaves them.
    """
    violating = tally.sums["calendar"][0][..., 1].sum(axis=1)
    ranks = np.array([violating, tally.sums["severity"][0]])
    ranks[:, 0] += tally.sums.get("settling", {0: 0.0})[0]
    return int(np.lexsort(-ranks[::-1])[0])


def quantiles_of(values: Array) -> dict[str, Array]:
    """By column. Each is a value that some scenario has, and NaN counts as none."""
    ordered, known = np.sort(values, axis=0), (~np.isnan(values)).sum(axis=0)
    rows = {
        name: np.ceil(level * known - 1e-9).astype(int) - 1 for name, level in _QUANTILES.items()
    }
    return {name: ordered[row.clip(0), np.arange(len(known))] for name, row in rows.items()}


class SeriesRecord:
    """Intervals are 95%, and every table is a fresh copy.

    A step without a solution is a collapse. It counts as an undervoltage, and breaks every rule.
    """

    def __init__(
        self, series: SeriesModel, plan: Plan, record: RunRecord, tally: SeriesTally, fan: Tally
    ) -> None:
        self.series, self.plan, self.record, self.tally, self.fan = series, plan, record, tally, fan
        self.feeder, self.seed, self.samples = series.feeder, plan.seed, tally.samples
        self._rows, self._step_h = tally.rows("scenarios"), series.clock.step_h
        self._index = pd.RangeIndex(self.samples, name="scenario")
        self.is_certain = not series.input_names
        """Whether all scenarios are the same, so that there is no error of sampling."""
        self.failed_steps = int(self._rows["metrics"][:, -1].sum())
        self.hunting_steps = int(sum(tally.sums.get("hunting_steps", {}).values()))
        self.has_batteries = bool(tally.rows("batteries"))
        self.unserved_kw = sum(unserved_kw(self.feeder).values(), 0.0)
        """The base-case demand that no source reaches."""

    def scenarios(self) -> pd.DataFrame:
        """A row per scenario, and a column per metric."""
        return pd.DataFrame(self._rows["metrics"].copy(), self._index, list(METRICS))

    def inputs(self) -> pd.DataFrame:
        """Each scenario's x."""
        names, joint = list(self.series.input_names), self.series.inputs
        x = self.plan.design(joint).draws().x if names else np.zeros((self.samples, 0))
        return pd.DataFrame(x, self._index, names)

    def statistics(self) -> pd.DataFrame:
        """Each metric's mean with its interval, and its spread over the scenarios."""
        return self._described(self._rows["metrics"], pd.Index(METRICS, name="metric"), least=0.0)

    def operations(self) -> pd.DataFrame:
        """The same for the tap steps of each regulator, and the switchings of each capacitor."""
        index = pd.Index(self.feeder.control_names, name="control")
        return self._described(self._rows["operations"].astype(float), index, least=0.0)

    def batteries(self) -> pd.DataFrame:
        """The same by (battery, quantity): the kWh taken and given, the full cycles, and the lowest
        and the mean state of charge, as shares of what it can store. ``overdrawn_kwh`` is what it
        gave beyond its charge, by keeping its power to the end of a step as in OpenDSS.
        """
        names = pd.Index(list(self.series.schedule.stores), name="battery")
        rows = self.tally.rows("batteries")
        tables = {what: self._described(values, names, least=0.0) for what, values in rows.items()}
        if not tables:
            return pd.DataFrame()
        return pd.concat(tables, names=["quantity"]).swaplevel().loc[list(names)]

    def state_of_charge(self) -> pd.DataFrame:
        """By battery: its mean after the steps that begin in each hour of the day."""
        if not (kept := self.tally.rows("batteries")):
            return pd.DataFrame()
        clock, names = self.series.clock, list(self.series.schedule.stores)
        steps = np.bincount(hours_of(clock, np.arange(clock.steps)), minlength=24)
        count = np.outer(np.isfinite(kept["cycles"]).sum(axis=0), steps)
        means = self.tally.sums["charge_by_hour"][0] / np.where(count, count, np.nan)
        return pd.DataFrame(means, pd.Index(names, name="battery"), pd.RangeIndex(24, name="hour"))

    def _described(self, values: Array, index: Any, least: float = -np.inf) -> pd.DataFrame:
        frame, known = pd.DataFrame(values), ~np.isnan(values)
        mean = mean_interval(np.nan_to_num(values), known)
        ends = (mean.value, mean.value) if self.is_certain else (mean.ci_low, mean.ci_high)
        floor = np.where(frame.min() >= least, least, -np.inf)
        columns = {"mean": mean.value, "ci_low": np.maximum(ends[0], floor), "ci_high": ends[1]}
        columns["std"] = frame.std(ddof=int(len(values) > 1)).to_numpy()
        columns |= quantiles_of(values)
        return pd.DataFrame(columns, index)

    def _chance(self, hits: Array) -> ProbabilityEstimate:
        """Of (scenarios, ...) flags."""
        return self._share(hits.sum(axis=0))

    def _share(self, hits: Any) -> ProbabilityEstimate:
        found = probability_interval([hits], [self.samples])
        if not self.is_certain:
            return found
        share = found.probability
        return ProbabilityEstimate(share, share, share, found.effective_hits)

    def _broken(self) -> dict[str, Array]:
        found = {ANY_STEP: self._rows["metrics"][:, 0] > 0} if self.series.judges_any_step else {}
        names = [rule.name for rule in self.series.rules]
        found |= dict(zip(names, self._rows["rule_broken"].T, strict=True))
        return {name: own | (self._rows["metrics"][:, -1] > 0) for name, own in found.items()}

    def risk(self, rule: str | None = None) -> ProbabilityEstimate:
        """The chance that a scenario breaks any duration rule, or the one of this name."""
        broken = self._broken()
        names = list(broken) if rule is None else [choice("rule", rule, broken)]
        return self._chance(np.any([broken[name] for name in names], axis=0))

    def collapse(self) -> ProbabilityEstimate:
        """The chance that a scenario has a step without a solution."""
        return self._chance(self._rows["metrics"][:, -1] > 0)

    def by_class(self) -> pd.DataFrame:
        """By asset class: the chance of a violation at some step, how many assets have one, and
        the place with the most hours, a new one if there is any. The limits count, not the rules.
        """
        estimates: ClassEstimates | None = None
        if kept := self.tally.rows("classes"):
            counts = kept["assets"].astype(float)
            hits = violated_classes(np.moveaxis(counts, 0, -1), kept["collapses"]).sum(axis=-1)
            estimates = (
                probability_interval([hits], [len(counts)]),
                mean_interval(counts, np.ones(len(counts))),
            )
        if estimates and self.is_certain:
            estimates = Estimate(*[estimates[0].value] * 3), Estimate(*[estimates[1].value] * 3)
        places = self.violations().reset_index().sort_values("kind", ascending=False, kind="stable")
        places = places[["asset_class", "place", "limit", "kind", "probability", "mean_hours"]]
        return class_table(estimates, self.series.snapshot.assets, places)

    def rules(self) -> pd.DataFrame:
        """By rule: its risk, the mean hours of its worst place and period, and its usual place."""
        broken, series = self._broken(), self.series
        table = pd.DataFrame(
            risk_columns(self._chance(np.array([*broken.values()]).T)), list(broken)
        )
        rows = []
        if series.judges_any_step:
            places = self.violations().index.get_level_values("place")
            place = next(iter(places), _COLLAPSED if self.failed_steps else "")
            rows.append([self._rows["metrics"][:, 0].mean(), place, str(series.limits)])
        for k, (rule, judgements) in enumerate(series.judge.of_rules.items()):
            names = [*(place for each in judgements for place in each.places), _COLLAPSED]
            hours = self._rows["rule_hours"][:, k]
            telling = broken[rule.name] if broken[rule.name].any() else hours > 0
            seen = np.bincount(self._rows["rule_place"][telling, k])
            rows.append([hours.mean(), names[seen.argmax()] if len(seen) else "", str(rule)])
        table[["mean_hours", "place", "broken_by"]] = pd.DataFrame(rows, table.index)
        return table.rename_axis("rule")

    def _mean_hours(self, steps: Array, squares: Array, cubes: Array) -> dict[str, Array]:
        """From sums over the scenarios."""
        count, mean = self.samples, steps / self.samples
        cubes = cubes - 3 * mean * squares + 2 * count * mean**3
        squares = np.where(squares > count * mean**2 * (1 + 1e-9), squares - count * mean**2, 0.0)
        std = np.sqrt(squares / max(count - 1, 1))
        margin = 0.0 if self.is_certain else student_margin(count, squares, cubes * (squares > 0))
        found = {
            "mean_hours": mean,
            "ci_low": np.maximum(mean - margin, 0),
            "ci_high": mean + margin,
        }
        return {name: self._step_h * each for name, each in (found | {"std_hours": std}).items()}

    def violations(self) -> pd.DataFrame:
        """Hours in violation by (place, limit), the longest first, wherever there are any."""
        judge, parts = self.series.judge, []
        for k, (criterion, judgement) in enumerate(
            zip(judge.criteria, judge.of_criteria, strict=True)
        ):
            seen = np.flatnonzero(self.tally.sums[f"places{k}"][0][0])
            *powers, spells = self.tally.sums[f"places{k}"][0][:, seen]
            most = self.tally.rows("most")[f"places{k}"][:, seen]
            spread = self.tally.sums[f"spread{k}"][0][:, seen]
            below = np.cumsum(spread, axis=0) / self.samples
            columns: dict[str, Any] = {
                "place": [judgement.places[at] for at in seen],
                "limit": criterion.name,
            }
            columns |= self._mean_hours(*powers)
            for name in ("q50", "q95"):
                edge = STEP_BINS[(below < _QUANTILES[name] - 1e-12).sum(axis=0)]
                columns[f"{name}_hours"] = self._step_h * np.minimum(edge, most[0])
            columns["max_hours"] = self._step_h * most[0]
            columns["mean_spell_hours"] = self._step_h * spells / self.samples
            columns["max_spell_hours"] = self._step_h * most[1]
            chance = self._share(self.samples - spread[0])
            columns |= {"probability": chance.probability, "probability_low": chance.ci_low}
            columns["probability_high"] = chance.ci_high
            own = np.searchsorted(criterion.columns, seen)
            classes = judge.assets.asset_class[judge.assets.of_criteria[k][own]]
            columns["kind"] = np.where(criterion.existing[own], "existing", "new")
            parts.append(pd.DataFrame(columns).assign(asset_class=np.array(ASSET_CLASSES)[classes]))
        names = ["place", "limit", "mean_hours", "probability", "kind", "asset_class"]
        table = pd.concat(parts or [pd.DataFrame(columns=names)])
        return table.sort_values("mean_hours", ascending=False, kind="stable").set_index(
            ["place", "limit"]
        )

    def when(self, by: str = "hour") -> pd.DataFrame:
        """The mean hours of ``violations``, split by ``"hour"`` of the day or by ``"days"``.

        A long series has its days in at most 27 groups, each named by its first.
        """
        clock, judge, places = self.series.clock, self.series.judge, self.violations().index
        firsts = map(clock.day_name, range(0, clock.days, clock.days_per_slot))
        is_hour = choice("by", by, ("hour", "days")) == "hour"
        columns, parts = pd.Index(range(24) if is_hour else list(firsts), name=by), []
        for k, (criterion, judged) in enumerate(
            zip(judge.criteria, judge.of_criteria, strict=True)
        ):
            steps = self.tally.sums[f"places{k}"][0][0]
            counts = self.tally.sums.get(f"when{k}", {0: np.zeros((0, len(steps)))})[0]
            if not np.array_equal(counts[:24].sum(axis=0), steps):
                return pd.DataFrame(index=places)  # It was resumed from a checkpoint without them.
            if len(seen := np.flatnonzero(steps)):
                index = pd.MultiIndex.from_tuples(
                    [(judged.places[at], criterion.name) for at in seen]
                )
                own = counts[:24, seen] if is_hour else counts[24:, seen]
                parts.append(pd.DataFrame(own.T * self._step_h / self.samples, index, columns))
        return pd.concat(parts).reindex(places) if parts else pd.DataFrame(index=places)

    def calendar(self, limit: str | None = None) -> pd.DataFrame:
        """By day and hour, the chance that a step breaks any limit, or this one."""
        counts, clock = self.tally.sums["calendar"][0], self.series.clock
        column = 1 if limit is None else 2 + limit_index(limit)
        with np.errstate(invalid="ignore"):
            shares = counts[..., column] / counts[..., 0]
        days = [clock.day_name(day) if clock.dated else day + 1 for day in range(clock.days)]
        return pd.DataFrame(shares, pd.Index(days, name="day"), pd.RangeIndex(24, name="hour"))

    def duration_curves(self) -> pd.DataFrame:
        """The hours for which the lowest voltage is under each value, and the others over it."""
        sums, most, curves = self.tally.sums["curves"][0], self.tally.rows("most")["curves"], {}
        for k, name in enumerate(TRACES):
            if len(changes := np.flatnonzero(np.diff(sums[0, k]))):
                kept = np.union1d(changes, changes + 1)
                columns = self._mean_hours(*sums[:, k, kept])
                columns |= {
                    "min_hours": -self._step_h * most[1, k, kept],
                    "max_hours": self._step_h * most[0, k, kept],
                }
                curves[name] = pd.DataFrame(columns, CURVE_VALUES[k, kept])
        return pd.concat(curves, names=["quantity", "value"]) if curves else pd.DataFrame()

    @property
    def worst_day_name(self) -> str:
        return self.series.clock.day_name(worst_day_of(self.tally))

    def worst_day(self) -> pd.DataFrame:
        """By quantity and time: the spread of the feeder's extremes, and of the positions."""
        day, clock = self.fan.rows("day"), self.series.clock
        steps = np.arange(*clock.day_starts[worst_day_of(self.tally) :][:2])
        values = np.concatenate([day["traces"], day["positions"]], axis=2).astype(float)
        tables = {}
        for k, name in enumerate((*TRACES, *self.feeder.control_names)):
            if not np.isnan(values[..., k]).all():
                table = pd.DataFrame(quantiles_of(values[..., k]), clock.index(steps))
                tables[name] = table.assign(step=steps)
        return pd.concat(tables, names=["quantity"]) if tables else pd.DataFrame()

    def worst(self) -> pd.DataFrame:
        """The scenario and the step at which each extreme of the whole run is reached."""
        metrics, rows = self.scenarios(), {}
        for k, name in enumerate(_EXTREME_METRICS):
            if metrics[name].fillna(0).any():
                scenario = int(metrics[name].idxmin() if k == 0 else metrics[name].idxmax())
                step = int(self._rows["worst_step"][scenario, k])
                rows[name] = (
                    metrics[name][scenario],
                    scenario,
                    step,
                    self.series.clock.time_name(step),
                )
        columns = ["value", "scenario", "step", "time"]
        return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="metric"), columns)

    @property
    def failed(self) -> pd.DataFrame:
        """The first five steps of each scenario that have no solution."""
        rows: Any = self.tally.rows("failed") or {
            name: [] for name in ("scenario", "step", "status")
        }
        return pd.DataFrame(rows).set_index(["scenario", "step"])

    def figures(self) -> pd.DataFrame:
        """Each scenario's metrics, and its ``risk``: 1 if it breaks a rule."""
        return self.scenarios().assign(risk=np.any([*self._broken().values()], axis=0) * 1.0)

    def scenario_inputs(self, scenario: int) -> Array:
        scenario = whole_number("scenario", scenario, 0, self.samples - 1)
        return draws_of(self.series, self.plan, scenario)


def draws_of(series: SeriesModel, plan: Plan, scenario: int) -> Array:
    return (
        plan.design(series.inputs).draws(scenario, scenario + 1).x[0]
        if series.inputs
        else np.zeros(0)
    )
