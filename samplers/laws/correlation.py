"""Checks, repairs and conversions of correlation matrices."""

from collections.abc import Sequence

import numpy as np

from appf_uq.base.doubts import SamplingWarning

from .marginals import Marginal, score_quadrature

_HERMITE_TERMS = 60


def rank_to_normal(rank: np.ndarray | float) -> np.ndarray:
    """The normal-score correlation that gives Spearman's `rank` under a Gaussian copula."""
    return np.where(np.abs(rank) == 1, rank, 2 * np.sin(np.pi / 6 * np.asarray(rank)))


def normal_to_rank(normal: np.ndarray) -> np.ndarray:
    """Spearman's correlation under a Gaussian copula."""
    return 6 / np.pi * np.arcsin(normal / 2)


def check_entries(matrix: np.ndarray, names: Sequence[str]) -> None:
    """Refuse a matrix whose shape or entries cannot be those of a correlation."""
    if matrix.shape != (len(names), len(names)):
        raise ValueError(
            f"the correlation matrix has shape {matrix.shape}, but there are {len(names)} names"
        )
    faults = {
        "it must lie between -1 and 1": ~(np.abs(matrix) <= 1 + 1e-9),
        "the diagonal must be 1": np.diag(np.abs(np.diag(matrix) - 1) > 1e-9),
        "the matrix must be symmetric": np.abs(matrix - matrix.T) > 1e-9,
    }
    for rule, broken in faults.items():
        if broken.any():
            row, column = np.argwhere(broken)[0]
            raise ValueError(
                f"the correlation of {names[row]!r} with {names[column]!r} is "
                f"{matrix[row, column]:g}, but {rule}"
            )


def feasible(
    matrix: np.ndarray, names: Sequence[str], *, repair: bool, rounds: int = 200
) -> np.ndarray:
    """A positive semi-definite normal-score correlation."""
    try:
        np.linalg.cholesky(matrix + 1e-9 * np.eye(len(matrix)))
    except np.linalg.LinAlgError:
        variances, directions = np.linalg.eigh(matrix)
    else:
        return matrix
    if not repair:
        involved = np.sort(np.argsort(-np.abs(directions[:, 0]))[:3])
        raise ValueError(
            "the correlation matrix is not positive semi-definite: as normal scores its smallest "
            f"eigenvalue is {variances[0]:.3g}, so no Gaussian copula has these correlations. The "
            f"conflict is mostly among {', '.join(repr(names[i]) for i in involved)}. Correct "
            "them, or pass repair=True to use the nearest valid matrix"
        )
    nearest = nearest_correlation(matrix, rounds)
    change = np.abs(nearest - matrix)
    row, column = np.unravel_index(change.argmax(), change.shape)
    SamplingWarning.issue(
        "the correlation matrix was not positive semi-definite and was repaired; the largest "
        f"change is for {names[row]!r} with {names[column]!r}, from {matrix[row, column]:.3f} to "
        f"{nearest[row, column]:.3f} as normal scores"
    )
    return nearest


def nearest_correlation(matrix: np.ndarray, rounds: int = 200) -> np.ndarray:
    """The nearest correlation in the Frobenius norm, by Higham's alternating projections."""
    shifted = matrix.copy()
    for _ in range(rounds):
        variances, directions = np.linalg.eigh(shifted)
        nearest = (directions * np.maximum(variances, 0)) @ directions.T
        gap = 1 - np.diag(nearest)
        if np.abs(gap).max() < 1e-6:
            break
        shifted += np.diag(gap)
    scale = np.sqrt(np.diag(nearest))
    return nearest / np.outer(scale, scale)


def _hermite_coefficients(marginal: Marginal, name: str) -> np.ndarray:
    """The standardised marginal as a series of orthonormal Hermite polynomials of its score."""
    if not 0 < marginal.std() < np.inf:
        raise ValueError(
            f"{name!r} has the standard deviation {marginal.std()}, so it has no Pearson "
            'correlation; use kind="rank"'
        )
    scores, values, weights = score_quadrature(marginal, points=2001)
    values = values - weights @ values
    weighted = weights * values / np.sqrt(weights @ values**2)
    coefficients = np.empty(_HERMITE_TERMS + 2)
    previous, current = np.ones_like(scores), scores
    for degree in range(1, _HERMITE_TERMS + 1):
        coefficients[degree - 1] = weighted @ current
        following = (scores * current - np.sqrt(degree) * previous) / np.sqrt(degree + 1)
        previous, current = current, following
    # Jumps leave variance in higher degrees. It is lumped, so that like laws can reach 1.
    coefficients[-2:] = np.sqrt(max(1 - np.sum(coefficients[:-2] ** 2), 0) / 2)
    return coefficients


def pearson_to_normal(
    matrix: np.ndarray, marginals: Sequence[Marginal], names: Sequence[str], *, clip: bool = False
) -> np.ndarray:
    """The normal-score correlation at which the marginals have the Pearson correlation `matrix`.

    By Mehler's formula, Pearson's coefficient is a power series in that of the scores. A value
    that the marginals cannot reach is an error, or with `clip` becomes the nearest that they can.
    """
    rows, columns = np.nonzero(np.triu(matrix, 1))
    normal = np.eye(len(matrix))
    if not rows.size:
        return normal
    first: dict[int, int] = {}
    law = np.array([first.setdefault(id(each), index) for index, each in enumerate(marginals)])
    series = np.zeros((_HERMITE_TERMS + 2, len(matrix)))
    for index in np.unique(law[np.union1d(rows, columns)]):
        series[:, index] = _hermite_coefficients(marginals[index], names[index])
    cases = law[rows] * len(matrix) + law[columns] + 1j * matrix[rows, columns]
    _, distinct, back = np.unique(cases, return_index=True, return_inverse=True)
    solved = np.empty(len(distinct))
    for start in range(0, len(distinct), 4096):
        pair = distinct[start : start + 4096]
        terms = series[:, law[rows[pair]]] * series[:, law[columns[pair]]]
        terms = np.vstack([np.zeros(len(pair)), terms])
        target = matrix[rows[pair], columns[pair]]
        lowest, highest = (-1.0) ** np.arange(len(terms)) @ terms, terms.sum(axis=0)
        target = np.clip(target, lowest, highest) if clip else target
        for bad in np.flatnonzero((target < lowest - 1e-3) | (target > highest + 1e-3))[:1]:
            raise ValueError(
                f"{names[rows[pair[bad]]]!r} and {names[columns[pair[bad]]]!r} cannot have the "
                f"Pearson correlation {target[bad]:g}: their marginals allow {lowest[bad]:.3f} to "
                f'{highest[bad]:.3f}. Choose a value in that range, or use kind="rank"'
            )
        solved[start : start + 4096] = _increasing_root(terms, target)
    normal[rows, columns] = normal[columns, rows] = solved[back]
    return normal


def _increasing_root(terms: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Where each column's polynomial, increasing on [-1, 1], meets its target."""
    used = np.flatnonzero(np.abs(terms).max(axis=1) > 1e-11)[-1] + 1
    root = np.zeros(len(target))
    for halving in range(1, 37):
        value = np.polynomial.polynomial.polyval(root, terms[:used], tensor=False)
        root += np.where(value < target, 1, -1) * 0.5**halving
    return np.where(np.abs(root) > 1 - 1e-7, np.sign(root), root)
