"""One private OpenDSS engine, reached through its C interface.

This is the library under OpenDSSDirect.py. Calling it directly saves half a second of imports and
gives arrays instead of lists.
"""

import json
import re
import shutil
import tempfile
import threading
import weakref
from collections.abc import Callable, Collection, Iterable
from contextlib import AbstractContextManager, suppress
from functools import cache
from typing import Any

import numpy as np
from dss_python_backend import ffi, lib
from numpy.typing import NDArray

CONTROL_LIMIT_ERROR = 485
WHOLE_MATRIX = 2

_PROCESS_FLAGS = threading.Lock()
_ABANDONED: list[Any] = []
_ARRAYS: dict[str, Any] = {
    "double": (np.float64, np.float64, lib.DSS_Dispose_PDouble),
    "int32_t": (np.int32, np.intp, lib.DSS_Dispose_PInteger),
}


class OpenDSSError(RuntimeError):
    def __init__(self, number: int, message: str) -> None:
        # What comes before the description only names OpenDSS's own routines.
        cause = " ".join(message.rpartition("Error Description:")[2].split())
        cause = cause.removesuffix(" Probable Cause: Error in command string or circuit data")
        super().__init__(cause[:400].rstrip(".!"))
        self.number = number


class Engine(AbstractContextManager["Engine"]):
    """Holds one circuit. ``engine.Solution_Solve()`` calls the C function of that name on it."""

    def __init__(self) -> None:
        scratch = tempfile.mkdtemp(prefix="appf-uq-")
        with _PROCESS_FLAGS:
            # The flag belongs to the process, and with it on a new engine changes directory.
            may_change_directory = lib.DSS_Get_AllowChangeDir()
            lib.DSS_Set_AllowChangeDir(False)
            lib.DSS_Set_AllowForms(False)
            self.context = lib.ctx_New()
            lib.ctx_DSS_Start(self.context, 0)
            lib.ctx_DSS_Set_DataPath(self.context, scratch.encode())
            lib.DSS_Set_AllowChangeDir(may_change_directory)
        self._error = lib.ctx_Error_Get_NumberPtr(self.context)
        self.close = weakref.finalize(
            self, _dispose, self.context, scratch, threading.current_thread()
        )

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __getattr__(self, name: str) -> Callable[..., Any]:
        function, context, error = getattr(lib, "ctx_" + name), self.context, self._error

        def call(*arguments: Any) -> Any:
            result = function(context, *arguments)
            if error[0]:
                raise _take_error(context)
            return _text(result) if isinstance(result, ffi.CData) else result

        setattr(self, name, call)
        return call

    def run(self, command: str) -> None:
        lib.ctx_Text_Set_Command(self.context, command.encode())
        if self._error[0]:
            raise _take_error(self.context)

    def run_all(self, commands: Iterable[str]) -> None:
        for command in commands:
            self.run(command)

    def option(self, name: str) -> str:
        self.run(f"Get {name}")
        return self.Text_Get_Result().strip().lower()

    def names(self, function: str) -> list[str]:
        """The lower-case result of a C function that lists names."""
        return _texts(lambda *out: getattr(lib, "ctx_" + function)(self.context, *out))

    def voltages(self) -> NDArray[np.complex128]:
        """A view of the engine's own vector, ground first. Valid until the buses change."""
        pointer = ffi.new("double**")
        self.YMatrix_getVpointer(pointer)
        size = 16 * (self.Circuit_Get_NumNodes() + 1)
        return np.frombuffer(ffi.buffer(pointer[0], size), np.complex128)

    def inverter_kw(self, indices: list[int]) -> list[float]:
        """The output of the PV systems with these indices."""
        outputs = []
        for index in indices:
            lib.ctx_PVSystems_Set_idx(self.context, index)
            outputs.append(lib.ctx_PVSystems_Get_kW(self.context))
        return outputs

    def inverter_output(self, item: "Item") -> tuple[float, float]:
        """The kW and kvar of a PV system or a battery."""
        if item.kind == "storage":
            return item.number("kw"), item.number("kvar")
        self.PVSystems_Set_idx(item.index)
        return self.PVSystems_Get_kW(), self.PVSystems_Get_kvar()

    def node_slots(self, nodes: Iterable[str]) -> NDArray[np.intp]:
        """Where each of ``nodes`` stands in ``voltages()``."""
        slots = {name: k + 1 for k, name in enumerate(self.names("Circuit_Get_YNodeOrder"))}
        return np.array([slots[node] for node in nodes], np.intp)

    def bus_bases_kv(self) -> dict[str, float]:
        """To neutral, and 0 where there is none."""
        buses, names = lib.Alt_Bus_GetListPtr(self.context), self.names("Circuit_Get_AllBusNames")
        return {
            name: lib.Alt_Bus_Get_kVBase(self.context, buses[k]) for k, name in enumerate(names)
        }

    def drawn_kva(self, items: Iterable["Item"]) -> NDArray[np.complex128]:
        volts = self.voltages()
        return np.array([volts[i.slots()] @ i.currents_a().conj() / 1000 for i in items], complex)

    def all(self, kind: str) -> list["Item"]:
        """The objects of a class in OpenDSS's order, disabled ones too."""
        index = _schema()[kind][0]
        handles = lib.Obj_GetListPointer(self.context, index)
        return [Item(kind, handles[k]) for k in range(lib.Obj_GetCount(self.context, index))]

    def enabled(self, *kinds: str) -> list["Item"]:
        return [item for kind in kinds for item in self.all(kind) if item.integer("enabled")]

    def has(self, kind: str, name: str) -> bool:
        return lib.Obj_GetHandleByName(self.context, _schema()[kind][0], name.encode()) != ffi.NULL

    def find(self, name: str) -> "Item":
        kind, _, short = name.partition(".")
        handle = lib.Obj_GetHandleByName(self.context, _schema()[kind][0], short.encode())
        if handle == ffi.NULL:
            # OpenDSS and Python differ on the lower case of letters beyond ASCII.
            return {item.name: item for item in self.all(kind)}[name]
        return Item(kind, handle)


class Item:
    """An OpenDSS object. Properties go by their lower-case names."""

    __slots__ = ("_indices", "handle", "kind")

    def __init__(self, kind: str, handle: Any) -> None:
        self.kind, self.handle, self._indices = kind, handle, properties_of(kind)

    @property
    def name(self) -> str:
        return f"{self.kind}.{_text(lib.Obj_GetName(self.handle)).lower()}"

    @property
    def index(self) -> int:
        """In its class, from 1."""
        return lib.Obj_GetIdx(self.handle)

    def number(self, name: str) -> float:
        return lib.Obj_GetFloat64(self.handle, self._indices[name])

    def set(self, name: str, value: float) -> None:
        lib.Obj_SetFloat64(self.handle, self._indices[name], value, 0)

    def integer(self, name: str) -> int:
        return lib.Obj_GetInt32(self.handle, self._indices[name])

    def text(self, name: str) -> str:
        pointer = lib.Obj_GetAsString(self.handle, self._indices[name])
        text = _text(pointer)
        lib.DSS_Dispose_String(pointer)
        return text.lower()

    def numbers(self, name: str) -> NDArray[np.float64]:
        return _array("double", lib.Obj_GetFloat64Array, self.handle, self._indices[name])

    def integers(self, name: str) -> NDArray[np.intp]:
        return _array("int32_t", lib.Obj_GetInt32Array, self.handle, self._indices[name])

    def texts(self, name: str) -> list[str]:
        return _texts(lib.Obj_GetStringArray, self.handle, self._indices[name])

    def link(self, name: str) -> "Item | None":
        """The object that a property refers to."""
        handle = lib.Obj_GetObject(self.handle, self._indices[name])
        if handle == ffi.NULL:
            return None
        return Item(_text(lib.Obj_GetClassName(handle)).lower(), handle)

    def given(self, name: str) -> int:
        """0 if the property has its default; else higher the later it was set."""
        return lib.Obj_GetPropSeqPtr(self.handle)[self._indices[name]]

    @property
    def phases(self) -> int:
        return lib.Alt_CE_Get_NumPhases(self.handle)

    @property
    def conductors(self) -> int:
        """Per terminal."""
        return lib.Alt_CE_Get_NumConductors(self.handle)

    @property
    def is_shunt(self) -> bool:
        return bool(lib.Alt_PDE_Get_IsShunt(self.handle))

    def is_open(self, conductor: int = 0, terminal: int = 1) -> bool:
        """Both count from 1. Conductor 0 asks for any."""
        return bool(lib.Alt_CE_IsOpen(self.handle, terminal, conductor))

    def slots(self) -> NDArray[np.intp]:
        """Each conductor's entry of ``Engine.voltages()``."""
        return _array("int32_t", lib.Alt_CE_Get_NodeRef, self.handle)

    def primitive_s(self) -> NDArray[np.complex128]:
        flat = _array("double", lib.Alt_CE_Get_YPrim, self.handle).view(np.complex128)
        return flat.reshape(round(len(flat) ** 0.5), -1).T

    def currents_a(self) -> NDArray[np.complex128]:
        return _array("double", lib.Alt_CE_Get_Currents, self.handle).view(np.complex128)


class Batch:
    """Objects of one class whose properties are set in a single call."""

    _AVOID_FULL_RECALCULATION = 2

    def __init__(self, kind: str, items: list[Item]) -> None:
        self._indices = properties_of(kind)
        self._handles = ffi.new("void*[]", [item.handle for item in items])

    def set(self, name: str, values: NDArray[np.float64]) -> None:
        pointer = ffi.from_buffer("double[]", np.ascontiguousarray(values, np.float64))
        handles, flags = self._handles, self._AVOID_FULL_RECALCULATION
        lib.Batch_SetFloat64Array(handles, len(handles), self._indices[name], pointer, flags)


def loaded_engine(script: str) -> Engine:
    engine, lines = Engine(), script.split("\n")
    engine.run_all(line for line in lines if line and not line.startswith(("!", "SetBusXY")))
    return engine


def classes() -> Collection[str]:
    return _schema().keys()


def properties_of(kind: str) -> dict[str, int]:
    """A class's property names in OpenDSS's order, with their indices."""
    return _schema()[kind][1]


@cache
def vocabulary(what: str) -> tuple[str, ...]:
    """Every ``"Command"`` or ``"Option"``, in the order that decides abbreviations."""
    with Engine() as engine:
        count = getattr(engine, f"DSS_Executive_Get_Num{what}s")()
        word = getattr(engine, f"DSS_Executive_Get_{what}")
        return tuple(word(k + 1).lower() for k in range(count))


def valid_values(error: OpenDSSError) -> list[str]:
    """The choices, if the error is about a value that is none of them."""
    schema = described()
    enums = [*schema["globalEnums"]]
    enums += [each for kind in schema["classes"] for each in kind.get("classEnums", ())]
    if found := re.search(r'Could not match enum \("([^"]*)"\)', str(error)):
        return next((each["names"] for each in enums if each["name"] == found[1]), [])
    if found := re.match(r'(\w+)\..*\.(\w+): ".*" is not a valid value', str(error)):
        kinds = [each for each in schema["classes"] if each["name"] == found[1]]
        for entry in (entry for kind in kinds for entry in kind["properties"]):
            if entry["name"] == found[2] and entry["type"] == "MappedIntEnum":
                own = next(each for each in enums if each["id"] == entry["params"][1])
                return [
                    f"{k} ({name})" for k, name in zip(own["values"], own["names"], strict=True)
                ]
    return []


def described() -> Any:
    with Engine() as engine:
        return json.loads(_text(lib.DSS_ExtractSchema(engine.context, False)))


@cache
def _schema() -> dict[str, tuple[int, dict[str, int]]]:
    return {
        kind["name"].lower(): (
            kind["index"],
            {
                entry["name"].lower(): entry["index"]
                for entry in sorted(kind["properties"], key=lambda entry: entry["index"])
            },
        )
        for kind in described()["classes"]
    }


def _take_error(context: Any) -> OpenDSSError:
    pointer = lib.ctx_Error_Get_NumberPtr(context)
    error = OpenDSSError(pointer[0], _text(lib.ctx_Error_Get_Description(context)))
    pointer[0] = 0
    return error


def _dispose(context: Any, scratch: str, maker: threading.Thread) -> None:
    """The garbage collector may call this on any thread, and a new one can crash OpenDSS."""
    _ABANDONED.append(context)
    if threading.current_thread() in (maker, threading.main_thread()):
        with suppress(IndexError):
            while context := _ABANDONED.pop():
                lib.ctx_DSS_ClearAll(context)
                lib.ctx_Dispose(context)
    shutil.rmtree(scratch, ignore_errors=True)


def _text(pointer: Any) -> str:
    return "" if pointer == ffi.NULL else ffi.string(pointer).decode(errors="replace")


def _array(kind: str, function: Callable[..., None], *arguments: Any) -> NDArray[Any]:
    pointer, sizes = ffi.new(f"{kind}**"), ffi.new("int32_t[4]")
    function(pointer, sizes, *arguments)
    stored, wanted, dispose = _ARRAYS[kind]
    data = ffi.buffer(pointer[0], stored().itemsize * sizes[0])
    values = np.frombuffer(data, stored).astype(wanted)
    dispose(pointer)
    return values


def _texts(function: Callable[..., None], *arguments: Any) -> list[str]:
    pointer, sizes = ffi.new("char***"), ffi.new("int32_t[4]")
    function(pointer, sizes, *arguments)
    values = [_text(pointer[0][k]).lower() for k in range(sizes[0])]
    lib.DSS_Dispose_PPAnsiChar(pointer, sizes[1])
    return values
