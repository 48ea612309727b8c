"""The limits that a study judges its samples by."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

from appf_uq.base.arguments import is_number
from appf_uq.base.names import letters, nearest_hint

VOLTAGE_BANDS = {"ansi-a": (0.95, 1.05), "ansi-b": (0.917, 1.058), "en50160": (0.90, 1.10)}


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

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            optional = not field.name.startswith("worsened")
            if field.name == "customers_only" or (value is None and optional):
                continue
            if not (is_number(value) and value >= 0):
                raise ValueError(f"The limit {field.name} is {value!r}; it must be a number >= 0.")
            ceiling = {"low_pu": 2, "high_pu": 2, "loading_pu": 10, "unbalance_pu": 0.5}
            if value > ceiling.get(field.name, math.inf):
                raise ValueError(
                    f"The limit {field.name} is {value:g}, but limits are per unit: "
                    "write 0.95 for 95% and 0.02 for 2%."
                )
            object.__setattr__(self, field.name, float(value))
        if self.low_pu is not None and self.high_pu is not None and self.low_pu >= self.high_pu:
            raise ValueError(
                f"The low voltage limit, {self.low_pu:g} pu, must be under the high one, "
                f"{self.high_pu:g} pu."
            )

    @classmethod
    def named(cls, name: str, **changes: Any) -> "Limits":
        """The voltage band ``ansi-a``, ``ansi-b`` or ``en50160``, with any field changed."""
        for known, (low_pu, high_pu) in VOLTAGE_BANDS.items():
            if _letters(name) == _letters(known):
                return replace(cls(low_pu=low_pu, high_pu=high_pu), **changes)
        begun = [known for known in VOLTAGE_BANDS if _letters(known).startswith(_letters(name))]
        hint = "" if len(begun) > 1 else nearest_hint(name.lower(), VOLTAGE_BANDS)
        raise ValueError(
            f"There are no limits named {name!r}; use {', '.join(VOLTAGE_BANDS)} or numbers.{hint}"
        )

    def __str__(self) -> str:
        voltage = []
        if self.low_pu is not None:
            voltage.append(f"under {self.low_pu:g} pu")
        if self.high_pu is not None:
            voltage.append(f"over {self.high_pu:g} pu")
        where = "at a customer" if self.customers_only else "at any node"
        parts = [f"voltage {' or '.join(voltage)} {where}"] if voltage else []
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
