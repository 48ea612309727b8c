"""Samples that follow each other in time. Each hands its controls on to the next."""

from typing import NamedTuple

from appf_uq.engine.kernels.convergence import ACTIVE
from appf_uq.engine.kernels.output_writing import OutputPlan
from appf_uq.engine.kernels.reduced import Reduced
from appf_uq.engine.kernels.settle import UNSOLVED, iterate
from appf_uq.engine.kernels.status import Status
from appf_uq.engine.kernels.sweep import Circuit
from appf_uq.engine.kernels.tiles import begin, emit_parked, fill_tile, refill, report
from appf_uq.engine.kernels.workspace import Controls, Options, Outcome, Question, Work
from appf_uq.jit.kernel import kernel, step
from appf_uq.jit.lanes import Array, width

PENDING, LEFT = -1, -2
"""In place of a status: not yet tried, and left to a stronger solver."""
_IDLE, _SOLVED = -2, Status.EDGE_SETTLED.value


class Chains(NamedTuple):
    ahead: Array
    """How many samples follow each one before its chain ends, or one of the first rows comes."""
    start: Array
    """The positions that each sample was last solved from. Likewise ``start_modes``."""
    start_modes: Array


@kernel
def solve_chains(
    circuit: Circuit,
    controls: Controls,
    reduced: Reduced,
    plan: OutputPlan,
    options: Options,
    work: Work,
    question: Question,
    outcome: Outcome,
    chains: Chains,
) -> None:
    """From each of ``question.rows`` on, up to a sample that was solved from the same start.

    The rows are overwritten by those that wait for a lane.
    """
    lanes, parked = width(work.state), 0
    waiting = question.rows
    count = max(len(waiting) - lanes, 0)
    busy = fill_tile(circuit, work, question, count)
    begin(circuit, controls, options, work, outcome, 0, lanes)
    for k in range(busy, lanes):
        work.lanes[k].status = _IDLE
    while busy > 0:
        iterate(circuit, controls, reduced, options, work, busy)
        free = 0
        for k in range(lanes):
            lane, row = work.lanes[k], work.rows[k]
            if lane.status != ACTIVE and lane.status != _IDLE and parked + free < lanes:
                report(work, outcome, k)
                work.parked_rows[parked + free], work.free[free] = row, k
                free += 1
                work.rows[k] = (
                    row + 1 if chains.ahead[row] > 0 and _hand_on(chains, outcome, row) else -1
                )
                if work.rows[k] < 0 and count > 0:
                    count -= 1
                    work.rows[k] = waiting[count]
                if work.rows[k] >= 0:
                    # A chain that lags takes the lane, so that all end together.
                    for other in range(count):
                        if 4 * chains.ahead[waiting[other]] > 5 * chains.ahead[work.rows[k]]:
                            waiting[other], work.rows[k] = work.rows[k], waiting[other]
                else:
                    lane.status, work.rows[k] = _IDLE, row
                    busy -= 1
                if outcome.status[row] == UNSOLVED or lane.guessed:
                    outcome.status[row] = LEFT
        refill(circuit, work, question, work.free[:free], parked)
        for k in work.free[:free]:
            if work.lanes[k].status != _IDLE:
                begin(circuit, controls, options, work, outcome, k, k + 1)
        parked += free
        if parked == lanes or busy == 0:
            emit_parked(plan, work, outcome, parked)
            parked = 0


@step
def _hand_on(chains: Chains, outcome: Outcome, row: int) -> bool:
    """Set the next sample's start. Returns whether it has to be solved."""
    solved, due = outcome.status[row] <= _SOLVED, outcome.status[row + 1] == PENDING
    for k in range(chains.start.shape[1]):
        position = outcome.positions[row, k] if solved else chains.start[row, k]
        mode = outcome.modes[row, k] if solved else chains.start_modes[row, k]
        due |= position != chains.start[row + 1, k] or mode != chains.start_modes[row + 1, k]
        chains.start[row + 1, k], chains.start_modes[row + 1, k] = position, mode
    for k in range(chains.start.shape[1] if due else 0):
        outcome.positions[row + 1, k] = chains.start[row + 1, k]
        outcome.modes[row + 1, k] = chains.start_modes[row + 1, k]
    return due
