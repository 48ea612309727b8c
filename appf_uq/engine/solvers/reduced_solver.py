"""The paper's reduced model solver (RMS, its Algorithm 4), stated in NumPy.

``kernels.reduced.solve_reduced`` is the compiled form. It also takes sources that vary.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from appf_uq.engine.solvers.reduced_model import ReducedModel
from appf_uq.jit.lanes import Array

_MAX_ITERATIONS = 100


@dataclass(frozen=True, eq=False)
class ReducedEquations:
    """ĝ(x) = ŝ₀ + Ĝ·x + ½·Ĥ·(x ⊗ x) - Ŝ = 0, where x ⊗ x takes the first n_q coordinates."""

    j_hat_t: Array
    """Ĵᵀ, weighted. It acts on the ports' complex powers as Re(Ĵᵀ·s)."""
    s0_hat: Array
    g_hat: Array
    h_hat: Array
    n_q: int

    @classmethod
    def of(cls, model: ReducedModel) -> Self:
        """Along the basis, a port has u = u₀ + U·x and i = i₀ + I·x, and draws s = u·conj(i)."""
        anchor, equations, n_q = model.anchor, model.anchor.equations, model.quadratic_size
        u0, u = map(equations.network.port_voltages, (anchor.voltage, model.voltages))
        i0, i = anchor.currents, model.excess + anchor.linear_currents(model.voltages)
        # The part of a law that rises with |u|² moves to this side of the equation.
        slope = equations.port_slopes(anchor.voltage, anchor.case)[0].conj()
        jacobian = u * i0.conj() + u0 * i.conj() - 2 * slope * (u * u0.conj()).real
        hessian = 2 * u[:n_q, None] * (i.conj() - slope * u.conj())[:n_q]
        j_hat_t = jacobian.conj() * (model.subspace.weights / np.abs(u0)) ** 2
        tested = (u0 * i0.conj(), jacobian.T, hessian.reshape(n_q**2, -1).T)
        s0_hat, g_hat, h_hat = ((j_hat_t @ powers).real for powers in tested)
        return cls(j_hat_t, s0_hat, g_hat, h_hat, n_q)

    def solve(self, powers: Array, tolerance: float) -> Array:
        """The coordinates at which the ports draw ``powers``, given at the anchor's voltages."""
        s_hat, x = (self.j_hat_t @ powers).real, np.zeros(len(self.g_hat))
        for _ in range(_MAX_ITERATIONS):
            squares = np.kron(x[: self.n_q], x[: self.n_q])
            g = self.s0_hat + self.g_hat @ x + self.h_hat @ squares / 2 - s_hat
            if np.abs(g).max() <= tolerance:
                break
            x = x - np.linalg.solve(self.g_hat, g)
        return x
