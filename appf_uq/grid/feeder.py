"""The feeder: nodes, passive elements, sources, devices and controls, in SI units."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from appf_uq.grid.controls import Regulator, SwitchedCapacitor
from appf_uq.grid.devices import Devices


@dataclass(frozen=True, eq=False)
class Elements:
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

    @property
    def conductor_element(self) -> NDArray[np.intp]:
        return np.repeat(np.arange(len(self.names)), np.diff(self.conductor_start))


@dataclass(frozen=True, eq=False)
class Source:
    """A Norton injection. A voltage source's admittance is the entry ``element`` of Elements."""

    name: str
    nodes: NDArray[np.intp]
    """For a voltage source, the nodes of all its conductors in order. Ground is -1."""
    current_a: NDArray[np.complex128]
    element: int | None = None
    voltage_pu: float = 1.0


@dataclass(frozen=True, eq=False)
class Feeder:
    """An unbalanced multi-phase circuit. Get one from :func:`appf_uq.read`."""

    name: str
    nodes: tuple[str, ...]
    """OpenDSS's node names in lower case, such as ``671.2``."""
    base_v: NDArray[np.float64]
    """Each node's line-to-ground base."""
    base_case_v: NDArray[np.complex128]
    """OpenDSS's solution of the base case."""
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

    @cached_property
    def loads(self) -> tuple[str, ...]:
        """The enabled loads, in OpenDSS's order."""
        return tuple(name for name in self.devices.names if name.startswith("load."))
