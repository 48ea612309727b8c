"""The limits that a study judges its samples by."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from appf_uq.base.arguments import is_number
from appf_uq.base.names import letters, nearest_hint
from appf_uq.grid.feeder import Feeder

VOLTAGE_BANDS = {"ansi-a": (0.95, 1.05), "ansi-b": (0.917, 1.058), "en50160": (0.90, 1.10)}
_PRIMARY_LOW_PU = {"ansi-a": 0.975, "ansi-b": 0.95}
_NAMED: dict[str, dict[str, Any]] = {
    name: {"low_pu": low, "high_pu": high} for name, (low, high) in VOLTAGE_BANDS.items()
}
_NAMED |= {
    f"{name}-by-class": _NAMED[name] | {"primary_low_pu": low_pu}
    for name, low_pu in _PRIMARY_LOW_PU.items()
}
_FROM_CASE = {"low_pu": "low_from_case", "high_pu": "high_from_case"}
_NAMED["case"] = _NAMED["ansi-a"] | dict.fromkeys(_FROM_CASE.values(), True)
_NAMED["en50160"]["en50160_allowances"] = True
FLAGS = ("customers_only", "en50160_allowances", *_FROM_CASE.values())


@dataclass(frozen=True, kw_only=True)
class Limits:
    """What counts as a violation. A limit of None is not checked.

    ``Limits.named("case", loading_pu=0.8)`` starts from a named band.

    Parameters
    ----------
    loading_pu
        Current over the normal rating, for lines and transformers whose rating is real.
    unbalance_pu
        Negative over positive sequence voltage, at three-phase buses.
    customers_only
        Judge voltage and unbalance only where a load is connected.
    worsened_voltage_pu
        A violation of the base case is worsened once it is this much further from its limit.
    primary_low_pu
        If given, this takes the place of ``low_pu`` on the primary.
    primary_above_kv
        The nominal voltage between phases above which a place is on the primary.
    low_from_case
        Whether a balanced case's own limit takes the place of ``low_pu`` at a bus that has one.
    en50160_allowances
        Whether a time series takes that standard's duration rules by default. Its name sets this.
    """

    low_pu: float | None = 0.95
    high_pu: float | None = 1.05
    loading_pu: float | None = 1.0
    unbalance_pu: float | None = 0.02
    customers_only: bool = False
    worsened_voltage_pu: float = 0.005
    worsened_loading_pu: float = 0.05
    worsened_unbalance_pu: float = 0.002
    primary_low_pu: float | None = None
    primary_high_pu: float | None = None
    primary_above_kv: float = 0.6
    low_from_case: bool = False
    high_from_case: bool = False
    en50160_allowances: bool = False

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            optional = not field.name.startswith(("worsened", "primary_above"))
            if field.name in FLAGS or (value is None and optional):
                continue
            if not (is_number(value) and value >= 0):
                raise ValueError(f"The limit {field.name} is {value!r}; it must be a number >= 0.")
            ceiling = {"low_pu": 2, "high_pu": 2, "loading_pu": 10, "unbalance_pu": 0.5}
            if value > ceiling.get(field.name.removeprefix("primary_"), math.inf):
                raise ValueError(
                    f"The limit {field.name} is {value:g}, but limits are per unit: "
                    "write 0.95 for 95% and 0.02 for 2%."
                )
            object.__setattr__(self, field.name, float(value))
        for low_pu, high_pu in ((self.low_pu, self.high_pu), self.primary_band):
            if low_pu is not None and high_pu is not None and low_pu >= high_pu:
                raise ValueError(
                    f"The low voltage limit, {low_pu:g} pu, must be under the high one, "
                    f"{high_pu:g} pu."
                )

    @property
    def voltages(self) -> dict[str, Any]:
        """The fields that a name or a band sets."""
        names = "low_pu", "high_pu", "primary_low_pu", "primary_high_pu", *_FROM_CASE.values()
        return {name: getattr(self, name) for name in (*names, "en50160_allowances")}

    @property
    def primary_band(self) -> tuple[float | None, float | None]:
        return self.primary_low_pu or self.low_pu, self.primary_high_pu or self.high_pu

    def on(self, feeder: Feeder) -> "Limits":
        """Without what this feeder cannot be judged by."""
        changes: dict[str, Any] = {"unbalance_pu": None} if feeder.is_balanced else {}
        own = feeder.voltage_limits_pu
        for side, (name, flag) in enumerate(_FROM_CASE.items()):
            if getattr(self, name) is None or own is None or np.isnan(own[:, side]).all():
                changes[flag] = False
        return replace(self, **changes)

    def by_node(self, feeder: Feeder) -> NDArray[np.float64]:
        """(nodes, 2): the lowest and highest voltage allowed, and infinite where there is none."""
        bands = np.tile(np.array([self.low_pu, self.high_pu], float), (len(feeder.nodes), 1))
        if (own := feeder.voltage_limits_pu) is not None:
            used = [self.low_from_case, self.high_from_case] & ~np.isnan(own + bands)
            bands[used] = own[used]
        primary = feeder.base_v * np.sqrt(3) / 1000 > 1.01 * self.primary_above_kv
        for side, limit_pu in enumerate((self.primary_low_pu, self.primary_high_pu)):
            if limit_pu:
                bands[primary, side] = limit_pu
        return np.where(np.isnan(bands), [-np.inf, np.inf], bands)

    @classmethod
    def named(cls, name: str, **changes: Any) -> "Limits":
        """The voltages of ``ansi-a``, ``ansi-a-by-class`` or the like, with any field changed."""
        changes = {flag: False for side, flag in _FROM_CASE.items() if side in changes} | changes
        for known, band in _NAMED.items():
            if _letters(name) == _letters(known):
                return replace(cls(**cast(Any, band)), **changes)
        begun = [known for known in VOLTAGE_BANDS if _letters(known).startswith(_letters(name))]
        hint = "" if len(begun) > 1 else nearest_hint(name.lower(), VOLTAGE_BANDS)
        raise ValueError(
            f"There are no limits named {name!r}; use {', '.join(_NAMED)} or numbers.{hint}"
        )

    def __str__(self) -> str:
        return self.words()

    def words(self, where: str = "") -> str:
        where = where or ("at a customer" if self.customers_only else "at any node")
        bands = {where: (self.low_pu, self.high_pu)}
        if self.primary_band != bands[where]:
            kv = f"{self.primary_above_kv:g} kV"
            bands = {f"{where} up to {kv}": bands[where], f"above {kv}": self.primary_band}
        parts = []
        for k, (place, band) in enumerate(bands.items()):
            own = (
                self.low_from_case and not (k and self.primary_low_pu),
                self.high_from_case and not (k and self.primary_high_pu),
            )
            sides = [s for s in zip(("under", "over"), band, own, strict=True) if s[1] is not None]
            ends = [
                f"{side} " + ("its bus's own limit" if of_case else f"{at:g} pu")
                for side, at, of_case in sides
            ]
            if spare := [f"{at:g}" for _, at, of_case in sides if of_case]:
                place += f" ({' and '.join(spare)} pu where the case gives none)"
            if len(spare) == 2:
                ends = ["outside its bus's own limits"]
            if ends:
                parts.append(f"voltage {' or '.join(ends)} {place}")
        if self.loading_pu is not None:
            parts.append(f"current over {100 * self.loading_pu:g}% of a real rating")
        if self.unbalance_pu is not None:
            parts.append(f"unbalance over {100 * self.unbalance_pu:g}%")
        return "; ".join(parts) or "nothing"


class _Default(str):
    """Unlike the same name when it is given, it yields to a case's own limits."""


DEFAULT_LIMITS = _Default("ansi-a")


def as_limits(limits: Limits | str | Sequence[float]) -> Limits:
    """Limits from a name, a pair of voltages in pu, or themselves."""
    if isinstance(limits, Limits):
        return limits
    if isinstance(limits, str):
        return Limits.named("case" if isinstance(limits, _Default) else limits)
    try:
        low_pu, high_pu = limits
    except (TypeError, ValueError):
        raise ValueError(
            f"limits={limits!r} is not a name such as 'ansi-a', a pair such as (0.95, 1.05), "
            "or a Limits."
        ) from None
    return Limits(low_pu=low_pu, high_pu=high_pu)


def _letters(name: str) -> str:
    """The standard's full name, as in "ANSI C84.1 range A", reads as the short one."""
    return letters(name).replace("c841", "").replace("range", "")
