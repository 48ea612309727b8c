"""The course of one least-squares fit: its samples, its terms, its solution and its error."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from appf_uq.samplers.models import Model, evaluate

from appf_uq.base.arguments import Seed
from appf_uq.samplers import Sampler

from .basis import Basis, Variables
from .expansion import Expansion, finish
from .groups import dependent_blocks, independent
from .least_squares import LeastSquares
from .recurrence import recurrences
from .selection import Search
from .terms import count_hyperbolic, hyperbolic, total_degree
from .training import Errors, Training
from .training_data import Samples, admitted
from .validation import validate_expansion

_ADAPTIVE_DEGREE = 24
_SELECTION_SAMPLES = 4096
_AUTOMATIC_SAMPLES = 2048
BLOCK_ROWS = 1024
_PROBES = 512


@dataclass(frozen=True, kw_only=True)
class ChaosOptions:
    """`PolynomialChaos` describes these."""

    degree: int | None = None
    sparse: bool | None = None
    q: float = 1.0
    interactions: int | None = None
    method: str = "regression"
    tolerance: float = 2e-4
    sampler: str | Sampler | None = None
    validation: int = 256
    max_terms: int = 6000


class Regression:
    """One fit: the builder's options, applied to some inputs."""

    def __init__(self, options: ChaosOptions, training: Training, rng: Seed) -> None:
        inputs, families = training.inputs, recurrences(training.inputs)
        self.options, self.training, self.rng = options, training, np.random.default_rng(rng)
        bundles = independent(inputs, self.training.groups, "group").values()
        self.search = Search(
            Variables.of(families),
            [family.safe for family in families],
            list(bundles) if dependent_blocks(inputs) else None,
            _ADAPTIVE_DEGREE if options.degree is None else options.degree,
            options.q,
            options.interactions,
            options.max_terms,
            same_unit=bool(training.unit),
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

    def regress(
        self,
        model: Model,
        sizes: Sequence[int],
        points: Callable[[int, int], tuple[np.ndarray, np.ndarray | None]],
    ) -> Expansion:
        """Run the model at ``points(start, stop)``, which gives inputs and their weights."""

        def blocks(start: int, stop: int) -> Iterator[Samples]:
            for first in range(start, stop, BLOCK_ROWS):
                x, weights = points(first, min(first + BLOCK_ROWS, stop))
                yield admitted(self.training, x, evaluate(model, x), weights)

        held: list[Samples] = []
        done, previous = 0, np.inf
        for size in sizes:
            stop = min(size, self.held_rows)
            held, done = [Samples.join([*held, *blocks(done, stop)])], stop
            basis, error = self.choose(held[0])
            if error <= self.options.tolerance or error > 0.9 * previous:
                break
            previous = error
        return self.solve(basis, held[0], blocks(done, size), model)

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
        self, basis: Basis, held: Samples, rest: Iterable[Samples], model: Model | None
    ) -> Expansion:
        scale, system = held.weights.mean(), LeastSquares(basis)
        system.add(held.x, held.y, held.weights / scale)
        for block in rest:
            system.add(block.x, block.y, block.weights / scale)
        coefficients, errors = system.coefficients(), Errors()
        if model is not None and (count := self.options.validation):
            errors = validate_expansion(self.training, model, basis, coefficients, count, self.rng)
        elif self.full is not None or self.search.is_full(basis):
            for start in range(0, len(held), BLOCK_ROWS):
                block = held[start : start + BLOCK_ROWS]
                own = system.leverage(block.x, block.weights / scale)[:, None]
                residual = basis(block.x) @ coefficients - block.y
                errors.add(residual / np.maximum(1 - own, 1e-9), block.weights)
        else:
            errors = self._cross_validate(held)
        return finish(self.training, basis, coefficients, errors)

    def _select(self, data: Samples) -> tuple[Basis, float]:
        probes = self.training.draw(_PROBES, rng=self.rng)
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
