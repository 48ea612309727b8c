"""Each named output of a solution, as rows over the state and a last step in NumPy."""

import zlib
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from appf_uq.engine.circuit.conditioning import Conditioner
from appf_uq.engine.circuit.network import BASE_KVA, BASE_VA
from appf_uq.engine.circuit.readout import (
    CURRENT_ERROR,
    Readout,
    StateRows,
    as_complex,
    picking,
)
from appf_uq.engine.kernels.output_writing import Tables
from appf_uq.engine.solvers.problem import Problem
from appf_uq.grid.control_table import Sensor
from appf_uq.grid.feeder import Feeder
from appf_uq.grid.head import head_signs
from appf_uq.jit.lanes import Array

_COMPACT_FROM_NODES = 2000
_COMPACT_FROM_TOL_PU = 1e-5
"""Beyond these, moving the outputs costs more than their last digits are worth."""

_LEAST_HEAD_ERROR = 1e-6

RATED_LOADING = "rated_loading_pu"
"""Like ``loading_pu``, but zero where a rating is only a default, which spares most of the work."""

_TURN = np.exp(2j * np.pi / 3)
_PEAKS = ("loading_pu", RATED_LOADING, "line_to_line_pu", "unbalance_pu")
_PHASORS = (
    "voltage_pu",
    "current_a",
    "sensors",
    "head_kva",
    "curtailed_kw",
    "angle_deg",
    "flow_kva",
)
_FROM_CURRENTS = {
    "loading_pu",
    RATED_LOADING,
    "current_a",
    "sensors",
    "head_kva",
    "flow_kva",
    "loss_kw",
}
_PRECISE = {"current_a", "flow_kva", "angle_deg"}

WIDE_OUTPUTS = ("magnitude_pu", *_PEAKS)
OUTPUT_SOURCES = {name: name for name in (*WIDE_OUTPUTS, *_PHASORS, "loss_kw")}
del OUTPUT_SOURCES[RATED_LOADING]
OUTPUT_SOURCES |= {"head_kw": "head_kva", "head_kvar": "head_kva", "would_move": "sensors"}
OUTPUT_SOURCES |= {"flow_kw": "flow_kva", "flow_kvar": "flow_kva"}
"""For each attribute of a Solution that needs voltages, the output that it comes from."""


class Meters(str):
    """The name of an output that holds the complex volts and amperes of these sensors.

    ``noise`` is the round-off that each may have. With none, they take double precision.
    """

    sensors: tuple[Sensor, ...]
    noise: tuple[float, ...]

    def __new__(cls, sensors: Iterable[Sensor], noise: Iterable[float] = ()) -> "Meters":
        given = tuple(sensors), tuple(noise)
        name = super().__new__(cls, f"meters{zlib.crc32(repr(given).encode())}x{len(given[0])}")
        name.sensors, name.noise = given
        return name

    def __getnewargs__(self) -> tuple[Any, ...]:
        return self.sensors, self.noise


def terminal_sensors(feeder: Feeder, element: int, terminal: int) -> list[Sensor]:
    """The voltage to earth of each of a terminal's conductors, and then each one's current."""
    elements = feeder.elements
    own = np.arange(*elements.conductor_start[element : element + 2])
    own = own[elements.conductor_terminal[own] == terminal]
    return [*((node, -1) for node in elements.conductor_node[own].tolist()), *own.tolist()]


@dataclass(frozen=True, eq=False)
class Selection:
    """Some outputs that are computed together."""

    readout: Readout
    columns: dict[str, slice]


class Outputs:
    def __init__(self, problem: Problem, watched: Array) -> None:
        self._problem, self._drive, self._watched = problem, problem.drive, watched
        self._network, self._feeder = problem.network, problem.network.feeder
        self._rows = StateRows(problem.network)
        self._selections: dict[tuple[frozenset[str], bool], Selection] = {}

    @cached_property
    def _rated_conductors(self) -> Array:
        return np.flatnonzero(self._feeder.elements.conductor_rating_a > 0)

    @cached_property
    def branch_elements(self) -> Array:
        return np.unique(self._feeder.elements.conductor_element[self._rated_conductors])

    @cached_property
    def _sending(self) -> Array:
        """The conductors of each branch's first terminal."""
        elements = self._feeder.elements
        is_branch = np.isin(elements.conductor_element, self.branch_elements)
        return np.flatnonzero(is_branch & (elements.conductor_terminal == 1))

    @cached_property
    def conductor_names(self) -> tuple[str, ...]:
        """Such as ``line.l1:2.3``, the third conductor of the second terminal."""
        elements, names, count, last = self._feeder.elements, [], 0, None
        for key in zip(elements.conductor_element, elements.conductor_terminal, strict=True):
            count, last = count + 1 if key == last else 1, key
            names.append(f"{elements.names[key[0]]}:{key[1]}.{count}")
        return tuple(names)

    @cached_property
    def three_phase_nodes(self) -> Array:
        """(buses, 3), in the order of the base case's positive sequence."""
        topology = self._feeder.topology
        nodes = np.flatnonzero(topology.is_phase & np.isin(topology.node_phase, (1, 2, 3)))
        table = np.full((len(topology.buses), 3), -1)
        table[topology.node_bus[nodes], topology.node_phase[nodes] - 1] = nodes
        table = table[(table >= 0).all(axis=1)]
        phasors = self._feeder.base_case_v[table]
        forward, backward = (np.abs(phasors @ [1, turn, turn**2]) for turn in (_TURN, _TURN**2))
        table[backward > forward] = table[backward > forward][:, [0, 2, 1]]
        # Three wires of a one-phase service are no three-phase system.
        return table[np.minimum(forward, backward) < 0.5 * np.maximum(forward, backward)]

    @cached_property
    def _sources(self) -> tuple[Array, Array, Array]:
        """The voltage sources' conductors, and for each its source and its Norton current."""
        bounds = self._feeder.elements.conductor_start
        found = [
            (bounds[source.element] + j, k, current)
            for k, source in enumerate(self._feeder.sources)
            if source.element is not None
            for j, current in enumerate(source.current_a)
        ]
        conductors, sources, currents = zip(*found, strict=True)
        return np.array(conductors), np.array(sources), np.array(currents)

    @cached_property
    def _metered(self) -> tuple[Array, Array]:
        """The conductors of the feeder's head, and the sign of the power into each."""
        feeder, elements = self._feeder, self._feeder.elements
        if not feeder.head:
            return self._sources[0], np.full(len(self._sources[0]), -1.0)
        signs, owners = np.zeros(len(elements.conductor_node)), elements.conductor_element
        for (name, terminal), sign in zip(feeder.head, head_signs(feeder), strict=True):
            is_own = owners == feeder.branch_index[name]
            signs[is_own & (elements.conductor_terminal == terminal)] = sign
        return np.flatnonzero(signs), signs[signs != 0]

    @cached_property
    def _head_error_kw(self) -> float:
        """A flow back that is smaller than the solver's error is none."""
        drive, devices = self._drive, self._feeder.devices
        nominal = drive.rows(self._problem.nominal[None])[0]
        nominal_kva = BASE_KVA * np.hypot(*(drive.port_power * nominal[drive.port_rows]).T).sum()
        size_kva = max(np.hypot(devices.kw, devices.kvar).sum(), nominal_kva)
        return float(max(self._problem.tol_pu, _LEAST_HEAD_ERROR) * size_kva)

    def select(self, names: Iterable[str], switching: bool) -> Selection:
        wanted = frozenset(names), switching
        if wanted not in self._selections:
            self._selections[wanted] = self._build(*wanted)
        return self._selections[wanted]

    def _build(self, names: frozenset[str], switching: bool) -> Selection:
        size, columns = self._rows.size, {name: slice(None) for name in names}
        peaks, starts = [sparse.csr_array((0, size))], [0]
        for name in (name for name in _PEAKS if name in names):
            rows, members = self._peak_rows(name)
            columns[name] = slice(len(starts) - 1, len(starts) - 1 + len(members))
            peaks.append(rows)
            starts += list(starts[-1] + np.cumsum(members))
        phasors, count = [sparse.csr_array((0, size))], 0
        meters = sorted((name for name in names if isinstance(name, Meters)), key=repr)
        for name in (*(name for name in _PHASORS if name in names), *meters):
            phasors.append(self._phasor_rows(name))
            columns[name] = slice(count, count := count + phasors[-1].shape[0])
        offsets = np.zeros(count, complex)
        if "head_kva" in names and not self._feeder.head:
            np.split(offsets[columns["head_kva"]], 2)[1][:] = -self._sources[2]
        if "current_a" in names:
            offsets[columns["current_a"]][self._sources[0]] = -self._sources[2]
        for each in meters:
            at, sources = self._at_sources(each)
            offsets[columns[each]][at] = -self._sources[2][sources]
        compact = len(self._watched) >= _COMPACT_FROM_NODES
        readout = Readout(
            self._network.unknown[self._watched if "magnitude_pu" in names else []],
            sparse.csr_array(sparse.vstack(peaks)),
            np.array(starts),
            sparse.csr_array(sparse.vstack(phasors)),
            offsets,
            self._loss_form() if "loss_kw" in names else sparse.csr_array((size, size)),
            has_currents=bool(names & _FROM_CURRENTS or meters),
            needs_double=bool(names & _FROM_CURRENTS or meters),
            compact=compact and self._problem.tol_pu >= _COMPACT_FROM_TOL_PU,
        )
        is_wide = readout.compact and "magnitude_pu" in names and not names & _PRECISE
        is_plain = not (self._drive.impedances or self._drive.responders)
        noise = np.array([each for own in meters for each in own.noise])
        if is_wide and is_plain and not meters and names & {"loading_pu", RATED_LOADING}:
            readout = self._for_single_precision(readout, switching)
        elif is_plain and names <= {"magnitude_pu", *meters} and 0 < len(noise) == count:
            readout = self._for_single_precision(readout, switching, noise)
        return Selection(readout, columns)

    def _at_sources(self, meters: Meters) -> tuple[Array, Array]:
        """Which sensors read a voltage source's conductor, and which of those conductors."""
        conductors = [-1 if isinstance(each, tuple) else each for each in meters.sensors]
        at, sources = np.nonzero(np.equal.outer(conductors, self._sources[0]))
        return at, sources

    def _for_single_precision(
        self, readout: Readout, switching: bool, allowed: Array | None = None
    ) -> Readout:
        """The same outputs in a form that needs no double precision, if there is one."""
        conditioner = Conditioner(self._problem.anchor, switching)
        if allowed is None:
            allowed = readout.allowed_noise(conditioner.at_anchor)
        peaks = conditioner.improved(readout.peaks, CURRENT_ERROR / 2)
        phasors = conditioner.improved(readout.phasors, allowed / 2)
        if np.any(conditioner.noise(peaks) > CURRENT_ERROR):
            return readout
        if np.any(conditioner.noise(phasors) > allowed):
            return readout
        return replace(readout, peaks=peaks, phasors=phasors, needs_double=False)

    def _peak_rows(self, name: str) -> tuple[sparse.csr_array, Array]:
        """The rows, and how many of them make each group."""
        if name in ("loading_pu", RATED_LOADING):
            elements, conductors = self._feeder.elements, self._rated_conductors
            owners = elements.conductor_element[conductors]
            wanted = elements.rated[owners] | (name == "loading_pu")
            kept = wanted | (np.diff(owners, prepend=-1) > 0)
            scale = sparse.diags_array((wanted / elements.conductor_rating_a[conductors])[kept])
            rows = scale @ self._rows.currents_a(conductors[kept])
            return rows, np.unique(owners[kept], return_counts=True)[1]
        if name == "line_to_line_pu":
            topology = self._feeder.topology
            first, second = map(self._rows.voltages_v, topology.pairs.T)
            rows = sparse.diags_array(1 / topology.pair_base_v) @ (first - second)
        else:
            a, b, c = map(self._rows.voltages_pu, self.three_phase_nodes.T)
            rows = sparse.vstack([a + _TURN**2 * b + _TURN * c, a + _TURN * b + _TURN**2 * c])
        return rows, np.ones(rows.shape[0], int)

    def _phasor_rows(self, name: str) -> sparse.csr_array:
        rows, elements = self._rows, self._feeder.elements
        if isinstance(name, Meters):
            return rows.sensors(list(name.sensors))
        if name in ("voltage_pu", "angle_deg"):
            return rows.voltages_pu(self._watched)
        if name == "flow_kva":
            voltages = rows.voltages_v(elements.conductor_node[self._sending])
            return sparse.vstack([voltages, rows.currents_a(self._sending)])
        if name == "current_a":
            return rows.currents_a(np.arange(len(elements.conductor_node)))
        if name == "sensors":
            return self._problem.sensors
        if name == "head_kva":
            conductors, signs = self._metered
            voltages = sparse.diags_array(signs) @ rows.voltages_v(
                elements.conductor_node[conductors]
            )
            return sparse.vstack([voltages, rows.currents_a(conductors)])
        first, second = self._drive.responders.sensed_nodes.T
        return picking(first, rows.size) - picking(second, rows.size)

    def _loss_form(self) -> sparse.csr_array:
        elements = self._feeder.elements
        conductors = np.flatnonzero(elements.lossy[elements.conductor_element])
        voltages = self._rows.voltages_v(elements.conductor_node[conductors])
        return sparse.csr_array(voltages.T @ self._rows.currents_a(conductors) / BASE_VA)

    def extract(self, name: str, selection: Selection, tables: Tables, inputs: Array) -> Array:
        if name == "magnitude_pu":
            return tables.magnitudes
        if name == "loss_kw":
            return tables.power[:, 0] * BASE_KVA
        table = tables.peaks if name in _PEAKS else as_complex(tables.phasors)
        values = table[:, selection.columns[name]]
        if isinstance(name, Meters):
            values, (at, sources) = values.copy(), self._at_sources(name)
            values[:, at] -= self._extra_norton_a(inputs)[:, sources]
        if name == "unbalance_pu":
            negative, positive = np.hsplit(values, 2)
            return negative / np.maximum(positive, 1e-20)  # A dead bus has none.
        if name == "angle_deg":  # Counted from the base case's, so that none jumps at 180°.
            base = np.angle(self._feeder.base_case_v[self._watched])
            return np.degrees(base + np.angle(values * np.exp(-1j * base))) * (values != 0)
        if name == "flow_kva":
            voltage, current = np.hsplit(values, 2)
            owners = self._feeder.elements.conductor_element[self._sending]
            firsts = np.flatnonzero(np.diff(owners, prepend=-1))
            return np.add.reduceat(voltage * current.conj(), firsts, axis=1) / 1e3
        if name == "head_kva":
            voltage, current = np.hsplit(values, 2)
            if not self._feeder.head:
                current = current - self._extra_norton_a(inputs)
            kva = (voltage * current.conj()).sum(axis=1) / 1e3
            kva.real[(kva.real < 0) & (kva.real > -self._head_error_kw)] = 0.0
            return kva
        if name == "current_a":
            values = values.copy()
            values[:, self._sources[0]] -= self._extra_norton_a(inputs)
            values /= self._feeder.phases_per_node
        if name == "curtailed_kw":
            return self._drive.curtailed_kw(inputs, self._drive.responders.average(np.abs(values)))
        return np.ascontiguousarray(values)

    def _extra_norton_a(self, inputs: Array) -> Array:
        """At the voltage sources' conductors, beyond the base case."""
        _, sources, norton = self._sources
        scale = np.zeros((len(inputs), len(self._feeder.sources)))
        if len(self._drive.source_rows):
            changes = self._drive.rows(inputs)[:, self._drive.source_rows]
            scale[:, self._drive.varied_sources] += changes
        return scale[:, sources] * norton
