"""The operating point around which the fast solvers work, and the one factorisation made there."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from appf_uq.engine.circuit.equations import Case, Equations
from appf_uq.engine.circuit.factorisation import Factors
from appf_uq.jit.lanes import Array

_TYPICAL_DEVIATION_PU = 0.02


@dataclass(frozen=True, eq=False)
class Anchor:
    """``voltage`` and the ports' ``currents`` satisfy the network's linear equations exactly.

    The factorised matrix M is Y plus the port slopes dJ = a·dU + b·conj(dU).
    """

    equations: Equations
    case: Case
    voltage: Array
    currents: Array
    a: Array
    b: Array
    factors: Factors

    def response(self, port_currents: Array) -> Array:
        """The change of voltage, with ground last, when the ports draw this much more."""
        return -np.append(self.factors(self.equations.network.incidence @ port_currents), 0.0)

    def linear_currents(self, deviation: Array) -> Array:
        change = self.equations.network.port_voltages(deviation)
        return self.a * change + self.b * change.conj()

    @cached_property
    def port_sizes(self) -> Array:
        """The scale of each port's current."""
        drive = self.equations.drive
        rows = self.equations.responded(self.voltage, self.case)[drive.port_rows]
        return np.abs(drive.port_power * np.maximum(np.abs(rows), 0.2)).sum(axis=1)

    @cached_property
    def hold_coupling(self) -> Array:
        return self.equations.hold_coupling(self.voltage, self.case, self.factors)

    @cached_property
    def rests_on_devices(self) -> bool:
        """Whether devices, not wires, hold a neutral or an ungrounded section in place.

        M then has an admittance that a sample with little load lacks, and its steps can be
        thousands of times smaller than its error.
        """
        network = self.equations.network
        ungrounded = network.feeder.topology.ungrounded[network.feeder.live]
        to_ground = network.port_nodes[network.port_nodes[:, 1] == network.ground, 0]
        return bool(ungrounded[to_ground].any() or np.any(network.port_ties < self.port_sizes))

    @cached_property
    def port_drops(self) -> Array:
        """What all devices' currents together do to each port's voltage."""
        return np.abs(self.equations.network.port_voltages(self.response(self.currents)))

    @cached_property
    def stress(self) -> float:
        """Roughly the contraction of a sweep if all loads passed a kink of their laws at once."""
        return 2 * float(self.port_drops.max(initial=0.0))

    @cached_property
    def round_off_gain_pu(self) -> float:
        """The voltage error per relative error in the currents. Floating sections make it large."""
        scale = abs(self.equations.network.incidence) @ self.port_sizes
        return self.factors.largest_response(scale)

    @cached_property
    def cancellation_pu(self) -> float:
        """The error that huge admittances, such as an ideal switch's, leave in double precision."""
        scale = np.abs(self.equations.network.admittance.diagonal()) * _TYPICAL_DEVIATION_PU
        return self.factors.largest_response(scale, draws=1) * 2.0**-53


def matrix_slopes(
    equations: Equations, voltage: Array, case: Case, currents: Array, *, whole_jacobian: bool
) -> tuple[Array, Array]:
    """The a and b that M holds. Without ``whole_jacobian``, constant-power ports stay out of it."""
    network = equations.network
    a, b = equations.port_slopes(voltage, case)
    b = b if whole_jacobian else np.zeros_like(b)

    # A neutral that little but loads touch is held in place by their admittance alone.
    admittance = currents / np.where(currents == 0, 1.0, network.port_voltages(voltage))
    weak = network.port_ties < np.abs(admittance)
    return np.where(weak, admittance, a), np.where(weak, 0.0, b)


def linearise(equations: Equations, voltage: Array, case: Case, *, whole_jacobian: bool) -> Anchor:
    """Anchor near ``voltage``."""
    network, currents = equations.network, equations.port_currents(voltage, case)
    a, b = matrix_slopes(equations, voltage, case, currents, whole_jacobian=whole_jacobian)
    factors = equations.pattern.factorise(*equations.entries(a, b, case.positions))
    step = -np.append(factors(equations.residual(voltage - network.reference, case, currents)), 0.0)
    change = network.port_voltages(step)
    currents = currents + a * change + b * change.conj()
    return Anchor(equations, case, voltage + step, currents, a, b, factors)


def tune_inverters(anchor: Anchor, drive: Array) -> None:
    """Fill in how strongly the smart inverters' outputs act back on their voltages.

    All are moved at once along their steepest slopes, which bounds the gain of every other pattern.
    """
    equations, responders = anchor.equations, anchor.equations.drive.responders
    sizes = np.maximum(drive[responders.table["size_row"]], 0.05)
    var_slopes, watt_slopes = responders.steepest_slopes().T
    point = (anchor.voltage, anchor.case, anchor.factors)
    rise = np.abs(equations.voltage_rise(*point, 1, var_slopes * sizes))
    rise += np.abs(equations.voltage_rise(*point, 0, watt_slopes * sizes))
    shares = var_slopes + watt_slopes
    responders.table["loop_gain"] = rise.max() * shares / max(shares @ sizes, 1e-30)
