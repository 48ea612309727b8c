"""New feeders from old ones: with more devices, or with other inverter functions."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import pairwise
from typing import Any, TypeVar, cast

import numpy as np

from appf_uq.base.names import matching
from appf_uq.grid.adding import der_script
from appf_uq.grid.adding.connections import Connection, Connections
from appf_uq.grid.adding.der import (
    DER,
    PV,
    Battery,
    CurveChoice,
    EVCharger,
    Wind,
    check_power_factor,
    default_name,
    inverter_curve,
    volt_var_choice,
    volt_watt_choice,
)
from appf_uq.grid.circuit import Circuit
from appf_uq.grid.devices import Curve, Inverter, VoltageResponse, WindTurbine
from appf_uq.grid.inverters import kvar_per_kw, output_at, with_response
from appf_uq.grid.laws import generator_law, load_law
from appf_uq.grid.script_syntax import quoted

AnyCircuit = TypeVar("AnyCircuit", bound=Circuit)

MAX_DER = 200_000

_BAND: dict[str, Any] = {"min_pu": der_script.MIN_PU, "max_pu": der_script.MAX_PU}
_LOAD_LAW, _GENERATOR_LAW = load_law(1, **_BAND), generator_law(1, **_BAND)
_NO_VARS_BELOW, _ALL_VARS_FROM, _STANDARD_VARS = 0.05, 0.2, 0.44
_TAG = "appf_uq_"

_curve = lru_cache(maxsize=64)(inverter_curve)


def with_der(feeder: AnyCircuit, records: Iterable[DER]) -> AnyCircuit:
    """This feeder with PV, wind, batteries or chargers added.

    Nothing is solved: ``base_case_v`` and the controls' positions stay those without them.
    """
    records = list((records,) if isinstance(records, DER) else records)
    if len(records) + len(feeder.der) > MAX_DER:
        raise ValueError(f"A feeder takes up to {MAX_DER:,} DER. Add fewer and larger ones.")
    if not records:
        return feeder
    places, devices, tag = Connections(feeder), feeder.devices, _tag(feeder)
    records = _named(records, set(devices.names))
    laws = {law: k for k, law in enumerate(devices.laws)}
    connections = [places.of(record) for record in records]
    statements = [der_script.no_growth(tag)]
    outputs, equipment, responding = [], [], []
    for record, connection in zip(records, connections, strict=True):
        entry: Inverter | WindTurbine | None = None
        if isinstance(record, PV):
            entry = _with_least_powers(_inverter(record), record.volt_var, record.volt_watt)
            response = _response(places, connection, entry, record.volt_var, record.volt_watt)
            entry = with_response(entry, response)
            kw, kvar = output_at(entry, feeder.base_case_v)
            properties = der_script.inverter_properties(entry, record.irradiance, record.cut_in)
            if response:
                responding.append((record.element, connection, entry))
        else:
            kw = record.output_kw if isinstance(record, Wind) else record.kw
            kvar = kw * kvar_per_kw(record.power_factor)
            properties = der_script.power_properties(record.element_class, kw, kvar, tag)
            if isinstance(record, Battery) and record.kwh:
                properties = f"kWhRated={record.kwh} {properties}"
            if record.is_dispatched:
                kw, kvar, properties = 0.0, 0.0, f"{properties} kW=0 kvar=0"
            if isinstance(record, Wind):
                entry = WindTurbine(record.kw, Curve(*zip(*record.power_curve, strict=True)))
        outputs.append((kw, kvar))
        equipment.append(entry)
        placement = der_script.placement(record.element, connection, feeder.nodes)
        statements.append(f"{placement} {properties}")
    statements += der_script.inverter_controls(responding, feeder.nodes, tag)

    is_load = np.array([isinstance(record, EVCharger) for record in records])
    demand = np.array(outputs, float) * np.where(is_load, 1, -1)[:, None]
    law_index = np.zeros(len(records), np.intp)
    for law, users in ((_LOAD_LAW, is_load), (_GENERATOR_LAW, ~is_load)):
        if users.any():
            law_index[users] = laws.setdefault(law, len(laws))
    counts = [len(connection.ports) for connection in connections]
    ports = [port for connection in connections for port in connection.ports]
    bases_v = np.repeat([connection.base_v for connection in connections], counts)
    devices = replace(
        devices,
        names=(*devices.names, *(record.element for record in records)),
        kw=np.append(devices.kw, demand[:, 0]),
        kvar=np.append(devices.kvar, demand[:, 1]),
        law_index=np.append(devices.law_index, law_index),
        laws=tuple(laws),
        equipment=(*devices.equipment, *equipment),
        ratings_kw=(
            *devices.ratings_kw,
            *((record.element, abs(record.kw)) for record in records if record.is_dispatched),
        ),
        port_start=np.append(devices.port_start, devices.port_start[-1] + np.cumsum(counts)),
        port_nodes=np.concatenate([devices.port_nodes, ports]),
        port_base_v=np.append(devices.port_base_v, bases_v),
    )
    changed = replace(
        feeder,
        devices=devices,
        der=(*feeder.der, *records),
        snapshot_script=feeder.snapshot_script + "\n".join(statements) + "\n",
    )
    if "topology" in vars(feeder) and not is_load.any():
        vars(changed)["topology"] = feeder.topology
    return changed


def without_last_der(feeder: AnyCircuit, elements: Collection[str], calls: int) -> AnyCircuit:
    """The feeder before the last ``calls`` of ``with_der``, if they added just these elements."""
    devices, kept = feeder.devices, len(feeder.devices.names) - len(elements)
    if set(devices.names[kept:]) != set(elements):
        return feeder
    by_device = ("names", "kw", "kvar", "law_index", "equipment")
    ports = devices.port_start[kept]
    devices = replace(
        devices,
        **{name: getattr(devices, name)[:kept] for name in by_device},
        port_start=devices.port_start[: kept + 1],
        port_nodes=devices.port_nodes[:ports],
        port_base_v=devices.port_base_v[:ports],
    )
    opening = der_script.no_growth(_TAG).partition(" npts")[0]
    script = feeder.snapshot_script.rsplit(opening, calls)[0]
    return replace(
        feeder, devices=devices, der=feeder.der[: -len(elements)], snapshot_script=script
    )


def with_inverter_control(
    feeder: AnyCircuit,
    pattern: str = "pvsystem.*",
    *,
    volt_var: CurveChoice = None,
    volt_watt: CurveChoice = None,
    power_factor: float | None = None,
) -> AnyCircuit:
    """This feeder with these functions, as in ``PV``, on the PV systems that match.

    They replace any InvControl over those systems. Nothing is solved, as in ``with_der``.
    """
    volt_var, volt_watt = volt_var_choice(volt_var), volt_watt_choice(volt_watt)
    if power_factor is not None:
        check_power_factor(power_factor)
        if volt_var:
            raise ValueError("Both volt_var and power_factor would set the vars. Give one of them.")
    places, devices = Connections(feeder), feeder.devices
    chosen = matching(pattern, devices.names, "pvsystem")
    equipment, kw, kvar = list(devices.equipment), devices.kw.copy(), devices.kvar.copy()
    statements, added = [], {record.element for record in feeder.der}
    for name in chosen:
        k = places.device_index[name]
        inverter, connection = equipment[k], places.of_device(k)
        assert isinstance(inverter, Inverter)
        response = connection and _response(places, connection, inverter, volt_var, volt_watt)
        inverter = replace(inverter, power_response=None)
        has_own = inverter.no_vars_below_kw or inverter.full_vars_from_kw
        if name in added or inverter.daylight_kw or not has_own:
            inverter = _with_least_powers(inverter, volt_var, volt_watt)
            statements.append(f"Edit {quoted(name)} {der_script.least_powers(inverter)}")
        if power_factor is not None:
            inverter = replace(inverter, power_factor=power_factor, kvar=0.0)
        equipment[k] = inverter = with_response(inverter, response)
        if inverter.power_factor is None:
            statements.append(f"Edit {quoted(name)} kvar={inverter.kvar}")
        else:
            statements.append(f"Edit {quoted(name)} pf={inverter.power_factor}")
        kw[k], kvar[k] = np.negative(output_at(inverter, feeder.base_case_v))

    responding = [
        (devices.names[k], connection, entry)
        for k, entry in enumerate(equipment)
        if isinstance(entry, Inverter)
        and (entry.response or entry.power_response)
        and (connection := places.of_device(k))
    ]
    statements += der_script.inverter_controls(responding, feeder.nodes, _tag(feeder))
    changes: dict[str, Any] = {"volt_var": volt_var, "volt_watt": volt_watt}
    if volt_var or power_factor is not None:
        changes["power_factor"] = power_factor or 1.0
    ratings = {name: equipment[places.device_index[name]] for name in chosen}
    records = [
        replace(record, kva=rating.kva, **changes)
        if isinstance(record, PV) and isinstance(rating := ratings.get(record.element), Inverter)
        else record
        for record in feeder.der
    ]
    return replace(
        feeder,
        devices=replace(devices, kw=kw, kvar=kvar, equipment=tuple(equipment)),
        der=tuple(records),
        snapshot_script=der_script.without_inverter_controls(feeder.snapshot_script)
        + "\n".join([*statements, ""]),
    )


def with_full_sun(feeder: AnyCircuit) -> AnyCircuit:
    """With an irradiance of 1 on the PV systems that have none, so that a factor can light them."""
    devices, statements = feeder.devices, []
    equipment, kw, kvar = list(devices.equipment), devices.kw.copy(), devices.kvar.copy()
    for k, entry in enumerate(equipment):
        if isinstance(entry, Inverter) and not entry.stores and entry.dc_kw == 0:
            equipment[k] = lit = replace(entry, dc_kw=entry.pmpp_kw)
            kw[k], kvar[k] = np.negative(output_at(lit, feeder.base_case_v))
            statements.append(f"Edit {quoted(devices.names[k])} irradiance=1\n")
    if not statements:
        return feeder
    devices = replace(devices, kw=kw, kvar=kvar, equipment=tuple(equipment))
    return replace(
        feeder, devices=devices, snapshot_script=feeder.snapshot_script + "".join(statements)
    )


def with_powers(feeder: AnyCircuit, powers: Mapping[str, tuple[float, float]]) -> AnyCircuit:
    """With another kW and kvar for some loads, generators or batteries, in OpenDSS's own sign."""
    if not powers:
        return feeder
    kw, kvar, tag = feeder.devices.kw.copy(), feeder.devices.kvar.copy(), _tag(feeder)
    statements = [der_script.no_growth(tag)]
    for name, own in powers.items():
        kind, k = name.partition(".")[0], feeder.driver_index[name]
        kw[k], kvar[k] = np.multiply(own, 1 if kind == "load" else -1)
        unbound = der_script.UNBOUND_STORAGE * (kind == "storage")
        properties = der_script.power_properties(kind, float(own[0]), float(own[1]), tag)
        statements.append(f"Edit {quoted(name)} {unbound}{properties}")
    script = feeder.snapshot_script + "\n".join([*statements, ""])
    return replace(
        feeder, devices=replace(feeder.devices, kw=kw, kvar=kvar), snapshot_script=script
    )


def _tag(feeder: Circuit) -> str:
    """Begins the names of curves and controls. Each change lengthens the script, so it is new."""
    return f"{_TAG}{len(feeder.script)}"


def _named(records: Sequence[DER], taken: set[str]) -> list[DER]:
    for record in records:
        if not isinstance(record, DER):
            raise ValueError(f"{record!r} is no PV, Wind, Battery or EVCharger.")
        if record.name:
            if record.element in taken:
                raise ValueError(f"{record.element} exists already. Give the new one another name.")
            taken.add(record.element)
    named = []
    counts: dict[str, int] = {}
    for record in records:
        if not record.name:
            name = stem = default_name(record)
            while f"{record.element_class}.{name}" in taken:
                counts[stem] = counts.get(stem, 1) + 1
                name = f"{stem}_{counts[stem]}"
            record = record.copy_with(name=name)
            taken.add(record.element)
        named.append(record)
    return named


def _response(
    places: Connections, connection: Connection, inverter: Inverter, volt_var: Any, volt_watt: Any
) -> VoltageResponse | None:
    """IEEE 1547 counts vars in the inverter's kVA, and its own watts in the rated AC power."""
    if not (volt_var or volt_watt):
        return None
    nodes, base_v, against = places.sensing(connection)
    var_curve, watt_base = _curve(volt_var), "pmpp"
    if var_curve and {inverter.max_kvar, inverter.max_absorbed_kvar} != {inverter.kva}:
        var_curve = _in_var_limits(var_curve, inverter)
    if volt_watt is True and min(inverter.kva, inverter.max_kw) < inverter.pmpp_kw:
        watt_base = "kva" if inverter.kva < inverter.max_kw else "max_kw"
    return VoltageResponse(
        nodes, base_v, var_curve, "limit", _curve(volt_watt), cast(Any, watt_base), "mean", against
    )


def _with_least_powers(inverter: Inverter, volt_var: Any, volt_watt: Any) -> Inverter:
    """IEEE 1547 asks for no vars under 5% of the rated power, and for all from 20%."""
    inverter = replace(inverter, no_vars_below_kw=0.0, full_vars_from_kw=0.0, daylight_kw=0.0)
    if (curve := _curve(volt_var)) is None:
        return inverter
    rated_kw = min(inverter.max_kw, inverter.kva)
    least_kw = _NO_VARS_BELOW * rated_kw
    if volt_watt:
        # If the vars fell with the watts, the voltage would rise further, to a second solution.
        return replace(inverter, no_vars_below_kw=least_kw, daylight_kw=least_kw)
    # In between they are limited in proportion to the power. OpenDSS draws that line up to the
    # inverter's var limit, which it reaches later than the vars that the curve needs.
    needed_kvar = inverter.kva * max(_STANDARD_VARS, *map(abs, curve.y))
    later = max(min(inverter.max_kvar, inverter.max_absorbed_kvar) / needed_kvar, 1.0)
    full_kw = _ALL_VARS_FROM * rated_kw * later
    return replace(inverter, no_vars_below_kw=least_kw, full_vars_from_kw=full_kw)


def _in_var_limits(curve: Curve, inverter: Inverter) -> Curve:
    """From shares of the kVA to shares of each direction's var limit, which OpenDSS takes."""
    points = list(zip(curve.x, curve.y, strict=True))
    points += [
        (x0 - y0 * (x1 - x0) / (y1 - y0), 0.0)
        for (x0, y0), (x1, y1) in pairwise(points)
        if y0 * y1 < 0
    ]
    x, y = np.array(sorted(points)).T
    limit = np.where(y > 0, inverter.max_kvar, inverter.max_absorbed_kvar)
    return Curve(
        tuple(x.tolist()), tuple((y * inverter.kva / np.where(limit, limit, np.inf)).tolist())
    )


def _inverter(record: PV) -> Inverter:
    kw = float(record.kw)
    kva = float(record.kva or kw / abs(record.power_factor))
    return Inverter(
        kva=kva,
        pmpp_kw=kw,
        dc_kw=kw * record.irradiance,
        max_kw=kw,
        stop_below_kw=record.cut_in * kva,
        max_kvar=kva,
        max_absorbed_kvar=kva,
        power_factor=record.power_factor,
        vars_need_sun=record.cut_in > 0,
        priority=record.priority,
    )
