import numpy as np
import pytest

from appf_uq.samplers import (
    ImportanceSampling,
    Inputs,
    Normal,
    Precision,
    SamplingWarning,
    ShiftMixture,
    estimate_moments,
)

INPUTS = Inputs({"a": Normal(1e6, 1), "b": Normal(0, 0.5)})


def product(x):
    return (x[:, 0] - 1e6 + 1) * np.exp(x[:, 1])


def test_stopped_runs_keep_their_coverage():
    goal = Precision(absolute=0.02)
    runs = [estimate_moments(product, INPUTS, 10**9, precision=goal, rng=s) for s in range(100)]
    assert all(run.mean.ci_high - run.mean.value <= 0.02 for run in runs)
    assert 1024 < np.median([run.samples for run in runs]) < 10_000
    assert np.mean([run.mean.ci_low <= np.exp(1 / 8) <= run.mean.ci_high for run in runs]) >= 0.9


def test_a_missed_precision_warns():
    with pytest.warns(SamplingWarning, match="not reached in 2,000 samples"):
        estimate_moments(product, INPUTS, 2000, precision=1e-6, rng=0)


def test_weights_and_failures_reach_the_moments():
    sampler = ImportanceSampling(ShiftMixture([1, 0], defensive=0.5))
    found = estimate_moments(
        lambda x: np.where(x[:, 1:] < 0, np.nan, x), INPUTS, 20_000, sampler=sampler, rng=0
    )
    assert abs(found.failed - 10_000) < 32
    assert found.mean.value == pytest.approx([1e6, 0.5 * (2 / np.pi) ** 0.5], abs=0.03)
    assert found.std.value[0] == pytest.approx(1, abs=0.03)


def test_degenerate_weights_give_no_interval():
    sampler = ImportanceSampling(ShiftMixture([6, 0], defensive=0))
    with pytest.warns(SamplingWarning, match="degenerate"):
        assert estimate_moments(product, INPUTS, 500, sampler=sampler, rng=0).mean.ci_high == np.inf


def test_a_precision_in_percent_is_refused():
    with pytest.raises(ValueError, match=r"as 0\.05 does"):
        estimate_moments(product, INPUTS, 100, precision=5)
