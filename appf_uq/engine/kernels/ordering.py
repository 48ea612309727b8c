"""The order in which a network's nodes are eliminated: least fill first."""

from typing import NamedTuple

import numpy as np

from appf_uq.jit.kernel import kernel, step
from appf_uq.jit.lanes import Array

OUTER, CORE, TOP = range(3)

_LARGEST_COUNTED_DEGREE = 40
_MOST_TOP_NEIGHBOURS = 6
_NODE_MASK = 0xFFFFFF
_QUEUED, _USED, _STAMP = range(3)
_NODE = np.dtype([(name, int) for name in ("begin", "degree", "mark", "height", "key", "tier")])
"""Its neighbours are ``degree`` entries of the pool from ``begin``. ``key`` is its place in the
queue, -1 if it has none, and -2 once it is eliminated."""


class _Graph(NamedTuple):
    nodes: Array
    pool: Array
    heap: Array
    counters: Array


def eliminate(start: Array, column: Array, tiers: Array) -> tuple[Array, Array, Array, Array]:
    """Order the nodes of a symmetric graph with no loops, tier by tier.

    A node waits for the next tier if it would make the graph much larger. Returns the order, the
    step at which each tier ends, and each step's remaining neighbours as CSR arrays.
    """
    order, ends = np.empty(len(tiers), np.int64), np.zeros(TOP + 1, np.int64)
    room = 2 * (len(column) + len(tiers))
    while ends[TOP] < len(tiers):
        room *= 2
        nodes = np.zeros(len(tiers), _NODE)
        nodes["begin"], nodes["degree"], nodes["mark"] = start[:-1], np.diff(start), -1
        nodes["tier"] = tiers
        pool, heap = np.empty((2, room), np.int64)
        pool[: len(column)] = column
        _order(_Graph(nodes, pool, heap, np.array([0, len(column), 0])), order, ends)
    begin, degree = nodes["begin"][order], nodes["degree"][order]
    offsets = np.append(0, np.cumsum(degree))
    later = pool[np.repeat(begin - offsets[:-1], degree) + np.arange(offsets[-1])]
    return order, ends, offsets, later


@kernel
def _order(graph: _Graph, order: Array, ends: Array) -> None:
    """Stops early if the pool or the heap is too small."""
    nodes, count = graph.nodes, 0
    for tier in range(TOP + 1):
        for node in range(len(nodes)):
            if nodes[node].key != -2:
                _queue(graph, node, tier)
        while graph.counters[_QUEUED] > 0:
            key = _pop(graph)
            pivot = nodes[key & _NODE_MASK]
            if pivot.key != key:
                continue
            order[count], pivot.key = key & _NODE_MASK, -2
            count += 1
            changed = graph.pool[pivot.begin : pivot.begin + pivot.degree]
            for node in changed:
                taken = max(graph.counters[_USED], graph.counters[_QUEUED])
                if taken + nodes[node].degree + pivot.degree > len(graph.pool):
                    return
                _join(graph, node, key & _NODE_MASK)
                nodes[node].height = max(nodes[node].height, pivot.height + 1)
            for node in changed:
                _queue(graph, node, tier)
        ends[tier] = count


@step
def _queue(graph: _Graph, node: int, tier: int) -> None:
    own, fill, heap = graph.nodes[node], _fill(graph, node), graph.heap
    own.key = -1
    if own.tier > tier or (tier == OUTER and fill > own.degree + 1):
        return
    if tier == CORE:
        on_top = 0
        for k in _neighbours(graph, node):
            on_top += graph.nodes[graph.pool[k]].tier == TOP
        if on_top > _MOST_TOP_NEIGHBOURS:
            own.tier = TOP
            return
    # A low height keeps chains of dependent rows short, so that they overlap.
    own.key = (min(fill, 1 << 20) << 40) + (min(own.height, 65535) << 24) + node
    place = graph.counters[_QUEUED]
    graph.counters[_QUEUED] += 1
    while place > 0 and heap[(place - 1) // 2] > own.key:
        heap[place], place = heap[(place - 1) // 2], (place - 1) // 2
    heap[place] = own.key


@step
def _pop(graph: _Graph) -> int:
    graph.counters[_QUEUED] -= 1
    heap, size = graph.heap, graph.counters[_QUEUED]
    least, last, place = heap[0], heap[size], 0
    while 2 * place + 1 < size:
        child = 2 * place + 1
        child += child + 1 < size and heap[child + 1] < heap[child]
        if heap[child] >= last:
            break
        heap[place], place = heap[child], child
    heap[place] = last
    return least


@step
def _neighbours(graph: _Graph, node: int) -> range:
    """Their places in the pool."""
    own = graph.nodes[node]
    return range(own.begin, own.begin + own.degree)


@step
def _fill(graph: _Graph, node: int) -> int:
    """How many edges the elimination of ``node`` would add."""
    graph.counters[_STAMP] += 1
    nodes, pool, stamp = graph.nodes, graph.pool, graph.counters[_STAMP]
    degree = nodes[node].degree
    ends = degree * (degree - 1)
    if 1 < degree <= _LARGEST_COUNTED_DEGREE:
        for k in _neighbours(graph, node):
            nodes[pool[k]].mark = stamp
        for k in _neighbours(graph, node):
            for beyond in _neighbours(graph, pool[k]):
                ends -= nodes[pool[beyond]].mark == stamp
    return ends // 2


@step
def _join(graph: _Graph, node: int, pivot: int) -> None:
    """Give ``node`` the pivot's neighbours in place of the pivot."""
    graph.counters[_STAMP] += 1
    nodes, pool, stamp = graph.nodes, graph.pool, graph.counters[_STAMP]
    nodes[node].mark = nodes[pivot].mark = stamp
    used = end = graph.counters[_USED]
    for owner in (node, pivot):
        for place in _neighbours(graph, owner):
            other = pool[place]
            if nodes[other].mark != stamp:
                nodes[other].mark, pool[end] = stamp, other
                end += 1
    if end - used <= nodes[node].degree:
        for k in range(end - used):
            pool[nodes[node].begin + k] = pool[used + k]
    else:
        nodes[node].begin, graph.counters[_USED] = used, end
    nodes[node].degree = end - used
