"""SIMD vectors for kernels: one number per sample of a tile, 64 bytes in all.

LLVM's auto-vectoriser gives up on the short, indirectly addressed loops of a sparse solve, so
kernels say what they mean with these. LLVM splits them to fit narrower registers.

A tile array has shape (rows, lanes). A complex quantity in slot s takes rows 2s and 2s + 1.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from appf_uq.compiler.kernel import inline
from appf_uq.compiler.library import extreme, intrinsic, real_function
from appf_uq.compiler.memory import View, element_of, moved, read, write
from appf_uq.compiler.values import (
    BITS,
    BODY,
    REAL,
    Value,
    call_llvm,
    compute,
    converted,
    emit,
    operate,
    selected,
    shuffled,
)

Array = NDArray[Any]
Lanes = Any
"""A SIMD value in a kernel. Formulas that use no tile array also run on NumPy arrays."""
Phasors = tuple[Lanes, Lanes]

VECTOR_BYTES = 64
_SHUFFLED_BITS = 128
"""Within this much of a register, any processor interleaves two vectors in one instruction."""


def lane_count(dtype: DTypeLike) -> int:
    return VECTOR_BYTES // np.dtype(dtype).itemsize


def tile_array(*shape: int, dtype: DTypeLike) -> Array:
    """Zeros of shape (*shape, lanes), with each row on a cache line of its own."""
    size = int(np.prod(shape)) * VECTOR_BYTES
    raw = np.zeros(size + VECTOR_BYTES, np.uint8)
    offset = -raw.ctypes.data % VECTOR_BYTES
    return raw[offset : offset + size].view(dtype).reshape(*shape, lane_count(dtype))


def _only_in_kernels(emitter: Callable[..., Any]) -> Callable[..., Any]:
    return intrinsic(emitter)(emitter)


def _vector_like(like: Any) -> Value:
    if isinstance(like, View):
        return Value("", element_of(like.dtype), lane_count(like.dtype))
    return like


def _cell(array: View, index: Any) -> View:
    return View(moved(array.address, index, array.dtype.itemsize), (), array.dtype)


@_only_in_kernels
def width(like: Any) -> int:
    """The number of lanes of a tile array or a vector, as a known value."""
    return _vector_like(like).lanes


@_only_in_kernels
def register_width(like: Any) -> int:
    """The lanes of a part, of which the processor's registers hold at least sixteen."""
    from appf_uq.compiler.machine_code import has_wide_registers

    return width(like) // (1 if has_wide_registers() else 2)


@_only_in_kernels
def splat(like: Any, value: Any) -> Lanes:
    """``value`` in every lane, at the precision of the array or vector ``like``."""
    return converted(value, _vector_like(like).element, _vector_like(like).lanes)


@_only_in_kernels
def widened(value: Value) -> Lanes:
    """The same lanes in double precision."""
    return converted(value, REAL, value.lanes)


@_only_in_kernels
def load_span(array: View, first: Any, count: int) -> Lanes:
    """A known number of consecutive entries of the flattened array."""
    return read(_cell(array, first), count)


@_only_in_kernels
def store_span(array: View, first: Any, value: Value) -> None:
    write(_cell(array, first), value)


@_only_in_kernels
def load(tile: View, row: Any) -> Lanes:
    return load_span(tile, operate(operator.mul, row, width(tile)), width(tile))


@_only_in_kernels
def store(tile: View, row: Any, value: Any) -> None:
    store_span(tile, operate(operator.mul, row, width(tile)), splat(tile, value))


@_only_in_kernels
def prefetch(array: View, index: Any) -> None:
    """Ask for an entry that will soon be read. It may lie past the array's end."""
    BODY.get().declarations["declare void @llvm.prefetch.p0(ptr, i32, i32, i32)"] = None
    emit(f"call void @llvm.prefetch.p0({_cell(array, index).address}, i32 0, i32 3, i32 1)")


@_only_in_kernels
def any_lane(mask: Value) -> Value:
    bits = compute(f"bitcast {mask} to i{mask.lanes}", f"i{mask.lanes}")
    return compute(f"icmp ne {bits}, 0", "i1")


@_only_in_kernels
def least_lane(value: Value) -> Value:
    """Of lanes without a NaN."""
    return converted(call_llvm("vector.reduce.fmin", value, reduces=True), REAL)


@_only_in_kernels
def transposed(rows: Any) -> tuple[Value, ...]:
    """Of as many vectors as each has lanes."""
    count, group = len(rows), _SHUFFLED_BITS // BITS[rows[0].element]
    for _ in range(group.bit_length() - 1):  # Perfect shuffles transpose each small square.
        zipped = [k - k % group + k % group // 2 + count * (k % 2) for k in range(count)]
        rows = tuple(
            shuffled(rows[first + k], rows[first + k + group // 2], [j + half for j in zipped])
            for first in range(0, count, group)
            for k in range(group // 2)
            for half in (0, group // 2)
        )
    while group < count:  # Then ever larger squares change places across the diagonal.
        upper = [k + count - group if k & group else k for k in range(count)]
        rows = tuple(
            shuffled(rows[k & ~group], rows[k | group], [j + (k & group) for j in upper])
            for k in range(count)
        )
        group *= 2
    return rows


@intrinsic(lambda left, right: extreme(operator.lt, right, left))
def minimum(left: Lanes, right: Lanes) -> Lanes:
    """In a kernel, of a NaN and a number the right operand wins, as in one x86 instruction."""
    return np.minimum(left, right)


@intrinsic(lambda left, right: extreme(operator.gt, right, left))
def maximum(left: Lanes, right: Lanes) -> Lanes:
    return np.maximum(left, right)


@intrinsic(selected)
def where(mask: Lanes, chosen: Lanes, other: Lanes) -> Lanes:
    return np.where(mask, chosen, other)


@intrinsic(real_function("sqrt"))
def sqrt(value: Lanes) -> Lanes:
    return np.sqrt(value)


@intrinsic(real_function("rint"))
def nearest_integer(value: Lanes) -> Lanes:
    return np.rint(value)


@intrinsic(real_function("floor"))
def floor(value: Lanes) -> Lanes:
    return np.floor(value)


def _layout(value: Value) -> tuple[Value, int, int]:
    """The integers of the same size, the mantissa's width, and the exponent's bias."""
    mantissa, bias = (52, 1023) if value.element == REAL else (23, 127)
    return Value("", f"i{BITS[value.element]}", value.lanes), mantissa, bias


def _exponent(value: Value) -> Value:
    integers, mantissa, bias = _layout(value)
    bits = compute(f"bitcast {value} to {integers.type}", integers.element, value.lanes)
    whole = operate(operator.sub, operate(operator.rshift, bits, mantissa), bias)
    return converted(whole, value.element, value.lanes)


def _power(value: Value) -> Value:
    integers, mantissa, bias = _layout(value)
    biased = operate(operator.add, converted(value, integers.element, value.lanes), bias)
    bits = operate(operator.lshift, biased, mantissa)
    return compute(f"bitcast {bits} to {value.type}", value.element, value.lanes)


@intrinsic(_exponent)
def binary_exponent(value: Lanes) -> Lanes:
    """floor(log2(value)), for a positive value."""
    return np.frexp(value)[1] - 1.0


@intrinsic(_power)
def power_of_two(exponent: Lanes) -> Lanes:
    """For a whole exponent within the range of its precision."""
    return np.exp2(exponent)


@inline
def load_phasors(tile: Array, slot: int) -> Phasors:
    return load(tile, 2 * slot), load(tile, 2 * slot + 1)


@inline
def prefetch_phasors(tile: Array, slot: int) -> None:
    prefetch(tile, 2 * slot * width(tile))
    prefetch(tile, (2 * slot + 1) * width(tile))


@inline
def store_phasors(tile: Array, slot: int, real: Lanes, imag: Lanes) -> None:
    store(tile, 2 * slot, real)
    store(tile, 2 * slot + 1, imag)


@inline
def add_phasors(tile: Array, slot: int, real: Lanes, imag: Lanes) -> None:
    store_phasors(tile, slot, load(tile, 2 * slot) + real, load(tile, 2 * slot + 1) + imag)


@inline
def times(left: Phasors, right: Phasors) -> Phasors:
    return left[0] * right[0] - left[1] * right[1], left[0] * right[1] + left[1] * right[0]
