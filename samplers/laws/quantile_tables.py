"""Tabulated inverse distribution functions, which map thousands of columns in one pass."""

import warnings
from collections.abc import Sequence
from functools import cache

import numpy as np
from scipy import special

from appf_uq.base.arguments import as_index

from .marginals import Marginal, Normal, PointMass, distinct

TABLE_ERROR = 1e-6
"""The largest error of a tabulated value, as a share of its marginal's spread."""

_CELLS_PER_SCORE = 32
_SCORE_LIMIT = 6.5
_CELLS = int(2 * _SCORE_LIMIT * _CELLS_PER_SCORE) + 2  # one cell past each end is never tabulated
_CHECKED_AT = (0.5, 0.2137)  # a staircase can pass through the middle of a cell by chance

_MANTISSA_BITS = 10
_LOWEST_EXPONENT = 1023 - 64


@cache
def _score_lines() -> np.ndarray:
    """Intercepts and slopes of the normal quantile, on cells that shrink towards the tail."""
    cells = np.arange(_LOWEST_EXPONENT << _MANTISSA_BITS, (1022 << _MANTISSA_BITS) + 2)
    edges = (cells.astype(np.int64) << (52 - _MANTISSA_BITS)).view(np.float64)
    scores = special.ndtri(edges)
    slopes = np.diff(scores) / np.diff(edges)
    return np.array([scores[:-1] - slopes * edges[:-1], slopes])


def normal_scores(levels: np.ndarray) -> np.ndarray:
    """`scipy.special.ndtri` to 1e-7, from a table. May overwrite `levels`."""
    intercepts, slopes = _score_lines()
    tail = np.subtract(1.0, levels, order="C")
    np.minimum(levels, tail, out=tail)
    cell = tail.view(np.int64) >> (52 - _MANTISSA_BITS)
    cell -= _LOWEST_EXPONENT << _MANTISSA_BITS
    tail *= slopes.take(cell, mode="clip")
    tail += intercepts.take(cell, mode="clip")
    levels -= 0.5
    return np.copysign(tail, levels, out=tail)


def _cubics(marginal: Marginal) -> np.ndarray:
    """Coefficients (4, cells) of the value within each cell; NaN where they miss the error."""
    knots = (np.arange(-1, _CELLS + 2) - _CELLS // 2) / _CELLS_PER_SCORE
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # far tails upset some libraries; such cells are dropped
        values = marginal.from_scores(knots)
        start = values[1:-2]
        before, after, next_after = values[:-3] - start, values[2:-1] - start, values[3:] - start
        square = (before + after) / 2
        cube = (next_after - 3 * after - before) / 6
        cubics = np.array([start, after - square - cube, square, cube])
        spread = np.ptp(values[np.abs(knots) <= 2]) / 4
        for place in _CHECKED_AT:
            exact = marginal.from_scores(knots[1:-2] + place / _CELLS_PER_SCORE)
            error = np.abs(place ** np.arange(4) @ cubics - exact)
            cubics[:, ~(error <= TABLE_ERROR / 2 * spread)] = np.nan
    cubics[:, [0, -1]] = np.nan
    return cubics


class MarginalTables:
    """Turns normal scores into values: exactly for normal laws, by cubic tables for others.

    Cells with a jump or a kink, and scores past 6.5, go to the marginal's own `ppf`.
    """

    def __init__(self, marginals: Sequence[Marginal]) -> None:
        linear = np.array([isinstance(each, Normal | PointMass) for each in marginals])
        pairs = list(zip(marginals, linear, strict=True))
        self._shift = np.array([each.mean() if flat else 0.0 for each, flat in pairs])
        self._scale = np.array([each.std() if flat else 1.0 for each, flat in pairs])
        self._any_linear = bool(linear.any())
        self._columns = as_index(np.flatnonzero(~linear))
        curved = [each for each, flat in pairs if not flat]
        self._distinct, self._table = distinct(curved)
        self.fewest_rows = min(len(self._distinct), 512)
        """How many rows repay a call to each law, which measured laws need for most values."""
        if curved:
            self._cubics = np.hstack([_cubics(each) for each in self._distinct])
            supports = np.array([each.support() for each in self._distinct])
            self._low, self._high = supports[self._table].T.copy()

    def overwrite(self, scores: np.ndarray) -> None:
        """Replace scores (n, d) by values."""
        if self._distinct:
            scores[:, self._columns] = self._interpolate(scores[:, self._columns])
        if self._any_linear:
            scores *= self._scale
            scores += self._shift

    def _interpolate(self, scores: np.ndarray) -> np.ndarray:
        place = np.multiply(scores, _CELLS_PER_SCORE, order="C")
        place += _CELLS // 2
        np.clip(place, 0, _CELLS - 1, out=place)
        values = np.floor(place)
        place -= values
        cell = values.astype(np.intp)
        if len(self._distinct) > 1:
            cell += self._table * _CELLS
        self._cubics[3].take(cell, mode="clip", out=values)
        term = np.empty_like(values)
        for coefficients in self._cubics[2::-1]:
            values *= place
            values += coefficients.take(cell, mode="clip", out=term)
        missing = np.flatnonzero(np.isnan(values))
        if missing.size:
            rows, columns = np.divmod(missing, values.shape[1])
            tables = self._table[columns]
            order = np.argsort(tables, kind="stable")
            for own in np.split(order, np.flatnonzero(np.diff(tables[order])) + 1):
                at = rows[own], columns[own]
                values[at] = self._distinct[tables[own[0]]].from_scores(scores[at])
        np.maximum(values, self._low, out=values)
        return np.minimum(values, self._high, out=values)
