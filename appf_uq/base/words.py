"""Counts, lists, times and users' names in a sentence or a figure."""

import textwrap
from collections.abc import Sequence

_MAX_PLOTTED_CHARACTERS = 100


def counted(number: int, noun: str, plural: str = "") -> str:
    return f"{number:,} {noun if number == 1 else plural or noun + 's'}"


def listing(names: Sequence[str], limit: int = 5, separator: str = ", ") -> str:
    """``a, b, c and 7 more``."""
    more = f" and {len(names) - limit:,} more" if len(names) > limit else ""
    return separator.join(names[:limit]) + more


def folded(text: str, width: int) -> str:
    """Each line folded, with its further rows indented under it."""
    lines = []
    for line in text.split("\n"):
        indent = " " * (len(line) - len(line.lstrip()) + 2)
        lines.append(
            textwrap.fill(
                line,
                width,
                subsequent_indent=indent,
                break_long_words=False,
                break_on_hyphens=False,
            )
        )
    return "\n".join(lines)


def duration(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.1f} s" if seconds < 10 else f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"


def plot_text(name: object) -> str:
    """A name as it was typed: matplotlib reads text between dollar signs as mathematics."""
    text = "".join(letter if letter.isprintable() else "?" for letter in str(name))
    if len(text) > _MAX_PLOTTED_CHARACTERS:
        text = f"{text[: _MAX_PLOTTED_CHARACTERS - 1]}…"
    return text.replace("$", r"\$")
