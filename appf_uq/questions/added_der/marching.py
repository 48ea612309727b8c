"""Follows each criterion to the size at which it first fails.

A probe with the controls held gives every place's sensitivity. From any solution, that says at
which size the next place would reach its limit, and that size is solved next. So a violation that a
tap undoes soon after is not stepped over, and a crossing is bracketed in a few power flows.
"""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from appf_uq.questions.added_der.criteria import CRITERIA, IS_HELD, OF_THE_LIMITS, Paired, Tables
from appf_uq.questions.added_der.crossings import (
    FAILS,
    NO_SOLUTION,
    RESOLUTION,
    SAFE,
    is_wide,
    new_trials,
    ranks,
)
from appf_uq.questions.added_der.host import Host
from appf_uq.questions.added_der.sites import Floats, Rows

SiteKw = Callable[[Rows, Floats], Floats]
"""Maps some trials and their total kW to the kW at each site."""

_PAST = 1.004
"""Just past a predicted crossing. As far before it, the bracket is narrow enough."""
_NEAR = 1.3
"""A trial whose next size is further beyond those that decide waits until it is needed."""
_PROBE_PU, _FIRST_PROBE, _PROBE_OF_MANY = 0.03, 1e-3, 1 / 16
_LEAST_PROBE = 0.15
_MOST_RISE_PU, _MOST_DROP_PU = 0.3, 0.18
"""No size is tried that would move a voltage further, since solutions get lost beyond."""
_LONGEST_STEP, _SHORTEST_STEP = 1 / 12, 1 / 512
"""As shares of the largest size."""
_COARSE_STEP, _HORIZON = 1.5, 3.0
"""Once one of the study's limits has decided, the others are followed in longer steps: to this
many times that size, or to the largest size over this. Such power flows are by far the slowest."""
_GUIDED_TRIES = 3


@dataclass(frozen=True)
class Aim:
    """Trials come in groups, each followed until ``enough`` of them, or all, have failed."""

    group_size: int
    enough: int
    most_kw: float
    is_lone: bool
    """Whether the DER grow in proportion, so that one probe's sensitivities hold throughout."""
    lowest_only: bool = False
    to_the_last: bool = False
    """Whether to go on until all trials have failed one and the same criterion."""


def enough_for(risk: float, count: int, *, is_part: bool = False) -> int:
    """How many crossings decide a capacity and its interval. A part of a sample needs a margin."""
    return ranks(risk, count)[2] * (2 if is_part else 1)


class March:
    def __init__(self, paired: Paired, host: Host, point: Rows, site_kw: SiteKw, aim: Aim) -> None:
        self._paired, self._host, self._point = paired, host, point
        self._site_kw, self._aim = site_kw, aim
        self.statuses, shape = Counter[str](), (len(point), len(CRITERIA))
        self.trials = new_trials(np.repeat(paired.judged[point], shape[1]).reshape(shape))
        self.trials["violated_before"] = paired.violated[point, None]
        self._guess_kw, self._tries = np.full(shape, np.inf), np.zeros(shape, int)
        self._probe()
        for held in (True, False):
            wanted = paired.gauges.applies & (held == IS_HELD)
            while len(which := np.flatnonzero(np.isfinite(kw := self._next_kw(wanted, held=held)))):
                for part in self._blocks(which):
                    self._note(part, kw[part], wanted, *self._solve(part, kw[part], held=held))
        self.trials["certain_kw"] = self.trials["safe_kw"]

    def _blocks(self, which: Rows) -> list[Rows]:
        return np.array_split(which, -(-len(which) // self._host.flow.block_size))

    def _solve(self, which: Rows, kw: Floats, *, held: bool) -> tuple[Any, Tables]:
        found = self._paired.solve(
            self._host, self._point[which], self._site_kw(which, kw), held=held
        )
        self.statuses.update(found[0].status)
        return found

    def _moves_pu(self, tables: Tables, which: Rows) -> tuple[Floats, Floats]:
        """The largest rise and the largest drop of a voltage."""
        ends = np.full((2, len(which)), 1e-12)
        for name, columns in self._paired.voltage_columns.items():
            change = (tables[name] - self._paired.origin[name][self._point[which]]).take(columns, 1)
            ends = np.fmax(ends, [change.max(axis=1, initial=0), -change.min(axis=1, initial=0)])
        return ends[0], ends[1]

    def _probe(self) -> None:
        paired, aim, every = self._paired, self._aim, np.arange(len(self._point))
        self._probe_kw = np.full(len(every), _PROBE_OF_MANY * aim.most_kw)
        if aim.is_lone:
            judged = paired.judged[self._point].reshape(-1, aim.group_size)
            firsts = every[:: aim.group_size] + judged.argmax(axis=1)
            small_kw = _FIRST_PROBE * aim.most_kw
            tables = self._solve(firsts, np.full(len(firsts), small_kw), held=True)[1]
            sizes_kw = small_kw * _PROBE_PU / np.maximum(*self._moves_pu(tables, firsts))
            # A probe near the first crossing is also the first step there, and takes fewer sweeps.
            rows = np.arange(len(firsts))
            ways = paired.measure(tables, rows, self._point[firsts], IS_HELD, tables, rows)["way"]
            first_kw = small_kw * (1 + ways.min(axis=1))
            sizes_kw = np.clip(first_kw, _LEAST_PROBE * sizes_kw, sizes_kw)
            self._probe_kw = np.repeat(np.minimum(sizes_kw, aim.most_kw / 4), aim.group_size)
        self._probes = {
            name: np.empty((len(every), t.shape[1]), t.dtype) for name, t in paired.tables.items()
        }
        self._most_kw = np.empty(len(every))
        for part in self._blocks(every):
            solution, tables = self._solve(part, kw := self._probe_kw[part], held=True)
            for name, table in tables.items():
                self._probes[name][part] = table
            rise_pu, drop_pu = self._moves_pu(tables, part)
            times = np.maximum(np.minimum(_MOST_RISE_PU / rise_pu, _MOST_DROP_PU / drop_pu), 1.0)
            self._most_kw[part] = np.minimum(kw * times, aim.most_kw)
            self._note(part, kw, IS_HELD, solution, tables)
        tables, rows = paired.tables, self._point
        for held in (True, False) if self._host.standing_count else ():  # They may fail alone.
            solution, tables = self._solve(rows := every, np.zeros(len(every)), held=held)
            self._note(every, np.zeros(len(every)), held == IS_HELD, solution, tables)
        at_zero = paired.measure(tables, rows, self._point, ~IS_HELD, self._probes, every)
        self._guess_kw[:, ~IS_HELD] = self._probe_kw[:, None] * at_zero["way"][:, ~IS_HELD]

    def _note(self, which: Rows, kw: Floats, wanted: Any, solution: Any, tables: Tables) -> None:
        wanted, rows = wanted & self._paired.gauges.applies, np.arange(len(which))
        found = self._paired.measure(tables, rows, self._point[which], wanted, self._probes, which)
        lost = ~solution.solved[:, None]
        trials, kw = self.trials[which], np.broadcast_to(kw[:, None], found.shape)
        telling = wanted & trials["judged"] & (kw < trials["crossed_kw"])
        crossed = telling & (lost | (found["excess"] > 0))
        passed = telling & ~crossed & (kw > trials["safe_kw"])
        self._tries[which] += (crossed | passed) & (trials["cause"] != SAFE)
        trials["safe_kw"][passed] = kw[passed]
        # One criterion's probe can undercut another's way.
        trials["safe_kw"][crossed & (trials["safe_kw"] >= kw)] = 0.0
        trials["crossed_kw"][crossed] = kw[crossed]
        trials["place"][crossed] = found["place"][crossed]
        trials["cause"][crossed] = np.where(lost, NO_SOLUTION, np.full(kw.shape, FAILS))[crossed]
        self.trials[which] = trials
        guess_kw = kw + self._probe_kw[which, None] * found["way"]
        self._guess_kw[which] = np.where(crossed | passed, guess_kw, self._guess_kw[which])

    def _reach_kw(self, sizes_kw: Floats, known: Any) -> Floats:
        """Per trial and criterion, the size of its group's last crossing that counts."""
        aim = self._aim
        last = min(aim.enough, aim.group_size) - 1
        grouped = sizes_kw.reshape(-1, aim.group_size, len(CRITERIA))
        reach_kw = np.partition(grouped, last, axis=1)[:, last]
        counts = self._paired.gauges.criteria.counts & known
        if aim.lowest_only:
            reach_kw[:] = reach_kw[:, counts].min(axis=1, initial=np.inf, keepdims=True)
        if aim.to_the_last:
            last_kw = grouped.max(axis=1)[:, counts].min(axis=1, initial=np.inf, keepdims=True)
            reach_kw = np.maximum(reach_kw, last_kw)
        return np.repeat(reach_kw, aim.group_size, axis=0)

    def _next_kw(self, wanted: Any, *, held: bool) -> Floats:
        """For each trial, the least size that any criterion asks for. Infinite for none."""
        known = wanted | IS_HELD
        reach_kw = self._reach_kw(self.trials["crossed_kw"], known)
        ahead_kw, growing = self._steps_ahead(wanted, reach_kw, held=held)
        likely_kw = self._reach_kw(np.where(growing, ahead_kw, self.trials["crossed_kw"]), known)
        safe_kw = self.trials["safe_kw"]
        if held and self._aim.is_lone:  # These are so nearly linear that no power flow need tell.
            is_far = growing & (self._guess_kw > _NEAR * reach_kw) & (safe_kw < reach_kw)
            safe_kw[is_far] = reach_kw[is_far]
        ahead_kw = np.minimum(ahead_kw, reach_kw)
        matters = safe_kw < reach_kw
        growing &= matters & (ahead_kw <= _NEAR * likely_kw)
        with np.errstate(invalid="ignore"):
            narrowing = wanted & is_wide(self.trials) & matters
            inside_kw = np.where(narrowing, self._inside_brackets_kw(), np.inf)
        return np.where(growing, ahead_kw, inside_kw).min(axis=1)

    def _steps_ahead(self, wanted: Any, reach_kw: Floats, *, held: bool) -> tuple[Floats, Any]:
        """The next size for a criterion that has not failed yet, and which these are."""
        trials, most_kw = self.trials, self._most_kw[:, None]
        safe_kw = trials["safe_kw"]
        least_kw = np.maximum((1 + RESOLUTION / 2) * safe_kw, safe_kw + _SHORTEST_STEP * most_kw)
        longest_kw: Any = np.inf
        if not held:
            longest_kw = np.maximum(1.3 * safe_kw, safe_kw + _LONGEST_STEP * most_kw)
        if not held and not self._aim.lowest_only:
            first_kw = reach_kw[:, :OF_THE_LIMITS].min(axis=1, keepdims=True)
            most_kw = np.minimum(most_kw, np.maximum(_HORIZON * first_kw, most_kw / _HORIZON))
            coarse_kw = np.maximum(_COARSE_STEP * safe_kw, safe_kw + _LONGEST_STEP * most_kw)
            least_kw = np.where(safe_kw >= first_kw, coarse_kw, least_kw)
            longest_kw = np.maximum(longest_kw, least_kw)
        growing = wanted & trials["judged"] & (trials["cause"] == SAFE) & (safe_kw < most_kw)
        return np.minimum(np.clip(_PAST * self._guess_kw, least_kw, longest_kw), most_kw), growing

    def _inside_brackets_kw(self) -> Floats:
        """Just beside the predicted crossing, on the bracket's wider side. Later, its middle."""
        safe_kw, crossed_kw = self.trials["safe_kw"], self.trials["crossed_kw"]
        guess_kw, middle_kw = self._guess_kw, (safe_kw + crossed_kw) / 2
        below_kw = np.minimum(guess_kw, crossed_kw) / _PAST
        above_kw = np.maximum(guess_kw, safe_kw) * _PAST
        probe_kw = np.where(guess_kw > middle_kw, below_kw, above_kw)
        is_inside = (safe_kw < probe_kw) & (probe_kw < crossed_kw) & np.isfinite(guess_kw)
        return np.where(is_inside & (self._tries < _GUIDED_TRIES), probe_kw, middle_kw)
