"""The model of ``solvers.few_ports`` on a tile: a small dense iteration, and its error bound."""

from typing import NamedTuple

from appf_uq.engine.kernels.output_writing import write_columns
from appf_uq.engine.kernels.ports import Ports, excess_current
from appf_uq.engine.kernels.reduced import multiply
from appf_uq.engine.kernels.tiles import load_samples
from appf_uq.engine.kernels.workspace import Question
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

_ROUGH_STEPS = 3
_MAX_STEPS = 16
_SLOWEST_RATIO = 0.5
_CUBIC_MARGIN = 1.25
"""For the terms beyond the third order, at swings of up to 0.15."""


class Dense(NamedTuple):
    """Matrices are in panels. Their ``terms`` are the excess currents g, then products of modes."""

    ports: Ports
    to_ports: Array
    """From g to the change of the ports' own voltages."""
    to_modes: Array
    kept_modes: int
    correction: Array
    """From the products to the ports' voltages."""
    to_outputs: Array
    to_probes: Array
    probes: Array
    """Per probe: how far its neighbours' swings can differ from its own, and may go."""
    reach: Array
    """Per port: the largest voltage that a unit of its current makes, and one over its size."""
    weight: float
    """The sum of the quiet ports' weights."""
    stress: float
    tol_pu: float


class DenseWork(NamedTuple):
    drive: Array
    state: Array
    terms: Array
    correction: Array
    modes: Array
    rough_modes: Array
    out: Array
    rows: Array


@kernel
def solve_dense(model: Dense, work: DenseWork, question: Question, table: Array) -> None:
    """Each row of ``table`` gets the outputs' changes, the error bound and the steps taken."""
    columns = table.shape[1]
    for first in range(0, len(question.rows), width(work.state)):
        load_samples(question, first, work.rows, work.drive)
        left_pu, steps = _iterate(model, work)
        error_pu = left_pu + _neglected(model, work)
        multiply(model.to_outputs, work.terms, work.out)
        store(work.out, columns - 2, error_pu)
        store(work.out, columns - 1, steps)
        for column in range(0, columns, width(work.state)):
            write_columns(work.out[column:], table, work.rows, column)


@step
def _iterate(model: Dense, work: DenseWork) -> tuple[Lanes, int]:
    """Returns a bound on what further steps would change, and how many were taken."""
    state, count = work.state, len(model.reach)
    for row in range(2 * count):
        store(state, row, 0.0)
        store(work.terms, row, 0.0)
        store(work.correction, row, 0.0)
    left_pu = before_pu = splat(state, 1.0)
    taken = 0
    while taken < _MAX_STEPS:
        step_pu = splat(state, 0.0)
        for k in range(count):
            real, imag = excess_current(model.ports, k, state, work.drive, state)
            old = load_phasors(work.terms, k)
            store_phasors(work.terms, k, real, imag)
            real, imag = real - old[0], imag - old[1]
            step_pu += model.reach[k, 0] * sqrt(real * real + imag * imag)
        taken += 1
        shrinks = (step_pu < _SLOWEST_RATIO * before_pu) | (step_pu < 0.03 * model.tol_pu)
        left_pu, before_pu = where(shrinks, step_pu, 1.0), step_pu
        if taken > _ROUGH_STEPS and not any_lane(step_pu > 0.2 * model.tol_pu):
            break
        if taken == _ROUGH_STEPS:
            _correct(model, work)
        multiply(model.to_ports, work.terms, state)
        for row in range(2 * count):
            store(state, row, load(state, row) + load(work.correction, row))
    return left_pu, taken


@step
def _correct(model: Dense, work: DenseWork) -> None:
    """The quiet ports' second-order currents, from the leading modes of their swing."""
    modes, products, pair = work.rough_modes, work.terms[2 * len(model.reach) :], 0
    multiply(model.to_modes, work.terms, modes)
    for i in range(model.kept_modes):
        for j in range(i + 1):
            store(products, pair + j, load(modes, i) * load(modes, j))
        pair += i + 1
    multiply(model.correction, products, work.correction)


@step
def _neglected(model: Dense, work: DenseWork) -> Lanes:
    """The bound of ``solvers.few_ports``, or 1 if a quiet port may have passed a kink."""
    multiply(model.to_modes, work.terms, work.modes)
    whole = missed = size = swing = kinked = splat(work.state, 0.0)
    for i in range(2 * len(model.reach)):
        mode = load(work.modes, i)
        rest = mode - load(work.rough_modes, i) if i < model.kept_modes else mode
        scaled = model.reach[i // 2, 1] * load(work.terms, i)
        whole, missed, size = whole + mode * mode, missed + rest * rest, size + scaled * scaled
    multiply(model.to_probes, work.terms, work.out)
    size = sqrt(size)
    for k in range(len(model.probes)):
        real, imag = load_phasors(work.out, k)
        own = sqrt(real * real + imag * imag) + model.probes[k, 0] * size
        store(work.out, k, own)
        swing = maximum(swing, own)
    drift = model.stress * swing * swing
    for k in range(len(model.probes)):
        kinked = where(load(work.out, k) + drift < model.probes[k, 1], kinked, 1.0)
    missed = sqrt(missed) + sqrt(splat(drift, model.weight)) * drift
    neglected = (2.0 * sqrt(whole) + missed) * missed + _CUBIC_MARGIN * swing * whole
    return kinked + neglected * (1.0 + model.stress)
