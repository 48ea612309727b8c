"""What a power flow returns."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from appf_uq.engine.circuit.control_rule import ControlRule
from appf_uq.engine.kernels.status import Status
from appf_uq.grid.control_steps import REGULATOR
from appf_uq.jit.lanes import Array

_WORDS = np.array([status.words for status in Status], object)


def _not_kept(name: Any) -> Any:
    what = name if isinstance(name, str) else "How its controls hunt"
    raise ValueError(f"{what} was not read from this solution before it was pickled.")


class Hunt(NamedTuple):
    """The states that the controls of some samples pass through without coming to rest."""

    rows: Array
    states: "Solution"
    """All states of the first of the ``rows``, then those of the next."""
    first: Array
    """Where each row's states begin."""


@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """Solutions of consecutive samples, one per row. Rows that did not converge hold NaN.

    Outputs that the power flow was not told to compute are computed on first access.

    Attributes
    ----------
    magnitude_pu, voltage_pu, angle_deg
        By ``nodes``, on the line-to-ground base. Dead nodes are 0.
    line_to_line_pu, unbalance_pu
        By the power flow's ``line_to_line_pairs`` and ``three_phase_buses``.
    loading_pu, flow_kw, flow_kvar
        By its ``branches``. Flows go into the first terminal, all phases together.
    current_a
        Complex, into the element, by its ``conductors``. ``line.a:2.3`` is terminal 2, conductor 3.
    loss_kw, head_kw, head_kvar, curtailed_kw
        Totals of the feeder.
    positions, would_move
        By its ``control_names``: ``taps`` and then ``capacitor_steps``, and which frozen ones would
        act.
    converged, status
        Whether each sample has a solution, and why in words.
    start
        The index of the first sample among all that were given.
    positions
        (samples, ``flow.control_names``): tap numbers, then closed capacitor steps.
    """

    nodes: tuple[str, ...]
    start: int
    status_code: Array
    positions: Array
    _modes: Array
    _effort: Array
    _rule: ControlRule
    _compute: Callable[[str], Array]
    _follow: Callable[[Array], Hunt]
    _computed: dict[str, Array] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.status_code)

    def __repr__(self) -> str:
        counts = f"{self.converged.sum():,} of {len(self):,} samples converged"
        return f"<Solution: {counts}, {len(self.nodes):,} nodes>"

    def __reduce__(self) -> tuple[type["Solution"], tuple[Any, ...]]:
        """A copy cannot solve again, so it holds the voltages and what else has been read."""
        arrays = {
            "magnitude_pu": self.magnitude_pu,
            "voltage_pu": self.voltage_pu,
            **self._computed,
        }
        found = (self.status_code, self.positions, self._modes, self._effort)
        return Solution, (self.nodes, self.start, *found, self._rule, _not_kept, _not_kept, arrays)

    def output(self, name: str) -> Array:
        if name not in self._computed:
            self._computed[name] = self._compute(name)
        return self._computed[name]

    @cached_property
    def converged(self) -> Array:
        return self.status_code <= Status.EDGE_SETTLED

    @cached_property
    def hunt(self) -> Hunt | None:
        """None unless the controls of a sample hunt."""
        rows = np.flatnonzero(self.status_code == Status.HUNTING)
        return self._follow(rows) if len(rows) else None

    @cached_property
    def solved(self) -> Array:
        """Which samples can be judged: those that converged, or hunt among states that do."""
        solved = self.converged.copy()
        if hunt := self.hunt:
            solved[hunt.rows] = np.logical_and.reduceat(hunt.states.converged, hunt.first)
        return solved

    def extreme(self, name: str, sign: float) -> Array:
        """An output, with each hunting sample at its highest, or its lowest for a negative sign."""
        further = np.maximum if sign > 0 else np.minimum
        return self._with_hunt(name, lambda values, first: further.reduceat(values, first))

    def typical(self, name: str) -> Array:
        """An output, with each hunting sample at the mean of its states."""

        def mean(values: Array, first: Array) -> Array:
            return (np.add.reduceat(values, first).T / np.diff(first, append=len(values))).T

        return self._with_hunt(name, mean)

    def _with_hunt(self, name: str, reduce: Callable[[Array, Array], Array]) -> Array:
        def read(solution: Solution) -> Array:
            return getattr(solution, name) if hasattr(Solution, name) else solution.output(name)

        if not (hunt := self.hunt):
            return read(self)
        values = read(self).copy()
        values[hunt.rows] = reduce(read(hunt.states), hunt.first)
        return values

    @cached_property
    def status(self) -> Array:
        """What became of each sample, in words."""
        return _WORDS[self.status_code]

    @property
    def magnitude_pu(self) -> Array:
        return self.output("magnitude_pu")

    @property
    def voltage_pu(self) -> Array:
        """Complex, on each node's line-to-ground base."""
        return self.output("voltage_pu")

    @property
    def angle_deg(self) -> Array:
        return self.output("angle_deg")

    @property
    def flow_kw(self) -> Array:
        """Into the first terminal of each of ``flow.branches``, all phases together."""
        return self.output("flow_kva").real

    @property
    def flow_kvar(self) -> Array:
        return self.output("flow_kva").imag

    @property
    def line_to_line_pu(self) -> Array:
        """Between ``flow.line_to_line_pairs``: where customers do not see the voltage to earth."""
        return self.output("line_to_line_pu")

    @property
    def unbalance_pu(self) -> Array:
        """Negative over positive sequence at ``flow.three_phase_buses``."""
        return self.output("unbalance_pu")

    @property
    def current_a(self) -> Array:
        """Complex, into each of ``flow.conductors``."""
        return self.output("current_a")

    @property
    def loading_pu(self) -> Array:
        """The largest conductor current of each of ``flow.branches``, over its normal rating."""
        return self.output("loading_pu")

    @property
    def loss_kw(self) -> Array:
        return self.output("loss_kw")

    @property
    def head_kw(self) -> Array:
        """What enters the feeder at its head. Negative is reverse flow."""
        return self.output("head_kva").real

    @property
    def head_kvar(self) -> Array:
        return self.output("head_kva").imag

    @property
    def curtailed_kw(self) -> Array:
        """The PV power that kVA ratings and volt-watt curves hold back."""
        return self.output("curtailed_kw")

    @property
    def state(self) -> Array:
        """(samples, 2, controls): the positions, and modes such as a regulator's direction."""
        return np.stack([self.positions, self._modes], axis=1)

    @property
    def taps(self) -> Array:
        return self.positions[:, self._rule.table["kind"] == REGULATOR]

    @property
    def capacitor_steps(self) -> Array:
        return self.positions[:, self._rule.table["kind"] != REGULATOR]

    @property
    def sensors(self) -> Array:
        """The complex volts and amperes that ``flow.control_rule`` reads."""
        return self.output("sensors")

    @cached_property
    def would_move(self) -> Array:
        """(samples, controls): which controls would act on this solution if they were free."""
        return self._rule.would_move(self.sensors, self.positions)

    @property
    def iterations(self) -> Array:
        """Of the full solver. 0 where the reduced model sufficed."""
        return self._effort["steps"]

    @property
    def reduced_iterations(self) -> Array:
        return self._effort["reduced_steps"]

    @property
    def reduced_error_pu(self) -> Array:
        """The reduced model's residual, as a bound on its voltage error. NaN where none ran."""
        return np.where(
            self.reduced_iterations > 0, self._effort["reduced_error"].astype(float), np.nan
        )
