"""Finds the times, the names and the readings in a table, which may be wide or long."""

import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from appf_uq.base.deferred import pd
from appf_uq.base.names import letters
from appf_uq.grid.shapes import Array
from appf_uq.samplers.csv_cells import holds_time, is_power, name_and_unit
from appf_uq.samplers.csv_reader import parse_readings, warn_of
from appf_uq.samplers.table_files import holds_numbers
from appf_uq.series.timestamps import (
    DAY_S,
    Place,
    Stamps,
    of_datetimes,
    of_large_numbers,
    of_texts,
    without_dates,
)

_NAME_KINDS = "name id load element customer meter device profile series variable site household"
_NAMES = [kind + end for kind in _NAME_KINDS.split() for end in ("", "_id", "_name", "id")]
_TIMES = re.compile(r"(local|utc|start|end)?(date|time|datetime|timestamp|epoch)(local|utc)?|t")
_CALENDAR = ("year", "month", "day")
_CLOCK = {"hour": 3600, "hours": 3600, "hourending": 3600, "he": 3600, "minute": 60, "minutes": 60}
_COUNTERS = re.compile(r"index|id|step|row|interval|period|unnamed0|")
_MAY_BE_READINGS = ("load", "profile", "series", "variable", "household")
_IDENTIFIERS = {letters(name) for name in _NAMES} - {*_MAY_BE_READINGS}
_UNITS = re.compile(r"units?|uom|unitsofmeasure|unitofmeasure(ment)?")
_ENDS = re.compile(r"(?<![a-z])(end|ending|he)(?![a-z])|hourending|end(time|date)")
_UTC = re.compile(r"(?:utc|gmt)(?:\s*([-+])\s*(\d\d?)(?::?(\d\d))?)?")
_PART_OF_DAY = re.compile(r"(?:h|he|hr|hour|hour ending|interval|period)?[\s_]*(\d\d?)")
_SPREADSHEET_DAYS_TO_1970 = 25_569


@dataclass(frozen=True, eq=False)
class _Column:
    name: str
    unit: str
    values: Array
    """Floats, texts or, in a pandas index, times."""

    @property
    def is_numeric(self) -> bool:
        return self.values.dtype.kind in "biuf"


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
    origin, place, every = _of_file(source, _NAMES, file_options) if is_file else _of_frame(source)
    stamps, timing, columns = _times(every, dayfirst, place)
    named = _names(columns, stamps)
    if is_file and any(c is not named and _may_be_readings(c) for c in columns):
        # They were read as text, in case they were names such as 007.
        every = _of_file(source, [named.name] if named else [], file_options)[2]
        columns = [c for c in every if c.name in {each.name for each in columns}]
        named = next((c for c in columns if named and c.name == named.name), None)
    data = [c for c in columns if c.is_numeric and c is not named]
    data = [c for c in data if len(data) == 1 or not _COUNTERS.fullmatch(letters(c.name))]
    if not data:
        raise ValueError(f"{origin} has no column of numbers beside its times. Add the readings.")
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
    starts_s = _parts_of_the_day(stems, stamps)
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


def _may_be_readings(column: _Column) -> bool:
    is_kept_as_text = letters(name_and_unit(column.name)[0]) in map(letters, _NAMES)
    return is_kept_as_text and holds_numbers(list(map(str, column.values[:100])))


def _units_by_series(column: _Column, series: Array, stated: str, place: Place) -> Array:
    given = pd.Series(column.values).str.lower().replace("", None)
    own = given.groupby(series).first().fillna(stated.lower()).to_numpy()
    expected = np.full(len(series), stated.lower()) if stated else own[series]
    for row in np.flatnonzero(given.notna() & (given != expected))[:1]:
        raise ValueError(
            f"{place(row)}: its unit is {column.values[row]!r}, but the header or an earlier row "
            f"says {expected[row]!r}. Give each profile one unit."
        )
    return np.asarray(own)


def _parts_of_the_day(names: list[str], stamps: Stamps | None) -> Array | None:
    """In a table with a row for each day, the second of the day at which each column starts."""
    if stamps is None or len(names) < 24 or DAY_S % len(names) or np.any(stamps.local_s % DAY_S):
        return None
    numbered = [int(found[1]) for found in map(_PART_OF_DAY.fullmatch, names) if found]
    timed = [re.match(r"(\d\d?):(\d\d)", name) for name in names]
    minutes = [60 * int(found[1]) + int(found[2]) for found in timed if found]
    step_s, count = DAY_S // len(names), len(names)
    in_order = numbered == list(range(count)) or numbered == list(range(1, count + 1))
    is_timed = len(minutes) == count and 60 * minutes[0] <= step_s
    return step_s * np.arange(count) if in_order or is_timed else None


def _of_file(
    path: Any, text: list[str], options: dict[str, Any]
) -> tuple[str, Place, list[_Column]]:
    table = parse_readings(path, text=text, **options)
    for column in table.columns:
        is_time = any(map(holds_time, column.cells.values())) and bool(column.strays)
        column.is_text |= is_time
        if column.strays and not column.is_text:
            raise ValueError(table.fault(column, column.strays[0]) + ".")
    warn_of(table.doubts, table.columns)
    columns = [
        _Column(c.name, c.unit, np.array(c.texts(), object) if c.is_text else c.values)
        for c in table.columns
    ]
    return Path(table.path).name, lambda row: f"{table.path}, line {table.lines[row]}", columns


def _of_frame(source: Any) -> tuple[str, Place, list[_Column]]:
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
    columns = []
    for label, given in frame.items():
        name = str(label).strip().lower()
        cells = given if letters(name) in _IDENTIFIERS else _as_numbers(name, given)
        values = cells.array
        unit = name_and_unit(name)[1]
        if cells.dtype.kind in "biuf":
            values = cells.to_numpy(float, na_value=np.nan) / (100 if unit == "%" else 1)
        elif cells.dtype.kind == "m":
            name, values = "minutes", cells.dt.total_seconds().to_numpy() / 60
        elif cells.dtype.kind != "M":
            values = np.array(list(map(str, cells)), object)
        elif cells.isna().any():
            raise ValueError(f"The profiles, row {cells.isna().argmax()}: no time. Give it one.")
        columns.append(_Column(name, unit, values))
    return "The table of profiles", lambda row: f"The table of profiles, row {row}", columns


def _as_numbers(name: str, cells: Any) -> Any:
    """A column of objects or of texts, as numbers if that is what most of them are."""
    if cells.dtype.kind in "biufmM":
        return cells
    numbers = pd.to_numeric(cells.astype(object), errors="coerce")
    strays = (numbers.isna() & cells.notna()).to_numpy()
    if strays.sum() >= numbers.notna().sum():
        return cells
    for row in np.flatnonzero(strays)[:1]:
        raise ValueError(
            f"The table of profiles, row {row}: {name!r} holds {cells.iloc[row]!r}, which is not "
            "a number. Correct it, or make it NaN."
        )
    return numbers


def _times(
    columns: list[_Column], dayfirst: bool | None, place: Place
) -> tuple[Stamps | None, list[_Column], list[_Column]]:
    """The times, the one column or several that give them, and the columns of other things."""
    numbers = {letters(name_and_unit(c.name)[0]): c for c in columns if c.is_numeric}
    clocks = {name: c for name, c in numbers.items() if name in _CLOCK}
    texts = [c for c in columns if c.values.dtype.kind == "O"]
    texts = [c for c in texts if holds_time(c.values[0]) or _TIMES.fullmatch(letters(c.name))]
    typed = [c for c in columns if c.values.dtype.kind == "M"]
    counts = [c for name, c in numbers.items() if _TIMES.fullmatch(name)]
    used = [*clocks.values(), *counts, *(numbers[n] for n in _CALENDAR if n in numbers)]
    for column in used:
        for row in np.flatnonzero(np.isnan(column.values))[:1]:
            raise ValueError(f"{place(row)}: its {column.name} is missing. Fill it in.")
    hours = [c for c in texts if re.match(r"\d\d?:\d", c.values[0])][:1]
    whole = [c for c in (*typed, *texts) if c not in hours][:1]
    stamps, timing = None, whole or hours
    if whole:
        values = whole[0].values
        stamps = of_datetimes(values) if typed else of_texts(list(values), dayfirst, place)
    elif set(_CALENDAR) <= numbers.keys():
        days = zip(*(numbers[name].values.astype(int) for name in _CALENDAR), strict=True)
        stamps = of_texts(["-".join(map(str, day)) for day in days], None, place)
    elif counts:
        stamps, timing = _of_counts(counts[0]), counts[:1]
    if (hours or clocks) and (stamps is None or not np.any(stamps.local_s % DAY_S)):
        timing = [*timing, *(hours or clocks.values())]
        if hours:
            clock = of_texts(list(hours[0].values), dayfirst, place, in_one_day=stamps is not None)
        else:
            seconds = sum(_CLOCK[name] * c.values for name, c in clocks.items())
            clock = Stamps(np.rint(seconds).astype(int), dated=False)
        if stamps is None:
            stamps = clock if hours else without_dates(clock.local_s)
        else:
            east_s = stamps.east_s if clock.east_s is None else clock.east_s
            stamps = Stamps(stamps.local_s + clock.local_s, east_s)
    others = [c for c in columns if c not in (*used, *texts, *typed)]
    return stamps and _in_named_zone(stamps, timing), timing, others


def _in_named_zone(stamps: Stamps, timing: list[_Column]) -> Stamps:
    """A header such as ``time (UTC)`` or ``GMT+01:00`` gives times their offset."""
    zone = _UTC.search(" ".join(f"{c.name} {c.unit}" for c in timing).lower())
    if not zone or not stamps.dated or stamps.east_s is not None:
        return stamps
    east_s = int(f"{zone[1] or '+'}60") * (60 * int(zone[2] or 0) + int(zone[3] or 0))
    return Stamps(stamps.local_s, np.full(len(stamps.local_s), east_s))


def _of_counts(column: _Column) -> Stamps | None:
    """Packed digits, seconds since 1970, a spreadsheet's days, or a count in its own unit."""
    values, unit = column.values, letters(column.unit or name_and_unit(column.name)[1])
    if values.min() > 1e7:
        return of_large_numbers(values)
    if 20_000 < values.min() < values.max() < 80_000 and not unit:
        return Stamps(np.rint(DAY_S * (values - _SPREADSHEET_DAYS_TO_1970)).astype(np.int64))
    unit_s = {"h": 3600, "min": 60, "s": 1}.get(unit)
    return Stamps(np.rint(unit_s * values).astype(np.int64), dated=False) if unit_s else None


def _names(columns: list[_Column], stamps: Stamps | None) -> _Column | None:
    """In a long table, the column that tells the rows of one time apart."""
    if stamps is None:
        return None
    has_spare = sum(c.is_numeric for c in columns) > 1  # A lone column `load` is the readings.
    names = set(map(letters, _NAMES)) if has_spare else set()
    offered = [c for c in columns if not c.is_numeric or letters(c.name) in names]
    offered = [c for c in offered if not (is_power(c.unit) or _UNITS.fullmatch(letters(c.name)))]
    rows, times = len(stamps.local_s), len(np.unique(stamps.local_s))
    for column in offered:
        pairs = len(set(zip(stamps.local_s.tolist(), column.values.tolist(), strict=True)))
        kinds = len(set(column.values.tolist()))
        is_word = not (column.is_numeric or holds_numbers([column.values[0]]))
        is_alone = kinds == 1 and letters(column.name) in (
            map(letters, _NAMES) if is_word else _IDENTIFIERS
        )
        if is_alone or (pairs > max(0.9 * rows, 1.1 * times) and 2 * kinds <= rows):
            return column
    return None
