import numpy as np
import pytest
from scipy import special

from appf_uq.samplers import Inputs, Normal, Sobol, compare_samplers

INPUTS = Inputs(dict.fromkeys("abcd", Normal()))
EXACT = {"mean": 0, "std": 1, "quantile": special.ndtri(0.999), "probability": 0.001}


def model(x):
    return x.sum(axis=1) / 2


@pytest.fixture(scope="module")
def comparison():
    return compare_samplers(model, INPUTS, level=0.999, repeats=30, reference=EXACT, rng=0)


def test_errors_and_rates_follow_the_theory(comparison):
    srs = comparison.table.loc["srs", 4096]
    assert srs["mean"] == pytest.approx(4096**-0.5, rel=0.3)
    assert srs["std"] == pytest.approx(8192**-0.5, rel=0.3)
    assert srs["probability"] == pytest.approx((0.001 / 4096) ** 0.5, rel=0.3)
    assert comparison.rates.loc["srs", "mean"] == pytest.approx(0.5, abs=0.15)
    assert comparison.rates.loc["sobol", "mean"] == pytest.approx(1, abs=0.2)
    assert comparison.table.loc[("importance", 4096), "probability"] < srs["probability"] / 5


def test_the_recommendation_weighs_error_and_time(comparison):
    comparison.table["seconds"] = 1.0
    assert "Use importance for the 99.9% quantile" in comparison.recommendation
    assert "Use srs" not in str(comparison)
    comparison.table.loc["srs", "seconds"] = 1e-9
    assert comparison.recommendation.startswith("Use srs for the mean")


def test_the_plot_has_every_sampler_in_every_panel(comparison):
    assert [len(panel.lines) for panel in comparison.plot().axes] == [4] * 8


def test_costs_are_equal_and_the_reference_is_computed():
    runs = []
    found = compare_samplers(
        lambda x: runs.append(len(x)) or model(x),
        INPUTS,
        samplers={"points": Sobol(), "aimed": "importance"},
        samples=[2048],
        repeats=2,
        level=0.01,
        rng=0,
    )
    assert sum(runs) == 32 * 2048 + 2 * 3 * 2048
    assert list(found.reference.values()) == pytest.approx([0, 1, -2.326, 0.01], abs=0.02)
    assert np.isnan(found.rates.to_numpy()).all()


def test_several_outputs_are_refused():
    with pytest.raises(ValueError, match="one output"):
        compare_samplers(lambda x: x, INPUTS)
