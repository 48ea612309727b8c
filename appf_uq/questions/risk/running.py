"""Draw, solve and summarise a model's samples."""

import time
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from appf_uq.base.job import Job
from appf_uq.base.runner import stop_if_abandoned
from appf_uq.base.words import listing
from appf_uq.engine.solution import Solution
from appf_uq.model.feeder_model import FeederModel
from appf_uq.model.quantities import Reading
from appf_uq.questions.risk.definition import runner_for
from appf_uq.questions.risk.estimates import RunEstimates
from appf_uq.questions.risk.plan import Plan
from appf_uq.questions.risk.run import Run, RunRecord
from appf_uq.questions.risk.summariser import Block, Summariser
from appf_uq.questions.risk.summary import Summary
from appf_uq.samplers import Design, SamplingWarning

_BLOCKS_SORTED = 10
_MOST_SHARED_INPUTS = 32
_NUDGE = 1e-3


def run(study: FeederModel, plan: Plan, job: Job) -> Run:
    began, design = time.monotonic(), plan.design(study.inputs)
    record, work = RunRecord.of(plan, design), _Sampling(study, design)

    def precise(total: Summary) -> bool:
        if plan.precision is None or total.samples not in design.stops:
            return False
        estimates = RunEstimates(total, record.max_weight)
        kinds = ["any"] + ["new_or_worsened"] * study.violates_already
        return all(plan.precision.reached(estimates.risk(kind)) for kind in kinds)

    if job.client is None:
        _ = work.flow  # built once, before the threads need it
    with runner_for(job, study, plan, design.size, job.workers(study.flow.threads)) as runner:
        total = runner.run(_Sampling.summarise, work, design.tasks(), Summary, enough=precise)
    seconds, reached = time.monotonic() - began, precise(total) or not plan.precision
    record = replace(record, seconds=seconds, precise=reached, learnt=_learnt(study))
    found = Run(study, plan, record, total)
    for doubt in found.doubts:
        SamplingWarning.issue(doubt)
    return found


def _learnt(study: FeederModel) -> str:
    if (calls := study.flow.calls) is None:
        return ""
    who = "Your own solver"
    if not study.has_own_solver:
        who = f"Because of {listing(study.feeder.foreign)}, OpenDSS"
    return calls.words(who, "pu") if calls.samples else f"{who} gave the answers."


class _Sampling(Reading):
    """All that a thread or a worker needs to summarise any range of samples."""

    def __init__(self, study: FeederModel, design: Design) -> None:
        frozen = study.controls == "frozen"
        self.design = design
        self.summariser = Summariser(study.baseline, study.criteria, study.assets, frozen=frozen)
        super().__init__(study, threads=1, outputs=self.summariser.outputs)

    def summarise(self, samples: range) -> Summary:
        self.flow.expect(self.design.size - samples.start)
        return self.summariser.summarise(self._blocks(samples))

    def _blocks(self, samples: range) -> Iterator[tuple[Block, Solution]]:
        """Draws are sorted by load, a few blocks at a time, since like samples solve faster."""
        size = self.flow.block_size
        for first in samples[:: _BLOCKS_SORTED * size]:
            draws = self.design.draws(first, min(first + _BLOCKS_SORTED * size, samples.stop))
            order = np.argsort(self._load_levels(draws.x), kind="stable")
            for rows in np.split(order, range(size, len(order), size)):
                stop_if_abandoned()
                yield Block(draws, rows), self.solve(draws.x[rows])

    def _load_levels(self, x: np.ndarray) -> np.ndarray:
        shared, slopes = self._shared_inputs
        return (
            x[:, shared] @ slopes if len(shared) else self.flow.load_levels(self.study.columns(x))
        )

    @cached_property
    def _shared_inputs(self) -> tuple[np.ndarray, np.ndarray]:
        """The inputs that reach most elements, and their effect on the load. Others average out."""
        study, reach = self.study, np.bincount(self.study.target_input)
        shared = np.argsort(-reach, kind="stable")[: min(np.sum(reach > 1), _MOST_SHARED_INPUTS)]
        x = np.tile(study.typical_inputs, (len(shared) + 1, 1))
        x[np.arange(len(shared)), shared] -= _NUDGE
        levels = self.flow.load_levels(study.columns(x))
        return shared, (levels[-1] - levels[:-1]) / _NUDGE
