"""What a plan changes in a feeder."""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

from appf_uq.balanced.resizing import resized
from appf_uq.base.arguments import is_number
from appf_uq.base.names import matcher, nearest_hint
from appf_uq.base.words import listing
from appf_uq.grid.adding.der import DER, PV, default_name
from appf_uq.grid.devices import Inverter, WindTurbine
from appf_uq.grid.feeder import Feeder
from appf_uq.grid.script_syntax import BASE_CASE_BEGINS, quoted
from appf_uq.opendss.properties import is_yes, written
from appf_uq.opendss.reader import read_changed
from appf_uq.opendss.resizing import resizing_commands

AS_IS = "as is"
MAX_PLANS = 1000
_OF_INVERTERS = {"volt_var": "volt_var", "volt_watt": "volt_watt", "pf": "power_factor"}
_REPLACED: dict[str, Any] = {"pf": {"volt_var": None}, "volt_var": {"power_factor": 1.0}}
_BRANCHES = ("line.", "transformer.")
_MOST_BRANCH_SIZE = 1000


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
        A line or a transformer of size 2 has twice its rating and half its impedance, and
        ``closed`` switches it.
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
        for name, value in self.settings.items():
            if _is_branch_size(name) and not (is_number(value) and 0 < value <= _MOST_BRANCH_SIZE):
                raise ValueError(
                    f"{name} must lie above 0 and up to {_MOST_BRANCH_SIZE:,}, such as 2 for twice "
                    f"the rating at half the impedance, not {value!r}."
                )

    @property
    def sizes(self) -> dict[str, float]:
        """Of devices, by pattern."""
        named = {split_setting(n): v for n, v in self.settings.items() if not _is_branch_size(n)}
        return {pattern: value for (pattern, what), value in named.items() if what == "size"}

    def applied_to(self, feeder: Feeder) -> Feeder:
        """With all changes but ``sizes``, which are factors in the power flow."""
        feeder = _after(self.feeder or feeder, self.commands).with_der(self.der)
        commands, inverters, branch_sizes = [], dict[str, dict[str, Any]](), dict[str, float]()
        for name, value in self.settings.items():
            pattern, what = split_setting(name)
            if _is_of_inverters(name):
                inverters.setdefault(pattern, {})[_OF_INVERTERS[what]] = value
            elif _is_branch_size(name):
                branch_sizes |= dict.fromkeys(_matches(pattern, feeder, feeder.branch_index), value)
            elif what == "closed" and pattern.startswith(_BRANCHES):
                commands += _switching(_named(feeder, pattern), is_yes(name, value))
            elif what != "size":
                text = written(pattern, what, value)
                commands += [f"Edit {quoted(n)} {what}={text}" for n in _named(feeder, pattern)]
        feeder = _resized(feeder, commands, branch_sizes)
        for pattern, settings in inverters.items():
            feeder = feeder.with_inverter_control(pattern, **settings)
        return feeder

    def beside(self, feeder: Feeder, units: Sequence[DER]) -> tuple["Alternative", tuple[DER, ...]]:
        """Its changes of the feeder, and DER that are added later with its inverter settings."""
        settings, units = dict(self.settings), tuple(units)
        for name in filter(_is_of_inverters, self.settings):
            pattern, what = split_setting(name)
            fits = matcher(pattern)
            change = _REPLACED.get(what, {}) | {_OF_INVERTERS[what]: self.settings[name]}
            reached = [isinstance(u, PV) and fits(u.element) for u in units]
            units = tuple(
                replace(unit, **change) if is_reached else unit
                for unit, is_reached in zip(units, reached, strict=True)
            )
            is_alone = not (self.feeder or self.der or any(map(fits, feeder.devices.names)))
            if any(reached) and is_alone:
                del settings[name]
        taken = {unit.name for unit in units}
        der = [
            unit.copy_with(name=f"{default_name(unit)}_of_plan")
            if not unit.name and default_name(unit) in taken
            else unit
            for unit in self.der
        ]
        return replace(self, der=der, settings=settings), units

    @property
    def parts(self) -> list[str]:
        parts = [f"the feeder {self.feeder.name}"] if self.feeder else []
        parts += [*self.commands, *(f"{name} = {value}" for name, value in self.settings.items())]
        return parts + [_der_words(unit) for unit in self.der]

    def __str__(self) -> str:
        return listing(self.parts, 8, "; ") or "no change"

    @property
    def purpose(self) -> list[Any]:
        der = [unit.to_dict() for unit in self.der]
        return [self.feeder and self.feeder.script, self.commands, der, repr(dict(self.settings))]


def _der_words(unit: DER) -> str:
    said = "kind", "kw", "bus", "customer", "name"
    settings = [
        f"{key} {value:,g}" if is_number(value) else key if value is True else f"{key} {value}"
        for key, value in unit.to_dict().items()
        if key not in said
    ]
    plant = f"{unit.kind} of {unit.kw:,g} kW at {unit.bus or unit.customer}"
    return plant + f" with {', '.join(settings)}" * bool(settings)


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
        with blaming(name):
            found[str(name).strip()] = as_alternative(plan)
    return found


class PlanError(ValueError):
    """A job with this plan can never finish, so its checkpoint is of no use."""


@contextmanager
def blaming(name: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise PlanError(f"Plan {name!r}: {error}") from None


def split_setting(name: str) -> tuple[str, str]:
    pattern, _, what = str(name).strip().lower().rpartition(":")
    if "." not in pattern or not what:
        raise ValueError(f"A setting is named like 'regcontrol.reg1:vreg', not {name!r}.")
    if what == "size" and pattern.startswith(("capacitor.", "reactor.")):
        raise ValueError(
            f"{name!r}: only loads, DER, lines and transformers have a size. Set its kvar."
        )
    return pattern, what


def _is_branch_size(name: str) -> bool:
    pattern, what = split_setting(name)
    return what == "size" and pattern.startswith(_BRANCHES)


def _is_of_inverters(name: str) -> bool:
    pattern, what = split_setting(name)
    return what in _OF_INVERTERS and pattern.startswith("pvsystem.")


def _switching(names: list[str], closes: bool) -> list[str]:
    """A tie may have been opened at either end, or disabled."""
    verbs = ("Enable {}", "Close {} 1", "Close {} 2") if closes else ("Enable {}", "Open {} 1")
    return [verb.format(quoted(name)) for name in names for verb in verbs]


def _named(feeder: Feeder, pattern: str) -> list[str]:
    """A whole name may be that of an object which only OpenDSS knows, such as an open tie."""
    if not {"*", "?"} & set(pattern):
        return [pattern]
    known = (*feeder.elements.names, *feeder.devices.names, *feeder.control_names)
    return _matches(pattern, feeder, known)


def _matches(pattern: str, feeder: Feeder, known: Collection[str]) -> list[str]:
    if not (names := [pattern] if pattern in known else list(filter(matcher(pattern), known))):
        raise ValueError(
            f"{pattern!r} matches nothing in {feeder.name}.{nearest_hint(pattern, known)}"
        )
    return names


def _resized(feeder: Feeder, commands: list[str], sizes: Mapping[str, float]) -> Feeder:
    """A size is a factor on the branch as the commands leave it. One reading does where it can."""
    if feeder.is_balanced:
        return resized(_after(feeder, commands), sizes)
    if any(each.startswith(f"Edit {quoted(name)} ") for name in sizes for each in commands):
        feeder, commands = _after(feeder, commands), []
    return _after(feeder, [*commands, *resizing_commands(feeder, sizes)])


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
    # A script from an earlier release keeps its base case, which disables the held controls.
    still_disabled = () if BASE_CASE_BEGINS in feeder.snapshot_script else feeder.held_controls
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
        held_controls=tuple(dict.fromkeys(still_disabled + read.held_controls)),
        path=feeder.path,
        commands=feeder.commands + read.commands,
    )
    if read.head == feeder.head:
        return read
    try:
        return read.with_head([name for name, _ in feeder.head] or "source")
    except ValueError:  # The plan has switched the supply to another way.
        return read
