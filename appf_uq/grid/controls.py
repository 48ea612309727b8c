"""Regulators and switched capacitors: their settings and their base-case positions.

Conductors are rows of ``Elements``; nodes are indices of ``Feeder.nodes``, with -1 for ground.
"""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from appf_uq.grid.read_only import ReadOnly

NodePair = tuple[int, int]
PhaseChoice = Literal["max", "min", "mean"]


@dataclass(frozen=True)
class SetPoint:
    """A regulator's target in volts on the secondary of its voltage transformer."""

    voltage_v: float
    band_v: float
    line_drop_v: complex = 0j
    """R + jX at the rated primary current of the current transformer."""
    line_drop_magnitude_v: float = 0.0
    """If not zero, this is used on magnitudes instead of ``line_drop_v``."""


@dataclass(frozen=True)
class Reversal:
    """What a reversible regulator does when power flows backwards."""

    set_point: SetPoint
    threshold_kw: float
    delay_s: float
    mode: Literal["reverse", "neutral", "cogen"] = "reverse"
    reversed_in_base_case: bool = False
    neutral_delay_s: float = 2.0
    """Before each move towards the neutral tap."""


@dataclass(frozen=True, eq=False)
class Regulator(ReadOnly):
    """A RegControl and its tap changer. Its position is OpenDSS's tap number."""

    name: str
    element: int
    tapped_conductors: tuple[int, ...]
    """All conductors of the tapped winding's terminal."""
    scaled_admittance_s: NDArray[np.complex128]
    """The transformer's base-case primitive admittance without its anti-float term.

    At ratio t, the rows and columns of ``tapped_conductors`` are scaled by ``base_ratio / t``.
    """
    base_position: int
    base_ratio: float
    ratio_step: float
    min_ratio: float
    max_ratio: float
    max_steps_per_action: int
    direction: int
    """-1 where the tapped winding is not the sensed one, else 1."""

    winding_voltages: tuple[NodePair, ...]
    """Across the sensed winding: the one sensed phase, or all where ``phase_choice`` picks."""
    winding_conductors: tuple[int, ...]
    """Where the current of each entry of ``winding_voltages`` is measured."""
    remote_voltages: tuple[NodePair, ...]
    """Sensed instead of the winding's if not empty; of the same length."""
    phase_choice: PhaseChoice
    terminal_conductors: tuple[int, ...]
    """All conductors of the sensed winding's terminal, for the direction of power."""
    winding_base_v: float
    pt_ratio: float
    remote_pt_ratio: float
    ct_primary_a: float
    set_point: SetPoint
    limit_v: float
    """The first-customer limit; 0 for none."""
    delay_s: float
    inverse_time: bool = False
    reversal: Reversal | None = None

    @property
    def position_limits(self) -> tuple[int, int]:
        down = math.ceil((self.base_ratio - self.min_ratio) / self.ratio_step - 1e-6)
        up = math.ceil((self.max_ratio - self.base_ratio) / self.ratio_step - 1e-6)
        return self.base_position - max(down, 0), self.base_position + max(up, 0)


@dataclass(frozen=True, eq=False)
class SwitchedCapacitor(ReadOnly):
    """A CapControl and its bank. Its position is the number of closed steps."""

    name: str
    capacitor: str
    element: int
    admittance_s: NDArray[np.complex128]
    """(steps + 1, conductors, conductors): the bank's primitive admittance at each position."""
    base_position: int
    bank_kvar: float
    """A ``pf`` control closes only above half of this. It is scaled by ``pctMinkvar`` over 50."""

    quantity: Literal["current", "voltage", "kvar", "pf"]
    on_setting: float
    off_setting: float
    """For ``pf``, both are on the scale from 0 to 2 on which leading is above 1."""
    voltages: tuple[NodePair, ...]
    """The one sensed phase, or all where ``voltage_choice`` picks."""
    voltage_choice: PhaseChoice
    conductors: tuple[int, ...]
    """Where the current is sensed, likewise."""
    current_choice: PhaseChoice
    terminal_conductors: tuple[int, ...]
    """All conductors of the monitored terminal, for kvar and pf."""
    pt_ratio: float
    ct_ratio: float
    override_v: tuple[float, float] | None
    """The bank closes below the first and opens above the second, after ``pt_ratio``."""
    override_voltages: tuple[NodePair, ...]
    """What the override senses: ``voltages``, unless the control names another bus."""
    close_delay_s: float
    open_delay_s: float
    dead_time_s: float
    counts_as_closed: bool = False
    """Whether its switch is closed with no step in. Its control then acts as on a closed bank."""

    @property
    def position_limits(self) -> tuple[int, int]:
        return 0, len(self.admittance_s) - 1
