"""The small part of MATLAB in which cases are written. Any other statement is refused."""

import re
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from appf_uq.balanced.case import Array
from appf_uq.opendss.errors import FeederError

_NAME = r"[A-Za-z]\w*(?:\.[A-Za-z]\w*)*"
_TEXT = r"'(?:[^'\n]|'')*'|\"[^\"\n]*\""
_NUMBER = r"(?:\d+(?:\.(?![*/^]|\.\.)\d*)?|\.\d+)(?:[eEdD][-+]?\d+)?(?!\w)"
_SPACE = re.compile(r"(?:[^\S\n]+|\.\.\..*\n?|[%#].*)*")
_PLAIN_ROW = re.compile(r"[-+\d.eE \t,]+(?=[;\n\]%])")
_KEYWORD = re.compile(rf"%.*|{_TEXT}|\b(if|else|elseif|for|while|switch|try|end|endif)\b")
_FUNCTIONS: dict[str, Callable[[Array], Array]] = {
    **{name: getattr(np, name) for name in ("sqrt", "abs", "exp", "log", "sin", "cos", "tan")},
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
}
_OPERATIONS = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.power}
_CONSTANTS = {"pi": np.pi, "Inf": np.inf, "inf": np.inf, "NaN": np.nan, "nan": np.nan}
_CONSTANTS |= {"true": 1.0, "false": 0.0}
_COLUMNS = {
    "idx_bus": (
        "PQ PV REF NONE BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN",
        [*range(1, 5), *range(1, 18)],
    ),
    "idx_brch": (
        "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS",
        [*range(1, 12), *range(14, 20), 12, 13, 20, 21],
    ),
    "idx_gen": (
        "GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN",
        [*range(1, 11), *range(22, 26), *range(11, 22)],
    ),
}
"""The numbers that these functions of MATPOWER return, and the usual names of the first."""
_SAVE_IT = (
    "It might change the case. Remove it, or load the case in MATPOWER and write it with savecase."
)


def fields_of(text: str) -> dict[str, Any]:
    """What a case file returns, by name. Numbers are matrices, and cell arrays are None."""
    script = _Script(_without_block_comments(re.sub(r"\r\n?", "\n", text.lstrip("\ufeff"))))
    with np.errstate(all="ignore"):
        try:
            prefix = script.run()
        except RecursionError:
            raise script.error() from None
    return {k.removeprefix(prefix): v for k, v in script.values.items() if k.startswith(prefix)}


def _without_block_comments(text: str) -> str:
    lines, depth = text.split("\n"), 0
    for k, line in enumerate(lines):
        depth += line.strip() == "%{"
        if depth:
            lines[k], depth = "", depth - (line.strip() == "%}")
    return "\n".join(lines) + "\n"


class _Script:
    def __init__(self, text: str) -> None:
        self.text, self.at = text, 0
        self.values: dict[str, Any] = {k: np.full((1, 1), v) for k, v in _CONSTANTS.items()}

    def error(self, problem: str = f"This is not understood. {_SAVE_IT}") -> FeederError:
        at = min(self.at, len(self.text) - 1)
        number = self.text.count("\n", 0, at)
        line = " ".join(self.text.split("\n")[number].split())
        return FeederError(f"line {number + 1}, {line[:80]!r}: {problem}")

    def take(self, pattern: str) -> str:
        """What matches after any space, or nothing, in which case the space stays too."""
        space = _SPACE.match(self.text, self.at)
        found = space and re.compile(pattern).match(self.text, space.end())
        self.at = found.end() if found else self.at
        return found.group() if found else ""

    def need(self, pattern: str) -> str:
        if found := self.take(pattern):
            return found
        raise self.error()

    def skip_empty_statements(self) -> None:
        while self.take(r"[;,\n]"):
            pass

    def run(self) -> str:
        """Gives what the names of the results begin with."""
        prefix, open_ifs = "mpc.", 0
        self.skip_empty_statements()
        if self.take(r"function\b"):
            results = re.findall(_NAME, self.need(r"[^=\n]*="))
            prefix = f"{results[0]}." if len(results) == 1 else ""  # Format 1 returns several.
            self.need(r"\w+(\s*\([^)\n]*\))?")
        while True:
            self.skip_empty_statements()
            if self.at >= len(self.text) or self.take(r"(return|function|endfunction)\b"):
                return prefix
            if self.take(r"end(if)?\b"):
                if (open_ifs := open_ifs - 1) < 0:
                    return prefix
            elif self.take(r"if\b"):
                open_ifs += self.enters_block()
            else:
                self.assign()
            self.need(r"[;,\n]")

    def enters_block(self) -> bool:
        if (condition := self.sum()).size and condition.all():
            return True
        self.need(r"[;,\n]")
        word = next((each for each in _KEYWORD.finditer(self.text, self.at) if each[1]), None)
        if word is None or not word[1].startswith("end"):
            self.at = word.start() if word else self.at
            raise self.error()
        self.at = word.end()
        return False

    def assign(self) -> None:
        if self.take(r"define_constants\b"):
            for names, numbers in _COLUMNS.values():
                self.define(names.split(), numbers)
        elif self.take(r"\["):
            outputs = []
            while name := self.take(rf"{_NAME}|~"):
                outputs.append(name)
                self.take(",")
            self.need(r"\]\s*=")
            self.define(outputs, _COLUMNS[self.need("|".join(_COLUMNS))][1])
        else:
            name = self.need(_NAME)
            self.values[name] = self.changed(name) if self.take(r"\(") else self.assigned()
            for field in [key for key in self.values if key.startswith(f"{name}.")]:
                del self.values[field]

    def assigned(self) -> Array | str | None:
        self.need("=")
        if self.take(rf"\{{(?:{_TEXT}|%.*|[^{{}}'\"%])*+\}}"):
            return None
        return text[1:-1] if (text := self.take(_TEXT)) else self.sum()

    def define(self, names: list[str], numbers: list[int]) -> None:
        for name, number in zip(names, numbers, strict=False):
            self.values[name] = np.full((1, 1), float(number))

    def changed(self, name: str) -> Array:
        matrix = self.matrix_named(name).copy()
        part = self.part_of(matrix)
        self.need("=")
        value = self.sum()
        if value.size != 1 and value.shape != matrix[part].shape:
            raise self.error()
        matrix[part] = value
        return matrix

    def matrix_named(self, name: str) -> Array:
        if not isinstance(self.values.get(name), np.ndarray):
            raise self.error(f"{name} is not known. {_SAVE_IT}")
        return self.values[name]

    def part_of(self, matrix: Array) -> tuple[Array, ...]:
        indices = []
        for size, after in zip(matrix.shape, (",", r"\)"), strict=True):
            self.values["end"] = np.full((1, 1), float(size))
            if self.take(":"):
                chosen = np.arange(1.0, size + 1)
            else:
                chosen = self.sum().ravel()
                if self.take(":"):
                    ends = np.append(chosen, self.sum())
                    fits = len(ends) == 2 and (ends >= 1).all() and (ends <= size).all()
                    chosen = np.arange(ends[0], np.floor(ends[1]) + 1) if fits else np.zeros(1)
            if not np.isin(chosen, np.arange(1, size + 1)).all():
                raise self.error(f"An index is not between 1 and {size}. {_SAVE_IT}")
            indices.append(chosen.astype(int) - 1)
            self.need(after)
        return np.ix_(*indices)

    def combined(self, left: Array, sign: str, right: Array) -> Array:
        """Products, quotients and powers of matrices are refused, but for those by element."""
        single = (left.size == 1, right.size == 1)
        by_element = any(single) or left.shape == right.shape
        if not {"*": any(single), "/": single[1], "^": all(single)}.get(sign, by_element):
            raise self.error()
        return _OPERATIONS[sign[-1]](left, right)

    def sum(self, in_row: bool = False) -> Array:
        # Within brackets, "1 -2" is two numbers, but "1 - 2" and "1-2" are one.
        signs = r"(?<!\s)[-+]|[-+](?=\s)" if in_row else "[-+]"
        value = self.product(in_row)
        while sign := self.take(signs):
            value = self.combined(value, sign, self.product(in_row))
        return value

    def product(self, in_row: bool) -> Array:
        value = self.signed(self.power, in_row)
        while sign := self.take(r"\.?[*/]"):
            value = self.combined(value, sign, self.signed(self.power, in_row))
        return value

    def signed(self, operand: Callable[[bool], Array], in_row: bool) -> Array:
        if sign := self.take("[-+]"):
            return float(sign + "1") * self.signed(operand, in_row)
        return operand(in_row)

    def power(self, in_row: bool) -> Array:
        value = self.operand(in_row)
        while sign := self.take(r"\.?\^"):
            value = self.combined(value, sign, self.signed(self.operand, in_row))
        return value

    def operand(self, in_row: bool) -> Array:
        if number := self.take(_NUMBER):
            return np.full((1, 1), float(number.lower().replace("d", "e")))
        if self.take(r"\["):
            return self.matrix()
        name = self.take(_NAME)
        if name and not self.take(r"(?<!\s)\(" if in_row else r"\("):
            return self.matrix_named(name)
        if name and (name in self.values or name not in _FUNCTIONS):
            matrix = self.matrix_named(name)
            return matrix[self.part_of(matrix)]
        if not name:
            self.need(r"\(")
        value = self.sum()
        self.need(r"\)")
        return _FUNCTIONS[name](value) if name else value

    def matrix(self) -> Array:
        rows, began = list[list[float]](), self.at
        while True:
            self.skip_empty_statements()
            if self.take(r"\]"):
                return np.array(rows, float).reshape(len(rows), -1 if rows else 0)
            if self.at >= len(self.text):
                self.at = began
                raise self.error("The matrix has no end. Check that the file is whole.")
            rows.append(self.row())
            if len(rows[-1]) != len(rows[0]):
                raise self.error(
                    f"This row has {len(rows[-1])} numbers, but the first has {len(rows[0])}. "
                    "Give all rows the same columns."
                )

    def row(self) -> list[float]:
        if plain := _PLAIN_ROW.match(self.text, self.at):
            with suppress(ValueError):
                if numbers := [float(word) for word in plain[0].replace(",", " ").split()]:
                    self.at = plain.end()
                    return numbers
        numbers = []
        while not self.take(r"[;\n\]]"):
            if (value := self.sum(in_row=True)).size != 1:
                raise self.error()
            numbers.append(value.item())
            if not (
                self.take(",") or re.match(r"[\s;\]%#]|\.\.", self.text[self.at : self.at + 2])
            ):
                raise self.error()
        self.at -= 1
        return numbers
