"""Named tuples that reach a kernel as one pointer.

numba passes a tuple by value, with seven words for each array in it. A circuit has some hundred
arrays, which makes every call slow to compile. A bundle is a table of addresses and shapes, from
which a field is read where it is used.
"""

import ctypes
import struct
from functools import cache
from typing import Any

import numpy as np
from llvmlite import ir
from numba import from_dtype, types
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    NativeValue,
    infer_getattr,
    lower_getattr_generic,
    models,
    register_model,
    unbox,
)

_WORD = ir.IntType(64)
_DATA_OFFSET = object.__basicsize__
"""NumPy's binary interface has an array's address first. ``ctypes.data`` is much slower."""


class BundleType(types.Type):
    def __init__(self, names: tuple[str, ...], kinds: tuple[types.Type, ...]) -> None:
        self.fields, self.words = {}, 0
        for name, kind in zip(names, kinds, strict=True):
            self.fields[name] = kind, self.words
            self.words += kind.words if isinstance(kind, BundleType) else 1 + _axes(kind)
        super().__init__(f"Bundle({dict(zip(names, map(str, kinds), strict=True))})")

    @property
    def mangling_args(self) -> tuple[str, tuple[()]]:
        """numba numbers its symbols, so they need not spell out the fields."""
        return "Bundle", ()


def _axes(kind: types.Type) -> int:
    return kind.ndim if isinstance(kind, types.Array) else 0


class Bundle:
    """Of numbers, arrays in C order, None and other named tuples."""

    def __init__(self, fields: Any) -> None:
        words: list[int] = []
        self._numba_type_ = _type_of(_described(fields, words))
        self._fields, self._words = fields, (ctypes.c_int64 * len(words))(*words)
        self.address = ctypes.addressof(self._words)


def _described(value: Any, words: list[int]) -> Any:
    """Append the value's words, and return what its type depends on."""
    if isinstance(value, np.ndarray):
        if not value.flags.c_contiguous:
            raise TypeError("A kernel takes only arrays in C order.")
        words += ctypes.c_int64.from_address(id(value) + _DATA_OFFSET).value, *value.shape
        return value.dtype, value.ndim
    if isinstance(value, tuple):
        return type(value), tuple([_described(field, words) for field in value])
    if isinstance(value, float | np.floating):
        words += struct.unpack("q", struct.pack("d", value))
        return types.float64
    words.append(int(value or 0))
    if value is None:
        return types.none
    return types.boolean if isinstance(value, bool | np.bool_) else types.int64


@cache
def _type_of(description: Any) -> types.Type:
    if isinstance(description, types.Type):
        return description
    kind, details = description
    if isinstance(kind, np.dtype):
        return types.Array(from_dtype(kind), details, "C")
    return BundleType(kind._fields, tuple(map(_type_of, details)))


@register_model(BundleType)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, bundle: BundleType) -> None:
        super().__init__(manager, bundle, ir.ArrayType(_WORD, bundle.words).as_pointer())


def mark_bundles(function: ir.Function) -> None:
    """Let LLVM read their fields ahead of a loop that may not need them."""
    for argument in function.args:
        words = getattr(argument.type, "pointee", None)
        if isinstance(words, ir.ArrayType) and words.element == _WORD:
            argument.attributes.align, argument.attributes.dereferenceable = 8, 8 * words.count


@unbox(BundleType)
def _unbox(bundle: BundleType, given: Any, context: Any) -> NativeValue:
    number = context.pyapi.object_getattr_string(given, "address")
    address = context.pyapi.long_as_voidptr(number)
    context.pyapi.decref(number)
    return NativeValue(context.builder.bitcast(address, context.context.get_value_type(bundle)))


@infer_getattr
class _Fields(AttributeTemplate):
    key = BundleType

    def generic_resolve(self, bundle: BundleType, name: str) -> types.Type | None:
        return bundle.fields[name][0] if name in bundle.fields else None


@lower_getattr_generic(BundleType)
def _field(context: Any, builder: Any, bundle: BundleType, words: Any, name: str) -> Any:
    kind, first = bundle.fields[name]

    def word(k: int, stored: Any = _WORD) -> Any:
        place = builder.gep(words, [_WORD(0), _WORD(first + k)], inbounds=True)
        value = builder.load(builder.bitcast(place, stored.as_pointer()))
        value.set_metadata("invariant.load", builder.module.add_metadata([]))
        return value

    if isinstance(kind, BundleType):
        start = builder.gep(words, [_WORD(0), _WORD(first)], inbounds=True)
        return builder.bitcast(start, context.get_value_type(kind))
    if kind == types.none:
        return context.get_dummy_value()
    if kind == types.boolean:
        return builder.trunc(word(0), ir.IntType(1))
    if not isinstance(kind, types.Array):
        return word(0, context.get_value_type(kind))
    array, item = context.make_array(kind)(context, builder), context.get_data_type(kind.dtype)
    shape = [word(1 + axis) for axis in range(kind.ndim)]
    strides = [_WORD(context.get_abi_sizeof(item))]
    for length in shape[:0:-1]:
        strides.insert(0, builder.mul(strides[0], length))
    data = word(0, item.as_pointer())
    context.populate_array(
        array, data=data, shape=shape, strides=strides, itemsize=strides[-1], meminfo=None
    )
    return array._getvalue()  # noqa: SLF001 (numba's way to read a structure)
