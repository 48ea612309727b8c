"""What all reports share: one HTML page that holds its own style, pictures, data and script."""

from __future__ import annotations

import base64
import hashlib
import io
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from importlib.resources import files
from string import Template
from typing import TYPE_CHECKING

from appf_uq.base.files import PathLike, write_bytes
from appf_uq.report.pages.markup import Html, joined, tag
from appf_uq.report.words.answer import Answer
from appf_uq.report.words.phrases import FINDINGS_TITLE

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_NEEDS_SCRIPT = (
    "The map, the charts and the lists of places need JavaScript. Open this file in a browser to "
    "see them."
)


@dataclass(frozen=True)
class Section:
    name: str
    """Its link's text, and in lower case its anchor."""
    title: str
    content: Html


@dataclass(frozen=True)
class Script:
    text: str
    data: str
    """JSON."""
    kind: str


def write_page(
    path: PathLike,
    kind: str,
    heading: str,
    facts: Iterable[str],
    sections: Sequence[Section],
    versions: Mapping[str, str],
    *,
    alert: str | None = None,
    script: Script | None = None,
) -> None:
    scripts, allowed = "", "'none'"
    if script:
        data = script.data.replace("<", r"\u003c")  # so that nothing in it can end its element
        scripts = '<div id="tooltip" role="tooltip" hidden></div>\n'
        scripts += f'<script id="data" type="application/json">{data}</script>\n'
        scripts += f'<script type="{script.kind}">{script.text}</script>'
        digest = base64.b64encode(hashlib.sha256(script.text.encode()).digest()).decode()
        allowed = f"'sha256-{digest}'"
    page = Template(resource("page.html")).substitute(
        kind=joined(kind),
        heading=joined(heading),
        facts=tag("ul.facts", (tag("li", fact) for fact in facts)),
        contents=joined(tag("a", part.name, href=f"#{part.name.lower()}") for part in sections),
        alert=joined(
            tag("noscript", tag("p.warning", _NEEDS_SCRIPT)) if script else None,
            tag("p.warning", alert, role="alert") if alert else None,
        ),
        sections=joined(
            tag("section", tag("h2", part.title), part.content, id=part.name.lower())
            for part in sections
        ),
        version=joined(versions.get("appf-uq", "")),
        style=resource("page.css"),
        scripts=scripts,
        allowed_script=allowed,
    )
    write_bytes(path, page.encode(errors="backslashreplace"))


def resource(name: str) -> str:
    return files("appf_uq.report.pages").joinpath(name).read_text(encoding="utf-8")


def picture(figure: Figure, description: str) -> Html:
    figure.savefig(data := io.BytesIO(), format="png", dpi=130)
    source = "data:image/png;base64," + base64.b64encode(data.getvalue()).decode()
    return Html(tag("img", src=source, alt=description).removesuffix("</img>"))


def answer_markup(answer: Answer, *middle: Html | None, details: bool = True) -> Html:
    def column(title: str, sentences: tuple[str, ...]) -> Html | None:
        items = [tag("li", sentence) for sentence in sentences]
        return tag("div", tag("h3", title), tag("ul", items)) if items else None

    reasons = [column("Main causes", answer.causes), column("In detail", answer.details * details)]
    return joined(
        tag("div.warning", column(FINDINGS_TITLE, answer.findings)) if answer.findings else None,
        tag("p.headline", answer.headline),
        middle,
        tag(
            "div.findings",
            column("Worst places", answer.places),
            tag("div", reasons) if any(reasons) else None,
        ),
        tag("div.warning", column("Keep in mind", answer.caveats)) if answer.caveats else None,
    )


def assumption_list(assumptions: Mapping[str, str]) -> Html:
    items = assumptions.items()
    return tag("dl.assumptions", (tag("div", tag("dt", k), tag("dd", words)) for k, words in items))
