"""The report of a time series."""

from collections.abc import Iterator

import pandas as pd

from appf_uq.base.files import PathLike, refuse_existing
from appf_uq.base.words import counted
from appf_uq.questions.series.record import FAN_SCENARIOS, SeriesRecord
from appf_uq.questions.series.scoring import HOURS
from appf_uq.report.drawing import series_figures
from appf_uq.report.pages.frame import Section, answer_markup, assumption_list, picture, write_page
from appf_uq.report.pages.html_numbers import LIMIT_TITLES, estimate
from appf_uq.report.pages.markup import Html, joined, table, tag
from appf_uq.report.words.classes import class_markup
from appf_uq.report.words.series import (
    METRIC_TITLES,
    figure,
    incomplete_words,
    interval_words,
    result_assumptions,
    series_answer,
)
from appf_uq.surrogates import Sensitivity

_PLACES_SHOWN = 25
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
    refuse_existing(path, overwrite)
    series = result.series
    facts = [
        counted(len(result.feeder.nodes), "node"),
        str(series.clock),
        counted(result.samples, "scenario"),
    ]
    answer = series_answer(result, causes)
    outline = [
        (
            "Answer",
            "The answer",
            answer_markup(answer, class_markup(result.by_class()), details=False),
        )
    ]
    if result.failed_steps < result.samples * series.steps:
        outline += _findings(result, comparison)
    outline.append(("Assumptions", "Assumptions", assumption_list(result_assumptions(result))))
    sections = [Section(*row) for row in outline]
    heading = f"Feeder {result.feeder.name}"
    write_page(path, "Probabilistic time series", heading, facts, sections, result.record.versions)


def _findings(
    result: SeriesRecord, comparison: pd.DataFrame | None
) -> Iterator[tuple[str, str, Html]]:
    statistics = result.statistics()
    if statistics["max"]["violation_hours"]:
        seen = [
            limit
            for limit, h in zip([*LIMIT_TITLES][1:], HOURS, strict=True)
            if statistics["max"][h]
        ]
        calendars = (series_figures.calendar_figure(result, limit) for limit in seen)
        yield (
            "When",
            "When in the year and the day",
            joined(picture(each, "A calendar of the risk") for each in calendars),
        )
        yield "Where", "Where on the feeder", _where(result)
    lead = "Each figure is for one whole scenario. Under a mean is its 95% interval."
    if result.feeder.is_balanced:
        statistics = statistics.drop(["unbalance_hours", "tap_operations", "capacitor_operations"])
    yield (
        "Metrics",
        "How long and how often",
        joined(tag("p.lead", lead), _spread("Metric", statistics)),
    )
    if comparison is not None:
        yield "Comparison", f"Against {comparison.attrs['other']}", _comparison(comparison)
    yield "Rules", "Duration rules", _rules(result)
    lead = "For how many hours the feeder's extremes are beyond each value. Dots mark the limits."
    curves = picture(series_figures.duration_figure(result), "Duration curves")
    yield "Durations", "Duration curves", joined(tag("p.lead", lead), curves)
    yield "Day", f"The worst day: {result.worst_day_name}", _day(result)
    if result.feeder.controls:
        yield (
            "Controls",
            "Operations of regulators and capacitors",
            _spread("Control", result.operations()),
        )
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


def _comparison(compared: pd.DataFrame) -> Html:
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
    words = "Both ran on the same scenarios, and each difference is taken in pairs."
    lead = tag("p.lead", f"{words} {incomplete_words(compared)}".strip())
    return joined(lead, table("Comparison", ["Metric", "This", "The other", "Difference"], rows))


def _rules(result: SeriesRecord) -> Html:
    def verdict(row: pd.Series) -> str:
        return ("Broken" if row["probability"] else "Kept") if result.is_certain else estimate(row)

    rows = (
        [name, row["broken_by"], row["place"], figure(row["mean_hours"]), verdict(row)]
        for name, row in result.rules().iterrows()
    )
    headings = ["Rule", "Broken by", "Worst place", "Mean hours outside", "Risk"]
    return table("Duration rules", headings, rows, words=(1, 2))


def _where(result: SeriesRecord) -> Html:
    places = result.violations()
    rows = (
        [
            place,
            LIMIT_TITLES[limit],
            _mean(row, value="mean_hours"),
            *map(figure, row[["q95_hours", "max_hours", "max_spell_hours"]]),
        ]
        for (place, limit), row in places.head(_PLACES_SHOWN).iterrows()
    )
    headings = ["Place", "Limit", "Mean hours", "95% of scenarios", "Most", "Longest spell, h"]
    more = f"These are the first {_PLACES_SHOWN} of {len(places):,}. violations.csv has all."
    return joined(
        picture(series_figures.hours_map(result), "A map of the hours in violation"),
        table("Hours in violation by place", headings, rows, words=(1,)),
        tag("p.note", more) if len(places) > _PLACES_SHOWN else None,
    )


def _day(result: SeriesRecord) -> Html:
    lead = "This day has the most time in violation, or else comes nearest to a limit."
    if result.samples > FAN_SCENARIOS:
        lead += f" The fans are of the first {FAN_SCENARIOS} scenarios."
    return joined(tag("p.lead", lead), picture(series_figures.day_figure(result), "The worst day"))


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
    failed = result.failed["status"].head(_PLACES_SHOWN)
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
