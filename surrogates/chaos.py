"""Polynomial chaos by least squares or spectral projection."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from appf_uq.samplers import SRS, Inputs, Sampler, Sobol, as_sampler

from .basis import Basis, Variables
from .collocation import project
from .expansion import Expansion, finish
from .groups import GroupsLike, dependent_blocks, independent, resolve
from .least_squares import LeastSquares
from .models import Model, Seed, choice, run, whole
from .record import Errors, Training
from .recurrence import MAX_DEGREE, recurrences
from .samples import Samples, admitted, checked_block, take
from .selection import Search
from .terms import count_hyperbolic, hyperbolic, total_degree

_ADAPTIVE_DEGREE = 24
_SELECTION_SAMPLES = 4096
_AUTOMATIC_SAMPLES = 2048
_BLOCK_ROWS = 1024
_PROBES = 512


@dataclass(frozen=True, kw_only=True)
class PolynomialChaos:
    """Fits orthonormal polynomials of the physical inputs, dependent or not, to any model.

    degree: of the full basis. None, the default, chooses the degree and the terms from the data.
    sparse: True chooses terms from the data even with a ``degree``, which is then the highest.
    q: below 1, drops terms in several inputs first (``sum(k**q) <= degree**q``).
    interactions: the most inputs in one term.
    method: ``"regression"``, or ``"projection"`` on a Gauss grid, which needs a ``degree``.
    tolerance: without ``samples=``, samples double until the error is this share of the spread.
    sampler: for the training samples; by default Sobol points, and random ones past 16 inputs.
    validation: how many further runs of the model measure the error. 0 cross-validates instead.
    max_terms: a larger basis is refused.
    """

    degree: int | None = None
    sparse: bool | None = None
    q: float = 1.0
    interactions: int | None = None
    method: str = "regression"
    tolerance: float = 1e-4
    sampler: str | Sampler | None = None
    validation: int = 256
    max_terms: int = 6000

    def __post_init__(self) -> None:
        object.__setattr__(
            self, "method", choice("method", self.method, ("regression", "projection"))
        )
        for name, least in (
            ("degree", 0),
            ("interactions", 1),
            ("validation", 0),
            ("max_terms", 1),
        ):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, whole(name, getattr(self, name), least))
        if self.degree is not None and self.degree > MAX_DEGREE:
            raise ValueError(f"degree={self.degree}; the highest is {MAX_DEGREE}.")
        if not (0 < self.q <= 1 and self.tolerance >= 0):
            raise ValueError("q must lie above 0 and up to 1, and tolerance must not be negative.")
        if self.degree is None and (self.sparse is False or self.method == "projection"):
            raise ValueError("A full basis, and any projection, needs a degree, such as degree=2.")
        if self.method == "projection" and (self.sparse or not self.validation):
            raise ValueError("Projection needs validation samples, and cannot be sparse.")
        if self.sampler is not None:
            as_sampler(self.sampler)

    def fit(
        self,
        model: Model,
        inputs: Inputs,
        *,
        samples: int | None = None,
        rng: Seed = None,
        outputs: Sequence[str] | None = None,
        unit: str = "",
        groups: GroupsLike = None,
    ) -> Expansion:
        """Run ``model`` and fit all its outputs. ``groups`` maps keys to inputs, for `sobol`."""
        plan = _Plan(self, inputs, outputs, unit, groups, rng)
        training, full = plan.training, plan.full
        if self.method == "projection":
            assert full is not None
            return project(model, training, full, samples, self.validation, plan.rng)
        sizes = plan.sizes(None if samples is None else whole("samples", samples, 1))
        sampler = self.sampler or (Sobol(replicates=1) if len(inputs) <= 16 else SRS())
        design = as_sampler(sampler).design(inputs, sizes[-1], rng=plan.rng)

        def blocks(start: int, stop: int) -> Iterator[Samples]:
            for first in range(start, stop, _BLOCK_ROWS):
                draws = design.draws(first, min(first + _BLOCK_ROWS, stop))
                yield admitted(training, draws.x, run(model, draws.x), draws.weights)

        held: list[Samples] = []
        done, previous = 0, np.inf
        for size in sizes:
            stop = min(size, plan.held_rows)
            held, done = [Samples.join([*held, *blocks(done, stop)])], stop
            basis, error = plan.choose(held[0])
            if error <= self.tolerance or error > 0.9 * previous:
                break
            previous = error
        fresh = training.fresh(model, self.validation, plan.rng) if self.validation else None
        return plan.solve(basis, held[0], blocks(done, size), fresh)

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
    ) -> Expansion:
        """Fit samples that were already run. The error comes from cross-validation."""
        data, rng = checked_block(inputs, x, y, weights), np.random.default_rng(rng)
        order = rng.permutation(len(data))
        shuffled = (data[order[i : i + _BLOCK_ROWS]] for i in range(0, len(data), _BLOCK_ROWS))
        blocks = ((block.x, block.y, block.weights) for block in shuffled)
        return self.fit_blocks(blocks, inputs, rng=rng, outputs=outputs, unit=unit, groups=groups)

    def fit_blocks(
        self,
        blocks: Iterable[Sequence[ArrayLike | None]],
        inputs: Inputs,
        *,
        rng: Seed = None,
        outputs: Sequence[str] | None = None,
        unit: str = "",
        groups: GroupsLike = None,
    ) -> Expansion:
        """Fit a stream of ``(x, y)`` or ``(x, y, weights)``, in memory that does not grow with it.

        The first few thousand samples choose the terms and measure the error, so they must be
        typical of the rest. All samples decide the coefficients.
        """
        if self.method == "projection":
            raise ValueError("Projection runs the model on its own grid: use fit, or regression.")
        plan = _Plan(self, inputs, outputs, unit, groups, rng)
        checked = (checked_block(inputs, *block) for block in blocks)
        stream = (admitted(plan.training, each.x, each.y, each.weights) for each in checked)
        held, rest = take(stream, plan.held_rows)
        return plan.solve(plan.choose(held)[0], held, rest, None)


class _Plan:
    """One fit: the builder's options, applied to some inputs."""

    def __init__(
        self,
        options: PolynomialChaos,
        inputs: Inputs,
        outputs: Sequence[str] | None,
        unit: str,
        groups: GroupsLike,
        rng: Seed,
    ) -> None:
        families = recurrences(inputs)
        self.options, self.rng = options, np.random.default_rng(rng)
        self.training = Training(inputs, outputs, unit, resolve(inputs, groups))
        bundles = independent(inputs, self.training.groups, "group").values()
        self.search = Search(
            Variables.of(families),
            [family.safe for family in families],
            list(bundles) if dependent_blocks(inputs) else None,
            _ADAPTIVE_DEGREE if options.degree is None else options.degree,
            options.q,
            options.interactions,
            options.max_terms,
            same_unit=bool(unit),
        )
        self.full = None if options.degree is None or options.sparse else self._full_basis()
        self.linear_rows = 3 * len(inputs) // 2 + 512
        needed = self.linear_rows if self.full is None else 2 * len(self.full)
        self.held_rows = max(_SELECTION_SAMPLES, needed)

    def _full_basis(self) -> Basis:
        limits, degree, most = self.search.limits, self.search.degree, self.options.max_terms

        def count(degree: int, interactions: int | None) -> int:
            return count_hyperbolic(limits, degree, q=self.search.q, interactions=interactions)

        interactions = self.options.interactions
        if (size := count(degree, interactions)) > most:
            lower = next(k for k in range(degree) if count(k + 1, interactions) > most)
            fits = f"degree={lower} ({count(lower, interactions):,} terms), or " if lower else ""
            raise ValueError(
                f"Degree {degree} in {len(limits):,} inputs has {size:,} terms, more than "
                f"max_terms={most}. Use {fits}sparse=True, which keeps only the terms that matter."
            )
        terms = hyperbolic(limits, degree, q=self.search.q, interactions=interactions)
        return Basis(self.search.variables, tuple(sorted(terms, key=total_degree)))

    def sizes(self, samples: int | None) -> list[int]:
        """The numbers of samples at which the fit may stop."""
        inputs, fewest = len(self.search.limits), 8 if self.full is None else len(self.full) + 1
        if samples is not None and samples < fewest:
            raise ValueError(
                f"samples={samples} is too few: this fit needs at least {fewest:,}, and works "
                f"well from {2 * fewest:,}. Give more, or use PolynomialChaos(sparse=True)."
            )
        if samples is not None:
            return [samples]
        if self.full is not None:
            return [max(3 * len(self.full), 64)]
        if inputs >= self.options.max_terms:
            raise ValueError(
                f"{inputs:,} inputs need more terms than max_terms={self.options.max_terms}. Give "
                f"samples=2000 to keep only the strongest inputs, or max_terms={inputs + 1000}."
            )
        last = max(_AUTOMATIC_SAMPLES, self.linear_rows)
        return [*(n for n in (128, 256, 512, 1024) if n > 2.5 * inputs), last]

    def choose(self, data: Samples) -> tuple[Basis, float]:
        """The terms, and their estimated error relative to the outputs' spread."""
        if self.full is not None:
            self.training.require(len(self.full) + 1)
            return self.full, 0.0
        self.training.require(8)
        basis, error = self._select(data)
        self.training.history.append((len(data), len(basis), error))
        return basis, error

    def solve(
        self,
        basis: Basis,
        held: Samples,
        rest: Iterable[Samples],
        fresh: tuple[np.ndarray, np.ndarray] | None,
    ) -> Expansion:
        scale, system = held.weights.mean(), LeastSquares(basis)
        system.add(held.x, held.y, held.weights / scale)
        for block in rest:
            system.add(block.x, block.y, block.weights / scale)
        coefficients, errors = system.coefficients(), Errors()
        if fresh is not None:
            errors.add(basis(fresh[0]) @ coefficients - fresh[1])
        elif self.full is not None:
            for start in range(0, len(held), _BLOCK_ROWS):
                block = held[start : start + _BLOCK_ROWS]
                own = system.leverage(block.x, block.weights / scale)[:, None]
                residual = basis(block.x) @ coefficients - block.y
                errors.add(residual / np.maximum(1 - own, 1e-9), block.weights)
        else:
            errors = self._cross_validate(held)
        return finish(self.training, basis, coefficients, errors)

    def _select(self, data: Samples) -> tuple[Basis, float]:
        probes = self.training.inputs.sample(_PROBES, rng=self.rng)
        return self.search.run(data.x, data.y, data.weights, probes, self.rng)

    def _cross_validate(self, data: Samples) -> Errors:
        """Each fold chooses its own terms: an error of terms chosen on all data would flatter."""
        errors, folds = Errors(), min(len(data), 20 if len(data) < 500 else 10)
        fold = self.rng.permutation(len(data)) % folds
        for k in range(folds):
            train, test = data[fold != k], data[fold == k]
            basis = self._select(train)[0]
            system = LeastSquares(basis)
            system.add(train.x, train.y, train.weights / train.weights.mean())
            errors.add(basis(test.x) @ system.coefficients() - test.y, test.weights)
            if errors.count >= 256:
                break
        return errors
