import numpy as np
import pytest
from scipy import stats

from appf_uq.samplers import GaussianCopula, Inputs, Normal
from appf_uq.surrogates import Collocation, PolynomialChaos, sensitivity
from appf_uq.surrogates.indices.anova import IndependentAnova
from appf_uq.surrogates.polynomials.basis import Basis, Variables
from appf_uq.surrogates.polynomials.recurrence import recurrences
from appf_uq.surrogates.polynomials.terms import hyperbolic
from tests.surrogates import problems


def test_ishigami():
    fit = PolynomialChaos().fit(problems.ishigami, problems.ISHIGAMI_INPUTS, rng=0)
    found = fit.sobol()
    np.testing.assert_allclose(found.first.iloc[0], problems.ISHIGAMI_FIRST, atol=1e-5)
    np.testing.assert_allclose(found.total.iloc[0], problems.ISHIGAMI_TOTAL, atol=1e-5)
    pairs = fit.second_order("Y0").iloc[0]
    assert pairs["x0", "x2"] == pytest.approx(problems.ISHIGAMI_TOTAL[2], abs=1e-5)
    assert pairs["x0", "x1"] == pytest.approx(0, abs=1e-8)
    assert fit.variance().iloc[0] == pytest.approx(problems.ISHIGAMI_VARIANCE, rel=1e-5)


def test_sobols_g_function():
    fit = PolynomialChaos().fit(problems.g_function, problems.uniform(5), samples=1024, rng=0)
    found = fit.sobol()
    np.testing.assert_allclose(found.first.iloc[0], problems.G_FIRST, atol=3e-3)
    np.testing.assert_allclose(found.total.iloc[0], problems.G_TOTAL, atol=3e-3)
    assert 0 < found.unexplained.iloc[0] < 3e-3


def test_combinations_of_inputs_split_like_their_expanded_polynomial():
    laws = [stats.gamma(2), stats.beta(2, 5), stats.bernoulli(0.3), stats.norm(), stats.uniform()]
    inputs, rng = Inputs(dict(zip("abcde", laws, strict=True))), np.random.default_rng(0)
    directions = rng.normal(size=(5, 2)) * np.array([1, 1, 1, 0, 0])[:, None]
    variables = Variables.of(recurrences(inputs)).with_directions(directions)
    terms = (*hyperbolic([3, 3, 1, 3, 3], 3), ((5, 2),), ((5, 1), (6, 1)), ((6, 2),))
    terms += (((3, 1), (5, 1)), ((3, 1), (6, 1)), ((4, 2), (6, 1)), ((3, 1), (4, 1), (5, 1)))
    basis, coefficients = Basis(variables, terms), rng.normal(size=(len(terms), 2))
    plain = PolynomialChaos(degree=3).fit(lambda x: basis(x) @ coefficients, inputs, rng=0)
    found, expected = IndependentAnova(basis, coefficients), plain._anova()
    groups = [(0,), (2,), (1, 3), (0, 2, 4), (3,), (1, 3, 4)]
    np.testing.assert_allclose(found.split(groups), expected.split(groups), rtol=1e-7)
    np.testing.assert_allclose(found.mean, expected.mean, rtol=1e-7)
    np.testing.assert_allclose(found.variance, expected.variance, rtol=1e-7)


@pytest.mark.parametrize("builder", [PolynomialChaos(), Collocation(level=1)])
@pytest.mark.parametrize("rho", [-0.6, 0.8])
def test_correlated_inputs_are_grouped_and_never_split(builder, rho):
    inputs, variance, effects = problems.correlated_sum(rho)
    fit = builder.fit(lambda x: x.sum(axis=1), inputs, rng=0)
    assert fit.mean().iloc[0] == pytest.approx(-1, abs=1e-3)
    assert fit.variance().iloc[0] == pytest.approx(variance, rel=1e-3)
    first = fit.sobol().first.iloc[0].to_dict()
    assert first == pytest.approx({"a": 1 / variance, "b+c": 1 - 1 / variance}, abs=1e-3)
    np.testing.assert_allclose(fit.shapley(samples=16384).shapley.iloc[0], effects, atol=3e-3)
    with pytest.raises(ValueError, match=r"b, c depend on each other.*Shapley"):
        fit.sobol(by="input")


def test_a_product_across_dependent_groups():
    # u = ab has mean 0.5 and variance 1.25; v = c + d has mean 2 and variance 1.4; y = uv + e.
    laws = {"a": Normal(), "b": Normal(), "c": Normal(1), "d": Normal(1), "e": Normal()}
    copulas = [
        GaussianCopula.uniform(*pair, kind="normal")
        for pair in ((["a", "b"], 0.5), (["c", "d"], -0.3))
    ]
    fit = PolynomialChaos(degree=3).fit(
        lambda x: x[:, 0] * x[:, 1] * (x[:, 2] + x[:, 3]) + x[:, 4],
        Inputs(laws, copula=copulas),
        rng=0,
    )
    first, both = np.array([4 * 1.25, 0.25 * 1.4, 1]), 1.25 * 1.4
    variance, found = first.sum() + both, fit.sobol()
    np.testing.assert_allclose(found.first.iloc[0], first / variance, atol=2e-3)
    np.testing.assert_allclose(
        found.total.iloc[0], (first + np.array([both, both, 0])) / variance, atol=2e-3
    )
    assert fit.second_order("y0").iloc[0]["a+b", "c+d"] == pytest.approx(both / variance, abs=2e-3)


def test_many_dependent_inputs_agree_with_sampling_the_model():
    names, model = [f"x{i}" for i in range(40)], problems.radial_voltages(40, 50)
    inputs = Inputs(
        dict.fromkeys(names, Normal(1, 0.2)), copula=GaussianCopula.uniform(names[:20], 0.5)
    )
    groups = {"near": range(20), "far": range(20, 40)}
    fit = PolynomialChaos().fit(model, inputs, samples=300, rng=0, groups=groups)
    assert any("#" in term for term in fit.terms)
    sampled = sensitivity(model, inputs, groups=groups, samples=16384, rng=0)
    np.testing.assert_allclose(fit.sobol().total, sampled.total, atol=0.01)
