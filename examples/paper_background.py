"""Two methods that the paper builds on, on a synthetic one-phase radial line in per unit.

They are the linear reduced model of its Algorithm 1, and the fast-decoupled Neumann solver. Neither
is one of PowerFlow's solvers: the first is for linear systems, and the second needs X well above R.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu, spsolve

BUSES, ORDER = 200, 3
rng = np.random.default_rng(0)
parents = np.array([rng.integers(max(bus - 4, -1), bus) for bus in range(BUSES)])  # -1: the source
fed = np.flatnonzero(parents >= 0)
incidence = sparse.eye_array(BUSES) - sparse.csr_array(
    (np.ones(len(fed)), (fed, parents[fed])), shape=(BUSES, BUSES)
)
Y = sparse.csc_array(incidence.T @ incidence / (0.0002 + 0.002j))
source = -(Y @ np.ones(BUSES))  # the currents are Y·V + source, with the source at 1 pu
demand = rng.uniform(0.002, 0.006, BUSES) * (1 + 0.3j)


def neumann(factors, diagonal, right):
    """(A + D)⁻¹·right as the series Σ (-A⁻¹·D)ⁱ·A⁻¹·right, from the factors of A alone."""
    term = total = factors.solve(right)
    for _ in range(ORDER):
        term = -factors.solve(diagonal * term)
        total = total + term
    return total


# Algorithm 1: impedance loads make (Y + D)·V = b linear. Five of them are uncertain.
nominal = sparse.csc_array(Y + sparse.diags_array(demand.conj()))
factors, basis, full_solves, worst = splu(nominal), np.zeros((BUSES, 0), complex), 0, 0.0
for _ in range(200):
    change = np.zeros(BUSES, complex)
    change[::40] = demand[::40].conj() * rng.normal(0, 1, 5)
    matrix = nominal + sparse.diags_array(change)
    reduced = np.linalg.solve(basis.conj().T @ (matrix @ basis), basis.conj().T @ -source)
    voltage = basis @ reduced
    if np.abs(matrix @ voltage + source).max() > 1e-8:
        voltage, full_solves = neumann(factors, change, -source), full_solves + 1
        basis = np.linalg.qr(np.column_stack([basis, voltage]))[0]
    worst = max(worst, np.abs(voltage - spsolve(matrix, -source)).max())
print(f"Linear reduced model: {full_solves} full solves of 200, within {worst:.0e} of direct ones")
assert full_solves < 10
assert worst < 1e-7

# Fast-decoupled: (B + D₁)·Δθ = ΔP/V and (B + D₂)·ΔV = ΔQ/V, with B factored once.
susceptance = splu(sparse.csc_array(-Y.imag))
magnitude, angle, steps = np.ones(BUSES), np.zeros(BUSES), 0


def mismatch():
    voltage = magnitude * np.exp(1j * angle)
    return -demand - voltage * (Y @ voltage + source).conj()


while np.abs(mismatch()).max() > 1e-9 and steps < 100:
    bend = -demand.imag / magnitude**2
    angle += neumann(susceptance, -bend, mismatch().real / magnitude) / magnitude
    magnitude += neumann(susceptance, bend, mismatch().imag / magnitude)
    steps += 1
print(
    f"Fast-decoupled Neumann solver: {steps} steps to a mismatch of {np.abs(mismatch()).max():.0e}"
)
assert steps < 100
