"""Fixed polynomial terms, and a small neural network for the kinks and jumps that they miss.

Controls act on readings, so a reading must be right to a small part of a tap step in most samples,
however wrong it is in a few. That takes a robust fit, and more than polynomials.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations_with_replacement as products
from itertools import pairwise, product
from typing import Any

import numpy as np
import scipy

from ..archive import decode_basis, encode_basis
from ..polynomials.basis import BOUND_DEVIATIONS, Basis, Variables
from ..polynomials.terms import total_degree
from ..surrogate import Surrogate
from ..training import Errors, Record, Training
from .linear_part import LinearPart
from .training_data import Samples
from .validation import remoteness

_COMPONENTS, _HIDDEN = 16, (64, 64)
_PASSES, _BATCH, _RATE = 52, 128, 0.01
_REWEIGHTINGS = 3
_RIDGE = 1e-4
_HELD_OUT = 256

Layers = Sequence[np.ndarray]
"""Each is ``(1 + values before, values after)``, with the bias in its first row."""


class Network(Surrogate, kind="network"):
    """Its features are the terms of a basis, then the last hidden layer."""

    loadings: np.ndarray

    def __init__(self, record: Record, basis: Basis, layers: Layers, loadings: np.ndarray) -> None:
        super().__init__(record, loadings)
        self._basis, self._layers = basis, layers

    def features(self, x: np.ndarray) -> np.ndarray:
        return _features(self._basis, self._layers, x)

    def remoteness(self, x: np.ndarray) -> np.ndarray:
        return remoteness(self._basis, x)

    @property
    def width(self) -> int:
        return 2 * len(self.loadings)

    def encode(self) -> dict[str, Any]:
        return encode_basis(self._basis) | {"layers": self._layers, "loadings": self.loadings}

    @classmethod
    def decode(cls, record: Record, data: dict[str, Any]) -> "Network":
        return cls(record, decode_basis(data), data["layers"], data["loadings"])


def fit_network(
    training: Training,
    outputs: Samples,
    readings: Samples,
    linear: LinearPart,
    rng: np.random.Generator,
) -> Network:
    """A model of the ``outputs``, then the ``readings``, whose samples include the outputs'.

    Both are without their ``linear`` part. Its few variables come first, and positions after them.
    """
    variables = replace(Variables.of(training.families), bound=BOUND_DEVIATIONS)
    s, y = variables(readings.x).T, readings.y
    leading, sums = len(linear.leaders), linear.sums
    sizes = leading, variables.inputs - leading - sums
    plain, basis = (_basis(training, variables, *sizes, rich=rich) for rich in (False, True))
    missed = y - (values := plain(readings.x)) @ _robust(values, y, readings.weights)
    trends = readings.x[:, leading : leading + sums] @ linear.loadings[:sums, -y.shape[1] :]
    entry = _entry(s, y + trends, *sizes)
    layers = _train(s @ entry, missed / np.maximum(missed.std(axis=0), 1e-300), rng)
    layers[0] = np.vstack([layers[0][:1], entry @ layers[0][1:]], dtype=np.float32)

    kept, errors = slice(min(_HELD_OUT, len(outputs) // 8), None), []
    loadings = []
    for data, solve in ((outputs, _least_squares), (readings, _robust)):
        values = _features(basis, layers, data.x)
        loadings.append(solve(values[kept], data.y[kept], data.weights[kept]))
        errors.append(values[: kept.start] @ loadings[-1] - data.y[: kept.start])
    measured = Errors().add(np.hstack(errors))
    relative = measured.rms[-y.shape[1] :] / np.maximum((y + trends).std(axis=0), 1e-300)
    training.history.append((len(readings), len(loadings[0]), float(np.median(relative))))
    record = training.record(measured)
    return Network(record, basis, layers, np.hstack(loadings))


def _features(basis: Basis, layers: Layers, x: np.ndarray) -> np.ndarray:
    s = basis.variables(x)
    return np.vstack([basis.at(s), _forward(layers, s.T.astype(np.float32))[-1].T]).T


def _basis(
    training: Training, variables: Variables, leading: int, positions: int, *, rich: bool
) -> Basis:
    every = range(variables.inputs)
    first, sums, steps = every[:leading], every[leading:-positions], every[-positions:]
    wanted = [(), *products(every, 1), *products(first, 2), *products(first[:3], 3)]
    wanted += product(first[:2], every)
    if rich:
        busiest = sorted(steps, key=lambda k: -variables.std[k])[:12]
        wanted += [*products([k for k in busiest if variables.std[k] > 0.4], 2)]
        wanted += [*products(sums[:8], 2), *product(sums[:6], steps)]
        wanted += product(first[:1], first[:1], [*steps, *sums[:6]])
    terms = dict.fromkeys(tuple(sorted(Counter(factors).items())) for factors in wanted)
    families = training.families
    possible = (term for term in terms if all(k <= families[v].safe for v, k in term))
    return Basis(variables, tuple(sorted(possible, key=total_degree)))


def _entry(s: np.ndarray, y: np.ndarray, leading: int, positions: int) -> np.ndarray:
    """What the network sees: the readings' main linear trends, the leaders and the positions."""
    slopes = np.linalg.lstsq(s - s.mean(axis=0), y - y.mean(axis=0), rcond=1e-6)[0]
    _, sizes, mixtures = np.linalg.svd(s @ slopes / np.sqrt(len(s)), full_matrices=False)
    scale = 1.5 / np.sqrt(np.maximum(sizes, 1e-6 * sizes[0]) * sizes[0] + 1e-300)
    own, trends = np.eye(s.shape[1]), slopes @ (mixtures.T * scale)[:, :_COMPONENTS]
    return np.hstack([trends, own[:, :leading], 0.4 * own[:, -positions:]])


def _least_squares(values: np.ndarray, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
    weighted = values.T * (weights / weights.mean())
    gram = weighted @ values + _RIDGE * np.eye(len(weighted))
    solution = scipy.linalg.cho_solve(scipy.linalg.cho_factor(gram), weighted @ (y - y[0]))
    solution[0] += y[0]
    return solution


def _robust(values: np.ndarray, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Least squares with Cauchy's weights, so that a few wild samples spoil no others."""
    solution = _least_squares(values, y, weights)
    for _ in range(_REWEIGHTINGS):
        squares = (values @ solution - y) ** 2
        size = np.mean(squares / (squares.mean(axis=0) + 1e-300), axis=1) + 1e-300
        solution = _least_squares(values, y, weights / (1 + 0.3 * size / np.median(size)))
    return solution


def _forward(layers: Layers, values: np.ndarray) -> list[np.ndarray]:
    found = [values]
    for layer in layers:
        found.append(np.tanh(found[-1] @ layer[1:] + layer[0]))
    return found


def _train(x: np.ndarray, y: np.ndarray, rng: np.random.Generator) -> list[np.ndarray]:
    """The hidden layers, by Adam's method on a loss that grows only linearly with a large error."""
    x, y = x.astype(np.float32), y.astype(np.float32)
    widths = list(pairwise([x.shape[1], *_HIDDEN, y.shape[1]]))
    ends = np.cumsum([(before + 1) * after for before, after in widths])
    weights, gradient, mean, square = np.zeros((4, ends[-1]), np.float32)
    layers, gradients = (
        [
            part.reshape(-1, after)
            for part, (_, after) in zip(np.split(flat, ends[:-1]), widths, strict=True)
        ]
        for flat in (weights, gradient)
    )
    for layer in layers[:-1]:
        layer[:] = rng.standard_normal(layer.shape) / np.sqrt(len(layer))
        layer[0] = 0.5 * rng.standard_normal(layer.shape[1])
    steps = _PASSES * len(x) // _BATCH
    for step, rows in enumerate(rng.integers(len(x), size=(steps, _BATCH)), 1):
        values = _forward(layers[:-1], x[rows])
        change = values[-1] @ layers[-1][1:] + layers[-1][0] - y[rows]
        change /= _BATCH * np.sqrt(np.mean(change**2, axis=1, keepdims=True) + 0.03)
        for k in reversed(range(len(layers))):
            gradients[k][0], gradients[k][1:] = change.sum(axis=0), values[k].T @ change
            change = change @ layers[k][1:].T * (1 - values[k] ** 2) if k else change
        mean += 0.1 * (gradient - mean)
        square += max(0.01, 1 / step) * (gradient**2 - square)
        weights -= _RATE * min(step / 100, 1 - step / steps) * mean / (np.sqrt(square) + 1e-8)
    return layers[:-1]
