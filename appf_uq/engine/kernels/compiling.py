"""How kernels are compiled, and cached on disk."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.extending import register_jitable

_OPTIONS = {"error_model": "numpy", "nogil": True}

# numba notices a change only in the file of a cached function, not in those that it calls.
_SOURCE_DIGEST = hashlib.sha256(
    b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
).hexdigest()[:12]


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
