"""The rows of a delimited text file or of a workbook's sheet, as cells of text."""

import csv
import io
import itertools
import re
import unicodedata
import warnings
import zipfile
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from datetime import datetime, timedelta
from decimal import Decimal
from pathlib import Path
from typing import Any

from appf_uq.base.files import decoded, read_input
from appf_uq.base.names import letters

from .csv_cells import Exact, readings
from .plain_numbers import CELL_END, ROW_END

MAX_FILE_MB = 1024
SNIFFED_ROWS = 200
_SEPARATORS = "\t;|, "
_BINARY = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"PAR1", b"%PDF")
_REMARK = re.compile(r"```|sep=.?$|#(\s|#|$)")
_FIRST_DATE = datetime(1900, 1, 2)

Row = tuple[int, list[str]]


def file_rows(path: Path, sheet: str | int | None) -> tuple[Iterator[Row], str]:
    """Each row that holds something, with its line; and the separator, which a workbook lacks."""
    if path.is_dir():
        raise ValueError(f"{path} is a folder; name a CSV or .xlsx file in it")
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist; check the name and the folder")
    _check_size(path, path.stat().st_size)
    raw = read_input(path)
    if raw.startswith(_BINARY):
        return _sheet_rows(raw, sheet, path), ""
    if sheet is not None:
        raise ValueError(f"{path} is a text file, which has no sheets; leave out sheet")
    content = decoded(raw)
    for unseen in "\0\x1a\ufeff\u200b" + CELL_END + ROW_END:
        content = content.replace(unseen, "")
    content = unicodedata.normalize("NFC", content)
    if "\r" in content:
        content = content.replace("\r\n", "\n").replace("\r", "\n")
    lines = content.split("\n")
    separator = _separator(lines, path)
    return _rows(lines, separator, path), separator


def head(rows: Iterator[Row]) -> list[Row]:
    """Take the first rows, from which a table's form is told, without the cells' padding."""
    first = itertools.islice(rows, SNIFFED_ROWS)
    return [(line, [cell.strip() for cell in cells]) for line, cells in first]


def is_remark(cells: list[str]) -> bool:
    first = cells[0].strip()
    return bool(_REMARK.match(first)) and (first != "#" or not any(cells[1:]))


def holds_numbers(cells: list[str]) -> bool:
    return any(map(readings, cells))


def _check_size(path: Path, size: int) -> None:
    if size > MAX_FILE_MB * 2**20:
        raise ValueError(f"{path} is larger than {MAX_FILE_MB} MB; thin it, or pass a DataFrame")


def _rows(lines: list[str], separator: str, path: Path) -> Iterator[Row]:
    source = enumerate(lines, 1)
    for line, text in source:
        if separator == " " or '"' in text:
            texts = itertools.chain([text], (later for _, later in source))
            reader = csv.reader(
                ((each.strip() if separator == " " else each) + "\n" for each in texts),
                delimiter=separator,
                skipinitialspace=True,
            )
            try:
                cells = next(reader)
                # A note may span lines, but those lines do not look like rows.
                spanned = lines[line - 1 : line - 1 + reader.line_num] * (reader.line_num > 1)
                parts = (each.split(separator) for each in spanned)
                if sum(len(p) >= max(len(cells), 2) and holds_numbers(p) for p in parts) > 1:
                    raise csv.Error("a cell runs on over the next rows")
            except csv.Error as error:
                message = f"{path}, line {line}: {error}; check for an unclosed quote"
                raise ValueError(message) from error
        else:
            cells = text.split(separator)  # in half the time
        if any(map(str.strip, cells)):
            yield line, cells


def _separator(lines: list[str], path: Path) -> str:
    """The separator that gives the most rows of one width, under a header of that width."""
    if declared := re.match(r'"?sep=(.)', lines[0], re.IGNORECASE):
        return declared[1]

    def agreement(separator: str) -> tuple[float, float]:
        rows = []
        with suppress(ValueError):  # it is raised again if this separator wins
            for _, cells in itertools.islice(_rows(lines, separator, path), SNIFFED_ROWS):
                rows += [[cell.strip() for cell in cells]] * (not is_remark(cells))
        widths = Counter(len(cells) for cells in rows if len(cells) > 1)
        if not widths:
            return 0, 0
        width, count = widths.most_common(1)[0]
        first = next(cells for cells in rows if len(cells) >= width)
        above = rows[: rows.index(first)][-1:]
        # One column of decimal commas or of dates splits too, but its header does not.
        if separator in ", " and above and len(above[0]) == 1 and holds_numbers(first):
            return 0, 0
        if separator == " " and not all(holds_numbers(cells) for cells in rows[-1:]):
            return 0, 0
        return sum(widths.values()) / len(rows) >= 0.5, count

    scores = {separator: agreement(separator) for separator in _SEPARATORS[:-1]}
    best = max(scores, key=lambda separator: (scores[separator][0], scores[separator][1] > 0))
    if scores[best][1] > 1 or scores[best][0]:
        return best
    return " " if agreement(" ")[0] else "\t"


def _sheet_rows(raw: bytes, wanted: str | int | None, path: Path) -> Iterator[Row]:
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            unpacked = sum(member.file_size for member in archive.infolist())
        _check_size(path, unpacked)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and charts, which are not read
            book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
    except Exception as error:  # a damaged archive fails in many ways
        raise ValueError(
            f"{path} is neither text nor an .xlsx workbook that can be opened ({error}); "
            "save it as CSV, or as .xlsx without a password"
        ) from error
    sheets = book.worksheets
    if wanted is None:  # covers and notes hold no table of numbers
        shown = [sheet for sheet in sheets if sheet.sheet_state == "visible"]
        numbers = [sum(holds_numbers(row) for _, row in head(_cells(s, path))) for s in shown]
        found = [
            s for s, count in zip(shown, numbers, strict=True) if count >= min(max(numbers), 2)
        ]
    else:
        found = [sheet for sheet in sheets if letters(sheet.title) == letters(wanted)]
        found = [sheet for sheet in found if sheet.title == wanted] or found
        found = found or [sheet for k, sheet in enumerate(sheets, 1) if k == wanted]
    if len(found) != 1:
        titles = [sheet.title for sheet in sheets]
        cause = "has several sheets" if wanted is None else f"has no sheet {wanted!r}"
        raise ValueError(f'{path} {cause}; choose one of {titles}, as in sheet = "{titles[0]}"')
    return _cells(found[0], path)


def _cells(sheet: Any, path: Path) -> Iterator[Row]:
    sheet.reset_dimensions()  # some programs state them wrongly
    try:
        for line, row in enumerate(sheet.iter_rows(), 1):
            # Empty cells that have a format can reach to the sheet's last column.
            filled = [cell.column for cell in row if cell.value is not None]
            if any(cells := [_text(cell) for cell in row[: max(filled, default=0)]]):
                yield line, cells
    except Exception as error:
        raise ValueError(
            f"{path}: sheet {sheet.title!r} is damaged ({error}); save it again"
        ) from error


def _text(cell: Any) -> str:
    value = cell.value
    if isinstance(value, datetime) and value < _FIRST_DATE:  # 24:00 is a spreadsheet's day 1.
        value -= datetime(1899, 12, 31)
    if isinstance(value, timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"
    if isinstance(value, bool) or not isinstance(value, int | float):
        return "" if value is None else unicodedata.normalize("NFC", str(value)).strip()
    if re.search(r'(?<![\\"])%(?!")', cell.number_format or ""):
        return Exact(f"{Decimal(repr(value)).scaleb(2):f}%")
    return Exact(repr(value).removesuffix(".0"))
