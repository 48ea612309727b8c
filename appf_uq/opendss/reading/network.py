"""Reads the passive elements and the sources of a solved circuit."""

from itertools import compress

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from appf_uq.grid.elements import Elements, Source
from appf_uq.grid.topology import components
from appf_uq.opendss.binding import Engine, Item
from appf_uq.opendss.reading.ratings import is_rated, over_nameplate, rating_a, season_of

PASSIVE = ("vsource", "line", "transformer", "autotrans", "capacitor", "reactor", "fault")
DEVICES = ("load", "generator", "pvsystem", "storage")
FOREIGN = ("indmach012", "upfc", "vccs")
"""Each stands in the feeder as its admittance, with the Norton current of its base case."""
ISLAND_TIE = "reactor.appf_uq_island_"
"""Begins the names of what grounds an island, which OpenDSS cannot otherwise solve."""

_KM = {"mi": 1.609344, "kft": 0.3048, "km": 1.0, "m": 1e-3, "ft": 3.048e-4, "in": 2.54e-5}
_KM |= {"cm": 1e-5, "mm": 1e-6}


class Nodes:
    """The engine's nodes in a feeder's order."""

    def __init__(self, engine: Engine) -> None:
        self.names = tuple(engine.names("Circuit_Get_AllNodeNames"))
        self.slots = engine.node_slots(self.names)
        self.at_bus: dict[str, list[int]] = {}
        for k, name in enumerate(self.names):
            self.at_bus.setdefault(name.rpartition(".")[0], []).append(k)
        self._at_slot = np.full(len(self.names) + 1, -1, np.intp)
        self._at_slot[self.slots] = np.arange(len(self.names))

    def counted(self, name: str) -> list[int]:
        """What ``bus.2.3`` means where OpenDSS counts through a bus's nodes; empty if nothing."""
        bus, *numbers = name.split(".")
        nodes = dict(enumerate(self.at_bus.get(bus, []), 1))
        found = [nodes.get(int(number), -1) if number.isdecimal() else -1 for number in numbers]
        return [] if -1 in found else found

    def of(self, item: Item) -> NDArray[np.intp]:
        """The node of each conductor. Ground is -1."""
        return self._at_slot[item.slots()]


def read_elements(engine: Engine, nodes: Nodes) -> Elements:
    items = engine.enabled(*PASSIVE, *FOREIGN)
    items = [item for item in items if item.kind != "reactor" or ISLAND_TIE not in item.name]
    conductors = [nodes.of(item) for item in items]
    sizes = np.array([len(entry) for entry in conductors])
    start = np.concatenate([[0], np.cumsum(sizes)])
    element = np.repeat(np.arange(len(items)), sizes)
    within = np.arange(start[-1]) - start[element]
    season = season_of(engine)
    ratings_a = [np.nan if item.kind in FOREIGN else rating_a(item, season) for item in items]
    facts = np.column_stack([[(item.conductors, item.phases) for item in items], ratings_a])[
        element
    ]
    rated = [item.kind not in FOREIGN and is_rated(item) for item in items]
    lossless = ("vsource", "fault", *FOREIGN)

    row_start = np.concatenate([[0], np.cumsum(sizes[element])])
    columns = np.arange(row_start[-1]) - np.repeat(row_start[:-1] - start[element], sizes[element])
    values = np.concatenate([item.primitive_s().ravel() for item in items])
    primitive = sparse.csr_array((values, columns, row_start), shape=(start[-1], start[-1]))
    primitive.eliminate_zeros()
    return Elements(
        names=tuple(item.name for item in items),
        conductor_start=start,
        conductor_node=np.concatenate(conductors),
        conductor_terminal=within // facts[:, 0].astype(np.intp) + 1,
        conductor_rating_a=np.where(within < facts[:, 1], facts[:, 2], np.nan),
        rated=np.array(rated),
        lossy=np.array([i.kind not in lossless and not i.is_shunt for i in items]),
        primitive_s=primitive,
        length_km=np.array([_length_km(item) for item in items]),
        over_nameplate=tuple(sorted({over_nameplate(i) for i in compress(items, rated)} - {0.0})),
    )


def read_sources(engine: Engine, nodes: Nodes, elements: Elements) -> tuple[Source, ...]:
    """Injections come from the solved currents, which covers every sequence and source model."""
    sources = []
    for item in engine.enabled("vsource"):
        current = item.primitive_s() @ engine.voltages()[item.slots()] - item.currents_a()
        element = elements.names.index(item.name)
        sources.append(Source(item.name, nodes.of(item), current, element, item.number("pu")))
    for item in engine.enabled("isource"):
        sources.append(Source(item.name, nodes.of(item), -item.currents_a()))
    for item in engine.enabled(*FOREIGN):
        current = item.primitive_s() @ engine.voltages()[item.slots()] - item.currents_a()
        sources.append(Source(item.name, nodes.of(item), current))
    return tuple(sources)


def live_nodes(engine: Engine, nodes: Nodes, elements: Elements) -> NDArray[np.bool_]:
    """The nodes that some source reaches, through elements or through devices."""
    entries = elements.primitive_s.tocoo()
    pairs = [elements.conductor_node[np.stack([entries.row, entries.col], axis=1)]]
    for item in engine.enabled(*DEVICES):
        if not item.is_open():
            conductors = nodes.of(item)
            conductors = conductors[conductors >= 0]
            pairs.append(np.stack([conductors[:-1], conductors[1:]], axis=1))
    for control in engine.enabled("capcontrol"):
        # The star point of an open bank comes to life when the bank closes.
        if (bank := control.link("capacitor")) and not bank.integer("conn"):
            pairs.append(nodes.of(bank).reshape(2, -1).T)
    joined = np.concatenate(pairs)
    part = components(joined[(joined >= 0).all(axis=1)], len(nodes.names))
    feeding = engine.enabled("vsource", "isource")
    fed = [k for item in feeding if not _is_cut_off(item) for k in nodes.of(item) if k >= 0]
    return np.isin(part, part[fed])


def _is_cut_off(item: Item) -> bool:
    return all(item.is_open(phase + 1) for phase in range(item.phases))


def _length_km(item: Item) -> float:
    return item.number("length") * _KM.get(length_unit(item), 1.0) if item.kind == "line" else 0.0


def length_unit(line: Item) -> str:
    units, code = line.text("units"), line.link("linecode")
    return code.text("units") if code and units not in _KM else units
