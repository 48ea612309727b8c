"""Subset simulation: a rare event is reached through ever rarer ones, by Markov chains.

A pilot chooses the levels and the chains' steps. With those fixed, the descendants of each plain
sample are independent of all others' (Botev and Kroese's generalised splitting), and so their
counts give an interval that includes the chains' correlation.

Au and Beck (2001): P(F) = P(F₁)·P(F₂ | F₁)···P(F | Fₘ), for nested events Fₖ.
"""

import numpy as np

from ..models import Model
from .limit_margins import Margins

_CHAIN = 5
"""Steps from each survivor. A level keeps one in so many samples."""
_PILOT_SHARE, _PILOT_SIZES = 1 / 40, (100, 2000)
"""Of the budget, for each level."""
_MOST_LEVELS = 20
_ACCEPTED = 0.4
_MOST_VALUES = 2**21


class Splitting:
    """It takes no slopes, and so has no use for a guide."""

    max_weight = 1.0

    def __init__(self, margins: Margins, guide: Model | None, rng: np.random.Generator) -> None:
        self._margins, self._rng = margins, rng
        self._width = margins.inputs.latent_size
        self._bounds, self._steps = list[float](), list[float]()
        self._pilot(int(np.clip(_PILOT_SHARE * margins.budget, *_PILOT_SIZES)))
        self.search_runs, margins.failed_weight = margins.runs, 0.0
        self.plain, self.hits = 0, np.zeros(0)
        # A round's cost is random, so each takes only a part of what is left.
        while (count := margins.left // (3 * (1 + len(self._bounds)))) >= 8:
            self._round(min(count, max(_MOST_VALUES // self._width, 64)))

    def _draw(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        latent = self._rng.standard_normal((count, self._width))
        return latent, self._margins.least(latent, 1.0)[0]

    def _chains(
        self, latent: np.ndarray, distance: np.ndarray, depth: int, *, adapts: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """Crank-Nicolson steps, which keep the normal law in any number of dimensions."""
        states = []
        for _ in range(_CHAIN):
            step, noise = self._steps[depth], self._rng.standard_normal(latent.shape)
            moved = np.sqrt(1 - step**2) * latent + step * noise
            found = self._margins.least(moved, _CHAIN ** -(depth + 1))[0]
            inside = found < self._bounds[depth]
            latent = np.where(inside[:, None], moved, latent)
            states.append((latent, distance := np.where(inside, found, distance)))
            if adapts:
                self._steps[depth] = min(step * np.exp(1.5 * (inside.mean() - _ACCEPTED)), 1.0)
        return np.vstack([each for each, _ in states]), np.concatenate([d for _, d in states])

    def _pilot(self, count: int) -> None:
        (latent, distance), margins = self._draw(count), self._margins
        while (depth := len(self._bounds)) < _MOST_LEVELS and margins.left > margins.budget / 2:
            bound = float(np.sort(distance)[count // _CHAIN])
            inside = distance < bound
            # A level is not worth its runs if the event is near, and impossible on a plateau.
            if np.mean(distance < 0) > 0.5 / _CHAIN or inside.sum() < count / _CHAIN**2:
                return
            self._bounds.append(bound)
            self._steps.append(self._steps[-1] if depth else 0.7)
            seeds = np.resize(np.flatnonzero(inside), count // _CHAIN)
            latent, distance = self._chains(latent[seeds], distance[seeds], depth, adapts=True)

    def _round(self, count: int) -> None:
        (latent, distance), root = self._draw(count), np.arange(count)
        for depth, bound in enumerate(self._bounds):
            inside = distance < bound
            if _CHAIN * inside.sum() > self._margins.left:
                return  # It cannot be finished within the budget, and so does not count.
            if not inside.any():
                break
            latent, distance = self._chains(latent[inside], distance[inside], depth)
            root = np.tile(root[inside], _CHAIN)
        counts = np.unique(root[distance < 0], return_counts=True)[1]
        self.plain += count
        self.hits = np.append(self.hits, counts / _CHAIN ** len(self._bounds))
