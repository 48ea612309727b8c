"""How kernels are compiled, and cached on disk."""

import hashlib
import logging
import re
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core import event
from numba.extending import register_jitable

_OPTIONS = {"error_model": "numpy", "nogil": True}

_PROJECT_IMPORT = re.compile(rb"^ *from appf_uq\.([\w.]+) import (\w*)", re.MULTILINE)


class _CompileNotice(event.Listener):
    """Logs once that kernels were not in the cache, since compiling them looks like a hang."""

    said = False

    def on_start(self, started: Any) -> None:
        module = started.data["dispatcher"].py_func.__module__
        if not self.said and module.startswith("appf_uq.engine"):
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


def kernel_without_nan(function: Callable[..., Any]) -> Callable[..., Any]:
    """Minima only vectorise if NaN is ruled out. Infinities stay meaningful."""
    return _cached(function, fastmath={"nnan", "nsz"})


def step(function: Callable[..., Any]) -> Callable[..., Any]:
    """A function that kernels call. Called from Python, it runs uncompiled."""
    return register_jitable(_nrt=False, no_cfunc_wrapper=True, **_OPTIONS)(function)


def inline(function: Callable[..., Any]) -> Callable[..., Any]:
    """A step that is part of an inner loop."""
    return register_jitable(_nrt=False, no_cfunc_wrapper=True, forceinline=True, **_OPTIONS)(
        function
    )


def _cached(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    function.__qualname__ += f"_{_source_digest(Path(function.__code__.co_filename))}"
    options |= _OPTIONS | {"no_cfunc_wrapper": True}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # Neither the package's folder nor the user's cache is writable.
        return numba.njit(**options)(function)


@cache
def _source_digest(file: Path) -> str:
    """Of a file and all that it imports of the project: numba itself looks only at the first."""
    package, files, digest = Path(__file__).parents[1], [file], hashlib.sha256()
    for path in files:
        digest.update(source := path.read_bytes())
        for module, name in _PROJECT_IMPORT.findall(source):
            place = package.joinpath(*module.decode().split("."))
            imported = (place / name.decode() if place.is_dir() else place).with_suffix(".py")
            if imported.is_file() and imported not in files:
                files.append(imported)
    return digest.hexdigest()[:12]
