"""Just enough of OpenDSS's syntax to see what a statement would do before it runs."""

import re
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

_TOKEN = re.compile(
    r"""[ \t]*
    ( "[^"]*"? | '[^']*'? | \([^)]*\)? | \[[^\]]*\]? | \{[^}]*\}?
    | (?: [^ \t,=!/] | /(?!/) )* )
    [ \t]* ([,=]?)""",
    re.VERBOSE,
)
_CLOSING = dict(zip("\"'([{", "\"')]}", strict=True))
_STUB = re.compile(r"\[1 ! values of shape (\d+) left out\]")

BASE_CASE_BEGINS, BASE_CASE_ENDS = "! The base case", "! End of the base case"
"""The lines of a ``snapshot_script`` around what only serves to solve its base case. They cannot
come from a circuit's files, whose comment lines are not kept."""
LIST_INVERTERS = "BatchEdit InvControl..* EventLog=no"
"""On any edit, a control without a list takes the inverters so far, and none that come later."""


class Parameter(NamedTuple):
    name: str
    """Lower case; empty where the position gives the meaning."""
    raw: str
    """The value with its quotes or brackets."""
    end: int = 0
    """Where the rest of the statement starts."""

    @property
    def value(self) -> str:
        return unquoted(self.raw)

    def __str__(self) -> str:
        return f"{self.name}={self.raw}" if self.name else self.raw


def unquoted(raw: str) -> str:
    closing = _CLOSING.get(raw[:1])
    return raw[1:].removesuffix(closing) if closing else raw


def parameters(text: str) -> Iterator[Parameter]:
    """The parameters up to the comment or, as in OpenDSS, up to the first empty one."""
    position, name = 0, ""
    while match := _TOKEN.match(text, position):
        token, delimiter = match.groups()
        position = match.end()
        if not token:
            return
        if delimiter == "=" and not name:
            name = unquoted(token).lower()
        else:
            yield Parameter(name, token, position)
            name = ""


def expand(word: str, known: Iterable[str]) -> str | None:
    """The word itself if it is known, else the first that it abbreviates."""
    known = list(known)
    if word in known:
        return word
    return next((full for full in known if word and full.startswith(word)), None)


def named(text: str, known: Iterable[str]) -> Iterator[Parameter]:
    """The parameters under their full names. One with no name follows the one before it."""
    known = list(known)
    position = -1
    for parameter in parameters(text):
        if parameter.name:
            full = expand(parameter.name, known)
            position = known.index(full) if full else len(known)
        else:
            position += 1
        yield parameter._replace(name=known[position]) if position < len(known) else parameter


def statements(lines: Iterable[str]) -> Iterator[tuple[int, str]]:
    """The numbered lines that are neither empty nor comments."""
    in_block = False
    for number, line in enumerate(lines, 1):
        line = line.strip()
        if in_block or line.startswith("/*"):
            in_block = "*/" not in line
        elif line and not line.startswith(("!", "//")):
            yield number, line


def quoted(name: str) -> str:
    """A name as one value, between the first pair of marks that it does not hold itself."""
    for opening, closing in _CLOSING.items():
        if closing not in name and "\n" not in name and "\r" not in name:
            return f"{opening}{name}{closing}"
    raise ValueError(f"No OpenDSS statement can hold the name {name!r}. Rename that element.")


def shape_stub(number: int) -> str:
    """An array that OpenDSS reads at no cost."""
    return f"[1 ! values of shape {number} left out]"


def has_stubs(script: str) -> bool:
    return bool(_STUB.search(script))


def with_shapes(script: str, texts: Sequence[str]) -> str:
    return _STUB.sub(lambda stub: texts[int(stub[1])], script) if texts else script


def without_base_case(script: str) -> str:
    """The script as it was before its base case was solved, with all that was added since."""
    before, is_marked, rest = script.partition(f"{BASE_CASE_BEGINS}\n")
    if not is_marked:  # It was stored by an earlier release.
        return script
    return before + LIST_INVERTERS + rest.partition(BASE_CASE_ENDS)[2]


def without_marks(script: str) -> str:
    return script.replace(f"{BASE_CASE_BEGINS}\n", "").replace(f"{BASE_CASE_ENDS}\n", "")
