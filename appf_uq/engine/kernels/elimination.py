"""Sparse LU factorisation of a real-linear operator, without pivoting.

A constant-power load's current depends on conj(V), so a Jacobian entry is the map
z ↦ a·z + b·conj(z), stored as the complex pair (a, b). Applying one costs four multiplications,
as a complex number does: the factors of the true Jacobian are as cheap to use as those of Y.
"""

import heapq

import numpy as np

from appf_uq.base.compiling import allocating_kernel, inline, kernel, step
from appf_uq.engine.kernels.lanes import Array

Pair = tuple[complex, complex]

_LARGEST_COUNTED_DEGREE = 40


@allocating_kernel
def eliminate(start: Array, column: Array, in_core: Array) -> tuple[Array, int, Array, Array]:
    """Order the nodes of a symmetric graph with no loops by least fill.

    Nodes outside ``in_core`` go first, as far as that makes the graph no larger. Returns the
    order, how many went first, and each step's remaining neighbours as CSR arrays.
    """
    n = len(in_core)
    begin, degree = start[:-1].copy(), start[1:] - start[:-1]
    pool, used = np.concatenate((column, column, np.zeros(16, np.int64))), len(column)
    marks, height = np.full(n, -1), np.zeros(n, np.int64)
    queued, order = np.full(n, -1), np.empty(n, np.int64)
    gone, count, outer, stamp = np.zeros(n, np.bool_), 0, 0, 0
    for early in (True, False):
        outer = count
        heap = [np.int64(0) for _ in range(0)]
        changed = np.flatnonzero(~gone)
        while True:
            for node in changed:
                stamp += 1
                fill = _fill(pool, begin, degree, node, marks, stamp)
                queued[node] = -1
                if not early or (not in_core[node] and fill <= degree[node] + 1):
                    # A low height keeps chains of dependent rows short, so that they overlap.
                    queued[node] = (min(fill, 1 << 20) << 40) + (min(height[node], 65535) << 24)
                    queued[node] += node
                    heapq.heappush(heap, queued[node])
            pivot = -1
            while heap and pivot < 0:
                key = heapq.heappop(heap)
                if queued[key & 0xFFFFFF] == key:
                    pivot = int(key & 0xFFFFFF)
            if pivot < 0:
                break
            order[count], gone[pivot], queued[pivot] = pivot, True, -1
            count += 1
            changed = pool[begin[pivot] : begin[pivot] + degree[pivot]]
            for node in changed:
                if used + degree[node] + len(changed) > len(pool):
                    pool = np.concatenate((pool, pool))
                stamp += 1
                used = _join(pool, used, begin, degree, node, pivot, marks, stamp)
                height[node] = max(height[node], height[pivot] + 1)
    offsets = np.zeros(n + 1, np.int64)
    for k in range(n):
        offsets[k + 1] = offsets[k] + degree[order[k]]
    later = np.empty(offsets[n], np.int64)
    for k in range(n):
        for j in range(degree[order[k]]):
            later[offsets[k] + j] = pool[begin[order[k]] + j]
    return order, outer, offsets, later


@step
def _fill(pool: Array, begin: Array, degree: Array, node: int, marks: Array, stamp: int) -> int:
    """How many edges the elimination of ``node`` would add."""
    ends = degree[node] * (degree[node] - 1)
    if 1 < degree[node] <= _LARGEST_COUNTED_DEGREE:
        neighbours = pool[begin[node] : begin[node] + degree[node]]
        for other in neighbours:
            marks[other] = stamp
        for other in neighbours:
            for k in range(begin[other], begin[other] + degree[other]):
                ends -= marks[pool[k]] == stamp
    return ends // 2


@step
def _join(
    pool: Array,
    used: int,
    begin: Array,
    degree: Array,
    node: int,
    pivot: int,
    marks: Array,
    stamp: int,
) -> int:
    """Give ``node`` the pivot's neighbours in place of the pivot; returns the pool's new end."""
    marks[node] = marks[pivot] = stamp
    end = used
    for owner in (node, pivot):
        for k in range(begin[owner], begin[owner] + degree[owner]):
            if marks[pool[k]] != stamp:
                marks[pool[k]] = stamp
                pool[end] = pool[k]
                end += 1
    fits = end - used <= degree[node]
    degree[node] = end - used
    if fits:
        for k in range(degree[node]):
            pool[begin[node] + k] = pool[used + k]
        return used
    begin[node] = used
    return end


@kernel
def find_heights(start: Array, later: Array, outer: int, height: Array) -> None:
    """Each step's distance from the leaves, within the core or within the steps before it."""
    for j in range(len(height)):
        for k in range(start[j], start[j + 1]):
            if (j < outer) == (later[k] < outer):
                height[later[k]] = max(height[later[k]], height[j] + 1)


@kernel
def mark_needed(start: Array, later: Array, needed: Array) -> None:
    """Add to ``needed`` all steps that their back-substitution reads."""
    for j in range(len(needed)):
        if needed[j]:
            for k in range(start[j], start[j + 1]):
                needed[later[k]] = True


@inline
def _compose(outer: Pair, inner: Pair) -> Pair:
    a, b = outer
    return a * inner[0] + b * inner[1].conjugate(), a * inner[1] + b * inner[0].conjugate()


@inline
def _pair(entries: Array, k: int) -> Pair:
    return entries[k, 0], entries[k, 1]


@inline
def _apply(entries: Array, k: int, z: complex) -> complex:
    return entries[k, 0] * z + entries[k, 1] * z.conjugate()


@kernel
def factorise(start: Array, later: Array, diagonal: Array, lower: Array, upper: Array) -> None:
    """In place, A = L·D·U with unit L and U; ``diagonal`` ends up as the inverse of D.

    Entry k of step j is A[later[k], j] in ``lower`` and A[j, later[k]] in ``upper``.
    """
    for j in range(len(diagonal)):
        a, b = _pair(diagonal, j)
        scale = 1.0 / (a.real**2 + a.imag**2 - b.real**2 - b.imag**2)
        inverse = (a.conjugate() * scale, -b * scale)
        diagonal[j, 0], diagonal[j, 1] = inverse
        for k in range(start[j], start[j + 1]):
            lower[k, 0], lower[k, 1] = _compose(_pair(lower, k), inverse)
        for k in range(start[j], start[j + 1]):
            row = later[k]
            _subtract(diagonal, row, _compose(_pair(lower, k), _pair(upper, k)))
            entry = start[row]
            for m in range(k + 1, start[j + 1]):
                while later[entry] != later[m]:
                    entry += 1
                _subtract(upper, entry, _compose(_pair(lower, k), _pair(upper, m)))
                _subtract(lower, entry, _compose(_pair(lower, m), _pair(upper, k)))
        for k in range(start[j], start[j + 1]):
            upper[k, 0], upper[k, 1] = _compose(inverse, _pair(upper, k))


@inline
def _subtract(entries: Array, k: int, pair: Pair) -> None:
    entries[k, 0] -= pair[0]
    entries[k, 1] -= pair[1]


@kernel
def substitute(
    start: Array, later: Array, diagonal: Array, lower: Array, upper: Array, vector: Array
) -> None:
    """Solve in place for one complex right-hand side."""
    for j in range(len(vector)):
        for k in range(start[j], start[j + 1]):
            vector[later[k]] -= _apply(lower, k, vector[j])
    for j in range(len(vector) - 1, -1, -1):
        value = _apply(diagonal, j, vector[j])
        for k in range(start[j], start[j + 1]):
            value -= _apply(upper, k, vector[later[k]])
        vector[j] = value


@kernel
def locate(start: Array, later: Array, rows: Array, columns: Array, places: Array) -> None:
    """Where each entry lies in the diagonal, the lower and the upper factor, laid end to end."""
    size = len(start) - 1
    for k in range(len(rows)):
        if rows[k] == columns[k]:
            places[k] = rows[k]
            continue
        entry = start[min(rows[k], columns[k])]
        while later[entry] != max(rows[k], columns[k]):
            entry += 1
        places[k] = size + entry + (len(later) if rows[k] < columns[k] else 0)


@kernel
def scatter(places: Array, a: Array, b: Array, values: Array) -> None:
    for k in range(len(places)):
        values[places[k], 0] += a[k]
        values[places[k], 1] += b[k]
