"""A time series on the page."""

import base64
from collections.abc import Iterator

import numpy as np
import pandas as pd

from appf_uq.base.files import PathLike
from appf_uq.base.page.markup import Html, joined, table, tag
from appf_uq.base.words import counted
from appf_uq.questions.series.record import SeriesRecord
from appf_uq.questions.series.rules import ANY_STEP
from appf_uq.report.drawing import palette
from appf_uq.report.pages import blocks, series_charts
from appf_uq.report.pages.blocks import Bar, Tile, column, on_map
from appf_uq.report.pages.page import Page, write
from appf_uq.report.words import series as words
from appf_uq.report.words.classes import class_markup
from appf_uq.report.words.figures import LIMIT_TITLES, estimate
from appf_uq.report.words.phrases import interval, limit_words, percent
from appf_uq.report.words.series import METRIC_TITLES, figure, incomplete_words, interval_words
from appf_uq.surrogates import Sensitivity

_BARS_SHOWN, _FAILED_SHOWN = 5, 25
_SPREAD = {"min": "Least", "q05": "5%", "q50": "Median", "q95": "95%", "max": "Most"}


def write_series_report(
    result: SeriesRecord,
    path: PathLike,
    *,
    causes: Sensitivity | None = None,
    comparison: pd.DataFrame | None = None,
    overwrite: bool = False,
) -> None:
    """Write one self-contained HTML page, with what ``sensitivity`` and ``compare`` gave."""
    write(path, overwrite, lambda: _page(result, causes, comparison))


def _page(result: SeriesRecord, causes: Sensitivity | None, compared: pd.DataFrame | None) -> Page:
    feeder, series, places = result.feeder, result.series, result.violations()
    answer, hours = words.series_answer(result), places["mean_hours"].astype(float)
    is_solved = result.failed_steps < result.samples * series.steps
    title = "Mean hours in violation, at each bus's worst place"
    layer = blocks.layer("Hours", title, hours.droplevel("limit"), "h", rest="None seen")
    worst = (
        Bar(joined(on_map(place), f", {limit_words(limit)}"), own / hours.max(), f"{figure(own)} h")
        for (place, limit), own in hours.head(_BARS_SHOWN).items()
    )
    versus = "" if compared is None else f" {words.comparison_verdict(result, compared)}"
    return Page(
        kind="Probabilistic time series",
        heading=f"Feeder {feeder.name}",
        facts=[
            counted(len(feeder.nodes), "node"),
            str(series.clock),
            counted(result.samples, "scenario"),
        ],
        feeder=feeder,
        tiles=list(_tiles(result)),
        headline=answer.headline + versus,
        reasons=[blocks.titled("Worst places", blocks.bars(worst)), *_causes(causes)],
        more=class_markup(result.by_class()),
        caveats=[*words.hunting_words(result), *answer.caveats],
        data={
            "layers": [layer] * is_solved,
            "first": next(iter(layer["places"]), None),
            "unlisted": "No violation was seen here, at the places that are judged.",
        },
        sections=list(_sections(result, compared)) if is_solved else [],
        assumptions=words.result_assumptions(result),
        versions=result.record.versions,
    )


def _tiles(result: SeriesRecord) -> Iterator[Tile]:
    hours = result.statistics().loc["violation_hours"]
    whole = f"of {figure(result.series.steps * result.series.clock.step_h)} h"
    note = whole + f" (95% interval {interval_words(hours, '')})" * bool(interval_words(hours, ""))
    yield Tile("Hours in violation", figure(hours["mean"]), note, hours["mean"] > 0)
    rules = result.rules()
    name = rules["probability"].idxmax()
    if (rule := rules.loc[name])["probability"]:
        chance = "Broken" if result.is_certain else percent(rule["probability"])
        yield Tile(
            f"Rule: {name}", chance, "" if result.is_certain else interval(rule), alarms=True
        )
    else:
        yield Tile("Rules", "Kept", "" if result.is_certain else f"a risk {interval(rule)}")
    if result.series.schedule.changing:
        yield Tile("Worst day", result.worst_day_name.capitalize(), words.worst_day_reason(result))
    else:
        yield Tile("Steps", "All alike", "No device follows a shape or a profile", alarms=True)
    if (operations := result.operations()["mean"]).any():
        yield Tile("Most worked control", f"{figure(operations.max())} moves", operations.idxmax())


def _causes(found: Sensitivity | None) -> Iterator[Html | None]:
    if found is None:
        return
    low, high = (ends.clip(0, 1) for ends in found.interval())
    for metric, row in found.main.clip(0, 1).fillna(0).iterrows():
        shown = (
            Bar(
                f"{key} ({low[key][metric]:z.2f} to {high[key][metric]:z.2f})",
                share,
                f"{share:z.2f}",
                palette.INPUTS[0],
            )
            for key, share in row.nlargest(_BARS_SHOWN).items()
        )
        content = "It does not vary." if found.constant[metric] else blocks.bars(shown)
        yield blocks.titled(f"{METRIC_TITLES[metric]}, by total Sobol index", content)


def _sections(
    result: SeriesRecord, compared: pd.DataFrame | None
) -> Iterator[tuple[str, str, Html | None]]:
    yield "Where", "How long and when, by place", _where(result)
    yield "When", "When in the year and the day", series_charts.calendars(result)
    statistics = result.statistics()
    if result.feeder.is_balanced:
        statistics = statistics.drop(["unbalance_hours", "tap_operations", "capacitor_operations"])
    lead = tag("p.lead", "Each figure is for one whole scenario. Under a mean is its 95% interval.")
    yield "Metrics", "How long and how often", joined(lead, _spread("Metric", statistics))
    if compared is not None:
        yield "Comparison", f"Against {compared.attrs['other']}", _comparison(result, compared)
    yield "Rules", "Duration rules", _rules(result)
    yield "Durations", "Duration curves", series_charts.durations(result)
    yield "Day", f"The worst day: {result.worst_day_name}", series_charts.worst_day(result)
    if result.feeder.controls:
        title = "Operations of regulators and capacitors"
        yield "Controls", title, _spread("Control", result.operations())
    yield "Batteries", "Batteries", _batteries(result) if result.has_batteries else None
    yield "Steps", "Worst and failed steps", _steps(result)


def _mean(row: pd.Series, metric: str = "", value: str = "mean") -> Html:
    ends = interval_words(row, metric)
    return joined(tag("b", figure(row[value], metric)), " ", tag("small", ends) if ends else None)


def _spread(kind: str, described: pd.DataFrame) -> Html:
    shown = _SPREAD if (described["min"] < described["max"]).any() else {}
    rows = (
        [METRIC_TITLES.get(name, name), _mean(row, name), *(figure(row[at], name) for at in shown)]
        for name, row in described.iterrows()
    )
    return table(f"By {kind.lower()}", [kind, "Mean", *shown.values()], rows)


def _comparison(result: SeriesRecord, compared: pd.DataFrame) -> Html:
    rows = (
        [
            METRIC_TITLES[name],
            figure(row["this"], name),
            figure(row["other"], name),
            _mean(row, name, "difference"),
        ]
        for name, row in compared.iterrows()
        if abs(row["this"]) + abs(row["other"]) > 0  # NaN where steps are missing
    )
    paired = "Both ran on the same scenarios, and each difference is taken in pairs."
    lead = f"{words.comparison_verdict(result, compared)} {paired} {incomplete_words(compared)}"
    other = compared.attrs["other"]
    headings = [
        "Metric",
        f"{result.feeder.name} as studied",
        other[0].upper() + other[1:],
        "Difference",
    ]
    return joined(tag("p.lead", lead), table("Comparison", headings, rows))


def _rules(result: SeriesRecord) -> Html:
    def verdict(row: pd.Series) -> str:
        return ("Broken" if row["probability"] else "Kept") if result.is_certain else estimate(row)

    def hours(name: str, row: pd.Series) -> Html:
        whose = "anywhere" if name == ANY_STEP else "at each scenario's worst place"
        return joined(figure(row["mean_hours"]), " ", tag("small", whose))

    rows = (
        [name, verdict(row), row["broken_by"], hours(name, row), on_map(row["place"])]
        for name, row in result.rules().iterrows()
    )
    headings = ["Rule", "Risk", "Broken by", "Mean hours outside", "Most often at"]
    return table("Duration rules", headings, rows, words=(2, 4))


def _where(result: SeriesRecord) -> Html | None:
    if (places := result.violations()).empty:
        return None

    def hours(title: str, name: str) -> dict[str, object]:
        return column(title, map(figure, places[name]), places[name])

    limits = places.index.get_level_values("limit")
    columns = [
        column("Limit", map(LIMIT_TITLES.__getitem__, limits)),
        hours("Mean hours", "mean_hours"),
    ]
    if not result.is_certain:
        ends = [interval_words(row, "") for row in places[["ci_low", "ci_high"]].to_dict("records")]
        columns += [
            column("95% interval", ends, places["ci_low"]),
            column("Scenarios", map(percent, places["probability"]), places["probability"]),
            hours("Most hours", "max_hours"),
        ]
    columns.append(hours("Longest spell, h", "max_spell_hours"))
    when = []
    for by, title in (("hour", "Worst hour"), ("days", "Worst days")):
        found = result.when(by)
        if found.shape[1] > 1:
            labels = [f"{at:02}:00" if by == "hour" else str(at) for at in found.columns]
            peak = found.to_numpy().argmax(axis=1)
            columns.append(column(title, [labels[k] for k in peak], peak))
            heights = np.ceil(255 * found.to_numpy() / found.to_numpy().max(axis=1)[:, None])
            packed = base64.b64encode(heights.clip(0, 255).astype(np.uint8).tobytes()).decode()
            most = blocks.numbers(found.max(axis=1), 6)
            when.append(
                {"title": f"Mean hours, by {by}", "labels": labels, "heights": packed, "most": most}
            )
    lead = tag("p.lead", "Pick a place to see when in the day and in the series it is violated.")
    names = places.index.get_level_values("place")
    return joined(lead, blocks.place_list("Places in violation", names, *columns, when=when))


def _batteries(result: SeriesRecord) -> Html:
    means, charge = result.batteries()["mean"].unstack(sort=False), result.state_of_charge()
    titles = {"discharged_kwh": "Gives, kWh", "charged_kwh": "Takes, kWh", "cycles": "Full cycles"}
    columns = [column(title, map(figure, means[k]), means[k]) for k, title in titles.items()]
    for name in ("lowest_charge", "mean_charge"):
        title = name.replace("_", " ").capitalize()
        columns.append(column(title, map(percent, means[name]), means[name]))
    curves = [
        blocks.line(str(name), charge.columns, row, colour)
        for (name, row), colour in zip(charge.iterrows(), palette.INPUTS, strict=False)
    ]
    title = "Mean state of charge" + f", of the first {len(curves)}" * (len(curves) < len(charge))
    return joined(
        blocks.place_list("Batteries", means.index, *columns),
        blocks.chart(title, "Hour of the day", curves, percent=True),
    )


def _steps(result: SeriesRecord) -> Html:
    rows = (
        [
            METRIC_TITLES[name],
            row["time"],
            figure(row["value"], name),
            f"{row['scenario']}:{row['step']}",
        ]
        for name, row in result.worst().iterrows()
    )
    failed = result.failed["status"].head(_FAILED_SHOWN)
    failures = (
        [f"{at[0]}:{at[1]}", result.series.clock.time_name(at[1]), why]
        for at, why in failed.items()
    )
    lead = "To see a step in OpenDSS, give the same command with --export SCENARIO:STEP."
    return joined(
        None if result.feeder.is_balanced else tag("p.lead", lead),
        table("Worst steps", ["Extreme", "Time", "Value", "Scenario:step"], rows, words=(1,)),
        table("Failed steps", ["Scenario:step", "Time", "Status"], failures, words=(1, 2))
        if len(failed)
        else None,
    )
