"""What Python's operators and built-in functions mean in a kernel."""

import math
import operator
from collections.abc import Callable, Iterator
from functools import reduce
from typing import Any, NamedTuple, TypeVar

from appf_uq.compiler.memory import Complex, View
from appf_uq.compiler.values import (
    INTEGER,
    REAL,
    Operator,
    Value,
    call_llvm,
    converted,
    operate,
    selected,
)

Function = TypeVar("Function", bound=Callable[..., Any])

INTRINSICS: dict[Any, Callable[..., Any]] = {}
"""For functions that are not translated: what emits their instructions."""


class Span(NamedTuple):
    """A range whose ends are not known yet."""

    start: Any
    stop: Any
    step: int = 1


def intrinsic(emitter: Callable[..., Any]) -> Callable[[Function], Function]:
    """In a kernel, ``emitter`` stands for the function."""

    def register(function: Function) -> Function:
        INTRINSICS[function] = emitter
        return function

    return register


def leaves(value: Any) -> Iterator[Any]:
    if isinstance(value, tuple):
        for part in value:
            yield from leaves(part)
    else:
        yield value


def rebuilt(value: Any, change: Callable[[Any], Any]) -> Any:
    """The same nest of tuples, with each leaf changed."""
    if not isinstance(value, tuple):
        return change(value)
    return tuple.__new__(type(value), [rebuilt(part, change) for part in value])


def is_known(value: Any) -> bool:
    return not any(isinstance(leaf, Value) for leaf in leaves(value))


def apply(function: Operator, left: Any, right: Any) -> Any:
    if function in (operator.is_, operator.is_not):
        return function(left, right)
    if not any(isinstance(each, Complex | complex) for each in (left, right)):
        return function(left, right) if is_known((left, right)) else operate(function, left, right)
    if function is operator.mul and not isinstance(left, Complex | complex):
        left, right = right, left
    if function is operator.mul and not isinstance(right, Complex | complex):
        return Complex(apply(function, left.real, right), apply(function, left.imag, right))
    (a, b), (c, d) = (
        (z.real, z.imag) if isinstance(z, Complex | complex) else (z, 0.0) for z in (left, right)
    )
    if function is operator.mul:
        ac, bd, ad, bc = (apply(function, *pair) for pair in ((a, c), (b, d), (a, d), (b, c)))
        return Complex(apply(operator.sub, ac, bd), apply(operator.add, ad, bc))
    if function not in (operator.add, operator.sub):
        raise TypeError(f"{function.__name__} does not take complex numbers")
    return Complex(apply(function, a, c), apply(function, b, d))


def extreme(beats: Operator, *numbers: Any) -> Value:
    """Of a NaN and a number the earlier wins, as in Python."""
    return reduce(lambda best, k: selected(operate(beats, k, best), k, best), numbers)


def _folded(function: Callable[..., Any], emitter: Callable[..., Any]) -> None:
    INTRINSICS[function] = lambda *given: (function if is_known(given) else emitter)(*given)


def real_function(name: str) -> Callable[[Value], Value]:
    return lambda x: call_llvm(name, x if x.is_real else converted(x, REAL))


def _magnitude(x: Value) -> Value:
    if x.is_real:
        return call_llvm("fabs", x)
    return extreme(operator.gt, x, operate(operator.sub, 0, x))


_folded(min, lambda *numbers: extreme(operator.lt, *numbers))
_folded(max, lambda *numbers: extreme(operator.gt, *numbers))
_folded(abs, _magnitude)
_folded(int, lambda x: converted(x, INTEGER))
_folded(float, lambda x: converted(x, REAL))
_folded(round, lambda x: converted(real_function("rint")(x), INTEGER))
_folded(math.floor, lambda x: converted(real_function("floor")(x), INTEGER))
_folded(math.sqrt, real_function("sqrt"))
INTRINSICS[range] = lambda *given: Span(0, *given) if len(given) == 1 else Span(*given)
INTRINSICS[len] = lambda items: items.shape[0] if isinstance(items, View) else len(items)
INTRINSICS[tuple] = lambda items: tuple(range(*items) if isinstance(items, Span) else items)
INTRINSICS[complex] = Complex
