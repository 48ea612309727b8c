"""Calls functions in a child process, so that a crash of OpenDSS cannot take the caller's with it.

The child is a fresh interpreter that imports nothing of the caller's, so it needs no main guard. It
serves further calls, and ends when it has been idle for a while or its parent is gone.
"""

import importlib
import os
import pickle
import queue
import subprocess
import sys
import threading
import traceback
from contextlib import suppress
from typing import Any

from appf_uq.base.files import inputs_read

_IDLE_S = 60.0
_START = "import sys; sys.path[:] = sys.argv[1:]; from appf_uq.opendss.child import serve; serve()"


class CrashError(RuntimeError):
    """The child died during a call."""


class _Child:
    def __init__(self) -> None:
        self.process: subprocess.Popen[bytes] | None = None
        self.lock = threading.Lock()

    def stop(self) -> None:
        process, self.process = self.process, None
        if process:
            process.kill()
            with suppress(OSError), process:
                pass

    def ask(self, request: Any) -> Any:
        if self.process is None:
            self.process = subprocess.Popen(
                [sys.executable, "-c", _START, *map(os.path.abspath, sys.path)],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
            )
        assert self.process.stdin
        assert self.process.stdout
        try:
            pickle.dump(request, self.process.stdin)
            self.process.stdin.flush()
            # What the answer is made of loads here while the child starts.
            importlib.import_module("appf_uq.grid.feeder")
            return pickle.load(self.process.stdout)
        except BaseException as error:
            self.stop()
            if isinstance(error, EOFError | OSError | pickle.UnpicklingError):
                raise CrashError from None
            raise


_children: dict[int, _Child] = {}
"""By process, since a fork must not talk to its parent's child."""


def call(module: str, function: str, *arguments: Any) -> Any:
    """What the function returns or raises there. Raises CrashError if a fresh child dies of it."""
    child = _children.setdefault(os.getpid(), _Child())
    request = os.getcwd(), module, function, arguments
    with child.lock:
        answer = None
        if child.process:
            with suppress(CrashError):  # It may have ended idle, or of an earlier call's damage.
                answer = child.ask(request)
        value, error, files = answer or child.ask(request)
    inputs_read.update(files)
    if error:
        raise error
    return value


def serve() -> None:
    # Whatever a library prints must stay out of the answers.
    answers, requests = os.fdopen(os.dup(1), "wb"), queue.SimpleQueue[Any]()
    os.dup2(2, 1)
    # On Windows, a library that is loaded looks at the standard input, and waits for ever while
    # a thread is reading it. So the requests come through a descriptor of their own.
    asked = os.fdopen(os.dup(0), "rb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)

    def listen() -> None:
        with suppress(EOFError):
            while True:
                requests.put(pickle.load(asked))
        os._exit(0)

    threading.Thread(target=listen, daemon=True).start()
    try:
        while True:
            folder, module, function, arguments = requests.get(timeout=_IDLE_S)
            try:
                os.chdir(folder)
                answer: Any = getattr(importlib.import_module(module), function)(*arguments), None
            except Exception as error:
                if not isinstance(error, ValueError):
                    error.add_note(traceback.format_exc())
                answer = None, error
            os.chdir(os.sep)  # Windows cannot delete a folder that a process is in.
            pickle.dump((*answer, inputs_read), answers)
            inputs_read.clear()
            answers.flush()
            del answer
    finally:
        os._exit(0)
