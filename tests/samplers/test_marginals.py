import logging

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from appf_uq.samplers import (
    Empirical,
    Inputs,
    Mixture,
    Normal,
    PointMass,
    Truncated,
    Uniform,
    as_marginal,
)
from appf_uq.samplers.laws.quantile_tables import TABLE_ERROR, normal_scores

LEVELS = np.array([1e-6, 0.01, 0.3, 0.5, 0.77, 0.999])


class OnlyPpf:
    def ppf(self, level):
        return -2 * np.log1p(-level)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (Normal(1, 0.2), stats.norm(1, 0.2)),
        (Uniform(2, 5), stats.uniform(2, 3)),
        (stats.Normal(mu=1, sigma=0.2), stats.norm(1, 0.2)),
        (stats.make_distribution(stats.gamma)(a=3), stats.gamma(3)),
        (OnlyPpf(), stats.expon(scale=2)),
        (Truncated(Normal(1, 0.5), 0, 1.5), stats.truncnorm(-2, 1, 1, 0.5)),
        (Truncated(stats.expon(), low=2), stats.expon(2)),
        (Mixture([Uniform(0, 1), Uniform(1, 4)], [1, 3]), stats.uniform(0, 4)),
    ],
)
def test_marginals_agree_with_scipy(ours, theirs):
    marginal, values = as_marginal(ours), theirs.ppf(LEVELS)
    np.testing.assert_allclose(marginal.ppf(LEVELS), values, rtol=1e-8, atol=1e-12)
    np.testing.assert_allclose(marginal.cdf(values), LEVELS, rtol=1e-6)
    assert (marginal.mean(), marginal.std()) == pytest.approx((theirs.mean(), theirs.std()), 1e-6)
    assert marginal.support() == pytest.approx(theirs.support())


def test_chaospy_distributions_are_accepted():
    root = logging.getLogger()
    level, handlers = root.level, root.handlers[:]
    import chaospy

    root.setLevel(level)
    root.handlers[:] = handlers
    inputs = Inputs({"a": chaospy.Beta(2, 5), "b": chaospy.Normal(3, 2)})
    scores = np.column_stack([special.ndtri(LEVELS)] * 2)
    expected = np.column_stack([stats.beta(2, 5).ppf(LEVELS), stats.norm(3, 2).ppf(LEVELS)])
    np.testing.assert_allclose(inputs.from_scores(scores), expected, atol=2e-6)
    np.testing.assert_allclose(inputs.std, [stats.beta(2, 5).std(), 2], rtol=1e-5)
    with pytest.raises(ValueError, match="one number"):
        as_marginal(chaospy.J(chaospy.Normal(), chaospy.Normal()))


def test_mixture_of_normals_agrees_with_scipy():
    ours = Mixture([Normal(-3, 1), Normal(2, 0.5)], [0.3, 0.7])
    parts = [stats.Normal(mu=-3, sigma=1), stats.Normal(mu=2, sigma=0.5)]
    theirs = stats.Mixture(parts, weights=[0.3, 0.7])
    np.testing.assert_allclose(ours.ppf(LEVELS), theirs.icdf(LEVELS), atol=1e-9)
    assert ours.std() == pytest.approx(theirs.standard_deviation())


def test_point_masses_are_drawn_exactly():
    car = Mixture([0, Uniform(3, 7), 11], [0.7, 0.2, 0.1])
    x = Inputs({"car": car, "night": 0, "fixed": PointMass(2.5)}).sample(20_000, rng=1)
    assert np.mean(x[:, 0] == 0) == pytest.approx(0.7, abs=0.012)
    assert np.mean(x[:, 0] == 11) == pytest.approx(0.1, abs=0.008)
    assert np.all(np.isin(x[:, 0], (0, 11)) | ((x[:, 0] >= 3) & (x[:, 0] <= 7)))
    assert np.all(x[:, 1:] == (0, 2.5))


def test_truncation_keeps_a_point_mass_on_its_bound():
    marginal = Truncated(stats.poisson(3), 2, 4)
    chances = stats.poisson(3).pmf([2, 3, 4])
    np.testing.assert_allclose(marginal.cdf([2, 3, 4]), np.cumsum(chances) / chances.sum())
    assert marginal.ppf([0, 1e-9, 0.5, 1]).tolist() == [2, 2, 3, 4]


@given(st.lists(st.integers(-5, 50), min_size=1, max_size=30), st.booleans())
def test_empirical_keeps_the_mean_and_range_of_its_data(data, discrete):
    marginal = Empirical([*data, np.nan], discrete=discrete)
    levels = (np.arange(400 * len(data)) + 0.5) / (400 * len(data))
    values = marginal.ppf(levels)
    assert values.mean() == pytest.approx(np.mean(data), abs=1e-9)
    assert values.std() == pytest.approx(marginal.std(), abs=1e-3)
    assert marginal.support() == (min(data), max(data))
    assert np.all(marginal.cdf(values) >= levels - 1e-9)


@pytest.mark.parametrize(
    "law",
    [
        stats.beta(2, 2),
        stats.beta(0.2, 0.4),
        stats.lognorm(1),
        stats.weibull_min(0.7),
        stats.t(3),
        stats.triang(0.2),
        stats.poisson(900),
        stats.bernoulli(0.3),
    ],
    ids=lambda law: law.dist.name,
)
def test_tables_keep_their_stated_error(law):
    scores = np.random.default_rng(0).uniform(-7, 7, 5000)
    exact = np.where(scores < 0, law.ppf(special.ndtr(scores)), law.isf(special.ndtr(-scores)))
    spread = (law.isf(special.ndtr(-2)) - law.ppf(special.ndtr(-2))) / 4
    tabulated = Inputs({"x": law}).from_scores(scores[:, None])[:, 0]
    assert np.abs(tabulated - exact).max() <= TABLE_ERROR * spread


def test_fast_normal_quantile_agrees_with_scipy():
    tails = np.geomspace(1e-15, 0.5, 100_000)
    levels = np.concatenate([tails, 1 - tails])
    np.testing.assert_allclose(
        normal_scores(levels.copy()), special.ndtri(levels), atol=1e-7, rtol=0
    )


def test_equal_laws_share_a_marginal_and_unequal_ones_do_not():
    histograms = [stats.rv_histogram(([1], [0, top]), density=False)() for top in (1, 9)]
    laws = [stats.beta(2, 2), stats.beta(2, 2), stats.beta(2, 3), *histograms]
    inputs = Inputs(dict(zip("abcde", laws, strict=True)))
    assert len({id(marginal) for marginal in inputs.marginals}) == 4
    np.testing.assert_allclose(inputs.mean, [0.5, 0.5, 0.4, 0.5, 4.5])


@pytest.mark.parametrize(
    ("law", "message"),
    [
        (stats.norm(1, -1), "scale must be positive"),
        (stats.beta, "one number"),
        (stats.norm([1, 2, 3], 1), "one number"),
        ("normal", "not a distribution"),
        ([1, 2], "Empirical"),
        (np.nan, "finite"),
    ],
)
def test_a_bad_law_is_refused_by_its_name(law, message):
    with pytest.raises(ValueError, match=f"'sun'.*{message}"):
        Inputs({"sun": law})


def test_bad_parameters_are_refused():
    with pytest.raises(ValueError, match="next to no probability"):
        Truncated(Normal(1, 0.1), 80, 120)
    with pytest.raises(ValueError, match="none negative"):
        Mixture([0, 1], [2, -1])
    with pytest.raises(ValueError, match="all finite"):
        Empirical([np.nan])
