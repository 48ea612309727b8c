"""Low-rank approximations against closed forms."""

import numpy as np
import pytest
from scipy import stats

from appf_uq import surrogates
from appf_uq.samplers import GaussianCopula, Inputs, Normal, Uniform


def test_a_product_has_its_moments_and_indices_and_can_be_stored(tmp_path):
    inputs, slopes = Inputs(dict.fromkeys("abcd", Uniform(-1, 1))), np.array([1, 0.6, 0.3, 0.1])
    fit = surrogates.LowRank().fit(
        lambda x: np.prod(1 + slopes * x, axis=1), inputs, samples=200, rng=0
    )
    parts = slopes**2 / 3
    variance = np.prod(1 + parts) - 1
    assert fit.error.max() < 1e-4
    assert [fit.mean().item(), fit.variance().item()] == pytest.approx([1, variance], rel=2e-3)
    totals = parts / (1 + parts) * (1 + variance) / variance
    assert np.ravel(fit.sobol(samples=2048).total) == pytest.approx(totals, abs=0.01)
    fit.save(tmp_path / "fit.npz")
    x = np.array([[0.5, -0.5, 0.0, 0.9]])
    assert surrogates.load(tmp_path / "fit.npz")(x).item() == pytest.approx(1.14450, rel=1e-4)


def test_dependent_discrete_and_constant_inputs_with_several_outputs():
    laws = {"a": Normal(), "b": Normal(), "on": stats.bernoulli(0.4), "fixed": 2.0}
    inputs = Inputs(laws, copula=GaussianCopula.uniform(["a", "b"], 0.8))

    def model(x):
        return np.c_[x[:, 0] + x[:, 1], 3 * x[:, 2] - x[:, 0], x[:, 3]]

    fit = surrogates.LowRank(rank=3).fit(model, inputs, samples=300, rng=0)
    x = inputs.sample(50, rng=1)
    assert fit.predict(x) == pytest.approx(model(x), abs=0.01)


def test_the_stated_error_is_the_true_one_and_failures_are_kept():
    def model(x):
        return np.where(x[:, 1] > 0.98, np.nan, np.abs(x[:, 0]))

    inputs = Inputs(dict.fromkeys("ab", Uniform(-1, 1)))
    with pytest.warns(surrogates.SurrogateWarning, match="failed on"):
        fit = surrogates.LowRank(degree=2).fit(model, inputs, rng=0)
    assert fit.error.item() == pytest.approx(192**-0.5, rel=0.15)  # the best parabola's
    assert fit.failed[:, 1].min() > 0.98
