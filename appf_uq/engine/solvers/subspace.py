"""The subspace in which the reduced model looks for solutions, and how it grows.

The network is linear, so a solution is fixed by the ports' excess currents g: what they draw
beyond the anchor's currents and slopes. The basis spans g. Any combination of its vectors satisfies
the network's equations exactly, which is why the residual need only be checked at the ports.
"""

from dataclasses import dataclass

import numpy as np

from appf_uq.engine.circuit.anchor import Anchor
from appf_uq.jit.lanes import Array

_PROBES = 16
_BOUND_MARGIN = 1.5
"""√2 is what a block z ↦ a·z + b·conj(z) can exceed its root-mean-square gain by."""

_KEPT_SINGULAR_VALUE = 0.5
"""As a share of the resolution. It stands for the paper's ε_B."""


def port_weights(anchor: Anchor) -> Array:
    """w such that the Euclidean norm of w·r bounds the voltage error of residual port currents r.

    By Cauchy-Schwarz, |Σ Z·r|² ≤ Σ s·|Z|² · Σ |r|²/s for any sizes s. The first sum is the mean
    square response to currents √s of random phase, which a few solves give for all nodes at once.
    """
    sizes = anchor.port_sizes + 0.05 * anchor.port_sizes.mean() + 1e-12
    phases = np.exp(2j * np.pi * np.random.default_rng(0).random((_PROBES, len(sizes))))
    squares = sum(np.abs(anchor.response(np.sqrt(sizes) * phase)) ** 2 for phase in phases)
    return _BOUND_MARGIN * np.sqrt(np.max(squares) / _PROBES / sizes)


@dataclass(frozen=True, eq=False)
class Subspace:
    weights: Array
    vectors: Array
    """(size, 2·ports), orthonormal: weighted excess currents as (re, im), most important first."""
    voltages: Array
    """(size, unknowns and ground): the change of voltage that each vector makes."""
    coordinates: Array
    """(size, snapshots)."""

    @classmethod
    def empty(cls, anchor: Anchor) -> "Subspace":
        weights, voltages = port_weights(anchor), np.zeros((0, len(anchor.voltage)), complex)
        return cls(weights, np.zeros((0, 2 * len(weights))), voltages, np.zeros((0, 0)))

    def __len__(self) -> int:
        return len(self.vectors)

    @property
    def excess(self) -> Array:
        return self.vectors.view(complex) / self.weights

    @property
    def singular_values(self) -> Array:
        return np.linalg.norm(self.coordinates, axis=1)

    @property
    def dominant_size(self) -> int:
        """How many vectors hold all but a hundredth of the snapshots."""
        tails = np.cumsum(self.singular_values[::-1] ** 2)
        return int(np.sum(tails > 1e-4 * tails[-1]))

    def leading(self, size: int) -> "Subspace":
        parts = (self.vectors, self.voltages, self.coordinates)
        return Subspace(self.weights, *(part[:size] for part in parts))

    def expanded(self, anchor: Anchor, excess: Array, resolution_pu: float) -> "Subspace":
        """Dynamic subspace expansion, by a block of solutions at a time."""
        snapshots = np.ascontiguousarray(excess * self.weights).view(float)
        outside = snapshots - (snapshots @ self.vectors.T) @ self.vectors
        # Much faster than an SVD. What its squared condition number hides, the next block adds.
        energies, mixes = np.linalg.eigh(outside @ outside.T)
        kept = energies > max((_KEPT_SINGULAR_VALUE * resolution_pu) ** 2, 1e-13 * energies[-1])
        new = (mixes[:, kept] / np.sqrt(energies[kept])).T @ outside
        new -= (new @ self.vectors.T) @ self.vectors
        new = np.linalg.inv(np.linalg.cholesky(new @ new.T)) @ new
        responses = [anchor.response(currents) for currents in new.view(complex) / self.weights]
        vectors, voltages = np.vstack([self.vectors, new]), np.vstack([self.voltages, *responses])
        earlier = np.pad(self.coordinates, ((0, len(new)), (0, 0)))
        coordinates = np.hstack([earlier, vectors @ snapshots.T])
        turn = np.linalg.svd(coordinates, full_matrices=False)[0].T
        turned = (turn @ np.ascontiguousarray(voltages).view(float)).view(complex)
        return Subspace(self.weights, turn @ vectors, turned, turn @ coordinates)
