"""The readings as a linear function of the inputs' latent normals z, and the Gaussian update.

That is iterated posterior linearisation (García-Fernández et al., 2015): y = b + A·z + B·(s - s₀)
+ r, where s are the positions of the controls that are not measured. Slopes are secants across a
cloud of z, and what they miss there, r, counts as more noise.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, special

from appf_uq.jit.lanes import Array
from appf_uq.model.readings.meters import MeterModel
from appf_uq.samplers import Inputs

_FALSE_ALARMS = 0.02
"""The chance that any sound reading is taken for bad."""
_LEAST_INFORMATION = 1e-4
_INPUTS_AT_ONCE, _TWO_SIDED = 512, 63


@dataclass(frozen=True, eq=False)
class Linear:
    """In the readings' own units."""

    offset: Array
    slopes: Array
    residuals: Array
    positions: Array
    steps: Array
    """(readings, controls): B."""
    z: Array
    values: Array
    """Of the cloud's samples that have a solution."""


def linearised(
    meters: MeterModel, prior: Inputs, z: Array, positions: Array | None, free: Array
) -> Linear:
    """Across the cloud z, with the controls held at these positions."""
    scores = prior.factor_model.scores(z)
    x, middle = prior.from_scores(scores), prior.from_scores(np.median(scores, 0)[None])[0]
    values, ended = meters(x, positions)
    if (solved := np.isfinite(values).all(axis=1)).mean() < 0.25:
        raise ValueError(
            "Most inputs that could explain the readings have no power flow. Check the readings' "
            "units, and the laws of the inputs."
        )
    low, high, centred = x.min(axis=0), x.max(axis=0), scores - scores.mean(axis=0)
    per_score = (centred * x).sum(axis=0) / (centred**2).sum(axis=0)
    slopes = prior.factor_model.pull_back(
        _secants(meters, middle, low, high, positions) * per_score
    )
    rest = values[solved] - z[solved] @ slopes.T
    steps = np.zeros((values.shape[1], len(free)))
    if positions is not None and free.any():
        steps[:, free] = tap_steps(meters, middle, positions, free)
    return Linear(
        rest.mean(0), slopes, rest - rest.mean(0), ended[0], steps, z[solved], values[solved]
    )


def _secants(meters: MeterModel, middle: Array, low: Array, high: Array, positions: Any) -> Array:
    """(readings, inputs). Only the strongest inputs, and any that may be steps, get both sides."""

    def at(columns: Array, ends: Array) -> Array:
        found = []
        for own in np.split(columns, range(_INPUTS_AT_ONCE, len(columns), _INPUTS_AT_ONCE)):
            x = np.tile(middle, (len(own), 1))
            x[np.arange(len(own)), own] = ends[own]
            found.append(meters(x, positions)[0])
        return np.vstack(found)

    every, is_upwards = np.arange(len(middle)), high - middle > middle - low
    far, near = np.where(is_upwards, high, low), middle.copy()
    at_far = at(every, far)
    rises = at_far - meters(middle[None], positions)[0]
    strength = np.nan_to_num(abs(rises), nan=np.inf)
    strength = np.nan_to_num(strength / np.nanmedian(abs(rises), axis=0).clip(1e-12)).max(axis=1)
    both = every if meters.may_step else np.argsort(-strength)[:_TWO_SIDED]
    near[both] = np.where(is_upwards, low, high)[both]
    rises[both] = at_far[both] - at(both, near)
    return np.nan_to_num(rises).T / np.where(far == near, np.inf, far - near)


def tap_steps(meters: MeterModel, x: Array, positions: Array, free: Array) -> Array:
    low, high = np.array([c.position_limits for c in meters.flow.feeder.controls]).T
    moves = np.eye(len(free), dtype=int)[free]
    ends = np.clip([positions - moves, positions + moves], low, high)
    below, above = np.split(meters(np.tile(x, (2 * len(moves), 1)), np.vstack(ends))[0], 2)
    return np.nan_to_num(above - below).T / np.maximum((ends[1] - ends[0]).sum(axis=1), 1)


class Update:
    """Given ``noise``, the z along ``axes`` are independent normals, and the others unchanged."""

    def __init__(self, slopes: Array, noise: Array) -> None:
        whitening = linalg.solve_triangular(
            linalg.cholesky(noise, lower=True), np.eye(len(noise)), lower=True
        )
        left, singular, axes = linalg.svd(whitening @ slopes, full_matrices=False)
        kept = (singular**2 > _LEAST_INFORMATION) | (np.arange(len(singular)) == 0)
        left, singular, self.axes = left[:, kept], singular[kept], axes[kept]
        self.spread = 1 / np.sqrt(1 + singular**2)
        self.gain = (singular * self.spread**2)[:, None] * left.T @ whitening
        """From the innovation y - b to the means along the axes."""

    def draw(self, innovation: Array, normals: Array) -> Array:
        along = innovation @ self.gain.T + (self.spread - 1) * (normals @ self.axes.T)
        return normals + along @ self.axes


class Fit:
    """A linear model beside the readings, in units of each one's std.

    ``usual`` is the mean and the covariance of the controls' positions before the readings.
    """

    def __init__(
        self, linear: Linear, value: Array, std: Array, usual: tuple[Array, Array]
    ) -> None:
        self.linear, self._usual, self.value, self.std = linear, usual, value, std
        self._slopes, self._steps = linear.slopes / std[:, None], linear.steps / std[:, None]
        residuals = linear.residuals / std
        self._noise = np.eye(len(std)) + residuals.T @ residuals / len(residuals)
        self._from_z = self._slopes @ self._slopes.T
        self._from_steps = self._steps @ usual[1] @ self._steps.T
        self._innovation = (value - linear.offset) / std
        self._innovation -= self._steps @ (usual[0] - linear.positions)

    @property
    def missed(self) -> float:
        """The variance that the line misses, summed over the readings."""
        return float(np.trace(self._noise)) - len(self._noise)

    @cached_property
    def _covariance(self) -> Array:
        return self._from_z + self._noise + self._from_steps

    def surprises(self, used: Array) -> tuple[Array, Array]:
        """How far each reading is from what the other used ones predict, and the spread of that."""
        inverse = linalg.inv(self._covariance[np.ix_(used, used)])
        weights, between = inverse @ self._innovation[used], self._covariance[:, used]
        off = self._innovation - between @ weights
        variance = np.diag(self._covariance) - ((between @ inverse) * between).sum(axis=1)
        off[used], variance[used] = weights / np.diag(inverse), 1 / np.diag(inverse)
        return off, np.sqrt(np.maximum(variance, 1))

    def shifted(self, used: Array, shifts: Array) -> tuple[Array, Array]:
        """For each row of shifts of the model: the used readings' χ², and the others' scores."""
        innovations, between = self._innovation - shifts / self.std, self._covariance[:, used]
        weights = linalg.solve(between[used], innovations[:, used].T)
        scores = (innovations - (between @ weights).T) / self.surprises(used)[1]
        return (innovations[:, used] * weights.T).sum(axis=1), scores[:, ~used]

    def screened(self, used: Array, *, coarse: bool) -> Array:
        """Leave out the largest normalised residual while it is too large (Handschin, 1975).

        Before the first update the line is a rough one, so only what no sample comes near goes.
        """
        used, limit = used.copy(), max(-special.ndtri(_FALSE_ALARMS / 2 / len(used)), 3)
        seen, room = (
            self.linear.values,
            4 * self.std + 4 * np.diag(self._from_steps) ** 0.5 * self.std,
        )
        is_seen = (seen.min(axis=0) - room < self.value) & (self.value < seen.max(axis=0) + room)
        while used.any():
            scores = abs(np.divide(*self.surprises(used))) * used * ~(coarse & is_seen)
            if scores.max() < (2 * limit if coarse else limit):
                break
            used[scores.argmax()] = False
        return used

    def update(self, used: Array, *, positions_known: bool) -> Update:
        noise = self._noise if positions_known else self._noise + self._from_steps
        return Update(self._slopes[used], noise[np.ix_(used, used)])

    def innovation(self, used: Array, positions: Array | None = None) -> Array:
        """With the controls at (states, controls) positions, or else at their usual ones."""
        moved = 0.0 if positions is None else (positions - self._usual[0]) @ self._steps[used].T
        return self._innovation[used] - moved

    def log_evidence(self, used: Array, innovations: Array) -> Array:
        """Of each state, up to a constant."""
        covariance = (self._from_z + self._noise)[np.ix_(used, used)]
        return -(innovations.T * linalg.solve(covariance, innovations.T)).sum(axis=0) / 2

    def positions(self, used: Array) -> tuple[Array, Array]:
        """Their mean and covariance given the readings, as if they were continuous."""
        between = self._steps[used] @ self._usual[1]
        gain = linalg.solve(self._covariance[np.ix_(used, used)], between).T
        return self._usual[0] + gain @ self._innovation[used], self._usual[1] - gain @ between
