"""A feeder as data: nodes, passive elements, sources, devices and controls, in SI units."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike, NDArray

from appf_uq.base.arguments import in_order
from appf_uq.base.names import Patterns, selected
from appf_uq.grid.adding.der import DER
from appf_uq.grid.controls import Regulator, SwitchedCapacitor
from appf_uq.grid.devices import UNLIMITED_KVAR, VoltageHold
from appf_uq.grid.script_syntax import with_shapes, without_marks
from appf_uq.grid.topology import Topology, Wiring, topology_of
from appf_uq.grid.zones import Head, Zones, zones_of


@dataclass(frozen=True, eq=False, repr=False)
class Circuit(Wiring):
    name: str
    regulators: tuple[Regulator, ...] = ()
    """Those that can act: none if the script turns controls off."""
    capacitors: tuple[SwitchedCapacitor, ...] = ()
    max_control_iterations: int = 100
    notes: tuple[str, ...] = ()
    """What a user should know about how the circuit was read."""
    findings: tuple[str, ...] = ()
    """The first of the notes: signs of a mistake in the model, each with its fix."""
    snapshot_script: str = ""
    """OpenDSS text that builds this circuit, with a stub for each of ``shape_texts``."""
    shape_texts: tuple[str, ...] = ()
    """The values of long shapes, which only a time series has OpenDSS read."""
    held_controls: tuple[str, ...] = ()
    """Those that the circuit has, but that keep their base-case state."""
    foreign: tuple[str, ...] = ()
    """The elements that only OpenDSS can solve. Here they act as in the base case."""
    path: Path | None = None
    commands: tuple[str, ...] = ()
    """What was run after the file at ``path``."""
    der: tuple[DER, ...] = ()
    """What ``with_der`` has added, each with its name. Their devices come last."""
    voltage_limits_pu: NDArray[np.float64] | None = None
    """(nodes, 2): a balanced case's own lowest and highest voltages, or NaN where it has none."""
    head: Head = ()
    """Where the feeder under study begins. Empty for the source."""
    is_screened: bool = True
    """False if its script came from a stored file, which anybody may have changed."""

    def __repr__(self) -> str:
        counts = {
            "nodes": len(self.nodes),
            "loads": len(self.loads),
            "other devices": len(self.devices.names) - len(self.loads),
            "regulators": len(self.regulators),
            "switched capacitors": len(self.capacitors),
            "notes": len(self.notes),
        }
        parts = ", ".join(f"{what}: {count:,}" for what, count in counts.items() if count)
        return f"<Feeder {self.name!r}, {parts}>"

    @property
    def script(self) -> str:
        """Self-contained OpenDSS text that builds this circuit."""
        return with_shapes(without_marks(self.snapshot_script), self.shape_texts)

    @cached_property
    def topology(self) -> Topology:
        """Buses, phases, neutrals, grounding and distances."""
        return topology_of(self)

    @cached_property
    def zones(self) -> Zones:
        """What lies behind the head, and each asset's class."""
        return zones_of(self, self.topology, self.head)

    @cached_property
    def node_index(self) -> dict[str, int]:
        return {name: k for k, name in enumerate(self.nodes)}

    @cached_property
    def driver_index(self) -> dict[str, int]:
        """The devices by name, and then the sources."""
        names = (*self.devices.names, *(source.name for source in self.sources))
        return {name: k for k, name in enumerate(names) if name not in self.foreign}

    @cached_property
    def branch_index(self) -> dict[str, int]:
        """The lines and transformers by name, among the elements."""
        names = enumerate(self.elements.names)
        return {name: k for k, name in names if name.startswith(("line.", "transformer."))}

    @cached_property
    def outage_index(self) -> dict[str, int]:
        """What can be out of service: passive elements but sources, and devices but loads."""
        names = (*self.elements.names, *self.devices.names)
        passive = "line.", "transformer.", "autotrans.", "capacitor.", "reactor."
        kinds = *passive, "generator.", "pvsystem.", "storage."
        return {name: k for k, name in enumerate(names) if name.startswith(kinds)}

    @cached_property
    def loads(self) -> tuple[str, ...]:
        """The enabled loads, in OpenDSS's order."""
        return tuple(name for name in self.devices.names if name.startswith("load."))

    @cached_property
    def is_load(self) -> NDArray[np.bool_]:
        """By device."""
        return np.char.startswith(np.array(self.devices.names, str), "load.")

    @cached_property
    def _drawn_kw(self) -> dict[str, float]:
        """Of the circuit's own loads that are connected and draw power."""
        devices, own = self.devices, set(self.loads) - {record.element for record in self.der}
        drawing = np.flatnonzero((devices.kw > 0) & (np.diff(devices.port_start) > 0))
        return {devices.names[k]: float(devices.kw[k]) for k in drawing if devices.names[k] in own}

    @cached_property
    def customer_demand_kw(self) -> dict[str, float]:
        """Of the circuit's own loads behind the head that are connected and draw power."""
        if not self.head:
            return self._drawn_kw
        buses = self.topology.node_bus[self.devices.port_nodes.max(axis=1)]
        behind = self.devices.port_device[self.zones.behind_head[buses]]
        names = {self.devices.names[k] for k in behind}
        return {name: kw for name, kw in self._drawn_kw.items() if name in names}

    def customers(self, patterns: Patterns = "load.*", exclude: Patterns = ()) -> dict[str, float]:
        """The demand in kW of the customers that match, in the feeder's order.

        A wildcard keeps to those behind the head. One beyond it is reached by its whole name.
        """
        chosen, spelt_out = selected(patterns, self.loads, "load")
        chosen = (chosen & self.customer_demand_kw.keys()) | spelt_out
        chosen -= selected(exclude, self.loads, "load")[0]
        if not (found := {name: kw for name, kw in self._drawn_kw.items() if name in chosen}):
            behind = f" behind the head, {self.head[0][0]}" if self.head else ""
            raise ValueError(f"None of the chosen customers draws power{behind}. Choose others.")
        return found

    @cached_property
    def held_pu(self) -> NDArray[np.float64]:
        """Per node of a balanced case: the set-point of a slack or a generator there, else NaN."""
        return self._set_points_pu(-np.inf)

    @property
    def always_held(self) -> NDArray[np.bool_]:
        """Per node: whether it is held whatever vars that takes."""
        return ~np.isnan(self._set_points_pu(UNLIMITED_KVAR))

    def _set_points_pu(self, least_kvar: float) -> NDArray[np.float64]:
        held_pu, devices = np.full(len(self.nodes), np.nan), self.devices
        if self.is_balanced:
            for port, entry in zip(devices.port_start, devices.equipment, strict=False):
                if (
                    isinstance(entry, VoltageHold)
                    and min(-entry.min_kvar, entry.max_kvar) >= least_kvar
                ):
                    held_pu[devices.port_nodes[port, 0]] = entry.target_pu
            for source in self.sources:
                held_pu[source.nodes[0]] = source.voltage_pu
        return held_pu

    @property
    def has_generation(self) -> bool:
        """Whether it is a balanced case with generators that hold voltages, beside its slacks."""
        return self.is_balanced and any(isinstance(e, VoltageHold) for e in self.devices.equipment)

    @property
    def has_lengths(self) -> bool:
        """Cases that were converted from per unit give every line 1 km."""
        lengths_km = set(self.elements.length_km.tolist()) - {0.0}
        return bool(lengths_km) and not (self.is_balanced and lengths_km == {1.0})

    @property
    def controls(self) -> tuple[Regulator | SwitchedCapacitor, ...]:
        """In the order of their positions."""
        return (*self.regulators, *self.capacitors)

    @property
    def control_names(self) -> tuple[str, ...]:
        return tuple(control.name for control in self.controls)

    @property
    def base_positions(self) -> NDArray[np.int64]:
        return np.array([control.base_position for control in self.controls], np.int64)

    @property
    def position_limits(self) -> NDArray[np.int64]:
        """(2, controls): the lowest and the highest."""
        limits = [control.position_limits for control in self.controls]
        return np.array(limits, np.int64).reshape(-1, 2).T

    def checked_positions(self, option: str, values: ArrayLike, *samples: int) -> NDArray[np.int64]:
        """Of shape (*samples, controls). One row stands for all samples."""
        values = in_order(option, values, self.control_names, "the power flow's control_names")
        given, shape = np.asarray(values, float), (*samples, len(self.controls))
        if given.shape == (1, len(self.controls)):
            given = given[0]
        if given.shape not in (shape, shape[-1:]):
            raise ValueError(
                f"{option} must be whole numbers of shape {shape}, one for each of the power "
                f"flow's control_names, not an array of shape {given.shape}."
            )
        for row, k in np.argwhere(np.atleast_2d(given != np.rint(given)))[:1]:
            raise ValueError(
                f"{option}: {self.control_names[k]} is at {np.atleast_2d(given)[row, k]:g}, but "
                "positions are whole numbers: a tap's number, or the steps that are closed."
            )
        lowest, highest = self.position_limits
        for _, k in np.argwhere(np.atleast_2d((given < lowest) | (given > highest)))[:1]:
            name = self.control_names[k]
            raise ValueError(
                f"{option}: {name} has positions from {lowest[k]} to {highest[k]} only."
            )
        return np.array(np.broadcast_to(given, shape), np.int64, order="C")
