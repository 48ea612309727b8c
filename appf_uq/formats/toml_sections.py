"""Reading TOML as people save it, and collecting all its mistakes with their lines."""

import re
import tomllib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from appf_uq.base.names import nearest_hint

Place = tuple[str | int, ...]
NUMBER = (int, float)

_TOKEN = re.compile(r"""\#.*|'[^'\n]*'|"[^"\n]*"|\\.""")
_DELIBERATE_ESCAPES = re.compile(r"(?:[^\\]|\\\\|\\u[0-9a-fA-F]{4})*+")
_KEY = r"""(?:[\w-]++|"[^"]*+"|'[^']*+')"""
_DOTTED = rf"{_KEY}(?:\s*+\.\s*+{_KEY})*+"
_HEADER = re.compile(rf"\s*+(\[\[?)\s*+({_DOTTED})\s*+\]")
_ASSIGNMENT = re.compile(rf"\s*+({_DOTTED})\s*+=")
_SYNTAX_HINTS = {
    "[\u201c\u201d\u2018\u2019]": 'Use straight quotes (").',
    r"=\s*-?\d+,\d": "Write numbers with a decimal point and no separators: 0.95, 10000.",
    r"=\s*(?:True|False|TRUE|FALSE|yes|no)\b": "Write true or false, in lower case.",
    r"=\s*[\d.]+\s*%": "Write shares as fractions: 0.05 for 5%.",
    r"=\s*-?\.\d": "Write a zero before the decimal point.",
    r"=\s*(?!true|false)[A-Za-z]": "Put text in quotes.",
    r"^\s*[\w-]+\s*:": "Write key = value.",
}
_KIND_WORDS = {
    str: "text in quotes",
    int: "a whole number",
    float: "a number",
    bool: "true or false",
    list: "a list in [brackets]",
    dict: "a table",
}


@dataclass(frozen=True, order=True)
class Mistake:
    line: int
    message: str


class StudyFileError(ValueError):
    """Everything that is wrong with a study file."""

    def __init__(self, source: str, mistakes: Iterable[Mistake]) -> None:
        self.source, self.mistakes = source, tuple(sorted(set(mistakes)))
        super().__init__(source, self.mistakes)

    def __str__(self) -> str:
        lines = [f"{self.source}, line {each.line}: {each.message}" for each in self.mistakes]
        return "\n".join([f"{len(lines)} mistakes:"] * (len(lines) > 1) + lines)


@dataclass
class Document:
    source: str
    lines: dict[Place, int] = field(default_factory=dict)
    mistakes: list[Mistake] = field(default_factory=list)

    def line(self, place: Place) -> int:
        place = tuple(part.lower() if isinstance(part, str) else part for part in place)
        found = (self.lines.get(place[:depth]) for depth in range(len(place), 0, -1))
        return next(filter(None, found), 1)

    def raise_mistakes(self) -> None:
        if self.mistakes:
            raise StudyFileError(self.source, self.mistakes)


def parse(source: str, lines: list[str]) -> "Section":
    """The top-level table."""
    text = "\n".join(_TOKEN.sub(_with_literal_backslashes, line) for line in lines) + "\n"
    try:
        return Section(Document(source, _line_numbers(lines)), (), tomllib.loads(text))
    except RecursionError:
        raise StudyFileError(source, [Mistake(1, "Its brackets nest too deeply.")]) from None
    except tomllib.TOMLDecodeError as error:
        reason, _, where = str(error).rpartition(" (at ")
    number = min(int((re.findall(r"\d+", where) or [len(lines)])[0]), len(lines))
    line = lines[number - 1].partition("#")[0].strip()[:300]
    hint = next((hint for form, hint in _SYNTAX_HINTS.items() if re.search(form, line)), "")
    if reason.startswith(("Cannot overwrite", "Cannot declare")):
        reason = "This is given twice"
    shown = f" in {line[:60]!r}" if line else ""
    raise StudyFileError(source, [Mistake(number, f"{reason}{shown}. {hint}".strip())])


def _with_literal_backslashes(token: re.Match[str]) -> str:
    """Windows paths, where ``\\n`` starts a name, mean their backslashes as written."""
    text = token[0]
    if text[0] != '"' or '\\"' in token.string or _DELIBERATE_ESCAPES.fullmatch(text):
        return text
    return text.replace("\\", "\\\\")


def _line_numbers(lines: list[str]) -> dict[Place, int]:
    numbers: dict[Place, int] = {}
    counts: dict[Place, int] = {}
    table: Place = ()
    for number, line in enumerate(lines, 1):
        if header := _HEADER.match(line):
            place = table = _parts(header[2])
            if header[1] == "[[":
                counts[table] = counts.get(table, -1) + 1
                place = table = (*table, counts[table])
        elif assignment := _ASSIGNMENT.match(line):
            place = (*table, *_parts(assignment[1]))
        else:
            continue
        for depth in range(1, min(len(place), 8) + 1):
            numbers.setdefault(place[:depth], number)
    return numbers


def _parts(dotted: str) -> Place:
    return tuple(part.strip("\"'").lower() for part in re.findall(_KEY, dotted))


class Section:
    """One table. Keys ignore letter case, and a wrong value is noted and read as absent."""

    def __init__(self, document: Document, place: Place, table: dict[str, Any]) -> None:
        self.document, self.place = document, place
        self.keys: dict[str, str] = {}
        """Each key as it was written, by its lower case."""
        self._table = table
        for key in table:
            if self.keys.setdefault(key.lower(), key) != key:
                self.wrong(f"{key!r} is given twice; names ignore letter case.", key)

    def __contains__(self, key: str) -> bool:
        return key in self.keys

    def wrong(self, message: str, *key: str) -> None:
        self.document.mistakes.append(Mistake(self.document.line((*self.place, *key)), message))

    @contextmanager
    def blame(self, *key: str) -> Iterator[None]:
        """Note a refusal of what stands at this key, and go on after the block."""
        try:
            yield
        except (ValueError, TypeError, OSError) as error:
            message = str(error)
            self.wrong(message[:1].upper() + message[1:] + "." * (message[-1:] not in ".?"), *key)

    def allow(self, *known: str) -> "Section":
        for key in self.keys.keys() - set(known):
            where = f"[{self._name}] has no key" if self.place else "There is no section"
            hint = nearest_hint(key, known) or f" Choose from {', '.join(known)}."
            self.wrong(f"{where} {self.keys[key]!r}.{hint}", key)
        return self

    def require(self, *keys: str) -> bool:
        """Whether all are present. One that is misspelt has been noted already."""
        for key in keys:
            if key not in self and not nearest_hint(key, self.keys):
                self.wrong(f"[{self._name}] needs the key {key!r}.")
        return all(key in self for key in keys)

    def get(self, key: str, *kinds: type, default: Any = None) -> Any:
        value = self._table.get(self.keys.get(key, key))
        if int in kinds and isinstance(value, float) and value.is_integer():
            value = value if float in kinds else int(value)
        if value is None or not kinds or type(value) in kinds:
            return default if value is None else value
        words = [_KIND_WORDS[kind] for kind in kinds if not (kind is int and float in kinds)]
        self.wrong(f"{key} must be {' or '.join(words)}, not {repr(value)[:60]}.", key)
        return default

    def given(self, *keys: str) -> dict[str, Any]:
        """The values of those keys that are present; of all, if none is named."""
        return {key: self.get(key) for key in keys or self.keys if key in self}

    def choice(self, key: str, choices: Iterable[str], default: Any = None) -> Any:
        choices, value = list(choices), self.get(key, str)
        if value is None or value.strip().lower() in choices:
            return default if value is None else value.strip().lower()
        hint = nearest_hint(value.lower(), choices)
        self.wrong(f"{key} = {value!r} is not one of {', '.join(choices)}.{hint}", key)
        return default

    def section(self, key: str) -> "Section":
        return Section(self.document, (*self.place, key), self.get(key, dict, default={}))

    def sections(self, key: str) -> list["Section"]:
        """The tables of ``[[key]]``, or the one of ``[key]``."""
        tables = self.get(key, list, dict, default=[])
        if isinstance(tables, dict):
            return [self.section(key)]
        if not all(isinstance(table, dict) for table in tables):
            self.wrong(f"Write each entry as a [[{key}]] table.", key)
            return []
        return [Section(self.document, (*self.place, key, k), t) for k, t in enumerate(tables)]

    @property
    def _name(self) -> str:
        return ".".join(part for part in self.place if isinstance(part, str))
