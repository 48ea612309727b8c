"""Expansions and quadrature rules that were made with chaospy."""

from typing import Any

import numpy as np

from appf_uq.samplers import Inputs

from .basis import Basis, Variables
from .terms import Term, shifted, total_degree

_ROUND_OFF = 1e-6


def basis_of(expansion: Any, variables: Variables, limits: list[int], inputs: Inputs) -> Basis:
    """The same space of polynomials, in the terms that are evaluated here."""
    if not hasattr(expansion, "exponents") or expansion.ndim != 1:
        raise ValueError(
            f"expansion must come from chaospy.generate_expansion, not be {expansion!r}."
        )
    columns = [int(name[1:]) for name in expansion.names]
    if max(columns) >= len(inputs):
        raise ValueError(
            f"The expansion has q{max(columns)}, but there are only {len(inputs):,} inputs. "
            "Make it from inputs.to_chaospy()."
        )
    powers = expansion.exponents[np.any(expansion.coefficients, axis=1)].tolist()
    terms = {
        tuple(sorted((v, k) for v, k in zip(columns, row, strict=True) if k)) for row in powers
    }
    below = list(terms)
    while below:  # A centred polynomial may lack the lower powers.
        term = below.pop()
        lower = {shifted(term, variable, -1) for variable, _ in term} - terms
        terms |= lower
        below += lower
    for variable, degree in (pair for term in terms for pair in term if pair[1] > limits[pair[0]]):
        raise ValueError(
            f"The expansion has degree {degree} in {inputs.names[variable]!r}, which bears "
            f"{limits[variable]} at most. Lower it."
        )
    basis = Basis(variables, tuple(sorted(terms, key=lambda term: (total_degree(term), term))))
    if len(basis) == len(expansion):
        return basis
    return Basis(variables, _used_terms(expansion, columns, basis, inputs))


def _used_terms(
    expansion: Any, columns: list[int], basis: Basis, inputs: Inputs
) -> tuple[Term, ...]:
    x = inputs.sample(4 * len(basis) + 64, rng=0)
    weights = abs(np.linalg.lstsq(basis(x), expansion(*x.T[columns]).T, rcond=None)[0])
    used = (weights > _ROUND_OFF * weights.max(axis=0)).any(axis=1)
    if used.sum() != len(expansion) or not used[0]:
        raise ValueError(
            "The expansion lacks the constant, or skips terms without being orthogonal under the "
            "inputs' law. Make it from inputs.to_chaospy(), and keep its first term."
        )
    return tuple(term for term, kept in zip(basis.terms, used, strict=True) if kept)


def checked_rule(quadrature: Any, inputs: Inputs) -> tuple[np.ndarray, np.ndarray]:
    """(points, inputs) nodes, and their weights."""
    try:
        nodes, weights = (np.asarray(each, float) for each in quadrature)
    except (TypeError, ValueError):
        nodes = weights = np.zeros(0)
    if np.atleast_2d(nodes).shape != (len(inputs), weights.size) or not weights.size:
        raise ValueError(
            f"quadrature must be nodes of shape ({len(inputs)}, points) and their weights, as "
            "chaospy.generate_quadrature gives them for inputs.to_chaospy()."
        )
    return np.atleast_2d(nodes).T.copy(), weights.ravel()


def is_exact(basis: Basis, x: np.ndarray, weights: np.ndarray) -> bool:
    """Whether a rule finds these terms orthonormal, so that projection does not alias."""
    values = basis(x)
    return bool(abs(values.T * weights @ values - np.eye(len(basis))).max() < _ROUND_OFF)
