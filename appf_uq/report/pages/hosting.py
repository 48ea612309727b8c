"""A hosting capacity on the page."""

import itertools

import pandas as pd

from appf_uq.base.files import PathLike
from appf_uq.base.page.markup import Html, joined, table, tag
from appf_uq.base.words import counted
from appf_uq.questions.hosting.map_buses import nearest_solved
from appf_uq.questions.hosting.record import Capacity, HostingRecord
from appf_uq.questions.plans.alternatives import AS_IS
from appf_uq.report.drawing import palette
from appf_uq.report.pages import blocks
from appf_uq.report.pages.blocks import Bar, Tile, column, on_map
from appf_uq.report.pages.page import Page, write
from appf_uq.report.words import hosting as words
from appf_uq.report.words.criteria import (
    CRITERION_WORDS,
    bound_words,
    der_words,
    kw_range,
    side_effect_words,
)
from appf_uq.report.words.phrases import percent, rounded

_HEADINGS = "Capacity (kW)", "95% interval", "Criterion", "Place"


def write_hosting_report(result: HostingRecord, path: PathLike, *, overwrite: bool = False) -> None:
    """Write one self-contained HTML page."""
    write(path, overwrite, lambda: _page(result))


def _page(result: HostingRecord) -> Page:
    feeder, plan, found = result.study.feeder, result.plan, result.capacity
    size, buses = words.size_words(found).replace("more", "More"), _buses(result)
    where = " on the primary" * (result.service_capacity is not None)
    tiles = [
        Tile(f"Capacity{where}", size, words.interval_words(result, found)),
        Tile("What binds", *_binding(found), alarms=bool(found.limit)),
        Tile("Penetration", words.share(found.penetration), "of the customers' demand"),
    ]
    if services := result.service_capacity:
        tiles.append(
            Tile("Services, apart", words.size_words(services), " ".join(_binding(services)))
        )
    title = f"What one plant alone at the bus may have, at a risk of {100 * result.risk:g}%"
    title += ". Buses that were not solved show the nearest" * bool(
        (buses["origin"] != buses.index).any()
    )
    layer = blocks.layer("Capacity", title, buses["capacity_kw"], "kW", lowIsBad=True)
    return Page(
        kind="Hosting capacity",
        heading=f"{size} of {der_words(plan.template)} on {feeder.name}",
        facts=[counted(len(feeder.nodes), "node"), counted(plan.placements, "placement")],
        feeder=feeder,
        tiles=tiles,
        headline=words.lead(result),
        reasons=[
            blocks.titled("What the placements cross first", _first_crossings(result)),
            blocks.titled("In detail", blocks.sentences(words.details(result))),
        ],
        caveats=list(words.notes(result)),
        data={
            "layers": [layer] * bool(len(buses)),
            "first": found.place,
            "unlisted": "No plant was tried here. To try one, name the bus in map_buses.",
        },
        sections=[
            ("Criteria", "By criterion", _criteria(result)),
            ("Buses", "One plant at one bus", _bus_list(result, buses)),
            ("Services", "Services at that capacity", _services(result.services())),
            ("Fixes", "After each fix", _under("Fix", result.fixes().set_index("fix"))),
            ("Plans", "Under each plan", _under("Plan", result.plans())),
            ("Risk", "The risk of each criterion", _risk_chart(result)),
        ],
        assumptions=words.assumptions(result),
        versions=result.found.versions,
    )


def _binding(found: Capacity) -> tuple[str, str]:
    if not found.limit:
        return "Nothing", "up to the largest size that was tried"
    name = CRITERION_WORDS.get(found.limit, found.limit).capitalize()
    return name, f"at {found.place}" * bool(found.place)


def _first_crossings(result: HostingRecord) -> Html:
    shares = words.crossing_shares(result)
    return blocks.bars(Bar(CRITERION_WORDS.get(n, n), p, percent(p)) for n, p in shares.items())


def _criteria(result: HostingRecord) -> Html:
    rows = [
        (
            CRITERION_WORDS[str(row.Index)].capitalize() + " (not counted)" * (not row.counted),
            "over " * (not row.reached) + rounded(row.capacity_kw),
            kw_range(row.ci_low_kw, row.ci_high_kw),
            on_map(row.place),
        )
        for row in words.applying(result).itertuples()
    ]
    return table("By criterion", ("Criterion", *_HEADINGS[:2], "Place"), rows, words=(3,))


def _services(services: pd.DataFrame) -> Html | None:
    if services.empty:
        return None
    places, names = (services.index.get_level_values(k) for k in range(2))
    listed = blocks.place_list(
        "Services",
        places,
        column("Criterion", map(CRITERION_WORDS.__getitem__, names)),
        column("Risk", map(percent, services["probability"]), services["probability"]),
    )
    lead = "These do not bound the capacity, since each can be replaced alone."
    return joined(tag("p.lead", lead), listed)


def _under(title: str, plans: pd.DataFrame) -> Html | None:
    rows = [
        (
            str(name or AS_IS),
            words.capacity_words(row).removesuffix(" kW"),
            kw_range(row["ci_low_kw"], row["ci_high_kw"]),
            CRITERION_WORDS.get(row["criterion"], row["criterion"]) if row["place"] else "",
            on_map(row["place"]),
            words.change_words(row) * bool(k),
            side_effect_words(row),
        )
        for k, (name, row) in enumerate(plans.iterrows())
    ]
    listed = table(title, (title, *_HEADINGS, "Change (kW)", "Remark"), rows, words=(3, 4, 5, 6))
    lead = "All have the same operating points. Each change is from the feeder as it is."
    return joined(tag("p.lead", lead), listed) if len(rows) > 1 else None


def _buses(result: HostingRecord) -> pd.DataFrame:
    """Also those that a solved one stands for, which is then their ``origin``."""
    solved = result.buses()
    nearest = nearest_solved(result.study.feeder, result.plan.map_buses) if len(solved) else {}
    nearest |= {bus: bus for bus in solved.index}
    origins = list(nearest.values())
    buses = solved.loc[origins].set_axis(list(nearest)).assign(origin=origins)
    return buses.sort_values("capacity_kw", kind="stable")


def _bus_list(result: HostingRecord, buses: pd.DataFrame) -> Html | None:
    if buses.empty:
        return None
    rows = list(buses.itertuples())
    sizes = ["over " * (not row.place) + f"{rounded(row.capacity_kw)} kW" for row in rows]
    columns = [
        column("Capacity", sizes, buses["capacity_kw"]),
        column(
            "95% interval",
            map(kw_range, buses["ci_low_kw"], buses["ci_high_kw"]),
            buses["ci_low_kw"],
        ),
        column("What binds", [bound_words(r.limit, r.place) if r.place else "" for r in rows]),
    ]
    if (buses["origin"] != buses.index).any():
        own = ["here" if row.origin == row.Index else f"the nearest: {row.origin}" for row in rows]
        columns.append(column("Solved at", own))
    lead = tag("p.lead", " ".join(words.buses(result)))
    return joined(lead, blocks.place_list("Buses", buses.index, *columns))


def _risk_chart(result: HostingRecord) -> Html:
    curve = result.risk_curve()
    curve = curve.reindex([0.0, *curve.index], fill_value=0.0)
    kw = curve.index * result.demand_kw
    curves = [
        blocks.band("95% interval", kw, curve["ci_low"], curve["ci_high"], palette.CENTRAL_RANGE),
        blocks.line("The likeliest criterion", kw, curve["probability"]),
    ]
    names = [n for n in result.plan.gauges.criteria.counted if n in curve and curve[n].any()]
    for name, colour in zip(names, itertools.cycle(palette.INPUTS)):
        curves.append(blocks.line(CRITERION_WORDS[name].capitalize(), kw, curve[name], colour))
    title = "Risk of having failed by then"
    return blocks.chart(title, "Added kW", curves, limit=result.risk, percent=True)
