"""Keeps an object's properties from writing files, loading libraries or crashing OpenDSS."""

import re
from collections.abc import Callable
from contextlib import suppress

from appf_uq.base.files import Locate
from appf_uq.grid.script_syntax import Parameter, named
from appf_uq.opendss.binding import Engine, classes, properties_of
from appf_uq.opendss.errors import FeederError
from appf_uq.opendss.reading.network import DEVICES
from appf_uq.opendss.scripts import data_files
from appf_uq.opendss.scripts.files import Files

MAX_CONDUCTORS = 100

_SHAPE_VALUES = ("mult", "pmult", "qmult", "temp")
_LONGEST_WORD = 200
_LIBRARIES = ("usermodel", "userdata", "shaftmodel", "shaftdata", "dynadll", "dynadata")
_SAVING_ACTIONS = {"loadshape": "ds", "tshape": "ds", "priceshape": "ds", "energymeter": "sz"}
_GUARDED = {*_LIBRARIES, *data_files.FILE_PROPERTIES, "debugtrace", "action"}
_COUNTS = re.compile(r"\b(n?ph(?:a|as|ase|ases)?|nconds|windings) *= *(\d{1,30})", re.IGNORECASE)


class Screen:
    """``locate`` finds a file, ``substitute`` expands a variable, ``skip`` notes an omission.

    ``stub`` gives what OpenDSS gets in place of a shape's values.
    """

    def __init__(
        self,
        files: Files,
        locate: Locate,
        substitute: Callable[[str], str],
        skip: Callable[[str], None],
        stub: Callable[[str], str],
    ) -> None:
        self._stub = stub
        self._files, self._locate, self._substitute, self._skip = files, locate, substitute, skip
        self._guarded = {kind: not _GUARDED.isdisjoint(properties_of(kind)) for kind in classes()}

    def properties(self, engine: Engine, kind: str, name: str, rest: str) -> str:
        """The properties without those that touch a file or a library."""
        _check_counts(kind, name, rest)
        if kind == "xycurve":
            rest = _with_count_of_points(engine, name, rest)
        if not (self._guarded.get(kind) or (kind in self._guarded and "file" in rest.lower())):
            return rest
        given = list(named(rest, properties_of(kind)))
        kept = []
        for entry in given:
            value = self._substitute(entry.value[:_LONGEST_WORD]).lower()
            if entry.name in _LIBRARIES and kind == "capcontrol" and value not in ("", "none"):
                raise FeederError(f"{kind}.{name} needs a user library. Use a built-in type.")
            if entry.name in (*_LIBRARIES, "debugtrace", "memorymapping") or (
                entry.name == "action" and value[:1] in _SAVING_ACTIONS.get(kind, "")
            ):
                if value not in ("", "none", "no", "n", "false"):
                    self._skip(f"the {entry.name} of a {kind}")
            elif (kind, entry.name) == ("fuse", "action"):  # This one overruns OpenDSS's memory.
                state = "open " if value.startswith("o") else "closed "
                kept.append(f"State=[{3 * state}]")
            elif entry.name in data_files.FILE_PROPERTIES or data_files.FILE_ARRAY.match(entry.raw):
                if value:
                    kept += self.inline(kind, entry, self._sizes(engine, kind, name, given))
            else:
                kept.append(self._written(kind, entry))
        return " ".join(kept)

    def _written(self, kind: str, entry: Parameter) -> str:
        is_shape = kind in ("loadshape", "tshape") and entry.name in _SHAPE_VALUES
        return str(entry._replace(raw=self._stub(entry.raw)) if is_shape else entry)

    def _sizes(
        self, engine: Engine, kind: str, name: str, given: list[Parameter]
    ) -> dict[str, float]:
        """The properties that decide how a table is read, from this statement or earlier ones."""
        sizes = {}
        for key in {"npts", "numharm", "interval"} & properties_of(kind).keys():
            sizes[key] = float(key == "interval")
            if engine.has(kind, name):
                item = engine.find(f"{kind}.{name.lower()}")
                sizes[key] = item.number(key) if key == "interval" else item.integer(key)
        for entry in given:
            if entry.name in sizes:
                with suppress(ValueError):
                    sizes[entry.name] = float(self._substitute(entry.value))
        return sizes

    def inline(self, kind: str, entry: Parameter, sizes: dict[str, float]) -> list[str]:
        timed = sizes.get("interval") == 0
        arrays = data_files.arrays_of(kind, entry, timed, self._files, self._locate)
        count = min(map(len, arrays.values()))
        written = []
        for key in sizes.keys() & {"npts", "numharm"}:
            if 0 < sizes[key] <= count:
                count = int(sizes[key])
            else:
                written.append(f"{key}={count}")
        for name, values in arrays.items():
            if "]" in (text := values.text(count)):
                raise FeederError(f"The file of {entry.name} holds a ']'. Keep one value a line.")
            written.append(self._written(kind, Parameter(name, f"[{text}]")))
        return written


def sets_actual_values(properties: str, substitute: Callable[[str], str]) -> bool:
    return any(
        entry.name == "useactual" and substitute(entry.value).lower().startswith(("y", "t"))
        for entry in named(properties, properties_of("loadshape"))
    )


def _check_counts(kind: str, name: str, properties: str) -> None:
    """Past these limits OpenDSS overruns its memory."""
    limit = 3 if kind in DEVICES else MAX_CONDUCTORS
    for key, count in _COUNTS.findall(properties.partition("!")[0]):
        if int(count) > limit:
            raise FeederError(f"{kind}.{name} has {key}={count}; the limit is {limit}. Split it.")


def _with_count_of_points(engine: Engine, name: str, properties: str) -> str:
    """Without a count before its values, OpenDSS keeps an empty curve, and crashes on using it."""
    if engine.has("xycurve", name) and engine.find(f"xycurve.{name.lower()}").integer("npts"):
        return properties
    given = list(named(properties, properties_of("xycurve")))
    for entry in given:
        if entry.name in ("npts", "points") or data_files.FILE_ARRAY.match(entry.raw):
            break
        if entry.name in ("xarray", "yarray"):
            count = len(entry.value.replace(",", " ").split())
            return " ".join([f"npts={count}", *(str(e) for e in given if e.name != "npts")])
    return properties
