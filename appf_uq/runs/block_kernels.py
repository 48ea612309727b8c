"""Compiled passes over a block of samples by columns, which release the GIL.

Each column's histogram has bins of a width 2^e, with edges at its multiples, and bin k is kept at
``k % bins``. The width is the smallest that spans the column's range, so it depends on the extremes
alone, and histograms merge exactly in any order, with no pilot run to choose their edges.
"""

import math
from typing import Any

import numba
import numpy as np
from numpy.typing import NDArray

from appf_uq.base.compiling import allocating_kernel, kernel_without_nan

Floats = NDArray[np.floating[Any]]
Indices = NDArray[np.intp]
uintp: Any = numba.uintp  # unsigned indices need no wrap-around test, so their loops vectorise

PADDING = 32
"""Unused bins after each histogram, without which all columns compete for the same cache sets."""
_TILE = 256  # columns whose values and histograms stay in the second-level cache between passes


@allocating_kernel
def bins_per_unit(lowest: float, highest: float, bins: int) -> float:
    """One over the bin width. Its cap keeps bin numbers exact in single precision."""
    scale = math.ldexp(1.0, 22 - math.frexp(max(abs(lowest), abs(highest), 1e-12))[1])
    if highest > lowest:
        scale = min(scale, math.ldexp(1.0, math.frexp(bins / (highest - lowest))[1]))
    while math.floor(highest * scale) - math.floor(lowest * scale) >= bins:
        scale *= 0.5
    return scale


@allocating_kernel
def _pour(
    source: Floats, lowest: float, highest: float, scale: float, target: Floats, new_scale: float
) -> None:
    """Add a histogram to one whose bins are as wide or wider."""
    mask = len(source) - PADDING - 1
    shift = min(math.frexp(scale / new_scale)[1] - 1, 62)
    for k in range(math.floor(lowest * scale), math.floor(highest * scale) + 1):
        target[(k >> shift) & mask] += source[k & mask]


@allocating_kernel
def _widen(extent: Floats, histogram: Floats, column: Any, lowest: float, highest: float) -> None:
    """Make a column's histogram span these values too. ``extent`` holds lowest, highest, scale."""
    old_lowest, old_highest, old_scale = extent[0, column], extent[1, column], extent[2, column]
    if lowest >= old_lowest and highest <= old_highest:
        return
    # The caps keep the bin numbers finite, whatever a solver returns.
    lowest, highest = max(min(lowest, old_lowest), -1e30), min(max(highest, old_highest), 1e30)
    scale = bins_per_unit(lowest, highest, histogram.shape[1] - PADDING)
    if scale != old_scale and old_lowest <= old_highest:
        old = histogram[column].copy()
        histogram[column] = 0
        _pour(old, old_lowest, old_highest, old_scale, histogram[column], scale)
    extent[0, column], extent[1, column], extent[2, column] = lowest, highest, scale


@allocating_kernel
def merge_histograms(extent: Floats, histogram: Floats, more_extent: Floats, more: Floats) -> None:
    for column in range(len(histogram)):
        lowest, highest, scale = more_extent[:, column]
        if lowest <= highest:
            _widen(extent, histogram, column, lowest, highest)
            _pour(more[column], lowest, highest, scale, histogram[column], extent[2, column])


@kernel_without_nan
def add_block(
    values: Floats,
    rows: Indices,
    weights: Floats,
    centre: Floats,
    limits: Floats,
    masks: Floats,
    moments: Floats,
    crossings: Floats,
    extent: Floats,
    histogram: Floats,
    row_extremes: Floats,
) -> None:
    """Add the given rows of ``values``, one tile of columns at a time.

    ``moments`` (2, columns) sums w·(v - centre) and w·(v - centre)². ``crossings``
    (powers, 2, columns) sums w^power under ``limits[0]`` and over ``limits[1]``.
    ``row_extremes`` (2, samples) takes each row's least v + masks[0] and greatest v - masks[1].
    """
    width, flat = uintp(histogram.shape[1]), histogram.reshape(-1)
    mask = histogram.shape[1] - PADDING - 1
    extreme_bits = row_extremes.view(np.int64)
    cells = np.empty(_TILE, np.uint32)
    lowest, highest = np.full(values.shape[1], np.inf), np.full(values.shape[1], -np.inf)
    for left in range(0, values.shape[1], _TILE):
        start, stop = uintp(left), uintp(min(left + _TILE, values.shape[1]))
        for i in rows:
            weight = weights[i]
            for j in range(start, stop):
                value = float(values[i, j])
                deviation = value - centre[j]
                moments[0, j] += weight * deviation
                moments[1, j] += weight * deviation * deviation
            for j in range(start, stop):
                value = float(values[i, j])
                lowest[j] = value if value < lowest[j] else lowest[j]
                highest[j] = value if value > highest[j] else highest[j]
            # Floats that are not negative sort like their bits, and integer reductions vectorise.
            least, greatest = extreme_bits[0, i], extreme_bits[1, i]
            for j in range(start, stop):
                least = min(least, np.float64(values[i, j] + masks[0, j]).view(np.int64))
                greatest = max(greatest, np.float64(values[i, j] - masks[1, j]).view(np.int64))
            extreme_bits[0, i], extreme_bits[1, i] = least, greatest

        under = over = False
        for j in range(start, stop):
            if lowest[j] < extent[0, j] or highest[j] > extent[1, j]:
                _widen(extent, histogram, np.intp(j), lowest[j], highest[j])
            under |= lowest[j] < limits[0, j]
            over |= highest[j] > limits[1, j]

        for i in rows:
            for power in range(len(crossings)):
                weight = weights[i] ** power
                if under:
                    for j in range(start, stop):
                        crossings[power, 0, j] += weight if values[i, j] < limits[0, j] else 0.0
                if over:
                    for j in range(start, stop):
                        crossings[power, 1, j] += weight if values[i, j] > limits[1, j] else 0.0
            for j in range(start, stop):
                number = np.int32(np.floor(values[i, j] * extent[2, j]))
                cells[j - start] = j * width + uintp(number & mask)
            count = histogram.dtype.type(weights[i])
            for k in range(stop - start):
                flat[cells[k]] += count


@kernel_without_nan
def add_existing(
    values: Floats,
    rows: Indices,
    weights: Floats,
    columns: Indices,
    sign: float,
    worse: Floats,
    worsened: Floats,
    row_extreme: Floats,
    row_worsened: NDArray[np.bool_],
) -> None:
    """Follow the ``columns`` that break a low (``sign`` -1) or high (1) limit in the base case.

    ``worsened`` (powers, columns) sums w^power past ``worse``. Each row's extreme is extended
    to these columns, and its flag is set if any of them is past ``worse``.
    """
    past = np.empty(len(columns))
    for i in rows:
        extreme, count = sign * row_extreme[i], 0.0
        for k in range(uintp(len(columns))):
            value = sign * values[i, uintp(columns[k])]
            extreme = value if value > extreme else extreme
            past[k] = value > sign * worse[k]
            count += past[k]
        row_extreme[i] = sign * extreme
        row_worsened[i] |= count > 0
        for power in range(len(worsened) if count else 0):
            weight = weights[i] ** power
            for k in range(uintp(len(columns))):
                worsened[power, k] += weight * past[k]
