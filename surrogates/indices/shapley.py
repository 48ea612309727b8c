"""Shapley effects: shares of variance that sum to one, even between dependent inputs.

A set of inputs is worth the variance that remains when all others are known. A group's effect is
what it adds to that worth, on average over the orders in which the groups can join.

Owen (2014), and Song, Nelson and Staum (2016): Sh_i is the mean of c(J + i) - c(J), where J
precedes i and c(J) = E[Var(y | all but J)].
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property, lru_cache
from itertools import combinations

import numpy as np

from appf_uq.samplers import Inputs
from appf_uq.samplers.estimates.intervals import margin_of_mean
from appf_uq.samplers.laws.warps import slopes_of

from ..integration_points import sobol_scores
from ..model_runs import ModelFailureError
from .groups import dependent_blocks
from .result import RawIndices, Request, is_constant

REPLICATES = 16
ALL_SUBSETS_UP_TO = 4

Step = tuple[np.ndarray, np.ndarray]
"""Which groups a subset holds, and the weight of its worth in each group's effect.

Each has one row for all samples, or one for each.
"""
Scores = Callable[..., Iterator[np.ndarray]]
Witness = Callable[[int, np.ndarray, np.ndarray | None], None]
"""Told of each batch after it ran: its replicate, scores and weights, which a base has not."""


def runs_per_sample(groups: int) -> int:
    return 2**groups if groups <= ALL_SUBSETS_UP_TO else 2 * groups


def shapley(
    request: Request, source: Scores = sobol_scores, witness: Witness = lambda *_: None
) -> RawIndices:
    def steps(rows: int, repeats: int) -> Iterator[Step]:
        return subsets(len(request.groups), rows, request.rng, repeats)

    effects, level = summed_worths(request, steps, len(request.groups), source, witness)
    return as_shares({"shapley": effects}, effects.sum(axis=1, keepdims=True), level)


def summed_worths(
    request: Request,
    steps: Callable[[int, int], Iterable[Step]],
    sums: int,
    source: Scores = sobol_scores,
    witness: Witness = lambda *_: None,
) -> tuple[np.ndarray, np.ndarray]:
    """``(replicates, sums, outputs)`` weighted sums of subsets' worths, and a typical output."""
    model, inputs, groups, samples, outputs, rng = request
    effects, level = np.zeros((REPLICATES, sums, outputs)), np.zeros(outputs)
    rows = max(samples // REPLICATES, 1)
    redraw = Redraws(inputs, groups)
    block = max(64, 2**20 // max(outputs, len(inputs)))
    for replicate, effect in enumerate(effects):
        for z in source(rows, 2 * len(inputs), block, rng):
            base, other = redraw.joint(z[:, 0::2]), redraw.joint(z[:, 1::2])
            y, solved = model(inputs.from_scores(base))
            level = y[solved][0] if solved.any() else level
            witness(replicate, base, None)
            for chosen, weights in steps(len(y), redraw.rows_per_order):
                moved = redraw(base, other, chosen)
                changed, good = model(inputs.from_scores(moved))
                witness(replicate, moved, weights)
                if not (good & solved).any():
                    raise ModelFailureError(
                        "The model failed on too many samples to estimate shares of variance. "
                        "Narrow the inputs' distributions, or raise samples=."
                    )
                worth = 0.5 * (changed - y)[good & solved] ** 2
                weights = np.broadcast_to(weights, (len(y), sums))[good & solved]
                touched = weights.any(axis=0)
                effect[touched] += weights[:, touched].T @ worth * (len(y) / len(worth) / rows)
    return effects, level


def as_shares(parts: dict[str, np.ndarray], variance: np.ndarray, level: np.ndarray) -> RawIndices:
    """From ``(replicates, groups, outputs)`` parts of the variance of outputs of this size."""
    constant = is_constant(level, variance.mean(axis=0)[0])
    scale, found = np.where(constant, 1.0, variance.mean(axis=0)), RawIndices({}, {}, constant)
    for name, part in parts.items():
        found.values[name] = part.mean(axis=0) / scale
        found.margins[name] = margin_of_mean(part - found.values[name] * variance) / scale
    return found


def subsets(count: int, rows: int, rng: np.random.Generator, repeats: int = 1) -> Iterator[Step]:
    """Every subset of a few groups; of many, those along random orders and their reverses.

    An order and its reverse are exact for interactions of two. Each serves ``repeats`` rows.
    """
    if count <= ALL_SUBSETS_UP_TO:
        for size in range(1, count + 1):
            inside = 1 / (count * math.comb(count - 1, size - 1))
            outside = -1 / (count * max(math.comb(count - 1, size), 1))
            for subset in combinations(range(count), size):
                chosen = np.isin(np.arange(count), subset)[None]
                yield chosen, np.where(chosen, inside, outside)
        return
    forward = _balanced_turns(count, -(-rows // repeats), rng).repeat(repeats, axis=0)[:rows]
    for turn in (forward, count - 1 - forward):
        for size in range(1, count):
            yield turn < size, 0.5 * (turn == size - 1) - 0.5 * (turn == size)
    yield forward < count, 0.5 * (forward == 0) + 0.5 * (forward == count - 1)


def _balanced_turns(count: int, orders: int, rng: np.random.Generator) -> np.ndarray:
    """Each group's turn in each order. Rows of random Latin squares give all every turn alike."""
    squares = []
    for first in range(0, orders, count):
        shifts, starts, turns = (rng.permutation(count) for _ in range(3))
        squares.append(turns[(shifts[: orders - first, None] + starts) % count])
    return np.vstack(squares)


class Redraws:
    """Normal scores in which some groups are drawn again, given all the others."""

    def __init__(self, inputs: Inputs, groups: Sequence[Sequence[int]]) -> None:
        self.inputs, self.count = inputs, len(groups)
        self._owner = np.empty(len(inputs), dtype=np.intp)
        for g, group in enumerate(groups):
            self._owner[list(group)] = g
        self._blocks = []
        for block in dependent_blocks(inputs):
            warp, columns = inputs.factor_model.warp_of(block) or (None, np.array(block))
            self._blocks.append((columns, inputs.normal_correlation(columns), warp))
        self._shared = [each for each in self._blocks if np.ptp(self._owner[each[0]])]
        self._slopes = lru_cache(16)(self._regression)
        tied = max((len(set(self._owner[columns])) for columns, *_ in self._shared), default=0)
        self.rows_per_order = max(tied // 3, 1)
        """Each subset of dependent groups takes a regression, whose cost these rows share."""

    @cached_property
    def _roots(self) -> list[np.ndarray]:
        return [_root(matrix).T for _, matrix, _ in self._blocks]

    def joint(self, z: np.ndarray) -> np.ndarray:
        """Scores of the inputs' law, from one independent normal for each."""
        scores = z.copy()
        for (columns, _, warp), root in zip(self._blocks, self._roots, strict=True):
            own = z[:, columns]
            scores[:, columns] = warp.of_independent(own, root) if warp else own @ root
        return scores

    def __call__(self, base: np.ndarray, other: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        """``other`` is a fresh draw, and ``chosen`` marks groups: once for all, or in each row."""
        free = np.atleast_2d(chosen)[:, self._owner]
        scores = np.where(free, other, base)
        for number, (columns, matrix, warp) in enumerate(self._shared):
            alike = defaultdict(list)
            for row, loose in enumerate(free[:, columns]):
                alike[loose.tobytes()].append(row)
            for pattern, members in alike.items():
                loose = np.frombuffer(pattern, dtype=bool)
                if loose.any() and not loose.all():
                    rows = np.array(members if len(free) > 1 else range(len(base)))[:, None]
                    if warp:
                        both = base[rows, columns], other[rows, columns]
                        scores[rows, columns[loose]] = warp.given(*both, loose, matrix)
                        continue
                    surprise = base[rows, columns[~loose]] - other[rows, columns[~loose]]
                    scores[rows, columns[loose]] += surprise @ self._slopes(number, pattern)
        return scores

    def _regression(self, block: int, pattern: bytes) -> np.ndarray:
        return slopes_of(self._shared[block][1], np.frombuffer(pattern, dtype=bool))


def _root(matrix: np.ndarray) -> np.ndarray:
    """Principal components first, where quasi-random points are most even, unless that is slow."""
    if len(matrix) > 200:
        return np.linalg.cholesky(matrix + 1e-9 * np.eye(len(matrix)))
    variances, directions = np.linalg.eigh(matrix)
    return (directions * np.sqrt(np.maximum(variances, 0)))[:, ::-1]
