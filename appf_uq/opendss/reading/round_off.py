"""Small changes to a circuit that double precision cannot resolve, in OpenDSS or here.

An impedance near zero beside a weak tie to ground leaves no digits for the tie.
"""

import re
from collections.abc import Iterator

import numpy as np

from appf_uq.base.words import listing
from appf_uq.grid.feeder import Feeder
from appf_uq.grid.script_syntax import quoted
from appf_uq.grid.topology import CENTRING, idle_nodes, sections
from appf_uq.opendss.binding import WHOLE_MATRIX, Engine, Item
from appf_uq.opendss.reading.network import DEVICES, Nodes, live_nodes, read_elements

_LEAST_DROPS_PU = (1e-10, 1e-8, 1e-7, 1e-6, 1e-5)
"""Across a line at 1 MVA: the floors on its impedance to try in turn."""
_CENTRED_FROM_PU = 1e-8
_CENTRED_NOTE = (
    "Round-off hides the voltages to ground in the ungrounded sections at these buses, so their "
    "middle is held at 0 V: {}. That changes no voltage between phases."
)
_COMMON_OHM, _BETWEEN_OHM = 1.0, 1e9
_IDLE_TIE_OHM = 1e3
_LENGTH = 1e-3


def remedies(engine: Engine, attempt: Feeder | None) -> Iterator[tuple[list[str], list[str]]]:
    """Statements and their notes, from the least change to the greatest.

    ``attempt`` is the feeder that was not reproduced, if OpenDSS found a solution at all.
    """
    engine.Solution_BuildYMatrix(WHOLE_MATRIX, True)
    nodes = Nodes(engine)
    elements = read_elements(engine, nodes)
    used = [nodes.of(item) for item in engine.enabled(*DEVICES, "isource")]
    wire, idle = idle_nodes(elements, len(nodes.names), np.concatenate([[-1], *used]))
    idle &= live_nodes(engine, nodes, elements)
    ends = [
        nodes.names[k] for k in np.flatnonzero(idle)[np.unique(wire[idle], return_index=True)[1]]
    ]
    ties = [
        f"New Reactor.appf_uq_idle_{k} phases=1 bus1={quoted(name)} R={_IDLE_TIE_OHM} X=0"
        for k, name in enumerate(ends)
    ]
    notes = [f"These unused conductors are tied to ground, to fix their voltage: {listing(ends)}."]
    notes *= bool(ends)
    bases_kv = engine.bus_bases_kv()
    branches = [
        (item.name, _impedance_ohm(item), 3 * (bases_kv[_bus(item, nodes)] or 1.0) ** 2)
        for item in engine.enabled("line", "reactor")
        if not item.is_shunt and item.slots().any()
    ]
    if ties:
        yield ties, notes
    for drop_pu in _LEAST_DROPS_PU:
        if drop_pu == _CENTRED_FROM_PU and attempt and (centred := dict(_centring(attempt))):
            ties = [*ties, *centred.values()]
            notes = [*notes, _CENTRED_NOTE.format(listing(list(centred)))]
            yield ties, notes
        if stiff := {name: drop_pu * base for name, ohm, base in branches if ohm < drop_pu * base}:
            note = (
                f"These have too little impedance for round-off, and get enough to drop "
                f"{drop_pu:g} pu at 1 MVA: {listing(list(stiff))}."
            )
            yield [*ties, *(_resistor(*entry) for entry in stiff.items())], [*notes, note]


def _centring(feeder: Feeder) -> Iterator[tuple[str, str]]:
    """For each ungrounded section with no device to ground, a path for its common voltage alone."""
    topology, ports = feeder.topology, feeder.devices.port_nodes
    section = sections(feeder.elements, topology.node_bus)
    to_ground = ports[ports.min(axis=1) < 0].max(axis=1)
    floating = topology.ungrounded & topology.is_phase & ~np.isin(section, section[to_ground])
    for number in np.unique(section[floating]):
        own = floating & (section == number)
        bus = np.bincount(topology.node_bus[own]).argmax()
        phases = topology.node_phase[own & (topology.node_bus == bus)]
        mean = np.full((len(phases),) * 2, 1 / len(phases))
        ohms = _COMMON_OHM * mean + _BETWEEN_OHM * (np.eye(len(phases)) - mean)
        matrix = "|".join(" ".join(map(repr, row[: k + 1])) for k, row in enumerate(ohms.tolist()))
        place = quoted(".".join([topology.buses[bus], *map(str, phases)]))
        statement = f"New {CENTRING}{number} phases={len(phases)} bus1={place} Rmatrix=[{matrix}]"
        yield topology.buses[bus], f"{statement} Xmatrix=[{re.sub(r'[^ |]+', '0', matrix)}]"


def _impedance_ohm(item: Item) -> float:
    return 1 / max(abs(item.primitive_s()).max(), 1e-30)


def _bus(item: Item, nodes: Nodes) -> str:
    return nodes.names[nodes.of(item).max()].rpartition(".")[0]


def _resistor(name: str, ohm: float) -> str:
    if name.startswith("reactor."):
        return f"Edit {quoted(name)} R={ohm:.3g} X=0"
    each = f"{ohm / _LENGTH:.3g}"
    return (
        f"Edit {quoted(name)} R1={each} R0={each} X1=0 X0=0 C1=0 C0=0 length={_LENGTH} units=none"
    )
