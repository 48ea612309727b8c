"""How anything is stored: a named and versioned format, written schemas, JSON beside arrays."""

import json
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Generic, TypeVar

import numpy as np
from numpy.typing import NDArray

from appf_uq.base.files import PathLike, atomically

Arrays = dict[str, NDArray[Any]]
Record = TypeVar("Record")

_SIGNS_OF_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, LookupError, TypeError, ValueError)


class StoredFileError(ValueError):
    """A file is of another kind, too new, too large or damaged."""


@dataclass(frozen=True)
class Format:
    name: str
    version: int
    """The one that is written. All earlier ones are read."""
    remedy: str = ""
    """What to do about a file that is not of this format."""

    @property
    def header(self) -> dict[str, Any]:
        return {"format": self.name, "version": self.version}

    def check(self, path: PathLike, header: Mapping[str, Any]) -> None:
        if header.get("format") != self.name:
            raise StoredFileError(f"{path} is not an {self.name}. {self.remedy}".strip())
        if int(header["version"]) > self.version:
            raise StoredFileError(
                f"{path} has format version {header['version']}, but this appf-uq reads up to "
                f"{self.version}. Upgrade appf-uq."
            )

    @contextmanager
    def reading(self, path: PathLike) -> Iterator[None]:
        """Turns whatever goes wrong in decoding a file into one message."""
        if not Path(path).is_file():
            raise FileNotFoundError(f"There is no file {path}. {self.remedy}".strip())
        try:
            yield
        except (StoredFileError, PermissionError):
            raise
        except (*_SIGNS_OF_DAMAGE, OSError) as error:
            kind = self.name.removeprefix("appf-uq ")
            message = f"{path} is not a {kind}, or is damaged ({error}). {self.remedy}"
            raise StoredFileError(message.strip()) from error

    def write_archive(self, path: PathLike, header: Mapping[str, Any], arrays: Arrays) -> None:
        """One NumPy archive, with no pickle. Arrays in the header are stored beside it."""
        text, inner = to_json({**self.header, **header})
        members: dict[str, Any] = {"header": text, **inner, **arrays}
        with atomically(path) as draft, draft.open("wb") as file:
            np.savez(file, **members)

    def read_archive(self, path: PathLike) -> tuple[dict[str, Any], Arrays]:
        with self.reading(path), open(path, "rb") as file, np.lib.npyio.NpzFile(file) as archive:
            arrays = dict(archive)
            text = arrays.pop("header")
            header = dict(from_json(text.tobytes() if text.ndim else str(text), arrays))
            self.check(path, header)
        return header, arrays


@dataclass(frozen=True)
class Schema(Generic[Record]):
    """The fields under which a record is stored, in their order.

    Files follow this list, never the class. When an attribute is renamed, ``renamed`` leads from
    its stored name to the new one. A field that is added needs a default in the class.
    """

    kind: Callable[..., Record]
    fields: str
    renamed: Mapping[str, str] = field(default_factory=dict)
    optional: str = ""
    """Fields that are stored only where they differ from their default, as fingerprints need."""

    def encode(self, record: Record) -> dict[str, Any]:
        pairs = {n: (getattr(record, n), getattr(self.kind, n)) for n in self.optional.split()}
        used = [n for n, (a, b) in pairs.items() if a is not b and (b is None or a != b)]
        names = self.fields.split() + used
        return {name: getattr(record, self.renamed.get(name, name)) for name in names}

    def decode(self, stored: Mapping[str, Any], **more: Any) -> Record:
        known = [name for name in f"{self.fields} {self.optional}".split() if name in stored]
        return self.kind(**{self.renamed.get(name, name): stored[name] for name in known} | more)


def to_json(content: Any) -> tuple[str, Arrays]:
    """JSON in which ``{"array": name}`` stands for an entry of the arrays."""
    arrays: Arrays = {}

    def plain(value: Any) -> Any:
        if isinstance(value, np.ndarray) and value.dtype.kind in "biufcV":
            arrays[name := f"a{len(arrays)}"] = value
            return {"array": name}
        return value.tolist() if isinstance(value, np.ndarray | np.generic) else list(value)

    return json.dumps(content, default=plain), arrays


def from_json(text: str | bytes, arrays: Arrays) -> Any:
    def restore(table: dict[str, Any]) -> Any:
        name = table.get("array", table.get("__array__"))  # as in surrogates of version 1
        return arrays[name] if isinstance(name, str) else table

    return json.loads(text, object_hook=restore)


def format_name(path: PathLike) -> str | None:
    """That of an archive, if it is one and says so."""
    with suppress(*_SIGNS_OF_DAMAGE, OSError), open(path, "rb") as file:
        text = np.lib.npyio.NpzFile(file)["header"]
        return json.loads(text.tobytes() if text.ndim else str(text)).get("format")
    return None


def prefixed(prefix: str, arrays: Arrays) -> Arrays:
    return {f"{prefix}.{name}": array for name, array in arrays.items()}


def part(arrays: Arrays, prefix: str) -> Arrays:
    """The arrays named ``prefix.item``, by item."""
    start = f"{prefix}."
    return {name[len(start) :]: array for name, array in arrays.items() if name.startswith(start)}
