"""Runs any number of alternatives on the same samples, as one job."""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from appf_uq.base.job import Job, Worker
from appf_uq.base.runner import Runner
from appf_uq.base.tally import Tally
from appf_uq.jit.lanes import Array
from appf_uq.model.feeder_model import FeederModel
from appf_uq.questions.findings import Findings
from appf_uq.questions.plans.alternatives import Alternative, blaming
from appf_uq.questions.plans.paired import Paired
from appf_uq.questions.plans.trials import (
    FIGURES,
    OVER_TIME,
    SeriesTrial,
    SnapshotTrial,
    carried_by,
    on_same_scenarios,
)
from appf_uq.questions.risk.definition import runner_for
from appf_uq.questions.risk.plan import Plan
from appf_uq.questions.series.model import SeriesModel, tasks_of
from appf_uq.questions.series.running import series_purpose
from appf_uq.samplers import Design

MAX_ROWS = 5 * 10**6
"""Alternatives times samples, whose figures are all kept."""
_TASK_SAMPLES = 1024


@dataclass(frozen=True)
class Task:
    alternatives: range
    samples: range

    def __len__(self) -> int:
        return len(self.alternatives) * len(self.samples)


def checked_design(plan: Plan, inputs: Any, alternatives: int) -> Design:
    if plan.samples * alternatives > MAX_ROWS:
        raise ValueError(
            f"{alternatives:,} alternatives at {plan.samples:,} samples each are past the limit of "
            f"{MAX_ROWS:,} in all. Take fewer of either."
        )
    if (design := plan.design(inputs)).weighted:
        raise ValueError("Alternatives take no weighted sampler. Use 'lhs', 'srs' or 'sobol'.")
    return design


def sample_ranges(samples: int) -> Iterator[range]:
    size = -(-samples // -(-samples // _TASK_SAMPLES))
    return (range(k, min(k + size, samples)) for k in range(0, samples, size))


def tally_of(task: Task, figures: Array, replicate: Array) -> Tally:
    """Of (alternatives, samples, figures)."""
    rows = {
        "alternative": np.repeat(task.alternatives, len(task.samples)),
        "replicate": np.tile(replicate, len(task.alternatives)),
        "figures": figures.reshape(len(task), -1).astype(np.float32),
    }
    return Tally(Counter(solved=len(task)), kept={"found": [rows]})


def by_alternative(total: Tally) -> tuple[Array, Array]:
    """The (alternatives, samples, figures), and each sample's replicate."""
    rows = total.rows("found")
    order = np.argsort(rows["alternative"], kind="stable")
    order = order.reshape(len(np.unique(rows["alternative"])), -1)
    return rows["figures"][order], rows["replicate"][order[0]]


class Trying(Worker[tuple[Any, Design, list[tuple[str, Any]]]]):
    """Of a study or a series, its design, and by name the plans, or the series that they make."""

    def trial(self, k: int) -> Any:
        model, (name, plan) = self._plan[0], self._plan[2][k]
        with blaming(name):
            if isinstance(plan, SeriesModel):
                return self._built(k, lambda: SeriesTrial(plan, model.feeder))
            return self._built(k, lambda: SnapshotTrial(model, carried_by(model, plan)))

    def tally(self, task: Task) -> Tally:
        (k,), draws = task.alternatives, self._plan[1].draws(task.samples.start, task.samples.stop)
        figures, hits = self.trial(k)(draws.x)
        tally = tally_of(task, figures, draws.replicate)
        places, limits = np.array(list(hits), str).reshape(-1, 2).T
        counts = {"alternative": np.full(len(hits), k), "hits": np.array([*hits.values()], int)}
        tally.keep("places", {"place": places, "limit": limits, **counts})
        return tally

    def run(self, runner: Runner) -> Tally:
        model, design, plans = self._plan
        split = tasks_of if isinstance(model, SeriesModel) else sample_ranges
        tasks = (
            Task(range(k, k + 1), own) for k in range(len(plans)) for own in split(design.size)
        )
        return runner.run(Trying.tally, self, tasks, Tally)


def compare_plans(
    model: FeederModel | SeriesModel, plans: Mapping[str, Alternative], draws: Plan, job: Job
) -> Findings:
    over_time = isinstance(model, SeriesModel)
    study: Any = getattr(model, "snapshot", model)
    design = checked_design(draws, model.inputs or study.inputs, len(plans))
    purpose: list[Any] = ["plans", [plan.purpose for plan in plans.values()]]
    tried: dict[str, Any] = dict(plans)
    if isinstance(model, SeriesModel):
        purpose.append(job.checkpoint and series_purpose(model, design))
        for name, plan in plans.items():  # OpenDSS can crash if a worker's thread starts it.
            with blaming(name):
                tried[name] = on_same_scenarios(model, plan)
    planned, threads = len(plans) * design.size, job.workers(study.flow.threads)
    own = replace(draws, samples=1) if over_time else draws
    with runner_for(job, study, own, planned, threads, purpose) as runner:
        total = Trying((model, design, list(tried.items()))).run(runner)
    index, columns = pd.Index(list(plans), name="plan"), FIGURES + OVER_TIME * over_time
    paired = Paired(*by_alternative(total), index, columns, not model.input_names)
    table = paired.table().assign(
        cost=[np.nan if plan.cost is None else plan.cost for plan in plans.values()],
        alike=["; ".join(names) for names in paired.alike().values()],
    )
    places = pd.DataFrame(total.rows("places")).assign(plan=lambda t: index[t["alternative"]])
    chances = places.groupby(["plan", "place", "limit"], sort=False)["hits"].sum() / design.size
    chances = chances.sort_values(ascending=False, kind="stable").to_frame("probability")
    facts = {"samples": design.size, "seed": draws.seed, "over_time": over_time}
    return Findings(model.feeder, {"plans": table, "places": chances}, facts)
