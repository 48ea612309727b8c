"""Compiled passes over a block of samples, one vector of columns at a time.

Each column's histogram has bins of a width 2^e, with edges at its multiples, and bin k is kept at
``k % BINS``. The width is the smallest that spans the column's range, so it depends on the extremes
alone, and histograms merge exactly in any order, with no pilot run to choose their edges.
"""

import math
from typing import NamedTuple

from appf_uq.jit.kernel import inline, kernel, step
from appf_uq.jit.lanes import (
    Array,
    Lanes,
    any_lane,
    floor,
    least_lane,
    load,
    load_span,
    maximum,
    minimum,
    prefetch,
    splat,
    store,
    store_span,
    where,
    width,
)

BINS = 128
"""A bin is narrower than 2 / (BINS - 1) of its column's range, or 2^-21 of its largest value."""
PADDING = 32
"""Unused bins after each histogram, without which all columns compete for the same cache sets."""
WATCHES = 4
"""Low and high values where a violation would be new, then where the base case has one."""
BOARD_ROWS = 5
_FIRST, _SUM, _SQUARES, _LOWEST, _HIGHEST = range(BOARD_ROWS)


class Watches(NamedTuple):
    """(WATCHES, columns and a spare vector), rounded like the values, signed so less is worse."""

    bounds: Array
    masks: Array
    """0 in the columns that count for a row's extreme, else infinite."""


class Sums(NamedTuple):
    moments: Array
    """(2, columns): of w·(v - centre) and w·(v - centre)²."""
    crossings: Array
    """(powers, 2, columns): of w^power past the first two watches' bounds."""
    worsened: Array
    """The same for the other two."""
    extent: Array
    histogram: Array
    row_extremes: Array
    """(WATCHES, rows), signed."""
    row_crossed: Array


class Scratch(NamedTuple):
    strip: Array
    """A tile array with a row for each sample."""
    extremes: Array
    """One such for each watch."""
    cells: Array
    board: Array
    """(BOARD_ROWS, lanes) in double precision."""
    bins: Array
    zeros: Array
    """In the precision of the sums. Weights can be too small for single precision."""


@inline
def _exponent(value: float) -> int:
    """floor(log2(value)), for a positive value."""
    return math.frexp(value)[1] - 1


@step
def _bins_per_unit(lowest: float, highest: float) -> float:
    """One over the bin width. Its cap keeps bin numbers exact in single precision."""
    exponent = 21 - _exponent(max(abs(lowest), abs(highest), 1e-12))
    if highest > lowest:
        exponent = min(exponent, _exponent(BINS / (highest - lowest)) + 1)
    scale = math.ldexp(1.0, exponent)
    while math.floor(highest * scale) - math.floor(lowest * scale) >= BINS:
        scale *= 0.5
    return scale


@step
def _pour(
    source: Array, lowest: float, highest: float, scale: float, target: Array, new_scale: float
) -> None:
    """Add a histogram to one whose bins are as wide or wider."""
    shift = min(_exponent(scale / new_scale), 62)
    for k in range(math.floor(lowest * scale), math.floor(highest * scale) + 1):
        target[(k >> shift) % BINS] += source[k % BINS]


@step
def _widen(
    extent: Array, histogram: Array, column: int, least: float, most: float, spare: Array
) -> None:
    """Make a column's histogram span these values too. ``extent`` holds lowest, highest, scale."""
    old_lowest, old_highest, old_scale = extent[0, column], extent[1, column], extent[2, column]
    if least >= old_lowest and most <= old_highest:
        return
    # The caps keep the bin numbers finite, whatever a solver returns.
    lowest, highest = max(min(least, old_lowest), -1e30), min(max(most, old_highest), 1e30)
    scale = _bins_per_unit(lowest, highest)
    if scale != old_scale and old_lowest <= old_highest:
        for k in range(BINS):
            spare[k], histogram[column, k] = histogram[column, k], 0
        _pour(spare, old_lowest, old_highest, old_scale, histogram[column], scale)
    extent[0, column], extent[1, column], extent[2, column] = lowest, highest, scale


@kernel
def merge_histograms(
    extent: Array, histogram: Array, more_extent: Array, more: Array, spare: Array
) -> None:
    for column in range(len(histogram)):
        lowest, highest = more_extent[0, column], more_extent[1, column]
        if lowest <= highest:
            _widen(extent, histogram, column, lowest, highest, spare)
            scales = more_extent[2, column], extent[2, column]
            _pour(more[column], lowest, highest, scales[0], histogram[column], scales[1])


@kernel
def add_block(
    values: Array,
    rows: Array,
    weights: Array | None,
    centre: Array,
    watches: Watches,
    sums: Sums,
    scratch: Scratch,
) -> None:
    """Add the given rows of ``values``. ``weights`` holds their powers, as (powers, rows)."""
    lanes, columns = width(values), values.shape[1]
    for watch in range(WATCHES):
        for i in range(len(rows)):
            store(scratch.extremes[watch], i, math.inf)
    for left in range(0, columns, lanes):
        count = min(lanes, columns - left)
        _gather(values, rows, left, count, scratch.strip)
        extremes = _add_moments(weights, centre, left, count, sums, scratch)
        for watch in range(WATCHES):
            _add_watch(weights, watches, watch, extremes, left, count, sums, scratch)
        _add_bins(weights, left, count, sums, scratch)
    for watch in range(WATCHES):
        for i in range(len(rows)):
            sums.row_extremes[watch, i] = least_lane(load(scratch.extremes[watch], i))


@step
def _gather(values: Array, rows: Array, left: int, count: int, strip: Array) -> None:
    """Spare lanes repeat the last column."""
    lanes = width(strip)
    for i in range(len(rows)):
        row = values[rows[i]]
        if count == lanes:
            prefetch(row, left + 3 * lanes)
            store(strip, i, load_span(row, left, strip))
        else:
            for k in range(lanes):
                strip[i, k] = row[left + min(k, count - 1)]


@step
def _add_moments(
    weights: Array | None, centre: Array, left: int, count: int, sums: Sums, scratch: Scratch
) -> tuple[Lanes, Lanes]:
    """Sums are taken around the first row, so that they lose no digits. Returns the extremes."""
    strip, board, lanes = scratch.strip, scratch.board, width(scratch.strip)
    first = lowest = highest = load(strip, 0)
    total = squares = load_span(scratch.zeros, 0, strip)
    mass, origin = 0.0, splat(total, first)
    for i in range(len(strip)):
        value = load(strip, i)
        lowest, highest = minimum(lowest, value), maximum(highest, value)
        weight = 1.0 if weights is None else weights[1, i]
        deviation = value - origin
        total, squares = total + weight * deviation, squares + weight * deviation * deviation
        mass += weight
    store_span(board, _FIRST * lanes, first)
    store_span(board, _SUM * lanes, total)
    store_span(board, _SQUARES * lanes, squares)
    store_span(board, _LOWEST * lanes, lowest)
    store_span(board, _HIGHEST * lanes, highest)
    for k in range(count):
        shift = board[_FIRST, k] - centre[left + k]
        shifted = board[_SUM, k] + mass * shift
        sums.moments[0, left + k] += shifted
        sums.moments[1, left + k] += board[_SQUARES, k] + (board[_SUM, k] + shifted) * shift
        span = board[_LOWEST, k], board[_HIGHEST, k]
        _widen(sums.extent, sums.histogram, left + k, *span, scratch.bins)
    return lowest, highest


@step
def _add_watch(
    weights: Array | None,
    watches: Watches,
    watch: int,
    extremes: tuple[Lanes, Lanes],
    left: int,
    count: int,
    sums: Sums,
    scratch: Scratch,
) -> None:
    strip, sign = scratch.strip, -1.0 if watch % 2 else 1.0
    mask = load_span(watches.masks[watch], left, strip)
    if any_lane(mask == 0.0):
        least = scratch.extremes[watch]
        for i in range(len(strip)):
            store(least, i, minimum(sign * load(strip, i) + mask, load(least, i)))
    bound = load_span(watches.bounds[watch], left, strip)
    if not any_lane(minimum(sign * extremes[0], sign * extremes[1]) < bound):
        return
    table, crossed = sums.crossings if watch < 2 else sums.worsened, sums.row_crossed[watch]
    for power in range(len(table)):
        total = load_span(scratch.zeros, 0, strip)
        for i in range(len(strip)):
            past = sign * load(strip, i) < bound
            total += where(past, splat(total, 1.0 if weights is None else weights[power, i]), 0.0)
            crossed[i] |= any_lane(past)
        store_span(scratch.board, 0, total)
        for k in range(count):
            table[power, watch % 2, left + k] += scratch.board[0, k]


@step
def _add_bins(weights: Array | None, left: int, count: int, sums: Sums, scratch: Scratch) -> None:
    strip, lanes = scratch.strip, width(scratch.strip)
    for k in range(count):
        scratch.board[0, k] = sums.extent[2, left + k]
    scale = splat(strip, load_span(scratch.board, 0, strip))
    for i in range(len(strip)):
        number = floor(load(strip, i) * scale)
        cell = number - BINS * floor(number * (1 / BINS))
        store_span(scratch.cells, i * lanes, minimum(maximum(cell, 0.0), BINS - 1))  # even of NaN
    if count == lanes:  # LLVM writes out a loop of a known length.
        _count(weights, scratch.cells, sums.histogram[left:], lanes)
    else:
        _count(weights, scratch.cells, sums.histogram[left:], count)


@inline
def _count(weights: Array | None, cells: Array, bins: Array, columns: int) -> None:
    for i in range(len(cells)):
        own, weight = cells[i], 1 if weights is None else weights[1, i]
        for k in range(columns):
            bins[k, own[k]] += weight
