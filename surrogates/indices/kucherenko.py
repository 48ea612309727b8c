"""Sobol's indices for inputs that depend on each other.

Kucherenko, Tarantola and Annoni (2012): S = Var(E[y | x]) / V, and ST = E[Var(y | all but x)] / V.
An input's first-order index includes what it reveals of others, and its total index only what no
other reveals of it, so the first can be the larger.
"""

from collections.abc import Sequence

import numpy as np

from appf_uq.samplers import Inputs
from appf_uq.samplers.estimates.intervals import margin_of_mean

from ..integration_points import sobol_scores
from ..model_runs import CountedModel, ModelFailureError
from .result import RawIndices, is_constant
from .shapley import REPLICATES, Redraws


def kucherenko(
    model: CountedModel,
    inputs: Inputs,
    groups: Sequence[Sequence[int]],
    samples: int,
    outputs: int,
    rng: np.random.Generator,
) -> RawIndices:
    redraw, alone = Redraws(inputs, groups), np.eye(len(groups), dtype=bool)
    redrawn = np.vstack([alone, ~alone, np.ones(len(groups), bool)])
    sums, counts = (
        np.zeros((REPLICATES, len(redrawn), outputs)),
        np.zeros((REPLICATES, len(redrawn), 1)),
    )
    level, block = np.zeros(outputs), max(64, 2**20 // max(outputs, len(inputs)))
    for replicate in range(REPLICATES):
        for z in sobol_scores(max(samples // REPLICATES, 1), 2 * len(inputs), block, rng):
            base, other = redraw.joint(z[:, 0::2]), redraw.joint(z[:, 1::2])
            y, solved = model(inputs.from_scores(base))
            level = y[solved][0] if solved.any() else level
            for k, chosen in enumerate(redrawn):
                changed, good = model(inputs.from_scores(redraw(base, other, chosen)))
                sums[replicate, k] += 0.5 * np.sum((changed - y)[good & solved] ** 2, axis=0)
                counts[replicate, k] += np.sum(good & solved)
    if not counts.all():
        raise ModelFailureError(
            "The model failed on too many samples. Narrow the inputs' distributions."
        )
    total, left, variance = np.split(sums / counts, [len(groups), -1], axis=1)
    constant = is_constant(level, variance.mean(axis=0)[0])
    scale, found = np.where(constant, 1.0, variance.mean(axis=0)), RawIndices({}, {}, constant)
    for name, parts in (("first", variance - left), ("total", total)):
        found.values[name] = parts.mean(axis=0) / scale
        found.margins[name] = margin_of_mean(parts - found.values[name] * variance) / scale
    return found
