"""A user's own profiles, on a regular grid of time."""

import copy
import re
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import pandas as pd

from appf_uq.base.arguments import choice, is_number, whole_number
from appf_uq.base.doubts import Doubt
from appf_uq.base.names import letters, nearest_hint
from appf_uq.base.words import counted, listing
from appf_uq.grid.shapes import Array
from appf_uq.tables import timestamps
from appf_uq.tables.cells import column_key
from appf_uq.tables.profiles import Readings, read_readings
from appf_uq.tables.timestamps import DAY_S, written

MAX_VALUES = 2**27
_LARGEST_MULTIPLIER = 1.5
"""Without a unit, larger values could as well be kW."""
_RISES_OF_A_TOTAL = 8
_POWER = re.compile(r"(|k|kilo|m|mega)(w|watts?|var)(?:p|ac|dc|(h)(?:ou)?r?s?)?")
_UNIT_IN_NAME = re.compile(r"(?<![a-z\d])([km](?:w|var)h?)(?![a-z])|(?<=[a-z])k(?:w|var)h?$")
"""As in kw_load. Joined to a word, as in powerkw, it only casts doubt on a multiplier."""
_PREFIXES = {"": 1e-3, "k": 1.0, "kilo": 1.0, "m": 1e3, "mega": 1e3}
_PLAIN = {"multiplier": 1.0, "pu": 1.0, "wm2": 1e-3, "wm²": 1e-3, "kwm2": 1.0, "ms": 1.0}


class Profiles:
    """Columns of values in equal steps of time. ``profiles["name"]`` takes a column.

    Parameters
    ----------
    source : path, pandas object or array
    unit : str, optional
        For columns whose header has none, such as ``"kW"``, ``"kWh"`` or ``"multiplier"``.
    scale : {"peak", "mean"}, optional
        Divides each column by that, to make multipliers.
    step_minutes : float, optional
        For a table without times.
    timezone : str, optional
        Such as ``"Europe/Berlin"``, for times that follow daylight saving.
    stamps : {"start", "middle", "end"}, optional
        Which point of its step a time names.
    gaps : {"refuse", "interpolate", "previous-day"}
    year : int, optional
        Moves the dates to that year. A typical year needs it.
    cumulative : bool, optional
        Whether columns of energy are a meter's running total. It is needed where one never falls.
    dayfirst, decimal, sheet : optional
        The order of dates, the decimal mark and the workbook's sheet, if the file leaves it open.
    """

    def __init__(
        self,
        source: Any,
        *,
        unit: str | None = None,
        scale: str | None = None,
        step_minutes: float | None = None,
        timezone: str | None = None,
        stamps: str | None = None,
        gaps: str = "refuse",
        year: int | None = None,
        dayfirst: bool | None = None,
        decimal: str | None = None,
        sheet: str | int | None = None,
        cumulative: bool | None = None,
    ) -> None:
        gaps = choice("gaps", gaps, ("refuse", "interpolate", "previous-day"))
        found = read_readings(source, dayfirst, decimal=decimal, sheet=sheet)
        self.origin, self.names = found.origin, tuple(found.names)
        self.left_out = tuple(found.left_out)
        """The columns that hold neither times, names, units nor readings."""
        self.step_s = checked_step_s(step_minutes)
        """None where neither the table nor its user says."""
        self.begin_s, self.dated = 0, False
        """On the table's clock in standard time: since 1970 if ``dated``, else since midnight."""
        self.east_s: int | None = None
        points = np.arange(len(found.values))
        if found.stamps is not None:
            marks = "start" if cumulative else stamps or found.marks
            points = self._place_in_time(found, timezone, marks, year)
        elif timezone or stamps or year:
            raise ValueError(f"{self.origin} has no times. Leave out timezone, stamps and year.")
        self.values = self._filled(self._on_points(found, points), found, points, gaps)
        """(steps, names), in kW, in kvar or as multipliers, as ``units`` says."""
        self._take_differences([own or unit or "" for own in found.units], cumulative)
        self.units = self._convert(found.units, unit, scale)
        if year is not None:
            self._move_to(whole_number("year", year, 1900, 2200))
        self.values.flags.writeable = False

    @classmethod
    def restored(cls, fields: dict[str, Any]) -> Self:
        """From the attributes of a table that was read before."""
        table = object.__new__(cls)
        vars(table).update({k: tuple(v) if isinstance(v, list) else v for k, v in fields.items()})
        return table

    def __repr__(self) -> str:
        return f"<Profiles: {listing(self.names)}; {self.steps_words}>"

    @property
    def steps_words(self) -> str:
        step = f" of {self.step_s / 60:g} min" if self.step_s else ""
        return (
            counted(len(self.values), "step") + step + f" from {written(self.begin_s)}" * self.dated
        )

    def __getitem__(self, names: str | Sequence[str]) -> Self:
        wanted = [names] if isinstance(names, str) else names
        kept = sorted({k for name in wanted for k in self._columns_named(name)})
        part = copy.copy(self)
        part.names, part.units = (tuple(a[k] for k in kept) for a in (self.names, self.units))
        part.values = np.ascontiguousarray(self.values[:, kept])
        return part

    def _columns_named(self, name: str) -> list[int]:
        """With or without its unit. Case and punctuation count only where they tell names apart."""
        pairs = zip(self.names, self.units, strict=True)
        spellings = [(own, f"{own} ({unit})", f"{own}_{unit}") for own, unit in pairs]
        for key in (str, column_key, letters):
            found = [k for k, own in enumerate(spellings) if key(str(name)) in map(key, own)]
            if len(alike := sorted({self.names[k] for k in found})) > 1:
                raise ValueError(
                    f"{self.origin}: {name!r} could be {' or '.join(alike)}. Pick one."
                )
            if found:
                return found
        hint = nearest_hint(str(name), self.names) or f" It has {listing(self.names)}."
        raise ValueError(f"{self.origin} has no profile {name!r}.{hint}")

    def to_pandas(self) -> Any:
        """As they are understood: each row's time is the start of its step, in standard time."""
        names = [f"{name} ({unit})" for name, unit in zip(self.names, self.units, strict=True)]
        seconds = self.begin_s + (self.step_s or 0) * np.arange(len(self.values))
        index = pd.to_datetime(seconds, unit="s") if self.dated else None
        return pd.DataFrame(self.values.copy(), index, names)

    def _place_in_time(
        self, found: Readings, zone: str | None, marks: str | None, year: int | None
    ) -> Array:
        stamps: Any = found.stamps
        if typical := timestamps.as_typical_year(stamps):
            if year is None:
                raise ValueError(
                    f"{self.origin} takes each month from another year, as a typical year does. "
                    "Give the year that it stands for, as in year = 2025."
                )
            stamps = typical
        timestamps.refuse_strays(stamps, found.place)
        as_written_s = stamps.local_s
        if zone is not None and stamps.dated:
            stamps = timestamps.in_zone(stamps, zone, found.series, found.place)
        stamps = timestamps.in_standard_time(stamps)
        points, first_s, step_s = timestamps.on_grid(stamps, found.place)
        if self.step_s not in (None, step_s):
            raise ValueError(
                f"{self.origin} has times in steps of {step_s / 60:g} min. Leave out step_minutes."
            )
        if (points.max() + 1) * len(found.names) > MAX_VALUES:
            raise ValueError(
                f"{found.place(int(points.argmax()))}: from {written(first_s)} to this time, the "
                f"profiles pass the limit of {MAX_VALUES:,} values. Check the dates."
            )
        # Whole days that run from one step past midnight to midnight are stamped at their ends.
        # That shows on the clock that they were written in.
        ends = [points.argmin(), points.argmax()]
        begin_s, end_s = first_s + step_s * points[ends] + (as_written_s - stamps.local_s)[ends]
        whole_days = (end_s + step_s - begin_s) % DAY_S == 0 and step_s < DAY_S
        past_s = {"end": step_s, "middle": step_s / 2, "start": 0}
        evident = (m for m, s in past_s.items() if whole_days and begin_s % DAY_S == s)
        marks = choice("stamps", marks or next(evident, "start"), past_s)
        self.step_s, self.begin_s, self.dated = step_s, int(first_s - past_s[marks]), stamps.dated
        self.east_s = None if stamps.east_s is None else int(stamps.east_s[0])
        self._first_stamp_s = first_s
        return points

    def _time(self, point: int) -> str:
        return written(self._first_stamp_s + point * (self.step_s or 0), self.dated)

    def _daylight_saving(self, points: Array) -> str:
        """A hint, if these points make up an hour or less of a night."""
        hour = (self._first_stamp_s + points[0] * (self.step_s or 0)) % DAY_S / 3600
        likely = self.dated and self.east_s is None and hour <= 3.5
        return (
            "If the clocks changed for daylight saving, give timezone, such as 'Europe/Berlin'. "
            * bool(likely and len(points) * (self.step_s or 0) == 3600)
        )

    def _on_points(self, found: Readings, points: Array) -> Array:
        """(points, names), with NaN for what is missing."""
        count = found.series.max() + 1
        cells = points * count + found.series
        order = np.argsort(cells, kind="stable")
        repeats = np.flatnonzero(np.diff(cells[order]) == 0)
        earlier, later = found.values[order[repeats]], found.values[order[repeats + 1]]
        differ = ~np.isclose(earlier, later, rtol=1e-12, atol=0, equal_nan=True).all(axis=1)
        for k in repeats[differ][:1]:
            point, twice = points[order[k]], np.unique(points[order[repeats]])
            hint = self._daylight_saving(twice[abs(twice - point) * (self.step_s or 0) < 7200])
            raise ValueError(
                f"{found.place(order[k + 1])}: {self._time(point)} comes again, with other values "
                f"than in {found.place(order[k]).rpartition(', ')[2]}. {hint}"
                f"{'Else keep' if hint else 'Keep'} one of the two."
            )
        if len(repeats):
            Doubt.issue(
                f"{found.place(order[repeats[0] + 1])}: this row repeats an earlier one, and "
                f"counts once. That holds for {counted(len(repeats), 'row')}."
            )
        table = np.full(((points.max() + 1) * count, found.values.shape[1]), np.nan)
        table[cells] = found.values
        return table.reshape(points.max() + 1, -1)

    def _filled(self, table: Array, found: Readings, points: Array, gaps: str) -> Array:
        missing = ~np.isfinite(table)
        if not missing.any():
            return table
        if gaps == "refuse" or missing.all(axis=0).any():
            raise ValueError(self._about_gap(missing, found, points))
        if gaps == "previous-day" and not (self.step_s and DAY_S % self.step_s == 0):
            raise ValueError("gaps='previous-day' needs times, in steps that divide a day.")
        table[missing], steps = np.nan, np.arange(len(table))
        if gaps == "previous-day" and self.step_s:
            by_time_of_day = steps % (DAY_S // self.step_s)
            frame = pd.DataFrame(table).groupby(by_time_of_day).ffill()
            table = frame.groupby(by_time_of_day).bfill().to_numpy(copy=True)
        for column in table.T:
            known = np.isfinite(column)
            column[~known] = np.interp(steps[~known], steps[known], column[known])
        Doubt.issue(f"{self.origin}: {counted(int(missing.sum()), 'missing value')} filled in.")
        return np.ascontiguousarray(table)

    def _about_gap(self, missing: Array, found: Readings, points: Array) -> str:
        point, column = np.argwhere(missing)[0]
        fix = "Fill that in, or set gaps to 'interpolate' or 'previous-day'."
        own = np.flatnonzero(found.series == column // found.values.shape[1])
        for row in own[points[own] == point][:1]:
            return f"{found.place(row)}: {self.names[column]!r} has no value. {fix}"
        later = own[points[own] > point]
        row = later[points[later].argmin()] if len(later) else own[points[own].argmax()]
        gap = np.arange(point, point + np.argmin(np.append(missing[point:, column], False)))
        whose = f" of {self.names[column]!r}" * bool(found.series.any())
        hint = self._daylight_saving(gap)
        if "-02-29" in self._time(gap[len(gap) // 2]) and len(gap) * (self.step_s or 0) == DAY_S:
            fix = "That is the leap day: gaps='previous-day' repeats 28 February."
        lacking = f"{counted(len(gap), 'reading')}{whose} from {self._time(point)} on"
        return f"{found.place(row)}: beside this row, the table lacks {lacking}. {hint}{fix}"

    def _take_differences(self, units: list[str], cumulative: bool | None) -> None:
        """A running total gives each step's energy from its own reading to the next."""
        powers = [_POWER.fullmatch(letters(unit)) for unit in units]
        energies = [k for k, power in enumerate(powers) if power and power[3]]
        if cumulative and (not energies or len(self.values) < 2):
            raise ValueError(f"{self.origin}: cumulative needs energy. Give unit='kWh'.")
        rises = np.diff(self.values[:, energies], axis=0)
        for k, own in zip(energies, rises.T, strict=True):
            if cumulative and own.min() < 0:
                raise ValueError(
                    f"{self.origin}: {self.names[k]!r} falls after {own.argmin() + 1:,} readings, "
                    "which a running total cannot. Correct that, or leave out cumulative."
                )
            if cumulative is None and np.sum(own > 0) >= _RISES_OF_A_TOTAL and own.min() >= 0:
                raise ValueError(
                    f"{self.origin}: {self.names[k]!r} never falls, like a meter's running total. "
                    "Say whether it is one, with cumulative = true or false."
                )
        if cumulative:
            self.values = self.values[:-1]
            self.values[:, energies] = rises

    def _convert(self, stated: list[str], unit: str | None, scale: str | None) -> tuple[str, ...]:
        """Bring the values to kW, kvar or multipliers, and say which each column is in."""
        if unit is not None and not (_POWER.fullmatch(letters(unit)) or letters(unit) in _PLAIN):
            raise ValueError(f"unit={unit!r} is not one of kW, W, MW, kWh, W/m2 or multiplier.")
        if scale is not None:
            by = choice("scale", scale, ("peak", "mean"))
            sizes = abs(self.values).max(axis=0) if by == "peak" else self.values.mean(axis=0)
            self.values /= np.where(sizes == 0, 1.0, sizes)
            return ("multiplier",) * len(self.names)
        units = []
        for name, own, column in zip(self.names, stated, self.values.T, strict=True):
            key = "pu" if own == "%" else letters(own) or letters(unit or "")
            if not key and (in_name := _UNIT_IN_NAME.search(name)):
                key = in_name[1] or "unclear"
            if unit and not (_POWER.fullmatch(key) or key in _PLAIN):
                key = letters(unit)
            if power := _POWER.fullmatch(key):
                if power[3] and not self.step_s:
                    raise ValueError(f"{self.origin}: energy needs times, or step_minutes.")
                column *= _PREFIXES[power[1]] * (3600 / (self.step_s or 1) if power[3] else 1)
                units.append("kvar" if power[2] == "var" else "kw")
            elif key in _PLAIN or (not key and abs(column).max() <= _LARGEST_MULTIPLIER):
                column *= _PLAIN.get(key, 1.0)
                units.append("multiplier")
            else:
                units.append(f"unknown {own}".strip())
        return tuple(units)

    def check_unit(self, column: int) -> None:
        """Only of those that are used, since a table may hold temperatures and the like."""
        if self.units[column].startswith("unknown"):
            stated = self.units[column].removeprefix("unknown").strip()
            what = f"is in {stated}" if stated else "has no unit"
            raise ValueError(
                f"{self.origin}: {self.names[column]!r} {what}, and reaches "
                f"{abs(self.values[:, column]).max():g}. Give unit as 'kW', 'kWh' or 'multiplier', "
                "or scale as 'peak' or 'mean'."
            )

    def _move_to(self, year: int) -> None:
        """Keep each date. A leap day that is too many is left out; one that lacks is the 28th."""
        if not (self.dated and self.step_s and DAY_S % self.step_s == 0):
            raise ValueError(f"{self.origin}: year needs dates, in steps that divide a day.")
        starts = pd.to_datetime(self.begin_s + self.step_s * np.arange(len(self.values)), unit="s")
        shift = pd.DateOffset(years=year - (starts[0] + pd.Timedelta(1, "D")).year)
        moved = pd.date_range(starts[0] + shift, starts[-1] + shift, freq=f"{self.step_s}s")
        self.values = self.values[np.clip(starts.searchsorted(moved - shift), 0, len(starts) - 1)]
        self.begin_s = int(moved[0].timestamp())


def checked_step_s(step_minutes: Any) -> Any:
    if step_minutes is None:
        return None
    if not (is_number(step_minutes) and 1 / 60 <= step_minutes <= 1440):
        raise ValueError(f"step_minutes must lie from 1/60 to 1440, not {step_minutes!r}.")
    return round(60 * step_minutes, 4)


def as_profiles(source: Any) -> Profiles:
    return source if isinstance(source, Profiles) else Profiles(source)


def example_profiles() -> Profiles:
    """A synthetic year by the hour, as multipliers: ``demand``, and ``sun`` at 40° north."""
    hour, rng = np.arange(8760) + 0.5, np.random.default_rng(0)
    of_day, season = hour % 24, np.cos(2 * np.pi * (hour / 24 - 172) / 365)
    latitude, declination = np.radians(40), np.radians(23.4) * season
    height = np.sin(latitude) * np.sin(declination)
    height += np.cos(latitude) * np.cos(declination) * np.cos(np.pi * (of_day - 12) / 12)
    sun = np.maximum(height, 0) ** 0.8 * np.repeat(rng.beta(3, 1, 365), 24)
    peaks = 0.2 * np.exp(-((of_day - 8) ** 2) / 6) + 0.55 * np.exp(-((of_day - 19) ** 2) / 14)
    demand = (0.4 + peaks) * (1 + 0.3 * season**2) * np.repeat(rng.normal(1, 0.05, 365), 24)
    table = pd.DataFrame({"demand": demand, "sun": sun})
    return Profiles(table, scale="peak", step_minutes=60)
