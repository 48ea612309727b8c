"""Reading text as any system saves it, and writing files so that a crash loses nothing."""

from __future__ import annotations

import codecs
import errno
import os
import sys
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from appf_uq.base.deferred import mpl

PathLike = str | os.PathLike[str]
Locate = Callable[[str], Path]
"""Finds a file by the name that another file gives it."""

inputs_read: set[Path] = set()
"""The users' files that this process has read. No command replaces one of them."""

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


@contextmanager
def atomically(path: PathLike) -> Iterator[Path]:
    """A path to write to, which replaces ``path`` only once it is whole and on disk."""
    path = Path(path)
    if not path.parent.is_dir():
        raise FileNotFoundError(f"{path} has no folder: {path.parent} does not exist. Create it.")
    if path.is_dir():
        raise ValueError(f"Cannot write {path}: it is a folder. Give a file name.")
    if path.exists() and not path.is_file():
        raise ValueError(f"Cannot write {path}: it is a device or a pipe. Give a file name.")
    draft = path.with_name(f".{uuid.uuid4().hex[:8]}.part{path.suffix}")
    try:
        with _naming(path):
            yield draft
            with draft.open("rb+") as file:
                os.fsync(file.fileno())
            draft.replace(path)
    finally:
        with suppress(OSError):  # On a read-only disk, this would hide the error above.
            draft.unlink()


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno is None:
            raise
        raise OSError(error.errno, os.strerror(error.errno), str(path)) from error


def drafts_in(folder: Path) -> list[Path]:
    """What ``atomically`` left behind when its process was killed."""
    return list(folder.glob(f".{'[0-9a-f]' * 8}.part.*"))


class FileLock:
    """A small file that one process holds at a time. The system frees it when that one dies."""

    def __init__(self, path: Path) -> None:
        self._path, self._file = path, path.open("a+b", buffering=0)

    @classmethod
    def acquire(cls, path: Path) -> FileLock | None:
        """None if it is held. On a file system without locks, it is never held."""
        while True:
            lock = cls(path)
            try:
                _lock(lock._file.fileno())
            except OSError as error:
                if error.errno in (errno.EAGAIN, errno.EACCES):
                    lock.release(delete=False)
                    return None
                return lock
            with suppress(FileNotFoundError):  # Its last holder may have deleted it meanwhile.
                if os.path.samestat(os.fstat(lock._file.fileno()), path.stat()):
                    return lock
            lock.release(delete=False)

    def read(self) -> str:
        self._file.seek(0)
        return self._file.read().decode(errors="replace")

    def write(self, text: str) -> None:
        if text != self.read():
            with _naming(self._path):
                self._file.truncate(0)
                self._file.write(text.encode())

    def release(self, *, delete: bool) -> None:
        if sys.platform == "win32":  # which deletes no open file
            self._file.close()
        if delete:
            with suppress(OSError):
                self._path.unlink()
        self._file.close()


def _lock(descriptor: int) -> None:
    if sys.platform == "win32":
        import msvcrt

        os.lseek(descriptor, 0, os.SEEK_SET)
        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)


def refuse_existing(
    path: PathLike, overwrite: bool, remedy: str = "Choose another name, or pass overwrite=True."
) -> None:
    if Path(path).exists() and not overwrite:
        raise FileExistsError(f"{path} exists. {remedy}")


def read_input(path: Path) -> bytes:
    inputs_read.add(path.absolute())
    return path.read_bytes()


def refuse_input(path: Path, remedy: str) -> None:
    """Also under another name, as through a link or in another letter case."""
    for known in filter(Path.exists, inputs_read if path.exists() else ()):
        if path.samefile(known):
            raise FileExistsError(f"{path} is an input, which no result may replace. {remedy}")


def write_bytes(path: PathLike, content: bytes | memoryview) -> None:
    with atomically(path) as draft:
        draft.write_bytes(content)


def write_figure(figure: mpl.figure.Figure, path: PathLike) -> None:
    # Publishers refuse the Type 3 fonts that a PDF has by default.
    with atomically(path) as draft, mpl.rc_context({"pdf.fonttype": 42}):
        figure.savefig(draft, dpi=130)
    figure.set_layout_engine("none")  # A second format need not lay it out again.


def decoded(data: bytes) -> str:
    """Text in whichever encoding it was saved."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return data.decode(encoding, errors="replace")
    head = data[:400]
    for zeros, encoding in ((head[1::2], "utf-16-le"), (head[::2], "utf-16-be")):
        if zeros.count(0) > 0.8 * len(zeros) > 0:
            return data.decode(encoding, errors="replace")
    for encoding in ("utf-8", "cp1252"):
        try:
            return data.decode(encoding)
        except UnicodeDecodeError:
            continue
    return data.decode("latin-1")
