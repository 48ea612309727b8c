"""Solvers from outside the engine: OpenDSS, and a user's own function."""

import threading
import weakref
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from appf_uq.base.doubts import Doubt
from appf_uq.engine.kernels.status import Status
from appf_uq.engine.solvers.batch import Batch
from appf_uq.engine.solvers.problem import Problem
from appf_uq.jit.lanes import Array
from appf_uq.opendss.solver import OpenDSSSolver

FullSolver = Callable[[Array], Array]

_SUSPECT_SHARE = 0.95
"""Of a port's base-case voltage: no collapse is nearer than this."""
_TOLERANCE_SHARE = 0.01
"""OpenDSS stops on the last change of magnitude, which can be far below its error."""


def _take_voltages(problem: Problem, batch: Batch, voltage_pu: Array) -> None:
    batch.effort["steps"] = 1
    batch.take_voltages(problem.drive, voltage_pu[:, problem.network.feeder.live])


class OpenDss:
    def __init__(self, problem: Problem, *, acting: bool) -> None:
        self._problem, self._lock = problem, threading.Lock()
        self._solver = OpenDSSSolver(
            problem.network.feeder,
            problem.drive.targets,
            acting=acting,
            start=problem.network.start,
            tolerance=max(_TOLERANCE_SHARE * problem.tol_pu, 1e-10),
        )
        weakref.finalize(self, self._solver.close)

    def solve(self, batch: Batch) -> None:
        feeder = self._problem.network.feeder
        rows = np.flatnonzero(~self._problem.drive.is_bad(batch.inputs))
        start = batch.start[rows] if batch.switching else None
        with self._lock:
            found = self._solver.solve(batch.inputs[rows], start, from_there=batch.acting)
        voltage_pu = np.full((len(batch), len(feeder.nodes)), np.nan, complex)
        voltage_pu[rows] = found.voltage_v / feeder.base_v
        batch.positions[rows[found.converged]] = found.positions[found.converged]
        voltage_pu[self._false_solutions(batch, voltage_pu)] = np.nan
        _take_voltages(self._problem, batch, voltage_pu)
        batch.status[rows[found.hunting]] = Status.HUNTING
        if self._problem.network.port_jumps.any() and not feeder.foreign:
            self._settle_jumps(batch, np.flatnonzero(batch.status == Status.NO_SOLUTION))

    def _settle_jumps(self, batch: Batch, rows: Array) -> None:
        """OpenDSS can cycle for ever across a jump of a load's law, which is no collapse."""
        if len(rows) and batch.retry(rows, self._problem.newton(baseline=False)).converged.any():
            batch.effort["fell_back"][rows] = 1
            Doubt.issue(
                "OpenDSS cycled on some samples, since its loads' laws jump. Newton's method has "
                "solved those."
            )

    def _false_solutions(self, batch: Batch, voltage_pu: Array) -> Array:
        """Past voltage collapse, OpenDSS can stop on iterates that differ only in their angles."""
        network, false = self._problem.network, np.zeros(len(batch), bool)
        voltage = np.pad(voltage_pu[:, network.feeder.live], ((0, 0), (0, 1)))
        suspect_pu = _SUSPECT_SHARE * np.abs(network.port_voltages(network.reference))
        if network.feeder.foreign or self._problem.drive.responders.table["holds_voltage"].any():
            return false  # The engine's equations cannot tell.
        for k in np.flatnonzero((np.abs(network.port_voltages(voltage)) < suspect_pu).any(axis=1)):
            equations, drive = self._problem.equations, self._problem.drive.rows(batch.inputs[[k]])
            case = replace(
                equations.case(drive[0], batch.positions[k]), held=network.port_ranges(voltage[k])
            )
            currents = equations.port_currents(voltage[k], case)
            residual = equations.residual(voltage[k] - network.reference, case, currents)
            false[k] = np.abs(residual).max() > 0.01 * np.abs(currents).max()
        return false


class UserSolver:
    """It is never called from two threads at once, and its controls start where it likes."""

    def __init__(self, problem: Problem, function: FullSolver) -> None:
        self._problem, self._function, self._lock = problem, function, threading.Lock()

    def solve(self, batch: Batch) -> None:
        network = self._problem.network
        rows = np.flatnonzero(~self._problem.drive.is_bad(batch.inputs))
        voltage_pu = np.full((len(batch), len(network.feeder.nodes)), np.nan, complex)
        if len(rows):
            with self._lock:
                answer = np.asarray(self._function(batch.inputs[rows]))
            wanted = (len(rows), len(network.feeder.nodes))
            if answer.shape != wanted or not np.iscomplexobj(answer):
                raise ValueError(
                    f"full_solver returned a {answer.dtype} array of shape {answer.shape}. It must "
                    f"return complex voltages in pu of shape {wanted}: a row per sample, a column "
                    "for each of feeder.nodes, and NaN rows where it fails."
                )
            voltage_pu[rows] = answer
        if batch.acting:
            self._infer_positions(batch, voltage_pu)
        _take_voltages(self._problem, batch, voltage_pu)

    def _infer_positions(self, batch: Batch, voltage_pu: Array) -> None:
        """Each control is at the position that best balances the currents at its element."""
        equations, network = self._problem.equations, self._problem.network
        drives = equations.drive.rows(batch.inputs)
        for k in np.flatnonzero(np.isfinite(voltage_pu).all(axis=1)):
            voltage = np.append(voltage_pu[k, network.feeder.live], 0.0)
            case = equations.case(drives[k])
            missing = np.append(equations.residual(voltage - network.reference, case), 0.0)
            gains = equations.drive.impedances.switched_gains(drives[k])
            for control, limits in enumerate(self._problem.rule.table):
                tried = np.arange(limits["min_position"], limits["max_position"] + 1)
                positions = np.tile(batch.positions[k], (len(tried), 1))
                positions[:, control] = tried
                nodes = network.switched_nodes[network.switched.control == control]
                feeds = network.switched_nodes[:, None] == nodes[nodes != network.ground]
                left = network.compensation(voltage, positions) * gains @ feeds
                left += missing[nodes[nodes != network.ground]]
                batch.positions[k, control] = tried[np.abs(left).sum(axis=1).argmin()]
