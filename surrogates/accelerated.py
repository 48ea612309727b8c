"""Any model, made faster by learning from its own answers."""

import numpy as np
from numpy.typing import ArrayLike

from appf_uq.base.arguments import Seed, is_number
from appf_uq.learning.accelerator import Accelerator
from appf_uq.learning.difference import Difference
from appf_uq.samplers import Inputs
from appf_uq.samplers.laws.inputs import require_inputs
from appf_uq.samplers.models import Model, evaluate

from .model_runs import as_points

_USUAL_SAMPLES = 10_000
"""The first samples get the checks of a study of this size, even if they come a few at a time."""


def accelerate(
    model: Model,
    inputs: Inputs,
    *,
    tolerance: float = 1e-4,
    like: Model | None = None,
    rng: Seed = None,
) -> "Accelerated":
    """A model with the answers of ``model``, which it calls only where it must.

    Parameters
    ----------
    model : callable
        From (n, inputs) to (n, outputs), with a row of NaN where it fails.
    inputs : Inputs
        They name its columns.
    tolerance : float
        On the error of every output, in the outputs' own unit.
    like : callable, optional
        A cheap model of the same outputs that is nearly right, such as a study. Only the difference
        is then learnt.
    rng : int or numpy.random.Generator, optional
        Chooses the samples that are checked.
    """
    for name, given in (("model", model), ("like", like or model)):
        if not callable(given):
            raise ValueError(f"{name} must be a function of (samples, inputs), not {given!r}.")
    if not (is_number(tolerance) and 0 < tolerance < np.inf):
        raise ValueError(f"tolerance must be a number above 0, such as 1e-4, not {tolerance!r}.")
    accelerator = Accelerator(float(tolerance), np.random.default_rng(rng))
    accelerator.expect(_USUAL_SAMPLES)
    return Accelerated(model, require_inputs(inputs), like, accelerator)


class Accelerated:
    """What `accelerate` returns. It keeps learning from call to call."""

    def __init__(
        self, model: Model, inputs: Inputs, like: Model | None, accelerator: Accelerator
    ) -> None:
        self.inputs, self._model, self._like, self._accelerator = inputs, model, like, accelerator
        self._width = 0

    @property
    def calls(self) -> int:
        """How many samples the model itself has solved."""
        return self._accelerator.totals.calls

    @property
    def error(self) -> float:
        """The largest error of any output, at random samples that were checked afresh."""
        return self._accelerator.totals.error

    def __repr__(self) -> str:
        return f"<Accelerated: {self._accelerator.totals.words('the model')}>"

    def __call__(self, x: ArrayLike) -> np.ndarray:
        points, found = as_points(self.inputs.names, x), []

        def ask(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            found.append((rows, self._of_one_width("model", evaluate(self._model, points[rows]))))
            return points[rows], found[-1][1]

        spared = self._accelerator.spare(points, ask, _Like(self._cheap))
        y = np.empty((len(points), self._width))
        for rows, values in [*found, (spared.rows, spared.outputs)]:
            if len(rows):
                y[rows] = values
        return y

    def _cheap(self, x: np.ndarray) -> np.ndarray | float:
        return 0.0 if self._like is None else self._of_one_width("like", evaluate(self._like, x))

    def _of_one_width(self, name: str, y: np.ndarray) -> np.ndarray:
        self._width = self._width or y.shape[1]
        if y.shape[1] != self._width:
            raise ValueError(
                f"{name} gave {y.shape[1]:,} outputs, but the model gave {self._width:,} before. "
                "Both must give the same outputs, in the same order."
            )
        return y


class _Like:
    """A guide whose features are the inputs alone."""

    def __init__(self, model: Model) -> None:
        self._model = model

    is_needed = False

    def features(
        self, x: np.ndarray, difference: Difference, caution: float
    ) -> tuple[np.ndarray, np.ndarray]:
        return x, np.ones(len(x), bool)

    def outputs(self, z: np.ndarray) -> np.ndarray | float:
        return self._model(z)
