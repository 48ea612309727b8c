"""From LLVM's intermediate language to a function that can be called, with a cache on disk."""

import ctypes
import hashlib
import logging
import os
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
from llvmlite import binding as llvm

from appf_uq.base.files import write_bytes

_SIGNATURE = ctypes.CFUNCTYPE(None, ctypes.c_char_p, ctypes.c_void_p)
"""Such a function releases the GIL."""
_FOLDER_VARIABLES = ("APPF_UQ_CACHE_DIR", "NUMBA_CACHE_DIR")
_DIGEST_BYTES = 32


@cache
def _processor() -> tuple[str, str, str]:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    features = ""
    with suppress(RuntimeError):  # LLVM cannot tell them on every platform.
        features = llvm.get_host_cpu_features().flatten()
    return llvm.get_process_triple(), llvm.get_host_cpu_name(), features


def has_wide_registers() -> bool:
    return "+avx512f" in _processor()[2]


def _machine() -> Any:
    triple, name, features = _processor()
    relocation = "static" if triple.startswith("x86") else "default"
    target = llvm.Target.from_triple(triple)
    return target.create_target_machine(name, features, 2, relocation, "jitdefault", jit=True)


def _module(source: str, machine: Any) -> Any:
    heading = f'target triple = "{machine.triple}"\ntarget datalayout = "{machine.target_data}"\n'
    return llvm.parse_assembly(heading + source)


def _compiled(source: str) -> bytes:
    machine = _machine()
    module = _module(source, machine)
    module.verify()
    tuning = llvm.create_pipeline_tuning_options(speed_level=2)
    # Kernels spell out their vectors, so looking for more only takes time.
    tuning.loop_vectorization = tuning.slp_vectorization = False
    tuning.loop_unrolling = tuning.loop_interleaving = False
    passes = llvm.create_pass_builder(machine, tuning)
    passes.getModulePassManager().run(module, passes)
    return bytes(machine.emit_object(module))


def _folders() -> list[Path]:
    if chosen := next(filter(None, map(os.environ.get, _FOLDER_VARIABLES)), None):
        return [Path(chosen)]
    own = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or "~/.cache"
    return [Path(__file__).with_name("__pycache__"), Path(os.path.expanduser(own), "appf-uq")]


def _cached(name: str, source: str, make: Callable[[], bytes]) -> bytes:
    """An entry counts only if it is whole and the one asked for, since bad machine code crashes."""
    recipe = (llvmlite.__version__, _processor(), source)
    key = hashlib.sha256(repr(recipe).encode()).digest()
    paths = [folder / f"{name}-{key.hex()[:20]}.kernel" for folder in _folders()]
    for path in paths:
        with suppress(OSError):
            stored = path.read_bytes()
            if hashlib.sha256(key + stored[_DIGEST_BYTES:]).digest() == stored[:_DIGEST_BYTES]:
                return stored[_DIGEST_BYTES:]
    code = make()
    for path in paths:
        with suppress(OSError, ValueError):
            path.parent.mkdir(parents=True, exist_ok=True)
            write_bytes(path, hashlib.sha256(key + code).digest() + code)
            return code
    _say_unsaved(paths[-1].parent)
    return code


@cache
def _say_unsaved(folder: Path) -> None:
    logging.getLogger("appf_uq").warning(
        f"Compiled code cannot be kept in {folder}. The next run compiles it again, "
        f"unless {_FOLDER_VARIABLES[0]} names a better folder."
    )


def entry_point(
    name: str, translate: Callable[[], str], origin: str | None
) -> Callable[[bytes, Any], None]:
    """An ``origin``, which must tell all that the translation depends on, spares repeating that."""

    def built() -> bytes:
        return _cached(name, source := translate(), lambda: _compiled(source))

    code = _cached(name, origin, built) if origin else built()
    machine = _machine()
    engine = llvm.create_mcjit_compiler(_module("", machine), machine)
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    function: Any = _SIGNATURE(engine.get_function_address("entry"))
    function.engine = engine  # It owns the code.
    return function
