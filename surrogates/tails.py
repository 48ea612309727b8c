"""Draws that visit the inputs' tails and rare values often, with weights that undo the favour.

A polynomial's variance and its error can lie where plain samples never fall. Each latent normal
is therefore, now and then, spread evenly over a wide range of scores.
"""

import numpy as np
import scipy

from appf_uq.samplers import Inputs

MODEL_REACH = 5.3
"""The normal score up to which a model is run. One sample in ten million lies beyond."""
_SPREAD_PER_SAMPLE = 1.8  # more would leave few ordinary samples, with large weights
_MOST_SHARE = 0.4


class Tails:
    """``needs`` says for each input how much its tails matter. With none, the draws are plain."""

    def __init__(self, inputs: Inputs, needs: np.ndarray, reach: float = MODEL_REACH) -> None:
        self._inputs, self._reach = inputs, reach
        latent = np.abs(inputs.factor_model.pull_back(np.asarray(needs, float)[None])[0])
        self._shares = np.minimum(
            _SPREAD_PER_SAMPLE * latent / max(latent.sum(), 1e-300), _MOST_SHARE
        )

    def draw(self, samples: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        if not self._shares.any():
            return self._inputs.sample(samples, rng=rng), np.ones(samples)
        return self.at(rng.random((samples, len(self._shares))))

    def at(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The inputs and the weights, of mean 1, for points in the latent unit cube."""
        shares, reach = self._shares, self._reach
        levels = np.clip((points - shares) / (1 - shares), 1e-15, 1 - 1e-15)
        z = scipy.special.ndtri(levels)
        rows, columns = np.nonzero(points < shares)
        z[rows, columns] = reach * (2 * points[rows, columns] / shares[columns] - 1)
        wide, own = z[:, shares > 0], shares[shares > 0]
        even = (np.abs(wide) <= reach) * np.exp(0.5 * wide**2) * np.sqrt(np.pi / 2) / reach
        return self._inputs.from_latent(z), np.exp(-np.log1p(own * (even - 1)).sum(axis=1))
