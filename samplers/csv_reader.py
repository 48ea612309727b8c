"""A reader for delimited text files, as users really save them."""

from __future__ import annotations

import csv
import io
import itertools
import math
import os
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from appf_uq.base.deferred import pd
from appf_uq.base.files import decoded

from .csv_cells import column_key, is_gap, readings

MAX_FILE_MB = 100
_SEPARATORS = "\t;|, "
_SNIFFED_ROWS = 200
_TOTALS = {"total", "totals", "grand total", "sum", "summe", "average", "mean"}

Row = tuple[int, list[str]]


def read_table(
    path: str | os.PathLike[str],
    *,
    text: Iterable[str] = (),
    numeric: Iterable[str] = (),
    decimal: str | None = None,
) -> pd.DataFrame:
    """A delimited file as a table with lower-case column names, indexed by the file's line numbers.

    The encoding, separator and decimal mark are detected. Titles, comments, empty rows, a row of
    units and a last row of totals are passed over, and their lines listed in `attrs["skipped"]`.
    A column of numbers becomes floats, with NaN for gaps. Any other stays text, with "" for gaps.

    Columns named in `text` stay text whatever they hold (bus `650.10`); those in `numeric` must
    hold numbers. Either may name columns that the file lacks. `decimal` is "." or ",".
    """
    if decimal not in (None, ".", ","):
        raise ValueError(f'decimal must be "." or ",", not {decimal!r}')
    path = Path(path)
    content = _decoded(path)
    separator = _separator(content, path)
    names, rows, skipped = _layout(list(_rows(content, separator, path)), separator, path)
    lines = [line for line, _ in rows]
    cells = dict(zip(names, zip(*(row for _, row in rows), strict=True), strict=True))
    cells = {name: column for name, column in cells.items() if name}

    as_text, required = ({column_key(name) for name in given} for given in (text, numeric))
    parsed, strays = {}, {}
    for name, column in cells.items():
        if column_key(name) in as_text:
            continue
        values = {cell: readings(cell) for cell in set(column) if not is_gap(cell)}
        bad = [row for row, cell in enumerate(column) if values.get(cell) == {}]
        if not bad:
            parsed[name] = values
            continue
        fault = (
            f"{path}, line {lines[bad[0]]}: column {name!r} holds {column[bad[0]][:40]!r}, which "
            "is not a number; correct it or leave the cell empty"
        )
        if column_key(name) in required:
            raise ValueError(fault)
        if 2 * len(bad) <= sum(cell in values for cell in column):
            strays[name] = fault

    in_file = {decimal} if decimal else set().union(*map(_evident_marks, parsed.values()))
    in_file = in_file or ({"."} if separator != ";" and not _has_commas(parsed) else set())
    columns: dict[str, object] = {}
    for name, column in cells.items():
        if name in parsed:
            marks = in_file if decimal else _evident_marks(parsed[name]) or in_file
            columns[name] = _numbers(column, parsed[name], marks, lines, path, name)
        else:
            columns[name] = list(column)
    table = pd.DataFrame(columns, index=pd.Index(lines, name="line"))
    table.attrs.update(skipped=skipped, not_numbers=strays)
    return table


def _decoded(path: Path) -> str:
    if path.is_dir():
        raise ValueError(f"{path} is a folder; name a CSV file in it")
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist; check the name and the folder")
    if path.stat().st_size > MAX_FILE_MB * 2**20:
        raise ValueError(f"{path} is larger than {MAX_FILE_MB} MB; thin it, or pass a DataFrame")
    raw = path.read_bytes()
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"PAR1", b"%PDF")):
        raise ValueError(f"{path} is a workbook, archive or other binary file; save it as CSV")
    return unicodedata.normalize("NFC", re.sub("[\0\x1a\ufeff\u200b]", "", decoded(raw)))


def _rows(content: str, separator: str, path: Path) -> Iterator[Row]:
    """Each row that holds something, with the line that it starts on."""
    source = io.StringIO(content, newline=None)
    lines = (line.strip() + "\n" for line in source) if separator == " " else source
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            cells = [cell.strip() for cell in cells]
            remark = cells and re.match(r"```|sep=.?$|#(\s|#|$)", cells[0])
            if any(cells) and not (remark and (cells[0] != "#" or not any(cells[1:]))):
                yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"{path}, line {line}: {error}; check for an unclosed quote") from error


def _separator(content: str, path: Path) -> str:
    """The separator that gives the most rows of one width, under a header of that width."""
    if declared := re.match(r'"?sep=(.)', content, re.IGNORECASE):
        return declared[1]

    def agreement(separator: str) -> tuple[float, float]:
        try:
            rows = [c for _, c in itertools.islice(_rows(content, separator, path), _SNIFFED_ROWS)]
        except ValueError:
            return 0, 0
        widths = Counter(len(cells) for cells in rows if len(cells) > 1)
        if not widths:
            return 0, 0
        width, count = widths.most_common(1)[0]
        first = next(cells for cells in rows if len(cells) >= width)
        above = rows[: rows.index(first)][-1:]
        # One column of decimal commas or of dates splits too, but its header does not.
        if separator in ", " and above and len(above[0]) == 1 and _holds_numbers(first):
            return 0, 0
        if separator == " " and not all(_holds_numbers(cells) for cells in rows[-1:]):
            return 0, 0
        return sum(widths.values()) / len(rows) >= 0.5, count

    scores = {separator: agreement(separator) for separator in _SEPARATORS[:-1]}
    best = max(scores, key=lambda separator: (scores[separator][0], scores[separator][1] > 0))
    if scores[best][1] > 1 or scores[best][0]:
        return best
    return " " if agreement(" ")[0] else "\t"


def _holds_numbers(cells: list[str]) -> bool:
    return any(map(readings, cells))


def _filled(cells: list[str]) -> int:
    return sum(map(bool, cells))


def _unit_count(cells: list[str]) -> int:
    unit = (
        r"[\[(].*[\])]|[kmg]?(w|wh|va|var|varh|v|a|wp)(/m[2²])?|p\.?u\.?|%|-|m/s|°?[cf]|deg\w*"
        r"|[hms]|min|hz|kg|km|units?|([ymdhs]{2,4}[-:/. ]?)+"
    )
    return sum(len(cell) < 24 and bool(re.fullmatch(unit, cell, re.IGNORECASE)) for cell in cells)


def _layout(rows: list[Row], separator: str, path: Path) -> tuple[list[str], list[Row], list[int]]:
    """Column names ("" for a column to drop), data rows of that width, and skipped lines."""
    if not rows:
        raise ValueError(f"{path} is empty; it needs a header row and rows of values")
    header = _header_index(rows, path)
    line, titles = rows[header]
    skipped, body = [line for line, _ in rows[:header]], rows[header + 1 :]
    first = body[0][1] if len(body) > 1 and _holds_numbers(body[1][1]) else []
    if first and not _holds_numbers(first) and 2 * _unit_count(first) >= _filled(first):
        skipped.append(body.pop(0)[0])
    while len(body) > 1 and _is_totals(body):
        skipped.append(body.pop()[0])
    if not body:
        raise ValueError(f"{path} has a header (line {line}) but no rows of values")
    width = len(titles)
    for number, cells in body:
        if any(cells[width:]):
            hint = "; quote numbers with decimal commas, or separate by semicolons"
            raise ValueError(
                f"{path}, line {number}: {len(cells)} fields, but the header (line {line}) has "
                f"{width}{hint if separator == ',' else '; remove or name the extra ones'}"
            )
        if separator == " " and len(cells) < width:
            raise ValueError(f"{path}, line {number}: a value is missing; write NA for a gap")
        cells[:] = cells[:width] + [""] * (width - len(cells))
    names = [" ".join(title.lower().split()) for title in titles]
    for column, name in enumerate(names):
        if not name and any(cells[column] for _, cells in body):
            names[column] = f"unnamed: {column}"
    for key, count in Counter(column_key(name) for name in names if name).items():
        if count > 1:
            raise ValueError(f"{path}, line {line}: {count} columns are named {key!r}; rename them")
    return names, body, sorted(skipped)


def _is_totals(body: list[Row]) -> bool:
    """Whether the last row is labelled as a total, in a column where no other row is."""
    labels = [
        column for column, cell in enumerate(body[-1][1]) if cell.lower().rstrip(":") in _TOTALS
    ]
    return any(
        sum(cells[column : column + 1] == body[-1][1][column : column + 1] for _, cells in body)
        == 1
        for column in labels
    )


def _header_index(rows: list[Row], path: Path) -> int:
    """The first row that fills the table's width, passing over titles and group labels."""
    sample = [cells for _, cells in rows[:_SNIFFED_ROWS]]
    later = sample[len(sample) // 2 :]
    used = {column for cells in later for column, cell in enumerate(cells) if cell}
    # A table saved with its index has no name for the first column.
    wanted = used - {0} if len(used) > 1 else used
    fitting = [
        index
        for index, cells in enumerate(sample)
        if all(column < len(cells) and cells[column] for column in wanted)
    ]
    index = fitting[0] if fitting else max(range(len(sample)), key=lambda i: _filled(sample[i]))

    def is_names(row: int) -> bool:
        cells = sample[row]
        under_names = row and _filled(sample[row - 1]) >= _filled(cells)
        is_units = under_names and _unit_count(cells) == _filled(cells)
        return not (_holds_numbers(cells) or all(map(is_gap, cells)) or is_units)

    above = [i for i in range(index) if _filled(sample[i]) > 1 and is_names(i)]
    if above and _holds_numbers(sample[index]):
        return above[-1]  # a header that is shorter than a row; the row check says which
    # Above the first numbers, the last full row of names is the header.
    first_numbers = next(
        (i for i in range(index + 1, len(sample)) if _holds_numbers(sample[i])), None
    )
    if first_numbers is not None and first_numbers - index <= 6:
        names = [i for i in fitting if i < first_numbers and is_names(i)]
        distinct = [i for i in names if len(set(sample[i]) - {""}) == _filled(sample[i])]
        if distinct and (len(used) <= 2 or distinct[0] != index):
            index = distinct[-1]
    numbers = [cell for cell in sample[index] if readings(cell)]
    if len(numbers) == _filled(sample[index]) or any(not cell.isdigit() for cell in numbers):
        raise ValueError(
            f"{path}, line {rows[index][0]}: the first row holds numbers such as {numbers[0]}, "
            "not column names; add a header row with a name for each column"
        )
    return index


def _evident_marks(values: dict[str, dict[str, float]]) -> set[str]:
    """The decimal marks that some cell of a column cannot be read without."""
    return {next(iter(options)) for options in values.values() if len(options) == 1}


def _has_commas(parsed: dict[str, dict[str, dict[str, float]]]) -> bool:
    return any("," in cell for values in parsed.values() for cell in values)


def _numbers(
    column: tuple[str, ...],
    values: dict[str, dict[str, float]],
    marks: set[str],
    lines: list[int],
    path: Path,
    name: str,
) -> np.ndarray:
    resolved = {}
    for cell, options in values.items():
        possible = {options[mark] for mark in marks or options if mark in options}
        if len(possible) == 1 and math.isfinite(value := possible.pop()):
            resolved[cell] = value
    for line, cell in zip(lines, column, strict=True):
        if cell in values and cell not in resolved:
            meanings = " or ".join(f"{value:g}" for value in sorted(set(values[cell].values())))
            raise ValueError(
                f"{path}, line {line}: {cell!r} in column {name!r} is ambiguous or out of range "
                f"(it could be {meanings}); write finite numbers with one decimal mark and no "
                "thousands marks, or read the file with read_table(path, decimal=...)"
            )
    return np.array([resolved.get(cell, np.nan) for cell in column])
