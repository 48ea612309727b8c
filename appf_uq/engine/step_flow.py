"""Power flows in steps of time: each starts from the controls that the one before left.

A step's solution depends on its inputs and its start alone, since all steps share one anchor. So a
chain may be cut into slices that fill the lanes. Each starts from a guess, and is solved again from
its predecessor's end until it meets what it found before. A decision that single precision leaves
open is a guess of the same kind, which double precision then checks.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from appf_uq.base.runner import stop_if_abandoned
from appf_uq.engine.circuit.readout import Readout
from appf_uq.engine.kernels.chains import LEFT, PENDING, Chains, solve_chains
from appf_uq.engine.kernels.output_writing import Tables
from appf_uq.engine.kernels.workspace import Question
from appf_uq.engine.outputs import OUTPUT_SOURCES, Selection
from appf_uq.engine.power_flow import PowerFlow
from appf_uq.engine.solution import Solution
from appf_uq.engine.solvers.batch import Batch, Solver
from appf_uq.engine.solvers.tiled import TiledSolver
from appf_uq.grid.control_steps import base_modes
from appf_uq.grid.feeder import Feeder
from appf_uq.jit.lanes import Array, lane_count

_SHORTEST_SLICE = 48
"""Runs from unlike taps tend to meet within so many steps. Shorter slices would all be redone."""


@dataclass(frozen=True)
class Steps:
    """Some chains of equal length, one after the other."""

    solution: Solution
    before: Array
    """(chains, steps + 1, 2, controls): positions and modes before each step, and at the end."""


class StepFlow(PowerFlow):
    def __init__(self, feeder: Feeder, *, solver: str = "auto", **options: Any) -> None:
        if feeder.foreign:
            raise ValueError(
                f"A time series cannot follow {feeder.foreign[0]}, which only OpenDSS can solve. "
                f"Leave it out with the command 'Disable {feeder.foreign[0]}'."
            )
        if str(solver).strip().lower() in ("auto", "appf"):
            # A reduced model knows one state of the controls, and learns from other scenarios.
            solver = options.pop("full_solver", None) or "chord"
        if callable(solver):
            raise ValueError("A full_solver function cannot start from given taps. Name a solver.")
        super().__init__(feeder, solver=solver, **options)
        if self._outages:
            raise ValueError(
                "A time series takes no outages as inputs. Give it a plan that opens the element."
            )
        if self.solver == "opendss" and any(each.reversal for each in feeder.regulators):
            raise ValueError(
                "solver='opendss' cannot keep a reversible regulator's direction from step to "
                "step. Choose another solver."
            )

    def row_bytes(self, outputs: Iterable[str]) -> int:
        """The memory that one step takes."""
        tables = sum(table.nbytes for table in self._select(outputs).readout.allocate(1, float))
        whole = 0 if isinstance(self._solver, TiledSolver) else 32 * len(self.feeder.nodes)
        return tables + whole + 8 * len(self.vary)

    def _select(self, outputs: Iterable[str]) -> Selection:
        sources = {"magnitude_pu", *(OUTPUT_SOURCES.get(name, name) for name in outputs)}
        return self._outputs.select(sources, self._acting)

    def state_at(self, positions: Array) -> Array:
        """(2, controls), as a chain starts from it."""
        return np.array([positions, base_modes(self.control_rule.table)], np.int64)

    def follow(self, inputs: Array, state: Array, outputs: set[str], first: int = 0) -> Steps:
        """Solve (chains, steps, ``vary``) inputs, each chain from its ``state``.

        A step without a solution leaves the controls as it found them. Any output that is read
        later, at the cost of solving again, is added to ``outputs``.
        """
        chains, steps, columns = inputs.shape
        if columns != len(self.vary):
            raise ValueError(f"inputs has {columns} columns, but {len(self.vary)} vary.")
        self._check_state(state, chains)
        selection, acting, solver = self._select(outputs), self._acting, self._solver
        start = (np.repeat(state[:, 0], steps, 0), np.repeat(state[:, 1].astype(np.int8), steps, 0))
        question = inputs.reshape(chains * steps, columns), start
        dtype: np.dtype[Any] = np.dtype(float)
        if isinstance(solver, TiledSolver):
            dtype = np.dtype(solver.precision(selection.readout, acting))
            solver = _FromOneAnchor(solver)
        batch = Batch.unsolved(*question, selection.readout, dtype, acting=acting, switching=acting)
        self._settle(batch, steps, solver)
        anew = batch.anew

        def reread(readout: Readout) -> Tables:
            again = anew(readout, float)
            solver.solve(again)
            return again.tables

        batch.rereads[:] = [(slice(None), reread)]
        solution = self._finish(batch, selection, first, outputs.add)
        ends = solution.state.reshape(chains, steps, *state.shape[1:])
        return Steps(solution, np.concatenate([state[:, None], ends], axis=1))

    def _settle(self, batch: Batch, steps: int, in_double: Solver) -> None:
        question = batch.inputs, self._problem.drive.derive(batch.inputs)
        batch.status[:] = PENDING
        step = np.arange(len(batch)) % steps
        lanes = lane_count(batch.dtype)
        slices = min(lanes // np.gcd(len(batch) // steps, lanes), max(steps // _SHORTEST_SLICE, 1))
        is_tiled = isinstance(self._solver, TiledSolver)
        heads = np.flatnonzero((step % -(-steps // slices) == 0) | (not (self._acting or is_tiled)))
        while len(left := heads):
            stop_if_abandoned()
            _put_back(batch, heads)
            if isinstance(self._solver, TiledSolver):
                ends = np.union1d(heads, np.arange(steps, len(batch) + 1, steps))
                rows = np.arange(len(batch))
                chains = Chains(
                    ends[ends.searchsorted(rows, "right")] - rows - 1,
                    batch.start,
                    batch.start_modes,
                )
                self._solver.run_kernel(solve_chains, batch, 0, Question(*question, heads), chains)
                left = np.flatnonzero(batch.status == LEFT)
            if len(left):
                batch.retry(left, in_double)
            _put_back(batch, np.flatnonzero(~batch.converged))
            pending = batch.status == PENDING
            due = pending[1:] | (batch.start[1:] != batch.positions[:-1]).any(axis=1)
            due |= (batch.start_modes[1:] != batch.modes[:-1]).any(axis=1)
            heads = 1 + np.flatnonzero(due & (step[1:] > 0) & ~pending[:-1])
            batch.start[heads] = batch.positions[heads - 1]
            batch.start_modes[heads] = batch.modes[heads - 1]


@dataclass(frozen=True)
class _FromOneAnchor:
    solver: TiledSolver

    def solve(self, batch: Batch) -> None:
        self.solver.solve(batch, [(0, np.arange(len(batch)))])


def _put_back(batch: Batch, rows: Array) -> None:
    batch.positions[rows], batch.modes[rows] = batch.start[rows], batch.start_modes[rows]
