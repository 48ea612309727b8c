"""What a long command runs with: its folder, its checkpoint, its cluster and its progress."""

import argparse
import itertools
import re
import sys
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from appf_uq.base.checkpoint import stored_fingerprint
from appf_uq.base.files import drafts_in

CHECKPOINT = "checkpoint.npz"


class Job:
    """Its folder is chosen once its fingerprint is known, so that a stopped job finds its own."""

    folder: Path

    def __init__(
        self, args: argparse.Namespace, name: str, files: Iterable[str], client: Any
    ) -> None:
        self._args, self._name, self._files = args, name, (*files, CHECKPOINT)
        self.options: dict[str, Any] = {
            "checkpoint": self._claim,
            "client": client,
            "progress": not args.quiet,
        }
        """For the method of a study that does the work."""

    def _claim(self, fingerprint: str) -> Path:
        """In a writable folder in which no file is replaced unless the user asked for it."""

        def resumable(folder: Path) -> bool:
            return stored_fingerprint(folder / CHECKPOINT) == fingerprint

        folder, overwrite = self._args.out and self._args.out.expanduser(), self._args.overwrite
        try:
            if folder is None:
                folder = _default_folder(self._name, overwrite, resumable)
            elif folder.exists() and not folder.is_dir():
                raise ValueError(f"--out names the file {folder}; it must be a folder.")
            elif not (overwrite or resumable(folder)):
                for name in filter(lambda name: (folder / name).exists(), self._files):
                    raise FileExistsError(
                        f"{folder} holds earlier results ({name}). Choose another --out, or add "
                        "--overwrite to replace them."
                    )
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError as error:
            if error.strerror is None:
                raise
            raise ValueError(
                f"Cannot write to {folder or Path.cwd()}: {error.strerror}. Name another folder "
                "with --out."
            ) from None
        if not resumable(folder):
            (folder / CHECKPOINT).unlink(missing_ok=True)
        self.folder = folder
        return folder / CHECKPOINT


@contextmanager
def job_of(args: argparse.Namespace, name: str, files: Iterable[str]) -> Iterator[Job]:
    """The checkpoint stays until the block has written all results."""
    with _cluster(args.scheduler) as client:
        job = Job(args, name, files, client)
        try:
            yield job
        except BaseException as error:
            folder = getattr(job, "folder", None)
            if folder and args.out is None and not any(folder.iterdir()):
                folder.rmdir()
            if folder and isinstance(error, KeyboardInterrupt) and (folder / CHECKPOINT).exists():
                raise KeyboardInterrupt("Give the same command again to resume.") from None
            raise
    for leftover in (job.folder / CHECKPOINT, *drafts_in(job.folder)):
        leftover.unlink(missing_ok=True)


def _default_folder(name: str, overwrite: bool, resumable: Callable[[Path], bool]) -> Path:
    stem = re.sub(r"[^\w.-]+", "_", name).strip("._-")[-80:]
    for number in itertools.count(1):
        folder = Path(stem if number == 1 else f"{stem}-{number}")
        try:
            folder.mkdir()  # which claims the name, even against another run that starts now
        except FileExistsError:
            if not (folder.is_dir() and (overwrite or resumable(folder))):
                continue
        break
    return folder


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
    try:
        client = Client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ValueError(f"No Dask scheduler answers at {address}: {error}") from None
    with client:
        if not client.nthreads():
            print(f"Waiting for workers to join {address}.", file=sys.stderr)
        yield client
