"""What a circuit's devices follow over time, as data."""

from dataclasses import dataclass, field
from typing import Any, Literal, Protocol

import numpy as np
from numpy.typing import NDArray

from appf_uq.grid.devices import Curve, Inverter

Array = NDArray[Any]

UNUSED_SHAPES = "A snapshot does not use the shapes"
_SAME_HOUR = 1e-5


class Course(Protocol):
    """Some columns of values over time."""

    @property
    def values(self) -> Array: ...

    def over(self, start_s: Array, step_s: float) -> Array:
        """Each column's value in the steps that begin at these times, as a last axis."""


@dataclass(frozen=True, eq=False)
class Shapes:
    """OpenDSS's shapes that have the same points in time. They repeat after their last."""

    values: Array
    """(points, shapes)."""
    interval_h: float
    hours: Array | None = None
    """Of each point, where there is no interval."""
    holds: bool = False
    """OpenDSS's ``Interpolation=Edge``."""
    through: Curve | None = None
    """Applied to each value, as a PV system's curve is to its temperature."""
    later_h: float = 0.0
    """A PV system's ``DutyStart``, by which it reads ahead."""
    ahead_s: float = 0.0
    """The shapes' own time when the series begins."""

    @property
    def span_s(self) -> float:
        return 3600 * (len(self.values) * self.interval_h if self.hours is None else self.hours[-1])

    @property
    def step_s(self) -> float:
        if self.hours is None:
            return round(3600 * self.interval_h, 4)
        gaps_s = np.rint(3600 * np.diff(self.hours, prepend=0.0))
        return float(gaps_s[gaps_s > 0].min())

    def over(self, start_s: Array, step_s: float) -> Array:
        """OpenDSS reads a shape at the end of each step. Its arithmetic decides ties."""
        whole, seconds = np.divmod(start_s + step_s + self.ahead_s, 3600.0)
        found = self._at(whole + seconds / 3600 + self.later_h)
        return found if self.through is None else self.through(found)

    def _at(self, hour: Array) -> Array:
        if self.hours is None:
            point = (np.floor if self.holds else np.rint)(hour / self.interval_h)
            return self.values[(point.astype(np.int64) - 1) % len(self.values)]
        hours, last = np.append(0.0, self.hours), self.hours[-1]
        hour = np.where(hour > last, hour - np.trunc(hour / last) * last, hour)
        after = np.searchsorted(hours[1:-1], hour - _SAME_HOUR, "right") + 1
        share = (hour - hours[after - 1]) / np.maximum(hours[after] - hours[after - 1], 1e-300)
        share = np.where(abs(hours[after] - hour) < _SAME_HOUR, 1.0, share * (not self.holds))
        earlier = self.values[after - 2] * (after > 1)[..., None]  # It rises from zero at hour 0.
        return earlier + share[..., None] * (self.values[after - 1] - earlier)


@dataclass(frozen=True)
class Link:
    """A quantity of an element that is ``scale`` times one column of a course."""

    element: str
    quantity: Literal["", "kw", "kvar", "pf", "speed", "pu", "size"]
    course: Course | None
    """None for a constant."""
    column: int = 0
    scale: float = 1.0
    actual: bool = False
    """Whether it gives kW or kvar, and not a factor on the base case."""
    is_derating: bool = False
    """For a temperature, which still acts when a profile takes the place of the irradiance."""


@dataclass(frozen=True)
class Store:
    """A battery's energy, and the rule by which it charges and discharges."""

    inverter: Inverter
    rated_kwh: float
    stored_kwh: float
    reserve_kwh: float
    charge_efficiency: float
    discharge_efficiency: float
    idling_kw: float
    efficiency: Curve | None
    state: int
    """1 while it discharges, -1 while it charges."""
    follows: bool
    """Whether its shape is its power. Else that is one of the next two, started by the triggers."""
    charge_kw: float
    discharge_kw: float
    charge_below: float
    discharge_above: float
    charge_hour: float
    obstacle: str = ""
    """What keeps a time series from following it."""

    @property
    def moves(self) -> bool:
        return bool(self.state or self.follows or self.charge_below or self.discharge_above)


@dataclass(frozen=True)
class Fleet:
    """Batteries that together hold one reading under ``high``, and recharge up to ``low``."""

    members: tuple[str, ...]
    weights: tuple[float, ...]
    high: float
    low: float
    """Minus infinity if it charges by the clock."""
    element: str = ""
    """What is read. Empty for the feeder's head."""
    terminal: int = 1
    phase: str = "avg"
    """Or "max", "min" or a number: that phase stands for all."""
    in_amperes: tuple[bool, bool] = (False, False)
    """Of ``high`` and ``low``."""
    meter: tuple[str, ...] = ()
    """If given, the reading is the net demand of these devices."""
    charge_hour: float = -1.0
    reset_share: float = 0.0
    """Once empty, it rests until it holds this share of its energy."""
    overruns: bool = False
    """Whether it keeps its power to the end of a step in which it runs empty, as in OpenDSS."""
    signal: Curve | None = None
    """The season at each hour, if that chooses among ``by_season``."""
    by_season: tuple[tuple[float, float], ...] = ()

    def levels(self, hours: Array) -> Array:
        """(hours, 2): the high one and the low one."""
        levels = np.array([*self.by_season, (self.high, self.low)])
        return _in_season(levels, self.signal(hours) if self.signal else np.full(len(hours), -1))


@dataclass(frozen=True, eq=False)
class Seasons:
    """Ratings that a ``SeasonSignal`` chooses by the hour."""

    signal: Curve
    branches: tuple[str, ...]
    loading_factors: Array
    """(seasons and one for any other, branches): the base case's rating over the season's."""

    def at(self, hour: Array) -> Array:
        return _in_season(self.loading_factors, self.signal(hour))


def _in_season(table: Array, signal: Array) -> Array:
    """The row of each season. The last one stands for any that has none."""
    season, other = signal.astype(np.int64), len(table) - 1
    return table[np.where((season < 0) | (season > other), other, season)]


@dataclass(frozen=True, eq=False)
class CircuitShapes:
    links: tuple[Link, ...] = ()
    stores: dict[str, Store] = field(default_factory=dict)
    cut_in_and_out_kw: dict[str, tuple[float, float]] = field(default_factory=dict)
    """Of the PV systems for which the two differ."""
    kvar_per_kw: dict[str, float] = field(default_factory=dict)
    """Of the loads and generators that have no kW of their own."""
    notes: tuple[str, ...] = ()
    seasons: Seasons | None = None
    fleets: tuple[Fleet, ...] = ()
