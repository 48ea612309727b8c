"""The feeder: nodes, passive elements, sources, devices and controls, in SI units."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from appf_uq.grid.controls import Regulator, SwitchedCapacitor
from appf_uq.grid.der import DER, CurveChoice
from appf_uq.grid.devices import Devices
from appf_uq.grid.read_only import ReadOnly

if TYPE_CHECKING:
    from appf_uq.grid.topology import Topology


@dataclass(frozen=True, eq=False)
class Elements(ReadOnly):
    """Lines, transformers, capacitors, reactors and source impedances, as in the base case."""

    names: tuple[str, ...]
    conductor_start: NDArray[np.intp]
    """Element k owns conductors ``conductor_start[k]:conductor_start[k + 1]``."""
    conductor_node: NDArray[np.intp]
    """Ground is -1."""
    conductor_terminal: NDArray[np.intp]
    """Counted from 1."""
    conductor_rating_a: NDArray[np.float64]
    """The normal rating on phase conductors that decide the element's loading, else NaN."""
    rated: NDArray[np.bool_]
    """Per element: False where its rating is missing or only OpenDSS's default."""
    lossy: NDArray[np.bool_]
    """Per element: whether it counts towards the circuit's losses."""
    primitive_s: sparse.csr_array
    """Block diagonal: the currents into the conductors from their voltages."""
    length_km: NDArray[np.float64]
    """Per element: 0 for all but lines."""

    @property
    def conductor_element(self) -> NDArray[np.intp]:
        return np.repeat(np.arange(len(self.names)), np.diff(self.conductor_start))


@dataclass(frozen=True, eq=False)
class Source(ReadOnly):
    """A Norton injection. A voltage source's admittance is the entry ``element`` of Elements."""

    name: str
    nodes: NDArray[np.intp]
    """For a voltage source, the nodes of all its conductors in order. Ground is -1."""
    current_a: NDArray[np.complex128]
    element: int | None = None
    voltage_pu: float = 1.0


@dataclass(frozen=True, eq=False, repr=False)
class Feeder(ReadOnly):
    """An unbalanced multi-phase circuit. Get one from :func:`appf_uq.read`."""

    name: str
    nodes: tuple[str, ...]
    """OpenDSS's node names in lower case, such as ``671.2``."""
    base_v: NDArray[np.float64]
    """Each node's line-to-ground base."""
    base_case_v: NDArray[np.complex128]
    """OpenDSS's solution of the base case, as the circuit was read."""
    live: NDArray[np.bool_]
    """False for nodes that no source reaches. They are at 0 V."""
    elements: Elements
    sources: tuple[Source, ...]
    devices: Devices
    regulators: tuple[Regulator, ...] = ()
    """Those that can act: none if the script turns controls off."""
    capacitors: tuple[SwitchedCapacitor, ...] = ()
    max_control_iterations: int = 100
    notes: tuple[str, ...] = ()
    """What a user should know about how the circuit was read."""
    script: str = ""
    """Self-contained OpenDSS text that builds this circuit."""
    path: Path | None = None
    commands: tuple[str, ...] = ()
    """What was run after the file at ``path``."""
    coordinates: tuple[tuple[str, float, float], ...] = ()
    """Bus, x and y, where the circuit gives them."""
    der: tuple[DER, ...] = ()
    """What :meth:`with_der` has added, each with its name. Their devices come last."""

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

    @cached_property
    def topology(self) -> "Topology":
        """Buses, phases, neutrals, grounding and distances."""
        from appf_uq.grid.topology import topology_of

        return topology_of(self)

    @cached_property
    def loads(self) -> tuple[str, ...]:
        """The enabled loads, in OpenDSS's order."""
        return tuple(name for name in self.devices.names if name.startswith("load."))

    def with_der(self, records: Iterable[DER]) -> "Feeder":
        """This feeder with PV, wind, batteries or chargers added.

        Nothing is solved: ``base_case_v`` and the controls' positions stay those without them.
        """
        from appf_uq.grid.additions import with_der

        return with_der(self, records)

    def with_inverter_control(
        self,
        pattern: str = "pvsystem.*",
        *,
        volt_var: CurveChoice = None,
        volt_watt: CurveChoice = None,
        power_factor: float | None = None,
    ) -> "Feeder":
        """This feeder with these functions, as in ``PV``, on the PV systems that match.

        They replace any InvControl over those systems. Nothing is solved, as in :meth:`with_der`.
        """
        from appf_uq.grid.additions import with_inverter_control

        return with_inverter_control(self, pattern, volt_var, volt_watt, power_factor)
