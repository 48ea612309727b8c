"""Turns inputs into OpenDSS properties.

This shares no code with the engine's reading of the same inputs, because it is the engine's oracle.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from appf_uq.grid.devices import Inverter, VoltageHold, WindTurbine
from appf_uq.grid.feeder import Feeder
from appf_uq.grid.script_syntax import quoted
from appf_uq.grid.targets import SET_BY_VALUE, Target
from appf_uq.opendss.binding import Engine, Item
from appf_uq.opendss.impedances import series_impedances
from appf_uq.opendss.reading.devices import Multipliers
from appf_uq.opendss.reading.inverters import sliver_of_headroom, takes_vars_left

Values = NDArray[np.float64]

_SMALLEST_SIZE = 1e-12
"""OpenDSS divides by an inverter's kVA."""
_NEVER_FULL = "DispMode=External %IdlingkW=0 %Reserve=0 %Stored=50 %CutIn=0 %CutOut=0"
_UNLIMITED_STORAGE = (
    f"{_NEVER_FULL} kVA=1e9 kvarMax=1e9 kvarMaxAbs=1e9 %kWRated=1e12 %PMinNoVars=0 "
    "%PMinkvarMax=0 VarFollowInverter=no"
)
_LAW_PROPERTIES = {
    "load": "model vminpu vmaxpu vlowpu cvrwatts cvrvars zipv status growth",
    "generator": "model vminpu vmaxpu status dispmode dispvalue forceon",
    "storage": "model vminpu vmaxpu limitcurrent",
}


@dataclass(frozen=True)
class Setting:
    """One property of several objects of one class."""

    kind: str
    names: Sequence[str]
    name: str
    values: Values
    """(samples, objects)."""


class Settings:
    """``setup`` prepares the circuit once, and ``of`` and ``edits`` give each sample's changes."""

    def __init__(self, engine: Engine, feeder: Feeder, targets: Sequence[Target]) -> None:
        self.setup: list[str] = []
        self._feeder, self._targets = feeder, targets
        columns: dict[str, dict[str | int, list[int]]] = {}
        branches: dict[str, list[int]] = {}
        for column, target in enumerate(targets):
            if target.is_branch:
                branches.setdefault(target.element, []).append(column)
                continue
            has_legs = target.leg is not None and len(self._ports(target.index)) > 1
            key = target.leg if has_legs and target.leg is not None else target.quantity
            columns.setdefault(target.element, {}).setdefault(key, []).append(column)
        self._columns = columns
        impedances = series_impedances(engine, list(branches))
        self._branches = list(zip(impedances, branches.values(), strict=True))
        self._index = {target.element: target.index for target in targets}
        self._multipliers = Multipliers(engine)
        self._base: dict[str, tuple[float, ...]] = {}
        self._proportional: list[str] = []
        """Loads that keep their power factor, so that their kW says it all."""
        for name in columns:
            self._prepare(engine.find(name))
        self._others = sorted(columns.keys() - self._proportional, key=self._index.__getitem__)
        self._proportional_kw = np.array([self._base[name][0] for name in self._proportional])
        factors = [
            columns[name].get("", []) + columns[name].get("size", []) for name in self._proportional
        ]
        # Padded with the index of a column of ones.
        depth = max(map(len, factors), default=0)
        self._factor_columns = np.array(
            [[*f, *[-1] * (depth - len(f))] for f in factors], np.intp
        ).T

        for name, inverter in zip(feeder.devices.names, feeder.devices.equipment, strict=True):
            if not isinstance(inverter, Inverter):
                continue
            if takes_vars_left(inverter):
                # Else OpenDSS can stop wherever earlier vars have cut the watts.
                self.setup.append(f"Edit {quoted(name)} WattPriority=yes PFPriority=no")
                if getattr(inverter.response, "watt_base", "") != "max_kw":
                    self.setup.append(sliver_of_headroom(engine.find(name)))
            if inverter.daylight_kw and _in_daylight(inverter, 1.0):
                self.setup.append(f"Edit {quoted(name)} %PMinNoVars=0")
            if name in columns and not inverter.stores:
                # With one threshold, whether it runs no longer depends on the sample before.
                share = 100 * inverter.stop_below_kw / inverter.kva
                self.setup.append(f"Edit {quoted(name)} %CutIn={share!r} %CutOut={share!r}")

    def usable(self, inputs: Values) -> NDArray[np.bool_]:
        """The samples whose inputs all have a meaning."""
        usable = np.asarray(np.isfinite(inputs).all(axis=1))
        for column, target in enumerate(self._targets):
            if target.quantity == "pf":
                usable &= (inputs[:, column] != 0) & (abs(inputs[:, column]) <= 1)
            elif target.quantity == "size" and target.element.startswith("pvsystem."):
                usable &= inputs[:, column] >= 0
            elif target.is_branch:
                usable &= inputs[:, column] > 0
        return usable

    def edits(self, sample: Values) -> list[str]:
        """The statements that give lines and transformers one sample's impedances."""
        return [each.command(sample[columns].prod()) for each, columns in self._branches]

    def of(self, inputs: Values) -> list[Setting]:
        """In the order in which they must be set."""
        settings = []
        if self._proportional:
            padded = np.column_stack([inputs, np.ones(len(inputs))])
            kw = self._proportional_kw
            for columns in self._factor_columns:
                kw = kw * padded.take(columns, axis=1)
            settings.append(Setting("load", self._proportional, "kw", kw))
        grouped: dict[tuple[str, str], dict[str, Values]] = {}
        with np.errstate(all="ignore"):
            for element in self._others:
                for name, key, values in self._values(element, inputs):
                    grouped.setdefault((name.partition(".")[0], key), {})[name] = values
        # kW and kVA come first, because setting them changes kvar and its limits.
        for kind, key in sorted(grouped, key=lambda group: group[1] not in ("kw", "kva")):
            group = grouped[kind, key]
            settings.append(Setting(kind, list(group), key, np.column_stack(list(group.values()))))
        return settings

    def _ports(self, device: int) -> range:
        return range(*self._feeder.devices.port_start[device : device + 2])

    def _prepare(self, item: Item) -> None:
        name, keys = item.name, self._columns[item.name].keys()
        if item.kind in ("vsource", "isource", "pvsystem"):
            main = {"vsource": "pu", "isource": "amps", "pvsystem": "irradiance"}[item.kind]
            self._base[name] = (item.number(main),)
            return
        if isinstance(battery := self._feeder.devices.equipment[self._index[name]], Inverter):
            self._base[name] = (battery.dc_kw,)
            self.setup.append(f"Edit {quoted(name)} {_NEVER_FULL} kW={battery.dc_kw!r}")
            return
        kw, kvar = item.number("kw"), item.number("kvar")
        # Some models take the circuit's multiplier for P but not for Q.
        fixed_q = item.integer("model") in {"load": (6, 7), "generator": (4, 5)}.get(item.kind, ())
        self._base[name] = (kw, kvar, self._multipliers.of(item) if fixed_q else 1.0)
        if item.kind == "load" and keys <= {"", "size"} and kw > 0.05 * abs(kvar):
            self._proportional.append(name)
        if item.kind == "storage":
            self.setup.append(f"Edit {quoted(name)} {_UNLIMITED_STORAGE} kW={kw!r} kvar={kvar!r}")
        for leg in self._legs(name):
            self.setup.append(self._companion(item, leg))

    def _legs(self, name: str) -> list[int]:
        """The legs that get a companion: a one-phase device that carries their difference."""
        if isinstance(self._feeder.devices.equipment[self._index[name]], VoltageHold):
            return list(range(len(self._ports(self._index[name]))))  # Its kW would reset its vars.
        return [key for key in self._columns[name] if isinstance(key, int)]

    def _companion(self, item: Item, leg: int) -> str:
        devices, nodes = self._feeder.devices, self._feeder.nodes
        port = self._ports(self._index[item.name])[leg]
        numbers = [nodes[k].rpartition(".")[2] if k >= 0 else "0" for k in devices.port_nodes[port]]
        bus = ".".join([item.text("bus1").partition(".")[0], *numbers])
        law = {key: item.text(key) for key in _LAW_PROPERTIES[item.kind].split()}
        if item.kind == "generator" and law["model"] == "3":
            law |= {"model": "1", "vminpu": "1e-3", "vmaxpu": "1e3"}
        written = [f'{key}="{value.strip("[]")}"' for key, value in law.items() if value]
        if item.kind == "storage":
            written.append(_UNLIMITED_STORAGE)
        return (
            f"New {quoted(_leg_name(item.name, leg))} phases=1 conn=wye bus1={quoted(bus)} "
            f"kV={devices.port_base_v[port] / 1000:.17g} {' '.join(written)} kW=0 kvar=0"
        )

    def _values(self, name: str, inputs: Values) -> Iterator[tuple[str, str, Values]]:
        """Object, property and values for everything that one element's inputs set."""
        columns, base = self._columns[name], self._base[name]
        given: dict[str | int, Any] = {k: inputs[:, c].prod(axis=1) for k, c in columns.items()}
        value = {key: given.pop(key) for key in SET_BY_VALUE & given.keys()}
        factor = given.get("", np.ones(len(inputs)))
        if name.startswith(("vsource.", "isource.")):
            yield name, "pu" if name[0] == "v" else "amps", factor * value.get("pu", base[0])
            return
        equipment = self._feeder.devices.equipment[self._index[name]]
        if isinstance(equipment, Inverter):
            if "" in given:
                yield name, "kw" if equipment.stores else "irradiance", factor * base[0]
            if "" in given and equipment.daylight_kw:
                percent = 100 * equipment.no_vars_below_kw / equipment.pmpp_kw
                yield name, "%pminnovars", np.where(_in_daylight(equipment, factor), 0.0, percent)
            if "size" in given:
                size = np.maximum(given["size"], _SMALLEST_SIZE)
                yield name, "kva", size * equipment.kva
                yield name, "pmpp", size * equipment.pmpp_kw
                yield name, "kvarmax", size * equipment.max_kvar
                yield name, "kvarmaxabs", size * equipment.max_absorbed_kvar
            if equipment.power_response or (equipment.response and equipment.response.volt_var):
                return
            if "pf" in value:
                yield name, "pf", value["pf"]
            elif "size" in given and equipment.power_factor is None:
                yield name, "kvar", size * equipment.kvar
            return

        kw, kvar = base[:2]
        if isinstance(equipment, WindTurbine) and "speed" in value:
            curve = equipment.power_curve
            output = equipment.rated_kw * np.interp(value["speed"], curve.x, curve.y, 0, 0)
            kw, kvar = output, output * (kvar / kw if kw else 0.0)
        factor = factor * given.get("size", 1.0)
        kws, kvars = kw * factor * given.get("kw", 1.0), kvar * factor * given.get("kvar", 1.0)
        if "pf" in value:
            kvars = kws * base[2] * np.tan(np.arccos(abs(value["pf"]))) * np.sign(value["pf"])
        own_kw, own_kvar = kws, kvars
        if isinstance(equipment, VoltageHold):
            own_kw, kvars, own_kvar = np.full(len(inputs), base[0]), 0 * kws, 0 * kws
        else:
            yield name, "kw", kws
            yield name, "kvar", kvars
        count = len(self._ports(self._index[name]))
        for leg in self._legs(name):
            share = given.get(leg, 1.0)
            yield _leg_name(name, leg), "kw", (kws * share - own_kw) / count
            yield _leg_name(name, leg), "kvar", (kvars * share - own_kvar) / count


def _in_daylight(inverter: Inverter, sun: Any) -> Any:
    dc_kw = sun * inverter.dc_kw
    efficiency = inverter.efficiency(dc_kw / inverter.kva) if inverter.efficiency else 1.0
    return np.greater(dc_kw * efficiency, inverter.daylight_kw)


def _leg_name(name: str, leg: int) -> str:
    return f"{name}_appf_uq_leg{leg + 1}"
