"""A fit may follow a model closely, and still have the wrong mean or standard deviation."""

import numpy as np
import pytest
from scipy import special, stats

from appf_uq.samplers import Inputs, Normal, Uniform
from appf_uq.surrogates import (
    Collocation,
    PolynomialChaos,
    Regressor,
    StochasticTesting,
    SurrogateWarning,
    load,
)

LINE = Inputs({"x": Uniform(-1, 1)})


@pytest.mark.parametrize(
    "builder",
    [
        Collocation(grid="tensor", level=1),
        StochasticTesting(degree=1),
        PolynomialChaos(degree=1, method="projection"),
    ],
)
def test_a_small_residual_that_goes_with_the_output_is_not_trusted(builder, tmp_path):
    slopes = np.array([2, 20])
    fit = builder.fit(lambda x: slopes * x + x**3, LINE, rng=0)
    true_std = np.sqrt(slopes**2 / 3 + 2 * slopes / 5 + 1 / 7)
    assert (fit.error**2 < 0.03 * true_std**2).all()
    with pytest.warns(SurrogateWarning, match="standard deviation may be off by 1"):
        assert (fit.std() / true_std).tolist() == pytest.approx([0.893, 0.987], abs=1e-3)
    fit.save(tmp_path / "fit")
    assert fit.trusted.tolist() == load(tmp_path / "fit").trusted.tolist() == [False, True]


def test_the_mean_and_the_deviation_must_each_be_within_a_twentieth_of_the_deviation():
    shifts, gains = np.array([[0.06, -0.06, 0, 0, 0.04, 0], [1, 1, 1.06, 0.94, 1, 1.04]])
    builder = Regressor(lambda *_: lambda x: 1e6 + shifts + gains * x)
    fit = builder.fit(lambda x: 1e6 + np.tile(x, 6), Inputs({"z": Normal()}), samples=8, rng=0)
    assert fit.trusted.tolist() == [False, False, False, False, True, True]


def test_too_few_fresh_runs_show_nothing():
    for runs, is_trusted in (2, False), (256, True):
        builder = Regressor(lambda *_: lambda x: x + 0.05 * np.cos(300 * x), validation=runs)
        assert builder.fit(lambda x: x, LINE, samples=8, rng=0).trusted.iloc[0] == is_trusted


def test_variance_that_lies_past_every_run_is_not_trusted():
    def model(z):
        return z + 0.7 * special.eval_hermitenorm(10, z.clip(-5.3, 5.3)) / np.sqrt(3628800)

    fit = Collocation(grid="tensor", level=10).fit(model, Inputs({"z": Normal()}), rng=0)
    z = np.linspace(-9, 9, 4001)
    true_std = np.sqrt(np.trapezoid(model(z) ** 2 * stats.norm.pdf(z), z))
    assert fit.error.iloc[0] < 1e-3
    with pytest.warns(SurrogateWarning, match="too coarse"):
        assert fit.std().iloc[0] > 1.05 * true_std
    assert not fit.trusted.iloc[0]
