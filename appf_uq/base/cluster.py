"""A Dask cluster as the runner uses it: one that is lost gives an error, never a hang."""

import time
import warnings
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from typing import Any

from appf_uq.base.progress import tell

GRACE_S = 30.0
"""How long a job waits for a worker to come back, or for the scheduler to answer."""
_LOOK_EVERY_S = 1.0


class ClusterError(ConnectionError):
    """The cluster cannot go on with the job."""


class Cluster:
    def __init__(self, client: Any) -> None:
        if not (hasattr(client, "submit") and hasattr(client, "nthreads")):
            raise ValueError(f"client must be a dask.distributed.Client, not {client!r}.")
        self._client = client
        self._shipped: tuple[Any, Any] = None, None
        self._staffed: float | None = None
        """When a worker was last seen. The first may take any time, as in a batch queue."""
        self._waiting = False

    def threads(self) -> int:
        with self._explaining():
            threads = sum(self._client.nthreads(callback_timeout=GRACE_S).values())
        if threads:
            self._staffed = time.monotonic()
        elif self._staffed is not None and time.monotonic() - self._staffed > GRACE_S:
            raise ClusterError(
                f"The Dask cluster lost all its workers, and none joined within {GRACE_S:g} s. "
                "Start some, or run without the cluster."
            )
        elif not self._waiting:
            limit = "" if self._staffed is None else f" up to {GRACE_S:g} s"
            tell(f"Waiting{limit} for workers to join {self._client.scheduler.address}.")
        self._waiting = not threads
        return threads

    def submit(self, work: Any, job: Any, task: Any) -> Any:
        with self._explaining():
            if self._shipped[0] is not job:
                # As a task's result, unlike scattered data, it is made again if its worker dies.
                with warnings.catch_warnings():
                    warnings.filterwarnings("ignore", "Sending large graph")
                    self._shipped = job, self._client.submit(_unpacked, job, pure=False)
            return self._client.submit(work, self._shipped[1], task, pure=False)

    def result(self, future: Any) -> Any:
        fetching_s = _LOOK_EVERY_S
        while True:
            with self._explaining(), suppress(TimeoutError):
                if error := future.exception(timeout=_LOOK_EVERY_S):
                    break
                found = future.result(timeout=fetching_s)
                self._staffed, self._waiting = time.monotonic(), False
                return found
            # A large result needs longer, but one whose worker has gone would never arrive.
            fetching_s = GRACE_S if self.threads() and future.done() else _LOOK_EVERY_S
        if isinstance(error, CancelledError):
            raise self._lost() from error
        if type(error).__name__ == "KilledWorker":
            raise ClusterError(
                "Several Dask workers died on the same task. Their logs say why; often they need "
                "more memory."
            ) from error
        if isinstance(error, ImportError) or "deserializ" in str(error):
            raise ClusterError(
                "The Dask cluster cannot load the job. Install the same versions of appf-uq and "
                f"Dask on the scheduler and on every worker. ({str(error).splitlines()[0]})"
            ) from error
        raise error

    @contextmanager
    def _explaining(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            if isinstance(error, OSError | CancelledError) or self._client.status != "running":
                raise self._lost() from error
            raise

    def _lost(self) -> ClusterError:
        return ClusterError(
            "The Dask scheduler is gone, does not answer or has cancelled the job. Start it "
            "again, or run without the cluster."
        )


def _unpacked(job: Any) -> Any:
    return job
