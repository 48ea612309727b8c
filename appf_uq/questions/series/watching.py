"""Counts for how long each place is outside its bounds, window by window."""

from dataclasses import dataclass

import numpy as np

from appf_uq.grid.shapes import Array
from appf_uq.jit.kernel import inline, kernel
from appf_uq.jit.lanes import any_lane, least_lane, load_span, maximum, minimum, splat, width

SPELLS = np.dtype(
    [(name, np.int32) for name in ("count", "after", "spell", "longest", "in_period", "most")]
)
"""In steps. ``after`` follows the last one outside, and ``most`` is that of the worst period."""
_NO_PERIOD = 2**31


@dataclass(frozen=True, eq=False)
class Bounds:
    """On the columns of one table. They are infinite where a column is not judged."""

    low: Array
    high: Array
    mean_steps: int = 1
    moving: bool = False
    period: int = _NO_PERIOD
    """In means."""


class Watch:
    def __init__(self, bounds: Bounds, scenarios: int, slots: int = 1) -> None:
        self.when = np.zeros((slots, len(bounds.low)), np.int64)
        """By slot of time, the steps outside in all scenarios."""
        self.bounds, self.spells = bounds, np.zeros((scenarios, len(bounds.low)), SPELLS)
        self._tightest = bounds.low.max(initial=-np.inf), bounds.high.min(initial=np.inf)
        self._seen = 0
        self._earlier: list[tuple[Array, Array]] = []

    def add(
        self, values: Array, extremes: Array | None = None, slots: Array | None = None
    ) -> Array:
        """Returns which rows of (scenarios, steps, columns) are outside anywhere.

        ``extremes``, each row's least and largest value, spare the search of most rows. ``slots``
        are (steps, any number): the rows of ``when`` that each step counts in.
        """
        suspect: Array = np.ones(values.shape[:2], bool)
        if extremes is not None:
            suspect = (extremes[..., 0] < self._tightest[0]) | (
                extremes[..., 1] > self._tightest[1]
            )
        if self.bounds.mean_steps > 1:
            values, suspect = self._means(values, suspect)
        if suspect.any():
            low, high = (each.astype(values.dtype) for each in (self.bounds.low, self.bounds.high))
            table = np.ascontiguousarray(values)
            slots = np.zeros((table.shape[1], 0), np.int64) if slots is None else slots
            timing = self._seen, self.bounds.period
            _count(table, low, high, *timing, suspect, self.spells, slots, self.when)
        self._seen += suspect.shape[1]
        return suspect

    def _means(self, values: Array, suspect: Array) -> tuple[Array, Array]:
        """Those that this window completes. A mean is outside only if one of its values is."""
        size, parts = self.bounds.mean_steps, zip(*self._earlier, (values, suspect), strict=True)
        values, suspect = (np.concatenate(each, axis=1) for each in parts)
        firsts = np.arange(0, values.shape[1] - size + 1, 1 if self.bounds.moving else size)
        done = len(firsts) * (1 if self.bounds.moving else size)
        self._earlier = [(values[:, done:].copy(), suspect[:, done:])]
        suspect = np.ascontiguousarray(_sums(suspect, firsts, size) > 0)
        means = np.empty((*suspect.shape, values.shape[2]), values.dtype)
        for k in np.flatnonzero(suspect.any(axis=1)):
            solved = ~np.isnan(values[k : k + 1, :, :1])
            total = _sums(np.where(solved, values[k], 0.0), firsts[suspect[k]], size)
            means[k, suspect[k]] = total / _sums(solved, firsts[suspect[k]], size)
        return means, suspect


def _sums(values: Array, firsts: Array, size: int) -> Array:
    running = np.zeros((len(values), values.shape[1] + 1, *values.shape[2:]))
    np.cumsum(values, axis=1, dtype=float, out=running[:, 1:])
    return running[:, firsts + size] - running[:, firsts]


@inline
def _note(spells: Array, k: int, step: int, period_start: int) -> None:
    own = spells[k]
    own.spell = own.spell + 1 if own.after == step else 1
    own.in_period = own.in_period + 1 if own.after > period_start else 1
    own.count, own.after = own.count + 1, step + 1
    own.longest, own.most = max(own.longest, own.spell), max(own.most, own.in_period)


@kernel
def _count(
    values: Array,
    low: Array,
    high: Array,
    first: int,
    period: int,
    outside: Array,
    spells: Array,
    slots: Array,
    when: Array,
) -> None:
    """Searches the rows that are marked ``outside``, and leaves the mark where they are."""
    lanes, columns = width(values), values.shape[2]
    for scenario in range(len(values)):
        for row in range(values.shape[1]):
            if outside[scenario, row]:
                own, step, found = values[scenario, row], first + row, False
                period_start = step - step % period
                for at in range(0, columns, lanes):
                    if at + lanes <= columns:
                        some = load_span(own, at, values)
                        below, above = load_span(low, at, values), load_span(high, at, values)
                        if not any_lane((some < below) | (some > above)):
                            continue
                    for k in range(at, min(at + lanes, columns)):
                        if own[k] < low[k] or own[k] > high[k]:
                            _note(spells[scenario], k, step, period_start)
                            for j in range(slots.shape[1]):
                                when[slots[row, j], k] += 1
                            found = True
                outside[scenario, row] = found


def extremes_of(values: Array, judged: Array) -> Array:
    """(rows, 2): the least and the largest of the ``judged`` columns."""
    found, left_out = np.empty((len(values), 2)), np.where(judged, 0, np.inf).astype(values.dtype)
    _extremes(np.ascontiguousarray(values), left_out, found)
    return found


@kernel
def _extremes(values: Array, left_out: Array, found: Array) -> None:
    lanes, columns = width(values), values.shape[1]
    whole = columns - columns % lanes
    for row in range(len(values)):
        own, least, largest = values[row], splat(values, np.inf), splat(values, -np.inf)
        for at in range(0, whole, lanes):
            some, mask = load_span(own, at, values), load_span(left_out, at, values)
            least, largest = minimum(some + mask, least), maximum(some - mask, largest)
        low, high = least_lane(least), -least_lane(-largest)
        for k in range(whole, columns):
            low, high = min(low, own[k] + left_out[k]), max(high, own[k] - left_out[k])
        found[row, 0], found[row, 1] = low, high
