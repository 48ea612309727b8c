"""Turns the rows under a header into columns, and their cells into numbers."""

from __future__ import annotations

import math
import re
from collections.abc import Container, Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from appf_uq.tables.cells import POWER, ROW_LABELS, among, holds_time, is_gap, readings
from appf_uq.tables.files import HEAD_ROWS, Sheet, TextFile, holds_numbers, is_remark
from appf_uq.tables.header import Header

Array = np.ndarray[Any, Any]
Options = dict[str, dict[str, float]]
"""By cell, its value under each decimal mark that can read it."""

_WITH_UNIT = re.compile(rf"(.*\d)\s*({POWER})", re.IGNORECASE)
_STATED_UNIT = re.compile(
    rf"(?:\b(?:units?|uom|einheit|unité|in)\W+|[(\[])({POWER})(?![\w/])", re.IGNORECASE
)


@dataclass(eq=False)
class Column:
    name: str
    unit: str
    values: Array
    """Floats with NaN for gaps, texts, or the times of a pandas table. Percentages are shares."""
    cells: Any = None
    """The texts as they were written, unless pandas has read them as numbers."""
    strays: list[int] = field(default_factory=list)
    """The rows that hold text where a number should be."""
    doubts: list[str] = field(default_factory=list)

    @property
    def is_numeric(self) -> bool:
        return self.values.dtype.kind == "f"

    def keep(self, rows: Array) -> None:
        """Keep the rows of this mask."""
        place = np.cumsum(rows) - 1
        self.values = self.values[rows]
        self.cells = None if self.cells is None else self.cells[rows]
        self.strays = [int(place[row]) for row in self.strays if rows[row]]


@dataclass
class Table:
    path: Path | str
    columns: list[Column]
    lines: Array
    skipped: list[int] = field(default_factory=list)
    remarks: list[int] = field(default_factory=list)
    """The lines that begin with #, but are filled like the others."""
    doubts: list[str] = field(default_factory=list)
    decimal: str | None = None
    """The mark that the user has stated, or under which pandas has read some columns."""
    counted: str = "line"
    title: str = ""

    @property
    def unit_in_title(self) -> str:
        """As in "Units: kWh" or "All sizes in MW", if it names just one."""
        units = {unit.lower(): unit for unit in _STATED_UNIT.findall(self.title)}
        return units.popitem()[1] if len(units) == 1 else ""

    def place(self, row: int) -> str:
        return f"{self.path}, {self.counted} {self.lines[row]}"

    def fault(self, column: Column, row: int) -> str:
        return (
            f"{self.place(row)}: column {column.name!r} holds {column.cells[row][:40]!r}, which "
            "is not a number; correct it or leave the cell empty"
        )


def gather(
    source: TextFile | Sheet, header: Header, spelt: Container[str], decimal: str | None, path: Path
) -> Table:
    """The columns as cells. In a long file, pandas reads numbers that need not be ``spelt``."""
    width, separator = len(header.names), source.separator
    plain, decimal = _plain_columns(source, header, spelt, decimal)
    frame = source.below(max([header.line, *header.skipped]), plain, decimal or ".")
    frame = frame.reindex(columns=range(max(width, frame.shape[1])), fill_value="")
    for k, cells in frame.items():
        if separator and (cells.dtype.kind not in "fiu" or np.isinf(cells).any()):
            texts = cells.astype(object).where(cells.notna(), "").tolist()
            if cells.dtype.kind == "f":  # pandas has read "inf", which is no reading.
                texts = [str(cell).replace(".", decimal or ".") for cell in texts]
            frame[k] = pd.Series([str(cell).strip() for cell in texts], frame.index, object)
    filled = (frame.notna() & (frame != "")).to_numpy()
    is_read, table = filled.any(axis=1), Table(path, [], np.zeros(0), list(header.skipped))
    # Few rows need a second look: remarks, repeated headers, and those of another length.
    first, last = (frame[k].to_numpy() for k in (0, width - 1))
    odd = np.isin(first.astype("U1"), list("#`s")) | filled[:, width:].any(axis=1)
    if first.dtype.kind == "O":
        odd |= np.strings.lower(first.astype("U1")) == header.names[0][:1]
    if last.dtype.kind == "O":
        odd |= np.strings.lower(last.astype("U1")) == header.names[-1][:1]
    for row in np.flatnonzero(is_read & (odd | ((separator == " ") & ~filled[:, width - 1]))):
        line, count = int(frame.index[row]), np.flatnonzero(filled[row])[-1] + 1
        cells = [str(cell) for cell in frame.iloc[row].where(filled[row], "")]
        if is_remark(cells):
            is_read[row] = False
            table.remarks += (
                [line] if count >= max(width - 1, 2) and holds_numbers(cells[1:]) else []
            )
        elif [" ".join(cell.lower().split()) for cell in cells[:width]] == header.names:
            is_read[row] = False
            table.skipped.append(line)
        elif _is_other_header(cells, header):
            raise ValueError(
                f"{path}, line {line}: this header differs from that of line {header.line}; save "
                "each table by itself, or give both the same columns and units"
            )
        elif count > width or (separator == " " and count < width):
            if holds_numbers(cells):
                raise ValueError(f"{path}, line {line}: {_misfit(count, header, separator)}")
            frame.iloc[row, 0] = " ".join(cells).strip()  # a sentence, cut at its commas
            frame.iloc[row, 1:] = ["" if kind.kind == "O" else np.nan for kind in frame.dtypes[1:]]
    if not is_read.any():
        raise ValueError(f"{path} has a header (line {header.line}) but no rows of values")
    table.title = header.title
    table.lines, table.decimal = frame.index[is_read].to_numpy(), decimal
    for k, (name, unit) in enumerate(zip(header.names, header.units, strict=True)):
        if name or filled[is_read, k].any():
            read, name = frame[k].to_numpy()[is_read], name or f"unnamed: {k}"
            is_text = read.dtype.kind == "O"
            table.columns.append(
                Column(name, unit, read, read)
                if is_text
                else Column(name, unit, read.astype(float))
            )
    return table


def _is_other_header(cells: list[str], header: Header) -> bool:
    first = " ".join(cells[0].lower().split())
    is_alike = bool(first) and first == header.names[0] and any(cells[1:])
    return is_alike and (among(first, ROW_LABELS) or not holds_numbers(cells))


def _misfit(count: int, header: Header, separator: str) -> str:
    if count < len(header.names):
        return "a value is missing; write NA for a gap"
    hint = "quote cells that hold commas, or separate by semicolons"
    return (
        f"{count} fields, but the header (line {header.line}) has {len(header.names)}; "
        f"{hint if separator == ',' else 'remove or name the extra ones'}"
    )


def _plain_columns(
    source: TextFile | Sheet, header: Header, spelt: Container[str], decimal: str | None
) -> tuple[list[int], str | None]:
    """The columns of numbers in a long text file, if their decimal mark is evident; and that."""
    if len(source.head) < HEAD_ROWS or not source.separator:
        return [], decimal
    found = {}
    for k, name in enumerate(header.names):
        if k and name and not (among(name, spelt) or among(name, ROW_LABELS)):
            options = _options(cells[k] for _, cells in source.head[-40:] if k < len(cells))
            if 2 * sum(map(bool, options.values())) >= len(options):
                found[k] = options
    marks = _file_marks(list(found.values()), source.separator, decimal)
    if len(marks) != 1 or source.separator in marks or not found:
        return [], decimal
    return list(found), marks.pop()


def read_numbers(
    table: Table, aside: Array, text: Container[str], numeric: Container[str], separator: str
) -> None:
    """Give numbers to the columns that hold them. Rows that are set ``aside`` may hold anything."""
    parsed = []
    for column in table.columns:
        if column.is_numeric or among(column.name, text):
            continue
        data, required = column.cells[~aside], among(column.name, numeric)
        if not required and 2 * sum(map(holds_time, data[:HEAD_ROWS])) > len(data[:HEAD_ROWS]):
            continue
        options = _options(data)
        if (required or not any(options.values())) and _take_unit(column, options):
            options = _options(data := column.cells[~aside])
        elif not required and 2 * sum(map(_has_unit, options)) > len(options):
            raise ValueError(
                f"{table.path}: the numbers in column {column.name!r} differ in their unit; "
                "give them one, and state it in the header"
            )
        bad = pd.Series(column.cells).isin([cell for cell in options if not options[cell]]) & ~aside
        if required or 2 * bad.sum() <= pd.Series(data).isin(options).sum():
            column.strays = np.flatnonzero(bad).tolist()
            parsed.append((column, options, required or not bad.any()))
    sound = [options for _, options, strict in parsed if strict]
    in_file = _file_marks(sound, separator, table.decimal)
    for column, options, strict in parsed:
        marks = in_file if table.decimal else _evident_marks(options) or in_file
        rows, distinct = pd.factorize(column.cells)
        meanings = [options[cell] if cell in options else readings(cell) for cell in distinct]
        column.values = np.array([_value(each, marks) for each in meanings])[rows]
        unclear = np.array(list(map(bool, meanings)))[rows] & np.isnan(column.values) & ~aside
        for row in np.flatnonzero(unclear & strict)[:1]:
            values = " or ".join(f"{value:g}" for value in sorted({*meanings[rows[row]].values()}))
            raise ValueError(
                f"{table.place(row)}: {column.cells[row]!r} in column {column.name!r} is "
                f"ambiguous or out of range (it could be {values}); write finite numbers "
                'with one decimal mark, and state it as decimal = "," or decimal = "."'
            )
    with_signs = [c for c, cells, _ in parsed if any(k[-1] == "%" and cells[k] for k in cells)]
    for column in table.columns:
        if column in with_signs:
            column.unit = "%"
        elif column.unit == "%" and column.is_numeric:
            if 0 < np.nanmax(abs(column.values[~aside]), initial=0) <= 2:
                column.doubts.append(
                    f"{table.path}: column {column.name!r} is in %, so it was divided by 100, but "
                    "it stays within 2%; if it holds shares already, remove the unit"
                )
            column.values /= 100


def _value(meanings: dict[str, float], marks: set[str]) -> float:
    """NaN unless the decimal marks leave one finite value."""
    possible = {meanings[mark] for mark in marks or meanings if mark in meanings}
    return value if len(possible) == 1 and math.isfinite(value := possible.pop()) else math.nan


def _has_unit(cell: str) -> bool:
    parts = cell[-1].isalpha() and _WITH_UNIT.fullmatch(cell[:60])
    return bool(parts and readings(parts[1]))


def _take_unit(column: Column, options: Options) -> bool:
    """Move a unit that follows every number, as in ``250 kW``, to the column, if there is one."""
    worded = (cell for cell in options if cell[-1].isalpha())
    found = {cell: parts for cell in worded if (parts := _WITH_UNIT.fullmatch(cell[:60]))}
    units = {parts[2].lower() for parts in found.values()}
    if len(units) == 1 and (units == {column.unit.lower()} or len(found) == len(options)):
        column.unit = next(iter(found.values()))[2]
        column.cells = np.array([found[c][1] if c in found else c for c in column.cells], object)
        return True
    return False


def _options(cells: Iterable[str]) -> Options:
    return {cell: readings(cell) for cell in set(cells) if not is_gap(cell)}


def _evident_marks(options: Options) -> set[str]:
    """The decimal marks that some cell of a column cannot be read without."""
    return {next(iter(values)) for values in options.values() if len(values) == 1}


def _file_marks(columns: list[Options], separator: str, decimal: str | None) -> set[str]:
    if marks := {decimal} if decimal else set().union(*map(_evident_marks, columns)):
        return marks
    has_commas = any("," in cell for options in columns for cell in options)
    return set() if separator == ";" or has_commas else {"."}
