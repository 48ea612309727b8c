"""What a plan changes in a feeder."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from appf_uq.base.arguments import is_number
from appf_uq.base.names import matcher, nearest_hint
from appf_uq.base.words import listing
from appf_uq.grid.adding.der import DER
from appf_uq.grid.devices import Inverter, WindTurbine
from appf_uq.grid.feeder import Feeder
from appf_uq.grid.script_syntax import quoted
from appf_uq.opendss.reader import read_changed

AS_IS = "as is"
MAX_PLANS = 1000
_OF_INVERTERS = {"volt_var": "volt_var", "volt_watt": "volt_watt", "pf": "power_factor"}


@dataclass(frozen=True, kw_only=True, eq=False)
class Alternative:
    """One plan. Its parts are applied in the order in which they stand here.

    Parameters
    ----------
    feeder : Feeder, optional
        Another feeder, in place of the study's.
    commands : str or list of str
        OpenDSS commands, such as ``"edit capacitor.c1 kvar=900"`` or ``"close line.tie 1"``.
    der : DER or list of DER
        What is added.
    settings : dict
        By ``"pattern:property"``. That is a property of OpenDSS, as in ``"regcontrol.*:vreg"``;
        ``volt_var`` or ``volt_watt`` of PV systems; or ``size``, a factor on a device's size.
    cost : float, optional
        In any unit. It is only shown.
    """

    feeder: Feeder | None = None
    commands: Any = ()
    der: Any = ()
    settings: Mapping[str, Any] = field(default_factory=dict)
    cost: float | None = None

    def __post_init__(self) -> None:
        for name, kind in (("commands", str), ("der", DER)):
            given = getattr(self, name)
            is_one = isinstance(given, kind) or not isinstance(given, Iterable)
            listed = (given,) if is_one else tuple(given)
            if not all(isinstance(each, kind) for each in listed):
                raise ValueError(
                    f"{name} must be a {kind.__name__} or a list of them: {given!r:.80}."
                )
            object.__setattr__(self, name, listed)
        if not (self.cost is None or is_number(self.cost)):
            raise ValueError(f"A plan's cost must be a number, not {self.cost!r}.")
        for name in self.settings:
            split_setting(name)

    @property
    def sizes(self) -> dict[str, float]:
        named = {split_setting(name): value for name, value in self.settings.items()}
        return {pattern: value for (pattern, what), value in named.items() if what == "size"}

    def applied_to(self, feeder: Feeder) -> Feeder:
        """With all changes but ``sizes``, which are factors in the power flow."""
        feeder = _after(self.feeder or feeder, self.commands).with_der(self.der)
        commands, inverters = [], dict[str, dict[str, Any]]()
        for name, value in self.settings.items():
            pattern, what = split_setting(name)
            if what in _OF_INVERTERS and pattern.startswith("pvsystem."):
                inverters.setdefault(pattern, {})[_OF_INVERTERS[what]] = value
            elif what != "size":
                text = (
                    f"[{' '.join(map(str, value))}]" if isinstance(value, list | tuple) else value
                )
                commands += [f"Edit {quoted(n)} {what}={text}" for n in _named(feeder, pattern)]
        feeder = _after(feeder, commands)
        for pattern, settings in inverters.items():
            feeder = feeder.with_inverter_control(pattern, **settings)
        return feeder

    def __str__(self) -> str:
        parts = [f"the feeder {self.feeder.name}"] if self.feeder else []
        parts += [*self.commands, *(f"{name} = {value}" for name, value in self.settings.items())]
        parts += [f"{u.kind} of {u.kw:,g} kW at {u.bus or u.customer}" for u in self.der]
        return listing(parts, 8, "; ") or "no change"

    @property
    def purpose(self) -> list[Any]:
        der = [unit.to_dict() for unit in self.der]
        return [self.feeder and self.feeder.script, self.commands, der, repr(dict(self.settings))]


def as_alternative(plan: Any) -> Alternative:
    """From itself, a feeder, a table of settings, or commands and DER, alone or in a list."""
    if isinstance(plan, Alternative):
        return plan
    if isinstance(plan, Feeder | Mapping):
        return Alternative(feeder=plan) if isinstance(plan, Feeder) else Alternative(settings=plan)
    parts = list(plan) if isinstance(plan, Iterable) and not isinstance(plan, str) else [plan]
    commands = [part for part in parts if not isinstance(part, DER)]
    return Alternative(commands=commands, der=[part for part in parts if isinstance(part, DER)])


def checked_plans(plans: Any) -> dict[str, Alternative]:
    """The feeder as it is comes first."""
    if not (isinstance(plans, Mapping) and 0 < len(plans) <= MAX_PLANS):
        raise ValueError(
            f"Name 1 to {MAX_PLANS:,} plans, as in {{'banks': ['edit capacitor.c1 kvar=900']}}."
        )
    found = {AS_IS: Alternative()}
    for name, plan in plans.items():
        if str(name).strip().lower() in map(str.lower, found):
            raise ValueError(f"The name {name!r} is taken, whatever its case. Choose another.")
        try:
            found[str(name).strip()] = as_alternative(plan)
        except ValueError as error:
            raise ValueError(f"Plan {name!r}: {error}") from None
    return found


def split_setting(name: str) -> tuple[str, str]:
    pattern, _, what = str(name).strip().lower().rpartition(":")
    if "." not in pattern or not what:
        raise ValueError(f"A setting is named like 'regcontrol.reg1:vreg', not {name!r}.")
    if what == "size" and pattern.startswith(("capacitor.", "line.", "transformer.", "reactor.")):
        raise ValueError(f"{name!r}: only loads and DER have a size. Set a property, such as kvar.")
    return pattern, what


def _named(feeder: Feeder, pattern: str) -> list[str]:
    """A whole name may be that of an object which only OpenDSS knows, such as an open tie."""
    if not {"*", "?"} & set(pattern):
        return [pattern]
    known = (*feeder.elements.names, *feeder.devices.names, *feeder.control_names)
    if not (names := list(filter(matcher(pattern), known))):
        raise ValueError(
            f"{pattern!r} matches nothing in {feeder.name}.{nearest_hint(pattern, known)}"
        )
    return names


def _after(feeder: Feeder, commands: Iterable[str]) -> Feeder:
    """Read again after these commands, with all that its script does not say."""
    if not (commands := tuple(commands)):
        return feeder
    if feeder.is_balanced:
        raise ValueError(
            f"{feeder.name} is a balanced case, which takes no OpenDSS command or property. Give "
            "another case, added DER or a :size."
        )
    read = read_changed(feeder, commands)
    for node in (n for n, live in zip(read.nodes, read.live, strict=True) if not live):
        if (bus := node.rpartition(".")[0]) not in feeder.topology.buses:
            hint = nearest_hint(bus, feeder.topology.buses) or " Check its name."
            raise ValueError(f"The bus {bus!r} is new, and nothing supplies it.{hint}")
    before = dict(zip(feeder.devices.names, feeder.devices.equipment, strict=True))
    equipment = list(read.devices.equipment)
    for k, name in enumerate(read.devices.names):
        if isinstance(known := before.get(name), WindTurbine):
            equipment[k] = known
        elif isinstance(known, Inverter) and isinstance(own := equipment[k], Inverter):
            equipment[k] = replace(own, daylight_kw=known.daylight_kw)
    read = replace(
        read,
        devices=replace(read.devices, equipment=tuple(equipment)),
        der=tuple(record for record in feeder.der if record.element in read.driver_index),
        held_controls=tuple(dict.fromkeys(feeder.held_controls + read.held_controls)),
        path=feeder.path,
        commands=feeder.commands + read.commands,
    )
    if read.head == feeder.head:
        return read
    try:
        return read.with_head([name for name, _ in feeder.head] or "source")
    except ValueError:  # The plan has switched the supply to another way.
        return read
