"""Writing a solved tile's outputs, one row per sample."""

from typing import NamedTuple

from appf_uq.engine.kernels.compiling import inline, step
from appf_uq.engine.kernels.lanes import (
    Array,
    Phasors,
    load_phasors,
    maximum,
    splat,
    sqrt,
    store,
    transpose_square,
    width,
)
from appf_uq.engine.kernels.rows import Rows, Substitution, complex_row, lift


class Affine(NamedTuple):
    """Complex quantities that are linear in the state, with their values at the anchor."""

    rows: Rows
    anchor: Array


class Emission(NamedTuple):
    """See ``engine.readout.Readout``."""

    outer: Substitution
    node_slots: Array
    node_anchor: Array
    peaks: Affine
    peak_start: Array
    phasors: Affine
    power_voltages: Affine
    power_currents: Affine


class Tables(NamedTuple):
    magnitudes: Array
    peaks: Array
    phasors: Array
    power: Array


@inline
def evaluate(quantities: Affine, row: int, state: Array) -> Phasors:
    real, imag = complex_row(quantities.rows, row, state)
    return real + quantities.anchor[row, 0], imag + quantities.anchor[row, 1]


@step
def _write(square: Array, table: Array, rows: Array, column: int) -> None:
    """Spare lanes repeat the last row, so they are written first."""
    if column + width(square) <= table.shape[1]:
        transpose_square(square, 0, 0, table, rows, column)
        return
    for lane in range(width(square) - 1, -1, -1):
        for k in range(table.shape[1] - column):
            table[rows[lane], column + k] = square[k, lane]


@step
def emit(emission: Emission, state: Array, square: Array, tables: Tables, rows: Array) -> None:
    lanes = width(state)
    lift(emission.outer, state)

    count = len(emission.node_slots)
    for column in range(0, count, lanes):
        for k in range(column, min(column + lanes, count)):
            real, imag = load_phasors(state, emission.node_slots[k])
            real, imag = real + emission.node_anchor[k, 0], imag + emission.node_anchor[k, 1]
            store(square, k - column, sqrt(real * real + imag * imag))
        _write(square, tables.magnitudes, rows, column)

    count = len(emission.peak_start) - 1
    for column in range(0, count, lanes):
        for k in range(column, min(column + lanes, count)):
            largest = splat(state, 0.0)
            for member in range(emission.peak_start[k], emission.peak_start[k + 1]):
                real, imag = evaluate(emission.peaks, member, state)
                largest = maximum(largest, real * real + imag * imag)
            store(square, k - column, sqrt(largest))
        _write(square, tables.peaks, rows, column)

    count = 2 * len(emission.phasors.anchor)
    for column in range(0, count, lanes):
        for k in range(column, min(column + lanes, count), 2):
            real, imag = evaluate(emission.phasors, k // 2, state)
            store(square, k - column, real)
            store(square, k - column + 1, imag)
        _write(square, tables.phasors, rows, column)

    power = splat(state, 0.0)
    for k in range(len(emission.power_voltages.anchor)):
        voltage = evaluate(emission.power_voltages, k, state)
        current = evaluate(emission.power_currents, k, state)
        power += voltage[0] * current[0] + voltage[1] * current[1]
    store(square, 0, power)
    _write(square, tables.power, rows, 0)
