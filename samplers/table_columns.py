"""Turns the rows under a header into columns, and their cells into numbers."""

import itertools
import math
import re
from collections.abc import Container, Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from appf_uq.base.arguments import as_index

from .csv_cells import POWER, ROW_LABELS, column_key, is_gap, name_and_unit, readings
from .plain_numbers import CELL_END, plain_numbers
from .table_files import SNIFFED_ROWS, Row, holds_numbers, is_remark
from .table_header import Header

_WITH_UNIT = re.compile(rf"(.*\d)\s*({POWER})", re.IGNORECASE)


@dataclass
class Column:
    name: str
    unit: str
    values: np.ndarray
    """NaN for gaps and for text. Percentages are shares."""
    cells: dict[int, str]
    """By row: every cell, or in a long table those that are not plain numbers."""
    mark: str = ""
    """The decimal mark under which the plain numbers were read."""
    has_percent_signs: bool = False
    is_text: bool = False
    strays: list[int] = field(default_factory=list)
    """The rows that hold text where a number should be."""
    doubts: list[str] = field(default_factory=list)

    def texts(self) -> list[str]:
        plain = ("" if math.isnan(value) else f"{value:.15g}" for value in self.values.tolist())
        return [self.cells.get(row, text) for row, text in enumerate(plain)]

    def keep(self, rows: np.ndarray) -> None:
        """Keep the rows of this mask."""
        place = np.cumsum(rows) - 1
        self.values = self.values[rows]
        self.cells = {int(place[row]): cell for row, cell in self.cells.items() if rows[row]}
        self.strays = [int(place[row]) for row in self.strays if rows[row]]


@dataclass
class Table:
    path: Path
    columns: list[Column]
    lines: np.ndarray
    skipped: list[int]
    remarks: list[Row] = field(default_factory=list)
    """Rows that begin with #, but are filled like the others."""
    doubts: list[str] = field(default_factory=list)

    def fault(self, column: Column, row: int) -> str:
        return (
            f"{self.path}, line {self.lines[row]}: column {column.name!r} holds "
            f"{column.cells[row][:40]!r}, which is not a number; correct it or leave the cell empty"
        )


def gather(
    first_rows: list[Row],
    rest: Iterator[Row],
    header: Header,
    *,
    text: Container[str],
    separator: str,
    decimal: str | None,
    path: Path,
) -> Table:
    """The columns as cells. In a long table, plain numbers are read at once."""
    body = [row for row in first_rows if row[0] > header.line and row[0] not in header.skipped]
    width = len(header.names)
    sample = [cells + [""] * (width - len(cells)) for _, cells in body[-40:]]
    is_long = len(first_rows) == SNIFFED_ROWS and bool(separator)
    plain, mark, percent = _plain_columns(
        sample if is_long else [], header, text, separator, decimal
    )
    others = sorted(set(range(width)) - set(plain))
    span = as_index(np.array(plain))
    cells: list[dict[int, str]] = [{} for _ in range(width)]
    lines: list[int] = []
    joined, remarks, skipped = [], [], list(header.skipped)
    for line, row in itertools.chain(body, rest):
        if is_remark(row):
            remarks += [(line, row)] * (len(row) >= max(width - 1, 2) and holds_numbers(row[1:]))
            continue
        if len(row) != width:
            if not holds_numbers(row) and (len(row) > width or separator == " "):
                row = [" ".join(row)] + [""] * (width - 1)  # a sentence, cut at its commas
            row = _fitted(row, header, separator, f"{path}, line {line}")
        if " ".join(row[-1].lower().split()) == header.names[-1] and _repeats(row, header):
            skipped.append(line)
            continue
        for k in others:
            cells[k][len(lines)] = row[k].strip()
        joined.append(
            CELL_END.join(row[span] if isinstance(span, slice) else [row[k] for k in plain])
        )
        lines.append(line)
    if not lines:
        raise ValueError(f"{path} has a header (line {header.line}) but no rows of values")
    read = {}
    if plain:
        numbers, odd = plain_numbers(joined, len(plain), mark)
        read = dict(zip(plain, numbers, strict=True))
        for (k, place), cell in odd.items():
            cells[plain[k]][place] = cell
    columns = []
    for k, (name, unit) in enumerate(zip(header.names, header.units, strict=True)):
        values = read[k] if k in read else np.full(len(lines), np.nan)
        if name or any(cells[k].values()):
            column = Column(name or f"unnamed: {k}", unit, values, cells[k], mark * (k in read))
            column.has_percent_signs, column.is_text = k in percent, _among(name, text)
            columns.append(column)
    return Table(path, columns, np.array(lines), skipped, remarks)


def _among(name: str, keys: Container[str]) -> bool:
    return column_key(name) in keys or column_key(name_and_unit(name)[0]) in keys


def _repeats(row: list[str], header: Header) -> bool:
    return [" ".join(cell.lower().split()) for cell in row] == header.names


def _fitted(row: list[str], header: Header, separator: str, place: str) -> list[str]:
    width = len(header.names)
    if any(map(str.strip, row[width:])):
        hint = "quote cells that hold commas, or separate by semicolons"
        raise ValueError(
            f"{place}: {len(row)} fields, but the header (line {header.line}) has {width}; "
            f"{hint if separator == ',' else 'remove or name the extra ones'}"
        )
    if separator == " " and len(row) < width:
        raise ValueError(f"{place}: a value is missing; write NA for a gap")
    return row[:width] + [""] * (width - len(row))


def _plain_columns(
    sample: list[list[str]],
    header: Header,
    text: Container[str],
    separator: str,
    decimal: str | None,
) -> tuple[list[int], str, set[int]]:
    """The columns of numbers, their decimal mark if that is evident, and those with % signs."""
    found = {}
    for k, name in enumerate(header.names):
        if sample and k and name and not _among(name, text) and column_key(name) not in ROW_LABELS:
            options = _options(cells[k] for cells in sample)
            if 2 * sum(map(bool, options.values())) >= len(options):
                found[k] = {cell: values for cell, values in options.items() if values}
    marks = _file_marks(list(found.values()), separator, decimal)
    percent = {k for k, options in found.items() if any(cell[-1] == "%" for cell in options)}
    return list(found), marks.pop() if len(marks) == 1 else "", percent


def read_numbers(
    table: Table, aside: np.ndarray, numeric: Container[str], separator: str, decimal: str | None
) -> None:
    """Fill in the values of all cells. Those in rows that are set ``aside`` may hold anything."""
    parsed = []
    for column in table.columns:
        if column.is_text:
            continue
        data = [cell for row, cell in column.cells.items() if not aside[row]]
        options = _options(data)
        required = _among(column.name, numeric)
        if (required or not any(options.values())) and _take_unit(column, options):
            data = [cell for row, cell in column.cells.items() if not aside[row]]
            options = _options(data)
        bad = {cell for cell, values in options.items() if not values}
        column.strays = [row for row, c in column.cells.items() if c in bad and not aside[row]]
        filled = sum(cell in options for cell in data) + np.sum(~np.isnan(column.values))
        column.is_text = 2 * len(column.strays) > filled and not required
        column.has_percent_signs |= any(cell[-1] == "%" for cell in options.keys() - bad)
        if any(options.values()) or not column.is_text:
            parsed.append((column, options, required or not bad))
    sound = [options for _, options, strict in parsed if strict]
    stated = decimal or next((column.mark for column in table.columns if column.mark), None)
    in_file = _file_marks(sound, separator, stated)
    for column, options, strict in parsed:
        marks = in_file if decimal or column.mark else _evident_marks(options) or in_file
        for row, cell in column.cells.items():
            values = options[cell] if cell in options else readings(cell)
            possible = {values[mark] for mark in marks or values if mark in values}
            if len(possible) == 1 and math.isfinite(value := possible.pop()):
                column.values[row] = value
            elif values and strict and not aside[row]:
                meanings = " or ".join(f"{value:g}" for value in sorted(set(values.values())))
                raise ValueError(
                    f"{table.path}, line {table.lines[row]}: {cell!r} in column {column.name!r} is "
                    f"ambiguous or out of range (it could be {meanings}); write finite numbers "
                    'with one decimal mark, and state it as decimal = "," or decimal = "."'
                )
        if column.has_percent_signs:
            column.unit = "%"
        elif column.unit == "%":
            if 0 < np.nanmax(abs(column.values[~aside]), initial=0) <= 2:
                column.doubts.append(
                    f"{table.path}: column {column.name!r} is in %, so it was divided by 100, but "
                    "it stays within 2%; if it holds shares already, remove the unit"
                )
            column.values /= 100


def _take_unit(column: Column, options: dict[str, dict[str, float]]) -> bool:
    """Move a unit that follows every number, as in ``250 kW``, to the column, if there is one."""
    worded = (cell for cell in options if cell[-1].isalpha())
    found = {cell: parts for cell in worded if (parts := _WITH_UNIT.fullmatch(cell[:60]))}
    units = {parts[2].lower() for parts in found.values()}
    if len(units) == 1 and (units == {column.unit.lower()} or len(found) == len(options)):
        column.unit = next(iter(found.values()))[2]
        column.cells = {row: found[c][1] if c in found else c for row, c in column.cells.items()}
        return True
    return False


def _options(cells: Iterable[str]) -> dict[str, dict[str, float]]:
    return {cell: readings(cell) for cell in set(cells) if not is_gap(cell)}


def _evident_marks(options: dict[str, dict[str, float]]) -> set[str]:
    """The decimal marks that some cell of a column cannot be read without."""
    return {next(iter(values)) for values in options.values() if len(values) == 1}


def _file_marks(
    columns: list[dict[str, dict[str, float]]], separator: str, decimal: str | None
) -> set[str]:
    if marks := {decimal} if decimal else set().union(*map(_evident_marks, columns)):
        return marks
    has_commas = any("," in cell for options in columns for cell in options)
    return set() if separator == ";" or has_commas else {"."}
