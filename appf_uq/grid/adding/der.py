"""Distributed energy resources to add to a feeder: plain records that know no circuit."""

import math
import re
import unicodedata
from collections.abc import Iterable, Mapping
from dataclasses import KW_ONLY, dataclass, fields
from itertools import pairwise
from typing import Any, ClassVar, Literal, Self

from appf_uq.base.arguments import is_number
from appf_uq.base.names import nearest_hint
from appf_uq.grid.devices import Curve

Points = tuple[tuple[float, float], ...]
CurveChoice = str | bool | Iterable[Iterable[float]] | None

VOLT_VAR: dict[str, Points] = {
    "A": ((0.90, 0.25), (1.00, 0.0), (1.10, -0.25)),
    "B": ((0.92, 0.44), (0.98, 0.0), (1.02, 0.0), (1.08, -0.44)),
}
"""The defaults of IEEE 1547-2018 by category: injected vars over kVA, against voltage in pu."""
VOLT_WATT: Points = ((1.06, 1.0), (1.10, 0.0))
"""The default of IEEE 1547-2018, for a plant that can go down to no output."""
WIND_POWER: Points = (
    *((float(speed), (speed**3 - 3**3) / (12**3 - 3**3)) for speed in range(3, 13)),
    (25.0, 1.0),
)
"""A generic turbine: cubic from cut-in at 3 m/s to rated at 12 m/s, with cut-out at 25 m/s."""

_NOT_IN_NAMES = re.compile(r"[^\w-]")


def element_name(name: str) -> str:
    """Any text as a name that OpenDSS takes."""
    return _NOT_IN_NAMES.sub("_", name.lower())


def default_name(der: "DER") -> str:
    return element_name(f"{der.kind}_{(der.bus or der.customer or '').removeprefix('load.')}")


@dataclass(frozen=True)
class DER:
    """What all kinds share. Give ``bus`` or ``customer``, or neither in a template to spread.

    Parameters
    ----------
    bus
        ``671`` for all its phases, or ``671.1.3`` for some.
    customer
        A load, whose nodes, connection and voltage it takes.
    name
        Any text. By default the kind and the place, such as ``pv_671``.
    connection
        At a bus: wye unless its section is ungrounded.
    power_factor
        Positive where vars flow the same way as watts.
    """

    kind: ClassVar[str]
    element_class: ClassVar[str]

    kw: float
    _: KW_ONLY
    bus: str | None = None
    customer: str | None = None
    name: str | None = None
    connection: Literal["wye", "delta"] | None = None
    power_factor: float = 1.0

    def __post_init__(self) -> None:
        if isinstance(self, Battery):
            self._check("kw", "a number other than 0", is_number(self.kw) and self.kw != 0)
        else:
            self._check("kw", "a positive number", is_number(self.kw) and self.kw > 0)
        check_power_factor(self.power_factor)
        for key in ("bus", "customer", "name", "connection"):
            if (value := getattr(self, key)) is not None:
                is_text = isinstance(value, str | int) and str(value).strip()
                self._check(key, "a name in quotes", is_text)
                self._set(key, str(value).strip() if key == "name" else str(value).strip().lower())
        if self.name is not None:
            if self.name.lower().startswith(self.element_class + "."):
                self._set("name", self.name.partition(".")[2])
            has_codes = any(unicodedata.category(sign) == "Cc" for sign in self.name)
            self._check("name", "printable text", self.name and not has_codes)
        self._check("connection", "'wye' or 'delta'", self.connection in (None, "wye", "delta"))
        if self.customer and (self.bus or self.connection):
            raise ValueError(
                f"A {type(self).__name__} at customer {self.customer!r} takes that load's bus and "
                "connection. Give either the customer or those."
            )

    @property
    def element(self) -> str:
        """The name that it varies under once it is added, such as ``pvsystem.north_farm``."""
        return f"{self.element_class}.{element_name(str(self.name))}"

    def to_dict(self) -> dict[str, Any]:
        """Plain values for JSON or TOML, without those that are at their default."""
        plain: dict[str, Any] = {"kind": self.kind}
        for field in fields(self):
            if (value := getattr(self, field.name)) != field.default:
                if isinstance(value, tuple):
                    value = [list(point) for point in value]
                plain[field.name] = float(value) if is_number(value) else value
        return plain

    @staticmethod
    def from_dict(plain: Mapping[str, Any]) -> "DER":
        """The record of the class that ``plain["kind"]`` names: pv, wind, battery or ev."""
        given = {str(key).lower(): value for key, value in plain.items()}
        kind = str(given.pop("kind", "")).lower()
        if kind not in KINDS:
            raise ValueError(f"kind must be one of {', '.join(KINDS)}, not {kind!r}.")
        known = [field.name for field in fields(KINDS[kind])]
        for key in given:
            if key not in known:
                hint = nearest_hint(key, known) or f" It takes {', '.join(known)}."
                raise ValueError(f"A DER of kind {kind} has no {key!r}.{hint}")
        if "kw" not in given:
            raise ValueError(f"A DER of kind {kind} needs its size. Add kw.")
        return KINDS[kind](**given)

    @property
    def is_dispatched(self) -> bool:
        """Whether a reading sets its power, as for a battery that shaves peaks."""
        return False

    def copy_with(self, **changes: Any) -> Self:
        """Like ``dataclasses.replace`` but unchecked, for copying thousands with valid changes."""
        copy = object.__new__(type(self))
        vars(copy).update(vars(self), **changes)
        return copy

    def resized(self, kw: float, **changes: Any) -> Self:
        """A copy of this size, with the same sign and its ratings in proportion."""
        for name in ("kva", "kwh"):
            if rating := getattr(self, name, None):
                changes[name] = rating * kw / abs(self.kw)
        return self.copy_with(kw=math.copysign(kw, self.kw), **changes)

    def _check(self, key: str, rule: str, holds: object) -> None:
        if not holds:
            value = getattr(self, key)
            raise ValueError(f"{key} of a {type(self).__name__} must be {rule}, not {value!r}.")

    def _set(self, key: str, value: object) -> None:
        object.__setattr__(self, key, value)


@dataclass(frozen=True, kw_only=True)
class PV(DER):
    """A PV system whose panels give ``kw`` at an irradiance of 1.

    It also takes the fields of :class:`DER`.

    Parameters
    ----------
    kva
        The inverter's rating. By default just enough for ``kw`` at ``power_factor``.
    cut_in
        The share of ``kva`` below which the inverter stops.
    volt_var
        ``"A"``, ``"B"`` or points of (voltage in pu, injected vars over kVA).
    volt_watt
        True, or points of (voltage in pu, most output over ``kw``).
    priority
        What is kept when P and Q together pass ``kva``.
    """

    kind = "pv"
    element_class = "pvsystem"

    kva: float | None = None
    irradiance: float = 1.0
    cut_in: float = 0.0
    volt_var: CurveChoice = None
    volt_watt: CurveChoice = None
    priority: Literal["var", "watt", "pf"] = "var"

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check("kva", "positive", self.kva is None or (is_number(self.kva) and self.kva > 0))
        self._check("irradiance", "0 or more", is_number(self.irradiance) and self.irradiance >= 0)
        self._check("cut_in", "from 0 to 1", is_number(self.cut_in) and 0 <= self.cut_in <= 1)
        self._set("priority", str(self.priority).lower())
        self._check("priority", "'var', 'watt' or 'pf'", self.priority in ("var", "watt", "pf"))
        self._set("volt_var", volt_var_choice(self.volt_var))
        self._set("volt_watt", volt_watt_choice(self.volt_watt))
        self._check("power_factor", "1 with volt_var", self.power_factor == 1 or not self.volt_var)


@dataclass(frozen=True, kw_only=True)
class Wind(DER):
    """A wind turbine rated at ``kw``. It becomes a generator whose ``:speed`` can vary.

    It also takes the fields of :class:`DER`.

    Parameters
    ----------
    power_curve
        Points of (wind speed in m/s, output over ``kw``). Outside them it gives nothing.
    speed_m_s
        In the base case. By default the lowest that gives the most output.
    """

    kind = "wind"
    element_class = "generator"

    power_curve: Points = WIND_POWER
    speed_m_s: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set("power_curve", _points("power_curve", self.power_curve))
        shares = [share for _, share in self.power_curve]
        in_range = min(shares) >= 0 and 0 < max(shares) <= 1.5
        self._check("power_curve", "shares of kw, from 0 to about 1", in_range)
        is_speed = self.speed_m_s is None or is_number(self.speed_m_s)
        self._check("speed_m_s", "one at which it gives power", is_speed and self.output_kw > 0)

    @property
    def output_kw(self) -> float:
        speeds, shares = zip(*self.power_curve, strict=True)
        if self.speed_m_s is None:
            return self.kw * max(shares)
        inside = speeds[0] <= self.speed_m_s <= speeds[-1]
        return self.kw * Curve(speeds, shares)(self.speed_m_s) if inside else 0.0


@dataclass(frozen=True, kw_only=True)
class Battery(DER):
    """A battery that discharges ``kw``, or charges where that is negative.

    It also takes the fields of :class:`DER`.

    Parameters
    ----------
    kwh
        What it can store. Only a time series needs that, and starts with it half full.
    shave_above_kw
        In a time series, it discharges to keep the flow at the feeder's head under this. ``kw`` is
        then the most that it gives or takes. In a snapshot it idles, since it may be empty.
    shave_at
        A line or transformer whose flow is shaved, in place of the head's.
    charge_below_kw
        It recharges as far as the flow stays under this. By default ``shave_above_kw``.
    self_consumption
        Whether it stores its customer's surplus, and covers that customer's demand from it.
        It too idles in a snapshot.
    """

    kind = "battery"
    element_class = "storage"

    kwh: float | None = None
    shave_above_kw: float | None = None
    shave_at: str | None = None
    charge_below_kw: float | None = None
    self_consumption: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check("kwh", "positive", self.kwh is None or (is_number(self.kwh) and self.kwh > 0))
        self._check("self_consumption", "true or false", isinstance(self.self_consumption, bool))
        high, low = self.shave_above_kw, self.charge_below_kw
        if high is None:
            self._check("shave_above_kw", "given with shave_at", self.shave_at is None)
            self._check("shave_above_kw", "given with charge_below_kw", low is None)
            return
        self._check("shave_above_kw", "a number", is_number(high))
        self._check("self_consumption", "off while it shaves peaks", not self.self_consumption)
        is_lower = low is None or (is_number(low) and low <= high)
        self._check("charge_below_kw", "at most shave_above_kw", is_lower)
        if self.shave_at is not None:
            self._set("shave_at", str(self.shave_at).strip().lower())

    @property
    def is_dispatched(self) -> bool:
        return self.self_consumption or self.shave_above_kw is not None


@dataclass(frozen=True, kw_only=True)
class EVCharger(DER):
    """A charger that draws ``kw``. It becomes a load."""

    kind = "ev"
    element_class = "load"


KINDS: dict[str, type[DER]] = {record.kind: record for record in (PV, Wind, Battery, EVCharger)}


def check_power_factor(value: float) -> None:
    if not (is_number(value) and 0 < abs(value) <= 1):
        raise ValueError(f"power_factor must lie between -1 and 1 and not be 0, not {value!r}.")


def volt_var_choice(choice: CurveChoice) -> str | Points | None:
    if choice is None or isinstance(choice, bool):
        return "B" if choice else None
    if not isinstance(choice, str):
        return _points("volt_var", choice, y_range=(-1.0, 1.0))
    if choice.upper() not in VOLT_VAR:
        raise ValueError(f"volt_var must be 'A', 'B' or a list of points, not {choice!r}.")
    return choice.upper()


def volt_watt_choice(choice: CurveChoice) -> bool | Points | None:
    if choice is None or isinstance(choice, bool):
        return choice or None
    if isinstance(choice, str):
        raise ValueError(f"volt_watt must be true, false or a list of points, not {choice!r}.")
    return _points("volt_watt", choice, y_range=(0.0, 1.0))


def inverter_curve(choice: Any) -> Curve | None:
    """The curve of a checked choice. It stays level past its ends."""
    if choice is None:
        return None
    points = VOLT_WATT if choice is True else VOLT_VAR.get(choice, choice)
    x, y = zip(*points, strict=True)
    return Curve((0.0, *x, 10.0), (y[0], *y, y[-1]))


def _points(key: str, given: Any, y_range: tuple[float, float] | None = None) -> Points:
    try:
        points = tuple(dict.fromkeys((float(x), float(y)) for x, y in given))
    except (TypeError, ValueError):
        raise ValueError(f"{key} must be a list of [x, y] points, not {given!r}.") from None
    finite = all(math.isfinite(x + y) for x, y in points)
    if len(points) < 2 or not finite or any(a[0] >= b[0] for a, b in pairwise(points)):
        raise ValueError(f"{key} needs two or more points in order of rising x, not {given!r}.")
    if y_range and not all(0 < x < 2 and y_range[0] <= y <= y_range[1] for x, y in points):
        raise ValueError(
            f"{key} needs voltages in pu and shares from {y_range[0]:g} to 1, not {given!r}."
        )
    return points
