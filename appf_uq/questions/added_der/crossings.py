"""Where added DER first fail a criterion, and the capacity that such crossings give."""

from collections import Counter
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from appf_uq.base.tally import Tally
from appf_uq.questions.added_der.criteria import CRITERIA, Gauges
from appf_uq.samplers import quantile_levels

SAFE, FAILS, NO_SOLUTION = -1, 0, 4
"""What has ended a trial, as it is stored."""
COLLAPSE = "no solution"

TRIAL = np.dtype(
    [
        ("safe_kw", float),  # the most that was tried before the crossing
        ("crossed_kw", float),  # the least that is known to cross; infinite for none
        ("certain_kw", float),  # safe_kw; less only in stored results that did not judge hunting
        ("cause", np.int8),
        ("place", np.int32),  # an index of Gauges.places, or -1
        ("judged", bool),  # whether the sample solves without the added DER
        ("violated_before", bool),  # whether it breaks a limit without the added DER
    ]
)
Trials = NDArray[Any]

RESOLUTION = 0.01
_FINEST_KW = 0.05
_RESAMPLES, _BOOTSTRAP_STREAM = 400, 3


def new_trials(judged: NDArray[np.bool_]) -> Trials:
    trials = np.zeros(judged.shape, TRIAL)
    trials["crossed_kw"], trials["cause"], trials["place"] = np.inf, SAFE, -1
    trials["judged"] = judged
    # A feeder that collapses as it is hosts nothing.
    trials["crossed_kw"][~judged], trials["cause"][~judged] = 0.0, NO_SOLUTION
    return trials


def is_wide(trials: Trials) -> Any:
    """Whether a crossing is still to be narrowed. False where nothing has crossed."""
    crossed_kw = trials["crossed_kw"]
    return crossed_kw - trials["safe_kw"] > np.maximum(RESOLUTION * crossed_kw, _FINEST_KW)


def earliest(trials: Trials, axis: int = 0) -> Trials:
    """The first crossing along an axis, known only as far as all of them were followed."""
    first = np.expand_dims(trials["crossed_kw"].argmin(axis=axis), axis)
    found = np.take_along_axis(trials, first, axis).squeeze(axis)
    for name in ("safe_kw", "certain_kw"):
        found[name] = trials[name].min(axis=axis)
    found["judged"] = trials["judged"].all(axis=axis)
    found["violated_before"] = trials["violated_before"].any(axis=axis)
    return found


@lru_cache(maxsize=16)
def ranks(risk: float, count: int) -> tuple[int, int, int]:
    """Counted from 1: the crossing that takes the risk past ``risk``, and its 95% interval.

    An end that so few trials cannot bound is 0 or ``count + 1``.
    """
    low, high = quantile_levels(risk, count)
    middle = min(int(risk * count + 1e-9) + 1, count)
    return middle, int(np.ceil(low * count)), int(np.ceil(high * count)) + (high == 1)


def capacity_kw(trials: Trials, risk: float, most_kw: float) -> tuple[float, float, float, Trials]:
    """The capacity, its interval, and the trials whose crossings make up the risk there.

    A risk that is not passed gives ``most_kw``, the most that was tried, and no trials.
    """
    middle, low, high = ranks(risk, len(trials))
    crossed = trials["cause"] != SAFE
    safe_kw = np.where(crossed, trials["safe_kw"], np.inf)
    first = np.argsort(safe_kw, kind="stable")[:middle]
    certain_kw = trials["certain_kw"]
    if np.mean((~trials["judged"] & ~crossed) | (certain_kw < trials["safe_kw"])) < risk:
        # Too few of a stored result's trials were left unjudged to make up the risk alone.
        certain_kw = np.where(
            trials["judged"] | crossed, trials["safe_kw"], trials["safe_kw"].max()
        )
    return (
        min(float(safe_kw[first[-1]]), most_kw),
        float(np.append(0.0, np.sort(certain_kw))[low]),
        float(np.append(np.sort(trials["crossed_kw"]), np.inf)[high - 1]),
        trials[first if crossed[first[-1]] else first[:0]],
    )


def capacities(trials: Trials, risk: float, gauges: Gauges) -> pd.DataFrame:
    """By criterion, from (trials, criteria)."""
    columns = ["capacity_kw", "ci_low_kw", "ci_high_kw", "place", "reached", "counted"]
    return pd.DataFrame(
        capacity_rows(trials, risk, gauges), pd.Index(CRITERIA, name="criterion"), columns
    )


def capacity_rows(trials: Trials, risk: float, gauges: Gauges) -> list[tuple[Any, ...]]:
    """A criterion that is not ``reached`` has the size up to which it was followed."""
    rows: list[tuple[Any, ...]] = []
    for own, applies, counts in zip(trials.T, gauges.applies, gauges.criteria.counts, strict=True):
        if not applies:
            rows.append((np.inf, np.inf, np.inf, "", False, False))
            continue
        followed_kw = np.sort(own["safe_kw"][own["judged"] | (own["cause"] != SAFE)])
        most_kw = float(followed_kw[min(ranks(risk, len(own))[0], len(followed_kw)) - 1])
        *sizes_kw, first = capacity_kw(own, risk, most_kw)
        if len(first) and (first["safe_kw"].max() > most_kw or is_wide(first).any()):
            first = first[:0]
        rows.append((*sizes_kw, _usual_place(first, gauges.places), bool(len(first)), bool(counts)))
    return rows


def capacity_change(before: Trials, after: Trials, risk: float, seed: int) -> tuple[float, float]:
    """The 95% interval of the change in the lowest capacity, from (placements, counted criteria).

    Both have the same placements, which a bootstrap draws in pairs. It is as wide again as the
    search's brackets. Too few placements bound nothing.
    """
    middle, low, high = ranks(risk, count := len(before))
    if not low or high > count:
        return -np.inf, np.inf
    rng, sizes_kw = np.random.default_rng([seed, _BOOTSTRAP_STREAM]), []
    for _ in range(_RESAMPLES):
        rows = rng.integers(count, size=count)
        pair = (np.partition(each["safe_kw"][rows], middle - 1, axis=0) for each in (before, after))
        sizes_kw.append([each[middle - 1].min() for each in pair])
    low_kw, high_kw = np.quantile(np.diff(sizes_kw), [0.025, 0.975])
    bracket_kw = max(RESOLUTION * np.median(sizes_kw, axis=0).max(), _FINEST_KW)
    return float(low_kw - bracket_kw), float(high_kw + bracket_kw)


def _usual_place(trials: Trials, places: Sequence[str]) -> str:
    if not len(trials):
        return ""
    place = int(np.bincount(trials["place"] + 1).argmax()) - 1
    return places[place] if place >= 0 else COLLAPSE


def lowest_of(table: pd.DataFrame) -> pd.Series:
    """The row of the counted criterion that binds first, under its name."""
    counted = table[table["counted"]]
    if counted.empty:
        raise ValueError("None of the criteria that count applies to this feeder. Count others.")
    bound = counted[counted["reached"]]
    return table.loc[(counted if bound.empty else bound)["capacity_kw"].idxmin()]


def trials_tally(statuses: Counter[str], count: int, **columns: Any) -> Tally:
    """Of ``count`` trials. Its sums count the power flows by their status."""
    tally = Tally(Counter(trials=count))
    tally.sums = {status: {0: np.array(float(n))} for status, n in statuses.items()}
    tally.keep("found", columns)
    return tally
