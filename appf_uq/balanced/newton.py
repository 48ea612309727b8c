"""Newton's method in polar coordinates: the reference solver of a balanced case.

A bus's mismatch is conj(S)/|V|² and its step z turns V into V·exp(z). Neither changes when the
whole network turns, so one Jacobian serves samples whose angles lie far apart.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from appf_uq.base.real_linear import real_matrix
from appf_uq.grid.devices import VoltageHold
from appf_uq.grid.feeder import Feeder
from appf_uq.grid.topology import incidence

Array = NDArray[Any]

_MAX_STEPS = 40
LONGEST_RISE, LONGEST_TWIST = 0.3, 0.5
"""Of a step, in pu and in radians across a branch. A longer one can land on a false solution."""
_DIFFERENCE = 1e-7


@dataclass(frozen=True, eq=False)
class Holds:
    """The buses whose generators hold a voltage, with their joint limits on the vars put out."""

    buses: Array
    target_pu: Array
    least_vars: Array
    most_vars: Array


def holds_of(feeder: Feeder, base_kva: float) -> Holds:
    """Buses count among the live ones. The first generator of a bus sets its voltage."""
    devices, by_node = feeder.devices, dict[int, list[float]]()
    for k, hold in enumerate(devices.equipment):
        port = devices.port_start[k]
        if isinstance(hold, VoltageHold) and devices.port_start[k + 1] > port:
            row = by_node.setdefault(devices.port_nodes[port].max(), [hold.target_pu, 0.0, 0.0])
            row[1:] = row[1] + hold.min_kvar / base_kva, row[2] + hold.max_kvar / base_kva
    nodes = [node for node in sorted(by_node) if feeder.live[node]]
    table = np.array([by_node[node] for node in nodes]).reshape(-1, 3)
    return Holds((np.cumsum(feeder.live) - 1)[nodes], *table.T)


@dataclass(frozen=True, eq=False)
class BusEquations:
    """Of one sample, in per unit and over the live buses."""

    admittance: sparse.csr_array
    source_currents: Array
    demand: Callable[[Array], Array]
    """P + jQ at each bus from the magnitudes, without the vars of generators that hold one."""
    holds: Holds
    longest_rise: float = LONGEST_RISE

    def mismatch(self, voltage: Array) -> Array:
        drawn = (self.admittance @ voltage - self.source_currents) / voltage
        return drawn + self._demand_admittance(abs(voltage))

    def _demand_admittance(self, magnitude: Array) -> Array:
        return self.demand(magnitude).conj() / magnitude**2

    def jacobian(
        self, voltage: Array, held: Array, vars_out: Array
    ) -> tuple[Array, Array, Array, Array]:
        """Rows, columns, and each entry's map z ↦ a·z + b·conj(z).

        At a ``held`` bus, the magnitude's step takes the place of the imaginary mismatch.
        """
        entries, size = self.admittance.tocoo(), abs(voltage)
        apart = entries.row != entries.col
        rows, columns = entries.row[apart], entries.col[apart]
        a = entries.data[apart] * voltage[columns] / voltage[rows]
        own = self.source_currents / voltage
        np.add.at(own, rows, -a)
        nudged = self._demand_admittance(size * (1 + _DIFFERENCE)) - self._demand_admittance(size)
        slope = nudged / (2 * _DIFFERENCE) - 1j * vars_out / size**2
        buses = np.arange(len(voltage))
        rows, columns = np.append(rows, buses), np.append(columns, buses)
        a, b = np.append(a, own + slope), np.append(np.zeros_like(a), slope)
        real_part = (a + b.conj()) / 2
        pinned = np.where(rows == columns, 0.5j * abs(a), 0.0)
        a = np.where(held[rows], real_part + pinned, a)
        return rows, columns, a, np.where(held[rows], real_part.conj() + pinned, b)

    def solve(self, voltage: Array, tol_pu: float) -> tuple[Array, int]:
        """The solution from this guess, or NaN, and the number of steps.

        As in MATPOWER and pandapower, all generators that pass a var limit are fixed at it, the
        rest is solved again, and none is ever released.
        """
        holds, total = self.holds, 0
        held, vars_out = np.zeros(len(voltage), bool), np.zeros(len(voltage))
        held[holds.buses], voltage = True, voltage.astype(complex)
        voltage[holds.buses] *= holds.target_pu / abs(voltage[holds.buses])
        while True:
            voltage, steps = self._converge(voltage, held, vars_out, tol_pu)
            total += steps
            needed = -(self.mismatch(voltage).imag * abs(voltage) ** 2)[holds.buses]
            possible = np.clip(needed, holds.least_vars, holds.most_vars)
            passes = held[holds.buses] & (abs(needed - possible) > 0)
            if not passes.any():
                return voltage, total
            held[holds.buses[passes]], vars_out[holds.buses[passes]] = False, possible[passes]

    def _converge(
        self, voltage: Array, held: Array, vars_out: Array, tol_pu: float
    ) -> tuple[Array, int]:
        from scipy.sparse.linalg import splu

        ends = self.admittance.tocoo()
        for steps in range(1, _MAX_STEPS + 1):
            mismatch = self.mismatch(voltage) + 1j * vars_out / abs(voltage) ** 2
            mismatch = np.where(held, mismatch.real, mismatch)
            matrix = real_matrix(*self.jacobian(voltage, held, vars_out), size=len(voltage))
            try:
                step = -splu(matrix).solve(mismatch.view(float)).view(complex)
            except RuntimeError:  # It is singular.
                break
            twist = abs(step.imag[ends.row] - step.imag[ends.col]).max()
            excess = max(abs(step.real).max() / self.longest_rise, twist / LONGEST_TWIST)
            if not np.isfinite(excess):
                break
            voltage = voltage * np.exp(step / max(excess, 1.0))
            if abs(step).max() < tol_pu:
                return voltage, steps
        return np.full_like(voltage, np.nan), steps


def bus_demand(
    feeder: Feeder, ports: Array, nominal: Callable[[Array], Array]
) -> Callable[[Array], Array]:
    """``nominal`` gives these ports' P + jQ before their laws, from the buses' magnitudes."""
    devices = feeder.devices
    owners, nodes = devices.port_device[ports], devices.port_nodes[ports].max(axis=1)
    holding = np.array([isinstance(each, VoltageHold) for each in devices.equipment], bool)[owners]
    buses, scale = (np.cumsum(feeder.live) - 1)[nodes], feeder.base_v[nodes]
    scale = scale / devices.port_base_v[ports]

    def demand(magnitude: Array) -> Array:
        power = nominal(magnitude)
        p, q = power.real.copy(), np.where(holding, 0.0, power.imag)
        for index, law in enumerate(devices.laws):
            own = devices.law_index[owners] == index
            factors = law.multipliers(magnitude[buses[own]] * scale[own])
            p[own], q[own] = p[own] * factors[0], q[own] * factors[1]
        return np.bincount(buses, p, len(magnitude)) + 1j * np.bincount(buses, q, len(magnitude))

    return demand


def with_base_case(feeder: Feeder) -> Feeder:
    """Solved from ``base_case_v`` as a guess. Its live nodes get NaN if no solution is found."""
    live, devices, elements = np.flatnonzero(feeder.live), feeder.devices, feeder.elements
    volts = incidence(elements.conductor_node[:, None], len(feeder.nodes))
    volts = sparse.csr_array(volts @ sparse.diags_array(feeder.base_v))[:, live]
    currents = np.zeros(len(feeder.nodes) + 1, complex)
    for source in feeder.sources:
        np.add.at(currents, source.nodes, source.current_a)
    ports = np.flatnonzero(feeder.live[devices.port_nodes.max(axis=1)])
    power = (devices.kw + 1j * devices.kvar)[devices.port_device[ports]]
    equations = BusEquations(
        sparse.csr_array(volts.T @ elements.primitive_s @ volts) / 1e3,
        (currents[:-1] * feeder.base_v)[live] / 1e3,
        bus_demand(feeder, ports, lambda _: power),
        holds_of(feeder, 1.0),
    )
    voltage_pu = np.zeros(len(feeder.nodes), complex)
    with np.errstate(all="ignore"):
        voltage_pu[live] = equations.solve((feeder.base_case_v / feeder.base_v)[live], 1e-7)[0]
    return replace(feeder, base_case_v=(voltage_pu * feeder.base_v).astype(complex))
