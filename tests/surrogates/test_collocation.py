import math

import numpy as np
import pytest
from scipy import stats

from appf_uq.samplers import Inputs
from appf_uq.surrogates import Collocation, StochasticTesting, SurrogateWarning
from appf_uq.surrogates.polynomials.chaospy_export import chaospy
from tests.surrogates import problems
from tests.surrogates.problems import fresh_error, uniform


class Recorded:
    def __init__(self, model):
        self.model, self.calls = model, []

    def __call__(self, x):
        self.calls.append(x)
        return self.model(x)

    def grid(self):
        return np.vstack(self.calls[:-1])  # the last call measures the error


def growth(x):
    return np.exp(x @ (0.6 / np.arange(1, x.shape[1] + 1)))


@pytest.mark.parametrize(
    ("options", "theirs"),
    [
        ({"grid": "tensor", "level": 3}, {"rule": "gaussian"}),
        ({"level": 3}, {"rule": "clenshaw_curtis", "sparse": True, "growth": True}),
        ({"level": 3, "rule": "gauss"}, {"rule": "gaussian", "sparse": True}),
    ],
)
def test_the_points_and_the_mean_are_those_of_chaospys_quadrature(options, theirs):
    cp, model = chaospy(), Recorded(growth)
    nodes, weights = cp.generate_quadrature(3, cp.Iid(cp.Uniform(-1, 1), 3), **theirs)
    fit = Collocation(**options).fit(model, uniform(3), rng=0)
    assert fit.mean().iloc[0] == pytest.approx(weights @ growth(nodes.T), abs=1e-12)
    assert set(map(tuple, model.grid().round(9))) == set(map(tuple, nodes.T.round(9)))
    assert fit.samples == len(model.grid()) == len(np.unique(model.grid(), axis=0))


@pytest.mark.parametrize(
    ("rule", "law"),
    [
        ("clenshaw-curtis", stats.beta(2, 2)),
        ("patterson", stats.uniform(-1, 2)),
        ("genz-keister", stats.norm(0, 0.5)),
        ("leja", stats.norm(0, 0.5)),
        ("auto", stats.weibull_min(2, scale=0.5)),
    ],
)
def test_nested_grids_interpolate_and_converge(rule, law):
    inputs, model = Inputs(dict.fromkeys("abc", law)), Recorded(growth)
    coarse = Collocation(level=1, rule=rule).fit(growth, inputs, rng=0)
    fine = Collocation(level=3, rule=rule).fit(model, inputs, rng=0)
    np.testing.assert_allclose(fine(model.grid())[:, 0], growth(model.grid()), rtol=1e-7)
    assert fine.samples == len(fine.terms)
    assert fine.error.iloc[0] < coarse.error.iloc[0] / 30


def test_discrete_and_constant_inputs_are_run_only_at_their_values():
    inputs = Inputs({"chargers": stats.binom(3, 0.4), "night": 0.0, "load": stats.uniform()})
    model = Recorded(lambda x: 2.0 ** x[:, 0] * x[:, 2])
    fit = Collocation(level=3).fit(model, inputs, rng=0)
    assert set(model.grid()[:, 0]) == {0, 1, 2, 3}
    assert fit.mean().iloc[0] == pytest.approx(1.4**3 / 2)


def test_an_adaptive_grid_spends_its_points_on_the_inputs_that_matter():
    def model(x):
        return np.exp(2 * x[:, 3] + x[:, 9]) + 0.01 * x.sum(axis=1)

    adaptive = Collocation(grid="adaptive").fit(model, uniform(12), rng=0)
    isotropic = Collocation(level=2).fit(model, uniform(12), rng=0)
    assert adaptive.samples < 1.5 * isotropic.samples
    assert fresh_error(adaptive, model) < 1e-3 * fresh_error(isotropic, model)


@pytest.mark.parametrize("rule", ["auto", "leja"])
def test_an_adaptive_grid_sees_past_corrections_that_vanish_by_symmetry(rule):
    fit = Collocation(grid="adaptive", rule=rule).fit(
        problems.ishigami, problems.ISHIGAMI_INPUTS, rng=0
    )
    np.testing.assert_allclose(fit.sobol().total.iloc[0], problems.ISHIGAMI_TOTAL, atol=1e-4)


def test_samples_bound_a_grid():
    assert Collocation().fit(growth, uniform(3), samples=100, rng=0).samples == 69
    with pytest.warns(SurrogateWarning, match="stopped at its limit of 30 points"):
        assert Collocation(grid="adaptive").fit(growth, uniform(4), samples=30, rng=0).samples <= 30


def test_stochastic_testing_runs_one_gauss_point_per_term():
    inputs = Inputs({"a": stats.norm(), "b": stats.uniform(-1, 2), "c": stats.gamma(2)})
    model = Recorded(lambda x: x[:, 0] ** 3 + x[:, 0] * x[:, 1] * x[:, 2] - x[:, 2] ** 2)
    fit = StochasticTesting(degree=3).fit(model, inputs, rng=0)
    assert len(model.grid()) == len(fit.terms) == math.comb(6, 3)
    np.testing.assert_allclose(np.unique(model.grid()[:, 1]), np.polynomial.legendre.leggauss(4)[0])
    assert fit.mean().iloc[0] == pytest.approx(-6)
    assert fit.max_error.iloc[0] < 1e-10


@pytest.mark.parametrize(
    ("builder", "message"),
    [
        (Collocation(grid="tensor"), "over 1e95 points.*Use PolynomialChaos"),
        (Collocation(level=2), r"80,401 points.*Use level=1 \(401 points\)"),
        (StochasticTesting(degree=3), r"1,373,701 points.*Use degree=1 \(201 points\)"),
        (Collocation(rule="genz-keister"), "needs normal inputs, unlike 'x0'"),
    ],
)
def test_a_grid_past_the_limit_is_refused_before_the_model_runs(builder, message):
    model = Recorded(growth)
    with pytest.raises(ValueError, match=message):
        builder.fit(model, uniform(200))
    assert not model.calls


def test_a_grid_whose_outputs_would_not_fit_in_memory_is_refused_after_one_run():
    with pytest.raises(ValueError, match="1 GiB of 50,000 outputs"):
        Collocation().fit(lambda x: np.ones((len(x), 50_000)), uniform(50))


def test_a_failed_grid_point_is_named():
    with pytest.raises(ValueError, match=r"failed at \d+ points.*x1 = 1\b"):
        Collocation().fit(lambda x: np.where(x[:, 1] > 0.9, np.nan, 1.0), uniform(2))
