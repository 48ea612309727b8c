"""Reading text as any system saves it, and writing files so that a crash loses nothing."""

from __future__ import annotations

import codecs
import os
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from appf_uq.base.deferred import mpl

PathLike = str | os.PathLike[str]
Locate = Callable[[str], Path]
"""Finds a file by the name that another file gives it."""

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
    draft = path.with_name(f".{uuid.uuid4().hex[:8]}.part{path.suffix}")
    try:
        yield draft
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
        draft.replace(path)
    except OSError as error:
        if error.errno is None:
            raise
        raise OSError(error.errno, os.strerror(error.errno), str(path)) from error
    finally:
        draft.unlink(missing_ok=True)


def drafts_in(folder: Path) -> list[Path]:
    """What ``atomically`` left behind when its process was killed."""
    return list(folder.glob(f".{'[0-9a-f]' * 8}.part.*"))


def write_bytes(path: PathLike, content: bytes) -> None:
    with atomically(path) as draft:
        draft.write_bytes(content)


def write_figure(figure: mpl.figure.Figure, path: PathLike) -> None:
    with atomically(path) as draft:
        figure.savefig(draft, format="png", dpi=130)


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
