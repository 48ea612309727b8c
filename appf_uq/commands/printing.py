"""Text for a terminal, and JSON for scripts."""

import json
import math
import re
import shutil
import textwrap
from typing import Any


def to_json(content: Any) -> str:
    """Strict JSON, in which what is not a finite number is null."""

    def plain(value: Any) -> Any:
        value = value.tolist() if hasattr(value, "tolist") else value
        if isinstance(value, dict):
            return {str(key): plain(each) for key, each in value.items()}
        if isinstance(value, list | tuple):
            return [plain(each) for each in value]
        return None if isinstance(value, float) and not math.isfinite(value) else value

    return json.dumps(plain(content), indent=2)


def wrapped(text: str) -> str:
    """For a terminal: folded at its width, and without control characters from users' names."""
    width = min(shutil.get_terminal_size((100, 24)).columns, 100)
    lines = []
    for line in re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", "?", text).split("\n"):
        indent = " " * (len(line) - len(line.lstrip()) + 2)
        options: dict[str, Any] = {"break_long_words": False, "break_on_hyphens": False}
        lines.append(textwrap.fill(line, max(width, 40), subsequent_indent=indent, **options))
    return "\n".join(lines)
