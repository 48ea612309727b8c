"""HTML from Python values. Every plain string is escaped, so that users' names stay text."""

from collections.abc import Iterable, Sequence
from html import escape
from typing import Any


class Html(str):
    """Text that is markup already."""


def joined(*children: Any) -> Html:
    """Markup, text and nested iterables of them. None stands for nothing."""
    parts = []
    for child in children:
        if isinstance(child, str):
            parts.append(child if isinstance(child, Html) else escape(child))
        elif child is not None:
            parts.append(joined(*child))
    return Html("".join(parts))


def tag(name: str, *children: Any, **attributes: str) -> Html:
    """``name`` may carry classes, as in ``p.note``. Underscores in attributes become hyphens."""
    name, *classes = name.split(".")
    if classes:
        attributes["class"] = " ".join(classes)
    pairs = "".join(f' {key.replace("_", "-")}="{escape(at)}"' for key, at in attributes.items())
    return Html(f"<{name}{pairs}>{joined(*children)}</{name}>")


def table(
    caption: str,
    headings: Sequence[str],
    rows: Iterable[Sequence[Any]],
    *,
    words: Iterable[int] = (),
) -> Html:
    """The first column names the rows. The others hold numbers, but for those in ``words``."""
    left = {0, *words}
    kinds = ["" if k in left else ".number" for k in range(len(headings))]
    head = (tag(f"th{kind}", text, scope="col") for kind, text in zip(kinds, headings, strict=True))
    body = (
        tag(
            "tr",
            tag("th", row[0], scope="row"),
            (tag(f"td{kind}", cell) for kind, cell in zip(kinds[1:], row[1:], strict=True)),
        )
        for row in rows
    )
    content = tag("table", tag("thead", tag("tr", head)), tag("tbody", body))
    return tag("div.scroll", content, role="region", aria_label=caption, tabindex="0")


def slot(name: str) -> Html:
    """A place that the script fills."""
    return tag("div", data_slot=name)
