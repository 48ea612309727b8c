"""What a long command runs with: its folder, its checkpoint, its cluster and its progress."""

import argparse
import itertools
import json
import logging
import os
import re
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from filelock import BaseFileLock, FileLock, Timeout

from appf_uq.base.checkpoint import stored_fingerprint
from appf_uq.base.cluster import ClusterError
from appf_uq.base.files import drafts_in, refuse_input, write_bytes
from appf_uq.commands.printing import on_one_screen, to_json
from appf_uq.questions.plans.alternatives import PlanError
from appf_uq.report.words.phrases import Outline

REPORT = "report.html"
CHECKPOINT, _LATER_CHECKPOINT = "checkpoint.npz", "checkpoint-2.npz"
LOCK, OWNER = ".appf-uq.busy", ".appf-uq.lock"
"""The first is locked while a job runs. Once results are being written, the second holds that job's
fingerprint. So it knows its own unfinished files, even if the disk had no room for a checkpoint."""


class JobFolder:
    """Its folder is chosen once its fingerprint is known, so that a stopped job finds its own.

    The first of its ``files`` is the one that is written last.
    """

    folder: Path

    def __init__(
        self, args: argparse.Namespace, name: str, files: Iterable[str], client: Any
    ) -> None:
        self._args, self._name, self._files = args, name, tuple(files)
        self._fingerprint = self._summary = ""
        self._lock: BaseFileLock | None = None
        self._was_writing = False
        self._foreign: dict[str, os.stat_result] = {}
        self.options: dict[str, Any] = {
            "checkpoint": self._claim,
            "client": client,
            "progress": not args.quiet,
        }
        """For the method of a study that does the work, and for a second one after it."""

    def write(self, result: Any, stored: str, **for_the_page: Any) -> Path:
        """Begin to write, with a result's tables, its file and its page."""
        folder = self.begin_writing()
        result.save(folder / stored, overwrite=True)
        result.to_csv(folder, overwrite=True)
        result.report(folder / REPORT, overwrite=True, **for_the_page)
        return folder

    def tell(self, outline: Callable[[], Outline], opening: str = "", effort: str = "") -> None:
        """The summary as JSON, or as much in words as fits on a screen after the ``opening``."""
        if self._args.json:
            return print(self._summary)
        closing = f"{effort} All details are in {self.folder / REPORT}.".strip()
        print(on_one_screen(outline(), opening, closing), closing, sep="\n")

    def begin_writing(self) -> Path:
        """The folder without earlier results, so that no kill can leave those of two jobs.

        A file that only has the name of a result stays, unless this job writes one of that name.
        """
        (self.folder / OWNER).write_text(self._fingerprint)
        earlier = self._earlier_results()
        for name in self._files:
            if name in earlier:
                (self.folder / name).unlink(missing_ok=True)
        self._foreign = self._present()
        return self.folder

    def write_summary(self, content: dict[str, Any]) -> None:
        """Written last, so that its presence means that all its ``files`` are of one run."""
        written = [
            name
            for name, now in self._present().items()
            if not (name in self._foreign and os.path.samestat(now, self._foreign[name]))
        ]
        place = {"folder": self.folder.name or ".", "files": sorted({self._files[0], *written})}
        self._summary = to_json(content | place)
        write_bytes(self.folder / self._files[0], f"{self._summary}\n".encode())

    def _present(self) -> dict[str, os.stat_result]:
        paths = (self.folder / name for name in self._files)
        return {path.name: path.stat() for path in paths if path.exists()}

    def _earlier_results(self) -> Collection[str]:
        last = self.folder / self._files[0]
        with suppress(OSError, ValueError, LookupError, TypeError):
            return set(json.loads(last.read_bytes())["files"])
        return self._files if self._was_writing or last.exists() else ()

    def close(self, finished: bool) -> None:
        if self._lock is None:
            return
        for name in (_LATER_CHECKPOINT, CHECKPOINT, OWNER) * finished:
            (self.folder / name).unlink(missing_ok=True)
        _release(self._lock)
        if self._args.out is None:
            with suppress(OSError):  # unless it is empty
                self.folder.rmdir()

    def _claim(self, fingerprint: str) -> Path:
        """In a writable folder in which no file is replaced unless the user asked for it."""
        if self._lock:
            return _cleared_of_others(self.folder / _LATER_CHECKPOINT, fingerprint)
        self._fingerprint, folder = fingerprint, self._args.out
        try:
            if folder is None:
                self._take_default()
            else:
                self._take(folder)
            for draft in drafts_in(self.folder):
                draft.unlink()
            return _cleared_of_others(self.folder / CHECKPOINT, fingerprint)
        except OSError as error:
            if error.strerror is None:
                raise
            raise ValueError(
                f"Cannot write to {folder or 'the current folder'}: {error.strerror}. Name another "
                "folder with --out."
            ) from None

    def _take_default(self) -> None:
        stem = re.sub(r"[^\w.-]+", "_", self._name).strip("._-")[-80:]
        if self._args.overwrite:
            return self._take(Path(stem))
        numbered = [path for path in Path().glob(f"{stem}-[0-9]*") if path.is_dir()]
        stopped = filter(self._was_stopped_in, [Path(stem), *sorted(numbered)])
        names = (Path(stem if n == 1 else f"{stem}-{n}") for n in itertools.count(1))
        for folder in itertools.chain(stopped, filter(_is_vacant, names)):
            with suppress(FileExistsError):  # another run has it
                return self._take(folder)

    def _take(self, folder: Path) -> None:
        if os.path.lexists(folder) and not folder.is_dir():
            raise ValueError(f"--out names the file {folder}; it must be a folder.")
        folder.mkdir(parents=True, exist_ok=True)
        try:
            (lock := FileLock(folder / LOCK)).acquire(timeout=0)
        except Timeout:
            raise FileExistsError(
                f"{folder} is in use by another run. Wait for its end, or choose another --out."
            ) from None
        with ExitStack() as undo:
            undo.callback(_release, lock)
            ours = self._was_stopped_in(folder)
            taken = []
            for name in filter(lambda name: (folder / name).exists(), (CHECKPOINT, *self._files)):
                if not (folder / name).is_file():
                    raise FileExistsError(
                        f"{folder / name} is not a file. Move it away, or choose another --out."
                    )
                refuse_input(folder / name, "Choose another --out.")
                taken.append(name)
            if taken and not (ours or self._args.overwrite):
                raise FileExistsError(
                    f"{folder} holds {_kind_of(folder / taken[0])} ({taken[0]}). Choose another "
                    "--out, or add --overwrite to replace that."
                )
            self._was_writing = (folder / OWNER).exists()
            if not ours:
                (folder / OWNER).unlink(missing_ok=True)
            undo.pop_all()
        self.folder, self._lock = folder, lock

    def _was_stopped_in(self, folder: Path) -> bool:
        with suppress(OSError):
            if (folder / OWNER).read_bytes() == self._fingerprint.encode():
                return True
        return stored_fingerprint(folder / CHECKPOINT) == self._fingerprint


def files_of(summary: str, stored: str, tables: Iterable[str], *more: str) -> tuple[str, ...]:
    return summary, stored, REPORT, *(f"{name}.csv" for name in tables), *more


@contextmanager
def job_of(args: argparse.Namespace, name: str, files: Iterable[str]) -> Iterator[JobFolder]:
    """The checkpoint stays until the block has written all results."""
    with _cluster(args.scheduler) as client:
        job, finished = JobFolder(args, name, files, client), False
        try:
            yield job
            finished = True
        except PlanError:
            finished = True
            raise
        except ClusterError as error:
            raise ClusterError(f"{error} The same command then resumes.") from error
        finally:
            job.close(finished)


def _release(lock: BaseFileLock) -> None:
    lock.release()
    with suppress(OSError):  # Windows keeps it while another run tries to take it.
        os.unlink(lock.lock_file)


def _cleared_of_others(checkpoint: Path, fingerprint: str) -> Path:
    if stored_fingerprint(checkpoint) != fingerprint:
        checkpoint.unlink(missing_ok=True)
    return checkpoint


def _kind_of(path: Path) -> str:
    if path.name != CHECKPOINT:
        return "earlier results"
    return "another stopped job" if stored_fingerprint(path) else "a damaged checkpoint"


def _is_vacant(folder: Path) -> bool:
    """Also if a job was killed there before it had saved anything."""
    try:
        return set(folder.iterdir()) <= {folder / LOCK, *drafts_in(folder)}
    except OSError:
        return not os.path.lexists(folder)


@contextmanager
def _cluster(address: str | None) -> Iterator[Any]:
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise ValueError(
            '--scheduler needs Dask. In the source folder of appf-uq: pip install ".[dask]"'
        ) from None
    with ExitStack() as undo:
        # Dask logs a lost connection with tracebacks, and our own error says it already.
        for logger in map(logging.getLogger, ("distributed", "distributed.client")):
            undo.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.CRITICAL)
        try:
            if not address.strip():  # Dask would start a cluster of its own
                raise ValueError("the address is empty")
            client = Client(address, set_as_default=False)
        except Exception as error:
            raise ValueError(
                f"No Dask scheduler answers at {address}: {error}. Give the address that it "
                "printed, such as tcp://HOST:8786."
            ) from None
        try:
            yield client
        finally:
            with suppress(OSError):  # A scheduler that hangs does not say goodbye.
                client.close(timeout=2)
