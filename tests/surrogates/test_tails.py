import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from appf_uq.samplers import GaussianCopula, Inputs, Normal, Uniform
from appf_uq.surrogates import Collocation, PolynomialChaos, StochasticTesting, SurrogateWarning
from appf_uq.surrogates.tails import Tails


@settings(max_examples=10)
@given(st.lists(st.floats(0, 5), min_size=3, max_size=3), st.floats(-0.8, 0.8))
def test_weights_undo_the_favour(needs, correlation):
    laws = {"a": Normal(), "b": Normal(), "off": stats.bernoulli(0.1)}
    inputs = Inputs(laws, copula=GaussianCopula.uniform(["a", "b"], correlation, kind="normal"))
    x, weights = Tails(inputs, np.array(needs)).draw(100_000, np.random.default_rng(1))
    moments = weights @ np.c_[np.ones(len(x)), x[:, 0] ** 2, x[:, 0] * x[:, 1], x[:, 2]] / len(x)
    assert moments == pytest.approx([1, 1, correlation, 0.1], abs=0.02)


def test_a_value_of_one_in_ten_thousand_gets_its_share():
    inputs = Inputs({"level": Uniform(0, 1), "fault": stats.bernoulli(1e-4)})
    fit = PolynomialChaos().fit(lambda x: x[:, 0] + 30 * x[:, 1], inputs, rng=1)
    assert fit.variance().iloc[0] == pytest.approx(1 / 12 + 900 * 1e-4 * (1 - 1e-4))


@pytest.mark.parametrize(
    "builder",
    [
        Collocation(),
        Collocation(grid="tensor", level=2),
        Collocation(rule="clenshaw-curtis"),
        StochasticTesting(),
        PolynomialChaos(degree=2, method="projection"),
    ],
)
def test_no_grid_runs_between_the_values_of_a_discrete_input(builder):
    laws = {"on": stats.bernoulli(0.3), "cars": stats.poisson(2), "homes": stats.randint(0, 100)}

    def model(x):
        assert (x == np.rint(x)).all()
        return x[:, 0] * x[:, 1] + x[:, 2] ** 2 / 1000

    fit = builder.fit(model, Inputs(laws), rng=1)
    assert fit.mean().iloc[0] == pytest.approx(0.3 * 2 + np.mean(np.arange(100) ** 2) / 1000)


def test_a_kink_under_a_long_tail_keeps_its_moments():
    law = stats.lognorm(0.8)
    fit = PolynomialChaos().fit(lambda x: np.minimum(x, 2), Inputs({"sun": law}), rng=1)
    clipped = np.minimum(law.ppf((np.arange(100_000) + 0.5) / 100_000), 2)
    assert fit.std().iloc[0] == pytest.approx(clipped.std(), rel=0.01)


def test_a_degree_that_swings_past_the_samples_is_not_trusted():
    fit = PolynomialChaos(degree=14).fit(np.abs, Inputs({"a": Normal()}), samples=400, rng=1)
    assert not fit.trusted.iloc[0]
    with pytest.warns(SurrogateWarning, match="too coarse"):
        assert "not trusted" in repr(fit.sobol())


def test_data_in_which_an_input_never_moves_give_no_trusted_output():
    inputs = Inputs({"level": Uniform(0, 1), "fault": stats.bernoulli(0.001)})
    x = np.c_[np.linspace(0, 1, 50), np.zeros(50)]
    with pytest.warns(SurrogateWarning, match="effect of fault"):
        assert not PolynomialChaos().fit_data(x, x[:, 0], inputs, rng=1).trusted.iloc[0]
