"""Solving tiles of a balanced case whose generators hold voltages.

All lanes share the anchor's factors for as long as that converges well. Where it does not, or where
a generator is fixed at a var limit, each lane factorises a Jacobian of its own.
"""

from typing import NamedTuple

from appf_uq.balanced.newton import LONGEST_TWIST
from appf_uq.engine.kernels.buses import (
    Buses,
    Tile,
    find_mismatch,
    shrink,
    stamp_jacobian,
    start_tile,
    take_step,
    to_cartesian,
    update_compensation,
)
from appf_uq.engine.kernels.convergence import ACTIVE, assess, restart
from appf_uq.engine.kernels.inverters import clip
from appf_uq.engine.kernels.lane_factors import Elimination, factorise_lanes, substitute_lanes
from appf_uq.engine.kernels.output_writing import OutputPlan, emit
from appf_uq.engine.kernels.rows import Backward, Rows, Substitution, node_voltage, pass_currents
from appf_uq.engine.kernels.status import Status
from appf_uq.engine.kernels.tiles import load_samples
from appf_uq.engine.kernels.workspace import Outcome, Question
from appf_uq.jit.kernel import kernel, step
from appf_uq.jit.lanes import (
    Array,
    Lanes,
    any_lane,
    load,
    load_phasors,
    maximum,
    splat,
    sqrt,
    store,
    store_phasors,
    where,
    width,
)

_UNSOLVED, _CONVERGED = Status.NO_SOLUTION.value, Status.CONVERGED.value
_STEP, _GOING = 0, 1
_LONGEST_TURN = 2.5
"""In radians. The kernel's exponential holds no further."""
_CALM_STEP = 0.4
"""After steps this short, a lane that would need damping is given up anyway."""
_SLOW_RATIO = 0.25
"""Past this, a lane's own factors pay."""
_RATIO_PER_FIRST_STEP = 0.3
_HOPELESS_RATIO = 0.6
_MOST_LONG_STEPS, _LONG_STEP_PU = 14, 0.05
_ROUGH_PU = 1e-3
_EXACT_PU, _MOST_DECIDING_STEPS = 1e-10, 30


class Shared(NamedTuple):
    forward: Substitution
    backward: Backward


class Own(NamedTuple):
    pattern: Elimination
    blocks: Array
    vector: Array
    """In the order of the elimination, which is that of the buses' own places."""


class PolarOptions(NamedTuple):
    tol_pu: float
    """What round-off leaves of it."""
    noise_pu: float
    gain: float
    """The least error per step."""
    longest_rise: float
    has_limits: bool


class PolarWork(NamedTuple):
    tile: Tile
    square: Array
    rows: Array
    lanes: Array


@kernel
def solve_polar(
    buses: Buses,
    shared: Shared,
    own: Own | None,
    plan: OutputPlan,
    options: PolarOptions,
    work: PolarWork,
    question: Question,
    outcome: Outcome,
) -> None:
    """Without ``own``, the samples that would need it stay unsolved."""
    for first in range(0, len(question.rows), width(work.square)):
        count = load_samples(question, first, work.rows, work.tile.drive)
        start_tile(buses, work.tile)
        for lane in work.lanes:
            lane.status, lane.total_steps, lane.depth = ACTIVE, 0, 0
            lane.noise, lane.stiffness, lane.ratio = options.noise_pu, 1.0, 0.0
            restart(lane, options.tol_pu)
        factorised = _settle(buses, shared, own, options, work)
        to_cartesian(buses, work.tile.state)
        emit(plan, work.tile.state, work.square, outcome.sink, work.rows)
        for k in range(count):
            lane, effort = work.lanes[k], outcome.effort[work.rows[k]]
            outcome.status[work.rows[k]] = _CONVERGED if lane.status == ACTIVE else _UNSOLVED
            effort.steps, effort.fell_back = lane.total_steps, factorised


@step
def _settle(
    buses: Buses, shared: Shared, own: Own | None, options: PolarOptions, work: PolarWork
) -> bool:
    """All lanes go on until the last has arrived. Returns whether they had factors of their own."""
    tile, factorised, refreshes, at_anchor = work.tile, False, False, True
    hurries = False
    while True:
        factorised |= refreshes
        update_compensation(buses, tile, factorised)
        find_mismatch(buses, tile, at_anchor and len(buses.source_rows) == 0)
        sizes = splat(tile.state, 0.0), splat(tile.state, 0.0)
        if own is not None:
            if refreshes:
                stamp_jacobian(buses, tile, own.blocks)
                factorise_lanes(own.pattern, own.blocks)
            if factorised:
                sizes = _own_step(buses, own, tile.change)
        if not factorised:
            sizes = _shared_step(shared, tile, hurries)
        size = sqrt(sizes[0] * sizes[0] + sizes[1] * sizes[1])
        if not hurries:
            share = _trusted_share(buses.network.rows, tile.change, options.longest_rise, *sizes)
            for row in range(len(tile.change) if any_lane(share < 1.0) else 0):
                store(tile.change, row, share * load(tile.change, row))
            size *= share
            take_step(len(buses.voltage), tile, size, at_anchor)
        store(work.square, _STEP, size)
        at_anchor, hurries = False, own is None and not any_lane(size > _CALM_STEP)
        error, ratio = _assess_lanes(work, options, own is not None)
        refreshes = own is not None and ratio > _SLOW_RATIO
        if options.has_limits and own is not None:
            if error > max(options.tol_pu, _ROUGH_PU):
                continue
            decision = _fix_at_limits(buses, work)
            refreshes |= decision > 0
            if decision != 0:
                continue
        if error <= options.tol_pu:
            break
    if factorised:
        update_compensation(buses, tile, True)
    return factorised


@step
def _trusted_share(
    branches: Rows, change: Array, longest_rise: float, rise: Lanes, turn: Lanes
) -> Lanes:
    """Of each lane's step."""
    twist, count = splat(change, 0.0), len(change) // 2
    for slot in range(count if any_lane(2.0 * turn > LONGEST_TWIST) else 0):
        for other in branches.source[branches.start[slot] : branches.start[slot + 1]]:
            if other < slot:
                twist = maximum(
                    twist, abs(load(change, 2 * slot + 1) - load(change, 2 * other + 1))
                )
    excess = maximum(rise / longest_rise, twist / LONGEST_TWIST)
    return 1.0 / maximum(1.0, maximum(excess, turn / _LONGEST_TURN))


@step
def _shared_step(shared: Shared, tile: Tile, takes: bool) -> tuple[Lanes, Lanes]:
    """Returns the largest rise and turn. If it ``takes`` the step, that saves a pass."""
    change = tile.change
    pass_currents(shared.forward, 0, len(shared.forward.target), change)
    rise = turn = total = splat(change, 0.0)
    for slot in range(len(shared.backward.inverse) - 1, -1, -1):
        real, imag = node_voltage(shared.backward, slot, change, change)
        store_phasors(change, slot, real, imag)
        if takes:
            shrink(tile.state, slot, real, imag)
        rise, turn, total = maximum(rise, abs(real)), maximum(turn, abs(imag)), total + imag
    return rise, turn + 0.0 * total  # A maximum can lose a NaN; a sum cannot.


@step
def _own_step(buses: Buses, own: Own, change: Array) -> tuple[Lanes, Lanes]:
    steps = buses.network.own_places
    for slot in range(len(steps)):
        store_phasors(own.vector, steps[slot], *load_phasors(change, slot))
    substitute_lanes(own.pattern, own.blocks, own.vector)
    rise = turn = total = splat(change, 0.0)
    for slot in range(len(steps)):
        real, imag = load_phasors(own.vector, steps[slot])
        store_phasors(change, slot, real, imag)
        rise, turn, total = maximum(rise, abs(real)), maximum(turn, abs(imag)), total + imag
    return rise, turn + 0.0 * total


@step
def _assess_lanes(work: PolarWork, options: PolarOptions, persists: bool) -> tuple[float, float]:
    """The largest error of the lanes that go on, and the worst ratio of those not yet there."""
    error = ratio = 0.0
    for k in range(len(work.lanes)):
        lane, step_pu = work.lanes[k], work.square[_STEP, k]
        if lane.status == ACTIVE:
            hopeful = assess(lane, step_pu, step_pu, 0.0, options.gain, False)
            stuck = lane.steps > 1 and lane.ratio > _HOPELESS_RATIO and lane.error > options.tol_pu
            wanders = lane.steps >= _MOST_LONG_STEPS and step_pu > _LONG_STEP_PU
            if not hopeful or wanders or (stuck and not persists):
                lane.status = _UNSOLVED
            else:
                error = max(error, lane.error)
                guess = step_pu * _RATIO_PER_FIRST_STEP if lane.steps == 1 else lane.ratio
                ratio = max(ratio, guess if lane.error > options.tol_pu else 0.0)
    return error, ratio


@step
def _fix_at_limits(buses: Buses, work: PolarWork) -> int:
    """Returns 1 if it fixed a generator, 0 if none needs it, and -1 while that is not clear.

    A generator is never released, so a decision that the error could overturn has to wait.
    """
    tile, board, steps = work.tile, work.square, 0
    for k in range(len(work.lanes)):
        lane = work.lanes[k]
        if lane.status == ACTIVE and lane.steps < 2:
            return -1
        board[_GOING, k], steps = lane.status == ACTIVE, max(steps, lane.steps)
    going, passes = load(board, _GOING) > 0.0, False
    moving = going & (load(board, _STEP) > _EXACT_PU) & (steps < _MOST_DECIDING_STEPS)
    for k in range(len(buses.holds)):
        hold, (needed, change) = buses.holds[k], load_phasors(tile.needed, k)
        beyond, held = maximum(needed - hold.most, hold.least - needed), load(tile.held, k) > 0.0
        if any_lane(moving & held & (abs(beyond) < 2.0 * abs(change))):
            return -1
        passes |= any_lane(going & held & (beyond > 0.0))
    if not passes:
        return 0
    for k in range(len(buses.holds)):
        hold, needed = buses.holds[k], load(tile.needed, 2 * k)
        possible = clip(needed, hold.least, hold.most)
        fixed = going & (load(tile.held, k) > 0.0) & (possible != needed)
        row = 2 * hold.slot + 1
        store(tile.demand, row, load(tile.demand, row) + where(fixed, possible, 0.0))
        store(tile.held, k, where(fixed, 0.0, load(tile.held, k)))
    for lane in work.lanes:
        lane.ratio = 0.0
        restart(lane, lane.target)
    return 1
