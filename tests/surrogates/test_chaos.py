import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from appf_uq.samplers import GaussianCopula, Inputs
from appf_uq.surrogates import PolynomialChaos, SurrogateWarning, sensitivity
from appf_uq.surrogates.polynomials.chaospy_export import chaospy
from tests.surrogates import problems
from tests.surrogates.problems import fresh_error, uniform


def smooth(x):
    return np.c_[np.exp(0.4 * x[:, 0] - 0.3 * x[:, 1]), np.cos(x.sum(axis=1))]


def kinked(x):
    return np.c_[np.abs(x[:, 0] - 0.2) + x[:, 1], np.maximum(x.sum(axis=1), 0.3), x[:, 2] > 0.4]


def never(x):
    raise AssertionError("the model must not run")


def test_coefficients_are_those_of_chaospys_regression():
    cp = chaospy()
    inputs = Inputs({"a": stats.norm(1, 0.5), "b": stats.beta(2, 3)})
    x = inputs.sample(80, rng=0)
    basis = cp.generate_expansion(3, cp.J(cp.Normal(1, 0.5), cp.Beta(2, 3)), normed=True)
    _, expected = cp.fit_regression(basis, x.T, smooth(x), retall=1)
    table = PolynomialChaos(degree=3).fit_data(x, smooth(x), inputs).coefficients
    for polynomial, row in zip(basis, expected, strict=True):
        degrees = zip(
            "ab", polynomial.exponents[np.flatnonzero(polynomial.coefficients)].max(0), strict=True
        )
        name = "*".join(f"p{k}({key})" for key, k in degrees if k) or "1"
        np.testing.assert_allclose(table[name], row, atol=1e-9)


@pytest.mark.parametrize("method", ["regression", "projection"])
def test_the_error_falls_geometrically_with_the_degree(method):
    fits = [
        PolynomialChaos(degree=k, method=method).fit(smooth, uniform(3), rng=0) for k in (2, 4, 6)
    ]
    errors = np.array([fresh_error(fit, smooth) for fit in fits])
    assert np.all(errors[1:] < errors[:-1] / 8)


def test_projection_gives_the_exact_hermite_coefficients():
    inputs = Inputs({"z": stats.norm()})
    fit = PolynomialChaos(degree=14, method="projection").fit(np.exp, inputs, rng=0)
    expected = np.sqrt(np.e / np.array([1, 1, 2, 6, 24]))
    np.testing.assert_allclose(fit.coefficients.iloc[0, :5], expected, rtol=1e-8)


def test_a_sparse_polynomial_is_recovered_from_fewer_samples_than_inputs():
    def model(x):
        return 2 + 3 * x[:, 7] + x[:, 7] * x[:, 50] ** 2 - 2 * x[:, 50] + x[:, 99] ** 3

    fit = PolynomialChaos().fit(model, uniform(120), samples=90, rng=0)
    assert len(fit.terms) == 6
    assert fresh_error(fit, model) < 1e-10


@given(st.integers(0, 1000), st.sampled_from([0.0, 0.6, 1.0]))
def test_any_quadratic_of_any_inputs_is_fitted_exactly(seed, correlation):
    laws = {"a": stats.gamma(2), "b": stats.beta(2, 2), "c": stats.randint(0, 2), "night": 0.0}
    inputs = Inputs(laws, copula=GaussianCopula.uniform(["a", "b"], correlation))
    matrix = np.random.default_rng(seed).normal(size=(4, 4))

    def model(x):
        return np.einsum("ni,ij,nj->n", x + 1, matrix, x)

    fit = PolynomialChaos(degree=2, validation=8).fit(model, inputs, rng=seed)
    x = inputs.sample(20, rng=seed)
    np.testing.assert_allclose(fit.predict(x)[:, 0], model(x), atol=1e-6)


def test_many_inputs_and_outputs_use_combinations_and_a_compressed_basis():
    model, inputs = problems.radial_voltages(100, 1500), uniform(100, 0.6, 1.4)
    fit = PolynomialChaos().fit(model, inputs, samples=400, rng=0, unit="pu")
    linear = PolynomialChaos(degree=1).fit(model, inputs, samples=400, rng=0)
    assert fresh_error(fit, model, 500).max() < fresh_error(linear, model, 500).max() / 10
    assert any("#" in term for term in fit.terms)
    few = PolynomialChaos(degree=2).fit(
        problems.radial_voltages(12, 1500), uniform(12, 0.6, 1.4), rng=0
    )
    assert len(few.loadings) < len(few.terms) / 2
    ratio = fresh_error(few, problems.radial_voltages(12, 1500), 500) / few.error
    assert ratio.between(0.6, 1.6).all()


@pytest.mark.parametrize("model", [smooth, kinked])
@pytest.mark.parametrize(
    "options", [{}, {"degree": 3}, {"validation": 0}, {"degree": 3, "validation": 0}]
)
def test_the_reported_error_is_within_a_factor_of_two_of_the_fresh_one(model, options):
    fit = PolynomialChaos(**options).fit(model, uniform(6), samples=300, rng=1)
    assert (fit.error / fresh_error(fit, model)).between(0.5, 2).all()
    assert (fit.max_error > fit.error).all()


def test_pure_noise_is_reported_as_error_and_not_fitted():
    rng = np.random.default_rng(0)
    fit = PolynomialChaos().fit_data(
        rng.uniform(-1, 1, (150, 10)), rng.normal(size=150), uniform(10), rng=0
    )
    assert len(fit.terms) <= 4
    assert 0.85 < fit.error.iloc[0] < 1.25


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.filterwarnings("ignore:The surrogate is too coarse")
def test_a_kinked_response_does_not_attract_exotic_terms(seed):
    fit = PolynomialChaos().fit(problems.g_function, uniform(5), samples=100, rng=seed)
    assert max(term.count("*") for term in fit.terms) <= 3
    assert fit.error.iloc[0] < 0.2 * fit.std().iloc[0]


def test_a_leading_input_multiplies_combinations_of_a_crowd():
    voltages, inputs = problems.radial_voltages(200, 40), uniform(201, 0.7, 1.3)

    def model(x):
        return voltages(x[:, :1] * x[:, 1:])

    fit = PolynomialChaos().fit(model, inputs, samples=600, rng=0, groups={"crowd": range(1, 201)})
    assert "p1(x0)*p1(#1)" in fit.terms
    sampled = sensitivity(model, inputs, groups={"crowd": range(1, 201)}, rng=0)
    np.testing.assert_allclose(fit.sobol().total["crowd"], sampled.total["crowd"], rtol=0.1)
    assert (fit.error < 1e-3 * fit.std()).all()


def test_a_kinked_output_does_not_mask_a_smooth_one():
    def model(x):
        return np.c_[x[:, 0] * x[:, 1] + 1e-3 * x[:, 2] ** 3, np.abs(x[:, 3] + x[:, 4])]

    fit = PolynomialChaos().fit(model, uniform(6), samples=150, rng=0)
    assert fresh_error(fit, model)[0] < 1e-10


def test_samples_double_until_the_tolerance_is_met():
    loose, tight = (
        PolynomialChaos(tolerance=t).fit(smooth, uniform(4), rng=0) for t in (1e-1, 1e-4)
    )
    assert loose.samples == 128 < tight.samples == tight.history["samples"].iloc[-1]
    assert tight.history["relative_error"].iloc[-1] <= 1e-4


def test_weighted_blocks_give_the_weighted_least_squares_solution():
    rng = np.random.default_rng(0)
    x, weights = rng.uniform(-1, 1, (7000, 3)), rng.exponential(1e-9, 7000)
    y, root = kinked(x), np.sqrt(weights)[:, None]
    expected = np.linalg.lstsq(np.c_[np.ones(7000), x] * root, y * root, rcond=None)[0]
    blocks = ((x[i : i + 333], y[i : i + 333], weights[i : i + 333]) for i in range(0, 7000, 333))
    fit = PolynomialChaos(degree=1).fit_blocks(blocks, uniform(3))
    assert fit.samples == 7000
    np.testing.assert_allclose(fit(x[:9]), np.c_[np.ones(9), x[:9]] @ expected, atol=1e-11)


def test_memory_does_not_grow_with_the_samples():
    def peak(samples):
        tracemalloc.start()
        PolynomialChaos(degree=1).fit(
            problems.radial_voltages(3, 200), uniform(3), samples=samples, rng=0
        )
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak

    assert peak(60_000) < 1.2 * peak(8000)


def test_a_table_is_read_by_its_column_names():
    x = uniform(2).sample(30, rng=0)
    table = pd.DataFrame({"X1": x[:, 1], "note": 0.0, "x0": x[:, 0]})
    fit = PolynomialChaos(degree=1).fit_data(table, 3 * x[:, 0], uniform(2))
    np.testing.assert_allclose(fit([0.5, 0.0]), [[1.5]])
    for named in ({"x1": 0.0, "X0": 0.5}, pd.Series({"x1": 0.0, "X0": 0.5})):
        np.testing.assert_allclose(fit(named), [[1.5]])
    with pytest.raises(ValueError, match="lacks x0"):
        fit(pd.Series({"x1": 0.0, "x2": 0.5}))
    y = pd.DataFrame({"B": x[:, 1], "a": x[:, 0]})
    fit = PolynomialChaos(degree=1).fit_data(x, y, uniform(2), outputs=["a", "b"])
    np.testing.assert_allclose(fit([0.5, 0.2]), [[0.5, 0.2]])
    swapped = Inputs({"x1": stats.uniform(-0.5, 1), "x0": stats.uniform(-0.5, 1)})
    assert sensitivity(fit, swapped, rng=0).dominant.tolist() == ["x0", "x1"]


@pytest.mark.parametrize("samples", [200, 6000])
def test_failed_samples_are_left_out_kept_and_announced(samples):
    def model(x):
        return np.where(x[:, :1] > 0.8, [np.nan, 1.0], x**2)

    with pytest.warns(SurrogateWarning, match=r"failed on \d+ of .*surrogate.failed"):
        fit = PolynomialChaos().fit(model, uniform(2), samples=samples, rng=0)
    assert np.all(fit.failed[:, 0] > 0.8)
    assert len(fit.failed) > samples - fit.samples == pytest.approx(0.1 * samples, rel=0.1)
    np.testing.assert_allclose(fit([0.5, -0.2]), [[0.25, 0.04]])
    with pytest.warns(SurrogateWarning, match="count in the probability of any violation"):
        alone, overlapping = (fit.violations(upper=[top, 2], samples=1024) for top in (2, 0.49))
    assert alone.ci_low < 0.1 < alone.ci_high
    assert alone.probability == pytest.approx(0.1, abs=0.025)
    assert overlapping.probability == pytest.approx(0.3, abs=0.01)


@pytest.mark.parametrize(
    ("options", "inputs", "samples", "message"),
    [
        ({"degree": 3}, 200, None, r"1,373,701 terms.*degree=1 \(201 terms\), or sparse=True"),
        ({"degree": 2}, 10, 50, "at least 67"),
        ({}, 7000, None, "Give samples=2000"),
        ({"degree": 5, "method": "projection"}, 10, None, r"Use degree=4 \("),
        ({}, 2, 10.5, "whole number"),
    ],
)
def test_a_fit_past_a_limit_is_refused_before_the_model_runs(options, inputs, samples, message):
    with pytest.raises(ValueError, match=message):
        PolynomialChaos(**options).fit(never, uniform(inputs), samples=samples)


@pytest.mark.parametrize(
    "options",
    [
        {"degree": -1},
        {"degree": 2.5},
        {"q": 0},
        {"method": "lars"},
        {"sparse": False},
        {"sampler": "x"},
    ],
)
def test_bad_options_are_refused(options):
    with pytest.raises(ValueError, match=r"must|needs"):
        PolynomialChaos(**options)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (lambda x: x.T, {}, "one row per sample"),
        (lambda x: x * 1j, {}, "complex"),
        (lambda x: x * np.nan, {}, "failed on all"),
        (lambda x: x, {"outputs": ["only"]}, "1 names, but the model has 2"),
        (never, {"groups": {"g": ["x0"], "h": ["X0"]}}, "in both 'g' and 'h'"),
        (never, {"groups": {"g": [2]}}, "columns from 0 to 1"),
        (never, {"groups": {"g": []}}, "must list"),
        (never, {"groups": {"g": ["x9"]}}, "no input 'x9'"),
    ],
)
def test_a_bad_model_or_name_gets_a_clear_error(model, options, message):
    with pytest.raises(ValueError, match=message):
        PolynomialChaos().fit(model, uniform(2), **options)


def test_projection_refuses_dependent_inputs():
    with pytest.raises(ValueError, match="b, c depend on each other"):
        PolynomialChaos(degree=1, method="projection").fit(never, problems.correlated_sum(0.5)[0])
