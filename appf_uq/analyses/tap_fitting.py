"""Fits a `TapSurrogate`: a smooth expansion along the way that the controls go."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from appf_uq.analyses.tap_surrogate import Parts, TapSurrogate
from appf_uq.grid import control_steps as controls
from appf_uq.model.quantities import Reading
from appf_uq.samplers import Inputs
from appf_uq.samplers.marginals import Atoms
from appf_uq.surrogates import PolynomialChaos, Surrogate, SurrogateWarning
from appf_uq.surrogates.basis import Basis
from appf_uq.surrogates.groups import copulas
from appf_uq.surrogates.linear_part import LinearPart
from appf_uq.surrogates.model_runs import report_failures
from appf_uq.surrogates.regression import Regression
from appf_uq.surrogates.training import Errors, Training
from appf_uq.surrogates.training_data import Samples, admitted
from appf_uq.surrogates.validation import validate

PILOT_SAMPLES = 512
_MANY_INPUTS = 100
_VALIDATION_FACTOR = 4  # the error lies in the few samples that end on another tap
_STRAY_TAP, _STRAY_CAPACITOR = 0.3, 0.05
_BOUND_DEVIATIONS, _MAX_DEGREE = 3.5, 6


def fit_with_taps(
    model: Reading, training: Training, builder: Any, samples: int | None, rng: np.random.Generator
) -> TapSurrogate:
    flow, held = model.flow, _HeldControls(model, training, rng)
    with warnings.catch_warnings():  # the failures are reported once, with the acting ones
        warnings.filterwarnings("ignore", "The model failed on", SurrogateWarning)
        if isinstance(builder, PolynomialChaos) and builder.method == "regression":
            if builder.degree is None and len(training.inputs) > _MANY_INPUTS:
                held.split_off_linear_part(rng)
            smooth: Surrogate = _regress(held, builder, samples, rng)
        else:
            smooth = builder.fit(held, held.inputs(), samples=samples, rng=rng, unit=training.unit)
    parts = Parts(
        smooth, flow.control_rule, flow.control_names, flow.start, held.sensor_scale, held.linear
    )
    training.samples += smooth.samples
    training.history = smooth.record.history.tolist()

    with warnings.catch_warnings(action="ignore", category=SurrogateWarning):
        draft = TapSurrogate(training.record(Errors().add(np.zeros((1, held.outputs)))), parts)
    count = _VALIDATION_FACTOR * max(getattr(builder, "validation", 0), 256)
    errors = validate(training, model, draft.predict, draft.remoteness, held.needs, count, rng)
    return TapSurrogate(training.record(errors), parts)


def _regress(
    held: "_HeldControls", builder: PolynomialChaos, samples: int | None, rng: np.random.Generator
) -> Surrogate:
    training = _AlongTheWay(held)
    plan = Regression(builder, training, rng)
    # A wild reading would send the taps further out still, so keep the expansion tame.
    plan.search = replace(
        plan.search,
        variables=replace(plan.search.variables, bound=_BOUND_DEVIATIONS),
        degree=_MAX_DEGREE if builder.degree is None else builder.degree,
        seldom=frozenset(
            i for i in plan.search.seldom if i < len(training.inputs) - len(held.model.flow.start)
        ),
        mild=range(len(training.inputs) - len(held.model.flow.start), len(training.inputs)),
    )

    def runs(start: int, stop: int) -> Samples:
        return admitted(training, *held.runs(*held.draw(stop - start, rng)))

    def measure(basis: Basis, coefficients: np.ndarray) -> Errors:
        x, y, weights = held.runs(*held.draw(max(builder.validation, 64), rng))
        good = training.admit(x, y, weights, fitted=False)
        return Errors().add(basis(x[good]) @ coefficients - y[good], weights[good])

    return plan.regress(plan.sizes(samples), runs, measure)


class _AlongTheWay(Training):
    """The books of the smooth expansion, whose positions go with its inputs."""

    def __init__(self, held: "_HeldControls") -> None:
        inputs, outer = held.inputs(), held.training
        super().__init__(inputs, None, outer.unit, {"all": range(len(inputs))})
        kept = range(len(outer.inputs)) if held.linear is None else held.linear.leaders
        self.curves = {k: outer.curves[i] for k, i in enumerate(kept) if i in outer.curves}
        self._pilot = held.reduced(held.pilot[0])[0], held.pilot[1]

    def draw(self, *_: Any, **__: Any) -> tuple[np.ndarray, np.ndarray]:
        return self._pilot


class _HeldControls:
    """The smooth model: outputs and readings at given inputs and positions."""

    def __init__(self, model: Reading, training: Training, rng: np.random.Generator) -> None:
        self.model, self.training, self._count = model, training, len(training.inputs)
        self.needs = training.tailed(long=True) * 1.0
        self.linear: LinearPart | None = None
        self.pilot = self.draw(PILOT_SAMPLES, rng)
        x, positions = np.hsplit(self.pilot[0], [self._count])
        solution = model.solve(x, positions=positions)
        if not solution.converged.any():
            report_failures(len(x), len(x), "")
        y, readings = (v[solution.converged] for v in (model.read(solution), solution.sensors))
        self.outputs = y.shape[1]
        # Each reading then counts in the choice of terms like the output that varies most.
        self.sensor_scale = np.maximum(readings.std(axis=0), 1e-9) / (y.std(axis=0).max() or 1.0)

    def split_off_linear_part(self, rng: np.random.Generator) -> None:
        start, readings = self.model.flow.start, 2 * len(self.sensor_scale)

        def at_start(x: np.ndarray) -> np.ndarray:
            return self._solve(x, np.tile(start, (len(x), 1)))

        # One wrong tap spoils every output, so the readings count as much as all of those.
        importance = np.repeat(np.array([self.outputs, readings]) ** -0.5, [self.outputs, readings])
        self.linear = LinearPart.of(at_start, self.training, importance, rng)

    def inputs(self) -> Inputs:
        own, linear = self.training.inputs, self.linear
        laws = linear.laws(own) if linear else dict(zip(own.names, own.marginals, strict=True))
        visited = self.pilot[0][:, self._count :].T
        for name, positions in zip(self.model.flow.control_names, visited, strict=True):
            values, counts = np.unique(positions, return_counts=True)
            laws[f"position[{name}]"] = Atoms(values, np.cumsum(counts) / len(positions))
        return Inputs(laws, copula=None if linear else copulas(own))

    def draw(self, samples: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Inputs, with positions on and beside the way that the controls go, and weights."""
        x, weights = self.training.draw(samples, rng, self.needs)
        flow, solution = self.model.flow, self.model.solve(x)
        self.training.admit(x, self.model.read(solution), weights, fitted=False)
        table, start = flow.control_rule.table, flow.start
        way = np.where(solution.converged[:, None], solution.positions - start, 0)
        progress = rng.uniform(-0.2, 1.8, (samples, 1)) + rng.uniform(-0.5, 0.5, way.shape)
        stray = rng.random(way.shape) < np.where(
            table["kind"] == controls.REGULATOR, _STRAY_TAP, _STRAY_CAPACITOR
        )
        positions = (
            start + np.rint(np.clip(progress, 0, 1) * way) + stray * rng.choice([-1, 1], way.shape)
        )
        positions = np.clip(positions, table["min_position"], table["max_position"])
        return np.hstack([x, positions]), weights

    def reduced(self, points: np.ndarray) -> tuple[np.ndarray, Any]:
        """What the smooth expansion takes at these points, and what it need not fit."""
        if self.linear is None:
            return points, 0.0
        few, linear = self.linear(points[:, : self._count])
        return np.hstack([few, points[:, self._count :]]), linear

    def runs(
        self, points: np.ndarray, weights: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        few, linear = self.reduced(points)
        return few, self(points) - linear, weights

    def __call__(self, points: np.ndarray) -> np.ndarray:
        x, positions = np.hsplit(points, [self._count])
        y = self._solve(x, np.rint(positions))
        if (failed := np.isnan(y[:, 0])).any():
            self.training.admit(
                x[failed], y[failed, : self.outputs], np.zeros(failed.sum()), fitted=False
            )
        return y

    def _solve(self, x: np.ndarray, positions: np.ndarray) -> np.ndarray:
        solution = self.model.solve(x, positions=positions)
        readings = np.ascontiguousarray(solution.sensors / self.sensor_scale, dtype=complex)
        return np.hstack([self.model.read(solution), readings.view(float)])
