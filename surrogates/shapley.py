"""Shapley effects: shares of variance that sum to one, even between dependent inputs.

A set of inputs is worth the variance that remains when all others are known. A group's effect is
what it adds to that worth, on average over the orders in which the groups can join.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import combinations

import numpy as np

from appf_uq.samplers import Inputs

from .groups import dependent_blocks
from .indices import RawIndices, is_constant, margin_of_mean
from .integration_points import sobol_scores
from .model_runs import CountedModel, ModelFailureError

REPLICATES = 16
_ALL_SUBSETS_UP_TO = 4

_Weights = dict[frozenset[int], dict[int, float]]


def runs_per_sample(groups: int) -> int:
    return 2**groups if groups <= _ALL_SUBSETS_UP_TO else 2 * groups


def shapley(
    model: CountedModel,
    inputs: Inputs,
    groups: Sequence[Sequence[int]],
    samples: int,
    outputs: int,
    rng: np.random.Generator,
    scores: Callable[..., Iterator[np.ndarray]] = sobol_scores,
) -> RawIndices:
    blocks = [(list(c), inputs.normal_correlation(c)) for c in dependent_blocks(inputs)]
    roots = [_root(matrix) for _, matrix in blocks]
    effects, level = np.zeros((REPLICATES, len(groups), outputs)), np.zeros(outputs)
    rows = max(samples // REPLICATES, 1)
    for effect in effects:
        weights = _every_subset(len(groups)) or _one_order_and_its_reverse(len(groups), rng)
        block = max(64, 2**20 // max(outputs, len(inputs)))
        for z in scores(rows, 2 * len(inputs), block, rng):
            base, other = z[:, 0::2].copy(), z[:, 1::2].copy()
            for (columns, _), root in zip(blocks, roots, strict=True):
                base[:, columns] = base[:, columns] @ root.T
                other[:, columns] = other[:, columns] @ root.T
            y, solved = model(inputs.from_scores(base))
            level = y[solved][0] if solved.any() else level
            for subset, shares in weights.items():
                free = np.zeros(len(inputs), dtype=bool)
                free[[column for g in subset for column in groups[g]]] = True
                changed, good = model(inputs.from_scores(_redraw(base, other, free, blocks)))
                if not (good & solved).any():
                    raise ModelFailureError(
                        "The model failed on too many samples to estimate Shapley effects. "
                        "Narrow the inputs' distributions, or raise samples=."
                    )
                change = (changed - y)[good & solved]
                worth = 0.5 * np.einsum("ij,ij->j", change, change) / len(change) * len(z) / rows
                for g, weight in shares.items():
                    effect[g] += weight * worth
    variance = effects.sum(axis=1, keepdims=True)
    constant = is_constant(level, variance.mean(axis=0)[0])
    scale = np.where(constant, 1.0, variance.mean(axis=0))
    values = effects.mean(axis=0) / scale
    margins = margin_of_mean(effects - values * variance) / scale
    return RawIndices({"shapley": values}, {"shapley": margins}, constant)


def _every_subset(count: int) -> _Weights:
    """Each subset's weight in each group's effect; nothing if there are too many subsets."""
    if count > _ALL_SUBSETS_UP_TO:
        return {}
    return {
        frozenset(subset): {
            g: 1 / (count * math.comb(count - 1, size - 1))
            if g in subset
            else -1 / (count * math.comb(count - 1, size))
            for g in range(count)
        }
        for size in range(1, count + 1)
        for subset in combinations(range(count), size)
    }


def _one_order_and_its_reverse(count: int, rng: np.random.Generator) -> _Weights:
    """The pair is exact for interactions of two, so few orders are enough."""
    weights: _Weights = {}
    forward = rng.permutation(count).tolist()
    for order in (forward, forward[::-1]):
        for size in range(1, count + 1):
            shares = weights.setdefault(frozenset(order[:size]), {})
            for g, weight in zip(order[size - 1 : size + 1], (0.5, -0.5), strict=False):
                shares[g] = shares.get(g, 0.0) + weight
    return weights


def _redraw(
    base: np.ndarray,
    other: np.ndarray,
    free: np.ndarray,
    blocks: list[tuple[list[int], np.ndarray]],
) -> np.ndarray:
    """The scores ``base`` with the ``free`` columns drawn again, given all the others."""
    scores = np.where(free, other, base)
    for members, matrix in blocks:
        columns, loose = np.array(members), free[members]
        if loose.any() and not loose.all():
            known = matrix[np.ix_(~loose, ~loose)] + 1e-10 * np.eye(np.sum(~loose))
            slopes = np.linalg.solve(known, matrix[np.ix_(~loose, loose)])
            fixed = columns[~loose]
            scores[:, columns[loose]] += (base[:, fixed] - other[:, fixed]) @ slopes
    return scores


def _root(matrix: np.ndarray) -> np.ndarray:
    """Principal components first, where quasi-random points are most even, unless that is slow."""
    if len(matrix) > 200:
        return np.linalg.cholesky(matrix + 1e-9 * np.eye(len(matrix)))
    variances, directions = np.linalg.eigh(matrix)
    return (directions * np.sqrt(np.maximum(variances, 0)))[:, ::-1]
