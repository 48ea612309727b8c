"""The decorators that mark kernels and their parts."""

import atexit
import pickle
import subprocess
import sys
from collections.abc import Callable
from functools import update_wrapper
from typing import Any

import numba

from appf_uq.jit.bundles import Bundle
from appf_uq.jit.cache import KernelCache
from appf_uq.jit.linking import KernelCompiler, link_into_kernels
from appf_uq.jit.vectors import Function

_HELPER = """
import importlib, pickle, sys
sys.path[:] = pickle.load(sys.stdin.buffer)
module, name, signature = pickle.load(sys.stdin.buffer)
getattr(importlib.import_module(module), name).compiled.compile(signature)
"""


class Kernel:
    """An entry point, which numba compiles when it is first called with arguments of each type.

    It takes numbers, arrays, None, and named tuples of these. It cannot allocate, so that it needs
    no counting of references, and it releases the GIL.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        options: Any = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
        self.compiled = numba.njit(nogil=True, pipeline_class=KernelCompiler, **options)(function)
        self._function, self._cache = function, KernelCache(function)
        self.compiled._cache = self._cache  # noqa: SLF001 (as cache=True sets numba's own)
        update_wrapper(self, function)

    def __call__(self, *arguments: Any) -> Any:
        return self.compiled(*_bundled(arguments))

    def is_cold(self, *arguments: Any) -> bool:
        """Whether this call would be the first in the process, and would have to compile."""
        return not self.compiled.signatures and not self._cache.has(_signature(arguments))

    def compile_aside(self, *arguments: Any) -> None:
        """Begin to compile for such arguments in another process, since numba uses one core."""
        signature, quiet = _signature(arguments), subprocess.DEVNULL
        if not self._cache.has(signature):
            command = [sys.executable, "-c", _HELPER]
            helper = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=quiet, stderr=quiet)
            assert helper.stdin
            with helper.stdin as pipe:
                pickle.dump(sys.path, pipe)
                pickle.dump((self._function.__module__, self._function.__name__, signature), pipe)
            atexit.register(helper.kill)
            self._cache.helpers[signature] = helper


kernel = Kernel


def _bundled(arguments: tuple[Any, ...]) -> list[Any]:
    return [Bundle(each) if isinstance(each, tuple) else each for each in arguments]


def _signature(arguments: tuple[Any, ...]) -> tuple[Any, ...]:
    return tuple(map(numba.typeof, _bundled(arguments)))


def step(function: Function) -> Function:
    """A function that kernels call. Called from Python, it runs uncompiled."""
    return link_into_kernels(function, inlined=False)


def inline(function: Function) -> Function:
    """A step that is part of its caller's inner loop."""
    return link_into_kernels(function, inlined=True)
