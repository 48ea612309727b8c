"""Tells readings from totals, facts about the meters and footers, by their form and their sums."""

import re
import warnings
from collections import Counter

import numpy as np

from appf_uq.base.words import listing

from .csv_cells import ROW_LABELS, column_key, holds_time, is_gap, readings
from .missing_marks import marks_in
from .table_columns import Column, Table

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
_PROBED_COLUMNS = 16
_LONGEST_SUMMARY = 6


def by_form(table: Table) -> tuple[np.ndarray, np.ndarray]:
    """Masks of the rows that are no readings, and of those with a time like all the others."""
    count = len(table.lines)
    whole = [column for column in table.columns[:4] if len(column.cells) == count]
    timed = [(_times(column, column is table.columns[0]), column) for column in whole]
    if not timed:
        return _labelled(table), np.zeros(count, dtype=bool)
    times, clock = max(timed, key=lambda pair: pair[0].sum())
    cells = list(clock.cells.values())
    if times.sum() < max(2, count / 3):
        return _labelled(table), np.zeros(count, dtype=bool)
    # A total may name its day, but then says more than the other rows do.
    shapes = [re.sub(r"\d+", "0", cell) for cell in cells]
    words = {shape: _other_words(shape) for shape in set(shapes)}
    usual = Counter(shapes[row] for row in np.flatnonzero(times)).most_common(1)[0][0]
    stamped = times & np.array([words[shape] <= words[usual] for shape in shapes])
    inside = np.maximum.accumulate(stamped) & np.maximum.accumulate(stamped[::-1])[::-1]
    blank = np.array([is_gap(cell) for cell in cells])
    annotated = times & np.array([usual in shape for shape in shapes]) & (":" in usual)
    readings_too = (blank & (inside | (blank.mean() > 0.4))) | (annotated & inside)
    return ~(stamped | readings_too), np.array([shape == usual for shape in shapes])


def _times(column: Column, is_first: bool) -> np.ndarray:
    """The rows in which it holds a time, or a number if it counts the rows."""
    cells = list(column.cells.values())
    times = np.array([holds_time(cell) for cell in cells])
    if times.sum() > 1 or column.is_text:
        return times
    values = [next(iter(readings(cell).values()), np.nan) for cell in cells]
    numbered = ~np.isnan(values)
    steps = np.diff(np.array(values)[numbered])
    counts = is_first and len(steps) > 4 and steps[0] > 0 and np.allclose(steps, steps[0], 1e-2)
    return numbered if counts or column_key(column.name) in ROW_LABELS - {"id"} else times


def _other_words(shape: str) -> int:
    return sum(not _CALENDAR_WORD.fullmatch(word) for word in _WORD.findall(shape))


def _labelled(table: Table) -> np.ndarray:
    """Without times: the few rows that a word marks as a summary, and notes below the table."""
    count = len(table.lines)
    labels = [""] * count
    filled = sum(~np.isnan(column.values) for column in table.columns) + np.zeros(count, int)
    for column in table.columns:
        for row, cell in column.cells.items():
            labels[row] = labels[row] or cell * (not filled[row])
            filled[row] += bool(cell)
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
        if not column.is_text and column_key(column.name) not in ROW_LABELS
    ]
    found = np.zeros(len(aside), dtype=bool)
    unexplained = []
    if measured:
        x = np.array(measured[:: -(-len(measured) // _PROBED_COLUMNS)]).T
        for values in x.T:
            values[np.isin(values, marks_in(values[~aside]))] = np.nan
        found = _unlabelled_sums(x, aside, regular)
        data = np.flatnonzero(~aside & ~found)
        overall, breaks = _statistics(x[data]), np.r_[-1, np.flatnonzero(aside), len(x)]
        for before, row, after in zip(breaks, breaks[1:], breaks[2:], strict=False):
            blocks = [b for b in (x[before + 1 : row], x[row + 1 : after]) if len(b)]
            known = np.vstack([overall, *map(_statistics, blocks)])
            if not _agrees(x[row], known, 0.005 * abs(x[row]) + _step(x[row : row + 1]) / 2).all():
                unexplained.append(row)
    first = table.columns[0]
    if not first.is_text and not regular.any():  # perhaps a reading, mistyped
        notes = (row for row in np.flatnonzero(aside).tolist() if first.cells.get(row))
        unexplained += [row for row in notes if not SUMMARY_WORD.fullmatch(first.cells[row])]
    for rows, cause in (
        (sorted(set(unexplained)), "left out, since it is not labelled like the readings"),
        (np.flatnonzero(found).tolist(), "left out, since it sums up other rows"),
    ):
        if rows:
            lines = [f"line {table.lines[row]} ({first.cells.get(row, '')[:30]!r})" for row in rows]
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
