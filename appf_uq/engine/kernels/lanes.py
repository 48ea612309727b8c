"""A SIMD value for numba: one number per sample of a tile, 64 bytes in all.

LLVM's auto-vectoriser gives up on the short, indirectly addressed loops of a sparse solve, so
kernels say what they mean with this type. LLVM splits it to fit narrower registers.

A tile array has shape (rows, lanes). A complex quantity in slot s takes rows 2s and 2s + 1.
"""

import itertools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin, models, register_model
from numpy.typing import DTypeLike, NDArray

from appf_uq.base.compiling import inline

Array = NDArray[Any]
Lanes = Any
"""A SIMD value in a kernel. Formulas that use no tile array also run on NumPy arrays."""
Phasors = tuple[Lanes, Lanes]

VECTOR_BYTES = 64
_INT32 = ir.IntType(32)
_intrinsic: Callable[..., Callable[..., Any]] = intrinsic  # Callers do not pass ``typing``.


def lane_count(dtype: DTypeLike) -> int:
    return VECTOR_BYTES // np.dtype(dtype).itemsize


def tile_array(*shape: int, dtype: DTypeLike) -> Array:
    """Zeros of shape (*shape, lanes), with each row on a cache line of its own."""
    size = int(np.prod(shape)) * VECTOR_BYTES
    raw = np.zeros(size + VECTOR_BYTES, np.uint8)
    offset = -raw.ctypes.data % VECTOR_BYTES
    return raw[offset : offset + size].view(dtype).reshape(*shape, lane_count(dtype))


class _Vector(types.Type):
    def __init__(self, dtype: Any, count: int) -> None:
        self.dtype, self.count = dtype, count
        super().__init__(f"Lanes({dtype}x{count})")


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: _Vector) -> None:
        element = ir.IntType(1) if vector.dtype == types.boolean else None
        element = element or manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.count))


def _vector_of(array: Any) -> _Vector:
    return _Vector(array.dtype, VECTOR_BYTES * 8 // array.dtype.bitwidth)


def _first_vector(*operands: Any) -> _Vector | None:
    return next((operand for operand in operands if isinstance(operand, _Vector)), None)


def _shuffle(builder: Any, left: Any, right: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(left, right, ir.VectorType(_INT32, len(order))(order))


def _broadcast(context: Any, builder: Any, value: Any, given: Any, wanted: _Vector) -> Any:
    if isinstance(given, _Vector):
        if given.dtype in (wanted.dtype, types.boolean):
            return value
        convert = builder.fpext if wanted.dtype == types.float64 else builder.fptrunc
        return convert(value, context.get_value_type(wanted))
    empty = context.get_value_type(wanted)(ir.Undefined)
    scalar = context.cast(builder, value, given, wanted.dtype)
    first = builder.insert_element(empty, scalar, _INT32(0))
    return _shuffle(builder, first, empty, [0] * wanted.count)


def _row_address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    vectors = builder.bitcast(
        data, context.get_value_type(_vector_of(signature.args[0])).as_pointer()
    )
    row = context.cast(builder, arguments[1], signature.args[1], types.intp)
    return builder.gep(vectors, [row], inbounds=True)


def _call_llvm(builder: Any, name: str, value: Any) -> Any:
    suffix = f"v{value.type.count}{value.type.element.intrinsic_name}"
    kind = ir.FunctionType(value.type, [value.type])
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.{suffix}")
    return builder.call(function, [value])


@_intrinsic
def load(typing: Any, tile: Any, row: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_row_address(context, builder, signature, arguments), align=4)

    return _vector_of(tile)(tile, row), generate


@_intrinsic
def store(typing: Any, tile: Any, row: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        vector = _broadcast(context, builder, arguments[2], value, _vector_of(tile))
        builder.store(vector, _row_address(context, builder, signature, arguments), align=4)

    return types.void(tile, row, value), generate


@_intrinsic
def splat(typing: Any, like: Any, value: Any) -> Any:
    """``value`` in every lane, at the precision of the array or vector ``like``."""
    vector = _first_vector(like) or _vector_of(like)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _broadcast(context, builder, arguments[1], value, vector)

    return vector(like, value), generate


@_intrinsic
def widened(typing: Any, value: Any) -> Any:
    """The same lanes in double precision."""
    wide = _Vector(types.float64, value.count)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _broadcast(context, builder, arguments[0], value, wide)

    return wide(value), generate


@_intrinsic
def width(typing: Any, like: Any) -> Any:
    """The number of lanes, as a constant that the compiler sees."""
    count = (_first_vector(like) or _vector_of(like)).count
    return types.intp(like), lambda context, *_: context.get_constant(types.intp, count)


@_intrinsic
def any_lane(typing: Any, mask: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        bits = builder.bitcast(arguments[0], ir.IntType(mask.count))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return types.boolean(mask), generate


def _transposed(builder: Any, rows: list[Any]) -> list[Any]:
    """log2(n) perfect shuffles of n vectors make their transpose."""
    count, half = len(rows), len(rows) // 2
    zipped = [lane for k in range(half) for lane in (k, k + count)]
    for _ in range(count.bit_length() - 1):
        rows = [
            _shuffle(builder, rows[k], rows[k + half], [lane + shift for lane in zipped])
            for k in range(half)
            for shift in (0, half)
        ]
    return rows


@_intrinsic
def transpose_square(
    typing: Any, source: Any, row: Any, column: Any, target: Any, to_row: Any, to_column: Any
) -> Any:
    """Copy a square between two 2-D arrays, transposed. One is a tile array, and sets the side.

    The tile's rows are given by the first, and the other's by an array, of whose repeated rows the
    first counts. The target may have the lower precision.
    """
    count = _vector_of(target if isinstance(row, types.Array) else source).count

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        def addresses(kind: Any, row_kind: Any, array: Any, rows: Any, left: Any) -> list[Any]:
            if isinstance(row_kind, types.Array):
                listed = context.make_array(row_kind)(context, builder, rows).data
                rows = [builder.load(builder.gep(listed, [left.type(k)])) for k in range(count)]
            else:
                rows = [builder.add(rows, rows.type(k)) for k in range(count)]
            view = context.make_array(kind)(context, builder, array)
            length = builder.extract_value(view.shape, 1)
            pointer = ir.VectorType(context.get_value_type(kind.dtype), count).as_pointer()
            starts = (builder.mul(index, length) for index in rows)
            cells = (builder.gep(view.data, [builder.add(start, left)]) for start in starts)
            return [builder.bitcast(cell, pointer) for cell in cells]

        rows = [builder.load(at, align=4) for at in addresses(source, row, *arguments[:3])]
        if source.dtype != target.dtype:
            narrow = ir.VectorType(context.get_value_type(target.dtype), count)
            rows = [builder.fptrunc(vector, narrow) for vector in rows]
        places = addresses(target, to_row, *arguments[3:])
        for vector, at in reversed(list(zip(_transposed(builder, rows), places, strict=True))):
            builder.store(vector, at, align=4)

    return types.void(source, row, types.intp, target, to_row, types.intp), generate


def minimum(left: Lanes, right: Lanes) -> Lanes:
    return np.minimum(left, right)


def maximum(left: Lanes, right: Lanes) -> Lanes:
    return np.maximum(left, right)


def where(mask: Lanes, chosen: Lanes, other: Lanes) -> Lanes:
    return np.where(mask, chosen, other)


def sqrt(value: Lanes) -> Lanes:
    return np.sqrt(value)


def nearest_integer(value: Lanes) -> Lanes:
    return np.rint(value)


def binary_exponent(value: Lanes) -> Lanes:
    """floor(log2(value)), for a positive value."""
    return np.frexp(value)[1] - 1.0


def power_of_two(exponent: Lanes) -> Lanes:
    """For a whole exponent within the range of single precision."""
    return np.exp2(exponent)


def _define(function: Any, arity: int, emit: Callable[..., Any], *, mask: bool = False) -> None:
    """Give ``function`` a meaning on vectors, with scalar operands broadcast."""

    def operand_type(operands: Any) -> Any:
        return _first_vector(*reversed(operands))  # The mask of ``where`` comes first.

    class Typing(AbstractTemplate):
        key = function

        def generic(self, operands: Any, keywords: Any) -> Any:
            vector = operand_type(operands)
            if vector is None:
                return None
            return (_Vector(types.boolean, vector.count) if mask else vector)(*operands)

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = operand_type(signature.args)
        pairs = zip(arguments, signature.args, strict=True)
        return emit(builder, *(_broadcast(context, builder, *pair, vector) for pair in pairs))

    infer_global(function)(Typing)
    for kinds in itertools.product((_Vector, types.Number, types.Boolean), repeat=arity):
        if _Vector in kinds:
            lower_builtin(function, *kinds)(lower)


def _float_layout(value: Any) -> tuple[Any, Any, Any]:
    """The integer vector type of the same size, the mantissa's width, and the exponent's bias."""
    count = value.type.count
    bits, mantissa, bias = (32, 23, 127) if count == 16 else (64, 52, 1023)
    integers = ir.VectorType(ir.IntType(bits), count)
    return integers, integers([mantissa] * count), integers([bias] * count)


def _emit_binary_exponent(builder: Any, value: Any) -> Any:
    integers, mantissa, bias = _float_layout(value)
    biased = builder.lshr(builder.bitcast(value, integers), mantissa)
    return builder.sitofp(builder.sub(biased, bias), value.type)


def _emit_power_of_two(builder: Any, value: Any) -> Any:
    integers, mantissa, bias = _float_layout(value)
    biased = builder.add(builder.fptosi(value, integers), bias)
    return builder.bitcast(builder.shl(biased, mantissa), value.type)


def _arithmetic(name: str) -> Callable[..., Any]:
    return lambda builder, *operands: getattr(builder, name)(*operands, flags=["contract"])


def _comparison(symbol: str) -> Callable[..., Any]:
    return lambda builder, left, right: builder.fcmp_ordered(symbol, left, right)


def _extreme(symbol: str) -> Callable[..., Any]:
    """Of a NaN and a number, the right operand wins, as in one x86 instruction."""
    return lambda builder, a, b: builder.select(builder.fcmp_ordered(symbol, a, b), a, b)


for _name, _instruction in (("add", "fadd"), ("sub", "fsub"), ("mul", "fmul"), ("truediv", "fdiv")):
    _define(getattr(operator, _name), 2, _arithmetic(_instruction))
    _define(getattr(operator, f"i{_name}"), 2, _arithmetic(_instruction))
for _name, _symbol in (("lt", "<"), ("le", "<="), ("gt", ">"), ("eq", "=="), ("ne", "!=")):
    _define(getattr(operator, _name), 2, _comparison(_symbol), mask=True)
_define(operator.neg, 1, _arithmetic("fneg"))
_define(operator.and_, 2, lambda builder, left, right: builder.and_(left, right))
_define(operator.or_, 2, lambda builder, left, right: builder.or_(left, right))
_define(minimum, 2, _extreme("<"))
_define(maximum, 2, _extreme(">"))
_define(where, 3, lambda builder, *operands: builder.select(*operands))
_define(abs, 1, lambda builder, value: _call_llvm(builder, "fabs", value))
_define(sqrt, 1, lambda builder, value: _call_llvm(builder, "sqrt", value))
_define(nearest_integer, 1, lambda builder, value: _call_llvm(builder, "rint", value))
_define(binary_exponent, 1, _emit_binary_exponent)
_define(power_of_two, 1, _emit_power_of_two)


@inline
def load_phasors(tile: Array, slot: int) -> Phasors:
    return load(tile, 2 * slot), load(tile, 2 * slot + 1)


@inline
def store_phasors(tile: Array, slot: int, real: Lanes, imag: Lanes) -> None:
    store(tile, 2 * slot, real)
    store(tile, 2 * slot + 1, imag)


@inline
def add_phasors(tile: Array, slot: int, real: Lanes, imag: Lanes) -> None:
    store_phasors(tile, slot, load(tile, 2 * slot) + real, load(tile, 2 * slot + 1) + imag)
