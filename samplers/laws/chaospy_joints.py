"""Marginals and their correlation as one of chaospy's joint distributions, and back."""

import logging
import math
from collections.abc import Sequence
from functools import cache, cached_property
from types import ModuleType
from typing import Any

import numpy as np
import scipy

from .discretising import discretise, three_terms
from .law_tables import scipy_family
from .marginals import Marginal, Normal, as_marginal, distinct, plainest

_MAX_DEGREE = 64


def chaospy() -> ModuleType:
    """Import chaospy, undoing its change of the root logger."""
    root = logging.getLogger()
    level, handlers = root.level, list(root.handlers)
    import chaospy

    root.setLevel(level)
    for handler in set(root.handlers).difference(handlers):
        root.removeHandler(handler)
        handler.close()
    return chaospy


def chaospy_joint(marginals: Sequence[Marginal], correlation: np.ndarray | None) -> Any:
    """``correlation`` is that of the normal scores, or None for independent inputs."""
    cp = chaospy()
    laws, index = distinct(marginals)
    laws = list(map(plainest, laws))
    # Each column needs its own object: chaospy reads a repeated one as the same variable.
    joint = cp.J(*(_marginal(laws[k]) for k in index))
    if correlation is None:
        return joint
    # chaospy needs a Cholesky factor, which perfectly correlated inputs lack.
    dependent = cp.Nataf(joint, correlation + 1e-11 * np.eye(len(correlation)))
    dependent._mom = _SampledMoments(marginals, correlation)  # noqa: SLF001 (its documented hook)
    return dependent


class _SampledMoments:
    """chaospy has no moments under a copula. With these, from Sobol points, ``chaospy.E`` works."""

    def __init__(self, marginals: Sequence[Marginal], correlation: np.ndarray) -> None:
        self._marginals, self._correlation = marginals, correlation

    @cached_property
    def _draws(self) -> np.ndarray:
        variances, axes = np.linalg.eigh(self._correlation)
        count = 2**16 if len(axes) <= 256 else 2**13
        levels = scipy.stats.qmc.Sobol(len(axes), rng=0).random(count) + 2.0**-31
        scores = (axes * np.sqrt(variances.clip(0)))[:, ::-1] @ scipy.special.ndtri(levels).T
        return np.array(
            [law.from_scores(z) for law, z in zip(self._marginals, scores, strict=True)]
        )

    def __call__(self, powers: np.ndarray, **_: Any) -> float:
        factors = (self._draws[k] ** int(powers[k]) for k in np.flatnonzero(powers))
        return float(np.mean(math.prod(factors)))


def chaospy_parts(joint: Any) -> tuple[list[Marginal], Any]:
    """The inverse of ``chaospy_joint``. A copula that is not Gaussian comes as it is."""
    cp, covariance, copula = chaospy(), None, None
    if not isinstance(joint, cp.Distribution):
        raise ValueError(f"Give a distribution such as chaospy.J(...), not {joint!r}.")
    if isinstance(joint, cp.MvNormal):
        covariance = cp.Cov(joint)
        laws = list(map(Normal, cp.E(joint), np.sqrt(covariance.diagonal())))
    else:
        if isinstance(joint, cp.Nataf):
            joint, covariance = joint._repr_args  # noqa: SLF001 (it has no public accessor)
        elif isinstance(joint, cp.CopulaDistribution):
            joint, copula = joint._repr_args[0], joint  # noqa: SLF001
        if joint.stochastic_dependent:
            raise ValueError(
                f"The parts of {joint} depend on each other, but not through a copula. Give one, "
                "such as chaospy.Nataf(chaospy.J(...), matrix), or make every input "
                "Uniform(0, 1) and let the model begin with x = distribution.inv(x.T).T."
            )
        laws = [joint[k] for k in range(len(joint))] if len(joint) > 1 else [joint]
    marginals = [plainest(as_marginal(law)) for law in laws]
    if covariance is None:
        return marginals, copula
    std = np.sqrt(np.diagonal(covariance))
    return marginals, np.clip(covariance / np.outer(std, std), -1, 1)


def _marginal(marginal: Marginal) -> Any:
    cp = chaospy()
    family, given = scipy_family(marginal) or ("", dict[str, float]())
    loc, scale = given.get("loc", 0.0), given.get("scale", 1.0)
    if family == "norm":
        return cp.Normal(loc, scale)
    if family == "uniform":
        return cp.Uniform(loc, loc + scale)
    if family == "beta":
        return cp.Beta(given["a"], given["b"], loc, loc + scale)
    if family in ("gamma", "expon"):
        return cp.Gamma(given.get("a", 1.0), scale, loc)
    low, high = marginal.from_scores([-7.0, 7.0])

    @cache
    def weighted_values() -> tuple[np.ndarray, np.ndarray]:
        if not np.isfinite(marginal.std()):
            raise ValueError(f"{marginal!r} has no finite variance. Truncate it.")
        measure = discretise(marginal)
        return measure.nodes, measure.weights

    @cache
    def recurrence() -> np.ndarray:
        nodes, weights = weighted_values()
        a, b = three_terms(nodes, weights, _MAX_DEGREE)[:2]
        a[len(nodes) :] = nodes[0]  # a rule's spare points, of no weight, stay at a possible value
        return np.c_[a, np.r_[1.0, b[:-1] ** 2]]

    return cp.UserDistribution(
        cdf=marginal.cdf,
        pdf=marginal.pdf,
        ppf=lambda level: np.clip(marginal.ppf(level), low, high),
        lower=lambda: low,
        upper=lambda: high,
        mom=lambda power: weighted_values()[1] @ weighted_values()[0] ** power.item(),
        ttr=lambda k: tuple(recurrence()[k.item()]),
    )
