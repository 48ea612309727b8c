"""Judges requests to connect, and tries remedies for those that fail."""

import time
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from appf_uq.base.job import Job
from appf_uq.base.runner import Runner
from appf_uq.questions.added_der.fixes import usual_fixes
from appf_uq.questions.added_der.under_plans import TriedPlan, side_effects
from appf_uq.questions.connection.judging import ABSURD_STEP_PU, Judging
from appf_uq.questions.connection.plan import AS_ASKED, ConnectionPlan
from appf_uq.questions.connection.record import ConnectionFindings, ConnectionRecord, largest
from appf_uq.questions.plans.alternatives import Alternative, blaming
from appf_uq.questions.risk.definition import runner_for
from appf_uq.questions.risk.plan import Plan
from appf_uq.samplers import LatinHypercube


def judge_requests(
    plans: Sequence[ConnectionPlan], job: Job, *, is_queue: bool
) -> list[tuple[ConnectionPlan, ConnectionFindings]]:
    """In their order, each together with those that have passed. They share their options."""
    first, judged = plans[0], []
    draws = Plan(first.samples, LatinHypercube(), first.seed)
    planned, threads = len(plans) * first.samples, job.workers(first.study.flow.threads)
    purpose = [plan.purpose for plan in plans]
    with runner_for(job, first.study, draws, planned, threads, purpose) as runner:
        accepted = first.accepted
        for asked in plans:
            began, plan = time.monotonic(), asked.beside(accepted)
            worker = Judging(plan)
            if not worker.is_oversized():
                found = _judge(plan, worker, runner)
            else:
                found = worker.of_oversized()
                if not is_queue:
                    _refuse(plan, found)
                runner.skip(plan.samples)
            judged.append((plan, replace(found, seconds=time.monotonic() - began)))
            accepted += plan.units * ConnectionRecord(plan, found).passes
    return judged


def _refuse(plan: ConnectionPlan, found: ConnectionFindings) -> None:
    unit = plan.units[0]
    raise ValueError(
        f"{plan.kw:,g} kW at {unit.bus or unit.customer} is far beyond what "
        f"{plan.study.feeder.name} can carry: voltages collapse or move by over "
        f"{ABSURD_STEP_PU:g} pu. About {largest(plan, found.trials)['capacity_kw']:,.1f} kW pass "
        "there. Check the size and the place."
    )


def _judge(plan: ConnectionPlan, worker: Judging, runner: Runner) -> ConnectionFindings:
    first = worker.stage(runner, Judging.as_asked)
    if not first["trials"]["judged"][: plan.samples].any():
        raise ValueError(
            f"No sample of {plan.study.feeder.name} has a solution even without the request. "
            "Check the sizes of the study's inputs."
        )
    remedies = _Remedies(
        plan, worker, runner, ConnectionFindings(first["trials"], {AS_ASKED: first["outcomes"]})
    )
    if plan.tries_remedies and not ConnectionRecord(plan, remedies.found).passes:
        remedies.of_the_plant()
        if not ConnectionRecord(plan, remedies.found).remedies()["passes"].iloc[:-1].any():
            remedies.of_the_feeder()
    for name, remedy in plan.plans.items():
        with blaming(name):
            remedies.add(name, remedy, plan.under(remedy))
    return remedies.found


class _Remedies:
    """Each is a plan. It is judged on the request's operating points, and added to ``found``."""

    def __init__(
        self, plan: ConnectionPlan, worker: Judging, runner: Runner, found: ConnectionFindings
    ) -> None:
        self._plan, self._worker, self._runner, self.found = plan, worker, runner, found

    def of_the_plant(self) -> None:
        """Its other settings, and last a limit. They share the solutions without it."""
        plan, worker, runner = self._plan, self._worker, self._runner
        sizes = self.found.trials
        if plan.output.varies:
            sizes = worker.stage(runner, Judging.limits)["trials"]
        limit_kw = float(largest(plan, sizes)["capacity_kw"])
        if not plan.output.varies:  # from a size to the power that it runs at
            limit_kw *= plan.running_kw(plan.corners).max() / plan.kw
        variants = [
            *((each.der, np.inf) for each in plan.remedies.values()),
            (plan.units, limit_kw),
        ]
        *others, limited = worker.stage(runner, Judging.variants, variants)["outcomes"].T
        for (name, remedy), outcomes in zip(plan.remedies.items(), others, strict=True):
            self._keep(name, remedy, plan.under(remedy), outcomes)
        outcomes = self.found.outcomes | {plan.limit_name: limited}
        self.found = replace(self.found, outcomes=outcomes, limit_kw=limit_kw)

    def of_the_feeder(self) -> None:
        """The usual fixes together, and each alone if that is enough."""
        plan, (overloaded, moves_pu) = self._plan, self._worker.at_corners()
        table = ConnectionRecord(plan, self.found).criteria().query("counted and not passes")
        failures = [*table["place"].items(), *(("thermal", name) for name in overloaded)]
        fixes = usual_fixes(plan.study.feeder, failures, moves_pu)
        for k, (name, fix) in enumerate(reversed(fixes.items())):
            try:
                own = plan.under(remedy := plan.with_request(fix))
            except ValueError:  # Its base case has no solution, so it is no remedy.
                continue
            self.add(name, remedy, own)
            if k == 0 and ConnectionRecord(plan, self.found).failing(name):
                return

    def add(self, name: str, remedy: Alternative, own: ConnectionPlan) -> None:
        found = Judging(own).stage(self._runner, Judging.variants, [(own.units, np.inf)])
        self._keep(name, remedy, own, found["outcomes"][:, 0].copy())

    def _keep(self, name: str, remedy: Alternative, own: ConnectionPlan, outcomes: Any) -> None:
        plan, found = self._plan, self.found
        tried = side_effects(plan.study, own.carried, plan.risk, plan.seed, self._runner)
        if own.carried:
            used = np.setdiff1d(outcomes["place"], [-1])
            places = outcomes["place"]
            outcomes["place"] = np.where(places < 0, -1, np.searchsorted(used, places))
            tried |= {
                "places": [own.gauges.places[k] for k in used],
                "limits": own.gauges.limits[used],
            }
        self.found = replace(
            found,
            outcomes=found.outcomes | {name: outcomes},
            remedies=found.remedies | {name: TriedPlan(remedy, tried | {"units": own.units})},
        )
