"""Currents that single precision can resolve.

The current in a very short line is a huge admittance times a tiny difference of voltages. Where no
device draws from its ends, Kirchhoff's law gives the same current from its longer neighbours.
"""

from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from appf_uq.engine.circuit.anchor import Anchor
from appf_uq.jit.lanes import Array

_ROUND_OFF = 3 * 2.0**-24
_TYPICAL_SWING = 0.15
"""Of the drop that all devices cause: how far samples lie from the anchor of their load level."""
_SOURCE_SWING_PU = 0.03
_CONTROL_SWING_STEPS = 4
_LARGEST_CLUSTER = 300
_NEGLIGIBLE = 1e-4
"""Of the allowed noise: the weight below which a term is left out."""


class Conditioner:
    """Works on rows over a readout's state. With ``switching``, controls can leave their start."""

    def __init__(self, anchor: Anchor, switching: bool) -> None:
        drive, network = anchor.equations.drive, anchor.equations.network
        state_size = network.from_whole_currents.shape[0]
        same = sparse.eye_array(state_size, format="csr")
        self._held = network.from_whole_currents if switching else same
        along = np.exp(1j * np.angle(network.port_voltages(anchor.voltage)))
        swing = _TYPICAL_SWING * np.abs(anchor.response(anchor.port_sizes * along))
        swing += _SOURCE_SWING_PU * bool(len(drive.source_rows))
        if switching:
            swing[:-1] += _swing_of_controls(anchor)
        self._swing = np.pad(swing[:-1], (0, state_size - network.ground))
        self.at_anchor = np.pad(anchor.voltage, (0, state_size - len(anchor.voltage)))
        self._passive: Array = np.abs(network.source_currents).sum(axis=0) == 0
        self._passive[network.port_nodes] = self._passive[network.ground] = False
        self._passive = np.pad(self._passive, (0, state_size - len(self._passive)))

        # The net current that leaves each node, compensation included.
        count = len(network.switched_nodes)
        where = (network.switched_nodes, network.ground + 1 + np.arange(count))
        self._balance = sparse.csr_array(network.admittance, copy=True)
        self._balance.resize((state_size, state_size))
        self._balance += sparse.csr_array((np.ones(count), where), shape=self._balance.shape)

    def noise(self, rows: sparse.csr_array) -> Array:
        return _ROUND_OFF * (abs(rows @ self._held) @ self._swing)

    def improved(self, rows: sparse.csr_array, allowed: Array | float) -> sparse.csr_array:
        """The same quantities, with multiples of zero-sum balances taken off the noisy rows."""
        noisy = np.flatnonzero(self.noise(rows) > allowed)
        held_rows, held_balance = rows @ self._held, self._balance @ self._held
        touched = abs(held_rows[noisy])
        labels = connected_components(touched.T @ touched, directed=False)[1]
        cluster_of = labels[touched.indices[touched.indptr[:-1]]]
        passive, entries = np.flatnonzero(self._passive), list[tuple[Array, Array, Array]]()
        of_cluster = _grouped(passive, labels[passive])
        for cluster, mine in _grouped(noisy, cluster_of).items():
            if 0 < len(nodes := of_cluster.get(cluster, passive[:0])) <= _LARGEST_CLUSTER:
                columns = np.unique(np.concatenate([_row(held_balance, k)[0] for k in nodes]))
                system = _dense(held_balance, nodes, columns), _dense(held_rows, mine, columns)
                shares = np.linalg.lstsq(*system, rcond=1e-13)[0]
                entries.append(
                    (shares.T.ravel(), np.repeat(mine, len(nodes)), np.tile(nodes, len(mine)))
                )
        if not entries:
            return rows
        values, row, node = map(np.concatenate, zip(*entries, strict=True))
        shares = sparse.csr_array((values, (row, node)), shape=rows.shape)
        found = sparse.csr_array(rows - shares @ self._balance)
        negligible = _NEGLIGIBLE * np.broadcast_to(allowed, rows.shape[0])
        found.data[np.abs(found.data) < np.repeat(negligible, np.diff(found.indptr))] = 0.0
        found.eliminate_zeros()
        return found


def _grouped(members: Array, labels: Array) -> dict[int, Array]:
    order = np.argsort(labels, kind="stable")
    found, firsts = np.unique(labels[order], return_index=True)
    ends = pairwise([*firsts.tolist(), len(order)])
    return {label: members[order[a:b]] for label, (a, b) in zip(found.tolist(), ends, strict=True)}


def _row(matrix: sparse.csr_array, row: int) -> tuple[Array, Array]:
    own = slice(matrix.indptr[row], matrix.indptr[row + 1])
    return matrix.indices[own], matrix.data[own]


def _dense(matrix: sparse.csr_array, rows: Array, columns: Array) -> Array:
    """``matrix[rows][:, columns].T``, for which SciPy takes ten times as long at this size."""
    block = np.zeros((len(columns), len(rows)), complex)
    for k, row in enumerate(rows):
        indices, values = _row(matrix, row)
        at = np.minimum(columns.searchsorted(indices), len(columns) - 1)
        block[at[columns[at] == indices], k] = values[columns[at] == indices]
    return block


def _swing_of_controls(anchor: Anchor) -> Array:
    """How far the voltages move when each control takes some steps towards its farther limit."""
    equations, network = anchor.equations, anchor.equations.network
    lowest, highest = network.feeder.position_limits
    steps = np.where(2 * network.start > lowest + highest, -1, 1) * _CONTROL_SWING_STEPS
    positions = np.clip(network.start + steps, lowest, highest)
    drawn = np.zeros(len(anchor.voltage), complex)
    np.add.at(drawn, network.switched_nodes, network.compensation(anchor.voltage, positions))
    solve = equations.pattern.factorise(*equations.entries(anchor.a, anchor.b, positions))
    return np.abs(solve(drawn[:-1]))
