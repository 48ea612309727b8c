"""Dates and times as people write them, and their places on a regular grid."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from typing import Any
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np
import pandas as pd

from appf_uq.tables.columns import Array

DAY_S = 86_400
Place = Callable[[int], str]
"""Names a row in a message."""

_STAMP = re.compile(
    r"(?:(?P<a>\d{1,4})(?P<mark>[-/.])(?P<b>\d\d?)[-/.](?P<c>\d{1,4})\.?"
    r"|(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d))?[T\s,:_]*"
    r"(?:(?P<hour>\d\d?):?(?P<minute>\d\d)(?::?(?P<second>\d\d(?:\.\d+)?))?)?\s*(?P<half>[AP]M)?\s*"
    r"(?P<zone>Z|UTC|GMT)?(?:(?P<sign>[-+])(?P<east>\d\d?)(?::?(?P<more>\d\d))?)?",
    re.IGNORECASE,
)
_FROM_TO = re.compile(r"(?<=\d:\d\d)(?:\s+(?:-|\u2013|to)\s+|\u2013).*")
_ZONE_NAME = re.compile(r"\s+(?:[A-Z]{1,2}[SD]T|[CEW]ET|MES?Z)$")
"""Such as EST. One name stands for several zones, so the time is taken as a local one."""
_STRAY_S = 27 * DAY_S
"""A slip in the month or the year puts a time further than this from the others."""
_LAST_MINUTE_S = DAY_S - 60


@dataclass(frozen=True)
class Stamps:
    local_s: Array
    """Seconds since 1970 on the clock that was written down, or since midnight without dates."""
    east_s: Array | None = None
    """Of that clock, where it is known."""
    dated: bool = True


def written(seconds: float, dated: bool = True) -> str:
    text = str(np.datetime64(int(seconds), "s")).replace("T", " ").removesuffix(":00")
    return text if dated else text[11:]


def distinct(numbers: Array) -> Array:
    """``np.unique`` hashes, which is many times slower for numbers that are nearly in order."""
    ordered = np.sort(numbers, kind="stable")
    return ordered[np.diff(ordered, prepend=ordered[0] - 1) > 0]


def of_datetimes(values: Any) -> Stamps:
    index = pd.DatetimeIndex(values).as_unit("ms")
    local_s, utc_s = ((each.asi8 + 500) // 1000 for each in (index.tz_localize(None), index))
    return Stamps(local_s, None if index.tz is None else local_s - utc_s)


def of_large_numbers(values: Array) -> Stamps:
    """Digits such as 2025013113, or else seconds since 1970 or their thousandths and so on."""
    digits = len(f"{values.min():.0f}")
    if digits in (8, 10, 12, 14) and 1900 <= values.min() // 10 ** (digits - 4) <= 2100:
        # The hour 24 is no hour to pandas, so the time of day is added by itself.
        days, clock = np.divmod(values.astype(np.int64), 10 ** (digits - 8))
        hours, rest = np.divmod(clock * 10 ** (14 - digits), 10_000)
        dates = pd.to_datetime(days.astype(str), format="%Y%m%d", errors="coerce")
        is_valid = dates.notna() & (hours <= 24) & (rest // 100 < 60)
        if is_valid.all():
            seconds = 3600 * hours + 60 * (rest // 100) + rest % 100
            return Stamps(of_datetimes(dates).local_s + seconds)
    seconds = np.rint(values / 1000 ** max((digits - 9) // 3, 0)).astype(np.int64)
    return Stamps(seconds, np.zeros_like(seconds))


def of_texts(
    texts: Sequence[str], dayfirst: bool | None, place: Place, *, in_one_day: bool = False
) -> Stamps:
    """Times of the day alone run on over midnight, unless each is ``in_one_day``."""
    try:
        parts, dots = _by_halves(np.asarray(texts, object))
    except ValueError as error:
        text = error.args[0]
        raise ValueError(
            f"{place(list(texts).index(text))}: {text[:40]!r} is no date or time. Write it as "
            "2025-01-31 13:45."
        ) from None
    for what, has in (("date", parts[:, 1] > 0), ("UTC offset", ~np.isnan(parts[:, 4]))):
        if has.any() and not has.all():
            row = int(np.argmax(has != has[0]))
            raise ValueError(f"{place(row)}: only some times have a {what}. Write all alike.")
    local_s = np.rint(parts[:, 3]).astype(np.int64)
    east_s = None if np.isnan(parts[0, 4]) else parts[:, 4].astype(int)
    if not parts[0, 1]:
        return Stamps(local_s, east_s, dated=False) if in_one_day else without_dates(local_s)
    dayfirst = True if dots and dayfirst is None else dayfirst
    local_s += DAY_S * _days(parts[:, :3].astype(int), dayfirst, place)
    return Stamps(local_s, east_s)


def _each(texts: Array) -> tuple[Array, bool]:
    """The ``_parts`` of each text, and whether any date has dots."""
    rows, unlike = pd.factorize(texts)
    parts, dots = np.zeros((len(unlike), 5)), False
    for k, text in enumerate(unlike):
        try:
            parts[k], dotted = _parts(_ZONE_NAME.sub("", _FROM_TO.sub("", text.strip())))
        except (ValueError, OverflowError):
            raise ValueError(text) from None
        dots |= dotted
    return parts[rows], dots


def _by_halves(texts: Array) -> tuple[Array, bool]:
    """A long table has few dates and few times of the day, so each of those is read once."""
    if found := re.match(r"[\d./-]{6,10}([ T])\d", texts[0]):
        mark = found[1]
        dates, clocks = (np.array([t.partition(mark)[k] for t in texts], object) for k in (0, 2))
        with suppress(ValueError):  # unless some row is written in another way
            (by_date, dots), by_clock = _each(dates), _each(clocks)[0]
            if not (by_clock[:, :3].any() or by_date[:, 3].any()):
                return np.hstack([by_date[:, :3], by_clock[:, 3:]]), dots
    return _each(texts)


def without_dates(seconds: Array) -> Stamps:
    """Among times of the day, each fall begins another day."""
    falls = (np.diff(seconds, prepend=0) < -DAY_S / 2) & (seconds.max() <= DAY_S)
    return Stamps(seconds + DAY_S * np.cumsum(falls), dated=False)


def _parts(text: str) -> tuple[tuple[float, ...], bool]:
    """The date's three numbers as written, the seconds of the day, and the offset from UTC."""
    if not (found := _STAMP.fullmatch(text)):  # with the name of a month
        if not re.search(r"[^\W\d]{3}", text) or pd.isna(stamp := pd.Timestamp(text)):
            raise ValueError(text)
        found = _STAMP.fullmatch(stamp.isoformat())
    if not found or not (found["a"] or found["year"] or found["hour"]):
        raise ValueError(text)
    date = [
        int(found[a] or found[b] or 0) for a, b in (("a", "year"), ("b", "month"), ("c", "day"))
    ]
    hour, minute = int(found["hour"] or 0), int(found["minute"] or 0)
    if found["half"]:
        hour = hour % 12 + 12 * (found["half"].lower() == "pm")
    if minute > 59 or 60 * hour + minute > 1440 or (found["a"] and not date[1]):
        raise ValueError(text)
    east_s = 0.0 if found["zone"] else np.nan
    if found["sign"]:
        east_s = int(found["sign"] + "60") * (60 * int(found["east"]) + int(found["more"] or 0))
    seconds = 3600 * hour + 60 * minute + float(found["second"] or 0)
    return (*date, seconds, east_s), found["mark"] == "."


def _days(dates: Array, dayfirst: bool | None, place: Place) -> Array:
    """Since 1970. Of the two orders of day and month, the right one leaves no months between."""
    readings = []
    for order in {None: ([2, 1, 0], [2, 0, 1]), True: ([2, 1, 0],), False: ([2, 0, 1],)}[dayfirst]:
        year, month, day = np.where(dates[:, :1] > 31, dates, dates[:, order]).T
        year = np.where(year < 100, 2000 + year - 100 * (year > 69), year)
        months = (12 * (year - 1970) + month - 1).astype("M8[M]")
        days = months.astype("M8[D]") + (day - 1)
        wrong = (month < 1) | (month > 12) | (days.astype("M8[M]") != months)
        readings.append((int(wrong.sum()), np.ptp(days.astype(int)), days.astype(np.int64), wrong))
    best, *others = sorted(readings, key=lambda reading: reading[:2])
    if best[0]:
        raise ValueError(f"{place(int(np.argmax(best[3])))}: there is no such date. Correct it.")
    # With one row for each date, the other order can be as regular: a reading each month.
    is_daily = len(distinct(best[2])) == len(dates)
    is_open = others and not others[0][0] and (is_daily or others[0][1] == best[1])
    if is_open and np.any(others[0][2] != best[2]):
        raise ValueError(
            f"{place(0)}: the date can be read with the day or the month first. Say which, with "
            "dayfirst = true or false."
        )
    return best[2]


def in_zone(stamps: Stamps, zone: str, series: Array, place: Place) -> Stamps:
    """Times without an offset are on that zone's clocks. A repeated one is in summer time first."""
    try:
        clock = ZoneInfo(zone)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise ValueError(f"timezone={zone!r} is unknown. Name one as 'Europe/Berlin'.") from None
    if stamps.east_s is None:
        falling = stamps.local_s[0] > stamps.local_s[-1]
        seen = pd.DataFrame({"series": series, "time": stamps.local_s})
        summer = ~seen.duplicated(keep="last" if falling else "first").to_numpy()
        index = pd.DatetimeIndex(stamps.local_s.astype("M8[s]"))
        aware = index.tz_localize(clock, ambiguous=summer, nonexistent="NaT")
        # The last interval before the change may end at the very time that the clocks skip.
        second = pd.Timedelta(1, "s")
        as_ends = (index - second).tz_localize(clock, summer, "NaT") + second
        # In autumn, such an end on its own interval's clock is 2:00 twice, which is no instant.
        if as_ends.nunique() > aware.nunique():
            aware, as_ends = as_ends, aware
        aware = aware.where(aware.notna(), as_ends)
        for row in np.flatnonzero(aware.isna())[:1]:
            raise ValueError(
                f"{place(row)}: clocks in {zone} skip {written(stamps.local_s[row])}. If the times "
                "are in standard time all year, leave out timezone."
            )
        stamps = of_datetimes(aware)
    assert stamps.east_s is not None
    first = datetime.fromtimestamp(int(stamps.local_s[0] - stamps.east_s[0]), UTC)
    seasons = (datetime(first.year, month, 1, tzinfo=clock).utcoffset() for month in (1, 7))
    standard_s = int(min(offset.total_seconds() if offset else 0 for offset in seasons))
    local_s = stamps.local_s - stamps.east_s + standard_s
    return Stamps(local_s, np.full(len(local_s), standard_s))


def in_standard_time(stamps: Stamps) -> Stamps:
    if stamps.east_s is None:
        return stamps
    east_s = np.full_like(stamps.east_s, stamps.east_s.min())
    return replace(stamps, local_s=stamps.local_s - stamps.east_s + east_s, east_s=east_s)


def as_typical_year(stamps: Stamps) -> Stamps | None:
    """In one common year, if each of the twelve months comes whole from a year of its own."""
    times_s = stamps.local_s
    are_ends = times_s.min() % DAY_S != 0  # Then 24:00 still belongs to the month before.
    months = (times_s - are_ends).astype("M8[s]").astype("M8[M]")
    seen = distinct(months.astype(int))
    if not stamps.dated or sorted(seen % 12) != list(range(12)) or np.ptp(seen) == 11:
        return None
    moved = np.datetime64("2001-01") + months.astype(int) % 12
    shift_s = (moved.astype("M8[s]") - months.astype("M8[s]")).astype(np.int64)
    return replace(stamps, local_s=times_s + shift_s)


def refuse_strays(stamps: Stamps, place: Place) -> None:
    """Times that lie further from the others than they last. No filling would make that data."""
    times_s = distinct(stamps.local_s)
    if len(gaps_s := np.diff(times_s)) < 2:
        return
    k = int(gaps_s.argmax()) + 1
    fewer = min(times_s[:k], times_s[k:], key=len)
    if gaps_s.max() > max(_STRAY_S, 2 * len(fewer) * np.median(gaps_s)):
        row = int(np.argmax(np.isin(stamps.local_s, fewer)))
        raise ValueError(
            f"{place(row)}: {written(stamps.local_s[row])} lies {gaps_s.max() // DAY_S:,} days "
            "from most other rows. Correct its date, or read these periods from separate tables."
        )


def on_grid(stamps: Stamps, place: Place) -> tuple[Array, int, int]:
    """Each row's point on the grid, the time of the first point, and the step in seconds."""
    times_s = stamps.local_s
    if len(gaps_s := np.diff(distinct(times_s))) == 0:
        raise ValueError(f"{place(0)}: all rows have the same time. Give each step its own.")
    if np.median(gaps_s) >= 290:  # Meters are some seconds off, and a day may end at 23:59.
        times_s = (times_s + 30) // 60 * 60
        times_s += 60 * (times_s % DAY_S == _LAST_MINUTE_S) * np.any(times_s % 300 == 0)
        gaps_s = np.diff(distinct(times_s))
    lengths, counts = np.unique(gaps_s, return_counts=True)
    step_s = int(lengths[counts.argmax()])
    phases, counts = np.unique(times_s % step_s, return_counts=True)
    for row in np.flatnonzero(times_s % step_s != phases[counts.argmax()])[:1]:
        raise ValueError(
            f"{place(row)}: {written(times_s[row], stamps.dated)} does not fit the other rows' "
            f"step of {step_s / 60:g} min. Correct it, or bring the readings to one step."
        )
    return (times_s - times_s.min()) // step_s, int(times_s.min()), step_s
