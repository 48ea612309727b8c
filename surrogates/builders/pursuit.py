"""Greedy choice of terms for several outputs at once, judged by the leave-one-out error.

Orthogonal matching pursuit (Tropp, Gilbert and Strauss, 2006). A sample's leave-one-out residual is
r / (1 - h), for its leverage h.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cholesky, solve_triangular

_COLLINEAR = 1e-10  # the share of a column's squared norm below which it adds nothing new
_RIVAL_KINDS = 20
_PLENTY = 1e-5  # an output this far below the others' squared error leaves the terms to them
EXACT = 1e-24
"""The squared error, in targets of about unit variance, that is only rounding."""


@dataclass(frozen=True, eq=False)
class Fit:
    """A least-squares fit, held as the orthonormal functions that span its terms.

    Columns are the training samples followed by *probes*: draws of the inputs without outputs.
    They reveal a function that is small on the samples but large elsewhere.
    """

    functions: np.ndarray
    residual: np.ndarray
    leverage: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray, targets: np.ndarray) -> tuple["Fit", np.ndarray]:
        """Fit all rows of ``values``. Also returns the triangle that makes them orthonormal."""
        samples = len(targets)
        gram = values[:, :samples] @ values[:, :samples].T
        gram[np.diag_indices_from(gram)] += 1e-13 * np.trace(gram) / np.sqrt(len(gram))
        triangle = cholesky(gram, lower=True, check_finite=False)
        functions = solve_triangular(triangle, values, lower=True, check_finite=False)
        trained, residual = functions[:, :samples], targets
        for _ in range(2):
            residual = residual - trained.T @ (trained @ residual)
        return cls(functions, residual, np.einsum("ij,ij->j", functions, functions)), triangle


def corrected_errors(residual: np.ndarray, leverage: np.ndarray, least: float = 0.0) -> np.ndarray:
    """Mean squared leave-one-out errors, raised where the fit is loose between samples.

    The mean leverage away from the samples is at ``least`` this, whatever the probes show.
    """
    samples = len(residual)
    left_out = np.maximum(1 - leverage[:samples], 1e-12) ** -2 @ residual**2 / samples
    return left_out * np.sqrt(1 + max(leverage[samples:].mean(), least))


def score(errors: np.ndarray) -> float:
    """The geometric mean: an output that no polynomial fits must not mask the others' gains."""
    return float(np.exp(np.mean(np.log(errors + _PLENTY * errors.mean() + EXACT))))


def pursue(
    start: Fit, candidates: np.ndarray, kinds: np.ndarray, max_terms: int, *, orthonormal: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Add the rows of ``candidates`` that reduce the residual most, one small batch at a time.

    The best of many candidates fits well by chance, so each pays for being singled out from its
    kind (such as all products of two inputs): the log of the odds against it, as in the extended
    Bayesian information criterion. Returns the rows on the best stretch of the path, the squared
    size of each one's coefficients, and the errors with those costs.

    An ``orthonormal`` candidate that is small on the samples is known to be large elsewhere.
    """
    samples, known = len(start.residual), len(start.functions)
    residual, leverage = start.residual.copy(), start.leverage.copy()
    trained = candidates[:, :samples]
    norms = np.einsum("ij,ij->i", trained, trained)
    on_start = trained @ start.functions[:, :samples].T
    remaining = norms - np.einsum("ij,ij->i", on_start, on_start)
    room = max(0, min(max_terms - known, len(candidates)))
    functions = np.empty((room, candidates.shape[1]))
    overlaps = np.empty((len(candidates), room))
    gains = np.empty((room, residual.shape[1]))
    correlation = trained @ residual
    left, taken, paid = np.bincount(kinds), np.zeros(kinds.max() + 1), 0.0
    chosen: list[int] = []
    unseen = 0.0
    best, best_count = corrected_errors(residual, leverage), 0

    while len(chosen) < room and best.max() > EXACT:
        count = len(chosen)
        usable = remaining > _COLLINEAR * norms
        scatter = residual.T @ residual
        squares = np.diag(scatter)
        if not usable.any() or squares.max() < samples * EXACT:
            break
        weights = 1 / (squares + _PLENTY * squares.mean())
        scatter *= np.sqrt(np.outer(weights, weights))
        # Outputs whose residuals differ are that much more evidence.
        evidence = (samples - known - count) * np.trace(scatter) ** 2 / np.sum(scatter**2)
        costs = _cost(left, taken) / evidence
        drops = correlation**2 @ weights / np.trace(scatter)
        drops = np.where(usable, drops / np.maximum(remaining, 1e-300), 0.0)
        scores = np.where(usable, drops - costs[kinds], -np.inf)
        batch = np.argsort(-scores)[: min(1 + count // 10, room - count)]
        batch = batch[drops[batch] >= 0.1 * drops[batch[0]]]
        fresh = candidates[batch] - on_start[batch] @ start.functions
        fresh -= overlaps[batch, :count] @ functions[:count]
        fresh -= (fresh[:, :samples] @ functions[:count, :samples].T) @ functions[:count]
        for row, function in zip(batch, fresh, strict=True):
            added = functions[count : len(chosen)]
            function -= (added[:, :samples] @ function[:samples]) @ added
            size = function[:samples] @ function[:samples]
            if size < 0.5 * remaining[row] and len(added):
                continue  # much like another of this batch: judge it again in the next
            remaining[row] = 0.0
            if size <= _COLLINEAR * norms[row]:
                continue
            function /= np.sqrt(size)
            functions[len(chosen)] = function
            gains[len(chosen)] = gain = function[:samples] @ residual
            residual -= function[:samples, None] * gain
            leverage += function**2
            unseen += orthonormal / size
            chosen.append(row)
            kind = kinds[row]
            paid += _cost(left[kind], taken[kind]) / evidence
            left[kind], taken[kind] = left[kind] - 1, taken[kind] + 1
            errors = corrected_errors(residual, leverage, unseen) * np.exp(min(paid, 100))
            if score(errors) < score(best) and best.max() > EXACT:
                best, best_count = errors, len(chosen)
        new = slice(count, len(chosen))
        overlaps[:, new] = trained @ functions[new, :samples].T
        correlation -= overlaps[:, new] @ gains[new]
        remaining -= np.einsum("ij,ij->i", overlaps[:, new], overlaps[:, new])
        if len(chosen) > 1.3 * best_count + 20:
            break

    rows = np.array(chosen[:best_count], dtype=np.int64)
    if not best_count:
        return rows, np.zeros(0), best
    coefficients = solve_triangular(overlaps[rows, :best_count].T, gains[:best_count])
    return rows, np.sum(coefficients**2, axis=1) * norms[rows] / samples, best


def _cost(left: np.ndarray, taken: np.ndarray) -> np.ndarray:
    # The first of a kind also pays for choosing that kind, or rare kinds would come for free.
    return 2 * np.log(np.maximum((left + _RIVAL_KINDS * (taken == 0)) / (taken + 1), 1))
