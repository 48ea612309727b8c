"""Each node's voltage base: the script's own, unless that is missing or cannot be meant."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator
from itertools import compress

import numpy as np
from numpy.typing import NDArray

from appf_uq.base.words import listing
from appf_uq.grid.devices import Devices
from appf_uq.grid.elements import Elements
from appf_uq.grid.script_syntax import quoted
from appf_uq.grid.topology import sections
from appf_uq.opendss.binding import Engine, Item
from appf_uq.opendss.reading.network import Nodes
from appf_uq.opendss.scripts.loader import Loader

_SPANS = np.array([1, math.sqrt(3), 2])
_SAME = 0.025
_MEANT_WITHIN = 0.1
"""A winding is often rated above its system's nominal voltage, as 433 V is on 400 V."""
_FIX = (
    "To choose, list their line-to-line kV in 'Set VoltageBases=[...]' before 'CalcVoltageBases'."
)


def voltage_bases(loader: Loader, nodes: Nodes, live: NDArray[np.bool_]) -> NDArray[np.float64]:
    """Each node's base in volts. Working out missing ones spends the engine's solution."""
    engine = loader.engine
    bases_kv, buses = engine.bus_bases_kv(), [name.rpartition(".")[0] for name in nodes.names]
    supplied = set(compress(buses, live))
    if missing := [bus for bus, kv in bases_kv.items() if bus in supplied and not kv > 0]:
        listed = {*_rated_kv(engine), *(math.sqrt(3) * kv for kv in bases_kv.values() if kv > 0)}
        engine.run(f"Set VoltageBases=[{' '.join(f'{kv:.12g}' for kv in sorted(listed))}]")
        engine.run("CalcVoltageBases")
        found_kv = engine.bus_bases_kv()
        bases_kv |= {bus: found_kv[bus] for bus in missing}
        loader.script += [
            f"SetkVBase bus={quoted(bus)} kVLN={bases_kv[bus]:.17g}" for bus in missing
        ]
        loader.findings.append(
            f"The script gives no voltage base for {listing(missing)}. They "
            "have the nearest rated voltage of a source or transformer; to choose, end the script "
            "with 'Set VoltageBases=[...]' and 'CalcVoltageBases'."
        )
    node_kv = np.array([bases_kv[bus] for bus in buses])
    return 1000 * np.where(node_kv > 0, node_kv, np.nanmax(node_kv))


def _rated_kv(engine: Engine) -> set[float]:
    """The line-to-line voltages that the sources and windings are made for."""
    rated = set()
    for item, kvs in _windings(engine):
        volts = abs(engine.voltages()[item.slots()]).reshape(-1, item.conductors)
        for kv, ends in zip(kvs, volts, strict=False):
            to_neutral = item.phases == 1 and (item.kind == "vsource" or min(ends) <= max(ends) / 5)
            rated.add(kv * math.sqrt(3) if to_neutral else kv)
    # A 7.2 kV winding belongs to a 12.47 kV system, and is no level of its own.
    levels: list[float] = []
    for kv in sorted(rated, key=lambda kv: len(repr(kv))):
        if all(abs(kv / level - 1) > 0.005 for level in levels):
            levels.append(kv)
    return set(levels)


def _windings(engine: Engine) -> Iterator[tuple[Item, list[float]]]:
    """Each source and transformer, with the kV of its terminals."""
    for item in engine.enabled("vsource"):
        yield item, [item.number("basekv")]
    for item in engine.enabled("transformer", "autotrans"):
        yield item, item.numbers("kvs").tolist()


def corrected_bases(
    loader: Loader,
    nodes: Nodes,
    elements: Elements,
    devices: Devices,
    voltage_v: NDArray[np.complex128],
    base_v: NDArray[np.float64],
) -> NDArray[np.float64]:
    """Bases that fit neither a winding nor the loads of their section give way to the winding's."""
    buses = {bus: k for k, bus in enumerate(nodes.at_bus)}
    node_bus = np.array([buses[name.rpartition(".")[0]] for name in nodes.names])
    section = sections(elements, node_bus)
    rated_v, split = _ratings_by_section(loader.engine, nodes, section, np.abs(voltage_v))
    of_loads_v = _load_ratings_by_section(devices, section, voltage_v)
    chosen = any(
        key in line.lower() for line in loader.script for key in ("voltagebases=", "setkvb")
    )
    base_v, replaced, doubted = base_v.copy(), defaultdict(list), defaultdict(list)
    for bus, own in nodes.at_bus.items():
        at, given_v = section[own[0]], float(base_v[own[0]])
        if not (at in rated_v and voltage_v[own].any()):
            continue
        gap = min(abs(given_v / each - 1) for each in rated_v[at])
        loads_v, winding_v = of_loads_v.get(at, math.inf), rated_v[at].most_common(1)[0][0]
        if gap < 0.01 or (gap < 0.25 and abs(given_v / loads_v - 1) < _SAME):
            continue
        if gap > _MEANT_WITHIN or at in split or not chosen:
            base_v[own] = winding_v
            replaced[given_v, winding_v].append(bus)
            loader.script.append(f"SetkVBase bus={quoted(bus)} kVLN={winding_v / 1000:.17g}")
        elif gap > _SAME and abs(winding_v / loads_v - 1) < _SAME:
            doubted[given_v, winding_v].append(bus)
    for found, fate in ((replaced, "so that is their base here"), (doubted, "as are the loads")):
        loader.findings += [
            f"The voltage base of {listing(names)} is {given:.4g} V to neutral, but their supply "
            f"is rated {rated:.4g} V, {fate}. {_FIX}"
            for (given, rated), names in found.items()
        ]
    return base_v


def _ratings_by_section(
    engine: Engine, nodes: Nodes, section: NDArray[np.intp], size_v: NDArray[np.float64]
) -> tuple[dict[int, Counter[float]], set[int]]:
    """The line-to-neutral voltages that sources and windings imply, and split-phase sections."""
    rated_v: dict[int, Counter[float]] = defaultdict(Counter)
    split, size_v = set(), np.append(size_v, 0.0)
    for item, windings in _windings(engine):
        legs = []
        for kv, ends in zip(windings, nodes.of(item).reshape(-1, item.conductors), strict=False):
            if (hot := int(ends.max())) < 0:
                continue
            counts, volts = rated_v[section[hot]], round(1000 * kv, 6)
            if item.phases > 1:
                counts[volts / math.sqrt(3)] += 4
            elif item.kind == "vsource" or min(size_v[ends]) <= max(size_v[ends]) / 5:
                counts[volts] += 3
                legs.append(section[hot])
            else:  # between two phases, or across both legs of a service
                counts.update({volts / math.sqrt(3): 1, volts / 2: 0})
        split |= {at for at in legs if legs.count(at) > 1 and item.kind == "transformer"}
    return rated_v, {at for at in split if rated_v[at].most_common(1)[0][0] < 1000}


def _load_ratings_by_section(
    devices: Devices, section: NDArray[np.intp], voltage_v: NDArray[np.complex128]
) -> dict[int, float]:
    """The middle one of the line-to-neutral voltages that the devices are rated for."""
    ends = np.append(voltage_v, 0)[devices.port_nodes]
    across = abs(ends[:, 0] - ends[:, 1]) / np.maximum(abs(ends).max(axis=1, initial=0), 1e-30)
    rated_v = devices.port_base_v / _SPANS[abs(across[:, None] - _SPANS).argmin(axis=1)]
    found = defaultdict(list)
    for at, volts in zip(section[devices.port_nodes.max(axis=1, initial=0)], rated_v, strict=True):
        found[at].append(volts)
    return {at: float(sorted(values)[len(values) // 2]) for at, values in found.items()}
