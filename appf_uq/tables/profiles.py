"""Finds the names, the units and the readings in a table, which may be wide or long."""

import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from appf_uq.base.names import letters
from appf_uq.tables.cells import is_power, name_and_unit
from appf_uq.tables.columns import Array, Column, Table
from appf_uq.tables.files import holds_numbers
from appf_uq.tables.reader import parse_readings, table_of, warn_of
from appf_uq.tables.time_columns import parts_of_the_day, split_times
from appf_uq.tables.timestamps import Place, Stamps, distinct

_NAME_KINDS = "name id load element customer meter device profile series variable site household"
_NAMES = [kind + end for kind in _NAME_KINDS.split() for end in ("", "_id", "_name", "id")]
_IDENTIFIERS = {*_NAMES} - {"load", "profile", "series", "variable", "household"}
"""Those that never head a column of readings."""
_COUNTERS = re.compile(r"index|id|step|row|interval|period|unnamed0|")
_UNITS = re.compile(r"units?|uom|unitsofmeasure|unitofmeasure(ment)?")
_ENDS = re.compile(r"(?<![a-z])(end|ending|he)(?![a-z])|hourending|end(time|date)")


@dataclass(frozen=True)
class Readings:
    origin: str
    place: Place
    stamps: Stamps | None
    series: Array
    """In a long table, whose reading each row is. Else zeros."""
    names: list[str]
    """For each series, and within it for each column of ``values``. Likewise ``units``."""
    units: list[str]
    values: Array
    marks: str | None
    """``"end"`` if the header says that the times are those of the steps' ends."""
    left_out: list[str]


def read_readings(source: Any, dayfirst: bool | None, **file_options: Any) -> Readings:
    table = _table(source, file_options)
    origin, place = Path(table.path).name, table.place
    stamps, timing, columns = split_times(table, dayfirst)
    named = _names(columns, stamps)
    for column in table.columns:
        if column.strays and column is not named:
            raise ValueError(table.fault(column, column.strays[0]) + ".")
    warn_of(table.doubts, [column for column in table.columns if column is not named])
    data = [c for c in columns if c.is_numeric and c is not named]
    if not parts_of_the_day(data, stamps, origin):  # where an empty column is a gap in each day
        data = [c for c in data if not np.isnan(c.values).all()]
    data = [c for c in data if len(data) == 1 or not _COUNTERS.fullmatch(letters(c.name))]
    if not data:
        raise ValueError(f"{origin} has no column of numbers beside its times. Add the readings.")
    starts_s = None
    if of_a_day := parts_of_the_day(data, stamps, origin):
        data, starts_s = list(of_a_day), np.array(list(of_a_day.values()))
    of_units = [c for c in columns if _holds_units(c)]
    left_out = [c.name for c in columns if c not in (named, *data, *of_units)]
    stems = [name_and_unit(c.name)[0] or c.name for c in data]
    values = np.column_stack([c.values for c in data]).astype(float, copy=False)
    series, owners = np.zeros(len(values), int), stems[:1]
    if named is not None:
        series, owners = pd.factorize(pd.Series(_spelt(named)).str.strip().str.lower())
    units = np.array([[c.unit or name_and_unit(c.name)[1] for c in data]] * len(owners), object)
    for column in of_units:  # It speaks of the readings to its left, or of all of a day.
        k = max(sum(columns.index(c) < columns.index(column) for c in data) - 1, 0)
        own = slice(None) if starts_s is not None else slice(k, k + 1)
        units[:, own] = _units_by_series(column, series, units[0, k], place)[:, None]
    units[units == ""] = table.unit_in_title
    marks = "end" if timing and _ENDS.search(timing[-1].name) else None
    if stamps and starts_s is not None:
        count, of_days, east_s = len(starts_s), place, stamps.east_s
        east_s = None if east_s is None else east_s.repeat(count)
        stamps, marks = Stamps((stamps.local_s[:, None] + starts_s).ravel(), east_s), "start"
        series, values, units = series.repeat(count), values.reshape(-1, 1), units[:, :1]
        stems, place = ["readings"], lambda row: of_days(row // count)
    if named is not None and len({letters(unit) for unit in units[0]}) < len(stems):
        raise ValueError(
            f"{origin} is a long table with several columns of readings ({', '.join(stems)}). Keep "
            "one, or one in kW and one in kvar."
        )
    names = stems if named is None else [owner for owner in owners for _ in stems]
    return Readings(origin, place, stamps, series, names, list(units.flat), values, marks, left_out)


def _table(source: Any, file_options: dict[str, Any]) -> Table:
    if isinstance(source, str | os.PathLike):
        return parse_readings(source, text=_IDENTIFIERS, spelt=_NAMES, **file_options)
    try:
        frame = pd.DataFrame(source)
    except (ValueError, TypeError):
        frame = pd.DataFrame()
    if frame.empty:
        raise ValueError(
            f"Profiles come from a file, a pandas table or an array, not from {source!r:.60}."
        )
    if isinstance(frame.index, pd.PeriodIndex):
        frame = frame.to_timestamp()
    if frame.index.nlevels > 1 or frame.index.dtype.kind not in "iuf":
        frame = frame.reset_index(allow_duplicates=True)
    return table_of(frame, "The table of profiles", _IDENTIFIERS)


def _holds_units(column: Column) -> bool:
    if column.is_numeric:
        return False
    return bool(_UNITS.fullmatch(letters(column.name))) or all(map(is_power, column.values[:99]))


def _spelt(column: Column) -> Array:
    if column.cells is not None:
        return column.cells
    return np.array([f"{value:.15g}" for value in column.values.tolist()], object)


def _units_by_series(column: Column, series: Array, stated: str, place: Place) -> Array:
    given = pd.Series(column.values).str.lower().replace("", None)
    own = given.groupby(series).first().fillna(stated.lower()).to_numpy()
    expected = np.full(len(series), stated.lower()) if stated else own[series]
    for row in np.flatnonzero(given.notna() & (given != expected))[:1]:
        raise ValueError(
            f"{place(row)}: its unit is {column.values[row]!r}, but the header or an earlier row "
            f"says {expected[row]!r}. Give each profile one unit."
        )
    return np.asarray(own)


def _names(columns: list[Column], stamps: Stamps | None) -> Column | None:
    """In a long table, the column that tells the rows of one time apart."""
    if stamps is None:
        return None
    has_spare = sum(c.is_numeric for c in columns) > 1  # A lone column `load` is the readings.
    names = set(map(letters, _NAMES)) if has_spare else set()
    offered = [c for c in columns if not c.is_numeric or letters(c.name) in names]
    offered = [c for c in offered if not (is_power(c.unit) or _holds_units(c))]
    rows, times = len(stamps.local_s), len(distinct(stamps.local_s))
    for column in offered:
        seen = pd.DataFrame({"time": stamps.local_s, "name": _spelt(column)})
        pairs, kinds = len(seen.drop_duplicates()), seen["name"].nunique()
        is_word = not (column.is_numeric or holds_numbers([column.values[0]]))
        is_alone = kinds == 1 and letters(column.name) in map(
            letters, _NAMES if is_word else _IDENTIFIERS
        )
        if is_alone or (pairs > max(0.9 * rows, 1.1 * times) and 2 * kinds <= rows):
            return column
    return None
