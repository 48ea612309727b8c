import importlib

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from appf_uq.samplers import GaussianCopula, Inputs
from appf_uq.surrogates import PolynomialChaos, SurrogateWarning, sensitivity
from appf_uq.surrogates.indices import given_data, pick_freeze, screening
from appf_uq.surrogates.model_runs import CountedModel
from tests.surrogates import problems
from tests.surrogates.problems import ISHIGAMI_INPUTS, ishigami, uniform

METHODS = ["sobol", "shapley", "morris", "fast", "delta", "pawn"]
PROBLEM = {"num_vars": 3, "names": ["x0", "x1", "x2"], "bounds": [[-np.pi, np.pi]] * 3}


def salib(module):
    return importlib.import_module(f"SALib.{module}")


def test_sobol_estimates_are_salibs_on_its_own_design():
    x = salib("sample.sobol").sample(dict(PROBLEM), 1024, calc_second_order=False, seed=1)
    theirs = salib("analyze.sobol").analyze(
        dict(PROBLEM), ishigami(x), calc_second_order=False, num_resamples=400, seed=1
    )
    pairs = [(x[0::5][rows], x[4::5][rows]) for rows in (slice(300), slice(300, None))]
    ours = pick_freeze.sobol(CountedModel(ishigami), pairs, [(0,), (1,), (2,)])
    fitted = PolynomialChaos().fit(ishigami, ISHIGAMI_INPUTS, rng=0).sobol()
    for name, key in (("first", "S1"), ("total", "ST")):
        np.testing.assert_allclose(ours.values[name][:, 0], theirs[key], atol=1e-4)
        np.testing.assert_allclose(ours.margins[name][:, 0], theirs[f"{key}_conf"], rtol=0.15)
        assert np.all(np.abs(fitted.tables[name].iloc[0] - theirs[key]) < theirs[f"{key}_conf"])


@pytest.mark.parametrize("groups", [[(0,), (1,), (2,)], [(0, 2), (1,)]])
def test_morris_estimates_are_salibs(groups):
    design = screening.morris_design(3, groups, 40, np.random.default_rng(0))
    ours = screening.morris(CountedModel(ishigami), ISHIGAMI_INPUTS, groups, design)
    x = np.pi * (2 * design.reshape(-1, 3) - 1)
    problem = PROBLEM | ({"groups": ["a", "b", "a"]} if len(groups) == 2 else {})
    theirs = salib("analyze.morris").analyze(problem, x, ishigami(x), seed=1)
    assert list(ours.values) == (["mu_star"] if len(groups) == 2 else ["mu_star", "mu", "sigma"])
    for name, values in ours.values.items():
        # SALib assumes steps of two thirds, and these are of a half.
        np.testing.assert_allclose(values[:, 0], theirs[name] * 4 / 3, atol=1e-9)


@pytest.mark.parametrize(
    "law",
    [
        stats.norm(),
        stats.truncnorm(-5, 5),
        stats.uniform(),
        stats.beta(2, 40),
        stats.lognorm(1),
        stats.bernoulli(0.05),
    ],
)
def test_morris_ranks_by_strength_whatever_the_bounds(law):
    inputs = Inputs({"weaker": stats.norm(), "x": law, "stronger": stats.uniform(), "fixed": 1})
    slopes = np.array([1 / 1.5, 1 / law.std(), 1.5 * 12**0.5, 1])
    found = sensitivity(lambda x: x @ slopes, inputs, method="morris", rng=1)
    np.testing.assert_allclose(found.main.iloc[0] / 12**0.5, [1 / 1.5, 1, 1.5, 0], rtol=1e-3)
    np.testing.assert_allclose(found.tables["sigma"], 0, atol=1e-5)


def test_morris_refuses_an_input_that_it_never_moves():
    inputs = Inputs({"a": stats.norm(), "outage": stats.bernoulli(1e-3)})
    with pytest.raises(ValueError, match="rare values of 'outage'"):
        sensitivity(lambda x: x @ [1, 100], inputs, method="morris", rng=1)


@pytest.mark.filterwarnings("ignore:FAST confidence")
def test_fast_estimates_are_salibs():
    design = screening.fast_design(3, 513, np.random.default_rng(0))
    total, first, _ = screening.fast_curves(CountedModel(ishigami), ISHIGAMI_INPUTS, design)
    y = ishigami(np.pi * (2 * design.reshape(-1, 3) - 1))
    theirs = salib("analyze.fast").analyze(dict(PROBLEM), y, num_resamples=2)
    np.testing.assert_allclose([first[:, 0], total[:, 0]], [theirs["S1"], theirs["ST"]], atol=1e-6)


def test_pawn_and_delta_statistics_are_salibs():
    x = ISHIGAMI_INPUTS.sample(2000, rng=0)
    y = np.c_[ishigami(x), np.round(x[:, 0] + x[:, 1] / 2)]
    for ours, column in zip(given_data.pawn_statistic(x, y).T, y.T, strict=True):
        theirs = salib("analyze.pawn").analyze(dict(PROBLEM), x, column)["median"]
        np.testing.assert_allclose(ours, theirs, atol=4e-3)
    grid, edges = np.linspace(y[:, 0].min(), y[:, 0].max(), 100), np.linspace(0, 2000, 13)
    theirs = [salib("analyze.delta").calc_delta(y[:, 0], grid, column, edges) for column in x.T]
    np.testing.assert_allclose(given_data.delta_statistic(x, y)[:, 0], theirs, atol=5e-3)


@pytest.mark.parametrize(
    ("model", "inputs", "method", "index", "expected"),
    [
        (ishigami, ISHIGAMI_INPUTS, "sobol", "first", problems.ISHIGAMI_FIRST),
        (ishigami, ISHIGAMI_INPUTS, "Shapley", "shapley", problems.ISHIGAMI_SHAPLEY),
        (problems.g_function, uniform(5), "sobol", "total", problems.G_TOTAL),
        (problems.g_function, uniform(5), "FAST", "first", problems.G_FIRST),
    ],
)
def test_closed_form_indices(model, inputs, method, index, expected):
    found = sensitivity(model, inputs, method=method, samples=8192, rng=0)
    np.testing.assert_allclose(found.tables[index].iloc[0], expected, atol=0.012)


def test_shapley_intervals_cover_the_closed_form_with_random_orders():
    # Each of the products gives half of its variance to each factor, and the triple a third.
    def model(x):
        return x[:, 0] + 3 * x[:, 1] * x[:, 2] + 6 * x[:, 3] * x[:, 4] * x[:, 5] + x[:, 6]

    expected = np.array([1 / 3, 0.5, 0.5, 4 / 9, 4 / 9, 4 / 9, 1 / 3]) / 3
    covered = []
    for seed in range(12):
        found = sensitivity(model, uniform(7), method="shapley", samples=1024, rng=seed)
        low, high = found.interval()
        covered.append((low <= expected) & (expected <= high))
        assert found.shapley.iloc[0].sum() == pytest.approx(1)
    assert np.mean(covered) > 0.85
    assert found.margins["shapley"].max(axis=None) < 0.1


def test_shapley_effects_of_like_inputs_converge():
    names = [f"x{k}" for k in range(12)]
    inputs = Inputs(dict.fromkeys(names, stats.norm()), copula=GaussianCopula.uniform(names, 0.7))
    errors, covered = [], []
    for samples in (512, 8192):
        found = sensitivity(
            lambda x: x.sum(axis=1), inputs, method="shapley", samples=samples, rng=0
        )
        error = found.shapley.iloc[0] - 1 / 12
        errors.append(np.sqrt(np.mean(error**2)))
        covered += list(abs(error) <= found.margins["shapley"].iloc[0])
    assert errors[1] < min(errors[0] / 2.5, 0.005)
    assert np.mean(covered) > 0.85


def ranked(x):
    return np.c_[3 * x[:, 2] + x[:, 0], np.full(len(x), 1.05)]


@pytest.mark.parametrize("method", METHODS)
def test_every_method_is_seeded_ranks_inputs_and_marks_constants(method):
    state = np.random.get_state()[1].copy()  # noqa: NPY002
    found, again = (sensitivity(ranked, uniform(3), method=method, rng=0) for _ in range(2))
    pd.testing.assert_frame_equal(found.main, again.main, check_exact=True)
    assert list(found.main.iloc[0].sort_values().index) == ["x1", "x0", "x2"]
    assert found.dominant.tolist() == ["x2", "(constant)"]
    assert all(
        np.isfinite(table).all(axis=None) for table in (*found.tables.values(), *found.interval())
    )
    np.testing.assert_array_equal(np.random.get_state()[1], state)  # noqa: NPY002
    fit = PolynomialChaos(degree=1).fit(ranked, uniform(3), rng=0)
    np.testing.assert_allclose(sensitivity(fit, method=method, rng=0).main, found.main, atol=1e-3)


@pytest.mark.parametrize("method", METHODS)
def test_failed_runs_are_announced(method):
    def model(x):
        return np.where(x[:, :1] > 0.9, np.nan, ranked(x))

    if method == "fast":
        with pytest.raises(ValueError, match="needs them all"):
            sensitivity(model, uniform(3), method=method, rng=0)
        return
    with pytest.warns(SurrogateWarning, match="The model failed on"):
        found = sensitivity(model, uniform(3), method=method, rng=0)
    assert len(found.failed)
    assert np.all(found.failed[:, 0] > 0.9)
    assert found.dominant.iloc[0] == "x2"


def test_dependent_inputs_never_get_classical_indices():
    inputs, variance, _ = problems.correlated_sum(0.5)

    def model(x):
        return x.sum(axis=1)

    total = sensitivity(model, inputs, rng=0).total.iloc[0].to_dict()
    assert total == pytest.approx({"a": 1 / variance, "b+c": 1 - 1 / variance}, abs=0.01)
    for options in ({"by": "input"}, {"method": "morris"}, {"method": "fast"}):
        with pytest.raises(ValueError, match="b, c depend on each other"):
            sensitivity(model, inputs, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "sobel"}, "must be one of 'sobol'"),
        ({"samples": 10**8}, "Use samples=20000000 or fewer"),
        ({"method": "fast", "samples": 10}, "at least 65"),
    ],
)
def test_bad_requests_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        sensitivity(ranked, uniform(3), **options)
