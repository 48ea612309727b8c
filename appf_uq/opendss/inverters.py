"""Reads PV inverters and the InvControls over them."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from appf_uq.base.words import listing
from appf_uq.grid.der_script import WATT_AXES
from appf_uq.grid.devices import Curve, Devices, Inverter, VoltageResponse
from appf_uq.grid.inverters import with_response
from appf_uq.opendss.binding import Engine, Item
from appf_uq.opendss.errors import ElementError
from appf_uq.opendss.network import Nodes

_WATT_BASES: dict[str, Any] = {axis.lower(): base for base, axis in WATT_AXES.items()}


def read_inverter(
    engine: Engine, item: Item, output_kw: float, response: VoltageResponse | None
) -> Inverter:
    """This spends the PV system's own settings."""
    kva, pmpp = item.number("kva"), item.number("pmpp")
    dc_kw = item.number("irradiance") * pmpp
    if derating := _curve(item, "p-tcurve"):
        dc_kw *= derating(item.number("temperature"))
    cut_in, cut_out = (item.number(name) * kva / 100 for name in ("%cutin", "%cutout"))
    running = dc_kw >= max(cut_in, cut_out) or output_kw > 0
    sets_kvar = item.given("kvar") > item.given("pf")
    priority: Literal["var", "watt", "pf"] = "watt" if item.integer("wattpriority") else "var"
    if item.integer("pfpriority"):
        priority = "pf"
    inverter = Inverter(
        kva=kva,
        pmpp_kw=pmpp,
        dc_kw=dc_kw,
        max_kw=item.number("%pmpp") * pmpp / 100,
        stop_below_kw=cut_out if running else cut_in,
        max_kvar=item.number("kvarmax"),
        max_absorbed_kvar=item.number("kvarmaxabs"),
        power_factor=None if sets_kvar else item.number("pf"),
        efficiency=_curve(item, "effcurve"),
        vars_need_sun=bool(item.integer("varfollowinverter")),
        no_vars_below_kw=max(item.number("%pminnovars"), 0.0) * pmpp / 100,
        full_vars_from_kw=max(item.number("%pminkvarmax"), 0.0) * pmpp / 100,
        priority=priority,
        response=response,
    )
    if sets_kvar and not (response and response.volt_var):
        # OpenDSS reports the vars that it gives. With every limit gone, those are the ones set.
        engine.run(
            f'Edit "{item.name}" kVA=1e12 kvarMax=1e12 kvarMaxAbs=1e12 %PMinNoVars=0 '
            "%PMinkvarMax=0 VarFollowInverter=no"
        )
        inverter = replace(inverter, kvar=item.number("kvar"))
    return with_response(inverter, response)


def inverter_notes(devices: Devices) -> Iterator[str]:
    """Where OpenDSS is erratic, and the rules here follow the settings instead."""
    no_headroom, lopsided = [], []
    for name, inverter in zip(devices.names, devices.equipment, strict=True):
        if not isinstance(inverter, Inverter):
            continue
        spare_kvar = inverter.max_kvar - inverter.max_absorbed_kvar
        if (response := inverter.response) and response.volt_var:
            if response.var_base == "available" and inverter.max_kw >= inverter.kva:
                no_headroom.append(name)
        elif (pf := inverter.power_factor or 1.0) != 1.0 and pf * spare_kvar > 0:
            lopsided.append(name)
    if no_headroom:
        yield (
            "In full sun these have no vars available for volt-var, and OpenDSS may hunt: "
            f"{listing(no_headroom)}. Raise their kVA, or set RefReactivePower=VARMAX."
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
        if any(len(monitored) > system.conductors for system in _controlled(engine, control)):
            problem = "lists more nodes in MonBus than an inverter has conductors. List fewer."
            raise ElementError(control.name, problem)


def check_inverter_controls(engine: Engine) -> None:
    for control in engine.enabled("invcontrol"):
        if problem := _problem(engine, control):
            raise ElementError(control.name, problem)


def read_responses(engine: Engine, nodes: Nodes) -> dict[str, VoltageResponse]:
    responses = {}
    for control in engine.enabled("invcontrol"):
        mode = _mode(control)
        volt_var = _curve(control, "vvc_curve1") if mode != "voltwatt" else None
        volt_watt = _curve(control, "voltwatt_curve") if mode != "voltvar" else None
        for system in _controlled(engine, control):
            if system.name in responses:
                problem = "is under two InvControls. Use one, with CombiMode=VV_VW for both curves."
                raise ElementError(system.name, problem)
            sensed, base_v = _sensing(control, system, nodes)
            responses[system.name] = VoltageResponse(
                sensed_nodes=sensed,
                sensed_base_v=base_v,
                volt_var=volt_var,
                var_base="limit" if control.text("refreactivepower") == "varmax" else "available",
                volt_watt=volt_watt,
                watt_base=_WATT_BASES[control.text("voltwattyaxis")],
            )
    return responses


def _mode(control: Item) -> str:
    return control.text("combimode") or control.text("mode")


def _controlled(engine: Engine, control: Item) -> list[Item]:
    items = [engine.find(name) for name in control.texts("derlist")]
    return [item for item in items if item.integer("enabled")]


def _problem(engine: Engine, control: Item) -> str:
    mode = _mode(control)
    if mode not in ("voltvar", "voltwatt", "vv_vw"):
        return f"has mode {mode or 'none'}. Use Mode=VoltVar, Mode=VoltWatt or CombiMode=VV_VW."
    for name, unused_in in (("vvc_curve1", "voltwatt"), ("voltwatt_curve", "voltvar")):
        if mode != unused_in and not control.link(name):
            return f"has no {name}. Give it an XYCurve."
    history = "which depends on the past. Remove it."
    if control.number("hysteresis_offset"):
        return f"has a Hysteresis_Offset, {history}"
    if control.text("voltage_curvex_ref") != "rated":
        return f"has an averaging Voltage_CurveX_Ref, {history}"
    if control.text("rateofchangemode") != "inactive":
        return f"has a RateOfChangeMode, {history}"
    for item in _controlled(engine, control):
        if item.kind != "pvsystem":
            return f"controls {item.name}. Only PV systems are supported: name those in DERList."
    return ""


def _sensing(control: Item, system: Item, nodes: Nodes) -> tuple[tuple[int, ...], float]:
    if monitored := control.texts("monbus"):
        bases = set(control.numbers("monbusesvbase").tolist())
        sensed = [nodes.counted(name) for name in monitored]
        if len(bases) != 1 or -1 in sensed:
            raise ElementError(
                control.name,
                "must list single nodes of one base in MonBus, such as [b.1 b.2]. "
                "OpenDSS takes b.2 as the second node of b.",
            )
        base_v = bases.pop()
    else:
        sensed = nodes.of(system)[: system.phases].tolist()
        base_v = 1000 * system.number("kv") / (math.sqrt(3) if system.phases > 1 else 1.0)
    choice = control.text("monvoltagecalc")
    if choice.isdecimal() and 0 < int(choice) <= len(sensed):
        sensed = [sensed[int(choice) - 1]]
    elif len(sensed) > 1 and choice != "avg":
        problem = f"has MonVoltageCalc={choice}. Use avg, or the number of one phase."
        raise ElementError(control.name, problem)
    return tuple(sensed), base_v


def _curve(item: Item, name: str) -> Curve | None:
    if not (curve := item.link(name)):
        return None
    x, y = curve.numbers("xarray"), curve.numbers("yarray")
    if not len(x) or len(x) != len(y) or (np.diff(x) < 0).any():
        raise ElementError(curve.name, "needs points in order of rising x.")
    repeats = np.diff(x) == 0
    if np.diff(y)[repeats].any():
        raise ElementError(curve.name, "has two y values at one x. Move one of the points.")
    kept = np.concatenate([[True], ~repeats])
    return Curve(tuple(x[kept].tolist()), tuple(y[kept].tolist()))
