"""The mean and standard deviation of a model's outputs."""

from dataclasses import dataclass

import numpy as np

from appf_uq.base.arguments import Seed
from appf_uq.base.doubts import SamplingWarning
from appf_uq.base.runner import Runner
from appf_uq.base.tally import Tally

from ..designs.by_name import as_sampler
from ..designs.design import Design, Sampler
from ..laws.inputs import Inputs
from ..models import Model, evaluate
from .intervals import FEW_HITS, Estimate
from .precision import Precision, as_precision, missed_precision
from .weighted_sums import Estimates, count_outcomes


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
    """Stream a design through a model. Failed samples are counted, and left out of the moments.

    Parameters
    ----------
    model : callable
        From (n, inputs) to (n, outputs), with a row of NaN where it fails.
    inputs : Inputs
        The joint law of its inputs.
    samples : int
    sampler : str or Sampler
    precision : float or Precision, optional
        Stop once every mean is known this well.
    rng : int or numpy.random.Generator, optional
        The seed.
    """
    goal = as_precision(precision)
    design = as_sampler(sampler).design(inputs, samples, rng=rng, sequential=goal is not None)
    job = _MomentSums(model, design)

    def precise(total: Tally) -> bool:
        if goal is None or total.samples not in design.stops:
            return False
        found = Estimates(total, design.max_weight)
        return found.effective_solved >= FEW_HITS and goal.reached(found.moments("y", job.shift)[0])

    with Runner() as runner:
        total = runner.run(_MomentSums.tally, job, design.tasks(), Tally, enough=precise)
    found, done = Estimates(total, design.max_weight), total.samples
    if job.shift is None:
        raise ValueError(f"the model failed (returned NaN) for all {done:,} samples")
    if goal and not precise(total):
        SamplingWarning.issue(missed_precision(goal, done))
    if found.degenerate:
        SamplingWarning.issue(
            f"the weights are degenerate: {done:,} samples are worth {found.effective_solved:.1f}, "
            "so the moments have no interval; bring the proposal closer to the inputs' own law"
        )
    return Moments(*found.moments("y", job.shift), done, found.failed_count, found.effective_solved)


@dataclass(eq=False)
class _MomentSums:
    model: Model
    design: Design
    shift: np.ndarray | None = None
    """The first outputs that were found. Sums around them keep their digits."""

    def tally(self, samples: range) -> Tally:
        tally = Tally()
        for draws in self.design.blocks(samples.start, samples.stop):
            y = evaluate(self.model, draws.x)
            solved = ~np.isnan(y).any(axis=1)
            if self.shift is None and solved.any():
                self.shift = y[solved][0]
            for replicate in count_outcomes(tally, draws, solved):
                sums = replicate.sum("y.moments", 2, y.shape[1])
                if len(rows := replicate.solved):
                    centred, weights = y[rows] - self.shift, replicate.weights[rows]
                    sums += weights @ centred, weights @ centred**2
        return tally
