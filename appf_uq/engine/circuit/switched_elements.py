"""What a control's position does to its element. ``kernels.switching`` has the formula."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from appf_uq.grid.controls import Regulator
from appf_uq.grid.feeder import Feeder
from appf_uq.jit.lanes import Array

_OPEN_SHARE = 1e-7
"""What an open bank keeps of its admittance where nothing else might hold its star point."""


@dataclass(frozen=True, eq=False)
class SwitchedElements:
    """All conductors of the elements that controls change."""

    conductors: Array
    admittance_s: sparse.csr_array
    control: Array
    """Which control sets the conductor's δ and γ, or -1."""
    lowest: Array
    """That control's lowest position."""
    delta: Array
    gamma: Array
    """(conductors, positions from the lowest), relative to the starting position."""

    def settings(self, positions: Array) -> tuple[Array, Array]:
        column = np.where(self.control < 0, 0, positions[..., self.control] - self.lowest)
        rows = np.arange(len(self.conductors))
        return self.delta[rows, column], self.gamma[rows, column]


def _ratios(tap: Regulator, positions: Array) -> Array:
    moves = positions - tap.base_position
    ratios = np.clip(tap.base_ratio + moves * tap.ratio_step, tap.min_ratio, tap.max_ratio)
    return np.where(moves == 0, tap.base_ratio, ratios)


def switched_elements(feeder: Feeder, start: Array) -> tuple[SwitchedElements, sparse.csr_array]:
    """The switched elements at ``start``, and how their primitives differ from the base case's."""
    lowest, highest = feeder.position_limits
    bounds = feeder.elements.conductor_start
    matrices = {tap.element: tap.scaled_admittance_s for tap in feeder.regulators}
    matrices |= {bank.element: bank.admittance_s[-1] for bank in feeder.capacitors}
    spans = [np.arange(bounds[element], bounds[element + 1]) for element in matrices]
    conductors = np.concatenate([np.zeros(0, np.intp), *spans])
    local = {conductor: k for k, conductor in enumerate(conductors)}

    count, offsets = len(conductors), np.arange((highest - lowest).max(initial=0) + 1)
    control, scale, shift = np.full(count, -1), np.ones(count), np.zeros(count, complex)
    delta, gamma = np.zeros((count, len(offsets))), np.zeros((count, len(offsets)), complex)
    for k, tap in enumerate(feeder.regulators):
        rows = [local[conductor] for conductor in tap.tapped_conductors]
        start_ratio = _ratios(tap, start[k])
        control[rows], scale[rows] = k, tap.base_ratio / start_ratio
        delta[rows] = gamma[rows] = start_ratio / _ratios(tap, lowest[k] + offsets) - 1
    for k, bank in enumerate(feeder.capacitors, len(feeder.regulators)):
        rows = [local[conductor] for conductor in range(*bounds[bank.element : bank.element + 2])]
        full = bank.admittance_s[-1]
        # Every step has the same connection, so that each position is a multiple of the last.
        shares = np.einsum("pij,ij->p", bank.admittance_s, full.conj()) / np.vdot(full, full)
        base_share = shares[bank.base_position]
        far = feeder.elements.conductor_terminal[conductors[rows]] > 1
        if (feeder.elements.conductor_node[conductors[rows]][far] >= 0).any():
            shares[0] = _OPEN_SHARE
        control[rows], shift[rows] = k, shares[start[k]] - base_share
        gamma[rows, : len(shares)] = shares - shares[start[k]]

    base_s = sparse.csr_array((0, 0), dtype=complex)
    if count:
        base_s = sparse.csr_array(sparse.block_diag(list(matrices.values())))
    start_s = sparse.csr_array(sparse.diags_array(scale) @ base_s @ sparse.diags_array(scale))
    change = sparse.coo_array(start_s - base_s + sparse.diags_array(shift) @ base_s)
    change_s = sparse.csr_array(
        (change.data, (conductors[change.row], conductors[change.col])), shape=(bounds[-1],) * 2
    )
    change_s.eliminate_zeros()
    lowest_of = np.append(lowest, 0)[control]
    return SwitchedElements(conductors, start_s, control, lowest_of, delta, gamma), change_s
