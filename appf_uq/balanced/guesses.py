"""Voltages from which Newton's method finds a case's base case."""

from collections.abc import Iterator, Sequence
from itertools import combinations

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import minimum_spanning_tree

from appf_uq.balanced.case import Array, Branches
from appf_uq.grid.topology import incidence

_MOST_LOSSES = 0.1
"""Of the demand. A surplus of generation below this is taken for the case's losses."""


def couplings(groups: Sequence[Branches]) -> tuple[Array, Array, Array]:
    """Each two buses that an element joins, its admittance in MVA, and how far the second lags."""
    found = []
    for group in groups:
        for a, b in combinations(range(group.buses.shape[1]), 2):
            lag_rad = group.lag_rad[:, b] - group.lag_rad[:, a]
            y = -group.series_mva[:, a, b] * np.exp(-1j * lag_rad)
            joined = (y != 0) & (group.buses[:, b] >= 0)
            found.append((group.buses[joined][:, [a, b]], y[joined], lag_rad[joined]))
    pairs, y, lag_rad = map(np.concatenate, zip(*found, strict=True))
    return pairs, y, lag_rad


def _in_forest(pairs: Array, roots: Array, count: int) -> Array:
    """1 for the pairs that give each bus one way to one root, and 0 for the others."""
    edges = np.vstack([np.column_stack([roots, np.full_like(roots, count)]), np.sort(pairs)])
    edges, first = np.unique(edges, axis=0, return_index=True)
    graph = sparse.csr_matrix((first + 1.0, tuple(edges.T)), shape=(count + 1, count + 1))
    chosen = minimum_spanning_tree(graph).data - 1 - len(roots)
    return np.isin(np.arange(len(pairs)), chosen).astype(float)


def dc_guesses(
    groups: Sequence[Branches], live: Array, slack_pu: Array, held_pu: Array, demand_mw: Array
) -> Iterator[Array]:
    """Magnitudes that spread from the set-points, with the angles of a DC power flow.

    The arrays are by bus, with NaN where a bus has no slack or holds no voltage.
    """
    pairs, y, lag_rad = couplings(groups)
    ends = incidence(pairs, len(live))

    def spread(weights: Array, known: Array, inflow: Array) -> Array:
        from scipy.sparse.linalg import splu

        matrix = sparse.csr_array(ends.T @ sparse.diags_array(weights) @ ends)
        free, values = np.flatnonzero(live & np.isnan(known)), np.nan_to_num(known)
        factors = splu(sparse.csc_matrix(matrix[free][:, free]))
        values[free] = factors.solve((inflow - matrix @ values)[free])
        return values

    magnitude = spread(abs(y), np.where(np.isnan(slack_pu), held_pu, abs(slack_pu)), 0 * demand_mw)
    # Phase shifts add up round a loop only to whole turns, which must drive no flow.
    tree = _in_forest(pairs, np.flatnonzero(~np.isnan(slack_pu)), len(live))
    along_tree_rad = ends @ spread(tree, np.angle(slack_pu), ends.T @ (tree * lag_rad))
    lag_rad = along_tree_rad + np.angle(np.exp(1j * (lag_rad - along_tree_rad)))
    drawn_mw = np.maximum(demand_mw, 0) * live
    losses = -demand_mw[live].sum() / max(drawn_mw.sum(), 1e-9)
    with_losses = demand_mw + drawn_mw * losses * (0 < losses < _MOST_LOSSES)
    signed = np.where(y.imag > 0, -abs(y), abs(y))
    for weights, load_mw in ((signed, with_losses), (abs(y), 0 * demand_mw)):
        try:
            angle = spread(weights, np.angle(slack_pu), ends.T @ (weights * lag_rad) - load_mw)
        except RuntimeError:  # Series capacitors cancel a reactance.
            continue
        yield magnitude * np.exp(1j * angle)
