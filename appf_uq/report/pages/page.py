"""The one page: an answer, the live map, a question's own sections, and what it all rests on."""

import base64
import gzip
import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from importlib.resources import files
from typing import Any

from appf_uq.base.files import PathLike, refuse_existing
from appf_uq.base.page.frame import Script, Section, write_page
from appf_uq.base.page.markup import Html, joined, slot, tag
from appf_uq.base.words import counted
from appf_uq.grid.feeder import Feeder
from appf_uq.model.unserved import unserved_kw
from appf_uq.questions.findings import Findings
from appf_uq.report.pages.blocks import Tile, definitions, sentences, tiles, titled
from appf_uq.report.pages.network import network_data
from appf_uq.report.words.phrases import FINDINGS_TITLE, Outline, rounded

_PACKED_FROM_BYTES = 8_000_000
_COMMON = "base", "plot", "map", "search", "explorer", "lists", "blocks"
_OF_A_RUN = "distributions", "colours", "node_indices", "inspector", "charts", "tables"
_MAP_HELP = (
    "Scroll or pinch to zoom, drag to move, and pick a bus to see its figures. With the map in "
    "focus, the arrow keys move it, + and - zoom, 0 resets, and Enter picks the bus at the cross."
)


@dataclass(frozen=True, kw_only=True)
class Page:
    kind: str
    heading: str
    facts: Sequence[str]
    feeder: Feeder
    tiles: Sequence[Tile]
    """The answer in figures, the main one first."""
    headline: str
    reasons: Sequence[Html | None] = ()
    """Side by side under the headline."""
    more: Html | None = None
    caveats: Sequence[str] = ()
    alert: str | None = None
    map_note: str | None = None
    data: Mapping[str, Any] = field(default_factory=dict)
    """For the map: a run's distributions, or else ``layers`` and the place to pick ``first``."""
    sections: Sequence[tuple[str, str, Html | None]]
    """A short name, a title and the content. Those with none are left out."""
    assumptions: Mapping[str, str]
    is_signed: bool = False
    versions: Mapping[str, str]


def write(path: PathLike, overwrite: bool, make: Callable[[], Page]) -> None:
    refuse_existing(path, overwrite)
    page = make()
    blanks = dict.fromkeys(("Decision", "Studied by", "Checked by", "Date"), "\N{NO-BREAK SPACE}")
    note = tag("p.lead", page.map_note) if page.map_note else None
    outline = [
        ("Answer", "The answer", _answer(page)),
        (
            "Map",
            "Where on the feeder",
            joined(tag("p.lead.screen-only", _MAP_HELP), note, slot("map")),
        ),
        *page.sections,
        ("Assumptions", "Assumptions", definitions(page.assumptions) if page.assumptions else None),
        ("Sign-off", "Sign-off", definitions(blanks) if page.is_signed else None),
    ]
    sections = [Section(name, title, content) for name, title, content in outline if content]
    script = _script({**network_data(page.feeder), **page.data})
    write_page(
        path,
        page.kind,
        page.heading,
        page.facts,
        sections,
        page.versions,
        alert=page.alert,
        script=script,
    )


def findings_page(found: Findings, outline: Outline, *, heading: str, **parts: Any) -> Page:
    assert found.feeder
    return Page(
        heading=f"{heading} on {found.feeder.name}",
        facts=[counted(len(found.feeder.nodes), "node"), counted(found.facts["samples"], "sample")],
        feeder=found.feeder,
        headline=outline.headline,
        caveats=outline.caveats,
        assumptions=found.assumptions,
        versions=found.versions,
        **parts,
    )


def warning(title: str, lines: Sequence[str]) -> Html | None:
    return tag("div.warning", titled(title, sentences(lines))) if lines else None


def _answer(page: Page) -> Html:
    shown, findings = list(page.tiles), page.feeder.findings
    if cut_kw := sum(unserved_kw(page.feeder).values()):
        note = "The figures are for the rest"
        shown.insert(1, Tile("Load cut off", f"{rounded(cut_kw)} kW", note, alarms=True))
    first = f"{FINDINGS_TITLE}: it has {counted(len(findings), 'sign')} of a mistake, listed below."
    return joined(
        tag("p.warning.first", first) if findings else None,
        tiles(shown),
        tag("p.headline", page.headline),
        warning(FINDINGS_TITLE, findings),
        tag("div.findings", page.reasons),
        page.more,
        warning("Keep in mind", page.caveats),
    )


def _script(content: dict[str, Any]) -> Script:
    data = json.dumps(content, separators=(",", ":"), allow_nan=False)
    if is_packed := len(data) >= _PACKED_FROM_BYTES:
        data = json.dumps(base64.b64encode(gzip.compress(data.encode(), 5, mtime=0)).decode())
    names = ("unpack",) * is_packed + _COMMON + _OF_A_RUN * ("points" in content) + ("main",)
    parts = (
        files("appf_uq.report.script").joinpath(f"{name}.js").read_text("utf-8") for name in names
    )
    text = "\n".join(['"use strict";', *parts])
    return Script(text, data, "module" if is_packed else "text/javascript")
