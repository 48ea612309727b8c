"""Orthonormal polynomials of one input, as the coefficients of their three-term recurrence.

The classical families and Gauss's rules are chaospy's. They are kept in the standardised input
``s = (x - mean) / std``, where they are well conditioned. Other laws take Stieltjes's procedure
with reorthogonalisation, since chaospy's has no notion of the degree that a law can bear.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import scipy

from appf_uq.samplers import Inputs, Marginal
from appf_uq.samplers.laws.chaospy_joints import chaospy
from appf_uq.samplers.laws.discretising import discretise, three_terms
from appf_uq.samplers.laws.law_tables import scipy_family

MAX_DEGREE = 64
_TAIL_SCORE = 7.0
_RARE = 0.02
_KURTOSIS_OF_TAILS, _KURTOSIS_OF_LONG_TAILS = 2.9, 3.2  # on either side of a normal's 3

Curves = Mapping[int, np.ndarray]
"""For some inputs, the ``(2, points)`` line through which alone they act, level past its ends."""


@dataclass(frozen=True, eq=False)
class Recurrence:
    """``b[k] p[k+1] = (s - a[k]) p[k] - b[k-1] p[k-1]``, with ``p[0] = 1``.

    ``limit`` is the highest degree that exists (one less than the number of values of a discrete
    input), and ``safe`` the highest whose variance does not come from the extreme tails.
    """

    mean: float
    std: float
    a: np.ndarray
    b: np.ndarray
    limit: int
    safe: int
    curve: np.ndarray | None = None
    """If there is one, all is in terms of its value."""
    points: np.ndarray | None = None
    """Of a discrete input or one with a curve: the values at which a grid may run."""
    rarest: float = 1.0
    """The least probability of a discrete input's values."""

    def has_tails(self, *, long: bool = False) -> bool:
        """Whether seldom drawn values carry much of the polynomials' variance."""
        kurtosis = 1 + self.a[1] ** 2 + self.b[1] ** 2
        least = _KURTOSIS_OF_LONG_TAILS if long else _KURTOSIS_OF_TAILS
        return self.rarest < _RARE or kurtosis > least

    def standardised(self, x: np.ndarray) -> np.ndarray:
        return ((x if self.curve is None else np.interp(x, *self.curve)) - self.mean) / self.std

    def values(self, x: np.ndarray, degree: int) -> np.ndarray:
        """The polynomials up to ``degree`` at ``x``, one column each."""
        s = self.standardised(x)
        p = np.ones((degree + 1, len(s)))
        for k in range(degree):
            below = self.b[k - 1] * p[k - 1] if k else 0.0
            p[k + 1] = ((s - self.a[k]) * p[k] - below) / self.b[k]
        return p.T

    def gauss(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The nodes and weights of the Gauss rule with ``count`` points."""
        squares = np.r_[1.0, self.b[: count - 1] ** 2]
        (nodes,), (weights,) = chaospy().coefficients_to_quadrature([[self.a[:count], squares]])
        nodes[np.abs(nodes) < 1e-13] = 0.0  # so that symmetric rules share their centre
        return self.mean + self.std * nodes, weights

    def gauss_points(self, count: int) -> np.ndarray:
        """Where to run the model for those nodes: at the nearest distinct ``points``, if any."""
        nodes = self.gauss(count)[0]
        if self.points is None:
            return nodes
        gaps = self.standardised(self.points) - ((nodes - self.mean) / self.std)[:, None]
        return self.points[scipy.optimize.linear_sum_assignment(gaps**2)[1]]


def hermite() -> Recurrence:
    """The polynomials of a standard normal input."""
    return _classical("Normal")


def recurrences(inputs: Inputs, curves: Curves | None = None) -> list[Recurrence]:
    """One recurrence per input. Inputs that share a distribution and a curve share the work."""
    curves, known = curves or {}, dict[tuple[int, bytes], Recurrence]()
    found = []
    for column, (name, law) in enumerate(zip(inputs.names, inputs.marginals, strict=True)):
        curve = curves.get(column)
        if (key := (id(law), b"" if curve is None else curve.tobytes())) not in known:
            known[key] = (curve is None and _closed_form(law)) or _stieltjes(name, law, curve)
        found.append(known[key])
    return found


def _closed_form(marginal: Marginal) -> Recurrence | None:
    name, parameters = scipy_family(marginal) or ("", dict[str, float]())
    loc, scale = parameters.get("loc", 0.0), parameters.get("scale", 1.0)
    a, b = parameters.get("a", 1.0), parameters.get("b", 1.0)
    if name == "norm":
        standard = hermite()
    elif name in ("gamma", "expon"):
        standard = _classical("Gamma", a)
    elif name in ("beta", "uniform"):
        standard = _classical("Beta", a, b)
    else:
        return None
    return replace(standard, mean=loc + scale * standard.mean, std=scale * standard.std)


@cache
def _classical(family: str, *shapes: float) -> Recurrence:
    """Hermite's, Laguerre's or Jacobi's polynomials."""
    a, squares = getattr(chaospy(), family)(*shapes).ttr(np.arange(MAX_DEGREE + 2))
    mean, std = float(a[0]), float(np.sqrt(squares[1]))
    a, b = (a[:-1] - mean) / std, np.sqrt(squares[1:]) / std
    return Recurrence(mean, std, a, b, MAX_DEGREE, MAX_DEGREE)


def _stieltjes(name: str, marginal: Marginal, curve: np.ndarray | None) -> Recurrence:
    measure = discretise(marginal)
    nodes, weights, scores = measure.nodes, measure.weights, measure.scores
    points = nodes if measure.discrete else None
    if curve is not None:
        order = np.argsort(scores)  # the likeliest input stands for all that give its value
        nodes, first, which = np.unique(
            np.interp(nodes[order], *curve), return_index=True, return_inverse=True
        )
        weights = np.bincount(which, weights[order])
        points, scores = measure.nodes[order[first]], scores[order[first]]
    a, b = np.zeros((2, MAX_DEGREE + 1))
    if len(nodes) == 1:
        return Recurrence(float(nodes[0]), 1.0, a, b, 0, 0, curve, points)
    mean = weights @ nodes
    std = np.sqrt(weights @ (nodes - mean) ** 2)
    a, b, vectors = three_terms((nodes - mean) / std, weights, MAX_DEGREE)
    remote = np.sum(vectors[1:, scores > _TAIL_SCORE] ** 2, axis=1) > 0.05
    limit = len(remote)
    safe = int(remote.argmax()) if remote.any() else limit
    if safe == 0:
        raise ValueError(
            f"Input {name!r} has tails so heavy that its variance is not finite, so no polynomial "
            "describes it. Truncate its distribution."
        )
    rarest = float(weights.min()) if measure.discrete and len(nodes) <= MAX_DEGREE else 1.0
    return Recurrence(float(mean), float(std), a, b, limit, safe, curve, points, rarest)
