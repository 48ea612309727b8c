"""Sparse matrices applied to a tile: the triangular solves, and linear outputs."""

from typing import NamedTuple

from appf_uq.compiler.kernel import inline, step
from appf_uq.compiler.lanes import Array, Phasors, load_phasors, splat, store_phasors


class Rows(NamedTuple):
    """CSR rows over the slots of a tile array."""

    start: Array
    source: Array
    weight: Array
    """Per entry: a complex number as (re, im), or a real 2-by-2 block in row order."""


class Substitution(NamedTuple):
    """Rows that are applied in place and in order."""

    rows: Rows
    target: Array


@inline
def complex_row(rows: Rows, row: int, tile: Array) -> Phasors:
    # Four sums rather than two halve the chain of dependent multiply-adds.
    rr = ii = ri = ir = splat(tile, 0.0)
    for k in range(rows.start[row], rows.start[row + 1]):
        real, imag = load_phasors(tile, rows.source[k])
        rr += rows.weight[k, 0] * real
        ii += rows.weight[k, 1] * imag
        ri += rows.weight[k, 0] * imag
        ir += rows.weight[k, 1] * real
    return rr - ii, ri + ir


@inline
def _block_row(rows: Rows, row: int, tile: Array) -> Phasors:
    rr = ri = ir = ii = splat(tile, 0.0)
    for k in range(rows.start[row], rows.start[row + 1]):
        real, imag = load_phasors(tile, rows.source[k])
        rr += rows.weight[k, 0] * real
        ri += rows.weight[k, 1] * imag
        ir += rows.weight[k, 2] * real
        ii += rows.weight[k, 3] * imag
    return rr + ri, ir + ii


@step
def solve(forward: Substitution, backward: Substitution, tile: Array) -> None:
    """Turn the currents injected at the core's nodes into their voltages."""
    for row in range(len(forward.target)):
        real, imag = _block_row(forward.rows, row, tile)
        own_real, own_imag = load_phasors(tile, forward.target[row])
        store_phasors(tile, forward.target[row], own_real + real, own_imag + imag)
    for row in range(len(backward.target)):
        real, imag = _block_row(backward.rows, row, tile)
        store_phasors(tile, backward.target[row], real, imag)


@step
def lift(outer: Substitution, tile: Array) -> None:
    """Recover the voltages of the nodes outside the core."""
    for row in range(len(outer.target)):
        real, imag = complex_row(outer.rows, row, tile)
        store_phasors(tile, outer.target[row], real, imag)
