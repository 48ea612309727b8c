"""A request to connect, or a queue of them, on the page."""

from collections.abc import Sequence
from typing import Any

from appf_uq.base.files import PathLike
from appf_uq.base.page.markup import Html, joined, table, tag
from appf_uq.base.words import counted
from appf_uq.questions.connection.record import ConnectionRecord
from appf_uq.report.pages import blocks
from appf_uq.report.pages.blocks import Tile, column, on_map, sentences, titled
from appf_uq.report.pages.page import Page, warning, write
from appf_uq.report.words import connection as words
from appf_uq.report.words.criteria import (
    CRITERION_WORDS,
    all_settings,
    bound_words,
    criterion_value,
    running_words,
    side_effect_words,
)
from appf_uq.report.words.figures import estimate
from appf_uq.report.words.phrases import rounded

_MARKS = "A request that passes", "Where a criterion fails", "A request that fails"


def write_connection_report(
    found: ConnectionRecord, path: PathLike, *, overwrite: bool = False
) -> None:
    """Write one self-contained HTML page."""
    write(path, overwrite, lambda: _request_page(found))


def write_queue_report(
    queue: Sequence[ConnectionRecord], path: PathLike, *, overwrite: bool = False
) -> None:
    """Write one self-contained HTML page."""
    write(path, overwrite, lambda: _queue_page(queue))


def _request_page(found: ConnectionRecord) -> Page:
    largest = found.largest
    binds = bound_words(str(largest.name), largest["place"]) if largest["reached"] else ""
    tiles = [
        Tile("Verdict", "Passes" if found.passes else "Fails", _failing(found), not found.passes),
        Tile("Passes up to", f"{rounded(found.largest_kw)} kW", binds or "the most that was tried"),
    ]
    return Page(
        **_shared([found]),
        heading=f"{words.plant_words(found.der)}: {'passes' if found.passes else 'fails'}",
        tiles=tiles,
        headline=words.verdict(found),
        more=_details(found),
        caveats=list(words.notes(found)),
        sections=[
            ("Criteria", "Each criterion", _criteria(found)),
            ("Remedies", "Remedies", _remedies(found)),
            ("Places", "Each criterion's worst place", _places([found])),
        ],
        assumptions=words.assumptions(found),
    )


def _queue_page(queue: Sequence[ConnectionRecord]) -> Page:
    units = [(number, each, unit) for number, each in enumerate(queue, 1) for unit in each.der]
    asked = blocks.place_list(
        "Requests",
        [str(unit.bus or unit.customer) for *_, unit in units],
        column("Request", [f"{number}. {unit.name}" for number, _, unit in units]),
        column("Verdict", ["passes" if each.passes else "fails" for _, each, _ in units]),
        column("What fails", [_failing(each) for _, each, _ in units]),
        aliases=[unit.name for *_, unit in units],
    )
    rows = [
        (
            tag("a", f"{number}. {words.plant_words(each.der)}", href=f"#{number}"),
            _state(each.passes),
            _failing(each),
            rounded(each.largest_kw),
        )
        for number, each in enumerate(queue, 1)
    ]
    listed = table(
        "The queue", ("Request", "Verdict", "What fails", "Passes up to (kW)"), rows, words=(1, 2)
    )
    sections: list[Any] = [("Places", "Requests and worst places", joined(asked, _places(queue)))]
    for number, each in enumerate(queue, 1):
        parts = (
            tag("p.headline", words.verdict(each)),
            _details(each),
            warning("Keep in mind", list(words.notes(each))),
            titled("Criteria", _criteria(each)),
            titled("Remedies", _remedies(each)),
            titled("Assumptions", blocks.definitions(words.assumptions(each))),
        )
        sections.append(
            (str(number), f"Request {number}: {words.plant_words(each.der)}", joined(parts))
        )
    tiles = []
    for title, passes in (("Pass", True), ("Fail", False)):
        own_kw = [each.kw for each in queue if each.passes == passes]
        note = f"{rounded(sum(own_kw))} kW in all"
        tiles.append(Tile(title, f"{len(own_kw):,}", note, bool(own_kw) and not passes))
    name = queue[0].study.feeder.name
    return Page(
        **_shared(queue),
        heading=f"{tiles[0].figure} of {counted(len(queue), 'request')} pass on {name}",
        tiles=tiles,
        headline=words.queue_verdict(queue),
        more=joined(tag("p.lead", words.QUEUE_RULE), listed),
        sections=sections,
        assumptions={},
    )


def _shared(queue: Sequence[ConnectionRecord]) -> dict[str, Any]:
    feeder, marks = queue[0].study.feeder, []
    for each in queue:
        marks += [(unit.bus or unit.customer, 0 if each.passes else 2) for unit in each.der]
        marks += [(place, 1) for place in each.criteria().loc[each.failing(), "place"]]
    places, at = zip(*marks, strict=True)
    layer = {"name": "Requests", "title": "What is asked for, and where it fails", "labels": _MARKS}
    layer |= {
        "places": places,
        "at": at,
        "colours": ("#009e73", "#f08c2e", "#9c1850"),
        "rest": "Other",
    }
    facts = [f"Feeder {feeder.name}", counted(len(feeder.nodes), "node")]
    return {
        "kind": "Connection study",
        "facts": [*facts, counted(queue[0].samples, "sample")],
        "feeder": feeder,
        "data": {
            "layers": [layer],
            "first": places[0],
            "unlisted": "No criterion is at its worst here.",
        },
        "is_signed": True,
        "versions": queue[0].found.versions,
    }


def _failing(found: ConnectionRecord) -> str:
    return ", ".join(CRITERION_WORDS[name] for name in found.failing())


def _places(queue: Sequence[ConnectionRecord]) -> Html:
    found = [
        (number, row)
        for number, each in enumerate(queue, 1)
        for row in each.criteria().query("place != ''").itertuples()
    ]
    found.sort(key=lambda each: each[1].passes or not each[1].counted)
    numbers, rows = [number for number, _ in found], [row for _, row in found]
    return blocks.place_list(
        "Places",
        [row.place for row in rows],
        column("Criterion", [CRITERION_WORDS[row.Index] for row in rows]),
        *[column("Request", map(str, numbers), numbers)] * (len(queue) > 1),
        column(
            "Verdict",
            [("passes" if r.passes else "fails") if r.counted else "not counted" for r in rows],
        ),
        column("Worst", [criterion_value(row.Index, row.worst) for row in rows]),
    )


def _state(passes: bool) -> Html:
    return joined("Passes") if passes else tag("b", "Fails")


def _details(found: ConnectionRecord) -> Html | None:
    plant = [f"{unit.name}, {all_settings(unit)}." for unit in found.der]
    plant[-1] += f" {running_words(found.plan.output)}."
    return sentences([*plant, *words.details(found)])


def _criteria(found: ConnectionRecord) -> Html:
    rows = [
        (
            CRITERION_WORDS[name := str(row.Index)].capitalize(),
            _state(row.passes) if row.counted else "Not counted",
            row.corner.capitalize(),
            "" if found.found.is_oversized else estimate(row),
            criterion_value(name, row.worst),
            criterion_value(name, row.limit),
            on_map(words.place_words(found, name, row.place), row.place),
        )
        for row in found.criteria().query("place != ''").itertuples()
    ]
    headings = (
        "Criterion",
        "Verdict",
        "Fails at the corner",
        "Risk, 95% interval",
        "Worst",
        "Limit",
        "Place",
    )
    return table("Criteria", headings, rows, words=(1, 2, 6))


def _remedies(found: ConnectionRecord) -> Html:
    rows = [
        (
            words.remedy_words(found, row),
            _state(row.passes),
            CRITERION_WORDS.get(row.criterion, "none"),
            row.corner.capitalize(),
            estimate(row),
            words.curtailment_words(row),
            side_effect_words(row._asdict()),
        )
        for row in found.remedies().itertuples()
    ]
    headings = "Remedy", "Verdict", "Main failure", "Fails at the corner", "Its risk", "Curtails"
    return joined(
        table("Remedies", (*headings, "Remark"), rows, words=(1, 2, 3, 5, 6)) if rows else None
    )
