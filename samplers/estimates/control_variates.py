"""Moments from random samples, less the error that a cheap model makes on the same samples."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from appf_uq.base.arguments import Seed, whole_number
from appf_uq.base.doubts import SamplingWarning

from ..laws.inputs import Inputs, require_inputs
from ..models import Model, evaluate
from .intervals import Estimate, mean_interval
from .linearised import Linearised, linearise
from .moments import estimate_moments

_BATCHES = 64
_BLOCK_ROWS = 512
_CHEAP_SAMPLES, _CHEAP_FACTOR = 8192, 16


@dataclass(frozen=True, eq=False)
class ControlledMoments:
    """The moments of each output, from `samples` runs in all, of which `failed` draws failed."""

    mean: Estimate
    std: np.ndarray
    skewness: np.ndarray
    samples: int
    failed: int


def control_variates(
    model: Model, inputs: Inputs, samples: int = 1024, *, control: Any = None, rng: Seed = None
) -> ControlledMoments:
    """Means with 95% intervals, as E[g] plus the sample mean of f - g, for a cheap control g.

    Parameters
    ----------
    model : callable
        From (n, inputs) to (n, outputs), with a row of NaN where it fails.
    inputs : Inputs
        The joint law of its inputs.
    samples : int
        All runs, with those that build the control.
    control : optional
        By default the linearised model. A builder of surrogates is fitted to half of the runs. A
        surrogate, or any cheap model of the same outputs, is taken as it is.
    rng : int or numpy.random.Generator, optional
        The seed.
    """
    samples, rng = whole_number("samples", samples), np.random.default_rng(rng)
    cheap, spent = _control(model, require_inputs(inputs), control, samples, rng)
    _require_runs(samples, spent)
    centre = evaluate(cheap, inputs.mean[None])[0]

    def powers(y: np.ndarray) -> np.ndarray:
        if y.shape[1] != len(centre):
            raise ValueError(f"The control has {len(centre)} outputs, and the model {y.shape[1]}.")
        y = y - centre
        return np.hstack([y, y * y, y * y * y])

    def cheap_powers(x: np.ndarray) -> np.ndarray:
        if not np.isfinite(y := evaluate(cheap, x)).all():
            raise ValueError("The control must give a finite value at every input.")
        return powers(y)

    sums, counts = np.zeros((4, _BATCHES, 3 * len(centre))), np.zeros(_BATCHES)
    for start in range(spent, samples, _BLOCK_ROWS):
        x = inputs.sample(min(_BLOCK_ROWS, samples - start), rng=rng)
        y, g = powers(evaluate(model, x)), cheap_powers(x)
        solved = np.isfinite(y).all(axis=1)
        y[~solved] = 0
        batches = (np.arange(len(x)) % _BATCHES == np.arange(_BATCHES)[:, None]) * 1.0 * solved
        sums += [batches @ each for each in (y, g, y * g, g * g)]
        counts += batches.sum(axis=1)
    if not counts.any():
        raise ValueError(f"The model failed on all {samples - spent:,} samples.")
    mean_y, mean_g, mean_yg, mean_gg = sums.sum(axis=1) / counts.sum()
    variance = mean_gg - mean_g**2
    factor = (mean_yg - mean_y * mean_g) / np.where(variance > 1e-9 * mean_gg, variance, np.inf)
    if failed := samples - spent - int(counts.sum()):
        factor[:] = 0  # the control's mean is known over all inputs, not over those that solve
        SamplingWarning.issue(
            f"The model failed on {failed:,} of {samples - spent:,} samples. The moments are "
            "those of the others, and the control variate was not used."
        )

    count = max(_CHEAP_SAMPLES, 2 ** int(np.log2(_CHEAP_FACTOR * samples)))
    known = estimate_moments(cheap_powers, inputs, count, sampler="sobol", rng=rng).mean
    expected, doubt = known.value, known.ci_high - known.value
    if isinstance(cheap, Linearised):
        expected[: len(centre)] = doubt[: len(centre)] = 0
    rest = mean_interval(sums[0] - factor * sums[1], counts)
    first, second, third = np.split(rest.value + factor * expected, 3)
    margin = np.hypot(rest.ci_high - rest.value, factor * doubt)[: len(centre)]
    mean, std = centre + first, np.sqrt(np.maximum(second - first**2, 0))
    skewness = (third - 3 * first * second + 2 * first**3) / np.where(std > 0, std, np.inf) ** 3
    estimate = Estimate(mean, mean - margin, mean + margin)
    return ControlledMoments(estimate, std, skewness, samples, failed)


def _control(
    model: Model, inputs: Inputs, control: Any, samples: int, rng: np.random.Generator
) -> tuple[Model, int]:
    """The cheap model, and the runs that it took."""
    spent = 0

    def counted(x: np.ndarray) -> Any:
        nonlocal spent
        spent += len(x)
        return model(x)

    if control is None:
        _require_runs(samples, 2 * int(np.count_nonzero(inputs.std)) + 1)
        control = linearise(counted, inputs)
    elif hasattr(control, "fit") and not callable(control):
        control = control.fit(counted, inputs, samples=samples // 2, rng=rng)
    elif isinstance(control, type) or not callable(control):
        raise ValueError(f"control must be a surrogate or a builder of one, not {control!r}.")
    if getattr(control, "inputs", inputs).names != inputs.names:
        raise ValueError("The control was fitted to other inputs.")
    # A control need not be right, so a surrogate's warning about its range is beside the point.
    return getattr(control, "predict", control), spent


def _require_runs(samples: int, spent: int) -> None:
    if samples < spent + _BATCHES:
        raise ValueError(
            f"samples={samples:,} is too few: the control takes {spent:,} runs, and the interval "
            f"at least {_BATCHES} more."
        )
