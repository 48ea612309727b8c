"""The course of one least-squares fit: its samples, its terms, its solution and its error."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import scipy

from appf_uq.base.arguments import Seed
from appf_uq.base.words import listing
from appf_uq.samplers import Sampler

from ..expansion import Expansion, finish
from ..indices.groups import dependent_blocks, independent
from ..model_runs import warn
from ..polynomials.basis import Basis, Variables
from ..polynomials.chaospy_import import basis_of
from ..polynomials.recurrence import recurrences
from ..polynomials.terms import count_hyperbolic, hyperbolic, total_degree
from ..training import Errors, Training
from .least_squares import LeastSquares
from .selection import Search
from .training_data import Samples
from .validation import tail_needs

_ADAPTIVE_DEGREE = 24
_SELECTION_SAMPLES = 4096
_AUTOMATIC_SAMPLES = 2048
BLOCK_ROWS = 1024
_PROBES = 512
_PROBE_REACH = 7.0
_MOST_FLATTERY = 4.0  # beyond that, one held-out sample at the edge of the range speaks for all
_POOR = 0.03
_PRESSED_SCORE = 1.6

Measure = Callable[[Basis, np.ndarray], Errors]
"""Finds the error of these coefficients by further runs."""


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
    expansion: Any = field(default=None, repr=False, compare=False)
    quadrature: Any = field(default=None, repr=False, compare=False)


class Regression:
    """One fit: the builder's options, applied to some inputs."""

    def __init__(self, options: ChaosOptions, training: Training, rng: Seed) -> None:
        inputs, families = training.inputs, training.families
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
            seldom=frozenset(np.flatnonzero(training.tailed(long=True)).tolist()),
            discrete=frozenset(i for i, family in enumerate(families) if family.rarest < 1),
        )
        self.full = None if options.degree is None or options.sparse else self._full_basis()
        if options.expansion is not None:
            search = self.search
            self.full = basis_of(options.expansion, search.variables, [*search.limits], inputs)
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
        fewest = 512 if self.search.seldom else 128
        return [*(n for n in (128, 256, 512, 1024) if n >= fewest and n > 2.5 * inputs), last]

    def regress(
        self,
        sizes: Sequence[int],
        runs: Callable[[int, int], Samples],
        measure: Measure | None,
    ) -> Expansion:
        """Fit ``runs(start, stop)``, which are samples of the model."""

        def blocks(start: int, stop: int) -> Iterator[Samples]:
            for first in range(start, stop, BLOCK_ROWS):
                yield runs(first, min(first + BLOCK_ROWS, stop))

        held: list[Samples] = []
        done, previous = 0, np.inf
        for size in sizes:
            stop = min(size, self.held_rows)
            held, done = [Samples.join([*held, *blocks(done, stop)])], stop
            basis, error = self.choose(held[0])
            if error <= self.options.tolerance or error > 0.9 * previous:
                break
            previous = error
        return self.solve(basis, held[0], blocks(done, size), measure)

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
        self, basis: Basis, held: Samples, rest: Iterable[Samples], measure: Measure | None
    ) -> Expansion:
        fit = self._solved(basis, held, rest)
        errors = self._own_errors(fit) if measure is None else measure(basis, fit.coefficients)
        return finish(self.training, basis, fit.coefficients, errors)

    def _solved(self, basis: Basis, held: Samples, rest: Iterable[Samples] = ()) -> "_Solved":
        scale, system = held.weights.mean(), LeastSquares(basis)
        for block in chain([held], rest):
            system.add(block.x, block.y, block.weights / scale)
        held, growth = replace(held, weights=held.weights / scale), np.ones(len(basis))
        if self.training.tailed().any():
            growth += system.leverage(self._probes(basis)).sum(axis=1)
        # A degree that the user chose stays.
        last = system.supported(held, growth if self.full is None else np.ones(1))
        return _Solved(basis, system, held, last, growth[last], system.coefficients(last))

    def _probes(self, basis: Basis) -> np.ndarray:
        """Rows whose Gram matrix is that of the terms under the inputs' law."""
        if self.search.is_orthonormal and not basis.variables.directions.size:
            return np.eye(len(basis))
        needs = tail_needs(self.training, basis)
        x, weights = self.training.draw(4 * _PROBES, self.rng, needs, _PROBE_REACH)
        return basis(x) * np.sqrt(weights / weights.sum())[:, None]

    def _own_errors(self, fit: "_Solved") -> Errors:
        """Without further runs: of each sample if it were left out, raised for what that misses."""
        chosen = self.full is None and not self.search.is_full(fit.basis)
        flattery = self._flattery(fit.data) if chosen else 1.0
        unseen = np.maximum(fit.growth / (1 + (fit.last + 1) / len(fit.data)), 1) ** 0.25
        errors, spread = fit.left_out().scale(flattery), fit.data.y.std(axis=0)
        # What the samples cannot show may be as large as the output's spread, but hardly larger.
        errors.scale(np.clip(spread / (errors.rms + 1e-300), 1, unseen))
        if (still := (np.ptp(fit.data.x, axis=0) == 0) & (np.array(self.search.limits) > 0)).any():
            names = listing([self.training.inputs.names[i] for i in np.flatnonzero(still)])
            warn(f"No sample shows the effect of {names}, so no output is trusted. Vary them too.")
            errors.least = spread
        return errors

    def _flattery(self, data: Samples) -> np.ndarray:
        """By how much terms that were chosen on the same samples understate each output's error.

        Each fold chooses its own terms. Its error is taken beside its own estimate, so a fold
        that fits much worse than all samples do is not held against them.
        """
        folds, ratios = min(len(data), 20 if len(data) < 500 else 10), []
        fold = self.rng.permutation(len(data)) % folds
        for k in range(folds):
            train, test = data[fold != k], data[fold == k]
            fit = self._solved(self._select(train)[0], train)
            missed = Errors().add(fit.basis(test.x) @ fit.coefficients - test.y, test.weights)
            ratios.append(missed.rms**2 / (fit.left_out().rms ** 2 + 1e-300))
            if (k + 1) * len(test) >= 256:
                break
        return np.clip(np.sqrt(np.mean(ratios, axis=0)), 1, _MOST_FLATTERY)

    def _select(self, data: Samples) -> tuple[Basis, float]:
        probes = self.training.draw(_PROBES, self.rng, _tail_needs(data), _PROBE_REACH)
        found = self.search.run(data.x, data.y, data.weights, probes, self.rng)
        if found[1] > _POOR and self._bounded is not None:
            rival = self._bounded.run(data.x, data.y, data.weights, probes, self.rng)
            return rival if rival[1] < 0.7 * found[1] else found
        return found

    @cached_property
    def _bounded(self) -> Search | None:
        """The search with long tails pressed into a finite range, which bears a high degree."""
        training, scores = self.training, np.linspace(-6, 6, 241)
        laws = training.inputs.by_law(lambda _, law: law.from_scores(scores))
        pressed = scipy.special.ndtr(scores / _PRESSED_SCORE)
        curves = {}
        for i, family in enumerate(training.families):
            if family.has_tails(long=True) and family.points is None:
                values, first = np.unique(laws[i], return_index=True)
                curves[i] = np.array([values, pressed[first]])
        if not curves:
            return None
        families = recurrences(training.inputs, {**training.curves, **curves})
        variables = replace(Variables.of(families), bound=self.search.variables.bound)
        return replace(self.search, variables=variables, limits=[f.safe for f in families])


class _Solved(NamedTuple):
    basis: Basis
    system: LeastSquares
    data: Samples
    last: np.ndarray
    growth: np.ndarray
    """Of each output: its last term, and one more than its mean leverage under the inputs' law."""
    coefficients: np.ndarray

    def left_out(self) -> Errors:
        """Of each sample in a fit without it."""
        errors = Errors()
        for start in range(0, len(self.data), BLOCK_ROWS):
            block = self.data[start : start + BLOCK_ROWS]
            values = self.basis(block.x)
            own = self.system.leverage(values * np.sqrt(block.weights)[:, None])[self.last].T
            residual = values @ self.coefficients - block.y
            errors.add(residual / np.maximum(1 - own, 1e-9), block.weights, block.y)
        return errors


def _tail_needs(data: Samples) -> np.ndarray:
    """Before there is a basis: how strongly each input goes with a few of the outputs."""
    y = data.y[:, :: max(data.y.shape[1] // 32, 1)]
    x, y = ((v - v.mean(axis=0)) / np.maximum(v.std(axis=0), 1e-300) for v in (data.x, y))
    return 0.1 / x.shape[1] + np.mean((x.T @ y / len(x)) ** 2, axis=1)
