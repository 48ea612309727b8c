"""A reader for delimited text files and workbooks, as users really save them."""

from __future__ import annotations

import os
from collections.abc import Container, Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from appf_uq.base.doubts import SamplingWarning
from appf_uq.base.words import listing
from appf_uq.tables.cells import ROW_LABELS, among, column_key, name_and_unit
from appf_uq.tables.columns import Column, Table, gather, read_numbers
from appf_uq.tables.files import opened
from appf_uq.tables.header import find_header
from appf_uq.tables.missing_marks import clear_marks
from appf_uq.tables.summary_rows import by_form, drop_summaries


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
    strays = [column for column in table.columns if column.strays]
    faults = {column.name: table.fault(column, column.strays[0]) for column in strays}
    for name, fault in faults.items():
        if column_key(name) in required:
            raise ValueError(fault)
    warn_of(table.doubts, table.columns)
    frame = pd.DataFrame(
        {c.name: c.cells if c.strays else c.values for c in table.columns},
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
    spelt: Iterable[str] = (),
    every_row: bool = False,
) -> Table:
    """``spelt`` columns keep their cells beside their numbers, in case they are names like 007.

    ``every_row`` is for a list of things, whose reader knows best which rows belong to it.
    """
    check_options(decimal, sheet)
    path = Path(os.path.expanduser(path))
    as_text, required, kept = ({*map(column_key, names)} for names in (text, numeric, spelt))
    source = opened(path, sheet)
    table = gather(source, find_header(source.head, as_text, path), as_text | kept, decimal, path)
    aside, regular = np.zeros((2, len(table.lines)), bool) if every_row else by_form(table, as_text)
    read_numbers(table, aside, as_text, required, source.separator)
    if every_row:
        return table
    drop_summaries(table, aside, regular)
    if table.remarks:
        lines = listing([f"line {line}" for line in table.remarks])
        table.doubts.append(f"{path}, {lines}: left out as a comment. Remove the # if it is data")
    for column in table.columns:
        if column.is_numeric and column_key(column.name) not in ROW_LABELS:
            column.doubts += clear_marks(column.values, column.name, table.place)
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


def table_of(source: Any, title: str, text: Container[str] = ()) -> Table:
    """A pandas table in the form of a file's. Columns of objects may hold numbers."""
    columns = []
    for label, given in source.items():
        column = Column(name := str(label).strip().lower(), name_and_unit(name)[1], given.array)
        if given.dtype.kind == "m":
            column = Column("minutes", "", given.dt.total_seconds().to_numpy() / 60)
        elif given.dtype.kind in "biuf" and not among(name, text):
            column.values = given.to_numpy(float, na_value=np.nan)
        elif given.dtype.kind != "M":
            column.values = column.cells = np.array(list(map(str, given)), object)
            numbers = pd.to_numeric(given.astype(object), errors="coerce")
            strays = np.flatnonzero(numbers.isna() & given.notna())
            if len(strays) < numbers.notna().sum() and not among(name, text):
                column.values, column.strays = numbers.to_numpy(float), strays.tolist()
        elif given.isna().any():
            raise ValueError(f"{title}, row {given.isna().argmax()}: no time. Give it one.")
        if column.unit == "%" and column.is_numeric:
            column.values = column.values / 100
        columns.append(column)
    return Table(title, columns, np.arange(len(source)), counted="row")
