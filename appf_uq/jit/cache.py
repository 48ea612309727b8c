"""numba's cache of machine code, with a key that covers all that a kernel calls.

numba's own looks only at the file of the kernel, and its index can point to the wrong code when
two processes write it at once. Here each compiled form has a file, named after what it depends on.
"""

import hashlib
import logging
import os
import pickle
import subprocess
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

import numba
import numpy as np
import platformdirs
from numba.core import caching, config, serialize
from numba.core.compiler import CompileResult
from numba.core.registry import cpu_target

from appf_uq.base.files import write_bytes
from appf_uq.jit.linking import parts_of

_DIGEST_BYTES = 32


def folder() -> Path:
    chosen = os.environ.get("APPF_UQ_CACHE_DIR") or os.environ.get("NUMBA_CACHE_DIR")
    return Path(chosen or platformdirs.user_cache_dir("appf-uq"))


class KernelCache(caching.NullCache):
    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self.helpers: dict[Any, subprocess.Popen[bytes]] = {}
        """Processes that are compiling a signature into this cache."""

    def place(self, signature: Any) -> Path:
        processor = cpu_target.target_context.codegen().magic_tuple()
        tools = numba.__version__, config.BOUNDSCHECK, config.PYVERSION, processor
        recipe = repr((tools, _own_source(), _code_of(self._function), list(map(str, signature))))
        key = hashlib.sha256(recipe.encode()).hexdigest()[:24]
        return folder() / f"{self._function.__name__.lstrip('_')}-{key}.kernel"

    def has(self, signature: Any) -> bool:
        return signature in self.helpers or self.place(signature).exists()

    def load_overload(self, signature: Any, context: Any) -> CompileResult | None:
        """An entry counts only if it is whole, since bad machine code crashes."""
        if signature in self.helpers:
            self.helpers[signature].wait()
        path = self.place(signature)
        with suppress(OSError):
            stored = path.read_bytes()
            if _digest(path, code := stored[_DIGEST_BYTES:]) == stored[:_DIGEST_BYTES]:
                return CompileResult._rebuild(context, *pickle.loads(code))  # noqa: SLF001
        return None

    def save_overload(self, signature: Any, compiled: CompileResult) -> None:
        path = self.place(signature)
        code = serialize.dumps(compiled._reduce())  # noqa: SLF001
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            write_bytes(path, _digest(path, code) + code)
        except OSError:
            _say_unsaved(path.parent)


def _digest(path: Path, code: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + code).digest()


@cache
def _own_source() -> str:
    files = sorted(Path(__file__).parent.glob("*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()


def _code_of(kernel: Any) -> list[Any]:
    """The code and the constants of a kernel and of all that it calls."""
    found: list[Any] = []
    for function in parts_of(kernel):
        code = function.__code__
        found += code.co_code, code.co_consts, code.co_names, vars(function).get("inlined")
        for value in map(function.__globals__.get, code.co_names):
            if not (callable(value) or isinstance(value, ModuleType)):
                found.append(value.tolist() if isinstance(value, np.ndarray) else value)
    return found


@cache
def _say_unsaved(place: Path) -> None:
    logging.getLogger("appf_uq").warning(
        f"Compiled code cannot be kept in {place}. The next run compiles it again, "
        "unless APPF_UQ_CACHE_DIR names a better folder."
    )
