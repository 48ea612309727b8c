"""What a slow model adds to a cheap one, as a Gaussian process with a bound for each sample.

The differences are written in the few modes that they span, and all modes share one kernel
(Rasmussen and Williams, 2006). It has a linear part in all inputs, and curved parts in the
directions to which the outputs respond. The bound is the process's deviation σ(x), times the
largest ratio of error to σ that any call shows when it is left out.
"""

from typing import Any

import numpy as np
from scipy import linalg

Array = np.ndarray

_RESOLUTION = 0.02
"""Of the tolerance: modes under this are dropped, and no noise is taken to be smaller."""
_LEAST_NOISE = 1e-12
"""Of the kernel's diagonal, which keeps it positive definite."""
_MOST_DIRECTIONS, _MOST_MODES = 48, 256
_ROUNDS = 6
_GRADIENTS, _GRADIENT_STEP = 128, 0.01
_BLOCK_VALUES = 2**17


class Difference:
    """Of the slow model's outputs ``y`` from ``share`` times the cheap one's, at features ``z``.

    The tolerance applies to the first ``checked`` columns. ``metric`` says how much the outputs
    respond to each direction. By default that is judged by their planes.
    """

    def __init__(
        self,
        z: Array,
        y: Array,
        cheap: Array,
        share: float,
        checked: int,
        tolerance: float,
        metric: Array | None = None,
    ) -> None:
        self.share, values = share, y - share * cheap
        self._centre, self._offset = z.mean(axis=0), values.mean(axis=0)
        spread = np.maximum(z.std(axis=0), 1e-9 * (1 + abs(self._centre)))
        self._scale = spread * np.sqrt(z.shape[1])
        values, self._s = values - self._offset, (z - self._centre) / self._scale
        self._least_noise = (_RESOLUTION * tolerance) ** 2
        patterns, sizes = _modes(values[:, :checked], _RESOLUTION * tolerance)
        self.rank = len(sizes)
        if metric is None:
            metric = _metric(self._s, patterns * sizes, y[:, : checked : checked // 256 + 1])
        self._directions, self._sizes = _directions(self._s, metric), sizes
        self._directions[np.ptp(z, axis=0) == 0] = 0.0
        self._u = self._s @ self._directions
        parts = self._kernels(self._s, self._u)
        self._weights = self._likeliest_weights(parts, patterns * sizes)
        self._whitening = self._inverse_factor(parts, self._weights)
        precision = self._whitening.T @ self._whitening
        self._coefficients, self._loadings = precision @ patterns, patterns.T @ values

        diagonal = np.diag(precision)[:, None]
        dropped = values - patterns @ self._loadings
        missed = abs((self._coefficients / diagonal) @ self._loadings + dropped)
        self.column_errors = missed.max(axis=0)
        """The largest error of each column at a call that is left out."""
        self._floor = float(abs(dropped[:, :checked]).max())
        errors = np.maximum(missed[:, :checked].max(axis=1) - self._floor, 0)
        self.typical_error = self._floor + float(np.sqrt(np.mean(errors**2)))
        self._factor = float(np.max(errors * np.sqrt(diagonal[:, 0])))

    def __call__(self, z: Array, cheap: Array | float, columns: slice = slice(None)) -> Array:
        """The slow model's outputs, with NaN where the cheap one has failed."""
        modes = np.vstack([k @ self._coefficients for k, _ in self._covariances(z)])
        return modes @ self._loadings[:, columns] + self._offset[columns] + self.share * cheap

    def bound(self, z: Array) -> Array:
        """On the error of any checked column."""
        variances = [
            np.maximum(own - np.square(k @ self._whitening.T).sum(axis=1), 0) + self._weights[-1]
            for k, own in self._covariances(z)
        ]
        return self._floor + self._factor * np.sqrt(np.concatenate(variances))

    def metric(self, z: Array) -> Array:
        """The mean outer product of its gradients at these features."""

        def modes(at: Array) -> Array:
            return np.vstack([k @ self._coefficients for k, _ in self._covariances(at)])

        z, steps = z[-_GRADIENTS:], np.diag(_GRADIENT_STEP * self._scale)
        slopes = np.array([((modes(z + h) - modes(z - h)) * self._sizes).ravel() for h in steps])
        return slopes @ slopes.T

    def _covariances(self, z: Array) -> Any:
        """In blocks: with the calls, and of each sample with itself."""
        rows = max(_BLOCK_VALUES // len(self._s), 1)
        for first in range(0, max(len(z), 1), rows):
            s = (z[first : first + rows] - self._centre) / self._scale
            u = s @ self._directions
            own = _parts(np.sum(s * s, axis=1), np.sum(u * u, axis=1), np.zeros(len(s)))
            yield _weighted(self._weights, self._kernels(s, u)), _weighted(self._weights, own)

    def _kernels(self, s: Array, u: Array) -> list[Array]:
        along = u @ self._u.T
        squares = np.sum(u * u, axis=1)[:, None] + np.sum(self._u**2, axis=1) - 2 * along
        return _parts(s @ self._s.T, along, np.sqrt(np.maximum(squares, 0)))

    def _inverse_factor(self, parts: list[Array], weights: Array) -> Array:
        kernel = _weighted(weights, parts)
        weights[-1] = max(weights[-1], self._least_noise, _LEAST_NOISE * np.diag(kernel).mean())
        kernel[np.diag_indices_from(kernel)] += weights[-1]
        return linalg.lapack.dtrtri(linalg.cholesky(kernel, lower=True), lower=True)[0]

    def _likeliest_weights(self, parts: list[Array], scores: Array) -> Array:
        """Of the parts and of the noise, as by MacKay: w ← w·tr(AᵀPA) / tr(K⁻¹P), A = K⁻¹Y."""
        size = max(float(np.sum(scores**2)) / len(scores), self._least_noise)
        weights = size * 10.0 ** -np.array([0, 2, 2, 3, 4, 5, 7])
        for _ in range(_ROUNDS):
            whitening = self._inverse_factor(parts, weights)
            precision = whitening.T @ whitening
            pulls = precision @ scores
            seen = pulls @ pulls.T
            asked = [*(np.vdot(seen, part) for part in parts), np.trace(seen)]
            allowed = [*(np.vdot(precision, part) for part in parts), np.trace(precision)]
            weights = weights * np.clip(asked / np.maximum(allowed, 1e-300), 1e-2, 1e2)
        return weights


def _parts(inner: Array, along: Array, distance: Array) -> list[Array]:
    """Planes, products with the leading directions, their powers, and a part that bears kinks."""
    linear, square, reach = 1 + inner, along * along, distance / 2
    rough = (1 + reach) * np.exp(-reach)  # Matérn's of order 3/2
    return [linear, linear * along, square, square * along, square * square, rough]


def _weighted(weights: Array, parts: list[Array]) -> Array:
    total = weights[0] * parts[0]
    for weight, part in zip(weights[1:], parts[1:], strict=False):
        total += weight * part
    return total


def _modes(values: Array, resolution: float) -> tuple[Array, Array]:
    """Orthonormal patterns over the calls, and their sizes, as far as they can matter."""
    real = np.ascontiguousarray(values).view(float)
    if real.shape[1] <= len(real):
        patterns, sizes, _ = np.linalg.svd(real, full_matrices=False)
    else:
        energies, patterns = np.linalg.eigh(real @ real.T)
        patterns, sizes = patterns[:, ::-1], np.sqrt(np.maximum(energies[::-1], 0))
    count = int(np.clip(np.sum(sizes > resolution), 1, _MOST_MODES))
    return np.ascontiguousarray(patterns[:, :count]), sizes[:count]


def _metric(s: Array, *tables: Array) -> Array:
    """The outer product of the slopes of the tables' planes."""
    gram = s.T @ s
    gram[np.diag_indices_from(gram)] += 1e-6 * len(s) / s.shape[1]
    metric = np.zeros_like(gram)
    for table in tables:
        real = np.ascontiguousarray(table - table.mean(axis=0)).view(float)
        slopes = linalg.solve(gram, s.T @ real, assume_a="pos")
        metric += slopes @ slopes.T / max(np.sum(slopes**2), 1e-300)
    return metric


def _directions(s: Array, metric: Array) -> Array:
    """Combinations of the inputs, each the longer the more the outputs respond to it."""
    strengths, vectors = np.linalg.eigh(metric)
    directions = (vectors * np.maximum(strengths, 0) ** 0.35)[:, -_MOST_DIRECTIONS:]
    return directions / max(np.sqrt(np.sum((s @ directions) ** 2) / len(s)), 1e-300)
