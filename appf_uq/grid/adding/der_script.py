"""The statements that keep ``feeder.script`` true when devices are added or changed."""

import re
from collections.abc import Iterable

from appf_uq.grid.adding.connections import Connection
from appf_uq.grid.devices import Curve, Inverter, VoltageResponse
from appf_uq.grid.script_syntax import quoted

MIN_PU, MAX_PU = 0.7, 1.3
"""Added devices keep their power between these voltages, and their impedance beyond."""

UNBOUND_STORAGE = "%kWRated=100 %Reserve=0 kvarMax=1e9 kvarMaxAbs=1e9 %PMinNoVars=0 %PMinkvarMax=0 "
WATT_AXES = {
    "pmpp": "PMPPPU",
    "available": "PAVAILABLEPU",
    "max_kw": "PctPMPPPU",
    "kva": "kVARatingPU",
}
_VAR_BASES = {"limit": "VARMAX", "available": "VARAVAL"}
_INVERTER_CONTROLS = re.compile(r"""^\w+ \W?invcontrol\..*\n(~.*\n)*""", re.I | re.M)


def placement(element: str, connection: Connection, nodes: tuple[str, ...]) -> str:
    """The start of the statement that defines a device."""
    conductors = connection.conductors
    bus = nodes[max(conductors)].rpartition(".")[0]
    numbers = ".".join([nodes[k][len(bus) + 1 :] if k >= 0 else "0" for k in conductors])
    return (
        f"New {element} phases={len(connection.ports)} bus1={quoted(f'{bus}.{numbers}')} "
        f"conn={'delta' if connection.is_delta else 'wye'} kV={connection.rated_v / 1000!r} "
        f"Vminpu={MIN_PU} Vmaxpu={MAX_PU}"
    )


def inverter_properties(inverter: Inverter, irradiance: float, cut_in: float) -> str:
    priority = {"var": "", "watt": " WattPriority=yes", "pf": " PFPriority=yes"}[
        inverter.own_priority or inverter.priority
    ]
    least = f" {least_powers(inverter)}" if inverter.no_vars_below_kw else ""
    return (
        f"kVA={inverter.kva} Pmpp={inverter.pmpp_kw} irradiance={irradiance} "
        f"pf={inverter.power_factor} %CutIn={100 * cut_in} %CutOut={100 * cut_in} "
        f"VarFollowInverter={'yes' if inverter.vars_need_sun else 'no'}{priority}{least}"
    )


def least_powers(inverter: Inverter) -> str:
    percent = 100 / (inverter.pmpp_kw or 1.0)
    return (
        f"%PMinNoVars={percent * inverter.no_vars_below_kw} "
        f"%PMinkvarMax={percent * inverter.full_vars_from_kw}"
    )


def power_properties(element_class: str, kw: float, kvar: float, tag: str) -> str:
    """In OpenDSS's own sign, and beyond the reach of the circuit's multipliers and growth."""
    if element_class == "storage":
        kva = 1.001 * abs(complex(kw, kvar))
        extra = f"kWRated={abs(kw)} kVA={kva} %Stored=50 %IdlingkW=0 DispMode=External"
    else:
        extra = f"status=fixed growth={tag}" if element_class == "load" else "status=fixed"
    return f"{extra} kW={kw} kvar={kvar}"


def no_growth(tag: str) -> str:
    return f"New GrowthShape.{tag} npts=1 year=[1] mult=[1]"


def without_inverter_controls(script: str) -> str:
    """OpenDSS cannot release an inverter from a control, so the control must never have been."""
    return _INVERTER_CONTROLS.sub(lambda found: re.sub("(?m)^(?=.)", "! ", found[0]), script)


def monitored_name(nodes: tuple[str, ...], node: int) -> str:
    """In MonBus, the number after a bus counts through its nodes instead of naming one."""
    prefix, first = nodes[node].rpartition(".")[0] + ".", node
    while first and nodes[first - 1].startswith(prefix):
        first -= 1
    return f"{prefix}{node - first + 1}"


def inverter_controls(
    systems: Iterable[tuple[str, Connection, Inverter]], nodes: tuple[str, ...], tag: str
) -> list[str]:
    """One InvControl for all systems that are alike, and one each for those that need MonBus."""
    curves: dict[Curve, str] = {}
    groups: dict[str, list[str]] = {}

    def named(curve: Curve) -> str:
        return curves.setdefault(curve, f"{tag}_{len(curves)}")

    for name, connection, inverter in systems:
        properties = []
        if following := inverter.power_response:
            mode, base = f"Watt{following.sets}", _VAR_BASES[following.var_base]
            properties = [
                f"Mode={mode} {mode}_Curve={named(following.curve)} RefReactivePower={base}"
            ]
        elif response := inverter.response:
            mode = "Mode=VoltVar" if response.volt_var else "Mode=VoltWatt"
            properties = ["CombiMode=VV_VW" if response.volt_var and response.volt_watt else mode]
            if response.volt_var:
                base = _VAR_BASES[response.var_base]
                properties.append(f"VVC_Curve1={named(response.volt_var)} RefReactivePower={base}")
            if response.volt_watt:
                axis = WATT_AXES[response.watt_base]
                properties.append(
                    f"VoltWatt_Curve={named(response.volt_watt)} VoltWattYAxis={axis}"
                )
            properties += _sensing(response, connection, nodes)
        groups.setdefault(" ".join(properties), []).append(quoted(name))
    statements = [
        f"New XYCurve.{name} npts={len(curve.x)} XArray={list(curve.x)} YArray={list(curve.y)}"
        for curve, name in curves.items()
    ]
    for k, (shared, names) in enumerate(groups.items()):
        statements.append(f"New InvControl.{tag}_{k} DERList=[{' '.join(names)}] {shared}")
    return statements


def _sensing(
    response: VoltageResponse, connection: Connection, nodes: tuple[str, ...]
) -> list[str]:
    properties = [f"MonVoltageCalc={response.sensed_choice}"] * (response.sensed_choice != "mean")
    own_nodes, own_base_v = connection.own_sensing
    is_own = response.sensed_nodes == own_nodes and abs(response.sensed_base_v - own_base_v) <= 1e-9
    if is_own and not (response.sensed_against or response.sensed_scales):
        return properties
    sensed, bases = [], []
    for first, second, base_v in response.sensors:
        against = f".{monitored_name(nodes, second).rpartition('.')[2]}" if second >= 0 else ""
        sensed.append(quoted(monitored_name(nodes, first) + against))
        bases.append(str(base_v))
    return [*properties, f"MonBus=[{' '.join(sensed)}] MonBusesVBase=[{' '.join(bases)}]"]
