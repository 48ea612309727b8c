"""A model as a plane through its value at the mean inputs."""

from dataclasses import dataclass

import numpy as np

from ..laws.inputs import Inputs
from ..models import Model, evaluate_all
from .input_shapes import supports


@dataclass(frozen=True, eq=False)
class Linearised:
    origin: np.ndarray
    centre: np.ndarray
    slopes: np.ndarray
    """``(inputs, outputs)``."""
    bend: np.ndarray
    """How far each output's runs lie off the plane, summed in squares over the inputs."""
    samples: int

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return self.centre + (x - self.origin) @ self.slopes


def linearise(model: Model, inputs: Inputs) -> Linearised:
    """Secants over a deviation either way, within each range. Tangents would magnify noise."""
    mean, varied = inputs.mean, np.flatnonzero(inputs.std > 0)
    if not np.isfinite(mean + inputs.std).all():
        raise ValueError("A linear model needs inputs of finite variance. Truncate their laws.")
    ends = np.clip([mean - inputs.std, mean + inputs.std], *supports(inputs))[:, varied]
    x = np.tile(mean, (1 + ends.size, 1))
    x[np.arange(1, len(x)), np.tile(varied, 2)] = ends.ravel()
    y = evaluate_all(model, x, "the linearisation")
    low, high = np.split(y[1:] - y[0], 2)
    slopes = np.zeros((len(mean), y.shape[1]))
    slopes[varied] = (high - low) / (ends[1] - ends[0])[:, None]
    off = high - slopes[varied] * (ends[1] - mean[varied])[:, None]
    return Linearised(mean, y[0].copy(), slopes, np.linalg.norm(off, axis=0), len(x))
