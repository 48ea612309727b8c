"""Where to draw each bus: at its coordinates, beside its neighbours, or in a one-line diagram."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import spsolve

from appf_uq.grid.feeder import Feeder
from appf_uq.grid.topology import Topology

_LEAST_LOCATED = 0.1
"""With a smaller share of buses located, a diagram reads better than a map."""
_DIAGRAM_ASPECT = 1.6
_SPUR_STEP = 0.3
"""Between buses without coordinates, in typical spans between those that have them."""


@dataclass(frozen=True, eq=False)
class Layout:
    xy: NDArray[np.float64]
    """(buses, 2), from 0 to 1 along the longer side."""
    edges: NDArray[np.intp]
    """The topology's, each with the end nearer the source first."""
    closed: NDArray[np.bool_]
    elbow: NDArray[np.bool_]
    """Per edge: drawn with right angles."""
    note: str
    """What the reader must know of the positions, if anything."""

    def paths(self) -> NDArray[np.float64]:
        """(edges, 4, 2): the corners of each edge."""
        start, end = self.xy[self.edges[:, 0]], self.xy[self.edges[:, 1]]
        corners = np.stack([start, start, end, end], axis=1)
        corners[self.elbow, 1:3, 0] = (start[:, :1] + end[:, :1])[self.elbow] / 2
        return corners


def lay_out(feeder: Feeder) -> Layout:
    topology = feeder.topology
    count = len(topology.buses)
    order, parent = _forest(topology, source_buses(feeder))
    rank = np.argsort(order)
    backwards = rank[topology.edges[:, 0]] > rank[topology.edges[:, 1]]
    edges = np.where(backwards[:, None], topology.edges[:, ::-1], topology.edges)

    points = _coordinates(topology)
    located = np.isfinite(points)
    is_diagram = len(np.unique(points[located])) < max(2, _LEAST_LOCATED * count)
    if is_diagram:
        points = _diagram(order, parent)
        points.imag *= _row_height(points)
        note = "A one-line diagram, not to scale: the circuit has few or no bus coordinates."
    else:
        points = _completed(feeder, points, order)
        note = (
            f"Buses without coordinates ({count - located.sum():,} of {count:,}) are drawn beside "
            "their neighbours."
        ) * (not located.all())
    xy = np.column_stack([points.real, points.imag])
    xy -= xy.min(axis=0)
    elbow = is_diagram & (parent[edges[:, 1]] == edges[:, 0])
    return Layout(
        xy / (xy.max() or 1), edges, feeder.elements.closed[topology.edge_element], elbow, note
    )


def source_buses(feeder: Feeder) -> list[int]:
    topology = feeder.topology
    return np.flatnonzero((topology.parent < 0) & np.isfinite(topology.distance_km)).tolist()


def known_points(topology: Topology) -> NDArray[np.complex128]:
    """As x + iy, and NaN where unknown."""
    points = topology.xy[:, 0] + 1j * topology.xy[:, 1]
    points[~np.isfinite(points)] = np.nan
    if _far_centre(points):  # Exports from a GIS put the buses that they cannot find at (0, 0).
        points[points == 0] = np.nan
    return points


def _far_centre(points: NDArray[np.complex128]) -> tuple[complex, float] | None:
    """The centre and the span of points that lie far from the origin."""
    if len(others := points[np.isfinite(points) & (points != 0)]) < 2:
        return None
    centre, span = others.mean(), np.hypot(np.ptp(others.real), np.ptp(others.imag))
    return (centre, span) if abs(centre) > 5 * span else None


def _coordinates(topology: Topology) -> NDArray[np.complex128]:
    centre, span = _far_centre(points := known_points(topology)) or (0j, np.inf)
    if abs(centre.real) <= 180 and abs(centre.imag) < 85 and span < 2:
        points.real *= np.cos(np.radians(centre.imag))  # degrees of longitude
    return points


def _forest(topology: Topology, roots: Iterable[int]) -> tuple[list[int], NDArray[np.intp]]:
    """All buses with parents first, and their parents. It follows the supply where there is one."""
    count = len(topology.buses)
    supply: list[list[int]] = [[] for _ in range(count)]
    ties: list[list[int]] = [[] for _ in range(count)]
    upstream = topology.parent.tolist()
    for a, b in topology.edges.tolist():
        neighbours = supply if upstream[a] == b or upstream[b] == a else ties
        neighbours[a].append(b)
        neighbours[b].append(a)

    parent: dict[int, int] = {}
    for root in (*roots, *range(count)):
        entries = [(root, -1)]
        while entries:
            entry, before = entries.pop()
            if entry in parent:
                continue
            parent[entry], reached = before, [entry]
            for bus in reached:
                new = [other for other in dict.fromkeys(supply[bus]) if other not in parent]
                parent.update(dict.fromkeys(new, bus))
                reached += new
                entries += [(other, bus) for other in ties[bus]]
    return list(parent), np.array([parent[bus] for bus in range(count)], dtype=np.intp)


def _rows(order: list[int], parent: NDArray[np.intp]) -> list[int]:
    """Each bus's row relative to its parent's, such that no two branches cross.

    The longest branch runs straight on, and each other one takes the nearest free rows above or
    below. Outlines are lists with the deepest column first, so the whole takes linear time.
    """
    rows, parents = [0] * len(parent), parent.tolist()
    outlines: dict[int, list[tuple[int, list[int], list[int]]]] = {}
    side = 1
    for bus in (*reversed(order), -1):
        branches = outlines.pop(bus, [])
        branches.sort(key=lambda branch: -len(branch[1]))
        _, top, bottom = branches[0] if branches else (bus, [], [])
        for child, child_top, child_bottom in branches[1:]:
            columns = range(-len(child_top), 0)
            up = max(top[k] - child_bottom[k] for k in columns) + 1
            down = min(bottom[k] - child_top[k] for k in columns) - 1
            height_up, height_down = up + max(child_top), -down - min(child_bottom)
            side = -side if height_up == height_down else (1 if height_up < height_down else -1)
            rows[child] = up if side > 0 else down
            for k in columns:
                top[k] = max(top[k], child_top[k] + rows[child])
                bottom[k] = min(bottom[k], child_bottom[k] + rows[child])
        if bus >= 0:
            top.append(0)
            bottom.append(0)
            outlines.setdefault(parents[bus], []).append((bus, top, bottom))
    return rows


def _diagram(order: list[int], parent: NDArray[np.intp]) -> NDArray[np.complex128]:
    """Columns count the steps from the root."""
    rows, parents = _rows(order, parent), parent.tolist()
    points = [0j] * (len(parent) + 1)
    for bus in order:
        points[bus] = points[parents[bus]] + complex(1, rows[bus])
    return np.array(points[:-1])


def _row_height(points: NDArray[np.complex128]) -> float:
    """In columns: what fills a page, within reason."""
    filling = max(np.ptp(points.real), 1) / max(np.ptp(points.imag), 1) / _DIAGRAM_ASPECT
    return float(min(filling, 3))


def _completed(
    feeder: Feeder, points: NDArray[np.complex128], supply_order: list[int]
) -> NDArray[np.complex128]:
    """Place the buses that lack coordinates, or that would hide behind another."""
    topology = feeder.topology
    points = points.copy()
    spans = abs(np.diff(points[topology.edges], axis=1))
    _, first = np.unique(points[supply_order], return_index=True)
    points[np.delete(supply_order, first)] = np.nan
    located = np.isfinite(points)
    extent = max(np.ptp(points[located].real), np.ptp(points[located].imag))
    typical = np.median(spans[spans > 0]) if np.any(spans > 0) else extent / np.sqrt(len(points))

    order, parent = _forest(topology, (bus for bus in supply_order if located[bus]))
    leads_to_located = np.append(located, False)
    for bus in reversed(order):
        leads_to_located[parent[bus]] |= leads_to_located[bus]
    placed = leads_to_located[:-1]
    if np.any(between := placed & ~located):
        points[between] = _interpolated(topology, points, parent, placed, between)
    _hang_spurs(points, order, parent, _SPUR_STEP * float(typical), extent)
    return points


def _interpolated(
    topology: Topology,
    points: NDArray[np.complex128],
    parent: NDArray[np.intp],
    placed: NDArray[np.bool_],
    between: NDArray[np.bool_],
) -> NDArray[np.complex128]:
    """Where springs would hold the buses ``between`` located ones; short lines are stiff."""
    child = np.flatnonzero(placed & (parent >= 0))
    length_km = np.nan_to_num(
        abs(topology.distance_km[child] - topology.distance_km[parent[child]])
    )
    shortest_km = 0.2 * np.median(length_km[length_km > 0]) if length_km.any() else 1.0
    stiffness = 1 / np.maximum(length_km, shortest_km)
    springs = sparse.csr_array((stiffness, (child, parent[child])), shape=2 * (len(points),))
    springs = springs + springs.T
    free = np.flatnonzero(between)
    balance = (sparse.diags_array(springs.sum(axis=1)) - springs).tocsr()[free][:, free]
    return spsolve(balance.astype(complex), (springs @ np.nan_to_num(points))[free])


def _hang_spurs(
    points: NDArray[np.complex128],
    order: list[int],
    parent: NDArray[np.intp],
    step: float,
    extent: float,
) -> None:
    """Fill in what is still unknown: small diagrams that point away from the lines at their bus."""
    placed = np.isfinite(points)
    if placed.all():
        return
    spur_parent = np.where(placed, -1, parent)
    is_involved = ~placed
    is_involved[spur_parent[spur_parent >= 0]] = True
    order = [bus for bus in order if is_involved[bus]]
    local = _diagram(order, spur_parent)
    anchor = np.arange(len(points))
    for bus in order:
        if spur_parent[bus] >= 0:
            anchor[bus] = anchor[parent[bus]]
    local -= local[anchor]
    reach = np.ones(len(points))
    np.maximum.at(reach, anchor, abs(local))
    steps = np.minimum(step, 0.3 * extent / reach)

    child = np.flatnonzero(placed & (parent >= 0))
    child = child[is_involved[child] | is_involved[parent[child]]]
    bearings: dict[int, list[float]] = {}
    for a, b in ((child, parent[child]), (parent[child], child)):
        for bus, angle in zip(a.tolist(), np.angle(points[b] - points[a]).tolist(), strict=True):
            bearings.setdefault(bus, []).append(angle)
    heading = np.ones(len(points), complex)
    corner = complex(points[placed].real.min(), points[placed].imag.min() - 0.05 * extent)
    for bus in np.unique(anchor[~placed]).tolist():
        if placed[bus]:
            heading[bus] = np.exp(1j * _widest_gap(bearings.get(bus, [np.pi])))
        else:  # an island, which goes under the map
            points[bus] = corner
            corner += (reach[bus] + 2) * steps[bus]
    points[~placed] = (points[anchor] + local * (heading * steps)[anchor])[~placed]


def _widest_gap(angles: list[float]) -> float:
    """The direction furthest from all of these."""
    angles = sorted(angles)
    following = [*angles[1:], angles[0] + 2 * np.pi]
    width, start = max((b - a, a) for a, b in zip(angles, following, strict=True))
    return start + width / 2
