"""Whether samples that were run elsewhere follow the law that is declared for them."""

from collections.abc import Iterable, Iterator

import numpy as np
import scipy

from appf_uq.samplers.estimates.intervals import effective_sample_size

from ..surrogate import Surrogate
from .training_data import Samples

_KEPT_VALUES, _KEPT_ROWS = 2**21, 32_768
_MOST_OUTPUTS, _MOST_PAIRED = 32, 512
_FALSE_ALARMS = 1e-5
_HARMLESS = 0.03
"""A difference in a correlation, or in a mean over its deviation, that no figure would show."""
_SECOND_LOOK_ROWS, _SECOND_LOOK_INPUTS, _SECOND_LOOK_PRODUCTS = 4096, 64, 2**21
_REPLICATES = 400
_FEWEST_PAIRS, _EVEN = 15, 0.25
"""In standard errors. By chance, the median pair's correlation is off by 0.67."""
_DOUBTED_OUTPUTS, _DOUBTED_PAIRS = 0.01, 0.0025
"""The shares of right data sets that are doubted for an output's variance, and for a pair."""
_MATTERS = 0.1
"""A difference in a correlation, or a share of a variance: the 5% of a trusted deviation."""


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
        grain = _grain(theirs)
        own, expected = _shapes(ours, theirs, grain), _shapes(theirs, theirs, grain)
        count, weights = len(names), (data.weights / data.weights.sum()).astype(np.float32)
        a, b = np.hstack(own), np.hstack(expected)
        alone = _excess((a, np.ones_like(a[:, :1])), (b, np.ones_like(b[:, :1])), weights)
        alone = alone.reshape(len(own), -1).max(axis=0)
        if alone[:count].max() > 1:
            return f"{names[alone[:count].argmax()]} does not follow its declared distribution"
        paired = min(count, _MOST_PAIRED)
        n = 1 if _is_even(own[0][:, :paired], expected[0][:, :paired]) else 2
        a, b = (np.hstack([shape[:, :paired] for shape in each[:n]]) for each in (own, expected))
        pairs = _excess((a, a), (b, b), weights).reshape(n, paired, n, paired).max(axis=(0, 2))
        np.fill_diagonal(pairs, 0)
        if pairs.max() > 1:
            first, second = sorted(divmod(int(pairs.argmax()), paired))
            return f"{names[first]} and {names[second]} do not depend on each other as declared"
        if alone[count:].max() > 1:
            name = fit.outputs[some][alone[count:].argmax()]
            return f"the inputs move together otherwise than declared, which shows in {name}"
        return ""

    def doubt(self, fit: Surrogate, rng: np.random.Generator) -> str:
        """A dependence that a small data set suggests, but cannot prove, or "".

        Correlations are compared with those of as many draws of the declared law: pair by pair,
        and summed as they enter each output's variance, which shows a harmful one much sooner.
        """
        data = Samples.join(self._first)[:_SECOND_LOOK_ROWS]
        if len(fit.inputs) < 2:
            return ""
        drawn = fit.inputs.sample(max(2 * len(data), 4096), rng=rng)
        some = slice(None, None, -(-len(fit.outputs) // _MOST_OUTPUTS))
        y = _standardised(fit.predictor(some)(drawn), np.full(len(drawn), 1 / len(drawn)))
        own, pool = (_scores(x, drawn) for x in (data.x, drawn))
        even, weights = np.full(len(pool), 1 / len(pool)), data.weights / data.weights.sum()
        strength = ((_standardised(pool, even).T @ y) ** 2).max(axis=1).reshape(2, -1).sum(axis=0)
        room = min(_SECOND_LOOK_INPUTS, int(np.sqrt(_SECOND_LOOK_PRODUCTS / len(data)) / 2))
        owner = np.tile(np.argsort(-strength)[:room], 2)
        columns = owner + np.repeat([0, len(strength)], len(owner) // 2)
        own, pool = own[:, columns], pool[:, columns]
        declared = _correlations(pool, even)
        slopes = np.linalg.lstsq(declared, _standardised(pool, even).T @ y / len(y), rcond=1e-4)[0]
        pairs, half = owner[:, None] != owner, len(owner) // 2

        def departures(scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            gap = pairs * (np.arctanh(_correlations(scores, weights)) - np.arctanh(declared))
            return abs(gap).ravel(), np.sum(slopes * (gap @ slopes), axis=0)

        noise = np.sqrt(1 + 1 / (len(pool) * np.sum(weights**2)))  # the pool has some of its own
        tries = [departures(pool[k]) for k in rng.integers(len(pool), size=(_REPLICATES, len(own)))]
        of_pairs, of_outputs = (noise * np.array(each) for each in zip(*tries, strict=True))
        gaps, shifts = departures(own)
        change = pairs * (_correlations(own, weights) - declared)
        spread = np.maximum(of_outputs.std(axis=0), 1e-9)
        usual = np.quantile(abs(of_outputs / spread).max(axis=1), 1 - _DOUBTED_OUTPUTS)
        harm = abs(np.sum(slopes * (change @ slopes), axis=0)) * (abs(shifts) > usual * spread)
        if harm.max() > _MATTERS:
            blame = abs(change * np.outer(*[slopes[:, harm.argmax()]] * 2)).ravel()
        elif _is_even(*(scipy.special.ndtr(scores[:, :half]) for scores in (own, pool))):
            return ""
        else:
            usual = np.quantile(of_pairs.max(axis=1), 1 - _DOUBTED_PAIRS)
            if (blame := abs(change).ravel() * (gaps > usual)).max() <= _MATTERS:
                return ""
        first, second = sorted(owner[[*divmod(int(blame.argmax()), len(owner))]])
        names = fit.inputs.names
        return f"{names[first]} and {names[second]} seem not to depend on each other as declared"


def _is_even(ranks: np.ndarray, reference: np.ndarray) -> bool:
    """Whether most pairs of inputs are far closer to their law than chance would bring them.

    Then they are a design such as Sobol's. A few of its pairs form patterns, which are no fault
    unless they show in an output.
    """
    own, declared = (_correlations(r, np.full(len(r), 1 / len(r))) for r in (ranks, reference))
    varies = np.diag(own) > 0
    declared *= abs(declared) > 4 / np.sqrt(len(reference))  # the rest is the reference's noise
    gaps = (abs(own - declared) / (1 - declared**2))[np.triu(np.outer(varies, varies), 1)]
    return len(gaps) >= _FEWEST_PAIRS and np.median(gaps) * np.sqrt(len(ranks)) < _EVEN


def _scores(values: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """The normal scores of all inputs, and then how far each is from its middle."""
    ranks, curved = _shapes(values, reference, _grain(reference))[:2]
    return np.hstack([scipy.special.ndtri(0.5 + 0.4995 * ranks), curved]).astype(float)


def _standardised(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """A constant column becomes zero."""
    size, values = abs(values[0]), values - weights @ values
    deviation = np.sqrt(weights @ values**2)
    return values / np.where(deviation > 1e-9 * size, deviation, np.inf)


def _correlations(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Just short of one, so that Fisher's z is finite."""
    values = _standardised(values, weights) * np.sqrt(0.999 * weights)[:, None]
    return values.T @ values


def _grain(reference: np.ndarray) -> np.ndarray:
    """Round-off must not tell a constant, or a discrete input's value, from itself."""
    return 1e-6 * np.maximum(abs(reference).max(axis=0) * 0.1, reference.std(axis=0)) + 1e-300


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
