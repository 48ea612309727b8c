"""What a kernel sees of NumPy's arrays and records, and of its own arguments.

No index is checked, and none may be negative.
"""

import operator
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from appf_uq.compiler.values import (
    BOOLEAN,
    INTEGER,
    REAL,
    Value,
    compute,
    converted,
    emit,
    operate,
)


class Complex(NamedTuple):
    real: Any
    imag: Any

    def conjugate(self) -> "Complex":
        return Complex(self.real, -self.imag)


class View(NamedTuple):
    """An array in C order. With no shape it is one number or record."""

    address: Value
    shape: tuple[Any, ...]
    dtype: np.dtype[Any]


def element_of(dtype: np.dtype[Any]) -> str:
    if dtype.kind == "f":
        return "float" if dtype.itemsize == 4 else REAL
    return f"i{8 * dtype.itemsize}"


def moved(address: Value, count: Any, size: int) -> Value:
    steps = converted(count, INTEGER)
    return compute(f"getelementptr [{size} x i8], {address}, {steps}", "ptr")


def indexed(array: View, index: Any) -> View:
    """The first axes are taken by integers, of which the last may be a slice with no step."""
    if isinstance(index, str):
        return field_of(array, index)
    indices = list(index) if isinstance(index, tuple) else [index]
    if len(indices) > len(array.shape):
        raise TypeError(f"an array of {len(array.shape)} axes takes no {len(indices)} indices")
    shape = rest = array.shape[len(indices) :]
    if isinstance(part := indices[-1], slice):
        indices[-1] = part.start or 0
        stop = array.shape[len(indices) - 1] if part.stop is None else part.stop
        shape = (operate(operator.sub, stop, indices[-1]), *rest)
    if any(isinstance(k, int) and k < 0 for k in indices):
        raise TypeError("an index may not be negative")
    flat = indices[0]
    for k, length in zip(indices[1:], array.shape[1:], strict=False):
        flat = operate(operator.add, operate(operator.mul, flat, length), k)
    flat = reduce(lambda count, length: operate(operator.mul, count, length), rest, flat)
    return View(moved(array.address, flat, array.dtype.itemsize), shape, array.dtype)


def field_of(record: View, name: str) -> View:
    fields: Any = record.dtype.fields
    dtype, offset = fields[name][:2]
    return View(moved(record.address, offset, 1), dtype.shape, dtype.base)


def _parts(place: View) -> list[View]:
    half = np.dtype(f"f{place.dtype.itemsize // 2}")
    return [View(moved(place.address, k, half.itemsize), (), half) for k in (0, 1)]


def read(place: View, lanes: int = 0) -> Any:
    """The number at a place, or a vector from there on. An array or a record stays as it is."""
    if place.shape or place.dtype.names:
        return place
    if place.dtype.kind == "c":
        return Complex(*map(read, _parts(place)))
    stored = Value("", element_of(place.dtype), lanes)
    value = compute(f"load {stored.type}, {place.address}, align 1", stored.element, lanes)
    scalar = {"b": BOOLEAN, "f": REAL}.get(place.dtype.kind, INTEGER)
    return value if lanes else converted(value, scalar, signed=place.dtype.kind != "u")


def write(place: View, number: Any) -> None:
    if place.shape or place.dtype.names:
        raise TypeError("only numbers can be assigned, one at a time")
    if place.dtype.kind == "c":
        for part, value in zip(_parts(place), (number.real, number.imag), strict=True):
            write(part, value)
        return
    value = converted(number, element_of(place.dtype), getattr(number, "lanes", 0))
    # Otherwise LLVM makes a masked store of a blend, which is very slow on AMD's processors.
    emit(f"store {'volatile ' * bool(value.lanes)}{value}, {place.address}, align 1")


@dataclass(frozen=True)
class Argument:
    """A number or an array that the caller has described in a block of 8-byte words.

    It is fetched where it is used, so that passing a large named tuple on costs nothing.
    """

    word: int
    dtype: np.dtype[Any]
    axes: int

    def fetched(self) -> Any:
        def word(k: int, element: str) -> Value:
            place = moved(Value("%arguments", "ptr"), self.word + k, 8)
            return compute(f"load {element}, {place}, !invariant.load !{{}}", element)

        if self.axes:
            shape = tuple(word(1 + axis, INTEGER) for axis in range(self.axes))
            return View(word(0, "ptr"), shape, self.dtype)
        value = word(0, REAL if self.dtype.kind == "f" else INTEGER)
        return converted(value, BOOLEAN) if self.dtype.kind == "b" else value
