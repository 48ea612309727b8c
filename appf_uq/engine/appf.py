"""APPF: the reduced model first, a full solver for what it misses, and a basis that learns."""

import threading
from dataclasses import replace

import numpy as np
from numpy.typing import DTypeLike

from appf_uq.engine.batch import Batch, Solver
from appf_uq.engine.kernels.lanes import Array
from appf_uq.engine.kernels.reduced import MAX_SIZE
from appf_uq.engine.readout import Readout, as_complex, phasor_readout, picking
from appf_uq.engine.reduced_model import ReducedModel, Subspace
from appf_uq.engine.status import Status
from appf_uq.engine.tiled import TiledSolver

_FIRST_CHUNK = 4
_LEARNING_CHUNK = 16
_MAX_SNAPSHOTS_PER_EXPANSION = 48
_MAX_EXPANSIONS = 40
_SAMPLES_PER_TOLERATED_MISS = 200


class Appf:
    """``tiled`` runs the reduced model. It also corrects, unless another ``full_solver`` does."""

    def __init__(self, tiled: TiledSolver, full_solver: Solver | None = None) -> None:
        self._tiled, self._full_solver = tiled, full_solver
        self._problem, self._anchor = tiled.programs.problem, tiled.programs.anchor
        network, responders = self._problem.network, self._problem.drive.responders
        self._snapshot_nodes = np.union1d(network.port_nodes, responders.sensed_nodes)
        rows = picking(self._snapshot_nodes, network.ground + 1 + len(network.switched_nodes))
        self._snapshot_readout = phasor_readout(rows, needs_double=False)
        self.model: ReducedModel | None = None
        self._subspace: Subspace | None = None
        self._pending: list[Array] = []
        self._chunk, self._seen, self._expansions = _FIRST_CHUNK, 0, 0
        self._lock = threading.Lock()
        # A voltage holder's Q is no function of its voltage, so the ports cannot check it.
        self.abandoned = bool(responders.table["holds_voltage"].any()) or not len(network.ports)

    @property
    def is_learning(self) -> bool:
        return self._chunk <= 4 * _LEARNING_CHUNK and not self.abandoned

    def precision(self, readout: Readout, switching: bool) -> DTypeLike:
        return np.float64 if self._full_solver else self._tiled.precision(readout, switching)

    def solve(self, batch: Batch) -> None:
        done = 0
        while done < len(batch):
            count = len(batch) if self.abandoned else self._chunk
            self._solve_chunk(batch.part(slice(done, done + count)))
            done += count

    def _solve_chunk(self, batch: Batch) -> None:
        model = None if self.abandoned else self.model
        if self._full_solver is None:
            replace(self._tiled, model=model).solve(batch)
        elif model is None:
            self._full_solver.solve(batch)
        else:
            replace(self._tiled, model=model, corrects=False).solve(batch)
        missed = np.ones(len(batch), bool)
        if model is not None:
            missed = ~(batch.effort["reduced_error"] <= self._problem.tol_pu)
        solved, rows = batch, np.arange(len(batch))
        if self._full_solver is not None and model is not None:
            rows = np.flatnonzero(np.isin(batch.status, (Status.NO_SOLUTION, Status.HUNTING)))
            solved = batch.retry(rows, self._full_solver) if len(rows) else batch
        if not self.abandoned:
            # The model knows the controls only at their start, and failed samples teach nothing.
            useful = batch.converged & (batch.positions == self._problem.network.start).all(axis=1)
            teaching = np.flatnonzero((missed & useful)[rows])[:_MAX_SNAPSHOTS_PER_EXPANSION]
            with self._lock:
                self._learn(solved, teaching, len(batch))

    def _learn(self, solved: Batch, rows: Array, samples: int) -> None:
        self._seen += samples
        size = 0 if self.model is None else len(self.model.voltages)
        if size >= MAX_SIZE or self._expansions >= _MAX_EXPANSIONS:
            self.abandoned = len(rows) >= min(samples, 2 * _MAX_SNAPSHOTS_PER_EXPANSION) / 2
            self._chunk = min(2 * self._chunk, 1 << 20)
            return
        if len(rows):
            self._pending.append(self._excess_currents(solved, rows))
        if 4 * len(rows) < min(samples, _MAX_SNAPSHOTS_PER_EXPANSION):
            self._chunk = min(2 * self._chunk, 1 << 20)
        else:
            self._chunk = min(self._seen, _LEARNING_CHUNK)
        enough = min(self._seen // _SAMPLES_PER_TOLERATED_MISS, _MAX_SNAPSHOTS_PER_EXPANSION)
        if sum(map(len, self._pending)) > enough:
            self._expand()

    def _expand(self) -> None:
        problem = self._problem
        old = Subspace.empty(self._anchor) if self._subspace is None else self._subspace
        tol_pu = problem.tol_pu
        if problem.mismatch_pu < np.inf:
            tol_pu = min(tol_pu, problem.mismatch_pu * float(np.median(old.weights)))
        self._subspace = old.expanded(self._anchor, np.vstack(self._pending), tol_pu)
        self._pending, self._expansions = [], self._expansions + 1
        if len(self._subspace) > len(old):
            limits = (problem.tol_pu, problem.mismatch_pu)
            self.model = ReducedModel(self._anchor, self._subspace, *limits)

    def _excess_currents(self, solved: Batch, rows: Array) -> Array:
        """Evaluating the laws at a solution's voltages gives currents more exact than those."""
        anchor, equations = self._anchor, self._anchor.equations
        if self._full_solver is None:
            question = (solved.inputs[rows], solved.start[rows], self._snapshot_readout)
            dtype = self._tiled.precision(self._snapshot_readout, False)
            again = Batch.unsolved(*question, dtype, acting=False, switching=False)
            self._tiled.solve(again)
            phasors = as_complex(again.tables.phasors)
        else:
            phasors = as_complex(solved.reread(self._snapshot_readout).phasors)[rows]
        voltage = np.zeros((len(rows), len(anchor.voltage)), complex)
        voltage[:, self._snapshot_nodes] = phasors
        case = equations.case(equations.drive.rows(solved.inputs[rows]))
        currents = equations.port_currents(voltage, case)
        excess = currents - anchor.currents - anchor.linear_currents(voltage - anchor.voltage)
        return excess[np.isfinite(excess).all(axis=1)]
