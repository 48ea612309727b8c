"""Follows each criterion to the size at which it first fails.

A probe with the controls held gives every place's sensitivity. From any solution, that says at
which size the next place would reach its limit, and that size is solved next. So a violation that a
tap undoes soon after is not stepped over, and a crossing is bracketed in a few power flows.
Where a control has moved, the same is asked backwards, for a violation that the move has caused and
more DER have undone. A capacitor that switches by its current can go off and on again as the flow
reverses, so the size at which that current is least is solved too.

Where a lone plant leaves the controls at rest, one power flow judges all criteria, and the circuit
is smooth enough to tell a crossing that lies well beyond those that decide without solving it.
"""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from appf_uq.questions.added_der.criteria import (
    CRITERIA,
    IS_HELD,
    OF_THE_LIMITS,
    POSITIONS,
    SWITCHING_CURRENTS,
    Paired,
    Tables,
)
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
_LONGEST_STEP, _HUNTING_STEP, _SHORTEST_STEP = 1 / 12, 1 / 4096, 1 / 512
"""As shares of the largest size."""
_HORIZON = 3.0
"""Once one of the study's limits has decided, the others are followed to this many times that size,
or to the largest size over this. Such power flows are by far the slowest."""
_GUIDED_TRIES = 3
_PILOTS, _PILOTED_FROM, _PAST_PILOTS = 3, 24, 1.03
"""So many trials of a large group go first, and the others are probed just past their crossing."""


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
    asked_kw: float = np.inf
    """A size that is judged anyway. No step passes over it, so that both findings agree."""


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
        self._guessed_at_kw, self._resting_kw = np.zeros(shape), np.zeros(len(point))
        """Where each guess was made, and the largest size at which the controls rest."""
        self._excess = np.full((2, *shape), np.nan)
        """At the safe and at the crossed end of each bracket."""
        self._safe_positions = np.repeat(paired.tables[POSITIONS][point, None], shape[1], axis=1)
        self._doubted_kw = np.zeros(shape)
        """A size before one that has passed, which a control's move may have made fail."""
        self._probe()
        for held in (True, False):
            wanted = paired.gauges.applies & (held == IS_HELD)
            while len(which := np.flatnonzero(np.isfinite(kw := self._next_kw(wanted, held=held)))):
                for part in self._blocks(which):
                    self._note(part, kw[part], *self._solve(part, kw[part], held=held))
        self.trials["certain_kw"] = self.trials["safe_kw"]

    def _blocks(self, which: Rows) -> list[Rows]:
        return np.array_split(which, -(-len(which) // self._host.flow.block_size))

    def _solve(self, which: Rows, kw: Floats, *, held: bool) -> tuple[Tables, Any, Any]:
        """Also which are solved, and the (which, criteria) that these solutions judge."""
        paired, host, point = self._paired, self._host, self._point[which]
        solution, tables = paired.solve(host, point, self._site_kw(which, kw), held=held)
        self.statuses.update(solution.status)
        judges = np.tile(held == IS_HELD, (len(which), 1))
        if held and self._aim.is_lone:
            judges[paired.at_rest(host, solution, point)] = True
        return tables, solution.solved, judges

    def _moves_pu(self, rises: Tables) -> tuple[Floats, Floats]:
        """The largest rise and the largest drop of a voltage."""
        ends = np.full((2, len(next(iter(rises.values())))), 1e-12)
        for name, columns in self._paired.voltage_columns.items():
            change = rises[name].take(columns, 1)
            ends = np.fmax(ends, [change.max(axis=1, initial=0), -change.min(axis=1, initial=0)])
        return ends[0], ends[1]

    def _lone_probes_kw(self) -> Floats:
        """By group. One near the first crossing is also the first step there."""
        paired, aim = self._paired, self._aim
        judged = paired.judged[self._point].reshape(-1, aim.group_size)
        firsts = np.argsort(~judged, axis=1, kind="stable")[:, :_PILOTS]
        firsts += np.arange(0, len(self._point), aim.group_size)[:, None]
        point, rows = self._point[firsts[:, 0]], np.arange(len(firsts))
        small_kw = _FIRST_PROBE * aim.most_kw
        tables = self._solve(firsts[:, 0], np.full(len(firsts), small_kw), held=True)[0]
        rises = paired.rises(tables, point)
        largest_kw = small_kw * _PROBE_PU / np.maximum(*self._moves_pu(rises))
        ways = paired.measure(tables, rows, point, IS_HELD, rises, rows)["way"]
        first_kw = small_kw * (1 + ways.min(axis=1))
        if aim.lowest_only and aim.group_size >= _PILOTED_FROM:
            pilots, few = firsts.ravel(), replace(aim, group_size=_PILOTS, enough=1)
            ahead = March(
                paired,
                self._host,
                self._point[pilots],
                lambda k, kw: self._site_kw(pilots[k], kw),
                few,
            )
            self.statuses += ahead.statuses
            crossed_kw = ahead.trials["crossed_kw"][:, paired.gauges.criteria.counts]
            first_kw = _PAST_PILOTS * crossed_kw.reshape(len(firsts), -1).min(axis=1)
            return np.clip(first_kw, _LEAST_PROBE * largest_kw, _NEAR * largest_kw).clip(
                0, aim.most_kw
            )
        return np.clip(first_kw, _LEAST_PROBE * largest_kw, largest_kw).clip(0, aim.most_kw / 4)

    def _probe(self) -> None:
        paired, aim, every = self._paired, self._aim, np.arange(len(self._point))
        self._probe_kw = np.full(len(every), _PROBE_OF_MANY * aim.most_kw)
        if aim.is_lone:
            self._probe_kw = np.repeat(self._lone_probes_kw(), aim.group_size)
        self._rises = {
            name: np.empty((len(every), t.shape[1]), t.dtype) for name, t in paired.tables.items()
        }
        self._most_kw = np.empty(len(every))
        self._turning_kw = np.empty(self._rises[SWITCHING_CURRENTS].shape)
        for part in self._blocks(every):
            point, kw = self._point[part], self._probe_kw[part]
            probed = self._solve(part, kw, held=True)
            rises = paired.rises(probed[0], point)
            for name, table in rises.items():
                self._rises[name][part] = table
            currents_a = paired.origin[SWITCHING_CURRENTS][point]
            with np.errstate(all="ignore"):
                turning_kw = -kw[:, None] * (currents_a / rises[SWITCHING_CURRENTS]).real
            self._turning_kw[part] = np.where(turning_kw > 0, turning_kw, np.inf)
            rise_pu, drop_pu = self._moves_pu(rises)
            times = np.maximum(np.minimum(_MOST_RISE_PU / rise_pu, _MOST_DROP_PU / drop_pu), 1.0)
            self._most_kw[part] = np.minimum(kw * times, aim.most_kw)
            tables, rows = paired.tables, point
            for held in (True, False) if self._host.standing_count else ():  # They may fail alone.
                alone = self._solve(part, 0 * kw, held=held)
                self._note(part, 0 * kw, *alone)
                tables, rows = alone[0], np.arange(len(part))
            at_zero = paired.measure(tables, rows, point, ~IS_HELD, self._rises, part)[:, ~IS_HELD]
            self._guess_kw[np.ix_(part, ~IS_HELD)] = kw[:, None] * at_zero["way"]
            self._note(part, kw, *probed)

    def _note(self, which: Rows, size_kw: Floats, tables: Tables, solved: Any, judges: Any) -> None:
        trials, kw = self.trials[which], np.broadcast_to(size_kw[:, None], judges.shape)
        has_turned = size_kw > self._turning_kw[which].min(axis=1, initial=np.inf)
        judges = judges & (IS_HELD | ~(has_turned & judges.all(axis=1))[:, None])
        rests = judges.all(axis=1)
        self._resting_kw[which] = np.maximum(self._resting_kw[which], size_kw * rests)
        telling = judges & self._paired.gauges.applies & trials["judged"]
        telling &= kw < trials["crossed_kw"]
        rows, point = np.arange(len(which)), self._point[which]
        found = self._paired.measure(tables, rows, point, telling, self._rises, which)
        crossed = telling & (~solved[:, None] | (found["excess"] > 0))
        # A size that another criterion has chosen must not step over a predicted crossing.
        steps_over = rests[:, None] & ~IS_HELD & (kw > _NEAR * self._guess_kw[which])
        passed = telling & ~crossed & ~steps_over & (kw > trials["safe_kw"])
        back_kw = (kw - self._probe_kw[which, None] * found["way_back"]) / _PAST
        positions, before = tables[POSITIONS][:, None], self._safe_positions[which]
        # Hunting controls change their cycle unforeseen, so no line tells what lies between.
        hunts = np.isnan(positions + before).any(axis=2)
        step_kw = _HUNTING_STEP * self._most_kw[which, None]
        near_kw = np.maximum(trials["safe_kw"] + step_kw, (1 + RESOLUTION) * trials["safe_kw"])
        back_kw = np.where(hunts & (kw > near_kw), near_kw, back_kw)
        doubted = passed & (positions != before).any(axis=2) & (back_kw > _PAST * trials["safe_kw"])
        passed &= ~doubted
        self._doubted_kw[which] = np.where(doubted, back_kw, self._doubted_kw[which])
        self._safe_positions[which] = np.where(passed[..., None], positions, before)
        self._tries[which] += (crossed | passed) & (trials["cause"] != SAFE)
        trials["safe_kw"][passed] = kw[passed]
        # One criterion's probe can undercut another's way.
        trials["safe_kw"][crossed & (trials["safe_kw"] >= kw)] = 0.0
        trials["crossed_kw"][crossed] = kw[crossed]
        trials["place"][crossed] = found["place"][crossed]
        trials["cause"][crossed] = np.where(solved, FAILS, NO_SOLUTION)[np.nonzero(crossed)[0]]
        self.trials[which] = trials
        guess_kw = kw + self._probe_kw[which, None] * found["way"]
        self._guess_kw[which] = np.where(crossed | passed, guess_kw, self._guess_kw[which])
        self._guessed_at_kw[which] = np.where(crossed | passed, kw, self._guessed_at_kw[which])
        ends = np.array([passed, crossed])
        self._excess[:, which] = np.where(ends, found["excess"], self._excess[:, which])

    def _reach_kw(self, sizes_kw: Floats) -> Floats:
        """Per trial and criterion, the size of its group's last crossing that counts."""
        aim, reach_kw = self._aim, self._of_enough(sizes_kw)
        counts = self._paired.gauges.criteria.counts
        if aim.lowest_only:
            reach_kw[:] = reach_kw[:, counts].min(axis=1, initial=np.inf, keepdims=True)
        if aim.to_the_last:
            grouped = sizes_kw.reshape(-1, aim.group_size, len(CRITERIA))
            last_kw = grouped.max(axis=1)[:, counts].min(axis=1, initial=np.inf, keepdims=True)
            reach_kw = np.maximum(reach_kw, np.repeat(last_kw, aim.group_size, axis=0))
        return reach_kw

    def _of_enough(self, sizes_kw: Floats) -> Floats:
        """For each trial and column, the size that ``enough`` of its group do not exceed."""
        size = self._aim.group_size
        last = min(self._aim.enough, size) - 1
        grouped = sizes_kw.reshape(-1, size, sizes_kw.shape[1])
        return np.repeat(np.partition(grouped, last, axis=1)[:, last], size, axis=0)

    def _lies_beyond(self, size_kw: Floats) -> Any:
        """Which crossings do so even if the way to their guess is wrong by ``_NEAR``."""
        guess_kw, crossed_kw = self._guess_kw, self.trials["crossed_kw"]
        is_smooth = IS_HELD | (
            np.maximum(size_kw, self._guessed_at_kw) <= self._resting_kw[:, None]
        )
        is_smooth &= self._aim.is_lone & (self._guessed_at_kw > 0) & (size_kw < crossed_kw)
        way_kw = guess_kw - self._guessed_at_kw
        least_kw = self._guessed_at_kw + np.minimum(way_kw * _NEAR, way_kw / _NEAR)
        return is_smooth & (guess_kw <= crossed_kw) & (least_kw > _PAST * size_kw)

    def _next_kw(self, wanted: Any, *, held: bool) -> Floats:
        """For each trial, the least size that any criterion asks for. Infinite for none."""
        safe_kw, crossed_kw = self.trials["safe_kw"], self.trials["crossed_kw"]
        reach_kw = self._reach_kw(crossed_kw)
        ahead_kw, growing = self._steps_ahead(wanted, reach_kw, held=held)
        is_far = wanted & self._lies_beyond(reach_kw) & (safe_kw < reach_kw)
        safe_kw[is_far], self._excess[0, is_far] = reach_kw[is_far], np.nan
        matters = safe_kw < reach_kw
        with np.errstate(invalid="ignore"):
            narrowing = wanted & is_wide(self.trials) & matters
            inside_kw = np.where(narrowing, self._inside_brackets_kw(), np.inf)
        is_doubted = (safe_kw < self._doubted_kw) & (self._doubted_kw < crossed_kw)
        ahead_kw = np.where(is_doubted, self._doubted_kw, ahead_kw)
        inside_kw = np.where(is_doubted & narrowing, self._doubted_kw, inside_kw)
        likely_kw = np.where(narrowing, np.clip(self._guess_kw, safe_kw, crossed_kw), crossed_kw)
        likely_kw = self._reach_kw(np.where(growing, ahead_kw, np.fmin(likely_kw, crossed_kw)))
        ahead_kw = np.minimum(ahead_kw, reach_kw)
        growing &= matters & (ahead_kw <= _NEAR * likely_kw)
        asked_kw = np.where(growing, ahead_kw, inside_kw)
        first_kw = np.where(self._lies_beyond(likely_kw), np.inf, asked_kw).min(axis=1)
        size = self._aim.group_size
        is_busy = np.isfinite(first_kw).reshape(-1, size).any(axis=1)
        return np.where(np.repeat(is_busy, size), first_kw, asked_kw.min(axis=1))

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
            # No capacity can be told beyond the sizes at which enough trials have had to stop.
            most_kw = np.minimum(most_kw, np.maximum(first_kw, self._of_enough(most_kw)))
        growing = wanted & trials["judged"] & (trials["cause"] == SAFE) & (safe_kw < most_kw)
        ahead_kw = np.minimum(np.clip(_PAST * self._guess_kw, least_kw, longest_kw), most_kw)
        for stop_kw in () if held else (*self._turning_kw.T[..., None], self._aim.asked_kw):
            ahead_kw = np.where(safe_kw < stop_kw, np.minimum(ahead_kw, stop_kw), ahead_kw)
        return ahead_kw, growing

    def _inside_brackets_kw(self) -> Floats:
        """Just beside the predicted crossing, on the bracket's wider side. Later, its middle."""
        safe_kw, crossed_kw = self.trials["safe_kw"], self.trials["crossed_kw"]
        under, over = self._excess
        chord_kw = safe_kw + (crossed_kw - safe_kw) * under / (under - over)
        is_smooth = np.isfinite(chord_kw) & (crossed_kw <= self._resting_kw[:, None])
        is_smooth &= np.array(CRITERIA) == "thermal"  # A plant's current falls before it rises.
        guess_kw = np.where(is_smooth, chord_kw, self._guess_kw)
        middle_kw = (safe_kw + crossed_kw) / 2
        below_kw = np.minimum(guess_kw, crossed_kw) / _PAST
        above_kw = np.maximum(guess_kw, safe_kw) * _PAST
        probe_kw = np.where(guess_kw > middle_kw, below_kw, above_kw)
        is_inside = (safe_kw < probe_kw) & (probe_kw < crossed_kw) & np.isfinite(guess_kw)
        return np.where(is_inside & (self._tries < _GUIDED_TRIES), probe_kw, middle_kw)
