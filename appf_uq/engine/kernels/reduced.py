"""The reduced model on a tile: its quadratic solve, and the check of its residual at the ports."""

from typing import NamedTuple

from appf_uq.engine.kernels.inverters import respond
from appf_uq.engine.kernels.ports import excess_current
from appf_uq.engine.kernels.sweep import Circuit, Sample
from appf_uq.jit.kernel import inline, step
from appf_uq.jit.lanes import (
    Array,
    Lanes,
    any_lane,
    load,
    load_phasors,
    maximum,
    minimum,
    splat,
    sqrt,
    store,
    store_phasors,
    where,
)

PANEL = 8
"""Dense matrices are stored as (panels, columns, PANEL): that many rows' sums fit in registers."""

MAX_SIZE = 256
MAX_QUADRATIC_SIZE = 40

_MAX_ITERATIONS = 30
_MAX_CHECKS = 4
_SLOWEST_CONTRACTION = 0.7


class Reduced(NamedTuple):
    """Coordinates are scaled so that their Euclidean norm bounds a voltage in pu."""

    size: int
    quadratic_size: int
    checked: bool
    resolution: float
    linear: Array
    """Ĝ⁻¹·Ĵᵀ·S, from the rows of the drive."""
    hessian: Array
    """Ĝ⁻¹·Ĥ/2, from the products x[i]·x[j] with j ≤ i < ``quadratic_size``."""
    to_state: Array
    state_panels: Array
    """The panels of ``to_state`` that ports, sensors or outputs read."""
    other_panels: Array
    to_excess: Array
    from_excess: Array
    port_weights: Array
    mismatch_weight: float
    """Turns a port's residual current into the error that it counts as."""


class ReducedWork(NamedTuple):
    coordinates: Array
    """The solution, its linear part, and a scratch copy."""
    products: Array
    residual: Array


@inline
def _multiply_panel(matrix: Array, panel: int, vector: Array, out: Array) -> None:
    """Its eight sums are spelt out, so that they stay in registers."""
    weights = matrix[panel]
    a = b = c = d = e = f = g = h = splat(vector, 0.0)
    for k in range(len(weights)):
        x, w = load(vector, k), weights[k]
        a, b, c, d = a + w[0] * x, b + w[1] * x, c + w[2] * x, d + w[3] * x
        e, f, g, h = e + w[4] * x, f + w[5] * x, g + w[6] * x, h + w[7] * x
    slot = PANEL // 2 * panel
    store_phasors(out, slot, a, b)
    store_phasors(out, slot + 1, c, d)
    store_phasors(out, slot + 2, e, f)
    store_phasors(out, slot + 3, g, h)


@step
def multiply(matrix: Array, vector: Array, out: Array) -> None:
    for panel in range(len(matrix)):
        _multiply_panel(matrix, panel, vector, out)


@step
def lift_core(model: Reduced, panels: Array, coordinates: Array, state: Array) -> None:
    for panel in panels:
        _multiply_panel(model.to_state, panel, coordinates, state)


@step
def solve_reduced(
    model: Reduced, work: ReducedWork, drive: Array, tol: float
) -> tuple[Lanes, Lanes]:
    """The paper's RMS iteration, x ← x - Ĝ⁻¹·ĝ(x). Returns its iterations and its contraction."""
    x, linear, curved = work.coordinates[0], work.coordinates[1], work.coordinates[2]
    multiply(model.linear, drive, linear)
    last = splat(drive, 1e-30)
    for i in range(model.size):
        store(x, i, load(linear, i))
        last += load(x, i) * load(x, i)
    iterations, contraction = splat(drive, 1.0), splat(drive, 0.0)
    for _ in range(_MAX_ITERATIONS):
        going = (last > 0.01 * tol * tol) & (contraction < _SLOWEST_CONTRACTION)
        if not any_lane(going):
            break
        pair = 0
        for i in range(model.quadratic_size):
            for j in range(i + 1):
                store(work.products, pair + j, load(x, i) * load(x, j))
            pair += i + 1
        multiply(model.hessian, work.products, curved)
        change = splat(drive, 0.0)
        for i in range(model.size):
            fresh = where(going, load(linear, i) - load(curved, i), load(x, i))
            change += (fresh - load(x, i)) * (fresh - load(x, i))
            store(x, i, fresh)
        ratio = where(going & (last > tol * tol), sqrt(change / last), 0.0)
        contraction, last = maximum(contraction, ratio), change
        iterations = where(going, iterations + 1.0, iterations)
    for i in range(model.size):  # The corrector is better off at the anchor than at a wild guess.
        store(x, i, where(contraction < _SLOWEST_CONTRACTION, load(x, i), 0.0))
    return iterations, minimum(_SLOWEST_CONTRACTION, contraction)


@step
def _check(
    circuit: Circuit, sample: Sample, model: Reduced, work: ReducedWork, state: Array
) -> tuple[Lanes, Lanes]:
    """The residual of the exact device laws: its squared weighted norm, and its largest entry."""
    multiply(model.to_excess, work.coordinates[0], work.residual)
    norm = largest = splat(state, 0.0)
    for k in range(len(circuit.ports.table)):
        real, imag = excess_current(circuit.ports, k, state, sample.drive, sample.held)
        modelled = load_phasors(work.residual, k)
        real, imag = real - modelled[0], imag - modelled[1]
        store_phasors(work.residual, k, real, imag)
        squared = real * real + imag * imag
        norm, largest = norm + model.port_weights[k] * squared, maximum(largest, squared)
    return norm, sqrt(largest)


@step
def predict(
    circuit: Circuit, sample: Sample, model: Reduced, work: ReducedWork, state: Array, tol: float
) -> tuple[Lanes, Lanes]:
    """Put the reduced solution into ``state``. Returns a bound on its error, and the iterations.

    Where a load's exact law differs from the quadratic model's, the part of the residual that the
    basis can express is corrected and the check repeated.
    """
    x, correction = work.coordinates[0], work.coordinates[2]
    whole = splat(state, 1.0)
    respond(circuit.responders, state, whole, sample.drive, state)
    iterations, contraction = solve_reduced(model, work, sample.drive, model.resolution)
    gain = 1.0 / (1.0 - 1.3 * contraction)
    error = whole
    for attempt in range(_MAX_CHECKS):
        lift_core(model, model.state_panels, x, state)
        respond(circuit.responders, state, whole, sample.drive, state)
        if not model.checked:
            break
        norm, largest = _check(circuit, sample, model, work, state)
        error = maximum(model.mismatch_weight * largest, gain * sqrt(norm))
        if attempt == _MAX_CHECKS - 1 or not any_lane(error > tol):
            break
        multiply(model.from_excess, work.residual, correction)
        within = splat(state, 0.0)
        for i in range(model.size):
            within += load(correction, i) * load(correction, i)
        hopeful = (error > tol) & (gain * gain * (norm - within) < tol * tol + 0.01 * within)
        hopeful = hopeful & (within > 0.2 * norm)
        if not any_lane(hopeful):
            break
        for i in range(model.size):
            store(x, i, where(hopeful, load(x, i) + load(correction, i), load(x, i)))
    return error, iterations
