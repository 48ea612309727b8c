"""A model of margins to limits, run within a budget, and its sensitivities."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..laws.inputs import Inputs
from ..models import Model, as_outputs

_BLOCK_ROWS = 256


class Failure(NamedTuple):
    """The failing point nearest to the origin: one row of latent normals, or none."""

    distance: float
    latent: np.ndarray
    limit: int | None


class Margins:
    """Counts the runs of a model whose outputs are negative (or True) where a limit is broken.

    A run that fails is in the event, unless the model has ``with_failed = False``. The first
    latent samples must be plain ones, since they set each margin's ``typical`` and ``spread``.
    """

    def __init__(self, model: Model, inputs: Inputs, budget: int) -> None:
        self.model, self.inputs, self.budget = model, inputs, budget
        self.with_failed: bool = getattr(model, "with_failed", True)
        self.runs = self.failed = 0
        self.failed_weight = 0.0
        """Of the failed runs that are not in the event."""
        self.typical = self.spread = np.zeros(0)
        self.likeliest = Failure(np.inf, np.zeros((0, inputs.latent_size)), None)

    def broken(self, margins: np.ndarray) -> np.ndarray:
        """Which samples are in the event."""
        return self.filled(margins.min(axis=1)) < 0

    def filled(self, margins: np.ndarray) -> np.ndarray:
        """With failed runs just inside the event, or else far from it."""
        return np.where(np.isnan(margins), -1e-3 if self.with_failed else np.inf, margins)

    @property
    def left(self) -> int:
        return self.budget - self.runs

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """Margins (n, limits). A failed sample is a row of NaN."""
        self.runs += len(x)
        outputs = as_outputs(self.model(x), len(x))
        if outputs.dtype == bool:
            return np.where(outputs, -1.0, 1.0)
        margins = np.clip(outputs, -1e30, 1e30, dtype=np.result_type(outputs, np.float32))
        margins[np.isnan(margins).any(axis=1)] = np.nan
        return margins

    def at(self, latent: np.ndarray) -> np.ndarray:
        """The margins at latent normals."""
        blocks = np.split(latent, range(_BLOCK_ROWS, len(latent), _BLOCK_ROWS))
        margins = np.vstack([self(self.inputs.from_latent(block)) for block in blocks])
        failed = np.isnan(margins[:, 0])
        self.failed += int(failed.sum())
        if not len(self.spread):
            solved = (np.ones_like(margins) if failed.all() else margins[~failed]).astype(float)
            self.typical, spread = solved.mean(axis=0), solved.std(axis=0)
            self.spread = np.where(spread > 0, spread, np.abs(self.typical) * 1e-3 + 1e-100)
        far = np.where(self.broken(margins), np.linalg.norm(latent, axis=1), np.inf)
        if far[k := far.argmin()] < self.likeliest.distance:
            self.likeliest = Failure(far[k], latent[[k]], int(worst_limit(margins[k])))
        return margins

    def least(self, latent: np.ndarray, weights: ArrayLike = 0.0) -> tuple[np.ndarray, np.ndarray]:
        """How near samples are to failing, in units of a margin's spread, and at which limit."""
        margins = self.at(latent) / self.spread
        if not self.with_failed:
            self.failed_weight += float(np.sum(np.isnan(margins[:, 0]) * np.asarray(weights)))
        return self.filled(margins.min(axis=1)), margins.argmin(axis=1)

    def scenario(self, inputs: Inputs) -> tuple[np.ndarray | None, int | None]:
        """The values and the limit of the likeliest failure that was seen."""
        _, latent, limit = self.likeliest
        return inputs.from_latent(latent)[0] if len(latent) else None, limit

    def linearise(self, latent: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A point's values (d,), margins (limits,) and gradients in the values (limits, d).

        Models are usually far more linear in their inputs' values than in the normal scores.
        It takes one run, and one more for each input that varies.
        """
        scores = self.inputs.factor_model.scores(latent[None])
        x = self.inputs.from_scores(scores)[0]
        # With many inputs each has a small effect, so the step grows to stay above solver noise.
        step = np.clip(0.03 * math.sqrt(len(x)), 0.05, 1.0) * np.where(scores > 0, -1, 1)
        multiples = np.array([1, -1, 4, -4, 12, -12, 40, -40, 120, -120])[:, None]
        others = self.inputs.from_scores(np.clip(scores + multiples * step, -7, 7))
        moved = others[np.argmax(others != x, axis=0), np.arange(len(x))]
        varying = np.flatnonzero(moved != x)
        margins = self(x[None])[0]
        gradients = np.zeros((len(x), len(margins)), dtype=np.float32)
        for start in range(0, len(varying), _BLOCK_ROWS):
            columns = varying[start : start + _BLOCK_ROWS]
            points = np.tile(x, (len(columns), 1))
            points[np.arange(len(columns)), columns] = moved[columns]
            slopes = (self(points) - margins) / (moved - x)[columns, None]
            gradients[columns] = np.clip(np.nan_to_num(slopes), -1e30, 1e30)
        return x, margins, gradients.T


def worst_limit(margins: np.ndarray) -> np.ndarray:
    """The column of each sample's least margin, or -1 where the run failed."""
    return np.where(np.isnan(margins[..., 0]), -1, margins.argmin(axis=-1))


def has_jumps(along_line: np.ndarray, spread: np.ndarray) -> bool:
    """Whether margins (points, limits) along a line jump by a notable share of their spread."""
    steps = np.diff(along_line, axis=0)
    before, step, after = steps[:-2], steps[1:-1], steps[2:]
    surprise = np.minimum(np.abs(step - before), np.abs(step - after))
    outside = (step - before) * (step - after) > 0
    isolated = surprise > 2 * np.minimum(np.abs(before), np.abs(after)) + 2 * np.abs(after - before)
    return bool(np.any(outside & isolated & (surprise > 0.1 * spread)))
