"""Decides which samples a slow model must solve itself, and answers the others from those.

The model gets random samples as checks, samples that lie further out than any before, and every
sample whose bound is over the tolerance. What cannot be learnt raises all bounds, so that the model
then gets all samples.
"""

import threading
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from appf_uq.base.doubts import Doubt
from appf_uq.base.words import counted
from appf_uq.learning.difference import Array, Difference

_FEWEST_CHECKS, _CHECKS_PER_ROOT, _SAMPLES_PER_CHECK = 24, 1.25, 200
"""Random checks come first, by the root of all samples to come. Later ones have a fixed rate."""
_RECORD_MARGIN = 0.25
"""In standard deviations: how much further out than all calls a sample must be to get its own."""
_GROWTH, _STEP = 1.12, 0.25
"""The calls grow by the first between fits, and by at most the second share within one round."""
_MOST_CALLS = 1500, 3000
_FEW_FEATURES, _FEW_CALLS = 16, 250
_MOST_CAUTION = 4.0**6
_GOOD_FIT = 0.03
"""Of the tolerance."""

Ask = Callable[[Array], tuple[Array, Array]]
"""Has the slow model solve some rows. It returns their features and their outputs."""


class Guide(Protocol):
    """The cheap model. Its features are the inputs, and any states that the inputs lead to."""

    is_needed: bool
    """Whether the answers must rest on it, even where it does not help to learn them."""

    def features(self, x: Array, difference: Difference, caution: float) -> tuple[Array, Array]:
        """With them, which rows are sure even if the difference errs ``caution`` times its most."""

    def outputs(self, z: Array) -> Array | float:
        """With NaN rows where it fails."""


class Spared(NamedTuple):
    rows: Array
    features: Array
    outputs: Array


@dataclass(frozen=True)
class Calls:
    """What an accelerated model has cost, and how right it was."""

    samples: int = 0
    calls: int = 0
    checks: int = 0
    """Calls at random samples that would have been answered without."""
    error: float = 0.0
    """The largest that those showed."""
    misses: int = 0
    """How many of them were off by more than the tolerance."""

    def words(self, who: str, unit: str = "") -> str:
        solved = f"{who} solved {self.calls:,} of {counted(self.samples, 'sample')}"
        if self.calls == self.samples:
            return f"{solved}."
        error = f"{self.error:.1e} {unit}".strip()
        checks = counted(self.checks, "fresh check")
        return f"{solved}. The others were learnt from those, and {checks} erred by up to {error}."


class Accelerator:
    """Keeps what was learnt from call to call. Its tolerance covers ``checked`` outputs."""

    def __init__(
        self, tolerance: float, rng: np.random.Generator, checked: int | None = None
    ) -> None:
        self.tolerance, self._rng, self.checked = tolerance, rng, checked
        self.totals, self._lock = Calls(), threading.RLock()
        self.difference: Difference | None = None
        self._known: list[tuple[Array, Array, Array, Array]] = []
        """The inputs of calls, their features, their outputs and the guide's."""
        self._failed: list[Array] = []
        self._fitted = self._random = self._records = self._expected = 0
        self._surprised = self._gave_up = self._has_answered = False
        self._limit, self._caution = tolerance, 1.0
        self._progress: list[tuple[int, float]] = []

    def expect(self, samples: int) -> None:
        """Say how many are about to come, so that their checks come before any is answered."""
        self._expected = max(self._expected, self.totals.samples + samples)

    def spare(self, x: Array, ask: Ask, guide: Guide) -> Spared:
        """Every row is either asked, or among those that are returned."""
        with self._lock:
            self.expect(len(x))
            self._count(samples=len(x))
            rows = _Rows(x, ask, guide)
            if not self._gave_up:
                self._explore(rows)
            while not self._gave_up and rows.left.any():
                due = min(_GROWTH * self._fitted, self._most_calls(x.shape[1]))
                if self._surprised or self._fitted < self._size >= due:
                    self._fit(guide)
                    continue
                if (spared := self._attempt(rows)) is not None:
                    rows.left[spared.rows] = False
                    self._has_answered |= bool(len(spared.rows))
                    self._call(rows, np.flatnonzero(rows.left))
                    return spared
            self._call(rows, np.flatnonzero(rows.left))
            return Spared(np.zeros(0, int), x[:0], x[:0])

    @property
    def _size(self) -> int:
        return sum(len(block[0]) for block in self._known)

    @property
    def _checks_due(self) -> int:
        first = max(_FEWEST_CHECKS, int(_CHECKS_PER_ROOT * np.sqrt(self._expected)))
        return first + self.totals.samples // _SAMPLES_PER_CHECK - self._random

    def _count(self, error: float = 0.0, **more: int) -> None:
        sums = {name: getattr(self.totals, name) + count for name, count in more.items()}
        self.totals = replace(self.totals, **sums, error=max(self.totals.error, error))

    def _explore(self, rows: "_Rows") -> None:
        """Random samples until there is a fit, and those that set a record in any input or all."""
        if self.difference is None:
            count = max(_FEWEST_CHECKS * 3 // 4, self._checks_due // 3) - self._size
            chosen = self._rng.permutation(len(rows.x))[: max(count, 0)]
            self._random += len(chosen)
            self._call(rows, chosen)
        if not (self._known and rows.left.any()):
            return
        called = np.vstack([block[0] for block in self._known])
        centre, spread = called.mean(axis=0), np.maximum(called.std(axis=0), 1e-12)

        def reaches(x: Array) -> Array:
            s = (x - centre) / spread
            s = np.column_stack([s, s.sum(axis=1) / max(total, 1e-12)])
            return np.hstack([s, -s])

        total = np.std(np.sum((called - centre) / spread, axis=1))
        beyond = reaches(rows.x) - reaches(called).max(axis=0)
        beyond[~rows.left] = 0.0
        order = np.argsort(-beyond.max(axis=0))[: np.sum(beyond.max(axis=0) > _RECORD_MARGIN)]
        # Their share grows with the samples, so that later blocks get theirs.
        allowed = int(0.4 * np.sqrt(self.totals.samples)) - self._records
        chosen = np.array(list(dict.fromkeys(beyond.argmax(axis=0)[order]))[: max(allowed, 0)], int)
        self._records += len(chosen)
        self._call(rows, chosen)

    def _attempt(self, rows: "_Rows") -> Spared | None:
        """The answers to what is left, or None if further calls came first."""
        left = np.flatnonzero(rows.left)
        if (difference := self.difference) is None:
            self._call(rows, left[:_FEWEST_CHECKS])
            return None
        z, sure = rows.guide.features(rows.x[left], difference, self._caution)
        bounds = np.where(sure, difference.bound(z), -1.0)
        doubted = np.argsort(-bounds)[: np.sum(bounds > self._limit)]
        if len(doubted) >= (_GROWTH - 1) * self._fitted and not self._is_full:
            self._progress.append((self._fitted, float(np.median(bounds[sure]))))
            self._gave_up = self._is_hopeless(z.shape[1])
            self._call(rows, left[doubted[: max(int(_STEP * self._size), 8)]])
            return None
        passed = sure & (bounds <= self._limit)
        left, z = left[passed], z[passed]
        y = difference(z, rows.guide.outputs(z)) if len(z) else z
        solved = np.isfinite(y).all(axis=1)
        checks = self._rng.permutation(np.flatnonzero(solved))[: max(self._checks_due, 0)]
        if len(checks) and not self._agrees(self._call(rows, left[checks]), y[checks]):
            return None
        solved[checks] = False
        return Spared(left[solved], z[solved], y[solved])

    def _agrees(self, truth: Array, answers: Array) -> bool:
        errors = abs(truth - answers)[:, : self.checked].max(axis=1)
        self._random += len(errors)
        if np.all(errors <= self.tolerance):
            self._count(float(errors.max()), checks=len(errors))
            return True
        self._surprised, self._gave_up = True, self._is_full
        if self._has_answered:  # Otherwise no answer rests on that fit.
            worst = float(np.nan_to_num(errors, nan=np.inf).max())
            self._count(worst, checks=len(errors), misses=int(np.sum(~(errors <= self.tolerance))))
            if worst > 2 * self.tolerance:
                found = "a failure" if np.isinf(worst) else f"an error of {worst:.1e}"
                Doubt.issue(
                    f"A check against your own model found {found}, at a tolerance of "
                    f"{self.tolerance:g}. Later samples allow for that, but about one in "
                    f"{self._random:,} of the earlier answers may be off too. Run them again."
                )
        return False

    def _call(self, rows: "_Rows", chosen: Array) -> Array:
        if not len(chosen):
            return rows.x[:0]
        rows.left[chosen] = False
        z, y = rows.ask(chosen)
        self._count(calls=len(chosen))
        if self._gave_up:
            return y
        x, solved = rows.x[chosen], np.isfinite(y).all(axis=1)
        if not solved.all():
            self._failed.append(x[~solved])
            self._surprised = True
        room = max(self._most_calls(x.shape[1]) - self._size, 0)
        if len(kept := np.flatnonzero(solved)[:room]):
            cheap = np.zeros((len(kept), 1)) + rows.guide.outputs(z[kept])
            known = np.isfinite(cheap).all(axis=1)
            kept, cheap = kept[known], cheap[known]
            self._known += [(x[kept], z[kept], y[kept], cheap)] * bool(len(kept))
            self._surprised |= self._is_surprising(z[kept], y[kept], cheap)
        return y

    def _is_surprising(self, z: Array, y: Array, cheap: Array) -> bool:
        if self.difference is None or not len(z):
            return False
        errors = abs(self.difference(z, cheap) - y)[:, : self.checked].max(axis=1)
        return bool(np.any(errors > np.maximum(2 * self.difference.bound(z), self.tolerance)))

    def _fit(self, guide: Guide) -> None:
        self._surprised = False
        if self._size < _FEWEST_CHECKS // 2:
            return
        self._known = [tuple(map(np.vstack, zip(*self._known, strict=True)))]  # type: ignore[list-item]
        x, z, y, cheap = self._known[0]
        if len(x) > self._fitted:
            settings = self.checked or y.shape[1], self.tolerance
            fits = [Difference(z, y, cheap, 1.0, *settings)]
            # The guide may have kinks that the model lacks. Only it knows of other states, though.
            is_stateless = not np.ptp(z[:, x.shape[1] :], axis=0).any()
            is_poor = fits[0].typical_error > _GOOD_FIT * self.tolerance
            if is_poor and is_stateless and cheap.any() and not guide.is_needed:
                fits.append(Difference(z, y, cheap, 0.0, *settings))
            if is_poor and not cheap.any() and z.shape[1] <= _FEW_FEATURES:
                # Planes miss the directions of products and waves, which a fit's own slopes show.
                fit = partial(Difference, z, y, cheap, 1.0, *settings)
                if len(x) <= _FEW_CALLS:
                    fits.append(fit(np.eye(z.shape[1])))
                    fits.append(fit(fits[-1].metric(z)))
                fits += [fit(self.difference.metric(z))] if self.difference else []
            self.difference = min(fits, key=lambda fit: fit.typical_error)
            self._fitted, self._caution = len(x), 1.0
            self._gave_up = not self._foresees_states(guide, x, z)
        self._limit = min(self.tolerance, self._least_bound_of_failures(guide) / 3)

    def _foresees_states(self, guide: Guide, x: Array, z: Array) -> bool:
        """Grow more cautious until the guide is sure of no state that the model did not reach."""
        assert self.difference is not None
        while self._caution <= _MOST_CAUTION:
            foreseen, sure = guide.features(x, self.difference, self._caution)
            if not np.any(sure & (foreseen != z).any(axis=1)):
                return True
            self._caution *= 4
        return False

    def _least_bound_of_failures(self, guide: Guide) -> float:
        """A sample that looks as safe as one on which the model failed is not safe."""
        if not self._failed or self.difference is None:
            return np.inf
        self._failed = [np.vstack(self._failed)[-_MOST_CALLS[0] :]]
        z, sure = guide.features(self._failed[0], self.difference, self._caution)
        if not sure.any():
            return np.inf
        unforeseen = np.isfinite(self.difference(z[sure], guide.outputs(z[sure]))).all(axis=1)
        return float(self.difference.bound(z[sure])[unforeseen].min(initial=np.inf))

    @staticmethod
    def _most_calls(inputs: int) -> int:
        return int(np.clip(2 * inputs, *_MOST_CALLS))

    @property
    def _is_full(self) -> bool:
        return self._fitted >= self._most_calls(self._known[0][0].shape[1])

    def _is_hopeless(self, features: int) -> bool:
        """Whether the typical bound is too high, and twice the calls have hardly lowered it."""
        size, bound = self._progress[-1]
        earlier = [each for count, each in self._progress if 2 * features + 64 <= count <= size / 2]
        return bool(earlier) and bound > max(2 * self._limit, 0.8 * earlier[-1])


class _Rows:
    """The samples of one call, and which of them are still without an answer."""

    def __init__(self, x: Array, ask: Ask, guide: Guide) -> None:
        self.x, self.ask, self.guide, self.left = x, ask, guide, np.ones(len(x), bool)
