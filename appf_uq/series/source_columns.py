"""The columns of a file or of a pandas table of profiles, as numbers, texts or times."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from appf_uq.base.deferred import pd
from appf_uq.base.names import letters
from appf_uq.grid.shapes import Array
from appf_uq.samplers.csv_cells import holds_time, name_and_unit
from appf_uq.samplers.csv_reader import parse_readings, warn_of
from appf_uq.series.timestamps import (
    Place,
)

_NAME_KINDS = "name id load element customer meter device profile series variable site household"
NAMES = [kind + end for kind in _NAME_KINDS.split() for end in ("", "_id", "_name", "id")]
_MAY_BE_READINGS = ("load", "profile", "series", "variable", "household")
IDENTIFIERS = {letters(name) for name in NAMES} - {*_MAY_BE_READINGS}


@dataclass(frozen=True, eq=False)
class Column:
    name: str
    unit: str
    values: Array
    """Floats, texts or, in a pandas index, times."""

    @property
    def is_numeric(self) -> bool:
        return self.values.dtype.kind in "biuf"


def of_file(path: Any, text: list[str], options: dict[str, Any]) -> tuple[str, Place, list[Column]]:
    table = parse_readings(path, text=text, **options)
    for column in table.columns:
        is_time = any(map(holds_time, column.cells.values())) and bool(column.strays)
        column.is_text |= is_time
        if column.strays and not column.is_text:
            raise ValueError(table.fault(column, column.strays[0]) + ".")
    warn_of(table.doubts, table.columns)
    columns = [
        Column(c.name, c.unit, np.array(c.texts(), object) if c.is_text else c.values)
        for c in table.columns
    ]
    return Path(table.path).name, lambda row: f"{table.path}, line {table.lines[row]}", columns


def of_frame(source: Any) -> tuple[str, Place, list[Column]]:
    try:
        frame = pd.DataFrame(source)
    except (ValueError, TypeError):
        frame = pd.DataFrame()
    if frame.empty:
        raise ValueError(
            f"Profiles come from a file, a pandas table or an array, not from {source!r:.60}."
        )
    if isinstance(frame.index, pd.PeriodIndex):
        frame = frame.to_timestamp()
    if frame.index.nlevels > 1 or frame.index.dtype.kind not in "iuf":
        frame = frame.reset_index(allow_duplicates=True)
    columns = []
    for label, given in frame.items():
        name = str(label).strip().lower()
        cells = given if letters(name) in IDENTIFIERS else _as_numbers(name, given)
        values = cells.array
        unit = name_and_unit(name)[1]
        if cells.dtype.kind in "biuf":
            values = cells.to_numpy(float, na_value=np.nan) / (100 if unit == "%" else 1)
        elif cells.dtype.kind == "m":
            name, values = "minutes", cells.dt.total_seconds().to_numpy() / 60
        elif cells.dtype.kind != "M":
            values = np.array(list(map(str, cells)), object)
        elif cells.isna().any():
            raise ValueError(f"The profiles, row {cells.isna().argmax()}: no time. Give it one.")
        columns.append(Column(name, unit, values))
    return "The table of profiles", lambda row: f"The table of profiles, row {row}", columns


def _as_numbers(name: str, cells: Any) -> Any:
    """A column of objects or of texts, as numbers if that is what most of them are."""
    if cells.dtype.kind in "biufmM":
        return cells
    numbers = pd.to_numeric(cells.astype(object), errors="coerce")
    strays = (numbers.isna() & cells.notna()).to_numpy()
    if strays.sum() >= numbers.notna().sum():
        return cells
    for row in np.flatnonzero(strays)[:1]:
        raise ValueError(
            f"The table of profiles, row {row}: {name!r} holds {cells.iloc[row]!r}, which is not "
            "a number. Correct it, or make it NaN."
        )
    return numbers
