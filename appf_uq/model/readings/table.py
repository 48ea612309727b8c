"""Readings, from a file or a table."""

import os
from typing import Any

import numpy as np
import pandas as pd

from appf_uq.base.doubts import Doubt
from appf_uq.base.names import letters, nearest_hint
from appf_uq.base.words import listing
from appf_uq.tables.cells import name_and_unit
from appf_uq.tables.columns import Column, Table
from appf_uq.tables.reader import parse_readings, table_of

QUANTITIES = ("voltage_pu", "kw", "kvar", "current_a", "tap")
MAX_READINGS = 2000
"""At one time."""
_READ = "as read from"
_NEEDED = ("place", "quantity", "value", "std")
_TIMES = ("date", "time", "timestamp", "datetime")
_REMARKS = ["note", "notes", "comment", "comments", "remark", "remarks", "meter", "id", "index"]
_REMARKS += ["unnamed0"]
_SPELLED = {letters(name): name for name in QUANTITIES}


def readings_of(source: Any) -> pd.DataFrame:
    """With the columns of ``_NEEDED``, and ``time`` as it was written, or empty."""
    if isinstance(source, pd.DataFrame) and source.index.name == _READ:
        return source
    table = _table(source)
    columns = _columns(table)
    for column in (columns["value"], columns["std"]):
        if column.strays:
            raise ValueError(table.fault(column, column.strays[0]))
    texts = {name: pd.Series(np.asarray(each.values)).astype(str) for name, each in columns.items()}
    value, std = (_numbers(table, columns[name]) for name in ("value", "std"))
    quantity = texts["quantity"].map(letters).map(_SPELLED)
    std = np.where(_in_percent(columns["std"]), std * abs(value), std)
    time = pd.Series("", quantity.index)
    for name in filter(texts.__contains__, _TIMES):
        time = (time + " " + texts[name]).str.strip()
    hint = f"Write one of {', '.join(QUANTITIES)}."
    is_unsure = (quantity != "tap") & ~np.isnan(value) & ~((std > 0) & (std < np.inf))
    for is_wrong, fault in (
        (quantity.isna(), f"the quantity {{!r}} is unknown. {hint}"),
        (is_unsure, "this reading of {} needs a std above zero. Give one in its own unit."),
        (np.isinf(value), "this reading of {} is not finite. Correct it, or leave it empty."),
        (time.isin(["", "nan", "NaT"]) & time.ne("").any(), "this {} has no time. Give it one."),
    ):
        for row in np.flatnonzero(is_wrong)[:1]:
            raise ValueError(f"{table.place(row)}: {fault.format(texts['quantity'][row])}")
    place = texts["place"].str.strip().str.lower()
    found = {"time": time, "place": place, "quantity": quantity, "value": value, "std": std}
    frame = pd.DataFrame(found).set_axis([table.place(row) for row in range(len(value))])
    if gaps := [*place[np.isnan(value)], *(f"line {line}" for line in table.remarks)]:
        Doubt.issue(f"{table.path}: left out, for no value or a leading #: {listing(gaps)}.")
    if not len(frame := frame.dropna(subset="value")):
        raise ValueError(f"{table.path} holds no reading. Give each row a value.")
    if frame["time"].value_counts().max() > MAX_READINGS:
        raise ValueError(f"{table.path} has over {MAX_READINGS:,} readings at a time. Take fewer.")
    return frame.rename_axis(_READ)


def _table(source: Any) -> Table:
    text = ("place", "quantity", *_TIMES, *_REMARKS)
    if isinstance(source, str | os.PathLike):
        numeric = "value", "std"
        return parse_readings(source, text=text, numeric=numeric, spelt=numeric, every_row=True)
    try:
        frame = pd.DataFrame(source)
    except (TypeError, ValueError):
        raise ValueError(f"readings must be a file or a table, not {source!r:.80}.") from None
    if {"time", "timestamp", "place"} & {*frame.index.names}:
        frame = frame.reset_index()
    if list(frame.columns) == list(range(len(_NEEDED))):
        frame = frame.set_axis(_NEEDED, axis=1)
    names = {str(name).strip().lower(): name for name in frame}
    if {"value", "std"} <= names.keys():
        value, std = frame[names["value"]], frame[names["std"]]
        percent = pd.to_numeric(std.astype(str).str.extract(r"(.*)%\s*$")[0], errors="coerce")
        absolute = percent / 100 * pd.to_numeric(value, errors="coerce").abs()
        frame = frame.copy()
        frame[names["std"]] = std.astype(object).mask(percent.notna(), absolute).infer_objects()
    return table_of(frame, "The readings", text)


def _columns(table: Table) -> dict[str, Column]:
    columns: dict[str, Column] = {}
    for column in table.columns:
        name, unit = name_and_unit(column.name)
        name = letters(name)
        if name in columns or name not in (*_NEEDED, *_TIMES, *_REMARKS):
            hint = nearest_hint(name, _NEEDED) or " Name it 'notes' to keep it as a remark."
            raise ValueError(f"{table.path} has a column {column.name!r} too many.{hint}")
        if unit and name in _NEEDED and (name, unit) != ("std", "%"):
            raise ValueError(f"{table.path}: the quantity gives the unit. Remove {unit!r}.")
        columns[name] = column
    if lacking := [name for name in _NEEDED if name not in columns]:
        raise ValueError(f"{table.path} needs the columns {', '.join(_NEEDED)}: add {lacking[0]}.")
    return columns


def _numbers(table: Table, column: Column) -> np.ndarray:
    if column.is_numeric:
        return column.values
    for row in np.flatnonzero(~np.isin(column.values, ["", "None", "nan"]))[:1]:
        if np.isnan(pd.to_numeric(column.values[row], errors="coerce")):
            raise ValueError(table.fault(column, row))
    return pd.to_numeric(pd.Series(column.values), errors="coerce").to_numpy(float)


def _in_percent(column: Column) -> Any:
    """The reader has made them shares."""
    if column.cells is None:
        return column.unit == "%"
    typed = np.array(["%" in str(cell) for cell in column.cells])
    return typed if typed.any() else column.unit == "%"
