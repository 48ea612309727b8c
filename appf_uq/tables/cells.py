"""Numbers, units and times as people and spreadsheets write them."""

import re
import unicodedata
from collections.abc import Container

GAPS = {"", "-", "--", "---", "\u2013", "—", "?", "na", "n/a", "n.a.", "nan", "<na>", "\\n"}
GAPS |= {"null", "none", "missing", "no data", "k.a."}
GAPS |= {"#n/a", "#div/0!", "#value!", "#ref!", "#num!", "#null!", "#name?", "#nv", "#wert!"}
ROW_LABELS = {"time", "timestamp", "date", "datetime", "date_time", "index", "id", "hour", "minute"}
"""The names of columns that tell rows apart, and measure nothing."""
POWER = r"(?:[kmg]|kilo|mega)? ?(?:w|watts?|va|var)(?:[-·*]?h(?:ou)?r?s?|p|[ _-]?[ad]c)?"
_UNIT = re.compile(
    rf"[\[(].*[\])]|{POWER}(/m\^?[2²])?|[kmg]?[va]|p\.?u\.?|%|percent|pct|-|m/s|km/h|mph|°?[cf]"
    r"|deg\w*|[hms]|min|hz|kg|km|units?|utc|gmt|([ymdhs]{2,4}[-:/. ]?)+",
    re.IGNORECASE,
)
_NAME_AND_UNIT = re.compile(
    r"(.*?)[\s_]*[\[(]([^\[(]*)[\])]"
    # A bare W is only a unit after a word for power: roof_w faces west.
    rf"|(.*?)(?:^|[\s_/,]+(?:in )?|(?=%))((?!w$){POWER}|%|percent|pct)"
    r"|(size|power|capacity|rating)[\s_/]+(w)",
    re.IGNORECASE,
)
_WIDE_BRACKETS = str.maketrans("\uff08\uff09\uff3b\uff3d", "()[]")
_TIME = re.compile(
    r"\d:\d\d|\d[-/.]\d\d?[-/.]\d|(?<!\d)(?:19|20)\d\d(?:[-/年]\d|\d{4}T\d)|^\d\d?/\d\d?(?:$|\s)"
    r"|\d\.?[-/ ][^\W\d]{3,}\.?[-/ ,]+\d\d|^[^\W\d]{3,}\.? \d\d?, \d{4}"
)
_PATTERNS = {
    decimal: re.compile(
        rf"[+-]?(?:(?:[1-9]\d{{0,2}}(?:[{group} '’]\d{{3}})+|\d+)(?:[{decimal}]\d*)?"  # noqa: RUF001
        rf"|[{decimal}]\d+)(?:[eE][+-]?\d+)?",
        re.ASCII,
    )
    for decimal, group in (".,", ",.")
}
_TO_PYTHON = {".": str.maketrans("", "", ", '\u2019"), ",": str.maketrans(",", ".", ". '\u2019")}


class Exact(str):
    """A number from a workbook, whose point is a decimal mark whatever the text around it uses."""


def is_gap(cell: str) -> bool:
    """Whether a cell marks a missing value."""
    return cell.casefold() in GAPS


def is_unit(cell: str) -> bool:
    return len(cell) < 24 and bool(_UNIT.fullmatch(cell))


def is_power(unit: str) -> bool:
    return bool(re.fullmatch(POWER, unit, re.IGNORECASE))


def holds_time(cell: str) -> bool:
    """Whether a date or a time of day stands somewhere in the cell."""
    return len(cell) < 80 and bool(_TIME.search(cell)) and not readings(cell)


def name_and_unit(title: str) -> tuple[str, str]:
    """``Size [W]`` and ``size_kw`` as their two parts. The unit is "" if there is none."""
    found = len(title) < 200 and _NAME_AND_UNIT.fullmatch(title.translate(_WIDE_BRACKETS))
    if not found:
        return title, ""
    name, unit = (part.strip() for part in found.groups() if part is not None)
    return name, "%" if unit.lower() in ("percent", "pct") else unit


def readings(cell: str) -> dict[str, float]:
    """The cell's value under each decimal mark, "." or ",", that can read it. 62% is 0.62."""
    if ":" in cell:  # Times are most of the cells that come here.
        return {}
    if isinstance(cell, Exact):
        return dict.fromkeys(".,", float(cell.replace("%", "e-2")))
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).replace("\u2212", "-").replace("\u2013", "-")
    cell = cell.removeprefix("'")  # a spreadsheet's sign for a number that is kept as text
    if cell.startswith("(") and cell.endswith(")"):
        cell = "-" + cell[1:-1]
    elif cell.endswith("-"):
        cell = "-" + cell[:-1]
    if cell.endswith("%"):
        cell = cell[:-1].rstrip() + "e-2"
    return {
        decimal: float(cell.translate(_TO_PYTHON[decimal]))
        for decimal, pattern in _PATTERNS.items()
        if pattern.fullmatch(cell)
    }


def column_key(name: str) -> str:
    """A column's name without the differences that users do not mean: case, spaces, hyphens."""
    return re.sub(r"[\s_-]+", "_", unicodedata.normalize("NFKC", name).strip().casefold())


def among(name: str, keys: Container[str]) -> bool:
    """Whether a column's name is one of these keys, with or without its unit."""
    return column_key(name) in keys or column_key(name_and_unit(name)[0]) in keys
