"""A surrogate of a feeder whose taps and capacitors move.

Voltages jump with every tap, so no polynomial of the inputs follows them. They are smooth, though,
in the inputs and the positions together, and so are the readings that the controls act on. This
surrogate runs the feeder's own control rule against an expansion of both.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from appf_uq.engine.circuit.control_rule import ControlRule
from appf_uq.grid import control_steps as controls
from appf_uq.model.quantities import over_states
from appf_uq.surrogates import Surrogate
from appf_uq.surrogates.builders.least_squares import compress
from appf_uq.surrogates.builders.linear_part import LinearPart
from appf_uq.surrogates.builders.network import Network  # noqa: F401 (a kind that files hold)
from appf_uq.surrogates.model_runs import row_blocks
from appf_uq.surrogates.surrogate import restored
from appf_uq.surrogates.training import Record

_NEAR = 0.01
"""Of a reading's spread: so near its threshold that a few samples in each hundred are."""
_CHOICES = controls.LARGEST, controls.SMALLEST, controls.MEAN
_CODES = {
    "kind": (
        controls.REGULATOR,
        controls.CURRENT,
        controls.VOLTAGE,
        controls.KVAR,
        controls.POWER_FACTOR,
    ),
    "reversal": (controls.ONE_WAY, controls.REVERSE, controls.NEUTRAL, controls.COGEN),
    "voltage_choice": _CHOICES,
    "current_choice": _CHOICES,
}
"""What the numbers 0, 1, ... stand for in some stored columns of the control rule."""


class Parts(NamedTuple):
    smooth: Surrogate
    """It gives the outputs, then each scaled reading's real and imaginary part."""
    rule: ControlRule
    controls: Sequence[str]
    start: np.ndarray
    sensor_scale: np.ndarray
    linear: LinearPart | None
    """With many inputs. ``smooth`` then takes its few variables, and gives what it leaves."""
    limits: np.ndarray | None = None
    """As in `Outputs`. Without them, a hunting sample has the mean of its states."""


class TapSurrogate(Surrogate, kind="taps"):
    """Settles the controls on a smooth expansion, then reads the outputs from it."""

    def __init__(self, record: Record, parts: Parts) -> None:
        count, loadings = len(record.outputs), parts.smooth.loadings
        self._loadings = None if loadings is None or parts.linear else loadings[:, :count]
        """From a state's features to its outputs."""
        super().__init__(record, self._loadings if parts.limits is None else None)
        self._count = count
        """Of the outputs in ``smooth``. A copy may show fewer."""
        self._parts, self._read = parts, parts.smooth.predictor(slice(count, None))

    def positions(self, x: ArrayLike) -> pd.DataFrame:
        """Where each control ends at ``x``, and in a last column whether they were ``hunting``.

        Of a hunting sample, these are one of the states that it passes through.
        """
        positions, hunting = self._settle(*self._reduced(self._checked(x)))
        return pd.DataFrame(positions, columns=list(self._parts.controls)).assign(hunting=hunting)

    def _reduced(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if (linear := self._parts.linear) is None:
            return x, np.zeros((len(x), 2 * len(self._parts.sensor_scale)))
        return linear(x, self._count)

    def _settle(
        self, few: np.ndarray, linear: np.ndarray, bias: Any = None, modes: Any = None
    ) -> tuple[np.ndarray, np.ndarray]:
        start = np.tile(self._parts.start, (len(few), 1))
        return self._parts.rule.settle(self._sensors(few, linear, bias), start, modes)

    def _visited(self, few: np.ndarray, linear: np.ndarray, bias: Any) -> tuple[np.ndarray, Any]:
        """The positions that samples rest in or hunt among, and whose sample each is."""
        rule = self._parts.rule
        modes = np.tile(controls.base_modes(rule.table), (len(few), 1))
        positions, hunting = self._settle(few, linear, bias, modes)
        if not hunting.any():
            return positions, slice(None)
        read = self._sensors(few[hunting], linear[hunting], bias)
        held, owner = rule.cycles(read, positions[hunting], modes[hunting])
        owner = np.r_[np.flatnonzero(~hunting), np.flatnonzero(hunting)[owner]]
        order = np.argsort(owner, kind="stable")
        return np.vstack([positions[~hunting], held])[order], owner[order]

    def _sensors(self, few: np.ndarray, linear: np.ndarray, bias: Any) -> Callable[..., np.ndarray]:
        scale = self._parts.sensor_scale

        def read(samples: np.ndarray, positions: np.ndarray) -> np.ndarray:
            parts = self._read(np.hstack([few[samples], positions])) + linear[samples]
            readings = np.ascontiguousarray(parts).view(complex) * scale
            return readings if bias is None else readings + bias * np.sign(readings)

        return read

    def remoteness(self, x: np.ndarray) -> np.ndarray:
        """A score that is high where a control is on the verge of a step, or ``x`` is remote."""
        smooth = self._parts.smooth
        rms, worst = (
            np.hypot(*errors[self._count :].reshape(-1, 2).T)
            for errors in (smooth.record.rms, smooth.record.worst)
        )
        # Twice the RMS for errors like a normal's, and less where a few large ones make that up.
        error = rms * np.minimum(2, 20 * (rms / (worst + 1e-300)) ** 2) * self._parts.sensor_scale
        error = error * (1 + 1j)  # in angle too, on which a reading of vars rests
        points, verge = [], []
        for rows in row_blocks(len(x), smooth.width + len(self.inputs)):
            few, linear = self._reduced(x[rows])
            low, high = (self._settle(few, linear, bias)[0] for bias in (-error, error))
            points.append(np.hstack([few, low]))
            verge.append(low != high)
        # A control that is seldom in doubt gets as many samples as the others.
        near = np.vstack(verge)
        near = near @ (1 / np.maximum(near.sum(axis=0), 8))
        return smooth.remoteness(np.vstack(points)) + 2 * near / max(near.mean(), 1e-300)

    def jumps(self, x: np.ndarray) -> np.ndarray:
        """The most that each output changes where a control is near a decision and errs."""
        smooth, (few, linear) = self._parts.smooth, self._reduced(x)
        at_start = self._read(np.hstack([few, np.tile(self._parts.start, (len(x), 1))])) + linear
        error = np.maximum(2 * smooth.record.rms[self._count :], _NEAR * at_start.std(axis=0))
        bias = np.hypot(*error.reshape(-1, 2).T) * self._parts.sensor_scale * (1 + 1j)
        change = self.features(x, bias) - self.features(x, -bias)
        change = change[:, : self._count] if self.loadings is None else change @ self.loadings
        return abs(change).max(axis=0)

    def features(self, x: np.ndarray, bias: Any = None) -> np.ndarray:
        values, first = self._states(x, bias)
        if (limits := self._parts.limits) is not None:
            return over_states(self._outputs(values), first, limits[:, : len(self.outputs)])
        return over_states(values, first)

    def span(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, first = self._states(x)
        y = self._outputs(values)
        return over_states(y, first, (0, np.inf)), over_states(y, first, (-np.inf, 0))

    def _outputs(self, features: np.ndarray) -> np.ndarray:
        count, loadings = len(self.outputs), self._loadings
        return features[:, :count] if loadings is None else features @ loadings[:, :count]

    def _states(self, x: np.ndarray, bias: Any = None) -> tuple[np.ndarray, np.ndarray]:
        """The features of every state of the controls, and where each sample's states begin."""
        smooth, linear = self._parts.smooth, self._parts.linear
        if linear is None:
            positions, owner = self._visited(*self._reduced(x), bias)
            values = smooth.features(np.hstack([x[owner], positions]))
        else:
            few, s, sums = linear.parts(x)
            positions, owner = self._visited(few, linear.outputs(s, sums, self._count), bias)
            modes, loadings = self._factors
            features = smooth.features(np.hstack([few[owner], positions])) @ modes
            y = loadings @ np.vstack([features.T, sums[:, owner]], dtype=np.float32)
            y += linear.local @ s[:, owner]
            values = y.T
        return values, np.flatnonzero(np.diff(np.arange(len(x))[owner], prepend=-1))

    @cached_property
    def _factors(self) -> tuple[np.ndarray, np.ndarray]:
        """One product in single precision gives all outputs, but for their local slopes."""
        smooth, linear = self._parts.smooth, self._parts.linear
        assert smooth.loadings is not None
        assert linear is not None
        loadings = smooth.loadings
        modes, loadings = compress(loadings, 0.05 * smooth.record.rms) or (
            np.eye(len(loadings)),
            loadings,
        )
        return modes, np.vstack([loadings, linear.loadings]).T.astype(np.float32, order="C")

    @property
    def width(self) -> int:
        linear = 0 if self._parts.linear is None else len(self.inputs) + len(self.outputs)
        return self._parts.smooth.width + linear

    def encode(self) -> dict[str, Any]:
        parts = self._parts
        table = parts.rule.table
        rule = {name: table[name].tolist() for name in table.dtype.names or ()}
        rule |= {name: list(map(codes.index, rule[name])) for name, codes in _CODES.items()}
        return {
            "smooth": parts.smooth.stored(),
            "rule": rule,
            "max_rounds": int(parts.rule.max_rounds),
            "controls": parts.controls,
            "start": parts.start,
            "sensor_scale": parts.sensor_scale,
            "linear": parts.linear and parts.linear.encode(),
            "limits": parts.limits,
        }

    @classmethod
    def decode(cls, record: Record, data: dict[str, Any]) -> "TapSurrogate":
        table = np.zeros(len(data["controls"]), controls.CONTROL)
        for name, stored in data["rule"].items():  # A column that was renamed fails here.
            table[name] = np.take(_CODES[name], stored) if name in _CODES else stored
        if "counts_as_closed" not in data["rule"]:  # Version 1 had no delay of its own to neutral.
            taps = table["kind"] == controls.REGULATOR
            table["dead_time_s"][taps] = table["delay_s"][taps]
        smooth = restored(data["smooth"])
        rule = ControlRule(table, data["max_rounds"])
        linear = LinearPart.decode(data["linear"]) if data.get("linear") else None
        stored = data["controls"], data["start"], data["sensor_scale"]
        return cls(record, Parts(smooth, rule, *stored, linear, data.get("limits")))
