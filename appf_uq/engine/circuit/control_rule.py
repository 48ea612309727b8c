"""A feeder's control rule, run against anything that can give the controls' sensor readings."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from appf_uq.compiler.lanes import Array
from appf_uq.engine.kernels import controls as rule
from appf_uq.grid.control_steps import REGULATOR
from appf_uq.grid.control_table import starting_states


@dataclass(frozen=True, eq=False)
class ControlRule:
    table: Array
    """A structured array of plain numbers, one entry per control."""
    max_rounds: int

    def settle(
        self, read: Callable[[Array, Array], Array], start: Array, modes: Array | None = None
    ) -> tuple[Array, Array]:
        """Let the controls of n samples act from their ``start`` positions, (n, controls).

        ``read(samples, positions)`` gives the ``Solution.sensors`` of the samples with those
        indices, with NaN rows for those that have no solution. Returns the last positions that
        were read or reached, and which samples were still hunting. ``modes``, such as which
        regulators are reversed, are taken in place of the base case's, and updated.
        """
        states, going = starting_states(self.table, start), np.arange(len(start))
        if modes is not None:
            states["mode"] = modes
        for _ in range(self.max_rounds):
            if not len(going):
                break
            readings = np.asarray(read(going, states["position"][going]), complex)
            solved = np.isfinite(readings).all(axis=1)
            going, moved = going[solved], np.zeros(solved.sum(), bool)
            after = states[going]
            rule.control_rounds(self.table, after, np.ascontiguousarray(readings[solved]), moved)
            states[going] = after
            going = going[moved]
        hunting = np.zeros(len(start), bool)
        hunting[going] = True
        if modes is not None:
            modes[:] = states["mode"]
        return states["position"].copy(), hunting

    def regulator_readings_v(self, readings: Array, modes: Array) -> Array:
        """(samples, regulators): what each holds in its band, line-drop compensation included."""
        volts = np.empty((len(readings), np.sum(self.table["kind"] == REGULATOR)))
        given = np.ascontiguousarray(modes), np.ascontiguousarray(readings, complex)
        rule.read_regulators(self.table, *given, volts)
        return volts

    def would_move(self, readings: Array, positions: Array) -> Array:
        """Which controls would act on these readings; none in a row of NaN."""
        solved = np.isfinite(readings).all(axis=1)
        wishes, found = np.zeros(positions.shape, bool), np.zeros(positions[solved].shape, bool)
        exact = np.ascontiguousarray(readings[solved], complex)
        rule.find_wishes(self.table, starting_states(self.table, positions[solved]), exact, found)
        wishes[solved] = found
        return wishes
