"""How kernels are compiled, and cached on disk."""

import hashlib
import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core import event
from numba.extending import register_jitable

_OPTIONS = {"error_model": "numpy", "nogil": True}

# numba notices a change only in the file of a cached function, not in those that it calls.
_SOURCE_DIGEST = hashlib.sha256(
    b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
).hexdigest()[:12]


class _CompileNotice(event.Listener):
    """Logs once that kernels were not in the cache, since compiling them looks like a hang."""

    said = False

    def on_start(self, started: Any) -> None:
        if not self.said and started.data["dispatcher"].py_func.__module__.startswith(__package__):
            self.said = True
            notice = "Compiling the solver for this machine. That takes under a minute, once."
            logging.getLogger("appf_uq").info(notice)

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _CompileNotice())


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """An entry point that allocates nothing, so that it needs no reference counting."""
    return _cached(function, _nrt=False)


def allocating_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    return _cached(function)


def step(function: Callable[..., Any]) -> Callable[..., Any]:
    """A function that kernels call. Called from Python, it runs uncompiled."""
    return register_jitable(_nrt=False, no_cfunc_wrapper=True, **_OPTIONS)(function)


def inline(function: Callable[..., Any]) -> Callable[..., Any]:
    """A step that is part of an inner loop."""
    return register_jitable(_nrt=False, no_cfunc_wrapper=True, forceinline=True, **_OPTIONS)(
        function
    )


def _cached(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    function.__qualname__ += f"_{_SOURCE_DIGEST}"
    options |= _OPTIONS | {"no_cfunc_wrapper": True}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # Neither the package's folder nor the user's cache is writable.
        return numba.njit(**options)(function)
