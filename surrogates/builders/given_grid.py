"""Polynomial chaos on a user's own quadrature rule."""

from itertools import count

import numpy as np

from appf_uq.samplers.models import Model, evaluate_all

from ..expansion import Expansion, finish
from ..polynomials.basis import Basis
from ..polynomials.chaospy_import import checked_rule, is_exact
from ..polynomials.terms import hyperbolic, total_degree
from .regression import Regression
from .validation import validate_expansion


def fit_on_rule(model: Model, plan: Regression) -> Expansion:
    """Projection, c = Σ w·y·ψ, where the rule is exact for the basis. Else least squares."""
    training, options = plan.training, plan.options
    x, weights = checked_rule(options.quadrature, training.inputs)
    basis = plan.full or _largest_exact_basis(plan, x, weights)
    values = basis(x)
    if is_exact(basis, x, weights):
        to_coefficients = values.T * weights
    elif np.linalg.matrix_rank(scaled := values * np.sqrt(abs(weights))[:, None]) == len(basis):
        to_coefficients = np.linalg.pinv(scaled) * np.sqrt(abs(weights))
    else:
        raise ValueError(
            f"The rule's {len(x):,} points do not determine the {len(basis):,} terms. Raise its "
            "order, or lower the expansion's."
        )
    y = evaluate_all(model, x, "the quadrature rule")
    training.admit(x, y, np.zeros(len(x)))
    coefficients = to_coefficients @ (y - y[0])
    coefficients[0] += y[0]
    errors = validate_expansion(training, model, basis, coefficients, options.validation, plan.rng)
    return finish(training, basis, coefficients, errors)


def _largest_exact_basis(plan: Regression, x: np.ndarray, weights: np.ndarray) -> Basis:
    search, found = plan.search, None
    for degree in count(1):
        terms = tuple(sorted(hyperbolic(search.limits, degree), key=total_degree))
        basis = Basis(search.variables, terms)
        if len(basis) > len(x) or len(basis) == len(found or ()) or not is_exact(basis, x, weights):
            break
        found = basis
    if found is None:
        raise ValueError(
            "The rule does not integrate even the squares of these inputs, so it sets no degree. "
            "Make it from inputs.to_chaospy() with a higher order, or give a degree."
        )
    return found
