import numpy as np
import pytest
from scipy import stats

from appf_uq.samplers import GaussianCopula, Inputs, Mixture, Normal, Uniform
from appf_uq.surrogates import PolynomialChaos, SurrogateWarning, load


def uniforms(count):
    return Inputs({f"x{k}": Uniform(0, 1) for k in range(count)})


def clayton(rng):
    return (1 - np.log(rng.random((1000, 5))) / rng.gamma(1 / 3, size=(1000, 1))) ** (-1 / 3)


def uncorrelated(rng):
    u = rng.random(1000)
    return np.c_[u, abs(2 * u - 1) * 0.999 + 0.001 * rng.random(1000)]


def slightly_dependent(rng):
    return stats.norm.cdf(rng.normal(0, 0.985, (600, 60)) + rng.normal(0, 0.17, (600, 1)))


@pytest.mark.parametrize(
    ("draw", "cause"),
    [
        (clayton, "do not depend on each other as declared"),
        (uncorrelated, "x0 and x1 do not depend"),
        (slightly_dependent, "shows in y0"),
        (lambda rng: rng.beta([1, 2], [1, 2], (1000, 2)), "x1 does not follow"),
    ],
)
def test_data_that_contradict_their_law_give_their_own_moments(draw, cause, tmp_path):
    x = draw(np.random.default_rng(0))
    y = x.sum(axis=1)
    with pytest.warns(SurrogateWarning, match=cause):
        PolynomialChaos(degree=1).fit_data(x, y, uniforms(x.shape[1]), rng=0).save(tmp_path / "f")
    fit = load(tmp_path / "f")
    np.testing.assert_allclose([fit.mean(), fit.std()], [[y.mean()], [y.std()]])
    np.testing.assert_allclose(fit(x)[:, 0], y)
    assert not fit.trusted.any()
    for ask in (fit.sobol, fit.quantiles, fit.extremes, lambda: fit.violations(upper=1)):
        with pytest.raises(ValueError, match=cause):
            ask()


def test_a_design_or_weights_stand_for_the_declared_law():
    x = np.random.default_rng(0).beta(0.7, 0.7, (2000, 2))
    for options in ({"designed": True}, {"weights": 1 / stats.beta(0.7, 0.7).pdf(x).prod(axis=1)}):
        fit = PolynomialChaos(degree=1).fit_data(x, x.sum(axis=1), uniforms(2), rng=0, **options)
        assert fit.std().iloc[0] == pytest.approx(6**-0.5)


@pytest.mark.filterwarnings("ignore:No sample shows")
@pytest.mark.parametrize("samples", [20, 200, 5000])
def test_samples_of_the_declared_law_raise_no_alarm(samples):
    laws = {"a": Normal(), "b": stats.lognorm(1), "c": Mixture([0, Uniform(3, 7)], [0.9, 0.1])}
    laws |= {"d": stats.bernoulli(0.02), "e": 2.5}
    inputs = Inputs(laws, copula=GaussianCopula.uniform(["a", "b", "c"], 0.7))
    for seed in range(10):
        x = inputs.sample(samples, rng=seed)
        fit = PolynomialChaos(degree=1).fit_data(x, x[:, [0, 3, 4]], inputs, rng=seed)
        assert not fit.record.contradiction


def fit_of_difference(x, seed):
    inputs = Inputs({f"x{k}": Normal() for k in range(x.shape[1])})
    return PolynomialChaos(degree=1).fit_data(x, x[:, 0] - x[:, 1], inputs, rng=seed)


@pytest.mark.filterwarnings("ignore:In the data")
@pytest.mark.parametrize(("rho", "rows"), [(0.9, 20), (0.6, 40), (-0.4, 100), (0.2, 400)])
def test_a_dependence_in_few_samples_is_not_trusted(rho, rows):
    law = stats.multivariate_normal(cov=[[1, rho, 0], [rho, 1, 0], [0, 0, 1]])
    for seed in range(10):
        x = law.rvs(rows, random_state=seed)
        if stats.pearsonr(x[:, 0], x[:, 1]).pvalue < 1e-3:
            assert not fit_of_difference(x, seed).trusted.any()


def test_a_doubt_is_stored_and_goes_with_the_indices(tmp_path):
    x = stats.multivariate_normal(cov=[[1, 0.9], [0.9, 1]]).rvs(16, random_state=0)
    with pytest.warns(SurrogateWarning, match="x0 and x1 seem not to depend"):
        fit_of_difference(x, 0).save(tmp_path / "f")
    with pytest.warns(SurrogateWarning, match="x0 and x1 seem not to depend"):
        assert not load(tmp_path / "f").sobol().trusted.any()


@pytest.mark.filterwarnings("ignore:In the data")
@pytest.mark.parametrize("design", [None, stats.qmc.LatinHypercube, stats.qmc.Sobol])
def test_few_independent_samples_are_nearly_always_trusted(design):
    trusted = 0
    for seed in range(30):
        rng = np.random.default_rng(seed)
        levels = design(4, seed=rng).random(32) if design else rng.random((32, 4))
        trusted += fit_of_difference(stats.norm.ppf(levels), seed).trusted.all()
    assert trusted >= 28


@pytest.mark.filterwarnings("ignore:In the data")
@pytest.mark.parametrize(("inputs", "rows"), [(10, 64), (20, 256)])
def test_sobol_points_pass_unless_they_are_made_dependent(inputs, rows):
    for seed in range(4):
        x = stats.norm.ppf(stats.qmc.Sobol(inputs, seed=seed).random(rows))
        assert fit_of_difference(x, seed).trusted.all()
        x[:, 1] = 0.6 * x[:, 0] + 0.8 * x[:, 1]
        assert not fit_of_difference(x, seed).trusted.any()
