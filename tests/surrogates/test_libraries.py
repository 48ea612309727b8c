"""chaospy's own objects go in, SALib's analysers run, and results go back to both."""

import pkgutil

import numpy as np
import pytest
import SALib.analyze
from matplotlib.figure import Figure
from SALib.analyze import sobol
from SALib.sample.sobol import sample
from scipy import stats

import appf_uq as uq
from appf_uq import surrogates
from appf_uq.samplers import GaussianCopula, Inputs, Normal, Uniform
from appf_uq.samplers.laws.chaospy_joints import chaospy
from appf_uq.surrogates import LowRank, PolynomialChaos, Regressor, sensitivity
from appf_uq.surrogates.indices.methods import METHODS

cp = chaospy()
MIXED = Inputs({"a": Normal(1, 0.2), "b": Uniform(0, 2), "c": stats.beta(2, 3)})
ISHIGAMI = Inputs({name: Uniform(-np.pi, np.pi) for name in "abc"})


def smooth(x):
    return np.exp(0.3 * x[:, 0] * x[:, 1]) + x[:, 2] ** 2


def ishigami(x):
    return np.sin(x[:, 0]) * (1 + 0.1 * x[:, 2] ** 4) + 7 * np.sin(x[:, 1]) ** 2


@pytest.mark.parametrize("with_expansion", [True, False])
def test_a_projection_is_chaospy_s_own(with_expansion):
    joint = MIXED.to_chaospy()
    expansion = cp.generate_expansion(3, joint)
    nodes, weights = cp.generate_quadrature(3, joint, rule="gaussian")
    theirs = cp.fit_quadrature(expansion, nodes, weights, smooth(nodes.T))
    builder = PolynomialChaos(
        expansion=expansion if with_expansion else None, quadrature=(nodes, weights)
    )
    ours, x = builder.fit(smooth, MIXED, rng=1), MIXED.sample(50, rng=2)
    np.testing.assert_allclose(ours.predict(x)[:, 0], theirs(*x.T), atol=1e-9)
    assert ours.samples == len(weights)
    assert ours.mean().item() == pytest.approx(cp.E(theirs, joint))


@pytest.mark.parametrize("kept", [slice(None), [0, 1, 2, 3, 5, 9, 12]])
def test_a_regression_keeps_to_the_given_expansion(kept):
    expansion = cp.generate_expansion(3, MIXED.to_chaospy(), cross_truncation=1.0)[kept]
    x = MIXED.sample(300, rng=1)
    theirs = cp.fit_regression(expansion, x.T, smooth(x))
    ours = PolynomialChaos(expansion=expansion).fit_data(x, smooth(x), MIXED, designed=True)
    assert len(ours.terms) == len(expansion)
    np.testing.assert_allclose(ours.predict(x)[:, 0], theirs(*x.T), atol=1e-8)


def test_a_sparse_grid_does_not_alias():
    joint = MIXED.to_chaospy()
    rule = cp.generate_quadrature(3, joint, rule="gaussian", sparse=True)

    def cubic(x):
        return x[:, 0] ** 3 + x[:, 1] * x[:, 2] ** 2

    fit, x = (
        PolynomialChaos(degree=3, quadrature=rule).fit(cubic, MIXED, rng=1),
        MIXED.sample(9, rng=2),
    )
    np.testing.assert_allclose(fit.predict(x)[:, 0], cubic(x), atol=1e-9)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (lambda: {"expansion": 3}, "must come from chaospy.generate_expansion"),
        (lambda: {"expansion": cp.monomial(2, dimensions=4)}, "only 3 inputs"),
        (lambda: {"quadrature": (np.zeros((2, 4)), np.ones(4))}, r"nodes of shape \(3, points\)"),
        (lambda: {"quadrature": cp.generate_quadrature(2, cp.Iid(cp.Normal(), 3))}, "no degree"),
        (
            lambda: {"degree": 4, "quadrature": cp.generate_quadrature(1, MIXED.to_chaospy())},
            "determine",
        ),
    ],
)
def test_what_does_not_suit_the_inputs_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        PolynomialChaos(**options()).fit(smooth, MIXED)


@pytest.mark.parametrize("builder", [LowRank(), Regressor(lambda x, y: smooth)])
def test_any_surrogate_goes_back_to_chaospy(builder):
    fit = builder.fit(smooth, MIXED, rng=1)
    with pytest.warns(UserWarning, match="The nearest one"):
        polynomial, joint = found = fit.to_chaospy()
    y = smooth(MIXED.sample(10**6, rng=2))
    assert cp.E(polynomial, joint).item() == pytest.approx(y.mean(), rel=1e-3)
    assert 0 < found.error.item() < 0.01 * y.std()


def test_every_analyser_of_salib_has_its_name():
    assert {module.name for module in pkgutil.iter_modules(SALib.analyze.__path__)} - {
        "common_args"
    } <= {*METHODS}


@pytest.mark.parametrize("method", METHODS)
def test_each_method_ranks_the_inputs_and_converts(method):
    inputs = Inputs({"a": Uniform(0, 1), "b": Normal(5, 1.2), "c": Uniform(3, 4)})
    found = sensitivity(
        lambda x: np.c_[x @ [1.5, 1, 0.02], 0 * x[:, 0]], inputs, method=method, rng=1
    )
    assert found.main.iloc[0].abs().idxmax() == "b"
    assert found.constant.tolist() == [False, True]
    theirs = found.to_salib(found.main.index[0])
    np.testing.assert_array_equal(next(iter(theirs.values())), found.main.iloc[0])
    assert len(theirs.to_df())


@pytest.mark.parametrize(
    ("method", "index"),
    [
        ("hdmr", "first"),
        ("enhanced_hdmr", "first"),
        ("rbd_fast", "first"),
        ("sobol_jansen", "total"),
        ("dgsm", "dgsm"),
    ],
)
def test_shares_of_a_linear_model(method, index):
    inputs = Inputs({"a": Normal(0, 1), "b": Normal(5, 2)})
    found = sensitivity(lambda x: 1e-3 * x.sum(axis=1), inputs, method=method, rng=1)
    np.testing.assert_allclose(found.tables[index].iloc[0], [0.2, 0.8], atol=0.07)


@pytest.mark.parametrize("sampled", [True, False])
def test_second_order_indices_have_salib_s_form(sampled, tmp_path):
    if sampled:
        found = sensitivity(ishigami, ISHIGAMI, samples=2**14, second_order=True, rng=1)
    else:
        found = PolynomialChaos().fit(ishigami, ISHIGAMI, rng=1).sobol()
    found.save(tmp_path / "s.npz")
    ours, problem = uq.load_result(tmp_path / "s.npz").to_salib(), ISHIGAMI.to_salib()
    theirs = sobol.analyze(problem, ishigami(sample(problem, 2**14, seed=1)), seed=1)
    assert ours.keys() == theirs.keys()
    for key in ("S1", "ST", "S2"):
        np.testing.assert_allclose(ours[key], theirs[key], atol=0.02)
    assert ours["S2"][0, 2] == pytest.approx(0.2437, abs=0.01)
    assert [table.shape for table in ours.to_df()] == [table.shape for table in theirs.to_df()]


@pytest.mark.parametrize("rho", [-0.5, 0.8])
def test_kucherenko_s_indices_have_their_closed_form(rho):
    laws = {"a": Normal(0, 1), "b": Normal(0, 1), "c": Normal(0, 2)}
    inputs = Inputs(laws, copula=GaussianCopula.uniform(["b", "c"], rho, kind="normal"))
    found = sensitivity(lambda x: x.sum(axis=1), inputs, method="kucherenko", rng=1)
    variance = 6 + 4 * rho
    first = np.array([1, (1 + 2 * rho) ** 2, (2 + rho) ** 2]) / variance
    total = np.array([1, 1 - rho**2, 4 * (1 - rho**2)]) / variance
    for name, truth in (("first", first), ("total", total)):
        error = abs(found.tables[name].iloc[0] - truth)
        assert np.all(error < np.minimum(2 * found.margins[name].iloc[0] + 1e-3, 0.02))


@pytest.fixture(scope="module")
def gamma():
    return PolynomialChaos(degree=1).fit(
        lambda x: x, Inputs({"g": stats.gamma(6)}), outputs=["y"], rng=1
    )


def test_a_surrogate_has_its_distribution(gamma):
    law, density = stats.gamma(6), gamma.density("Y")
    np.testing.assert_allclose(density, law.pdf(density.index), atol=2e-3)
    np.testing.assert_allclose(gamma.cdf("y", [-1, 3, 9, 99]), law.cdf([-1, 3, 9, 99]), atol=1e-3)
    assert gamma.skewness().item() == pytest.approx(2 / 6**0.5, abs=0.01)
    assert gamma.kurtosis().item() == pytest.approx(4, abs=0.05)


def test_figures_draw_into_given_axes(gamma):
    morris = sensitivity(ishigami, ISHIGAMI, method="morris", by="input", outputs=["y"], rng=1)
    drawings = {
        "Probability density": lambda ax: surrogates.plot_density(gamma, "y", lambda x: x, ax=ax),
        "σ, the spread of the effects": lambda ax: surrogates.plot_morris(morris, "y", ax=ax),
        "Output": lambda ax: surrogates.plot_bands(gamma, ax=ax),
        "RMS error of the worst output": lambda ax: surrogates.plot_convergence([gamma], ax=ax),
        "": lambda ax: surrogates.plot_indices(morris, ax=ax),
    }
    figure = Figure()
    for axes, (label, draw) in zip(figure.subplots(len(drawings)), drawings.items(), strict=True):
        assert draw(axes) is figure
        assert axes.has_data()
        assert axes.get_ylabel() == label
    with pytest.raises(ValueError, match="ax must be 2 of matplotlib's Axes"):
        surrogates.plot_against_truth(gamma, lambda x: x, ax=axes)


def test_chaospy_has_moments_under_a_copula():
    copula = GaussianCopula.uniform(["a", "b"], 0.6, kind="normal")
    inputs = Inputs({"a": Normal(1, 2), "b": Normal(-1, 3)}, copula=copula)
    fit = PolynomialChaos(degree=2).fit(lambda x: x[:, 0] * x[:, 1], inputs, rng=1)
    assert cp.E(*fit.to_chaospy()).item() == pytest.approx(-1 + 0.6 * 2 * 3, abs=0.005)


def test_an_hdmr_that_misses_much_is_not_trusted():
    inputs = uq.samplers.Inputs(dict.fromkeys("abc", uq.samplers.Uniform(-np.pi, np.pi)))

    def model(x):
        return np.c_[x[:, 0] + x[:, 1] ** 2, np.sin(x[:, 0]) + 7 * np.sin(2 * x[:, 1]) ** 2]

    found = uq.surrogates.sensitivity(model, inputs, method="enhanced_hdmr", samples=512, rng=1)
    assert found.trusted.tolist() == [True, False]
    assert found.unexplained.iloc[1] > 0.5
