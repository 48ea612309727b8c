"""Newton's method, one sample at a time: the baseline, and the last resort of the other solvers."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from appf_uq.base.runner import stop_if_abandoned
from appf_uq.engine.circuit.control_rule import ControlRule
from appf_uq.engine.circuit.equations import Case, Equations
from appf_uq.engine.circuit.factorisation import Solve
from appf_uq.engine.kernels.ports import MAX_CROSSINGS
from appf_uq.engine.kernels.status import Status
from appf_uq.engine.solvers.batch import Batch
from appf_uq.grid.laws import BAND
from appf_uq.jit.lanes import Array

COLLAPSED_PU = 0.02
"""No solution is looked for below this share of a load's usual voltage."""
_MAX_STEPS = 25
_MAX_STALLS = 3
_LONGEST_STEP_PU = 0.3
_SMALLEST_DAMPING = 0.02
_MAX_IMPEDANCE_STEPS = 30
_ROUGH_PU = 1e-3
_ROUGH_ROUNDS = 6
_EXACT_PU = 1e-10


@dataclass(frozen=True, eq=False)
class Iterate:
    deviation: Array
    case: Case
    steps: int
    solved: bool


@dataclass(frozen=True, eq=False)
class Newton:
    """Factors the whole Jacobian anew at each step."""

    equations: Equations
    factorise: Callable[[Array, Array], Solve]
    rule: ControlRule
    sensors: sparse.csr_array
    guess: Array
    """The deviation from the reference at which every sample starts."""
    tol_pu: float
    mismatch_pu: float = np.inf

    def solve(self, batch: Batch) -> None:
        network, drive = self.equations.network, self.equations.drive
        states = np.full((len(batch), self.sensors.shape[1]), np.nan, complex)
        rows = drive.rows(batch.inputs)
        # A discrete decision must not depend on the tolerance.
        decides = batch.acting or network.port_jumps.any()
        wanted_pu = _EXACT_PU if decides else self.tol_pu
        latest: dict[int, Iterate] = {}

        def read(samples: Array, positions: Array) -> Array:
            for k, position in zip(samples, positions, strict=True):
                last = latest.get(k) or Iterate(self.guess, self.equations.case(rows[k]), 0, True)
                last = replace(last, case=replace(last.case, positions=position))
                latest[k], batch.status[k] = self._settle_ranges(last, wanted_pu)
                batch.effort["steps"][k] = latest[k].steps
                states[k] = self._state(latest[k])
            return (self.sensors @ states[samples].T).T

        with np.errstate(all="ignore"):
            if batch.acting:
                batch.positions[:], hunting = self.rule.settle(read, batch.start, batch.modes)
                batch.status[hunting] = Status.HUNTING
            else:
                read(np.arange(len(batch)), batch.start)
        batch.status[drive.is_bad(batch.inputs)] = Status.BAD_INPUT
        batch.take_states(states)

    def _settle_ranges(self, last: Iterate, wanted_pu: float) -> tuple[Iterate, Status]:
        """Solve with each jumping port held in a range, move those that are astray, and repeat."""
        network = self.equations.network
        crossings = np.zeros(len(network.ports), int)
        while True:
            last = self.converge(last, wanted_pu)
            if not last.solved:
                return last, Status.NO_SOLUTION
            held, found = last.case.held, network.port_ranges(network.reference + last.deviation)
            astray = network.port_jumps & (found != held)
            moves = astray & (crossings < MAX_CROSSINGS)
            if not moves.any():
                return last, Status.EDGE_SETTLED if astray.any() else Status.CONVERGED
            crossings += moves
            stays = (crossings == MAX_CROSSINGS) & (abs(held - BAND) < abs(found - BAND))
            held = np.where(moves & ~stays, found, held)
            last = replace(last, case=replace(last.case, held=held))

    def rough(self) -> "Newton":
        """Good enough to find a place for an anchor."""
        return replace(self, tol_pu=_ROUGH_PU, mismatch_pu=np.inf)

    def settled(self, start: Iterate) -> Iterate:
        """The last solution on the way that the controls take, with no care for their decisions."""
        network, last = self.equations.network, start

        def read(_: Array, positions: Array) -> Array:
            nonlocal last
            held = network.port_ranges(network.reference + last.deviation)
            case = replace(last.case, positions=positions[0].copy(), held=held)
            found = self._iterate(replace(last, case=case), _ROUGH_PU)
            last = found if found.solved else last
            return (self.sensors @ self._state(found))[None]

        with np.errstate(all="ignore"):
            replace(self.rule, max_rounds=_ROUGH_ROUNDS).settle(read, start.case.positions[None])
        return last

    def _state(self, found: Iterate) -> Array:
        """For a readout."""
        network = self.equations.network
        voltage = network.reference + found.deviation
        case, impedances = found.case, self.equations.drive.impedances
        state = np.append(voltage, impedances.compensation(voltage, case.positions, case.drive))
        return state if found.solved else np.full_like(state, np.nan)

    def converge(self, start: Iterate, wanted_pu: float = _ROUGH_PU) -> Iterate:
        last = self._iterate(start, wanted_pu)
        if last.solved or not np.isfinite(start.case.drive).all():
            return last
        last = self._sag(replace(start, steps=last.steps))
        return self._iterate(last, wanted_pu) if last.solved else last

    def _iterate(self, start: Iterate, wanted_pu: float) -> Iterate:
        """Damped so that the next correction, from the same factors, is smaller than this one."""
        equations, reference = self.equations, self.equations.network.reference
        deviation, case, stalls = start.deviation, start.case, 0
        holds = equations.drive.responders.table["holds_voltage"].any()
        residual = equations.residual(deviation, case)
        for steps in range(start.steps + 1, start.steps + _MAX_STEPS + 1):
            stop_if_abandoned()
            solve = self.factorise(*equations.jacobian(reference + deviation, case))
            step = -np.append(solve(residual), 0.0)
            if holds:
                case = self._hold_voltages(reference + deviation, step, case, solve)
                step = -np.append(solve(equations.residual(deviation, case)), 0.0)
            size = np.abs(step).max()
            if not np.isfinite(size):
                break
            damping = min(1.0, _LONGEST_STEP_PU / max(size, 1e-30))
            while True:
                residual = equations.residual(deviation + damping * step, case)
                following = solve(residual)
                left = np.abs(following).max()
                shrinks = left <= (1 - damping / 4) * size or size < self.tol_pu / 4
                if shrinks or damping < _SMALLEST_DAMPING:
                    break
                damping /= 3
            deviation, stalls = deviation + damping * step, stalls + (not shrinks)
            if stalls == _MAX_STALLS:
                break
            if holds:  # The residual does not see their targets.
                left = max(left, size / 2)
            at_round_off = left > size / 2 and 4 * max(left, size) < self.tol_pu
            fast = 4 * left <= wanted_pu and (left < size / 2 or size < wanted_pu)
            mismatch_pu = np.abs(residual * (reference + deviation)[:-1]).max()
            if (fast or at_round_off) and mismatch_pu <= self.mismatch_pu:
                return Iterate(deviation - np.append(following, 0.0), case, steps, True)
        return Iterate(deviation, case, steps, False)

    def _hold_voltages(self, voltage: Array, step: Array, case: Case, solve: Solve) -> Case:
        """Give the voltage holders the Q with which this step would end at their targets."""
        responders = self.equations.drive.responders
        v = responders.average(np.abs(responders.sensed_phasors(voltage)))
        v += responders.change(voltage, step)
        coupling = self.equations.hold_coupling(voltage, case, solve)
        return replace(case, vars=responders.holding_vars(case.vars, v, coupling))

    def _sag(self, start: Iterate) -> Iterate:
        """Let the voltage fall as it would: each step takes the loads as impedances.

        This passes the nose of the voltage curve, at which Newton's method stalls, to the solution
        that exists because loads turn into impedances at low voltage.
        """
        equations, network = self.equations, self.equations.network
        deviation, case, steps = start.deviation, start.case, start.steps
        usual = np.abs(network.port_voltages(network.reference))
        for _ in range(_MAX_IMPEDANCE_STEPS):
            stop_if_abandoned()
            voltage, steps = network.reference + deviation, steps + 1
            u = network.port_voltages(voltage)
            if not np.all(np.abs(u) > COLLAPSED_PU * usual):
                return Iterate(deviation, case, steps, False)
            y = equations.port_admittance(u, equations.responded(voltage, case), case.held)
            y = np.where(y.real > 0, y, 0.0)
            solve = self.factorise(
                *equations.entries(y, np.zeros_like(y), case.positions, case.drive)
            )
            step = np.append(solve(equations.residual(deviation, case)), 0.0)
            deviation = deviation - step
            if np.abs(step).max() < 1e-4:
                break
        return Iterate(deviation, case, steps, True)
