"""Reads a table with one DER in each row."""

import math
import os
import re
from typing import Any

import numpy as np

from appf_uq.base.names import letters, nearest_hint
from appf_uq.base.words import listing
from appf_uq.grid.adding.der import DER, KINDS
from appf_uq.samplers import SamplingWarning
from appf_uq.tables.cells import name_and_unit
from appf_uq.tables.columns import Column, Table
from appf_uq.tables.missing_marks import is_mark
from appf_uq.tables.reader import parse_readings, warn_of
from appf_uq.tables.summary_rows import SUMMARY_WORD

_TEXT = ["kind", "bus", "customer", "name", "connection", "volt_var", "volt_watt", "priority"]
_TEXT += ["shave_at", "self_consumption"]
_NUMERIC = ["kw", "kva", "kwh", "power_factor", "irradiance", "cut_in", "speed_m_s"]
_NUMERIC += ["shave_above_kw", "charge_below_kw"]
_ALIASES = {"type": "kind", "node": "bus", "load": "customer", "pf": "power_factor"}
_ALIASES |= {"conn": "connection", "size_kw": "kw", "speed": "speed_m_s"}
_IGNORED = re.compile("notes?|comments?|remarks?|description|id|index|unnamed0")
_KIND_ALIASES = {"solar": "pv", "pvsystem": "pv", "storage": "battery", "evcharger": "ev"}
_SWITCHES = dict.fromkeys(("yes", "y", "true", "on", "1"), True)
_SWITCHES |= dict.fromkeys(("no", "n", "false", "off", "0", "none"), False)
_SPELLED = {key: _ALIASES.get(key, key) for key in (*_TEXT, *_NUMERIC, *_ALIASES)}
_SIZE = re.compile("(rated|installed|nameplate)?(size|power|capacity|rating)|p|")
"""Names that mean kw or kva, whichever their unit says."""
_PREFIXES = {"": 1e-3, "k": 1.0, "kilo": 1.0, "m": 1e3, "mega": 1e3, "g": 1e6}
_SHARES = {"pu": 1.0, "%": 1.0}  # the table's reader has divided percentages
_UNITS = {
    "kw": {
        prefix + unit: factor
        for prefix, factor in _PREFIXES.items()
        for unit in ("w", "wp", "wdc", "wac", "watt", "watts")
    },
    "kva": {prefix + "va": factor for prefix, factor in _PREFIXES.items()},
    "kwh": {prefix + "wh": factor for prefix, factor in _PREFIXES.items()},
    "irradiance": _SHARES | {"wm2": 1e-3, "wm²": 1e-3, "kwm2": 1.0, "kwm²": 1.0},
    "speed_m_s": {"ms": 1.0, "kmh": 1 / 3.6, "mph": 0.44704},
}


def read_der(
    path: str | os.PathLike[str], *, decimal: str | None = None, sheet: str | int | None = None
) -> tuple[DER, ...]:
    """The records in a CSV or .xlsx file, for ``feeder.with_der``.

    It needs the columns ``kind`` (pv, wind, battery or ev), ``kw``, and ``bus`` or ``customer``.
    Any other field of the records may be a column too, and an empty cell keeps the default.
    ``decimal`` and ``sheet`` are those of ``read_table``.
    """
    table = parse_readings(
        path,
        text=[key for key, field in _SPELLED.items() if field in _TEXT],
        numeric=[key for key, field in _SPELLED.items() if field in _NUMERIC],
        decimal=decimal,
        sheet=sheet,
        every_row=True,
    )
    columns = _fields(table)
    values = {field: _values(table, field, column) for field, column in columns.items()}
    strays = {row: c for f, c in columns.items() if f in _NUMERIC for row in c.strays}
    records: list[DER] = []
    faults, left_out, since_total = [], [f"line {line}" for line in table.remarks], 0
    for row, line in enumerate(table.lines):
        cells = {field: column[row] for field, column in values.items()}
        if not _is_der(cells):
            if _sums_up(cells["kw"], records[since_total:]) or _sums_up(cells["kw"], records):
                since_total = len(records)
                continue
            # Without a word for a total, a size or a place may be that of a mistyped DER.
            named = any(SUMMARY_WORD.fullmatch(str(cell)) for cell in cells.values())
            if named or not (_places(cells) or math.isfinite(cells["kw"])):
                left_out += [f"line {line}"]
                if row not in strays or cells["kind"]:
                    continue
        try:
            if row in strays:
                raise ValueError(table.fault(strays[row], row).partition(f"line {line}: ")[2])
            records.append(_record(cells))
        except ValueError as error:
            faults.append(f"{path}, line {line}: {error}")
        if abs(cells["kw"]) > 5000 and is_mark(cells["kw"]):
            SamplingWarning.issue(
                f"{path}, line {line}: {cells['kw']:g} kW looks like a mark for an unknown size. "
                "It was kept; correct or delete the row."
            )
    if faults:
        more = [f"And {len(faults) - 10:,} more."] * (len(faults) > 10)
        raise ValueError("\n".join(faults[:10] + more))
    if not records:
        raise ValueError(f"{path} lists no DER. Give each row a kind, a place and a size.")
    advice = "Where a DER is meant, give its kind, place and size, and begin its row without #"
    doubt = f"{path}, {listing(left_out)}: left out as a comment, a total or a note. {advice}"
    warn_of([doubt] * bool(left_out), columns.values())
    return tuple(records)


def _fields(table: Table) -> dict[str, Column]:
    known = {letters(key): field for key, field in _SPELLED.items()}
    columns: dict[str, Column] = {}
    for column in table.columns:
        whole, stem = letters(column.name), letters(name_and_unit(column.name)[0])
        field = known.get(whole) or known.get(stem)
        if not field and column.unit and _SIZE.fullmatch(stem):
            field = next((f for f in ("kva", "kwh") if letters(column.unit) in _UNITS[f]), "kw")
        if field in columns:
            raise ValueError(
                f"{table.path} has both {columns[field].name!r} and {column.name!r}. Keep one."
            )
        if field:
            columns[field] = column
        elif not (_IGNORED.fullmatch(whole) or _IGNORED.fullmatch(stem)):
            hint = nearest_hint(column.name, _SPELLED) or " Name it 'notes' to keep it as a remark."
            hint = f" Add its unit, as in '{column.name} (kW)'." if _SIZE.fullmatch(whole) else hint
            raise ValueError(f"{table.path} has a column {column.name!r} that no DER has.{hint}")
    if not ({"kind", "kw"} <= columns.keys() and {"bus", "customer"} & columns.keys()):
        raise ValueError(
            f"{table.path} needs the columns kind ({', '.join(KINDS)}), kw, and bus or customer, "
            f"but has {', '.join(column.name for column in table.columns)}."
        )
    stated, own = letters(table.unit_in_title), letters(columns["kw"].unit or "kw")
    if _UNITS["kw"].get(stated, size := _UNITS["kw"].get(own)) != size:
        raise ValueError(
            f"{table.path} gives sizes in {table.unit_in_title} by its title, but its column is "
            f"named {columns['kw'].name!r}. Correct one of the two."
        )
    return columns


def _values(table: Table, field: str, column: Column) -> list[Any]:
    """A column's cells, with numbers in the unit of their field."""
    if field in _TEXT:
        return column.values.tolist()
    units = _UNITS.get("kw" if field.endswith("_kw") else field, _SHARES)
    unit = "%" if column.unit == "%" else letters(column.unit)
    if unit and unit not in units:
        offered = {"kw": "W, kW or MW", "kva": "VA, kVA or MVA", "speed_m_s": "m/s, km/h or mph"}
        raise ValueError(
            f"{table.path}: column {column.name!r} is in {column.unit}, which is no unit of "
            f"{field}. Give it in {offered.get(field, 'pu or %')}."
        )
    factor = units.get(unit, 1.0)
    return [x if factor == 1 else float(f"{x * factor:.15g}") for x in column.values.tolist()]


def _kind(cells: dict[str, Any]) -> str:
    return _KIND_ALIASES.get(letters(cells["kind"]), cells["kind"])


def _places(cells: dict[str, Any]) -> list[str]:
    return [cells[key] for key in ("bus", "customer") if cells.get(key)]


def _is_der(cells: dict[str, Any]) -> bool:
    """Only its kind and its place tell, never its name or its notes."""
    places = [place for place in _places(cells) if not SUMMARY_WORD.fullmatch(place)]
    labelled = SUMMARY_WORD.fullmatch(cells["kind"])
    return _kind(cells).lower() in KINDS or bool(places and not labelled)


def _sums_up(kw: float, records: list[DER]) -> bool:
    sizes = np.array([record.kw for record in records])
    return bool(records and np.isclose(kw, [sizes.sum(), sizes.mean()], rtol=2e-3).any())


def _record(cells: dict[str, Any]) -> DER:
    given = {
        key: value
        for key, value in cells.items()
        if value != "" and not (isinstance(value, float) and math.isnan(value))
    }
    given["kind"] = _kind(cells)
    if "name" in given:  # A spreadsheet's cell may be wrapped.
        given["name"] = " ".join(given["name"].split())
    for key in given.keys() & {"volt_var", "volt_watt", "self_consumption"}:
        given[key] = _SWITCHES.get(given[key].lower(), given[key])
        if given[key] is False:
            del given[key]
    if not given.keys() & {"bus", "customer"}:
        raise ValueError("it has no place. Fill in its bus or its customer.")
    return DER.from_dict(given)
