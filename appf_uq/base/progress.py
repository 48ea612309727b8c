"""Progress with time left, on standard error."""

import os
import sys
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TextIO

from tqdm import tqdm

Progress = bool | Callable[[int, int], None]
"""True draws a bar. A function is called with the samples done and planned."""

_LINE = "{n:,} of {total:,} samples, {remaining} left"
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
