"""Surrogates and moments judge controls that hunt as a run does. OpenDSS gives the states."""

import numpy as np
import pytest
from scipy import optimize, stats

import appf_uq as uq
from appf_uq.opendss import read_script
from appf_uq.samplers import SamplingWarning
from appf_uq.surrogates import PolynomialChaos, load
from tests.model.test_collapse import HUNTER, hunter_pu, hunter_study

pytestmark = pytest.mark.filterwarnings("ignore::appf_uq.base.doubts.Doubt")

QUICK = PolynomialChaos(validation=64)
CLOSES_PU = 116 * 60 / (12_470 / 3**0.5)


@pytest.fixture(scope="module")
def onset():
    """The demand above which the capacitor closes, only to open again."""
    return optimize.brentq(lambda factor: hunter_pu(factor, 0) - CLOSES_PU, 1, 5, xtol=1e-5)


def study_of(law, limits, **inputs):
    inputs = {"demand": uq.vary("load.a", law), **inputs}
    return uq.Study(read_script(HUNTER), inputs, limits=limits, start="base", threads=1)


@pytest.mark.parametrize("chance", [0.3, 0.008, 4e-4])
def test_a_surrogate_finds_the_risk_of_the_closed_state(onset, chance):
    law = stats.norm(onset - 0.1 * stats.norm.isf(chance), 0.1)
    assert hunter_pu(onset + 0.5, 1) > 1.005
    risk = study_of(law, (0.9, 1.005)).fit(rng=1).violations(samples=2**15)
    assert 0 < risk.ci_low < chance < risk.ci_high


@pytest.mark.parametrize("output", [None, "b.1"])
def test_a_saved_surrogate_judges_both_states_and_gives_the_worst(output, tmp_path):
    low_pu, high_pu = hunter_pu(4, 0), hunter_pu(4, 1)
    study_of(stats.uniform(3.99, 0.02), (0.9, 1.0)).fit(QUICK, output=output, rng=1).save(
        tmp_path / "s"
    )
    surrogate = load(tmp_path / "s")
    assert surrogate.mean()["b.1"] == pytest.approx(high_pu, abs=2e-5)
    extremes = surrogate.extremes(samples=256)
    assert extremes["min"].mean() == pytest.approx(low_pu, abs=2e-5)
    assert extremes["max"].mean() == pytest.approx(high_pu, abs=2e-5)
    for limit in {"lower": low_pu + 0.002}, {"upper": high_pu - 0.002}:
        assert surrogate.violations(**limit, samples=256).probability == 1


def test_the_extremes_are_those_of_all_states():
    study = study_of(stats.uniform(3.99, 0.02), (0.9, 1.1))
    surrogate = study.fit(
        QUICK, output=["lowest", "highest", lambda s: s.magnitude_pu[:, -1]], rng=1
    )
    states = [hunter_pu(4, 0), hunter_pu(4, 1)]
    np.testing.assert_allclose(surrogate([4.0])[0], [*states, np.mean(states)], atol=2e-5)


def test_a_surrogate_of_many_inputs_follows_them_too(onset):
    small = [f"New Load.s{k} bus1=b kv=12.47 kw=0.01 pf=.95" for k in range(45)]
    inputs = {
        "demand": uq.vary("load.a", stats.uniform(onset - 0.7, 1)),
        "small": uq.vary("load.s*", stats.uniform(0.5, 1), each=True),
    }
    feeder = read_script(HUNTER, commands=small)
    study = uq.Study(feeder, inputs, limits=(0.9, 1.005), start="base", threads=1)
    risk = study.fit(QUICK, samples=2048, rng=1).violations(samples=2048)
    assert risk.probability == pytest.approx(0.3, abs=0.02)


@pytest.mark.parametrize(("limits", "closed"), [((0.9, 1.0), 1), ((0.99, 1.1), 0)])
def test_moments_take_the_worst_state_and_say_so(limits, closed):
    study = hunter_study(limits)
    with pytest.warns(SamplingWarning) as caught:
        table = study.moments(samples=96, rng=1)
    assert ["never come to rest in 96 of 96" in str(each.message) for each in caught] == [True]
    assert table.loc["b.1", "mean_pu"] == pytest.approx(hunter_pu(4, closed), abs=2e-5)


def test_a_comparison_of_methods_takes_the_worst_state_too():
    found = hunter_study((0.9, 1.0)).compare("b.1", samplers=["srs"], samples=16, repeats=2, rng=1)
    assert found.reference["mean"] == pytest.approx(hunter_pu(4, 1), abs=2e-5)
