"""What the matrices of a MATPOWER case mean, as a balanced case."""

import io
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from appf_uq.balanced.assembly import check_size, feeder_of
from appf_uq.balanced.case import (
    PLACEHOLDER_KA,
    Array,
    Branches,
    Case,
    Injections,
    Slack,
    injections,
    pi_branches,
    real_rating,
    shunts,
)
from appf_uq.balanced.matlab import fields_of
from appf_uq.balanced.tables import Table
from appf_uq.base.files import decoded, read_input
from appf_uq.base.words import listing
from appf_uq.grid.feeder import Feeder
from appf_uq.opendss.errors import FeederError

_COLUMNS = {
    "bus": "BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN",
    "gen": "GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS",
    "branch": "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS",
    "dcline": "F_BUS T_BUS BR_STATUS PF PT QF QT VF VT PMIN PMAX "
    "QMINF QMAXF QMINT QMAXT LOSS0 LOSS1",
}
_EXTENSIONS = ("busdc", "dcbus", "bus_dc", "bus3p", "svc", "ssc", "tcsc", "vsc")
"""The buses of DC grids and of three-phase parts, and pandapower's power electronics."""
_PQ, _PV, _REFERENCE, _ISOLATED = 1, 2, 3, 4
_STAND_IN_KV = 100.0
_PANDAPOWER_STAND_IN_MVA = 100.0


def read_m(path: Path, var_limits: bool | None) -> Feeder:
    return feeder_of(partial(_case, fields_of(decoded(read_input(path))), path), var_limits)


def read_mat(path: Path, var_limits: bool | None) -> Feeder:
    from scipy.io import loadmat

    try:
        fields = loadmat(io.BytesIO(read_input(path)))
    except Exception as error:  # SciPy has many ways to fail on a damaged file.
        raise FeederError(
            f"It cannot be read as a MAT-file ({error}). Save it with -v7, or as a .m file."
        ) from None
    structs = [v for v in fields.values() if isinstance(v, np.ndarray) and v.dtype.names]
    cases = [each for each in structs if "bus" in (each.dtype.names or ())]
    if sum(each.size for each in cases) > 1:
        raise FeederError("It holds several cases. Save the one that you mean by itself.")
    for each in cases:
        fields = dict(zip(each.dtype.names or (), each.item(), strict=True))
    return feeder_of(partial(_case, fields, path), var_limits)


def _matrix(fields: Mapping[str, Any], name: str) -> Array:
    matrix = fields.get(name)
    if not (isinstance(matrix, np.ndarray) and matrix.ndim == 2 and matrix.dtype.kind in "fiu"):
        raise FeederError(f"It gives no numbers for mpc.{name}. Check that it is a MATPOWER case.")
    return matrix.astype(float)


def _table(fields: Mapping[str, Any], name: str) -> Table:
    columns = _COLUMNS[name].split()
    if name == "dcline" and name not in fields:
        return Table.of("mpc.dcline", [], columns, [])
    matrix = _matrix(fields, name)
    if len(matrix) and matrix.shape[1] < len(columns):
        raise FeederError(
            f"mpc.{name} has {matrix.shape[1]} columns, and needs at least {len(columns)}. Add "
            f"{listing(columns[matrix.shape[1] :])}."
        )
    rows = np.arange(1, len(matrix) + 1)
    return Table(f"mpc.{name}", rows, dict(zip(columns, matrix.T, strict=False)))


def _case(fields: Mapping[str, Any], path: Path, var_limits: bool) -> Case:
    bus, notes = _table(fields, "bus"), list[str]()
    check_size(len(bus))
    base_mva = _matrix(fields, "baseMVA")
    if base_mva.size != 1 or not 0 < base_mva.item() < np.inf:
        raise FeederError("mpc.baseMVA must be one number above zero. Correct it.")
    for name in _EXTENSIONS:
        if np.size(fields.get(name, ())):
            raise FeederError(
                f"mpc.{name} is not supported. Replace that part by loads at its ends."
            )
    numbers, kind = bus.numbers("BUS_I"), bus.numbers("BUS_TYPE")
    bus.refuse(numbers != np.rint(numbers), "BUS_I must be a whole number. Correct it.")
    bus.refuse_repeats(numbers, "BUS_I")
    bus.refuse(~np.isin(kind, range(1, 5)), "BUS_TYPE must be 1, 2, 3 or 4. Correct it.")
    names = np.array([f"{number:.0f}" for number in numbers], object)
    base_kv = bus.numbers("BASE_KV")
    if (unknown := base_kv <= 0).any():
        notes.append(
            f"These buses have no BASE_KV, and get {_STAND_IN_KV:g} kV: "
            f"{listing(list(names[unknown]))}. Per-unit values, powers and loadings are right, "
            "but their volts and amperes mean nothing."
        )
    base_kv = np.where(unknown, _STAND_IN_KV, base_kv)
    demand_mva, shunt_mva = bus.pair("PD", "QD"), bus.pair("GS", "BS").conj()
    loaded, shunted = np.flatnonzero(demand_mva), np.flatnonzero(shunt_mva)
    generators, slacks = _generators(fields, bus, names, var_limits, notes)
    limits_pu = np.column_stack([bus.numbers("VMIN", np.nan), bus.numbers("VMAX", np.nan)])
    return Case(
        name=path.stem,
        path=path,
        buses=list(names),
        base_kv=base_kv,
        voltage_limits_pu=limits_pu,
        branches=[
            _branches(fields, bus, base_kv, base_mva.item(), notes),
            shunts(list("shunt." + names[shunted]), shunted, shunt_mva[shunted]),
        ],
        injections=[
            injections(list("load." + names[loaded]), loaded, demand_mva[loaded]),
            generators,
        ],
        slacks=slacks,
        guess_pu=bus.numbers("VM", 0.0) * np.exp(1j * np.radians(bus.numbers("VA", 0.0))),
        notes=notes,
    )


def _in_service(table: Table, status: str, bus: Table, *ends: str) -> tuple[Table, Array]:
    """Those that are on and at no isolated bus, and their buses."""
    table = table.rows(table.numbers(status) > 0)
    buses = np.column_stack([table.rows_in(bus, end, "BUS_I") for end in ends])
    connected = (bus.numbers("BUS_TYPE")[buses] != _ISOLATED).all(axis=1)
    return table.rows(connected), buses[connected]


def _with_pandapowers_columns(fields: Mapping[str, Any], table: Table) -> Table:
    """It writes them beside the matrix, and also for the branches that it leaves out of that."""
    columns = dict(table.columns)
    for name in ("g", "r_asym", "x_asym", "g_asym", "b_asym"):
        if (key := f"branch_{name}") in fields:
            values = _matrix(fields, key).ravel()
            if len(values) > len(table):
                with suppress(LookupError, ValueError):
                    values = values[fields["internal"]["branch_is"].item().ravel() > 0]
            if len(values) != len(table):
                raise FeederError(
                    f"mpc.{key} has {len(values)} values for {len(table)} branches. Read the "
                    "pandapower net itself, or write the file again."
                )
            columns[key] = values
    return replace(table, columns=columns)


def _ratings_mva(
    fields: Mapping[str, Any], table: Table, ends_kv: Array, notes: list[str]
) -> Array:
    rating_mva, kv = table.numbers("RATE_A", 0.0), ends_kv.max(axis=1)
    # Cases that give no voltages often write 1 kV, at which a current means nothing.
    stand_in = (kv != 1) & (rating_mva >= np.sqrt(3) * kv * PLACEHOLDER_KA)
    if "internal" in fields:  # pandapower writes one number for all lines, or all transformers.
        usual, is_line = rating_mva == _PANDAPOWER_STAND_IN_MVA, np.equal(*ends_kv.T)
        for kind in (is_line, ~is_line):
            stand_in |= usual & kind & (2 * np.sum(usual & kind) >= kind.sum())
    if (lost := stand_in & np.isfinite(real_rating(rating_mva))).any():
        notes.append(f"{table.place(lost)}: RATE_A is a stand-in for no rating, and is not judged.")
    return real_rating(np.where(stand_in, 0.0, rating_mva))[:, None]


def _branches(
    fields: Mapping[str, Any], bus: Table, base_kv: Array, base_mva: float, notes: list[str]
) -> Branches:
    table = _with_pandapowers_columns(fields, _table(fields, "branch"))
    table, buses = _in_service(table, "BR_STATUS", bus, "F_BUS", "T_BUS")
    tap, shift_rad = table.numbers("TAP"), np.radians(table.numbers("SHIFT"))
    table.refuse(tap < 0, "TAP is negative. Give a ratio, or 0 for a line.")
    is_line = (tap == 0) & (shift_rad == 0) & np.equal(*base_kv[buses].T)
    kinds = np.where(is_line, "line", "transformer")
    names = [f"{kind}.{row}" for kind, row in zip(kinds, table.index, strict=True)]
    near_mva = (table.numbers("branch_g", 0.0) + 1j * table.numbers("BR_B")) * base_mva / 2
    far_mva = near_mva + table.pair("branch_g_asym", "branch_b_asym", 0.0) * base_mva / 2
    forth_pu = table.pair("BR_R", "BR_X") / base_mva
    back_pu = forth_pu + table.pair("branch_r_asym", "branch_x_asym", 0.0) / base_mva
    ratio = np.where(tap == 0, 1, tap) * np.exp(1j * shift_rad)
    rating_mva = _ratings_mva(fields, table, base_kv[buses], notes)
    branches = pi_branches(
        names, buses, forth_pu, (near_mva, far_mva), ratio=ratio, rating_mva=rating_mva
    )
    branches.series_mva[:, 1] = pi_branches(names, buses, back_pu, ratio=ratio).series_mva[:, 1]
    return branches


def _holds(table: Table, voltage: str, end: str, var_limits: bool) -> Array:
    least, most = table.numbers(f"QMIN{end}", -np.inf), table.numbers(f"QMAX{end}", np.inf)
    table.refuse(var_limits & (least > most), f"QMIN{end} is above QMAX{end}. Swap them.")
    return np.column_stack([table.numbers(voltage), least, most])


def _generators(
    fields: Mapping[str, Any], bus: Table, bus_names: Array, var_limits: bool, notes: list[str]
) -> tuple[Injections, list[Slack]]:
    """With the two ends of each DC line. The first generator of a reference bus is its slack."""
    gen, at = _in_service(_table(fields, "gen"), "GEN_STATUS", bus, "GEN_BUS")
    dc, ends = _in_service(_table(fields, "dcline"), "BR_STATUS", bus, "F_BUS", "T_BUS")
    if (idle := dc.numbers("PF") == 0).any():
        notes.append(f"{dc.place(idle)}: it carries no power, and is left out, as in MATPOWER.")
    dc, ends = dc.rows(~idle), ends[~idle]
    names = gen.names("generator.gen")
    names += [name for end in ("_from", "_to") for name in dc.names("generator.dcline", end)]
    buses, sent_mw = np.append(at, ends.T), dc.numbers("PF")
    arriving_mw = sent_mw * (1 - dc.numbers("LOSS1")) - dc.numbers("LOSS0")
    output_mva = np.concatenate([gen.pair("PG", "QG"), -sent_mw, arriving_mw])
    parts = ((gen, "VG", ""), (dc, "VF", "F"), (dc, "VT", "T"))
    holds = np.vstack([_holds(*part, var_limits) for part in parts])
    kind = bus.numbers("BUS_TYPE")
    kind[ends] = np.maximum(kind[ends], _PV)
    if len(dc):
        notes.append(
            "DC lines carry their set power, as in MATPOWER with toggle_dcline on. To leave one "
            "out, set its BR_STATUS to 0."
        )

    target_pu = np.full(len(bus), np.nan)
    target_pu[buses] = holds[:, 0]
    target_pu[at[:, 0]] = holds[: len(gen), 0]  # A converter yields to a generator.
    target_pu[kind == _PQ] = np.nan
    bus.refuse(target_pu <= 0, "its generator's VG must be above zero. Correct it.")
    if differing := sorted(set(bus_names[buses[abs(holds[:, 0] - target_pu[buses]) > 1e-9]])):
        notes.append(
            f"The generators of these buses have different set-points: {listing(differing)}. The "
            "last generator's counts, as in MATPOWER."
        )
    holds[:, 0] = target_pu[buses]
    holds[np.isnan(holds[:, 0])] = np.nan

    fed, first = np.unique(at, return_index=True)
    chosen = kind[fed] == _REFERENCE
    if not chosen.any():
        if not len(candidates := np.flatnonzero(kind[fed] == _PV)):
            raise FeederError(
                "It has no slack. Give a bus of type 3 a generator that is in service."
            )
        chosen[candidates[0]] = True
        notes.append(
            f"No reference bus has a generator in service, so bus {bus_names[fed[chosen][0]]} is "
            "the slack, as in MATPOWER."
        )
    voltage_pu = target_pu * np.exp(1j * np.radians(bus.numbers("VA", 0.0)))
    slacks = [Slack(f"vsource.{bus_names[k]}", int(k), complex(voltage_pu[k])) for k in fed[chosen]]
    rest = np.delete(np.arange(len(names)), first[chosen])
    kept = [names[k] for k in rest]
    return injections(kept, buses[rest], -output_mva[rest], holds=holds[rest]), slacks
