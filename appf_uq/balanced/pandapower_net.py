"""What the tables of a pandapower net mean, as a balanced case."""

import json
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from appf_uq.balanced.assembly import feeder_of
from appf_uq.balanced.case import (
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
from appf_uq.balanced.tables import Net, Table
from appf_uq.balanced.transformers import allowed, three_winding, two_winding
from appf_uq.grid.feeder import Feeder
from appf_uq.opendss.errors import FeederError

_MODELLED = {
    *("bus", "line", "trafo", "trafo3w", "impedance", "switch", "shunt", "ext_grid"),
    *("load", "motor", "ward", "sgen", "gen", "storage", "dcline"),
}
_REPLACEMENTS = {
    "xward": "what pandapower.toolbox.replace_xward_by_internal_elements makes of it",
    "asymmetric_load": "a load with the sum of its phases",
    "asymmetric_sgen": "an sgen with the sum of its phases",
    "svc": "a gen with p_mw=0",
    "ssc": "a gen with p_mw=0",
    "tcsc": "an impedance",
    "vsc": "a gen or an sgen",
}
_OPTIONS_NOT_APPLIED = {
    "calculate_voltage_angles": (True, "auto"),
    "consider_line_temperature": (False,),
    "distributed_slack": (False,),
    "enforce_p_lims": (False,),
    "neglect_open_switch_branches": (False,),
    "tdpf": (False,),
    "trafo_loading": ("current",),
}
"""With the values that ask for nothing else than what is done here."""
_PLACEHOLDER_KA = 99.0


def from_pandapower(net: Mapping[str, Any], *, var_limits: bool | None = None) -> Feeder:
    """A pandapower net as a balanced feeder with one node for each bus. The net is not changed.

    With ``var_limits``, generators keep to their limits on reactive power. By default they do
    only if the net's ``user_pf_options`` set ``enforce_q_lims``. Raises FeederError for what
    cannot be modelled.
    """
    if not (isinstance(net, Mapping) and hasattr(net.get("bus"), "columns")):
        raise TypeError(
            f"from_pandapower takes a pandapower net, not {type(net).__name__}. For a file, use "
            "appf_uq.read."
        )
    tables = {
        name: _table(name, frame)
        for name, frame in net.items()
        if hasattr(frame, "columns") and not name.startswith(("res_", "_")) and len(frame)
    }
    return feeder_of_net(Net(tables, net, []), None, var_limits)


def _table(name: str, frame: Any) -> Table:
    cells: Array = frame.to_numpy(object, copy=True)
    cells[frame.isna().to_numpy()] = None
    columns = dict(zip(map(str, frame.columns), cells.T, strict=True))
    return Table(f"net.{name}", frame.index.to_numpy(object), columns)


def feeder_of_net(net: Net, path: Path | None, var_limits: bool | None) -> Feeder:
    _screen(net)
    if var_limits is None:
        var_limits = bool(net.options.get("enforce_q_lims"))
    bus, name = net["bus"], net.entries.get("name")
    limits_pu = np.column_stack([bus.numbers(f"{end}_vm_pu", np.nan) for end in ("min", "max")])
    case = Case(
        name=path.stem if path else name if name and isinstance(name, str) else "pandapower",
        path=path,
        buses=bus.names(""),
        base_kv=net.base_kv,
        voltage_limits_pu=limits_pu,
        branches=[
            *(_lines(net), two_winding(net), three_winding(net)),
            *(_impedances(net), _switches(net), *_shunts(net)),
        ],
        injections=[*_demand(net), *_generation(net, var_limits)],
        slacks=_slacks(net),
        coordinates=list(_coordinates(net)),
        notes=net.notes,
    )
    return feeder_of(case, var_limits)


def _screen(net: Net) -> None:
    """Refuse or note all that would otherwise be dropped."""
    if not len(net["bus"]):
        raise FeederError("The net has no buses. Check that it is the net you mean.")
    for name, whole in net.tables.items():
        if {"p_kw", "sn_kva"} & set(whole.columns) and not {"p_mw", "sn_mva"} & set(whole.columns):
            raise FeederError(
                f"net.{name} is in kW or kVA, as before pandapower 2. Open the net in a newer "
                "pandapower, and save it again."
            )
        if name in _MODELLED:
            whole.refuse_repeats(whole.index, "index")
        elif "in_service" in whole:
            active = whole.flags("in_service", True)
            if name in _REPLACEMENTS or name.endswith("_dc") or name.startswith(("vsc", "b2b")):
                other = _REPLACEMENTS.get(name, "gens or sgens at the AC buses")
                whole.refuse(
                    active,
                    f"this kind of element is not supported. Replace it by {other}, or take it "
                    "out of service.",
                )
            net.note(whole, active, "not applied, as in pandapower's own power flow by default.")
    for option, harmless in _OPTIONS_NOT_APPLIED.items():
        if (value := net.options.get(option, harmless[0])) not in harmless:
            net.notes.append(f"The net's option {option}={value!r} is not applied.")


def _lines(net: Net) -> Branches:
    table = net["line"].in_service()
    buses = net.buses(table, "from_bus", "to_bus")
    base_kv, length_km = net.base_kv[buses], table.numbers("length_km")
    table.refuse(length_km < 0, "length_km is negative. Correct it.")
    parallel, base_ohm = table.positive("parallel", 1.0), base_kv[:, 0] ** 2
    f_hz = net.entries.get("f_hz", 50.0)
    if not (isinstance(f_hz, int | float | np.number) and 0 < f_hz < np.inf):
        raise FeederError(f"net.f_hz is {f_hz!r}. Give the frequency as a number.")
    charging_s = 2e-9j * np.pi * f_hz * table.numbers("c_nf_per_km")
    end_mva = (1e-6 * table.numbers("g_us_per_km", 0.0) + charging_s) * base_ohm / 2
    end_mva *= length_km * parallel
    factor = parallel * table.positive("df", 1.0) * allowed(table)
    branches = pi_branches(
        table.names("line."),
        buses,
        table.pair("r_ohm_per_km", "x_ohm_per_km") * length_km / parallel / base_ohm,
        (end_mva, end_mva),
        rating_mva=_rating_mva(table.numbers("max_i_ka", np.nan), base_kv) * factor[:, None],
        length_km=length_km,
    )
    return branches.opened(net.open_ends(table, buses, "l") | ~net.bus_is_on[buses])


def _rating_mva(current_ka: Array, base_kv: Array) -> Array:
    current_ka = np.where(current_ka < _PLACEHOLDER_KA, current_ka, np.nan)
    return real_rating(np.sqrt(3) * base_kv * current_ka[:, None])


def _impedances(net: Net) -> Branches:
    table, buses = net.connected(net["impedance"].in_service(), "from_bus", "to_bus")
    sn_mva = table.positive("sn_mva")
    forth_pu, back_pu = (table.pair(f"r{way}_pu", f"x{way}_pu") / sn_mva for way in ("ft", "tf"))
    table.refuse((forth_pu == 0) != (back_pu == 0), "it is zero in one direction. Correct it.")
    near_mva, far_mva = (table.pair(f"g{end}_pu", f"b{end}_pu", 0.0) * sn_mva for end in "ft")
    kinds = np.where(np.equal(*net.base_kv[buses].T), "line", "transformer")
    names = [f"{kind}.impedance{index}" for kind, index in zip(kinds, table.index, strict=True)]
    branches = pi_branches(names, buses, forth_pu, (near_mva, far_mva), rating_mva=np.inf)
    branches.series_mva[:, 1] = pi_branches(names, buses, back_pu).series_mva[:, 1]
    return branches


def _switches(net: Net) -> Branches:
    table = net["switch"]
    kind = table.texts("et")
    table.refuse(~np.isin(kind, ["b", "l", "t", "t3"]), "et must be b, l, t or t3. Correct it.")
    net.note(
        table,
        (kind != "b") & (table.numbers("in_ka", np.nan) < _PLACEHOLDER_KA),
        "in_ka is not judged on a switch of a line or a transformer. If it is the lower limit, "
        "lower the branch's own to it.",
    )
    table = table.rows((kind == "b") & table.flags("closed", True))
    table, buses = net.connected(table, "bus", "element")
    direction = net.options.get("switch_rx_ratio", 2.0) + 1j
    impedance_ohm = np.maximum(table.numbers("z_ohm", 0.0), 0) * direction / abs(direction)
    base_kv = net.base_kv[buses]
    rating_mva = _rating_mva(table.numbers("in_ka", np.nan), base_kv)
    rating_mva[np.isinf(rating_mva)] = np.nan
    impedance_pu = impedance_ohm / base_kv[:, 0] ** 2
    return pi_branches(table.names("switch."), buses, impedance_pu, rating_mva=rating_mva)


def _shunts(net: Net) -> Iterator[Branches]:
    table = net["shunt"].in_service()
    table.refuse(
        table.flags("step_dependency_table"),
        "values that depend on the step through a table are not supported. Write those of the "
        "present step into the row, with step=1, and turn the dependency off.",
    )
    buses = net.buses(table)
    base_kv = net.base_kv[buses]
    scale = table.numbers("step", 1.0) * (base_kv / table.positive("vn_kv", base_kv)) ** 2
    yield shunts(table.names("shunt."), buses, table.pair("p_mw", "q_mvar") * scale)
    table = net["ward"].in_service()
    yield shunts(table.names("shunt.ward"), net.buses(table), table.pair("pz_mw", "qz_mvar"))


def _scaled_mva(table: Table) -> Array:
    return table.pair("p_mw", "q_mvar") * table.numbers("scaling", 1.0)


def _demand(net: Net) -> Iterator[Injections]:
    table = net["load"].in_service()
    percent = [
        table.numbers(f"const_{law}_{axis}_percent", table.numbers(f"const_{law}_percent", 0.0))
        for axis in "pq"
        for law in "zi"
    ]
    shares = np.column_stack(percent) / 100 * bool(net.options.get("voltage_depend_loads", True))
    table.refuse(
        (shares[:, ::2] + shares[:, 1::2] > 1 + 1e-12).any(axis=1),
        "its shares of constant impedance and current pass 100% together. Lower them.",
    )
    _note_mixed_laws(net, table, shares)
    yield injections(table.names("load."), net.buses(table), _scaled_mva(table), shares=shares)

    table = net["motor"].in_service()
    p_mw = table.numbers("pn_mech_mw") * table.numbers("scaling", 1.0)
    p_mw *= table.numbers("loading_percent", 100.0) / table.positive("efficiency_percent", 100.0)
    cos_phi = table.positive("cos_phi")
    table.refuse(cos_phi > 1, "cos_phi is above 1. Correct it.")
    demand_mva = p_mw + 1j * abs(p_mw) * np.tan(np.arccos(cos_phi))
    yield injections(table.names("load.motor"), net.buses(table), demand_mva)

    table = net["ward"].in_service()
    yield injections(table.names("load.ward"), net.buses(table), table.pair("ps_mw", "qs_mvar"))
    table = net["storage"].in_service()
    yield injections(table.names("storage."), net.buses(table), _scaled_mva(table))


def _note_mixed_laws(net: Net, loads: Table, shares: Array) -> None:
    if not shares.any():
        return
    buses = net.buses(loads)
    others = [net.buses(net[name].in_service()) for name in ("sgen", "storage", "motor", "ward")]
    of_bus = np.zeros((len(net["bus"]), 4))
    of_bus[buses] = shares
    of_bus[np.concatenate(others)] = 0
    net.note(
        loads,
        np.isin(buses, buses[(of_bus[buses] != shares).any(axis=1)]),
        "each load keeps its own dependence on voltage. pandapower applies the mean of a bus's "
        "loads to all the power there, so its results differ.",
    )


def _var_limits_mvar(table: Table, enforced: bool, end: str = "") -> tuple[Array, Array]:
    least = table.numbers(f"min_q{end}_mvar", -np.inf)
    most = table.numbers(f"max_q{end}_mvar", np.inf)
    if enforced:
        table.refuse(least > most, f"min_q{end}_mvar is above max_q{end}_mvar. Swap them.")
        table.refuse(
            table.flags("reactive_capability_curve"),
            "capability curves are not supported. Write the limits at its p_mw into min_q_mvar "
            "and max_q_mvar, and turn reactive_capability_curve off.",
        )
    return least, most


def _generation(net: Net, var_limits: bool) -> Iterator[Injections]:
    table = net["sgen"].in_service()
    q_mvar = table.numbers("q_mvar")
    if var_limits:
        q_mvar = np.clip(q_mvar, *_var_limits_mvar(table, True))
    output_mva = (table.numbers("p_mw") + 1j * q_mvar) * table.numbers("scaling", 1.0)
    yield injections(table.names("generator.sgen"), net.buses(table), -output_mva)

    table = net["gen"].in_service()
    table = table.rows(~table.flags("slack"))
    holds = np.column_stack([table.positive("vm_pu"), *_var_limits_mvar(table, var_limits)])
    output_mw = table.numbers("p_mw") * table.numbers("scaling", 1.0)
    yield injections(table.names("generator.gen"), net.buses(table), -output_mw, holds=holds)

    table = net["dcline"].in_service()
    sent_mw = table.numbers("p_mw")
    arriving_mw = abs(sent_mw) * (1 - table.numbers("loss_percent") / 100)
    arriving_mw -= table.numbers("loss_mw")
    for end, sends in (("from", sent_mw > 0), ("to", sent_mw <= 0)):
        limits_mvar = _var_limits_mvar(table, var_limits, f"_{end}")
        yield injections(
            table.names("generator.dcline", f"_{end}"),
            net.buses(table, f"{end}_bus")[:, 0],
            np.where(sends, abs(sent_mw), -arriving_mw),
            holds=np.column_stack([table.positive(f"vm_{end}_pu"), *limits_mvar]),
        )


def _slacks(net: Net) -> list[Slack]:
    gens, found = net["gen"].in_service(), list[Slack]()
    for table, prefix in (
        (net["ext_grid"].in_service(), "vsource."),
        (gens.rows(gens.flags("slack")), "vsource.gen"),
    ):
        angle_rad = np.radians(table.numbers("va_degree", 0.0))
        voltage_pu = table.positive("vm_pu") * np.exp(1j * angle_rad)
        found += map(Slack, table.names(prefix), net.buses(table).tolist(), voltage_pu.tolist())
    is_on = net.bus_is_on
    if found := [slack for slack in found if is_on[slack.bus]]:
        return found
    raise FeederError(
        "The net has no slack in service. Add an ext_grid, or set a gen's slack=True."
    )


def _coordinates(net: Net) -> Iterator[tuple[str, float, float]]:
    bus, old = net["bus"], net["bus_geodata"]
    points = dict(zip(old.index, zip(old.cells("x"), old.cells("y"), strict=True), strict=True))
    for index, geo in zip(bus.index, bus.cells("geo"), strict=True):
        with suppress(TypeError, ValueError, KeyError):  # A bus needs no place.
            geo = json.loads(geo) if isinstance(geo, str) else geo
            x, y = map(float, (geo["coordinates"] if geo else points[index])[:2])
            if np.isfinite(x + y):
                yield str(index), x, y
