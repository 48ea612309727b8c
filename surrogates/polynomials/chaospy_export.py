"""Expansions as chaospy's own polynomials."""

import math
from typing import Any

import numpy as np

from appf_uq.base.words import listing
from appf_uq.samplers import Inputs
from appf_uq.samplers.laws.chaospy_joints import chaospy as chaospy
from appf_uq.samplers.laws.discretising import discretise
from appf_uq.samplers.laws.marginals import Atoms

from ..indices.groups import copulas
from ..model_runs import warn
from .basis import Basis, Variables
from .terms import Term, shifted

_EXACT_MONOMIALS = 3000
"""Beside one for each input. ``chaospy.E`` takes seconds for so many."""
_MAX_VALUES = 5 * 10**7

_Monomials = dict[Term, float]


class Exported(tuple[Any, Any]):
    """A chaospy polynomial and its law, as a pair."""

    error: Any
    """By output, its root-mean-square distance from the surrogate. Zero where it is exact."""

    @classmethod
    def of(cls, basis: Basis, coefficients: np.ndarray, inputs: Inputs, error: Any) -> "Exported":
        found = cls((polynomial(basis, coefficients), through_curves(inputs, basis).to_chaospy()))
        found.error = error
        return found


def polynomial(basis: Basis, coefficients: np.ndarray) -> Any:
    """One polynomial per column of ``coefficients``, with ``q0, q1, ...`` for the inputs."""
    variables = basis.variables
    if _monomials(basis) * coefficients.shape[1] > _MAX_VALUES:
        raise ValueError(
            f"As a chaospy polynomial this has about {_monomials(basis):,} monomials for each of "
            f"{coefficients.shape[1]:,} outputs, which is too many. Name fewer outputs."
        )
    sums: dict[Term, Any] = {}
    for term, row in zip(basis.terms, coefficients, strict=True):
        product: _Monomials = {(): 1.0}
        for variable, degree in term:
            product = _multiply(product, _one_variable(variables, variable, degree))
        for monomial, weight in product.items():
            sums[monomial] = sums.get(monomial, 0.0) + weight * row
    exponents = np.zeros((len(sums), variables.inputs), dtype=int)
    for row, monomial in zip(exponents, sums, strict=True):
        for variable, power in monomial:
            row[variable] = power
    return chaospy().polynomial_from_attributes(
        exponents,
        list(sums.values()),
        names=tuple(f"q{i}" for i in range(variables.inputs)),
        retain_names=True,
    )


def through_curves(inputs: Inputs, basis: Basis) -> Inputs:
    """The law of the polynomial's variables."""
    if not basis.variables.curves:
        return inputs
    laws = dict(zip(inputs.names, inputs.marginals, strict=True))
    for i, curve in basis.variables.curves:
        measure = discretise(inputs.marginals[i])
        values, which = np.unique(np.interp(measure.nodes, *curve), return_inverse=True)
        laws[inputs.names[i]] = Atoms(values, np.cumsum(np.bincount(which, measure.weights)))
    names = listing([inputs.names[i] for i, _ in basis.variables.curves])
    warn(f"The polynomial and the law are in surrogate.curves of {names}, not in the input itself.")
    return Inputs(laws, copula=copulas(inputs))


def is_plain(basis: Basis) -> bool:
    """Whether it is a polynomial everywhere, and one of a size that chaospy can integrate."""
    few = _monomials(basis) <= _EXACT_MONOMIALS + basis.variables.inputs
    return few and basis.variables.bound is None


def _monomials(basis: Basis) -> int:
    variables = basis.variables
    mixed = np.count_nonzero(variables.directions.any(axis=1))
    power = max(sum(k for v, k in term if v >= variables.inputs) for term in basis.terms)
    factors = {
        tuple(p for p in t if p[0] < variables.inputs)
        for t in basis.terms
        if t and t[-1][0] >= variables.inputs
    }
    return int(len(basis) + math.comb(mixed + power, power) + mixed * len(factors))


def _one_variable(variables: Variables, variable: int, degree: int) -> _Monomials:
    weights = np.zeros(variables.inputs)
    if variable < variables.inputs:
        weights[variable] = 1.0
    else:
        weights = variables.directions[:, variable - variables.inputs]
    slopes = weights / variables.std
    s: _Monomials = {((int(i), 1),): slopes[i] for i in np.flatnonzero(slopes)}
    a, b, offset = variables.a[variable], variables.b[variable], -slopes @ variables.mean
    below: _Monomials = {}
    current: _Monomials = {(): 1.0}
    for k in range(degree):
        raised = _multiply(current, s | {(): offset - a[k]})
        for monomial, weight in below.items():
            raised[monomial] -= b[k - 1] * weight
        below, current = current, {monomial: w / b[k] for monomial, w in raised.items()}
    return current


def _multiply(left: _Monomials, right: _Monomials) -> _Monomials:
    product: _Monomials = {}
    for first, weight in left.items():
        for second, other in right.items():
            monomial = first
            for variable, power in second:
                monomial = shifted(monomial, variable, power)
            product[monomial] = product.get(monomial, 0.0) + weight * other
    return product
