"""Families of one-dimensional interpolation points, one set per level."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from appf_uq.samplers import Marginal, Normal
from appf_uq.samplers.laws.discretising import discretise

from .chaospy_export import chaospy
from .recurrence import Recurrence

RULES = ("auto", "gauss", "clenshaw-curtis", "patterson", "genz-keister", "leja")

_NESTED_SIZES = {
    "clenshaw-curtis": (1, 3, 5, 9, 17, 33, 65),
    "patterson": (1, 3, 7, 15, 31, 63),
    "genz-keister": (1, 3, 9, 19),
}


@dataclass(frozen=True, eq=False)
class Rule:
    """``sizes[level]`` points per level, made only when they are asked for."""

    recurrence: Recurrence
    sizes: tuple[int, ...]
    nested: bool
    make: Callable[[int], np.ndarray]
    _levels: dict[int, tuple[np.ndarray, np.ndarray]] = field(default_factory=dict)

    def nodes(self, level: int) -> np.ndarray:
        return self._level(level)[0]

    def to_coefficients(self, level: int) -> np.ndarray:
        """The matrix from values at the nodes to the orthonormal coefficients through them."""
        return self._level(level)[1]

    def new_points(self, level: int) -> int:
        return self.sizes[level] - (self.sizes[level - 1] if self.nested and level else 0)

    def _level(self, level: int) -> tuple[np.ndarray, np.ndarray]:
        if level not in self._levels:
            nodes = np.array(self.make(level), dtype=float)
            for known, _ in self._levels.values():  # a shared point must be the same number
                new, old = np.nonzero(np.abs(nodes[:, None] - known) < 1e-11 * self.recurrence.std)
                nodes[new] = known[old]
            values = self.recurrence.values(nodes, len(nodes) - 1)
            scale = np.linalg.norm(values, axis=1)
            self._levels[level] = nodes, np.linalg.inv(values / scale[:, None]) / scale
        return self._levels[level]


def named_rule(rule: str, name: str, marginal: Marginal, recurrence: Recurrence) -> Rule:
    """``"auto"`` is nested: Clenshaw-Curtis where an input fills its range, else Leja."""
    most = recurrence.safe + 1
    if rule == "gauss" or most == 1:
        return gauss_rule(recurrence)
    low, high = marginal.support()
    if recurrence.points is not None:
        rule = "leja"
    elif rule == "auto":
        fills = most > 64 and high - low < 5 * recurrence.std
        rule = "clenshaw-curtis" if fills else "leja"
    if rule == "leja":
        sizes = tuple(sorted({*range(1, most, 2), most}))
        return Rule(recurrence, sizes, True, lambda k: _leja(marginal, recurrence, sizes[k]))
    suits = isinstance(marginal, Normal) if rule == "genz-keister" else np.isfinite(high - low)
    if not suits or most < 3:
        needs = "normal" if rule == "genz-keister" else "continuous, bounded"
        raise ValueError(f"rule={rule!r} needs {needs} inputs, unlike {name!r}. Use rule='leja'.")

    def make(level: int) -> np.ndarray:
        rules = chaospy().quadrature
        if rule == "genz-keister":
            return recurrence.mean + recurrence.std * rules.genz_keister_18(level)[0][0]
        if rule == "patterson":
            return rules.patterson(level, (low, high))[0][0]
        return rules.clenshaw_curtis(level, (low, high), growth=True)[0][0]

    return Rule(recurrence, tuple(n for n in _NESTED_SIZES[rule] if n <= most), True, make)


def gauss_rule(recurrence: Recurrence) -> Rule:
    sizes = tuple(range(1, recurrence.safe + 2))
    return Rule(recurrence, sizes, False, lambda level: recurrence.gauss_points(level + 1))


def ranked_gauss_rule(recurrence: Recurrence, degree: int) -> Rule:
    """The Gauss points for ``degree``, one more per level, the heaviest first."""
    count = min(degree, recurrence.safe) + 1
    nodes, weights = recurrence.gauss_points(count), recurrence.gauss(count)[1]
    ranked = nodes[np.argsort(-weights.round(12), kind="stable")]
    return Rule(recurrence, tuple(range(1, len(nodes) + 1)), True, lambda k: ranked[: k + 1])


def _leja(marginal: Marginal, recurrence: Recurrence, count: int) -> np.ndarray:
    """Each point is the farthest from the others, discounted where the input is unlikely.

    The discount is the Christoffel function, which unlike a density exists for every marginal.
    """
    measure = discretise(marginal)
    grid = measure.nodes[measure.scores < 7] if recurrence.points is None else recurrence.points
    s = recurrence.standardised(grid)
    size = np.cumsum(recurrence.values(grid, min(count, recurrence.limit)) ** 2, axis=1)
    chosen, distance = [np.argmin(np.abs(s))], np.ones(len(grid))
    for k in range(1, count):
        distance *= np.abs(s - s[chosen[-1]])
        chosen.append(np.argmax(distance / np.sqrt(size[:, min(k + 1, size.shape[1] - 1)])))
    return grid[chosen]
