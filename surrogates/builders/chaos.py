"""Polynomial chaos by least squares or spectral projection."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from appf_uq.base.arguments import Seed
from appf_uq.samplers import SRS, Inputs, Sobol, Uniform, as_sampler
from appf_uq.samplers.models import Model, evaluate

from ..expansion import Expansion
from ..indices.groups import GroupsLike
from ..model_runs import warn
from ..polynomials.recurrence import MAX_DEGREE
from ..tails import Tails
from ..training import Training
from .builder import Builder
from .collocation import project
from .declared_law import SeenData
from .given_grid import fit_on_rule
from .regression import BLOCK_ROWS, ChaosOptions, Regression
from .training_data import Samples, admitted, checked_block, checked_blocks, take
from .validation import validate_expansion


@dataclass(frozen=True, kw_only=True)
class PolynomialChaos(ChaosOptions, Builder[Expansion]):
    """Fits orthonormal polynomials of the physical inputs, dependent or not, to any model.

    Parameters
    ----------
    degree
        Of the full basis. None, the default, chooses the degree and the terms from the data.
    sparse
        True chooses terms from the data even with a ``degree``, which is then the highest.
    q
        Below 1, drops terms in several inputs first (``sum(k**q) <= degree**q``).
    interactions
        The most inputs in one term.
    method
        ``"regression"``, or ``"projection"`` on a Gauss grid, which needs a ``degree``.
    tolerance
        Without ``samples=``, samples double until the error is this share of the spread.
    sampler
        For the training samples; by default Sobol points, and random ones past 16 inputs.
    validation
        How many further runs of the model measure the error. 0 cross-validates instead.
    max_terms
        A larger basis is refused.
    expansion
        From ``chaospy.generate_expansion``, in place of a ``degree``.
    quadrature
        The nodes and weights of ``chaospy.generate_quadrature``, at which the model is run. Without
        a degree or an expansion, the degree is the highest that this rule projects exactly.
    """

    def __post_init__(self) -> None:
        self._check_choice("method", ("regression", "projection"))
        for name, least in (("interactions", 1), ("validation", 0), ("max_terms", 1)):
            if getattr(self, name) is not None:
                self._check_count(name, least)
        if self.degree is not None:
            self._check_count("degree", 0, MAX_DEGREE)
        if not (0 < self.q <= 1 and self.tolerance >= 0):
            raise ValueError("q must lie above 0 and up to 1, and tolerance must not be negative.")
        if self.expansion is not None and self.degree is not None:
            raise ValueError("An expansion has its own degree. Leave out one of the two.")
        if self.is_given and (self.sparse or (self.quadrature is not None and not self.validation)):
            raise ValueError(
                "An expansion or a rule cannot be sparse, and a rule needs validation."
            )
        if (
            self.degree is None
            and not self.is_given
            and (self.sparse is False or self.method == "projection")
        ):
            raise ValueError("A full basis, and any projection, needs a degree, such as degree=2.")
        if self.method == "projection" and (self.sparse or not self.validation):
            raise ValueError("Projection needs validation samples, and cannot be sparse.")
        if self.sampler is not None:
            as_sampler(self.sampler)

    @property
    def is_given(self) -> bool:
        """Whether its terms or its points were made with chaospy, for the inputs as they are."""
        return self.expansion is not None or self.quadrature is not None

    def build(
        self, model: Model, training: Training, samples: int | None, rng: np.random.Generator
    ) -> Expansion:
        plan, inputs = Regression(self, training, rng), training.inputs
        if self.quadrature is not None:
            return fit_on_rule(model, plan)
        if self.method == "projection":
            assert plan.full is not None
            return project(model, plan.training, plan.full, samples, self.validation, plan.rng)
        sizes = plan.sizes(samples)
        sampler = self.sampler or (Sobol(replicates=1) if len(inputs) <= 16 else SRS())
        long, tails = training.tailed(long=True), None
        if self.sampler is None and long.any():
            others = training.tailed() & ~long
            tails = Tails(inputs, long + others / max(others.sum(), 1))
            inputs = Inputs({f"u{k}": Uniform(0, 1) for k in range(inputs.latent_size)})
        design = as_sampler(sampler).design(inputs, sizes[-1], rng=plan.rng)

        def runs(start: int, stop: int) -> Samples:
            draws = design.draws(start, stop)
            x, weights = (draws.x, draws.weights) if tails is None else tails.at(draws.x)
            return admitted(
                training,
                Samples(x, evaluate(model, x), np.ones(len(x)) if weights is None else weights),
            )

        measure = partial(
            validate_expansion, training, model, samples=self.validation, rng=plan.rng
        )
        return plan.regress(sizes, runs, measure if self.validation else None)

    def fit_data(
        self,
        x: ArrayLike,
        y: ArrayLike,
        inputs: Inputs,
        *,
        weights: ArrayLike | None = None,
        rng: Seed = None,
        outputs: Sequence[str] | None = None,
        unit: str = "",
        groups: GroupsLike = None,
        designed: bool = False,
    ) -> Expansion:
        """Fit samples that were already run. The error comes from cross-validation.

        If the samples contradict the law of ``inputs``, the surrogate gives their own moments, and
        refuses whatever needs that law. ``designed`` says that they were only placed to cover it.
        """
        data, rng = checked_block(inputs, outputs, x, y, weights), np.random.default_rng(rng)
        order = rng.permutation(len(data))
        shuffled = (data[order[i : i + BLOCK_ROWS]] for i in range(0, len(data), BLOCK_ROWS))
        blocks = ((block.x, block.y, block.weights) for block in shuffled)
        return self.fit_blocks(
            blocks, inputs, rng=rng, outputs=outputs, unit=unit, groups=groups, designed=designed
        )

    def fit_blocks(
        self,
        blocks: Iterable[Sequence[ArrayLike | None]],
        inputs: Inputs,
        *,
        rng: Seed = None,
        outputs: Sequence[str] | None = None,
        unit: str = "",
        groups: GroupsLike = None,
        designed: bool = False,
    ) -> Expansion:
        """Fit a stream of ``(x, y)`` or ``(x, y, weights)``, in memory that does not grow with it.

        The first few thousand samples choose the terms and measure the error, so they must be
        typical of the rest. All samples decide the coefficients.
        """
        if self.method == "projection" or self.quadrature is not None:
            raise ValueError("Projection runs the model on its own grid: use fit, or regression.")
        plan = Regression(self, Training(inputs, outputs, unit, groups), rng)
        seen = SeenData(checked_blocks(inputs, outputs, blocks))
        held, rest = take((admitted(plan.training, each) for each in seen), plan.held_rows)
        fit = plan.solve(plan.choose(held)[0], held, rest, None)
        if designed:
            return fit
        if not (found := seen.contradiction(fit, plan.rng)):
            if found := seen.doubt(fit, plan.rng):
                fit = fit.with_record(doubt=found)
                fit.warn_of_doubt()
            return fit
        warn(
            f"In the data, {found}. The surrogate therefore gives the data's own means and "
            "deviations, and no quantiles, probabilities or indices."
        )
        return fit.with_record(contradiction=found, data_moments=seen.moments)
