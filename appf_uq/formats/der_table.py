"""Reads a table with one DER in each row."""

import math
import os
import re
from typing import Any

from appf_uq.base.names import letters, nearest_hint
from appf_uq.grid.der import DER, KINDS
from appf_uq.samplers import read_table

_TEXT = ("kind", "bus", "customer", "name", "connection", "volt_var", "volt_watt", "priority")
_NUMERIC = ("kw", "kva", "power_factor", "irradiance", "cut_in", "speed_m_s")
_ALIASES = {"type": "kind", "node": "bus", "load": "customer", "pf": "power_factor"}
_ALIASES |= {"conn": "connection", "size_kw": "kw", "speed": "speed_m_s"}
_IGNORED = re.compile("notes?|comments?|remarks?|description|id|index|unnamed0")
_KIND_ALIASES = {"solar": "pv", "pvsystem": "pv", "storage": "battery", "evcharger": "ev"}
_SWITCHES = dict.fromkeys(("yes", "y", "true", "on", "1"), True)
_SWITCHES |= dict.fromkeys(("no", "n", "false", "off", "0", "none"), False)


def read_der(path: str | os.PathLike[str]) -> tuple[DER, ...]:
    """The records in a CSV file, for ``feeder.with_der``.

    It needs the columns ``kind`` (pv, wind, battery or ev), ``kw``, and ``bus`` or ``customer``.
    Any other field of the records may be a column too, and an empty cell keeps the default.
    """
    spelled = {key: _ALIASES.get(key, key) for key in (*_TEXT, *_NUMERIC, *_ALIASES)}
    table = read_table(
        path,
        text=[key for key, field in spelled.items() if field in _TEXT],
        numeric=[key for key, field in spelled.items() if field in _NUMERIC],
    )
    known = {letters(key): field for key, field in spelled.items()}
    columns: dict[str, str] = {}
    for column in table.columns:
        field = known.get(letters(column))
        if field in columns:
            raise ValueError(f"{path} has both {columns[field]!r} and {column!r}. Keep one.")
        if field:
            columns[field] = column
        elif not _IGNORED.fullmatch(letters(column)):
            hint = nearest_hint(column, spelled) or " Name it 'notes' to keep it as a remark."
            raise ValueError(f"{path} has a column {column!r} that no DER has.{hint}")
    if not ({"kind", "kw"} <= columns.keys() and {"bus", "customer"} & columns.keys()):
        raise ValueError(
            f"{path} needs the columns kind ({', '.join(KINDS)}), kw, and bus or customer, "
            f"but has {', '.join(table.columns)}."
        )

    records, faults = [], []
    rows = zip(*(table[column].tolist() for column in columns.values()), strict=True)
    for line, row in zip(table.index, rows, strict=True):
        try:
            records.append(_record(dict(zip(columns, row, strict=True))))
        except ValueError as error:
            faults.append(f"{path}, line {line}: {error}")
    if faults:
        more = [f"And {len(faults) - 10:,} more."] * (len(faults) > 10)
        raise ValueError("\n".join(faults[:10] + more))
    return tuple(records)


def _record(cells: dict[str, Any]) -> DER:
    given = {
        key: value
        for key, value in cells.items()
        if value != "" and not (isinstance(value, float) and math.isnan(value))
    }
    kind = given.get("kind", "")
    given["kind"] = _KIND_ALIASES.get(letters(kind), kind)
    for key in given.keys() & {"volt_var", "volt_watt"}:
        given[key] = _SWITCHES.get(given[key].lower(), given[key])
        if given[key] is False:
            del given[key]
    if not given.keys() & {"bus", "customer"}:
        raise ValueError("it has no place. Fill in its bus or its customer.")
    return DER.from_dict(given)
