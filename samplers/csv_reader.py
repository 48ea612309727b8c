"""A reader for delimited text files and workbooks, as users really save them."""

from __future__ import annotations

import os
from collections.abc import Iterable
from functools import partial
from pathlib import Path

import numpy as np

from appf_uq.base.deferred import pd
from appf_uq.base.words import listing

from .correlation import SamplingWarning
from .csv_cells import ROW_LABELS, column_key
from .missing_marks import clear_marks
from .summary_rows import by_form, drop_summaries
from .table_columns import Column, Table, gather, read_numbers
from .table_files import file_rows, head
from .table_header import find_header


def read_table(
    path: str | os.PathLike[str],
    *,
    text: Iterable[str] = (),
    numeric: Iterable[str] = (),
    decimal: str | None = None,
    sheet: str | int | None = None,
) -> pd.DataFrame:
    """A CSV or .xlsx file as a table with lower-case column names, indexed by line number.

    The encoding, separator and decimal mark are detected. Titles, comments, empty rows, a row of
    units, totals and footers are passed over, and their lines listed in `attrs["skipped"]`.
    A column of numbers becomes floats, with NaN for gaps. Any other stays text, with "" for gaps.

    Columns named in `text` stay text whatever they hold (bus `650.10`); those in `numeric` must
    hold numbers. Either may name columns that the file lacks. `decimal` is "." or ",". `sheet` is
    the name of a workbook's sheet, or its number from 1.
    """
    required = {column_key(name) for name in numeric}
    table = parse_readings(path, text=text, numeric=required, decimal=decimal, sheet=sheet)
    strays = [column for column in table.columns if column.strays and not column.is_text]
    faults = {column.name: table.fault(column, column.strays[0]) for column in strays}
    for name, fault in faults.items():
        if column_key(name) in required:
            raise ValueError(fault)
    warn_of(table.doubts, table.columns)
    frame = pd.DataFrame(
        {c.name: c.texts() if c.is_text or c.strays else c.values for c in table.columns},
        index=pd.Index(table.lines, name="line"),
    )
    frame.attrs.update(skipped=sorted(table.skipped), not_numbers=faults)
    return frame


def parse_readings(
    path: str | os.PathLike[str],
    *,
    text: Iterable[str] = (),
    numeric: Iterable[str] = (),
    decimal: str | None = None,
    sheet: str | int | None = None,
    every_row: bool = False,
) -> Table:
    """``every_row`` is for a list of things, whose reader knows best which rows belong to it."""
    check_options(decimal, sheet)
    path = Path(os.path.expanduser(path))
    as_text, required = ({column_key(name) for name in given} for given in (text, numeric))
    rows, separator = file_rows(path, sheet)
    first_rows = head(rows)
    header = find_header(first_rows, as_text, path)
    table = gather(
        first_rows, rows, header, text=as_text, separator=separator, decimal=decimal, path=path
    )
    if every_row:
        read_numbers(table, np.zeros(len(table.lines), dtype=bool), required, separator, decimal)
        return table
    aside, regular = by_form(table)
    read_numbers(table, aside, required, separator, decimal)
    drop_summaries(table, aside, regular)
    if table.remarks:
        lines = listing([f"line {line}" for line, _ in table.remarks])
        table.doubts.append(f"{path}, {lines}: left out as a comment. Remove the # if it is data")
    for column in table.columns:
        if not column.is_text and column_key(column.name) not in ROW_LABELS:
            column.doubts += clear_marks(column.values, column.name, partial(_place, table))
    return table


def check_options(decimal: object, sheet: object) -> None:
    if decimal not in (None, ".", ","):
        raise ValueError(f'decimal must be "." or ",", not {decimal!r}')
    if isinstance(sheet, bool) or not isinstance(sheet, str | int | None):
        raise ValueError(f"sheet must be a sheet's name, or its number from 1, not {sheet!r}")


def warn_of(doubts: list[str], columns: Iterable[Column]) -> None:
    """Issue a table's doubts, and the first few about the columns that are used."""
    doubted = [column for column in columns if column.doubts]
    doubts = doubts + [doubt for column in doubted[:3] for doubt in column.doubts]
    if more := [column.name for column in doubted[3:]]:
        doubts[-1] += f". Other columns hold such values too: {listing(more)}"
    for doubt in doubts:
        SamplingWarning.issue(doubt + ".")


def _place(table: Table, row: int) -> str:
    return f"{table.path}, line {table.lines[row]}"
