"""Very many inputs, as a linear part and the few variables in which the rest is fitted."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy
from appf_uq.samplers.models import Model, evaluate

from appf_uq.samplers import Inputs, Normal

from .archive import VARIABLES
from .basis import Variables
from .directions import leaders
from .model_runs import ModelFailureError, row_blocks
from .training import Training

_DIRECTIONS = 32
_MODES = 96
_SKETCH = 128
_NEGLIGIBLE = 2e-4
"""The share of an output's linear variance that may be left out to make its slopes sparse."""
_STEP_SCORES = (2.0, 4.5)


@dataclass(frozen=True, eq=False)
class LinearPart:
    """Slopes by the standardised inputs: ``variables.directions @ loadings + local``.

    A feeder's outputs share a few sums of its loads, and each adds some loads of its own.
    """

    variables: Variables
    leaders: np.ndarray
    """The inputs that have no slope here, since they are variables of their own."""
    loadings: np.ndarray
    local: Any
    """A sparse ``(outputs, inputs)`` array."""

    def __call__(self, x: np.ndarray, first: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """The few variables, and the linear part of the outputs from the ``first`` on."""
        s, count = self.variables(x), self.variables.inputs
        few = np.hstack([x[:, self.leaders], s[count : count + _DIRECTIONS].T])
        s = s.astype(np.float32)
        linear = self.loadings[:, first:].T @ s[count:]
        linear += (self.local[first:] if first else self.local) @ s[:count]
        return few, linear.T

    def laws(self, inputs: Inputs) -> dict[str, Any]:
        """Of the few variables."""
        own = {inputs.names[i]: inputs.marginals[i] for i in self.leaders}
        count = min(_DIRECTIONS, len(self.loadings))
        return own | dict.fromkeys((f"#{k + 1}" for k in range(count)), Normal())

    def encode(self) -> dict[str, Any]:
        local = [self.local.data, self.local.indices, self.local.indptr]
        variables = VARIABLES.encode(self.variables)
        return vars(self) | {"variables": variables, "local": local}

    @classmethod
    def decode(cls, data: dict[str, Any]) -> "LinearPart":
        variables, loadings = VARIABLES.decode(data["variables"]), data["loadings"]
        shape = loadings.shape[1], variables.inputs
        local = scipy.sparse.csr_array(tuple(data["local"]), shape=shape)
        return cls(variables, data["leaders"], loadings, local)

    @classmethod
    def of(
        cls, model: Model, training: Training, importance: np.ndarray, rng: np.random.Generator
    ) -> "LinearPart":
        """From two runs per input. The variables serve the outputs by their ``importance``."""
        variables = Variables.of(training.families)
        slopes = _slopes(model, training, variables)
        size = np.sqrt(np.einsum("ij,ij->j", slopes, slopes))
        scale = importance / np.maximum(size, max(0.1 * np.median(size), 1e-30))
        mixing = rng.standard_normal((len(size), _SKETCH)) * scale[:, None]
        sketch = slopes @ mixing.astype(np.float32)
        own = np.array(leaders(np.sum(sketch**2, axis=1)), dtype=np.int64)
        slopes[own] = sketch[own] = 0
        # One pass through the slopes themselves sharpens what the random mixtures found.
        sketch = (slopes * scale.astype(np.float32) ** 2) @ (slopes.T @ np.linalg.qr(sketch).Q)
        modes, sizes, _ = np.linalg.svd(sketch.astype(float), full_matrices=False)
        modes = modes[:, sizes > 1e-9 * sizes[0]][:, :_MODES]
        spread = (modes.T @ variables(training.inputs.sample(1024, rng=rng))).std(axis=1)
        loadings = modes.T.astype(np.float32) @ slopes
        slopes -= modes.astype(np.float32) @ loadings
        local = _sparse(np.ascontiguousarray(slopes.T), _NEGLIGIBLE * size**2 * (importance == importance.min()))
        loadings *= spread[:, None]
        return cls(variables.with_directions(modes / spread), own, loadings, local)


def _slopes(model: Model, training: Training, variables: Variables) -> np.ndarray:
    """``(inputs, outputs)``, between two values of each input, with all others at their median.

    Long steps keep the small jumps of a model out of the slopes.
    """
    inputs = training.inputs
    scores = np.outer([0, *np.outer(_STEP_SCORES, [-1, 1]).ravel()], np.ones(len(inputs)))
    tried, columns = inputs.from_scores(scores), np.arange(len(inputs))
    steps = np.diff(variables(tried[1:]).T.reshape(len(_STEP_SCORES), 2, -1), axis=1)[:, 0]
    pair = np.argmax(np.abs(steps) > 0.1, axis=0)
    steps = np.where(np.abs(steps[pair, columns]) > 0.1, steps[pair, columns], np.inf)

    def at(moved: np.ndarray, side: int) -> np.ndarray:
        x = np.tile(tried[0], (len(moved), 1))
        x[np.arange(len(x)), moved] = tried[1 + 2 * pair[moved] + side, moved]
        return evaluate(model, x)

    parts = np.array_split(columns, 1 + len(columns) // 256)
    slopes = np.vstack([(at(k, 1) - at(k, 0)) / steps[k, None] for k in parts], dtype=np.float32)
    if not np.isfinite(slopes).all():
        raise ModelFailureError(
            "The model fails with every input at or near its median. Check the inputs' sizes."
        )
    training.samples += 2 * len(inputs)
    return slopes


def _sparse(rows: np.ndarray, allowed: np.ndarray) -> Any:
    """Without each row's smallest entries, as long as their squares sum to what is ``allowed``."""
    for block in row_blocks(len(rows), rows.shape[1]):
        squares = rows[block] ** 2
        rising = np.sort(squares, axis=1)
        dropped = np.sum(np.cumsum(rising, axis=1) <= allowed[block, None], axis=1)
        largest = np.where(dropped, rising[np.arange(len(rising)), dropped - 1], 0)
        rows[block][squares <= largest[:, None]] = 0
    return scipy.sparse.csr_array(rows)
