"""Sparse, adaptive choice of an expansion's terms and degree.

Candidates start at degree 2 and grow around the terms that earn their place, so a high degree is
reached in the inputs that need it without ever listing a full basis.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

from .basis import Basis, Variables
from .pursuit import Fit, pursue
from .terms import Term, shifted, total_degree

_SKETCH = 32  # random mixtures of the outputs that stand in for all of them
_CANDIDATES = 3000
_DIRECTIONS = 24
_FEW_INPUTS = 12  # up to here, products of single inputs are as cheap as combinations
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
        s = variables(x)

        spread = np.sum(targets**2) / samples
        sizes: dict[Term, float] = {term: strength[term[0][0]] for term in kept[1:]}
        base = self._first_candidates(variables, strength)
        best: tuple[float, list[Term]] = (np.inf, [])
        candidates, stalled = base, 0
        for _ in range(_ROUNDS):
            pool = [term for term in dict.fromkeys(candidates) if self._allows(term, variables)]
            pool = sorted(set(pool).difference(kept))
            if not pool or not spread:
                break
            rows, importance, error = pursue(
                start,
                Basis(variables, tuple(pool)).at(s) * root,
                np.array([_prior(term) for term in pool]),
                max_terms=min(self.max_terms, max(int(0.8 * samples), len(kept))),
                enough=1e-24 * spread,
            )
            chosen = [pool[row] for row in rows]
            stalled = 0 if error < 0.8 * best[0] else stalled + 1
            if error < 0.98 * best[0]:
                best = (error, chosen)
            if stalled == (1 if samples > 1000 else 2) or error <= 1e-24 * spread:
                break
            found = sizes | dict(zip(chosen, importance, strict=True))
            candidates = [*chosen, *best[1], *self._neighbours(found, strength, variables), *base]
        terms = sorted([*kept, *best[1]], key=lambda term: (total_degree(term), term))
        if not any(v >= variables.inputs for term in terms for v, _ in term):
            variables = self.variables
        error = float(np.sqrt(best[0] / spread)) if np.isfinite(best[0]) else 0.0
        return Basis(variables, tuple(terms)), error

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
        bundles = [list(bundle) for bundle in bundles if len(bundle) > _FEW_INPUTS]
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
            for variable, step in _steps(term, leading):
                neighbour = shifted(term, variable, step)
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


def _steps(term: Term, leading: Sequence[int]) -> Iterator[tuple[int, int]]:
    """Steps of two get past the missing odd or even terms of a symmetric response."""
    for variable, _ in term:
        yield from ((variable, -1), (variable, 1), (variable, 2))
    own = {variable for variable, _ in term}
    yield from ((variable, 1) for variable in leading if variable not in own)
    yield from ((variable, 2) for variable in leading[:8] if variable not in own)


def _prior(term: Term) -> float:
    """Of two terms that fit alike, prefer the simpler: the other is more often a coincidence."""
    return 0.9 ** (total_degree(term) + len(term))
