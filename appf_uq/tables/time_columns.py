"""Finds the columns that give a table's times, or the times of a day in its header."""

import re
from typing import Any

import numpy as np

from appf_uq.base.names import letters
from appf_uq.tables.cells import holds_time, name_and_unit
from appf_uq.tables.columns import Column, Table
from appf_uq.tables.timestamps import (
    DAY_S,
    Stamps,
    of_datetimes,
    of_large_numbers,
    of_texts,
    without_dates,
)

_TIMES = re.compile(r"(local|utc|start|end)?(date|time|datetime|timestamp|epoch)(local|utc)?|t")
_CALENDAR = ("year", "month", "day")
_CLOCK = {"hour": 3600, "hours": 3600, "hourending": 3600, "he": 3600, "minute": 60, "minutes": 60}
_UTC = re.compile(r"(?:utc|gmt)(?![a-z])(?:\s*([-+])\s*(\d\d?)(?::?(\d\d))?)?")
_ZONE_IN_TITLE = re.compile(r"(?:zone|times?|stamps?|\bin|\bare)\W+((?:utc|gmt)[-+ :\d]*)")
"""Not the time at which the file was exported."""
_PART_OF_DAY = re.compile(r"(?:h|he|hr|hour|hour ending|interval|period)?[\s_]*(\d\d?)")
_LEAST_PARTS = 4
_SPREADSHEET_DAYS_TO_1970 = 25_569


def parts_of_the_day(data: list[Column], stamps: Stamps | None, origin: str) -> dict[Column, int]:
    """In a table with a row for each day, the second of the day at which each column starts."""
    if stamps is None or np.any(stamps.local_s % DAY_S):
        return {}
    stems = {c: name_and_unit(c.name)[0] or c.name for c in data}
    timed = {c: re.match(r"(\d\d?):(\d\d)", stem) for c, stem in stems.items()}
    marks = {c: 60 * int(found[1]) + int(found[2]) for c, found in timed.items() if found}
    if is_numbered := len(marks) < _LEAST_PARTS:
        numbered = {c: _PART_OF_DAY.fullmatch(stem) for c, stem in stems.items()}
        marks = {c: int(found[1]) for c, found in numbered.items() if found}
        if len(marks) not in (24, 48, 96):
            return {}
    elif list(marks.values())[-1] == 0 and next(iter(marks.values())) == 1440 / len(marks):
        marks[list(marks)[-1]] = 1440  # The day's last reading ends at midnight.
    order, step = sorted(marks, key=marks.__getitem__), 1 if is_numbered else 1440 / len(marks)
    if marks[order[0]] <= step and np.all(np.diff(sorted(marks.values())) == step):
        return {column: DAY_S // len(order) * k for k, column in enumerate(order)}
    if is_numbered:
        return {}
    raise ValueError(
        f"{origin} has a row for each day, but its {len(marks)} columns of times do not cover the "
        "day in equal steps. Add the missing ones, or remove the extra ones."
    )


def split_times(
    table: Table, dayfirst: bool | None
) -> tuple[Stamps | None, list[Column], list[Column]]:
    """The times, the one column or several that give them, and the columns of other things."""
    columns, place = table.columns, table.place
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
        values: Any = whole[0].values
        stamps = of_datetimes(values) if typed else of_texts(values, dayfirst, place)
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
    said = [f"{c.name} {c.unit}" for c in timing]
    said += [c.values[0] for c in others if not c.is_numeric and len(set(c.values)) == 1]
    said += _ZONE_IN_TITLE.findall(table.title.lower())
    return stamps and _in_named_zone(stamps, " ".join(said)), timing, others


def _in_named_zone(stamps: Stamps, said: str) -> Stamps:
    """A header such as ``time (UTC)`` or ``GMT+01:00`` gives times their offset."""
    zone = _UTC.search(said.lower())
    if not zone or not stamps.dated or stamps.east_s is not None:
        return stamps
    east_s = int(f"{zone[1] or '+'}60") * (60 * int(zone[2] or 0) + int(zone[3] or 0))
    return Stamps(stamps.local_s, np.full(len(stamps.local_s), east_s))


def _of_counts(column: Column) -> Stamps | None:
    """Packed digits, seconds since 1970, a spreadsheet's days, or a count in its own unit."""
    values, unit = column.values, letters(column.unit or name_and_unit(column.name)[1])
    if values.min() > 1e7:
        return of_large_numbers(values)
    if 20_000 < values.min() < values.max() < 80_000 and not unit:
        return Stamps(np.rint(DAY_S * (values - _SPREADSHEET_DAYS_TO_1970)).astype(np.int64))
    unit_s = {"h": 3600, "min": 60, "s": 1}.get(unit)
    return Stamps(np.rint(unit_s * values).astype(np.int64), dated=False) if unit_s else None
