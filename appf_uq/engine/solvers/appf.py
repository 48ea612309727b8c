"""APPF: the reduced model first, a full solver for what it misses, and a basis that learns."""

import threading
from dataclasses import replace

import numpy as np
from numpy.typing import DTypeLike

from appf_uq.engine.circuit.readout import Readout, as_complex, phasor_readout, picking
from appf_uq.engine.kernels.reduced import MAX_SIZE
from appf_uq.engine.kernels.status import Status
from appf_uq.engine.solvers.batch import Batch, Solver
from appf_uq.engine.solvers.few_ports import FewPorts
from appf_uq.engine.solvers.reduced_model import ReducedModel
from appf_uq.engine.solvers.subspace import Subspace
from appf_uq.engine.solvers.tiled import TiledSolver
from appf_uq.jit.lanes import Array

SNAPSHOTS_PER_EXPANSION = 64
_LEARNING_CHUNK = 16
_MAX_EXPANSIONS = 400
_FINEST_SHARPNESS = 0.1
_SAMPLES_PER_TOLERATED_MISS = 200

_SIZE_THAT_CHORD_BEATS = 72
"""A larger basis costs more per sample than the chord method's sweeps."""


class Appf:
    """``tiled`` runs the reduced model. It also corrects, unless another ``full_solver`` does."""

    def __init__(self, tiled: TiledSolver, full_solver: Solver | None = None) -> None:
        self._tiled, self._full_solver = tiled, full_solver
        self._problem, self._anchor = tiled.circuits.problem, tiled.circuits.anchor
        network, drive = self._problem.network, self._problem.drive
        self._snapshot_nodes = np.union1d(network.port_nodes, drive.responders.sensed_nodes)
        rows = picking(self._snapshot_nodes, network.state_size)
        self._snapshot_readout = phasor_readout(rows)
        largest = MAX_SIZE if full_solver else _SIZE_THAT_CHORD_BEATS
        self._largest_size = largest - len(drive.source_rows)
        self.model: ReducedModel | None = None
        self.few_ports = FewPorts(tiled)
        self._subspace: Subspace | None = None
        self._pending: list[Array] = []
        self._chunk, self._seen, self._expansions = 2, 0, 0
        self._sharpness = 1.0
        self._lock = threading.Lock()
        # A voltage holder's Q is no function of its voltage, so the ports cannot check it.
        checkable = len(network.ports) > 0 and not drive.responders.table["holds_voltage"].any()
        checkable &= not network.varied_elements  # Nor do they see an impedance.
        self._growing = self.in_use = checkable and not self._anchor.rests_on_devices

    def precision(self, readout: Readout, switching: bool) -> DTypeLike:
        return np.float64 if self._full_solver else self._tiled.precision(readout, switching)

    def solve(self, batch: Batch) -> None:
        if self._full_solver is None and self.few_ports.takes(batch):
            return self.few_ports.solve(batch)
        done = 0
        while done < len(batch):
            count = self._chunk if self._growing else len(batch)
            self._solve_chunk(batch.part(slice(done, done + count)))
            done += count

    def _solve_chunk(self, batch: Batch) -> None:
        model = self.model if self.in_use else None
        solved, rows = batch, np.arange(len(batch))
        if self._full_solver is None:
            replace(self._tiled, model=model).solve(batch)
        elif model is None:
            self._full_solver.solve(batch)
        else:
            replace(self._tiled, model=model, corrects=False).solve(batch)
            rows = np.flatnonzero(np.isin(batch.status, (Status.NO_SOLUTION, Status.HUNTING)))
            solved = batch.retry(rows, self._full_solver) if len(rows) else batch
        if not self._growing:
            return
        missed = self.can_teach(batch)
        if model is not None:
            missed &= ~(batch.effort["reduced_error"] <= self._problem.tol_pu)
        with self._lock:
            self._seen += len(batch)
            often = 4 * missed.sum() >= len(batch)
            slow = int(np.clip(self._seen // 2, 2, _LEARNING_CHUNK))
            self._chunk = slow if often else min(2 * self._chunk, 1 << 20)
            if self._growing and missed.any():
                self.learn(solved, np.flatnonzero(missed[rows]))

    def can_teach(self, batch: Batch) -> Array:
        """Failed samples teach nothing, and the model knows the controls only at their start."""
        return batch.converged & (batch.positions == self._problem.network.start).all(axis=1)

    def learn(self, solved: Batch, rows: Array) -> None:
        """Take in some full solutions. As a run goes on, more are gathered for each expansion."""
        self._pending.append(self._excess_currents(solved, rows[:SNAPSHOTS_PER_EXPANSION]))
        gathered = sum(map(len, self._pending))
        if gathered <= min(self._seen // _SAMPLES_PER_TOLERATED_MISS, SNAPSHOTS_PER_EXPANSION):
            return
        problem = self._problem
        old = Subspace.empty(self._anchor) if self._subspace is None else self._subspace
        resolution_pu = min(problem.tol_pu, problem.mismatch_pu * float(np.median(old.weights)))
        resolution_pu *= self._sharpness
        grown = old.expanded(self._anchor, np.vstack(self._pending), resolution_pu)
        if len(grown) == len(old) > 0:  # Misses that add nothing ask for finer thresholds.
            self._sharpness = max(0.7 * self._sharpness, _FINEST_SHARPNESS)
        self._subspace, self._pending, self._expansions = grown, [], self._expansions + 1
        self._growing = len(grown) < self._largest_size and self._expansions < _MAX_EXPANSIONS
        limits = (problem.tol_pu, problem.mismatch_pu, resolution_pu)
        if len(grown) >= self._largest_size and self._full_solver is None:
            # No affordable basis passes the check. The leading vectors may still start the sweeps.
            leading = grown.leading(grown.dominant_size)
            self.model = ReducedModel(self._anchor, leading, *limits, checked=False)
            self.in_use = len(leading) <= self._largest_size // 2
        elif len(grown):
            self.model = ReducedModel(self._anchor, grown.leading(self._largest_size), *limits)

    def _excess_currents(self, solved: Batch, rows: Array) -> Array:
        """Evaluating the laws at a solution's voltages gives currents more exact than those."""
        anchor, equations = self._anchor, self._anchor.equations
        if self._full_solver is None:
            start = solved.start[rows], solved.start_modes[rows]
            question = (solved.inputs[rows], start, self._snapshot_readout)
            again = Batch.unsolved(*question, solved.dtype, acting=False, switching=False)
            self._tiled.solve(again)
            again.blank_failures()
            phasors = as_complex(again.tables.phasors)
        else:
            phasors = as_complex(solved.reread(self._snapshot_readout).phasors)[rows]
        voltage = np.zeros((len(rows), len(anchor.voltage)), complex)
        voltage[:, self._snapshot_nodes] = phasors
        case = equations.case(equations.drive.rows(solved.inputs[rows]))
        currents = equations.port_currents(voltage, case)
        excess = currents - anchor.currents - anchor.linear_currents(voltage - anchor.voltage)
        return excess[np.isfinite(excess).all(axis=1)]
