"""A sparse factorisation that each lane has to itself, in 2-by-2 blocks and without pivoting."""

from typing import NamedTuple

from appf_uq.jit.kernel import inline, step
from appf_uq.jit.lanes import (
    Array,
    Lanes,
    Phasors,
    add_phasors,
    load,
    load_phasors,
    store_phasors,
)

Block = tuple[Lanes, Lanes, Lanes, Lanes]


class Elimination(NamedTuple):
    """The blocks are the diagonal, the lower and the upper part, laid end to end."""

    start: Array
    later: Array
    updates: Array
    """For each step and each pair of its entries, the block that their product changes."""


@inline
def _block(blocks: Array, k: int) -> Block:
    row = 4 * k
    return load(blocks, row), load(blocks, row + 1), load(blocks, row + 2), load(blocks, row + 3)


@inline
def _store_block(blocks: Array, k: int, block: Block) -> None:
    store_phasors(blocks, 2 * k, block[0], block[1])
    store_phasors(blocks, 2 * k + 1, block[2], block[3])


@inline
def _applied(block: Block, vector: Phasors) -> Phasors:
    return block[0] * vector[0] + block[1] * vector[1], block[2] * vector[0] + block[3] * vector[1]


@inline
def _product(left: Block, right: Block) -> Block:
    first, second = _applied(left, (right[0], right[2])), _applied(left, (right[1], right[3]))
    return first[0], second[0], first[1], second[1]


@step
def factorise_lanes(pattern: Elimination, blocks: Array) -> None:
    """In place, A = L·U with unit L, and with the diagonal of U inverted."""
    start, lower, update = pattern.start, len(pattern.start) - 1, 0
    upper = lower + len(pattern.later)
    for j in range(lower):
        a, b, c, d = _block(blocks, j)
        scale = 1.0 / (a * d - b * c)
        _store_block(blocks, j, (d * scale, -b * scale, -c * scale, a * scale))
        for k in range(start[j], start[j + 1]):
            _store_block(blocks, lower + k, _product(_block(blocks, lower + k), _block(blocks, j)))
            for m in range(start[j], start[j + 1]):
                taken = _product(_block(blocks, lower + k), _block(blocks, upper + m))
                place = pattern.updates[update]
                add_phasors(blocks, 2 * place, -taken[0], -taken[1])
                add_phasors(blocks, 2 * place + 1, -taken[2], -taken[3])
                update += 1


@step
def substitute_lanes(pattern: Elimination, blocks: Array, vector: Array) -> None:
    start, later, lower = pattern.start, pattern.later, len(pattern.start) - 1
    for j in range(lower):
        for k in range(start[j], start[j + 1]):
            passed = _applied(_block(blocks, lower + k), load_phasors(vector, j))
            add_phasors(vector, later[k], -passed[0], -passed[1])
    for j in range(lower - 1, -1, -1):
        real, imag = load_phasors(vector, j)
        for k in range(start[j], start[j + 1]):
            known = _applied(_block(blocks, lower + len(later) + k), load_phasors(vector, later[k]))
            real, imag = real - known[0], imag - known[1]
        store_phasors(vector, j, *_applied(_block(blocks, j), (real, imag)))
