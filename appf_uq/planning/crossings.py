"""Grow added DER until it causes a violation that the same sample does not have without it."""

from collections import Counter
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from appf_uq.base.tally import Tally
from appf_uq.model.checks import LIMIT_NAMES
from appf_uq.planning.host import Host
from appf_uq.planning.sites import Floats, Rows
from appf_uq.samplers import quantile_levels

CAUSES = (*LIMIT_NAMES, "no solution")
"""What can end a trial. The two codes below do not, and only stored results have HUNTING."""
NO_SOLUTION, SAFE, HUNTING = len(LIMIT_NAMES), -1, -2

TRIAL = np.dtype(
    [
        ("safe_kw", float),  # the most that was tried before the crossing
        ("crossed_kw", float),  # the least that is known to cross; infinite for none
        ("certain_kw", float),  # safe_kw, or the most before the first sample that was not judged
        ("closest_pu", float),  # the least distance from a violation that was seen
        ("cause", np.int8),  # an index of CAUSES, or SAFE
        ("place", np.int32),  # an index of HostingPlan.places, or -1
        ("judged", bool),  # whether the sample solves without the added DER
        ("violated_before", bool),  # whether it breaks a limit without the added DER
    ]
)
Trials = NDArray[Any]

LOOK_AGAIN_BELOW = 0.5
"""Extra levels are laid anew once they have cut the reach to this share of what it was."""
MAX_LOOKS = 3
FIRST_LOOK_EVERY = 8
"""All trials are solved at one in so many extra levels. Only the closest are solved at all."""
_CLOSEST_SHARE = 0.2
_FINEST_PENETRATION = 2e-4
_LOADING_PER_VOLTAGE = 10.0
"""Of two violations at once, 10% of overload is taken to be as bad as 0.01 pu."""
RESOLUTION = 0.01
_MAX_HALVINGS = 10


def new_trials(judged: NDArray[np.bool_]) -> Trials:
    trials = np.zeros(judged.shape, TRIAL)
    trials["crossed_kw"], trials["cause"], trials["place"] = np.inf, SAFE, -1
    trials["closest_pu"], trials["judged"] = np.inf, judged
    # A feeder that collapses as it is hosts nothing.
    trials["crossed_kw"][~judged], trials["cause"][~judged] = 0.0, NO_SOLUTION
    return trials


class Judge:
    """Holds samples with added DER against the same operating points without it."""

    def __init__(self, host: Host, points: Floats, kind: str) -> None:
        self._host, self._points = host, points
        without = host.solve(points)
        self.statuses = Counter(without.status)
        self._solved, self._violated = without.solved, np.zeros(len(points), bool)
        self.rank = np.argsort(np.lexsort([np.arange(len(points)), *without.positions.T]))
        """Of each point, in an order that brings together those whose controls end alike."""
        self._allowed_values = []
        for check in host.study.checks:
            base = check.signed(without)
            self._violated |= (base > check.sign * check.threshold).any(axis=1)
            self._allowed_values.append(check.allowed(base, host.flow.tol_pu, kind))

    def begin(self, point: Rows) -> Trials:
        """A trial at each of these points, before any DER is added."""
        trials = new_trials(self._solved[point])
        trials["violated_before"] = self._violated[point]
        return trials

    def __call__(
        self, point: Rows, kw: Floats, statuses: Counter[str]
    ) -> tuple[Rows, Rows, Floats]:
        """The cause, place and size of each sample's worst violation that counts.

        Where there is none, the size is negative: the distance from one.
        """
        solution = self._host.solve(self._points[point], kw)
        statuses.update(solution.status)
        cause, place = np.full(len(kw), SAFE), np.full(len(kw), -1)
        worst, first = np.full(len(kw), -np.inf), 0
        for check, allowed in zip(self._host.study.checks, self._allowed_values, strict=True):
            excess = check.sign * check.values(solution) - allowed[point]
            largest = excess.max(axis=1) / (_LOADING_PER_VOLTAGE if check.name == "thermal" else 1)
            leads = largest > np.maximum(worst, 0)
            cause[leads], place[leads] = check.limit, first + excess[leads].argmax(axis=1)
            worst, first = np.fmax(worst, largest), first + len(check.places)
        cause[~solution.solved] = NO_SOLUTION
        return cause, place, worst


class Search:
    """Trials, each of which grows its own DER at one of a judge's points.

    ``site_kw`` maps some trials and their total kW to the kW at each site.
    """

    def __init__(
        self, judge: Judge, point: Rows, site_kw: Callable[[Rows, Floats], Floats], block: int
    ) -> None:
        self._judge, self._point, self._site_kw, self._block = judge, point, site_kw, block
        self.trials, self.statuses = judge.begin(point), Counter[str]()

    @property
    def growing(self) -> NDArray[np.bool_]:
        return self.trials["judged"] & (self.trials["cause"] == SAFE)

    def try_at(self, chosen: NDArray[np.bool_], total_kw: Any) -> Rows:
        """Solve the chosen trials, and note what that tells of their first crossings.

        Returns every trial's cause at this size, which is SAFE for those not chosen.
        """
        trials, kw = self.trials, np.broadcast_to(total_kw, len(self.trials))
        cause, place = self._solve(chosen, kw)
        earlier = chosen & (kw < trials["crossed_kw"])
        passed = earlier & (cause < 0)
        certain = passed & (cause == SAFE) & (trials["certain_kw"] == trials["safe_kw"])
        trials["certain_kw"][certain], trials["safe_kw"][passed] = kw[certain], kw[passed]
        self._note_crossings(earlier & (cause >= 0), kw, cause, place)
        return cause

    def look_below(self, upper_kw: Any, levels: int, demand_kw: float) -> None:
        """Try more levels where trials have passed, for violations that a control then undid."""
        trials, upper_kw = self.trials, np.broadcast_to(upper_kw, len(self.trials))
        step_kw = np.maximum(upper_kw / (levels + 1), _FINEST_PENETRATION * demand_kw)
        trials["closest_pu"][step_kw < upper_kw] = np.inf
        for level in range(1, levels + 1):
            kw, last_kw = level * step_kw, (level - 1) * step_kw
            chosen = kw < np.minimum(upper_kw, trials["safe_kw"])
            if not chosen.any():
                break
            cause, place = self._solve(chosen, kw)
            doubted, crossed = cause != SAFE, cause >= 0
            trials["certain_kw"][doubted] = np.minimum(trials["certain_kw"], last_kw)[doubted]
            trials["safe_kw"][crossed] = last_kw[crossed]
            self._note_crossings(crossed, kw, cause, place)

    def look_at(self, kw: Floats) -> None:
        """Try sizes below where trials have passed, at which a violation is suspected."""
        trials = self.trials
        cause, place = self._solve(chosen := kw < trials["safe_kw"], kw)
        crossed = chosen & (cause >= 0)
        trials["safe_kw"][crossed] = (1 - RESOLUTION) * kw[crossed]
        trials["certain_kw"] = np.minimum(trials["certain_kw"], trials["safe_kw"])
        self._note_crossings(crossed, kw, cause, place)

    def _solve(self, chosen: NDArray[np.bool_], kw: Floats) -> tuple[Rows, Rows]:
        # The engine solves neighbouring samples in step, so those of like effort go together.
        which = np.flatnonzero(chosen)
        which = which[np.argsort(self._judge.rank[self._point[which]], kind="stable")]
        cause, place = np.full(len(kw), SAFE), np.full(len(kw), -1)
        for first in range(0, len(which), self._block):
            part = which[first : first + self._block]
            found = self._judge(self._point[part], self._site_kw(part, kw[part]), self.statuses)
            cause[part], place[part], excess = found
            self.trials["closest_pu"][part] = np.minimum(self.trials["closest_pu"][part], -excess)
        return cause, place

    def _note_crossings(
        self, crossed: NDArray[np.bool_], kw: Floats, cause: Rows, place: Rows
    ) -> None:
        for name, found in (("crossed_kw", kw), ("cause", cause), ("place", place)):
            self.trials[name][crossed] = found[crossed]

    def narrow(self, matters: Callable[[], Any] = lambda: True) -> None:
        """Bisect crossings to a hundredth of themselves, for as long as they matter."""
        for _ in range(_MAX_HALVINGS):
            low, high = self.trials["safe_kw"], self.trials["crossed_kw"]
            wide = matters() & np.isfinite(high) & (low < (1 - RESOLUTION) * high)
            if not wide.any():
                break
            self.try_at(wide, (low + high) / 2)


@lru_cache(maxsize=16)
def ranks(risk: float, count: int) -> tuple[int, int, int]:
    """Counted from 1: the crossing that takes the risk past ``risk``, and its 95% interval.

    An end that so few trials cannot bound is 0 or ``count + 1``.
    """
    low, high = quantile_levels(risk, count)
    middle = min(int(risk * count + 1e-9) + 1, count)
    return middle, int(np.ceil(low * count)), int(np.ceil(high * count)) + (high == 1)


def reach_kw(trials: Trials, risk: float) -> float:
    """The size beyond which no crossing bears on the capacity or its interval."""
    last = min(ranks(risk, len(trials))[2], len(trials))
    return float(min(np.sort(trials["crossed_kw"])[last - 1], _most_tried_kw(trials)))


def _most_tried_kw(trials: Trials) -> float:
    return np.where(trials["cause"] == SAFE, trials["safe_kw"], trials["crossed_kw"]).max()


def decisive(trials: Trials, risk: float) -> NDArray[np.bool_]:
    """The trials that may have crossed within that reach."""
    return (trials["cause"] != SAFE) & (trials["safe_kw"] < reach_kw(trials, risk))


def closest(trials: Trials, risk: float) -> NDArray[np.bool_]:
    """The trials that came nearest to a violation: enough to hold all that decide the capacity."""
    count = max(int(_CLOSEST_SHARE * len(trials)), 2 * ranks(risk, len(trials))[2])
    return np.argsort(np.argsort(trials["closest_pu"], kind="stable")) < count


def hunts_rarely(trials: Trials, risk: float) -> bool:
    """Whether the trials that were not judged all the way are too few to make up the risk alone."""
    return bool(np.mean(~trials["judged"] | (trials["certain_kw"] < trials["safe_kw"])) < risk)


def capacity_kw(trials: Trials, risk: float, most_kw: float) -> tuple[float, float, float, Trials]:
    """The capacity, its interval, and the trials whose crossings make up the risk there.

    A risk that is not passed gives ``most_kw``, the most that was tried, and no trials.
    """
    middle, low, high = ranks(risk, len(trials))
    crossed = trials["cause"] != SAFE
    safe_kw = np.where(crossed, trials["safe_kw"], np.inf)
    first = np.argsort(safe_kw, kind="stable")[:middle]
    certain_kw = trials["certain_kw"]
    if hunts_rarely(trials, risk):
        certain_kw = np.where(trials["judged"], trials["safe_kw"], trials["safe_kw"].max())
    return (
        min(float(safe_kw[first[-1]]), most_kw),
        float(np.append(0.0, np.sort(certain_kw))[low]),
        float(np.append(np.sort(trials["crossed_kw"]), np.inf)[high - 1]),
        trials[first if crossed[first[-1]] else first[:0]],
    )


def binding(trials: Trials, places: Sequence[str]) -> tuple[str | None, str | None]:
    """The commonest cause of these trials' crossings, and its commonest place."""
    if not len(trials):
        return None, None
    cause = int(np.bincount(trials["cause"]).argmax())
    if cause == NO_SOLUTION:
        return CAUSES[cause], None
    place = np.bincount(trials["place"][trials["cause"] == cause]).argmax()
    return CAUSES[cause], places[int(place)]


def trials_tally(search: Any, **more: Any) -> Tally:
    """Its samples are a search's trials. Its sums count the power flows by their status."""
    tally = Tally(Counter(trials=len(search.trials)))
    tally.sums = {status: {0: np.array(float(n))} for status, n in search.statuses.items()}
    tally.keep("found", {"trials": search.trials, **more})
    return tally
