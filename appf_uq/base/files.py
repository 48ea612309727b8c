"""Reading text as any system saves it, and writing files so that a crash loses nothing."""

from __future__ import annotations

import os
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

PathLike = str | os.PathLike[str]
Locate = Callable[[str], Path]
"""Finds a file by the name that another file gives it."""

inputs_read: set[Path] = set()
"""The users' files that this process has read. No command replaces one of them."""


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


def decoded(data: bytes) -> str:
    """Text in the encoding that its byte-order mark names, else in UTF-8 or that of Windows."""
    from bs4.dammit import UnicodeDammit

    # The blank keeps it from complaining of a file without text.
    text = UnicodeDammit(data or b" ", user_encodings=["utf-8", "cp1252", "latin-1"]).unicode_markup
    return (text or "").replace("\0", "")
