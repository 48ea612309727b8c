"""Very many inputs, as a linear part and the few variables in which the rest is fitted."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy

from appf_uq.base.storage import Schema
from appf_uq.samplers import Inputs, Normal
from appf_uq.samplers.models import Model, evaluate

from ..archive import VARIABLES
from ..model_runs import row_blocks
from ..polynomials.basis import Variables
from ..training import Training
from .directions import leaders

_DIRECTIONS = 24
_MODES = 64
_ORDINARY = 0.03
"""What all other outputs weigh beside the exact ones, in the choice of variables."""
_SKETCH = 128
_NEGLIGIBLE, _EXACT = 1e-3, 1e-6
"""The share of an output's linear variance that may be left out to make its slopes sparse."""
_STEP_SCORES = (2.0, 4.5)


@dataclass(frozen=True, eq=False)
class LinearPart:
    """Slopes by the standardised inputs: ``modes @ loadings + local``.

    A feeder's outputs share a few sums of its loads, and each adds some loads of its own.
    """

    variables: Variables
    factors: Sequence[tuple[int, np.ndarray]]
    """An input, and those whose effect is in proportion to it."""
    leaders: np.ndarray
    """The inputs that have no slope here, since they are variables of their own."""
    modes: np.ndarray
    loadings: np.ndarray
    local: Any
    """A sparse ``(outputs, inputs)`` array."""

    @property
    def sums(self) -> int:
        """How many of the modes are variables, after the leaders."""
        return min(_DIRECTIONS, len(self.loadings))

    def __call__(self, x: np.ndarray, first: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """The few variables, and the linear part of the outputs from the ``first`` on."""
        few, s, sums = self.parts(x)
        return few, self.outputs(s, sums, first)

    def parts(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The few variables; and a column per sample of the standardised inputs and the modes."""
        s = self.variables(x).astype(np.float32)
        for shared, scaled in self.factors:
            s[scaled] *= (x[:, shared] / self.variables.mean[shared]).astype(np.float32)
        sums = self.modes.T @ s
        return np.hstack([x[:, self.leaders], sums[: self.sums].T]), s, sums

    def outputs(self, s: np.ndarray, sums: np.ndarray, first: int) -> np.ndarray:
        return (self.loadings[:, first:].T @ sums + self.local[first:] @ s).T

    def laws(self, inputs: Inputs) -> dict[str, Any]:
        """Of the few variables."""
        own = {inputs.names[i]: inputs.marginals[i] for i in self.leaders}
        return own | dict.fromkeys((f"#{k + 1}" for k in range(self.sums)), Normal())

    def encode(self) -> dict[str, Any]:
        local = [self.local.data, self.local.indices, self.local.indptr]
        return _STORED.encode(self) | {
            "variables": VARIABLES.encode(self.variables),
            "local": local,
        }

    @classmethod
    def decode(cls, data: dict[str, Any]) -> "LinearPart":
        shape = data["loadings"].shape[1], len(data["modes"])
        local = scipy.sparse.csr_array(tuple(data["local"]), shape=shape)
        return _STORED.decode(data, variables=VARIABLES.decode(data["variables"]), local=local)

    @classmethod
    def of(
        cls,
        model: Model,
        training: Training,
        first_exact: int,
        factors: Mapping[int, Sequence[int]],
        rng: np.random.Generator,
    ) -> "LinearPart":
        """From two runs per input. The outputs from ``first_exact`` on lose nothing."""
        variables = Variables.of(training.families)
        variables = replace(variables, a=variables.a[:, :1], b=variables.b[:, :1])
        slopes = _slopes(model, training, variables)
        breaking = ~np.isfinite(slopes).all(axis=1)  # so strong that the model fails
        slopes[breaking] = 0
        size = np.sqrt(np.einsum("ij,ij->j", slopes, slopes))
        scale = 1 / np.maximum(size, max(0.1 * np.median(size), 1e-15))
        scale[:first_exact] *= np.sqrt(_ORDINARY * (len(size) - first_exact) / first_exact)
        weighted = slopes * scale.astype(np.float32)
        strength = np.einsum("ij,ij->i", weighted, weighted)
        own = np.array(leaders(np.where(breaking, strength.sum(), strength)), dtype=np.int64)
        slopes[own] = weighted[own] = 0
        variance = np.einsum("ij,ij->j", slopes, slopes)
        modes = _modes(weighted[:, :first_exact], weighted[:, first_exact:], rng)
        loadings = modes.T @ slopes
        slopes -= modes @ loadings
        allowed = np.where(np.arange(len(size)) < first_exact, _NEGLIGIBLE, _EXACT) * variance
        local = _sparse(np.ascontiguousarray(slopes.T), allowed)
        spread = (modes.T @ variables(training.inputs.sample(512, rng=rng))).std(axis=1)
        scaled = [
            (k, np.array(v))
            for k, v in factors.items()
            if v and variables.mean[k] > variables.std[k] / 10
        ]
        spread = np.maximum(spread, 1e-6).astype(np.float32)
        return cls(variables, scaled, own, modes / spread, loadings * spread[:, None], local)


_STORED = Schema(LinearPart, "factors leaders modes loadings")


def _modes(ordinary: np.ndarray, exact: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The leading left singular vectors of both sets of slopes, side by side."""
    sketch = ordinary @ rng.standard_normal((ordinary.shape[1], _SKETCH), dtype=np.float32)
    # One pass through the slopes themselves sharpens what the random mixtures found.
    sketch = np.hstack([exact, ordinary @ np.linalg.qr(ordinary.T @ sketch).Q])
    modes, sizes, _ = np.linalg.svd(sketch.astype(float), full_matrices=False)
    return modes[:, sizes > 1e-6 * sizes[0]][:, : _MODES + exact.shape[1]].astype(np.float32)


def _slopes(model: Model, training: Training, variables: Variables) -> np.ndarray:
    """``(inputs, outputs)``, between two values of each input, with all others at their mean.

    Long steps keep the small jumps of a model out of the slopes.
    """
    inputs = training.inputs
    scores = np.outer(np.outer(_STEP_SCORES, [-1, 1]), np.ones(len(inputs)))
    tried, columns = inputs.from_scores(scores), np.arange(len(inputs))
    steps = np.diff(variables(tried).T.reshape(len(_STEP_SCORES), 2, -1), axis=1)[:, 0]
    pair = np.argmax(np.abs(steps) > 0.1, axis=0)
    steps = np.where(np.abs(steps[pair, columns]) > 0.1, steps[pair, columns], np.inf)

    def at(moved: np.ndarray, side: int) -> np.ndarray:
        x = np.tile(inputs.mean, (len(moved), 1))
        x[np.arange(len(x)), moved] = tried[2 * pair[moved] + side, moved]
        return evaluate(model, x)

    parts = np.array_split(columns, 1 + len(columns) // 256)
    slopes = np.vstack([(at(k, 1) - at(k, 0)) / steps[k, None] for k in parts], dtype=np.float32)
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
