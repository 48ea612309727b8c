"""Point estimates, cumulants and control variates against closed forms."""

import numpy as np
import pytest
from scipy import stats

from appf_uq import samplers, surrogates
from appf_uq.samplers import GaussianCopula, Inputs, Normal, SamplingWarning, Uniform

pytestmark = pytest.mark.filterwarnings("error")

GAMMAS = Inputs({"a": stats.gamma(20), "fixed": 0.0, "b": stats.gamma(30)})
NORMALS = Inputs({"a": Normal(), "b": Normal()})
METHODS = [
    samplers.point_estimate,
    lambda model, inputs: samplers.point_estimate(model, inputs, scheme="2m"),
    samplers.cumulants,
]


def total(x):
    return x.sum(axis=1)


class Counted:
    def __init__(self, model):
        self.model, self.runs = model, 0

    def __call__(self, x):
        self.runs += len(x)
        return self.model(x)


def pair(law, correlation):
    copula = GaussianCopula.uniform(["a", "b"], correlation, kind="normal")
    return Inputs({"a": law, "b": law}, copula=copula)


@pytest.mark.parametrize(("method", "runs"), list(zip(METHODS, (5, 4, 5), strict=True)))
def test_a_sum_of_gammas_has_the_moments_of_a_gamma(method, runs):
    found = method(model := Counted(total), GAMMAS)
    assert np.r_[found.mean, found.std, found.skewness] == pytest.approx([50, 50**0.5, 2 / 50**0.5])
    assert found.samples == model.runs == runs


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("correlation", [-0.5, 0.6, 1.0])
def test_correlated_normals(method, correlation):
    found = method(total, pair(Normal(1, 2), correlation))
    assert np.r_[found.mean, found.std**2] == pytest.approx([2, 8 + 8 * correlation])


@pytest.mark.parametrize("method", METHODS)
def test_correlated_lognormals(method):
    found = method(total, pair(stats.lognorm(0.3), 0.6))
    own, shared = np.expm1(0.09), np.expm1(0.6 * 0.09)
    third = 2 * own**2 * (own + 3) + 6 * shared * (shared + own * (shared + 2))
    assert found.mean == pytest.approx(2 * np.exp(0.045))
    assert found.std**2 == pytest.approx(2 * np.exp(0.09) * (own + shared), rel=2e-3)
    rel = 0.02 if method is samplers.cumulants else 0.25  # a point estimate has no cross moments
    assert found.skewness == pytest.approx(third / (2 * own + 2 * shared) ** 1.5, rel=rel)


def test_the_centre_makes_the_fourth_moment_exact():
    found = samplers.point_estimate(lambda x: x**4, Inputs({"a": stats.gamma(3)}))
    assert found.mean == pytest.approx(3 * 4 * 5 * 6)


def test_a_point_estimate_owns_up_to_its_limits():
    shares = Inputs(dict.fromkeys("abcde", Uniform(0, 1)))
    with pytest.warns(SamplingWarning, match="10 of 10 points lie outside"):
        samplers.point_estimate(total, shares, scheme="2m")
    with pytest.warns(SamplingWarning, match="negative variance"):
        found = samplers.point_estimate(lambda x: total((x - 0.5) ** 2), shares)
    assert np.isnan(found.std).all()


@pytest.mark.parametrize("method", METHODS)
def test_failed_points_and_heavy_tails_are_refused(method):
    with pytest.raises(ValueError, match="failed at 1 of the"):
        method(lambda x: np.where(x[:, 0] > 0.5, np.nan, 1.0), NORMALS)
    with pytest.raises(ValueError, match="'a' has tails too heavy"):
        method(total, Inputs({"a": stats.t(3)}))


def test_the_tails_are_those_of_a_gamma():
    found, law = samplers.cumulants(total, GAMMAS), stats.gamma(50)
    assert found.excess_kurtosis == pytest.approx(6 / 50)
    for level in 0.01, 0.99:  # a normal law is off by 1.4
        assert found.quantile(level) == pytest.approx(law.ppf(level), abs=0.01)
    assert found.below(law.ppf(0.02)) == pytest.approx(0.02, rel=0.08)  # normal: 0.028
    assert found.above(law.isf(0.01)) == pytest.approx(0.01, rel=0.08)


def test_cumulants_own_up_to_their_limits():
    skewed = samplers.cumulants(total, Inputs({"a": stats.gamma(0.3)}))
    with pytest.warns(SamplingWarning, match="Cornish-Fisher expansion is not monotone"):
        skewed.quantile(0.01)
    with pytest.warns(SamplingWarning, match="Gram-Charlier series is not monotone"):
        skewed.above(2)
    with pytest.warns(SamplingWarning, match="bend"):
        samplers.cumulants(lambda x: np.exp(total(x)), NORMALS)


def lognormal(x):
    return np.exp(0.03 * total(x))


def test_control_variates_cover_and_cut_the_error_tenfold():
    inputs, law = pair(Normal(), 0.5), stats.lognorm(0.03 * 3**0.5)
    runs = [samplers.control_variates(lognormal, inputs, 256, rng=seed) for seed in range(100)]
    assert sum(run.mean.ci_low <= law.mean() <= run.mean.ci_high for run in runs) >= 92
    error = np.sqrt(np.mean([(run.mean.value - law.mean()) ** 2 for run in runs]))
    assert error < law.std() / 256**0.5 / 10
    assert np.mean([run.mean.ci_high - run.mean.value for run in runs]) < 3 * error
    assert np.mean([run.std for run in runs]) == pytest.approx(law.std(), rel=0.005)
    assert np.mean([run.skewness for run in runs]) == pytest.approx(law.stats("s"), rel=0.1)


@pytest.mark.parametrize("control", [None, surrogates.PolynomialChaos(degree=2), total])
def test_the_runs_that_build_a_control_are_counted(control):
    model = Counted(lognormal)
    found = samplers.control_variates(model, NORMALS, 1000, control=control, rng=0)
    assert found.samples == model.runs == 1000
    assert found.mean.value == pytest.approx(np.exp(0.03**2), abs=1.5e-4)


def test_the_interval_holds_the_error_of_the_controls_own_mean():
    def step(x):
        return 1.0 * (total(x) > 0.3)

    mean = samplers.control_variates(step, NORMALS, control=step, rng=0).mean
    assert mean.ci_low < stats.norm.sf(0.3 / 2**0.5) < mean.ci_high


def test_failed_samples_do_not_bias_the_mean_of_the_others():
    def model(x):
        return np.where(x[:, 0] > 1.2, np.nan, x[:, 0])

    with pytest.warns(SamplingWarning, match="failed on"):
        found = samplers.control_variates(model, NORMALS, 4000, rng=0)
    assert found.mean.value == pytest.approx(stats.truncnorm(-np.inf, 1.2).mean(), abs=0.04)
    assert found.failed == pytest.approx(4000 * stats.norm.sf(1.2), rel=0.15)
    with pytest.raises(ValueError, match="control takes 5 runs"):
        samplers.control_variates(total, NORMALS, 60)
