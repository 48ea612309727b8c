"""A time series' result in plain words."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from appf_uq.base.words import counted, listing
from appf_uq.grid.shapes import UNUSED_SHAPES, Fleet
from appf_uq.questions.series.model import SeriesModel
from appf_uq.questions.series.processes import Charging, Days, Noise
from appf_uq.questions.series.record import SeriesRecord, worst_day_of
from appf_uq.questions.series.rules import ANY_STEP
from appf_uq.report.words.assumptions import (
    SAMPLER_WORDS,
    added_words,
    balance_words,
    controls_words,
    devices_words,
    feeder_words,
    input_words,
    law_words,
    transformer_words,
    variation_words,
    violation_words,
    watch_words,
)
from appf_uq.report.words.classes import class_risks, class_sentences
from appf_uq.report.words.figures import number
from appf_uq.report.words.phrases import (
    CAUSES,
    NOTE,
    PLACES,
    Outline,
    chance,
    limit_words,
    opening_words,
    percent,
)
from appf_uq.surrogates import Sensitivity

METRIC_TITLES = {
    "violation_hours": "Hours in violation",
    "undervoltage_hours": "Hours of undervoltage",
    "overvoltage_hours": "Hours of overvoltage",
    "overload_hours": "Hours of overload",
    "unbalance_hours": "Hours of unbalance",
    "longest_spell_hours": "Longest spell, h",
    "tap_operations": "Tap steps",
    "capacitor_operations": "Capacitor switchings",
    "loss_kwh": "Losses, kWh",
    "curtailed_kwh": "Curtailed, kWh",
    "min_pu": "Lowest voltage, pu",
    "max_pu": "Highest voltage, pu",
    "max_loading_pu": "Highest loading, pu",
    "peak_kw": "Peak supply, kW",
    "peak_reverse_kw": "Peak reverse flow, kW",
    "reverse_flow_hours": "Hours of reverse flow",
    "reverse_kwh": "Reverse flow, kWh",
    "failed_steps": "Steps without a solution",
    "risk": "Share of scenarios that break a rule",
}
_NOTABLE_OVERDRAFT = 0.05
_PLACES_SHOWN = 5


def figure(value: float, metric: str = "") -> str:
    text = f"{value:z.4f}" if metric.endswith("_pu") else number(value)
    return text.rstrip("0").rstrip(".") if "." in text and not metric.endswith("_pu") else text


def interval_words(row: Any, metric: str) -> str:
    """Empty where the interval has no width or no end."""
    ends = f"{figure(row['ci_low'], metric)} to {figure(row['ci_high'], metric)}"
    return ends if row["ci_low"] < row["ci_high"] < float("inf") else ""


def _mean(row: Any, metric: str = "", value: str = "mean") -> str:
    ends = interval_words(row, metric)
    return figure(row[value], metric) + f" ({ends})" * bool(ends)


def series_answer(
    result: SeriesRecord, causes: Sensitivity | None = None, comparison: pd.DataFrame | None = None
) -> Outline:
    """The finding in plain words: the risk, how long and how often, where, and caveats."""
    series, risk = result.series, result.risk()
    what = "breaks a duration rule" if series.rules else "has a violation at some step"
    lead = opening_words(result.feeder)
    if result.failed_steps == result.samples * series.steps:
        headline = f"{lead}No step has a solution, so every one counts as a violation."
        return Outline(headline, {"": (), NOTE: tuple(_caveats(result))}, result.feeder.findings)
    if result.is_certain:
        safe = "keeps all duration rules" if series.rules else "has no violation"
        headline = f"Over {series.clock}, the feeder {what if risk.probability else safe}."
    else:
        headline = (
            f"The chance that a scenario of {series.clock} {what} is "
            f"{chance(risk, '95% interval ')}."
        )
    if series.rules and risk.probability:
        rules = result.rules()["probability"].sort_values(ascending=False, kind="stable")
        state = "Broken" if result.is_certain else "At risk"
        headline += f" {state}: {listing(list(rules.index[rules > 0]), 3)}."
    headline += _class_words(classes := result.by_class())
    headline = f"{lead}{_collapse_words(result)}{headline} {watch_words(series.snapshot)}".strip()
    verdict = [] if comparison is None else [comparison_verdict(result, comparison)]
    leading = (*verdict, *_overdrawn(result), *_main_figures(result), *class_sentences(classes))
    sections = {
        "": (*leading, *comparison_sentences(comparison), *_details(result)),
        PLACES: tuple(_places(result)),
        CAUSES: tuple(_causes(causes)),
        NOTE: tuple(_caveats(result)),
    }
    return Outline(headline, sections, result.feeder.findings, leading=len(leading))


def _overdrawn(result: SeriesRecord) -> Iterator[str]:
    books = result.tally.rows("batteries")
    given_kwh, over_kwh = (np.sum(books.get(n, 0)) for n in ("discharged_kwh", "overdrawn_kwh"))
    if over_kwh > _NOTABLE_OVERDRAFT * given_kwh:
        yield (
            f"The steps are too long for the batteries: {percent(over_kwh / given_kwh)} of what "
            "they give is past their reserve, since OpenDSS's keep their power to the end of a "
            "step. Take shorter steps."
        )


def _class_words(classes: pd.DataFrame) -> str:
    existing = int(classes["existing_assets"].sum())
    if not classes["probability"].any() or not (existing or len(classes) > 1):
        return ""
    what = "a new or worse violation" if existing else "a violation"
    words = class_risks(classes, "new_or_worsened_" * bool(existing))
    base_case = f" The base case has violations at {counted(existing, 'asset')}." * bool(existing)
    return f" The risk of {what} at some step: {words}.{base_case}"


def _collapse_words(result: SeriesRecord) -> str:
    if not result.failed_steps:
        return ""
    steps = counted(result.samples * result.series.steps, "step")
    often = f" in {percent(result.collapse().probability)} of the scenarios" * (
        not result.is_certain
    )
    have = "has" if result.failed_steps == 1 else "have"
    return (
        f"The feeder collapses{often}: {result.failed_steps:,} of {steps} {have} no solution, "
        "and each is a violation. "
    )


def hunting_words(result: SeriesRecord) -> Iterator[str]:
    if result.hunting_steps:
        yield (
            f"The controls never come to rest in {counted(result.hunting_steps, 'step')}. Each is "
            "judged by the worst of the states that they pass through."
        )


def _after_settling(result: SeriesRecord) -> str:
    steps = result.tally.sums["calendar"][0][..., 1].sum(axis=1)
    return ", once the controls have settled" * bool(steps[0] > steps[worst_day_of(result.tally)])


def worst_day_reason(result: SeriesRecord) -> str:
    if not result.scenarios()["violation_hours"].any():
        return "the nearest to a limit"
    return f"the most time in violation{_after_settling(result)}"


def _main_figures(result: SeriesRecord) -> Iterator[str]:
    hours, operations = result.statistics().loc["violation_hours"], result.operations()["mean"]
    if hours["max"]:
        day = f"The worst day is {result.worst_day_name}{_after_settling(result)}."
        if not result.series.schedule.changing:
            day = "No device follows a shape or a profile, so all steps are alike."
        yield f"In violation for {_mean(hours)} h. {day}"
    if operations.any():
        moves = figure(operations.max())
        yield f"The most worked control is {operations.idxmax()}, with {moves} moves."


def _details(result: SeriesRecord) -> Iterator[str]:
    yield from hunting_words(result)
    if (
        result.has_batteries
        and np.isfinite((books := result.tally.rows("batteries"))["cycles"]).any()
    ):
        yield (
            f"Batteries give {figure(books['discharged_kwh'].sum(axis=1).mean())} kWh, in up to "
            f"{figure(np.nanmax(books['cycles']))} full cycles, and go down to "
            f"{percent(np.nanmin(books['lowest_charge']))} of their charge."
        )
    for name, rule in result.rules().drop(ANY_STEP, errors="ignore").iterrows():
        if rule["probability"]:
            how = "broken" if result.is_certain else f"{chance(rule)}, most often"
            yield f"{name}: {how} at {rule['place']}."
    if not result.is_certain:
        yield f"Means over {counted(result.samples, 'scenario')}, with their 95% intervals:"
    for metric, row in result.statistics().iterrows():
        if row["max"] or metric == "violation_hours":
            reach = f"; from {figure(row['min'], metric)} to {figure(row['max'], metric)} in all"
            reach *= bool(row["min"] < row["max"])
            yield f"{METRIC_TITLES[metric]}: {_mean(row, metric)}{reach}."


def comparison_verdict(result: SeriesRecord, table: pd.DataFrame) -> str:
    """Less is better, except of the lowest voltage. Changes that may be chance are left out."""
    clear = table[(table["ci_low"] > 1e-9) | (table["ci_high"] < -1e-9)]
    is_worse = (clear["difference"] > 0) != (clear.index == "min_pu")
    changes = [
        f"{word} in {listing([METRIC_TITLES[name].split(',')[0].lower() for name in own], 4)}"
        for word, own in (("worse", clear.index[is_worse]), ("better", clear.index[~is_worse]))
        if len(own)
    ]
    found = ", and ".join(changes) or "neither clearly better nor clearly worse"
    return f"Beside {table.attrs['other']}, {result.feeder.name} as studied is {found}."


def comparison_sentences(table: pd.DataFrame | None) -> Iterator[str]:
    if table is None:
        return
    yield f"Against {table.attrs['other']}, on the same scenarios:"
    changed = table[table["difference"].abs() > 1e-9]
    for metric, row in changed.iterrows():
        unclear = ", which may be chance" * bool(row["ci_low"] <= 0 <= row["ci_high"])
        pair = f"{figure(row['this'], metric)} against {figure(row['other'], metric)}"
        difference = _mean(row, metric, "difference")
        yield f"  {METRIC_TITLES[metric]}: {pair}, a difference of {difference}{unclear}."
    if words := incomplete_words(table):
        yield f"  {words}"
    elif changed.empty:
        yield "  No metric differs."


def incomplete_words(comparison: pd.DataFrame) -> str:
    if not (count := comparison.attrs.get("incomplete")):
        return ""
    return (
        f"Energies, extremes and the other limits are not compared in {counted(count, 'scenario')} "
        "with steps that have no solution."
    )


def _places(result: SeriesRecord) -> Iterator[str]:
    table = result.violations()
    for (place, limit), row in table.head(_PLACES_SHOWN).iterrows():
        often = f", in {percent(row['probability'])} of the scenarios" * (not result.is_certain)
        yield (
            f"{place}: {limit_words(limit)} for {_mean(row, value='mean_hours')} h, up to "
            f"{figure(row['max_spell_hours'])} h in a row{often}."
        )
    if len(table) > _PLACES_SHOWN:
        places = counted(len(table.index.unique("place")), "place")
        yield f"In all, a limit is broken at {places} at some time."


def _causes(found: Sensitivity | None) -> Iterator[str]:
    if found is None:
        return
    low, high = (ends.clip(0, 1) for ends in found.interval())
    for metric, row in found.main.iterrows():
        shares = [
            f"{key} {share:z.2f} ({low[key][metric]:z.2f} to {high[key][metric]:z.2f})"
            for key, share in row.clip(0, 1).sort_values(ascending=False).items()
        ]
        told = "it does not vary" if found.constant[metric] else listing(shares)
        yield f"{METRIC_TITLES[metric]}, by total Sobol index: {told}."


def _caveats(result: SeriesRecord) -> Iterator[str]:
    series = result.series
    if result.failed_steps:
        (scenario, step), status = next(iter(result.failed["status"].items()))
        yield (
            "Steps without a solution count as undervoltage and break every rule. Energies, "
            "extremes and the hours of single places are those of the other steps. The first is "
            f"step {step} of scenario {scenario} ({status})."
        )
    if series.snapshot.controls == "frozen" and series.feeder.controls:
        yield "The controls are frozen, so nothing follows the load through the day."
    rated = series.snapshot.baseline.judged["loading_pu"]
    if series.limits.loading_pu is not None and not rated.all():
        unrated = f"{len(rated) - rated.sum():,} of {counted(len(rated), 'branch', 'branches')}"
        yield f"{unrated} have no rating, and were not judged."
    yield from filter(None, [balance_words(series.feeder)])
    yield from series.notes


def series_assumptions(series: SeriesModel) -> dict[str, str]:
    feeder, snapshot = series.extended, series.snapshot
    words = {"Feeder": feeder_words(feeder), "Time": f"{series.clock}."}
    if feeder.commands:
        words["Commands after reading"] = "; ".join(feeder.commands)
    notes = [n for n in feeder.notes[len(feeder.findings) :] if not n.startswith(UNUSED_SHAPES)]
    if notes:
        words["Notes on the circuit"] = " ".join(notes)
    shaped = {link.element: 0 for link in series.schedule.links if link.course}
    others = {*series.schedule.profiled, *series.schedule.under_clear_sky}
    if own := [name for name in shaped if name not in others]:
        words["Shapes"] = f"The circuit's own, in {series.shapes} mode, on {devices_words(own)}."
    followers: dict[tuple[str, str], list[str]] = {}
    for target, table, (column, _) in series.assigned.values():
        unit = "in kW for each" if table.units[column] == "kw" else "as multipliers"
        left_out = f", without its column {listing(table.left_out)}" if table.left_out else ""
        origin = f"{table.origin} ({listing(table.names, 3)}), {table.steps_words}{left_out}"
        followers.setdefault((origin, unit), []).append(target.element)
    if followers:
        words["Profiles"] = " ".join(
            f"{origin}, {unit}, on {devices_words(names)}."
            for (origin, unit), names in followers.items()
        )
    if feeder.der:
        words["Added DER"] = f"{added_words(series.drawn)}."
    if fleets := series.schedule.fleets:
        words["Dispatch"] = listing([_fleet_words(fleet) for fleet in fleets], separator=" ")
    if series.absent:
        words["Left out"] = f"{devices_words(series.absent)}."
    held = "" if series.uncertainty else " Here it is held at its mean."
    for key in series.variations:
        how = held or " Drawn once for each scenario."
        words[f"Input {key}"] = input_words(series.drawn, key) + how
    words |= {f"Input {key}": _process_words(series, key) + held for key in series.processes}
    words["Limits"] = (
        f"A violation is {violation_words(snapshot)}. {transformer_words(snapshot)}".strip()
    )
    broken = [
        f"{rule.name}: {rule}." if rule.name != str(rule) else f"A {rule}." for rule in series.rules
    ]
    words["Rules"] = " ".join(
        ["One step in violation is too many."] * series.judges_any_step + broken
    )
    words["Controls"] = controls_words(
        snapshot, "acting at each step from where they were, at first from"
    )
    words["Power flow"] = f"Voltages are within {snapshot.flow.tol_pu:g} pu."
    return words


def _fleet_words(fleet: Fleet) -> str:
    who = listing(fleet.members, 2)
    if fleet.meter:
        return f"{who}: self-consumption with {listing(fleet.meter, 3)}."
    high, low = (" A" if is_current else " kW" for is_current in fleet.in_amperes)
    when = (
        f"under {fleet.low:,g}{low}" if fleet.low > -math.inf else f"at hour {fleet.charge_hour:g}"
    )
    where = fleet.element or "the head"
    return f"{who}: shaving {where} to {fleet.high:,g}{high}, and recharging {when}."


def result_assumptions(result: SeriesRecord) -> dict[str, str]:
    """Everything that the answer rests on, by topic."""
    sampler = SAMPLER_WORDS.get(result.record.sampler, result.record.sampler)
    drawn = f"{result.samples:,} by {sampler}, with the seed {result.seed}. Intervals are 95%."
    return series_assumptions(result.series) | {
        "Scenarios": "Nothing is uncertain." if result.is_certain else drawn,
        "Versions": ", ".join(f"{name} {at}" for name, at in result.record.versions.items()),
    }


def _process_words(series: SeriesModel, key: str) -> str:
    process, schedule = series.processes[key], series.schedule
    whom = devices_words(target.element for target in schedule.targets[key])
    if isinstance(process, Noise):
        layout = schedule.noise_layouts[key]
        law = variation_words(series.drawn.extended, process.variation, layout, key)
        return f"{law} It wanders, with a memory of {process.minutes:g} min."
    if isinstance(process, Days):
        kind = " of the same kind" * process.keep_weekdays
        return f"Each day of {whom} is a random one{kind} within {process.within_days} days."
    if isinstance(process, Charging):
        return (
            f"Charging sessions at {whom}, on {process.chance:.0%} of the days. The hour of "
            f"arrival is {law_words(process.arrival_hour)}. The energy in kWh is "
            f"{law_words(process.energy_kwh)}."
        )
    origin = Path(process.profiles.origin).name
    return f"Each of {whom} follows a random one of the profiles in {origin}."
