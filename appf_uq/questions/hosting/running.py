"""A hosting capacity as one job: as is, under the user's plans, and after the usual fixes."""

import time
from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from appf_uq.base.job import Job
from appf_uq.base.runner import Runner
from appf_uq.questions.added_der.crossings import Trials, capacity_change
from appf_uq.questions.added_der.fixes import together, usual_fixes
from appf_uq.questions.added_der.under_plans import TriedPlan, side_effects
from appf_uq.questions.hosting.plan import NO_HEADROOM, HostingPlan
from appf_uq.questions.hosting.record import Findings, capacity_row
from appf_uq.questions.hosting.stages import Stages
from appf_uq.questions.plans.alternatives import Alternative, blaming
from appf_uq.questions.risk.definition import runner_for
from appf_uq.questions.risk.plan import Plan
from appf_uq.samplers import LatinHypercube

_USUAL_FIXES = 4
_CLEAR_SHARE = 0.05
"""A smaller change of the capacity decides nothing between fixes."""


def find_capacity(plan: HostingPlan, job: Job) -> Findings:
    began, draws = time.monotonic(), Plan(plan.placements, LatinHypercube(), plan.seed)
    threads = job.workers(plan.study.flow.threads)
    under = {}
    for name, alternative in plan.plans.items():  # A mistake in one shows before any search.
        with blaming(name):
            under[name] = plan.under(alternative)
    # A bus costs about as much as a placement.
    planned = plan.placements * (1 + len(plan.plans)) + len(plan.map_buses.judged)
    with runner_for(job, plan.study, draws, planned, threads, plan.purpose) as runner:
        stages = Stages(plan, runner)
        trials = stages.primary()
        planning, plans = _Planning(plan, runner, stages, trials), {}
        for name, alternative in plan.plans.items():
            with blaming(name):
                plans[name] = planning.search(under.pop(name), alternative, counts=True)[0]
        fixes, services, by_bus = tuple(planning.fixes()), stages.services(trials), stages.buses()
    statuses, seconds = dict(stages.statuses + planning.statuses), time.monotonic() - began
    return Findings(trials, fixes, *services, by_bus, statuses, seconds, plans=plans)


class _Searched(NamedTuple):
    tried: TriedPlan
    plan: HostingPlan
    stages: Stages


class _Planning:
    """Searches the same placements again, on the feeder as each plan leaves it."""

    def __init__(self, plan: HostingPlan, runner: Runner, stages: Stages, trials: Trials) -> None:
        self._plan, self._runner, self._trials = plan, runner, trials
        as_is = TriedPlan(Alternative(), capacity_row(stages.lowest(trials)))
        self._as_is, self.statuses = _Searched(as_is, plan, stages), Counter[str]()

    def search(self, own: HostingPlan, alternative: Alternative, *, counts: bool) -> _Searched:
        plan, stages, before = self._plan, Stages(own, self._runner), self._as_is.tried.found
        trials = stages.primary(counts=counts, lowest_only=True)
        self.statuses += stages.statuses
        found = capacity_row(stages.lowest(trials))
        as_is, planned = (
            each[:, of.gauges.applies & of.gauges.criteria.counts]
            for each, of in ((self._trials, plan), (trials, own))
        )
        low_kw, high_kw = capacity_change(as_is, planned, plan.risk, plan.seed)
        change_kw = found["capacity_kw"] - before["capacity_kw"]
        found |= {
            "change_kw": change_kw,
            "change_ci_low_kw": min(low_kw, change_kw) if before["reached"] else -np.inf,
            "change_ci_high_kw": max(high_kw, change_kw) if found["reached"] else np.inf,
        }
        found |= side_effects(plan.study, own.carried, plan.risk, plan.seed, self._runner)
        return _Searched(TriedPlan(alternative, found), own, stages)

    def fixes(self) -> Iterator[TriedPlan]:
        """Each mends what binds after the earlier ones, and holds them too. Harm ends them."""
        plan, last = self._plan, self._as_is
        for _ in range(_USUAL_FIXES if plan.fixes is None else plan.fixes):
            before = last.tried.found
            has_room = before["capacity_kw"] >= NO_HEADROOM * plan.sites.demand_kw
            if (plan.fixes is None and has_room) or not (following := self._fix(last)):
                return
            yield (last := following).tried
            if last.tried.harms:
                return

    def _fix(self, last: _Searched) -> _Searched | None:
        """The first of the usual ones that helps and does no harm, or else that helps."""
        before, harmful = last.tried.found, None
        if not before["reached"]:
            return None
        size_kw = max(before["capacity_kw"], NO_HEADROOM * self._plan.sites.demand_kw)
        failure = before["criterion"], before["place"]
        fixes = usual_fixes(last.plan.study.feeder, [failure], last.stages.moves_pu(size_kw))
        for name, fix in fixes.items():
            alternative = together(last.tried.plan, fix)
            try:
                own = self._plan.under(alternative)
            except ValueError:  # Its base case has no solution, so it is no fix.
                continue
            found = self.search(own, alternative, counts=False)
            found = found._replace(tried=TriedPlan(alternative, {"fix": name, **found.tried.found}))
            if _helps(before, found.tried.found):
                if not found.tried.harms:
                    return found
                harmful = harmful or found
        return harmful


def _helps(before: Any, after: Any) -> bool:
    """The next place may bind at the same size."""
    has_moved = any(before[name] != after[name] for name in ("criterion", "place"))
    return (
        after["capacity_kw"]
        >= (1 + _CLEAR_SHARE * (-1 if has_moved else 1)) * before["capacity_kw"]
    )
