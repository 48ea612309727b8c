"""Weighted least squares for many outputs at once, in memory that does not grow with samples."""

import numpy as np
from scipy.linalg import qr, solve_triangular

from ..polynomials.basis import Basis
from ..polynomials.terms import total_degree
from .training_data import Samples

_RIDGE = 1e-6  # keeps terms that the data cannot tell apart at zero; its bias is 1e-12 / samples
_MAX_COMPRESSED_TERMS = 2000
_WORTH_A_CUT = 2.0


class LeastSquares:
    """A QR factorisation that takes rows block by block. All outputs share it."""

    def __init__(self, basis: Basis) -> None:
        self._basis = basis
        self._triangle = _RIDGE * np.eye(len(basis))
        self._projected: np.ndarray | None = None
        self._offset = np.zeros(0)
        self._waiting: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []

    def add(self, x: np.ndarray, y: np.ndarray, weights: np.ndarray) -> None:
        step = max(2 * len(self._basis), 1024)
        for start in range(0, len(x), step):
            rows = slice(start, start + step)
            self._waiting.append((x[rows], y[rows], weights[rows]))
            if sum(len(block[0]) for block in self._waiting) >= step:
                self._absorb()

    def coefficients(self, last: np.ndarray | None = None) -> np.ndarray:
        """The ``(terms, outputs)`` solution, each output's with terms up to its ``last``."""
        self._absorb()
        assert self._projected is not None
        kept = True if last is None else np.arange(len(self._basis))[:, None] <= last
        solution = solve_triangular(self._triangle, self._projected * kept, check_finite=False)
        solution[0] += self._offset
        return solution

    def supported(self, data: Samples, growth: np.ndarray) -> np.ndarray:
        """Each output's last term: that of a lower degree, if that is likely to err less.

        What a fit misses at the samples grows where no sample holds it, by the ``growth`` of its
        last term. Terms must rise in degree.
        """
        basis = self._basis
        if growth[-1] < _WORTH_A_CUT:
            return np.full(data.y.shape[1], len(basis) - 1)
        ends = np.flatnonzero(np.diff([*map(total_degree, basis.terms), np.inf]))
        ends = ends[min(1, len(ends) - 1) :]
        missed = data.weights @ (basis(data.x) @ self.coefficients() - data.y) ** 2
        assert self._projected is not None
        dropped = np.cumsum(self._projected[::-1] ** 2, axis=0)[::-1] / self._triangle[0, 0] ** 2
        errors = missed / data.weights.sum() + np.vstack([dropped, 0 * missed])[ends + 1]
        errors *= growth[ends, None]
        errors[-1] /= _WORTH_A_CUT
        return ends[errors.argmin(axis=0)]

    def leverage(self, values: np.ndarray) -> np.ndarray:
        """``(terms, rows)``: of these rows of weighted terms, in the fit up to each term.

        At a sample it says how much that decides its own fitted value, from 0 to 1.
        """
        self._absorb()
        q = solve_triangular(self._triangle, values.T, trans="T", check_finite=False)
        return np.cumsum(q**2, axis=0)

    def _absorb(self) -> None:
        if not self._waiting:
            return
        x, y, weights = (np.concatenate(part) for part in zip(*self._waiting, strict=True))
        self._waiting = []
        if self._projected is None:
            self._offset = y[0].copy()  # so that an output that never varies is fitted exactly
        root, terms = np.sqrt(weights)[:, None], len(self._basis)
        stacked = np.empty((terms + len(x), terms), order="F")
        stacked[:terms], stacked[terms:] = self._triangle, self._basis(x) * root
        q, self._triangle = qr(stacked, mode="economic", overwrite_a=True, check_finite=False)
        y -= self._offset
        projected = (q[terms:] * root).T @ y
        if self._projected is not None:
            projected += q[:terms].T @ self._projected
        self._projected = projected


def compress(coefficients: np.ndarray, allowed: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """Factor ``coefficients`` as ``modes @ loadings``, if that saves work.

    No column changes by more than its ``allowed``, in the 2-norm.
    """
    terms, outputs = coefficients.shape
    worthwhile = int(0.7 * terms * outputs / (terms + outputs))
    if outputs < 2 * terms or not 2 < terms <= _MAX_COMPRESSED_TERMS:
        return None
    scale = np.maximum(allowed, 1e-6 * np.linalg.norm(coefficients, axis=0))
    scaled = coefficients / np.where(scale > 0, scale, 1.0)
    modes = np.linalg.eigh(scaled @ scaled.T)[1][:, ::-1]
    loadings = modes.T @ coefficients
    lost, rank = np.zeros(outputs), terms
    while rank > 1 and np.all(lost + loadings[rank - 1] ** 2 <= allowed**2):
        rank -= 1
        lost += loadings[rank] ** 2
    return (modes[:, :rank].copy(), loadings[:rank].copy()) if rank <= worthwhile else None
