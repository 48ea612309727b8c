"""A block of samples on its way through the solvers."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Protocol

import numpy as np
from numpy.typing import DTypeLike

from appf_uq.engine.circuit.port_powers import Drive
from appf_uq.engine.circuit.readout import Readout
from appf_uq.engine.kernels.output_writing import Sink, Tables
from appf_uq.engine.kernels.status import Status
from appf_uq.engine.kernels.workspace import Outcome
from appf_uq.jit.lanes import Array

EFFORT = np.dtype(
    [(name, np.int32) for name in ("steps", "reduced_steps", "fell_back")]
    + [("reduced_error", np.float32)]
)

Reread = Callable[[Readout], Tables]


@dataclass(frozen=True, eq=False)
class Batch:
    """The question, and arrays that a solver fills in."""

    inputs: Array
    start: Array
    """(samples, controls), like ``start_modes``."""
    start_modes: Array
    acting: bool
    switching: bool
    """Whether any control can be away from the network's starting position."""
    readout: Readout
    tables: Tables
    status: Array
    positions: Array
    modes: Array
    effort: Array
    rereads: list[tuple[Array | slice, Reread]] = field(default_factory=list)
    """How to get other outputs of the same solutions. Later entries override earlier ones."""

    @classmethod
    def unsolved(
        cls,
        inputs: Array,
        start: tuple[Array, Array],
        readout: Readout,
        dtype: DTypeLike,
        *,
        acting: bool,
        switching: bool,
    ) -> "Batch":
        """``start`` holds the controls' positions and their modes."""
        count, ends = len(inputs), (start[0].copy(), start[1].copy())
        status = np.full(count, Status.NO_SOLUTION, np.int8)
        blank = (readout.allocate(count, dtype), status, *ends, np.zeros(count, EFFORT))
        return cls(inputs, start[0], start[1], acting, switching, readout, *blank)

    def __len__(self) -> int:
        return len(self.inputs)

    @property
    def converged(self) -> Array:
        return self.status <= Status.EDGE_SETTLED

    @property
    def dtype(self) -> np.dtype:
        return self.tables.power.dtype

    @property
    def outcome(self) -> Outcome:
        """One type for each of a kernel's precisions, so that nothing more has to be compiled."""
        tables, none = self.tables, np.empty((0, 0), np.float32)
        sink = Sink(tables, none, none)
        if tables.magnitudes.dtype != self.dtype:
            wide = np.empty((0, 0), self.dtype)
            sink = Sink(
                tables._replace(magnitudes=wide, peaks=wide), tables.magnitudes, tables.peaks
            )
        return Outcome(sink, self.status, self.positions, self.modes, self.effort)

    def part(self, rows: slice) -> "Batch":
        """A view: solving it fills in this batch."""
        tables = Tables(*(table[rows] for table in self.tables))
        given = (self.inputs[rows], self.start[rows], self.start_modes[rows])
        found = (self.status[rows], self.positions[rows], self.modes[rows], self.effort[rows])
        part = Batch(*given, self.acting, self.switching, self.readout, tables, *found)
        self.rereads.append((rows, part.reread))
        return part

    def retry(
        self, rows: Array | slice, solver: "Solver", dtype: DTypeLike = np.float64
    ) -> "Batch":
        """Have another solver redo some samples, and return their own batch."""
        again = Batch.unsolved(
            self.inputs[rows],
            (self.start[rows], self.start_modes[rows]),
            self.readout,
            dtype,
            acting=self.acting,
            switching=self.switching,
        )
        solver.solve(again)
        with np.errstate(invalid="ignore"):  # The rows of failed samples are unset.
            for table, solved in zip(self.tables, again.tables, strict=True):
                table[rows] = solved
        self.status[rows], self.positions[rows] = again.status, again.positions
        self.modes[rows] = again.modes
        for name in EFFORT.names or ():
            self.effort[name][rows] += again.effort[name]
        self.rereads.append((rows, again.reread))
        return again

    def take_states(self, states: Array) -> None:
        """Fill in the tables from whole states, and keep those for other outputs."""
        for table, values in zip(self.tables, self.readout.apply(states), strict=True):
            table[:] = values
        self.rereads.append((slice(None), lambda readout: readout.apply(states)))

    def take_voltages(self, drive: Drive, unknowns: Array) -> None:
        """Fill in the statuses and the tables from voltages, which are NaN where none was found."""
        voltage = np.pad(unknowns, ((0, 0), (0, 1)))
        self.status[np.isfinite(voltage).all(axis=1)] = Status.CONVERGED
        self.status[drive.is_bad(self.inputs)] = Status.BAD_INPUT
        with np.errstate(all="ignore"):
            currents = drive.impedances.compensation(
                voltage, self.positions, drive.rows(self.inputs)
            )
        self.take_states(np.hstack([voltage, currents]))

    @property
    def anew(self) -> Callable[[Readout, DTypeLike], "Batch"]:
        """Makes the same question for another readout, and does not keep this batch alive."""
        start = self.start, self.start_modes
        return partial(
            Batch.unsolved, self.inputs, start, acting=self.acting, switching=self.switching
        )

    def blank_failures(self) -> None:
        failed = np.flatnonzero(~self.converged)
        for table in self.tables:
            table[failed] = np.nan

    @property
    def reread(self) -> Reread:
        # Not a bound method, which would keep the tables alive through a cycle of references.
        sources, count = self.rereads, len(self)

        def reread(readout: Readout) -> Tables:
            if len(sources) == 1:
                return sources[0][1](readout)
            tables = readout.allocate(count, np.float64)
            for rows, source in sources:
                for table, values in zip(tables, source(readout), strict=True):
                    with np.errstate(invalid="ignore"):  # rows that a later source fills are unset
                        table[rows] = values
            return tables

        return reread


class Solver(Protocol):
    def solve(self, batch: Batch) -> None:
        """Fill in the batch. May be called from several threads at once."""
