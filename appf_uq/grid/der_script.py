"""The statements that keep ``feeder.script`` true when devices are added or changed."""

import re
from collections.abc import Iterable

from appf_uq.grid.connections import Connection
from appf_uq.grid.devices import Curve, Inverter, VoltageResponse

MIN_PU, MAX_PU = 0.7, 1.3
"""Added devices keep their power between these voltages, and their impedance beyond."""

WATT_AXES = {
    "pmpp": "PMPPPU",
    "available": "PAVAILABLEPU",
    "max_kw": "PctPMPPPU",
    "kva": "kVARatingPU",
}
_INVERTER_CONTROLS = re.compile(r"""^\w+ \W?invcontrol\..*\n(~.*\n)*""", re.I | re.M)


def placement(element: str, connection: Connection, nodes: tuple[str, ...]) -> str:
    """The start of the statement that defines a device."""
    conductors = connection.conductors
    bus = nodes[max(conductors)].rpartition(".")[0]
    numbers = ".".join([nodes[k][len(bus) + 1 :] if k >= 0 else "0" for k in conductors])
    return (
        f'New {element} phases={len(connection.ports)} bus1="{bus}.{numbers}" '
        f"conn={'delta' if connection.is_delta else 'wye'} kV={connection.rated_v / 1000!r} "
        f"Vminpu={MIN_PU} Vmaxpu={MAX_PU}"
    )


def inverter_properties(inverter: Inverter, irradiance: float, cut_in: float) -> str:
    priority = {"var": "", "watt": " WattPriority=yes", "pf": " PFPriority=yes"}[
        inverter.own_priority or inverter.priority
    ]
    return (
        f"kVA={inverter.kva} Pmpp={inverter.pmpp_kw} irradiance={irradiance} "
        f"pf={inverter.power_factor} %CutIn={100 * cut_in} %CutOut={100 * cut_in} "
        f"VarFollowInverter={'yes' if inverter.vars_need_sun else 'no'}{priority}"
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
    systems: Iterable[tuple[str, Connection, VoltageResponse]], nodes: tuple[str, ...], tag: str
) -> list[str]:
    """One InvControl for all systems that are alike, and one each for those that need MonBus."""
    curves: dict[Curve, str] = {}
    groups: dict[str, list[str]] = {}
    for name, connection, response in systems:
        mode = "Mode=VoltVar" if response.volt_var else "Mode=VoltWatt"
        properties = ["CombiMode=VV_VW" if response.volt_var and response.volt_watt else mode]
        if response.volt_var:
            curve = curves.setdefault(response.volt_var, f"{tag}_{len(curves)}")
            base = "VARMAX" if response.var_base == "limit" else "VARAVAL"
            properties.append(f"VVC_Curve1={curve} RefReactivePower={base}")
        if response.volt_watt:
            curve = curves.setdefault(response.volt_watt, f"{tag}_{len(curves)}")
            properties.append(
                f"VoltWatt_Curve={curve} VoltWattYAxis={WATT_AXES[response.watt_base]}"
            )
        own_nodes, own_base_v = connection.own_sensing
        if response.sensed_nodes != own_nodes or abs(response.sensed_base_v - own_base_v) > 1e-9:
            sensed = " ".join(f'"{monitored_name(nodes, k)}"' for k in response.sensed_nodes)
            bases = " ".join([str(response.sensed_base_v)] * len(response.sensed_nodes))
            properties.append(f"MonBus=[{sensed}] MonBusesVBase=[{bases}]")
        groups.setdefault(" ".join(properties), []).append(f'"{name}"')
    statements = [
        f"New XYCurve.{name} npts={len(curve.x)} XArray={list(curve.x)} YArray={list(curve.y)}"
        for curve, name in curves.items()
    ]
    for k, (shared, names) in enumerate(groups.items()):
        statements.append(f"New InvControl.{tag}_{k} DERList=[{' '.join(names)}] {shared}")
    return statements
