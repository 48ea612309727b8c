"""The tuned path: predict, sweep, settle ranges and controls, and write the outputs, tile by tile.

Every lane goes its own way. It is swept until its error meets its target; then its loads' ranges
and its controls are inspected. A decision that the error could overturn tightens the target
instead, so that the discrete outcome is that of an exact solver, whatever the tolerance.
"""

import math
from typing import Any, NamedTuple

from appf_uq.engine.kernels.compiling import inline, kernel, step
from appf_uq.engine.kernels.controls import MOVED, UNCLEAR, control_round, reset_controls
from appf_uq.engine.kernels.emission import Affine, Emission, Tables, emit, evaluate
from appf_uq.engine.kernels.inverters import relaxation
from appf_uq.engine.kernels.lanes import Array, load, splat, store, transpose_square, width
from appf_uq.engine.kernels.ports import cross_edges, hold_at_home, inspect_edges
from appf_uq.engine.kernels.progress import ACTIVE, assess, restart
from appf_uq.engine.kernels.reduced import Reduced, ReducedWork, lift_core, predict
from appf_uq.engine.kernels.stepping import (
    DEPTH,
    History,
    advance,
    advance_mixed,
    deviation_size,
    fit_weights,
    record,
)
from appf_uq.engine.kernels.sweep import Circuit, Sample, clear, neumann_step, sweep
from appf_uq.engine.kernels.switching import set_positions
from appf_uq.engine.status import Status

Record = Any

_CONVERGED, _EDGE_SETTLED = Status.CONVERGED.value, Status.EDGE_SETTLED.value
_HUNTING, _UNSOLVED = Status.HUNTING.value, Status.NO_SOLUTION.value

# Rows of ``Work.board``, through which per-lane logic and vector code talk to each other.
_ACTIVE, _FRESH, _STEP, _MOVE, _RADIUS, _SIZE, _MARGIN, _ASTRAY, _CHATTERS, _CROSSES = range(10)
BOARD_ROWS = 10

_ROUGH_PU = 1e-3
"""Enough to see what most controls want."""
_EXACT_PU = 1e-10
_CONTRACTION_PER_PU = 8.0
"""A predicted start hides how slowly the sweeps converge, so that is judged from its deviation."""


class Options(NamedTuple):
    tol_pu: float
    step_tol_pu: float
    """A further bound on the error estimate of a sweep, which keeps the power mismatch small."""
    acting: bool
    max_rounds: int
    corrects: bool
    """False leaves unsolved whatever the reduced model does not settle."""
    neumann_order: int
    """Negative for the chord method."""
    quasi_newton: bool
    stress: float
    noise_pu: float
    noise_per_deviation: float


class Controls(NamedTuple):
    table: Array
    sensors: Affine


class Work(NamedTuple):
    """One thread's scratch space."""

    state: Array
    sample: Sample
    history: History
    reduced: ReducedWork
    neumann: Array
    crossings: Array
    board: Array
    square: Array
    rows: Array
    """Each lane's sample."""
    lanes: Array
    control_states: Array
    readings: Array
    """(lanes, sensors), complex."""


class Question(NamedTuple):
    inputs: Array
    derived: Array
    rows: Array
    """The samples to solve, in the order in which they fill tiles."""


class Outcome(NamedTuple):
    tables: Tables
    status: Array
    positions: Array
    """In: where each sample's controls start. Out: where they end."""
    effort: Array


@kernel
def solve_tiles(
    circuit: Circuit,
    controls: Controls,
    reduced: Reduced,
    emission: Emission,
    options: Options,
    work: Work,
    question: Question,
    outcome: Outcome,
) -> None:
    lanes = width(work.state)
    for first in range(0, len(question.rows), lanes):
        count = min(lanes, len(question.rows) - first)
        for k in range(lanes):
            work.rows[k] = question.rows[first + min(k, count - 1)]
        _load_drive(question.inputs, work.rows, work.sample.drive, 0)
        _load_drive(question.derived, work.rows, work.sample.drive, question.inputs.shape[1])
        _begin(circuit, controls, options, work, outcome.positions, count)
        if reduced.size > 0:
            _predict(circuit, reduced, options, work, outcome.effort, count)
        _iterate(circuit, controls, reduced, options, work)
        emit(emission, work.state, work.square, outcome.tables, work.rows)
        for k in range(count):
            lane, row = work.lanes[k], work.rows[k]
            outcome.status[row] = _UNSOLVED if lane.status == ACTIVE else lane.status
            outcome.effort[row].steps = lane.total_steps
            for control in range(len(controls.table)):
                outcome.positions[row, control] = work.control_states[k, control].position


@step
def _load_drive(values: Array, rows: Array, drive: Array, offset: int) -> None:
    lanes, columns = width(drive), values.shape[1]
    whole = columns - columns % lanes
    for column in range(0, whole, lanes):
        transpose_square(values, rows, column, drive, offset + column, 0)
    for lane in range(lanes):
        for column in range(whole, columns):
            drive[offset + column, lane] = values[rows[lane], column]


@inline
def _first_target(options: Options) -> float:
    return max(options.tol_pu, _ROUGH_PU) if options.acting else options.tol_pu


@step
def _begin(
    circuit: Circuit, controls: Controls, options: Options, work: Work, positions: Array, count: int
) -> None:
    clear(work.state[: work.history.results.shape[1]])
    hold_at_home(circuit.ports, work.sample.held, work.crossings)
    store(work.board, _STEP, relaxation(circuit.responders, work.sample.drive))
    for k in range(len(work.lanes)):
        lane, states = work.lanes[k], work.control_states[k]
        lane.status = ACTIVE if k < count else _UNSOLVED
        lane.total_steps = lane.depth = lane.rounds = 0
        lane.noise, lane.stiffness = options.noise_pu, 1.0 / work.board[_STEP, k]
        restart(lane, _first_target(options))
        reset_controls(controls.table, positions[work.rows[k]], states)
        set_positions(circuit.switching, controls.table, states, work.sample.settings, k)


@step
def _predict(
    circuit: Circuit, model: Reduced, options: Options, work: Work, effort: Array, count: int
) -> None:
    tol, board = options.tol_pu - 2 * options.noise_pu, work.board
    error, iterations = predict(circuit, work.sample, model, work.reduced, work.state, tol)
    store(board, _STEP, error)
    store(board, _MOVE, iterations)
    store(board, _SIZE, deviation_size(work.history, work.state))
    for k in range(count):
        lane, counted = work.lanes[k], effort[work.rows[k]]
        lane.error = counted.reduced_error = board[_STEP, k]
        lane.ratio = min(0.9, _CONTRACTION_PER_PU * board[_SIZE, k])
        counted.reduced_steps = board[_MOVE, k]


@step
def _mark_active(lanes: Array, board: Array) -> bool:
    found = False
    for k in range(len(lanes)):
        board[_ACTIVE, k] = lanes[k].status == ACTIVE
        board[_FRESH, k] = lanes[k].steps == 0
        found |= lanes[k].status == ACTIVE
    return found


@step
def _iterate(
    circuit: Circuit, controls: Controls, model: Reduced, options: Options, work: Work
) -> None:
    """Inspect and sweep until no lane is active. The ring's place 0 is clear before and after."""
    history, board, nodes = work.history, work.board, circuit.ports.ground
    relaxed = relaxation(circuit.responders, work.sample.drive)
    sweeps, head, mixing, spoilt = 0, 0, False, False
    store(board, _RADIUS, 0.0)
    while True:
        _inspect(circuit, controls, options, work)
        if not (options.corrects and _mark_active(work.lanes, board)):
            break
        if sweeps == 0:  # The reduced model has lifted only what the ports and outputs read.
            lift_core(model, model.other_panels, work.reduced.coordinates[0], work.state)
        new, active = history.results[head], load(board, _ACTIVE)
        if options.neumann_order < 0:
            share = relaxed if sweeps > 0 else splat(board, 1.0)
            sweep(circuit, work.sample, work.state, share, new)
        else:
            refresh = load(board, _FRESH) if options.quasi_newton else active
            order, buffers = options.neumann_order, work.neumann
            radius = neumann_step(
                circuit, work.sample, work.state, relaxed, order, refresh, buffers, new
            )
            store(board, _RADIUS, radius)
        sweeps += 1
        if mixing:
            record(history, head, work.state)
            for k in range(len(work.lanes)):
                if work.lanes[k].status == ACTIVE:
                    fit_weights(history, head, k, max(1, work.lanes[k].depth))
            step_pu, move_pu = advance_mixed(history, head, work.state, nodes, active)
            head = (head + 1) % DEPTH
        else:
            step_pu = move_pu = advance(work.state, new, nodes, active)
        store(board, _STEP, step_pu)
        store(board, _MOVE, move_pu)
        for k in range(len(work.lanes)):
            lane = work.lanes[k]
            if lane.status == ACTIVE:
                order, moved = options.neumann_order, (board[_STEP, k], board[_MOVE, k])
                truncation = board[_RADIUS, k] ** (order + 1) if order > 0 else 0.0
                hopeful = assess(lane, *moved, truncation, options.stress, order < 0)
                if not hopeful or board[_RADIUS, k] >= 1.0:
                    lane.status, spoilt = _UNSOLVED, True
                mixing |= lane.depth > 0
    if mixing:
        # A NaN left in the ring would reach the next tile's lane even through a weight of zero.
        for place in range(DEPTH if spoilt else 1):
            clear(history.results[place])


@step
def _inspect(circuit: Circuit, controls: Controls, options: Options, work: Work) -> None:
    """Decide what comes next for each lane that has met its target."""
    board, ready = work.board, False
    for lane in work.lanes:
        ready |= lane.status == ACTIVE and lane.error <= lane.target
    if not ready:
        return
    store(board, _SIZE, deviation_size(work.history, work.state))
    edges = inspect_edges(circuit.ports, work.state, work.sample.held, work.crossings)
    store(board, _MARGIN, edges[0])
    store(board, _ASTRAY, edges[1])
    store(board, _CHATTERS, edges[2])
    store(board, _CROSSES, 0.0)
    if options.acting:
        _read_sensors(controls.sensors, work)
    crosses = False
    for k in range(len(work.lanes)):
        lane = work.lanes[k]
        if lane.status == ACTIVE and lane.error <= lane.target:
            _decide(circuit, controls, options, work, k)
            crosses |= board[_CROSSES, k] > 0
    if crosses:
        held, lanes = work.sample.held, load(board, _CROSSES)
        cross_edges(circuit.ports, work.state, held, work.crossings, lanes)


@step
def _read_sensors(sensors: Affine, work: Work) -> None:
    for row in range(len(sensors.anchor)):
        real, imag = evaluate(sensors, row, work.state)
        store(work.square, 0, real)
        store(work.square, 1, imag)
        for k in range(len(work.lanes)):
            work.readings[k, row] = complex(work.square[0, k], work.square[1, k])


@inline
def _decide(circuit: Circuit, controls: Controls, options: Options, work: Work, k: int) -> None:
    lane, board = work.lanes[k], work.board
    lane.noise = options.noise_pu + options.noise_per_deviation * board[_SIZE, k]
    error = lane.error + lane.noise
    single = width(board) == 16
    # Nothing finer is to be had in double precision, so what is still unclear is taken as it is.
    exact = not single and lane.error <= max(_EXACT_PU, 2 * lane.noise)
    needed = math.inf
    if board[_MARGIN, k] <= error and not exact:
        needed = max(board[_MARGIN, k], error / 30) / 2
    elif board[_ASTRAY, k] > 0:
        board[_CROSSES, k] = 1.0
        restart(lane, _first_target(options))
        return
    elif options.acting:
        states = work.control_states[k]
        verdict = control_round(controls.table, states, work.readings[k], 0.0 if exact else error)
        if verdict == MOVED:
            lane.rounds += 1
            if lane.rounds >= options.max_rounds:
                lane.status = _HUNTING
            set_positions(circuit.switching, controls.table, states, work.sample.settings, k)
            work.crossings[:, k] = 0.0
            restart(lane, _first_target(options))
            return
        if verdict == UNCLEAR:
            needed = error / 2
    if error > options.tol_pu:
        needed = min(needed, options.tol_pu)
    if lane.total_steps > 0 and lane.error > options.step_tol_pu and not exact:
        needed = min(needed, options.step_tol_pu)
    if needed == math.inf:
        lane.status = _EDGE_SETTLED if board[_CHATTERS, k] > 0 else _CONVERGED
    elif lane.error <= lane.noise / 4:
        lane.status = _UNSOLVED  # Round-off is in the way: this takes a higher precision.
    else:
        lane.target = max(min(needed - lane.noise, lane.error / 2), lane.noise / 4)
