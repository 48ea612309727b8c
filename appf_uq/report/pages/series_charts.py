"""The calendars and charts of a time series on the page."""

import numpy as np

from appf_uq.base.page.markup import Html, joined, tag
from appf_uq.model.criteria import LIMIT_NAMES
from appf_uq.questions.series.record import FAN_SCENARIOS, SeriesRecord
from appf_uq.report.drawing import palette
from appf_uq.report.drawing.series_figures import TRACE_TITLES, busiest_controls, trace_limits
from appf_uq.report.pages.blocks import band, chart, drawn, line, numbers
from appf_uq.report.words.figures import LIMIT_TITLES

_MOST_POINTS = 400


def calendars(result: SeriesRecord) -> Html | None:
    """One for each limit that is broken, all on one scale."""
    clock, cards = result.series.clock, []
    shared = {
        "days": [clock.day_name(day) for day in range(clock.days)],
        "top": float(np.nan_to_num(result.calendar().max(axis=None))),
        "hoursPerStep": max(clock.step_h, 1),
    }
    for limit in LIMIT_NAMES:
        if (shares := result.calendar(limit)).any(axis=None):
            title = LIMIT_TITLES[limit]
            own = drawn(
                "calendar", title=title, shares=numbers(shares.to_numpy().ravel(), 6), **shared
            )
            cards.append(tag("div.card", tag("h3", title), own))
    lead = "The share of the time in violation. Where days share a pixel, the worst one shows."
    return joined(tag("p.lead", lead), tag("div.cards.wide", cards)) if cards else None


def durations(result: SeriesRecord) -> Html | None:
    if (curves := result.duration_curves()).empty:
        return None
    cards, limits = [], trace_limits(result)
    for name in curves.index.unique("quantity"):
        curve = curves.loc[name]
        curve = curve.iloc[np.unique(np.linspace(0, len(curve) - 1, _MOST_POINTS).astype(int))]
        shown = [line("Mean", curve["mean_hours"], curve.index)]
        if not result.is_certain:
            shown += [
                line("Fewest hours", curve["min_hours"], curve.index, palette.INPUTS[4]),
                line("Most hours", curve["max_hours"], curve.index, palette.INPUTS[1]),
            ]
        across = f"Hours {'under' if name == 'lowest_pu' else 'over'} it"
        cards.append(
            chart(TRACE_TITLES[name], across, shown, limit=limits.get(name), logarithmic=True)
        )
    lead = "For how many hours the feeder's extremes are beyond each value."
    return joined(tag("p.lead", lead), tag("div.cards", cards))


def worst_day(result: SeriesRecord) -> Html | None:
    if (day := result.worst_day()).empty:
        return None
    present, limits, cards = day.index.unique("quantity"), trace_limits(result), []
    clock = result.series.clock
    hours = clock.since_midnight_s(day.loc[present[0], "step"].to_numpy()) / 3600 % 24
    style = {"step": min(clock.step_h, 24), "ticks": [[h, f"{h:02}:00"] for h in range(0, 25, 6)]}
    for name in (name for name in TRACE_TITLES if name in present):
        own = day.loc[name]
        shown = [
            band("All scenarios", hours, own["min"], own["max"], palette.FULL_RANGE),
            band("The middle half", hours, own["q25"], own["q75"], palette.CENTRAL_RANGE),
        ] * (not result.is_certain) + [line("Median", hours, own["q50"])]
        cards.append(
            chart(TRACE_TITLES[name], "Time of day", shown, limit=limits.get(name), **style)
        )
    if controls := busiest_controls(result, day):
        named = zip(controls, palette.INPUTS, strict=False)
        shown = [line(name, hours, day.loc[name, "q50"], colour) for name, colour in named]
        cards.append(chart("Median position", "Time of day", shown, **style))
    lead = "This day has the most time in violation, or else comes nearest to a limit."
    if result.samples > FAN_SCENARIOS:
        lead += f" The fans are of the first {FAN_SCENARIOS} scenarios."
    return joined(tag("p.lead", lead), tag("div.cards", cards))
