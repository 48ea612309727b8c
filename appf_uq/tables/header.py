"""Finds the names and units of a table's columns among its first rows."""

from collections import Counter
from collections.abc import Container
from dataclasses import dataclass
from pathlib import Path

from appf_uq.tables.cells import (
    ROW_LABELS,
    column_key,
    holds_time,
    is_gap,
    is_power,
    is_unit,
    name_and_unit,
    readings,
)
from appf_uq.tables.files import Row, holds_numbers, is_remark

_TIME_NAMES = ROW_LABELS - {"id", "index"}


@dataclass(frozen=True)
class Header:
    line: int
    names: list[str]
    """In lower case, and "" for a column without one."""
    units: list[str]
    """From a row of units, else from the name, else ""."""
    skipped: list[int]
    """The lines of titles and of units."""
    title: str
    """All that stands above the names."""


def find_header(first_rows: list[Row], text: Container[str], path: Path) -> Header:
    """``text`` holds the keys of columns that have no unit."""
    rows = [row for row in first_rows if not is_remark(row[1])]
    if not rows:
        raise ValueError(f"{path} is empty; it needs a header row and rows of values")
    if (above := first_rows.index(rows[0])) and holds_numbers(rows[0][1]):
        line, (first, *others) = first_rows[above - 1]  # NumPy writes its header as a remark
        if len(others) + 1 == len(rows[0][1]) and not holds_numbers(others):
            rows.insert(0, (line, [first.lstrip("# "), *others]))
    index = _header_index(rows, path)
    line, titles = rows[index]
    names = [" ".join(title.lower().split()) for title in titles]
    for key, count in Counter(column_key(name) for name in names if name).items():
        if count > 1:
            raise ValueError(f"{path}, line {line}: {count} columns are named {key!r}; rename them")
    units = [name_and_unit(" ".join(title.split()))[1] for title in titles]
    skipped = [line for line, _ in rows[:index]]
    for number, cells in rows[index + 1 : -1][:12]:
        if any(map(holds_time, cells)):
            break
        stated = {
            column: name_and_unit(cell)[1] or cell
            for column, (name, cell) in enumerate(zip(names, cells, strict=False))
            if is_unit(cell) and not is_gap(cell) and column_key(name) not in text
        }
        if stated and not holds_numbers(cells) and 2 * _unit_count(cells) >= _filled(cells):
            for column, unit in stated.items():
                named = units[column] if names[column].endswith((")", "]")) else ""
                if is_power(named) and named.lower() != unit.lower():
                    raise ValueError(
                        f"{path}, line {number}: column {names[column]!r} is in {unit} here, "
                        f"but in {named} by its name; state one unit"
                    )
                units[column] = unit
            skipped.append(number)
            break
        if holds_numbers(cells[:1]):
            break
    title = " ".join(cell for number, cells in first_rows if number < line for cell in cells)
    return Header(line, names, units, skipped, title)


def _filled(cells: list[str]) -> int:
    return sum(map(bool, cells))


def _unit_count(cells: list[str]) -> int:
    return sum(map(is_unit, cells))


def _is_distinct(cells: list[str]) -> bool:
    return len(set(cells) - {""}) == _filled(cells)


def _header_index(rows: list[Row], path: Path) -> int:
    """The first row that fills the table's width, passing over titles and group labels."""
    sample = [cells for _, cells in rows]
    later = sample[len(sample) // 2 :]
    later = [cells for cells in later if holds_numbers(cells)] or later  # not a footer
    used = {column for cells in later for column, cell in enumerate(cells) if cell}
    # A table saved with its index has no name for the first column.
    wanted = used - {0} if len(used) > 1 else used
    fitting = [
        index
        for index, cells in enumerate(sample)
        if all(column < len(cells) and cells[column] for column in wanted)
    ]
    index = fitting[0] if fitting else max(range(len(sample)), key=lambda i: _filled(sample[i]))

    def is_names(row: int) -> bool:
        cells = sample[row]
        under_names = row and _filled(sample[row - 1]) >= _filled(cells)
        is_units = under_names and _unit_count(cells) == _filled(cells)
        return not (holds_numbers(cells) or all(map(is_gap, cells)) or is_units)

    # Facts about the meters may stand both above and below the names.
    timed = [i for i, cells in enumerate(sample) if any(map(holds_time, cells[:2]))]
    over = [i for i in fitting if i not in timed and len(timed) > 1 and i < timed[len(timed) // 2]]
    if titled := [i for i in over if column_key(name_and_unit(sample[i][0])[0]) in _TIME_NAMES]:
        return next((i for i in titled if is_names(i)), titled[-1])
    if holds_numbers(sample[index]) or index in timed:
        index = next((i for i in over if is_names(i) and _is_distinct(sample[i])), index)

    above = [i for i in range(index) if _filled(sample[i]) > 1 and is_names(i)]
    if above and holds_numbers(sample[index]):
        return above[-1]  # a header that is shorter than a row; the row check says which
    # Above the first numbers, the last full row of names is the header.
    first_numbers = next(
        (i for i in range(index + 1, len(sample)) if holds_numbers(sample[i])), None
    )
    if first_numbers is not None and first_numbers - index <= 6:
        names = [i for i in fitting if i < first_numbers and is_names(i)]
        distinct = [i for i in names if _is_distinct(sample[i])]
        if distinct and (len(used) <= 2 or distinct[0] != index):
            index = distinct[-1]
    numbers = [cell for cell in sample[index] if readings(cell)]
    unnamed = len(numbers) == _filled(sample[index]) or (numbers and holds_time(sample[index][0]))
    if unnamed or any(not cell.isdigit() for cell in numbers):
        raise ValueError(
            f"{path}, line {rows[index][0]}: the first row holds numbers such as {numbers[0]}, "
            "not column names; add a header row with a name for each column"
        )
    return index
