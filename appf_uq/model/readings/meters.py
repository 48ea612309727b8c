"""What meters would read at given inputs."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from appf_uq.base.names import nearest_hint
from appf_uq.base.runner import stop_if_abandoned
from appf_uq.engine.outputs import Meters, terminal_sensors
from appf_uq.engine.power_flow import PowerFlow
from appf_uq.grid.devices import VoltageHold
from appf_uq.grid.feeder import Feeder
from appf_uq.jit.lanes import Array

_TOLERANCE_PER_STD = 0.01
_VOLTAGE_NOISE_PU = 1e-6


class _Meter(NamedTuple):
    quantity: str
    sensors: list[Any]
    scale: float
    device: int = -1


class MeterModel:
    def __init__(self, study: Any, readings: pd.DataFrame) -> None:
        self._study, self._meters = study, []
        for where, place, quantity in readings[["place", "quantity"]].itertuples():
            try:
                self._meters.append(_meter(study.extended, place, quantity))
            except ValueError as error:
                raise ValueError(f"{where}: {error}") from None
        self.std = readings["std"].to_numpy()
        noise = [_noise(study.extended, *each) for each in zip(self._meters, self.std, strict=True)]
        sensors = (sensor for meter in self._meters for sensor in meter.sensors)
        self._output = Meters(sensors, np.concatenate(noise).tolist())
        self._ends = np.cumsum([len(meter.sensors) for meter in self._meters])
        self._is_voltage = (readings["quantity"] == "voltage_pu").to_numpy()
        self._least_std_pu = self.std[self._is_voltage].min(initial=1.0)
        self.may_step = bool(study.layout.uptakes)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "flow"}

    @cached_property
    def flow(self) -> PowerFlow:
        """One named solver on one thread repeats bit for bit."""
        own = self._study.flow
        if own.calls:
            return self._study.power_flow(outputs=[self._output])
        tol_pu = min(own.tol_pu, max(_TOLERANCE_PER_STD * self._least_std_pu, own.least_tol_pu))
        solver = "chord" if own.solver in ("auto", "appf") else own.solver
        options = {"solver": solver, "full_solver": None, "tol_pu": tol_pu, "threads": 1}
        return self._study.power_flow(outputs=[self._output], watch=own.nodes[:1], **options)

    def __call__(self, x: Array, positions: Array | None = None) -> tuple[Array, Array]:
        """The (samples, meters) values, NaN without a solution, and where the controls end.

        Given one row of ``positions`` or one for each sample, the controls are held there.
        """
        stop_if_abandoned()
        columns = self._study.columns(x)
        if positions is not None:
            positions = np.broadcast_to(positions, (len(x), positions.shape[-1]))
        solution = self.flow.solve_block(columns, positions=positions)
        phasors = solution.typical(self._output).astype(complex)
        values = np.empty((len(x), len(self._meters)))
        values[:, self._is_voltage] = abs(phasors[:, self._ends[self._is_voltage] - 1])
        if any(meter.device >= 0 for meter in self._meters):
            nominal_kva = self.flow.device_kw(columns) + 1j * self.flow.device_kw(columns, axis=1)
        for k in np.flatnonzero(~self._is_voltage):
            meter = self._meters[k]
            volts = phasors[:, self._ends[k] - len(meter.sensors) : self._ends[k]]
            if meter.device >= 0:
                kva = self._of_ports(meter.device, abs(volts), nominal_kva[:, meter.device])
                ends = np.array(meter.sensors)
                into = np.equal.outer(ends, np.unique(ends[:, 0])) * np.array([[1], [-1]])
                amperes = 1e3 * kva / np.where(volts == 0, 1, volts) @ into.sum(axis=1)
            else:
                volts, amperes = np.hsplit(volts, 2)
                kva = volts * amperes.conj() / 1e3
            total = kva.real if meter.quantity == "kw" else kva.imag
            is_current = meter.quantity == "current_a"
            values[:, k] = abs(amperes).max(axis=1) if is_current else total.sum(axis=1)
        return values * [meter.scale for meter in self._meters], solution.positions

    def _of_ports(self, device: int, voltage_v: Array, nominal_kva: Array) -> Array:
        devices = self._study.extended.devices
        base_v = devices.port_base_v[slice(*devices.port_start[device : device + 2])]
        p, q = devices.laws[devices.law_index[device]].multipliers(voltage_v / base_v)
        return (nominal_kva.real[:, None] * p + 1j * nominal_kva.imag[:, None] * q) / len(base_v)


def _noise(feeder: Feeder, meter: _Meter, std: float) -> Array:
    """The round-off in each sensor that is small beside a reading's std."""
    is_voltage = np.array([isinstance(sensor, tuple) for sensor in meter.sensors])
    base_v = max(feeder.base_v[sensor[0]] for sensor in meter.sensors if isinstance(sensor, tuple))
    std_a = std if meter.quantity == "current_a" else 1e3 * std / base_v / len(meter.sensors)
    return np.where(is_voltage, _VOLTAGE_NOISE_PU * base_v, _TOLERANCE_PER_STD * std_a)


def _meter(feeder: Feeder, place: str, quantity: str) -> _Meter:
    if quantity == "voltage_pu":
        node = _node(feeder, place)
        return _Meter(quantity, [(node, -1)], 1 / feeder.base_v[node])
    sources = {s.name: s.element for s in feeder.sources if s.element is not None}
    if len(sources) == 1:
        sources["source"] = next(iter(sources.values()))
    elements = {name: k for k, name in enumerate(feeder.elements.names)} | sources
    name, _, phase = (place, "", "") if place in elements else place.rpartition(".")
    scale = 1 / feeder.phases_per_node if quantity == "current_a" else None
    if name in elements and (not phase or phase.isdecimal()):
        sensors = _of_phase(feeder, terminal_sensors(feeder, elements[name], 1), name, phase)
        return _Meter(quantity, sensors, scale or (-1.0 if name in sources else 1.0))
    if place not in (devices := feeder.devices).names:
        hint = nearest_hint(place, [*elements, *devices.names]) or " Name it like 'line.l1'."
        raise ValueError(f"{place!r} is no source, branch or device of {feeder.name}.{hint}")
    device = devices.names.index(place)
    ports = devices.port_nodes[slice(*devices.port_start[device : device + 2])].tolist()
    equipment = devices.equipment[device]
    if not ports or isinstance(equipment, VoltageHold) or getattr(equipment, "response", None):
        raise ValueError(
            f"{place} is off or regulates its voltage, so its own power cannot be a reading. Give "
            "the flow in the line or transformer that feeds it."
        )
    sign = 1.0 if feeder.is_load[device] else -1.0
    return _Meter(quantity, list(map(tuple, ports)), scale or sign, device)


def _node(feeder: Feeder, place: str) -> int:
    if place in feeder.node_index:
        return feeder.node_index[place]
    own = [name for name in feeder.nodes if name.rpartition(".")[0] == place]
    if len(own) == 1:
        return feeder.node_index[own[0]]
    hint = f" Name one of {', '.join(own)}." if own else nearest_hint(place, feeder.nodes)
    raise ValueError(f"{place!r} is no node of {feeder.name}.{hint}")


def _of_phase(feeder: Feeder, sensors: list[Any], name: str, phase: str) -> list[Any]:
    if not phase:
        return sensors
    for voltage, current in zip(sensors, sensors[len(sensors) // 2 :], strict=False):
        if voltage[0] >= 0 and feeder.topology.node_phase[voltage[0]] == int(phase):
            return [voltage, current]
    raise ValueError(f"{name} is not on phase {phase}. Name its own, or leave the phase out.")
