"""The compiled full solvers: the chord method, and the paper's Neumann-series Newton (NPFS)."""

import threading
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from appf_uq.base.runner import stop_if_abandoned
from appf_uq.engine.circuit.anchor import Anchor, linearise
from appf_uq.engine.circuit.port_powers import is_bad
from appf_uq.engine.circuit.readout import Readout
from appf_uq.engine.kernels.collapse import find_collapses
from appf_uq.engine.kernels.convergence import Gains
from appf_uq.engine.kernels.output_writing import Tables
from appf_uq.engine.kernels.reduced import PANEL, Reduced
from appf_uq.engine.kernels.status import Status
from appf_uq.engine.kernels.tiles import solve_tiles
from appf_uq.engine.kernels.workspace import Options, Question, Work
from appf_uq.engine.solvers.batch import Batch, Solver
from appf_uq.engine.solvers.load_levels import Levels
from appf_uq.engine.solvers.newton import COLLAPSED_PU
from appf_uq.engine.solvers.packed_circuit import PackedCircuit, round_off
from appf_uq.engine.solvers.problem import Problem
from appf_uq.engine.solvers.reduced_model import ReducedModel
from appf_uq.grid.laws import SAG
from appf_uq.jit.kernel import Kernel
from appf_uq.jit.lanes import Array, lane_count

CHORD = -1
"""In place of a Neumann order: D is frozen at the anchor and factorised along with Y."""

_STRESS_MARGIN = 2.0
_KINK_PER_STRESS = 1.4
"""Below ``vminpu`` a load's current falls faster than an impedance's would."""
_LEAST_GAIN = 0.2
_RAGGED_GRAIN = 512
"""Where samples take unlike times, lanes idle at the end of each group, so groups are large."""
_SINGLE_SWITCHING_FROM_NODES = 2000
_MOST_SENSOR_NOISE = 1e-3

Groups = list[tuple[int, Array]]
"""Load levels, each with the samples that are solved from its anchor."""


class PackedCircuits:
    """A solver's factorisations, packed on demand for each precision."""

    def __init__(self, problem: Problem, *, whole_jacobian: bool) -> None:
        self.problem, self.anchor = problem, problem.anchor
        self.levels = Levels(problem) if whole_jacobian else None
        if not whole_jacobian:
            point = (self.anchor.voltage, self.anchor.case)
            self.anchor = linearise(problem.equations, *point, whole_jacobian=False)
        self._packed: dict[tuple[Anchor, np.dtype, bool], PackedCircuit] = {}
        self._idle: dict[tuple[np.dtype, bool], list[Work]] = {}
        self._lock = threading.Lock()

    @cached_property
    def without_slopes(self) -> "PackedCircuits":
        return PackedCircuits(self.problem, whole_jacobian=False) if self.levels else self

    def get(
        self, dtype: DTypeLike, switching: bool, level: int = 0, regulated: bool = False
    ) -> PackedCircuit:
        anchor = self.anchor
        if self.levels:
            anchor = self.levels.regulated(level) if regulated else self.levels.anchor(level)
        key = anchor, np.dtype(dtype), switching
        with self._lock:
            if key not in self._packed:
                idle = self._idle.setdefault(key[1:], [])
                self._packed[key] = PackedCircuit(self.problem, *key, idle)
            return self._packed[key]


@dataclass(frozen=True, eq=False)
class TiledSolver:
    """Solves what it can in the kernels, and leaves the rest to Newton's method.

    A first pass is ``thrifty``: in single precision where that can do, and from anchors that have
    paid for themselves. A reduced ``model`` predicts first. With ``corrects`` off, what it misses
    stays unsolved.
    """

    circuits: PackedCircuits
    neumann_order: int = CHORD
    quasi_newton: bool = False
    model: ReducedModel | None = None
    corrects: bool = True
    thrifty: bool = True
    seen: Counter[int] = field(default_factory=Counter)
    """By load level. Solvers share their circuits but not this, so that each repeats exactly."""

    def precision(self, readout: Readout, switching: bool) -> DTypeLike:
        problem = self.circuits.problem
        bound = round_off(self.circuits.anchor, np.float32)
        exact = readout.needs_double or len(problem.drive.responders) > 0
        exact = exact or self.neumann_order != CHORD or problem.mismatch_pu < 1e-5
        exact = exact or self.circuits.anchor.rests_on_devices or len(problem.drive.impedances) > 0
        if switching:
            # Between many moves of taps, some load nearly always comes too near a jump of its law.
            network = problem.network
            jumpy = network.port_jumps.any() and bool(network.feeder.regulators)
            exact = exact or jumpy or network.ground < _SINGLE_SWITCHING_FROM_NODES
        single = self.thrifty and not exact and 3 * bound.fixed_pu < problem.tol_pu
        if single and switching:  # Decisions that it leaves open have to be taken again.
            controls = self.circuits.get(np.float32, switching).controls
            noisy = controls.noise_per_deviation > _MOST_SENSOR_NOISE
            single = not np.any(noisy | controls.table["inverse_time"])
        return np.float32 if single else np.float64

    def solve(self, batch: Batch, groups: Groups | None = None) -> None:
        problem, levels = self.circuits.problem, self.circuits.levels
        if self.model and np.any(batch.start != problem.network.start):
            # The reduced model knows the controls only at their start.
            return replace(self, model=None).solve(batch)
        derived = problem.drive.derive(batch.inputs)
        if groups is None and levels and not self.model:
            jumps, lanes = problem.network.port_jumps.any(), lane_count(batch.dtype)
            if self.thrifty:
                grain = _RAGGED_GRAIN if batch.acting or jumps else lanes
                groups = levels.group(batch.inputs, derived, grain, self.seen)
            else:  # Beside a jump, what most samples lacked is precision, and not a near anchor.
                groups = levels.group(batch.inputs, derived, lanes if jumps else 1, None)
        groups = [(0, np.arange(len(batch)))] if groups is None else groups
        for level, rows in groups:
            stop_if_abandoned()
            self.run_kernel(solve_tiles, batch, level, Question(batch.inputs, derived, rows))
        tried = np.sort(np.concatenate([np.zeros(0, int), *(rows for _, rows in groups)]))
        left = tried[batch.status[tried] == Status.NO_SOLUTION]
        if len(left):
            groups = [(level, rows[~np.isin(rows, left)]) for level, rows in groups]
            bad = is_bad(batch.inputs[left], derived[left])
            batch.status[left[bad]], left = Status.BAD_INPUT, left[~bad]
        is_last = not (self.thrifty and levels)
        if len(left) and self.corrects and is_last:
            left = left[~self._collapses(batch, Question(batch.inputs, derived, left))]
        if len(left) and self.corrects:
            stronger: Solver = replace(self, model=None, thrifty=False)
            if is_last:
                stronger = problem.newton(baseline=False)
                batch.effort["fell_back"][left] = 1
            batch.retry(left, stronger)
        anew, switching = batch.anew, batch.switching

        def reread(readout: Readout) -> Tables:
            """Solving again gives the same numbers, for less than keeping the state would cost."""
            again = anew(readout, self.precision(readout, switching))
            self.solve(again, groups)
            if self.corrects:
                again.blank_failures()
            return again.tables

        batch.rereads.insert(0, (slice(None), reread))  # those of retried samples override it

    def run_kernel(
        self, kernel: Kernel, batch: Batch, level: int, question: Question, *more: Any
    ) -> None:
        where = level, batch.acting and self.thrifty
        packed = self.circuits.get(batch.dtype, batch.switching, *where)
        guesses = kernel is not solve_tiles and batch.acting
        with self._arguments(packed, batch, level, question, guesses) as arguments:
            if batch.dtype == np.float32 and kernel.is_cold(*arguments, *more):
                double = self.circuits.get(np.float64, batch.switching, *where)
                with self._arguments(double, batch, level, question, False) as for_retries:
                    solve_tiles.compile_aside(*for_retries)
            kernel(*arguments, *more)

    @contextmanager
    def _arguments(
        self, packed: PackedCircuit, batch: Batch, level: int, question: Question, guesses: bool
    ) -> Iterator[tuple[Any, ...]]:
        problem = self.circuits.problem
        peaks = self._drive_peaks(question.inputs, question.derived)
        plan = packed.layout.output_plan(batch.readout)
        reduced = self.model.packed(packed, plan) if self.model else _no_model(packed.dtype)
        options = Options(
            tol_pu=problem.tol_pu,
            step_tol_pu=self._step_tolerance(batch, packed.anchor, peaks),
            acting=batch.acting,
            max_rounds=problem.rule.max_rounds,
            corrects=self.corrects,
            neumann_order=self.neumann_order,
            quasi_newton=self.quasi_newton,
            gains=self._gains(packed.anchor if level else problem.anchor),
            noise_pu=packed.round_off.fixed_pu,
            noise_per_deviation=packed.round_off.per_deviation,
            guesses=guesses,
        )
        work = packed.borrow_work()
        yield packed.circuit, packed.controls, reduced, plan, options, work, question, batch.outcome
        packed.return_work(work)

    def _collapses(self, batch: Batch, question: Question) -> Array:
        """Which samples collapse at the positions where they failed."""
        problem, collapsed = self.circuits.problem, np.zeros(len(question.rows), bool)
        network = problem.network
        unyielding = (network.port_edges[:, SAG] <= COLLAPSED_PU) & ~network.port_jumps
        if unyielding.any() and not (problem.drive.responders or problem.anchor.rests_on_devices):
            packed = self.circuits.without_slopes.get(np.float64, batch.switching)
            ports = np.flatnonzero(unyielding[packed.port_order])
            work = packed.borrow_work()
            circuit, ends = (packed.circuit, packed.controls), (batch.positions, batch.modes)
            find_collapses(*circuit, work, question, *ends, ports, collapsed)
            packed.return_work(work)
        return collapsed

    def _gains(self, anchor: Anchor) -> Gains:
        """Newton steps shrink so fast that they hide a slow tail, as does a var limit."""
        problem = self.circuits.problem
        if self.circuits.anchor.rests_on_devices:
            return Gains(1e5, 0.0)
        if self.neumann_order != CHORD or len(anchor.hold_coupling):
            return Gains(2.0, 0.0)
        ratio = float(np.clip(_KINK_PER_STRESS * anchor.stress, 1 / 4, 2 / 3))
        kinked = ratio / (1 - ratio)
        fades = any(law.cutoff_pu for law in problem.network.feeder.devices.laws)
        if (
            fades
            or problem.drive.responders
            or problem.drive.impedances
            or problem.mismatch_pu < np.inf
        ):
            return Gains(kinked, 0.0)
        own = 2 * anchor.round_off_gain_pu  # This bounds the loop gain of a single port.
        return Gains(kinked, max(_LEAST_GAIN, own / (1 - own)) if own < 0.5 else 0.0)

    def _drive_peaks(self, inputs: Array, derived: Array) -> Array:
        """The largest of each row of the drive, where a limit on the mismatch needs them."""
        problem = self.circuits.problem
        if problem.mismatch_pu == np.inf:
            return np.zeros(0)
        rows = problem.drive.rows(inputs, derived)
        return np.nan_to_num(np.abs(rows), posinf=0.0).max(axis=0)

    def _step_tolerance(self, batch: Batch, anchor: Anchor, peaks: Array) -> float:
        """The error estimate below which currents and the power mismatch are right too.

        A current's relative error is the voltage's error over the voltage drop, so that a stiff
        feeder has to be solved further.

        A last step s leaves a port a mismatch of at most 3·(|S| + |S at the anchor|)·2s, and the
        estimate is at least s/3.
        """
        problem = self.circuits.problem
        for_currents = problem.tol_pu * max(_STRESS_MARGIN * problem.anchor.stress, 1e-3)
        limit = for_currents if batch.readout.has_currents else np.inf
        if problem.mismatch_pu == np.inf:
            return limit
        drive = problem.drive
        largest = np.hypot(*(drive.port_power * peaks[drive.port_rows]).T) + anchor.port_sizes
        return min(limit, float(problem.mismatch_pu / (18 * largest.max(initial=1e-9))))


def _no_model(dtype: DTypeLike) -> Reduced:
    empty, none, weights = np.zeros((0, 0, PANEL), dtype), np.zeros(0, np.int64), np.zeros(0, dtype)
    return Reduced(0, 0, False, 0.0, empty, empty, empty, none, none, empty, empty, weights, 0.0)
