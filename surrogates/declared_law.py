"""Whether samples that were run elsewhere follow the law that is declared for them."""

from collections.abc import Iterable, Iterator

import numpy as np
import scipy
from appf_uq.samplers.intervals import effective_sample_size

from .surrogate import Surrogate
from .training_data import Samples

_KEPT_VALUES, _KEPT_ROWS = 2**21, 32_768
_MOST_OUTPUTS, _MOST_PAIRED = 32, 512
_FALSE_ALARMS = 1e-5
_HARMLESS = 0.03
"""A difference in a correlation, or in a mean over its deviation, that no figure would show."""


class SeenData:
    """A stream's first inputs, failed runs included, and the moments of all its outputs."""

    def __init__(self, blocks: Iterable[Samples]) -> None:
        self._blocks = blocks
        self._first: list[Samples] = []
        self._centre = self._sums = np.zeros(0)
        self._weight = 0.0

    def __iter__(self) -> Iterator[Samples]:
        kept = 0
        for block in self._blocks:
            if (room := min(_KEPT_VALUES // block.x.shape[1], _KEPT_ROWS) - kept) > 0:
                first = Samples(block.x, block.y[:, :0], block.weights)[:room]
                self._first.append(first[first.weights > 0])
                kept += len(self._first[-1])
            if len(good := block[np.isfinite(block.y).all(axis=1)]):
                if not len(self._centre):
                    self._centre, self._sums = good.y[0].copy(), np.zeros((2, good.y.shape[1]))
                y = good.y - self._centre
                self._sums += good.weights @ y, good.weights @ y**2
                self._weight += good.weights.sum()
            yield block

    @property
    def moments(self) -> np.ndarray:
        """Each output's mean and variance."""
        shift, square = self._sums / self._weight
        return np.array([self._centre + shift, np.maximum(square - shift**2, 0)])

    def contradiction(self, fit: Surrogate, rng: np.random.Generator) -> str:
        """How the samples differ from draws of the fit's inputs by more than chance, or "".

        Outputs are compared too, since many slight dependences can add up in one of them.
        """
        data, names = Samples.join(self._first), fit.inputs.names
        drawn = fit.inputs.sample(max(2 * len(data), 4096), rng=rng)
        some = slice(None, None, -(-len(fit.outputs) // _MOST_OUTPUTS))
        ours, theirs = (np.hstack([x, fit.predictor(some)(x)]) for x in (data.x, drawn))
        # Round-off must not tell a constant, or a discrete input's value, from itself.
        grain = 1e-6 * np.maximum(abs(theirs).max(axis=0) * 0.1, theirs.std(axis=0)) + 1e-300
        own, expected = _shapes(ours, theirs, grain), _shapes(theirs, theirs, grain)
        count, weights = len(names), (data.weights / data.weights.sum()).astype(np.float32)
        a, b = np.hstack(own), np.hstack(expected)
        alone = _excess((a, np.ones_like(a[:, :1])), (b, np.ones_like(b[:, :1])), weights)
        alone = alone.reshape(len(own), -1).max(axis=0)
        if alone[:count].max() > 1:
            return f"{names[alone[:count].argmax()]} does not follow its declared distribution"
        paired = min(count, _MOST_PAIRED)
        a, b = (np.hstack([shape[:, :paired] for shape in each[:2]]) for each in (own, expected))
        pairs = _excess((a, a), (b, b), weights).reshape(2, paired, 2, paired).max(axis=(0, 2))
        np.fill_diagonal(pairs, 0)
        if pairs.max() > 1:
            first, second = sorted(divmod(int(pairs.argmax()), paired))
            return f"{names[first]} and {names[second]} do not depend on each other as declared"
        if alone[count:].max() > 1:
            name = fit.outputs[some][alone[count:].argmax()]
            return f"the inputs move together otherwise than declared, which shows in {name}"
        return ""


def _shapes(values: np.ndarray, reference: np.ndarray, grain: np.ndarray) -> list[np.ndarray]:
    """Legendre polynomials 1 to 4 of the values' ranks in the reference. No tail can sway them."""
    ranks = np.empty(values.shape, np.float32)
    for k, column in enumerate(np.sort(reference.T)):
        ends = np.searchsorted(column, [values[:, k] - grain[k], values[:, k] + grain[k]])
        ranks[:, k] = ends.sum(axis=0) / len(column) - 1
    return [scipy.special.eval_legendre(k, ranks).astype(np.float32) for k in range(1, 5)]


def _excess(
    ours: tuple[np.ndarray, np.ndarray], theirs: tuple[np.ndarray, np.ndarray], weights: np.ndarray
) -> np.ndarray:
    """How far the mean products of two sets of columns differ, over what chance explains."""
    (a, b), (c, d) = ours, theirs
    mean, expected = a.T * weights @ b, c.T @ d / len(c)
    variance = np.maximum((c * c).T @ (d * d) / len(c) - expected**2, 1e-6)
    # The samples' own scatter counts too, or a few rare values would raise a false alarm.
    squares = weights**2
    own = (a * a).T * squares @ (b * b) - 2 * mean * (a.T * squares @ b) + mean**2 * squares.sum()
    plain = variance / effective_sample_size(1.0, squares.sum())
    noise = np.sqrt(np.maximum(own, plain) + variance / len(c))
    chance = -scipy.special.ndtri(_FALSE_ALARMS / mean.size) * noise
    return abs(mean - expected) / np.maximum(chance, _HARMLESS * np.sqrt(variance))
