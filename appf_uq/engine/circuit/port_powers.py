"""From a sample's inputs to what drives the equations.

The drive of a sample is a row of numbers: its inputs as they are, then values derived from them,
then a constant 1, then the P and Q of each responder. A port's P and Q are each a constant times
one of these, so that the usual study, with one factor per load, derives nothing.
"""

from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from appf_uq.engine.circuit.impedances import Impedances
from appf_uq.engine.circuit.network import BASE_KVA, Network
from appf_uq.engine.circuit.responders import UNLIMITED, Responders, inverter_table
from appf_uq.engine.kernels.inverters import inverter_output
from appf_uq.grid.devices import Inverter, WindTurbine
from appf_uq.grid.inverters import following_power
from appf_uq.grid.targets import Target
from appf_uq.jit.kernel import kernel
from appf_uq.jit.lanes import Array

Product = tuple[int, ...]
"""The inputs whose terms multiply."""


class Drive:
    def __init__(self, network: Network, targets: Sequence[Target]) -> None:
        self.network, self.targets = network, tuple(targets)
        self.responders = Responders(network)
        devices = network.feeder.devices
        by_device: dict[int, list[int]] = defaultdict(list)
        by_source: dict[int, list[int]] = defaultdict(list)
        by_branch: dict[int, list[int]] = {element: [] for element in network.varied_elements}
        for column, target in enumerate(targets):
            group = by_source if target.is_source else by_branch if target.is_branch else by_device
            if not target.is_outage:  # Another power flow solves such samples.
                group[target.index].append(column)
        self._branches = _Products([tuple(columns) for columns in by_branch.values()])
        self.branch_columns = np.flatnonzero([target.is_branch for target in targets])
        self._valued = [k for k, t in enumerate(targets) if t.quantity in ("pf", "speed", "pu")]
        self._sources = _Products([tuple(columns) for columns in by_source.values()])
        self.varied_sources = np.array(list(by_source), np.intp)

        smart = [int(k) for k in self.responders.devices[~self.responders.table["holds_voltage"]]]
        plain = [k for k in by_device if isinstance(devices.equipment[k], Inverter)]
        plain = sorted(set(plain) - set(smart))
        self._plain, self._smart = (_Panels(self, group, by_device) for group in (plain, smart))

        power, products = self._port_products(by_device)
        direct: dict[Product, int] = {(k,): k for k in range(len(targets))}
        for k in self._valued:
            del direct[k,]
        wanted = [p for p in dict.fromkeys(products.values()) if p and p not in direct]
        self._products = _Products(wanted)
        sizes = [len(targets), len(wanted), len(by_source), *[len(plain)] * 2, *[len(smart)] * 3]
        first = np.cumsum([*sizes, len(by_branch), 1])
        self.impedances = Impedances(network, int(first[-3]))
        self.source_rows = np.arange(first[1], first[2])
        self.one_row = int(first[-2])
        self.row_count = self.one_row + 1 + 2 * len(self.responders)
        row_of: dict[Product, int] = {(): self.one_row, **direct}
        row_of |= {product: first[0] + k for k, product in enumerate(wanted)}
        rows = np.full(power.shape, self.one_row)
        if products:
            rows[tuple(np.array(list(products)).T)] = [row_of[p] for p in products.values()]

        table = self.responders.table
        for offset, name in enumerate(("available_row", "size_row", "var_ratio_row")):
            table[name] = self.one_row
            table[name][: len(smart)] = first[4 + offset] + np.arange(len(smart))
        table["output_row"] = first[-1] + 2 * np.arange(len(table))
        outputs = [(k, axis, first[2 + axis] + j) for j, k in enumerate(plain) for axis in (0, 1)]
        for k, device in zip(self.responders.devices, table, strict=True):
            axes = (1,) if device["holds_voltage"] else (0, 1)
            outputs += [(k, axis, device["output_row"] + axis) for axis in axes]
        for k, axis, row in outputs:
            ports = slice(devices.port_start[k], devices.port_start[k + 1])
            rows[ports, axis], power[ports, axis] = row, -1 / max(ports.stop - ports.start, 1)
        self.port_rows, self.port_power = rows[network.ports], power[network.ports]
        """(ports, 2): P and Q are ``port_power`` times the drive at ``port_rows``."""

    def _port_products(
        self, by_device: dict[int, list[int]]
    ) -> tuple[Array, dict[tuple[int, int], Product]]:
        """Each port's nominal P and Q, and by (port, axis) the inputs that multiply them."""
        devices = self.network.feeder.devices
        legs = np.diff(devices.port_start)
        power = np.column_stack([devices.kw, devices.kvar]) / np.maximum(legs, 1)[:, None]
        power = np.repeat(power / BASE_KVA, legs, axis=0)
        products: dict[tuple[int, int], Product] = {}
        starts = devices.port_start.tolist()
        for device, columns in by_device.items():
            equipment = devices.equipment[device]
            if isinstance(equipment, Inverter):
                continue
            quantities = {self.targets[k].quantity for k in columns}
            for leg, port in enumerate(range(starts[device], starts[device + 1])):
                mine = tuple(k for k in columns if self.targets[k].leg in (None, leg))
                products[port, 0] = products[port, 1] = mine
                if quantities == {""}:
                    continue
                if isinstance(equipment, WindTurbine) and "speed" in quantities:
                    ratio = power[port, 1] / power[port, 0] if power[port, 0] else 0.0
                    power[port] = np.array([-1, -ratio]) * equipment.rated_kw / BASE_KVA
                    power[port] /= legs[device]
                products[port, 0] = self.select(mine, exclude=("kvar", "pf"))
                if "pf" in quantities:
                    power[port, 1] = power[port, 0]
                else:
                    products[port, 1] = self.select(mine, exclude=("kw",))
        return power, products

    def select(self, columns: Sequence[int], *, exclude: Sequence[str]) -> Product:
        return tuple(k for k in columns if self.targets[k].quantity not in exclude)

    @property
    def base_inputs(self) -> Array:
        """The inputs that give the base case."""
        feeder, values = self.network.feeder, np.ones(len(self.targets))
        for k in self._valued:
            target = self.targets[k]
            if target.quantity == "pu":
                values[k] = feeder.sources[target.index].voltage_pu
                continue
            kw, kvar = feeder.devices.kw[target.index], feeder.devices.kvar[target.index]
            equipment = feeder.devices.equipment[target.index]
            if isinstance(equipment, WindTurbine) and target.quantity == "speed":
                speeds, shares = equipment.power_curve.x, equipment.power_curve.y
                rising = slice(int(np.argmax(shares)) + 1)
                values[k] = np.interp(-kw / equipment.rated_kw, shares[rising], speeds[rising])
            elif isinstance(equipment, Inverter) and equipment.power_factor is not None:
                values[k] = equipment.power_factor
            elif kw and kvar:
                values[k] = np.copysign(kw / np.hypot(kw, kvar), kw * kvar)
        return values

    def _terms(self, inputs: Array) -> Array:
        """The inputs as multipliers: a power factor becomes Q/P, a wind speed a share of power."""
        if not self._valued:
            return inputs
        feeder, terms = self.network.feeder, inputs.copy()
        factors = [k for k in self._valued if self.targets[k].quantity == "pf"]
        terms[:, factors] = var_ratio(inputs[:, factors])
        for k in self._valued:
            target = self.targets[k]
            if target.quantity == "pu":
                terms[:, k] /= feeder.sources[target.index].voltage_pu
            elif target.quantity == "speed":
                turbine = feeder.devices.equipment[target.index]
                assert isinstance(turbine, WindTurbine)
                curve = turbine.power_curve
                terms[:, k] = np.interp(inputs[:, k], curve.x, curve.y, left=0.0, right=0.0)
        return terms

    def derive(self, inputs: Array) -> Array:
        """The drive between the inputs and the constant. A bad input makes a NaN."""
        if self.one_row == len(self.targets):
            return np.empty((len(inputs), 0))
        with np.errstate(all="ignore"):
            terms = self._terms(inputs)
            parts = [self._products(terms), self._sources(terms) - 1.0]
            parts += [*self._plain.outputs(terms), *self._smart.conditions(terms)]
            parts.append(self._branches(terms))
            parts = [part for part in parts if part.shape[1]]
            derived = np.concatenate(parts, axis=1) if len(parts) > 1 else parts[0]
            derived[~np.isfinite(inputs.sum(axis=1))] = np.nan
            derived[(inputs[:, self.branch_columns] <= 0).any(axis=1)] = np.nan
        return derived

    def is_bad(self, inputs: Array) -> Array:
        return is_bad(inputs, self.derive(inputs))

    def rows(self, inputs: Array, derived: Array | None = None) -> Array:
        """The whole drive, with zeros for the responders' outputs."""
        outputs = np.zeros((len(inputs), 2 * len(self.responders)))
        derived = self.derive(inputs) if derived is None else derived
        return np.hstack([inputs, derived, np.ones((len(inputs), 1)), outputs])

    def device_kw(self, inputs: Array, axis: int = 0) -> Array:
        """(samples, devices): the demand at 1 pu, before any curve of a voltage has cut it."""
        rows, table, network = self.rows(inputs), self.responders.table, self.network
        rows[:, table["output_row"]] = rows[:, table["available_row"]]
        devices = network.feeder.devices
        where = devices.port_device[network.ports], self.port_rows[:, axis]
        shape = len(devices.names), self.row_count
        return (sparse.csr_array((BASE_KVA * self.port_power[:, axis], where), shape) @ rows.T).T

    def curtailed_kw(self, inputs: Array, sensed_pu: Array) -> Array:
        """The PV power that kVA ratings and volt-watt curves hold back."""
        terms = self._terms(inputs)
        lost = self._plain.curtailed(terms) + self._steady.curtailed(terms[:1]).sum()
        if self._smart.devices:
            smart = self._smart.unhindered(terms)
            output = self.responders.inverter_outputs(self.rows(inputs), sensed_pu)[0]
            lost += (smart - output[:, : smart.shape[1]])[:, ~self._smart.stores].sum(axis=1)
        return lost * BASE_KVA

    @cached_property
    def _steady(self) -> "_Panels":
        counted, devices = {*self._plain.devices, *self._smart.devices}, self.network.feeder.devices
        inverters = [k for k, e in enumerate(devices.equipment) if isinstance(e, Inverter)]
        return _Panels(self, [k for k in inverters if k not in counted], {})


def is_bad(inputs: Array, derived: Array) -> Array:
    with np.errstate(all="ignore"):
        return ~np.isfinite(inputs.sum(axis=1) + derived.sum(axis=1))


def var_ratio(power_factor: Array) -> Array:
    """Q over P; negative for a negative power factor."""
    return np.sqrt(1 - power_factor**2) / power_factor


class _Products:
    """Many products of columns."""

    def __init__(self, products: Sequence[Product]) -> None:
        self._start = np.cumsum([0, *map(len, products)])
        self._columns = np.array([column for product in products for column in product], np.int64)

    def __call__(self, terms: Array) -> Array:
        result = np.empty((len(terms), len(self._start) - 1))
        if result.size:
            _multiply(np.ascontiguousarray(terms), self._start, self._columns, result)
        return result


@kernel
def _multiply(terms: Array, start: Array, columns: Array, result: Array) -> None:
    for sample in range(len(terms)):
        own, products = terms[sample], result[sample]
        for k in range(len(products)):
            product = 1.0
            for column in columns[start[k] : start[k + 1]]:
                product *= own[column]
            products[k] = product


class _Panels:
    """PV systems and controlled batteries, up to their inverters' terminals."""

    def __init__(self, drive: Drive, devices: list[int], by_device: dict[int, list[int]]) -> None:
        equipment = drive.network.feeder.devices.equipment
        inverters = [e for k in devices if isinstance(e := equipment[k], Inverter)]
        self.devices, self._table = devices, inverter_table(inverters)

        def reaching(quantity: str) -> list[Product]:
            owned = (by_device.get(device, ()) for device in devices)
            return [tuple(k for k in ks if drive.targets[k].quantity == quantity) for ks in owned]

        self._sun, self._size = _Products(reaching("")), _Products(reaching("size"))
        self._set_ratio = _Products(reaching("pf"))
        given = np.array([bool(product) for product in reaching("pf")], bool)
        self._table["kvar"][given] = 0.0
        ratios = var_ratio(np.array([inverter.power_factor or 1.0 for inverter in inverters]))
        on_curve = [
            bool(e.power_response or (e.response and e.response.volt_var)) for e in inverters
        ]
        self._ratio = np.where(on_curve, 0.0, np.where(given, 1.0, ratios))
        self._dc, self._least = (
            np.array([getattr(inverter, name) for inverter in inverters]) / BASE_KVA
            for name in ("dc_kw", "stop_below_kw")
        )
        self.stores = np.array([inverter.stores for inverter in inverters], bool)
        self._following = {k: e for k, e in enumerate(inverters) if e.power_response}
        is_plain = not (
            self._following or given.any() or self._ratio.any() or self._table["kvar"].any()
        )
        self._never_curtail = is_plain and bool(np.all(self._table["max_kw"] <= self._table["kva"]))
        self._by_efficiency = defaultdict(list)
        for k, inverter in enumerate(inverters):
            if inverter.efficiency is not None:
                self._by_efficiency[inverter.efficiency].append(k)

    def conditions(self, terms: Array) -> tuple[Array, Array, Array]:
        """Per sample and system: the power available, the size, and the ratio of Q to P."""
        dc, running, size = self._panel_power(terms)
        available = np.maximum(dc, np.where(self.stores, -np.inf, 0.0)) * running * size
        return available, size, self._ratio * self._set_ratio(terms)

    def _panel_power(self, terms: Array) -> tuple[Array, Array, Array]:
        """At size 1, and after the losses of an inverter that runs."""
        dc = self._dc * self._sun(terms)
        running = dc >= self._least
        for curve, group in self._by_efficiency.items():
            efficiency = curve(dc[:, group] / self._table["kva"][group])
            dc[:, group] *= np.where(running[:, group], efficiency, 1.0)
        return dc, running, np.maximum(self._size(terms), 0.0)

    def unhindered(self, terms: Array) -> Array:
        available, size, _ = self.conditions(terms)
        return np.minimum(available, self._table["max_kw"] * size)

    def curtailed(self, terms: Array) -> Array:
        if self._never_curtail:
            return np.zeros(len(terms))
        return np.maximum(self.unhindered(terms) - self.outputs(terms)[0], 0.0).sum(axis=1)

    def outputs(self, terms: Array) -> tuple[Array, Array]:
        if not self.devices:
            return terms[:, :0], terms[:, :0]
        table: Any = self._table
        available, size, ratio = self.conditions(terms)
        if self._never_curtail and not self.stores.any():
            return np.minimum(available, table["max_kw"] * size), 0.0 * available
        if self._following:
            table = {name: table[name] for name in table.dtype.names}
            table["max_kw"] = table["max_kw"].copy()
            table["max_kw"][list(self._following)] = UNLIMITED
            table["kvar"] = np.tile(table["kvar"], (len(terms), 1))
            dc, running, _ = self._panel_power(terms)
            for k, inverter in self._following.items():
                panel_kw = BASE_KVA * np.maximum(dc[:, k], 0.0)
                kw = np.minimum(panel_kw, inverter.max_kw) * running[:, k]
                kw, kvar = following_power(inverter, panel_kw, kw)
                available[:, k], table["kvar"][:, k] = size[:, k] * kw / BASE_KVA, kvar / BASE_KVA
        return inverter_output(table, available, size, ratio, 0.0, UNLIMITED)
