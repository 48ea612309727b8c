import pytest

import appf_uq as uq
from appf_uq.samplers import Normal

QUICK = {"samples": 256, "repeats": 10, "rng": 0}


@pytest.fixture(scope="module")
def study():
    inputs = {"demand": uq.vary("load.*", Normal(1, 0.1))}
    return uq.Study(uq.example_feeder(), inputs, controls="frozen", threads=1)


def test_the_lowest_voltage_by_default(study):
    found = study.compare(**QUICK)
    # The lowest voltage falls as demand rises, so their quantiles correspond.
    voltages = study.replace(solver="opendss")([[1.23263]])[0]
    assert found.reference["quantile"] == pytest.approx(
        voltages[study.feeder.topology.is_phase].min(), abs=2e-4
    )
    errors = found.table["mean"].xs(256, level="samples")
    assert errors["srs"] == pytest.approx(found.reference["std"] / 16, rel=0.5)
    assert max(errors["lhs"], errors["sobol"]) < errors["srs"] / 2
    assert "Lowest voltage" in str(found)


def test_other_outputs(study):
    options = QUICK | {"samplers": ["srs"], "repeats": 2}
    named = study.compare("Loss_kW", **options)
    assert named.reference["quantile"] == pytest.approx(study.solve([[1.23263]]).loss_kw[0], 0.01)
    assert study.compare(lambda s: s.loss_kw, **options).reference == pytest.approx(
        named.reference, rel=0.02
    )
    node = study.compare(study.nodes[-1], **options)
    assert node.reference["mean"] == pytest.approx(study([[1.0]])[0, -1], abs=1e-3)
    with pytest.raises(ValueError, match="not a node or one of"):
        study.compare("lowets")


def test_surrogates_by_name(study):
    found = study.compare(
        samplers=["chaos", "collocation", "low-rank"], samples=[64], repeats=2, rng=0
    )
    errors = found.table["std"].xs(64, level="samples")
    at_random = found.reference["std"] / (2 * 64) ** 0.5
    assert len(errors) == 3
    assert errors.max() < at_random
    with pytest.raises(ValueError, match=r"'kaos' is not one of .*chaos"):
        study.compare(samplers="kaos")
