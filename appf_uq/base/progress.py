"""Progress with time left, on standard error."""

import sys
import time
from collections.abc import Callable

from appf_uq.base.words import duration

Progress = bool | Callable[[int, int], None]
"""True draws a bar. A function is called with the samples done and planned."""

_BAR = 24
_TERMINAL_EVERY_S = 0.1
_LOG_EVERY_S = 5.0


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
                print(f"Resuming after {done:,} samples.", file=sys.stderr, flush=True)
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
        print(line, end="" if self._terminal else "\n", file=sys.stderr, flush=True)
        self._open = self._terminal

    def close(self) -> None:
        if self._open:
            print(file=sys.stderr, flush=True)
