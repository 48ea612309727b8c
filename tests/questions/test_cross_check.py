import inspect
from dataclasses import replace

import pytest
from scipy import stats

import appf_uq as uq
from appf_uq.samplers import Uniform
from appf_uq.surrogates import PolynomialChaos
from tests.study.small_studies import resistor_feeder, resistor_study


def two_factors(first, second):
    widths = {"a": first, "b": second}
    inputs = {key: uq.vary("load.*", Uniform(1 - w, 1 + w)) for key, w in widths.items()}
    return uq.Study(resistor_feeder(), inputs)


def test_salib_confirms_a_right_surrogate_and_exposes_a_wrong_one():
    study = two_factors(0.02, 0.01)
    surrogate = study.fit(PolynomialChaos(degree=2), rng=1)
    right = study.cross_check(surrogate, rng=2).loc["home.1"]
    assert right["agree"].all()
    assert list(right["salib"]) == pytest.approx([0.8, 0.8, 0.2, 0.2], abs=0.01)
    assert not two_factors(0.01, 0.02).cross_check(surrogate, rng=2).loc["home.1", "agree"].any()
    with pytest.raises(ValueError, match="a surrogate of this study"):
        resistor_study().cross_check(surrogate)


@pytest.mark.filterwarnings("ignore:The surrogate is too coarse")
def test_a_large_error_does_not_excuse_wrong_indices():
    """The load is a·b. A plane finds a alone, although b has a part in most of the variance."""
    laws = {"a": Uniform(-0.1, 0.1), "b": Uniform(-2, 4)}
    study = uq.Study(resistor_feeder(), {key: uq.vary("load.*", law) for key, law in laws.items()})
    checked = study.cross_check(study.fit(PolynomialChaos(degree=1), samples=500, rng=1), rng=1)
    row = checked.loc["home.1", "b", "total"]
    assert row["salib"] == pytest.approx(3 / 4, abs=0.02)  # Var b / E b²
    assert row["tolerance"] < 0.1
    assert not row["agree"]
    assert not checked.loc["home.1", "trusted"].any()


def test_luck_does_not_condemn_a_right_surrogate():
    """Most first looks meet no outage at all, and so give it the index 0 ± 0."""
    laws = {"a": Uniform(0.9, 1.1), "on": stats.bernoulli(0.998)}
    study = uq.Study(resistor_feeder(), {key: uq.vary("load.*", law) for key, law in laws.items()})
    surrogate = study.fit(PolynomialChaos(degree=2), samples=8000, rng=1)
    for seed in range(5):
        assert study.cross_check(surrogate, samples=128, rng=seed)["agree"].all()


def test_a_surrogate_with_taps_brings_margins_of_its_own():
    laws = {"load.*": Uniform(0.7, 1.3), "pvsystem.*": Uniform(0, 1)}
    study = uq.Study(uq.example_feeder(), {key[0]: uq.vary(key, law) for key, law in laws.items()})
    checked = study.cross_check(study.fit(rng=1), rng=1)
    assert checked["agree"].all()
    assert checked["surrogate_margin"].max() > 0.01


def test_wide_margins_of_its_own_do_not_excuse_a_surrogate(monkeypatch):
    surrogate = two_factors(0.02, 0.01).fit(PolynomialChaos(degree=2), rng=1)
    found = surrogate.sobol()
    wide = replace(found, margins={name: each + 1 for name, each in found.margins.items()})
    monkeypatch.setattr(surrogate, "sobol", lambda: wide)
    assert not two_factors(0.01, 0.02).cross_check(surrogate, rng=2).loc["home.1", "agree"].any()


def test_every_method_of_a_study_shows_its_arguments():
    for name, method in inspect.getmembers(resistor_study(), inspect.ismethod):
        signature = inspect.signature(method)
        assert not {"args", "study"} & set(signature.parameters), name
        assert signature.return_annotation is not inspect.Signature.empty, name
