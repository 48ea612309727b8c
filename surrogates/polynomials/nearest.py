"""The plain polynomial that is nearest to a surrogate, in a size that chaospy can integrate."""

import numpy as np
import scipy

from appf_uq.samplers import Inputs
from appf_uq.samplers.models import Model

from ..integration_points import input_draws
from .basis import Basis, Variables
from .recurrence import recurrences
from .terms import Term, shifted, total_degree

_FURTHER_TERMS = 250
"""Beside one for each input."""
_ROUNDS, _LEADING_INPUTS, _MOST_DEGREE = 6, 40, 6
_LEAST_SAMPLES = 4096


def nearest_polynomial(model: Model, inputs: Inputs) -> tuple[Basis, np.ndarray, np.ndarray]:
    """Its terms, its coefficients, and each output's root-mean-square distance on fresh samples.

    The terms grow in rounds, by the neighbours that correlate most with what is still missed. Each
    has its lower terms too, so that there are no more monomials than terms.
    """
    families = recurrences(inputs)
    variables, limits = Variables.of(families), [min(f.safe, _MOST_DEGREE) for f in families]
    count = max(_LEAST_SAMPLES, 4 * len(inputs))
    x, fresh = (np.vstack(list(input_draws(inputs, count, len(inputs), seed))) for seed in (0, 1))
    y, truth = model(x), model(fresh)
    terms: list[Term] = [(), *(((k, 1),) for k, limit in enumerate(limits) if limit)]
    spread, best = np.maximum(y.std(axis=0), 1e-9 * abs(y).max(axis=0) + 1e-300), None
    for _ in range(_ROUNDS + 1):
        basis = Basis(variables, tuple(terms))
        values = basis(x)
        gram = values.T @ values + 1e-9 * np.eye(len(basis))
        coefficients = scipy.linalg.solve(gram, values.T @ (y - y[0]), assume_a="pos")
        coefficients[0] += y[0]
        distance = np.sqrt(np.mean((basis(fresh) @ coefficients - truth) ** 2, axis=0))
        if best and np.sum((distance / spread) ** 2) > 0.98 * np.sum((best[2] / spread) ** 2):
            break
        best = basis, coefficients, distance
        if not (offered := _neighbours(terms, limits, coefficients / spread)):
            break
        missed = (y - values @ coefficients) / spread
        values = Basis(variables, offered)(x)
        gains = np.sum((values.T @ missed) ** 2, axis=1) / (np.sum(values**2, axis=0) + 1e-300)
        terms += [offered[k] for k in np.argsort(-gains)[: _FURTHER_TERMS // _ROUNDS]]
    assert best is not None
    return best


def _neighbours(terms: list[Term], limits: list[int], sizes: np.ndarray) -> tuple[Term, ...]:
    known, by_size = set(terms), np.argsort(-np.sum(sizes**2, axis=1))
    linear = [terms[k][0][0] for k in by_size if total_degree(terms[k]) == 1]
    leading = linear[:_LEADING_INPUTS]
    parents = [term for term in terms if {v for v, _ in term} <= {*leading}]
    raised = {shifted(term, variable, 1) for term in parents for variable in leading} - known
    return tuple(
        sorted(
            term
            for term in raised
            if all(k <= limits[v] and shifted(term, v, -1) in known for v, k in term)
        )
    )
