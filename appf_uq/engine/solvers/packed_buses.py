"""A balanced case's anchor, and its form for the polar kernels at one precision."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import DTypeLike
from scipy import sparse

from appf_uq.balanced.newton import BusEquations, Holds
from appf_uq.engine.circuit.factorisation import Factors, Pattern
from appf_uq.engine.circuit.port_powers import Drive
from appf_uq.engine.circuit.readout import CURRENT_ERROR, Readout
from appf_uq.engine.kernels.buses import Buses, Flows, Inverters, Tile
from appf_uq.engine.kernels.convergence import PROGRESS
from appf_uq.engine.kernels.lane_factors import Elimination
from appf_uq.engine.kernels.ordering import CORE
from appf_uq.engine.kernels.polar import Own, PolarWork, Shared
from appf_uq.engine.solvers.packed_circuit import law_ranges, unit_round_off
from appf_uq.engine.solvers.tile_layout import Layout, complex_parts, complex_rows
from appf_uq.grid.laws import zip_law
from appf_uq.jit.lanes import Array, lane_count, tile_array

_PROBED_SAMPLES, _SORTED_FROM_RAD = 64, 0.3
_SWING_PU = 0.3
"""How far the voltages of a sample that shared factors solve may lie from the anchor's."""


@dataclass(frozen=True, eq=False)
class BusAnchor:
    equations: BusEquations
    holds: Holds
    voltage: Array
    drive: Array

    @cached_property
    def _jacobian(self) -> tuple[Array, Array, Array, Array]:
        held = np.isin(np.arange(len(self.voltage)), self.holds.buses)
        return self.equations.jacobian(self.voltage, held, np.zeros(len(held)))

    @cached_property
    def stiffness(self) -> Array:
        """For each hold, the Jacobian's weight on the magnitude's step."""
        _, _, a, b = self._jacobian
        return (a + b).imag[-len(self.voltage) :][self.holds.buses]

    @cached_property
    def unit(self) -> float:
        """Of power. It keeps a source's huge admittance within the range of single precision."""
        return float(np.median(abs(self.equations.admittance.diagonal())))

    @cached_property
    def factors(self) -> Factors:
        rows, columns, a, b = self._jacobian
        pattern = Pattern(rows, columns, np.full(len(self.voltage), CORE))
        return pattern.factorise(a / self.unit, b / self.unit)

    @cached_property
    def _round_off_gain_pu(self) -> float:
        return self.factors.largest_response(
            abs(self.equations.demand(abs(self.voltage))) / self.unit
        )

    def noise_pu(self, dtype: DTypeLike) -> float:
        return unit_round_off(dtype) * (4 + 4 * self._round_off_gain_pu) + 1e-14

    @cached_property
    def floor_pu(self) -> float:
        """The error that huge admittances, such as a closed switch's, leave in double precision."""
        sizes = abs(self.equations.admittance.diagonal()) / self.unit
        return max(2.0**-53 * self.factors.largest_response(sizes), 1e-12)


class PackedBuses:
    def __init__(self, drive: Drive, anchor: BusAnchor, dtype: np.dtype[Any]) -> None:
        self._drive, self._anchor, self._dtype = drive, anchor, dtype
        network, voltage, varied = drive.network, anchor.voltage, drive.impedances
        spare = len(drive.source_rows)
        self.layout = layout = Layout(network, anchor.factors, np.append(voltage, 0), dtype, spare)
        self.shared = Shared(layout.forward()[0], layout.backward())
        buses, ports = layout.core_nodes, self._ports()
        is_steady = np.array([law == zip_law() for law in network.feeder.devices.laws], bool)
        is_steady = is_steady[ports["law"] // 4] & (ports["p_row"] <= drive.one_row)
        # A source is a neighbour whose W is its factor.
        sources = sparse.csr_array(-network.source_currents[:, :-1].T)
        joined = sparse.csr_array(sparse.hstack([network.admittance, sources]))
        series = sparse.csr_array(varied.series, shape=(len(varied), joined.shape[1]))
        self.buses = Buses(
            self._flows(joined[buses], buses),
            self._flows(series, varied.nodes),
            varied.rows,
            layout.first_varied,
            drive.source_rows,
            layout.ground + 1,
            ports[is_steady],
            ports[~is_steady],
            law_ranges(network.feeder.devices.laws, dtype),
            self._inverters(),
            self._holds(),
            complex_parts(voltage[buses], dtype),
            anchor.unit,
        )
        self._idle: list[tuple[PolarWork, Own | None]] = []
        self._resolved: dict[Readout, bool] = {}

    def _flows(self, admittance: sparse.csr_array, buses: Array) -> Flows:
        """The columns are the buses and then the sources. A row at ground draws nothing."""
        layout, anchor, pattern = self.layout, self._anchor, self._anchor.factors.pattern
        count, entries = pattern.size, admittance.tocoo()
        voltage = np.pad(anchor.voltage, (0, admittance.shape[1] - count), constant_values=1)
        over = np.append(1 / anchor.voltage, 0)[buses] / anchor.unit
        weights = entries.data * voltage[entries.col] * over[entries.row]
        apart, buses = entries.col != buses[entries.row], np.where(buses < count, buses, 0)
        where = entries.row[apart], entries.col[apart]
        others = sparse.csr_array((weights[apart], where), admittance.shape)
        others.eliminate_zeros()
        slots = np.append(layout.slot_of[:count], np.full(len(voltage) - count, layout.ground))
        slots[count + self._drive.varied_sources] = (
            layout.ground + 1 + np.arange(len(self._drive.varied_sources))
        )
        own, is_bus = pattern.step_of[buses], others.indices < count
        places = np.full(others.nnz, count + 2 * len(pattern.later))
        steps = np.repeat(own, np.diff(others.indptr))[is_bus]
        places[is_bus] = pattern.places(steps, pattern.step_of[others.indices[is_bus]])
        at_anchor = complex_parts(admittance @ voltage * over, self._dtype)
        return Flows(complex_rows(others, slots, self._dtype), at_anchor, slots[buses], places, own)

    def _ports(self) -> Array:
        drive, network, anchor = self._drive, self._drive.network, self._anchor
        fields = [(name, self._dtype) for name in ("p", "q", "scale")]
        fields += [(name, np.dtype(np.uint32)) for name in ("slot", "p_row", "q_row", "law")]
        table = np.zeros(len(network.ports), np.dtype(fields, align=True))
        buses = network.port_nodes[:, 0]
        squares = abs(anchor.voltage[buses]) ** 2
        responders = drive.responders.table
        held_vars = np.isin(
            drive.port_rows, responders["output_row"][responders["holds_voltage"]] + 1
        )
        power = np.where(held_vars, 0.0, drive.port_power)
        table["p"], table["q"] = power.T / squares / anchor.unit
        table["p_row"], table["q_row"] = np.where(held_vars, drive.one_row, drive.port_rows).T
        table["scale"], table["law"] = network.port_scale * squares, 4 * network.port_law
        table["slot"] = self.layout.slot_of[buses]
        return table[np.argsort(table["slot"], kind="stable")]

    def _inverters(self) -> Inverters:
        responders = self._drive.responders
        count = int(np.sum(~responders.table["holds_voltage"]))  # They come first.
        sensed = responders.table["sensed_start"][:count]
        buses = responders.sensed_nodes[sensed].min(axis=1)
        anchor_pu = responders.sensed_weight[sensed] * abs(self.layout.voltage[buses])
        return Inverters(
            responders.table[:count], responders.curves, self.layout.slot_of[buses], anchor_pu
        )

    def _holds(self) -> Array:
        holds, anchor = self._anchor.holds, self._anchor
        fields = [(name, self._dtype) for name in ("stiffness", "least", "most")]
        table = np.zeros(len(holds.buses), np.dtype([*fields, ("slot", np.uint32)], align=True))
        table["slot"] = self.layout.slot_of[holds.buses]
        table["stiffness"] = anchor.stiffness / anchor.unit
        scale = anchor.unit * holds.target_pu**2
        table["least"], table["most"] = holds.least_vars / scale, holds.most_vars / scale
        return table[np.argsort(table["slot"])]

    @cached_property
    def _turns(self) -> Array:
        """Roughly how far a unit of each row of the drive turns the grid against the slack."""
        drive, anchor = self._drive, self._anchor
        evenly = np.full(len(anchor.voltage), 1 / (anchor.unit * len(anchor.voltage)))
        imbalance = np.bincount(drive.port_rows[:, 0], drive.port_power[:, 0], drive.row_count)
        return imbalance[: drive.one_row] * abs(anchor.factors(evenly)).max()

    def order(self, inputs: Array, derived: Array) -> Array:
        """If samples lie far apart, those at like distances from the anchor share their tiles."""
        weights = np.split(self._turns, [inputs.shape[1]])

        def turns(rows: slice) -> Array:
            parts = zip((inputs[rows], derived[rows]), weights, strict=True)
            found = sum(np.einsum("ij,j->i", *part) for part in parts)
            return abs(found - self._anchor.drive[: len(self._turns)] @ self._turns)

        with np.errstate(all="ignore"):
            if turns(slice(_PROBED_SAMPLES)).max(initial=0.0) < _SORTED_FROM_RAD:
                return np.arange(len(inputs))
            return np.argsort(turns(slice(None)))

    def resolves(self, readout: Readout) -> bool:
        """Whether this precision holds the small differences of voltages that currents are."""
        if readout.has_currents and readout not in self._resolved:
            network, state = self._drive.network, self.layout.anchor_state
            is_steady = np.ones(len(network.source_currents), bool)
            is_steady[self._drive.varied_sources] = False
            noise = np.full(len(state), 3 * unit_round_off(self._dtype) * _SWING_PU)
            noise[np.flatnonzero(network.source_currents[is_steady].any(axis=0))] = 0.0
            self._resolved[readout] = bool(
                np.all(abs(readout.peaks) @ noise <= CURRENT_ERROR)
                and np.all(abs(readout.phasors) @ noise <= readout.allowed_noise(state))
            )
        return self._resolved.get(readout, True)

    @cached_property
    def _elimination(self) -> Elimination:
        return self._anchor.factors.pattern.lane_elimination(0)[0]

    @contextmanager
    def workspace(self) -> Iterator[tuple[PolarWork, Own | None]]:
        try:
            space = self._idle.pop()
        except IndexError:
            space = self._new_workspace()
        yield space
        self._idle.append(space)

    def _new_workspace(self) -> tuple[PolarWork, Own | None]:
        pattern, lanes = self._anchor.factors.pattern, lane_count(self._dtype)
        rows, holds = 2 * pattern.size, len(self.buses.holds)
        counts = 2 * self.layout.slot_count, self._drive.row_count, rows, rows, holds, 2 * holds
        tile = Tile(*(tile_array(count, dtype=self._dtype) for count in counts))
        tile.drive[self._drive.one_row] = 1.0
        square = tile_array(lanes, dtype=self._dtype)
        work = PolarWork(tile, square, np.zeros(lanes, np.int64), np.zeros(lanes, PROGRESS))
        if self._dtype == np.float32:
            return work, None
        blocks = tile_array(4 * (pattern.size + 2 * len(pattern.later) + 1), dtype=float)
        return work, Own(self._elimination, blocks, tile_array(rows, dtype=float))
