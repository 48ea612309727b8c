"""Numbers as people and spreadsheets write them."""

import re
import unicodedata

_GAPS = {"", "-", "--", "—", "?", "na", "n/a", "n.a.", "nan", "null", "none", "missing"}
_SPREADSHEET_ERRORS = {"#n/a", "#div/0!", "#value!", "#ref!", "#num!", "#null!", "#nv", "#wert!"}
_PATTERNS = {
    decimal: re.compile(
        rf"[+-]?(?:(?:[1-9]\d{{0,2}}(?:[{group} '’]\d{{3}})+|\d+)(?:[{decimal}]\d*)?"  # noqa: RUF001
        rf"|[{decimal}]\d+)(?:[eE][+-]?\d+)?",
        re.ASCII,
    )
    for decimal, group in (".,", ",.")
}
_TO_PYTHON = {".": str.maketrans("", "", ", '\u2019"), ",": str.maketrans(",", ".", ". '\u2019")}


def is_gap(cell: str) -> bool:
    """Whether a cell marks a missing value."""
    folded = cell.casefold()
    return folded in _GAPS or folded in _SPREADSHEET_ERRORS


def readings(cell: str) -> dict[str, float]:
    """The cell's value under each decimal mark, "." or ",", that can read it."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).replace("\u2212", "-").replace("\u2013", "-")
    if cell.startswith("(") and cell.endswith(")"):
        cell = "-" + cell[1:-1]
    elif cell.endswith("-"):
        cell = "-" + cell[:-1]
    return {
        decimal: float(cell.translate(_TO_PYTHON[decimal]))
        for decimal, pattern in _PATTERNS.items()
        if pattern.fullmatch(cell)
    }


def column_key(name: str) -> str:
    """A column's name without the differences that users do not mean: case, spaces, hyphens."""
    return re.sub(r"[\s_-]+", "_", unicodedata.normalize("NFKC", name).strip().casefold())
