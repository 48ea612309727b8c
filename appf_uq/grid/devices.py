"""Loads, generators, PV systems and storage, as ports between two nodes."""

from bisect import bisect_left
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from appf_uq.grid.controls import PhaseChoice
from appf_uq.grid.laws import VoltageLaw
from appf_uq.grid.read_only import ReadOnly


@dataclass(frozen=True)
class Curve:
    """A piecewise linear function through points of rising x, extrapolated past both ends."""

    x: tuple[float, ...]
    y: tuple[float, ...]

    def __call__(self, at: Any) -> Any:
        x: Any = self.x
        y: Any = self.y
        if len(x) == 1:
            return y[0] + 0 * at
        if np.ndim(at):
            x, y, left = np.array(x), np.array(y), np.searchsorted(x[1:-1], at)
        else:  # without the cost of arrays
            left = bisect_left(x, at, 1, len(x) - 1) - 1
        return y[left] + (at - x[left]) * (y[left + 1] - y[left]) / (x[left + 1] - x[left])


@dataclass(frozen=True)
class VoltageResponse:
    """The volt-var and volt-watt functions of a smart inverter."""

    sensed_nodes: tuple[int, ...]
    """The curves' input is the mean magnitude of these nodes' voltages to ground..."""
    sensed_base_v: float
    """...over this voltage."""
    volt_var: Curve | None = None
    """Injected vars over ``var_base``."""
    var_base: Literal["available", "limit"] = "available"
    """sqrt(kVA² - P²), or the inverter's kvar limit in the direction asked for."""
    volt_watt: Curve | None = None
    """The cap on P over ``watt_base``."""
    watt_base: Literal["pmpp", "available", "max_kw", "kva"] = "pmpp"
    sensed_choice: PhaseChoice = "mean"
    """Whether the largest or the smallest magnitude is taken instead."""
    sensed_against: tuple[int, ...] = ()
    """If given, the node that each is measured against, with -1 for ground."""
    sensed_scales: tuple[float, ...] = ()
    """If given, a factor on each magnitude, for nodes of another base."""

    @property
    def sensors(self) -> list[tuple[int, int, float]]:
        """The two nodes of each sensed voltage, and its base."""
        count = len(self.sensed_nodes)
        bases_v = [self.sensed_base_v / scale for scale in self.sensed_scales or [1.0] * count]
        against = self.sensed_against or [-1] * count
        return list(zip(self.sensed_nodes, against, bases_v, strict=True))


@dataclass(frozen=True)
class PowerResponse:
    """The watt-pf or watt-var function of a smart inverter."""

    sets: Literal["pf", "var"]
    curve: Curve
    var_base: Literal["available", "limit"] = "limit"


@dataclass(frozen=True)
class Inverter:
    """What turns a PV system's irradiance, or a battery's dispatch, into its output P and Q."""

    kva: float
    pmpp_kw: float
    dc_kw: float
    """Panel power at the base-case irradiance and temperature."""
    max_kw: float
    stop_below_kw: float
    """The cut-out power of an inverter that runs in the base case, else its cut-in power."""
    max_kvar: float
    max_absorbed_kvar: float
    power_factor: float | None = 1.0
    """Negative absorbs vars. None where ``kvar`` is set instead."""
    kvar: float = 0.0
    efficiency: Curve | None = None
    """Of panel power over kVA."""
    vars_need_sun: bool = False
    """Whether a stopped inverter also gives no vars."""
    no_vars_below_kw: float = 0.0
    full_vars_from_kw: float = 0.0
    """Between ``no_vars_below_kw`` and this, the kvar limits are scaled by P over this."""
    priority: Literal["var", "watt", "pf"] = "var"
    """What is kept when P and Q together pass the kVA rating."""
    response: VoltageResponse | None = None
    own_priority: Literal["var", "watt", "pf"] | None = None
    """What it is set to, where ``response`` may make it act by another ``priority``."""
    power_response: PowerResponse | None = None
    stores: bool = False
    """True for a battery, whose ``dc_kw`` is its dispatch, and negative while it charges."""
    daylight_kw: float = 0.0
    """If given, the power available from which it has all vars, whatever volt-watt leaves of it."""


UNLIMITED_KVAR = 1e15


@dataclass(frozen=True)
class VoltageHold:
    """A generator's vars hold the mean voltage of its ports. Output is positive here."""

    target_pu: float
    min_kvar: float
    max_kvar: float


@dataclass(frozen=True)
class WindTurbine:
    rated_kw: float
    power_curve: Curve
    """Output over ``rated_kw`` against wind speed in m/s; zero outside the curve's points."""


@dataclass(frozen=True, eq=False)
class Devices(ReadOnly):
    """All enabled devices. A device's ports are adjacent, and share its power equally."""

    names: tuple[str, ...]
    """Lower case, such as ``load.671``; each class in OpenDSS's order."""
    kw: NDArray[np.float64]
    """Base-case demand at 1 pu with all multipliers applied. Generation is negative."""
    kvar: NDArray[np.float64]
    law_index: NDArray[np.intp]
    """Each device's entry of ``laws``."""
    laws: tuple[VoltageLaw, ...]
    equipment: tuple[Inverter | VoltageHold | WindTurbine | None, ...]
    """Per device. Every PV system has an Inverter, and so has storage under an InvControl."""
    port_start: NDArray[np.intp]
    """Device k owns ports ``port_start[k]:port_start[k + 1]``. A switched-off one owns none."""
    port_nodes: NDArray[np.intp]
    """(ports, 2): demand flows from the first node to the second. Ground is -1."""
    port_base_v: NDArray[np.float64]
    """The voltage that the law calls 1 pu."""
    ratings_kw: tuple[tuple[str, float], ...] = ()
    """Of the batteries, and of the generators that a multiplier turns down in the base case."""

    @property
    def port_device(self) -> NDArray[np.intp]:
        return np.repeat(np.arange(len(self.names)), np.diff(self.port_start))
