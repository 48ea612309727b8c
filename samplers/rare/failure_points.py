"""The most likely point at which each linearised limit fails, in the latent normals.

This is the design point of the first-order reliability method (Hasofer and Lind, 1974): the z of
least length β with g(z) = 0. The chance beyond it is about Φ(-β).
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from ..designs.tilting import tilts_of
from ..laws.inputs import Inputs
from ..rows import Rows
from .limit_margins import Margins

FARTHEST = 12.0
"""Failure points beyond this many standard deviations are not looked for."""
MOST_POINTS = 2048

_BATCH = 128
_GRID_STEP = 0.125
_GRID = np.arange(-12, 12 + _GRID_STEP / 2, _GRID_STEP)
_BLURS = np.linspace(0, 1, 5)


@dataclass(frozen=True, eq=False)
class FailurePoints(Rows):
    """In each row, `limit` fails where `gradient @ x < threshold`, most likely at `centre`.

    `spread` is the change of `gradient @ x` per standard deviation there. The chance of failure is
    about that of a standard normal above `reliability`.
    """

    limit: np.ndarray
    gradient: np.ndarray
    threshold: np.ndarray
    centre: np.ndarray
    spread: np.ndarray
    reliability: np.ndarray

    @property
    def distance(self) -> np.ndarray:
        """Standard deviations from the origin."""
        return np.linalg.norm(self.centre, axis=1)

    def merged(self, radius: float) -> "FailurePoints":
        """Reachable points, likeliest first, less those within `radius` of a likelier one."""
        reachable = self[self.distance < FARTHEST]
        distinct = reachable[distinct_rows(reachable.centre, radius)]
        return distinct[np.argsort(distinct.reliability, kind="stable")]

    def likely(self, neglect: float) -> "FailurePoints":
        """Ordered points without the last, whose summed chance is `neglect` times the first's."""
        chance = special.ndtr(-self.reliability)
        return self[np.cumsum(chance[::-1])[::-1] > neglect * chance.max(initial=0)]


def distinct_rows(centres: np.ndarray, radius: float) -> np.ndarray:
    """Indices from the shortest row up, passing over each that lies near one already taken."""
    squares = np.einsum("ij,ij->i", centres, centres)
    order = np.argsort(squares, kind="stable")
    taken = order[:0]
    for start in range(0, len(order), 256):
        rows = order[start : start + 256]
        others = np.concatenate([taken, rows])
        gaps = squares[rows, None] + squares[others] - 2 * centres[rows] @ centres[others].T
        near = gaps < radius**2
        free = ~near[:, : len(taken)].any(axis=1)
        for index in range(len(rows)):
            if free[index]:
                free[index + 1 :] &= ~near[index, len(taken) + index + 1 :]
        taken = np.concatenate([taken, rows[free]])
        if len(taken) >= 2 * MOST_POINTS:
            break
    return taken


class PointFinder:
    """Finds failure points of planes in the inputs' values, with no runs of the model.

    Each input is averaged over the scatter that it keeps around a failure point. With one input
    there is none, and this is the classical design point. With a thousand skewed inputs it is what
    keeps the point among typical samples, from which the vector of medians is far.
    """

    def __init__(self, inputs: Inputs) -> None:
        self.inputs, self.tilts = inputs, tilts_of(inputs)
        values = inputs.from_scores(np.repeat(np.clip(_GRID, -8, 8)[:, None], len(inputs), axis=1))
        values = np.nan_to_num(values, posinf=1e30, neginf=-1e30)
        self._lowest, self._highest = values[0], values[-1]
        kernels = np.exp(-(((_GRID[:, None] - _GRID) / (_BLURS[:, None, None] + 1e-3)) ** 2) / 2)
        self._values = kernels / kernels.sum(axis=2, keepdims=True) @ values
        self._slopes = np.gradient(self._values, _GRID_STEP, axis=1)
        # A trace of the widest blur lets the search cross a point mass, where the slope is zero.
        self._slopes[0] = self._slopes[1]
        self._slopes = np.maximum(self._slopes, 0.05 * self._slopes[-1])

    def latent_gradients(self, gradients: np.ndarray) -> np.ndarray:
        """Gradients in the latent normals, on average over the inputs' law."""
        slopes = self._slopes[-1, len(_GRID) // 2].astype(gradients.dtype)
        return self.inputs.factor_model.pull_back(gradients * slopes)

    def nearest(
        self, limits: np.ndarray, gradients: np.ndarray, thresholds: np.ndarray, start: np.ndarray
    ) -> FailurePoints:
        """Solve planes from the nearest outwards, until a whole batch is too unlikely to matter."""
        rows = self._candidates(gradients, thresholds)
        batches = []
        best = np.inf
        for batch in np.split(rows, range(_BATCH, len(rows), _BATCH)):
            batches.append(self.solve(limits[batch], gradients[batch], thresholds[batch], start))
            nearest = batches[-1].reliability.min(initial=np.inf)
            best = min(best, nearest)
            if special.ndtr(-nearest) < 1e-8 * special.ndtr(-best):
                break
        return FailurePoints.join(batches)

    def _candidates(self, gradients: np.ndarray, thresholds: np.ndarray) -> np.ndarray:
        """The planes worth solving: those that the inputs can reach, less near-duplicates."""
        typical = self._values[-1, len(_GRID) // 2]
        centres = np.empty((len(gradients), self.inputs.latent_size), dtype=np.float32)
        reachable = np.empty(len(gradients), dtype=bool)
        for start in range(0, len(gradients), 512):
            rows = slice(start, start + 512)
            part = gradients[rows].astype(float)
            lowest = np.maximum(part, 0) @ self._lowest + np.minimum(part, 0) @ self._highest
            latent = self.latent_gradients(part)
            spread = np.linalg.norm(latent, axis=1)
            reachable[rows] = (lowest < thresholds[rows]) & (spread > 0)
            spread = np.maximum(spread, 1e-100)
            distance = np.clip((part @ typical - thresholds[rows]) / spread, 0, 1e3)
            centres[rows] = -latent * (distance / spread)[:, None]
        chosen = np.flatnonzero(reachable)
        return chosen[distinct_rows(centres[chosen], 0.25)]

    def solve(
        self,
        limit: np.ndarray,
        gradient: np.ndarray,
        threshold: np.ndarray,
        start: np.ndarray | None = None,
    ) -> FailurePoints:
        """The Hasofer-Lind iteration for every plane at once, from `start` or the origin."""
        gradient = gradient.astype(float)
        centre = np.zeros((len(limit), self.inputs.latent_size))
        if start is not None:
            centre += start
        spread = np.ones(len(limit))
        moving = np.arange(len(limit))
        for iteration in range(40):
            if not moving.size:
                break
            point = centre[moving]
            values, slopes = self._blurred(point)
            normal = self.inputs.factor_model.pull_back(gradient[moving] * slopes)
            length = spread[moving] = np.maximum(np.linalg.norm(normal, axis=1), 1e-100)
            margin = np.sum(gradient[moving] * values, axis=1) - threshold[moving]
            distance = (margin - np.sum(normal * point, axis=1)) / length
            distance = np.clip(distance, 0, min(FARTHEST + 1, 6 + iteration))
            step = -normal * (distance / length)[:, None] - point
            centre[moving] += step if iteration < 2 else step / 2
            unsettled = np.linalg.norm(step, axis=1) > 0.01
            moving = moving[unsettled | ((distance >= 6 + iteration) & (iteration < 6))]
        return FailurePoints(
            limit, gradient, threshold, centre, spread, self.tilts.reliability(centre)
        )

    def _blurred(self, centres: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each input's mean and slope over the scatter across each centre's direction."""
        scores = self.inputs.factor_model.scores(centres)
        along = scores**2 / (np.sum(centres**2, axis=1, keepdims=True) + 1e-12)
        blur = np.rint(np.sqrt(np.maximum(1 - along, 0)) * (len(_BLURS) - 1)).astype(np.intp)
        place = np.clip((scores - _GRID[0]) / _GRID_STEP, 0, len(_GRID) - 1.001)
        cell = place.astype(np.intp)
        width = scores.shape[1]
        index = (blur * len(_GRID) + cell) * width + np.arange(width)
        place -= cell
        values, slopes = (
            table.take(index) * (1 - place) + table.take(index + width) * place
            for table in (self._values, self._slopes)
        )
        return values, slopes

    def on_true_boundary(
        self, points: FailurePoints, margins: Margins, runs: int
    ) -> tuple[FailurePoints, np.ndarray]:
        """Shift each plane to where the model really fails, by the secant method, in `runs` runs.

        Also returns how far each moved, in standard deviations.
        """
        found = points[np.arange(len(points))]
        last_level, last_margin = np.full((2, len(points)), np.nan)
        moving = np.arange(len(points))
        for _ in range(7):
            moving = moving[: max(min(runs * 2 // 3, margins.left), 0)]
            if not moving.size:
                break
            runs -= len(moving)
            part = found[moving]
            x = np.clip(self._blurred(part.centre)[0], self._lowest, self._highest)
            level = np.sum(part.gradient * x, axis=1)
            margin = margins(x)[np.arange(len(part)), part.limit]
            with np.errstate(divide="ignore", invalid="ignore"):
                slope = (margin - last_margin[moving]) / (level - last_level[moving])
            slope = np.clip(np.where(slope > 0, slope, 1.0), 0.02, 50)
            last_level[moving], last_margin[moving] = level, margin
            # A run that failed was probably far past the limit, so the plane moves back in.
            change = np.where(np.isnan(margin), np.inf, level - margin / slope - part.threshold)
            change = np.clip(change / part.spread, -3, np.minimum(part.distance / 3, 3))
            found.threshold[moving] += change * part.spread
            solved = self.solve(part.limit, part.gradient, found.threshold[moving], part.centre)
            found.centre[moving], found.spread[moving] = solved.centre, solved.spread
            found.reliability[moving] = solved.reliability
            moving = moving[
                (np.abs(change) > 0.05) & (solved.distance + part.distance < 2 * FARTHEST)
            ]
        return found, np.abs(found.distance - points.distance)
