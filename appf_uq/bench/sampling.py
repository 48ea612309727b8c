"""What draws cost beside the power flow, and how often 95% intervals hold the truth."""

from collections.abc import Callable
from functools import partial

import numpy as np
import scipy
from scipy import special

import appf_uq as uq
from appf_uq import samplers
from appf_uq.bench.measuring import CPU, feeder_at, print_row
from appf_uq.samplers import GaussianCopula, Inputs, Normal

_BLOCK = 256


def run(feeder: str | None = None, *, samples: int = 100_000, repeats: int = 500) -> None:
    """Time one input for each of the feeder's loads, then count coverage over ``repeats`` seeds."""
    _speed(feeder_at(feeder), samples)
    if repeats:
        _coverage(repeats)


def _microseconds(work: Callable[[int, int], object], samples: int) -> float:
    """CPU time per sample, in blocks; the best of three passes."""

    def in_blocks() -> None:
        for start in range(0, samples, _BLOCK):
            work(start, min(start + _BLOCK, samples))

    return 1e6 * CPU.least_s(3, in_blocks) / samples


def _speed(feeder: "uq.Feeder", samples: int) -> None:

    names, beta = feeder.loads, scipy.stats.beta(2, 2, loc=0.7, scale=0.6)
    betas = dict.fromkeys(names, beta)
    places = np.random.default_rng(0).random((len(names), 2))
    by_distance = GaussianCopula.from_distance(names, places, length=0.3)
    laws = {
        "independent normal": Inputs(dict.fromkeys(names, Normal(1, 0.13))),
        "Beta, correlation 0.5": Inputs(betas, copula=GaussianCopula.uniform(names, 0.5)),
        "Beta, by distance": Inputs(betas, copula=by_distance),
    }
    timed = min(samples, 12_500)
    flow = uq.PowerFlow(feeder, controls="frozen", threads=1)
    factors = laws["Beta, correlation 0.5"].sample(timed, rng=0)
    rng = np.random.default_rng(0)

    def with_scipy(start: int, stop: int) -> object:
        normals = rng.standard_normal((stop - start, len(names) + 1))
        return beta.ppf(special.ndtr((normals[:, :1] + normals[:, 1:]) * 0.5**0.5))

    flow.solve(factors)  # builds whatever the solver keeps
    flow_us = _microseconds(lambda a, b: flow.solve(factors[a:b]).magnitude_pu, timed)
    print(f"{feeder.name}: {len(names):,} inputs, a design of {samples:,} samples, one thread")
    print_row("", "sampler", "us/sample", "power flows")
    rows = [("power flow, frozen", "", flow_us)]
    for label, inputs in laws.items():
        for name in ("srs", "lhs", "sobol"):
            design = samplers.as_sampler(name).design(inputs, samples, rng=0)
            rows.append((label, name, _microseconds(design.draws, timed)))
    rows.append(("Beta, correlation 0.5", "scipy", _microseconds(with_scipy, _BLOCK)))
    for label, name, each_us in rows:
        print_row(label, name, f"{each_us:.1f}", f"{each_us / flow_us:.2f}")


def _margin(x: np.ndarray, *, scale: float) -> np.ndarray:
    return 2.5 - x.sum(axis=1) / scale


def _coverage(repeats: int) -> None:
    names = list("abcd")
    print(f"\nCoverage in % over {repeats} seeds; y is the standardised sum of four normal inputs")
    titles = ("E y", "E e^(y/2)", "std y", "99% of y", "P=0.1", "P=0.01", "P=0.001")
    print_row("correlation, samples", "sampler", *titles)
    for correlation in (0.0, 0.6):
        copula = GaussianCopula.uniform(names, correlation, kind="normal")
        inputs = Inputs(dict.fromkeys(names, Normal()), copula=copula)
        scale = np.sqrt(4 + 12 * correlation)
        aimed = samplers.find_proposal(partial(_margin, scale=scale), inputs, rng=0)
        for samples in (1024, 8192):
            for sampler in (*map(samplers.as_sampler, ("srs", "lhs", "sobol")), aimed.sampler):
                designs = [sampler.design(inputs, samples, rng=seed) for seed in range(repeats)]
                shares = 100 * np.mean([covered(design, scale) for design in designs], axis=0)
                cells = (f"{share:.1f}" for share in shares)
                print_row(f"{correlation}, {samples}", designs[0].kind, *cells)


def covered(design: samplers.Design, scale: float) -> np.ndarray:
    """Which intervals hold the truth, if the sum of the inputs is normal with this ``scale``."""
    draws = design.draws()
    y = draws.x.sum(axis=1) / scale
    members = (draws.replicate == np.arange(design.replicates)[:, None]).astype(float)
    weights = members if draws.weights is None else members * draws.weights
    totals, chances = weights.sum(axis=1), np.array([0.1, 0.01, 0.001])
    hits = y[:, None] > -special.ndtri(chances)
    probabilities = samplers.probability_interval(
        weights @ hits,
        members.sum(axis=1),
        hit_squares=weights**2 @ hits if design.weighted else None,
        max_weight=design.max_weight,
    )
    pairs = [
        (samplers.mean_interval(weights @ y, totals), 0.0),
        (samplers.mean_interval(weights @ np.exp(y / 2), totals), np.exp(1 / 8)),
        (samplers.std_interval(weights @ y, weights @ y**2, totals), 1.0),
        (samplers.quantile_interval(y, 0.99, weights=draws.weights), special.ndtri(0.99)),
        (probabilities, chances),
    ]
    return np.hstack([(each.ci_low <= truth) & (truth <= each.ci_high) for each, truth in pairs])
