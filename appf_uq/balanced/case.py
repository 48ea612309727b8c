"""A balanced case as both readers describe it: in per unit of 1 MVA and of each bus's voltage.

An admittance is then the MVA that it draws at 1 pu. Buses are counted from 0, and ground is -1.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[Any]

_PLACEHOLDER_MVA = 9899.0
"""Cases write 9900 or more for a branch without a limit."""
PLACEHOLDER_KA = 99.0


@dataclass(frozen=True, eq=False)
class Branches:
    """Passive elements with the same number of terminals. Shapes are (elements, terminals, ...)."""

    names: Sequence[str]
    buses: Array
    series_mva: Array
    shunt_mva: Array
    lag_rad: Array
    """How far each terminal lags the first without load."""
    rating_mva: Array
    """The current limit times the bus's nominal voltage. Infinite if it is a branch with none."""
    length_km: Array
    ideal: Array
    """Per element: it has no impedance, and ``series_mva`` is that of a reactance of 1 pu."""

    def opened(self, is_open: Array) -> "Branches":
        """With no current at these terminals, whose voltages are then no longer their buses'."""
        series, whole = self.series_mva, self.series_mva + self.shunt_mva
        for terminal, rows in enumerate(is_open.T):
            series, whole = eliminated(series, terminal, rows), eliminated(whole, terminal, rows)
        carries = (~is_open).sum(axis=1) > 1
        series = series * carries[:, None, None]
        shunt = np.where(is_open.sum(axis=1)[:, None, None] > 0, whole - series, self.shunt_mva)
        return replace(self, series_mva=series, shunt_mva=shunt, ideal=self.ideal & carries)


def eliminated(matrices: Array, terminal: int, rows: Array | slice) -> Array:
    """Kron's reduction of some matrices, which leaves zeros in the terminal's row and column."""
    result, chosen = matrices.copy(), matrices[rows]
    pivot = chosen[:, terminal, terminal]
    weights = chosen[:, terminal] / np.where(pivot == 0, 1, pivot)[:, None]
    chosen = chosen - chosen[:, :, terminal, None] * weights[:, None]
    chosen[:, terminal] = chosen[:, :, terminal] = 0
    result[rows] = chosen
    return result


def _blocks(first: ArrayLike, upper: ArrayLike, lower: ArrayLike, last: ArrayLike) -> Array:
    return np.stack(np.broadcast_arrays(first, upper, lower, last), -1).reshape(-1, 2, 2) + 0j


def pi_branches(
    names: Sequence[str],
    buses: Array,
    impedance_pu: Array,
    end_shunts_mva: tuple[Any, Any] = (0.0, 0.0),
    *,
    ratio: Any = 1.0,
    rating_mva: Any = np.nan,
    length_km: Any = 0.0,
) -> Branches:
    """An ideal transformer of this complex ratio at the first bus, and then a pi section."""
    ideal, zeros = impedance_pu == 0, np.zeros(len(names))
    y, ratio = 1 / np.where(ideal, 1j, impedance_pu), ratio + zeros
    square = abs(ratio) ** 2
    return Branches(
        names,
        buses,
        series_mva=_blocks(y / square, -y / ratio.conj(), -y / ratio, y),
        shunt_mva=_blocks(end_shunts_mva[0] / square, 0, 0, end_shunts_mva[1]),
        lag_rad=np.column_stack([zeros, np.angle(ratio)]),
        rating_mva=np.broadcast_to(rating_mva, buses.shape),
        length_km=length_km + zeros,
        ideal=ideal,
    )


def shunts(names: Sequence[str], buses: Array, demand_mva: Array) -> Branches:
    """Constant admittances to ground, which draw this P + jQ at 1 pu."""
    ends, y = np.column_stack([buses, np.full_like(buses, -1)]), demand_mva.conj()
    plain = pi_branches(names, ends, np.ones(len(names)))
    return replace(plain, series_mva=0 * plain.series_mva, shunt_mva=_blocks(y, -y, -y, y))


def real_rating(rating_mva: Array) -> Array:
    """Infinite for zero, NaN and placeholders."""
    return np.where((rating_mva > 0) & (rating_mva < _PLACEHOLDER_MVA), rating_mva, np.inf)


def rating_of_current(current_ka: Array, base_kv: Array) -> Array:
    current_ka = np.where(current_ka < PLACEHOLDER_KA, current_ka, np.nan)
    return real_rating(np.sqrt(3) * base_kv * current_ka)


@dataclass(frozen=True, eq=False)
class Injections:
    """Loads and generators, one to a row."""

    names: Sequence[str]
    buses: Array
    demand_mva: Array
    """P + jQ at 1 pu. Generation is negative."""
    shares: Array
    """(devices, 4): the constant impedance and constant current in P, and then in Q."""
    holds: Array
    """(devices, 3): the voltage that it holds or NaN, and the least and most Mvar put out."""


def injections(
    names: Sequence[str],
    buses: Array,
    demand_mva: Array,
    *,
    shares: Any = 0.0,
    holds: Any = np.nan,
) -> Injections:
    count = len(names)
    shares, holds = np.broadcast_to(shares, (count, 4)), np.broadcast_to(holds, (count, 3))
    return Injections(names, buses, demand_mva + 0j, shares, holds)


@dataclass(frozen=True, eq=False)
class Slack:
    name: str
    bus: int
    voltage_pu: complex
    has_angle: bool = True


@dataclass(frozen=True, eq=False, kw_only=True)
class Case:
    name: str
    path: Path | None
    buses: Sequence[str]
    base_kv: Array
    """Between phases."""
    voltage_limits_pu: Array
    """(buses, 2). NaN, 0 and 2 mean none."""
    branches: Sequence[Branches]
    injections: Sequence[Injections]
    slacks: Sequence[Slack]
    guess_pu: Array | None = None
    """The voltages that the file holds."""
    coordinates: Sequence[tuple[str, float, float]] = ()
    notes: Sequence[str] = ()
    ratings_kw: tuple[tuple[str, float], ...] = ()
    """As in ``Devices``."""
