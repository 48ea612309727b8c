"""Tells readings from totals, facts about the meters and footers, by their form and their sums."""

import re
import warnings
from collections.abc import Container

import numpy as np
import pandas as pd

from appf_uq.base.words import listing
from appf_uq.tables.cells import ROW_LABELS, among, column_key, holds_time, is_gap, readings
from appf_uq.tables.columns import Column, Table
from appf_uq.tables.missing_marks import marks_in

SUMMARY_WORD = re.compile(
    r"\W*(?:(?:grand|sub|gesamt|zwischen|sous|standard|std)[- .]?)?"
    r"(?:total[es]?|totaal|sum(?:me|ma|a)?|som(?:me|ma)?|soma|gesamt|razem|итого|всего|合[计計]|总计"
    r"|average|avg|mean|median|mittel(?:wert)?|durchschnitt|moyenne|m[eé]dia|promedio|gemiddelde"
    r"|m[aá]x(?:imum|imo)?|m[ií]n(?:imum|imo)?|peak|count|std|dev(?:iation)?)(?:\W*|\s*[(\[:].*)",
    re.IGNORECASE,
)
_WORD = re.compile(r"[^\W\d_]{2,}")
_CALENDAR_WORD = re.compile(
    r"[ap]m|utc|uhr|[a-z]{1,3}t|(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)\w*"
    r"|mon|tue|wed|thu|fri|sat|sun|\w+day",
    re.IGNORECASE,
)
_AS_ZEROS = str.maketrans("123456789", 9 * "0")
_PROBED_COLUMNS = 16
_LONGEST_SUMMARY = 6


def by_form(table: Table, text: Container[str]) -> tuple[np.ndarray, np.ndarray]:
    """Masks of the rows that are no readings, and of those with a time like all the others."""
    count = len(table.lines)
    written = [column for column in table.columns[:4] if column.cells is not None]
    timed = [_times(c, c is table.columns[0], among(c.name, text)) for c in written]
    if not timed or max(times.sum() for times, *_ in timed) < max(2, count / 3):
        return _labelled(table), np.zeros(count, dtype=bool)
    times, kind, shapes = max(timed, key=lambda found: found[0].sum())
    # A total may name its day, but then says more than the other rows do.
    usual = (
        pd.Series(np.bincount(kind[times], minlength=len(shapes)))
        .groupby(np.array(shapes, object), sort=False)
        .sum()
        .idxmax()
    )
    stamped = times & np.array([_other_words(s) <= _other_words(usual) for s in shapes])[kind]
    inside = np.maximum.accumulate(stamped) & np.maximum.accumulate(stamped[::-1])[::-1]
    blank = np.array([is_gap(shape) for shape in shapes])[kind]
    annotated = times & np.array([usual in shape for shape in shapes])[kind] & (":" in usual)
    readings_too = (blank & (inside | (blank.mean() > 0.4))) | (annotated & inside)
    return ~(stamped | readings_too), np.array([shape == usual for shape in shapes])[kind]


def _times(
    column: Column, is_first: bool, is_text: bool
) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """The rows in which it holds a time, or a number if it counts the rows.

    Also each row's place among the shapes of the cells, in which 0 stands for any digits.
    """
    alike = "\0".join(column.cells).translate(_AS_ZEROS).split("\0")
    kind, patterns = pd.factorize(np.array(alike, object))
    shapes = [re.sub("0+", "0", pattern) for pattern in patterns]
    examples = column.cells[np.unique(kind, return_index=True)[1]]
    times = np.array([holds_time(cell) for cell in examples])[kind]
    if times.sum() > 1 or is_text:
        return times, kind, shapes
    numbered = np.array([bool(readings(cell)) for cell in examples])[kind]
    steps = np.diff(
        [next(iter(readings(cell).values()), 0) for cell in column.cells[numbered][:999]]
    )
    counts = is_first and len(steps) > 4 and steps[0] > 0 and np.allclose(steps, steps[0], 1e-2)
    is_label = counts or column_key(column.name) in ROW_LABELS - {"id"}
    return numbered if is_label else times, kind, shapes


def _other_words(shape: str) -> int:
    return sum(not _CALENDAR_WORD.fullmatch(word) for word in _WORD.findall(shape))


def _labelled(table: Table) -> np.ndarray:
    """Without times: the few rows that a word marks as a summary, and notes below the table."""
    count = len(table.lines)
    labels, filled = np.full(count, "", object), np.zeros(count, int)
    for column in table.columns:
        if column.cells is None:
            filled += ~np.isnan(column.values)
        else:
            labels = np.where(filled == 0, column.cells, labels)
            filled += column.cells != ""
    aside = np.array([bool(SUMMARY_WORD.fullmatch(label)) for label in labels])
    aside &= 2 * aside.sum() <= count
    for row in range(count - 1, 0, -1):
        is_note = filled[row] == 1 and not readings(labels[row]) and not is_gap(labels[row])
        if not is_note or filled[0] == 1 != len(table.columns):
            break
        aside[row] = len(table.columns) > 1 or bool(readings(labels[0]))
    return aside


def drop_summaries(table: Table, aside: np.ndarray, regular: np.ndarray) -> None:
    """Drop the rows set aside and those that add up others. Note each that is not plainly a sum."""
    measured = [
        column.values
        for column in table.columns
        if column.is_numeric and column_key(column.name) not in ROW_LABELS
    ]
    found = np.zeros(len(aside), dtype=bool)
    unexplained = []
    if measured:
        x = np.array(measured[:: -(-len(measured) // _PROBED_COLUMNS)]).T
        for values in x.T:
            values[np.isin(values, marks_in(values[~aside]))] = np.nan
        found = _unlabelled_sums(x, aside, regular)
        data = np.flatnonzero(~aside & ~found)
        overall = _statistics(x[data] if aside.any() else x[:0])
        breaks = np.r_[-1, np.flatnonzero(aside), len(x)]
        for before, row, after in zip(breaks, breaks[1:], breaks[2:], strict=False):
            blocks = [b for b in (x[before + 1 : row], x[row + 1 : after]) if len(b)]
            known = np.vstack([overall, *map(_statistics, blocks)])
            if not _agrees(x[row], known, 0.005 * abs(x[row]) + _step(x[row : row + 1]) / 2).all():
                unexplained.append(row)
    first = table.columns[0]
    if first.cells is None:  # The file's own first column is empty.
        first = Column("", "", np.zeros(0, object), np.full(len(aside), ""))
    if first.is_numeric and not regular.any():  # perhaps a reading, mistyped
        notes = (row for row in np.flatnonzero(aside).tolist() if first.cells[row])
        unexplained += [row for row in notes if not SUMMARY_WORD.fullmatch(first.cells[row])]
    for rows, cause in (
        (sorted(set(unexplained)), "left out, since it is not labelled like the readings"),
        (np.flatnonzero(found).tolist(), "left out, since it sums up other rows"),
    ):
        if rows:
            lines = [f"line {table.lines[row]} ({first.cells[row][:30]!r})" for row in rows]
            table.doubts.append(
                f"{table.path}, {listing(lines)}: {cause}. Delete a row that is no reading; give "
                "one that is a time like those of the others"
            )
    if (dropped := aside | found).any():
        table.skipped += table.lines[dropped].tolist()
        table.lines = table.lines[~dropped]
        for column in table.columns:
            column.keep(~dropped)


def _statistics(x: np.ndarray) -> np.ndarray:
    """What a spreadsheet puts under columns. The sum and the mean come first."""
    if not len(x):
        return np.full((2, x.shape[1]), np.nan)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # an empty column has none
        kinds = (np.nansum, np.nanmean, np.nanmin, np.nanmax, np.nanmedian, np.nanstd)
        more = [np.nanstd(x, axis=0, ddof=1), np.sum(~np.isnan(x), axis=0)]
        return np.array([kind(x, axis=0) for kind in kinds] + more)


def _step(x: np.ndarray) -> np.ndarray:
    """The last decimal place that each column uses."""
    steps = 10.0 ** -np.arange(10)
    scaled = np.nan_to_num(x[:: len(x) // 500 + 1]).clip(-1e15, 1e15) / steps[:, None, None]
    whole = (abs(scaled - scaled.round()) < 1e-6).all(axis=1)
    return np.where(whole.any(axis=0), steps[whole.argmax(axis=0)], steps[-1])


def _agrees(row: np.ndarray, statistics: np.ndarray, tolerance: np.ndarray) -> np.ndarray:
    return np.isnan(row) | (abs(statistics - row) <= tolerance).any(axis=0)


def _unlabelled_sums(x: np.ndarray, aside: np.ndarray, regular: np.ndarray) -> np.ndarray:
    """Rows that only their arithmetic gives away: at either end, or after each block."""
    found = np.zeros(len(x), dtype=bool)
    if aside.all():
        return found
    step = _step(x[~aside])
    found |= _end_summaries(x, ~aside, regular, step)
    sizes = np.nan_to_num(abs(x))
    usual = np.array([np.median(s[s > 0]) if s.any() else 0 for s in sizes.T])
    sums = np.vstack([np.zeros(x.shape[1]), np.nancumsum(x, axis=0)])
    start, ends = 0, aside | found
    for row in np.flatnonzero(ends | (~regular & (sizes > 1.5 * usual).any(axis=1))).tolist():
        if not ends[row] and row - start >= 3:
            total = sums[row] - sums[start]
            if _agrees(x[row], total[None], _sum_tolerance(step, row - start)).all():
                found[row] = (sizes[row] > 1.5 * sizes[start:row].max(axis=0)).any()
        start = row + 1 if ends[row] or found[row] else start
    if (found & ~ends).any():  # a grand total shows once the subtotals are gone
        found |= _end_summaries(x, ~aside & ~found, regular, step)
    return found


def _sum_tolerance(step: np.ndarray, count: int) -> np.ndarray:
    """Decimals may have been rounded after they were added up. Whole numbers were not."""
    return step / 2 * np.where(step < 0.05, np.sqrt(count), 1)


def _end_summaries(
    x: np.ndarray, data: np.ndarray, regular: np.ndarray, step: np.ndarray
) -> np.ndarray:
    """The fewest first or last rows that all describe the rest, one of them beyond chance."""
    found = np.zeros(len(x), dtype=bool)
    for order in (np.flatnonzero(data), np.flatnonzero(data)[::-1]):
        order = order[~found[order]]
        longest = 1 if regular[order[0]] else _LONGEST_SUMMARY
        for count in range(1, min(longest, len(order) - 3) + 1):
            rows, rest = x[order[:count]], x[order[count:]]
            if regular[order[0]] and not (abs(rows) > 1.5 * np.fmax.reduce(abs(rest))).any():
                continue  # A row with a time like the others can only be a sum.
            known, tolerance = _statistics(rest), _sum_tolerance(step, len(rest))
            if not all(_agrees(row, known, tolerance).all() for row in rows):
                continue
            large = abs(rows) > 1.5 * abs(known[2:4]).max(axis=0)
            is_sum = (large & (abs(rows - known[0]) <= tolerance)).any()
            with np.errstate(all="ignore"):
                chance = np.where(abs(rows - known[1]) <= step / 2, step / known[5], 1.0)
            is_mean = chance.clip(max=1).prod(axis=1).min() < 3e-3 and not regular[order[0]]
            if is_sum or is_mean:
                found[order[:count]] = True
                break
    return found
