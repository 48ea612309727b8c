"""The parts that pages are built from. The script draws those that carry a specification."""

import json
from collections.abc import Iterable, Mapping, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from appf_uq.base.page.markup import Html, joined, tag
from appf_uq.report.drawing import palette
from appf_uq.report.words.phrases import interval, percent, rounded

_MOST_DIGITS = 14


class Tile(NamedTuple):
    title: str
    figure: str
    note: str = ""
    alarms: bool = False


class Bar(NamedTuple):
    label: str
    share: float
    """Of the full length."""
    figure: str
    colour: str = palette.LIMIT


def numbers(values: ArrayLike, digits: int | np.ndarray) -> list[float | None]:
    """Shortened, but so that fewer digits of them are those of the true values.

    One that would land on a half or a round figure gets a further digit, on the true value's side.
    """
    exact, scale = np.asarray(values, dtype=float), 10.0 ** np.minimum(digits, _MOST_DIGITS)
    steps = np.rint(exact * scale)
    with np.errstate(invalid="ignore"):
        side = np.sign(exact - steps / scale) * (steps % 5 == 0)
    return with_nulls(np.where(digits > _MOST_DIGITS, exact, (10 * steps + side) / (10 * scale)))


def with_nulls(values: np.ndarray) -> list[float | None]:
    cells = values.astype(object)
    cells[~np.isfinite(values)] = None
    return cells.tolist()


def flags(values: ArrayLike) -> list[int]:
    return np.asarray(values, dtype=int).tolist()


def risk_tile(title: str, risk: Any) -> Tile:
    figure = percent(risk.probability) if risk.probability else "None seen"
    return Tile(title, figure, interval(risk), risk.probability > 0)


def tiles(shown: Iterable[Tile]) -> Html:
    def tile(title: str, figure: str, note: str, alarms: bool) -> Html:
        value = tag("dd.figure" + ".long" * (len(figure) > 9), figure)
        return tag("div" + ".at-risk" * bool(alarms), tag("dt", title), value, tag("dd", note))

    return tag("dl.tiles", (tile(*each) for each in shown))


def bars(shown: Iterable[Bar]) -> Html:
    def bar(label: str, share: float, figure: str, colour: str) -> Html:
        length = tag("i", style=f"width:{np.clip(share, 0, 1):.1%};background:{colour}")
        return tag("div.bar", tag("span", label), tag("span.track", length), tag("b", figure))

    return joined(bar(*each) for each in shown)


def titled(title: str, *content: Any) -> Html | None:
    return tag("div", tag("h3", title), made) if (made := joined(content)) else None


def sentences(lines: Iterable[str]) -> Html | None:
    return tag("ul", items) if (items := [tag("li", line) for line in lines]) else None


def definitions(meanings: Mapping[str, str]) -> Html:
    items = meanings.items()
    return tag("dl.assumptions", (tag("div", tag("dt", k), tag("dd", words)) for k, words in items))


def on_map(text: str, place: str | None = None) -> Html:
    """The script makes it a link, if the place is on the map."""
    return tag("span", text, data_place=place or text)


def drawn(kind: str, **spec: Any) -> Html:
    text = json.dumps(spec, separators=(",", ":"), allow_nan=False)
    return tag("div", data_block=kind, data_spec=text)


def column(title: str, cells: Iterable[str], order: ArrayLike | None = None) -> dict[str, Any]:
    """Of a list. One of numbers gives the ``order`` to sort by."""
    return {"title": title, "cells": list(cells), "order": None if order is None else _own(order)}


def place_list(label: str, places: Iterable[str], *columns: dict[str, Any], **more: Any) -> Html:
    """It is sorted, filtered and paged. A bus that is picked on the map shows its rows."""
    return drawn("list", label=label, name=list(places), columns=columns, **more)


def line(label: str, x: ArrayLike, y: ArrayLike, colour: str = palette.INK) -> dict[str, Any]:
    return {"label": label, "colour": colour, "x": _own(x), "y": _own(y)}


def band(label: str, x: ArrayLike, low: ArrayLike, high: ArrayLike, colour: str) -> dict[str, Any]:
    return line(label, x, high, colour) | {"low": _own(low)}


def chart(title: str, across: str, curves: Sequence[dict[str, Any]], **options: Any) -> Html:
    """Options: ``limit`` to mark, ``steps``, ``percent``, ``logarithmic`` x, ``ticks`` of x."""
    return tag(
        "div.card",
        tag("h3", title),
        drawn("chart", title=title, across=across, curves=curves, **options),
    )


def layer(
    name: str, title: str, values: pd.Series, unit: str, scale: Any = None, **more: Any
) -> dict[str, Any]:
    """Colours for the map, from a number by place. The worst place of a bus decides.

    ``rest`` labels the live buses without one, and ``lowIsBad`` turns the scale round.
    """
    known = values[np.isfinite(values.to_numpy(float))]
    scale = known if scale is None else scale
    ends = np.quantile(scale, np.linspace(0, 1, 6))[1:-1] if len(scale) else []
    breaks = sorted({float(f"{end:.2g}") for end in ends if end > scale.min()})
    edges = list(map(rounded, breaks))
    labels = [f"{low} to {high} {unit}" for low, high in pairwise(edges)]
    if edges:
        labels = [f"Under {edges[0]} {unit}", *labels, f"{edges[-1]} {unit} or more"]
    elif len(known):
        labels = [f"Up to {rounded(known.max())} {unit}"]
    places = {"places": known.index.tolist(), "at": flags(np.searchsorted(breaks, known, "right"))}
    return {"name": name, "title": title, "labels": labels, **places, **more}


def _own(values: ArrayLike) -> list[float | None]:
    return numbers(values, 6)
