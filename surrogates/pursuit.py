"""Greedy choice of terms for several outputs at once, judged by the leave-one-out error."""

from dataclasses import dataclass

import numpy as np

_COLLINEAR = 1e-10  # the share of a column's squared norm below which it adds nothing new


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
        from scipy.linalg import cholesky, solve_triangular

        samples = len(targets)
        gram = values[:, :samples] @ values[:, :samples].T
        gram[np.diag_indices_from(gram)] += 1e-13 * np.trace(gram) / np.sqrt(len(gram))
        triangle = cholesky(gram, lower=True, check_finite=False)
        functions = solve_triangular(triangle, values, lower=True, check_finite=False)
        trained, residual = functions[:, :samples], targets
        for _ in range(2):
            residual = residual - trained.T @ (trained @ residual)
        return cls(functions, residual, np.einsum("ij,ij->j", functions, functions)), triangle


def corrected_error(residual: np.ndarray, leverage: np.ndarray) -> float:
    """The mean squared leave-one-out error, raised where the fit is loose between samples."""
    samples = len(residual)
    left_out = np.einsum("ij,ij->i", residual, residual)
    left_out /= np.maximum(1 - leverage[:samples], 1e-12) ** 2
    return float(left_out.mean() * np.sqrt(1 + leverage[samples:].mean()))


def pursue(
    start: Fit, candidates: np.ndarray, kinds: np.ndarray, *, max_terms: int, enough: float
) -> tuple[np.ndarray, np.ndarray, float]:
    """Add the rows of ``candidates`` that reduce the residual most, one small batch at a time.

    The best of many candidates fits well by chance, so each pays for being singled out from its
    kind (such as all products of two inputs): the log of the odds against it, as in the extended
    Bayesian information criterion. Returns the rows on the best stretch of the path, the squared
    size of each one's coefficients, and the error with those costs.
    """
    from scipy.linalg import solve_triangular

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
    best, best_count = corrected_error(residual, leverage), 0

    while len(chosen) < room and best > enough:
        count = len(chosen)
        usable = remaining > _COLLINEAR * norms
        scatter = residual.T @ residual
        if not usable.any() or not scatter.any():
            break
        # Outputs whose residuals differ are that much more evidence.
        evidence = (samples - known - count) * np.trace(scatter) ** 2 / np.sum(scatter**2)
        costs = _cost(left, taken) / evidence
        drops = np.einsum("ij,ij->i", correlation, correlation) / np.trace(scatter)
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
            chosen.append(row)
            kind = kinds[row]
            paid += _cost(left[kind], taken[kind]) / evidence
            left[kind], taken[kind] = left[kind] - 1, taken[kind] + 1
            error = corrected_error(residual, leverage) * np.exp(min(paid, 100))
            if error < best and best > enough:
                best, best_count = error, len(chosen)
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
    return 2 * np.log(np.maximum(left / (taken + 1), 1))
