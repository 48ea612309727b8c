"""A feeder's control rule, run against anything that can give the controls' sensor readings."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from appf_uq.base.arguments import sample_table
from appf_uq.engine.kernels import controls as rule
from appf_uq.grid.control_steps import CURRENT, POWER_FACTOR, REGULATOR, SPANS
from appf_uq.grid.control_table import starting_states
from appf_uq.jit.lanes import Array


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
        states = self._states(start, modes)
        hunting = np.zeros(len(start), bool)
        going = np.arange(len(start))
        for _ in range(self.max_rounds):
            if not len(going):
                break
            going = self._act(states, going, read(going, states["position"][going]))
        hunting[going] = True
        if modes is not None:
            modes[:] = states["mode"]
        return states["position"].copy(), hunting

    def cycles(
        self, read: Callable[[Array, Array], Array], start: Array, modes: Array
    ) -> tuple[Array, Array]:
        """The positions that hunting controls keep passing through, and whose sample each is.

        The rule is followed from ``start`` until a state comes again. Of a sample that never
        repeats itself, the later half of the way is taken.
        """
        states, going = self._states(start, modes), np.arange(len(start))
        ways: list[dict[bytes, Array]] = [{} for _ in going]
        first = {}
        for _ in range(self.max_rounds):
            for k in going.tolist():
                if (key := states[k].tobytes()) in ways[k]:
                    first[k] = list(ways[k]).index(key)
                ways[k][key] = states["position"][k].copy()
            going = going[~np.isin(going, list(first))]
            if not len(going):
                break
            moved = self._act(states, going, read(going, states["position"][going]))
            first |= {k: len(ways[k]) - 1 for k in np.setdiff1d(going, moved).tolist()}
            going = moved
        found = [list(way.values())[first.get(k, len(way) // 2) :] for k, way in enumerate(ways)]
        return np.vstack(found), np.repeat(np.arange(len(start)), list(map(len, found)))

    def at_rest(self, readings: Array, positions: Array, modes: Array) -> Array:
        """The samples in which no control would act on these readings."""
        every = np.arange(len(positions))
        return ~np.isin(every, self._act(self._states(positions, modes), every, readings))

    def _act(self, states: Array, going: Array, readings: Array) -> Array:
        """One round. Returns the samples in which a control has acted."""
        readings = self._readings(readings, len(going))
        solved = np.isfinite(readings).all(axis=1)
        going, moved = going[solved], np.zeros(solved.sum(), bool)
        after = states[going]
        rule.control_rounds(self.table, after, readings[solved], moved)
        states[going] = after
        return going[moved]

    def _states(self, positions: Array, modes: Array | None = None) -> Array:
        """The kernels check no index, so this and ``_readings`` check what they are given."""
        positions = sample_table("positions", positions, len(self.table))
        states = starting_states(self.table, positions)
        if modes is not None:
            states["mode"] = np.not_equal(modes, 0)
        return states

    def _readings(self, readings: Array, samples: int) -> Array:
        readings = np.ascontiguousarray(readings, complex)
        needed = max(self.table[span].max(initial=0) for span in SPANS)
        if readings.ndim != 2 or len(readings) != samples or readings.shape[1] < needed:
            raise ValueError(
                f"The readings have shape {readings.shape}. They must be the `sensors` of a "
                f"solution, of shape ({samples}, {needed})."
            )
        return readings

    @property
    def switching_currents(self) -> Array:
        """The sensors of the capacitors that switch by a current's size or by its power factor."""
        banks = self.table[np.isin(self.table["kind"], [CURRENT, POWER_FACTOR])]
        spans = np.concatenate([banks["currents"], banks["terminal_currents"]])
        return np.array([k for span in spans for k in range(*span)], np.intp)

    def regulator_readings_v(self, readings: Array, modes: Array) -> Array:
        """(samples, regulators): what each holds in its band, line-drop compensation included."""
        modes = self._states(modes, modes)["mode"].astype(np.int64)
        volts = np.empty((len(modes), np.sum(self.table["kind"] == REGULATOR)))
        rule.read_regulators(self.table, modes, self._readings(readings, len(modes)), volts)
        return volts

    def would_move(self, readings: Array, positions: Array) -> Array:
        """Which controls would act on these readings; none in a row of NaN."""
        states = self._states(positions)
        readings = self._readings(readings, len(states))
        solved = np.isfinite(readings).all(axis=1)
        wishes, found = np.zeros(states.shape, bool), np.zeros(states[solved].shape, bool)
        rule.find_wishes(self.table, states[solved], readings[solved], found)
        wishes[solved] = found
        return wishes
