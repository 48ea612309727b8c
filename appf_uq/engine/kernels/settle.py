"""Sweeping a tile until its voltages, its loads' ranges and its controls have settled.

Every lane goes its own way. It is swept until its error meets its target; then its loads' ranges
and its controls are inspected. A decision that the error could overturn tightens the target
instead, so that the discrete outcome is that of an exact solver, whatever the tolerance.
"""

import math

from appf_uq.engine.kernels.controls import control_round, is_clear
from appf_uq.engine.kernels.convergence import ACTIVE, Record, assess, least_gain, restart
from appf_uq.engine.kernels.inverters import starved
from appf_uq.engine.kernels.output_writing import Affine, evaluate
from appf_uq.engine.kernels.ports import cross_edges, inspect_edges, share_near_edges
from appf_uq.engine.kernels.reduced import Reduced, lift_core
from appf_uq.engine.kernels.rows import find_voltages
from appf_uq.engine.kernels.status import Status
from appf_uq.engine.kernels.stepping import (
    DEPTH,
    advance,
    advance_mixed,
    deviation_size,
    fit_weights,
    record,
)
from appf_uq.engine.kernels.sweep import Circuit, neumann_step, start_sweep
from appf_uq.engine.kernels.switching import set_positions
from appf_uq.engine.kernels.workspace import (
    ASTRAY,
    CHATTERS,
    CROSSES,
    FRESH,
    KINKS,
    MARGIN,
    MOVE,
    MOVING,
    RADIUS,
    SHARE,
    SIZE,
    STARVED,
    STEP,
    Controls,
    Options,
    Work,
)
from appf_uq.jit.kernel import inline, step
from appf_uq.jit.lanes import Array, load, splat, store, width

UNSOLVED, _HUNTING = Status.NO_SOLUTION.value, Status.HUNTING.value
_CONVERGED, _EDGE_SETTLED = Status.CONVERGED.value, Status.EDGE_SETTLED.value

_ROUGH_PU = 1e-3
"""Enough to see what most controls want."""
_EXACT_PU = 1e-10
_HASH_FACTOR = 1_000_003


@inline
def first_target(options: Options) -> float:
    return max(options.tol_pu, _ROUGH_PU) if options.acting else options.tol_pu


@step
def _mark_active(lanes: Array, board: Array) -> int:
    found = 0
    for k in range(len(lanes)):
        board[MOVING, k] = lanes[k].status == ACTIVE
        board[FRESH, k] = lanes[k].steps == 0
        board[SHARE, k] = lanes[k].share if lanes[k].total_steps > 0 else 1.0
        found += lanes[k].status == ACTIVE
    return found


@step
def iterate(
    circuit: Circuit, controls: Controls, model: Reduced, options: Options, work: Work, least: int
) -> None:
    """Inspect and sweep while at least ``least`` lanes are active."""
    history, board, nodes = work.history, work.board, circuit.switching.first_slot
    predicted = model.size > 0
    store(board, RADIUS, 0.0)
    while True:
        _inspect(circuit, controls, options, work)
        if not options.corrects or _mark_active(work.lanes, board) < least:
            return
        if predicted:  # The reduced model has lifted only what the ports and outputs read.
            lift_core(model, model.other_panels, work.reduced.coordinates[0], work.state)
            predicted = False
        head, active, share = history.head[0], load(board, MOVING), load(board, SHARE)
        new, order = history.results[head], options.neumann_order
        if order < 0:
            start_sweep(circuit, work.sample, work.state, share, new)
        else:
            refresh = load(board, FRESH) if options.quasi_newton else active
            radius = neumann_step(
                circuit, work.sample, work.state, share, order, refresh, work.neumann, new
            )
            store(board, RADIUS, radius)
        mixing = False
        for lane in work.lanes:
            mixing |= lane.status == ACTIVE and lane.depth > 0
        if mixing:
            find_voltages(circuit.backward, new)
            record(history, head, work.state)
            for k in range(len(work.lanes)):
                if work.lanes[k].status == ACTIVE:
                    fit_weights(history, head, k, max(1, work.lanes[k].depth))
            step_pu, move_pu = advance_mixed(history, head, work.state, nodes, active)
            history.head[0] = (head + 1) % DEPTH
        else:
            pending = len(circuit.backward.inverse) if order < 0 else 0
            step_pu = move_pu = advance(circuit.backward, pending, work.state, new, nodes, active)
        store(board, STEP, step_pu)
        store(board, MOVE, move_pu)
        _judge_steps(circuit, options, work)


@step
def _judge_steps(circuit: Circuit, options: Options, work: Work) -> None:
    board, order, could_end = work.board, options.neumann_order, False
    for k in range(len(work.lanes)):
        lane = work.lanes[k]
        # The ratio was measured over the step before, and has to hold for those to come.
        board[KINKS, k] = 2.0 * board[STEP, k] + (lane.step if lane.steps > 0 else 0.0)
        could_end |= lane.status == ACTIVE and options.gains.smooth * board[STEP, k] <= lane.target
    near_kinks = splat(board, 1.0)
    if could_end:
        near_kinks = share_near_edges(circuit.ports, work.state, load(board, KINKS))
    store(board, KINKS, near_kinks)
    for k in range(len(work.lanes)):
        lane = work.lanes[k]
        if lane.status == ACTIVE:
            moved = board[STEP, k], board[MOVE, k]
            gain = least_gain(lane, options.gains, board[KINKS, k])
            truncation = _power(board[RADIUS, k], order + 1) if order > 0 else 0.0
            if not assess(lane, *moved, truncation, gain, order < 0) or board[RADIUS, k] >= 1.0:
                lane.status = UNSOLVED


@inline
def _power(base: float, exponent: int) -> float:
    value = 1.0
    for _ in range(exponent):
        value *= base
    return value


@step
def _inspect(circuit: Circuit, controls: Controls, options: Options, work: Work) -> None:
    """Decide what comes next for each lane that has met its target."""
    board, ready = work.board, False
    for lane in work.lanes:
        ready |= lane.status == ACTIVE and lane.error <= lane.target
    if not ready:
        return
    store(board, SIZE, deviation_size(work.history, work.state))
    ranges = circuit.ports, work.state, work.sample.held, work.crossings
    edges = inspect_edges(*ranges, work.astray_ports)
    store(board, MARGIN, edges[0])
    store(board, ASTRAY, edges[1])
    store(board, CHATTERS, edges[2])
    store(board, CROSSES, 0.0)
    store(board, STARVED, starved(circuit.responders, work.sample.drive))
    if options.acting:
        _read_sensors(controls.sensors, work)
    crosses = False
    for k in range(len(work.lanes)):
        lane = work.lanes[k]
        if lane.status == ACTIVE and lane.error <= lane.target:
            _decide(circuit, controls, options, work, k)
            crosses |= board[CROSSES, k] > 0
    if crosses:
        cross_edges(*ranges, work.astray_ports[: edges[3]], load(board, CROSSES))


@step
def _read_sensors(sensors: Affine, work: Work) -> None:
    for row in range(len(sensors.anchor)):
        real, imag = evaluate(sensors, row, work.state)
        store(work.square, 0, real)
        store(work.square, 1, imag)
        for k in range(len(work.lanes)):
            work.readings[k, row] = complex(work.square[0, k], work.square[1, k])


@step
def _all_clear(
    controls: Controls, states: Array, readings: Array, error_pu: float, deviation_pu: float
) -> bool:
    for k in range(len(controls.table)):
        own_pu = error_pu + controls.noise_per_deviation[k] * deviation_pu
        if not is_clear(controls.table[k], states[k], readings, own_pu):
            return False
    return True


@step
def _count_round(lane: Record, states: Array, max_rounds: int) -> None:
    """Controls that have twice gone round a cycle skip all further whole turns of it.

    The cycle is found by Brent's method (1980): compare with the state after round 2^k.
    """
    lane.rounds += 1
    mark = 0
    for state in states:
        flags = state.mode + 2 * state.has_opened + 4 * (state.due_s == math.inf)
        mark = mark * _HASH_FACTOR + 8 * state.position + flags
    if lane.rounds & (lane.rounds - 1) == 0:
        lane.mark, lane.marked_round, lane.repeats = mark, lane.rounds, 0
    elif mark == lane.mark:
        lane.repeats += 1
        if lane.repeats == 2:
            period = (lane.rounds - lane.marked_round) // 2
            lane.rounds = max_rounds - (max_rounds - lane.rounds) % period


@inline
def _decide(circuit: Circuit, controls: Controls, options: Options, work: Work, k: int) -> None:
    lane, board = work.lanes[k], work.board
    lane.noise = options.noise_pu + options.noise_per_deviation * board[SIZE, k]
    error = lane.error + lane.noise
    single = width(board) == 16
    # Nothing finer is to be had in double precision, so what is still unclear is taken as it is.
    exact = not single and lane.error <= max(_EXACT_PU, 2 * lane.noise)
    if single and options.guesses and lane.error <= lane.noise / 4:
        exact, lane.guessed = True, 1
    needed = math.inf
    if board[MARGIN, k] <= error and not exact:
        needed = max(board[MARGIN, k], error / 30) / 2
    elif board[ASTRAY, k] > 0:
        board[CROSSES, k] = 1.0
        restart(lane, first_target(options))
        return
    elif options.acting:
        states = work.control_states[k]
        if not exact and not _all_clear(controls, states, work.readings[k], error, board[SIZE, k]):
            needed = error / 2
        elif control_round(controls.table, states, work.readings[k]):
            _count_round(lane, states, options.max_rounds)
            if lane.rounds >= options.max_rounds:
                lane.status = _HUNTING
            set_positions(circuit.switching, controls.table, states, work.sample.top, k)
            for port in range(len(work.crossings)):
                work.crossings[port, k] = 0.0
            restart(lane, first_target(options))
            return
    if error > options.tol_pu:
        needed = min(needed, options.tol_pu)
    if lane.total_steps > 0 and lane.error > options.step_tol_pu and not exact:
        needed = min(needed, options.step_tol_pu)
    if needed == math.inf and board[STARVED, k] > 0:
        lane.status = UNSOLVED
    elif needed == math.inf:
        lane.status = _EDGE_SETTLED if board[CHATTERS, k] > 0 else _CONVERGED
    elif lane.error <= lane.noise / 4:
        lane.status = UNSOLVED  # Round-off is in the way: this takes a higher precision.
    else:
        lane.target = max(min(needed - lane.noise, lane.error / 2), lane.noise / 4)
