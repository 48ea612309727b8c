"""One HTML file that holds its own style, data and script."""

import base64
import hashlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from importlib.resources import files
from string import Template

from appf_uq.base.files import PathLike, write_bytes
from appf_uq.base.page.markup import Html, joined, tag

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
    page = Template(_resource("page.html")).substitute(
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
        style=_resource("page.css"),
        scripts=scripts,
        allowed_script=allowed,
    )
    write_bytes(path, page.encode(errors="backslashreplace"))


def _resource(name: str) -> str:
    return files("appf_uq.base.page").joinpath(name).read_text(encoding="utf-8")
