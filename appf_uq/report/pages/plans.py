"""Plans, outages, a choice of settings and a flexible connection on the page."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from appf_uq.base.page.markup import Html, joined, table, tag
from appf_uq.base.words import counted
from appf_uq.grid.zones import ASSET_CLASSES
from appf_uq.questions.findings import Findings
from appf_uq.questions.plans.alternatives import AS_IS
from appf_uq.report.drawing import palette
from appf_uq.report.pages import blocks
from appf_uq.report.pages.blocks import Bar, Tile, column, on_map, risk_tile
from appf_uq.report.pages.page import Page, findings_page
from appf_uq.report.words import plans as words
from appf_uq.report.words.figures import LIMIT_TITLES, number
from appf_uq.report.words.phrases import percent, rounded

_BARS, _LAYERS = 8, 6
_PAIRED = "Under each figure is its change from the feeder as it is, with its 95% interval."


def _changes(
    frame: pd.DataFrame, titles: dict[str, str], caption: str, each_is: str = "Plan"
) -> Html:
    def cell(name: str, row: pd.Series, figure: str) -> Html:
        change = tag("small", words.change_words(row, figure)) if name != AS_IS else None
        return joined(tag("b", words.level_words(row, figure)), " ", change)

    has_cost = "cost" in frame and frame["cost"].notna().any()
    rows = (
        [name, *(cell(name, row, each) for each in titles)]
        + [f"{row['cost']:,.6g}".replace("nan", "") for _ in range(int(has_cost))]
        for name, row in frame.iterrows()
    )
    return table(caption, [each_is, *titles.values(), *["Cost"] * int(has_cost)], rows)


def _comparison(frame: pd.DataFrame) -> list[tuple[str, str, Html | None]]:
    titles = {name: words.TITLES[name] for name in words.telling(frame)}
    by_class = {
        f"{name}_{what}": f"{name.replace('_', ' ').capitalize()}: {title}"
        for name in ASSET_CLASSES
        for what, title in (("probability", "risk"), ("violations", "assets"))
        if frame[f"{name}_probability"].any()
    }
    return [
        ("Plans", "Each plan", joined(tag("p.lead", _PAIRED), _changes(frame, titles, "Plans"))),
        ("Classes", "By asset class", _changes(frame, by_class, "Classes") if by_class else None),
    ]


def _bars(title: str, values: pd.Series, text: Any, label: Any = str) -> Html | None:
    top = values.max() or 1.0
    return blocks.titled(
        title, blocks.bars(Bar(label(n), v / top, text(v)) for n, v in values.head(_BARS).items())
    )


def plans_page(found: Findings) -> Page:
    frame, places = found.tables["plans"], found.tables["places"]["probability"]
    order = words.ranked(frame)
    best, plan_of = words.best_plan(frame), places.index.get_level_values("plan")
    layers = [
        blocks.layer(
            name,
            f"Risk with {name}",
            100 * places[plan_of == name].droplevel(["plan", "limit"]),
            "%",
            rest="None seen",
        )
        for name in dict.fromkeys([AS_IS, *order.index[: _LAYERS - 1]])
    ]
    listed = blocks.place_list(
        "Places at risk",
        places.index.get_level_values("place"),
        column("Plan", plan_of),
        column("Limit", map(LIMIT_TITLES.__getitem__, places.index.get_level_values("limit"))),
        column("Risk", map(percent, places), places),
    )
    second = "violation_hours" if found.facts["over_time"] else "expected_violations"
    return findings_page(
        found,
        words.plans_outline(found),
        kind="Plans",
        heading=counted(len(frame) - 1, "plan"),
        tiles=[risk_tile(f"Best: {best.name}", best), risk_tile("Risk as is", frame.loc[AS_IS])],
        reasons=[
            _bars("Risk", order["probability"], percent),
            _bars(words.TITLES[second], order[second].fillna(0), rounded),
        ],
        data={
            "layers": layers,
            "first": next(iter(layers[0]["places"]), None),
            "unlisted": "No plan has a violation here.",
        },
        sections=[
            *_comparison(frame),
            ("Places", "Places at risk", listed if len(places) else None),
        ],
    )


def outages_page(found: Findings) -> Page:
    frame = found.tables["outages"]
    rest, names = (
        frame.iloc[1:],
        ["unserved_kw", *(n for n in words.telling(frame) if n != "unserved_kw")],
    )
    rows = rest.to_dict("records")
    columns = [
        column(words.TITLES[n], [words.level_words(row, n) for row in rows], rest[n]) for n in names
    ]
    change = rest["expected_violations_change"]
    columns.append(
        column(
            "Change in violated assets",
            [words.change_words(row, "expected_violations") for row in rows],
            change,
        )
    )
    worst = rest.sort_values("violation_rank")
    layers = [
        blocks.layer("Unserved", "Load that its outage cuts off", rest["unserved_kw"], "kW"),
        blocks.layer(
            "Violations", "Violated assets in its outage", rest["expected_violations"], "assets"
        ),
    ]
    first, titles = worst.iloc[0], {name: words.TITLES[name] for name in names}
    changes = _changes(frame.loc[[AS_IS, *worst.index[:_BARS]]], titles, "Outages", "Outage")
    most = Tile("Most violated assets", number(first["expected_violations"]), first.name)
    if first["collapse_probability"]:
        most = Tile(
            "Most risk of collapse", percent(first["collapse_probability"]), first.name, True
        )
    return findings_page(
        found,
        words.outages_outline(found),
        kind="Outages",
        heading=counted(len(rest), "outage"),
        tiles=[
            Tile("Most unserved load", f"{rounded(rest['unserved_kw'].iloc[0])} kW", rest.index[0]),
            most,
            risk_tile("Risk with no outage", frame.iloc[0]),
        ],
        reasons=[
            _bars("Unserved load, kW", rest["unserved_kw"], rounded, on_map),
            _bars("Violated assets", worst["expected_violations"].fillna(0), rounded, on_map),
        ],
        data={"layers": layers, "first": rest.index[0], "unlisted": "No outage was tried here."},
        sections=[
            ("Outages", "Each outage", blocks.place_list("Outages", rest.index, *columns)),
            ("Worst", "Those with most violations", joined(tag("p.lead", _PAIRED), changes)),
        ],
    )


def choice_page(found: Findings) -> Page:
    facts, frame, trials = found.facts, found.tables["plans"], found.tables["trials"]
    front, (value, low, high) = trials[trials["efficient"]], facts["risk"]
    curve = blocks.line("Least risk at that cost", front["cost"], front["probability"])
    names: Sequence[str] = list(facts["settings"])
    rows = (
        [f"{row['cost']:,.6g}", percent(row["probability"]), *(str(row[name]) for name in names)]
        for _, row in front.iterrows()
    )
    trade_off = joined(
        tag("p.lead", "These risks are the search's own, and so lean to the low side."),
        blocks.chart("Risk against cost", "Cost", [curve], limit=facts["bound"], percent=True),
        table("Cost against risk", ["Cost", "Risk", *names], rows),
    )
    return findings_page(
        found,
        words.choice_outline(found),
        kind="Choice of settings",
        heading="The cheapest safe settings" if facts["meets"] else "The bound is not met",
        tiles=[
            Tile(
                "Risk, on fresh samples",
                percent(value),
                f"{percent(low)} to {percent(high)}",
                not facts["meets"],
            ),
            Tile("Cost", number(frame.loc["chosen", "cost"])),
            *(Tile(name, str(each)) for name, each in list(facts["settings"].items())[:2]),
        ],
        data={"layers": [], "first": names[0].rpartition(":")[0], "unlisted": ""},
        sections=[("Trade-off", "Cost against risk", trade_off), *_comparison(frame)],
    )


def flexible_page(found: Findings) -> Page:
    facts, lost, by_hour = found.facts, found.tables["curtailment"], found.tables["limits_by_hour"]
    titles = {
        "limit_kw": "Lowest limit",
        "median_kw": "Median limit",
        "wanted_kw": "Most that it would have",
    }
    curves = [
        blocks.line(title, by_hour.index, by_hour[name], colour)
        for (name, title), colour in zip(titles.items(), palette.INPUTS, strict=False)
    ]
    rows = ([f"{hour:02}:00", *map(rounded, row)] for hour, row in by_hour[list(titles)].iterrows())
    limits = joined(
        blocks.chart("Power, kW", "Hour of the day", curves, step=1),
        table("Limits by hour", ["Hour", *(f"{title}, kW" for title in titles.values())], rows),
    )
    outline = words.flexible_outline(found)
    return findings_page(
        found,
        outline,
        kind="Flexible connection",
        heading=f"{facts['plant']} of {rounded(facts['kw'])} kW",
        tiles=[
            Tile("Curtailed, flexible", percent(lost["curtailed_share"].iloc[0]), "of its energy"),
            Tile(
                "Curtailed, fixed cap", percent(lost["curtailed_share"].iloc[-1]), "of its energy"
            ),
            Tile("Fixed cap", f"{rounded(facts['fixed_cap_kw'])} kW"),
        ],
        reasons=[_bars("Curtailed, kWh a year", lost["curtailed_kwh_per_year"], rounded)],
        more=blocks.sentences(outline.sections[""]),
        data={"layers": [], "first": facts["plant"], "unlisted": ""},
        sections=[("Limits", "Limits by hour of the day", limits)],
    )
