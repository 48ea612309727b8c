"""Sparse, adaptive choice of an expansion's terms and degree.

Candidates start at degree 2 and grow around the terms that earn their place, so a high degree is
reached in the inputs that need it without ever listing a full basis.

The scheme follows Blatman and Sudret (2011), and the growth Jakeman, Eldred and Sargsyan (2015).
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain, combinations, combinations_with_replacement, compress, islice

import numpy as np

from ..polynomials.basis import Basis, Variables
from ..polynomials.terms import Term, count_hyperbolic, hyperbolic, shifted, total_degree
from .directions import LinearFit, directions, leaders
from .pursuit import EXACT, Fit, corrected_errors, pursue, score

_SKETCH = 32  # random mixtures of the outputs that stand in for all of them
_CANDIDATES = 3000
_SHARPENINGS = 6
_FEW_INPUTS = 12  # up to here, every cubic term is a candidate from the start
_ROUNDS = 12
_SEEN_SHARE = 0.25


@dataclass(frozen=True, eq=False)
class Search:
    """The terms that may be chosen, and when to stop."""

    variables: Variables
    limits: Sequence[int]
    """The highest degree of each input."""
    bundles: Sequence[Sequence[int]] | None
    """Sets of inputs that combinations must keep apart; None where all are independent."""
    degree: int
    q: float
    interactions: int | None
    max_terms: int
    same_unit: bool
    mild: range = range(0)
    """Inputs that are known to act almost linearly: they reach degree 2, in terms up to cubic."""
    leading: tuple[int, ...] = ()
    """Inputs that stay out of the combinations."""
    seldom: frozenset[int] = frozenset()
    """Inputs with long tails or rare values. Samples may never show two of those together."""
    discrete: frozenset[int] = frozenset()

    @property
    def is_orthonormal(self) -> bool:
        """Whether the terms in plain inputs are so under the law that the samples follow."""
        return self.bundles is None and not self.mild

    @property
    def _minds_the_unseen(self) -> bool:
        """Probes can miss seldom values, and the terms' known norms then stand in for them."""
        return self.is_orthonormal and bool(self.seldom)

    def run(
        self,
        x: np.ndarray,
        y: np.ndarray,
        weights: np.ndarray,
        probes: tuple[np.ndarray, np.ndarray],
        rng: np.random.Generator,
    ) -> tuple[Basis, float]:
        """The best basis, and its estimated error relative to the outputs' spread."""
        samples, weights = len(x), weights / weights.mean()
        root = np.sqrt(np.r_[weights, probes[1] / probes[1].mean()])
        targets = self._sketch(y, weights, rng) * root[:samples, None]
        x = np.vstack([x, probes[0]])
        linear: list[Term] = [((i, 1),) for i, limit in enumerate(self.limits) if limit]
        affordable = samples > 1.1 * len(linear) + 10 and len(linear) < self.max_terms
        # A term that matters to one output in thousands would lose on the average error.
        kept: list[Term] = [(), *linear] if affordable and y.shape[1] > _SKETCH else [()]
        search, variables, spread = self, self.variables, np.sqrt(np.mean(targets**2))
        if not spread:
            return Basis(self.variables, ((),)), 0.0
        targets /= spread

        start, triangle = Fit.of(Basis(variables, tuple(kept))(x).T * root, targets)
        strength = np.zeros(len(self.limits))
        if affordable and linear:
            full = start
            if len(kept) == 1:
                full, triangle = Fit.of(Basis(variables, ((), *linear))(x).T * root, targets)
            fitted = LinearFit(full, triangle, targets, np.asarray(self.limits) > 0)
            strength = np.sum(fitted.slopes() ** 2, axis=1)
            search = replace(self, leading=tuple(dict.fromkeys([*leaders(strength), *self.mild])))
            variables = search.combine(fitted, x, root)
        s = variables(x)

        def values(terms: Sequence[Term]) -> np.ndarray:
            return Basis(variables, tuple(terms)).at(s) * root

        errors, terms = search.grow(start, kept, values, variables, strength)
        # Where every term matters a little, none stands out, but a full basis has nothing to pay.
        for full_terms in self._full_bases(min(int(0.8 * samples), self.max_terms, 500)):
            if errors.max() > EXACT:
                full_terms, at_samples = self._seen(full_terms, values(full_terms), samples)
                fit, triangle = Fit.of(at_samples, targets)
                unseen = np.sum(np.diag(triangle) ** -2.0) * self._minds_the_unseen
                rival = corrected_errors(fit.residual, fit.leverage, unseen)
                if score(rival) < score(errors):
                    errors, terms = rival, full_terms
        if not any(v >= variables.inputs for term in terms for v, _ in term):
            variables = self.variables
        terms.sort(key=lambda term: (total_degree(term), term))
        return Basis(variables, tuple(terms)), float(np.sqrt(errors.mean()))

    def is_full(self, basis: Basis) -> bool:
        """Whether a basis holds all terms up to its degree, so that the data hardly shaped it."""
        return any(set(terms) == set(basis.terms) for terms in self._full_bases(len(basis)))

    def grow(
        self,
        start: Fit,
        kept: list[Term],
        values: Callable[[Sequence[Term]], np.ndarray],
        variables: Variables,
        strength: np.ndarray,
    ) -> tuple[np.ndarray, list[Term]]:
        """Choose among candidates, then among their neighbours, while the error falls."""
        samples = len(start.residual)
        most = min(self.max_terms, int(0.8 * samples))
        sizes: dict[Term, float] = {term: strength[term[0][0]] for term in kept[1:]}
        candidates = base = self._first_candidates(variables, strength)
        least, best, stalled = corrected_errors(start.residual, start.leverage), list[Term](), 0
        for _ in range(_ROUNDS):
            pool = sorted(t for t in set(candidates).difference(kept) if self._allows(t))
            if (
                not pool
                or least.max() <= EXACT
                or stalled == (1 if samples > 1000 and kept[1:] else 2)
            ):
                break
            pool, pooled = self._seen(pool, values(pool), samples)
            if not pool:
                break
            rows, importance, errors = pursue(
                start, pooled, _kinds(pool, variables), most, orthonormal=self._minds_the_unseen
            )
            # A term that entered early can be left with nothing to explain by later ones.
            found = {pool[row]: size for row, size in zip(rows, importance, strict=True)}
            found = {term: size for term, size in found.items() if size > 100 * EXACT}
            stalled = 0 if score(errors) < 0.8 * score(least) else stalled + 1
            if score(errors) < 0.98 * score(least):
                least, best = errors, list(found)
            neighbours = self._neighbours(sizes | found, strength, variables)
            candidates = [*found, *best, *neighbours, *base]
        return least, [*kept, *best]

    def _seen(
        self, terms: list[Term], values: np.ndarray, samples: int
    ) -> tuple[list[Term], np.ndarray]:
        """Without terms in a rare value, or in two long tails, whose variance no sample shows."""
        rare = self.seldom & self.discrete
        if len(self.seldom) + len(rare) < 2:
            return terms, values
        seen = np.mean(values[:, :samples] ** 2, axis=1) > _SEEN_SHARE
        seen |= [sum((v in self.seldom) + (v in rare) for v, _ in term) < 2 for term in terms]
        return list(compress(terms, seen)), values[seen]

    def _full_bases(self, most: int) -> Iterator[list[Term]]:
        for degree in range(1, min(self.degree, 12) + 1):
            if (
                count_hyperbolic(self.limits, degree, q=self.q, interactions=self.interactions)
                > most
            ):
                return
            terms = hyperbolic(self.limits, degree, q=self.q, interactions=self.interactions)
            yield [(), *filter(self._allows, terms)]

    def _sketch(self, y: np.ndarray, weights: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """A few columns whose residual has, on average, the norm of the scaled outputs' own."""
        mixing = np.eye(y.shape[1]) if y.shape[1] <= _SKETCH else None
        centred = y - y[0]
        centred -= weights @ centred / len(y)
        scale = np.sqrt(np.einsum("i,ij,ij->j", weights, centred, centred) / len(y))
        scale[scale <= 1e-13 * np.abs(y[0])] = np.inf
        if self.same_unit and np.isfinite(scale).any():
            # The solver's noise at a stiff node must not count as much as a weak node's swing.
            scale = np.maximum(scale, 0.1 * scale[np.isfinite(scale)].max())
        if mixing is None:
            mixing = rng.standard_normal((y.shape[1], _SKETCH))
        return centred @ (mixing / scale[:, None])

    def combine(self, fitted: LinearFit, x: np.ndarray, root: np.ndarray) -> Variables:
        """The inputs, with their leading combinations.

        What a linear fit misses blurs its slopes, and so the combinations. Fitting their products
        too takes most of that out, and a few such passes sharpen them.
        """
        variables = self.variables
        if self.q < 1 or self.interactions is not None or self.degree < 2:
            return variables  # a combination would bring in the products that were ruled out
        whole = [range(len(self.limits))] if self.bundles is None else self.bundles
        # A sum of a few seldom inputs is as seldom as they are.
        apart = {*self.leading, *(self.seldom if len(self.seldom) <= _FEW_INPUTS else ())}
        bundles = [[i for i in bundle if i not in apart] for bundle in whole]
        samples, inputs = len(fitted.targets), len(self.limits)
        room = min((samples - len(fitted.triangle)) // 4, 300)
        s = variables(x)
        for _ in range(_SHARPENINGS):
            terms = tuple(islice(filter(self._allows, self._products(variables)), room))
            beside = None
            if terms:
                beside = (
                    Basis(variables, terms).at(np.vstack([s, variables.directions.T @ s])) * root
                )
            found = directions(fitted.slopes(beside), s[:inputs, :samples], bundles)
            variables = variables.with_directions(found)
            if not found.size:
                break
        return variables

    def _products(self, variables: Variables) -> Iterator[Term]:
        """Likely terms in the leading inputs and the combinations, the likeliest first."""
        combined = list(range(variables.inputs, len(variables.a)))
        first = [*self.leading[:1], *([] if self.bundles is None else combined[:1])]
        terms: list[Term] = [((v, k),) for v in first for k in range(2, 9)]
        for count, degree in ((6, 1), (6, 2), (12, 1), (6, 3), (12, 2), (24, 1), (6, 4)):
            terms += [shifted(((v, degree),), w, 1) for v in first for w in combined[:count]]
        for members in (combined[:4], self.leading, [*self.leading[:3], *combined[:8]]):
            terms += _pairs(members)
        return iter(dict.fromkeys(terms))

    def _first_candidates(self, variables: Variables, strength: np.ndarray) -> list[Term]:
        ranked = [int(i) for i in np.argsort(-strength, kind="stable") if self.limits[i]]
        combined = range(variables.inputs, len(variables.a))
        paired: list[Sequence[int]] = [ranked[: 50 if len(ranked) <= 50 else 30]]
        paired.append([*combined, *(self.leading if self.bundles is None else ranked[:6])])
        terms: list[Term] = [((i, 1),) for i in ranked]
        terms += [((i, 2),) for i in ranked[:1000]]
        terms += [((i, k),) for i in ranked[:30] for k in (3, 4)]
        terms += [*chain.from_iterable(map(_pairs, paired)), *self._products(variables)]
        if len(ranked) <= _FEW_INPUTS:
            triples = combinations_with_replacement(ranked, 3)
            terms += [shifted(shifted(((i, 1),), j, 1), k, 1) for i, j, k in triples]
        return terms

    def _neighbours(
        self, sizes: dict[Term, float], strength: np.ndarray, variables: Variables
    ) -> list[Term]:
        """Terms one step from the important ones, the most promising first."""
        weight = np.zeros(len(variables.a))
        weight[: len(strength)] = 1e-6 * strength
        for term, size in sizes.items():
            for variable, _ in term:
                weight[variable] += size
        leading = [int(v) for v in np.argsort(-weight, kind="stable")[:40]]
        share = (weight / max(weight.max(), 1e-300)).tolist()
        promise: dict[Term, float] = {}
        for term in sorted(sizes, key=sizes.__getitem__, reverse=True)[:250]:
            for variable, neighbour in _steps(term, leading):
                promise[neighbour] = promise.get(neighbour, 0.0) + sizes[term] * share[variable]
        ranked = sorted(promise, key=promise.__getitem__, reverse=True)
        allowed = (term for term in ranked if term not in sizes and self._allows(term))
        return list(islice(allowed, _CANDIDATES))

    def _allows(self, term: Term) -> bool:
        if not term or (self.interactions is not None and len(term) > self.interactions):
            return False
        mild = sum(k for variable, k in term if variable in self.mild) if self.mild else 0
        if mild and (mild == 3 or total_degree(term) > 3):
            return False
        inputs, size = len(self.limits), 0.0
        for variable, degree in term:
            if variable < inputs and degree > self.limits[variable]:
                return False
            size += degree**self.q
        if size > self.degree**self.q + 1e-9:
            return False
        if term[-1][0] < inputs:
            return True
        if self.bundles is not None:
            return size > 1
        # Only these two forms keep closed-form indices per input.
        if term[0][0] >= inputs:
            return size == 2
        return term[-1][1] == 1 and all(variable in self.leading for variable, _ in term[:-1])


def _pairs(members: Sequence[int]) -> list[Term]:
    return [shifted(((i, 1),), j, 1) for i, j in combinations_with_replacement(members, 2)]


def _steps(term: Term, leading: Sequence[int]) -> Iterator[tuple[int, Term]]:
    """Nearby terms, each with the weakest variable that leads to it.

    Steps of two get past the missing odd or even terms of a symmetric response.
    """
    own = [variable for variable, _ in term]
    yield from ((variable, shifted(term, variable, -1)) for variable in own)
    yield from ((variable, shifted(term, variable, 1)) for variable in {*own, *leading})
    yield from ((variable, shifted(term, variable, 2)) for variable in {*own, *leading[:8]})
    for first, second in combinations(leading[:4], 2):
        yield second, shifted(shifted(term, first, 1), second, 1)


def _kinds(terms: Sequence[Term], variables: Variables) -> np.ndarray:
    """A label for each pattern of degrees, such as a square times another input."""
    labels: dict[tuple[int, ...], int] = {}
    patterns = ((term[-1][0] >= variables.inputs, *sorted(k for _, k in term)) for term in terms)
    return np.array([labels.setdefault(pattern, len(labels)) for pattern in patterns])
