import numpy as np
import pytest
from scipy import stats

from appf_uq.samplers import Inputs
from appf_uq.surrogates import PolynomialChaos
from appf_uq.surrogates.polynomials.chaospy_export import chaospy
from tests.surrogates import problems


def test_values_and_moments_survive_the_exchange():
    inputs = Inputs({"a": stats.norm(1, 0.1), "b": stats.beta(2, 3), "c": stats.weibull_min(2)})
    fit = PolynomialChaos(degree=2).fit(
        lambda x: np.c_[np.exp(x[:, 0] * x[:, 1]), x[:, 2] ** 2], inputs, rng=0
    )
    polynomial, law = fit.to_chaospy()
    cp, x = chaospy(), inputs.sample(20, rng=0)
    assert isinstance(polynomial, cp.ndpoly)
    np.testing.assert_allclose(polynomial(*x.T).T, fit(x), atol=1e-10)
    np.testing.assert_allclose(cp.E(polynomial, law), fit.mean(), rtol=1e-8)
    np.testing.assert_allclose(cp.Var(polynomial, law), fit.variance(), rtol=1e-6)
    levels = np.full((3, 1), 0.3)
    np.testing.assert_allclose(law.inv(levels)[:, 0], [m.ppf(0.3) for m in inputs.marginals])


def test_inputs_keep_their_order_beyond_ten_and_combinations_expand():
    inputs = Inputs({f"x{i}": stats.uniform(0.5, 0.5 + i / 20) for i in range(14)})
    fit = PolynomialChaos(degree=2, sparse=True).fit(
        problems.radial_voltages(14, 40), inputs, samples=60, rng=0
    )
    assert any("#" in term for term in fit.terms)
    polynomial, law = fit.to_chaospy(["y39", "y3"])
    x = inputs.sample(5, rng=0)
    np.testing.assert_allclose(polynomial(*x.T).T, fit(x)[:, [39, 3]], atol=1e-10)
    np.testing.assert_allclose(law.upper, 1 + np.arange(14) / 20)


def test_an_unused_input_keeps_its_place():
    fit = PolynomialChaos().fit(lambda x: 2 * x[:, 2], problems.uniform(4), rng=0)
    assert fit.to_chaospy()[0](0.1, 0.2, 0.3, 0.4) == pytest.approx([0.6])


def test_dependence_becomes_a_nataf_copula():
    fit = PolynomialChaos(degree=1).fit(lambda x: x, problems.correlated_sum(0.7)[0], rng=0)
    x = fit.to_chaospy()[1].inv(np.random.default_rng(0).random((3, 20_000)))
    np.testing.assert_allclose(np.cov(x), [[1, 0, 0], [0, 1, 1.4], [0, 1.4, 4]], atol=0.1)


def test_a_polynomial_too_large_for_chaospy_gives_way_to_the_nearest():
    fit = PolynomialChaos().fit(
        problems.radial_voltages(330, 40), problems.uniform(330, 0.5, 1.5), samples=450, rng=0
    )
    with pytest.warns(UserWarning, match="The nearest one"):
        polynomial, _ = found = fit.to_chaospy(fit.outputs[-1])
    x = fit.inputs.sample(200, rng=1)
    distance = np.sqrt(np.mean((polynomial(*x.T)[0] - fit.predict(x)[:, -1]) ** 2))
    assert distance == pytest.approx(found.error.item(), rel=0.4)
    assert distance < 0.02 * fit.std().iloc[-1]
