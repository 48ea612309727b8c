"""Surrogates that run the model on a grid: collocation, stochastic testing and projection."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from appf_uq.base.arguments import choice
from appf_uq.samplers.models import Model

from ..expansion import Expansion, finish
from ..indices.groups import require_independent
from ..model_runs import warn
from ..polynomials import grids
from ..polynomials.basis import Basis
from ..polynomials.recurrence import MAX_DEGREE, Recurrence
from ..polynomials.rules import RULES, Rule, gauss_rule, named_rule, ranked_gauss_rule
from ..polynomials.terms import Term, total_degree
from ..training import Training
from .builder import Builder
from .validation import unseen_variance, validate_expansion

_MAX_POINTS = 20_000
_ADAPTIVE_POINTS = 2000
_SWINGS = 0.1
"""The error, as a share of the spread, above which a plainer grid is tried."""
_MOMENTS_WEIGHT = 5
_REGRESSION = "PolynomialChaos(), which needs no grid"


@dataclass(frozen=True, kw_only=True)
class Collocation(Builder[Expansion]):
    """Interpolates a model on a grid of quadrature points.

    Parameters
    ----------
    grid
        ``"smolyak"``, ``"tensor"``, or ``"adaptive"``, which refines the inputs that matter.
    level
        Of a Smolyak or tensor grid. By default 2, or the highest that ``samples=`` allows.
    rule
        ``"gauss"``, or the nested ``"clenshaw-curtis"``, ``"patterson"``, ``"genz-keister"`` and
        ``"leja"``. ``"auto"`` takes Gauss for a tensor grid, else a nested rule per input.
    tolerance
        An adaptive grid stops when its last corrections are this share of the spread.
    validation
        How many further runs of the model measure the error.
    max_points
        A larger grid is refused.
    """

    grid: str = "smolyak"
    level: int | None = None
    rule: str = "auto"
    tolerance: float = 1e-4
    validation: int = 256
    max_points: int = _MAX_POINTS

    def __post_init__(self) -> None:
        object.__setattr__(
            self, "grid", choice("grid", self.grid, ("smolyak", "tensor", "adaptive"))
        )
        object.__setattr__(self, "rule", choice("rule", self.rule, RULES))
        self._check_count("validation", 1)
        self._check_count("max_points", 1)
        if self.level is not None:
            self._check_count("level", 0, MAX_DEGREE)
        if self.grid == "adaptive" and self.level is not None:
            raise ValueError("An adaptive grid has no level. Set its tolerance, or fit's samples.")
        if not self.tolerance >= 0:
            raise ValueError(f"tolerance={self.tolerance}; it must not be negative.")

    def build(
        self, model: Model, training: Training, samples: int | None, rng: np.random.Generator
    ) -> Expansion:
        inputs, families = training.inputs, training.families
        name = "gauss" if (self.rule, self.grid) == ("auto", "tensor") else self.rule
        made: dict[Recurrence, Rule] = {}
        for key, law, family in zip(inputs.names, inputs.marginals, families, strict=True):
            made[family] = made.get(family) or named_rule(name, key, law, family)
        rules = [made[family] for family in families]
        most = min(self.max_points, samples or self.max_points)
        if self.grid == "adaptive":
            first = grids.smolyak_size(rules, 1)
            most = most if samples else min(most, max(_ADAPTIVE_POINTS, 4 * first))
            grid = _checked_grid(
                model, training, rules, most, "level", 1, lambda k: first if k else 1
            )
            stages = []
            for levels, error in grids.refine(grid, self.tolerance, same_unit=bool(training.unit)):
                terms = 1 + sum(_new_terms(rules, index) for index in levels if index)
                training.history.append((len(grid), terms, error))
                stages.append(levels)
            found = _best_stage(model, training, grid, stages, self.validation, rng)
            if error > max(self.tolerance, 0.01):
                warn(
                    f"The adaptive grid stopped at its limit of {grid.most:,} points, while its "
                    f"last corrections were still {error:.0%} of the spread. Check surrogate.error."
                )
            return found
        tensor = self.grid == "tensor"

        def size(level: int) -> int:
            if tensor:
                return grids.tensor_size(rules, grids.tensor_levels(rules, level))
            return grids.smolyak_size(rules, level)

        level = 2 if self.level is None else self.level
        if self.level is None and samples is not None:
            level = 1
            while level < MAX_DEGREE and size(level) < size(level + 1) <= most:
                level += 1
        start = grids.tensor_levels(rules, level) if tensor else ()
        grid = _checked_grid(model, training, rules, most, "level", level, size, start)
        weights = _weights(rules, level, tensor=tensor)
        return _validated(model, training, grid, grid.interpolant(weights), self.validation, rng)


@dataclass(frozen=True, kw_only=True)
class StochasticTesting(Builder[Expansion]):
    """Solves for the full basis of a ``degree`` from exactly as many runs as it has terms.

    The points are those of the Gauss tensor grid with the largest weights that determine the
    basis: a term of degree ``k`` in an input takes that input's ``k``-th heaviest node.
    """

    degree: int = 2
    validation: int = 256
    max_points: int = _MAX_POINTS

    def __post_init__(self) -> None:
        self._check_count("degree", 0, MAX_DEGREE)
        self._check_count("validation", 1)
        self._check_count("max_points", 1)

    def build(
        self, model: Model, training: Training, samples: int | None, rng: np.random.Generator
    ) -> Expansion:
        rules = [ranked_gauss_rule(family, self.degree) for family in training.families]
        most = min(self.max_points, samples or self.max_points)
        size = partial(grids.smolyak_size, rules)
        grid = _checked_grid(model, training, rules, most, "degree", self.degree, size)
        coefficients = grid.interpolant(_weights(rules, self.degree, tensor=False))
        return _validated(model, training, grid, coefficients, self.validation, rng)


def project(
    model: Model,
    training: Training,
    basis: Basis,
    samples: int | None,
    validation: int,
    rng: np.random.Generator,
) -> Expansion:
    """Spectral projection on a Gauss grid: the tensor or the sparse one, whichever is smaller.

    Each small grid projects only on the terms that it integrates exactly, which avoids the
    aliasing that ruins projection with a sparse grid's own weights.
    """
    require_independent(training.inputs, "Projection needs", "Use method='regression'.")
    rules = [gauss_rule(family) for family in training.families]
    degree = max(map(total_degree, basis.terms))

    def size(level: int) -> int:
        tensor = grids.tensor_size(rules, grids.tensor_levels(rules, level))
        return min(tensor, grids.smolyak_size(rules, level))

    most = min(_MAX_POINTS, samples or _MAX_POINTS)
    tensor = size(degree) < grids.smolyak_size(rules, degree)
    start = grids.tensor_levels(rules, degree) if tensor else ()
    grid = _checked_grid(model, training, rules, most, "degree", degree, size, start)
    found = grid.interpolant(_weights(rules, degree, tensor=tensor))
    coefficients = {term: found[term] for term in basis.terms}
    return _validated(model, training, grid, coefficients, validation, rng)


def _new_terms(rules: Sequence[Rule], index: Term) -> int:
    return int(np.prod([rules[i].sizes[k] - rules[i].sizes[k - 1] for i, k in index]))


def _weights(rules: Sequence[Rule], level: int, *, tensor: bool) -> dict[Term, int]:
    if tensor:
        return {grids.tensor_levels(rules, level): 1}
    return grids.combination(grids.smolyak_levels(rules, level))


def _checked_grid(
    model: Model,
    training: Training,
    rules: Sequence[Rule],
    most: int,
    option: str,
    value: int,
    size: Callable[[int], int],
    start: Term = (),
) -> grids.Grid:
    """An empty grid, unless ``size(value)`` points are too many to run or to hold."""

    def check(most: int, why: str) -> None:
        if (points := size(value)) <= most:
            return
        lower = next(k for k in range(value) if size(k + 1) > most)
        fits = f"{option}={lower} ({size(lower):,} points), or " if lower else ""
        count = f"{points:,}" if points < 10**15 else f"over 1e{len(str(points)) - 1}"
        raise ValueError(
            f"With {option}={value}, the grid of {len(rules):,} inputs has {count} points, but "
            f"{why} {most:,}. Use {fits}{_REGRESSION}."
        )

    check(most, "the limit is")
    grid = grids.Grid(model, training, rules, most, start)
    check(grid.most, f"1 GiB of {len(grid.offset):,} outputs holds only")
    return grid


def _best_stage(
    model: Model,
    training: Training,
    grid: grids.Grid,
    stages: list[list[Term]],
    validation: int,
    rng: np.random.Generator,
) -> Expansion:
    """The last stage, or an earlier one if the refinement of a kink made it swing."""
    tried = []
    while stages:
        basis, matrix = grid.expansion(grid.interpolant(grids.combination(stages[-1])))
        errors = validate_expansion(training, model, basis, matrix, validation, rng)
        errors.unseen = unseen_variance(training, basis, matrix)
        scale = np.maximum(errors.spread, 0.01 * errors.spread.max() * bool(training.unit))
        # Swings past the reach of any sample spoil the moments, however small the error is.
        worst = np.maximum(errors.rms, _MOMENTS_WEIGHT * np.asarray(errors.of_moments))
        tried.append((np.max(worst / np.where(scale > 0, scale, np.inf)), basis, matrix, errors))
        stages = stages[: len(stages) // 2] if tried[-1][0] > _SWINGS else []
    return finish(training, *min(tried, key=lambda each: each[0])[1:])


def _validated(
    model: Model,
    training: Training,
    grid: grids.Grid,
    coefficients: Mapping[Term, np.ndarray],
    validation: int,
    rng: np.random.Generator,
) -> Expansion:
    basis, matrix = grid.expansion(coefficients)
    errors = validate_expansion(training, model, basis, matrix, validation, rng)
    return finish(training, basis, matrix, errors)
