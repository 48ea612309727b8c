"""The paper's Neumann-series Newton step and its convergence test, stated in NumPy.

``kernels.sweep.neumann_step`` is the compiled form, which ``solver="npfs"`` runs.
"""

from dataclasses import dataclass

import numpy as np

from appf_uq.engine.circuit.anchor import Anchor
from appf_uq.engine.circuit.equations import Case
from appf_uq.jit.lanes import Array


@dataclass(frozen=True, eq=False)
class NeumannSeries:
    """The Jacobian at one iterate as Y + D. ``anchor`` holds the factors of Y."""

    anchor: Anchor
    residual: Array
    d_a: Array
    d_b: Array
    """At the ports, D·z = d_a·z + d_b·conj(z). For constant power, d_b is the paper's conj(I)/V."""

    @classmethod
    def at(cls, anchor: Anchor, voltage: Array, case: Case) -> "NeumannSeries":
        equations = anchor.equations
        a, b = equations.port_slopes(voltage, case)
        residual = equations.residual(voltage - equations.network.reference, case)
        return cls(anchor, residual, a - anchor.a, b - anchor.b)

    def next_term(self, z: Array) -> Array:
        """-Y⁻¹·D·z."""
        u = self.anchor.equations.network.port_voltages(z)
        return self.anchor.response(self.d_a * u + self.d_b * u.conj())

    def step(self, order: int) -> Array:
        term = total = -np.append(self.anchor.factors(self.residual), 0.0)
        for _ in range(order):
            term = self.next_term(term)
            total = total + term
        return total

    def spectral_radius(self, rounds: int = 20) -> float:
        """The series converges if this is below 1.

        The map is linear over the reals only, and its eigenvalues come in ± pairs, so the norm's
        growth is taken over two terms.
        """
        z, growth = np.exp(1j * np.arange(len(self.anchor.voltage))), 0.0
        for _ in range(rounds):
            z = self.next_term(self.next_term(z / max(np.linalg.norm(z), 1e-300)))
            growth = float(np.linalg.norm(z))
        return growth**0.5
