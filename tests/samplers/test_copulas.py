import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from appf_uq.samplers import (
    Empirical,
    GaussianCopula,
    Inputs,
    Mixture,
    Normal,
    SamplingWarning,
    Truncated,
    Uniform,
    as_sampler,
)


@pytest.mark.parametrize("sampler", ["srs", "lhs", "sobol"])
def test_unlike_correlated_marginals_keep_their_columns(sampler):
    laws = [
        stats.norm(10, 1),
        stats.beta(2, 5),
        stats.gamma(3, loc=20),
        stats.weibull_min(2, scale=7),
        stats.lognorm(0.4),
        stats.uniform(-5, 1),
        stats.triang(0.3, 100, 10),
        stats.expon(-30),
        stats.t(5, 50),
        stats.logistic(-100),
        stats.gumbel_r(200),
        stats.rayleigh(300),
        stats.laplace(400),
    ]
    names = [f"x{k}" for k in range(13)]  # as text, x10 sorts before x2
    order = np.random.default_rng(0).permutation(13)
    rank = 0.8 ** np.abs(np.arange(13)[:, None] - np.arange(13))
    copula = GaussianCopula.from_matrix(
        [names[k].upper() for k in order], rank[np.ix_(order, order)]
    )
    inputs = Inputs(dict(zip(names, laws, strict=True)), copula=copula)
    x = as_sampler(sampler).design(inputs, 8192, rng=1).draws().x
    assert inputs.names == tuple(names)
    for column, law in zip(x.T, laws, strict=True):
        assert stats.kstest(column, law.cdf).statistic < 0.02
    np.testing.assert_allclose(stats.spearmanr(x).statistic, rank, atol=0.04)


@pytest.mark.parametrize("pearson", [-0.3, 0.2, 0.9])
def test_pearson_matches_the_lognormal_closed_form(pearson):
    copula = GaussianCopula.uniform(["a", "b"], pearson, kind="pearson")
    inputs = Inputs({"a": stats.lognorm(1), "b": stats.lognorm(0.5)}, copula=copula)
    expected = np.log1p(pearson * np.sqrt(np.expm1(1) * np.expm1(0.25))) / 0.5
    assert inputs.normal_correlation()[0, 1] == pytest.approx(expected, abs=1e-5)


def test_pearson_is_matched_through_point_masses():
    laws = {"car": Mixture([0, Uniform(3, 7)], [0.7, 0.3]), "sun": Truncated(Normal(), 0)}
    inputs = Inputs(laws, copula=GaussianCopula.uniform(laws, 0.5, kind="pearson"))
    assert np.corrcoef(inputs.sample(100_000, rng=0).T)[0, 1] == pytest.approx(0.5, abs=0.01)


def test_an_unreachable_pearson_correlation_gives_the_range():
    copula = GaussianCopula.uniform(["a", "b"], -0.9, kind="pearson")
    with pytest.raises(ValueError, match=r"allow -0\.368 to 1\.000"):  # -1 / e
        Inputs(dict.fromkeys("ab", stats.lognorm(1)), copula=copula)


@pytest.mark.parametrize("sampler", ["srs", "lhs", "sobol"])
@pytest.mark.parametrize("kind", ["rank", "pearson"])
def test_perfect_correlation(sampler, kind):
    matrix = [[1, 1, -1], [1, 1, -1], [-1, -1, 1]]
    copula = GaussianCopula.from_matrix(list("abc"), matrix, kind=kind)
    inputs = Inputs(dict.fromkeys("abc", stats.beta(2, 2)), copula=copula)
    a, b, c = as_sampler(sampler).design(inputs, 500, rng=0).draws().x.T
    assert inputs.latent_size == 1
    np.testing.assert_array_equal(a, b)
    np.testing.assert_allclose(a, 1 - c, atol=1e-6)


def test_an_impossible_matrix_is_refused_or_repaired():
    matrix = [[1, 1, 0], [1, 1, 1], [0, 1, 1]]
    with pytest.raises(ValueError, match=r"positive semi-definite.*-0\.414.*repair=True"):
        GaussianCopula.from_matrix(list("abc"), matrix)
    with pytest.warns(SamplingWarning, match=r"from 1\.000 to 0\.761"):
        repaired = GaussianCopula.from_matrix(list("abc"), matrix, repair=True)
    # The example of Higham, "Computing the nearest correlation matrix" (2002).
    np.testing.assert_allclose(repaired.normal_correlation()[0], [1, 0.7607, 0.1573], atol=1e-4)


@given(st.integers(2, 12), st.integers(1, 14), st.integers(0, 99))
def test_factors_reproduce_any_valid_matrix(size, rank, seed):
    loadings = np.random.default_rng(seed).normal(size=(size, rank))
    loadings /= np.linalg.norm(loadings, axis=1, keepdims=True)
    names, matrix = [f"x{k}" for k in range(size)], loadings @ loadings.T
    copula = GaussianCopula.from_matrix(names, matrix, kind="normal")
    inputs = Inputs(dict.fromkeys(names, Normal()), copula=copula)
    mapping = inputs.from_latent(np.eye(inputs.latent_size))
    np.testing.assert_allclose(mapping.T @ mapping, matrix, atol=1e-6)


@pytest.mark.parametrize("between", [0.0, 0.2, -0.1])
def test_groups(between):
    groups = [["a", "c"], ["b", "d", "e"]]
    copula = GaussianCopula.from_groups(groups, [0.8, 0.5], between=between)
    inputs = Inputs(dict.fromkeys("abcdef", Uniform()), copula=copula)
    rank = np.corrcoef(inputs.sample(40_000, rng=0).T)
    np.testing.assert_allclose(rank[[0, 1, 0, 0], [2, 4, 1, 5]], [0.8, 0.5, between, 0], atol=0.015)
    joined = ((0, 1, 2, 3, 4),) if between else ((0, 2), (1, 3, 4))
    assert inputs.independent_groups == (*joined, (5,))


def test_distance_and_its_tolerance():
    places = np.random.default_rng(0).random((150, 2))
    names = [f"bus{k}" for k in range(150)]
    expected = 0.2 + 0.8 * np.exp(-np.linalg.norm(places[:, None] - places, axis=2) / 2)
    by_name = dict(zip(names[::-1], places[::-1], strict=True))
    exact = GaussianCopula.from_distance(names, by_name, length=2, floor=0.2)
    rough = GaussianCopula.from_distance(names, places, length=2, floor=0.2, tolerance=0.02)
    np.testing.assert_allclose(exact.normal_correlation(), expected, atol=1e-9)
    assert 1e-3 < np.abs(rough.normal_correlation() - expected).max() <= 0.02


def test_one_correlation_for_thousands_of_inputs_is_one_factor():
    names = [f"x{k}" for k in range(5000)]
    inputs = Inputs(dict.fromkeys(names, Normal()), copula=GaussianCopula.uniform(names, 0.5))
    assert inputs.latent_size == 5001
    assert len(pickle.dumps(inputs)) < 10**6


def test_a_labelled_matrix_is_read_by_its_labels():
    entries = [[1, 0.1, 0.2], [0.1, 1, 0.3], [0.2, 0.3, 1]]
    table = pd.DataFrame(entries, index=list("CBA"), columns=list("CBA"))
    copula = GaussianCopula.from_matrix(list("abc"), table, kind="normal")
    np.testing.assert_allclose(copula.normal_correlation()[0], [1, 0.3, 0.2])


def test_a_fit_recovers_the_copula_despite_gaps_and_nights():
    scores = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.7], [0.7, 1]], 6000)
    sun, load = np.maximum(scores[:, 0] - 0.5, 0), np.exp(scores[:, 1])
    load[::7] = np.nan
    inputs = Inputs.fit({"sun": sun, "load": load, "stuck": np.ones(6000)})
    assert inputs.normal_correlation()[0] == pytest.approx([1, 0.7, 0], abs=0.025)
    assert isinstance(inputs.marginals[0], Empirical)
    assert np.mean(inputs.sample(20_000, rng=0)[:, 0] == 0) == pytest.approx(0.69, abs=0.02)


@pytest.mark.parametrize(
    ("copula", "message"),
    [
        (lambda: GaussianCopula.from_matrix(["a", "b"], [[1, 0.5], [0.4, 1]]), "symmetric"),
        (lambda: GaussianCopula.from_matrix(["a", "b"], [[1, 50], [50, 1]]), "between -1 and 1"),
        (lambda: GaussianCopula.from_matrix(["a", "b"], np.eye(3)), "2 names"),
        (lambda: GaussianCopula.uniform(["a", "b", "load"], -0.9), "cannot all"),
        (lambda: GaussianCopula.uniform(["a", "laod"], 0.5), "did you mean 'load'"),
        (lambda: [GaussianCopula.uniform(["a", "b"], 0.5)] * 2, "two copulas"),
        (lambda: np.eye(3), "from_matrix"),
    ],
)
def test_bad_dependence_is_refused(copula, message):
    with pytest.raises(ValueError, match=message):
        Inputs(dict.fromkeys(["a", "b", "load"], Normal()), copula=copula())


def test_labelled_tables_are_read_by_their_names():
    names, matrix = ["a", "b", "c"], np.array([[1, 0.1, 0.2], [0.1, 1, 0.3], [0.2, 0.3, 1]])
    table = pd.DataFrame(matrix, names, names).iloc[[2, 0, 1], [2, 0, 1]].rename(str.upper)
    for form in (table, table.to_dict(), table.set_axis(range(3), axis=1), table.iloc[::-1]):
        found = GaussianCopula.from_matrix(names, form, kind="normal")
        np.testing.assert_allclose(found.normal_correlation(), matrix)
    with pytest.raises(ValueError, match="in its rows, lacks c"):
        GaussianCopula.from_matrix(names, table.rename({"C": "d"}))
    places = pd.DataFrame({"km": [3.0, 0.0, 1.0]}, ["C", "a", "b"])
    found = GaussianCopula.from_distance(names, places, length=1)
    np.testing.assert_allclose(found.normal_correlation()[0], np.exp([0, -1, -3]))
    inputs, swapped = Inputs({"a": stats.norm(10), "b": stats.norm()}), {"B": [0.5], "a": [0.0]}
    for values in (inputs.from_scores, inputs.from_latent):
        np.testing.assert_allclose(values(pd.DataFrame(swapped)), [[10, 0.5]], atol=1e-5)
    with pytest.raises(ValueError, match="lacks b"):
        inputs.from_unit_cube(pd.DataFrame({"a": [0.5], "z": [0.5]}))
