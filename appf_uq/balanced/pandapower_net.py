"""What the tables of a pandapower net mean, as a balanced case."""

import json
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from appf_uq.balanced.assembly import check_size, feeder_of
from appf_uq.balanced.case import (
    Array,
    Branches,
    Case,
    Injections,
    Slack,
    injections,
    pi_branches,
    rating_of_current,
    shunts,
)
from appf_uq.balanced.tables import Net, Table
from appf_uq.balanced.transformers import allowed, three_winding, two_winding
from appf_uq.grid.feeder import Feeder
from appf_uq.grid.topology import components
from appf_uq.opendss.errors import FeederError

_MODELLED = {
    *("bus", "line", "trafo", "trafo3w", "impedance", "switch", "shunt", "ext_grid"),
    *("load", "motor", "ward", "sgen", "gen", "storage", "dcline"),
    *("xward", "asymmetric_load", "asymmetric_sgen"),
}
_REPLACEMENTS = {
    "svc": "a gen with p_mw=0",
    "ssc": "a gen with p_mw=0",
    "tcsc": "an impedance",
    "vsc": "a gen or an sgen",
}
_ANGLES = {"shift_degree", "shift_mv_degree", "shift_lv_degree", "va_degree"}
"""The columns that ``calculate_voltage_angles=False`` leaves out. A stored "auto" keeps them."""
_AT_CONSTANT_POWER = ("gs", "fdbx", "fdxb", "helm")
"""These algorithms of pandapower know no load that depends on its voltage."""
_ALPHA_PER_K = 4e-3
_ANY_VOLTAGE_PU = 0.01, 1.99


def from_pandapower(net: Mapping[str, Any], *, var_limits: bool | None = None) -> Feeder:
    """A pandapower net as a balanced feeder with one node for each bus. The net is not changed.

    Generators keep to their limits on reactive power, unless ``var_limits`` is False or the net's
    ``user_pf_options`` turn ``enforce_q_lims`` off. Raises FeederError for what cannot be modelled.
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
    check_size(len(net["bus"]) + len(net["xward"]))
    _screen(net)
    _refuse_options(net, var_limits)
    if not net.options.get("calculate_voltage_angles", True):
        tables = {name: table.without(_ANGLES) for name, table in net.tables.items()}
        net = replace(net, tables=tables)
    if var_limits is None and not net.options.get("enforce_q_lims", True):
        var_limits = False
    return feeder_of(partial(_case, net, path), var_limits)


def _case(net: Net, path: Path | None, var_limits: bool) -> Case:
    net, bus, name = replace(net, notes=list(net.notes)), net["bus"], net.entries.get("name")
    limits_pu = np.column_stack([bus.numbers(f"{end}_vm_pu", np.nan) for end in ("min", "max")])
    xward, at = net.connected(net["xward"].in_service(), "bus")
    inner = len(bus) + np.arange(len(xward))
    impedance_pu = xward.pair("r_ohm", "x_ohm") / net.base_kv[at[:, 0]] ** 2
    holds = np.column_stack(np.broadcast_arrays(xward.positive("vm_pu"), -np.inf, np.inf))
    return Case(
        name=path.stem if path else name if name and isinstance(name, str) else "pandapower",
        path=path,
        ratings_kw=tuple(_ratings_kw(net)),
        buses=[*bus.names(""), *xward.names("xward")],
        base_kv=np.append(net.base_kv, net.base_kv[at]),
        voltage_limits_pu=np.vstack([limits_pu, np.tile(_ANY_VOLTAGE_PU, (len(xward), 1))]),
        branches=[
            *(_lines(net), two_winding(net), three_winding(net)),
            *(_impedances(net), _switches(net), *_shunts(net)),
            pi_branches(
                xward.names("line.xward"), np.c_[at, inner], impedance_pu, rating_mva=np.inf
            ),
        ],
        injections=[
            *_with_laws(net, [*_demand(net), *_static_generation(net, var_limits)]),
            *_generation(net, var_limits),
            injections(xward.names("generator.xward"), inner, 0.0 * inner, holds=holds),
        ],
        slacks=_slacks(net),
        coordinates=list(_coordinates(net)),
        notes=net.notes,
    )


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


def _refuse_options(net: Net, var_limits: bool | None) -> None:
    """Those that would change pandapower's answer for this net, and cannot be applied here."""
    options, gens = net.options, net["gen"].in_service()
    sharing = (gens.rows(~gens.flags("slack")), net["xward"].in_service())
    is_shared = any(table.flags("slack_weight").any() for table in sharing)
    has_transformers = len(net["trafo"].in_service()) or len(net["trafo3w"].in_service())
    refused = {
        "ac": (not options.get("ac", True), "asks for a DC power flow"),
        "mode": (options.get("mode", "pf") != "pf", "asks for another study than a power flow"),
        "tdpf": (options.get("tdpf"), "lets the lines' currents change their resistance"),
        "distributed_slack": (
            options.get("distributed_slack") and (is_shared or len(_slacks(net)) > 1),
            "shares the imbalance by slack_weight",
        ),
        "trafo_loading": (
            options.get("trafo_loading", "current") != "current" and has_transformers,
            "takes a transformer's loading from its power and not from its current",
        ),
        "enforce_q_lims": (
            options.get("enforce_q_lims") == 2 and var_limits is None,
            "fixes generators at their var limits one at a time",
        ),
    }
    for option, (applies, cause) in refused.items():
        if applies:
            raise FeederError(
                f"The net's option {option}={options[option]!r} {cause}, which is not supported. "
                f"Remove it with del net.user_pf_options[{option!r}]."
            )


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
    ohm_per_km = table.pair("r_ohm_per_km", "x_ohm_per_km")
    if net.options.get("consider_line_temperature"):
        rise_k = table.numbers("temperature_degree_celsius", 20.0) - 20
        ohm_per_km.real *= (
            1 + table.numbers("alpha", 0.0 if "alpha" in table else _ALPHA_PER_K) * rise_k
        )
    branches = pi_branches(
        table.names("line."),
        buses,
        ohm_per_km * length_km / parallel / base_ohm,
        (end_mva, end_mva),
        rating_mva=_rating_mva(table, "max_i_ka", base_kv) * factor[:, None],
        length_km=length_km,
    )
    return net.switched(branches, table, "l", ~net.bus_is_on[buses])


def _rating_mva(table: Table, column: str, base_kv: Array) -> Array:
    return rating_of_current(table.numbers(column, np.nan)[:, None], base_kv)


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
    table = table.rows((kind == "b") & table.flags("closed", True))
    table, buses = net.connected(table, "bus", "element")
    direction = net.options.get("switch_rx_ratio", 2.0) + 1j
    impedance_ohm = np.maximum(table.numbers("z_ohm", 0.0), 0) * direction / abs(direction)
    base_kv = net.base_kv[buses]
    rating_mva = _rating_mva(table, "in_ka", base_kv)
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
    for kind in ("ward", "xward"):
        table = net[kind].in_service()
        yield shunts(table.names(f"shunt.{kind}"), net.buses(table), table.pair("pz_mw", "qz_mvar"))


def _scaled_mva(table: Table) -> Array:
    return table.pair("p_mw", "q_mvar") * table.numbers("scaling", 1.0)


def _phases_summed(net: Net, kind: str, prefix: str, sign: int) -> Injections:
    table = net[f"asymmetric_{kind}"].in_service()
    net.note(table, np.ones(len(table), bool), "the phases are summed, as in pandapower's runpp.")
    whole_mva = sum(table.pair(f"p_{phase}_mw", f"q_{phase}_mvar", 0.0) for phase in "abc")
    demand_mva = sign * table.numbers("scaling", 1.0) * whole_mva
    return injections(table.names(f"{prefix}.asymmetric"), net.buses(table), demand_mva)


def _demand(net: Net) -> Iterator[Injections]:
    table = net["load"].in_service()
    yield injections(
        table.names("load."), net.buses(table), _scaled_mva(table), shares=_shares(net, table)
    )
    yield _phases_summed(net, "load", "load", 1)

    table = net["motor"].in_service()
    p_mw = table.numbers("pn_mech_mw") * table.numbers("scaling", 1.0)
    p_mw *= table.numbers("loading_percent", 100.0) / table.positive("efficiency_percent", 100.0)
    cos_phi = table.positive("cos_phi")
    table.refuse(cos_phi > 1, "cos_phi is above 1. Correct it.")
    demand_mva = p_mw + 1j * abs(p_mw) * np.tan(np.arccos(cos_phi))
    yield injections(table.names("load.motor"), net.buses(table), demand_mva)

    for kind in ("ward", "xward"):
        table = net[kind].in_service()
        yield injections(
            table.names(f"load.{kind}"), net.buses(table), table.pair("ps_mw", "qs_mvar")
        )
    table = net["storage"].in_service()
    yield injections(table.names("storage."), net.buses(table), _scaled_mva(table))


def _shares(net: Net, loads: Table) -> Array:
    percent = [
        loads.numbers(f"const_{law}_{axis}_percent", loads.numbers(f"const_{law}_percent", 0.0))
        for axis in "pq"
        for law in "zi"
    ]
    shares = np.column_stack(percent) / 100 * bool(net.options.get("voltage_depend_loads", True))
    shares *= net.options.get("algorithm") not in _AT_CONSTANT_POWER
    loads.refuse(
        (shares[:, ::2] + shares[:, 1::2] > 1 + 1e-12).any(axis=1),
        "its shares of constant impedance and current pass 100% together. Lower them.",
    )
    return shares


def _with_laws(net: Net, parts: list[Injections]) -> list[Injections]:
    """pandapower gives all power at a bus the mean law of its loads, which are the first part."""
    loads, count = parts[0], len(net["bus"])
    if not loads.shares.any():
        return parts
    switch = net["switch"]
    fuses = (switch.texts("et") == "b") & switch.flags("closed", True)
    switch = switch.rows(fuses & (switch.numbers("z_ohm", 0.0) <= 0))
    busbar = components(net.connected(switch, "bus", "element")[1], count)
    sums, counts = np.zeros((count, 4)), np.bincount(loads.buses, minlength=count)
    np.add.at(sums, loads.buses, loads.shares)
    # Among fused buses, the last in the order of this set speaks for all.
    rows, laws = {index: k for k, index in enumerate(net["bus"].index)}, np.zeros((count, 4))
    for row in map(rows.get, set(net["load"].numbers("bus").astype(int).tolist())):
        if row is not None and counts[row]:
            laws[busbar[row]] = sums[row] / counts[row]
    mixed = [p.buses[abs(laws[busbar[p.buses]] - p.shares).max(axis=1) > 1e-12] for p in parts]
    net.note(
        net["load"].in_service(),
        np.isin(busbar[loads.buses], busbar[np.concatenate(mixed)]),
        "as in pandapower, all the power at a bus, or at buses that closed switches fuse, has one "
        "dependence on voltage, though the rows state several.",
    )
    return [replace(part, shares=laws[busbar[part.buses]]) for part in parts]


def _var_limits_mvar(net: Net, table: Table, enforced: bool, end: str = "") -> tuple[Array, Array]:
    least = table.numbers(f"min_q{end}_mvar", -np.inf)
    most = table.numbers(f"max_q{end}_mvar", np.inf)
    if not enforced:
        return least, most
    for k in np.flatnonzero(table.flags("reactive_capability_curve")):
        points, row = net["q_capability_curve_table"], table.rows(np.array([k]))
        chosen = row.numbers("id_q_capability_characteristic")
        points = points.rows(points.numbers("id_q_capability_curve") == chosen)
        row.refuse(np.array([not len(points)]), f"its curve is not in {points.name}. Add it.")
        points = points.rows(np.argsort(points.numbers("p_mw"), kind="stable"))
        for limits, column in ((least, "q_min_mvar"), (most, "q_max_mvar")):
            limits[k] = np.interp(
                row.numbers("p_mw")[0], points.numbers("p_mw"), points.numbers(column)
            )
    table.refuse(least > most, f"min_q{end}_mvar is above max_q{end}_mvar. Swap them.")
    return least, most


def _holds(net: Net, table: Table, enforced: bool, end: str = "") -> Array:
    least, most = _var_limits_mvar(net, table, enforced, end)
    margin_mvar = net.options.get("delta", net.options.get("delta_q", 0.0))
    return np.column_stack([table.positive(f"vm{end}_pu"), least - margin_mvar, most + margin_mvar])


def _ratings_kw(net: Net) -> Iterator[tuple[str, float]]:
    for kind in ("sgen", "gen"):
        table = net[kind].in_service()
        p_mw, scaling = _output_mw(net, table), table.numbers("scaling", 1.0)
        for name, mw, share in zip(table.names(f"generator.{kind}"), p_mw, scaling, strict=True):
            if mw > 0 and share < 1:
                yield name, 1e3 * float(mw)
    table = net["storage"].in_service()
    sizes_mw = [abs(table.numbers(key, 0.0)) for key in ("p_mw", "min_p_mw", "max_p_mw", "sn_mva")]
    most_mw = np.where(np.isfinite(sizes_mw), sizes_mw, 0.0).max(axis=0, initial=0.0)
    yield from zip(table.names("storage."), (1e3 * most_mw).tolist(), strict=True)


def _output_mw(net: Net, table: Table) -> Array:
    p_mw = table.numbers("p_mw")
    if net.options.get("enforce_p_lims"):
        return np.clip(p_mw, table.numbers("min_p_mw", -np.inf), table.numbers("max_p_mw", np.inf))
    return p_mw


def _static_generation(net: Net, var_limits: bool) -> Iterator[Injections]:
    table = net["sgen"].in_service()
    q_mvar = table.numbers("q_mvar")
    if var_limits:
        q_mvar = np.clip(q_mvar, *_var_limits_mvar(net, table, True))
    output_mva = (_output_mw(net, table) + 1j * q_mvar) * table.numbers("scaling", 1.0)
    yield injections(table.names("generator.sgen"), net.buses(table), -output_mva)
    yield _phases_summed(net, "sgen", "generator", -1)


def _generation(net: Net, var_limits: bool) -> Iterator[Injections]:
    table = net["gen"].in_service()
    table = table.rows(~table.flags("slack"))
    holds = _holds(net, table, var_limits)
    output_mw = _output_mw(net, table) * table.numbers("scaling", 1.0)
    yield injections(table.names("generator.gen"), net.buses(table), -output_mw, holds=holds)

    table = net["dcline"].in_service()
    sent_mw = table.numbers("p_mw")
    arriving_mw = abs(sent_mw) * (1 - table.numbers("loss_percent") / 100)
    arriving_mw -= table.numbers("loss_mw")
    for end, sends in (("from", sent_mw > 0), ("to", sent_mw <= 0)):
        yield injections(
            table.names("generator.dcline", f"_{end}"),
            net.buses(table, f"{end}_bus")[:, 0],
            np.where(sends, abs(sent_mw), -arriving_mw),
            holds=_holds(net, table, var_limits, f"_{end}"),
        )


def _slacks(net: Net) -> list[Slack]:
    gens, found = net["gen"].in_service(), list[Slack]()
    for table, prefix in (
        (net["ext_grid"].in_service(), "vsource."),
        (gens.rows(gens.flags("slack")), "vsource.gen"),
    ):
        angle_rad = np.radians(table.numbers("va_degree", 0.0))
        voltage_pu = table.positive("vm_pu") * np.exp(1j * angle_rad)
        slack = partial(Slack, has_angle=prefix == "vsource.")
        found += map(slack, table.names(prefix), net.buses(table).tolist(), voltage_pu.tolist())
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
