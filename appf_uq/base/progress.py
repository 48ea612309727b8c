"""Progress with time left, on standard error."""

import logging
import os
import sys
from collections.abc import Callable
from contextlib import suppress
from time import monotonic
from typing import Any, TextIO

from tqdm import tqdm

from appf_uq.base.words import duration

Progress = bool | Callable[[int, int], None]
"""True draws a bar. A function is called with the samples done and planned."""

_LINE = "{n:,} of {total:,} samples, {remaining} left"
_LOG_EVERY_S = 5.0
_PACED_OVER_S, _LONG_S = 0.5, 60.0


def tell(text: str, end: str = "\n", stream: TextIO | None = None) -> None:
    """Print, by default on standard error. A lost terminal or a full log must not stop a job."""
    stream = stream or sys.stderr
    try:
        print(text, end=end, file=stream, flush=True)
    except OSError:
        # What is left in the buffer would fail again at the exit, and change the exit code.
        with suppress(OSError), open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())


class Forecast:
    """Says once that a job will take over a minute, as soon as its pace shows that."""

    def __init__(self) -> None:
        self._last: tuple[int, float] | None = None
        self._paces_s: list[float] = []
        self._has_told = False

    def __call__(self, done: int, planned: int) -> None:
        now_s = monotonic()
        last_done, last_s = self._last = self._last or (done, now_s)
        if self._has_told or done == last_done or now_s - last_s < _PACED_OVER_S:
            return
        self._last = done, now_s
        self._paces_s.append((now_s - last_s) / (done - last_done))
        # The first paces include the set-up, and perhaps the compiler.
        left_s = min(self._paces_s[-3:]) * (planned - done)
        if len(self._paces_s) >= 3 and left_s > _LONG_S:
            self._has_told = True
            logging.getLogger("appf_uq").warning(f"This will take about {duration(left_s)} more.")


class ProgressBar:
    """Redraws one line on a terminal, and writes a line now and then anywhere else."""

    def __init__(self) -> None:
        self._bar: Any = None

    def __call__(self, done: int, planned: int) -> None:
        if self._bar is None:
            if done:
                tell(f"Resuming after {done:,} samples.")
            redraws = sys.stderr.isatty() or "ipykernel" in sys.modules
            pause_s = 0.1 if redraws else _LOG_EVERY_S
            self._bar = tqdm(
                total=planned,
                initial=done,
                mininterval=pause_s,
                delay=pause_s,
                smoothing=0,
                bar_format="[{bar:24}] " + _LINE if redraws else _LINE + "\n",
            )
        self._bar.total = planned
        self._bar.update(done - self._bar.n)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
