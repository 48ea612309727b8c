"""Maps z ↦ a·z + b·conj(z), of which a power flow's Jacobian is made, as real matrices."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

Array = NDArray[Any]


def real_blocks(a: Array, b: Array) -> Array:
    """(entries, 4): the matrices of z ↦ a·z + b·conj(z) on (re, im), in row order."""
    return np.stack([a.real + b.real, b.imag - a.imag, a.imag + b.imag, a.real - b.real], axis=-1)


def real_matrix(rows: Array, columns: Array, a: Array, b: Array, size: int) -> sparse.csc_array:
    """It acts on ``size`` complex numbers that are viewed as floats."""
    where = np.add.outer([0, 0, 1, 1], 2 * rows), np.add.outer([0, 1, 0, 1], 2 * columns)
    entries = real_blocks(a, b).T.ravel(), (where[0].ravel(), where[1].ravel())
    return sparse.csc_array(entries, shape=(2 * size, 2 * size))
