"""Text for a terminal, and JSON for scripts."""

import json
import math
import re
import shutil
from collections.abc import Iterable
from typing import Any

from appf_uq.base.words import counted, folded, listing
from appf_uq.model.feeder_model import FeederModel
from appf_uq.report.words.assumptions import added_words, feeder_words
from appf_uq.report.words.phrases import Outline

_SCREEN_ROWS = 23
"""With the next prompt, a terminal's 24."""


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
    return folded(re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", "?", text), _width())


def introduction(study: FeederModel, keys: Iterable[str], *, is_default: bool) -> str:
    """What is studied, in a few lines. The report and ``appf-uq check`` state all assumptions."""
    feeder = study.extended
    lines = [f"Feeder {feeder_words(feeder)}"]
    if notes := len(feeder.notes) - len(feeder.findings):
        lines[0] += f" The report has {counted(notes, 'note')} on it."
    if feeder.der:
        lines.append(f"Added DER: {added_words(study)}.")
    default = " (the default; 'appf-uq init' writes it to a file to edit)" * is_default
    return "\n".join([*lines, f"Uncertainty{default}: {listing(list(keys)) or 'none'}."])


def on_one_screen(outline: Outline, *around: str) -> str:
    """As much of an answer as fits beside the command's other lines. The report has all of it."""
    used = sum(len(wrapped(text).splitlines()) for text in around)
    return wrapped(outline.brief(_SCREEN_ROWS - used, _width()))


def _width() -> int:
    return min(max(shutil.get_terminal_size((100, _SCREEN_ROWS)).columns, 40), 100)
