"""A study's moments from few power flows, against quadrature."""

import numpy as np
import pytest
from scipy import stats

import appf_uq as uq
from appf_uq.samplers import SamplingWarning


@pytest.fixture(scope="module")
def study():
    return uq.Study(uq.example_feeder(), {"demand": uq.vary("load.*", stats.norm(1, 0.1))})


@pytest.mark.filterwarnings("error::appf_uq.samplers.SamplingWarning")
@pytest.mark.parametrize(
    ("method", "options", "flows", "error_pu"),
    [
        ("point-estimate", {}, 3, 2e-5),
        ("cumulants", {"below_pu": 0.98, "above_pu": 0.98}, 3, 5e-4),
        ("control-variates", {"samples": 500, "rng": 0}, 500, 1e-4),
    ],
)
def test_moments_with_frozen_controls(study, method, options, flows, error_pu):
    frozen = study.replace(controls="frozen")
    scores, weights = np.polynomial.hermite_e.hermegauss(7)
    voltages, weights = frozen(1 + 0.1 * scores[:, None]), weights / weights.sum()
    mean = weights @ voltages
    std = np.sqrt(weights @ (voltages - mean) ** 2)
    table = frozen.moments(method, **options)
    assert table.attrs["power_flows"] == flows
    assert table.mean_pu.to_numpy() == pytest.approx(mean, abs=error_pu)
    assert table.std_pu.to_numpy() == pytest.approx(std, abs=error_pu)
    if method == "cumulants":
        law = stats.norm(table.mean_pu, table.std_pu)
        assert table.q01_pu.to_numpy() == pytest.approx(law.ppf(0.01))
        assert table.chance_below.to_numpy() == pytest.approx(law.cdf(0.98))
        assert table.chance_above.to_numpy() == pytest.approx(law.sf(0.98))


def test_the_default_follows_moving_taps(study):
    voltages = study(stats.norm(1, 0.1).ppf((np.arange(4000)[:, None] + 0.5) / 4000))
    table = study.moments(rng=0)
    assert table.mean_pu.to_numpy() == pytest.approx(voltages.mean(axis=0), abs=5e-4)
    assert table.std_pu.to_numpy() == pytest.approx(voltages.std(axis=0), abs=5e-4)
    assert study.replace(controls="frozen").moments(scheme="2m").attrs["power_flows"] == 2


def test_moving_controls_and_wrong_options_are_pointed_out(study):
    with pytest.warns(SamplingWarning, match="Taps or capacitors move"):
        study.moments("point-estimate")
    calm = study.replace(inputs={"demand": uq.vary("load.*", stats.norm(1, 1e-4))})
    assert calm.moments("cumulants").attrs["power_flows"] == 3 + 64
    with pytest.warns(SamplingWarning, match="Controls moved in only 0"):
        calm.moments("control-variates", samples=100, rng=0)
    with pytest.raises(ValueError, match="no option 'samples'"):
        study.moments("cumulants", samples=100)


def test_limits_with_labels_are_read_by_them(study):
    frozen = study.replace(controls="frozen")
    table = frozen.moments("cumulants")
    limits = (table.mean_pu + table.std_pu)[::-1]
    found = frozen.moments("cumulants", below_pu=limits, above_pu=limits)[table.std_pu > 1e-4]
    assert found.chance_below.to_numpy() == pytest.approx(stats.norm.cdf(1))
    assert found.chance_above.to_numpy() == pytest.approx(stats.norm.sf(1))
