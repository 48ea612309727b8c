"""The power-flow equations of one sample in plain NumPy, with their Jacobian.

    Y·V + c(V, positions, drive) + Cᵀ·J(C·V, drive) = source currents

The kernels solve the same equations another way, and are tested against these.
"""

from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from appf_uq.engine.circuit.factorisation import Pattern, Solve
from appf_uq.engine.circuit.network import Network
from appf_uq.engine.circuit.port_powers import Drive
from appf_uq.engine.kernels.ordering import CORE, OUTER, TOP
from appf_uq.jit.lanes import Array

_DIFFERENCE = 1e-7
_ADRIFT_PU = 1e-5
_patterns: WeakKeyDictionary[Network, dict[int, Pattern]] = WeakKeyDictionary()
"""By the tier of the switched nodes. They do not depend on what varies."""


@dataclass(frozen=True, eq=False)
class Case:
    """One sample with its discrete state decided."""

    drive: Array
    positions: Array
    held: Array
    """The range in which each port is held, if its law jumps."""
    vars: Array
    """Per responder: its Q, if it holds a voltage."""


class Equations:
    def __init__(self, drive: Drive) -> None:
        self.drive, self.network = drive, drive.network
        network, responders = self.network, drive.responders
        laws = network.feeder.devices.laws
        self._laws = [(laws[k], network.port_law == k) for k in np.unique(network.port_law)]

        # Each port's current depends on its own voltage, and on those that its device senses.
        owner = np.full(len(network.feeder.devices.names), -1)
        owner[responders.devices] = np.arange(len(responders))
        owner = owner[network.feeder.devices.port_device[network.ports]]
        table = responders.table
        pairs = [
            (port, sensed)
            for port in np.flatnonzero(owner >= 0)
            for sensed in range(
                table["sensed_start"][owner[port]], table["sensed_end"][owner[port]]
            )
        ]
        self._coupled_port, self._coupled_sensed = np.array(pairs, np.intp).reshape(-1, 2).T
        into = np.vstack([network.port_nodes, network.port_nodes[self._coupled_port]])
        across = np.vstack([network.port_nodes, responders.sensed_nodes[self._coupled_sensed]])

        self._adrift = network.port_ties < _ADRIFT_PU
        self._passive = network.admittance.tocoo(copy=False)
        self._switched = sparse.coo_array(network.switched_admittance)
        self._varied = sparse.coo_array(drive.impedances.series)
        rows = [self._passive.row, network.switched_nodes[self._switched.row]]
        columns = [self._passive.col, network.switched_nodes[self._switched.col]]
        rows.append(drive.impedances.nodes[self._varied.row])
        columns.append(self._varied.col)
        rows += [into[:, end] for end in (0, 1, 0, 1)]
        columns += [across[:, end] for end in (0, 1, 1, 0)]
        all_rows, all_columns = np.concatenate(rows), np.concatenate(columns)
        self._kept = (all_rows != network.ground) & (all_columns != network.ground)

        in_core = np.abs(network.source_currents).sum(axis=0) > 0
        for nodes in (into, across, drive.impedances.nodes):
            in_core[nodes] = True
        self._tiers = np.where(in_core, CORE, OUTER)
        self.pattern = self._pattern(all_rows[self._kept], all_columns[self._kept], CORE)

    @property
    def switching_pattern(self) -> Pattern:
        """The same entries with the switched nodes on top, which takes some more fill."""
        return self._pattern(self.pattern.rows, self.pattern.columns, TOP)

    def _pattern(self, rows: Array, columns: Array, switched_tier: int) -> Pattern:
        known = _patterns.setdefault(self.network, {})
        if switched_tier not in known:
            tiers = self._tiers.copy()
            tiers[self.network.switched_nodes] = switched_tier
            known[switched_tier] = Pattern(rows, columns, tiers[:-1])
        return known[switched_tier]

    def case(self, drive: Array, positions: Array | None = None) -> Case:
        """A sample in its starting state."""
        network = self.network
        positions = network.start if positions is None else positions
        return Case(drive, positions, network.home_ranges, self.drive.responders.table["anchor_q"])

    def multipliers(self, u: Array, held: Array) -> tuple[Array, Array]:
        """What P and Q must be multiplied by to give the ports' conductance and susceptance."""
        network = self.network
        v = np.maximum(np.abs(u) * np.sqrt(network.port_scale), 1e-9)
        g_p, g_q = np.empty(v.shape), np.empty(v.shape)
        for law, ports in self._laws:
            ranges = held[..., ports] if network.port_jumps[ports.argmax()] else None
            g_p[..., ports], g_q[..., ports] = law.multipliers(v[..., ports], ranges)
        scale = network.port_scale / v**2
        return g_p * scale, g_q * scale

    def port_admittance(self, u: Array, drive: Array, held: Array) -> Array:
        """y in J = y·U."""
        g_p, g_q = self.multipliers(u, held)
        power = self.drive.port_power * drive[..., self.drive.port_rows]
        return power[..., 0] * g_p - 1j * power[..., 1] * g_q

    def responded(self, voltage: Array, case: Case, nudge: float = 0.0) -> Array:
        """The drive with the responders' outputs filled in."""
        responders = self.drive.responders
        if not len(responders):
            return case.drive
        table, drive = responders.table, case.drive.copy()
        v = responders.average(np.abs(responders.sensed_phasors(voltage))) + nudge
        p, q = responders.inverter_outputs(drive, v)
        drive[..., table["output_row"]] = p
        drive[..., table["output_row"] + 1] = np.where(table["holds_voltage"], case.vars, q)
        return drive

    def voltage_rise(
        self, voltage: Array, case: Case, solve: Solve, axis: int, outputs: Array
    ) -> Array:
        """How the responders' voltages move if they put out this much more P (axis 0) or Q."""
        network, change = self.network, np.zeros_like(case.drive)
        change[self.drive.responders.table["output_row"] + axis] = outputs
        u = network.port_voltages(voltage)
        currents = network.incidence @ (self.port_admittance(u, change, case.held) * u)
        return self.drive.responders.change(voltage, -np.append(solve(currents), 0.0))

    def hold_coupling(self, voltage: Array, case: Case, solve: Solve) -> Array:
        """Among the voltage holders: the rise of each one's voltage per unit of each one's Q."""
        holds = self.drive.responders.table["holds_voltage"]
        units = (np.arange(len(holds)) == k for k in np.flatnonzero(holds))
        rises = [self.voltage_rise(voltage, case, solve, 1, unit)[holds] for unit in units]
        return np.array(rises).reshape(len(rises), len(rises)).T.copy()

    def port_currents(self, voltage: Array, case: Case) -> Array:
        u = self.network.port_voltages(voltage)
        return self.port_admittance(u, self.responded(voltage, case), case.held) * u

    def residual(self, deviation: Array, case: Case, currents: Array | None = None) -> Array:
        """The current missing at each unknown, at a deviation from the reference."""
        network, voltage = self.network, self.network.reference + deviation
        currents = self.port_currents(voltage, case) if currents is None else currents
        missing = network.admittance @ deviation[:-1] - network.reference_currents
        missing = np.append(missing + network.incidence @ currents, 0.0)
        if len(self.drive.source_rows):
            changes = case.drive[self.drive.source_rows]
            missing -= changes @ network.source_currents[self.drive.varied_sources]
        if len(self.drive.impedances) or np.any(case.positions != network.start):
            extra = self.drive.impedances.compensation(voltage, case.positions, case.drive)
            np.add.at(missing, network.conductor_unknown[network.compensated], extra)
        return missing[:-1]

    def port_slopes(self, voltage: Array, case: Case) -> tuple[Array, Array]:
        """a and b in dJ = a·dU + b·conj(dU), with the responders standing still."""
        u, drive = self.network.port_voltages(voltage), self.responded(voltage, case)
        y = self.port_admittance(u, drive, case.held)
        nudged = self.port_admittance(u * (1 + _DIFFERENCE), drive, case.held)
        bend = (nudged - y) / (2 * _DIFFERENCE)  # dy/d|U|² times |U|²
        return y + bend, bend * _direction(u) ** 2

    def jacobian(self, voltage: Array, case: Case) -> tuple[Array, Array]:
        """The entries of ``pattern``."""
        a, b = self.port_slopes(voltage, case)
        # A neutral that only loads hold in place keeps its place when they are switched off.
        a = np.where((a == 0) & (b == 0) & self._adrift, _ADRIFT_PU, a)
        responders, port, sensed = self.drive.responders, self._coupled_port, self._coupled_sensed
        if len(port):
            u = self.network.port_voltages(voltage)
            change = self.responded(voltage, case, _DIFFERENCE) - self.responded(voltage, case)
            per_v = self.port_admittance(u, change / _DIFFERENCE, case.held) * u
            phasors = responders.sensed_phasors(voltage)
            half = per_v[port] * responders.weights(np.abs(phasors))[sensed] / 2
            direction = _direction(phasors)[sensed]
            a, b = np.append(a, half * direction.conj()), np.append(b, half * direction)
        return self.entries(a, b, case.positions, case.drive)

    def entries(
        self, a: Array, b: Array, positions: Array, drive: Array | None = None
    ) -> tuple[Array, Array]:
        """Y at ``positions`` and a drive's impedances, plus the stamps of port slopes a and b."""
        missing = len(self.network.ports) + len(self._coupled_port) - len(a)
        a, b = np.pad(a, (0, missing)), np.pad(b, (0, missing))
        delta, gamma = self.network.switched.settings(positions)
        rows, columns = self._switched.row, self._switched.col
        switched = self._switched.data * (delta[columns] + gamma[rows] * (1 + delta[columns]))
        varied, impedances = np.zeros_like(self._varied.data), self.drive.impedances
        if drive is not None and len(impedances):
            switched *= impedances.switched_gains(drive)[rows]
            varied = self._varied.data * (1 / drive[impedances.rows] - 1)[self._varied.row]
        linear = np.concatenate([self._passive.data, switched, varied])
        return (
            np.concatenate([linear, a, a, -a, -a])[self._kept],
            np.concatenate([np.zeros_like(linear), b, b, -b, -b])[self._kept],
        )


def _direction(z: Array) -> Array:
    return z / np.maximum(np.abs(z), 1e-30)
