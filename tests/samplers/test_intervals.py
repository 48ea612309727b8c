import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from appf_uq.bench.sampling import covered
from appf_uq.samplers import (
    GaussianCopula,
    Inputs,
    Normal,
    as_sampler,
    find_proposal,
    mean_interval,
    probability_interval,
    quantile_interval,
    std_interval,
)


@pytest.mark.parametrize("correlation", [0.0, 0.6])
@pytest.mark.parametrize("name", ["srs", "lhs", "sobol", "importance"])
@pytest.mark.slow
def test_coverage_over_500_repeats(name, correlation):
    copula = GaussianCopula.uniform(list("abcd"), correlation, kind="normal")
    inputs = Inputs(dict.fromkeys("abcd", Normal()), copula=copula)
    scale = np.sqrt(4 + 12 * correlation)
    if name == "importance":
        sampler = find_proposal(lambda x: 2.5 - x.sum(axis=1) / scale, inputs, rng=0).sampler
    else:
        sampler = as_sampler(name)
    runs = [covered(sampler.design(inputs, 1024, rng=seed), scale) for seed in range(500)]
    linear_mean, curved_mean, std, *tails = np.mean(runs, axis=0)
    assert 0.92 <= linear_mean <= 0.98
    assert 0.92 <= curved_mean <= 0.98
    assert min(tails) >= 0.92
    assert std >= 0.90


def test_skewed_replicates_still_cover():
    copula = GaussianCopula.uniform(list("abcd"), 0.95, kind="normal")
    inputs, sampler = Inputs(dict.fromkeys("abcd", Normal()), copula=copula), as_sampler("sobol")
    runs = [covered(sampler.design(inputs, 1024, rng=seed), 15.4**0.5) for seed in range(500)]
    assert np.mean(runs, axis=0).min() >= 0.92


def test_the_mean_interval_of_symmetric_replicates_is_students():
    half = np.random.default_rng(0).normal(size=(4, 3))
    means = 0.3 + np.vstack([half, -half])
    found = mean_interval(np.vstack([10 * means, np.zeros(3)]), [10] * 8 + [0])
    expected = stats.ttest_1samp(means, 0).confidence_interval()
    np.testing.assert_allclose([found.ci_low, found.ci_high], expected)


def test_one_replicate_gives_no_interval():
    assert mean_interval([3.0], [2]).ci_high == np.inf
    assert std_interval([3.0], [5.0], [2]).ci_high == np.inf


def test_the_standard_deviation_is_bessels():
    values = np.random.default_rng(0).normal(size=12)
    assert std_interval(values, values**2, np.ones(12)).value == pytest.approx(values.std(ddof=1))


@pytest.mark.parametrize(
    "hits", [[0] * 8, [1] + [0] * 7, [3, 0, 2, 1, 0, 4, 1, 1], [20] * 8, [20] * 7 + [21], [100] * 8]
)
def test_few_or_tied_hits_give_the_exact_binomial_interval(hits):
    found = probability_interval(hits, [100] * 8)
    expected = stats.binomtest(sum(hits), 800).proportion_ci()
    assert (found.ci_low, found.ci_high) == pytest.approx(tuple(expected), abs=1e-9)
    assert found.probability == sum(hits) / 800


def test_no_hits_reads_as_an_upper_bound():
    assert "below 0.00368" in str(probability_interval([0, 0], [500, 500]))


def test_agreeing_replicates_narrow_the_interval():
    found = probability_interval([497, 503, 500, 504, 496, 500, 498, 502], [1000] * 8)
    assert found.ci_high - found.ci_low < 0.25 * 2 * 1.96 * np.sqrt(0.25 / 8000)


def test_failed_samples_raise_only_the_upper_end():
    found = probability_interval([[2, 0], [3, 0]], [100, 100], failed=[4, 1])
    assert found.probability.tolist() == [0.025, 0]
    assert found.ci_low == pytest.approx([stats.binomtest(5, 200).proportion_ci().low, 0])
    highs = [stats.binomtest(hits, 200).proportion_ci().high for hits in (10, 5)]
    assert found.ci_high == pytest.approx(highs)


def test_few_light_hits_do_not_hide_an_unseen_heavy_one():
    hits = np.array([[1e-6, 0], [0, 0]])
    found = probability_interval(hits, [500, 500], hit_squares=hits**2, max_weight=10)
    assert found.ci_high == pytest.approx([0.0368, 0.0368], abs=1e-4)
    assert found.effective_hits.tolist() == [1, 0]
    assert probability_interval(hits, [500, 500], hit_squares=hits**2).ci_high.tolist() == [1, 1]


@given(st.lists(st.tuples(st.integers(0, 90), st.integers(0, 10)), min_size=1, max_size=9))
def test_a_probability_lies_in_its_interval(replicates):
    hits, failed = np.transpose(replicates)
    found = probability_interval(hits, np.full(len(hits), 100), failed=failed)
    assert 0 <= found.ci_low <= found.probability <= found.ci_high <= 1
    assert found.ci_high >= (hits + failed).mean() / 100
    assert found.ci_low < found.ci_high


@pytest.mark.parametrize("level", [0.05, 0.5, 0.95])
def test_quantile_intervals_are_scipys_order_statistics(level):
    values = np.random.default_rng(0).normal(size=333)
    found = quantile_interval(np.append(values, np.nan), level)
    assert (found.ci_low, found.ci_high) == stats.quantile_test(
        values, p=level
    ).confidence_interval()
    assert found.value == np.quantile(values, level, method="inverted_cdf")


def test_a_quantile_past_the_sample_is_unbounded():
    assert quantile_interval(np.arange(50.0), 0.999).ci_high == np.inf
