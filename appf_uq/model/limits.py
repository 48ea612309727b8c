"""The limits that a study judges its samples by."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, cast

from appf_uq.base.arguments import is_number
from appf_uq.base.names import letters, nearest_hint

VOLTAGE_BANDS = {"ansi-a": (0.95, 1.05), "ansi-b": (0.917, 1.058), "en50160": (0.90, 1.10)}
_PRIMARY_LOW_PU = {"ansi-a": 0.975, "ansi-b": 0.95}
_NAMED = {name: {"low_pu": low, "high_pu": high} for name, (low, high) in VOLTAGE_BANDS.items()}
_NAMED |= {
    f"{name}-by-class": _NAMED[name] | {"primary_low_pu": low_pu}
    for name, low_pu in _PRIMARY_LOW_PU.items()
}


@dataclass(frozen=True, kw_only=True)
class Limits:
    """What counts as a violation. A limit of None is not checked."""

    low_pu: float | None = 0.95
    high_pu: float | None = 1.05
    loading_pu: float | None = 1.0
    """Current over the normal rating, for lines and transformers whose rating is real."""
    unbalance_pu: float | None = 0.02
    """Negative over positive sequence voltage, at three-phase buses."""
    customers_only: bool = False
    """Judge voltage and unbalance only where a load is connected."""
    worsened_voltage_pu: float = 0.005
    """A violation of the base case is worsened once it is this much further from its limit."""
    worsened_loading_pu: float = 0.05
    worsened_unbalance_pu: float = 0.002
    primary_low_pu: float | None = None
    """If given, this takes the place of ``low_pu`` on the primary."""
    primary_high_pu: float | None = None
    primary_above_kv: float = 0.6
    """The nominal voltage between phases above which a place is on the primary."""

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            optional = not field.name.startswith(("worsened", "primary_above"))
            if field.name == "customers_only" or (value is None and optional):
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
        names = "low_pu", "high_pu", "primary_low_pu", "primary_high_pu"
        return {name: getattr(self, name) for name in names}

    @property
    def primary_band(self) -> tuple[float | None, float | None]:
        return self.primary_low_pu or self.low_pu, self.primary_high_pu or self.high_pu

    @classmethod
    def named(cls, name: str, **changes: Any) -> "Limits":
        """The voltages of ``ansi-a``, ``ansi-a-by-class`` or the like, with any field changed."""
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
        for place, band in bands.items():
            sides = zip(("under", "over"), band, strict=True)
            if ends := [f"{side} {at:g} pu" for side, at in sides if at is not None]:
                parts.append(f"voltage {' or '.join(ends)} {place}")
        if self.loading_pu is not None:
            parts.append(f"current over {100 * self.loading_pu:g}% of a real rating")
        if self.unbalance_pu is not None:
            parts.append(f"unbalance over {100 * self.unbalance_pu:g}%")
        return "; ".join(parts) or "nothing"


def as_limits(limits: Limits | str | Sequence[float]) -> Limits:
    """Limits from a name, a pair of voltages in pu, or themselves."""
    if isinstance(limits, Limits):
        return limits
    if isinstance(limits, str):
        return Limits.named(limits)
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
