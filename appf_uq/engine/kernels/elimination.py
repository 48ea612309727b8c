"""Sparse LU factorisation of a real-linear operator, without pivoting.

A constant-power load's current depends on conj(V), so a Jacobian entry is the map
z ↦ a·z + b·conj(z), stored as the complex pair (a, b). Applying one costs four multiplications,
as a complex number does: the factors of the true Jacobian are as cheap to use as those of Y.
"""

from appf_uq.jit.kernel import inline, kernel
from appf_uq.jit.lanes import Array

Pair = tuple[complex, complex]


@kernel
def find_heights(start: Array, later: Array, group: Array, height: Array) -> None:
    """Each step's distance from the leaves, within its group."""
    for j in range(len(height)):
        for k in range(start[j], start[j + 1]):
            if group[j] == group[later[k]]:
                height[later[k]] = max(height[later[k]], height[j] + 1)


@kernel
def find_postorder(parent: Array, size: Array, end: Array) -> None:
    """Number a tree's nodes so that each subtree is one run, which ends at its root.

    Each parent is later than its child. ``size`` comes in as ones, with one more for the root.
    """
    root = len(parent)
    for j in range(root):
        size[parent[j]] += size[j]
    for j in range(root - 1, -1, -1):  # From here ``size`` is the end of a parent's free numbers.
        end[j] = size[parent[j]]
        size[parent[j]] -= size[j]
        size[j] = end[j] - 1


@kernel
def mark_needed(start: Array, later: Array, needed: Array) -> None:
    """Add to ``needed`` all steps that their back-substitution reads."""
    for j in range(len(needed)):
        if needed[j]:
            for k in range(start[j], start[j + 1]):
                needed[later[k]] = True


@inline
def _compose(outer: Pair, inner: Pair) -> Pair:
    a, b = outer
    return a * inner[0] + b * inner[1].conjugate(), a * inner[1] + b * inner[0].conjugate()


@inline
def _pair(entries: Array, k: int) -> Pair:
    return entries[k, 0], entries[k, 1]


@inline
def _apply(entries: Array, k: int, z: complex) -> complex:
    return entries[k, 0] * z + entries[k, 1] * z.conjugate()


@kernel
def factorise(
    start: Array, later: Array, steps: int, diagonal: Array, lower: Array, upper: Array
) -> None:
    """In place, A = L·D·U with unit L and U; ``diagonal`` ends up as the inverse of D.

    Entry k of step j is A[later[k], j] in ``lower`` and A[j, later[k]] in ``upper``. What
    is left after ``steps`` steps stays as the Schur complement.
    """
    for j in range(steps):
        a, b = _pair(diagonal, j)
        scale = 1.0 / (a.real * a.real + a.imag * a.imag - b.real * b.real - b.imag * b.imag)
        inverse = (a.conjugate() * scale, -b * scale)
        diagonal[j, 0], diagonal[j, 1] = inverse
        for k in range(start[j], start[j + 1]):
            lower[k, 0], lower[k, 1] = _compose(_pair(lower, k), inverse)
        for k in range(start[j], start[j + 1]):
            row = later[k]
            _subtract(diagonal, row, _compose(_pair(lower, k), _pair(upper, k)))
            entry = start[row]
            for m in range(k + 1, start[j + 1]):
                while later[entry] != later[m]:
                    entry += 1
                _subtract(upper, entry, _compose(_pair(lower, k), _pair(upper, m)))
                _subtract(lower, entry, _compose(_pair(lower, m), _pair(upper, k)))
        for k in range(start[j], start[j + 1]):
            upper[k, 0], upper[k, 1] = _compose(inverse, _pair(upper, k))


@inline
def _subtract(entries: Array, k: int, pair: Pair) -> None:
    entries[k, 0] -= pair[0]
    entries[k, 1] -= pair[1]


@kernel
def substitute(
    start: Array, later: Array, diagonal: Array, lower: Array, upper: Array, vector: Array
) -> None:
    """Solve in place for one complex right-hand side."""
    for j in range(len(vector)):
        for k in range(start[j], start[j + 1]):
            vector[later[k]] -= _apply(lower, k, vector[j])
    for j in range(len(vector) - 1, -1, -1):
        value = _apply(diagonal, j, vector[j])
        for k in range(start[j], start[j + 1]):
            value -= _apply(upper, k, vector[later[k]])
        vector[j] = value
