"""Cumulants of a linearised model, with Cornish-Fisher quantiles and Gram-Charlier tails.

Zhang and Lee (2004): for y = Σ a·x with independent x, the cumulant of order r is Σ aʳ·κᵣ(x).
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from appf_uq.base.arguments import fraction
from appf_uq.base.doubts import SamplingWarning

from ..laws.inputs import Inputs, require_inputs
from ..models import Model
from .input_shapes import cumulants_of, dependent_parts, marginal_shapes, shapes
from .linearised import linearise

_MOST_BEND = 0.2
_STEPS = np.linspace(0, 1, 65)[:, None]


@dataclass(frozen=True, eq=False)
class Cumulants:
    """The moments of each output of the linearised model, from `samples` runs."""

    mean: np.ndarray
    std: np.ndarray
    skewness: np.ndarray
    excess_kurtosis: np.ndarray
    samples: int

    def quantile(self, level: float) -> np.ndarray:
        """Each output's quantile, by the expansion of Cornish and Fisher."""
        z = _STEPS * special.ndtri(fraction("level", level))
        s, k = self.skewness, self.excess_kurtosis
        w = z + s * (z**2 - 1) / 6 + k * (z**3 - 3 * z) / 24 - s**2 * (2 * z**3 - 5 * z) / 36
        falls = (np.diff(w, axis=0) * z[-1] < 0).any(axis=0)
        _warn_if(falls, f"Cornish-Fisher expansion is not monotone up to the level {level:g}")
        return self.mean + self.std * w[-1]

    def below(self, limit: ArrayLike) -> np.ndarray:
        """Each output's chance to lie under ``limit``, by the series of Gram and Charlier."""
        return self._tail(np.asarray(limit, dtype=float) - self.mean, self.skewness)

    def above(self, limit: ArrayLike) -> np.ndarray:
        """The same for the chance to lie over it."""
        return self._tail(self.mean - np.asarray(limit, dtype=float), -self.skewness)

    def _tail(self, gap: np.ndarray, s: np.ndarray) -> np.ndarray:
        if np.isnan(gap).any():
            raise ValueError("A limit must be a number, or one for each output.")
        z, k = np.clip(gap / np.maximum(self.std, 1e-100), -40, 40), self.excess_kurtosis
        normal = np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
        chance = special.ndtr(z) - normal * (s * (z**2 - 1) / 6 + k * (z**3 - 3 * z) / 24)
        way = _STEPS * z
        density = 1 + s * (way**3 - 3 * way) / 6 + k * (way**4 - 6 * way**2 + 3) / 24
        wrong = (density < 0).any(axis=0) | (chance < 0) | (chance > 1)
        # Further out every such series turns, but the chance is nil either way.
        _warn_if(wrong & (np.abs(z) < 6), "Gram-Charlier series is not monotone near the limit")
        return chance.clip(0, 1)


def _warn_if(wrong: np.ndarray, what: str) -> None:
    if wrong.any():
        SamplingWarning.issue(
            f"For {wrong.sum():,} of {len(wrong):,} outputs the {what}, so it describes no "
            "distribution there. Sample instead."
        )


def cumulants(model: Model, inputs: Inputs) -> Cumulants:
    """Linearise with two runs for each input that varies and one at the mean, and add cumulants."""
    shape = marginal_shapes(require_inputs(inputs))
    linear = linearise(model, inputs)
    slopes = linear.slopes * inputs.std[:, None]
    found = np.zeros((3, slopes.shape[1]))
    for columns, correlation, draws in dependent_parts(inputs):
        part, slopes[columns] = slopes[columns], 0
        if draws is None:
            found[0] += np.sum(part * (correlation @ part), axis=0).clip(0)
            continue
        weights = np.full(len(draws), 1 / len(draws))
        for k in range(0, part.shape[1], 64):
            found[:, k : k + 64] += cumulants_of(draws @ part[:, k : k + 64], weights)
    found += np.sum(slopes**2, axis=0), shape[0] @ slopes**3, shape[1] @ slopes**4
    std = np.sqrt(found[0])
    # The floor keeps a solver's noise in an output that hardly moves from counting as a bend.
    if (bent := linear.bend > _MOST_BEND * std + 1e-5 * np.abs(linear.centre)).any():
        SamplingWarning.issue(
            f"{bent.sum():,} of {len(bent):,} outputs bend by more than {_MOST_BEND:.0%} of their "
            "standard deviation, which the cumulants of a linear model miss. Sample instead."
        )
    skewness, excess = shapes(found)
    return Cumulants(linear.centre, std, skewness, excess, linear.samples)
