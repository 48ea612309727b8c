"""Power flows in steps of time: each starts from the controls that the one before left.

A step's solution depends on its inputs and its start alone: there is one anchor, and double
precision. So a chain may be cut into slices that fill the lanes. Each slice starts from a guess,
and is solved again from its predecessor's end until it meets what it found before.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from appf_uq.base.runner import stop_if_abandoned
from appf_uq.compiler.lanes import Array, lane_count
from appf_uq.engine.circuit.readout import Readout
from appf_uq.engine.kernels.chains import LEFT, PENDING, Chains, solve_chains
from appf_uq.engine.kernels.output_writing import Tables
from appf_uq.engine.kernels.workspace import Question
from appf_uq.engine.power_flow import PowerFlow
from appf_uq.engine.solution import Solution
from appf_uq.engine.solvers.batch import Batch
from appf_uq.engine.solvers.tiled import TiledSolver
from appf_uq.grid.control_steps import base_modes
from appf_uq.grid.feeder import Feeder

LANES = lane_count(np.float64)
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
        if str(solver).strip().lower() in ("auto", "appf"):
            # A reduced model knows one state of the controls, and learns from other scenarios.
            solver = options.pop("full_solver", None) or "chord"
        if callable(solver):
            raise ValueError("A full_solver function cannot start from given taps. Name a solver.")
        super().__init__(feeder, solver=solver, **options)
        if self.solver == "opendss" and any(each.reversal for each in feeder.regulators):
            raise ValueError(
                "solver='opendss' cannot keep a reversible regulator's direction from step to "
                "step. Choose another solver."
            )

    @cached_property
    def row_bytes(self) -> int:
        """The memory that one step takes."""
        readout = self._outputs.select(self._eager, self._acting, single=False).readout
        tables = sum(table.nbytes for table in readout.allocate(1, float))
        whole = 0 if isinstance(self._solver, TiledSolver) else 32 * len(self.feeder.nodes)
        return tables + whole + 8 * len(self.vary)

    def state_at(self, positions: Array) -> Array:
        """(2, controls), as a chain starts from it."""
        return np.array([positions, base_modes(self.control_rule.table)], np.int64)

    def follow(self, inputs: Array, state: Array, first: int = 0) -> Steps:
        """Solve (chains, steps, ``vary``) inputs, each chain from its ``state``.

        A step without a solution leaves the controls as it found them.
        """
        chains, steps, columns = inputs.shape
        selection = self._outputs.select(self._eager, self._acting, single=False)
        start = (np.repeat(state[:, 0], steps, 0), np.repeat(state[:, 1].astype(np.int8), steps, 0))
        question, acting = (inputs.reshape(chains * steps, columns), start), self._acting
        batch = Batch.unsolved(*question, selection.readout, float, acting=acting, switching=acting)
        self._settle(batch, steps)
        solver = self._solver

        def reread(readout: Readout) -> Tables:
            again = Batch.unsolved(*question, readout, float, acting=acting, switching=acting)
            if isinstance(solver, TiledSolver):
                solver.solve(again, [(0, np.arange(len(again)))])
            else:
                solver.solve(again)
            return again.tables

        batch.rereads[:] = [(slice(None), reread)]
        ends = np.stack([batch.positions, batch.modes], axis=1).reshape(
            chains, steps, 2, state.shape[2]
        )
        solution = self._finish(batch, selection, first, lambda name: None)
        return Steps(solution, np.concatenate([state[:, None], ends], axis=1))

    def _settle(self, batch: Batch, steps: int) -> None:
        derived = self._problem.drive.derive(batch.inputs)
        batch.status[:], step = PENDING, np.arange(len(batch)) % steps
        slices = min(LANES // np.gcd(len(batch) // steps, LANES), max(steps // _SHORTEST_SLICE, 1))
        heads = np.flatnonzero(step % -(-steps // slices) == 0)
        if not (self._acting or isinstance(self._solver, TiledSolver)):
            heads = np.arange(len(batch))
        while len(heads):
            stop_if_abandoned()
            batch.positions[heads], batch.modes[heads] = (
                batch.start[heads],
                batch.start_modes[heads],
            )
            self._solve_from(batch, Question(batch.inputs, derived, heads), step < steps - 1)
            failed = np.flatnonzero(~batch.converged)
            batch.positions[failed] = batch.start[failed]
            batch.modes[failed] = batch.start_modes[failed]
            stale = (batch.start[1:] != batch.positions[:-1]).any(axis=1)
            stale |= (batch.start_modes[1:] != batch.modes[:-1]).any(axis=1)
            stale |= batch.status[1:] == PENDING
            heads = 1 + np.flatnonzero(stale & (step[1:] > 0) & (batch.status[:-1] != PENDING))
            batch.start[heads] = batch.positions[heads - 1]
            batch.start_modes[heads] = batch.modes[heads - 1]

    def _solve_from(self, batch: Batch, question: Question, leads_on: Array) -> None:
        """The heads, and in the kernel also what follows them."""
        solver, heads = self._solver, question.rows
        if not isinstance(solver, TiledSolver):
            batch.retry(heads, solver)
            return
        leads_on[heads - 1] = False
        chains = Chains(leads_on, batch.start, batch.start_modes)
        solver.run_kernel(solve_chains, batch, 0, question, chains)
        if len(left := np.flatnonzero(batch.status == LEFT)):
            batch.retry(left, replace(solver, thrifty=False))
