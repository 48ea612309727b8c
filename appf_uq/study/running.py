"""Draw, solve and summarise in tasks, on threads or a Dask cluster, and merge them in order."""

import itertools
import threading
import time
import warnings
from collections import deque
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
from threadpoolctl import threadpool_limits

from appf_uq.engine.power_flow import PowerFlow
from appf_uq.engine.solution import Solution
from appf_uq.samplers import Design, SamplingWarning
from appf_uq.study.checkpoints import Checkpoint
from appf_uq.study.estimates import Estimates
from appf_uq.study.files import PathLike
from appf_uq.study.plan import Plan, task_ranges
from appf_uq.study.progress import ProgressBar
from appf_uq.study.recipe import fingerprint
from appf_uq.study.result import Result, RunRecord
from appf_uq.study.summariser import Block, Summariser
from appf_uq.study.summary import Summary

if TYPE_CHECKING:
    from appf_uq.study.study import Study

Ranges = Iterator[tuple[int, int]]

_BLOCKS_SORTED = 10
_MOST_SHARED_INPUTS = 32
_NUDGE = 1e-3


class Job:
    """All that a thread or a worker needs to summarise any range of samples."""

    def __init__(self, study: "Study", design: Design) -> None:
        self.study, self.design = study, design
        self.summariser = Summariser(
            study.baseline, study.checks, frozen=study.controls == "frozen"
        )

    @cached_property
    def flow(self) -> PowerFlow:
        flow = self.study.power_flow(threads=1, outputs=self.summariser.outputs)
        flow.expect(self.design.size)
        return flow

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "flow"}

    def summarise(self, start: int, stop: int, abandoned: threading.Event | None = None) -> Summary:
        return self.summariser.summarise(self._blocks(start, stop, abandoned or threading.Event()))

    def _blocks(
        self, start: int, stop: int, abandoned: threading.Event
    ) -> Iterator[tuple[Block, Solution]]:
        """Draws are sorted by load, a few blocks at a time, since like samples solve faster."""
        flow, size = self.flow, self.flow.block_size
        for first in range(start, stop, _BLOCKS_SORTED * size):
            draws = self.design.draws(first, min(first + _BLOCKS_SORTED * size, stop))
            order = np.argsort(self._load_levels(draws.x), kind="stable")
            for rows in np.split(order, range(size, len(order), size)):
                if abandoned.is_set():
                    return
                yield Block(draws, rows), flow.solve(self.study.columns(draws.x[rows]))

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


def run(
    study: "Study",
    plan: Plan,
    *,
    checkpoint: PathLike | None = None,
    client: Any = None,
    progress: bool | Callable[[int, int], None] = False,
) -> Result:
    began = time.monotonic()
    design = plan.design(study.inputs)
    record = RunRecord.of(plan, design)
    store = Checkpoint(checkpoint, fingerprint(study, plan), plan.seed) if checkpoint else None
    total = store.load() if store else Summary()

    def precise() -> bool:
        if plan.precision is None or total.samples not in design.stops:
            return False
        estimates = Estimates(total, record.max_weight)
        kinds = ["any"] + ["new_or_worsened"] * any(c.existing.any() for c in study.checks)
        return all(plan.precision.reached(estimates.risk(kind)) for kind in kinds)

    with ExitStack() as stack:
        if progress is True:
            progress = stack.enter_context(closing(ProgressBar()))
        report = progress or (lambda done, planned: None)
        if store:
            stack.callback(store.save, total)
        # Ctrl-C only ever lands on the main thread, so it cannot tear a merge made on another.
        merger = stack.enter_context(ThreadPoolExecutor(1))
        report(total.samples, design.size)
        job, ranges = Job(study, design), task_ranges(design, total.samples)
        parts = _on_threads(job, ranges) if client is None else _on_cluster(job, ranges, client)
        stack.callback(parts.close)
        while total.samples < design.size and not precise():
            merger.submit(total.add, next(parts)).result()
            if store:
                store.save_if_due(total)
            report(total.samples, design.size)

    record = replace(
        record, seconds=time.monotonic() - began, precise=precise() or not plan.precision
    )
    result = Result(study, plan, record, total)
    for doubt in result.doubts:
        warnings.warn(doubt, SamplingWarning, stacklevel=3)
    return result


def _in_order(
    submit: Callable[..., Any], ranges: Ranges, ahead: int
) -> Generator[Summary, None, None]:
    """Results in the order of their ranges, with a bounded number started and not yet taken."""
    pending = deque(submit(*each) for each in itertools.islice(ranges, ahead))
    try:
        while pending:
            summary = pending[0].result()
            pending.popleft()
            pending.extend(submit(*each) for each in itertools.islice(ranges, 1))
            yield summary
            del summary
    finally:
        for future in pending:
            future.cancel()


def _on_threads(job: Job, ranges: Ranges) -> Generator[Summary, None, None]:
    threads = job.study.flow.threads
    abandoned = threading.Event()
    _ = job.flow  # built once, before the threads need it
    with threadpool_limits(1), ThreadPoolExecutor(threads) as pool:
        try:
            yield from _in_order(
                lambda start, stop: pool.submit(job.summarise, start, stop, abandoned),
                ranges,
                threads + 1,
            )
        finally:
            abandoned.set()


def _on_cluster(job: Job, ranges: Ranges, client: Any) -> Generator[Summary, None, None]:
    if not (hasattr(client, "submit") and hasattr(client, "nthreads")):
        raise ValueError(f"client must be a dask.distributed.Client, not {client!r}.")
    # As a task's result, unlike scattered data, the job is made again if its worker dies.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        shared = client.submit(_unpacked, job, pure=False)
    ahead = 2 * max(sum(client.nthreads().values()), 2)
    yield from _in_order(partial(client.submit, Job.summarise, shared, pure=False), ranges, ahead)


def _unpacked(job: Job) -> Job:
    return job
