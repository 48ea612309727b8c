"""The decorators that mark kernels and their parts."""

import ctypes
import os
import struct
import threading
import time
from collections.abc import Callable
from functools import cache, wraps
from pathlib import Path
from typing import Any

import numpy as np

from appf_uq.compiler.library import Function, rebuilt
from appf_uq.compiler.memory import Argument
from appf_uq.compiler.translation import translate

_WHOLE, _REAL, _FLAG = (np.dtype(kind) for kind in (np.int64, float, bool))
_address, _DATA_OFFSET = ctypes.c_void_p.from_address, object.__basicsize__
"""NumPy's binary interface has an array's address first. ``ctypes.data`` is much slower."""
_COMPILING = threading.Lock()
_SETTLED_BEFORE_NS = time.time_ns() - 5 * 10**9


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """An entry point. It is compiled when first called with arguments of each kind.

    It takes numbers, arrays in C order, None, and tuples of these. It may return one integer.
    """
    forms: dict[Any, Callable[[bytes, Any], None]] = {}

    @wraps(function)
    def compiled(*arguments: Any) -> int:
        kinds, words = _described(arguments)
        if kinds not in forms:
            with _COMPILING:
                if kinds not in forms:
                    forms[kinds] = _built(function, arguments, kinds)
        result = ctypes.c_int64()
        forms[kinds](struct.pack(f"{len(words)}q", *words), ctypes.byref(result))
        return result.value

    return compiled


def step(function: Function) -> Function:
    """A function that stays one in machine code. Called from Python, it runs uncompiled."""
    function.__dict__["inlining"] = "noinline"
    return function


def inline(function: Function) -> Function:
    """A function that is part of an inner loop. For one with no mark, LLVM decides."""
    function.__dict__["inlining"] = "alwaysinline"
    return function


def _described(arguments: tuple[Any, ...]) -> tuple[tuple[Any, ...], list[int]]:
    """What ``Argument`` needs to know of each leaf, and the words from which it is fetched."""
    kinds: list[Any] = []
    words: list[int] = []
    waiting = list(arguments[::-1])
    while waiting:
        leaf = waiting.pop()
        if isinstance(leaf, np.ndarray):
            if not (leaf.flags.c_contiguous and leaf.ndim and leaf.dtype.isnative):
                raise TypeError("A kernel takes only arrays in C order.")
            kinds.append((len(words), leaf.dtype, leaf.ndim))
            words += (_address(id(leaf) + _DATA_OFFSET).value or 0, *leaf.shape)
        elif isinstance(leaf, tuple):
            waiting += leaf[::-1]
        elif isinstance(leaf, float | np.floating):
            kinds.append((len(words), _REAL, 0))
            words += struct.unpack("q", struct.pack("d", leaf))
        elif leaf is None:
            kinds.append(None)
        else:
            kinds.append((len(words), _FLAG if isinstance(leaf, bool | np.bool_) else _WHOLE, 0))
            words.append(int(leaf))
    return tuple(kinds), words


def _built(
    function: Callable[..., Any], arguments: tuple[Any, ...], kinds: tuple[Any, ...]
) -> Callable[[bytes, Any], None]:
    from appf_uq.compiler.machine_code import entry_point

    fetched = (kind and Argument(*kind) for kind in kinds)
    described = rebuilt(arguments, lambda _: next(fetched))
    is_ours = function.__module__.startswith("appf_uq.")
    sources = _sources(function.__code__.co_filename) if is_ours else None
    origin = sources and repr((sources, function.__module__, described))
    return entry_point(function.__name__, lambda: translate(function, described), origin)


@cache
def _sources(own: str) -> str | None:
    """The state of the package's files, or None if they may have changed since their import."""
    paths = [own, *sorted(map(str, Path(__file__).parents[1].rglob("*.py")))]
    try:
        states = [((found := os.stat(path)).st_mtime_ns, found.st_size, path) for path in paths]
    except OSError:
        return None
    return repr(states) if max(states)[0] < _SETTLED_BEFORE_NS else None
