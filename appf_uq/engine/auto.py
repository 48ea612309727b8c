"""The default solver: the chord method, with the reduced model for as long as that pays."""

import math
import threading
import time

import numpy as np
from numpy.typing import DTypeLike

from appf_uq.engine.appf import Appf
from appf_uq.engine.batch import Batch
from appf_uq.engine.kernels.lanes import Array
from appf_uq.engine.readout import Readout
from appf_uq.engine.reduced_model import ReducedModel
from appf_uq.engine.tiled import TiledSolver

_RANK_SAMPLES = 48
_MEASURED_SAMPLES = 64
_LARGEST_LOSS = 0.05
"""The share of a run's time that a failed trial of the reduced model may waste."""


class Auto:
    def __init__(self, chord: TiledSolver) -> None:
        self._chord, self._lock = chord, threading.Lock()
        self._appf: Appf | None = None
        self._decided = False
        self._seen = self._announced = 0
        self._chord_s = math.inf
        """Per sample: the least seen, since compiling and a busy machine only ever add."""
        self._saving: float | None = None
        self._lost_s = 0.0

    @property
    def model(self) -> ReducedModel | None:
        return self._appf.model if self._appf else None

    def expect(self, samples: int) -> None:
        """Say how many samples are about to come."""
        self._announced = max(self._announced, self._seen + samples)

    def precision(self, readout: Readout, switching: bool) -> DTypeLike:
        return self._chord.precision(readout, switching)

    def solve(self, batch: Batch) -> None:
        appf, started = self._appf, time.thread_time()
        (appf or self._chord).solve(batch)
        spent_s = time.thread_time() - started
        with self._lock:
            self._seen += len(batch)
            if appf:
                self._review(appf, spent_s, len(batch))
            elif not self._decided and len(batch) >= _MEASURED_SAMPLES:
                self._chord_s = min(self._chord_s, spent_s / len(batch))
                self._consider(batch)

    @property
    def _remaining(self) -> int:
        """A run of unknown length is taken to be half over."""
        return self._announced - self._seen if self._announced > self._seen else self._seen

    def _consider(self, batch: Batch) -> None:
        if self._saving is None:
            self._saving, self._build_samples = self._forecast(batch)
            self._decided = self._saving <= 0
        elif self._saving * self._remaining > 1.5 * self._build_samples:
            self._appf, self._decided = Appf(self._chord), True

    def _forecast(self, batch: Batch) -> tuple[float, float]:
        """The share of time that the reduced model should save, and its cost in samples' worth.

        Both count vector operations, so that they hold on any machine.
        """
        solved = batch.converged & (batch.positions == batch.start).all(axis=1)
        rank = _rank(batch.inputs[batch.converged][:_RANK_SAMPLES])
        if rank >= _RANK_SAMPLES - 2 or solved.mean() < 0.9:
            return 0.0, math.inf
        program = self._chord.programs.get(batch.dtype, batch.switching)
        circuit, emission = program.circuit, program.emission(batch.readout)
        ports, nodes = len(circuit.ports.table), program.layout.core_count
        digits = -math.log10(self._chord.programs.problem.tol_pu)
        size = rank * (1 + 0.3 * max(digits - 4, 0) ** 2) + 1.5 * digits
        entries = len(circuit.forward.rows.source) + len(circuit.backward.rows.source)
        sweeps = batch.effort["steps"].mean() * (10 * entries + 45 * ports + 14 * nodes)
        reduced = 45 * ports + 2.4 * size * (ports + nodes) + 2 * size * min(size, 30) ** 2
        output = 10 * len(emission.outer.rows.source) + 40 * len(emission.node_slots)
        output += 10 * len(emission.peaks.rows.source) + 16 * batch.inputs.shape[1] + 3000
        build = 2e8 + 4e3 * size * (ports + nodes)
        return (sweeps - reduced) / (sweeps + output), build / (sweeps + output)

    def _review(self, appf: Appf, spent_s: float, samples: int) -> None:
        self._lost_s += spent_s - self._chord_s * samples
        run_s = self._chord_s * (self._seen + self._remaining)
        budget_s = _LARGEST_LOSS * run_s + 2 * self._build_samples * self._chord_s
        if appf.abandoned or self._lost_s > budget_s:
            self._appf = None


def _rank(inputs: Array) -> int:
    if not inputs.size:
        return 0
    centred = inputs - inputs.mean(axis=0)
    energies = np.linalg.eigvalsh(centred @ centred.T)
    return int(np.sum(energies > 1e-10 * energies[-1]))
