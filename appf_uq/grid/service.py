"""The voltages that customers see, where those are not a phase's voltage to earth.

They are between phase and neutral on a four-wire circuit, and between phases on a delta, be it
ungrounded, grounded at a corner or grounded at a winding's middle, which leaves a high leg.
"""

import math
from itertools import combinations

import numpy as np
from numpy.typing import NDArray

_HIGH_ABOVE_PU = 1.45
_DELTA_BELOW = 1.3
"""Between two phases, over the higher one to earth. A wye has √3, a grounded delta 1 or 1.15."""

Nodes = NDArray[np.intp]
Mask = NDArray[np.bool_]


def phase_pairs(nodes: Nodes, node_bus: Nodes, node_phase: Nodes) -> Nodes:
    """(k, 2): every two of these nodes that share a bus."""
    at_bus: dict[int, list[int]] = {}
    for node in nodes[np.lexsort((node_phase[nodes], node_bus[nodes]))].tolist():
        at_bus.setdefault(node_bus[node], []).append(node)
    pairs: list[tuple[int, int]] = []
    for group in at_bus.values():
        is_three_phase = len(group) == 3
        rotated = group[1:] + group[:1]
        pairs += zip(group, rotated, strict=True) if is_three_phase else combinations(group, 2)
    return np.array(pairs, np.intp).reshape(-1, 2)


def neutrals(is_phase: Mask, live: Mask, wire: Nodes, node_bus: Nodes, load_ports: Nodes) -> Nodes:
    """For each phase, the node of its bus that loads return their current through; else -1."""
    loaded = load_ports[load_ports >= 0]
    returns = np.flatnonzero(live & ~is_phase & np.isin(wire, wire[loaded]))
    of_bus = np.full(node_bus.max() + 1, -1)
    for nodes in (returns, np.intersect1d(returns, loaded)):
        of_bus[node_bus[nodes]] = nodes
    neutral = np.where(is_phase, of_bus[node_bus], -1)
    earthed = load_ports[load_ports.min(axis=1) < 0].max(axis=1, initial=-1)
    wired = load_ports[np.isin(load_ports, returns).any(axis=1)]
    neutral[np.setdiff1d(earthed[earthed >= 0], wired)] = -1
    return neutral


def grounded_delta_pairs(
    v_pu: NDArray[np.complex128],
    grounded: Mask,
    neutral: Nodes,
    section: Nodes,
    node_bus: Nodes,
    node_phase: Nodes,
) -> tuple[Mask, Nodes, NDArray[np.float64]]:
    """Which phases are √3 from earth by design, their pairs, and each pair's nominal size in pu."""
    high = grounded & (abs(v_pu) > _HIGH_ABOVE_PU)
    candidates = np.flatnonzero(grounded & np.isin(section, section[high]))
    pairs = phase_pairs(candidates, node_bus, node_phase)
    pairs = pairs[high[pairs].any(axis=1)]
    ends = v_pu[pairs]
    in_delta = abs(ends[:, 0] - ends[:, 1]) < _DELTA_BELOW * abs(ends).max(axis=1, initial=0)
    high &= np.isin(section, section[pairs[in_delta, 0]])
    pairs = pairs[high[pairs].any(axis=1)]
    has_legs = np.isin(section, section[grounded & ~high])
    to_return = np.flatnonzero(high & ~(has_legs & np.isin(np.arange(len(high)), pairs)))
    spans = np.where(has_legs[pairs[:, 0]], 2.0, math.sqrt(3))
    pairs = np.vstack([pairs, np.column_stack([to_return, neutral[to_return]])])
    return high, pairs, np.append(spans, np.full(len(to_return), math.sqrt(3)))
