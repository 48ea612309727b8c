"""Titles and numbers as the page shows them."""

from typing import Any

import numpy as np

from appf_uq.base.page.markup import Html, joined, tag
from appf_uq.report.words.phrases import interval, percent

LIMIT_TITLES = {
    "all": "Any limit",
    "undervoltage": "Undervoltage",
    "overvoltage": "Overvoltage",
    "thermal": "Overload",
    "unbalance": "Unbalance",
}
_FEW_FAILED_SHARE = 0.005
FAILURE_RULE = (
    "count as violations and as undervoltages. Where else they break a limit is unknown, so they "
    "raise the upper ends of the other intervals."
)


def failure_words(failed: int, samples: int) -> str | None:
    """What stands beside the intervals that failed samples have widened. A few are said once."""
    words = f"{failed:,} of {samples:,} samples failed. They {FAILURE_RULE}"
    return words if failed > _FEW_FAILED_SHARE * samples else None


def failure_note(failed: int, samples: int) -> Html | None:
    words = failure_words(failed, samples)
    return tag("p.note.failures", words) if words else None


def estimate(risk: Any) -> Html:
    """A probability over its interval."""
    value = tag("b", percent(risk.probability)) if risk.probability > 0 else "None seen"
    return joined(value, " ", tag("small", interval(risk)))


def number(value: float, *, like: float | None = None) -> str:
    """Four digits of the value, or of a larger one that it stands beside, but all whole ones."""
    if not np.isfinite(value):
        return "n/a"
    size = abs(value if like is None else like)
    decimals = int(np.clip(3 - np.floor(np.log10(size)), 0, 8)) if size > 0 else 0
    return f"{value:z,.{decimals}f}"
