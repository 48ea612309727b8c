"""Tables of the PV inverters and voltage-holding generators, for kernels and for NumPy."""

from collections.abc import Sequence

import numpy as np

from appf_uq.engine.circuit.network import BASE_KVA, Network
from appf_uq.engine.kernels.inverters import (
    HOLD_ROUNDS,
    HOLD_TOLERANCE_PU,
    RESPONDER,
    inverter_output,
)
from appf_uq.grid.devices import Curve, Inverter, VoltageHold
from appf_uq.jit.lanes import Array

UNLIMITED = 1e30
"""The value of a volt-watt curve that an inverter does not have."""

_POWERS = {"kva": "kva", "kvar": "kvar", "max_kw": "max_kw", "max_kvar": "max_kvar"}
_POWERS |= {"max_absorbed_kvar": "max_absorbed_kvar", "no_vars_below": "no_vars_below_kw"}
_POWERS |= {"full_vars_from": "full_vars_from_kw"}


def inverter_table(inverters: Sequence[Inverter]) -> Array:
    table = np.zeros(len(inverters), RESPONDER)
    for field, attribute in _POWERS.items():
        table[field] = [getattr(inverter, attribute) / BASE_KVA for inverter in inverters]
    for priority in ("var", "watt", "pf"):
        table[f"keeps_{priority}"] = [inverter.priority == priority for inverter in inverters]
    table["kvar"] *= [inverter.power_factor is None for inverter in inverters]
    table["watt_base"] = table["kva"]
    table["daylight"] = [inverter.daylight_kw / BASE_KVA or UNLIMITED for inverter in inverters]
    for k, inverter in enumerate(inverters):
        row, response = table[k], inverter.response
        if inverter.vars_need_sun:
            row["no_vars_below"] = max(row["no_vars_below"], 1e-12)
        if response and response.volt_var:
            row["kvar"] = 0.0
            row["var_of_limit" if response.var_base == "limit" else "var_of_headroom"] = 1.0
        if response and response.volt_watt:
            bases = {"pmpp": inverter.pmpp_kw, "max_kw": inverter.max_kw, "kva": inverter.kva}
            row["watt_base"] = bases.get(response.watt_base, 0.0) / BASE_KVA
            row["watt_of_available"] = response.watt_base == "available"
    return table


class Responders:
    """The devices whose output follows a voltage: smart inverters, then voltage holders."""

    def __init__(self, network: Network) -> None:
        devices = network.feeder.devices
        owners = devices.port_device[network.ports]
        present = [(int(k), devices.equipment[k]) for k in np.unique(owners)]
        smart = {k: e for k, e in present if isinstance(e, Inverter) and e.response}
        holders = {k: e for k, e in present if isinstance(e, VoltageHold)}
        self.devices = np.array([*smart, *holders], np.intp)
        self.table = np.concatenate(
            [inverter_table(list(smart.values())), np.zeros(len(holders), RESPONDER)]
        )
        curves = [[_hinges(None, 0.0), _hinges(None, UNLIMITED)] for _ in self.devices]
        sensed: list[tuple[float, ...]] = []
        for k, inverter in enumerate(smart.values()):
            response = inverter.response
            assert response is not None
            curves[k] = [_hinges(response.volt_var, 0.0), _hinges(response.volt_watt, UNLIMITED)]
            extreme = self.table["extreme"][k] = {"max": 1, "min": -1}.get(
                response.sensed_choice, 0
            )
            for first, second, base_v in response.sensors:
                weight = network.feeder.base_v[max(first, second)] / base_v
                weight /= 1 if extreme else len(response.sensed_nodes)
                sensed.append((k, *network.unknown[[first, second]], weight))
        for k, (device, hold) in enumerate(holders.items(), len(smart)):
            row, ports = self.table[k], np.flatnonzero(owners == device)
            row["holds_voltage"], row["target_pu"] = True, hold.target_pu
            row["max_kvar"] = hold.max_kvar / BASE_KVA
            row["max_absorbed_kvar"] = -hold.min_kvar / BASE_KVA
            row["anchor_q"] = -devices.kvar[device] / BASE_KVA
            for port in ports:
                weight = np.sqrt(network.port_scale[port]) / len(ports)
                sensed.append((k, *network.port_nodes[port], weight))

        columns = np.array(sensed, float).reshape(-1, 4)
        self.sensed_owner = columns[:, 0].astype(np.intp)
        self.sensed_nodes = columns[:, 1:3].astype(np.intp)
        self.sensed_weight = columns[:, 3]
        bounds = np.searchsorted(self.sensed_owner, np.arange(len(self.devices) + 1))
        self.table["sensed_start"], self.table["sensed_end"] = bounds[:-1], bounds[1:]
        knots = max((len(points) for pair in curves for points in pair), default=1)
        self.curves = np.zeros((len(self.devices), 2, knots, 2))
        for k, pair in enumerate(curves):
            for axis, points in enumerate(pair):
                self.curves[k, axis, : len(points)] = points

    def __len__(self) -> int:
        return len(self.devices)

    def sensed_phasors(self, voltage: Array) -> Array:
        return voltage[..., self.sensed_nodes[:, 0]] - voltage[..., self.sensed_nodes[:, 1]]

    def weights(self, magnitudes: Array) -> Array:
        """What each sensed magnitude counts. Where an extreme is taken, only that one does."""
        extreme, starts = self.table["extreme"][self.sensed_owner], self.table["sensed_start"]
        if not extreme.any():
            return self.sensed_weight
        signed = extreme * magnitudes * self.sensed_weight
        leads = signed == np.maximum.reduceat(signed, starts, axis=-1)[..., self.sensed_owner]
        ties = np.add.reduceat(leads, starts, axis=-1, dtype=int)[..., self.sensed_owner]
        return self.sensed_weight * np.where(extreme, leads / np.maximum(ties, 1), 1.0)

    def average(self, magnitudes: Array, changes: Array | None = None) -> Array:
        """Each device's voltage from the magnitudes that it senses, or its change from theirs."""
        if not len(self):
            return magnitudes
        weighted = (magnitudes if changes is None else changes) * self.weights(magnitudes)
        return np.add.reduceat(weighted, self.table["sensed_start"], axis=-1)

    def change(self, voltage: Array, deviation: Array) -> Array:
        """How a small deviation from ``voltage`` moves each device's voltage."""
        sensed = self.sensed_phasors(voltage)
        changes = (self.sensed_phasors(deviation) * np.exp(-1j * np.angle(sensed))).real
        return self.average(np.abs(sensed), changes)

    def holding_vars(self, present: Array, v: Array, coupling: Array) -> Array:
        """The Q within limits that brings the holders' voltages from ``v`` to their targets."""
        first, q = len(self) - len(coupling), present.copy()
        holders = self.table[first:]
        error = holders["target_pu"] - v[first:]
        for _ in range(HOLD_ROUNDS):
            largest = 0.0
            for k, (low, high) in enumerate(holders[["max_absorbed_kvar", "max_kvar"]].tolist()):
                change = (
                    min(max(q[first + k] + error[k] / coupling[k, k], -low), high) - q[first + k]
                )
                q[first + k] += change
                error -= coupling[:, k] * change
                largest = max(largest, abs(change * coupling[k, k]))
            if not largest > HOLD_TOLERANCE_PU:
                break
        return q

    def inverter_outputs(self, drive: Array, v: Array) -> tuple[Array, Array]:
        """P and Q at voltages v; zero for the voltage holders."""
        points = self.curves
        hinges = points[:, :, 1:, 1] * np.maximum(v[..., None, None] - points[:, :, 1:, 0], 0.0)
        values = points[:, :, 0, 0] + points[:, :, 0, 1] * v[..., None] + hinges.sum(axis=-1)
        rows = (self.table[name] for name in ("available_row", "size_row", "var_ratio_row"))
        available, size, var_ratio = (drive[..., row] for row in rows)
        return inverter_output(self.table, available, size, var_ratio, *np.moveaxis(values, -1, 0))

    @property
    def narrowest_pu(self) -> float:
        """The least width of a curve's inner segment that has a slope."""
        slopes = np.cumsum(self.curves[..., 1], axis=-1)[..., 1:-1]
        widths = np.diff(self.curves[..., 1:, 0], axis=-1)
        return float(widths[(abs(slopes) > 1e-9) & (widths > 0)].min(initial=np.inf))

    def steepest_slopes(self) -> Array:
        """(devices, 2): the most Q and P that a unit of voltage can change, at size 1."""
        slopes = np.abs(np.cumsum(self.curves[..., 1], axis=-1)).max(axis=-1)
        return slopes * self.table["kva"][:, None]


def _hinges(curve: Curve | None, default: float) -> list[tuple[float, float]]:
    """Intercept and slope, then each inner point's x and change of slope."""
    if curve is None or len(curve.x) == 1:
        return [(curve.y[0] if curve else default, 0.0)]
    slopes = np.diff(curve.y) / np.maximum(np.diff(curve.x), 1e-6)
    knots = zip(curve.x[1:-1], np.diff(slopes), strict=True)
    return [(curve.y[0] - slopes[0] * curve.x[0], slopes[0]), *knots]
