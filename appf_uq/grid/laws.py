"""How a device's power depends on the voltage across it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

# The ranges of a law, in rising voltage. Each includes its upper edge.
LOW, SAG, BAND, HIGH = range(4)

Zip = tuple[float, float, float]
"""Weights of v², v and 1: constant impedance, current and power."""

CUTOFF_STEEPNESS = 500.0
_NEVER_PU = 1e3


@dataclass(frozen=True)
class VoltageLaw:
    """Multipliers of a port's nominal P and Q, as functions of its voltage v in pu.

    Every load and generator model of OpenDSS is a polynomial in each of four ranges, but for the
    exponential load inside its band and the smooth cut-off of the ZIPV load.
    """

    edges_pu: tuple[float, float, float]
    """The upper edges of LOW, SAG and BAND, never falling."""
    p_weights: tuple[Zip, Zip, Zip, Zip]
    q_weights: tuple[Zip, Zip, Zip, Zip]
    exponents: tuple[float, float] | None = None
    """If given, BAND follows v**exponent for P and for Q instead of its weights."""
    cutoff_pu: float = 0.0
    """If positive, both multipliers fade to zero below this voltage."""

    def range_of(self, v_pu: NDArray[Any]) -> NDArray[np.intp]:
        return np.searchsorted(self.edges_pu, v_pu, side="left")

    def multipliers(
        self, v_pu: NDArray[Any], ranges: NDArray[Any] | None = None
    ) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """The multipliers of P and Q.

        A port that is held in one of ``ranges`` while its voltage lies outside it keeps the
        impedance that it has at the nearest edge, which makes a jumping law continuous.
        """
        if ranges is None:
            ranges = self.range_of(v_pu)
        bounds = np.array([0.0, *self.edges_pu, np.inf])
        v = np.maximum(np.clip(v_pu, bounds[ranges], bounds[ranges + 1]), 1e-9)
        scale = (v_pu / v) ** 2
        if self.cutoff_pu > 0:
            fade = (1 + np.tanh(CUTOFF_STEEPNESS * (v - self.cutoff_pu))) / 2
            scale = scale * np.where(ranges == LOW, 1.0, fade)
        result = []
        for axis, weights in enumerate((self.p_weights, self.q_weights)):
            z, i, p = np.array(weights).T[:, ranges]
            value = (z * v + i) * v + p
            if self.exponents is not None:
                value = np.where(ranges == BAND, v ** self.exponents[axis], value)
            result.append(value * scale)
        return result[0], result[1]

    @property
    def jumps(self) -> bool:
        """Whether the law is discontinuous at an edge, so that a power flow can be ambiguous."""
        edges = np.array([edge for edge in self.edges_pu if 0 < edge < np.inf])
        below = self.multipliers(edges, self.range_of(edges))
        above = self.multipliers(edges, np.searchsorted(self.edges_pu, edges, side="right"))
        return not np.allclose(below, above, rtol=0, atol=1e-9)


_Z: Zip = (1.0, 0.0, 0.0)
_I: Zip = (0.0, 1.0, 0.0)
_P: Zip = (0.0, 0.0, 1.0)


def zip_law(p_shares: Zip = _P, q_shares: Zip = _P) -> VoltageLaw:
    """One polynomial at every voltage, as in a balanced case. By default it is constant power."""
    return VoltageLaw((0.0, 0.0, _NEVER_PU), (p_shares,) * 4, (q_shares,) * 4)


def load_law(
    model: int,
    *,
    low_pu: float = 0.5,
    min_pu: float = 0.95,
    max_pu: float = 1.05,
    exponents: tuple[float, float] = (1.0, 2.0),
    zipv: tuple[float, ...] = (),
    multiplier: float = 1.0,
) -> VoltageLaw:
    """OpenDSS's load models 1 to 8. Models 6 and 7 apply ``multiplier`` to Q only when LOW."""
    edges = (low_pu, max(low_pu, min_pu), max(low_pu, min_pu, max_pu))

    def sag(current_at_edge: float) -> Zip:
        slope = (current_at_edge - low_pu) / (min_pu - low_pu) if min_pu > low_pu else 1.0
        return (slope, low_pu * (1 - slope), 0.0)

    impedance = (_Z, _Z, _Z, _Z)
    current = (_Z, sag(1.0), _I, _impedance(max_pu**0.5))
    power = (_Z, sag(1 / min_pu if min_pu else 1.0), _P, _impedance(max_pu))
    match model:
        case 1:
            return VoltageLaw(edges, power, power)
        case 2:
            return VoltageLaw(edges, impedance, impedance)
        case 3:
            return VoltageLaw(edges, power, (_Z, power[SAG], _Z, power[HIGH]))
        case 4:
            return VoltageLaw(edges, power, power, exponents=exponents)
        case 5:
            return VoltageLaw(edges, current, current)
        case 6 | 7:
            p = (_Z, _impedance(min_pu), _P, _impedance(max_pu))
            return VoltageLaw(edges, p, ((multiplier, 0.0, 0.0), _Z, _P if model == 6 else _Z, _Z))

    def mixed(shares: tuple[float, ...]) -> tuple[Zip, Zip, Zip, Zip]:
        _, below, band, above = np.tensordot(shares, [impedance, current, power], 1).tolist()
        return (_Z, tuple(below), tuple(band), tuple(above))

    return VoltageLaw(edges, mixed(zipv[:3]), mixed(zipv[3:6]), cutoff_pu=max(zipv[6], 0.0))


def generator_law(
    model: int, *, min_pu: float = 0.9, max_pu: float = 1.1, impedance_scale: float = 1.0
) -> VoltageLaw:
    """OpenDSS's generator models 1 to 5 and 7. PV systems and storage have models 1 and 2.

    OpenDSS gives a one-phase delta device a third of every term in v²: ``impedance_scale``.
    """
    edges = (0.0, min_pu, max(min_pu, max_pu))
    z = (impedance_scale, 0.0, 0.0)
    below, above = _impedance(min_pu, impedance_scale), _impedance(max_pu, impedance_scale)
    power = (below, below, _P, above)
    match model:
        case 1:
            return VoltageLaw(edges, power, power)
        case 2:
            return VoltageLaw(edges, (z, z, z, z), (z, z, z, z))
        case 3:
            return VoltageLaw(edges, (z, _P, _P, _P), (z, _P, _P, _P))
        case 4 | 5:
            return VoltageLaw(edges, power, (z, z, _P if model == 4 else z, z))
    limit = 1 / min_pu if min_pu else 1.0
    return VoltageLaw(edges, (z, (0.0, limit, 0.0), _P, _P), (z, (0.0, -limit, 0.0), _P, _P))


def current_limited_law(min_pu: float) -> VoltageLaw:
    """An inverter with ``LimitCurrent``: constant power, but constant current below ``min_pu``."""
    weights = (_Z, (0.0, 1 / min_pu if min_pu else 1.0, 0.0), _P, _P)
    return VoltageLaw((0.0, min_pu, max(min_pu, 1.1)), weights, weights)


def _impedance(nominal_at_pu: float, scale: float = 1.0) -> Zip:
    return (scale / nominal_at_pu**2 if nominal_at_pu else scale, 0.0, 0.0)
