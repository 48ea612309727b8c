"""The tallies of an unfinished job, kept on disk so that the job can go on.

The header holds ``run``, the job's fingerprint, and ``seed``. The arrays are those of a tally. In a
job of several stages, those of the second and later ones begin with ``stage1.``, and so on.
"""

import time
import warnings
from pathlib import Path
from typing import TypeVar

from appf_uq.base.files import PathLike
from appf_uq.base.storage import Arrays, Format, StoredFileError, part, prefixed
from appf_uq.base.tally import Tally

FORMAT = Format("appf-uq checkpoint", 1, "Delete it, or choose another place.")
INTERVAL_S = 10.0
_MOST_TIME_SAVING = 0.02

AnyTally = TypeVar("AnyTally", bound=Tally)


class Checkpoint:
    """A file that belongs to the one job with this ``fingerprint``."""

    def __init__(self, path: PathLike, fingerprint: str, seed: int) -> None:
        self.path, self._header = Path(path), {"run": fingerprint, "seed": seed}
        if not self.path.parent.is_dir():
            raise FileNotFoundError(f"The folder of the checkpoint {path} does not exist.")
        header, self._stored = FORMAT.read_archive(path) if self.path.exists() else ({}, {})
        if header and header.get("run") != fingerprint:
            raise ValueError(
                f"{self.path} belongs to another run: the circuit, its head, the study, the "
                "samples or the seed differ. Delete it to start afresh, or choose another place."
            )
        self._stages: list[Tally] = []
        self._due, self._saved_samples = time.monotonic() + INTERVAL_S, 0

    def next_stage(self, kind: type[AnyTally]) -> AnyTally:
        """Its tally so far, which is saved from now on as it grows."""
        arrays = {name: a for name, a in self._stored.items() if not name.startswith("stage")}
        arrays = part(self._stored, f"stage{len(self._stages)}") if self._stages else arrays
        tally = kind.from_arrays(arrays) if arrays else kind()
        self._saved_samples += tally.samples  # first, or a save in between would drop later stages
        self._stages.append(tally)
        return tally

    def save_if_due(self) -> None:
        if time.monotonic() >= self._due:
            self.save()

    def save(self) -> None:
        """A failure, such as a full disk, keeps the earlier file and lets the job go on."""
        samples, began = sum(stage.samples for stage in self._stages), time.monotonic()
        if samples <= self._saved_samples:
            return
        arrays: Arrays = self._stages[0].to_arrays()
        for number, stage in enumerate(self._stages[1:], 1):
            arrays |= prefixed(f"stage{number}", stage.to_arrays())
        try:
            FORMAT.write_archive(self.path, self._header, arrays)
            self._saved_samples = samples
        except OSError as error:
            message = f"Could not write the checkpoint {self.path}: {error.strerror or error}."
            warnings.warn(message, RuntimeWarning, stacklevel=2)
        now = time.monotonic()
        self._due = now + max(INTERVAL_S, (now - began) / _MOST_TIME_SAVING)


def stored_fingerprint(path: PathLike) -> str | None:
    """None for a file that is missing or unreadable."""
    try:
        return FORMAT.read_archive(path)[0].get("run")
    except (OSError, StoredFileError):
        return None
