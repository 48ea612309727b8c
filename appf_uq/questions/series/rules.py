"""Limits that say for how long, or how often, they may be passed."""

from collections.abc import Iterable
from dataclasses import KW_ONLY, dataclass, fields
from typing import Any

from appf_uq.base.arguments import choice, is_number
from appf_uq.model.limits import VOLTAGE_BANDS, Limits

_PLACES = {
    "voltage": {"all": "", "low-voltage": " up to 1 kV", "medium-voltage": " above 1 kV"},
    "loading": {"all": "", "lines": " of a line", "transformers": " of a transformer"},
}
LOW_VOLTAGE_KV = 1.0


@dataclass(frozen=True)
class DurationRule:
    """A band of voltage, a loading or an unbalance, and how much of the time may pass it.

    Values are first averaged over ``mean_minutes``, in blocks or as a ``moving`` mean. A place
    breaks the rule if it is outside for more than ``allowed_share`` or ``allowed_hours`` of any
    ``period_days`` (default: the whole series), or for more than ``allowed_minutes`` in a row. With
    none of the three, one step is too many. ``where`` is ``"all"``, ``"low-voltage"``,
    ``"medium-voltage"``, ``"lines"`` or ``"transformers"``.
    """

    name: str = ""
    _: KW_ONLY
    low_pu: float | None = None
    high_pu: float | None = None
    loading_pu: float | None = None
    unbalance_pu: float | None = None
    where: str = "all"
    mean_minutes: float | None = None
    moving: bool = False
    allowed_share: float | None = None
    allowed_hours: float | None = None
    allowed_minutes: float | None = None
    period_days: float | None = None

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            if field.default is None and not (value is None or (is_number(value) and value >= 0)):
                raise ValueError(
                    f"A rule's {field.name} must be a number from 0 up, not {value!r}."
                )
        band = self.low_pu is not None or self.high_pu is not None
        if band + (self.loading_pu is not None) + (self.unbalance_pu is not None) != 1:
            raise ValueError(
                "A rule takes one of: low_pu and high_pu, loading_pu, or unbalance_pu."
            )
        if (self.allowed_share or 0) >= 1 or None not in (self.allowed_share, self.allowed_hours):
            raise ValueError("Give allowed_share, as 0.05 for 5% of the time, or allowed_hours.")
        if self.period_days == 0 or (self.moving and not self.mean_minutes):
            raise ValueError("period_days must be above 0, and a moving mean needs mean_minutes.")
        object.__setattr__(self, "where", choice("where", self.where, self._places))
        object.__setattr__(self, "name", str(self.name).strip() or str(self))

    @property
    def _places(self) -> dict[str, str]:
        return _PLACES["voltage" if self.loading_pu is None else "loading"]

    def limits(self, customers_only: bool = False) -> Limits:
        names = "low_pu", "high_pu", "loading_pu", "unbalance_pu"
        return Limits(
            **{name: getattr(self, name) for name in names}, customers_only=customers_only
        )

    def __str__(self) -> str:
        what = self.limits().words(" ").strip().replace(" of a real rating", "")
        mean = f"{'moving ' * self.moving}{self.mean_minutes or 0:g}-minute mean of "
        period = f" in {self.period_days:g} days" if self.period_days else ""
        allowed = {
            f"{100 * (self.allowed_share or 0):g}% of the time{period}": self.allowed_share,
            f"{self.allowed_hours or 0:g} h{period}": self.allowed_hours,
            f"{self.allowed_minutes or 0:g} min in a row": self.allowed_minutes,
        }
        too_long = " or ".join(words for words, given in allowed.items() if given)
        how_long = f"for more than {too_long}" if too_long else "at any time"
        return f"{mean * bool(self.mean_minutes)}{what}{self._places[self.where]} {how_long}"


def _en50160(name: str, **given: Any) -> DurationRule:
    return DurationRule(f"EN 50160 {name}", mean_minutes=10, **given)


_WEEKLY: dict[str, Any] = {"low_pu": 0.9, "high_pu": 1.1, "period_days": 7}
_DISCO_VOLTAGE = (
    DurationRule("DISCO voltage mean", low_pu=0.95, high_pu=1.05, mean_minutes=60, moving=True),
    DurationRule("DISCO voltage instant", low_pu=0.9, high_pu=1.0583),
)
_DISCO_THERMAL = (
    DurationRule("DISCO loading instant", loading_pu=1.5),
    *(
        DurationRule(
            f"DISCO {where} mean", loading_pu=1.2, where=where, mean_minutes=m, moving=True
        )
        for where, m in (("lines", 60), ("transformers", 120))
    ),
)
NAMED_RULES = {
    "limits": (),
    "en50160": (
        _en50160("LV weekly", where="low-voltage", allowed_share=0.05, **_WEEKLY),
        _en50160("LV always", where="low-voltage", low_pu=0.85, high_pu=1.1),
        _en50160("MV weekly", where="medium-voltage", allowed_share=0.01, **_WEEKLY),
        _en50160("MV always", where="medium-voltage", low_pu=0.85, high_pu=1.15),
        _en50160("unbalance", unbalance_pu=0.02, allowed_share=0.05, period_days=7),
    ),
    "disco": (*_DISCO_VOLTAGE, *_DISCO_THERMAL),
    "disco-voltage": _DISCO_VOLTAGE,
    "disco-thermal": _DISCO_THERMAL,
}
ANY_STEP = "any limit at any step"


def as_rules(given: Any, limits: Limits) -> tuple[bool, tuple[DurationRule, ...]]:
    """Whether one step past the ``limits`` breaks a rule, and the other rules."""
    has_band = (limits.low_pu, limits.high_pu) == VOLTAGE_BANDS["en50160"]
    if given is None and limits.en50160_allowances and has_band:
        rated = [DurationRule(loading_pu=limits.loading_pu)] if limits.loading_pu else []
        given = ["en50160", *rated]
    if isinstance(given, str) or not isinstance(given, Iterable):
        given = ["limits" if given is None else given]
    given = [r if isinstance(r, DurationRule) else choice("rules", r, NAMED_RULES) for r in given]
    named = (NAMED_RULES[each] if isinstance(each, str) else [each] for each in given)
    rules = tuple(dict.fromkeys(rule for group in named for rule in group))
    if len({rule.name.lower() for rule in rules}) < len(rules):
        raise ValueError("Two rules have the same name. Rename one of them.")
    return "limits" in given or not rules, rules
