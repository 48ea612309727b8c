"""Automatic importance sampling on a feeder, against brute force."""

import warnings
from collections.abc import Sequence

import numpy as np

import appf_uq as uq
from appf_uq.bench.measuring import WALL, feeder_at
from appf_uq.samplers import SRS, Normal, ProbabilityEstimate, SamplingWarning, probability_interval

Bounds = tuple[float | None, float | None]


def run(
    feeder: str | None = None,
    *,
    limits: Sequence[Bounds] | None = None,
    controls: str = "frozen",
    std: float = 0.15,
    samples: int = 10_000,
    seeds: int = 20,
    brute_force: int = 40_000_000,
) -> None:
    """Vary every load independently, and estimate the chance of leaving each pair of voltages.

    The default limits are the extreme voltages that brute force passes once in 100,000 samples.
    """
    circuit = feeder_at(feeder)
    inputs = {"load": uq.vary("load.*", Normal(1, std), each=True)}
    study = uq.Study(circuit, inputs, controls=controls)
    (lowest, highest, failed), seconds = WALL.timed(_extremes, study, brute_force)
    print(
        f"{circuit.name}: {len(study.inputs):,} loads times N(1, {std:g}), controls {controls}. "
        f"Brute force: {brute_force:,} samples in {seconds:.0f} s, "
        f"{failed} failed. Importance sampling: {seeds} seeds of {samples:,} power flows."
    )
    if limits is None:
        rank = max(brute_force // 100_000, 10)
        low, high = np.partition(lowest, rank)[rank], -np.partition(-highest, rank)[rank]
        limits = [(round(float(low), 4), None), (round(float(low), 4), round(float(high), 4))]
    for low_pu, high_pu in limits:
        hits = np.sum((lowest < (low_pu or 0.0)) | (highest > (high_pu or np.inf)))
        brute = probability_interval([hits], [brute_force], failed=[failed])
        _report(study, (low_pu, high_pu), brute, samples, seeds)


def _extremes(study: "uq.Study", samples: int) -> tuple[np.ndarray, np.ndarray, int]:
    """Each random sample's lowest and highest voltage at a phase node, and the failed count."""
    columns = next(each.columns for each in study.criteria if each.output == "magnitude_pu")
    lowest, highest = np.empty((2, samples), dtype=np.float32)
    blocks = SRS().design(study.inputs, samples, rng=0).blocks()
    for solution in study.flow.stream(study.columns(draws.x) for draws in blocks):
        rows = slice(solution.start, solution.start + len(solution))
        voltages = solution.magnitude_pu.take(columns, axis=1)
        lowest[rows], highest[rows] = voltages.min(axis=1), voltages.max(axis=1)
    return lowest, highest, int(np.isnan(lowest).sum())


def _report(
    study: "uq.Study", bounds: Bounds, brute: ProbabilityEstimate, samples: int, seeds: int
) -> None:
    with warnings.catch_warnings(action="ignore", category=SamplingWarning):  # counted instead
        runs, seconds = WALL.timed(
            lambda: [study.probability(bounds, samples=samples, rng=seed) for seed in range(seeds)]
        )
        # Brute force itself errs by about 5% here, so errors are also measured from a long run.
        long = study.probability(bounds, samples=100 * samples, rng=seeds)
    values = np.array([each.probability for each in runs])
    covered = sum(each.ci_low <= long.probability <= each.ci_high for each in runs)

    def rms_error(truth: float) -> str:
        return f"{np.sqrt(np.mean((values / truth - 1) ** 2)):.1%}" if truth else "-"

    rows = {
        "brute force": f"{brute}, {brute.effective_hits:,.0f} hits",
        f"one run of {100 * samples:,}": ProbabilityEstimate.__str__(long),
        f"mean of {seeds} runs": f"{values.mean():.3g}",
        "RMS error from the long run": rms_error(long.probability),
        "RMS error from brute force": rms_error(brute.probability),
        "intervals that hold the long run": f"{covered} of {seeds}",
        "runs marked reliable": f"{sum(each.reliable for each in runs)} of {seeds}",
        "median effective sample size": f"{np.median([each.effective_hits for each in runs]):,.0f}",
        "seconds a run": f"{seconds / seeds:.2f}",
    }
    sides = zip(("below", "above"), bounds, strict=True)
    print(f"\nAny node {' or '.join(f'{side} {pu:g}' for side, pu in sides if pu)} pu")
    for label, value in rows.items():
        print(f"  {label:<34}{value}")
