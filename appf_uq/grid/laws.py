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
