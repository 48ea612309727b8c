"""Where an added device is connected, and what its inverter senses there."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from appf_uq.base.names import nearest_hint
from appf_uq.grid.adding.der import DER
from appf_uq.grid.circuit import Circuit

_SPLIT_PHASE_ABOVE = 1.87
"""The voltage between two nodes over theirs to ground: √3 for two phases, 2 for two legs."""


class Connection(NamedTuple):
    ports: list[list[int]]
    """The two nodes of each port. Ground is -1."""
    base_v: float

    @property
    def is_delta(self) -> bool:
        """One port counts as a wye, wherever it is."""
        return len(self.ports) > 1 and self.ports[0][1] != self.ports[1][1]

    @property
    def conductors(self) -> list[int]:
        first = [port[0] for port in self.ports]
        return first if self.is_delta and len(first) > 2 else [*first, self.ports[-1][1]]

    @property
    def rated_v(self) -> float:
        """What OpenDSS calls its kV."""
        is_star = len(self.ports) in (2, 3) and not self.is_delta
        return self.base_v * math.sqrt(3) if is_star else self.base_v

    @property
    def own_sensing(self) -> tuple[tuple[int, ...], float]:
        """The nodes and the base that OpenDSS's InvControl takes unless it is told others."""
        base_v = self.rated_v / math.sqrt(3) if len(self.ports) > 1 else self.rated_v
        return tuple(port[0] for port in self.ports), base_v


class Connections:
    """Looks places up in one feeder."""

    def __init__(self, feeder: Circuit) -> None:
        self._feeder, devices = feeder, feeder.devices
        self.device_index = {name: k for k, name in enumerate(devices.names)}
        self._start, self._ports = devices.port_start.tolist(), devices.port_nodes.tolist()
        self._base_v = devices.port_base_v.tolist()

    def of_device(self, device: int) -> Connection | None:
        first, last = self._start[device], self._start[device + 1]
        return Connection(self._ports[first:last], self._base_v[first]) if last > first else None

    def of(self, record: DER) -> Connection:
        if record.bus:
            return self._at_bus(record.bus, record.connection)
        if not record.customer:
            raise ValueError(f"{record} has no place. Give it a bus or a customer, or spread it.")
        name = "load." + record.customer.removeprefix("load.")
        if name not in self.device_index:
            hint = nearest_hint(name, self._feeder.loads)
            raise ValueError(f"{self._feeder.name} has no enabled load named {name!r}.{hint}")
        if not (connection := self.of_device(self.device_index[name])):
            raise ValueError(f"{name} is open or cut off from the source. Choose another customer.")
        return connection

    def takes_plant(self, bus: str) -> bool:
        """Whether a device can be connected to all phases of this bus."""
        topology = self._feeder.topology
        phases = [k for k in self._bus_nodes[bus].values() if topology.is_phase[k]]
        return bool(phases) and 1 + topology.ungrounded[phases[0]] <= len(phases) <= 3

    def sensing(self, connection: Connection) -> tuple[tuple[int, ...], float, tuple[int, ...]]:
        """The nodes that an inverter senses, their nominal voltage, and what they are held against.

        That is ground, unless the inverter is on a neutral wire or its section has no ground.
        """
        (first, second), topology = connection.ports[0], self._feeder.topology
        if min(first, second) >= 0 and (
            topology.ungrounded[first] or not topology.is_phase[second]
        ):
            nodes, against = zip(*connection.ports, strict=True)
            return nodes, connection.base_v, against
        if len(connection.ports) > 1 or second < 0 or not topology.is_phase[second]:
            return *connection.own_sensing, ()
        if first < 0:
            return (second,), connection.base_v, ()
        return (first, second), connection.base_v / self._span(first, second), ()

    def _span(self, first: int, second: int) -> float:
        """The nominal voltage between two nodes, over that of each to ground."""
        a, b = self._feeder.base_case_v[[first, second]]
        return 2.0 if 2 * abs(a - b) > _SPLIT_PHASE_ABOVE * (abs(a) + abs(b)) else math.sqrt(3)

    @cached_property
    def _bus_nodes(self) -> dict[str, dict[str, int]]:
        buses: dict[str, dict[str, int]] = {}
        for node, name in enumerate(self._feeder.nodes):
            bus, _, number = name.rpartition(".")
            buses.setdefault(bus, {})[number] = node
        return buses

    @cached_property
    def _neutral_wires(self) -> set[int]:
        elements, feeder = self._feeder.elements, self._feeder
        is_line = np.array([name.startswith("line.") for name in elements.names])
        on_lines = elements.conductor_node[is_line[elements.conductor_element]]
        neutrals = np.flatnonzero(feeder.live & ~feeder.topology.is_phase)
        return set(np.intersect1d(on_lines, neutrals).tolist())

    def _at_bus(self, place: str, connection: str | None) -> Connection:
        feeder, topology = self._feeder, self._feeder.topology
        bus, *numbers = place.split(".")
        if bus not in self._bus_nodes:
            hint = nearest_hint(bus, self._bus_nodes)
            raise ValueError(f"{feeder.name} has no bus named {bus!r}.{hint}")
        here = self._bus_nodes[bus]
        phases = sorted((number for number, k in here.items() if topology.is_phase[k]), key=int)
        if not phases:
            raise ValueError(f"No source reaches a phase of bus {bus!r}. Choose another bus.")
        numbers = numbers or phases
        if not set(numbers) <= set(phases) or not len(set(numbers)) == len(numbers) <= 3:
            raise ValueError(
                f"{place!r} must name up to three different phases of the bus, which has "
                f"{'.'.join([bus, *phases])}."
            )
        nodes = [here[number] for number in numbers]
        base_v = float(feeder.base_v[nodes[0]])
        is_ungrounded = topology.ungrounded[nodes[0]]
        if feeder.is_balanced or (connection != "delta" and not is_ungrounded):
            neutral = next((k for k in here.values() if k in self._neutral_wires), -1)
            return Connection([[node, neutral] for node in nodes], base_v)
        if connection == "wye" or len(nodes) == 1:
            cause = (
                "is ungrounded, so a device there" if is_ungrounded else "is to have a delta, which"
            )
            raise ValueError(f"Bus {bus!r} {cause} must be connected between two or three phases.")
        if len(nodes) == 2:
            return Connection([nodes], base_v * self._span(*nodes))
        return Connection([[nodes[k], nodes[(k + 1) % 3]] for k in range(3)], base_v * math.sqrt(3))
