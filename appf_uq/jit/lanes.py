"""SIMD vectors for kernels: one number per sample of a tile, 64 bytes in all.

LLVM's auto-vectoriser gives up on the short, indirectly addressed loops of a sparse solve, so
kernels say what they mean with these. LLVM splits them to fit narrower registers.

A tile array has shape (rows, lanes). A complex quantity in slot s takes rows 2s and 2s + 1.
"""

import operator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numpy.typing import DTypeLike, NDArray

from appf_uq.jit.kernel import inline
from appf_uq.jit.vectors import (
    VECTOR_BYTES,
    Emitter,
    Vector,
    call_llvm,
    elementwise,
    primitive,
    vector_like,
)

Array = NDArray[Any]
Lanes = Any
"""A SIMD value in a kernel. Formulas that use no tile array also run on NumPy arrays."""
Phasors = tuple[Lanes, Lanes]


def lane_count(dtype: DTypeLike) -> int:
    return VECTOR_BYTES // np.dtype(dtype).itemsize


def tile_array(*shape: int, dtype: DTypeLike) -> Array:
    """Zeros of shape (*shape, lanes), with each row on a cache line of its own."""
    size = int(np.prod(shape)) * VECTOR_BYTES
    raw = np.zeros(size + VECTOR_BYTES, np.uint8)
    offset = -raw.ctypes.data % VECTOR_BYTES
    return raw[offset : offset + size].view(dtype).reshape(*shape, lane_count(dtype))


@primitive(lambda like: types.intp)
def width(emit: Emitter, like: Any) -> Any:
    """The number of lanes of a tile array or a vector."""
    return emit.offset(vector_like(like.kind).count)


@primitive(lambda like, value: vector_like(like))
def splat(emit: Emitter, like: Any, value: Any) -> Any:
    """``value`` in every lane, at the precision of the array or vector ``like``."""
    return emit.converted(value, vector_like(like.kind))


@primitive(lambda value: Vector(types.float64, value.count))
def widened(emit: Emitter, value: Any) -> Any:
    """The same lanes in double precision."""
    return emit.converted(value, Vector(types.float64, value.kind.count))


@primitive(lambda array, first, like: Vector(array.dtype, vector_like(like).count))
def load_span(emit: Emitter, array: Any, first: Any, like: Any) -> Any:
    """Consecutive entries of the flattened array, as many as ``like`` has lanes."""
    return emit.load(array, emit.offset(first), vector_like(like.kind).count)


@primitive(lambda array, first, value: types.none)
def store_span(emit: Emitter, array: Any, first: Any, value: Any) -> None:
    emit.store(array, emit.offset(first), value, value.kind.count)


@primitive(lambda tile, row: vector_like(tile))
def load(emit: Emitter, tile: Any, row: Any) -> Any:
    lanes = vector_like(tile.kind).count
    return emit.load(tile, emit.offset(row, lanes), lanes)


@primitive(lambda tile, row, value: types.none)
def store(emit: Emitter, tile: Any, row: Any, value: Any) -> None:
    lanes = vector_like(tile.kind).count
    emit.store(tile, emit.offset(row, lanes), value, lanes)


@primitive(lambda array, index: array.dtype)
def entry(emit: Emitter, array: Any, index: Any) -> Any:
    """Of the flattened array. It spares an inner loop the test for a negative index."""
    return emit.builder.extract_element(emit.load(array, emit.offset(index), 1), emit.offset(0))


@primitive(lambda array, index, value: types.none)
def set_entry(emit: Emitter, array: Any, index: Any, value: Any) -> None:
    emit.store(array, emit.offset(index), value, 1)


@primitive(lambda array, index: types.none)
def prefetch(emit: Emitter, array: Any, index: Any) -> None:
    """Ask for an entry that will soon be read. It may lie past the array's end."""
    address = emit.builder.gep(emit.array(array).data, [emit.offset(index)])
    hints = [ir.IntType(32)(hint) for hint in (0, 3, 1)]  # for reading, keep close, data
    arguments = [emit.builder.bitcast(address, cgutils.voidptr_t), *hints]
    call_llvm(emit.builder, "prefetch.p0", ir.VoidType(), arguments)


@primitive(lambda mask: types.boolean)
def any_lane(emit: Emitter, mask: Any) -> Any:
    bits = emit.builder.bitcast(mask.value, ir.IntType(mask.kind.count))
    return emit.builder.icmp_unsigned("!=", bits, bits.type(0))


@primitive(lambda lanes: lanes.dtype)
def least_lane(emit: Emitter, lanes: Any) -> Any:
    """Of lanes without a NaN."""
    name = f"vector.reduce.fmin.{_suffix(lanes.value)}"
    return call_llvm(emit.builder, name, lanes.value.type.element, [lanes.value], ("nnan", "nsz"))


@primitive(lambda table, rows, column, tile, first: types.none)
def read_square(emit: Emitter, table: Any, rows: Any, column: Any, tile: Any, first: Any) -> None:
    """tile[first + j, k] = table[rows[k], column + j], for all lanes j and k."""
    vector = vector_like(tile.kind)
    by_sample = [
        emit.load(table, at, vector.count) for at in emit.cells(table, rows, column, vector)
    ]
    narrowed = [emit.resized(each, vector) for each in by_sample]
    for j, row in enumerate(emit.transposed(narrowed)):
        at = emit.builder.add(emit.offset(first, vector.count), emit.offset(j * vector.count))
        emit.store_vector(tile, at, row)


@primitive(lambda tile, table, rows, column: types.none)
def write_square(emit: Emitter, tile: Any, table: Any, rows: Any, column: Any) -> None:
    """table[rows[k], column + j] = tile[j, k]. Of repeated rows the first counts."""
    vector = vector_like(tile.kind)
    square = [
        emit.load(tile, emit.offset(j * vector.count), vector.count) for j in range(vector.count)
    ]
    pairs = zip(emit.cells(table, rows, column, vector), emit.transposed(square), strict=True)
    for at, row in reversed(list(pairs)):
        emit.store_vector(table, at, row)


def _suffix(value: Any) -> str:
    return f"v{value.type.count}{value.type.element.intrinsic_name}"


def _from_llvm(name: str) -> Any:
    return lambda builder, x: call_llvm(builder, f"{name}.{_suffix(x)}", x.type, [x])


def _extreme(symbol: str) -> Any:
    return lambda builder, a, b: builder.select(builder.fcmp_ordered(symbol, a, b), a, b)


def _layout(value: Any) -> tuple[Any, Any, Any]:
    """The integers of the same size, the mantissa's width, and the exponent's bias."""
    count, single = value.type.count, value.type.element == ir.FloatType()
    bits, mantissa, bias = (32, 23, 127) if single else (64, 52, 1023)
    integers = ir.VectorType(ir.IntType(bits), count)
    return integers, integers([mantissa] * count), integers([bias] * count)


def _exponent(builder: Any, value: Any) -> Any:
    integers, mantissa, bias = _layout(value)
    biased = builder.ashr(builder.bitcast(value, integers), mantissa)
    return builder.sitofp(builder.sub(biased, bias), value.type)


def _power(builder: Any, value: Any) -> Any:
    integers, mantissa, bias = _layout(value)
    biased = builder.add(builder.fptosi(value, integers), bias)
    return builder.bitcast(builder.shl(biased, mantissa), value.type)


@elementwise(_extreme("<"), 2)
def minimum(left: Lanes, right: Lanes) -> Lanes:
    """In a kernel, of a NaN and a number the right operand wins, as in one x86 instruction."""
    return np.minimum(left, right)


@elementwise(_extreme(">"), 2)
def maximum(left: Lanes, right: Lanes) -> Lanes:
    return np.maximum(left, right)


@elementwise(ir.IRBuilder.select, 3)
def where(mask: Lanes, chosen: Lanes, other: Lanes) -> Lanes:
    return np.where(mask, chosen, other)


@elementwise(_from_llvm("sqrt"), 1)
def sqrt(value: Lanes) -> Lanes:
    return np.sqrt(value)


@elementwise(_from_llvm("rint"), 1)
def nearest_integer(value: Lanes) -> Lanes:
    return np.rint(value)


@elementwise(_from_llvm("floor"), 1)
def floor(value: Lanes) -> Lanes:
    return np.floor(value)


@elementwise(_exponent, 1)
def binary_exponent(value: Lanes) -> Lanes:
    """floor(log2(value)), for a positive value."""
    return np.frexp(value)[1] - 1.0


@elementwise(_power, 1)
def power_of_two(exponent: Lanes) -> Lanes:
    """For a whole exponent within the range of its precision."""
    return np.exp2(exponent)


def _arithmetic(name: str) -> Any:
    """A product and a sum may fuse."""
    return lambda builder, *operands: getattr(builder, name)(*operands, flags=["contract"])


def _comparison(symbol: str) -> Any:
    compare = ir.IRBuilder.fcmp_unordered if symbol == "!=" else ir.IRBuilder.fcmp_ordered
    return lambda builder, left, right: compare(builder, symbol, left, right)


for _name, _code in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    elementwise(_arithmetic(_code), 2)(getattr(operator, _name))
    elementwise(_arithmetic(_code), 2)(getattr(operator, f"i{_name}"))
for _name, _code in {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}.items():
    elementwise(_comparison(_code), 2, compares=True)(getattr(operator, _name))
elementwise(_arithmetic("fneg"), 1)(operator.neg)
elementwise(ir.IRBuilder.and_, 2)(operator.and_)
elementwise(ir.IRBuilder.or_, 2)(operator.or_)
elementwise(_from_llvm("fabs"), 1)(abs)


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
    store(tile, 2 * slot, load(tile, 2 * slot) + real)
    store(tile, 2 * slot + 1, load(tile, 2 * slot + 1) + imag)


@inline
def times(left: Phasors, right: Phasors) -> Phasors:
    return left[0] * right[0] - left[1] * right[1], left[0] * right[1] + left[1] * right[0]
