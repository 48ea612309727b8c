"""Inputs as SALib's problems and chaospy's distributions. Their own draws are the truth."""

import numpy as np
import pytest
from SALib.analyze.sobol import analyze
from SALib.sample.sobol import sample
from SALib.util import scale_samples
from scipy import stats

from appf_uq.samplers import GaussianCopula, Inputs, Mixture, Normal, Truncated, Uniform
from appf_uq.samplers.laws.chaospy_joints import chaospy

cp = chaospy()
LEVELS = np.array([0.001, 0.2, 0.5, 0.9, 0.999])


def drawn_by_salib(problem):
    return scale_samples(np.tile(LEVELS[:, None], problem["num_vars"]), dict(problem))


def quantiles(laws):
    return np.transpose([law.ppf(LEVELS) for law in laws])


def test_salib_draws_the_laws_that_it_is_given():
    laws = [
        Uniform(2, 5),
        stats.uniform(-1, 3),
        stats.norm(1, 0.2),
        stats.lognorm(0.4, scale=3),
        stats.loguniform(2, 50, scale=3),
        stats.triang(0.25, -1, 4),
        stats.truncnorm(-1, 2, 5, 0.5),
        stats.weibull_min(2, 1, 8),
        stats.expon(1, 3),
        Truncated(Normal(1, 0.5), low=0.3),
        Truncated(Uniform(0, 2), 0.5, 1),
        cp.Normal(3, 2),
        cp.Uniform(1, 4),
    ]
    problem = Inputs({f"x{k}": law for k, law in enumerate(laws)}).to_salib()
    np.testing.assert_allclose(drawn_by_salib(problem), quantiles(laws), atol=1e-8)


@pytest.mark.filterwarnings("ignore:Two-value format")
def test_a_problem_gives_the_laws_that_salib_draws():
    dists, bounds = zip(
        ("unif", [2, 5]),
        ("norm", [1, 0.2]),
        ("lognorm", [0.5, 0.3]),
        ("logunif", [2, 50]),
        ("triang", [1, 3, 0.25]),
        ("triang", [3, 0.25]),
        ("truncnorm", [0.5, 2, 1, 0.4]),
        ("truncnorm", [0.5, np.inf, 1, 0.4]),
        ("weibull", [2, 8]),
        ("weibull", [2, 8, 1]),
        strict=True,
    )
    mixed = {"num_vars": 10, "names": list("abcdefghij"), "bounds": bounds, "dists": dists}
    plain = {"num_vars": 2, "names": ["a", "b"], "bounds": [[0, 1], [2, 5]]}
    for problem in (mixed, plain):
        inputs, expected = Inputs.from_salib(problem), drawn_by_salib(problem)
        np.testing.assert_allclose(quantiles(inputs.marginals), expected, rtol=1e-9)
        np.testing.assert_allclose(drawn_by_salib(inputs.to_salib()), expected, rtol=1e-9)
    assert inputs.to_salib() == plain


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"dists": ["beta"]}, "no distribution 'beta'"),
        ({"dists": ["truncnorm"]}, "low, high, mean, standard deviation"),
        ({"bounds": [[1, 0]]}, "Input 'a'.*low < high"),
        ({"bounds": [["0", "1"]]}, "bounds of 'unif'"),
        ({"num_vars": 2}, "must match"),
    ],
)
def test_a_wrong_problem_is_explained(change, words):
    with pytest.raises(ValueError, match=words):
        Inputs.from_salib({"names": ["a"], "bounds": [[0, 1]]} | change)


@pytest.mark.parametrize(
    "law",
    [
        stats.beta(2, 2),
        stats.bernoulli(0.9),
        stats.lognorm(0.4, loc=1),
        stats.triang(1),
        stats.triang(0.5, -3, 1),
        stats.t(200),
        stats.randint(3, 4),
    ],
)
def test_a_law_that_salib_lacks_goes_through_the_unit_cube(law):
    inputs = Inputs({"odd": law})
    with pytest.raises(ValueError, match=r"'odd'.*unit_cube=True"):
        inputs.to_salib()
    values = inputs.from_unit_cube(drawn_by_salib(inputs.to_salib(unit_cube=True)))
    np.testing.assert_allclose(values, quantiles([law]))


def test_the_ends_of_the_cube_are_the_ends_of_a_law_or_refused():
    ends = [[0.0], [1.0]]
    assert Inputs({"on": stats.bernoulli(0.5)}).from_unit_cube(ends).tolist() == ends
    with pytest.raises(ValueError, match="no finite value"):
        Inputs({"a": Normal()}).from_unit_cube(ends)
    with pytest.raises(ValueError, match="from 0 to 1"):
        Inputs({"a": Uniform()}).from_unit_cube([[1.5]])


def test_salib_finds_the_indices_of_groups_and_dependent_ones_are_joined():
    laws = {name: Normal(0, 1) for name in "abcd"}
    copula = GaussianCopula.uniform(["a", "c"], 0.5, kind="normal")
    free, dependent = Inputs(laws), Inputs(laws, copula=copula)
    with pytest.raises(ValueError, match="a, c, which are dependent"):
        dependent.to_salib()
    with pytest.raises(ValueError, match="at least two groups"):
        free.to_salib(groups={"all": range(4)})
    groups = {"pair": ["b", "d"]}
    for problem, to_values, shares in (
        (free.to_salib(groups=groups), np.array, {"a": 0.25, "pair": 0.5, "c": 0.25}),
        (
            dependent.to_salib(groups=groups, unit_cube=True),
            dependent.from_unit_cube,
            {"a+c": 0.6, "pair": 0.4},
        ),
    ):
        y = to_values(sample(problem, 1024, calc_second_order=False, seed=1)).sum(axis=1)
        found = analyze(problem, y, calc_second_order=False, seed=1).to_df()[0]["ST"]
        assert found.to_dict() == pytest.approx(shares, abs=0.01)


@pytest.mark.parametrize(
    ("law", "mean", "variance"),
    [
        (stats.lognorm(0.5), np.exp(0.125), np.exp(0.5) - np.exp(0.25)),
        (stats.expon(1, 2), 3, 4),
        (stats.bernoulli(0.9), 0.9, 0.09),
        (Mixture([0, Uniform(3, 7)], [0.7, 0.3]), 1.5, 5.65),
        (1.5, 1.5, 0),
    ],
)
def test_chaospys_gauss_rule_integrates_any_law(law, mean, variance):
    inputs = Inputs({"a": law, "b": law})
    points, weights = cp.generate_quadrature(3, inputs.to_chaospy(), rule="gaussian")
    assert points.min() >= inputs.marginals[0].support()[0] - 1e-12
    assert points @ weights == pytest.approx([mean, mean], rel=1e-3)
    assert (points.sum(axis=0) - 2 * mean) ** 2 @ weights == pytest.approx(2 * variance, rel=1e-3)


def test_chaospy_gets_no_rule_for_a_law_without_a_variance():
    with pytest.raises(ValueError, match="no finite variance"):
        cp.generate_quadrature(2, Inputs({"a": stats.t(2)}).to_chaospy(), rule="gaussian")


def test_a_joint_keeps_its_laws_and_their_order():
    laws = [cp.Uniform(0, k + 1) for k in range(11)] + [cp.Normal(1, 0.1), cp.Weibull(2, 8)]
    inputs = Inputs.from_chaospy(cp.J(*laws, cp.Binomial(2, 0.5)))
    assert inputs.names[:2] == ("q0", "q1")
    assert inputs.marginals[10:12] == (Uniform(0, 11), Normal(1, 0.1))
    np.testing.assert_allclose(quantiles(inputs.marginals[:-1]), quantiles(laws))
    assert inputs.marginals[-1].ppf(LEVELS).tolist() == [0, 0, 1, 2, 2]
    assert len(inputs.independent_groups) == 14


def test_gaussian_dependence_is_kept_and_one_without_a_copula_is_refused():
    covariance = [[1, 1.2], [1.2, 4]]
    pair = cp.J(cp.Normal(1, 1), cp.Normal(2, 2))
    for joint in (cp.MvNormal([1, 2], covariance), cp.Nataf(pair, covariance)):
        inputs = Inputs.from_chaospy(joint, ["a", "b"])
        assert inputs.marginals == (Normal(1, 1), Normal(2, 2))
        for each in (inputs, Inputs.from_chaospy(inputs.to_chaospy())):
            assert each.normal_correlation()[0, 1] == pytest.approx(0.6)
    mean = cp.Uniform()
    with pytest.raises(ValueError, match="depend on each other"):
        Inputs.from_chaospy(cp.J(mean, cp.Normal(mean, 1)))
    with pytest.raises(ValueError, match="Give 2 names"):
        Inputs.from_chaospy(pair, ["a"])
