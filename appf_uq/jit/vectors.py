"""LLVM's vectors as a type of numba, and two ways to define functions on them."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin, models, register_model

VECTOR_BYTES = 64
_SHUFFLED_BITS = 128
"""Within this much of a register, any processor interleaves two vectors in one instruction."""

Function = TypeVar("Function", bound=Callable[..., Any])


class Vector(types.Type):
    def __init__(self, dtype: types.Type, count: int) -> None:
        self.dtype, self.count = dtype, count
        super().__init__(f"Vector({dtype}x{count})")


@register_model(Vector)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.count))


def vector_like(kind: types.Array | Vector) -> Vector:
    if isinstance(kind, Vector):
        return kind
    return Vector(kind.dtype, 8 * VECTOR_BYTES // kind.dtype.bitwidth)


class Operand(NamedTuple):
    kind: Any
    value: Any


class _VolatileStore(ir.StoreInstr):
    """Otherwise LLVM makes a masked store of a blend, which is very slow on AMD's processors."""

    def descr(self, text: list[str]) -> None:
        super().descr(text)
        text[-1] = text[-1].replace("store", "store volatile", 1)


class Emitter(NamedTuple):
    """Writes the instructions of one call."""

    context: Any
    builder: Any

    def offset(self, number: Operand | int, factor: int = 1) -> Any:
        if isinstance(number, int):
            return cgutils.intp_t(number)
        value = self.context.cast(self.builder, number.value, number.kind, types.intp)
        return self.builder.mul(value, value.type(factor), flags=["nsw"])

    def array(self, array: Operand) -> Any:
        return self.context.make_array(array.kind)(self.context, self.builder, array.value)

    def converted(self, operand: Operand, wanted: Vector) -> Any:
        """A scalar is repeated in all lanes. A mask stays as it is."""
        if isinstance(operand.kind, Vector):
            is_mask = operand.kind.dtype == types.boolean
            return operand.value if is_mask else self.resized(operand.value, wanted)
        scalar = self.context.cast(self.builder, operand.value, operand.kind, wanted.dtype)
        empty = self.context.get_value_type(wanted)(ir.Undefined)
        first = self.builder.insert_element(empty, scalar, self.offset(0))
        return self._shuffled(first, first, [0] * wanted.count)

    def resized(self, reals: Any, wanted: Vector) -> Any:
        kind = self.context.get_value_type(wanted)
        if isinstance(wanted.dtype, types.Integer):
            return self.builder.fptosi(reals, kind)
        resize = self.builder.fpext if wanted.dtype == types.float64 else self.builder.fptrunc
        return resize(reals, kind)

    def _address(self, array: Operand, first: Any, count: int) -> Any:
        if array.kind.layout != "C":
            raise TypeError("Lanes are read from arrays in C order only.")
        view = self.array(array)
        if self.context.enable_boundscheck:
            room = self.builder.sub(view.nitems, self.offset(count - 1))
            cgutils.do_boundscheck(self.context, self.builder, first, room)
        vector = self.context.get_value_type(Vector(array.kind.dtype, count))
        address = self.builder.gep(view.data, [first], inbounds=True)
        return self.builder.bitcast(address, vector.as_pointer())

    def load(self, array: Operand, first: Any, count: int) -> Any:
        return self.builder.load(self._address(array, first, count), align=1)

    def store(self, array: Operand, first: Any, operand: Operand, count: int) -> None:
        value = self.converted(operand, Vector(array.kind.dtype, count))
        stored = self.builder.store(value, self._address(array, first, count), align=1)
        stored.__class__ = _VolatileStore

    def store_vector(self, array: Operand, first: Any, reals: Any) -> None:
        value = self.resized(reals, Vector(array.kind.dtype, reals.type.count))
        self.builder.store(value, self._address(array, first, reals.type.count), align=1)

    def cells(self, table: Operand, rows: Operand, column: Operand, like: Vector) -> list[Any]:
        """For each lane k, the flat index of ``table[rows[k], column]``."""
        builder, length = self.builder, self.builder.extract_value(self.array(table).shape, 1)
        listed = [self.load(rows, self.offset(k), 1) for k in range(like.count)]
        starts = [builder.mul(builder.bitcast(row, length.type), length) for row in listed]
        return [builder.add(start, self.offset(column)) for start in starts]

    def _shuffled(self, left: Any, right: Any, order: list[int]) -> Any:
        picks = ir.VectorType(ir.IntType(32), len(order))(order)
        return self.builder.shuffle_vector(left, right, picks)

    def transposed(self, rows: list[Any]) -> list[Any]:
        """Of as many vectors as each has lanes."""
        count = len(rows)
        group = _SHUFFLED_BITS * count // (8 * VECTOR_BYTES)
        for _ in range(group.bit_length() - 1):  # Perfect shuffles transpose each small square.
            zipped = [k - k % group + k % group // 2 + count * (k % 2) for k in range(count)]
            rows = [
                self._shuffled(rows[k], rows[k + group // 2], [j + half for j in zipped])
                for first in range(0, count, group)
                for k in range(first, first + group // 2)
                for half in (0, group // 2)
            ]
        while group < count:  # Then ever larger squares change places across the diagonal.
            upper = [k + count - group if k & group else k for k in range(count)]
            rows = [
                self._shuffled(rows[k & ~group], rows[k | group], [j + (k & group) for j in upper])
                for k in range(count)
            ]
            group *= 2
        return rows


def call_llvm(builder: Any, name: str, result: Any, values: list[Any], fast: Any = ()) -> Any:
    kind = ir.FunctionType(result, [value.type for value in values])
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}")
    return builder.call(function, values, fastmath=fast)


def declare(function: Any, signature_of: Callable[..., Any]) -> None:
    """Tell numba a function's signature for any types of arguments, or None where it has none."""

    class Typing(AbstractTemplate):
        key = function

        def generic(self, kinds: Any, keywords: Any) -> Any:
            return signature_of(*kinds)

    infer_global(function, types.Function(Typing))


def primitive(result_of: Callable[..., Any]) -> Callable[[Any], Callable[..., Any]]:
    """For a function that only kernels call. Its body gets an Emitter, and then the Operands."""

    def define(function: Any) -> Callable[..., Any]:
        @lower_builtin(function, types.VarArg(types.Any))
        def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return function(Emitter(context, builder), *map(Operand, signature.args, values))

        declare(function, lambda *kinds: result_of(*kinds)(*kinds))
        return function

    return define


def _common(*kinds: types.Type) -> Vector | None:
    """The widest vector. Between two scalars, a mask chooses in the precision of its lanes."""
    vectors = [kind for kind in kinds if isinstance(kind, Vector)]
    reals = [vector for vector in vectors if vector.dtype != types.boolean]
    if reals or not vectors:
        return max(reals, key=lambda vector: vector.dtype.bitwidth, default=None)
    if len(kinds) < 3:
        return vectors[0]
    return Vector(types.float32 if vectors[0].count == 16 else types.float64, vectors[0].count)


def elementwise(
    instruction: Callable[..., Any], arity: int, *, compares: bool = False
) -> Callable[[Function], Function]:
    """Give a function a meaning on vectors. A scalar operand stands for all lanes."""

    def signature_of(*kinds: types.Type) -> Any:
        if (vector := _common(*kinds)) is None:
            return None
        return (Vector(types.boolean, vector.count) if compares else vector)(*kinds)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        emit, vector = Emitter(context, builder), _common(*signature.args)
        assert vector
        operands = map(Operand, signature.args, values)
        return instruction(builder, *(emit.converted(operand, vector) for operand in operands))

    def define(function: Function) -> Function:
        declare(function, signature_of)
        for kinds in itertools.product((Vector, types.Number, types.Boolean), repeat=arity):
            if Vector in kinds:
                lower_builtin(function, *kinds)(lower)
        return function

    return define
