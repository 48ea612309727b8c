"""The solvers of a balanced case whose generators hold voltages, as on a transmission grid."""

import threading
from dataclasses import replace
from functools import cached_property

import numpy as np
from numpy.typing import DTypeLike
from scipy import sparse

from appf_uq.balanced.newton import LONGEST_RISE, BusEquations, bus_demand, holds_of
from appf_uq.base.runner import stop_if_abandoned
from appf_uq.engine.circuit.network import BASE_KVA
from appf_uq.engine.circuit.port_powers import is_bad
from appf_uq.engine.circuit.readout import Readout
from appf_uq.engine.kernels.output_writing import Tables
from appf_uq.engine.kernels.polar import PolarOptions, solve_polar
from appf_uq.engine.kernels.status import Status
from appf_uq.engine.kernels.workspace import Question
from appf_uq.engine.solvers.batch import Batch
from appf_uq.engine.solvers.packed_buses import BusAnchor, PackedBuses
from appf_uq.engine.solvers.problem import Problem
from appf_uq.grid.devices import UNLIMITED_KVAR
from appf_uq.jit.lanes import Array

_EXACT_PU = 1e-8
"""A step of Newton's method this short leaves only round-off."""
_SMOOTH_GAIN, _KINKED_GAIN = 0.2, 100.0
"""Steps on a steep volt-var curve can be far smaller than the error beyond its kink."""
_STRESS = 0.2
"""A current's relative error is the voltage's error over about this much."""


def is_polar(problem: Problem) -> bool:
    """No device that a balanced case can have has a law that jumps."""
    return problem.network.feeder.is_balanced and bool(
        problem.drive.responders.table["holds_voltage"].any()
    )


class PolarNewton:
    """The baseline: one sample at a time, with SuperLU at each step."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.holds = problem, holds_of(problem.network.feeder, BASE_KVA)
        self.has_inverters = not problem.drive.responders.table["holds_voltage"].all()
        # No step may leap over a whole segment of an inverter's curve.
        self._longest_rise = min(
            LONGEST_RISE, max(0.7 * problem.drive.responders.narrowest_pu, 1e-3)
        )

    def equations(self, row: Array) -> BusEquations:
        """For one row of the drive."""
        drive, network = self.problem.drive, self.problem.network
        sources, admittance, varied = network.source_currents, network.admittance, drive.impedances
        currents = sources.sum(axis=0) + row[drive.source_rows] @ sources[drive.varied_sources]
        if len(varied):
            where = varied.nodes, np.arange(len(varied))
            gains = sparse.csr_array(
                (1 / row[varied.rows] - 1, where), (len(currents), len(varied))
            )
            admittance = admittance + (gains @ varied.series)[:-1]

        def nominal(magnitude: Array) -> Array:
            whole = row
            if self.has_inverters:
                general = self.problem.equations
                whole = general.responded(np.append(magnitude, 0.0), general.case(row))
            return (drive.port_power * whole[drive.port_rows]) @ [1, 1j]

        demand = bus_demand(network.feeder, network.ports, nominal)
        return BusEquations(admittance, currents[:-1], demand, self.holds, self._longest_rise)

    @cached_property
    def anchor(self) -> BusAnchor:
        """At the nominal inputs or else the base case, and with no generator at a var limit."""
        drive, holds = self.problem.drive, self.holds
        free = replace(
            holds, least_vars=-np.inf * holds.target_pu, most_vars=np.inf * holds.target_pu
        )
        guess = self.problem.network.reference[:-1].copy()
        guess[holds.buses] *= holds.target_pu / abs(guess[holds.buses])
        for row in drive.rows(np.stack([self.problem.nominal, drive.base_inputs])):
            equations = replace(self.equations(row), holds=free)
            with np.errstate(all="ignore"):
                voltage = equations.solve(guess, 1e-5)[0]
            if np.isfinite(voltage).all():
                return BusAnchor(equations, holds, voltage, row)
        return BusAnchor(equations, holds, guess, row)

    def solve(self, batch: Batch) -> None:
        drive, guess = self.problem.drive, self.anchor.voltage
        rows, voltage = drive.rows(batch.inputs), np.full((len(batch), len(guess)), np.nan, complex)
        with np.errstate(all="ignore"):
            for k in np.flatnonzero(~drive.is_bad(batch.inputs)):
                stop_if_abandoned()
                found = self.equations(rows[k]).solve(guess, max(_EXACT_PU, self.anchor.floor_pu))
                voltage[k], batch.effort["steps"][k] = found
        batch.take_voltages(drive, voltage)


class PolarSolver:
    """Single precision has only shared factors, and leaves the rest to double precision."""

    def __init__(self, newton: PolarNewton) -> None:
        self.problem, self.anchor = newton.problem, newton.anchor
        self.has_inverters = newton.has_inverters
        limits = np.abs([newton.holds.least_vars, newton.holds.most_vars])
        self.has_limits = bool(np.any(limits * BASE_KVA < UNLIMITED_KVAR / 2))
        self._packed: dict[np.dtype, PackedBuses] = {}
        self._lock = threading.Lock()

    def _packed_at(self, dtype: DTypeLike) -> PackedBuses:
        with self._lock:
            if (key := np.dtype(dtype)) not in self._packed:
                self._packed[key] = PackedBuses(self.problem.drive, self.anchor, key)
            return self._packed[key]

    def precision(self, readout: Readout, switching: bool) -> DTypeLike:
        problem, anchor = self.problem, self.anchor
        exact = self.has_limits or self.has_inverters or problem.mismatch_pu < np.inf
        exact = exact or 3 * anchor.noise_pu(np.float32) > problem.tol_pu
        return (
            np.float64 if exact or not self._packed_at(np.float32).resolves(readout) else np.float32
        )

    def _tolerance(self, readout: Readout, noise_pu: float) -> float:
        problem = self.problem
        for_mismatch = problem.mismatch_pu / (2 * self.anchor.stiffness.max())
        for_currents = problem.tol_pu * _STRESS if readout.has_currents else np.inf
        return max(min(problem.tol_pu - noise_pu, for_currents, for_mismatch), self.anchor.floor_pu)

    def solve(self, batch: Batch) -> None:
        stop_if_abandoned()
        inputs = batch.inputs
        packed, derived = self._packed_at(batch.dtype), self.problem.drive.derive(inputs)
        noise_pu = self.anchor.noise_pu(batch.dtype)
        gain = _KINKED_GAIN if self.has_inverters else _SMOOTH_GAIN
        options = PolarOptions(
            self._tolerance(batch.readout, noise_pu),
            noise_pu,
            gain,
            self.anchor.equations.longest_rise,
            self.has_limits,
        )
        question = Question(inputs, derived, packed.order(inputs, derived))
        with packed.workspace() as (work, own):
            plan = packed.layout.output_plan(batch.readout)
            solve_polar(
                packed.buses, packed.shared, own, plan, options, work, question, batch.outcome
            )
        left = np.flatnonzero(batch.status == Status.NO_SOLUTION)
        bad = is_bad(inputs[left], derived[left])
        batch.status[left[bad]] = Status.BAD_INPUT
        if own is None and not bad.all():
            batch.retry(left[~bad], self)
        anew = batch.anew

        def reread(readout: Readout) -> Tables:
            again = anew(readout, self.precision(readout, False))
            self.solve(again)
            again.blank_failures()
            return again.tables

        batch.rereads[:] = [(slice(None), reread)]
