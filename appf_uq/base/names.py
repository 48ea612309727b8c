"""Matching the names that users type against those that exist."""

import difflib
import re
from collections.abc import Callable, Iterable, Sequence

from appf_uq.base.words import listing

Patterns = str | Iterable[str]


def nearest_hint(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the closest of ``known``, or nothing."""
    close = difflib.get_close_matches(name, list(known), n=1)
    return f" Did you mean {close[0]!r}?" if close else ""


def letters(name: object) -> str:
    """A name without the differences that users do not mean: case, spaces and punctuation."""
    return re.sub(r"[\W_]", "", str(name).lower())


def matcher(pattern: str) -> Callable[[str], object]:
    """A test of whole names against a pattern of ``*`` and ``?``."""
    # Atomic groups keep a pattern of many stars from backtracking for ever.
    first, *rest = (re.escape(piece).replace(r"\?", ".") for piece in pattern.split("*"))
    middle = "".join(f"(?>.*?{piece})" for piece in rest[:-1])
    return re.compile(first + middle + (f".*{rest[-1]}" if rest else "")).fullmatch


def matching(pattern: str, names: Iterable[str], element_class: str) -> list[str]:
    """The names of one class that a pattern selects, with or without that class before it."""
    prefix = element_class + "."
    names = [name for name in names if name.startswith(prefix)]
    whole = prefix + pattern.strip().lower().removeprefix(prefix)
    if found := list(filter(matcher(whole), names)):
        return found
    raise ValueError(f"{pattern!r} matches no enabled {element_class}.{nearest_hint(whole, names)}")


def listed(patterns: Patterns) -> tuple[str, ...]:
    given = [patterns] if isinstance(patterns, str | int) else patterns
    if not isinstance(given, Iterable):
        raise ValueError(f"Name places by a pattern or a list of them, not {patterns!r}.")
    return tuple(str(pattern) for pattern in given)


def selected(
    patterns: Patterns, names: Sequence[str], element_class: str
) -> tuple[set[str], set[str]]:
    """The names that any of the patterns selects, and those among them that are spelt out."""
    known, found, spelt_out = set(names), set[str](), set[str]()
    for pattern in listed(patterns):
        name = f"{element_class}.{pattern.strip().lower().removeprefix(element_class + '.')}"
        spelt_out |= {name} & known
        found.update([name] if name in known else matching(pattern, names, element_class))
    return found, spelt_out


def positions(names: Sequence[str], wanted: str | Sequence[str] | None, what: str) -> list[int]:
    """Where each of ``wanted`` stands in ``names``, ignoring letter case. None means all."""
    if wanted is None:
        return list(range(len(names)))
    known = {name.lower(): i for i, name in enumerate(names)}
    wanted = [wanted] if isinstance(wanted, str) else list(wanted)
    for name in wanted:
        if str(name).lower() not in known:
            raise ValueError(f"There is no {what} {name!r}. The {what}s are {listing(names)}.")
    return [known[name.lower()] for name in wanted]
