"""Fits a `TapSurrogate`: a smooth model along the way that the controls go."""

import warnings
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from appf_uq.model.quantities import Reading
from appf_uq.questions.fits.held_controls import HeldControls
from appf_uq.questions.fits.tap_surrogate import Parts, TapSurrogate
from appf_uq.surrogates import (
    Collocation,
    Expansion,
    PolynomialChaos,
    StochasticTesting,
    Surrogate,
    SurrogateWarning,
)
from appf_uq.surrogates.builders.network import fit_network
from appf_uq.surrogates.builders.regression import BLOCK_ROWS, Regression
from appf_uq.surrogates.builders.training_data import Samples, admitted
from appf_uq.surrogates.builders.validation import validate
from appf_uq.surrogates.polynomials.basis import BOUND_DEVIATIONS, Basis
from appf_uq.surrogates.training import Errors, Training

_MANY_INPUTS, _MANY_OUTPUTS = 40, 32
_NETWORK_SAMPLES, _FEWEST_NETWORK_SAMPLES = 6144, 2048
_VALIDATION_FACTOR = 4  # the error lies in the few samples that end on another tap
_MAX_DEGREE = 6
_GRID_VALIDATION = 64
_UNSEEN_SHARE = 2**-14


def fit_with_taps(
    model: Reading,
    limits: np.ndarray | None,
    training: Training,
    builder: Any,
    samples: int | None,
    rng: np.random.Generator,
) -> TapSurrogate:
    regresses = isinstance(builder, PolynomialChaos) and builder.method == "regression"
    condenses = regresses and builder.degree is None and len(training.inputs) > _MANY_INPUTS
    flow, held = model.flow, HeldControls(model, training, rng, condense=condenses)
    with warnings.catch_warnings():  # the failures are reported once, with the acting ones
        warnings.filterwarnings("ignore", "The model failed on", SurrogateWarning)
        if condenses and (samples or _NETWORK_SAMPLES) >= _FEWEST_NETWORK_SAMPLES:
            smooth = _network(held, samples or _NETWORK_SAMPLES, rng)
        elif regresses:
            smooth = _regress(held, builder, samples, rng)
        elif isinstance(builder, PolynomialChaos | Collocation | StochasticTesting):
            smooth = _on_grid(held, builder, samples, rng)
        else:
            smooth = builder.fit(held, held.inputs, samples=samples, rng=rng, unit=training.unit)
    rule = flow.control_rule, flow.control_names, flow.start
    if held.outputs > _MANY_OUTPUTS and not held.hunts:
        limits = None  # choosing a state for each output would forgo their compression
    parts = Parts(smooth, *rule, held.sensor_scale, held.linear, limits)
    training.samples += smooth.samples
    training.history = smooth.record.history.tolist()

    with warnings.catch_warnings(action="ignore", category=SurrogateWarning):
        draft = TapSurrogate(training.record(Errors().add(np.zeros((1, held.outputs)))), parts)
    count = max(getattr(builder, "validation", 0), 256)
    count *= 1 if flow.calls else _VALIDATION_FACTOR
    needs = held.needs + (
        1.0 if held.linear is None else np.isin(range(len(held.needs)), held.linear.leaders)
    )
    errors = validate(training, model, draft.predict, draft.remoteness, needs, count, rng)
    # Decisions on a knife's edge can be too rare for those runs, and still make most of the error.
    jumps = draft.jumps(training.draw(max(training.least_validation // 4, 256), rng, needs)[0])
    rms = np.maximum(errors.rms, np.sqrt(_UNSEEN_SHARE) * jumps)
    record = replace(training.record(errors), rms=rms, worst=np.maximum(errors.worst, jumps))
    return TapSurrogate(record, parts)


def _network(held: HeldControls, samples: int, rng: np.random.Generator) -> Surrogate:
    """The outputs are wanted only where the controls end, and the readings all along the way."""
    training, at_end = _AlongTheWay(held), samples // 3
    ends = Samples.join([admitted(training, held.runs(n, at_end=True)) for n in _sizes(at_end)])
    training.require(at_end // 2)
    along = Samples.join([held.readings(n) for n in _sizes(samples - at_end)])
    along = along[np.isfinite(along.y).all(axis=1)]
    training.samples += len(along)
    outputs, readings = (replace(ends, y=y) for y in np.hsplit(ends.y, [held.outputs]))
    assert held.linear is not None
    return fit_network(training, outputs, Samples.join([readings, along]), held.linear, rng)


def _sizes(samples: int) -> list[int]:
    return [min(BLOCK_ROWS, samples - first) for first in range(0, samples, BLOCK_ROWS)]


def _regress(
    held: HeldControls, builder: PolynomialChaos, samples: int | None, rng: np.random.Generator
) -> Surrogate:
    training = _AlongTheWay(held)
    plan, count = Regression(builder, training, rng), len(training.inputs)
    positions = range(count - len(held.model.flow.start), count)
    # A wild reading would send the taps further out still, so keep the expansion tame.
    plan.search = replace(
        plan.search,
        variables=replace(plan.search.variables, bound=BOUND_DEVIATIONS),
        degree=_MAX_DEGREE if builder.degree is None else builder.degree,
        seldom=plan.search.seldom.difference(positions),
        mild=positions,
    )

    def runs(start: int, stop: int) -> Samples:
        return admitted(training, held.runs(stop - start))

    measure = partial(training.errors, max(builder.validation, 64))
    return plan.regress(plan.sizes(samples), runs, measure)


def _on_grid(
    held: HeldControls, builder: Any, samples: int | None, rng: np.random.Generator
) -> Surrogate:
    """A grid in the inputs alone, of planes in the positions that touch where the controls end.

    A grid in both would put taps where no load sends them, and their kinks would make it swing.
    """
    outer, flow = held.training, held.model.flow
    start, highest = flow.start, flow.control_rule.table["max_position"]
    spread = np.maximum(held.inputs.std[len(outer.inputs) :], 1.0)

    def planes(x: np.ndarray) -> np.ndarray:
        ends = held.ends(x)
        y, steps, slopes = held(np.hstack([x, ends])), np.where(ends < highest, 1, -1), []
        for k, unit in enumerate(np.eye(len(start))):
            slopes.append((held(np.hstack([x, ends + steps * unit])) - y) * steps[:, [k]])
        at_start = y - np.einsum("kij,ik->ij", slopes, ends - start)
        return np.hstack([at_start, *(slopes * spread[:, None, None])])

    inner = Training(outer.inputs, None, outer.unit, None)
    inner.curves = outer.curves
    fit = replace(builder, validation=_GRID_VALIDATION).build(planes, inner, samples, rng)
    basis, coefficients = fit.times_planes(start, spread)
    training = _AlongTheWay(held)
    errors = training.errors(builder.validation, basis, coefficients)
    training.samples, training.history = fit.samples * (1 + len(start)), inner.history
    return Expansion(training.record(errors), basis, None, coefficients)


class _AlongTheWay(Training):
    """The books of the smooth model, whose positions go with its inputs."""

    def __init__(self, held: HeldControls) -> None:
        outer, self._held = held.training, held
        super().__init__(held.inputs, None, outer.unit, {"all": range(len(held.inputs))})
        kept = range(len(outer.inputs)) if held.linear is None else held.linear.leaders
        self.curves = {k: outer.curves[i] for k, i in enumerate(kept) if i in outer.curves}

    def draw(self, samples: int, *_: Any, **__: Any) -> tuple[np.ndarray, np.ndarray]:
        drawn = self._held.draw(samples, first=self._held.outputs)
        return np.hstack([drawn.few, drawn.positions]), drawn.weights

    def errors(self, samples: int, basis: Basis, coefficients: np.ndarray) -> Errors:
        fresh = admitted(self, self._held.runs(samples), fitted=False)
        return Errors().add(basis(fresh.x) @ coefficients - fresh.y, fresh.weights)
