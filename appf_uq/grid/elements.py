"""The passive network and its sources."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from appf_uq.grid.read_only import ReadOnly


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
    over_nameplate: tuple[float, ...] = (1.1,)
    """The different shares of their nameplate that transformers are rated at."""
    shunt_s: sparse.csr_array | None = None
    """In a balanced case, the part of ``primitive_s`` that is no series impedance."""

    @property
    def conductor_element(self) -> NDArray[np.intp]:
        return np.repeat(np.arange(len(self.names)), np.diff(self.conductor_start))

    @property
    def closed(self) -> NDArray[np.bool_]:
        """Per element: whether current can pass from one terminal to another."""
        rows, columns = self.primitive_s.nonzero()
        across = self.conductor_terminal[rows] != self.conductor_terminal[columns]
        return np.isin(np.arange(len(self.names)), self.conductor_element[rows[across]])


@dataclass(frozen=True, eq=False)
class Source(ReadOnly):
    """A Norton injection. A voltage source's admittance is the entry ``element`` of Elements."""

    name: str
    nodes: NDArray[np.intp]
    """For a voltage source, the nodes of all its conductors in order. Ground is -1."""
    current_a: NDArray[np.complex128]
    element: int | None = None
    voltage_pu: float = 1.0
