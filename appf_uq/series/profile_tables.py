"""Finds the names, the units and the readings in a table, which may be wide or long."""

import os
import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from appf_uq.base.deferred import pd
from appf_uq.base.names import letters
from appf_uq.grid.shapes import Array
from appf_uq.samplers.csv_cells import is_power, name_and_unit
from appf_uq.samplers.table_files import holds_numbers
from appf_uq.series.source_columns import IDENTIFIERS, NAMES, Column, of_file, of_frame
from appf_uq.series.time_columns import parts_of_the_day, split_times
from appf_uq.series.timestamps import (
    Place,
    Stamps,
)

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
    is_file = isinstance(source, str | os.PathLike)
    origin, place, every = of_file(source, NAMES, file_options) if is_file else of_frame(source)
    stamps, timing, columns = split_times(every, dayfirst, place)
    named = _names(columns, stamps)
    if is_file and any(c is not named and _may_be_readings(c) for c in columns):
        # They were read as text, in case they were names such as 007.
        every = of_file(source, [named.name] if named else [], file_options)[2]
        columns = [c for c in every if c.name in {each.name for each in columns}]
        named = next((c for c in columns if named and c.name == named.name), None)
    data = [c for c in columns if c.is_numeric and c is not named]
    data = [c for c in data if len(data) == 1 or not _COUNTERS.fullmatch(letters(c.name))]
    if not data:
        raise ValueError(f"{origin} has no column of numbers beside its times. Add the readings.")
    starts_s = None
    if of_a_day := parts_of_the_day(data, stamps, origin):
        data, starts_s = list(of_a_day), np.array(list(of_a_day.values()))
    of_units = [c for c in columns if not c.is_numeric and _UNITS.fullmatch(letters(c.name))]
    left_out = [c.name for c in columns if c not in (named, *data, *of_units)]
    stems = [name_and_unit(c.name)[0] or c.name for c in data]
    values = np.column_stack([c.values for c in data]).astype(float, copy=False)
    series, owners = np.zeros(len(values), int), stems[:1]
    if named is not None:
        series, owners = pd.factorize(
            np.array([str(v).strip().lower() for v in named.values], object)
        )
    units = np.array([[c.unit or name_and_unit(c.name)[1] for c in data]] * len(owners), object)
    for column in of_units:  # It speaks of the readings to its left, or of all of a day.
        k = max(sum(columns.index(c) < columns.index(column) for c in data) - 1, 0)
        own = slice(None) if starts_s is not None else slice(k, k + 1)
        units[:, own] = _units_by_series(column, series, units[0, k], place)[:, None]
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


def _may_be_readings(column: Column) -> bool:
    is_kept_as_text = letters(name_and_unit(column.name)[0]) in map(letters, NAMES)
    return is_kept_as_text and holds_numbers(list(map(str, column.values[:100])))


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
    names = set(map(letters, NAMES)) if has_spare else set()
    offered = [c for c in columns if not c.is_numeric or letters(c.name) in names]
    offered = [c for c in offered if not (is_power(c.unit) or _UNITS.fullmatch(letters(c.name)))]
    rows, times = len(stamps.local_s), len(np.unique(stamps.local_s))
    for column in offered:
        pairs = len(set(zip(stamps.local_s.tolist(), column.values.tolist(), strict=True)))
        kinds = len(set(column.values.tolist()))
        is_word = not (column.is_numeric or holds_numbers([column.values[0]]))
        is_alone = kinds == 1 and letters(column.name) in (
            map(letters, NAMES) if is_word else IDENTIFIERS
        )
        if is_alone or (pairs > max(0.9 * rows, 1.1 * times) and 2 * kinds <= rows):
            return column
    return None
