"""Numbers that loggers write where they have no reading, such as -9999."""

from collections.abc import Callable

import numpy as np

_NINES = [float("9" * n + end) for n in range(3, 11) for end in ("", ".9", ".99", ".999")]
_REGISTERS = [32767, 32768, 65535, 6553.5, 655.35, 2**24 - 1, 2**31 - 1, 2**31, 2**32 - 1]
_MARKS = np.sort([*_NINES, *_REGISTERS, 7777, 8888, 999.25])
_NEGATIVE_MARKS = np.array([-1, -9, -9.9, -9.99, -99, -99.9, -99.99])


def is_mark(values: np.ndarray | float) -> np.ndarray:
    """Whether loggers use the number as a mark. It may still be a true value."""
    sizes = np.abs(values)
    nearest = _MARKS.take(np.searchsorted(_MARKS, sizes), mode="clip")
    return (sizes == nearest) | ((sizes >= 1e15) & np.isfinite(sizes))


def marks_in(values: np.ndarray) -> np.ndarray:
    """The marks that stand apart from the other values, and so cannot be readings."""
    distinct = np.unique(values)
    distinct = distinct[~np.isnan(distinct)]
    known = is_mark(distinct)
    suspect = known | np.isin(distinct, _NEGATIVE_MARKS)
    others, marks = distinct[~suspect], distinct[suspect]
    if not len(others):  # a meter that never answered, or one with a few states
        return distinct[known]
    far = (np.abs(marks) > 3 * np.abs(others).max()) & (np.abs(marks) >= 99)
    lone_negative = (marks < 0) & (others[0] >= 0) & ((marks <= -99) | (len(others) > 4))
    return marks[far | lone_negative]


def clear_marks(values: np.ndarray, name: str, place: Callable[[int], str]) -> list[str]:
    """Turn a column's marks into gaps. Says so, and says what else does not look measured."""
    doubts = []
    if len(marks := marks_in(values)):
        rows = np.flatnonzero(np.isin(values, marks))
        doubts.append(
            f"{place(rows[0])}: {values[rows[0]]:.12g} in column {name!r} was taken to mark a "
            f"missing reading, and is a gap ({len(rows):,} in all); empty such cells to be sure"
        )
        values[rows] = np.nan
    sizes = np.unique(np.abs(values))
    sizes = sizes[(sizes > 0) & np.isfinite(sizes)]
    top = sizes[max(len(sizes) - 4, len(sizes) // 2, 2) :]
    steps = np.flatnonzero(top[1:] > np.where(is_mark(top[1:]), 1.25, 20) * top[:-1])
    if len(steps):
        row = int(np.argmax(np.abs(values) > top[steps[0]]))
        doubts.append(
            f"{place(row)}: {values[row]:.12g} in column {name!r} is far beyond the other values, "
            f"which reach {top[steps[0]]:g}. It was kept; if it is no reading, empty the cell"
        )
    return doubts
