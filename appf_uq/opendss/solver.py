"""Solves samples with OpenDSS itself, as fast as it goes: the oracle and the benchmarks' peer."""

import threading
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np
from numpy.typing import ArrayLike, NDArray

from appf_uq.base.arguments import sample_table
from appf_uq.grid.feeder import Feeder
from appf_uq.grid.targets import Target
from appf_uq.opendss.binding import (
    CONTROL_LIMIT_ERROR,
    WHOLE_MATRIX,
    Batch,
    OpenDSSError,
    loaded_engine,
)
from appf_uq.opendss.position_commands import acting_commands, position_commands
from appf_uq.opendss.reading.base_case import (
    INVERTER_STEPS,
    MAX_ITERATIONS,
    START_WITH_HOLDERS,
    has_continuous_controls,
    has_voltage_holders,
    inverter_commands,
    inverter_iterations,
)
from appf_uq.opendss.reading.controls import closed_steps
from appf_uq.opendss.scripts.stored_script import screened
from appf_uq.opendss.settings import Setting, Settings

REUSE_SYMBOLIC_FACTORISATION = 2
_ROUND_OFF_TOLERANCE = 1e-8
"""A sample that fails at a tighter tolerance gets a second try at this, or at the base case's."""
_BLOCK = 256


class _Outcome(Enum):
    SOLVED = auto()
    HUNTING = auto()
    FAILED = auto()


@dataclass(frozen=True, eq=False)
class ReferenceSolution:
    voltage_v: NDArray[np.complex128]
    """(samples, nodes), with NaN rows where a sample did not converge."""
    positions: NDArray[np.intp]
    """(samples, regulators then capacitors). A failed sample shows where it started."""
    converged: NDArray[np.bool_]
    hunting: NDArray[np.bool_]
    inverter_kw: NDArray[np.float64]
    """(samples, PV systems): what each inverter gives, before its voltage law."""


class OpenDSSSolver(AbstractContextManager["OpenDSSSolver"]):
    """One OpenDSS engine that holds ``feeder``, with an input for each of ``targets``.

    Regulators and capacitors begin each sample at ``start`` (default: the base case) and stay there
    unless ``acting``. Inverter functions always act. ``tolerance`` is OpenDSS's own. Samples begin
    from the voltages before them unless ``cold_start``, which is the default where a law jumps.
    """

    def __init__(
        self,
        feeder: Feeder,
        targets: Sequence[Target],
        *,
        acting: bool,
        start: ArrayLike | None = None,
        tolerance: float,
        cold_start: bool | None = None,
    ) -> None:
        self._feeder, self._targets, self._tolerance = screened(feeder), tuple(targets), tolerance
        self.start = (
            feeder.base_positions if start is None else feeder.checked_positions("positions", start)
        )
        self._acting = acting and len(self.start) > 0
        devices = feeder.devices
        if cold_start is None:
            cold_start = any(devices.laws[k].jumps for k in set(devices.law_index.tolist()))
        self._cold_start = cold_start
        self._is_reversible = any(regulator.reversal for regulator in feeder.regulators)
        self._remembers = any(name.startswith(("upfc.", "invcontrol.")) for name in feeder.foreign)
        """Such elements start from where the last sample left them, unless they are made anew."""
        self._dead = np.flatnonzero(~feeder.live)
        self._lock = threading.Lock()
        self.inverter_step = INVERTER_STEPS[0]
        """The damping of InvControl. It falls when a sample needs that."""
        self.retries = True
        """Whether a sample that fails or hunts is tried again with other settings."""
        self.engine = loaded_engine(self._feeder.snapshot_script)
        self._round_off_tolerance = max(self.engine.Solution_Get_Tolerance(), _ROUND_OFF_TOLERANCE)
        self.settings = Settings(self.engine, feeder, self._targets)
        self._edits: list[str] = []
        """Of the present sample. A second try may find the circuit reloaded."""
        self._prepare(self._acting)

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        with self._lock:
            self.engine.close()

    def solve(
        self, inputs: ArrayLike, positions: ArrayLike | None = None, *, from_there: bool = False
    ) -> ReferenceSolution:
        """Controls are held at ``positions``, (samples, controls), or act ``from_there``."""
        x = sample_table("inputs", inputs, len(self._targets))
        count, feeder = len(x), self._feeder
        held = (
            None if positions is None else feeder.checked_positions("positions", positions, count)
        )
        result = ReferenceSolution(
            voltage_v=np.full((count, len(feeder.nodes)), np.nan, complex),
            positions=np.tile(self.start, (count, 1)) if held is None else held.copy(),
            converged=np.zeros(count, bool),
            hunting=np.zeros(count, bool),
            inverter_kw=np.full((count, len(self._systems)), np.nan),
        )
        with self._lock:
            for k, outcome in self._samples(x, held, acting=held is None or from_there):
                result.hunting[k] = outcome is _Outcome.HUNTING
                if outcome is _Outcome.SOLVED:
                    result.converged[k] = True
                    self.engine.voltages().take(self._slots, out=result.voltage_v[k], mode="clip")
                    result.positions[k] = self._present
                    result.inverter_kw[k] = self.engine.inverter_kw(self._systems)
        return result

    def magnitudes(self, inputs: ArrayLike) -> NDArray[np.float64]:
        """(samples, nodes) in pu with NaN rows on failure, and no work beyond that."""
        x = sample_table("inputs", inputs, len(self._targets))
        magnitudes = np.full((len(x), len(self._feeder.nodes)), np.nan)
        with self._lock:
            for k, outcome in self._samples(x, None, acting=True):
                if outcome is _Outcome.SOLVED:
                    np.abs(self.engine.voltages().take(self._slots), out=magnitudes[k])
        magnitudes /= self._feeder.base_v
        return magnitudes

    def _prepare(self, acting: bool) -> None:
        engine, feeder = self.engine, self._feeder
        engine.run_all(self.settings.setup)
        self.has_inverter_controls = has_continuous_controls(engine)
        self.has_voltage_holders = has_voltage_holders(engine)
        self._regulators = [engine.find(regulator.name) for regulator in feeder.regulators]
        self._banks = [engine.find(bank.capacitor) for bank in feeder.capacitors]
        self._systems = [system.index for system in engine.enabled("pvsystem")]
        self._batches: dict[int, Batch] = {}
        self._configure(acting)
        engine.run_all(["Reset Controls", *position_commands(feeder, self.start.tolist())])
        self._present: list[int] = self.start.tolist()
        self._controls_moved = False
        engine.Solution_BuildYMatrix(WHOLE_MATRIX, True)
        engine.YMatrix_Set_SolverOptions(REUSE_SYMBOLIC_FACTORISATION)
        self._slots = engine.node_slots(feeder.nodes)
        self._slots[self._dead] = 0
        self._needs_cold_start = True

    def _configure(self, acting: bool) -> None:
        engine, limit = self.engine, self._feeder.max_control_iterations
        self._acts_now = acting
        if self.has_inverter_controls:
            engine.run_all(acting_commands(self._feeder, acting))
            engine.run(inverter_commands(self._tolerance, self.inverter_step))
            limit = acting * limit + inverter_iterations(self.inverter_step, acting=acting)
        mode = "Static" if acting or self.has_inverter_controls else "Off"
        engine.run(f"Set Tolerance={self._tolerance:g} MaxIterations={MAX_ITERATIONS}")
        engine.run(f"Set MaxControlIter={limit} ControlMode={mode}")

    def _reload(self) -> None:
        """Nothing less clears a control that hunted or reversed."""
        self.engine.close()
        self.engine = loaded_engine(self._feeder.snapshot_script)
        self._prepare(self._acts_now)

    def _samples(
        self, inputs: NDArray[np.float64], held: NDArray[np.intp] | None, *, acting: bool
    ) -> Iterator[tuple[int, _Outcome]]:
        """Solve each usable sample, and leave it in the engine until the next is asked for."""
        if not self.engine.close.alive:
            raise ValueError("This OpenDSS solver is closed. Make a new one.")
        if self._acts_now != (acting := self._acting and acting):
            self._configure(acting)
        start = self.start.tolist()
        for first in range(0, len(inputs), _BLOCK):
            block = inputs[first : first + _BLOCK]
            settings = self.settings.of(block)
            for row in np.flatnonzero(self.settings.usable(block)).tolist():
                positions = start if held is None else held[first + row].tolist()
                self._edits = self.settings.edits(block[row])
                yield first + row, self._solve_with_retries(settings, row, positions)

    def _solve_with_retries(self, settings: list[Setting], row: int, start: list[int]) -> _Outcome:
        outcome = self._solve(settings, row, start)
        if not self.retries:
            return outcome
        if outcome is _Outcome.FAILED and (
            not self._cold_start or self._tolerance < self._round_off_tolerance
        ):
            self.engine.Solution_Set_Tolerance(max(self._tolerance, self._round_off_tolerance))
            outcome = self._solve(settings, row, start)
            self.engine.Solution_Set_Tolerance(self._tolerance)
        if outcome is _Outcome.HUNTING and self.has_inverter_controls:
            step_before = self.inverter_step
            for step in [step for step in INVERTER_STEPS if step < step_before]:
                self.inverter_step = step
                self._configure(self._acts_now)
                if (outcome := self._solve(settings, row, start)) is not _Outcome.HUNTING:
                    return outcome
            self.inverter_step = step_before
            self._configure(self._acts_now)
        return outcome

    def _solve(self, settings: list[Setting], row: int, start: list[int]) -> _Outcome:
        if self._remembers:
            self._reload()
        if self._controls_moved or start != self._present:
            self._reset_controls(start)
        engine = self.engine
        engine.run_all(self._edits)
        # A device's admittance is only an aid to the iteration, so the factorisation may stay.
        matrix_changed = engine.YMatrix_Get_SystemYChanged()
        for k, setting in enumerate(settings):
            if k not in self._batches:
                self._batches[k] = Batch(setting.kind, list(map(engine.find, setting.names)))
            self._batches[k].set(setting.name, setting.values[row])
        cold = self._cold_start or self._needs_cold_start
        engine.YMatrix_Set_SystemYChanged(matrix_changed or cold)
        try:
            if cold:
                engine.Solution_BuildYMatrix(WHOLE_MATRIX, False)
                engine.YMatrix_Set_SolutionInitialized(False)
                engine.run_all(START_WITH_HOLDERS * self.has_voltage_holders)
            engine.Solution_Solve()
        except OpenDSSError as error:
            self._reload()
            return _Outcome.HUNTING if error.number == CONTROL_LIMIT_ERROR else _Outcome.FAILED
        solved = engine.Solution_Get_Converged() and np.isfinite(engine.voltages().sum())
        self._needs_cold_start = not solved
        if self._acts_now and (not solved or engine.Solution_Get_ControlIterations() > 1):
            self._controls_moved = True
            self._present = [regulator.integer("tapnum") for regulator in self._regulators]
            self._present += [closed_steps(bank) for bank in self._banks]
        if solved:
            return _Outcome.SOLVED
        if self.has_inverter_controls or self.has_voltage_holders:
            self._reload()  # Inverters and voltage-holding generators remember wild vars.
        return _Outcome.FAILED

    def _reset_controls(self, start: list[int]) -> None:
        present: list[int | None] = [*self._present]
        if self._controls_moved and self._is_reversible:
            self._reload()
            present = [*self._present]
        elif self._controls_moved:
            self.engine.CtrlQueue_ClearQueue()
            self.engine.run("Reset Controls")
            # That also put each bank's switch where the script first had it.
            present[len(self._regulators) :] = [None] * len(self._banks)
        self.engine.run_all(position_commands(self._feeder, start, present))
        self._present, self._controls_moved = start, False
