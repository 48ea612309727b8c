"""Running a model over a design, until the samples are used up or a precision is reached."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass
from numbers import Real

import numpy as np

from .correlation import SamplingWarning
from .design import Sampler
from .inputs import Inputs, Model, Seed
from .intervals import FEW_HITS, Estimate, effective_sample_size, mean_interval, std_interval
from .margins import evaluate
from .strategies import as_sampler


@dataclass(frozen=True, kw_only=True)
class Precision:
    """A goal for half the width of a 95% interval: `relative` to the value, or `absolute`.

    With both, either is enough, which lets a run end where a value is zero.
    """

    relative: float | None = None
    absolute: float | None = None

    def __post_init__(self) -> None:
        given = [goal for goal in (self.relative, self.absolute) if goal is not None]
        if not given or not all(0 < goal < math.inf for goal in given):
            raise ValueError(
                "a precision needs a positive relative or absolute goal, such as "
                f"Precision(relative=0.05); got relative={self.relative}, absolute={self.absolute}"
            )

    def reached(self, estimate: Estimate) -> bool:
        """Whether every output's interval is narrow enough."""
        value = np.asarray(estimate.value)
        goal = np.maximum(self.absolute or 0.0, (self.relative or 0.0) * np.abs(value))
        return bool(np.all(np.maximum(estimate.ci_high - value, value - estimate.ci_low) <= goal))


def as_precision(precision: Precision | float | None) -> Precision | None:
    """A plain number is a relative goal."""
    if precision is None or isinstance(precision, Precision):
        return precision
    if not (isinstance(precision, Real) and 0 < precision < 1):
        raise ValueError(f"a relative precision lies between 0 and 1, as 0.05 does: {precision!r}")
    return Precision(relative=float(precision))


def missed_precision(precision: Precision, samples: int) -> str:
    return f"{precision} was not reached in {samples:,} samples; allow more"


@dataclass(frozen=True)
class Moments:
    """The moments of each output, from `samples` runs of which `failed` failed."""

    mean: Estimate
    std: Estimate
    samples: int
    failed: int
    effective_sample_size: float


def estimate_moments(
    model: Model,
    inputs: Inputs,
    samples: int,
    *,
    sampler: str | Sampler = "lhs",
    precision: Precision | float | None = None,
    rng: Seed = None,
) -> Moments:
    """Stream a design through a model. With `precision`, stop once every mean reaches it.

    Rows with a NaN are failed samples: they are counted, and left out of the moments.
    """
    goal = as_precision(precision)
    design = as_sampler(sampler).design(inputs, samples, rng=rng, sequential=goal is not None)
    totals, square_total, failed, done = np.zeros(design.replicates), 0.0, 0, 0
    sums = shift = None
    for stop in design.stops:
        for draws in design.blocks(done, stop):
            outputs = evaluate(model, draws.x).astype(float)
            solved = ~np.isnan(outputs).any(axis=1)
            failed += int(np.sum(~solved))
            if not solved.any():
                continue
            if sums is None:
                shift = outputs[solved][0]
                sums = np.zeros((2, design.replicates, outputs.shape[1]))
            weights = np.ones(len(draws)) if draws.weights is None else draws.weights
            for replicate in np.unique(draws.replicate):
                rows = solved & (draws.replicate == replicate)
                centred = outputs[rows] - shift
                sums[:, replicate] += weights[rows] @ centred, weights[rows] @ centred**2
                totals[replicate] += weights[rows].sum()
            square_total += weights[solved] @ weights[solved]
        done = stop
        if sums is None:
            continue
        centre = mean_interval(sums[0], totals)
        mean = Estimate(centre.value + shift, centre.ci_low + shift, centre.ci_high + shift)
        effective = effective_sample_size(totals.sum(), square_total)
        if goal and effective >= FEW_HITS and goal.reached(mean):
            break
    else:
        if sums is None:
            raise ValueError(f"the model failed (returned NaN) for all {done:,} samples")
        if goal:
            warnings.warn(missed_precision(goal, done), SamplingWarning, stacklevel=2)
    std = std_interval(sums[0], sums[1], totals)
    if design.weighted and effective < FEW_HITS:
        warnings.warn(
            f"the weights are degenerate: {done:,} samples are worth {effective:.1f}, so the "
            "moments have no interval; bring the proposal closer to the inputs' own law",
            SamplingWarning,
            stacklevel=2,
        )
        unbounded = np.full_like(mean.value, np.inf)
        mean = Estimate(mean.value, -unbounded, unbounded)
        std = Estimate(std.value, np.zeros_like(unbounded), unbounded)
    return Moments(mean, std, done, failed, effective)
