import inspect

import pytest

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


def test_every_method_of_a_study_shows_its_arguments():
    for name, method in inspect.getmembers(resistor_study(), inspect.ismethod):
        signature = inspect.signature(method)
        assert not {"args", "study"} & set(signature.parameters), name
        assert signature.return_annotation is not inspect.Signature.empty, name
