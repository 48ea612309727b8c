"""Progress with time left, on standard error."""

import os
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from typing import TextIO

from appf_uq.base.words import duration

Progress = bool | Callable[[int, int], None]
"""True draws a bar. A function is called with the samples done and planned."""

_BAR = 24
_TERMINAL_EVERY_S = 0.1
_LOG_EVERY_S = 5.0


def tell(text: str, end: str = "\n", stream: TextIO | None = None) -> None:
    """Print, by default on standard error. A lost terminal or a full log must not stop a job."""
    stream = stream or sys.stderr
    try:
        print(text, end=end, file=stream, flush=True)
    except OSError:
        # What is left in the buffer would fail again at the exit, and change the exit code.
        with suppress(OSError), open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())


class ProgressBar:
    """Redraws one line on a terminal, and writes a line now and then anywhere else."""

    def __init__(self) -> None:
        self._terminal = sys.stderr.isatty() or "ipykernel" in sys.modules
        self._first: tuple[float, int] | None = None
        self._shown = time.monotonic()
        self._open = False

    def __call__(self, done: int, planned: int) -> None:
        now = time.monotonic()
        if self._first is None:
            self._first = now, done
            if done:
                tell(f"Resuming after {done:,} samples.")
        pause_s = _TERMINAL_EVERY_S if self._terminal else _LOG_EVERY_S
        began, resumed = self._first
        if done == resumed or (now - self._shown < pause_s and done < planned):
            return
        self._shown = now
        line = f"{done:,} of {planned:,} samples"
        if done < planned:
            line += f", {duration((planned - done) * (now - began) / (done - resumed))} left"
        if self._terminal:
            line = f"\r[{'#' * (_BAR * done // planned):<{_BAR}}] {line:<54}"
        tell(line, end="" if self._terminal else "\n")
        self._open = self._terminal

    def close(self) -> None:
        if self._open:
            tell("")
