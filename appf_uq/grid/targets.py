"""What a column of a power flow's inputs sets: ``load.x``, ``load.x:kw``, ``pvsystem.y:size``."""

from collections.abc import Sequence
from dataclasses import dataclass

from appf_uq.base.names import nearest_hint
from appf_uq.grid.devices import Inverter, VoltageHold, WindTurbine
from appf_uq.grid.feeder import Feeder

SET_BY_VALUE = frozenset({"pf", "speed", "pu"})
"""Quantities that are given as themselves. All others are factors, which multiply."""

IN_SERVICE = "in_service"

_QUANTITIES = {
    "load": ("kw", "kvar", "pf", "size"),
    "generator": ("kw", "kvar", "pf", "size"),
    "storage": ("kw", "kvar", "pf", "size"),
    "pvsystem": ("pf", "size"),
    "vsource": ("pu",),
    "isource": (),
}


@dataclass(frozen=True)
class Target:
    """One column.

    With no quantity, a factor scales a load's or generator's kW and kvar, a PV system's
    irradiance, or a source's voltage or current. ``size`` scales every rating of a PV system,
    and is a plain factor elsewhere. ``pf`` sets kvar to kW·tan(acos(pf)), negated for a negative
    pf. ``speed`` is a wind turbine's wind speed in m/s, and ``pu`` a source's voltage.
    ``impedance`` is a factor on the series impedance of a line or a transformer. An element is open
    where its ``in_service`` is under 0.5.
    """

    name: str
    element: str
    index: int
    """In ``feeder.devices``, ``feeder.sources`` or, for a branch, ``feeder.elements``."""
    quantity: str = ""
    leg: int | None = None
    """Counted from 0."""

    @property
    def is_source(self) -> bool:
        return self.element.startswith(("vsource.", "isource."))

    @property
    def is_branch(self) -> bool:
        return self.quantity == "impedance"

    @property
    def is_device(self) -> bool:
        return not (self.is_source or self.is_branch or self.is_outage)

    @property
    def is_outage(self) -> bool:
        return self.quantity == IN_SERVICE


def parse_targets(feeder: Feeder, names: Sequence[str]) -> tuple[Target, ...]:
    """Resolve names, whatever their letter case, or say what is wrong with the first bad one."""
    if isinstance(names, str):
        names = [names]
    targets = tuple(_parse(feeder, str(name).strip().lower()) for name in names)
    values: set[str] = set()
    for target in targets:
        if target.quantity in SET_BY_VALUE:
            if target.name in values:
                raise ValueError(f"{target.name!r} is set by two inputs. Keep one of them.")
            values.add(target.name)
    return targets


def _parse(feeder: Feeder, name: str) -> Target:
    known = feeder.driver_index
    element, _, suffix = (name, "", "") if name in known else name.rpartition(":")
    if suffix == IN_SERVICE:
        if element not in feeder.outage_index:
            raise ValueError(
                f"{feeder.name} has no enabled line, transformer, capacitor or generator named "
                f"{element!r}.{nearest_hint(element, feeder.outage_index)}"
            )
        return Target(name, element, feeder.outage_index[element], IN_SERVICE)
    if suffix == "impedance" or (element or name) in feeder.branch_index:
        return _branch(feeder, name)
    if element not in known:
        raise ValueError(
            f"{feeder.name} has no enabled load, generator, PV system, storage or source named "
            f"{element or name!r}.{nearest_hint(element or name, known)}"
        )
    index, count = known[element], len(feeder.devices.names)
    index -= count * (index >= count)
    if element == name:
        return Target(name, name, index)
    kind = element.partition(".")[0]
    allowed = list(_QUANTITIES[kind])
    devices = feeder.devices
    if kind in ("pvsystem", "storage") and isinstance(
        inverter := devices.equipment[index], Inverter
    ):
        allowed = [] if inverter.stores else allowed[bool(inverter.power_response) :]
    elif kind in ("load", "generator", "storage"):
        if isinstance(devices.equipment[index], WindTurbine):
            allowed.append("speed")
        holds = feeder.is_balanced and isinstance(devices.equipment[index], VoltageHold)
        if holds and suffix in ("kvar", "pf"):
            raise ValueError(
                f"{name!r} would have no effect: {element} holds a voltage, which decides its "
                "vars. Leave it out of the pattern."
            )
        legs = devices.port_start[index + 1] - devices.port_start[index]
        allowed += [str(leg + 1) for leg in range(legs)]
    if suffix not in allowed:
        choices = ", ".join(f":{choice}" for choice in allowed) or "no suffix"
        raise ValueError(f"{name!r} cannot vary: {element} takes {choices}.")
    if suffix.isdigit():
        return Target(name, element, index, leg=int(suffix) - 1)
    return Target(name, element, index, quantity=suffix)


def _branch(feeder: Feeder, name: str) -> Target:
    known, element = feeder.branch_index, name.removesuffix(":impedance")
    if name == element:
        element = name if name in known else name.rpartition(":")[0]
        raise ValueError(f"{name!r} cannot vary. For its impedance, write '{element}:impedance'.")
    if element not in known:
        raise ValueError(
            f"{feeder.name} has no enabled line or transformer named {element!r}, and only those "
            f"take :impedance.{nearest_hint(element, known)}"
        )
    return Target(name, element, known[element], "impedance")
