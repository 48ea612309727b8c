"""Ctrl-C, ``kill`` and a hang-up all stop a command in one way: soon, and with its work saved."""

import os
import signal
import socket
import sys
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any, Self

from appf_uq.commands import INTERRUPTED

_NAMES = ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK")
PATIENCE_S = 1.0


class Signals(ExitStack):
    """In ``with``, the first signal raises KeyboardInterrupt. Later ones would break the saving.

    Python sees no signal while it is in native code, such as the compiler's. So in a process of
    our own, a thread calls ``last_words`` and ends the process if the command is slow to do so.
    """

    def __init__(self, own_process: bool, last_words: Callable[[], object]) -> None:
        super().__init__()
        self._own_process, self._last_words = own_process, last_words
        self.received = self._over = False

    def __enter__(self) -> Self:
        if threading.current_thread() is not threading.main_thread():
            return self
        numbers = [getattr(signal, name) for name in _NAMES if hasattr(signal, name)]
        # What nohup or a shell's background job ignores stays ignored.
        numbers = [each for each in numbers if signal.getsignal(each) not in (signal.SIG_IGN, None)]
        if self._own_process:
            self._start_watch(numbers)
        for number in numbers:
            earlier = signal.signal(number, self._stop)
            self.callback(self._hand_back, number, earlier)
        self.callback(setattr, self, "_over", True)
        return self

    def _hand_back(self, number: int, earlier: Any) -> None:
        if not self._own_process:
            signal.signal(number, earlier)
        elif self.received:  # Python drops its handlers as it exits, but keeps this.
            signal.signal(number, signal.SIG_IGN)

    def _stop(self, *_: Any) -> None:
        if not (self.received or self._over):
            self.received = True
            if self._own_process:  # A destructor or a callback would print it as a traceback.
                sys.unraisablehook = lambda _: None
            raise KeyboardInterrupt

    def _start_watch(self, numbers: list[int]) -> None:
        self._sockets = reader, writer = socket.socketpair()
        writer.setblocking(False)
        signal.set_wakeup_fd(writer.fileno(), warn_on_full_buffer=False)
        if hasattr(os, "register_at_fork"):  # A child's signals are not ours.
            os.register_at_fork(after_in_child=lambda: signal.set_wakeup_fd(-1))

        def watch() -> None:
            while reader.recv(1)[0] not in numbers:
                pass
            time.sleep(PATIENCE_S)
            try:
                if runner := sys.modules.get("appf_uq.base.runner"):
                    runner.save_checkpoints()
            finally:
                self._last_words()
                os._exit(INTERRUPTED)

        threading.Thread(target=watch, daemon=True).start()
