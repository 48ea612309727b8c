"""Writing a solved tile's outputs, one row per sample."""

from typing import NamedTuple

from appf_uq.engine.kernels.rows import Rows, Substitution, complex_row, lift
from appf_uq.jit.kernel import inline, step
from appf_uq.jit.lanes import (
    Array,
    Lanes,
    Phasors,
    entry,
    load_phasors,
    maximum,
    prefetch,
    prefetch_phasors,
    splat,
    sqrt,
    store,
    widened,
    width,
    write_square,
)


class Affine(NamedTuple):
    """Complex quantities that are linear in the state, with their values at the anchor."""

    rows: Rows
    anchor: Array


class OutputPlan(NamedTuple):
    """See ``engine.readout.Readout``."""

    outer: Substitution
    node_slots: Array
    node_anchor: Array
    peaks: Affine
    peak_start: Array
    phasors: Affine
    power: Affine
    """Half of a Hermitian form, in double precision. Its anchor has each row's voltage and sum."""
    power_slots: Array


class Tables(NamedTuple):
    magnitudes: Array
    peaks: Array
    phasors: Array
    power: Array


class Sink(NamedTuple):
    """Where a kernel writes. Wide tables go to the single-precision arrays if those have rows."""

    tables: Tables
    single_magnitudes: Array
    single_peaks: Array


@inline
def evaluate(quantities: Affine, row: int, state: Array) -> Phasors:
    real, imag = complex_row(quantities.rows, row, state)
    return real + entry(quantities.anchor, 2 * row), imag + entry(quantities.anchor, 2 * row + 1)


@step
def write_columns(square: Array, table: Array, rows: Array, column: int) -> None:
    """Spare lanes repeat the last row, so they are written first."""
    if column + width(square) <= table.shape[1]:
        for row in rows:
            prefetch(table, row * table.shape[1] + column + 4 * width(square))
        write_square(square, table, rows, column)
        return
    for lane in range(width(square) - 1, -1, -1):
        for k in range(table.shape[1] - column):
            table[rows[lane], column + k] = square[k, lane]


@step
def _real_power(form: Affine, slots: Array, state: Array) -> Lanes:
    """Its terms are huge and cancel, so this takes double precision in either kernel."""
    rows, zero = form.rows, widened(splat(state, 0.0))
    power = zero
    for row in range(len(slots)):
        real, imag = zero + form.anchor[row, 2], zero + form.anchor[row, 3]
        for k in range(rows.start[row], rows.start[row + 1]):
            source = load_phasors(state, entry(rows.source, k))
            x, y = widened(source[0]), widened(source[1])
            real = real + entry(rows.weight, 2 * k) * x - entry(rows.weight, 2 * k + 1) * y
            imag = imag + entry(rows.weight, 2 * k) * y + entry(rows.weight, 2 * k + 1) * x
        own = load_phasors(state, slots[row])
        x, y = widened(own[0]) + form.anchor[row, 0], widened(own[1]) + form.anchor[row, 1]
        power += x * real + y * imag
    return power


@step
def emit(plan: OutputPlan, state: Array, square: Array, sink: Sink, rows: Array) -> None:
    lanes, tables, single = width(state), sink.tables, len(sink.single_magnitudes) > 0
    lift(plan.outer, state)

    count = len(plan.node_slots)
    for column in range(0, count, lanes):
        for k in range(column, min(column + lanes, count)):
            prefetch_phasors(state, entry(plan.node_slots, min(k + lanes, count - 1)))
            real, imag = load_phasors(state, entry(plan.node_slots, k))
            real = real + entry(plan.node_anchor, 2 * k)
            imag = imag + entry(plan.node_anchor, 2 * k + 1)
            store(square, k - column, sqrt(real * real + imag * imag))
        if single:
            write_columns(square, sink.single_magnitudes, rows, column)
        else:
            write_columns(square, tables.magnitudes, rows, column)

    count = len(plan.peak_start) - 1
    for column in range(0, count, lanes):
        for k in range(column, min(column + lanes, count)):
            largest = splat(state, 0.0)
            for member in range(plan.peak_start[k], plan.peak_start[k + 1]):
                real, imag = evaluate(plan.peaks, member, state)
                largest = maximum(largest, real * real + imag * imag)
            store(square, k - column, sqrt(largest))
        if single:
            write_columns(square, sink.single_peaks, rows, column)
        else:
            write_columns(square, tables.peaks, rows, column)

    count = 2 * len(plan.phasors.anchor)
    for column in range(0, count, lanes):
        for k in range(column, min(column + lanes, count), 2):
            real, imag = evaluate(plan.phasors, k // 2, state)
            store(square, k - column, real)
            store(square, k - column + 1, imag)
        write_columns(square, tables.phasors, rows, column)

    store(square, 0, _real_power(plan.power, plan.power_slots, state))
    write_columns(square, tables.power, rows, 0)
