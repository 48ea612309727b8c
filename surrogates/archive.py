"""The file format: a NumPy archive of arrays, and a JSON header that says what they are."""

import json
import os
import secrets
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

FORMAT = "appf-uq surrogate"
VERSION = 1

PathLike = str | os.PathLike[str]


def write(path: PathLike, content: dict[str, Any]) -> None:
    """Store nested dictionaries, lists, numbers, text and arrays, replacing ``path`` atomically."""
    path = Path(path).expanduser()
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: there is no folder {path.parent}.")
    if path.is_dir():
        raise ValueError(f"Cannot write {path}: it is a folder. Give a file name.")
    arrays: dict[str, Any] = {}

    def set_aside(array: np.ndarray) -> dict[str, str]:
        name = f"array{len(arrays)}"
        arrays[name] = array
        return {"__array__": name}

    header = json.dumps({"format": FORMAT, "version": VERSION, **content}, default=set_aside)
    partial = path.with_name(f".{path.name}.{secrets.token_hex(4)}.partial")
    try:
        with partial.open("wb") as file:
            np.savez(file, header=np.frombuffer(header.encode(), dtype=np.uint8), **arrays)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def read(path: PathLike) -> dict[str, Any]:
    path = Path(path).expanduser()
    if not path.is_file():
        raise FileNotFoundError(f"There is no surrogate file {path}.")
    try:
        with path.open("rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
            content = json.loads(
                archive["header"].tobytes(),
                object_hook=lambda d: archive[d["__array__"]] if set(d) == {"__array__"} else d,
            )
        if content["format"] != FORMAT:
            raise ValueError(f"it holds {content['format']!r}")
        newer = content["version"] > VERSION
    except (zipfile.BadZipFile, zlib.error, EOFError, KeyError, TypeError, ValueError) as error:
        raise damaged(path, error) from error
    if newer:
        raise ValueError(
            f"{path} has format version {content['version']}, but this appf-uq reads up to "
            f"version {VERSION}. Upgrade appf-uq."
        )
    return content


def damaged(path: PathLike, error: Exception) -> ValueError:
    return ValueError(
        f"{path} is not a surrogate, or is damaged ({error}). Give a file from Surrogate.save."
    )
