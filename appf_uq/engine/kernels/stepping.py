"""Taking a sweep's result as the next state: as it is, or mixed with earlier ones (Anderson).

Anderson (1965): the next state is Σ w·g(x), for the weights of sum 1 that make the same sum of the
residuals g(x) - x least.
"""

from typing import NamedTuple

from appf_uq.engine.kernels.rows import ROWS_AHEAD, Backward, node_voltage
from appf_uq.jit.kernel import inline, step
from appf_uq.jit.lanes import (
    Array,
    Lanes,
    load,
    load_phasors,
    maximum,
    prefetch_phasors,
    splat,
    sqrt,
    store,
    store_phasors,
    where,
    width,
)

DEPTH = 4


class History(NamedTuple):
    """The last DEPTH sweeps, in rings."""

    results: Array
    head: Array
    """Its one entry is the place of the next result, which holds zeros."""
    probes: Array
    """The slots on which the weights are fitted. Slow modes are smooth, so that few suffice."""
    steps: Array
    """At the probes."""
    gram: Array
    weights: Array
    scratch: Array


@step
def advance(
    backward: Backward, pending: int, state: Array, new: Array, nodes: int, active: Lanes
) -> Lanes:
    """Move the active lanes to ``new``, clear it, and return the largest step of a node.

    The first ``pending`` slots still await their back-substitution, which saves a pass.
    """
    largest = total = splat(state, 0.0)
    moves = active > 0.0
    for row in range(2 * nodes, len(new)):
        store(state, row, where(moves, load(new, row), load(state, row)))
        store(new, row, 0.0)
    for slot in range(nodes - 1, -1, -1):
        prefetch_phasors(new, slot - ROWS_AHEAD)
        prefetch_phasors(state, slot - ROWS_AHEAD)
        if slot < pending:
            fresh = node_voltage(backward, slot, new, state)
        else:
            fresh = load_phasors(new, slot)
        old = load_phasors(state, slot)
        real, imag = fresh[0] - old[0], fresh[1] - old[1]
        squared = real * real + imag * imag
        largest, total = maximum(largest, squared), total + squared
        store_phasors(state, slot, where(moves, fresh[0], old[0]), where(moves, fresh[1], old[1]))
        store_phasors(new, slot, 0.0, 0.0)
    return sqrt(largest) + 0.0 * total  # A maximum can lose a NaN; a sum cannot.


@step
def record(history: History, head: int, state: Array) -> None:
    """Note the newest step at the probes, and its products with the others."""
    newest = history.steps[head]
    for k in range(len(history.probes)):
        old = load_phasors(state, history.probes[k])
        fresh = load_phasors(history.results[head], history.probes[k])
        store_phasors(newest, k, fresh[0] - old[0], fresh[1] - old[1])
    for other in range(DEPTH):
        product = splat(state, 0.0)
        for row in range(len(newest)):
            product += load(newest, row) * load(history.steps[other], row)
        store(history.gram[head], other, product)
        store(history.gram[other], head, product)


@step
def fit_weights(history: History, head: int, lane: int, depth: int) -> None:
    """Weights of sum 1 that make the mix of a lane's last ``depth`` steps least: Gram⁻¹·1."""
    system = history.scratch
    ridge = 1e-4 if width(history.weights) == 16 else 1e-7
    for i in range(depth):
        for j in range(depth):
            system[i, j] = history.gram[(head - i) % DEPTH, (head - j) % DEPTH, lane]
        system[i, i] = system[i, i] * (1.0 + ridge) + 1e-36
        system[i, depth] = 1.0
    for i in range(depth):
        inverse = 1.0 / system[i, i]
        for j in range(i, depth + 1):
            system[i, j] *= inverse
        for other in range(depth):
            if other != i:
                for j in range(i + 1, depth + 1):
                    system[other, j] -= system[other, i] * system[i, j]
    total = 0.0
    for i in range(depth):
        total += system[i, depth]
    for i in range(DEPTH):
        weight = system[i, depth] / total if i < depth else 0.0
        history.weights[(head - i) % DEPTH, lane] = weight


@inline
def _pull(weight: Lanes, earlier: Lanes, fresh: Lanes) -> Lanes:
    """Where the weight is zero, ``earlier`` may be another sample's NaN."""
    return where(weight != 0.0, weight * (earlier - fresh), 0.0)


@step
def advance_mixed(
    history: History, head: int, state: Array, nodes: int, active: Lanes
) -> tuple[Lanes, Lanes]:
    """Move the active lanes to the weighted mix, and clear the ring's next place.

    Returns the largest plain step and the largest move that was made.
    """
    results, weights = history.results, history.weights
    new, oldest = results[head], results[(head + 1) % DEPTH]
    older, old = results[(head + 2) % DEPTH], results[(head + 3) % DEPTH]
    w_oldest, w_older = load(weights, (head + 1) % DEPTH), load(weights, (head + 2) % DEPTH)
    w_old, moves = load(weights, (head + 3) % DEPTH), active > 0.0
    largest_step = largest_move = total = splat(state, 0.0)
    for slot in range(len(new) // 2):
        squared_step = squared_move = splat(state, 0.0)
        for row in range(2 * slot, 2 * slot + 2):
            before, fresh = load(state, row), load(new, row)
            mixed = _pull(w_old, load(old, row), fresh) + _pull(w_older, load(older, row), fresh)
            mixed = fresh + (mixed + _pull(w_oldest, load(oldest, row), fresh))
            squared_step += (fresh - before) * (fresh - before)
            squared_move += (mixed - before) * (mixed - before)
            store(state, row, where(moves, mixed, before))
            store(oldest, row, 0.0)
        if slot < nodes:
            largest_step = maximum(largest_step, squared_step)
            largest_move, total = maximum(largest_move, squared_move), total + squared_move
    return sqrt(largest_step) + 0.0 * total, sqrt(largest_move)


@step
def deviation_size(history: History, state: Array) -> Lanes:
    largest = splat(state, 0.0)
    for slot in history.probes:
        real, imag = load_phasors(state, slot)
        largest = maximum(largest, real * real + imag * imag)
    return sqrt(largest)
