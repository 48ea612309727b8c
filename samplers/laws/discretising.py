"""Any marginal as finitely many values, which tells whether it is discrete."""

from dataclasses import dataclass

import numpy as np

from .marginals import Marginal, PointMass


@dataclass(frozen=True, eq=False)
class Measure:
    """A marginal as finitely many values: its own if it is ``discrete``, else a fine grid."""

    nodes: np.ndarray
    weights: np.ndarray
    scores: np.ndarray
    """How far each node lies from the median, as a normal score."""
    discrete: bool


def discretise(marginal: Marginal) -> Measure:
    if isinstance(marginal, PointMass):
        return Measure(np.array([marginal.value], dtype=float), np.ones(1), np.zeros(1), True)
    scores = np.linspace(-8.0, 8.0, 16385)
    values = marginal.from_scores(scores)
    scores = scores[np.isfinite(values)]
    nodes, which = np.unique(values[np.isfinite(values)], return_inverse=True)
    weights = np.bincount(which, np.exp(-0.5 * scores**2))
    discrete = False
    if len(nodes) < len(scores) // 4:
        # An atom's probability is the jump of the cdf, which the grid would only approximate.
        just_below = nodes - 1e-12 * np.maximum(np.abs(nodes), 1e-3)
        jumps = marginal.cdf(nodes) - marginal.cdf(just_below)
        discrete = bool(abs(jumps.sum() - 1) < 1e-9)
        weights = np.maximum(jumps, 1e-6 * weights / weights.sum()) if discrete else weights
    nearest = np.full(len(nodes), np.inf)
    np.minimum.at(nearest, which, np.abs(scores))
    return Measure(nodes, weights / weights.sum(), nearest, discrete)


def three_terms(nodes: np.ndarray, weights: np.ndarray, degree: int) -> tuple[np.ndarray, ...]:
    """``a`` and ``b`` of the orthonormal ``b[k] p[k+1] = (x - a[k]) p[k] - b[k-1] p[k-1]``.

    Third come the rows ``sqrt(weights) * p[k]``. There are no more polynomials than nodes, and
    beyond them ``a`` and ``b`` are zero.
    """
    a, b = np.zeros((2, degree + 1))
    limit = min(len(nodes) - 1, degree)
    vectors = np.zeros((limit + 1, len(nodes)))
    vectors[0] = np.sqrt(weights)
    for k in range(limit + 1):
        raised = nodes * vectors[k]
        a[k] = raised @ vectors[k]
        if k == limit:
            break
        for _ in range(2):  # the plain recurrence loses orthogonality on discrete measures
            raised -= (vectors[: k + 1] @ raised) @ vectors[: k + 1]
        b[k] = np.linalg.norm(raised)
        vectors[k + 1] = raised / b[k]
    return a, b, vectors
