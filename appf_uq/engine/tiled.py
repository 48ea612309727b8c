"""The compiled full solvers: the chord method, and the paper's Neumann-series Newton (NPFS)."""

import threading
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import DTypeLike

from appf_uq.engine.anchor import linearise
from appf_uq.engine.batch import Batch, Solver
from appf_uq.engine.kernels.emission import Tables
from appf_uq.engine.kernels.lanes import Array
from appf_uq.engine.kernels.reduced import PANEL, Reduced
from appf_uq.engine.kernels.settle import Options, Outcome, solve_tiles
from appf_uq.engine.problem import Problem
from appf_uq.engine.program import Program, round_off
from appf_uq.engine.readout import Readout
from appf_uq.engine.status import Status

if TYPE_CHECKING:
    from appf_uq.engine.reduced_model import ReducedModel

CHORD = -1
"""In place of a Neumann order: D is frozen at the anchor and factorised along with Y."""


class Programs:
    """One factorisation, packed on demand for each precision."""

    def __init__(self, problem: Problem, *, whole_jacobian: bool) -> None:
        self.problem, self.anchor = problem, problem.anchor
        if not whole_jacobian:
            point = (self.anchor.voltage, self.anchor.case)
            self.anchor = linearise(problem.equations, *point, whole_jacobian=False)
        self._packed: dict[tuple[np.dtype, bool], Program] = {}
        self._lock = threading.Lock()

    def get(self, dtype: DTypeLike, switching: bool) -> Program:
        key = (np.dtype(dtype), switching)
        with self._lock:
            if key not in self._packed:
                self._packed[key] = Program(self.problem, self.anchor, *key)
            return self._packed[key]


@dataclass(frozen=True, eq=False)
class TiledSolver:
    """Solves what it can in the kernels, in single precision first, and leaves the rest to Newton.

    A reduced ``model`` predicts first. With ``corrects`` off, what it misses stays unsolved.
    """

    programs: Programs
    neumann_order: int = CHORD
    quasi_newton: bool = False
    model: "ReducedModel | None" = None
    corrects: bool = True

    def precision(self, readout: Readout, switching: bool) -> DTypeLike:
        problem = self.programs.problem
        bound = round_off(self.programs.anchor, np.float32)
        exact = readout.needs_double or switching or len(problem.drive.responders) > 0
        exact = exact or self.neumann_order != CHORD or problem.mismatch_pu < 1e-5
        return np.float64 if exact or not 3 * bound.fixed_pu < problem.tol_pu else np.float32

    def solve(self, batch: Batch) -> None:
        self._run_kernel(batch)
        problem = self.programs.problem
        left = np.flatnonzero(batch.status == Status.NO_SOLUTION)
        if len(left):
            bad = problem.drive.is_bad(batch.inputs[left])
            batch.status[left[bad]], left = Status.BAD_INPUT, left[~bad]
        if len(left) and self.corrects:
            stronger: Solver = replace(self, model=None)
            if batch.dtype == np.float64:
                stronger = problem.newton(baseline=False)
                batch.effort["fell_back"][left] = 1
            batch.retry(left, stronger)
        inputs, start, acting, switching = batch.inputs, batch.start, batch.acting, batch.switching

        def reread(readout: Readout) -> Tables:
            """Solving again gives the same numbers, for less than keeping the state would cost."""
            dtype = self.precision(readout, switching)
            again = Batch.unsolved(
                inputs, start, readout, dtype, acting=acting, switching=switching
            )
            self.solve(again)
            if self.corrects:
                again.blank_failures()
            return again.tables

        batch.rereads[:] = [(slice(None), reread)]

    def _run_kernel(self, batch: Batch) -> None:
        problem, program = self.programs.problem, self.programs.get(batch.dtype, batch.switching)
        emission, derived = program.emission(batch.readout), problem.drive.derive(batch.inputs)
        reduced = self.model.packed(program, emission) if self.model else _no_model(batch.dtype)
        options = Options(
            tol_pu=problem.tol_pu,
            step_tol_pu=self._step_tolerance(batch.inputs),
            acting=batch.acting,
            max_rounds=problem.rule.max_rounds,
            corrects=self.corrects,
            neumann_order=self.neumann_order,
            quasi_newton=self.quasi_newton,
            noise_pu=program.round_off.fixed_pu,
            noise_per_deviation=program.round_off.per_deviation,
        )
        circuit = (program.circuit, program.controls, reduced, emission)
        outcome = Outcome(batch.status, batch.positions, batch.effort)
        work = program.borrow_work()
        solve_tiles(*circuit, options, work, batch.inputs, derived, batch.tables, outcome)
        program.return_work(work)

    def _step_tolerance(self, inputs: Array) -> float:
        """The error estimate below which the power mismatch is within its limit too.

        A last step s leaves a port a mismatch of at most 3·(|S| + |S at the anchor|)·2s, and the
        estimate is at least s/3.
        """
        problem = self.programs.problem
        if problem.mismatch_pu == np.inf:
            return np.inf
        drive = problem.drive
        peaks = np.nan_to_num(np.abs(drive.rows(inputs)), posinf=0.0).max(axis=0)
        largest = np.hypot(*(drive.port_power * peaks[drive.port_rows]).T)
        largest += self.programs.anchor.port_sizes
        return float(problem.mismatch_pu / (18 * largest.max(initial=1e-9)))


def _no_model(dtype: DTypeLike) -> Reduced:
    matrix, panels = np.zeros((0, 0, PANEL), dtype), np.zeros(0, np.int64)
    return Reduced(0, 0, *[matrix] * 3, panels, panels, matrix, matrix, np.zeros(0, dtype), 0.0)
