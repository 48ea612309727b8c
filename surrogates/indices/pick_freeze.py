"""Sobol indices by sampling: SALib's estimators, for all outputs at once and in bounded memory.

Saltelli and others (2010): S = E[f(B)·(f(AB) - f(A))] / V, and ST = E[(f(A) - f(AB))²] / 2V.
"""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from appf_uq.samplers import Inputs
from appf_uq.samplers.estimates.intervals import NORMAL_QUANTILE

from ..integration_points import sobol_scores
from ..model_runs import CountedModel
from .result import RawIndices, is_constant


def paired_draws(
    inputs: Inputs, samples: int, width: int, rng: np.random.Generator
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Blocks of two independent quasi-random samples."""
    block = max(128, 2**20 // max(width, len(inputs)))
    for z in sobol_scores(samples, 2 * inputs.latent_size, block, rng):
        yield inputs.from_latent(z[:, 0::2]), inputs.from_latent(z[:, 1::2])


def sobol(
    model: CountedModel,
    pairs: Iterable[tuple[np.ndarray, np.ndarray]],
    groups: Sequence[Sequence[int]],
) -> RawIndices:
    """Saltelli's first-order and Jansen's total index, with delta-method margins."""
    centre = sums = spread = None
    counts, pooled = np.zeros((len(groups), 1)), 0
    for x_a, x_b in pairs:
        (a, solved_a), (b, solved_b) = model(x_a), model(x_b)
        usable = solved_a & solved_b
        if not usable.any():
            continue
        x_a, x_b, a, b = x_a[usable], x_b[usable], a[usable], b[usable]
        if centre is None or sums is None or spread is None:
            centre = a[0] + (a - a[0]).mean(axis=0)
            sums, spread = np.zeros((7, len(groups), len(centre))), np.zeros((3, len(centre)))
        base, b = a, b - centre
        a = a - centre
        square = 0.5 * (a * a + b * b)
        spread += 0.5 * (a.sum(0) + b.sum(0)), square.sum(0), _dot(square, square)
        pooled += len(a)
        for g, columns in enumerate(map(list, groups)):
            mixed = x_a.copy()
            mixed[:, columns] = x_b[:, columns]
            change, good = model(mixed)
            change = change - base
            change[~good] = 0.0
            counts[g] += good.sum()
            first, total = b * change, change * change
            sums[0, g] += change.sum(0)
            for row, values in ((1, first), (4, total)):
                sums[row : row + 3, g] += values.sum(0), _dot(values, values), _dot(values, square)
    if centre is None or sums is None or spread is None or counts.min() < 2:
        raise ValueError(
            "The model failed on too many samples to estimate Sobol indices. "
            "Narrow the inputs' distributions."
        )
    shift, square, square_squared = spread / pooled
    constant = is_constant(centre, square - shift**2)
    variance = np.where(constant, 1.0, square - shift**2)
    means = sums / counts
    means[4:] *= np.array([0.5, 0.25, 0.5])[:, None, None]
    estimate = RawIndices({}, {}, constant)
    for name, row, offset in (("total", 4, 0.0), ("first", 1, shift * means[0])):
        estimate.values[name] = index = (means[row] - offset) / variance
        scatter = means[row + 1] - 2 * index * means[row + 2] + index**2 * square_squared
        estimate.margins[name] = (
            NORMAL_QUANTILE * np.sqrt(np.maximum(scatter, 0) / counts) / variance
        )
    return estimate


def _dot(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->j", left, right)
