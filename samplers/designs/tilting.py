"""Exponential tilts, in place of small shifts of independent inputs that are not normal.

A shift of an input's normal score wastes part of its weight on what the value does not feel, such
as where inside a point mass the score fell. Over hundreds of skewed inputs that waste ruins the
weights. The tilt that gives the same mean wastes nothing.
"""

from weakref import WeakKeyDictionary

import numpy as np
from scipy import special

from ..laws.factors import LATENT_GRID, on_grid
from ..laws.inputs import Inputs
from ..laws.marginals import Normal, PointMass, distinct
from .shift_mixture import ShiftMixture

_FEWEST_INPUTS = 5
_MANY_INPUTS = 16
_CELLS_PER_SCORE = 8
_HALF_CELLS = 4 * _CELLS_PER_SCORE
_EDGES = np.r_[-np.inf, np.arange(1 - _HALF_CELLS, _HALF_CELLS) / _CELLS_PER_SCORE, np.inf]
_STEPS_PER_SCORE = 32
_MOST_STEPS = 56
_SHIFTS = np.arange(-_MOST_STEPS, _MOST_STEPS + 1) / _STEPS_PER_SCORE


class Tilts:
    """For each law and each small shift, the tilt of its cells that moves the mean as far."""

    def __init__(self, inputs: Inputs) -> None:
        columns, coordinates = inputs.factor_model.independent()
        laws = [inputs.marginals[column] for column in columns]
        skewed = [i for i, law in enumerate(laws) if not isinstance(law, Normal | PointMass)]
        skewed = skewed if len(skewed) >= _FEWEST_INPUTS else []
        self.coordinates = coordinates[skewed]
        tilted, self.law = distinct([laws[index] for index in skewed])

        levels = special.ndtr(_EDGES)
        chances = np.diff(levels)
        inside = levels[:-1, None] + chances[:, None] * (np.arange(8) + 0.5) / 8
        values = np.array([law.ppf(inside).mean(axis=1) for law in tilted])
        values = values.reshape(len(tilted), len(chances))
        values -= (values @ chances)[:, None]
        values /= np.sqrt(values**2 @ chances + 1e-200)[:, None]
        self.values = on_grid(values, LATENT_GRID)

        wanted = self.values @ np.diff(special.ndtr(_EDGES - _SHIFTS[:, None]), axis=1).T
        self._response = np.maximum(wanted[:, _MOST_STEPS + 8] / _SHIFTS[_MOST_STEPS + 8], 0.1)
        self.slopes = np.zeros(wanted.shape)
        for _ in range(40):  # Newton's method, in short steps because the mean can rise steeply
            mass, _ = self._tilted(chances)
            mean = np.einsum("lsc,lc->ls", mass, self.values)
            variance = np.einsum("lsc,lc->ls", mass, self.values**2) - mean**2
            step = np.clip((wanted - mean) / (variance + 1e-9), -0.25, 0.25)
            self.slopes = on_grid(self.slopes + step, LATENT_GRID)
            if np.all(np.abs(step) < 1e-3):
                break
        mass, self.log_totals = self._tilted(chances)
        self.divergence = self.slopes * np.einsum("lsc,lc->ls", mass, self.values) - self.log_totals
        # Table t spans t to t + 1, so that one search serves every table.
        self._starts = np.r_[0.0, np.cumsum(mass.ravel())]
        self._levels = levels

    def _tilted(self, chances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        logs = self.slopes[:, :, None] * self.values[:, None, :] + np.log(chances)
        totals = special.logsumexp(logs, axis=2)
        return np.exp(logs - totals[:, :, None]), totals

    def split(self, centres: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The shifts that remain, and the table that replaces each of the others."""
        shifts = centres[:, self.coordinates]
        small = np.abs(shifts) <= _SHIFTS[-1]
        remaining = centres.copy()
        remaining[:, self.coordinates] = np.where(small, 0.0, shifts)
        steps = np.rint(np.where(small, shifts, 0.0) * _STEPS_PER_SCORE).astype(np.intp)
        return remaining, self.law * len(_SHIFTS) + _MOST_STEPS + steps

    def reliability(self, centres: np.ndarray) -> np.ndarray:
        """The length of a plain shift that is as unlikely as each centre's tilts and shifts."""
        remaining, tables = self.split(centres)
        tilted = 2 * np.maximum(self.divergence.take(tables), 0).sum(axis=1)
        return np.sqrt(np.sum(remaining**2, axis=1) + tilted)

    def as_shifts(self, latent: np.ndarray) -> np.ndarray:
        """Samples in coordinates whose mean is the centre that reproduces their mean values."""
        if len(self.coordinates) < _MANY_INPUTS:  # few inputs have large shifts, which stay shifts
            return latent
        shifts = latent.copy()
        shifts[:, self.coordinates] = self.features(latent[:, self.coordinates])
        shifts[:, self.coordinates] /= self._response[self.law]
        return shifts

    def draw(self, scores: np.ndarray, tables: np.ndarray) -> np.ndarray:
        """Standard normal scores, carried over to the tilted laws."""
        cells = len(_EDGES) - 1
        first, last = self._starts[tables * cells], self._starts[(tables + 1) * cells]
        place = first + (last - first) * special.ndtr(scores)
        index = np.searchsorted(self._starts, place, side="right") - 1
        index = np.clip(index, tables * cells, (tables + 1) * cells - 1)
        width = np.maximum(self._starts[index + 1] - self._starts[index], 1e-300)
        within = np.clip((place - self._starts[index]) / width, 1e-9, 1 - 1e-9)
        low, high = self._levels[index % cells], self._levels[index % cells + 1]
        return special.ndtri(low + within * (high - low))

    def features(self, scores: np.ndarray) -> np.ndarray:
        """The standardised mean value of each score's cell."""
        cell = np.floor(scores * _CELLS_PER_SCORE).astype(np.intp) + _HALF_CELLS
        return self.values[self.law, np.clip(cell, 0, len(_EDGES) - 2)]


_TILTS: WeakKeyDictionary[Inputs, Tilts] = WeakKeyDictionary()


def tilts_of(inputs: Inputs) -> Tilts:
    """The tilts of these inputs, computed once."""
    if inputs not in _TILTS:
        _TILTS[inputs] = Tilts(inputs)
    return _TILTS[inputs]


def with_tilts(mixture: ShiftMixture, tilts: Tilts) -> ShiftMixture:
    """The mixture as it acts on the inputs that `tilts` was made for."""
    return _TiltedMixture(mixture, tilts) if tilts.coordinates.size else mixture


class _TiltedMixture(ShiftMixture):
    def __init__(self, mixture: ShiftMixture, tilts: Tilts) -> None:
        super().__init__(mixture.centres, shares=mixture.shares, defensive=mixture.defensive)
        self._tilts = tilts
        self._shifts, self._tables = tilts.split(self.centres)
        self._slopes = tilts.slopes.take(self._tables)
        self._log_totals = tilts.log_totals.take(self._tables).sum(axis=1)

    def _moved(self, latent: np.ndarray, component: np.ndarray) -> np.ndarray:
        columns = self._tilts.coordinates
        drawn = self._tilts.draw(latent[:, columns], self._tables[component])
        tilted = self._slopes[component] != 0
        latent[:, columns] = np.where(tilted, on_grid(drawn, LATENT_GRID), latent[:, columns])
        return super()._moved(latent, component)

    def _log_ratios(self, latent: np.ndarray) -> np.ndarray:
        features = self._tilts.features(latent[:, self._tilts.coordinates])
        return super()._log_ratios(latent) + (features @ self._slopes.T - self._log_totals)
