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
from appf_uq.samplers.csv_cells import holds_time, name_and_unit
from appf_uq.samplers.csv_reader import parse_readings, warn_of
from appf_uq.series.timestamps import DAY_S, Place, Stamps, of_datetimes, of_texts, without_dates

_NAME_KINDS = "name id load element customer meter device profile series variable site household"
_NAMES = [kind + end for kind in _NAME_KINDS.split() for end in ("", "_id", "_name", "id")]
_TIMES = re.compile(r"(local|utc|start|end)?(date|time|datetime|timestamp|epoch)(local|utc)?|t")
_CALENDAR = ("year", "month", "day")
_CLOCK = {"hour": 3600, "hours": 3600, "hourending": 3600, "he": 3600, "minute": 60, "minutes": 60}
_COUNTERS = re.compile(r"index|id|step|row|interval|period|unnamed0|")
_SPREADSHEET_DAYS_TO_1970 = 25_569


@dataclass(frozen=True)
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


def read_readings(source: Any, dayfirst: bool | None, **file_options: Any) -> Readings:
    is_file = isinstance(source, str | os.PathLike)
    origin, place, columns = _of_file(source, **file_options) if is_file else _of_frame(source)
    stamps, columns = _times(columns, dayfirst, place)
    named = _names(columns, stamps)
    data = [c for c in columns if c.is_numeric and c is not named]
    data = [c for c in data if len(data) == 1 or not _COUNTERS.fullmatch(letters(c.name))]
    if not data:
        raise ValueError(f"{origin} has no column of numbers beside its times. Add the readings.")
    stems = [name_and_unit(c.name)[0] or c.name for c in data]
    units = [c.unit or name_and_unit(c.name)[1] for c in data]
    values = np.column_stack([c.values for c in data]).astype(float, copy=False)
    if named is None:
        return Readings(origin, place, stamps, np.zeros(len(values), int), stems, units, values)
    series, owners = pd.factorize(np.array([str(v).strip().lower() for v in named.values], object))
    if len({letters(unit) for unit in units}) < len(data):
        raise ValueError(
            f"{origin} is a long table with several columns of readings ({', '.join(stems)}). Keep "
            "one, or one in kW and one in kvar."
        )
    names = [owner for owner in owners for _ in data]
    return Readings(origin, place, stamps, series, names, units * len(owners), values)


def _of_file(path: Any, **options: Any) -> tuple[str, Place, list[_Column]]:
    table = parse_readings(path, text=_NAMES, **options)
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
    for name, cells in frame.items():
        name, values = str(name).strip().lower(), cells.array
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


def _times(
    columns: list[_Column], dayfirst: bool | None, place: Place
) -> tuple[Stamps | None, list[_Column]]:
    """The times, from one column or several, and the other columns."""
    numbers = {letters(name_and_unit(c.name)[0]): c for c in columns if c.is_numeric}
    clocks = {name: c for name, c in numbers.items() if name in _CLOCK}
    texts = [c for c in columns if c.values.dtype.kind == "O" and holds_time(c.values[0])]
    typed = [c for c in columns if c.values.dtype.kind == "M"]
    counts = [c for name, c in numbers.items() if _TIMES.fullmatch(name)]
    used = [*clocks.values(), *counts, *(numbers[n] for n in _CALENDAR if n in numbers)]
    for column in used:
        for row in np.flatnonzero(np.isnan(column.values))[:1]:
            raise ValueError(f"{place(row)}: its {column.name} is missing. Fill it in.")
    stamps = None
    if typed:
        stamps = of_datetimes(typed[0].values)
    elif texts:
        dates = [c for c in texts if ":" not in c.values[0]][:1]
        hours = [c for c in texts if re.match(r"\d\d?:\d", c.values[0])][:1]
        cells = dates[0].values + " " + hours[0].values if dates and hours else texts[0].values
        stamps = of_texts(list(cells), dayfirst, place)
    elif set(_CALENDAR) <= numbers.keys():
        days = zip(*(numbers[name].values.astype(int) for name in _CALENDAR), strict=True)
        stamps = of_texts(["-".join(map(str, day)) for day in days], None, place)
    elif counts:
        stamps = _of_counts(counts[0])
    if clocks and (stamps is None or not np.any(stamps.local_s % DAY_S)):
        seconds = np.rint(sum(_CLOCK[name] * c.values for name, c in clocks.items())).astype(int)
        if stamps is None:
            stamps = without_dates(seconds)
        else:
            stamps = Stamps(stamps.local_s + seconds, stamps.east_s)
    return stamps, [c for c in columns if not any(c is each for each in (*used, *texts, *typed))]


def _of_counts(column: _Column) -> Stamps | None:
    """Seconds since 1970, a spreadsheet's days, or a count in the column's own unit."""
    values, unit = column.values, letters(column.unit or name_and_unit(column.name)[1])
    if values.min() > 1e8:
        seconds = np.rint(values / (1000 if values.min() > 1e11 else 1)).astype(np.int64)
        return Stamps(seconds, np.zeros_like(seconds))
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
    rows, times = len(stamps.local_s), len(np.unique(stamps.local_s))
    for column in offered:
        pairs = len(set(zip(stamps.local_s.tolist(), column.values.tolist(), strict=True)))
        kinds = len(set(column.values.tolist()))
        is_alone = kinds == 1 and letters(column.name) in map(letters, _NAMES)
        if is_alone or (pairs > max(0.9 * rows, 1.1 * times) and 2 * kinds <= rows):
            return column
    return None
