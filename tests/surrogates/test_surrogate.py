"""One contract for every builder."""

import dataclasses
import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from appf_uq.samplers import Inputs, Normal
from appf_uq.surrogates import (
    Collocation,
    PolynomialChaos,
    StochasticTesting,
    SurrogateWarning,
    load,
)
from tests.surrogates.problems import uniform

INPUTS = Inputs({"a": Normal(1, 0.1), "b": Normal(0, 0.2), "c": stats.beta(2, 2)})
OUTPUTS = ("sum", "other", "curved", "fixed")
BUILDERS = [
    PolynomialChaos(),
    PolynomialChaos(degree=2),
    PolynomialChaos(degree=2, method="projection"),
    Collocation(),
    Collocation(grid="tensor"),
    Collocation(grid="adaptive"),
    StochasticTesting(),
]


def model(x):
    a, b, c = x.T
    return np.c_[a + b, a - b / 4, c**2, np.full(len(x), 1.02)]


@pytest.fixture(scope="module", params=BUILDERS, ids=repr)
def builder(request):
    return request.param


@pytest.fixture(scope="module")
def surrogate(builder):
    return builder.fit(model, INPUTS, rng=1, outputs=OUTPUTS, unit="pu", groups={"ab": ["a", "B"]})


def test_it_is_called_like_the_model(surrogate):
    x = INPUTS.sample(500, rng=5)
    with warnings.catch_warnings(action="error"):
        np.testing.assert_allclose(surrogate(x), model(x), atol=1e-10)
    assert surrogate(x[0]).shape == (1, 4)
    assert surrogate(x[:0]).shape == (0, 4)
    assert tuple(surrogate.error.index) == OUTPUTS
    assert "pu RMS" in repr(surrogate)


def test_the_builder_is_immutable_and_seeded(builder, surrogate):
    with pytest.raises(dataclasses.FrozenInstanceError):
        builder.validation = 1
    again = builder.fit(model, INPUTS, rng=1, outputs=OUTPUTS, unit="pu")
    pd.testing.assert_frame_equal(again.coefficients, surrogate.coefficients, check_exact=True)


def test_moments_and_quantiles(surrogate):
    np.testing.assert_allclose(surrogate.mean(), [1, 1, 0.3, 1.02])
    np.testing.assert_allclose(surrogate.variance(), [0.05, 0.0125, 1 / 7 - 0.09, 0], atol=1e-12)
    table = surrogate.quantiles([0.05, 0.9])
    np.testing.assert_allclose(
        table.loc["sum"], stats.norm(1, 0.05**0.5).ppf([0.05, 0.9]), atol=3e-3
    )
    np.testing.assert_allclose(
        table.loc["curved"], stats.beta(2, 2).ppf([0.05, 0.9]) ** 2, atol=1e-3
    )


def test_the_chance_of_any_violation_joins_the_outputs_own(surrogate):
    # "sum" and "other" are uncorrelated normals, so independent.
    each = 1 - stats.norm.cdf(0.3 / np.sqrt([0.05, 0.0125]))
    expected = 1 - np.prod(1 - each)
    found = surrogate.violations(upper=1.3)
    assert found.ci_low < expected < found.ci_high < found.ci_low + 0.006
    np.testing.assert_allclose(found.outputs["probability"], [*each, 0, 0], atol=6e-4)
    assert (surrogate.extremes()["max"] > 1.3).mean() == pytest.approx(expected, abs=3e-3)
    limits = pd.Series({"FIXED": 1.0, "sum": 9, "other": 9, "curved": 9})
    assert surrogate.violations(upper=limits, samples=64).outputs["probability"].tolist() == [
        0,
        0,
        0,
        1,
    ]


def test_indices_are_by_group_and_constants_are_marked(surrogate):
    found = surrogate.sobol()
    np.testing.assert_allclose(
        found.total[["ab", "c"]], [[1, 0], [1, 0], [0, 1], [0, 0]], atol=1e-12
    )
    np.testing.assert_allclose(
        surrogate.sobol(by="input").first.loc["sum"], [0.2, 0.8, 0], atol=1e-12
    )
    assert found.constant.tolist() == [False, False, False, True]
    assert found.dominant.tolist() == ["ab", "ab", "c", "(constant)"]
    assert found.unexplained.max() < 1e-12


@pytest.mark.parametrize(("x", "name"), [([1, 2.5, 0.5], "b = 2.5"), ([1, 0, 1.01], "c = 1.01")])
def test_extrapolation_warns(surrogate, x, name):
    with pytest.warns(SurrogateWarning, match=f"outside the training range.*{name}") as caught:
        surrogate(x)
    assert caught[0].filename == __file__


def test_it_saves_and_loads(surrogate, tmp_path):
    surrogate.save(tmp_path / "fit.npz")
    loaded, x = load(tmp_path / "fit.npz"), INPUTS.sample(9, rng=0)
    np.testing.assert_array_equal(loaded(x), surrogate(x))
    pd.testing.assert_frame_equal(loaded.sobol().total, surrogate.sobol().total)
    assert repr(loaded) == repr(surrogate)


def test_quantiles_of_more_outputs_than_terms():
    slopes = np.linspace(-1, 1, 50)
    fit = PolynomialChaos(degree=1).fit(lambda x: x * slopes, uniform(1), rng=0)
    np.testing.assert_allclose(fit.quantiles(0.75)[0.75], np.abs(slopes) / 2, atol=1e-3)


def test_a_coarse_surrogate_warns_only_for_questions_that_it_cannot_answer():
    fit = PolynomialChaos(degree=1).fit(
        lambda x: x + 0.1 * np.sin(40 * x), uniform(1), samples=300, rng=0
    )
    with warnings.catch_warnings(action="error"):
        fit.sobol(), fit.violations(upper=0.0)
    with pytest.warns(SurrogateWarning, match="too large for these limits"):
        found = fit.violations(upper=1.01)
    x = np.linspace(-1, 1, 100_001)
    assert found.ci_low <= np.mean(x + 0.1 * np.sin(40 * x) > 1.01) <= found.ci_high
    blind = PolynomialChaos(degree=1).fit(np.abs, uniform(1), rng=0)
    for question in (blind.sobol, blind.variance, blind.quantiles):
        with pytest.warns(SurrogateWarning, match="too coarse"):
            question()


def test_bad_questions_get_clear_errors():
    fit = PolynomialChaos(degree=1).fit(lambda x: x, uniform(2), rng=0)
    for question, message in [
        (lambda: fit(np.zeros((4, 3))), r"must have shape \(samples, 2\)"),
        (lambda: fit([0, np.nan]), "x1 = nan"),
        (lambda: fit.quantiles(95), "from 0 to 1"),
        (lambda: fit.quantiles(samples=10**9), "Use samples="),
        (fit.violations, "Give lower="),
        (lambda: fit.violations(lower=[1, 2, 3]), "one for each"),
        (lambda: fit.sobol(by="node"), "'group', 'input'"),
        (lambda: fit.second_order("y7"), "no output 'y7'"),
    ]:
        with pytest.raises(ValueError, match=message):
            question()


def test_importing_and_fitting_load_no_heavy_library_and_chaospy_leaves_logging_alone():
    script = """
import logging, sys
from appf_uq.samplers import Inputs, Normal
from appf_uq.surrogates import PolynomialChaos
fit = PolynomialChaos().fit(lambda x: x, Inputs({"a": Normal()}), rng=0)
fit.sobol()
assert not {"opendssdirect", "SALib", "matplotlib"} & set(sys.modules)
assert "chaospy" in sys.modules
fit.to_chaospy()
assert logging.root.level == logging.WARNING and not logging.root.handlers
"""
    subprocess.run([sys.executable, "-c", script], check=True)
