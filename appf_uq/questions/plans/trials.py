"""One alternative, as a function from the study's samples to a row of figures for each."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from appf_uq.base.names import matcher
from appf_uq.engine.solution import Solution
from appf_uq.grid.feeder import Feeder
from appf_uq.grid.outages import Supply
from appf_uq.grid.targets import parse_targets
from appf_uq.grid.zones import ASSET_CLASSES
from appf_uq.jit.lanes import Array
from appf_uq.model.carried import Carried
from appf_uq.model.feeder_model import FeederModel
from appf_uq.model.unserved import lost_to_outages_kw, sampled_demand_kw, supplied, unserved_shares
from appf_uq.questions.plans.alternatives import Alternative
from appf_uq.questions.risk.asset_counts import AssetCounter, violated_classes
from appf_uq.questions.series.ledger import Ledger
from appf_uq.questions.series.model import SeriesModel
from appf_uq.questions.series.scoring import METRICS, Score

BY_CLASS = [f"{name}_{what}" for what in ("probability", "violations") for name in ASSET_CLASSES]
FIGURES = ["probability", "new_or_worsened_probability", "collapse_probability"]
FIGURES += ["expected_violations", "unserved_kw", "loss_kw", "curtailed_kw", *BY_CLASS]
OVER_TIME = ["violation_hours", "loss_kwh", "curtailed_kwh", "tap_operations", "peak_kw"]
OVER_TIME += ["overdrawn_kwh"]
TOTALS = "loss_kw", "curtailed_kw"


class Tried(NamedTuple):
    figures: Array
    """(samples, ``FIGURES``). One without a solution has NaN for all but the probabilities."""
    hits: dict[tuple[str, str], int]
    """By (place, limit), the samples that violate it."""


def figures_of(counts: Array, solved: Array, unserved_kw: Array, totals: Sequence[Array]) -> Array:
    """From (kinds, classes, samples) counts of violated assets."""
    violated = violated_classes(counts, ~solved)
    chances = [violated[0].any(axis=0), violated[2].any(axis=0), ~solved]
    assets, *totals = (np.where(solved, each, np.nan) for each in (counts[0], *totals))
    return np.column_stack(
        [*chances, assets.sum(axis=0), unserved_kw, *totals, *violated[0], *assets]
    )


def _live(feeder: Feeder, whole: Feeder) -> Array:
    return supplied(feeder, np.abs(feeder.base_case_v / feeder.base_v), whole)


def _counts_on_dispatch(feeder: Feeder, plan: Alternative) -> bool:
    """Whether it adds or resizes a battery that follows a reading."""
    names = {unit.element for unit in feeder.der if unit.is_dispatched}
    if any(name.startswith("storagecontroller.") for name in feeder.held_controls):
        batteries = {name for name in feeder.devices.names if name.startswith("storage.")}
        names |= batteries - {unit.element for unit in feeder.der}
    resizes = any(any(map(matcher(pattern), names)) for pattern in plan.sizes)
    return resizes or any(unit.is_dispatched for unit in plan.der)


def carried_by(study: FeederModel, plan: Alternative) -> Carried | None:
    """The study as a plan leaves it, on the same samples. None if the plan changes nothing."""
    if _counts_on_dispatch(study.extended, plan):
        raise ValueError(
            "A snapshot cannot tell whether a battery that shaves peaks or keeps a surplus has "
            "charge left. Compare it over time, with series.plans or 'appf-uq plans --over-time', "
            "and leave it out here."
        )
    feeder = plan.applied_to(study.feeder)
    if feeder is study.feeder and not plan.sizes:
        return None
    carried = Carried(study, feeder, plan.sizes)
    carried.judge_by_first_base_case()
    return carried


class SnapshotTrial:
    def __init__(self, study: FeederModel, carried: Carried | None) -> None:
        whole, self._carried = study.feeder, carried
        self.study = study = carried.model if carried else study
        self._count = AssetCounter(study.criteria, study.assets)
        self.flow = study.power_flow(outputs=(*study.checked_outputs, *TOTALS), threads=1)
        self._whole, self._live = whole, _live(study.extended, whole)
        self._cut_off = unserved_shares(study.extended, self._live)
        has_outages = any(target.is_outage for target in study.targets)
        self._supply = Supply(study.extended) if has_outages else None

    @cached_property
    def loads_cut_off(self) -> list[str]:
        """Those that have their supply without the plan."""
        whole = self._whole
        before = dict(
            zip(whole.devices.names, unserved_shares(whole, _live(whole, whole)), strict=True)
        )
        shares = zip(self.study.extended.devices.names, self._cut_off, strict=True)
        return [name for name, share in shares if share > before.get(name, 1.0)]

    def solve(self, x: Array) -> tuple[Solution, Array]:
        """Of one block of the first study's samples. Also the kW that are unserved."""
        study, unserved_kw = self.study, np.zeros(len(x))
        columns = study.columns(self._carried.inputs(x) if self._carried else x)
        if self._cut_off.any():
            unserved_kw = sampled_demand_kw(study.extended, study.targets, columns) @ self._cut_off
        if self._supply:
            unserved_kw += lost_to_outages_kw(self._supply, study.targets, columns, self._live)
        return self.flow.solve_block(columns), unserved_kw

    def __call__(self, x: Array) -> Tried:
        figures, hits, size = [], dict[tuple[str, str], int](), self.flow.block_size
        for first in range(0, len(x), size):
            solution, unserved_kw = self.solve(x[first : first + size])
            totals = [solution.typical(name) for name in TOTALS]
            figures.append(figures_of(self._count(solution), solution.solved, unserved_kw, totals))
            self._add_hits(solution, hits)
        return Tried(np.vstack(figures), hits)

    def _add_hits(self, solution: Solution, hits: dict[tuple[str, str], int]) -> None:
        for each in self.study.criteria:
            values = solution.extreme(each.output, each.sign)
            past = np.greater if each.side else np.less
            counts = past(values, each.by_column(values.shape[1])).sum(axis=0)[each.columns]
            for k in np.flatnonzero(counts):
                key = each.places[k], each.name
                hits[key] = hits.get(key, 0) + int(counts[k])


class SeriesTrial:
    """Its risk is that of breaking a duration rule, and its powers are means over time."""

    def __init__(self, series: SeriesModel, whole: Feeder) -> None:
        self._series = series
        self._cut_off = unserved_shares(series.extended, _live(series.extended, whole))
        self._targets = parse_targets(series.schedule.feeder, series.schedule.vary)

    def __call__(self, x: Array) -> Tried:
        series, judge = self._series, self._series.judge
        score = Score(judge, len(x), len(series.feeder.controls))
        unserved_kw = np.zeros(len(x))
        ledger = Ledger(series.schedule.stores, series.clock, len(x))
        x = x[:, : len(series.input_names)]
        for columns, steps in series.windows(x, judge.outputs, ledger=ledger):
            score.add(steps)
            for k, own in enumerate(columns if self._cut_off.any() else ()):
                demand_kw = sampled_demand_kw(series.schedule.feeder, self._targets, own)
                unserved_kw[k] += demand_kw.sum(axis=0) @ self._cut_off / series.steps
        rows = score.rows()
        metrics: Any = dict(zip(METRICS, rows["metrics"].T, strict=True))
        metrics["overdrawn_kwh"] = ledger.rows()["overdrawn_kwh"].sum(axis=1)
        solved, span_h = metrics["failed_steps"] == 0, series.steps * series.clock.step_h
        totals = [metrics[f"{name}h"] / span_h for name in TOTALS]
        figures = figures_of(score.asset_counts(), solved, unserved_kw, totals)
        figures[:, 0] = (
            rows["rule_broken"].any(axis=1)
            | ~solved
            | figures[:, 0].astype(bool) * series.judges_any_step
        )
        more = [
            np.where(solved | name.endswith("hours"), metrics[name], np.nan) for name in OVER_TIME
        ]
        hits: dict[tuple[str, str], int] = {}
        for criterion, watch in zip(judge.criteria, score.of_criteria, strict=True):
            counts = (watch.spells["count"][:, criterion.columns] > 0).sum(axis=0)
            hits |= {
                (criterion.places[k], criterion.name): int(counts[k])
                for k in np.flatnonzero(counts)
            }
        return Tried(np.column_stack([figures, *more]), hits)


def on_same_scenarios(series: Any, plan: Alternative, **changes: Any) -> Any:
    feeder = plan.applied_to(series.feeder)
    if feeder is series.feeder and not (plan.sizes or changes):
        return series
    return series.replace(feeder=feeder, _drawn_like=series, _sizes=plan.sizes, **changes)
