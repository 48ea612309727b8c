"""Morris's elementary effects and extended FAST on SALib's designs, for all outputs at once.

Morris (1991): μ* is the mean of |Δy / Δx| over steps of one input. Saltelli, Tarantola and Chan
(1999): an input's index is the share of the spectrum at its frequency's harmonics.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from appf_uq.samplers import Inputs
from appf_uq.samplers.estimates.intervals import (
    effective_sample_size,
    margin_of_mean,
    student_quantile,
)

from ..model_runs import CountedModel
from .result import RawIndices, Request, is_constant

LEVELS = 4
HARMONICS = 4
FAST_REPLICATES = 4


def morris_design(
    size: int, groups: Sequence[Sequence[int]], trajectories: int, rng: np.random.Generator
) -> np.ndarray:
    """``(trajectories, groups + 1, inputs)`` points of the unit cube.

    Each level of SALib's grid stands for an equal slice of probability, within which the
    trajectories are spread evenly. So every value of an input is visited as often as it occurs.
    """
    from SALib.sample import morris

    problem = unit_problem(size)
    if len(groups) < size:
        owner = {column: str(g) for g, columns in enumerate(groups) for column in columns}
        problem["groups"] = [owner[column] for column in range(size)]
    points = morris.sample(problem, trajectories, num_levels=LEVELS, seed=salib_seed(rng))
    levels = np.rint(points.reshape(trajectories, len(groups) + 1, size) * (LEVELS - 1))
    strata = rng.permuted(np.tile(np.arange(trajectories), (size, 1)), axis=1).T
    # Ranked by their lower level, the trajectories cover the lower half of probability evenly.
    lower = levels.min(axis=1)
    ranks = np.argsort(np.argsort(lower * trajectories + strata, axis=0), axis=0)
    start = (ranks + 0.5) / (2 * trajectories)
    return start[:, None] + (levels - lower[:, None]) / LEVELS


def morris(
    model: CountedModel, inputs: Inputs, groups: Sequence[Sequence[int]], design: np.ndarray
) -> RawIndices:
    """Effects are slopes times the range of a uniform law with the input's standard deviation.

    For uniform inputs that is SALib's unit. Steps weigh by their length, which may be zero.
    """
    leaders = [columns[0] for columns in groups]
    x = inputs.from_unit_cube(design.reshape(-1, len(inputs))).reshape(design.shape)
    std = np.where(np.isfinite(inputs.std), inputs.std, x.std(axis=(0, 1)))
    moved = np.ptp(x, axis=1) / np.where(std > 0, std * np.sqrt(12), np.inf)
    lengths = np.column_stack([np.sqrt(np.mean(moved[:, list(c)] ** 2, axis=1)) for c in groups])
    for columns, length in zip(groups, lengths.T, strict=True):
        if not length.any() and (std[list(columns)] > 0).any():
            raise ValueError(
                f"None of Morris's {len(design):,} trajectories meets the rare values of "
                f"{inputs.names[columns[0]]!r}. Raise samples=, or use method='sobol'."
            )
    sums: Any = 0.0
    counts, level = np.zeros((len(groups), 1)), np.zeros(1)
    weight, weight_squares = np.zeros((2, len(groups), 1))
    for unit, trajectory, length in zip(design, x, lengths[:, :, None], strict=True):
        y, good = model(trajectory)
        moves = np.diff(unit[:, leaders], axis=0)
        when = np.abs(moves).argmax(axis=0)
        usable = (good[1:] & good[:-1])[when, None]
        signs = np.sign(moves[when, np.arange(len(groups))])[:, None]
        changes = np.where(usable, np.diff(y, axis=0)[when] * signs, 0.0)
        squares = changes**2 / np.where(length > 0, length, np.inf)
        sums = sums + np.array([changes, np.abs(changes), squares])
        counts += usable
        weight += usable * length
        weight_squares += usable * length**2
        level = y[good][0] if good.any() else level
    if counts.min() < 2:
        raise ValueError("The model failed on too many of Morris's steps. Raise samples=.")
    mu, mu_star, square = sums / np.where(weight > 0, weight, np.inf)
    counts = np.maximum(effective_sample_size(weight, weight_squares), 2)
    unbiased, t = counts / (counts - 1), student_quantile(counts - 1) / np.sqrt(counts)
    sigma = np.sqrt(np.maximum(square - mu**2, 0) * unbiased)
    values = {"mu_star": mu_star}
    margins = {"mu_star": t * np.sqrt(np.maximum(square - mu_star**2, 0) * unbiased)}
    if len(groups) == len(inputs):  # a step of several inputs has no sign
        values |= {"mu": mu, "sigma": sigma}
        margins |= {"mu": t * sigma, "sigma": t * sigma / np.sqrt(2)}
    return RawIndices(values, margins, is_constant(level, square.max(axis=0)))


def fast_design(size: int, samples: int, rng: np.random.Generator) -> np.ndarray:
    """``(inputs, samples, inputs)`` points of the unit cube: one search curve per input."""
    from SALib.sample import fast_sampler

    points = fast_sampler.sample(unit_problem(size), samples, M=HARMONICS, seed=salib_seed(rng))
    return points.reshape(size, samples, size)


def fast_curves(model: CountedModel, inputs: Inputs, design: np.ndarray) -> tuple[np.ndarray, ...]:
    """The total and first-order indices from one design, and which outputs are constant."""
    samples = design.shape[1]
    frequency = (samples - 1) // (2 * HARMONICS)
    found = []
    for curve in design:
        y = model.at_all(inputs.from_unit_cube(np.clip(curve, 1e-6, 1 - 1e-6)), "a FAST curve")
        power = 2 * np.abs(np.fft.rfft(y - y[0], axis=0)[1 : (samples + 1) // 2] / samples) ** 2
        constant = is_constant(y[0], power.sum(axis=0))
        power /= np.where(constant, 1.0, power.sum(axis=0))
        first = power[np.arange(1, HARMONICS + 1) * frequency - 1].sum(axis=0)
        found.append((power[frequency // 2 :].sum(axis=0), first, constant))
    total, first, constants = map(np.array, zip(*found, strict=True))
    return total, first, np.logical_and.reduce(constants)


def fast(request: Request) -> RawIndices:
    """Margins come from curves with fresh phases: resampling one curve breaks its spectrum."""
    model, inputs, _, samples, _, rng = request
    designs = (fast_design(len(inputs), samples, rng) for _ in range(FAST_REPLICATES))
    found = [fast_curves(model, inputs, design) for design in designs]
    total, first, constant = map(np.array, zip(*found, strict=True))
    return RawIndices(
        {"total": total.mean(axis=0), "first": first.mean(axis=0)},
        {"total": margin_of_mean(total), "first": margin_of_mean(first)},
        np.logical_and.reduce(constant),
    )


def unit_problem(size: int) -> dict[str, Any]:
    return {"num_vars": size, "names": list(map(str, range(size))), "bounds": [[0.0, 1.0]] * size}


def salib_seed(rng: np.random.Generator) -> int:
    return int(rng.integers(1, 2**31))  # SALib takes 0 for "not seeded"
