"""The options under which any question is worked on."""

import inspect
import os
import textwrap
import threading
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Generic, TypeVar

from appf_uq.base.arguments import checked_seed, thread_count
from appf_uq.base.checkpoint import FORMAT, Checkpoint
from appf_uq.base.files import PathLike
from appf_uq.base.progress import Progress
from appf_uq.base.runner import Runner

_MOST_KEPT = 6
AnyPlan = TypeVar("AnyPlan")
Function = TypeVar("Function", bound=Callable[..., Any])
CheckpointPlace = PathLike | Callable[[str], PathLike] | None
"""A file, or what chooses one for a job's fingerprint."""


@dataclass(frozen=True)
class Job:
    """None of these options changes an answer, beyond the solver's tolerance."""

    threads: int | None = None
    checkpoint: CheckpointPlace = None
    client: Any = None
    progress: Progress = False

    def seed(self, rng: Any) -> int:
        """With no ``rng``, a checkpoint's seed is taken up again."""
        place = self.checkpoint
        if rng is None and isinstance(place, str | os.PathLike) and Path(place).exists():
            rng = FORMAT.read_archive(place)[0].get("seed")
        return checked_seed(rng)

    def workers(self, usual: int) -> int:
        return usual if self.threads is None else thread_count(self.threads)

    def runner(
        self, planned: int, threads: int | None, seed: int, fingerprint: Callable[[], str]
    ) -> Runner:
        store, place = None, self.checkpoint
        if place:
            own = fingerprint()
            store = Checkpoint(place(own) if callable(place) else place, own, seed)
        return Runner(planned, threads, store, self.client, self.progress)

    def refuse_function(self, asked: object) -> None:
        if self.checkpoint and callable(asked):
            raise ValueError(
                "A checkpoint cannot tell one function from another, so it could mix their "
                "results. Name what you ask for, or leave out the checkpoint."
            )


JOB_PARAMETERS = """
    rng : int or numpy.random.Generator, optional
        The seed. Without one, that of the ``checkpoint`` is taken up, or a new one drawn.
    threads : int, optional
        By default the study's own number.
    checkpoint : path, optional
        A file in which progress is kept, and from which a stopped job resumes.
    client : dask.distributed.Client, optional
        A cluster that solves the power flows.
    progress : bool or callable
        True draws a bar. A function is called with the samples done and planned.
"""


def takes_job_options(function: Function) -> Function:
    """Adds their description to a docstring that ends with its parameters."""
    function.__doc__ = inspect.cleandoc(function.__doc__ or "") + textwrap.dedent(JOB_PARAMETERS)
    return function


class Worker(Generic[AnyPlan]):
    """Does a job's tasks, on threads or in another process. It sets itself up on first use."""

    def __init__(self, plan: AnyPlan) -> None:
        self._plan, self._lock, self._kept = plan, threading.Lock(), dict[Any, Any]()

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._plan,)

    def _built(self, key: Any, build: Callable[[], Any]) -> Any:
        """The last few that were used are kept."""
        with self._lock:
            self._kept[key] = self._kept.pop(key) if key in self._kept else build()
            self._kept = dict(list(self._kept.items())[-_MOST_KEPT:])
            return self._kept[key]
