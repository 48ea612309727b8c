"""Marginals made from others, or from data."""

import math
import os
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from appf_uq import tables
from appf_uq.base.words import listing

from .marginals import Marginal, PointMass, as_marginal


class Truncated(Marginal):
    """`distribution`, given that it lies from `low` to `high`."""

    def __init__(
        self, distribution: Any, low: float | None = None, high: float | None = None
    ) -> None:
        self.base = as_marginal(distribution)
        self.low = -math.inf if low is None else float(low)
        self.high = math.inf if high is None else float(high)
        # The step below `low` keeps a point mass that sits on the bound.
        self._below = 0.0 if low is None else float(self.base.cdf(np.nextafter(self.low, -np.inf)))
        up_to_high = 1.0 if high is None else float(self.base.cdf(self.high))
        self._above, self._mass = 1 - up_to_high, up_to_high - self._below
        if not self._mass > 1e-9:
            raise ValueError(
                f"{self.base!r} has next to no probability from {self.low:g} to {self.high:g}; "
                "check the bounds, their order and their unit"
            )

    def __repr__(self) -> str:
        return f"Truncated({self.base!r}, {self.low:g}, {self.high:g})"

    def ppf(self, level: ArrayLike) -> np.ndarray:
        level = self._below + self._mass * np.asarray(level)
        if self._below:
            level = np.maximum(level, self._below * (1 + 2.0**-50))
        return np.clip(self.base.ppf(np.minimum(level, 1.0)), self.low, self.high)

    def isf(self, tail: ArrayLike) -> np.ndarray:
        if self._above:
            return super().isf(tail)
        return np.clip(self.base.isf(self._mass * np.asarray(tail)), self.low, self.high)

    def cdf(self, value: ArrayLike) -> np.ndarray:
        return np.clip((self.base.cdf(value) - self._below) / self._mass, 0.0, 1.0)

    def pdf(self, value: ArrayLike) -> np.ndarray:
        value = np.asarray(value)
        inside = (self.low <= value) & (value <= self.high)
        return np.where(inside, self.base.pdf(value) / self._mass, 0.0)

    def support(self) -> tuple[float, float]:
        low, high = self.base.support()
        return max(low, self.low), min(high, self.high)


class Mixture(Marginal):
    """One of `components`, picked with the probabilities `weights` (default: equal).

    A plain number is a point mass: `Mixture([0, charging], [0.7, 0.3])` is a car, mostly away.
    """

    def __init__(self, components: Iterable[Any], weights: ArrayLike | None = None) -> None:
        parts = [as_marginal(component) for component in components]
        shares = np.ones(len(parts)) if weights is None else np.asarray(weights, dtype=float)
        if shares.shape != (len(parts),) or not (np.all(shares >= 0) and 0 < shares.sum() < np.inf):
            raise ValueError(
                f"a mixture of {len(parts)} components needs as many weights, none negative and "
                f"not all zero; got {shares.tolist()}"
            )
        self.components = tuple(part for part, share in zip(parts, shares, strict=True) if share)
        self.weights = tuple((shares[shares > 0] / shares.sum()).tolist())
        self._parts = list(zip(self.components, self.weights, strict=True))

    def __repr__(self) -> str:
        return f"Mixture({list(self.components)}, {[round(w, 6) for w in self.weights]})"

    def cdf(self, value: ArrayLike) -> np.ndarray:
        return np.minimum(sum(share * part.cdf(value) for part, share in self._parts), 1.0)

    def pdf(self, value: ArrayLike) -> np.ndarray:
        return np.asarray(sum(share * part.pdf(value) for part, share in self._parts))

    def ppf(self, level: ArrayLike) -> np.ndarray:
        level = np.asarray(level, dtype=float)
        values = np.full(level.shape, np.nan)
        rest = level.copy()
        for atom, share in self._parts:
            if isinstance(atom, PointMass):
                before, after = self.cdf([np.nextafter(atom.value, -np.inf), atom.value])
                values[(before < level) & (level <= after)] = atom.value
                rest -= share * (level > after)
        values[level <= 0], values[level >= 1] = self.support()
        spread = [(part, share) for part, share in self._parts if not isinstance(part, PointMass)]
        unknown = np.isnan(values)
        if not spread:
            values[unknown] = self.support()[1]  # levels above weights that sum to just under 1
        elif unknown.any():
            total = sum(share for _, share in spread)
            spread = [(part, share / total) for part, share in spread]
            values[unknown] = _mixed_quantile(spread, np.clip(rest[unknown] / total, 1e-300, 1))
        return values

    def support(self) -> tuple[float, float]:
        lows, highs = zip(*(part.support() for part in self.components), strict=True)
        return min(lows), max(highs)

    def mean(self) -> float:
        return sum(share * part.mean() for part, share in self._parts)

    def std(self) -> float:
        mean = self.mean()
        return math.sqrt(
            sum(
                share * (part.std() ** 2 + (part.mean() - mean) ** 2) for part, share in self._parts
            )
        )


def _mixed_quantile(parts: list[tuple[Marginal, float]], level: np.ndarray) -> np.ndarray:
    """Bisection between the components' quantiles, over every float so that steps are hit."""
    quantiles = np.array([part.ppf(np.minimum(level, 1 - 2.0**-53)) for part, _ in parts])
    low, high = (_ordered(end.view(np.int64)) for end in (quantiles.min(0), quantiles.max(0)))
    low -= 1
    while np.any(high > low + 1):
        middle = (low >> 1) + (high >> 1) + ((low | high) & 1)
        value = _ordered(middle).view(np.float64)
        reached = sum(share * part.cdf(value) for part, share in parts) >= level
        done = middle == high
        low, high = np.where(reached | done, low, middle), np.where(reached, middle, high)
    return _ordered(high).view(np.float64)


def _ordered(bits: np.ndarray) -> np.ndarray:
    """Float bit patterns as integers in the floats' order, and back."""
    return np.where(bits < 0, np.iinfo(np.int64).min - bits, bits)


class Empirical(Marginal):
    """The law of measured values. NaN marks a gap.

    Quantiles run straight between neighbouring values, so the data's mean and range are kept, and
    so is a repeated value such as zero at night. `discrete=True` draws only measured values.
    """

    unit = ""
    """The unit that its file gave the values."""

    def __init__(self, values: ArrayLike, *, discrete: bool = False) -> None:
        if isinstance(values, str | os.PathLike):
            raise ValueError("for a file, use Empirical.from_file(path, column)")
        data = np.asarray(values, dtype=float)
        if np.squeeze(data).ndim > 1:
            raise ValueError(f"an empirical marginal takes one column, not the shape {data.shape}")
        self.values = np.sort(data[~np.isnan(data)])
        if not self.values.size or np.isinf(self.values).any():
            raise ValueError("an empirical marginal needs one or more values, all finite")
        self.values.flags.writeable = False
        self.discrete = discrete

    @classmethod
    def from_file(
        cls,
        path: str | os.PathLike[str],
        column: str | None = None,
        *,
        discrete: bool = False,
        scale: "tables.Scale" = None,
        decimal: str | None = None,
        sheet: str | int | None = None,
    ) -> "Empirical":
        """From a column of a measurement file. The name may be left out if there is only one.

        `scale` turns readings into factors: it divides them by their `"mean"`, their `"peak"` or
        a number. `decimal` and `sheet` are those of `read_table`.
        """
        columns = tables.measured_columns(path, column, scale=scale, decimal=decimal, sheet=sheet)
        if len(columns) > 1:
            raise ValueError(f"{path} has several columns; name one of {listing([*columns], 30)}")
        return measured_law(*columns.values(), discrete=discrete)

    def __repr__(self) -> str:
        return f"Empirical({len(self.values)} values, {self.values[0]:g} to {self.values[-1]:g})"

    def ppf(self, level: ArrayLike) -> np.ndarray:
        count = len(self.values)
        place = np.asarray(level, dtype=float) * count
        if self.discrete:
            return self.values.take(np.ceil(place).astype(np.intp) - 1, mode="clip")
        place = np.clip(place - 0.5, 0, count - 1)
        index = place.astype(np.intp)
        below = self.values.take(index)
        return below + (place - index) * (self.values.take(index + 1, mode="clip") - below)

    def cdf(self, value: ArrayLike) -> np.ndarray:
        value = np.asarray(value, dtype=float)
        if self.discrete:
            return np.searchsorted(self.values, value, side="right") / len(self.values)
        levels = (np.arange(len(self.values)) + 0.5) / len(self.values)
        level = np.interp(value, self.values, levels, left=0.0)
        return np.where(value >= self.values[-1], 1.0, level)

    def mean(self) -> float:
        return float(self.values.mean())

    def std(self) -> float:
        # A straight piece between two values has less variance than its two ends.
        lost = 0.0 if self.discrete else np.sum(np.diff(self.values) ** 2) / 6 / len(self.values)
        return math.sqrt(max(self.values.var() - lost, 0.0))


def measured_law(column: "tables.Column", *, discrete: bool = False) -> Empirical:
    law = Empirical(column.values, discrete=discrete)
    law.unit = column.unit
    return law


@dataclass(frozen=True, eq=False, repr=False)
class Tabulated(Marginal):
    """A law that has no name, by its values at even normal scores from -8 to 8."""

    values: np.ndarray
    bounds: Any = None
    """Its true support, where that is known."""

    def __repr__(self) -> str:
        return f"a tabulated law of mean {self.mean():.4g} and deviation {self.std():.4g}"

    def from_scores(self, scores: ArrayLike) -> np.ndarray:
        return np.interp(np.asarray(scores), np.linspace(-8, 8, len(self.values)), self.values)

    def ppf(self, level: ArrayLike) -> np.ndarray:
        return self.from_scores(special.ndtri(level))

    def support(self) -> tuple[float, float]:
        low, high = super().support() if self.bounds is None else self.bounds
        return float(low), float(high)
