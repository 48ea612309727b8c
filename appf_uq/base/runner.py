"""Runs the tasks of any job in order: here, on threads or on a Dask cluster."""

import itertools
import threading
import zlib
from collections import Counter, deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence, Sized
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, Self, TypeVar

import numpy as np
from threadpoolctl import threadpool_limits

from appf_uq.base.checkpoint import AnyTally, Checkpoint
from appf_uq.base.cluster import Cluster
from appf_uq.base.progress import Forecast, Progress, ProgressBar
from appf_uq.base.storage import Arrays
from appf_uq.base.tally import Tally

Item = TypeVar("Item")

_ROWS_PER_TASK = 1024
_worker = threading.local()
_running: set["Runner"] = set()


class Runner(ExitStack):
    """Merges the tallies of tasks, reports progress and keeps a checkpoint. Use it in ``with``.

    A job may have several stages, each one call of ``run``. A stage's tasks may depend on the
    tallies before it, but on nothing else, so that a checkpoint can replay them. Without
    ``threads``, tasks run in the calling thread and libraries keep their own threads.
    """

    def __init__(
        self,
        planned: int = 0,
        threads: int | None = None,
        checkpoint: Checkpoint | None = None,
        client: Any = None,
        progress: Progress = False,
    ) -> None:
        super().__init__()
        self._planned, self._threads = planned, threads
        self._cluster = None if client is None else Cluster(client)
        self._checkpoint, self._progress = checkpoint, progress
        self._done, self._reported = 0, -1
        self._forecast = Forecast()

    def __enter__(self) -> Self:
        if self._progress is True:
            self._progress = self.enter_context(closing(ProgressBar()))
        self.push(lambda failure, *_: None if failure else self._report())
        if self._threads:
            self.enter_context(threadpool_limits(1))
        # Ctrl-C only ever lands on the main thread, so it cannot tear a merge or a save on another.
        self._merger = self.enter_context(ThreadPoolExecutor(1))
        _running.add(self)
        self.callback(_running.discard, self)
        self.callback(self.save)
        return self

    def save(self) -> None:
        """Write the checkpoint. Ctrl-C, however often it comes, is raised only afterwards."""
        if not self._checkpoint:
            return
        saving, interruption = self._merger.submit(self._checkpoint.save), None
        while not saving.done():
            try:
                wait([saving])
            except KeyboardInterrupt as error:
                interruption = error
        if failure := saving.exception() or interruption:
            raise failure

    def run(
        self,
        work: Callable[[Any, Any], AnyTally],
        job: Any,
        tasks: Iterable[Sized],
        kind: type[AnyTally],
        *,
        enough: Callable[[AnyTally], bool] = lambda total: False,
        counts: bool = True,
        unit: int = 1,
    ) -> AnyTally:
        """The sum of ``work(job, task)``, each of which tallies ``len(task)`` samples.

        It ends early once the sum is ``enough``. Only a stage that ``counts`` shows as progress,
        with ``unit`` samples as one, so that cheap and dear stages go at a like pace.
        """
        total = self._checkpoint.next_stage(kind) if self._checkpoint else kind()
        self._done += counts * total.samples // unit
        tasks, resumed = iter(tasks), total.samples
        while resumed > 0 and (task := next(tasks, None)) is not None:
            resumed -= len(task)
        if (total.samples and enough(total)) or (first := next(tasks, None)) is None:
            return total
        self._report()
        with closing(self._parts(work, job, itertools.chain([first], tasks))) as parts:
            for part in parts:
                self._merger.submit(total.add, part).result()
                self._done += counts * part.samples // unit
                del part
                if self._checkpoint:
                    self._merger.submit(self._checkpoint.save_if_due).result()
                self._report()
                if enough(total):
                    break
        return total

    @property
    def keeps_rows(self) -> bool:
        """Whether what is solved has to be stored, or to come back from elsewhere."""
        return bool(self._checkpoint or self._cluster)

    def rows(self, work: Callable[..., Arrays], job: Any, *tables: Any) -> Arrays:
        """``work(job, *tables)``, which gives arrays with a row for each of theirs, as a stage.

        An adaptive method chooses each sample from what the earlier ones gave. If it gets all its
        answers from here, then it resumes by running again, with the stored answers as far as they
        go. Should it ask for other samples that time, those are solved afresh.
        """
        pieces = range(0, len(tables[0]), _ROWS_PER_TASK)
        tasks = (
            _Rows(work, [t if t is None else t[k:][:_ROWS_PER_TASK] for t in tables])
            for k in pieces
        )
        found = self.run(_tally_rows, job, tasks, Tally).rows("found")
        if not np.array_equal(found.get("asked", ()), _digests(tables)):
            return work(job, *tables)
        return {name: rows.copy() for name, rows in found.items() if name != "asked"}

    def finish(self) -> None:
        """Show all as done, for a job whose number of samples was a guess."""
        self._done = max(self._done, self._planned)

    def skip(self, samples: int) -> None:
        """Show planned samples as done that turn out not to be needed."""
        self._done += samples
        self._report()

    def _report(self) -> None:
        self._forecast(self._done, self._planned)
        if callable(self._progress) and self._done != self._reported:
            self._reported = self._done
            self._progress(self._done, max(self._planned, self._done))

    def _parts(self, work: Any, job: Any, tasks: Iterator[Any]) -> Generator[Any, None, None]:
        if not (cluster := self._cluster):
            return on_threads(partial(work, job), tasks, self._threads or 1)
        ahead = 2 * max(cluster.threads(), 2)
        return _in_order(partial(cluster.submit, work, job), cluster.result, tasks, ahead)


@dataclass(frozen=True)
class _Rows:
    work: Callable[..., Arrays]
    tables: list[Any]

    def __len__(self) -> int:
        return len(self.tables[0])


def _tally_rows(job: Any, task: _Rows) -> Tally:
    found = task.work(job, *task.tables) | {"asked": _digests(task.tables)}
    return Tally(Counter(solved=len(task)), kept={"found": [found]})


def _digests(tables: Sequence[Any]) -> np.ndarray:
    given = np.hstack([table for table in tables if table is not None])
    return np.array([zlib.crc32(row.tobytes()) for row in given], np.uint32)


def save_checkpoints() -> None:
    """Of all running jobs, from any thread, for a process that is about to end."""
    for runner in list(_running):
        runner.save()


def on_threads(
    work: Callable[[Any], Item], tasks: Iterable[Any], threads: int
) -> Generator[Item, None, None]:
    """Results in the order of their tasks, in bounded memory. One thread is the caller's own."""
    if threads <= 1:
        yield from map(work, tasks)
        return
    abandoned = threading.Event()
    watch = partial(setattr, _worker, "abandoned", abandoned)
    pool, interrupted = ThreadPoolExecutor(threads, initializer=watch), False
    submit: Any = pool.submit
    try:
        yield from _in_order(partial(submit, work), Future.result, iter(tasks), threads + 1)
    except KeyboardInterrupt:
        interrupted = True  # A thread may be compiling, and cannot stop until that is done.
        raise
    finally:
        abandoned.set()
        pool.shutdown(wait=not interrupted)


def stop_if_abandoned() -> None:
    """A long task calls this now and then, so that Ctrl-C need not wait for its end."""
    if hasattr(_worker, "abandoned") and _worker.abandoned.is_set():
        raise CancelledError


def _in_order(
    submit: Any, result: Any, tasks: Iterator[Any], ahead: int
) -> Generator[Any, None, None]:
    pending = deque(map(submit, itertools.islice(tasks, ahead)))
    try:
        while pending:
            done = [result(pending[0])]  # in a list, so that no name holds it after the yield
            pending.popleft()
            pending.extend(map(submit, itertools.islice(tasks, 1)))
            yield done.pop()
    finally:
        for future in pending:
            with suppress(Exception):  # as when the scheduler is gone
                future.cancel()
