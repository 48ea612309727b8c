"""Student's copula and those of other libraries, against SciPy and closed forms."""

import numpy as np
import openturns as ot
import pytest
from scipy import stats

import appf_uq as uq
from appf_uq import samplers, surrogates
from appf_uq.samplers import Inputs, Normal, StudentCopula, Uniform
from appf_uq.samplers.laws.chaospy_joints import chaospy

SHAPE = np.array([[1, 0.6, 0], [0.6, 1, 0], [0, 0, 1.0]])


def student(df=4, law=None):
    copula = StudentCopula.from_matrix(list("abc"), SHAPE, kind="normal", df=df)
    return Inputs(dict.fromkeys("abc", law or stats.t(df)), copula=copula)


def clayton(u, v):
    return (u**-2.0 + v**-2.0 - 1) ** -0.5


def gumbel(u, v):
    return np.exp(-np.hypot(np.log(u), np.log(v)))


def of_chaospy(name):
    cp = chaospy()
    return Inputs.from_chaospy(getattr(cp, name)(cp.J(cp.Uniform(), cp.Uniform()), 2.0))


def of_openturns(copula):
    return Inputs.from_openturns(ot.JointDistribution([ot.Uniform(0, 1)] * 2, copula))


@pytest.mark.parametrize("sampler", ["srs", "lhs", "sobol", "unit cube"])
def test_student_has_the_joint_tails_of_a_multivariate_t(sampler):
    inputs, count = student(), 2**16
    if sampler == "unit cube":
        x = inputs.from_unit_cube(np.random.default_rng(1).random((count, 3)))
    else:
        x = samplers.as_sampler(sampler).design(inputs, count, rng=1).draws(0, count).x
    for corner in ([-2, -2, 50], [-2, 50, -2], [1, 0, -1]):
        chance = stats.multivariate_t(shape=SHAPE, df=4, seed=1).cdf(corner, maxpts=10**5)
        assert np.mean((x < corner).all(axis=1)) == pytest.approx(
            chance, abs=4 * (chance / count) ** 0.5
        )


def test_student_s_rank_correlation_is_the_one_asked_for():
    copula = StudentCopula.uniform(list("abc"), 0.7, df=3)
    x = Inputs(dict.fromkeys("abc", Uniform()), copula=copula).sample(200_000, rng=1)
    assert np.corrcoef(x.T)[0, 2] == pytest.approx(0.7, abs=0.005)


@pytest.mark.parametrize(
    ("make", "cdf"),
    [
        (lambda: of_openturns(ot.ClaytonCopula(2)), clayton),
        (lambda: of_openturns(ot.GumbelCopula(2)), gumbel),
        (lambda: of_chaospy("Clayton"), clayton),
    ],
)
def test_a_library_s_copula_has_its_closed_form(make, cdf):
    x = samplers.Sobol().design(make(), 8192, rng=1).draws(0, 8192).x
    for corner in ((0.1, 0.1), (0.3, 0.8), (0.9, 0.9)):
        assert np.mean((x < corner).all(axis=1)) == pytest.approx(cdf(*corner), abs=0.005)


@pytest.mark.parametrize(
    ("law", "same"),
    [
        (ot.Gamma(2, 3), stats.gamma(2, scale=1 / 3)),
        (ot.Poisson(3), stats.poisson(3)),
        (ot.Normal(1, 2), stats.norm(1, 2)),
    ],
)
def test_marginals_of_openturns(law, same):
    marginal, levels = samplers.as_marginal(law), np.array([1e-6, 0.3, 0.9, 1 - 1e-6])
    np.testing.assert_allclose(marginal.ppf(levels), same.ppf(levels), rtol=1e-6)
    assert (marginal.mean(), marginal.std()) == pytest.approx((same.mean(), same.std()), rel=1e-4)


@pytest.mark.filterwarnings("ignore::appf_uq.samplers.SamplingWarning")
@pytest.mark.parametrize("sampler", ["importance", "subset"])
def test_a_rare_sum_of_student_inputs(sampler):
    spread, truth = np.sqrt(SHAPE.sum()), 1e-5
    limit = spread * stats.t(4).isf(truth)
    found = samplers.estimate_probability(
        lambda x: limit - x.sum(axis=1), student(), 20_000, sampler=sampler, rng=1
    )
    assert found.ci_low <= truth <= found.ci_high < 4 * truth


def test_shapley_effects_draw_from_the_right_conditionals():
    # For an elliptical law, E[Var(y | some)] is the Gaussian one times a constant.
    gaussian = samplers.GaussianCopula.from_matrix(list("abc"), SHAPE, kind="normal")
    normals = Inputs(dict.fromkeys("abc", Normal()), copula=gaussian)
    truth, found = (
        surrogates.sensitivity(
            lambda x: x @ [1, 2, 1], each, method="shapley", samples=2**14, rng=1
        )
        for each in (normals, student(8))
    )
    np.testing.assert_allclose(found.shapley, truth.shapley, atol=0.02)
    # Of y = u, the other input takes half of Var(E[u | v]).
    v, u = np.meshgrid(*2 * [(np.arange(1000) + 0.5) / 1000])
    explained = 12 * np.var(np.mean(1 - v**-3.0 * clayton(u, v) ** 3, axis=0))
    inputs = of_openturns(ot.ClaytonCopula(2))
    found = surrogates.sensitivity(lambda x: x[:, 0], inputs, method="shapley", rng=1)
    assert found.shapley.iloc[0, 1] == pytest.approx(explained / 2, abs=0.015)


@pytest.mark.parametrize(
    "make", [lambda: student(4, Uniform()), lambda: of_openturns(ot.ClaytonCopula(2))]
)
def test_a_surrogate_keeps_the_copula(make, tmp_path):
    def model(x):
        return (x[:, 0] - 0.5) ** 2 * (x[:, -1] - 0.7) ** 2

    inputs = make()
    surrogates.PolynomialChaos(degree=4).fit(model, inputs, rng=1).save(tmp_path / "s.npz")
    reopened, y = surrogates.load(tmp_path / "s.npz"), model(inputs.sample(400_000, rng=2))
    assert reopened.mean().item() == pytest.approx(y.mean(), rel=0.01)
    assert reopened.std().item() == pytest.approx(y.std(), rel=0.02)


@pytest.mark.parametrize(
    "copula",
    [StudentCopula.uniform(["a", "b"], 0.5, df=3), ot.ClaytonCopula(2), uq.Correlation(0.5, df=3)],
)
@pytest.mark.parametrize("within", [True, False])
def test_a_study_keeps_the_copula(copula, within, tmp_path):
    feeder, law = uq.example_feeder(), Normal(1, 0.2)
    first, second = feeder.loads[:2]
    if not within:
        inputs = {"a": uq.vary(first, law), "b": uq.vary(second, law)}
        study = uq.Study(feeder, inputs, correlation=copula).replace(controls="frozen")
    else:
        if isinstance(copula, StudentCopula):
            copula = StudentCopula.uniform([first, second], 0.5, df=3)
        study = uq.Study(
            feeder, {"k": uq.vary([first, second], law, each=True, correlation=copula)}
        )
    result = study.run(200, rng=1)
    assert "copula" in str(result.assumptions())
    result.save(tmp_path / "r.nc")
    for each in (study, uq.load_result(tmp_path / "r.nc").study):
        both_low = np.mean((each.inputs.sample(100_000, rng=1) < law.ppf(0.01)).all(axis=1))
        assert 0.003 < both_low < 0.008  # A Gaussian copula of 0.5 gives 0.0014.


def test_a_study_file_takes_df(tmp_path):
    tables = [
        f'[inputs.{key}]\nelements = "{pattern}"\n'
        'distribution = { type = "uniform", low = 0.5, high = 1 }'
        for key, pattern in (("a", "load.*"), ("b", "pvsystem.*"))
    ]
    dependence = '[dependence]\npairs = [["a", "b", 0.5]]\ndf = 3'
    (tmp_path / "s.toml").write_text("\n".join(["[feeder]\nexample = true", *tables, dependence]))
    x = uq.read_study(tmp_path / "s.toml").study.inputs.sample(100_000, rng=1)
    assert np.corrcoef(x.T)[0, 1] == pytest.approx(0.5, abs=0.01)
    assert np.mean((x < 0.505).all(axis=1)) > 0.003


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: StudentCopula.uniform(["a", "b"], 0.5, df=0), "df must be a number from 1"),
        (lambda: StudentCopula.uniform(["a", "b"], 0.5, df=4, kind="pearson"), "rank correlations"),
        (lambda: Inputs(dict.fromkeys("abc", 1.0), copula=ot.ClaytonCopula(2)), "joins 2 inputs"),
        (lambda: of_chaospy("Gumbel"), "not uniform in each input"),
        (lambda: Inputs({"a": ot.Normal(2)}), "use Inputs.from_openturns"),
        (lambda: Inputs({"a": 1.0}, copula=ot.Normal()), "is no copula"),
    ],
)
def test_mistakes_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_a_series_takes_a_student_copula_for_its_noise():
    law, tied = Normal(1, 0.1), uq.Correlation(0.5, df=3)
    noise = uq.noise("load.*", law, minutes=0, each=True, correlation=tied)
    series = uq.TimeSeries(uq.example_feeder(), {"habits": noise}, steps=24, step_minutes=60)
    plain = uq.noise("load.*", law, minutes=0, each=True, correlation=0.5)
    other = uq.TimeSeries(uq.example_feeder(), {"habits": plain}, steps=24, step_minutes=60)
    own, gaussian = (each.run(50, rng=1).scenarios()["min_pu"].mean() for each in (series, other))
    assert own != gaussian
    assert own == pytest.approx(gaussian, abs=2e-3)
