"""Columns of measurements, from a file that is parsed once or from a table."""

import os
from collections.abc import Iterable, Mapping
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from appf_uq.base.arguments import choice, is_number
from appf_uq.base.doubts import SamplingWarning
from appf_uq.base.files import inputs_read
from appf_uq.base.words import listing
from appf_uq.tables.cells import ROW_LABELS, column_key, is_unit, name_and_unit
from appf_uq.tables.columns import Column, Table
from appf_uq.tables.missing_marks import clear_marks
from appf_uq.tables.reader import check_options, parse_readings, warn_of

FEWEST_VALUES = 3
SCALED = "scaled"
"""The unit of a column once it is divided by its ``scale``."""

Scale = str | float | None


def measured_columns(
    source: Any,
    names: Iterable[str] | None = None,
    *,
    scale: Scale = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
) -> dict[str, Column]:
    """Columns of floats, with NaN for gaps, from a file, a DataFrame or a mapping.

    Without `names`: every column of numbers but for times and row labels.
    """
    table = None
    if isinstance(source, str | os.PathLike):
        check_options(decimal, sheet)
        table = _parsed(os.fspath(source), _version(source), decimal, sheet)
        where, present = os.fspath(source), table.columns
    elif hasattr(source, "items"):
        where, present = "the measurements", [_column(*pair) for pair in source.items()]
    else:
        raise ValueError("measurements are a file's path, a DataFrame or a mapping of columns")
    if names is None:
        columns = _all_numbers(present, where, labels_too=isinstance(source, Mapping))
    else:
        columns = _named(present, where, names)
    for name, column in columns.items():
        if table and (column.strays or not column.is_numeric):
            raise ValueError(table.fault(column, (column.strays or [0])[0]))
        if not column.is_numeric:
            raise ValueError(f"{where}: column {name!r} must hold numbers")
        if not table:
            column.doubts += clear_marks(column.values, name, lambda k: f"{where}, row {k + 1}")
        if np.isinf(column.values).any() or np.sum(~np.isnan(column.values)) < FEWEST_VALUES:
            raise ValueError(
                f"{where}: column {name!r} must hold finite numbers, at least {FEWEST_VALUES}"
            )
    if len({len(column.values) for column in columns.values()}) != 1:
        if table and not present[-1].is_numeric:
            raise ValueError(table.fault(present[-1], 0))
        raise ValueError(f"{where}: give one or more columns of numbers, all of one length")
    warn_of(table.doubts if table else [], columns.values())
    return {name: _scaled(column, scale, where) for name, column in columns.items()}


def spellings(names: Iterable[str]) -> dict[str, int]:
    """Each name's place by its key, also without its unit where that leaves no doubt."""
    places: dict[str, int] = {}
    bare: dict[str, list[int]] = {}
    for place, name in enumerate(names):
        key, stem = _keys(name)
        places.setdefault(key, place)
        bare.setdefault(stem, []).append(place)
    return {stem: found[0] for stem, found in bare.items() if len(found) == 1} | places


@lru_cache(maxsize=2**14)
def _keys(name: str) -> tuple[str, str]:
    stem, unit = name_and_unit(name)
    return column_key(name), column_key(stem if is_unit(unit) else name)


def _version(path: str | os.PathLike[str]) -> object:
    """What changes with a file. Its time alone may not, if it is rewritten at once."""
    inputs_read.add(found := Path(os.path.expanduser(path)).absolute())
    try:
        with found.open("rb") as file:
            status = os.fstat(file.fileno())
            return status.st_ino, status.st_mtime_ns, status.st_size, file.read(2**18)
    except OSError:
        return object()  # the reader says what is wrong


@lru_cache(maxsize=4)
def _parsed(path: str, version: object, decimal: str | None, sheet: str | int | None) -> Table:
    return parse_readings(path, decimal=decimal, sheet=sheet)


def _column(name: object, values: Any) -> Column:
    try:
        if np.ndim(values) == 1 and np.asarray(values).dtype.kind not in "mM":
            unit = name_and_unit(str(name))[1]
            return Column(str(name), "" if unit == "%" else unit, np.array(values, float))
    except (TypeError, ValueError):
        pass
    return Column(str(name), "", np.empty(0, object))


def _named(present: list[Column], where: str, names: Any) -> dict[str, Column]:
    titles = [column.name for column in present]
    places, columns = spellings(titles), {}
    for name in names if isinstance(names, Iterable) and not isinstance(names, str) else [names]:
        if not isinstance(name, str) or column_key(name) not in places:
            cause = f"there is no column {name!r}"
            if not isinstance(name, str):
                cause = f"column must be a name in quotes, not {name!r}"
            raise ValueError(f"{where}: {cause}; the columns are {listing(titles, 30)}")
        columns[name] = present[places[column_key(name)]]
    return columns


def _all_numbers(present: list[Column], where: str, *, labels_too: bool) -> dict[str, Column]:
    columns, empty = {}, []
    for column in present:
        is_label = _keys(column.name)[1] in ROW_LABELS or column.name.lower().startswith("unnamed:")
        if not column.is_numeric or (is_label and not labels_too):
            continue
        if np.isnan(column.values).all():
            empty.append(repr(column.name))
        else:
            columns[column.name] = column
    if empty:
        SamplingWarning.issue(f"{where}: column {listing(empty)} is empty and was left out")
    return columns


def _scaled(column: Column, scale: Scale, where: str) -> Column:
    if scale is None:
        return column
    values = column.values
    if not isinstance(scale, str):
        if not is_number(scale) or not scale:
            raise ValueError(
                f'scale must be "mean", "peak" or a number to divide by, not {scale!r}'
            )
        if column.unit == "%" and scale == 100:
            raise ValueError(f"{where}: 62% is read as 0.62 already; leave out scale")
        divisor = float(scale)
    elif choice("scale", scale, ("mean", "peak")) == "peak":
        divisor = np.nanmax(abs(values))
    elif (divisor := abs(float(np.nanmean(values)))) < 0.05 * np.nanmean(abs(values)):
        raise ValueError(
            f"{where}: the readings of both signs in column {column.name!r} all but cancel, so "
            'their mean is no scale; use scale = "peak" or a number'
        )
    return Column(column.name, SCALED, values / (divisor or 1.0))
