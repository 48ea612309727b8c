"""One-dimensional laws, and one interface over those of scipy.stats, chaospy and users."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from .chaospy_atoms import chaospy_atoms

_SMALLEST_TAIL = 2.0**-53


class Marginal:
    """The law of one input. A subclass needs only `ppf`; the rest follows numerically."""

    def ppf(self, level: ArrayLike) -> np.ndarray:
        """The smallest value whose `cdf` reaches `level`."""
        raise NotImplementedError

    def isf(self, tail: ArrayLike) -> np.ndarray:
        """The value that is exceeded with probability `tail`."""
        return self.ppf(1 - np.maximum(tail, _SMALLEST_TAIL))

    def cdf(self, value: ArrayLike) -> np.ndarray:
        """The probability of `value` or less."""
        value = np.asarray(value, dtype=float)
        low, high = np.zeros(value.shape), np.ones(value.shape)
        for _ in range(52):
            middle = (low + high) / 2
            reached = self.ppf(middle) <= value
            low, high = np.where(reached, middle, low), np.where(reached, high, middle)
        return np.where(high == 1, 1.0, low)

    def pdf(self, value: ArrayLike) -> np.ndarray:
        """The density, for laws that have one."""
        raise ValueError(f"{self!r} has no density")

    def support(self) -> tuple[float, float]:
        """The lowest and highest possible values."""
        with np.errstate(all="ignore"):
            low, high = self.ppf(np.array([0.0, 1.0]))
        return (-math.inf if np.isnan(low) else float(low)), (
            math.inf if np.isnan(high) else float(high)
        )

    def mean(self) -> float:
        """The expected value."""
        return self._moments[0]

    def std(self) -> float:
        """The standard deviation."""
        return self._moments[1]

    def from_scores(self, scores: ArrayLike) -> np.ndarray:
        """The values at these standard normal scores, without a table."""
        scores = np.asarray(scores, dtype=float)
        tail = np.maximum(special.ndtr(-np.abs(scores)), 1e-300)
        upper = scores > 0
        values = np.empty(scores.shape)
        for side, inverse in ((upper, self.isf), (~upper, self.ppf)):
            if side.any():
                values[side] = inverse(tail[side])
        return values

    @cached_property
    def _moments(self) -> tuple[float, float]:
        values, weights = score_quadrature(self, points=16_001)[1:]
        mean = float(weights @ values)
        return mean, math.sqrt(weights @ (values - mean) ** 2)


def score_quadrature(marginal: Marginal, *, points: int) -> tuple[np.ndarray, ...]:
    """Evenly spaced normal scores, the marginal's values there, and their probabilities."""
    scores = np.linspace(-7, 7, points)
    weights = np.exp(-(scores**2) / 2)
    return scores, marginal.from_scores(scores), weights / weights.sum()


@dataclass(frozen=True, init=False, repr=False)
class Normal(Marginal):
    """The normal law, without the cost of importing scipy.stats."""

    _mean: float
    _std: float

    def __init__(self, mean: float = 0.0, std: float = 1.0) -> None:
        if not (math.isfinite(mean) and 0 < std < math.inf):
            raise ValueError(
                f"Normal({mean}, {std}) needs a finite mean and a positive standard deviation; "
                "give a plain number for an input that does not vary"
            )
        object.__setattr__(self, "_mean", float(mean))
        object.__setattr__(self, "_std", float(std))

    def __repr__(self) -> str:
        return f"Normal({self._mean!r}, {self._std!r})"

    def ppf(self, level: ArrayLike) -> np.ndarray:
        return self.from_scores(special.ndtri(level))

    def isf(self, tail: ArrayLike) -> np.ndarray:
        return self.from_scores(-special.ndtri(tail))

    def cdf(self, value: ArrayLike) -> np.ndarray:
        return special.ndtr((np.asarray(value) - self._mean) / self._std)

    def pdf(self, value: ArrayLike) -> np.ndarray:
        scores = (np.asarray(value) - self._mean) / self._std
        return np.exp(-(scores**2) / 2) / (self._std * math.sqrt(2 * math.pi))

    def mean(self) -> float:
        return self._mean

    def std(self) -> float:
        return self._std

    def from_scores(self, scores: ArrayLike) -> np.ndarray:
        return self._mean + self._std * np.asarray(scores, dtype=float)


@dataclass(frozen=True)
class Uniform(Marginal):
    """The uniform law between `low` and `high`."""

    low: float = 0.0
    high: float = 1.0

    def __post_init__(self) -> None:
        if not -math.inf < self.low < self.high < math.inf:
            raise ValueError(f"Uniform({self.low}, {self.high}) needs finite bounds, low < high")

    def ppf(self, level: ArrayLike) -> np.ndarray:
        return self.low + (self.high - self.low) * np.asarray(level, dtype=float)

    def cdf(self, value: ArrayLike) -> np.ndarray:
        return np.clip((np.asarray(value) - self.low) / (self.high - self.low), 0.0, 1.0)

    def pdf(self, value: ArrayLike) -> np.ndarray:
        value = np.asarray(value)
        return ((self.low <= value) & (value <= self.high)) / (self.high - self.low)

    def mean(self) -> float:
        return (self.low + self.high) / 2

    def std(self) -> float:
        return (self.high - self.low) / math.sqrt(12)


@dataclass(frozen=True)
class PointMass(Marginal):
    """An input that always takes one value, such as irradiance at night."""

    value: float

    def __post_init__(self) -> None:
        if not math.isfinite(self.value):
            raise ValueError(f"a constant input must be finite, not {self.value}")

    def ppf(self, level: ArrayLike) -> np.ndarray:
        return np.full(np.shape(level), float(self.value))

    def cdf(self, value: ArrayLike) -> np.ndarray:
        return np.where(np.asarray(value) >= self.value, 1.0, 0.0)

    def mean(self) -> float:
        return float(self.value)

    def std(self) -> float:
        return 0.0


@dataclass(frozen=True, eq=False, repr=False)
class Atoms(Marginal):
    """A discrete marginal without a name."""

    values: np.ndarray
    cumulative: np.ndarray

    def __repr__(self) -> str:
        return f"a law of {len(self.values)} values, {self.values[0]:g} to {self.values[-1]:g}"

    def ppf(self, level: ArrayLike) -> np.ndarray:
        return self.values[np.searchsorted(self.cumulative[:-1], np.asarray(level, dtype=float))]

    def cdf(self, value: ArrayLike) -> np.ndarray:
        reached = np.searchsorted(self.values, np.asarray(value, dtype=float), side="right")
        return np.r_[0.0, self.cumulative][reached]

    def support(self) -> tuple[float, float]:
        return float(self.values[0]), float(self.values[-1])

    @cached_property
    def _moments(self) -> tuple[float, float]:
        weights = np.diff(self.cumulative, prepend=0.0)
        mean = float(weights @ self.values)
        return mean, math.sqrt(weights @ (self.values - mean) ** 2)


class Adapted(Marginal):
    """Another library's distribution, kept in `source`."""

    def __init__(self, source: Any) -> None:
        self.source = source

    def __repr__(self) -> str:
        if not _is_scipy_frozen(self.source):
            return str(self.source)
        arguments = [*map(str, self.source.args)]
        arguments += [f"{name}={value}" for name, value in self.source.kwds.items()]
        return f"{self.source.dist.name}({', '.join(arguments)})"

    def _method(self, *names: str) -> Callable[..., Any] | None:
        methods = (getattr(self.source, name, None) for name in names)
        return next(filter(callable, methods), None)

    def _apply(self, names: tuple[str, ...], points: ArrayLike, fallback: Any) -> np.ndarray:
        method = self._method(*names)
        if method is None:
            return fallback(points)
        # chaospy reads a second axis as further dimensions.
        flat = np.asarray(points, dtype=float).ravel()
        return np.asarray(method(flat) if flat.size else flat, float).reshape(np.shape(points))

    def ppf(self, level: ArrayLike) -> np.ndarray:
        return self._apply(("ppf", "icdf"), level, super().ppf)

    def isf(self, tail: ArrayLike) -> np.ndarray:
        values = self._apply(("isf", "iccdf"), tail, super().isf)
        lost = ~np.isfinite(values)  # scipy's generic isf rounds 1 - tail to 1
        return np.where(lost, super().isf(tail), values) if lost.any() else values

    def cdf(self, value: ArrayLike) -> np.ndarray:
        return self._apply(("cdf",), value, super().cdf)

    def pdf(self, value: ArrayLike) -> np.ndarray:
        if not np.all(np.isfinite(self._apply(("pdf",), self.ppf([0.4]), super().pdf))):
            return super().pdf(value)
        return self._apply(("pdf",), value, super().pdf)

    def support(self) -> tuple[float, float]:
        if method := self._method("support"):
            low, high = method()
            return float(low), float(high)
        return super().support()

    def mean(self) -> float:
        method = self._method("mean")
        return float(method()) if method else super().mean()

    def std(self) -> float:
        method = self._method("std", "standard_deviation")
        return float(method()) if method else super().std()


class _OpenTurns:
    """Its methods under SciPy's names, for `Adapted`."""

    def __init__(self, source: Any) -> None:
        self._source = source

    def __repr__(self) -> str:
        return str(self._source)

    def ppf(self, levels: np.ndarray) -> Any:
        return self._source.computeQuantile(levels.tolist(), False)

    def isf(self, tails: np.ndarray) -> Any:
        return self._source.computeQuantile(tails.tolist(), True)

    def cdf(self, values: np.ndarray) -> Any:
        return self._source.computeCDF(values[:, None])

    def pdf(self, values: np.ndarray) -> Any:
        return self._source.computePDF(values[:, None])

    def support(self) -> tuple[float, float]:
        span = self._source.getRange()
        low = span.getLowerBound()[0] if span.getFiniteLowerBound()[0] else -math.inf
        return low, span.getUpperBound()[0] if span.getFiniteUpperBound()[0] else math.inf


def _of_openturns(law: Any) -> Marginal:
    if law.getDimension() != 1:
        raise ValueError(f"{law} is not the law of one number: use Inputs.from_openturns")
    if not law.isDiscrete():
        return plainest(Adapted(_OpenTurns(law)))
    values = np.sort(np.ravel(law.getSupport()))
    return Atoms(values, np.ravel(_OpenTurns(law).cdf(values)))


def _is_scipy_frozen(distribution: Any) -> bool:
    return all(hasattr(distribution, name) for name in ("dist", "args", "kwds"))


def sharing_key(distribution: Any) -> object:
    """A key that is equal for distributions which are known to be the same law."""
    if isinstance(distribution, Real | Normal | Uniform | PointMass):
        return (type(distribution), distribution)
    if _is_scipy_frozen(distribution):
        family = type(distribution.dist)
        parameters = (*distribution.args, *distribution.kwds.values())
        # Histograms and users' families keep their data outside the parameters.
        named = family.__module__.startswith("scipy.") and family.__name__.endswith("_gen")
        if named and all(isinstance(parameter, Real) for parameter in parameters):
            return (family, parameters, tuple(distribution.kwds))
    return id(distribution)


def as_marginal(distribution: Any) -> Marginal:
    """A `Marginal` from a number, a law of scipy.stats, chaospy or OpenTURNS, or any `ppf`."""
    if isinstance(distribution, Marginal):
        return distribution
    if isinstance(distribution, Real):
        return PointMass(float(distribution))
    if hasattr(distribution, "computeQuantile"):
        return _of_openturns(distribution)
    if not (hasattr(distribution, "ppf") or hasattr(distribution, "icdf")):
        raise ValueError(
            f"{distribution!r} is not a distribution: give a number, a scipy.stats or chaospy "
            "distribution, Empirical(data), or an object with a ppf method"
        )
    if atoms := chaospy_atoms(distribution):
        return Atoms(*atoms)
    marginal = Adapted(distribution)
    try:
        quartiles = marginal.ppf([0.25, 0.5, 0.75])
        marginal.ppf([0.25, 0.75])  # three parameter sets would have broadcast above
    except (TypeError, ValueError, AssertionError) as error:
        raise ValueError(
            f"{marginal!r} is not the law of one number: give each of its parameters one value, "
            f"as in stats.beta(2, 2) ({error})"
        ) from error
    if not np.all(np.isfinite(quartiles)) or np.any(np.diff(quartiles) < 0):
        raise ValueError(
            f"{marginal!r} has the quartiles {quartiles.tolist()}: check its parameters "
            "(a scale must be positive; give a plain number for an input that does not vary)"
        )
    if _is_scipy_frozen(distribution) and type(distribution.dist).__name__ == "norm_gen":
        return Normal(distribution.mean(), distribution.std())
    return marginal


def plainest(law: Marginal) -> Marginal:
    """A `Normal` or `Uniform` if `law` is one under another name, such as chaospy's."""
    if isinstance(law, Normal | Uniform):
        return law
    scores = np.linspace(-5, 5, 2001)
    values = law.from_scores(scores)
    for kind, standard in ((Normal, scores), (Uniform, special.ndtr(scores))):
        slope, offset = np.polyfit(standard, values, 1)
        if np.abs(offset + slope * standard - values).max() < 1e-9 * slope:
            digits = 11 - math.floor(math.log10(slope))  # without the noise of the fit
            second = slope if kind is Normal else offset + slope
            return kind(round(float(offset), digits) + 0.0, round(float(second), digits))
    return law


def distinct(laws: Sequence[Marginal]) -> tuple[list[Marginal], np.ndarray]:
    """Each shared law once, and the index among those of every one of ``laws``."""
    first: dict[int, tuple[int, Marginal]] = {}
    index = [first.setdefault(id(law), (len(first), law))[0] for law in laws]
    return [law for _, law in first.values()], np.array(index, dtype=np.intp)
