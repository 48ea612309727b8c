"""Reads inverters and the InvControls over them."""

import math
import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from appf_uq.base.words import listing
from appf_uq.grid.adding.der_script import WATT_AXES
from appf_uq.grid.devices import Curve, Devices, Inverter, PowerResponse, VoltageResponse
from appf_uq.grid.inverters import with_response
from appf_uq.grid.script_syntax import quoted
from appf_uq.opendss.binding import Engine, Item
from appf_uq.opendss.errors import ElementError
from appf_uq.opendss.reading.network import Nodes

_WATT_BASES: dict[str, Any] = {axis.lower(): base for base, axis in WATT_AXES.items()}
_CURVES = {
    "voltvar": ("vvc_curve1",),
    "voltwatt": ("voltwatt_curve",),
    "vv_vw": ("vvc_curve1", "voltwatt_curve"),
    "wattpf": ("wattpf_curve",),
    "wattvar": ("wattvar_curve",),
}
"""What each mode of an InvControl needs."""
_JUMP_WIDTH = 1e-9

Response = VoltageResponse | PowerResponse


def read_inverter(
    engine: Engine, item: Item, output_kw: float, function: Response | None
) -> Inverter:
    """Of a PV system or a battery. This spends its own settings."""
    kva, stores = item.number("kva"), item.kind == "storage"
    response = function if isinstance(function, VoltageResponse) else None
    cut_in, cut_out = (item.number(name) * kva / 100 for name in ("%cutin", "%cutout"))
    if stores:
        pmpp, dc_kw, cut_in, cut_out = item.number("kwrated"), _dispatch_kw(item), -1e30, -1e30
    else:
        pmpp = item.number("pmpp")
        dc_kw = item.number("irradiance") * pmpp
        if derating := curve_of(item, "p-tcurve"):
            dc_kw *= derating(item.number("temperature"))
    running = dc_kw >= max(cut_in, cut_out) or output_kw > 0
    sets_kvar = item.given("kvar") > item.given("pf")
    priority: Literal["var", "watt", "pf"] = "watt" if item.integer("wattpriority") else "var"
    if item.integer("pfpriority"):
        priority = "pf"
    inverter = Inverter(
        kva=kva,
        pmpp_kw=pmpp,
        dc_kw=dc_kw,
        max_kw=item.number("%kwrated" if stores else "%pmpp") * pmpp / 100,
        stop_below_kw=cut_out if running else cut_in,
        max_kvar=item.number("kvarmax"),
        max_absorbed_kvar=item.number("kvarmaxabs"),
        power_factor=None if sets_kvar else item.number("pf"),
        efficiency=None if stores else curve_of(item, "effcurve"),
        vars_need_sun=bool(item.integer("varfollowinverter")) and not stores,
        no_vars_below_kw=max(item.number("%pminnovars"), 0.0) * pmpp / 100,
        full_vars_from_kw=max(item.number("%pminkvarmax"), 0.0) * pmpp / 100,
        priority=priority,
        response=response,
        power_response=function if isinstance(function, PowerResponse) else None,
        stores=stores,
    )
    if sets_kvar and not (inverter.power_response or (response and response.volt_var)):
        # OpenDSS reports the vars that it gives. With every limit gone, those are the ones set.
        engine.run(
            f"Edit {quoted(item.name)} kVA=1e12 kvarMax=1e12 kvarMaxAbs=1e12 %PMinNoVars=0 "
            "%PMinkvarMax=0 VarFollowInverter=no"
        )
        inverter = replace(inverter, kvar=item.number("kvar"))
    return with_response(inverter, response)


def _dispatch_kw(battery: Item) -> float:
    share = {"discharging": battery.number("%discharge"), "charging": -battery.number("%charge")}
    if (state := battery.text("state")) in share:
        return share[state] * battery.number("kwrated") / 100
    return battery.number("kw")


def takes_vars_left(inverter: Inverter) -> bool:
    """Whether its volt-var counts in the vars that its watts leave."""
    response = inverter.response
    return bool(response and response.volt_var and response.var_base == "available")


def is_lopsided(inverter: Inverter) -> bool:
    """Whether it has a set power factor, with the larger of its var limits in that direction."""
    if inverter.power_response or (inverter.response and inverter.response.volt_var):
        return False
    pf = inverter.power_factor or 1.0
    return pf != 1.0 and pf * (inverter.max_kvar - inverter.max_absorbed_kvar) > 0


def slips_when_clipping(inverter: Inverter) -> bool:
    """Whether OpenDSS gives up its power factor once its panels pass both its kVA and %Pmpp."""
    response = inverter.response
    if not (response and response.volt_watt and response.watt_base == "available"):
        return False
    is_over_kva = inverter.max_kw > inverter.kva * abs(inverter.power_factor or 1.0)
    keeps_pf = inverter.priority == "pf" != inverter.own_priority
    return is_over_kva and keeps_pf and inverter.power_factor != 1


def sliver_of_headroom(item: Item, *, undone: bool = False) -> str:
    """With no headroom at all, OpenDSS takes the var limit as the curve's base, and hunts."""
    rated, share = ("kwrated", "%kwrated") if item.kind == "storage" else ("pmpp", "%pmpp")
    most = math.inf if undone else 100 * (1 - 1e-12) * item.number("kva") / item.number(rated)
    return f"Edit {quoted(item.name)} {share}={min(most, item.number(share))!r}"


def clipping_under_volt_var(engine: Engine) -> list[Item]:
    return [
        item
        for control in engine.enabled("invcontrol")
        if _mode(control) in ("voltvar", "vv_vw") and control.text("refreactivepower") != "varmax"
        for item in controlled(engine, control)
    ]


def volt_watt_floors(engine: Engine) -> Iterator[tuple[str, list[str]]]:
    """Each control whose curve goes on below zero, with statements that end it there.

    OpenDSS extends a curve's outer pieces, and then has a PV system draw power.
    """
    for control in known_controls(engine):
        curve = curve_of(control, "voltwatt_curve")
        if not curve or "voltwatt_curve" not in _CURVES[_mode(control)]:
            continue
        points = list(zip(curve.x, curve.y, strict=True))
        if len(points) < 2 or curve.y[-1] >= curve.y[-2]:
            continue
        (x0, y0), (x1, y1) = points[-2:]
        zero_pu = x1 + y1 * (x1 - x0) / (y0 - y1)
        if y1 > 0:
            points.append((zero_pu, 0.0))
        x, y = map(list, zip(*points, (zero_pu + 1, 0.0), strict=True))
        name = re.sub(r"\W", "_", f"appf_uq_{control.name}_{len(engine.all('xycurve'))}")
        yield (
            control.name,
            [
                f"New XYCurve.{name} npts={len(x)} XArray={x} YArray={y}",
                f"Edit {quoted(control.name)} VoltWatt_Curve={name}",
            ],
        )


def inverter_notes(devices: Devices) -> Iterator[str]:
    """What users may not expect, and where the rules here follow the settings but OpenDSS not."""
    pairs = zip(devices.names, devices.equipment, strict=True)
    inverters = {name: each for name, each in pairs if isinstance(each, Inverter)}
    lopsided = [name for name, each in inverters.items() if is_lopsided(each)]
    full = {name: each for name, each in inverters.items() if each.max_kw >= each.kva}
    if no_headroom := [name for name, each in full.items() if takes_vars_left(each)]:
        yield (
            "At full power these have no vars available, so their volt-var does nothing then: "
            f"{listing(no_headroom)}. Raise their kVA, or set RefReactivePower=VARMAX."
        )
    if slipping := [name for name, each in inverters.items() if slips_when_clipping(each)]:
        yield (
            "These keep their power factor when their panels give more than %Pmpp, where OpenDSS "
            f"gives it up: {listing(slipping)}. Set PFPriority=yes, and both agree."
        )
    if lopsided:
        yield (
            "These keep their power factor up to their var limit, where OpenDSS jumps to it on "
            f"passing the opposite one: {listing(lopsided)}. Make kvarMax and kvarMaxAbs equal."
        )


def check_monitored_buses(engine: Engine) -> None:
    """These mistakes would crash OpenDSS in its next solution."""
    watching = [control for control in engine.enabled("invcontrol") if control.texts("monbus")]
    if not watching:
        return
    engine.run("MakeBusList")
    buses = set(engine.names("Circuit_Get_AllBusNames"))
    for control in watching:
        monitored = control.texts("monbus")
        for name in monitored:
            if name.partition(".")[0] not in buses or "." not in name:
                problem = f"has {name} in MonBus. Name a node of an existing bus, such as b.1."
                raise ElementError(control.name, problem)
        if any(len(monitored) > system.conductors for system in controlled(engine, control)):
            problem = "lists more nodes in MonBus than an inverter has conductors. List fewer."
            raise ElementError(control.name, problem)


def check_inverter_controls(engine: Engine) -> None:
    for control in engine.enabled("invcontrol"):
        if problem := _problem(engine, control):
            raise ElementError(control.name, problem)


def read_responses(engine: Engine, nodes: Nodes) -> dict[str, Response]:
    responses: dict[str, Response] = {}
    for control in known_controls(engine):
        curves = {name: curve_of(control, name) for name in _CURVES[_mode(control)]}
        base: Any = "limit" if control.text("refreactivepower") == "varmax" else "available"
        for system in controlled(engine, control):
            if system.name in responses:
                problem = "is under two InvControls. Use one, with CombiMode=VV_VW for both curves."
                raise ElementError(system.name, problem)
            if curve := curves.get("wattpf_curve"):
                responses[system.name] = PowerResponse("pf", curve)
            elif curve := curves.get("wattvar_curve"):
                responses[system.name] = PowerResponse("var", curve, base)
            else:
                responses[system.name] = VoltageResponse(
                    volt_var=curves.get("vvc_curve1"),
                    var_base=base,
                    volt_watt=curves.get("voltwatt_curve"),
                    watt_base=_WATT_BASES[control.text("voltwattyaxis")],
                    **_sensing(control, system, nodes),
                )
    return responses


def _mode(control: Item) -> str:
    return control.text("combimode") or control.text("mode")


def controlled(engine: Engine, control: Item) -> list[Item]:
    items = [engine.find(name) for name in control.texts("derlist")]
    return [item for item in items if item.integer("enabled")]


def known_controls(engine: Engine) -> list[Item]:
    return [each for each in engine.enabled("invcontrol") if not is_foreign(engine, each)]


def is_foreign(engine: Engine, control: Item) -> bool:
    """Whether only OpenDSS knows its rule: another mode, or one that remembers the past."""
    mode, stores = _mode(control), any(i.kind == "storage" for i in controlled(engine, control))
    return bool(
        mode not in _CURVES
        or control.number("hysteresis_offset")
        or control.text("voltage_curvex_ref") != "rated"
        or control.text("rateofchangemode") != "inactive"
        or (stores and (mode.startswith("watt") or control.link("voltwattch_curve")))
    )


def _problem(engine: Engine, control: Item) -> str:
    if not (mode := _mode(control)):
        return "has no mode. Give it one, such as VoltVar."
    curves = _CURVES.get(mode, ("vvc_curve1",) * (mode == "vv_drc"))
    for name in curves:
        if not ((curve := control.link(name)) and curve.integer("npts") > (mode == "wattvar")):
            return f"has no {name} with points. Give it an XYCurve."
    for item in controlled(engine, control):
        by_available = "voltwatt_curve" in curves and (
            control.text("voltwattyaxis") == "pavailablepu"
        )
        if item.kind == "storage" and by_available:
            return (
                f"controls {item.name} with VoltWattYAxis=PAvailablePU, on which OpenDSS drifts or "
                "crashes. Use PMPPPU, or name the PV systems in DERList."
            )
    return ""


def _sensing(control: Item, system: Item, nodes: Nodes) -> dict[str, Any]:
    """The fields of a VoltageResponse that say what is sensed."""
    if monitored := control.texts("monbus"):
        ends = [nodes.counted(name) for name in monitored]
        bases_v = control.numbers("monbusesvbase").tolist()
        if len(bases_v) != len(ends) or not min(bases_v) > 0 or not all(ends):
            raise ElementError(
                control.name,
                "must list nodes or pairs of nodes in MonBus, such as [b.1 b.2.3], with a base for "
                "each in MonBusesVBase. OpenDSS takes b.2 as the second node of b.",
            )
    else:
        ends = [[node] for node in nodes.of(system)[: system.phases].tolist()]
        bases_v = [1000 * system.number("kv") / (math.sqrt(3) if system.phases > 1 else 1.0)]
        bases_v *= len(ends)
    choice = control.text("monvoltagecalc")
    if choice.isdecimal() and 0 < int(choice) <= len(ends):
        ends, bases_v = [ends[int(choice) - 1]], [bases_v[int(choice) - 1]]
    elif len(ends) > 1 and choice not in ("avg", "max", "min"):
        problem = f"has MonVoltageCalc={choice}. Use avg, max, min or the number of one phase."
        raise ElementError(control.name, problem)
    against = tuple(pair[1] if len(pair) == 2 else -1 for pair in ends)
    return {
        "sensed_nodes": tuple(pair[0] for pair in ends),
        "sensed_base_v": bases_v[0],
        "sensed_choice": choice if len(ends) > 1 and choice != "avg" else "mean",
        "sensed_against": against if max(against) >= 0 else (),
        "sensed_scales": tuple(bases_v[0] / v for v in bases_v) if len({*bases_v}) > 1 else (),
    }


def curve_of(item: Item, name: str) -> Curve | None:
    if not (curve := item.link(name)):
        return None
    x, y = curve.numbers("xarray"), curve.numbers("yarray")
    if not len(x) or len(x) != len(y) or (np.diff(x) < 0).any():
        raise ElementError(curve.name, "needs points in order of rising x.")
    if name == "wattpf_curve":  # It turns from injecting to absorbing by a jump from 1 to -1.
        x[1:] += _JUMP_WIDTH * ((np.diff(x) == 0) & (np.diff(y) != 0))
    repeats = np.diff(x) == 0
    if np.diff(y)[repeats].any():
        raise ElementError(curve.name, "has two y values at one x. Move one of the points.")
    kept = np.concatenate([[True], ~repeats])
    return Curve(tuple(x[kept].tolist()), tuple(y[kept].tolist()))
