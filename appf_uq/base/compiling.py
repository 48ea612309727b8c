"""How kernels are compiled, and cached on disk."""

import ast
import hashlib
import logging
import pickle
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core import caching, event
from numba.extending import register_jitable

_OPTIONS = {"error_model": "numpy", "nogil": True}

_PACKAGE = Path(__file__).parents[1]
_IMPORT = re.compile(rb"^ *((?:from [\w.]+ )?import (?:\([^)]*\)|.*))", re.MULTILINE)
"""Finding the statements first is far quicker than parsing whole files."""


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


class _CheckedFiles(caching.IndexDataCacheFile):
    """An entry counts only if it is whole and the one asked for, since bad machine code crashes.

    The index alone cannot tell: it is written before the entry, and by several processes at once.
    """

    def save(self, key: Any, data: Any) -> None:
        entry = self._dump(((self._version, self._source_stamp, key), data))
        super().save(key, (hashlib.sha256(entry).digest(), entry))

    def load(self, key: Any) -> Any:
        with suppress(Exception):  # Unpickling damaged bytes can raise anything.
            digest, entry = super().load(key)
            if hashlib.sha256(entry).digest() == digest:
                label, data = pickle.loads(entry)
                return data if label == (self._version, self._source_stamp, key) else None
        return None

    def _load_index(self) -> dict[Any, str]:
        with suppress(Exception):
            return dict(super()._load_index())
        return {}


class _Cache(caching.FunctionCache):
    """What cannot be loaded is compiled again, and what cannot be saved is used all the same."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        stamp = self._impl.locator.get_source_stamp()
        self._cache_file = _CheckedFiles(self.cache_path, self._impl.filename_base, stamp)

    def save_overload(self, sig: Any, data: Any) -> None:
        try:
            super().save_overload(sig, data)
        except (OSError, ValueError) as error:
            _say_unsaved(self.cache_path, getattr(error, "strerror", None) or "it is damaged")


@cache
def _say_unsaved(folder: str, cause: str) -> None:
    logging.getLogger("appf_uq").warning(
        f"Compiled code cannot be kept in {folder}: {cause}. The next run compiles it again, "
        "unless NUMBA_CACHE_DIR names a better folder."
    )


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
    compiled = numba.njit(**options)(function)
    with suppress(RuntimeError, OSError):  # if no folder for a cache is writable
        compiled._cache = _Cache(function)  # noqa: SLF001 (as cache=True sets numba's own)
    return compiled


@cache
def _source_digest(file: Path) -> str:
    """Of a file and all that it imports of the project: numba itself looks only at the first."""
    files, digest = [file], hashlib.sha256()
    for path in files:
        digest.update(source := path.read_bytes())
        for imported in _imported_files(path, source):
            if imported not in files:
                files.append(imported)
    return digest.hexdigest()[:12]


@cache
def _imported_files(file: Path, source: bytes) -> list[Path]:
    places = (place for text in _IMPORT.findall(source) for place in _named_places(file, text))
    files = (each for place in places for each in (place.with_suffix(".py"), place / "__init__.py"))
    return [each for each in files if each.is_file()]


def _named_places(file: Path, statement: bytes) -> Iterator[Path]:
    """Where the project's modules in an import statement may be. Any imported name may be one."""
    try:
        node: Any = ast.parse(statement).body[0]
    except SyntaxError:  # a line of a docstring
        return
    module, level = getattr(node, "module", None) or "", getattr(node, "level", 0)
    for name in [module, *(f"{module}.{alias.name}" for alias in node.names)]:
        parts = [part for part in name.split(".") if part]
        if level:
            yield file.parents[level - 1].joinpath(*parts)
        elif parts[:1] == [_PACKAGE.name] and parts[1:]:
            # A checkout has samplers/ and surrogates/ beside the package.
            yield from (root.joinpath(*parts[1:]) for root in (_PACKAGE, _PACKAGE.parent))
