"""A surrogate of a feeder whose taps and capacitors move.

Voltages jump with every tap, so no polynomial of the inputs follows them. They are smooth, though,
in the inputs and the positions together, and so are the readings that the controls act on. This
surrogate runs the feeder's own control rule against an expansion of both.
"""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from appf_uq.base.arguments import whole_number
from appf_uq.engine.circuit.control_rule import ControlRule
from appf_uq.grid import control_steps as controls
from appf_uq.model.quantities import Reading
from appf_uq.samplers import Inputs
from appf_uq.samplers.marginals import Atoms
from appf_uq.surrogates import PolynomialChaos, Surrogate, SurrogateWarning
from appf_uq.surrogates.groups import copulas
from appf_uq.surrogates.model_runs import row_blocks
from appf_uq.surrogates.regression import Regression
from appf_uq.surrogates.surrogate import restored
from appf_uq.surrogates.training import Errors, Record, Training
from appf_uq.surrogates.validation import validate

_PILOT_SAMPLES = 512
_VALIDATION_FACTOR = 4  # the error lies in the few samples that end on another tap
_STRAY_TAP, _STRAY_CAPACITOR = 0.3, 0.05
_BOUND_DEVIATIONS, _MAX_DEGREE = 3.5, 6

_RULE_FIELDS = [
    "kind",
    "min_position",
    "max_position",
    "base_position",
    "max_steps",
    "direction",
    "reversal",
    "starts_reversed",
    "inverse_time",
    "voltage_choice",
    "current_choice",
    "base_ratio",
    "ratio_step",
    "winding_base_v",
    "pt_ratio",
    "remote_pt_ratio",
    "ct_ratio",
    "limit_v",
    "reverse_w",
    "delay_s",
    "second_delay_s",
    "dead_time_s",
    "bank_kvar",
    "on_setting",
    "off_setting",
    "override_low_v",
    "override_high_v",
    "volts_per_pu",
    "amperes_per_pu",
    "voltages",
    "currents",
    "other_voltages",
    "terminal_voltages",
    "terminal_currents",
    "target_v",
    "band_v",
    "drop_r_v",
    "drop_x_v",
    "drop_z_v",
    "counts_as_closed",
]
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
"""The stored columns of the control rule, and what the numbers 0, 1, ... stand for in some."""


class TapSurrogate(Surrogate, kind="taps"):
    """Settles the controls on a smooth expansion, then reads the voltages from it."""

    def __init__(
        self,
        record: Record,
        smooth: Surrogate,
        rule: ControlRule,
        names: Sequence[str],
        start: np.ndarray,
        sensor_scale: np.ndarray,
    ) -> None:
        """``smooth`` gives the voltages, then each scaled reading's real and imaginary part."""
        nodes = len(record.outputs)
        super().__init__(record, None if smooth.loadings is None else smooth.loadings[:, :nodes])
        self._smooth, self._rule, self._start = smooth, rule, start
        self._controls, self._sensor_scale = tuple(names), sensor_scale
        self._read = smooth.predictor(slice(nodes, None))

    def positions(self, x: ArrayLike) -> pd.DataFrame:
        """Where each control ends at ``x``, and in a last column whether they were ``hunting``.

        A hunting sample gets the voltages at its last positions.
        """
        positions, hunting = self._settle(self._checked(x))
        return pd.DataFrame(positions, columns=list(self._controls)).assign(hunting=hunting)

    def _settle(self, x: np.ndarray, bias: Any = None) -> tuple[np.ndarray, np.ndarray]:
        def read(samples: np.ndarray, positions: np.ndarray) -> np.ndarray:
            parts = np.ascontiguousarray(self._read(np.hstack([x[samples], positions])))
            readings = parts.view(complex) * self._sensor_scale
            return readings if bias is None else readings + bias * np.sign(readings)

        return self._rule.settle(read, np.tile(self._start, (len(x), 1)))

    def remoteness(self, x: np.ndarray) -> np.ndarray:
        """A score that is high where a control is on the verge of a step, or ``x`` is remote."""
        parts = self._smooth.record.rms[len(self.outputs) :].reshape(-1, 2)
        error = 2 * np.hypot(*parts.T) * self._sensor_scale
        blocks = [x[rows] for rows in row_blocks(len(x), self.width)]
        low, high = (np.vstack([self._settle(b, e)[0] for b in blocks]) for e in (-error, error))
        verge = np.any(low != high, axis=1)
        remote = self._smooth.remoteness(np.hstack([x, low]))
        return remote + verge / max(verge.mean(), 1e-9)

    def features(self, x: np.ndarray) -> np.ndarray:
        return self._smooth.features(np.hstack([x, self._settle(x)[0]]))

    @property
    def width(self) -> int:
        return self._smooth.width

    def encode(self) -> dict[str, Any]:
        rule = {name: self._rule.table[name].tolist() for name in _RULE_FIELDS}
        rule |= {name: list(map(codes.index, rule[name])) for name, codes in _CODES.items()}
        return {
            "smooth": self._smooth.stored(),
            "rule": rule,
            "max_rounds": int(self._rule.max_rounds),
            "controls": self._controls,
            "start": self._start,
            "sensor_scale": self._sensor_scale,
        }

    @classmethod
    def decode(cls, record: Record, data: dict[str, Any]) -> "TapSurrogate":
        table = np.zeros(len(data["controls"]), controls.CONTROL)
        for name in data["rule"].keys() & _RULE_FIELDS:
            stored = data["rule"][name]
            table[name] = np.take(_CODES[name], stored) if name in _CODES else stored
        if "counts_as_closed" not in data["rule"]:  # Version 1 had no delay of its own to neutral.
            taps = table["kind"] == controls.REGULATOR
            table["dead_time_s"][taps] = table["delay_s"][taps]
        smooth = restored(data["smooth"])
        rule = ControlRule(table, data["max_rounds"])
        return cls(record, smooth, rule, data["controls"], data["start"], data["sensor_scale"])


def fit_with_taps(
    model: Reading, builder: Any, samples: int | None, rng: np.random.Generator
) -> TapSurrogate:
    study, flow = model.study, model.flow
    training = Training(study.inputs, flow.nodes, "pu", dict(study.groups))
    held = _HeldControls(model, training, rng)
    with warnings.catch_warnings():  # the failures are reported once, with the acting ones
        warnings.filterwarnings("ignore", "The model failed on", SurrogateWarning)
        if isinstance(builder, PolynomialChaos) and builder.method == "regression":
            plan = Regression(builder, Training(held.inputs, None, "pu", held.groups), rng)
            plan.training.draw, plan.training.pool_factor = held.draw, 1
            # A wild reading would send the taps further out still, so keep the expansion tame.
            plan.search = replace(
                plan.search,
                variables=replace(plan.search.variables, bound=_BOUND_DEVIATIONS),
                degree=_MAX_DEGREE if builder.degree is None else builder.degree,
                mild=range(len(study.inputs), len(held.inputs)),
            )
            smooth: Surrogate = plan.regress(
                held,
                plan.sizes(None if samples is None else whole_number("samples", samples)),
                lambda start, stop: (held.draw(stop - start, rng), None),
            )
        else:
            smooth = builder.fit(held, held.inputs, samples=samples, rng=rng, unit="pu")
    parts = (smooth, flow.control_rule, flow.control_names, flow.start, held.sensor_scale)
    training.samples, training.history = smooth.samples, smooth.record.history.tolist()

    with warnings.catch_warnings(action="ignore", category=SurrogateWarning):
        draft = TapSurrogate(training.record(Errors().add(np.zeros((1, len(flow.nodes))))), *parts)
    count = _VALIDATION_FACTOR * max(getattr(builder, "validation", 0), 256)
    pool = study.inputs.sample(int(np.clip(2**23 // draft.width, count, 16 * count)), rng=rng)
    errors = validate(training, model, draft.predict, draft.remoteness, pool, count, rng)
    return TapSurrogate(training.record(errors), *parts)


class _HeldControls:
    """The smooth model: voltages and readings at given inputs and positions."""

    def __init__(self, model: Reading, training: Training, rng: np.random.Generator) -> None:
        self._model, self._flow, self._training = model, model.flow, training
        study, flow = model.study, model.flow
        self._count = count = len(study.inputs)
        pilot = self.draw(_PILOT_SAMPLES, rng)
        solution = model.solve(pilot[:, :count], positions=pilot[:, count:])
        voltages, readings = (
            v[solution.converged] for v in (solution.magnitude_pu, solution.sensors)
        )
        # Each reading then counts in the choice of terms like the voltage that varies most.
        self.sensor_scale = np.maximum(readings.std(axis=0), 1e-9) / voltages.std(axis=0).max()
        laws = dict(zip(study.inputs.names, study.inputs.marginals, strict=True))
        for name, visited in zip(flow.control_names, pilot[:, count:].T, strict=True):
            values, counts = np.unique(visited, return_counts=True)
            laws[f"position[{name}]"] = Atoms(values, np.cumsum(counts) / len(visited))
        self.inputs = Inputs(laws, copula=copulas(study.inputs))
        self.groups = {"inputs and positions": range(len(laws))}

    def draw(self, samples: int, rng: np.random.Generator) -> np.ndarray:
        """Inputs, with positions on and beside the way that the controls go for them."""
        x, table = self._model.study.inputs.sample(samples, rng=rng), self._flow.control_rule.table
        solution, start = self._model.solve(x), self._flow.start
        self._training.admit(x, solution.magnitude_pu, fitted=False)
        way = np.where(solution.converged[:, None], solution.positions - start, 0)
        progress = rng.uniform(-0.2, 1.8, (samples, 1)) + rng.uniform(-0.5, 0.5, way.shape)
        stray = rng.random(way.shape) < np.where(
            table["kind"] == controls.REGULATOR, _STRAY_TAP, _STRAY_CAPACITOR
        )
        positions = (
            start + np.rint(np.clip(progress, 0, 1) * way) + stray * rng.choice([-1, 1], way.shape)
        )
        return np.hstack([x, np.clip(positions, table["min_position"], table["max_position"])])

    def __call__(self, points: np.ndarray) -> np.ndarray:
        x, wanted = points[:, : self._count], points[:, self._count :]
        positions = np.rint(wanted)
        y = self._solve(x, positions)
        at_whole_steps = y.copy() if np.any(wanted != positions) else y
        # A grid's points can lie between steps, where the feeder has no value of its own.
        for control, between in enumerate((wanted - positions).T):
            if len(rows := np.flatnonzero(np.abs(between) > 1e-9)):
                beside = positions[rows]
                beside[:, control] += np.sign(between[rows])
                slope = self._solve(x[rows], beside) - at_whole_steps[rows]
                y[rows] += np.abs(between[rows, None]) * slope
        if (failed := np.isnan(y[:, 0])).any():
            self._training.admit(x[failed], y[failed, : len(self._flow.nodes)], fitted=False)
        return y

    def _solve(self, x: np.ndarray, positions: np.ndarray) -> np.ndarray:
        solution = self._model.solve(x, positions=positions)
        readings = np.ascontiguousarray(solution.sensors / self.sensor_scale, dtype=complex)
        return np.hstack([solution.magnitude_pu, readings.view(float)])
