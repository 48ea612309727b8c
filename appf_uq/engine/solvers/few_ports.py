"""The reduced model for few uncertain ports and few outputs. It visits no other port.

The uncertain ports keep their exact laws. A quiet port draws its anchor's current and slope, and a
second-order term Q(ρ) in its relative swing ρ, which is linear in the uncertain ports' excess
currents g. So only g is iterated, in a small dense system, and the paper's quadratic terms carry Q
for the leading modes of ρ.

With w the largest voltage that a port's Q can make per |ρ|², E = Σ w·|ρ|², and T the same sum for
the part of ρ that the modes miss, the error is at most (2·√E + √T)·√T + max|ρ|·E. The first term is
Cauchy-Schwarz, and the second is the third order. A sample that this leaves over the tolerance, or
in which a quiet port may have passed a kink of its law, goes to the full solver.
"""

import threading
from dataclasses import replace
from typing import Any

import numpy as np

from appf_uq.engine.circuit.anchor import Anchor
from appf_uq.engine.circuit.readout import Readout, as_complex
from appf_uq.engine.kernels.few_ports import Dense, DenseWork, solve_dense
from appf_uq.engine.kernels.output_writing import Tables
from appf_uq.engine.kernels.reduced import MAX_QUADRATIC_SIZE
from appf_uq.engine.kernels.status import Status
from appf_uq.engine.kernels.workspace import Question
from appf_uq.engine.solvers.batch import Batch
from appf_uq.engine.solvers.reduced_model import panels
from appf_uq.engine.solvers.tiled import TiledSolver
from appf_uq.jit.lanes import Array, lane_count, tile_array

SAMPLES_THAT_PAY = 8000
_MOST_PORTS = 128
_LARGEST_SWING = 0.15
_LEAST_MARGIN = 1e-3
_EXTRA_PROBES = 32
_TRUNCATED_SHARE = 0.15
"""Of the tolerance: what the modes that are left out may cost, if every port doubles."""
_TRIAL_SAMPLES = 512
_OPERATIONS_PER_NODE = 150
"""Of a full solve, in vector operations. The dense model must take under half of them."""


class FewPorts:
    """It gives up on a readout for which most samples miss the bound."""

    def __init__(self, chord: TiledSolver) -> None:
        self._chord, self._problem = chord, chord.circuits.problem
        network, drive, anchor = self._problem.network, self._problem.drive, chord.circuits.anchor
        self._varies = (drive.port_rows != drive.one_row).any(axis=1)
        self._applies = (
            0 < self._varies.sum() <= min(_MOST_PORTS, len(self._varies) - 1)
            and not (drive.responders or drive.impedances or len(drive.source_rows))
            and not (network.port_jumps.any() or anchor.rests_on_devices)
            and not any(law.cutoff_pu for law in network.feeder.devices.laws)
            and self._problem.mismatch_pu == np.inf
            and _margins(anchor)[~self._varies].min() > _LEAST_MARGIN
        )
        self._models: dict[Readout, PortModel] = {}
        self._lock = threading.Lock()

    @property
    def model(self) -> "PortModel | None":
        return next((each for each in self._models.values() if each.pays), None)

    def takes(self, batch: Batch) -> bool:
        if not self._applies or batch.switching or batch.readout.has_currents:
            return False
        if model := self._models.get(batch.readout):
            return model.pays
        size, rows = 2 * int(self._varies.sum()), 2 * len(_entries(batch.readout))
        pairs = min(size, MAX_QUADRATIC_SIZE) ** 2 // 2
        operations = 8 * size**2 + (size + rows) * pairs + size * rows
        return 2 * operations < _OPERATIONS_PER_NODE * len(self._varies)

    def solve(self, batch: Batch) -> None:
        chord, problem = self._chord, self._problem
        with self._lock:
            if batch.readout not in self._models:
                self._models[batch.readout] = PortModel(chord, batch, np.flatnonzero(self._varies))
        model, anew = self._models[batch.readout], batch.anew
        question = Question(batch.inputs, problem.drive.derive(batch.inputs), np.arange(len(batch)))
        tables, error_pu, batch.effort["reduced_steps"] = model.solve(question)
        for table, values in zip(batch.tables, tables, strict=True):
            table[:] = values
        batch.status[:], batch.effort["reduced_error"] = Status.CONVERGED, error_pu

        def reread(readout: Readout) -> Tables:
            chord.solve(again := anew(readout, chord.precision(readout, False)))
            again.blank_failures()
            return again.tables

        batch.rereads.append((slice(None), reread))
        if len(missed := np.flatnonzero(~(error_pu <= problem.tol_pu))):
            batch.retry(missed, chord, batch.dtype)
        with self._lock:
            model.tried, model.missed = model.tried + len(batch), model.missed + len(missed)


class PortModel:
    def __init__(self, chord: TiledSolver, batch: Batch, ports: Array) -> None:
        anchor, readout, self._dtype = chord.circuits.anchor, batch.readout, batch.dtype
        problem, network = chord.circuits.problem, anchor.equations.network
        self.tried = self.missed = 0
        self._drive, self._idle = problem.drive, list[DenseWork]()
        entries, quiet = _entries(readout), np.setdiff1d(np.arange(len(network.ports)), ports)
        self._readout, self._anchor_v = _over(readout, entries), anchor.voltage[entries]
        ground = np.full(len(entries), network.ground)
        ends = np.vstack([network.port_nodes[ports], np.column_stack([entries, ground])])
        rows = _responses(anchor, ends)
        impedances = _largest_gains(rows)

        u, sizes = network.port_voltages(anchor.voltage), anchor.port_sizes[ports] + 1e-12
        units = np.zeros((2 * len(ports), len(u)), complex)
        units[np.arange(len(units)), np.repeat(ports, 2)] = np.tile([1, 1j], len(ports))
        swings = np.array([network.port_voltages(anchor.response(g)) / u for g in units])[:, quiet]
        at_anchor, forms, strengths = (each[..., quiet] for each in _second_order(anchor))
        weights, scale = impedances[quiet] * strengths, np.repeat(sizes, 2)
        scaled = swings * scale[:, None]
        weighted = np.ascontiguousarray(scaled * np.sqrt(weights)).view(float)
        energies, turn = (each[..., ::-1] for each in np.linalg.eigh(weighted @ weighted.T))
        self.singular_values = lengths = np.sqrt(np.maximum(energies, 1e-30))
        tails = np.sqrt(np.cumsum(lengths[::-1] ** 2)[::-1])
        kept = int(np.sum(2 * tails[0] * tails > _TRUNCATED_SHARE * problem.tol_pu))
        self.size, self.quadratic_size = len(units), min(kept, MAX_QUADRATIC_SIZE)
        modes = (turn / lengths)[:, : self.quadratic_size].T @ scaled
        quadratic = _quadratic_terms(np.ascontiguousarray(rows[:, quiet]), forms, modes)
        linear = np.ascontiguousarray(rows[:, ports]).view(float)
        probes, slack, margins = _probes(scaled.T, _margins(anchor)[quiet], len(ports))

        packed = chord.circuits.get(self._dtype, False)
        self._fixed_pu = packed.round_off.fixed_pu + impedances[quiet] @ np.abs(at_anchor)
        self._noise = packed.round_off.per_deviation
        self._dense = Dense(
            ports=_alone(packed.circuit.ports, np.argsort(packed.port_order)[ports]),
            to_ports=panels(linear[: self.size], self._dtype),
            to_modes=panels((turn * lengths).T / scale, self._dtype),
            kept_modes=self.quadratic_size,
            correction=panels(quadratic[: self.size], self._dtype),
            to_outputs=panels(np.hstack([linear, quadratic])[self.size :], self._dtype),
            to_probes=panels(np.ascontiguousarray(swings[:, probes]).view(float).T, self._dtype),
            probes=np.column_stack([slack, margins]).astype(self._dtype),
            reach=np.column_stack([impedances[ports], 1 / sizes]).astype(self._dtype),
            weight=float(weights.sum()),
            stress=anchor.stress,
            tol_pu=problem.tol_pu,
        )

    @property
    def pays(self) -> bool:
        return self.tried < _TRIAL_SAMPLES or 2 * self.missed < self.tried

    def solve(self, question: Question) -> tuple[Tables, Array, Array]:
        """The outputs, a bound on their error, and the steps taken."""
        table = np.empty((len(question.rows), 2 * len(self._anchor_v) + 2), self._dtype)
        try:
            work = self._idle.pop()
        except IndexError:
            work = self._new_work()
        solve_dense(self._dense, work, question, table)
        self._idle.append(work)
        with np.errstate(all="ignore"):
            tables = self._readout.apply(as_complex(table)[:, :-1] + self._anchor_v)
        return tables, table[:, -2] + (self._fixed_pu + self._noise * _LARGEST_SWING), table[:, -1]

    def _new_work(self) -> DenseWork:
        lanes, pairs = lane_count(self._dtype), self._dense.correction.shape[1]
        out = 2 * max(len(self._anchor_v), len(self._dense.probes)) + 2
        counts = self._drive.row_count, self.size, self.size + pairs, *[self.size] * 3, out
        tiles: Any = [tile_array(count + lanes, dtype=self._dtype) for count in counts]
        tiles[0][self._drive.one_row] = 1.0
        return DenseWork._make([*tiles, np.zeros(lanes, np.int64)])


def _entries(readout: Readout) -> Array:
    return np.unique(
        np.concatenate([readout.nodes, readout.peaks.indices, readout.phasors.indices])
    )


def _over(readout: Readout, entries: Array) -> Readout:
    """The same readout of a state that has only these entries."""
    return replace(
        readout,
        nodes=np.searchsorted(entries, readout.nodes),
        peaks=readout.peaks[:, entries],
        phasors=readout.phasors[:, entries],
        power=readout.power[entries][:, entries],
    )


def _alone(ports: Any, chosen: Array) -> Any:
    """These ports of a packed circuit, each with its own voltage in the slot of its number."""
    table = ports.table[chosen]
    table["first"], table["second"] = np.arange(len(table)), len(table)
    is_constant = bool(np.all(chosen < ports.constant_power_end))
    ends = {"constant_power_end": len(table) * is_constant, "continuous_end": len(table)}
    return ports._replace(table=table, ground=len(table), **ends)


def _responses(anchor: Anchor, ends: Array) -> Array:
    """Rows z with Re(conj(z)·g): the real and imaginary change of voltage across each pair."""
    equations, network = anchor.equations, anchor.equations.network
    entries = equations.entries(anchor.a, anchor.b, anchor.case.positions)
    adjoint, rows = equations.pattern.factorise(*entries, adjoint=True), []
    for first, second in ends:
        for unit in (1, 1j):
            across = np.zeros(network.ground + 1, complex)
            across[first], across[second] = unit, -unit
            rows.append(-network.port_voltages(np.append(adjoint(across[:-1]), 0.0)))
    return np.array(rows)


def _largest_gains(rows: Array) -> Array:
    """Per port, over all pairs: |a| + |b| of the response a·g + b·conj(g)."""
    real, imag = rows[::2], 1j * rows[1::2]
    return (np.abs(real - imag) + np.abs(real + imag)).max(axis=0) / 2


def _margins(anchor: Anchor) -> Array:
    """Each port's relative swing to the nearest kink of its law."""
    network = anchor.equations.network
    v = np.abs(network.port_voltages(anchor.voltage)) * np.sqrt(network.port_scale)
    return np.minimum(np.abs(network.port_edges / v[:, None] - 1).min(axis=1), _LARGEST_SWING)


def _second_order(anchor: Anchor) -> tuple[Array, Array, Array]:
    """Each port's excess at the anchor; a, b and c in a·ρ² + b·|ρ|² + c·conj(ρ)²; and a bound on
    those and on the third order. They are the harmonics of the excess around a small circle.
    """
    equations, case = anchor.equations, anchor.case
    u, radius = (
        equations.network.port_voltages(anchor.voltage),
        np.minimum(_margins(anchor) / 2, 0.01),
    )
    radius = np.maximum(radius, _LEAST_MARGIN / 2)
    change = u * radius * np.append(0, np.exp(2j * np.pi * np.arange(8) / 8))[:, None]
    drawn = equations.port_admittance(u + change, case.drive, case.held) * (u + change)
    excess = drawn - anchor.currents - anchor.a * change - anchor.b * change.conj()
    harmonics = np.fft.fft(excess[1:] - excess[0], axis=0) / 8
    forms, third = (
        harmonics[[2, 0, -2]] / radius**2,
        np.abs(harmonics[1::2]).sum(axis=0) / radius**3,
    )
    return excess[0], forms, np.maximum(np.abs(forms).sum(axis=0), third)


def _quadratic_terms(rows: Array, forms: Array, modes: Array) -> Array:
    """From the products y[i]·y[j] with j ≤ i to the rows' voltages. Single precision does."""
    (alpha, beta, gamma), modes = forms.astype(np.complex64), modes.astype(np.complex64)
    direct, mirrored = (
        2 * alpha * modes + beta * modes.conj(),
        2 * gamma * modes.conj() + beta * modes,
    )
    single = rows.astype(np.complex64).view(np.float32)
    columns: list[Array] = [np.zeros((len(rows), 0))]
    for i in range(len(modes)):
        currents = direct[i] * modes[: i + 1] + mirrored[i] * modes[: i + 1].conj()
        currents[i] /= 2
        columns.append(single @ np.ascontiguousarray(currents).view(np.float32).T)
    return np.hstack(columns)


def _probes(swings: Array, margins: Array, uncertain: int) -> tuple[list[int], Array, Array]:
    """Quiet ports that stand for all, each the farthest from those before (Gonzalez, 1985).

    Also returns, for each, the distance to its farthest neighbour, and their least margin.
    """
    points = np.ascontiguousarray(swings).view(float)
    squares = np.einsum("ij,ij->i", points, points)
    probes, distances, nearest = (
        list[int](),
        np.full(len(points), np.inf),
        np.zeros(len(points), int),
    )
    for number in range(min(uncertain + _EXTRA_PROBES, len(points))):
        probes.append(k := int((distances if number else squares).argmax()))
        own = squares + squares[k] - 2 * points @ points[k]
        nearest[own < distances], distances = number, np.minimum(own, distances)
    slack, least = np.zeros(len(probes)), np.full(len(probes), _LARGEST_SWING)
    np.maximum.at(slack, nearest, np.sqrt(np.maximum(distances, 0.0)))
    np.minimum.at(least, nearest, margins)
    return probes, slack, least
