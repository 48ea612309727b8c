"""The tuned path's entry point: samples enter lanes, are settled, and leave their outputs.

With frozen controls all samples take about equally long, so that whole tiles enter and leave.
With acting controls or laws that jump they do not, and free lanes take the next samples.
"""

from appf_uq.engine.kernels.controls import reset_controls
from appf_uq.engine.kernels.convergence import ACTIVE, restart
from appf_uq.engine.kernels.inverters import relaxation
from appf_uq.engine.kernels.output_writing import OutputPlan, emit
from appf_uq.engine.kernels.ports import hold_at_home
from appf_uq.engine.kernels.reduced import Reduced, predict
from appf_uq.engine.kernels.settle import UNSOLVED, first_target, iterate
from appf_uq.engine.kernels.stepping import deviation_size
from appf_uq.engine.kernels.sweep import Circuit, clear
from appf_uq.engine.kernels.switching import set_positions
from appf_uq.engine.kernels.workspace import (
    MOVE,
    SHARE,
    SIZE,
    STEP,
    Controls,
    Options,
    Outcome,
    Question,
    Work,
)
from appf_uq.jit.kernel import inline, kernel, step
from appf_uq.jit.lanes import Array, entry, read_square, set_entry, store, width

_REFILLED_PART = 5
"""Lanes are refilled once one in so many is free, since that takes a pass over the state."""
_MOVED_ROWS = 64
_CONTRACTION_PER_PU = 8.0
"""A predicted start hides how slowly the sweeps converge, so that is judged from its deviation."""


@kernel
def solve_tiles(
    circuit: Circuit,
    controls: Controls,
    reduced: Reduced,
    plan: OutputPlan,
    options: Options,
    work: Work,
    question: Question,
    outcome: Outcome,
) -> None:
    lanes, total = width(work.state), len(question.rows)
    refills = (options.acting or len(work.crossings) > 0) and reduced.size == 0
    taken = parked = 0
    while taken < total:
        count = fill_tile(circuit, work, question, taken)
        taken += count
        begin(circuit, controls, options, work, outcome, 0, lanes)
        for k in range(count, lanes):
            work.lanes[k].status = UNSOLVED
        if reduced.size > 0:
            _predict(circuit, reduced, options, work, outcome.effort, count)
        while True:
            least = lanes - lanes // _REFILLED_PART + 1 if refills and taken < total else 1
            iterate(circuit, controls, reduced, options, work, least)
            if least == 1:
                break
            free = 0
            for k in range(lanes):
                if work.lanes[k].status != ACTIVE and free < min(lanes - parked, total - taken):
                    report(work, outcome, k)
                    work.parked_rows[parked + free], work.free[free] = work.rows[k], k
                    work.rows[k] = question.rows[taken + free]
                    free += 1
            refill(circuit, work, question, work.free[:free], parked)
            for k in work.free[:free]:
                begin(circuit, controls, options, work, outcome, k, k + 1)
            taken, parked = taken + free, (parked + free) % lanes
            if parked == 0:
                emit(plan, work.parked, work.square, outcome.sink, work.parked_rows)
        emit(plan, work.state, work.square, outcome.sink, work.rows)
        for k in range(count):
            report(work, outcome, k)
    emit_parked(plan, work, outcome, parked)


@inline
def emit_parked(plan: OutputPlan, work: Work, outcome: Outcome, parked: int) -> None:
    if parked > 0:
        for k in range(parked, width(work.state)):
            work.parked_rows[k] = work.parked_rows[0]
        emit(plan, work.parked, work.square, outcome.sink, work.parked_rows)


@step
def fill_tile(circuit: Circuit, work: Work, question: Question, first: int) -> int:
    count = load_samples(question, first, work.rows, work.sample.drive)
    clear(work.state[: work.history.results.shape[1]])
    hold_at_home(circuit.ports, work.sample.held, work.crossings)
    for part in range(len(work.sample.top.stale)):  # It may be that of another anchor.
        work.sample.top.stale[part] = True
    return count


@step
def load_samples(question: Question, first: int, rows: Array, drive: Array) -> int:
    """Returns how many samples there were. Spare lanes repeat the last."""
    count = min(width(drive), len(question.rows) - first)
    for k in range(width(drive)):
        rows[k] = question.rows[first + min(k, count - 1)]
    _load_drive(question.inputs, rows, drive, 0)
    _load_drive(question.derived, rows, drive, question.inputs.shape[1])
    return count


@inline
def start_controls(
    circuit: Circuit, controls: Controls, work: Work, positions: Array, modes: Array, k: int
) -> None:
    reset_controls(positions[work.rows[k]], modes[work.rows[k]], work.control_states[k])
    set_positions(circuit.switching, controls.table, work.control_states[k], work.sample.top, k)


@step
def _load_drive(values: Array, rows: Array, drive: Array, offset: int) -> None:
    lanes, columns = width(drive), values.shape[1]
    whole = columns - columns % lanes
    for column in range(0, whole, lanes):
        read_square(values, rows, column, drive, offset + column)
    for lane in range(lanes):
        for column in range(whole, columns):
            drive[offset + column, lane] = values[rows[lane], column]


@step
def begin(
    circuit: Circuit,
    controls: Controls,
    options: Options,
    work: Work,
    outcome: Outcome,
    first: int,
    end: int,
) -> None:
    store(work.board, SHARE, relaxation(circuit.responders, work.sample.drive))
    for k in range(first, end):
        lane = work.lanes[k]
        lane.status, lane.total_steps, lane.depth, lane.rounds = ACTIVE, 0, 0, 0
        lane.noise, lane.share, lane.guessed = options.noise_pu, work.board[SHARE, k], 0
        lane.stiffness, lane.ratio = 1.0 / lane.share, 0.0
        restart(lane, first_target(options))
        start_controls(circuit, controls, work, outcome.positions, outcome.modes, k)


@step
def _predict(
    circuit: Circuit, model: Reduced, options: Options, work: Work, effort: Array, count: int
) -> None:
    tol, board = options.tol_pu - 2 * options.noise_pu, work.board
    error, iterations = predict(circuit, work.sample, model, work.reduced, work.state, tol)
    store(board, STEP, error)
    store(board, MOVE, iterations)
    store(board, SIZE, deviation_size(work.history, work.state))
    for k in range(count):
        lane, counted = work.lanes[k], effort[work.rows[k]]
        lane.error = counted.reduced_error = board[STEP, k]
        lane.ratio = min(0.9, _CONTRACTION_PER_PU * board[SIZE, k])
        counted.reduced_steps = board[MOVE, k]


@step
def refill(circuit: Circuit, work: Work, question: Question, free: Array, place: int) -> None:
    """Park the free lanes' solutions from ``place`` on, and give them their new samples."""
    state, parked, drive = work.state, work.parked, work.sample.drive
    lanes, size = width(state), work.history.results[0].size
    for first in range(0, size, lanes * _MOVED_ROWS):
        for j, k in enumerate(free):
            for row in range(first, min(first + lanes * _MOVED_ROWS, size), lanes):
                set_entry(parked, row + place + j, entry(state, row + k))
                set_entry(state, row + k, 0.0)
    given, jumping = question.inputs.shape[1], circuit.ports.table[circuit.ports.continuous_end :]
    for k in free:
        inputs, derived = question.inputs[work.rows[k]], question.derived[work.rows[k]]
        for column in range(given):
            drive[column, k] = inputs[column]
        for column in range(len(derived)):
            drive[given + column, k] = derived[column]
        for port in range(len(work.crossings)):
            work.sample.held[port, k] = jumping[port].home
            work.crossings[port, k] = 0.0


@step
def report(work: Work, outcome: Outcome, k: int) -> None:
    lane, row = work.lanes[k], work.rows[k]
    outcome.status[row] = UNSOLVED if lane.status == ACTIVE else lane.status
    outcome.effort[row].steps = lane.total_steps
    for control in range(work.control_states.shape[1]):
        outcome.positions[row, control] = work.control_states[k, control].position
        outcome.modes[row, control] = work.control_states[k, control].mode
