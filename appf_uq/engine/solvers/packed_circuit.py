"""An anchored circuit packed for the kernels, at one precision."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import DTypeLike
from scipy import sparse

from appf_uq.base.real_linear import real_blocks
from appf_uq.engine.circuit.anchor import Anchor
from appf_uq.engine.circuit.readout import picking
from appf_uq.engine.kernels.convergence import PROGRESS
from appf_uq.engine.kernels.impedances import Varied
from appf_uq.engine.kernels.inverters import SENSED, Responders
from appf_uq.engine.kernels.ports import PORT_KINDS, SERIES_TERMS, Ports, port_dtype, range_dtype
from appf_uq.engine.kernels.reduced import MAX_QUADRATIC_SIZE, MAX_SIZE, PANEL, ReducedWork
from appf_uq.engine.kernels.stepping import DEPTH, History
from appf_uq.engine.kernels.sweep import Circuit, Sample
from appf_uq.engine.kernels.switching import Top
from appf_uq.engine.kernels.workspace import BOARD_ROWS, Controls, Work
from appf_uq.engine.solvers.problem import Problem
from appf_uq.engine.solvers.tile_layout import Layout, complex_rows
from appf_uq.grid.control_steps import CONTROL_STATE
from appf_uq.grid.laws import BAND, HIGH, LOW, SAG, VoltageLaw
from appf_uq.jit.lanes import Array, lane_count, tile_array

_PROBES = 64
_PORT_PROBES = 32


@dataclass(frozen=True)
class RoundOff:
    """A bound on a kernel's round-off in pu: ``fixed_pu`` plus a share of the deviation."""

    fixed_pu: float
    per_deviation: float


def unit_round_off(dtype: DTypeLike) -> float:
    return float(np.spacing(np.ones(1, dtype))[0]) / 2


def round_off(anchor: Anchor, dtype: DTypeLike) -> RoundOff:
    unit = unit_round_off(dtype)
    gain = anchor.round_off_gain_pu
    return RoundOff(unit * (3.5 + 4 * gain) + 1e-13, unit * (30 + 40 * gain))


class PackedCircuit:
    """``idle`` is scratch space, which all anchors of a problem can share."""

    def __init__(
        self, problem: Problem, anchor: Anchor, dtype: Any, switching: bool, idle: list[Work]
    ) -> None:
        self.anchor, self.dtype, self._drive = anchor, dtype, problem.drive
        network, factors, equations = problem.network, anchor.factors, anchor.equations
        if switching:
            entries = equations.entries(anchor.a, anchor.b, network.start)
            factors = equations.switching_pattern.factorise(*entries)
        spare = len(problem.drive.responders)
        layout = Layout(network, factors, anchor.voltage, dtype, spare, switching=switching)
        self.layout = layout
        self.round_off = round_off(anchor, dtype)
        self.controls = self._controls(problem, switching)
        ports, self.port_order, port_bounds = self._ports()
        forward, row_chunks = layout.forward()
        row_bounds = np.searchsorted(row_chunks, np.arange(layout.chunk_count + 1))
        sources = self._sources()
        source_nodes = np.flatnonzero(np.diff(sources.indptr))
        self.circuit = Circuit(
            ports,
            self._responders(),
            layout.switching(),
            self._varied() if dtype == np.float64 else None,
            complex_rows(sources[source_nodes], np.arange(sources.shape[1]), dtype),
            layout.slot_of[source_nodes],
            forward,
            layout.backward(),
            np.column_stack([*port_bounds, row_bounds]),
        )
        self._idle = idle

    def _controls(self, problem: Problem, switching: bool) -> Controls:
        if not switching:
            nothing = self.layout.affine(sparse.csr_array((0, len(self.layout.slot_of))))
            return Controls(problem.rule.table[:0], nothing, np.zeros(0))
        table, sensors = problem.rule.table, self.layout.affine(problem.sensors, lifted=False)
        rows, noise = sensors.rows, np.zeros(len(table))
        sizes = np.hypot(*rows.weight.reshape(-1, 2).T) * (rows.source < self.layout.core_count)
        passed = np.append(0.0, np.cumsum(sizes, dtype=float))[rows.start]
        for span in ("currents", "terminal_currents"):
            noise += passed[table[span][:, 1]] - passed[table[span][:, 0]]
        noise *= 3 * unit_round_off(self.dtype) / np.maximum(table["amperes_per_pu"], 1.0)
        return Controls(table, sensors, noise)

    def _ports(self) -> tuple[Ports, Array, Array]:
        """Also returns their order, and for each kind the first port of each chunk."""
        anchor, network, drive = self.anchor, self._drive.network, self._drive
        laws = network.feeder.devices.laws
        constant = np.array([_is_constant_power(law) for law in laws], bool)[network.port_law]
        kind = np.where(network.port_jumps, 2, np.where(constant, 0, 1))
        slots = self.layout.slot_of[network.port_nodes]
        table = np.zeros(len(kind), port_dtype(self.dtype))
        u = network.port_voltages(anchor.voltage)
        table["u_re"], table["u_im"] = u.real, u.imag
        table["j_re"], table["j_im"] = anchor.currents.real, anchor.currents.imag
        table["p"], table["q"] = drive.port_power.T * network.port_scale
        table["p_row"], table["q_row"] = drive.port_rows.T
        table["first"], table["second"] = slots.T
        table["scale"], table["home"] = network.port_scale, network.home_ranges
        # dv²/d|U| = 2·v·√scale, and both ends of a port can move.
        highest_v = 1.1 * np.where(network.port_edges < 3, network.port_edges, 1).max(axis=1)
        ends = 1 + (slots[:, 1] != self.layout.ground)
        table["pu_per_v2"] = 0.5 / (np.maximum(highest_v, 0.1) * np.sqrt(network.port_scale) * ends)
        table["law"] = 4 * network.port_law
        slopes = real_blocks(anchor.a, anchor.b).T
        table["slope_rr"], table["slope_ri"], table["slope_ir"], table["slope_ii"] = slopes
        chunks = self.layout.chunk_count + 1
        group = kind * chunks + self.layout.chunk_of[network.port_nodes].min(axis=1)
        order = np.lexsort((slots[:, 0], slots[:, 1] == self.layout.ground, group))
        bounds = np.searchsorted(group[order], np.arange(PORT_KINDS * chunks).reshape(-1, chunks))
        ranges = law_ranges(laws, self.dtype)
        kinds = (int(np.sum(kind < 1)), int(np.sum(kind < 2)))
        passed = np.cumsum((anchor.port_sizes * anchor.port_drops)[order])
        marks = (np.arange(_PORT_PROBES) + 0.5) / _PORT_PROBES
        probes = np.searchsorted(passed[:-1], np.outer(passed[-1:], marks).ravel())
        return Ports(table[order], ranges, *kinds, self.layout.ground, probes), order, bounds

    def _sources(self) -> sparse.csr_array:
        """From the drive to the change of the sources' currents since the anchor."""
        drive = self._drive
        currents = drive.network.source_currents[drive.varied_sources, :-1]
        at_anchor = self.anchor.case.drive[drive.source_rows] @ currents
        terms = sparse.csr_array(np.vstack([currents, -at_anchor]).T)
        return sparse.csr_array(
            terms @ picking(np.append(drive.source_rows, drive.one_row), drive.row_count)
        )

    def _responders(self) -> Responders:
        responders = self._drive.responders
        sensed = np.zeros(len(responders.sensed_weight), SENSED)
        sensed["first"], sensed["second"] = self.layout.slot_of[responders.sensed_nodes].T
        sensed["anchor"] = responders.sensed_phasors(self.anchor.voltage)
        sensed["weight"] = responders.sensed_weight
        first, coupling = self.layout.ground + 1, self.anchor.hold_coupling
        return Responders(responders.table, sensed, responders.curves, first, coupling)

    def _varied(self) -> Varied:
        impedances, layout = self._drive.impedances, self.layout
        network, tapped = layout.network, impedances.tapped if layout.switched else -1
        tapped = np.broadcast_to(tapped, len(impedances)).copy()
        size, on_taps = network.state_size, sparse.diags_array((tapped >= 0).astype(float))
        voltages = picking(np.arange(network.ground), size)
        series = impedances.series @ voltages + on_taps @ picking(network.ground + 1 + tapped, size)
        shunt = on_taps @ impedances.shunt @ voltages
        rows = layout.affine(sparse.csr_array(series)), layout.affine(sparse.csr_array(shunt))
        slots = layout.slot_of[impedances.nodes]
        return Varied(*rows, slots, impedances.rows, tapped, layout.first_varied)

    def borrow_work(self) -> Work:
        try:
            return self._idle.pop()
        except IndexError:
            return self._new_work()

    def return_work(self, work: Work) -> None:
        self._idle.append(work)

    def _new_work(self) -> Work:
        """Pages that a solver never touches cost no memory."""
        layout, ports, lanes = self.layout, self.circuit.ports, lane_count(self.dtype)

        def tiles(*shape: int) -> Array:
            return tile_array(*shape, dtype=self.dtype)

        jumping, rows = len(ports.table) - ports.continuous_end, 2 * layout.state_count
        drive = tiles(self._drive.row_count)
        drive[self._drive.one_row] = 1.0
        probes = np.unique(np.linspace(0, layout.core_count - 1, _PROBES).astype(np.int64))
        ring = (tiles(DEPTH, 2 * len(probes)), tiles(DEPTH, DEPTH), tiles(DEPTH))
        pairs = MAX_QUADRATIC_SIZE * (MAX_QUADRATIC_SIZE + 1) // 2
        switching, parts = self.circuit.switching, lanes // lane_count(np.float64)
        counts = [3 * layout.switched, switching.blocks.size, *[2 * len(switching.top.start)] * 2]
        top = (tile_array(parts, n, dtype=np.float64) for n in (*counts, 2 * layout.switched))
        return Work(
            tiles(2 * layout.slot_count),
            Sample(drive, tiles(jumping), Top._make([*top, np.ones(parts, bool)])),
            History(
                tiles(DEPTH, rows),
                np.zeros(1, np.int64),
                probes,
                *ring,
                np.zeros((DEPTH, DEPTH + 1)),
            ),
            ReducedWork(tiles(3, MAX_SIZE), tiles(pairs), tiles(2 * len(ports.table) + PANEL)),
            tiles(4, rows),
            tiles(jumping),
            np.zeros(jumping, np.int64),
            tiles(BOARD_ROWS),
            tiles(lanes),
            np.zeros(lanes, np.int64),
            np.zeros(lanes, PROGRESS),
            np.zeros((lanes, len(self.controls.table)), CONTROL_STATE),
            np.zeros((lanes, len(self.controls.sensors.anchor)), complex),
            tiles(2 * layout.slot_count),
            *np.zeros((2, lanes), np.int64),
        )


def _is_constant_power(law: VoltageLaw) -> bool:
    """Constant power in its band, and the impedance that continues it above."""
    weights = [(0, 0, 1), (1 / law.edges_pu[BAND] ** 2 if law.edges_pu[BAND] else 0, 0, 0)]
    given = [(axis[BAND], axis[HIGH]) for axis in (law.p_weights, law.q_weights)]
    sags_alike = law.p_weights[SAG] == law.q_weights[SAG] and not law.p_weights[SAG][2]
    plain = law.exponents is None and not law.cutoff_pu and sags_alike
    return plain and np.allclose(given, weights, rtol=1e-12, atol=0)


@cache
def _power_series(exponent: float, dtype: Any) -> tuple[float, Array]:
    """How far from 0 a polynomial gives (1 + x)**exponent to round-off, and its coefficients."""
    terms = SERIES_TERMS[lane_count(dtype) // 16]
    allowed = max(unit_round_off(dtype), 1e-13)
    for reach in (0.21, 0.1):
        x = reach * np.cos(np.pi * (np.arange(64) + 0.5) / 64)
        coefficients = np.polyfit(x, (1 + x) ** exponent, terms - 1)
        if np.abs(np.polyval(coefficients, x) - (1 + x) ** exponent).max() < allowed:
            return reach, np.pad(coefficients, (0, max(SERIES_TERMS) - terms))
    return -1.0, np.zeros(max(SERIES_TERMS))


def law_ranges(laws: Sequence[VoltageLaw], dtype: Any) -> Array:
    return np.array([row for law in laws for row in _ranges(law, dtype)], range_dtype(dtype))


def _ranges(law: VoltageLaw, dtype: Any) -> list[tuple[Any, ...]]:
    bounds = np.clip(np.square([0.0, *law.edges_pu, np.inf]), 1e-18, 1e18)
    exponents = [exponent / 2 - 1 for exponent in law.exponents or (2.0, 2.0)]
    reaches, series = zip(*(_power_series(exponent, dtype) for exponent in exponents), strict=True)
    return [
        (
            *bounds[k : k + 2],
            *law.p_weights[k],
            *law.q_weights[k],
            *exponents,
            0.0 if k == LOW else law.cutoff_pu,
            min(reaches),
            *series,
            k == BAND and law.exponents is not None,
            not any((*law.p_weights[k][1:], *law.q_weights[k][1:])),
        )
        for k in range(4)
    ]
