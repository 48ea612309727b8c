"""From a mixture of Gaussian updates to the exact law, by tempering and Markov chains.

A sample is a component c of the mixture q, and standard normals u. Its weight w is the exact
density over q's, with a full power flow. A step draws u' = √(1 - β²)·u + β·ξ, which leaves q alone
in any dimension (Cotter et al., 2013), and is taken with the chance w'/w.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
import scipy
from scipy import special

from appf_uq.jit.lanes import Array

POOL = 512
_LEAST_EFFECTIVE, _MOST_STAGES, _STEPS_PER_STAGE = 160, 12, 6
_MOST_DRAWS, _MOST_VALUES = 8192, 2 * 10**7
_SHORT_STEPS = 0.15
_MIXED, _HOPELESS = 0.1, 0.8
"""Correlations between a chain's start and its end."""


class Misfit(Protocol):
    def __call__(self, z: Array) -> tuple[Array, Array]:
        """χ², and the controls' positions."""

    def off_by(self, z: Array, positions: Array | None) -> Array:
        """The readings less their values at held positions, in stds."""


class Shear(NamedTuple):
    """Moves z along the well-known axes, to make up for what the others do beyond a line.

    The move depends on the other axes alone, so it keeps volumes, and with them the density.
    """

    axes: Array
    centre: Array
    gain: Array
    mean: Array
    positions: Array | None

    def off_by(self, misfit: Misfit, z: Array) -> Array:
        return misfit.off_by(z + (self.centre - z @ self.axes.T) @ self.axes, self.positions)

    def move(self, misfit: Misfit, z: Array) -> Array:
        return np.nan_to_num(self.off_by(misfit, z) - self.mean) @ self.gain.T


class Cloud(NamedTuple):
    normals: Array
    component: Array
    log_weight: Array
    along: Array
    positions: Array
    misfit: Array

    def at(self, rows: Array) -> "Cloud":
        return Cloud(*(part[rows] for part in self))


@dataclass(frozen=True, eq=False)
class Mixture:
    """Normal laws of z that differ from the standard one only along some orthonormal axes."""

    axes: Array
    means: Array
    spreads: Array
    shares: Array
    shear: Shear | None = None
    """Its axes are the first of these."""

    def latent(self, cloud: Cloud) -> Array:
        return cloud.normals + (cloud.along - cloud.normals @ self.axes.T) @ self.axes

    def pick(self, levels: Array) -> Array:
        return np.searchsorted(np.cumsum(self.shares)[:-1], levels)

    def weighed(self, misfit: Misfit, normals: Array, component: Array) -> Cloud:
        own = normals @ self.axes.T
        along = self.means[component] + self.spreads[component] * own
        z = normals + (along - own) @ self.axes
        precision, centred = self.spreads**-2, along - self.means[0]
        means = self.means - self.means[0]
        squares = centred**2 @ precision.T - 2 * centred @ (means * precision).T
        squares += (means**2 * precision + 2 * np.log(self.spreads)).sum(axis=1)
        log_q = special.logsumexp(np.log(self.shares) - squares / 2, axis=1)
        if self.shear:
            move = self.shear.move(misfit, z)
            along[:, : move.shape[1]] += move
            z += move @ self.shear.axes
        chi_squared, positions = misfit(z)
        log_weight = -(chi_squared + (along**2).sum(axis=1)) / 2 - log_q
        return Cloud(normals, component, log_weight, along, positions, chi_squared)

    def draw(self, misfit: Misfit, rng: np.random.Generator) -> Cloud:
        normals = rng.standard_normal((POOL, self.axes.shape[1]), np.float32)
        return self.weighed(misfit, normals, self.pick(rng.random(POOL)))

    def step(
        self,
        misfit: Misfit,
        cloud: Cloud,
        reach: float,
        noise: tuple[Array, Array],
        heat: float = 1,
    ) -> float:
        """Move the cloud in place, by normals and four levels a row. Returns the share moved."""
        normals, levels = noise
        # Some steps are short, so that a sample with a rare, large weight can creep away.
        own = np.where(levels[:, 3] < _SHORT_STEPS, 0.5 * reach, reach).astype(np.float32)
        normals = np.sqrt(1 - own**2)[:, None] * cloud.normals + own[:, None] * normals
        component = np.where(levels[:, 0] < own**2, self.pick(levels[:, 1]), cloud.component)
        tried = self.weighed(misfit, normals, component)
        taken = np.log1p(-levels[:, 2]) < heat * (tried.log_weight - cloud.log_weight)
        for part, new in zip(cloud, tried, strict=True):
            part[taken] = new[taken]
        return float(taken.mean())


class Chains(NamedTuple):
    pool: Cloud
    reach: float
    steps: int
    """After so many, a chain has all but forgotten its start in the pool."""
    memory: float
    first_share: float
    """The effective share of the mixture's own samples."""
    log_evidence: float = np.nan
    """Of the mean of exp(-χ²/2) over the inputs' own laws."""


def effective(log_weight: Array) -> float:
    weights = special.softmax(log_weight)
    return float(1 / (weights @ weights))


def log_mean(log_weight: Array) -> float:
    return float(special.logsumexp(log_weight) - np.log(len(log_weight)))


def warmest(log_weight: Array, wanted: float, most: float) -> float:
    """The largest power of the weights that leaves so many effective samples."""
    if effective(most * log_weight) >= wanted or effective(1e-30 * log_weight) <= wanted:
        return most
    found = scipy.optimize.brentq(
        lambda e: effective(10**e * log_weight) - wanted, -30, np.log10(most)
    )
    return 10**found


def corrected(
    mixture: Mixture, misfit: Misfit, rng: np.random.Generator, most_steps: int
) -> Chains | None:
    """None if tempering does not get there. Sequential Monte Carlo (Del Moral et al., 2006)."""
    clouds, width = [mixture.draw(misfit, rng)], mixture.axes.shape[1]
    log_weight = clouds[0].log_weight
    while effective(log_weight) < _LEAST_EFFECTIVE and len(log_weight) < min(
        _MOST_DRAWS, _MOST_VALUES // width
    ):
        clouds.append(mixture.draw(misfit, rng))
        log_weight = np.append(log_weight, clouds[-1].log_weight)
    cloud, heat = Cloud(*map(np.concatenate, zip(*clouds, strict=True))), 0.0
    if np.isfinite(log_weight).sum() < _LEAST_EFFECTIVE:
        return None

    def step(reach: float) -> float:
        noise = rng.standard_normal((POOL, width), np.float32), rng.random((POOL, 4))
        return mixture.step(misfit, cloud, reach, noise, heat)

    log_evidence = 0.0
    for _ in range(_MOST_STAGES):
        rise = warmest(cloud.log_weight, _LEAST_EFFECTIVE, 1 - heat)
        log_evidence += log_mean(rise * cloud.log_weight)
        is_last, heat = rise == 1 - heat, min(heat + rise, 1.0)
        levels = (np.arange(POOL) + rng.random()) / POOL
        cloud = cloud.at(np.searchsorted(special.softmax(rise * cloud.log_weight).cumsum(), levels))
        reach = _best_reach(step)
        if is_last:
            break
        for _ in range(_STEPS_PER_STAGE):
            step(reach)
    else:
        return None
    start, steps, memory = cloud.at(np.arange(POOL)), 0, 1.0
    while (
        memory > _MIXED
        and steps < most_steps
        and not (4 * steps >= most_steps and memory > _HOPELESS)
    ):
        step(reach)
        steps, memory = steps + 1, _memory(start, cloud)
    share = effective(log_weight) / len(log_weight)
    return Chains(cloud, reach, steps, max(memory, 0.0), share, log_evidence)


def _best_reach(step: Callable[[float], float]) -> float:
    """By the mean squared jump."""
    reach, jumps = 1.0, {}
    while reach > 0.01:
        taken = step(reach)
        jumps[reach], reach = taken * (1 - (1 - reach**2) ** 0.5), 0.6 * reach
        if max(jumps.values()) > 1 - (1 - reach**2) ** 0.5:
            break
    return max(jumps, key=jumps.__getitem__)


def _memory(start: Cloud, end: Cloud) -> float:
    """The largest of the correlations in all normals, along the axes, in positions and weights."""
    found = []
    for name in ("normals", "along", "positions", "log_weight"):
        first, last = (getattr(cloud, name) for cloud in (start, end))
        variance = first.var(axis=0) + last.var(axis=0)
        moved = ((first - last) ** 2).mean(axis=0)
        if name == "positions":  # One that hardly varies says nothing.
            found.append(1 - (moved.sum() + 0.05) / (variance.sum() + 0.05))
        elif name == "log_weight":
            found.append(1 - (moved + 0.05) / (variance + 0.05))
        else:
            found.append(1 - np.mean(moved / np.maximum(variance, 1e-300)))
    return float(max(found))
