"""From the source of a kernel, and of all that it calls, to LLVM's intermediate language.

A function is translated once for each combination of its arguments' types and known values. What
is known is worked out here, so that a branch on it costs nothing.
"""

import ast
import builtins
import inspect
import operator
import textwrap
from collections import ChainMap, Counter
from collections.abc import Callable, Iterable
from functools import cache, partial
from types import FunctionType, MethodType
from typing import Any

from appf_uq.compiler.library import INTRINSICS, Span, apply, leaves, rebuilt
from appf_uq.compiler.memory import Argument, View, field_of, indexed, read, write
from appf_uq.compiler.values import (
    BODY,
    BOOLEAN,
    Body,
    Value,
    compute,
    converted,
    dynamic,
    emit,
    promoted,
)

_OPERATORS: dict[type, Any] = {
    ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul,
    ast.Div: operator.truediv, ast.FloorDiv: operator.floordiv, ast.Mod: operator.mod,
    ast.BitAnd: operator.and_, ast.BitOr: operator.or_, ast.BitXor: operator.xor,
    ast.LShift: operator.lshift, ast.RShift: operator.rshift,
    ast.Lt: operator.lt, ast.LtE: operator.le, ast.Gt: operator.gt, ast.GtE: operator.ge,
    ast.Eq: operator.eq, ast.NotEq: operator.ne, ast.Is: operator.is_, ast.IsNot: operator.is_not,
}  # fmt: skip
_ARGUMENTS = "ptr align 8 dereferenceable(65536) %arguments"
"""This lets LLVM fetch an argument ahead of a loop that may not need it."""


class TranslationError(TypeError):
    """A kernel holds something that cannot be compiled."""


def translate(function: Callable[..., Any], arguments: tuple[Any, ...]) -> str:
    """A module whose function ``entry`` takes the block of arguments and a place for a result."""
    module = _Module()
    name, result = module.define(function, arguments)
    lines = [f"%result = call {_joint_type(result)} {name}(ptr %arguments)"]
    lines += [f"store {_joint_type(result)} %result, ptr %out", "ret void"]
    entry = "\n".join(["define void @entry(ptr %arguments, ptr %out) {", *lines, "}"])
    return "\n".join([*module.declarations, *module.definitions, entry])


def _values(nest: Any) -> list[Value]:
    return [leaf for leaf in leaves(nest) if isinstance(leaf, Value)]


def _joint_type(nest: Any) -> str:
    return "{" + ", ".join(value.type for value in _values(nest)) + "}"


@cache
def _parsed(function: FunctionType) -> tuple[ast.FunctionDef, set[str]]:
    """Its tree, and the names that are bound more than once other than by a ``for``."""
    tree: Any = ast.parse(textwrap.dedent(inspect.getsource(function))).body[0]
    bound = Counter(argument.arg for argument in tree.args.args)
    for node in ast.walk(tree):
        if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            bound[node.id] += 1
        elif isinstance(node, ast.For | ast.comprehension) and isinstance(node.target, ast.Name):
            bound[node.target.id] -= 1
    return tree, {name for name, count in bound.items() if count > 1 and name != "_"}


class _Module:
    def __init__(self) -> None:
        self.declarations: dict[str, None] = {}
        self.definitions: list[str] = []
        self._known: dict[Any, tuple[str, Any]] = {}

    def define(self, function: Any, arguments: tuple[Any, ...]) -> tuple[str, Any]:
        """The name of the function's form for these arguments, and the nest that it returns."""
        numbers = iter(range(1 << 30))

        def parameter(leaf: Any) -> Any:
            if isinstance(leaf, Value):
                return Value(f"%p{next(numbers)}", leaf.element, leaf.lanes)
            return leaf

        parameters = rebuilt(arguments, parameter)
        key = function, rebuilt(parameters, lambda leaf: (type(leaf), leaf))
        if key not in self._known:
            body = Body(self.declarations)
            outer = BODY.set(body)
            try:
                translator = _Translator(self, function)
                result = translator.run(parameters)
            finally:
                BODY.reset(outer)
            name = f"@{function.__name__}.{len(self.definitions)}"
            listed = ", ".join([_ARGUMENTS, *map(str, _values(parameters))])
            hints = f'nounwind "no-stack-arg-probe" {getattr(function, "inlining", "")}'
            head = f"define internal {_joint_type(result)} {name}({listed}) {hints} {{"
            self.definitions.append("\n".join([head, *translator.cells, *body.lines, "}"]))
            self._known[key] = name, result
        return self._known[key]

    def call(self, function: Any, arguments: tuple[Any, ...]) -> Any:
        if isinstance(function, MethodType):
            function, arguments = function.__func__, (function.__self__, *arguments)
        if function in INTRINSICS:
            return INTRINSICS[function](*arguments)
        if isinstance(function, type) and issubclass(function, tuple):
            return function(*arguments)
        name, result = self.define(function, arguments)
        listed = ", ".join(["ptr %arguments", *map(str, _values(arguments))])
        whole = compute(f"call {_joint_type(result)} {name}({listed})", _joint_type(result))
        numbers = iter(range(1 << 30))

        def part(leaf: Any) -> Any:
            if isinstance(leaf, Value):
                return compute(f"extractvalue {whole}, {next(numbers)}", leaf.element, leaf.lanes)
            return leaf

        return rebuilt(result, part)


class _Variable:
    """Holds values like its first, in cells of memory that LLVM turns into registers."""

    def __init__(self, cells: list[str]) -> None:
        self._cells, self._nest = cells, ...

    def _cell(self, leaf: Any) -> Any:
        if not isinstance(leaf, Value | int | float):
            return leaf
        cell = Value(f"%c{len(self._cells)}", dynamic(leaf).element, dynamic(leaf).lanes)
        self._cells.append(f"{cell.name} = alloca {cell.type}")
        return cell

    def set(self, value: Any) -> None:
        if self._nest is ...:
            self._nest = rebuilt(value, self._cell)
        for cell, leaf in zip(leaves(self._nest), leaves(value), strict=True):
            if isinstance(cell, Value):
                fitted = leaf if cell.element == "ptr" else promoted(leaf, cell)
                emit(f"store {fitted}, ptr {cell.name}")
            elif cell != leaf:
                raise TypeError(f"{leaf} does not fit where {cell} was before")

    def get(self) -> Any:
        def held(cell: Any) -> Any:
            if isinstance(cell, Value):
                return compute(f"load {cell.type}, ptr {cell.name}", cell.element, cell.lanes)
            return cell

        return rebuilt(self._nest, held)


def _truth(value: Any) -> Any:
    return converted(value, BOOLEAN) if isinstance(value, Value) else bool(value)


class _Translator:
    """Of one function."""

    def __init__(self, module: _Module, function: FunctionType) -> None:
        self._module, self._function = module, function
        self._tree, self._changing = _parsed(function)
        self._names = ChainMap[str, Any]({}, function.__globals__, vars(builtins))
        self.cells: list[str] = []
        self._result, self._labels = _Variable(self.cells), 0
        self._loops: list[tuple[str, str]] = []

    def run(self, parameters: tuple[Any, ...]) -> Any:
        for argument, value in zip(self._tree.args.args, parameters, strict=True):
            self._assign(ast.Name(argument.arg), value)
        if self._block(self._tree.body):
            self._statement(ast.Return())
        emit("unreachable\nreturning:")
        result = self._result.get()
        whole = Value("poison", _joint_type(result))
        for k, value in enumerate(_values(result)):
            whole = compute(f"insertvalue {whole}, {value}, {k}", whole.element)
        emit(f"ret {whole}")
        return result

    def _label(self) -> str:
        self._labels += 1
        return f"b{self._labels}"

    def _leave(self, label: str) -> bool:
        emit(f"br label %{label}\n{self._label()}:")
        return False

    def _block(self, statements: list[ast.stmt]) -> bool:
        """Returns False if it is known that its end is not reached."""
        for node in statements:
            try:
                if not self._statement(node):
                    return False
            except TranslationError:
                raise
            except (TypeError, KeyError, ValueError, AttributeError) as error:
                code = self._function.__code__
                place = f"{code.co_filename}, line {code.co_firstlineno + node.lineno - 1}"
                raise TranslationError(f"{place}: {error}") from error
        return True

    def _statement(self, node: ast.stmt) -> bool:
        match node:
            case ast.Expr(value):
                self._value(value)
            case ast.Assign(targets, value):
                found = self._value(value)
                for target in targets:
                    self._assign(target, found)
            case ast.AugAssign(target, op, value):
                self._assign(target, self._operation(op, self._value(target), self._value(value)))
            case ast.If(test, body, other):
                blocks = partial(self._block, body), partial(self._block, other)
                return any(self._branch(self._value(test), *blocks))
            case ast.While(test, body, []):
                self._loop(partial(self._value, test), body, lambda: None)
            case ast.For(ast.Name(name), items, body, []):
                self._for(name, self._value(items), body)
            case ast.Return(value):
                self._result.set(self._value(value))
                return self._leave("returning")
            case ast.Break() | ast.Continue():
                return self._leave(self._loops[-1][isinstance(node, ast.Break)])
            case _:
                raise TypeError(f"a kernel has no {type(node).__name__}")
        return True

    def _branch(self, test: Any, first: Callable[[], Any], second: Callable[[], Any]) -> list[Any]:
        if not isinstance(test, Value):
            return [first() if test else second()]
        labels, end, found = (self._label(), self._label()), self._label(), []
        emit(f"br {_truth(test)}, label %{labels[0]}, label %{labels[1]}")
        for label, side in zip(labels, (first, second), strict=True):
            emit(f"{label}:")
            found.append(side())
            emit(f"br label %{end}")
        emit(f"{end}:")
        return found

    def _either(self, test: Any, first: Callable[[], Any], second: Callable[[], Any]) -> Any:
        if not isinstance(test, Value):
            return first() if test else second()
        result = _Variable(self.cells)
        self._branch(test, lambda: result.set(first()), lambda: result.set(second()))
        return result.get()

    def _loop(self, test: Callable[[], Any], body: list[ast.stmt], step: Callable[[], Any]) -> None:
        head, inside, onward, end = (self._label() for _ in range(4))
        emit(f"br label %{head}\n{head}:")
        emit(f"br {dynamic(_truth(test()))}, label %{inside}, label %{end}\n{inside}:")
        self._loops.append((onward, end))
        self._block(body)
        self._loops.pop()
        emit(f"br label %{onward}\n{onward}:")
        step()
        emit(f"br label %{head}\n{end}:")

    def _for(self, name: str, items: Any, body: list[ast.stmt]) -> None:
        """Over a tuple the body is repeated, so that each copy knows its item."""
        if name in self._changing:
            raise TypeError(f"{name} counts a loop, and is assigned elsewhere")
        if isinstance(items, View):
            array: Any = items
            rows = ast.Subscript(ast.Constant(array), ast.Name(" row"))
            first = ast.Assign([ast.Name(name)], rows, lineno=body[0].lineno)
            self._for(" row", Span(0, items.shape[0]), [first, *body])
        elif isinstance(items, Span):
            counter = _Variable(self.cells)
            counter.set(items.start)

            def test() -> Any:
                self._names[name] = counter.get()
                before = operator.lt if items.step > 0 else operator.gt
                return apply(before, self._names[name], items.stop)

            self._loop(
                test, body, lambda: counter.set(apply(operator.add, counter.get(), items.step))
            )
        else:
            for self._names[name] in items:
                self._block(body)

    def _assign(self, target: ast.expr, value: Any) -> None:
        match target:
            case ast.Name(name) if name in self._changing:
                self._names.maps[0].setdefault(name, _Variable(self.cells)).set(value)
            case ast.Name(name):
                self._names[name] = value
            case ast.Tuple(parts):
                for part, item in zip(parts, value, strict=True):
                    self._assign(part, item)
            case ast.Subscript(array, index):
                write(indexed(self._value(array), self._value(index)), value)
            case ast.Attribute(record, name):
                write(field_of(self._value(record), name), value)

    def _operation(self, op: ast.AST, left: Any, right: Any) -> Any:
        return apply(_OPERATORS[type(op)], left, right)

    def _listed(self, nodes: Iterable[ast.expr]) -> tuple[Any, ...]:
        parts = (
            self._value(node.value) if isinstance(node, ast.Starred) else [self._value(node)]
            for node in nodes
        )
        return tuple(item for part in parts for item in part)

    def _value(self, node: ast.expr | None) -> Any:
        found = None if node is None else self._expression(node)
        found = found.get() if isinstance(found, _Variable) else found
        return found.fetched() if isinstance(found, Argument) else found

    def _expression(self, node: ast.expr) -> Any:
        match node:
            case ast.Constant(value):
                return value
            case ast.Name(name):
                return self._names[name]
            case ast.Tuple(parts):
                return self._listed(parts)
            case ast.ListComp(item, [ast.comprehension(ast.Name(name), items, [])]):
                known = INTRINSICS[tuple](self._value(items))
                return tuple(self._value(item) for self._names[name] in known)
            case ast.Slice(start, stop, None):
                return slice(self._value(start), self._value(stop))
            case ast.Attribute(owner, name):
                found = self._value(owner)
                is_record = isinstance(found, View) and not found.shape
                return read(field_of(found, name)) if is_record else getattr(found, name)
            case ast.Subscript(owner, index):
                found, k = self._value(owner), self._value(index)
                return read(indexed(found, k)) if isinstance(found, View) else found[k]
            case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]):
                return self._operation(op, self._value(left), self._value(right))
            case ast.Compare(left, [op, *ops], [middle, *rest]):
                pairs = [ast.Compare(left, [op], [middle]), ast.Compare(middle, ops, rest)]
                return self._expression(ast.BoolOp(ast.And(), [*pairs]))
            case ast.UnaryOp(ast.USub(), operand):
                return apply(operator.mul, self._value(operand), -1)
            case ast.UnaryOp(ast.Not(), operand):
                return apply(operator.xor, _truth(self._value(operand)), True)
            case ast.BoolOp(_, [last]):
                return _truth(self._value(last))
            case ast.BoolOp(op, [first, *rest]):
                others, stops = partial(self._value, ast.BoolOp(op, rest)), isinstance(op, ast.Or)
                sides = (lambda: True, others) if stops else (others, lambda: False)
                return self._either(self._value(first), *sides)
            case ast.IfExp(test, first, second):
                sides = partial(self._value, first), partial(self._value, second)
                return self._either(self._value(test), *sides)
            case ast.Call(function, arguments, []):
                return self._module.call(self._value(function), self._listed(arguments))
        raise TypeError(f"a kernel has no {ast.unparse(node)}")
