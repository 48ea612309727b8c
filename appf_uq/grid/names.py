"""Matching the names that users type against a feeder's own."""

import difflib
import re
from collections.abc import Iterable


def nearest_hint(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the closest of ``known``, or nothing."""
    close = difflib.get_close_matches(name, list(known), n=1)
    return f" Did you mean {close[0]!r}?" if close else ""


def matching(pattern: str, names: Iterable[str], element_class: str) -> list[str]:
    """The names of one class that a pattern of ``*`` and ``?`` selects, with or without class."""
    prefix = element_class + "."
    names = [name for name in names if name.startswith(prefix)]
    whole = prefix + re.sub(r"\*+", "*", pattern.strip().lower().removeprefix(prefix))
    expression = re.compile(re.escape(whole).replace(r"\*", ".*").replace(r"\?", "."))
    if found := list(filter(expression.fullmatch, names)):
        return found
    raise ValueError(f"{pattern!r} matches no enabled {element_class}.{nearest_hint(whole, names)}")
