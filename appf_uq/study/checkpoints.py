"""The summary of an unfinished run, kept on disk so that the run can go on."""

import json
import time
import warnings
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from appf_uq.study.files import PathLike, atomically, check_format
from appf_uq.study.summary import Summary

FORMAT = "appf-uq checkpoint"
VERSION = 1
INTERVAL_S = 10.0
_MOST_TIME_SAVING = 0.02


class Checkpoint:
    """A file that belongs to the one run with this ``fingerprint``."""

    def __init__(self, path: PathLike, fingerprint: str, seed: int) -> None:
        self.path = Path(path)
        if not self.path.parent.is_dir():
            raise FileNotFoundError(f"The folder of the checkpoint {path} does not exist.")
        self._header = {"format": FORMAT, "version": VERSION, "run": fingerprint, "seed": seed}
        self._due = time.monotonic() + INTERVAL_S
        self._saved_samples = 0

    def load(self) -> Summary:
        """What was summarised so far: nothing, if there is no file yet."""
        if not self.path.exists():
            return Summary()
        header, arrays = _read(self.path, everything=True)
        if header["run"] != self._header["run"]:
            raise ValueError(
                f"{self.path} belongs to another run: the circuit, the study, the samples or the "
                "seed differ. Delete it to start afresh, or choose another place."
            )
        summary = Summary.from_arrays(arrays)
        self._saved_samples = summary.samples
        return summary

    def save_if_due(self, summary: Summary) -> None:
        if time.monotonic() >= self._due:
            self.save(summary)

    def save(self, summary: Summary) -> None:
        """A failure, such as a full disk, keeps the earlier file and lets the run go on."""
        if summary.samples == self._saved_samples:
            return
        began = time.monotonic()
        arrays: dict[str, Any] = {"header": json.dumps(self._header), **summary.to_arrays()}
        try:
            with atomically(self.path) as draft, draft.open("wb") as file:
                np.savez(file, **arrays)
            self._saved_samples = summary.samples
        except OSError as error:
            message = f"Could not write the checkpoint {self.path}: {error.strerror or error}."
            warnings.warn(message, RuntimeWarning, stacklevel=2)
        now = time.monotonic()
        self._due = now + max(INTERVAL_S, (now - began) / _MOST_TIME_SAVING)


def stored_seed(path: PathLike) -> int | None:
    return _read(Path(path))[0]["seed"] if Path(path).exists() else None


def stored_fingerprint(path: PathLike) -> str | None:
    """None for a file that is missing or unreadable."""
    try:
        return _read(Path(path))[0]["run"]
    except (OSError, ValueError):
        return None


def _read(path: Path, *, everything: bool = False) -> tuple[dict[str, Any], dict[str, Any]]:
    try:
        with path.open("rb") as file, np.lib.npyio.NpzFile(file) as stored:
            header = dict(json.loads(str(stored["header"])))
            arrays = dict(stored) if everything else {}
    except (ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
        raise ValueError(
            f"{path} is damaged or is not a checkpoint. Delete it, or choose another place."
        ) from error
    check_format(path, header, FORMAT, VERSION)
    return header, arrays
