"""The steps of a time series, and where shapes and profiles stand in them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from appf_uq.base.arguments import whole_number
from appf_uq.base.words import counted
from appf_uq.grid.shapes import Array, Shapes
from appf_uq.questions.series.profiles import Profiles, checked_step_s
from appf_uq.tables.timestamps import DAY_S, of_texts, written

MAX_STEPS = 50_000_000
YEAR_FROM_S = 364 * DAY_S
_MOST_DAY_SLOTS = 27
"""A year then goes by fortnights."""
_HOURLY_LENGTHS = (24, 8760, 8784)


@dataclass(frozen=True)
class Clock:
    steps: int
    step_s: float
    begin_s: int
    """Since 1970 if ``dated``, and else since the first midnight."""
    dated: bool
    east_s: int | None
    covered_s: tuple[float, float]
    """Where there are shapes and profiles, counted from the beginning."""

    def __str__(self) -> str:
        begin = f" from {written(self.begin_s)}" * self.dated
        days = f"{self.steps * self.step_s / DAY_S:.4g}"
        length = f"{days} day{'s' * (days != '1')}"
        return f"{counted(self.steps, 'step')} of {self.step_s / 60:g} min ({length}){begin}"

    @property
    def step_h(self) -> float:
        return self.step_s / 3600

    def since_midnight_s(self, steps: Any) -> Any:
        """From the first day's midnight to the start of these steps."""
        return self.begin_s % DAY_S + steps * self.step_s

    def day_of(self, steps: Any) -> Any:
        return np.floor(self.since_midnight_s(steps) / DAY_S + 1e-9).astype(np.int64)

    @property
    def days(self) -> int:
        return int(self.day_of(np.int64(self.steps - 1))) + 1

    @cached_property
    def day_starts(self) -> Array:
        """The first step of each day, and the end."""
        firsts = (DAY_S * np.arange(self.days + 1) - self.begin_s % DAY_S) / self.step_s
        return np.ceil(firsts - 1e-9).astype(np.int64).clip(0, self.steps)

    @property
    def days_per_slot(self) -> int:
        return -(-self.days // _MOST_DAY_SLOTS)

    def slots(self, steps: Array) -> Array:
        """(steps, 2): the hour of the day, and 24 more than the number of the group of days."""
        hours = np.floor(self.since_midnight_s(steps) / 3600 + 1e-9).astype(np.int64)
        return np.column_stack([hours % 24, 24 + hours // 24 // self.days_per_slot])

    def day_name(self, day: int) -> str:
        return written(self.begin_s + day * DAY_S)[:10] if self.dated else f"day {day + 1}"

    def time_name(self, step: int) -> str:
        of_day = written(self.since_midnight_s(step) % DAY_S, dated=False)
        return f"{self.day_name(int(self.day_of(np.int64(step))))} {of_day}"

    def index(self, steps: Array) -> Any:
        """When these steps begin: as times where there are dates, else in hours."""
        if self.dated:
            return pd.to_datetime(self.begin_s + steps * self.step_s, unit="s").rename("time")
        return pd.Index(self.since_midnight_s(steps) / 3600, name="hour")

    def hour_of_year(self, steps: Array) -> Array:
        """At their ends, in whole hours, as a season's signal reads it."""
        return (self.ahead_s(YEAR_FROM_S) + self.step_s * (steps + 1)) // 3600

    def ahead_s(self, span_s: float) -> float:
        """Into a course with no dates. One of a year begins on 1 January, others at midnight."""
        if self.dated and span_s >= YEAR_FROM_S:
            begin = np.datetime64(self.begin_s, "s")
            return float((begin - begin.astype("M8[Y]")).astype(np.int64))
        return self.begin_s % DAY_S

    def aligned(self, shapes: Shapes) -> Shapes:
        return replace(shapes, ahead_s=self.ahead_s(shapes.span_s))

    def course(self, profiles: Profiles) -> "Recorded":
        step_s = profiles.step_s or self.step_s
        ahead_s: float = self.begin_s - _begin_s(profiles, self.east_s)
        if not profiles.dated:
            ahead_s = self.ahead_s(len(profiles.values) * step_s) - profiles.begin_s
        return Recorded(profiles.values, step_s, ahead_s)


@dataclass(frozen=True, eq=False)
class Recorded:
    """Profiles as a course. A step takes the mean over its time, so that no energy is lost."""

    values: Array
    step_s: float
    ahead_s: float

    @cached_property
    def _integral(self) -> Array:
        return np.cumsum(np.pad(self.values, ((1, 0), (0, 0))), axis=0)

    def over(self, start_s: Array, step_s: float) -> Array:
        first = (start_s + self.ahead_s) / self.step_s
        if self.step_s % step_s == 0 and self.ahead_s % step_s == 0 and DAY_S % step_s == 0:
            return self.values[np.floor(first + 1e-9).astype(np.int64) % len(self.values)]
        length = step_s / self.step_s
        return (self._up_to(first + length) - self._up_to(first)) / length

    def _up_to(self, at: Array) -> Array:
        rounds, point = np.divmod(np.floor(at).astype(np.int64), len(self.values))
        within = (at - np.floor(at))[..., None] * self.values[point]
        return rounds[..., None] * self._integral[-1] + self._integral[point] + within


def clock_of(
    shapes: Sequence[Shapes], tables: Sequence[Profiles], steps: Any, step_minutes: Any, begin: Any
) -> Clock:
    """By default in the finest step, over the dates that all profiles have or the longest shape."""
    shapes = [each for each in shapes if len(each.values) > 1]
    step_s = checked_step_s(step_minutes)
    for table in tables:
        if table.step_s is None and step_s is None and len(table.values) not in _HOURLY_LENGTHS:
            raise ValueError(
                f"The profile {table.names[0]!r} has {len(table.values):,} values and no times. "
                "Give step_minutes."
            )
    own_s = [table.step_s or step_s or 3600 for table in tables]
    if step_s is None and any(table.step_s is None for table in tables):
        finest_s = min([*own_s, *(each.step_s for each in shapes)])
        if finest_s != 3600:
            raise ValueError("A profile has no times, while others have. Give it step_minutes.")
    step_s = step_s or min([*own_s, *(each.step_s for each in shapes)], default=3600)
    spans_s = [len(table.values) * each_s for table, each_s in zip(tables, own_s, strict=True)]
    dated = [(table, span_s) for table, span_s in zip(tables, spans_s, strict=True) if table.dated]
    offsets = [table.east_s for table, _ in dated if table.east_s is not None]
    east_s = max(offsets, key=abs, default=None)
    first_s = max((_begin_s(table, east_s) for table, _ in dated), default=0)
    begin_s = first_s if begin is None else _stated_s(begin)
    if dated:
        end_s = min(_begin_s(table, east_s) + span_s for table, span_s in dated)
        if not first_s <= begin_s <= end_s - step_s:
            ranges = "; ".join(
                f"{t.origin} runs from {written(t.begin_s)} to {written(t.begin_s + span_s)}"
                for t, span_s in dated
            )
            fix = "Move them to one year with year, as in year = 2025."
            fix = fix if end_s - step_s < first_s else "Choose a begin within all of them."
            raise ValueError(f"Not all profiles cover {written(begin_s)}: {ranges}. {fix}")
        covered_s = float(first_s - begin_s), float(end_s - begin_s)
    else:
        covered_s = 0.0, max([*spans_s, *(each.span_s for each in shapes)], default=0.0)
    if steps is None and not covered_s[1]:
        raise ValueError(
            "No device follows a shape, so the series has no length. Give profiles, as in "
            "profiles={'load.*': 'demand.csv'} or --profiles 'load.*=demand.csv', or steps."
        )
    steps = max(math.floor(covered_s[1] / step_s + 1e-6), 1) if steps is None else steps
    steps = whole_number("steps", steps, 1, MAX_STEPS)
    if dated and steps * step_s > covered_s[1]:
        raise ValueError(
            f"steps={steps:,} runs past the profiles, which end after "
            f"{math.floor(covered_s[1] / step_s):,}. Ask for fewer: only profiles without "
            "dates repeat."
        )
    return Clock(steps, step_s, begin_s, bool(dated) or begin is not None, east_s, covered_s)


def _begin_s(table: Profiles, east_s: int | None) -> int:
    """On the series' clock. A table with no zone is taken to be on it."""
    known = table.east_s is not None and east_s is not None
    return table.begin_s + ((east_s or 0) - (table.east_s or 0)) * known


def _stated_s(begin: Any) -> int:
    stamps = of_texts([str(begin)], None, lambda _: "begin")
    if not stamps.dated:
        raise ValueError(f"begin={begin!r} has no date. Write it as 2025-01-31.")
    return int(stamps.local_s[0])
