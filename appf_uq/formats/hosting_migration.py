"""A hosting result of version 1 as today's findings.

Beside the criteria, that version held a second search: of the study's limits together, with the
controls settling once. Its tables become ``Findings.earlier``.
"""

from dataclasses import asdict
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from appf_uq.base.storage import Arrays, part
from appf_uq.model.criteria import LIMIT_NAMES
from appf_uq.questions.added_der.criteria import CRITERIA
from appf_uq.questions.added_der.crossings import (
    COLLAPSE,
    FAILS,
    NO_SOLUTION,
    SAFE,
    TRIAL,
    Trials,
    capacities,
    capacity_kw,
    lowest_of,
)
from appf_uq.questions.added_der.under_plans import NO_SIDE_EFFECTS, TriedPlan
from appf_uq.questions.hosting.plan import HostingPlan
from appf_uq.questions.hosting.record import CHANGES, CapacityEstimate, Findings, capacity_row
from appf_uq.questions.plans.alternatives import Alternative
from appf_uq.questions.risk.run import risk_columns
from appf_uq.samplers import probability_interval

_CAUSES = (*LIMIT_NAMES, COLLAPSE)


def findings_of_version_1(plan: HostingPlan, found: dict[str, Any], arrays: Arrays) -> Findings:
    search, stages = _Search(plan, found["levels"]), part(arrays, "stage")
    trials, by_bus = _renewed(arrays["trials"]), _renewed(arrays["by_bus"])
    first, *later = (_renewed(stages[str(k)]) for k in range(len(stages)))
    buses = _renewed(arrays["buses"])
    if not len(first):  # It was run without the criteria.
        first = search.by_criterion(trials)
        buses = np.array([search.by_criterion(own) for own in by_bus], TRIAL)
        buses = buses.reshape(len(by_bus), plan.map_samples, len(CRITERIA))
    earlier = {
        "capacity": pd.DataFrame([asdict(search.capacity(trials))]),
        "risk_curve": search.risk_curve(trials, found["at_level"]),
        "placements": search.placements(trials),
        "buses": search.buses(by_bus),
    }
    services = first[:0], np.zeros(len(plan.gauges.places))
    how = found["statuses"], found["seconds"], found["versions"]
    return Findings(first, unjudging_fixes(plan, [first, *later]), *services, buses, *how, earlier)


def unjudging_fixes(plan: HostingPlan, stages: list[Trials]) -> tuple[TriedPlan, ...]:
    """Up to version 2, a fix changed nothing, and only stopped judging the place that bound."""
    rows = [capacity_row(lowest_of(capacities(each, plan.risk, plan.gauges))) for each in stages]
    unknown = dict.fromkeys(CHANGES, np.nan) | NO_SIDE_EFFECTS
    return tuple(
        TriedPlan(Alternative(), after | unknown | {"fix": f"{before['place']} no longer judged"})
        for before, after in pairwise(rows)
    )


def _renewed(stored: Any) -> Trials:
    trials = np.zeros(stored.shape, TRIAL)
    for name in TRIAL.names or ():
        trials[name] = stored[name]
    return trials


class _Search:
    """Its trials have an index of ``_CAUSES``, and a place among those of the study's checks."""

    def __init__(self, plan: HostingPlan, levels: Any) -> None:
        self._plan, self._levels, self._demand_kw = plan, levels, plan.sites.demand_kw
        self._places = [place for check in plan.study.criteria for place in check.places]

    def _binding(self, trials: Trials) -> tuple[str | None, str | None]:
        if not len(trials):
            return None, None
        cause = int(np.bincount(trials["cause"]).argmax())
        if cause == NO_SOLUTION:
            return COLLAPSE, None
        places = trials["place"][trials["cause"] == cause]
        return _CAUSES[cause], self._places[np.bincount(places).argmax()]

    def capacity(self, trials: Trials) -> CapacityEstimate:
        *sizes_kw, first = capacity_kw(trials, self._plan.risk, self._levels[-1] * self._demand_kw)
        share, low, high = (kw / self._demand_kw for kw in sizes_kw)
        return CapacityEstimate(share, sizes_kw[0], *self._binding(first), low, high)

    def by_criterion(self, trials: Trials) -> Trials:
        """All crossings under the limit that binds, which makes it the lowest criterion."""
        gauges = self._plan.gauges
        limit = self._binding(capacity_kw(trials, self._plan.risk, np.inf)[3])[0]
        found = np.repeat(trials[:, None], len(CRITERIA), axis=1)
        found["crossed_kw"], found["cause"], found["place"] = np.inf, SAFE, -1
        if limit is not None:
            k = CRITERIA.index(limit) if limit in CRITERIA else gauges.applies.argmax()
            found[:, k] = trials
            found["cause"][~np.isin(trials["cause"], (SAFE, NO_SOLUTION)), k] = FAILS
            index = {place: j for j, place in enumerate(gauges.places)}
            found["place"][:, k] = np.array([*(index.get(p, -1) for p in self._places), -1])[
                trials["place"]
            ]
        return found

    def placements(self, trials: Trials) -> pd.DataFrame:
        unjudged = ~trials["judged"] | (trials["certain_kw"] < trials["safe_kw"])
        columns = {
            "passed": trials["safe_kw"] / self._demand_kw,
            "crossed": trials["crossed_kw"] / self._demand_kw,
            "limit": np.array([*_CAUSES, "none"], object)[trials["cause"]],
            "place": np.array([*self._places, ""], object)[trials["place"]],
            "violated_before": trials["violated_before"],
            "unsolved": unjudged | (trials["cause"] == NO_SOLUTION),
        }
        return pd.DataFrame(columns).rename_axis("placement")

    def risk_curve(self, trials: Trials, at_level: Any) -> pd.DataFrame:
        levels_kw, count = self._levels * self._demand_kw, len(trials)

        def risk(hits: Any, unproved: Any, prefix: str = "") -> dict[str, Any]:
            return risk_columns(
                probability_interval([hits], [count], failed=[unproved - hits]), prefix
            )

        crossed = trials["crossed_kw"][:, None] <= levels_kw
        unproved = (trials["certain_kw"][:, None] < levels_kw).sum(axis=0)
        columns = {"kw": levels_kw} | risk(crossed.sum(axis=0), unproved)
        for k, cause in enumerate(_CAUSES):
            columns[cause.replace(" ", "_")] = crossed[trials["cause"] == k].sum(axis=0) / count
        if at_level is not None:
            columns |= risk(
                (at_level >= 0).sum(axis=0), (at_level != SAFE).sum(axis=0), "at_level_"
            )
            recovers = np.logical_or.accumulate(at_level >= 0, axis=1) & (at_level == SAFE)
            columns["recovered"] = np.logical_or.accumulate(recovers, axis=1).mean(axis=0)
        table = pd.DataFrame(columns, pd.Index(self._levels, name="penetration"))
        return table.rename(columns={"at_level_probability": "at_level"})

    def buses(self, by_bus: Trials) -> pd.DataFrame:
        rows = []
        for own in by_bus:
            *sizes_kw, first = capacity_kw(own, self._plan.risk, self._plan.map_max_kw)
            limit, place = self._binding(first)
            unjudged = np.sum(~own["judged"] | (own["certain_kw"] < own["safe_kw"]))
            rows.append((*sizes_kw, limit or "none", place or "", unjudged))
        columns = ["capacity_kw", "ci_low_kw", "ci_high_kw", "limit", "place", "unsolved"]
        return pd.DataFrame(rows, pd.Index(self._plan.map_buses.solved, name="bus"), columns)
