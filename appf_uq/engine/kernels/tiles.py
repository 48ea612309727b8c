"""The tuned path's entry point: samples enter lanes, are settled, and leave their outputs.

With frozen controls all samples take about equally long, so that whole tiles enter and leave.
With acting controls they do not, and a lane takes the next sample as soon as it is free.
"""

from appf_uq.compiler.kernel import inline, kernel, step
from appf_uq.compiler.lanes import Array, load_span, splat, store, transposed, width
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
from appf_uq.grid.control_steps import reset_controls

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
    refills = options.acting and reduced.size == 0
    taken = parked = 0
    while taken < total:
        count = min(lanes, total - taken)
        for k in range(lanes):
            work.rows[k] = question.rows[taken + min(k, count - 1)]
        taken += count
        _load_drive(question.inputs, work.rows, work.sample.drive, 0)
        _load_drive(question.derived, work.rows, work.sample.drive, question.inputs.shape[1])
        clear(work.state[: work.history.results.shape[1]])
        hold_at_home(circuit.ports, work.sample.held, work.crossings)
        _begin(circuit, controls, options, work, outcome.positions, 0, lanes)
        for k in range(count, lanes):
            work.lanes[k].status = UNSOLVED
        if reduced.size > 0:
            _predict(circuit, reduced, options, work, outcome.effort, count)
        while True:
            least = lanes if refills and taken < total else 1
            iterate(circuit, controls, reduced, options, work, least)
            if least == 1:
                break
            for k in range(lanes):
                if work.lanes[k].status != ACTIVE and taken < total:
                    _report(work, outcome, k)
                    _replace(circuit, work, question, k, parked, question.rows[taken])
                    _begin(circuit, controls, options, work, outcome.positions, k, k + 1)
                    taken, parked = taken + 1, (parked + 1) % lanes
                    if parked == 0:
                        emit(plan, work.parked, work.square, outcome.sink, work.parked_rows)
        emit(plan, work.state, work.square, outcome.sink, work.rows)
        for k in range(count):
            _report(work, outcome, k)
    if parked > 0:
        for k in range(parked, lanes):
            work.parked_rows[k] = work.parked_rows[0]
        emit(plan, work.parked, work.square, outcome.sink, work.parked_rows)


@step
def _load_drive(values: Array, rows: Array, drive: Array, offset: int) -> None:
    lanes, columns = width(drive), values.shape[1]
    whole = columns - columns % lanes
    for column in range(0, whole, lanes):
        square = transposed(
            [splat(drive, load_span(values[rows[k]], column, lanes)) for k in range(lanes)]
        )
        for k in tuple(range(lanes)):
            store(drive, offset + column + k, square[k])
    for lane in range(lanes):
        for column in range(whole, columns):
            drive[offset + column, lane] = values[rows[lane], column]


@step
def _begin(
    circuit: Circuit,
    controls: Controls,
    options: Options,
    work: Work,
    positions: Array,
    first: int,
    end: int,
) -> None:
    store(work.board, SHARE, relaxation(circuit.responders, work.sample.drive))
    for k in range(first, end):
        lane, states = work.lanes[k], work.control_states[k]
        lane.status, lane.total_steps, lane.depth, lane.rounds = ACTIVE, 0, 0, 0
        lane.noise, lane.share = options.noise_pu, work.board[SHARE, k]
        lane.stiffness = 1.0 / lane.share
        restart(lane, first_target(options))
        reset_controls(controls.table, positions[work.rows[k]], states)
        set_positions(circuit.switching, controls.table, states, work.sample.settings, k)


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


@inline
def _replace(
    circuit: Circuit, work: Work, question: Question, k: int, place: int, row: int
) -> None:
    """Park lane k's solution at ``place``, and give the lane the sample ``row``."""
    for entry in range(work.history.results.shape[1]):
        work.parked[entry, place], work.state[entry, k] = work.state[entry, k], 0.0
    work.parked_rows[place], work.rows[k] = work.rows[k], row
    given = question.inputs.shape[1]
    for column in range(given):
        work.sample.drive[column, k] = question.inputs[row, column]
    for column in range(question.derived.shape[1]):
        work.sample.drive[given + column, k] = question.derived[row, column]
    for port in range(len(work.crossings)):
        work.sample.held[port, k] = circuit.ports.table[circuit.ports.continuous_end + port].home
        work.crossings[port, k] = 0.0


@step
def _report(work: Work, outcome: Outcome, k: int) -> None:
    lane, row = work.lanes[k], work.rows[k]
    outcome.status[row] = UNSOLVED if lane.status == ACTIVE else lane.status
    outcome.effort[row].steps = lane.total_steps
    for control in range(work.control_states.shape[1]):
        outcome.positions[row, control] = work.control_states[k, control].position
