"""The cells of a delimited text file or of a workbook's sheet, by their lines."""

from __future__ import annotations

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

import numpy as np
import pandas as pd

from appf_uq.base.files import decoded, read_input
from appf_uq.base.names import letters
from appf_uq.tables.cells import GAPS, Exact, readings

MAX_FILE_MB = 1024
HEAD_ROWS = 200
_SEPARATORS = "\t;|,"
_BINARY = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"PAR1", b"%PDF")
_REMARK = re.compile(r"```|sep=.?$|#(\s|#|$)")
_FIRST_DATE = datetime(1900, 1, 2)
_GAPS = {form(gap) for gap in GAPS for form in (str.lower, str.upper, str.title)} | {"NaN"}

Row = tuple[int, list[str]]


def opened(path: Path, sheet: str | int | None) -> TextFile | Sheet:
    if path.is_dir():
        raise ValueError(f"{path} is a folder; name a CSV or .xlsx file in it")
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist; check the name and the folder")
    _check_size(path, path.stat().st_size)
    raw = read_input(path)
    if raw.startswith(_BINARY):
        return Sheet(list(_sheet_rows(raw, sheet, path)))
    if sheet is not None:
        raise ValueError(f"{path} is a text file, which has no sheets; leave out sheet")
    return TextFile(decoded(raw), path)


class Sheet:
    separator = ""

    def __init__(self, rows: list[Row]) -> None:
        self._rows, self.head = rows, rows[:HEAD_ROWS]

    def below(self, line: int, plain: list[int], decimal: str) -> pd.DataFrame:
        rows = dict(row for row in self._rows if row[0] > line)
        return pd.DataFrame(list(rows.values()), list(rows), dtype=object).fillna("")


class TextFile:
    def __init__(self, content: str, path: Path) -> None:
        for unseen in "\x1a\ufeff\u200b":
            content = content.replace(unseen, "")
        content = unicodedata.normalize("NFC", content)
        self._lines, self._path = io.StringIO(content, newline=None).readlines(), path
        self.separator = _separator(self._lines)
        self.head = _head(self._lines, self.separator)
        """The first rows that hold something. They tell the table's form."""

    def below(self, line: int, plain: list[int], decimal: str) -> pd.DataFrame:
        """The rows after this line, as text. ``plain`` columns are floats where pandas can tell."""
        lines, spaced = self._lines[line:], self.separator == " "
        counts = (len(each.split()) if spaced else each.count(self.separator) for each in lines)
        width, text = 1 + max(counts, default=0), "".join(lines)
        _check_size(self._path, width * len(lines))
        try:
            frame = pd.read_csv(
                io.BytesIO(text.encode()),
                sep=r"\s+" if spaced else self.separator,
                names=range(width),
                dtype=dict.fromkeys(set(range(width)) - set(plain), object),
                decimal=decimal,
                na_values=dict.fromkeys(plain, _GAPS),
                keep_default_na=False,
                skip_blank_lines=False,
                skipinitialspace=True,
                low_memory=False,
            )
        except pd.errors.ParserError:
            odd = [k for k, each in enumerate(lines, line + 1) if each.count('"') % 2]
            raise self._unclosed(odd[-1] if odd else line + 1) from None
        spans = np.ones(len(frame), int)
        for _, cells in frame.select_dtypes(object).items() if len(frame) < len(lines) else ():
            spans += [str(cell).count("\n") for cell in cells]
        frame.index = line + 1 + np.cumsum(spans) - spans
        # A note may span lines, but those lines do not look like rows.
        for first, span in zip(frame.index[spans > 1], spans[spans > 1], strict=True):
            parts = (each.strip().split(self.separator) for each in self._lines[first - 1 :][:span])
            if (
                sum(len(cells) >= len(self.head[-1][1]) and holds_numbers(cells) for cells in parts)
                > 1
            ):
                raise self._unclosed(first)
        return frame

    def _unclosed(self, line: int) -> ValueError:
        cause = "a cell runs on over the next rows; check for an unclosed quote"
        return ValueError(f"{self._path}, line {line}: {cause}")


def is_remark(cells: list[str]) -> bool:
    first = cells[0].strip()
    return bool(_REMARK.match(first)) and (first != "#" or not any(cells[1:]))


def holds_numbers(cells: list[str]) -> bool:
    return any(map(readings, cells))


def _check_size(path: Path, size: int) -> None:
    if size > MAX_FILE_MB * 2**20:
        raise ValueError(f"{path} is larger than {MAX_FILE_MB} MB; thin it, or pass a DataFrame")


def _head(lines: list[str], separator: str) -> list[Row]:
    some = (each.strip() if separator == " " else each for each in lines)
    reader = csv.reader(some, delimiter=separator, skipinitialspace=True)
    rows: list[Row] = []
    with suppress(csv.Error):  # An unclosed quote is named when the whole file is read.
        for cells in reader:
            if any(cells := [cell.strip() for cell in cells]):
                rows.append((reader.line_num, cells))
            if len(rows) == HEAD_ROWS:
                break
    return rows


def _separator(lines: list[str]) -> str:
    """The separator that gives the most rows of one width, under a header of that width."""
    if declared := re.match(r'"?sep=(.)', "".join(lines[:1]), re.IGNORECASE):
        return declared[1]

    def agreement(separator: str) -> tuple[bool, int]:
        rows = [cells for _, cells in _head(lines, separator) if not is_remark(cells)]
        widths = Counter(len(cells) for cells in rows if len(cells) > 1)
        if not widths:
            return False, 0
        width, count = widths.most_common(1)[0]
        first = next(cells for cells in rows if len(cells) >= width)
        above = rows[: rows.index(first)][-1:]
        # One column of decimal commas or of dates splits too, but its header does not.
        if separator in ", " and above and len(above[0]) == 1 and holds_numbers(first):
            return False, 0
        if separator == " " and not holds_numbers(rows[-1]):
            return False, 0
        return widths.total() >= len(rows) / 2, count

    scores = {separator: agreement(separator) for separator in _SEPARATORS}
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
        heads = (itertools.islice(_cells(sheet, path), HEAD_ROWS) for sheet in shown)
        numbers = [sum(holds_numbers(cells) for _, cells in rows) for rows in heads]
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
