"""The numbers of a running kernel, and the LLVM instructions that compute with them.

A value is either known while translating, as any Python object, or a ``Value``. Scalars are
booleans, 64-bit integers and doubles, and round as Python's do. Vectors may fuse multiply and add.
"""

import operator
import struct
from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

BOOLEAN, INTEGER, REAL = "i1", "i64", "double"
BITS = {"i1": 1, "i8": 8, "i16": 16, "i32": 32, "i64": 64, "float": 32, "double": 64}
"""LLVM's types of numbers, in the order in which an operation promotes them."""
_RANK = list(BITS).index


@dataclass(frozen=True)
class Value:
    name: str
    element: str
    lanes: int = 0
    """0 for a scalar."""

    @property
    def type(self) -> str:
        return f"<{self.lanes} x {self.element}>" if self.lanes else self.element

    @property
    def is_real(self) -> bool:
        return self.element in ("float", "double")

    def __str__(self) -> str:
        return f"{self.type} {self.name}"


@dataclass
class Body:
    """The instructions of one function."""

    declarations: dict[str, None]
    """Of LLVM's own functions, shared by the whole module."""
    lines: list[str] = field(default_factory=list)


BODY = ContextVar[Body]("body")


def emit(instruction: str) -> None:
    BODY.get().lines.append(instruction)


def compute(instruction: str, element: str, lanes: int = 0) -> Value:
    result = Value(f"%v{len(BODY.get().lines)}", element, lanes)
    emit(f"{result.name} = {instruction}")
    return result


def dynamic(number: Any) -> Value:
    if isinstance(number, Value):
        return number
    if isinstance(number, bool):
        return Value(str(number).lower(), BOOLEAN)
    if isinstance(number, float):
        return Value("0x" + struct.pack(">d", number).hex(), REAL)
    return Value(str(operator.index(number)), INTEGER)


def converted(number: Any, element: str, lanes: int = 0, *, signed: bool = True) -> Value:
    """As another type, with a scalar repeated in all ``lanes``. Reals are cut towards zero."""
    value = dynamic(number)
    wanted = Value("poison", element, value.lanes)
    if element == BOOLEAN != value.element:
        value = operate(operator.ne, value, 0)
    elif element != value.element:
        signed, grows = signed and value.element != BOOLEAN, BITS[element] > BITS[value.element]
        if value.is_real:
            name = ("fpext" if grows else "fptrunc") if wanted.is_real else "fptosi"
        elif wanted.is_real:
            name = "sitofp" if signed else "uitofp"
        else:
            name = ("sext" if signed else "zext") if grows else "trunc"
        value = compute(f"{name} {value} to {wanted.type}", element, value.lanes)
        if name == "fptosi":  # Out of range it gives any number, and no licence to the optimiser.
            value = compute(f"freeze {value}", element, value.lanes)
    if value.lanes not in (0, lanes):
        raise TypeError(f"{value.type} does not have {lanes} lanes")
    if value.lanes == lanes:
        return value
    first = compute(f"insertelement <1 x {element}> poison, {value}, i32 0", element, 1)
    return shuffled(first, first, [0] * lanes)


def promoted(number: Any, like: Value) -> Value:
    """The same, where no digits may be lost but those beyond a vector's precision."""
    value = dynamic(number)
    if _RANK(value.element) > _RANK(like.element) and not (like.lanes and like.is_real):
        raise TypeError(f"{value.type} does not fit where {like.type} was before")
    return converted(value, like.element, like.lanes)


def shuffled(left: Value, right: Value, order: list[int]) -> Value:
    picks = f"<{len(order)} x i32> <{', '.join(f'i32 {k}' for k in order)}>"
    return compute(f"shufflevector {left}, {right}, {picks}", left.element, len(order))


def alike(*numbers: Any, least: str = BOOLEAN) -> list[Value]:
    """In their common type. Beside a vector, a scalar takes its type."""
    values = [dynamic(number) for number in numbers]
    deciding = [value for value in values if value.lanes] or [*values, Value("", least)]
    widest = max(deciding, key=lambda value: _RANK(value.element))
    return [converted(value, widest.element, widest.lanes) for value in values]


def selected(condition: Any, chosen: Any, other: Any) -> Value:
    condition, (chosen, other) = dynamic(condition), alike(chosen, other)
    if condition.lanes and not chosen.lanes:  # A vector is 64 bytes long.
        element = "float" if condition.lanes == 16 else REAL
        chosen, other = (converted(each, element, condition.lanes) for each in (chosen, other))
    return compute(f"select {condition}, {chosen}, {other}", chosen.element, chosen.lanes)


def call_llvm(name: str, value: Value, *, reduces: bool = False) -> Value:
    result = Value("", value.element, 0 if reduces else value.lanes)
    suffix = f"v{value.lanes}" * bool(value.lanes) + f"{'if'[value.is_real]}{BITS[value.element]}"
    function = f"{result.type} @llvm.{name}.{suffix}"
    BODY.get().declarations[f"declare {function}({value.type})"] = None
    return compute(f"call {'nnan nsz ' * reduces}{function}({value})", value.element, result.lanes)


Operator = Callable[[Any, Any], Any]

_INSTRUCTIONS: dict[Operator, tuple[str, str]] = {
    operator.add: ("add nsw", "fadd"),
    operator.sub: ("sub nsw", "fsub"),
    operator.mul: ("mul nsw", "fmul"),
    operator.truediv: ("", "fdiv"),
    operator.and_: ("and", ""),
    operator.or_: ("or", ""),
    operator.xor: ("xor", ""),
    operator.lshift: ("shl", ""),
    operator.rshift: ("ashr", ""),
    operator.floordiv: ("sdiv", ""),
    operator.lt: ("icmp slt", "fcmp olt"),
    operator.le: ("icmp sle", "fcmp ole"),
    operator.gt: ("icmp sgt", "fcmp ogt"),
    operator.ge: ("icmp sge", "fcmp oge"),
    operator.eq: ("icmp eq", "fcmp oeq"),
    operator.ne: ("icmp ne", "fcmp une"),
}
"""For integers and for reals."""
_LEAST = dict.fromkeys((operator.and_, operator.or_, operator.xor), BOOLEAN)
_LEAST[operator.truediv] = REAL


def operate(function: Operator, left: Any, right: Any) -> Value:
    halves = isinstance(right, int) and right > 0 and right.bit_count() == 1
    if halves and function is operator.mod:
        return operate(operator.and_, left, right - 1)
    if halves and function is operator.floordiv:
        return operate(operator.rshift, left, right.bit_length() - 1)
    if function is operator.mod:
        whole = operate(operator.mul, operate(operator.floordiv, left, right), right)
        return operate(operator.sub, left, whole)
    left, right = alike(left, right, least=_LEAST.get(function, INTEGER))
    if not (instruction := _INSTRUCTIONS[function][left.is_real]):
        raise TypeError(f"{function.__name__} does not take {left.type}")
    if "cmp" in instruction:
        return compute(f"{instruction} {left}, {right.name}", BOOLEAN, left.lanes)
    flags = " contract" if left.lanes and left.is_real else ""
    result = compute(f"{instruction}{flags} {left}, {right.name}", left.element, left.lanes)
    if function is operator.floordiv:  # by a positive number
        overshoots = operate(operator.gt, operate(operator.mul, result, right), left)
        return operate(operator.sub, result, overshoots)
    return result
