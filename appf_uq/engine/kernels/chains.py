"""Samples that follow each other in time. A lane keeps to its chain, and hands the controls on."""

from typing import NamedTuple

from appf_uq.compiler.kernel import kernel, step
from appf_uq.compiler.lanes import Array, width
from appf_uq.engine.kernels.convergence import ACTIVE
from appf_uq.engine.kernels.output_writing import OutputPlan
from appf_uq.engine.kernels.reduced import Reduced
from appf_uq.engine.kernels.settle import UNSOLVED, iterate
from appf_uq.engine.kernels.status import Status
from appf_uq.engine.kernels.sweep import Circuit
from appf_uq.engine.kernels.tiles import begin, emit_parked, fill_tile, refill, report
from appf_uq.engine.kernels.workspace import Controls, Options, Outcome, Question, Work

PENDING, LEFT = -1, -2
"""In place of a status: not yet tried, and left to a stronger solver."""
_IDLE, _SOLVED = -2, Status.EDGE_SETTLED.value


class Chains(NamedTuple):
    leads_on: Array
    """Whether the next sample follows this one, and no other lane begins there."""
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
    """From each of ``question.rows`` on, up to a sample that was solved from the same start."""
    lanes, parked = width(work.state), 0
    taken = busy = fill_tile(circuit, work, question, 0)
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
                if chains.leads_on[row] and _hand_on(chains, outcome, row):
                    work.rows[k] = row + 1
                elif taken < len(question.rows):
                    work.rows[k] = question.rows[taken]
                    taken += 1
                else:
                    lane.status = _IDLE
                    busy -= 1
                if outcome.status[row] == UNSOLVED:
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
