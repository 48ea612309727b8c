"""Sparse, adaptive choice of an expansion's terms and degree.

Candidates start at degree 2 and grow around the terms that earn their place, so a high degree is
reached in the inputs that need it without ever listing a full basis.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations, combinations_with_replacement

import numpy as np

from .basis import Basis, Variables
from .pursuit import Fit, corrected_error, pursue
from .terms import Term, count_hyperbolic, hyperbolic, shifted, total_degree

_SKETCH = 32  # random mixtures of the outputs that stand in for all of them
_CANDIDATES = 3000
_DIRECTIONS = 24
_FEW_INPUTS = 12  # up to here, every cubic term is a candidate from the start
_ROUNDS = 12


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

    def run(
        self,
        x: np.ndarray,
        y: np.ndarray,
        weights: np.ndarray,
        probes: np.ndarray,
        rng: np.random.Generator,
    ) -> tuple[Basis, float]:
        """The best basis, and its estimated error relative to the outputs' spread."""
        samples, weights = len(x), weights / weights.mean()
        root = np.sqrt(np.r_[weights, np.ones(len(probes))])
        targets = self._sketch(y, weights, rng) * root[:samples, None]
        x = np.vstack([x, probes])
        linear: list[Term] = [((i, 1),) for i, limit in enumerate(self.limits) if limit]
        affordable = samples > 1.1 * len(linear) + 10 and len(linear) < self.max_terms
        # A term that matters to one output in thousands would lose on the average error.
        kept: list[Term] = [(), *linear] if affordable and y.shape[1] > _SKETCH else [()]
        variables = self.variables
        start, triangle = Fit.of(Basis(variables, tuple(kept))(x).T * root, targets)
        strength = np.zeros(len(self.limits))
        if affordable and linear:
            full = start
            if len(kept) == 1:
                full, triangle = Fit.of(Basis(variables, ((), *linear))(x).T * root, targets)
            slopes = self._slopes(triangle, full.functions[:, :samples] @ targets)
            strength = np.sum(slopes**2, axis=1)
            variables = variables.with_directions(self._directions(slopes, variables(x)))
        s, spread = variables(x), np.sum(targets**2) / samples
        if not spread:
            return Basis(self.variables, ((),)), 0.0

        def values(terms: Sequence[Term]) -> np.ndarray:
            return Basis(variables, tuple(terms)).at(s) * root

        exact = 1e-24 * spread
        error, terms = self._grow(start, kept, values, variables, strength, exact)
        # Where every term matters a little, none stands out, but a full basis has nothing to pay.
        for full_terms in self._full_bases(min(int(0.8 * samples), self.max_terms, 500)):
            if error > exact:
                fit = Fit.of(values(full_terms), targets)[0]
                rival = corrected_error(fit.residual, fit.leverage)
                error, terms = min((error, terms), (rival, full_terms))
        if not any(v >= variables.inputs for term in terms for v, _ in term):
            variables = self.variables
        terms.sort(key=lambda term: (total_degree(term), term))
        return Basis(variables, tuple(terms)), float(np.sqrt(error / spread))

    def _grow(
        self,
        start: Fit,
        kept: list[Term],
        values: Callable[[Sequence[Term]], np.ndarray],
        variables: Variables,
        strength: np.ndarray,
        exact: float,
    ) -> tuple[float, list[Term]]:
        """Choose among candidates, then among their neighbours, while the error falls."""
        samples = len(start.residual)
        most = min(self.max_terms, int(0.8 * samples))
        sizes: dict[Term, float] = {term: strength[term[0][0]] for term in kept[1:]}
        candidates = base = self._first_candidates(variables, strength)
        least, best, stalled = corrected_error(start.residual, start.leverage), list[Term](), 0
        for _ in range(_ROUNDS):
            pool = sorted(t for t in set(candidates).difference(kept) if self._allows(t, variables))
            if not pool or least <= exact or stalled == (1 if samples > 1000 and kept[1:] else 2):
                break
            rows, importance, error = pursue(
                start, values(pool), _kinds(pool, variables), max_terms=most, enough=exact
            )
            # A term that entered early can be left with nothing to explain by later ones.
            found = {pool[row]: size for row, size in zip(rows, importance, strict=True)}
            found = {term: size for term, size in found.items() if size > 100 * exact}
            stalled = 0 if error < 0.8 * least else stalled + 1
            if error < 0.98 * least:
                least, best = error, list(found)
            neighbours = self._neighbours(sizes | found, strength, variables)
            candidates = [*found, *best, *neighbours, *base]
        return least, [*kept, *best]

    def _full_bases(self, most: int) -> Iterator[list[Term]]:
        for degree in range(1, min(self.degree, 12) + 1):
            if (
                count_hyperbolic(self.limits, degree, q=self.q, interactions=self.interactions)
                > most
            ):
                return
            yield list(hyperbolic(self.limits, degree, q=self.q, interactions=self.interactions))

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

    def _slopes(self, triangle: np.ndarray, projected: np.ndarray) -> np.ndarray:
        from scipy.linalg import solve_triangular

        slopes = np.zeros((len(self.limits), projected.shape[1]))
        slopes[np.asarray(self.limits) > 0] = solve_triangular(triangle.T, projected)[1:]
        return slopes

    def _directions(self, slopes: np.ndarray, s: np.ndarray) -> np.ndarray:
        """The uncorrelated combinations of inputs that move the outputs most."""
        bundles = [range(len(slopes))] if self.bundles is None else self.bundles
        bundles = [list(bundle) for bundle in bundles if len(bundle) > 4]
        found = [np.zeros((len(slopes), 0))]
        if self.q < 1 or self.interactions is not None or self.degree < 2:
            return found[0]  # a combination would bring in the products that were ruled out
        for bundle in bundles:
            effect = s[bundle].T @ slopes[bundle]
            _, sizes, mixtures = np.linalg.svd(effect - effect.mean(axis=0), full_matrices=False)
            count = min(
                int(np.sum(sizes > 1e-3 * sizes[0])),
                max(2, _DIRECTIONS // len(bundles)),
                len(bundle) // 3,
            )
            directions = np.zeros((len(slopes), count))
            directions[bundle] = slopes[bundle] @ mixtures[:count].T / sizes[:count]
            found.append(directions * np.sqrt(s.shape[1]))
        return np.hstack(found)

    def _first_candidates(self, variables: Variables, strength: np.ndarray) -> list[Term]:
        ranked = [int(i) for i in np.argsort(-strength, kind="stable") if self.limits[i]]
        combined = range(variables.inputs, len(variables.a))
        paired = [ranked[: 50 if len(ranked) <= 50 else 30], combined]
        if self.bundles is not None:
            paired.append([*combined, *ranked[:6]])
        terms: list[Term] = [((i, 1),) for i in ranked]
        terms += [((i, 2),) for i in ranked[:1000]]
        terms += [((i, k),) for i in ranked[:30] for k in (3, 4)]
        for members in paired:
            terms += [
                shifted(((i, 1),), j, 1) for i, j in combinations_with_replacement(members, 2)
            ]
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
        for term in sorted(sizes, key=sizes.__getitem__, reverse=True)[:400]:
            for variable, neighbour in _steps(term, leading):
                promise[neighbour] = promise.get(neighbour, 0.0) + sizes[term] * share[variable]
        allowed = (term for term in promise if term not in sizes and self._allows(term, variables))
        return sorted(allowed, key=promise.__getitem__, reverse=True)[:_CANDIDATES]

    def _allows(self, term: Term, variables: Variables) -> bool:
        if not term or (self.interactions is not None and len(term) > self.interactions):
            return False
        if sum(k**self.q for _, k in term) > self.degree**self.q + 1e-9:
            return False
        if any(v < variables.inputs and k > self.limits[v] for v, k in term):
            return False
        if term[-1][0] < variables.inputs:
            return True
        if self.bundles is None:  # only plain quadratics keep closed-form indices per input
            return term[0][0] >= variables.inputs and total_degree(term) == 2
        return total_degree(term) > 1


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
