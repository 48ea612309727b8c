"""Tensor and sparse grids, and the polynomial that passes through a model's values on them.

A sparse grid's interpolant is a signed sum of small tensor grids' interpolants. Each is written
in the orthonormal basis, so that collocation yields the same kind of surrogate as regression.

That is Smolyak's (1963) combination technique.
"""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import product

import numpy as np

from appf_uq.samplers.models import Model, evaluate

from ..training import Training
from .basis import Basis, Variables
from .rules import Rule
from .terms import Term, hyperbolic, shifted, total_degree

_MAX_HELD_VALUES = 2**27
_BLOCK_ROWS = 1024
_FEW_INPUTS = 8

_Point = tuple[tuple[int, float], ...]
"""The coordinates in which a point differs from the grid's centre."""


def tensor_levels(rules: Sequence[Rule], level: int) -> Term:
    return tuple((i, k) for i, rule in enumerate(rules) if (k := min(level, len(rule.sizes) - 1)))


def tensor_size(rules: Sequence[Rule], levels: Term) -> int:
    return math.prod(rules[i].sizes[k] for i, k in levels)


def smolyak_levels(rules: Sequence[Rule], level: int) -> Iterator[Term]:
    return hyperbolic([len(rule.sizes) - 1 for rule in rules], level)


def smolyak_size(rules: Sequence[Rule], level: int) -> int:
    """Exact for nested rules, and an upper bound for the others."""
    counts = np.ones(1, dtype=object)  # Python's integers, which do not overflow
    for rule in rules:
        new = [rule.new_points(k) for k in range(min(level + 1, len(rule.sizes)))]
        counts = np.convolve(counts, np.array(new, dtype=object))[: level + 1]
    return sum(counts)


def combination(levels: Iterable[Term]) -> dict[Term, int]:
    """The tensor grids, and their weights, whose sum is the sum of these levels' corrections."""
    weights: Counter[Term] = Counter()
    for index in levels:
        for drops in product((0, 1), repeat=len(index)):
            lower = tuple((i, k - d) for (i, k), d in zip(index, drops, strict=True) if k > d)
            weights[lower] += (-1) ** sum(drops)
    return {index: weight for index, weight in weights.items() if weight}


class Grid:
    """A model's values at the points of some tensor grids. No point is run twice."""

    def __init__(
        self, model: Model, training: Training, rules: Sequence[Rule], most: int, start: Term = ()
    ) -> None:
        """The grid may reach ``most`` points. Its centre is a point of the levels ``start``."""
        self.rules, self._model, self._training = rules, model, training
        levels = dict(start)
        self._centre = np.array([rule.nodes(levels.get(i, 0))[0] for i, rule in enumerate(rules)])
        self._values: dict[_Point, np.ndarray] = {}
        self.offset = evaluate(model, self._centre[None])[0]
        self.most = min(most, _MAX_HELD_VALUES // len(self.offset))
        self._admit([()], self._centre[None], self.offset[None])

    def __len__(self) -> int:
        return len(self._values)

    def missing(self, grids: Iterable[Term]) -> list[_Point]:
        points = dict.fromkeys(point for levels in grids for point in self._points(levels))
        return [point for point in points if point not in self._values]

    def run(self, points: Sequence[_Point]) -> None:
        for start in range(0, len(points), _BLOCK_ROWS):
            block = points[start : start + _BLOCK_ROWS]
            x = np.tile(self._centre, (len(block), 1))
            for row, point in zip(x, block, strict=True):
                for column, value in point:
                    row[column] = value
            self._admit(block, x, evaluate(self._model, x))

    def interpolant(self, weights: Mapping[Term, int]) -> dict[Term, np.ndarray]:
        """The coefficients of a weighted sum of tensor interpolants, less `offset`."""
        self.run(self.missing(weights))
        found: dict[Term, np.ndarray] = {}
        for levels, weight in weights.items():
            values = np.array([self._values[point] for point in self._points(levels)])
            before = 1
            for i, k in levels:
                size = self.rules[i].sizes[k]
                values = self.rules[i].to_coefficients(k) @ values.reshape(before, size, -1)
                before *= size
            axes = [[(i, degree) for degree in range(self.rules[i].sizes[k])] for i, k in levels]
            for factors, row in zip(product(*axes), values.reshape(before, -1), strict=True):
                term = tuple(factor for factor in factors if factor[1])
                found[term] = found.get(term, 0.0) + weight * row
        return found

    def expansion(self, coefficients: Mapping[Term, np.ndarray]) -> tuple[Basis, np.ndarray]:
        terms = tuple(sorted(coefficients, key=lambda term: (total_degree(term), term)))
        matrix = np.array([coefficients[term] for term in terms])
        matrix[0] += self.offset
        return Basis(Variables.of([rule.recurrence for rule in self.rules]), terms), matrix

    def _points(self, levels: Term) -> Iterator[_Point]:
        axes = [[(i, float(node)) for node in self.rules[i].nodes(k)] for i, k in levels]
        for point in product(*axes):
            yield tuple((i, node) for i, node in point if node != self._centre[i])

    def _admit(self, points: Sequence[_Point], x: np.ndarray, y: np.ndarray) -> None:
        good = self._training.admit(x, y, np.zeros(len(x)))  # A grid tells no chance of failure.
        if not good.all():
            names, row = self._training.inputs.names, int(np.argmin(good))
            where = ", ".join(f"{names[i]} = {value:.4g}" for i, value in points[row][:5])
            raise ValueError(
                f"The model failed at {np.sum(~good):,} points of the grid, which needs them all; "
                f"the first is at {where or 'its centre'}. Narrow the inputs' distributions, or "
                "use PolynomialChaos(), whose regression can leave failures out."
            )
        self._values.update(zip(points, y - self.offset, strict=True))


def refine(grid: Grid, tolerance: float, *, same_unit: bool) -> Iterator[tuple[list[Term], float]]:
    """Gerstner and Griebel's dimension-adaptive grid: its levels and relative error, by stages.

    The frontier's largest corrections are refined together, so the model runs in large blocks.
    """
    known: set[Term] = {()}
    frontier: dict[Term, np.ndarray] = {}
    variance = np.zeros(len(grid.offset))
    steps: list[Term] = [((i, 1),) for i, rule in enumerate(grid.rules) if len(rule.sizes) > 1]
    stage = 0
    while True:
        affordable, points = [], set[_Point]()
        for index in steps:
            needed = set(grid.missing(combination([index]))) - points
            if len(grid) + len(points) + len(needed) > grid.most:
                break
            affordable.append(index)
            points |= needed
        grid.run(sorted(points))
        for index in affordable:
            correction = grid.interpolant(combination([index]))
            frontier[index] = np.sum(np.square(list(correction.values())), axis=0)
            variance += frontier[index]
        known.update(affordable)
        scale = np.maximum(variance, 0.01 * variance.max() if same_unit else 0.0)
        scale = np.where(scale > (1e-13 * grid.offset) ** 2, scale, np.inf)
        sizes = {index: float(np.max(size / scale)) for index, size in frontier.items()}
        error = math.sqrt(np.max(sum(frontier.values(), 0 * variance) / scale))
        yield sorted(known), error
        # A correction can vanish by symmetry and hide a large one behind it. With few inputs it is
        # cheap to look past it: at the start, and wherever a level's other parents are large.
        few = len(grid.rules) <= _FEW_INPUTS
        explore = few and stage == 0
        if len(affordable) < len(steps) or not frontier or (error <= tolerance and not explore):
            return
        threshold = 0.0 if explore else 0.25 * max(sizes.values())
        chosen = sorted((i for i in sizes if sizes[i] >= threshold), key=sizes.__getitem__)
        for index in chosen:
            del frontier[index]
        opened: dict[Term, None] = {}
        for index in reversed(chosen):
            jumps = [(i, 1) for i in range(len(grid.rules))]
            jumps += [(i, 2) for i, _ in index if few and not grid.rules[i].nested]
            for i, step in jumps:
                raised = shifted(index, i, step)
                if dict(raised)[i] >= len(grid.rules[i].sizes):
                    continue
                if few or all(p in known and p not in frontier for p in _parents(raised)):
                    _open(raised, known, opened)
        steps, stage = list(opened), stage + 1


def _parents(index: Term) -> list[Term]:
    return [shifted(index, i, -1) for i, _ in index]


def _open(index: Term, known: set[Term], opened: dict[Term, None]) -> None:
    """Add a level after any of its ancestors that are missing."""
    if index not in known and index not in opened:
        for parent in _parents(index):
            _open(parent, known, opened)
        opened[index] = None
