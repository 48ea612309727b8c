"""The default solver: the chord method, with the reduced model for as long as that pays.

A long run of few uncertain ports and few outputs goes to ``few_ports``. Any other is solved with
the chord method, which is timed. If the inputs have few dimensions and the run is long, a basis is
built from solutions that are there anyway. If that is small enough to promise a gain, the reduced
model runs, is timed too, and is dropped when it falls behind.
"""

import threading
import time
from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike

from appf_uq.engine.circuit.readout import Readout
from appf_uq.engine.solvers.appf import SNAPSHOTS_PER_EXPANSION, Appf
from appf_uq.engine.solvers.batch import Batch
from appf_uq.engine.solvers.few_ports import SAMPLES_THAT_PAY, FewPorts
from appf_uq.engine.solvers.reduced_model import ReducedModel
from appf_uq.engine.solvers.tiled import TiledSolver
from appf_uq.jit.lanes import Array

_LARGEST_RANK = 40
_SMALLEST_SAVING = 0.1
_RISKED_SHARE = 0.04
"""Of a run's time: what building a basis may cost, and what running a bad one may waste."""


@dataclass(frozen=True)
class _Costs:
    """In vector operations per tile, so that their ratios hold on any machine."""

    sweeps: float
    shared: float
    check: float
    per_vector: float
    build: float

    def saving(self, size: float) -> float:
        reduced = self.check + size * (self.per_vector + 2 * min(size, 30) ** 2)
        return (self.sweeps - reduced) / (self.sweeps + self.shared)


class Auto:
    def __init__(self, chord: TiledSolver) -> None:
        self._chord, self._lock = chord, threading.Lock()
        self._appf: Appf | None = None
        self.few_ports = FewPorts(chord)
        self._costs: _Costs | None = None
        self._decided = False
        self._seen = self._announced = 0
        self._chord_s: list[float] = []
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
        if max(self._announced, self._seen) >= SAMPLES_THAT_PAY and self.few_ports.takes(batch):
            return self.few_ports.solve(batch)
        appf, started = self._appf, time.thread_time()
        (appf or self._chord).solve(batch)
        spent_s = time.thread_time() - started
        with self._lock:
            self._seen += len(batch)
            if appf:
                self._review(appf, spent_s, len(batch))
            elif not self._decided and len(batch) >= SNAPSHOTS_PER_EXPANSION:
                self._chord_s = [*self._chord_s[-8:], spent_s / len(batch)]
                self._consider(batch)

    @property
    def _remaining(self) -> int:
        """A run of unknown length is taken to be half over."""
        return self._announced - self._seen if self._announced > self._seen else self._seen

    def _consider(self, batch: Batch) -> None:
        if self._costs is None:
            self._costs = self._count_operations(batch)
            at_start = batch.converged & (batch.positions == batch.start).all(axis=1)
            rank = _rank(batch.inputs[at_start][: _LARGEST_RANK + 2])
            hopeless = at_start.mean() < 0.95 or rank > _LARGEST_RANK
            self._decided = hopeless or self._costs.saving(rank + 3) < _SMALLEST_SAVING
        costs = self._costs
        affordable = costs.build < _RISKED_SHARE * self._remaining * (costs.sweeps + costs.shared)
        if self._decided or not affordable or len(self._chord_s) < 4:
            return
        self._decided, appf = True, Appf(self._chord)
        if appf.in_use:
            appf.learn(batch, np.flatnonzero(appf.can_teach(batch)))
        # Later samples reach further than the first few, and add vectors.
        if appf.model and costs.saving(1.3 * len(appf.model.subspace) + 2) > _SMALLEST_SAVING:
            self._appf = appf

    def _count_operations(self, batch: Batch) -> _Costs:
        packed = self._chord.circuits.get(batch.dtype, batch.switching)
        circuit, plan = packed.circuit, packed.layout.output_plan(batch.readout)
        ports, nodes = len(circuit.ports.table), packed.layout.core_count
        entries = len(circuit.forward.rows.source) + len(circuit.backward.rows.source)
        entries += nodes
        rows = (plan.outer.rows, plan.peaks.rows, plan.power.rows)
        shared = 12 * sum(len(part.source) for part in rows) + 50 * len(plan.node_slots)
        return _Costs(
            sweeps=batch.effort["steps"].mean() * (12 * entries + 40 * ports + 16 * nodes),
            shared=shared + 30 * batch.inputs.shape[1] + 10_000,
            check=45 * ports,
            per_vector=2.5 * (ports + nodes),
            build=2e8 + 1e6 * ports,
        )

    def _review(self, appf: Appf, spent_s: float, samples: int) -> None:
        chord_s = float(np.median(self._chord_s))
        self._lost_s += spent_s - chord_s * samples
        if self._lost_s > _RISKED_SHARE * chord_s * (self._seen + self._remaining):
            self._appf = None


def _rank(inputs: Array) -> int:
    if not inputs.size:
        return 0
    centred = inputs - inputs.mean(axis=0)
    energies = np.linalg.eigvalsh(centred @ centred.T)
    return int(np.sum(energies > 1e-10 * energies[-1]))
