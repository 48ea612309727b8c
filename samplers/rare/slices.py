"""Importance sampling of failures that lie in thin slices across the slopes of their limits.

A voltage that a regulator holds passes its limit only just before a tap moves. With the controls
held it is nearly linear, so those failures share their position along its slope. The proposal
is narrow in that direction, and is shifted within the slice to where failures are likelier.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from ..models import Model
from ..rows import Rows
from .limit_margins import Margins

_ROUNDS, _ROUND_SHARE, _MOST_IN_A_ROUND = 5, 1 / 20, 5000
_ELITE, _ENOUGH_HITS, _FURTHEST = 16, 8, 8.0
_KEPT, _PARALLEL = 200, 0.95
_SHAPE = ((0.5, 0.5), (1.3, 0.8), (2.5, 2.0))
"""The depth and the width of each part, over the mean depth of a failure."""
_PLAIN = 0.1
"""This share is drawn from the inputs' own law, which bounds every weight."""
_MOST_VALUES = 2**21


@dataclass(frozen=True)
class _Slices(Rows):
    """A mixture, each part of which is narrow along one direction of length 1."""

    directions: np.ndarray
    centres: np.ndarray
    widths: np.ndarray
    shifts: np.ndarray
    """Each at right angles to its direction."""

    def draw(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Latent normals and their weights."""
        latent = rng.standard_normal((count, self.directions.shape[1]))
        if not len(self.centres):
            return latent, np.ones(count)
        part, moves = rng.integers(len(self.centres), size=count), rng.random(count) > _PLAIN
        own = np.einsum("ij,ij->i", latent, self.directions[part])
        shift = self.centres[part] + (self.widths[part] - 1) * own
        latent += (moves * shift)[:, None] * self.directions[part]
        latent += moves[:, None] * self.shifts[part]
        along = latent @ self.directions.T
        logs = (along**2 - ((along - self.centres) / self.widths) ** 2) / 2 - np.log(self.widths)
        logs += latent @ self.shifts.T - np.square(self.shifts).sum(axis=1) / 2
        ratios = np.exp(np.minimum(special.logsumexp(logs, axis=1), 700)) / len(self.centres)
        return latent, 1 / (_PLAIN + (1 - _PLAIN) * ratios)


class Slicing:
    """The ``guide`` gives the same margins as a smooth function."""

    max_weight = 1 / _PLAIN

    def __init__(self, margins: Margins, guide: Model | None, rng: np.random.Generator) -> None:
        self._margins, width = margins, margins.inputs.latent_size
        if width > margins.budget / 4:
            raise ValueError(f"{width:,} inputs need at least {4 * width:,} samples; allow more")
        smooth = Margins(guide or margins.model, margins.inputs, 0)
        at = smooth.at(np.eye(width + 1, width, -1)).astype(float)
        margins.runs += smooth.runs
        slopes = np.nan_to_num(at[0] - at[1:]).T
        self._lengths = np.maximum(np.linalg.norm(slopes, axis=1), 1e-30)
        self._slopes = slopes / self._lengths[:, None]
        slices = self._search(rng)
        self.search_runs, margins.failed_weight = margins.runs, 0.0
        self.plain, hits = margins.left, []
        while count := min(margins.left, max(_MOST_VALUES // width, 64)):
            latent, weights = slices.draw(count, rng)
            hits.append(weights[self._margins.least(latent, weights)[0] < 0])
        self.hits = np.concatenate(hits)

    def _search(self, rng: np.random.Generator) -> _Slices:
        """Each round aims at the samples that have come nearest to failing so far."""
        count = min(int(_ROUND_SHARE * self._margins.budget), _MOST_IN_A_ROUND)
        seen = np.zeros((0, 5 + self._slopes.shape[1]))
        first = slices = _Slices(self._slopes[:0], np.zeros(0), np.zeros(0), self._slopes[:0])
        for turn in range(_ROUNDS):
            latent, weights = slices.draw(count * (1 if turn else 2), rng)
            distance, limit = self._margins.least(latent, weights)
            if len(self._margins.spread) != len(self._slopes):
                raise ValueError("slices need limits as the event, or a guide with its margins")
            # The slope tells how far each sample is from where its limit begins to fail.
            way = distance * self._margins.spread[limit] / self._lengths[limit]
            onset = np.einsum("ij,ij->i", latent, self._slopes[limit]) + way
            found = np.column_stack([distance, limit, way, onset, weights, latent])
            seen = np.vstack([seen, found[abs(onset) < _FURTHEST]])
            nearest = np.lexsort(
                (rng.random(len(seen)) / np.sqrt(seen[:, 4]), np.maximum(seen[:, 0], 0))
            )
            seen = seen[nearest[:_KEPT]]
            slices = self._around(seen, rng) if len(seen) else slices
            # The near misses of plain samples stay, lest the first slice that is hit hide others.
            first, slices = (first, slices + first) if turn else (slices, slices)
        return slices

    def _around(self, seen: np.ndarray, rng: np.random.Generator) -> _Slices:
        distance, limit, way, onset, weights = seen[:, :5].T
        hits, elite = np.flatnonzero(distance < 0), np.arange(min(_ELITE, len(seen)))
        thickness = np.mean(abs(way[elite]))
        if len(hits) >= _ENOUGH_HITS:
            shares = np.sqrt(weights[hits])  # tempered, since a few would otherwise decide all
            elite = rng.choice(hits, 2 * _ELITE, p=shares / shares.sum())
            thickness = np.average(-way[hits], weights=shares)
        depths, widths = np.clip(thickness, 1e-3, 0.5) * np.array(_SHAPE).T
        centres, directions = onset[elite, None] + depths, self._slopes[limit[elite].astype(int)]
        alike = (directions @ self._slopes[limit.astype(int)].T > _PARALLEL) * np.sqrt(weights)
        alike /= alike.sum(axis=1, keepdims=True)
        shifts = alike @ seen[:, 5:]
        shifts -= np.sum(shifts * directions, axis=1, keepdims=True) * directions
        # A mean of few samples in many dimensions is mostly noise, and is shrunk by that much.
        noise = shifts.shape[1] * np.square(alike).sum(axis=1)
        shifts *= np.maximum(1 - noise / np.maximum(np.square(shifts).sum(axis=1), noise), 0)[
            :, None
        ]
        parts = directions.repeat(len(_SHAPE), 0), centres.ravel(), np.tile(widths, len(elite))
        return _Slices(*parts, shifts.repeat(len(_SHAPE), 0))
