"""Sparse matrices applied to a tile: the triangular solves, and linear outputs."""

from typing import NamedTuple

from appf_uq.jit.kernel import inline, step
from appf_uq.jit.lanes import (
    Array,
    Lanes,
    Phasors,
    entry,
    load_phasors,
    prefetch_phasors,
    splat,
    store_phasors,
)

ROWS_AHEAD = 12


class Rows(NamedTuple):
    """CSR rows over the slots of a tile array."""

    start: Array
    source: Array
    weight: Array
    """Flat. Per entry: a complex number as (re, im), or a real 2-by-2 block in row order."""


class Substitution(NamedTuple):
    """Rows that are applied in place and in order."""

    rows: Rows
    target: Array


class Backward(NamedTuple):
    """The back-substitution of the core below its top, from the last slot to the first."""

    rows: Rows
    inverse: Array
    """Of the diagonal."""


@inline
def complex_row(rows: Rows, row: int, tile: Array) -> Phasors:
    real = imag = splat(tile, 0.0)
    for k in range(entry(rows.start, row), entry(rows.start, row + 1)):
        x, y = load_phasors(tile, entry(rows.source, k))
        real = real + entry(rows.weight, 2 * k) * x - entry(rows.weight, 2 * k + 1) * y
        imag = imag + entry(rows.weight, 2 * k + 1) * x + entry(rows.weight, 2 * k) * y
    return real, imag


@inline
def _block_sum(rows: Rows, row: int, tile: Array, real: Lanes, imag: Lanes) -> Phasors:
    for k in range(entry(rows.start, row), entry(rows.start, row + 1)):
        x, y = load_phasors(tile, entry(rows.source, k))
        real = real + entry(rows.weight, 4 * k) * x + entry(rows.weight, 4 * k + 1) * y
        imag = imag + entry(rows.weight, 4 * k + 2) * x + entry(rows.weight, 4 * k + 3) * y
    return real, imag


@step
def pass_currents(forward: Substitution, first: int, end: int, tile: Array) -> None:
    """Some rows of the forward substitution."""
    for row in range(first, end):
        own = load_phasors(tile, entry(forward.target, row))
        store_phasors(tile, entry(forward.target, row), *_block_sum(forward.rows, row, tile, *own))


@inline
def node_voltage(backward: Backward, slot: int, currents: Array, voltages: Array) -> Phasors:
    """From the current that is left at a node, and the voltages in later slots."""
    row = len(backward.inverse) - 1 - slot
    inverse, at, (x, y) = backward.inverse, 4 * row, load_phasors(currents, slot)
    real = entry(inverse, at) * x + entry(inverse, at + 1) * y
    imag = entry(inverse, at + 2) * x + entry(inverse, at + 3) * y
    return _block_sum(backward.rows, row, voltages, real, imag)


@step
def find_voltages(backward: Backward, tile: Array) -> None:
    for slot in range(len(backward.inverse) - 1, -1, -1):
        store_phasors(tile, slot, *node_voltage(backward, slot, tile, tile))


@step
def lift(outer: Substitution, tile: Array) -> None:
    """Recover the voltages of the nodes outside the core."""
    for row in range(len(outer.target)):
        prefetch_phasors(tile, entry(outer.target, row) + ROWS_AHEAD)
        real, imag = complex_row(outer.rows, row, tile)
        store_phasors(tile, entry(outer.target, row), real, imag)
