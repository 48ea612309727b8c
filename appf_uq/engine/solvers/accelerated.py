"""A solver whose model may differ from the engine's, which guides it and learns the difference.

No residual of the engine's equations says anything of another model, so only calls can check it.
The features are the inputs and the controls' positions, in which the difference is smooth. The
outputs are the voltages, then the rest of the state, and then what the controls read.
"""

from functools import partial

import numpy as np

from appf_uq.engine.circuit.readout import Readout, as_complex, phasor_readout, picking
from appf_uq.engine.kernels.status import Status
from appf_uq.engine.solvers.batch import Batch, Solver
from appf_uq.engine.solvers.external import UserSolver
from appf_uq.engine.solvers.problem import Problem
from appf_uq.grid.control_steps import base_modes
from appf_uq.jit.lanes import Array
from appf_uq.learning.accelerator import Accelerator
from appf_uq.learning.difference import Difference

_ON_THE_WAY = 3
"""The difference is learnt where the controls end. On their way there it may err this much more."""


class Accelerated:
    def __init__(
        self, problem: Problem, slow: Solver, engine: Solver, accelerator: Accelerator
    ) -> None:
        self._problem, self._slow, self._engine = problem, slow, engine
        self.accelerator, self._size = accelerator, problem.network.state_size
        self._whole_state = phasor_readout(picking(np.arange(self._size), self._size))
        self._voltages = phasor_readout(picking(np.arange(accelerator.checked or 0), self._size))
        self._sensors = phasor_readout(problem.sensors)
        self._acting = False
        self.is_needed = bool(len(problem.drive.source_rows))
        """A source's current is its exact voltage less a learnt one, over a tiny impedance."""

    def solve(self, batch: Batch) -> None:
        problem, network = self._problem, self._problem.network
        batch.status[is_bad := problem.drive.is_bad(batch.inputs)] = Status.BAD_INPUT
        usable = np.flatnonzero(~is_bad)
        if batch.switching and not (batch.acting and np.all(batch.start == network.start)):
            return self._solve_elsewhere(batch, usable)
        self._acting = batch.acting

        def ask(rows: Array) -> tuple[Array, Array]:
            solved = batch.retry(usable[rows], self._slow)
            states = as_complex(solved.reread(self._whole_state).phasors)
            states[~solved.converged] = np.nan
            return np.hstack([solved.inputs, solved.positions]), self._with_readings(states)

        spared = self.accelerator.spare(batch.inputs[usable], ask, self)
        self._fill(batch, usable[spared.rows], spared.features, spared.outputs)

    def _solve_elsewhere(self, batch: Batch, rows: Array) -> None:
        """A user's function takes no positions. What was learnt then guides, unchecked."""
        if not isinstance(self._slow, UserSolver):
            return self._slow.solve(batch)
        z, difference = np.hstack([batch.inputs, batch.start])[rows], self.accelerator.difference
        cheap = self.outputs(z)
        self._fill(batch, rows, z, difference(z, cheap) if difference else cheap)

    def _fill(self, batch: Batch, rows: Array, z: Array, outputs: Array) -> None:
        if len(rows):
            batch.retry(rows, _Given(outputs[:, : self._size], z[:, batch.inputs.shape[1] :]))

    def features(self, x: Array, difference: Difference, caution: float) -> tuple[Array, Array]:
        """The controls are sure if they end alike on readings that are too low and too high."""
        start = np.tile(self._problem.network.start, (len(x), 1))
        if not self._acting:
            return np.hstack([x, start]), np.ones(len(x), bool)
        columns = slice(self._size, None)

        def read(sign: float, samples: Array, positions: Array) -> Array:
            z = np.hstack([x[samples], positions])
            readings = difference(z, self._held(z, self._sensors), columns)
            error = _ON_THE_WAY * difference.column_errors[columns]
            error = caution * (error + self._problem.tol_pu * abs(readings))
            return readings + sign * (1 + 1j) * error * np.exp(1j * np.angle(readings))

        (low, hunts), (high, hunts_too) = (
            self._problem.rule.settle(partial(read, sign), start) for sign in (-1, 1)
        )
        return np.hstack([x, low]), (low == high).all(axis=1) & ~(hunts | hunts_too)

    def outputs(self, z: Array) -> Array:
        drive, (x, positions) = self._problem.drive, self._split(z)
        voltage = np.pad(self._held(z, self._voltages), ((0, 0), (0, 1)))
        currents = drive.impedances.compensation(voltage, positions, drive.rows(x))
        return self._with_readings(np.hstack([voltage, currents]))

    def _with_readings(self, states: Array) -> Array:
        return np.hstack([states, (self._problem.sensors @ states.T).T])

    def _split(self, z: Array) -> tuple[Array, Array]:
        x, positions = np.hsplit(z, [len(self._problem.drive.targets)])
        start = self._problem.network.start
        return np.ascontiguousarray(x), np.ascontiguousarray(positions, start.dtype)

    def _held(self, z: Array, readout: Readout) -> Array:
        """The engine's own solutions, with NaN rows where it has none."""
        (x, positions), rule = self._split(z), self._problem.rule
        start = positions, np.tile(base_modes(rule.table), (len(x), 1))
        moved = bool(np.any(positions != self._problem.network.start)) or self._acting
        batch = Batch.unsolved(x, start, readout, np.float64, acting=False, switching=moved)
        self._engine.solve(batch)
        batch.blank_failures()
        return as_complex(batch.tables.phasors)


class _Given:
    """A solver that has its answers already."""

    def __init__(self, states: Array, positions: Array) -> None:
        self._states, self._positions = states, positions

    def solve(self, batch: Batch) -> None:
        batch.status[np.isfinite(self._states).all(axis=1)] = Status.CONVERGED
        batch.positions[:] = self._positions
        batch.take_states(self._states)
