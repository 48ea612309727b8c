"""The tables that a script refers to: arrays, curves, shapes and bus coordinates."""

import math
import re

import numpy as np

from appf_uq.base.files import Locate
from appf_uq.grid.script_syntax import Parameter, parameters, statements
from appf_uq.opendss.errors import FeederError
from appf_uq.opendss.scripts.files import Files, split_lines

FILE_PROPERTIES = ("csvfile", "pqcsvfile", "sngfile", "dblfile")
FILE_ARRAY = re.compile(r"""["'(\[{]\s*(sng|dbl)?file\s*=""", re.IGNORECASE)

_BINARY = {"sngfile": "<f4", "dblfile": "<f8"}
_COLUMNS = {
    "loadshape": ("mult",),
    "tshape": ("temp",),
    "priceshape": ("price",),
    "xycurve": ("xarray", "yarray"),
    "growthshape": ("year", "mult"),
    "spectrum": ("harmonic", "%mag", "angle"),
}
_SEPARATOR = re.compile(r"[ \t]*,[ \t]*|[ \t]+")
_QUOTED = re.compile(r'"[^"]*"')
_GROUPED = r"[-+]?[1-9]\d{0,2}(?:,\d{3})+"


class Entries:
    """The entries of an array, in one text. A list of millions would take seconds to build."""

    def __init__(self, joined: str, count: int) -> None:
        self._joined, self._count = joined, count

    @classmethod
    def of(cls, entries: list[str]) -> "Entries":
        return cls("\n".join(entries), len(entries))

    def __len__(self) -> int:
        return self._count

    def text(self, count: int) -> str:
        """The first so many, between spaces."""
        return self._joined.rsplit("\n", self._count - count)[0].replace("\n", " ") * (count > 0)


def arrays_of(
    kind: str, parameter: Parameter, timed: bool, files: Files, locate: Locate
) -> dict[str, Entries]:
    """The array properties that a parameter fills from a file, with their entries.

    A ``timed`` shape has no fixed interval, so its rows begin with the hour.
    """
    if parameter.name in FILE_PROPERTIES and kind in _COLUMNS:
        form, path, first, header = parameter.name, locate(parameter.value), 0, False
        names = ["hour"] * timed + [*_COLUMNS[kind]] + ["qmult"] * (form == "pqcsvfile")
    else:
        source, *options = parameters(parameter.value)
        settings = {option.name[:1]: option.value.lower() for option in options}
        form, path, names = source.name, locate(source.value), [parameter.name]
        column = settings.get("c", "1")
        if not column.isdecimal() or int(column) < 1:
            raise FeederError(f"column={column} of {path.name} must be a whole number from 1.")
        first, header = int(column) - 1, settings.get("h", "n").startswith(("y", "t"))
    if form in _BINARY:
        data, size = files.data(path), np.dtype(_BINARY[form]).itemsize * len(names)
        table = np.frombuffer(data[: len(data) // size * size], _BINARY[form])
        columns = table.reshape(-1, len(names)).T.tolist()
        return {n: Entries.of([*map(repr, c)]) for n, c in zip(names, columns, strict=True)}
    is_single = len(names) == 1 and not (first or header)
    if is_single and files.last_column[0] == path:  # as for mult and qmult of one file
        return {names[0]: files.last_column[1]}
    text = files.text(path)
    if is_single and (plain := _one_number_a_line(text)):
        files.last_column = path, plain
        return {names[0]: plain}
    rows = [(number, _cells(line)) for number, line in statements(split_lines(text))][header:]
    rows = [(number, cells) for number, cells in rows if any(cells)]
    for number, cells in rows:
        if len(cells) < first + len(names):
            raise FeederError(
                f"Line {number} of {path.name} has {len(cells)} of the {first + len(names)} "
                f"columns that {parameter.name} needs."
            )
    return {n: Entries.of([cells[first + k] for _, cells in rows]) for k, n in enumerate(names)}


def _one_number_a_line(text: str) -> Entries | None:
    data = text.encode().replace(b"\r\n", b"\n").strip()
    if b" " in data:
        data = b"\n".join(map(bytes.strip, data.split(b"\n")))
    if data.translate(None, b"0123456789.eE+-\n") or b"\n\n" in data or not data:
        return None
    return Entries(data.decode(), data.count(b"\n") + 1)


def coordinates_in(lines: list[str]) -> tuple[dict[str, tuple[float, float]], list[int]]:
    """Each bus's two coordinates, and the lines that hold none but are no header."""
    found: dict[str, tuple[float, float]] = {}
    unreadable = []
    for number, line in statements(lines):
        cells = _coordinate_cells(re.split("!|//", line)[0].strip())
        try:
            x, y = float(cells[1]), float(cells[2])
        except (IndexError, ValueError):
            x = y = math.nan
        if math.isfinite(x + y):
            found[cells[0].lower().partition(".")[0]] = x, y
        elif any(cells) and (found or any(letter.isdigit() for letter in "".join(cells[1:]))):
            unreadable.append(number)
    return found, unreadable


def _coordinate_cells(line: str) -> list[str]:
    """Unquoted thousands commas split a number. Only decimal points show where it ends."""
    cells = _cells(line)
    number = rf"((?:{_GROUPED}|[-+]?\d+)(?:\.\d+)?)"
    found = len(cells) > 3 and re.fullmatch(rf"[^\s,]+[\s,]+{number}([\s,]+){number}", line)
    if not found:
        return cells
    x, between, y = found.groups()
    if between != "," or (len(cells) > 4 and "." in x):
        return [cells[0], x.replace(",", ""), y.replace(",", "")]
    # A last zero is a height. Any other such line can be read in two ways, so it is not read.
    return cells if len(cells) == 4 and y == "0" else [cells[0], "", line]


def _cells(line: str) -> list[str]:
    if ";" in line or ("\t" in line and re.fullmatch(r"[^,\t]*(\t-?[\d.,]*\d)+", line)):
        # Spreadsheets that separate with these write decimal commas.
        return [_number(cell, decimal_comma=True) for cell in re.split("[;\t]+", line)]
    line = _QUOTED.sub(lambda quoted: _number(quoted[0], decimal_comma=False), line)
    return [cell.strip(" \"'") for cell in _SEPARATOR.split(line)]


def _number(cell: str, *, decimal_comma: bool) -> str:
    """Without thousands marks, and with a decimal point. ``decimal_comma`` decides on 1,234."""
    cell = cell.strip(" \"'")
    if "," not in cell:
        return cell
    is_unclear = cell.count(",") == 1 and "." not in cell
    if re.fullmatch(rf"{_GROUPED}(\.\d*)?", cell) and not (is_unclear and decimal_comma):
        return cell.replace(",", "")
    if re.fullmatch(r"[-+]?\d{1,3}(\.\d{3})+,\d+", cell):
        cell = cell.replace(".", "")
    return cell.replace(",", ".")
