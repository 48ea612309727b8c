"""Subset simulation and slices against closed forms."""

import numpy as np
import pytest
from scipy import stats

from appf_uq.samplers import (
    GaussianCopula,
    Inputs,
    Normal,
    SamplingWarning,
    estimate_probability,
)

INPUTS = Inputs({f"x{k}": Normal() for k in range(16)})
both = pytest.mark.parametrize("method", ["subset", "slices"])


def two_sided(x):
    total = x.sum(axis=1) / 4
    return np.column_stack([3.9 - total, 1000 * (3.9 + total)])


def repeats(margins, method, exact, inputs=INPUTS, **options):
    found = [
        estimate_probability(margins, inputs, 10_000, sampler=method, rng=seed, **options)
        for seed in range(10)
    ]
    assert all(each.samples <= 10_000 for each in found)
    assert sum(each.ci_low < exact < each.ci_high for each in found) >= 8
    return np.array([each.probability for each in found]) / exact


@both
def test_two_limits_in_other_units(method):
    assert repeats(two_sided, method, 2 * stats.norm.sf(3.9)).mean() == pytest.approx(1, abs=0.15)


@both
def test_correlated_inputs(method):
    copula = GaussianCopula.uniform(["a", "b"], 0.6, kind="normal")
    inputs, exact = (
        Inputs({"a": Normal(), "b": Normal()}, copula=copula),
        stats.norm.sf(6 / 3.2**0.5),
    )
    ratios = repeats(lambda x: 6 - x.sum(axis=1), method, exact, inputs)
    assert ratios.mean() == pytest.approx(1, abs=0.15)


def test_slices_find_a_failure_just_before_a_jump():
    def guide(x):
        return 1 - x[:, 0]

    def margins(x):
        return np.where((x[:, 0] > 1.02) | (x[:, 1] < 0.5), 0.5 + abs(guide(x)), guide(x))

    exact = (stats.norm.cdf(1.02) - stats.norm.cdf(1)) * stats.norm.sf(0.5)
    assert abs(repeats(margins, "slices", exact, guide=guide) - 1).max() < 0.2


@both
def test_failed_runs_are_violations(method):
    def margins(x):
        return np.where(x[:, 1] > 2, np.nan, 3.5 - x[:, 0])

    with pytest.warns(SamplingWarning, match="failed"):
        found = estimate_probability(margins, INPUTS, 10_000, sampler=method, rng=0)
    assert found.ci_low < stats.norm.sf(3.5) + stats.norm.sf(2) < found.ci_high < 0.06
    assert found.scenario["x1"] > 2


@both
def test_a_margin_that_shows_no_way_is_called_unreliable(method):
    with pytest.warns(SamplingWarning, match="worth"):
        found = estimate_probability(lambda x: x[:, 0] > 4, INPUTS, 4000, sampler=method, rng=0)
    assert not found.reliable
    assert found.ci_low < stats.norm.sf(4) < found.ci_high


def test_a_precision_is_refused():
    with pytest.raises(ValueError, match="takes no precision"):
        estimate_probability(two_sided, INPUTS, sampler="subset", precision=0.1)
