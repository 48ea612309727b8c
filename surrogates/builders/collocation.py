"""Surrogates that run the model on a grid: collocation, stochastic testing and projection."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from appf_uq.samplers.models import Model

from ..expansion import Expansion, finish
from ..indices.groups import require_independent
from ..model_runs import warn
from ..polynomials import grids
from ..polynomials.basis import Basis
from ..polynomials.recurrence import MAX_DEGREE, Recurrence
from ..polynomials.rules import RULES, Rule, gauss_rule, named_rule, ranked_gauss_rule
from ..polynomials.terms import Term, total_degree
from ..training import Errors, Training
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
        self._check_choice("grid", ("smolyak", "tensor", "adaptive"))
        self._check_choice("rule", RULES)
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
        plan = _Plan(model, training, rules, "level", self.validation, rng, self.grid)
        if self.grid == "adaptive":
            most = most if samples else min(most, max(_ADAPTIVE_POINTS, 4 * plan.size(1)))
            return plan.refined(most, self.tolerance)
        level = 2 if self.level is None else self.level
        if self.level is None and samples is not None:
            level = 1
            while level < MAX_DEGREE and plan.size(level) < plan.size(level + 1) <= most:
                level += 1
        return plan.fitted(level, most)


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
        return _Plan(model, training, rules, "degree", self.validation, rng).fitted(
            self.degree, most
        )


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
    plan = _Plan(model, training, rules, "degree", validation, rng, "smaller")
    most = min(_MAX_POINTS, samples or _MAX_POINTS)
    return plan.fitted(max(map(total_degree, basis.terms)), most, basis.terms)


@dataclass(frozen=True)
class _Plan:
    """The grids of some rules. ``option`` is the user's word for their level."""

    model: Model
    training: Training
    rules: Sequence[Rule]
    option: str
    validation: int
    rng: np.random.Generator
    kind: str = "smolyak"
    """Or ``"tensor"``, or the ``"smaller"`` of the two."""

    def size(self, level: int) -> int:
        tensor = grids.tensor_size(self.rules, grids.tensor_levels(self.rules, level))
        sparse = grids.smolyak_size(self.rules, level)
        return {"tensor": tensor, "smaller": min(tensor, sparse)}.get(self.kind, sparse)

    def fitted(self, level: int, most: int, terms: Sequence[Term] = ()) -> Expansion:
        """The interpolant, or only these of its terms."""
        tensor = self.kind == "tensor" or self.size(level) < grids.smolyak_size(self.rules, level)
        start = grids.tensor_levels(self.rules, level) if tensor else ()
        grid = self._grid(level, most, start)
        found = grid.interpolant(
            {start: 1} if tensor else grids.combination(grids.smolyak_levels(self.rules, level))
        )
        kept = {term: found[term] for term in terms or found}
        return finish(self.training, *self._measured(grid, kept))

    def refined(self, most: int, tolerance: float) -> Expansion:
        """The last stage, or an earlier one if the refinement of a kink made it swing."""
        training, grid, stages, tried = self.training, self._grid(1, most), [], []
        for levels, error in grids.refine(grid, tolerance, same_unit=bool(training.unit)):
            terms = 1 + sum(_new_terms(self.rules, index) for index in levels if index)
            training.history.append((len(grid), terms, error))
            stages.append(levels)
        while stages:
            stage = self._measured(grid, grid.interpolant(grids.combination(stages[-1])))
            basis, matrix, errors = stage
            errors.unseen = unseen_variance(training, basis, matrix)
            scale = np.maximum(errors.spread, 0.01 * errors.spread.max() * bool(training.unit))
            # Swings past the reach of any sample spoil the moments, however small the error is.
            worst = np.maximum(errors.rms, _MOMENTS_WEIGHT * np.asarray(errors.of_moments))
            tried.append((np.max(worst / np.where(scale > 0, scale, np.inf)), stage))
            stages = stages[: len(stages) // 2] if tried[-1][0] > _SWINGS else []
        if error > max(tolerance, 0.01):
            warn(
                f"The adaptive grid stopped at its limit of {grid.most:,} points, while its "
                f"last corrections were still {error:.0%} of the spread. Check surrogate.error."
            )
        return finish(training, *min(tried, key=lambda each: each[0])[1])

    def _measured(
        self, grid: grids.Grid, coefficients: Mapping[Term, np.ndarray]
    ) -> tuple[Basis, np.ndarray, Errors]:
        fit = grid.expansion(coefficients)
        return *fit, validate_expansion(self.training, self.model, *fit, self.validation, self.rng)

    def _grid(self, level: int, most: int, start: Term = ()) -> grids.Grid:
        """An empty grid, unless its points are too many to run or to hold."""
        self._check(level, most, "the limit is")
        grid = grids.Grid(self.model, self.training, self.rules, most, start)
        self._check(level, grid.most, f"1 GiB of {len(grid.offset):,} outputs holds only")
        return grid

    def _check(self, level: int, most: int, why: str) -> None:
        if (points := self.size(level)) <= most:
            return
        lower = next(k for k in range(level) if self.size(k + 1) > most)
        fits = f"{self.option}={lower} ({self.size(lower):,} points), or " if lower else ""
        count = f"{points:,}" if points < 10**15 else f"over 1e{len(str(points)) - 1}"
        raise ValueError(
            f"With {self.option}={level}, the grid of {len(self.rules):,} inputs has {count} "
            f"points, but {why} {most:,}. Use {fits}{_REGRESSION}."
        )


def _new_terms(rules: Sequence[Rule], index: Term) -> int:
    return int(np.prod([rules[i].sizes[k] - rules[i].sizes[k - 1] for i, k in index]))
