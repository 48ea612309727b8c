from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import special
from scipy.stats import qmc

from appf_uq.samplers import Inputs, Normal, Sobol, Uniform, compare_samplers
from appf_uq.samplers.comparing.error_rates import rate_interval, rms_interval
from appf_uq.surrogates import PolynomialChaos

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
    assert sum(runs) == 32 * 2048 + 3 * 2 * 2048  # Sobol points run whole, and in replicates
    assert found.table["runs"].tolist() == [2048, 2048]
    assert list(found.reference.values()) == pytest.approx([0, 1, -2.326, 0.01], abs=0.02)
    assert np.isnan(found.rates.to_numpy()).all()


def test_several_outputs_are_refused():
    with pytest.raises(ValueError, match="one output"):
        compare_samplers(lambda x: x, INPUTS)


def test_designs_are_whole_and_the_cost_of_intervals_is_apart():
    line = Inputs({"u": Uniform(0, 1)})
    found = compare_samplers(
        lambda x: x, line, samplers=["srs", "lhs"], samples=[256], repeats=40, rng=0,
        reference={"mean": 0.5, "std": 12**-0.5, "quantile": 0.99, "probability": 0.01},
    )  # fmt: skip
    # One sample in each of n strata errs by n**-1.5 / sqrt(12): 16 times more in 16 replicates.
    lhs = found.table.loc["lhs", 256]
    assert lhs["mean_low"] < 256**-1.5 / 12**0.5 < lhs["mean_high"] < 2 * lhs["mean_low"]
    assert found.interval_cost["mean"].to_dict() == {("lhs", 256): pytest.approx(16, rel=0.35)}


def test_intervals_on_errors_and_rates_cover_95_percent():
    runs = np.array([16, 64, 256])
    errors = np.random.default_rng(0).normal(size=(20, 500, 3)) * runs**-0.75
    _, low, high = rms_interval(errors) * runs**0.75
    assert 0.93 < np.mean((low < 1) & (high > 1)) < 0.98
    _, low, high = np.transpose([rate_interval(runs, each) for each in errors.swapaxes(0, 1)])
    assert 0.93 < np.mean((low < 0.75) & (high > 0.75)) < 0.985


def test_the_reference_states_its_own_error():
    noise = np.random.default_rng(0)
    found = compare_samplers(
        lambda x: noise.normal(size=len(x)), INPUTS, samplers="srs", samples=[128], repeats=2, rng=0
    )
    assert found.reference_error["mean"] == pytest.approx(4096**-0.5, rel=0.5)


class AtTheMean:
    def __init__(self, runs):
        self.runs = runs

    def estimate(self, model, inputs, budget, tail, rng):
        return {"mean": model(np.tile(inputs.mean, (self.runs, 1)))[0] + 1e-3}


@pytest.fixture(scope="module")
def mixed():
    entries = {
        "halton": qmc.Halton,
        "[a_b] & 5% \\x": AtTheMean(3),
        "greedy": AtTheMean(100),
        "chaos": PolynomialChaos(degree=1, validation=8),
    }
    options = {"samples": [32, 64], "repeats": 2, "level": 0.999, "reference": EXACT, "rng": 0}
    return compare_samplers(model, INPUTS, samplers=entries, output="$x^2$", **options)


def test_other_methods_give_what_they_can_within_the_budget(mixed):
    own, chaos = mixed.table.loc["[a_b] & 5% \\x", 64], mixed.table.loc["chaos", 64]
    assert own[["runs", "mean", "mean_high"]].tolist() == pytest.approx([3, 1e-3, 1e-3])
    assert np.isnan(own["std"])
    assert chaos[["runs", "mean", "std"]].tolist() == pytest.approx([64, 0, 0], abs=1e-6)
    assert chaos["probability"] < 3e-4
    assert "greedy" not in mixed.table.index
    assert "greedy is left out at 64 runs: it needs at least 100." in str(mixed)


def test_more_time_does_not_shrink_a_bias_and_a_late_answer_does_not_count(mixed):
    mixed.table["seconds"] = [1, 2, 1e-6, 1e-6, 3, 3]
    assert mixed.gains["mean"].iloc[1] == pytest.approx(mixed.table["mean"].iloc[1] / 1e-3)
    assert mixed.gains.loc["chaos"].isna().all()
    assert "chaos" not in mixed.recommendation


def test_no_gain_is_claimed_beyond_what_the_reference_resolves(mixed):
    mixed.table["seconds"] = 1.0
    doubted = replace(mixed, reference_error=dict.fromkeys(EXACT, 1e-4))
    halton = mixed.table.loc[("halton", 64), "mean"]
    assert doubted.gains.loc["chaos", "mean"] == pytest.approx(halton / 1e-4)


def test_latex_escapes_the_user_s_text(mixed):
    text = mixed.to_latex()
    assert r"]{\$x\textasciicircum{}2\$. " in text
    assert r"{[}a\_b] \& 5\% \textbackslash{}x & 64 & 3 & " in text
    assert r"1.0 (1.0, 1.0)$\times10^{-3}$ & -- & -- & -- \\" in text


def test_latex_names_its_packages_and_stands_in_for_letters_that_pdflatex_lacks(mixed):
    text = replace(mixed, output="Zu\u0308rich--σ 变").to_latex()
    assert text.startswith(r"% Needs \usepackage{booktabs,graphicx}.")
    assert "{Zürich-{}-σ 变. " in text
    assert r"u8:\detokenize{σ}\endcsname{$\sigma$}\fi" in text
    assert r"u8:\detokenize{变}\endcsname{{[U+53D8]}}\fi" in text


def test_a_latex_table_that_is_longer_than_a_page_continues(mixed):
    index = pd.MultiIndex.from_product([["halton"], range(32, 82)], names=mixed.table.index.names)
    text = replace(mixed, table=mixed.table.iloc[[0] * 50].set_axis(index)).to_latex()
    first, second = text.split(r"\end{table*}")[:2]
    assert (first.count("halton &"), second.count("halton &")) == (42, 8)
    assert "Continued." in second


def test_a_model_s_own_error_is_not_taken_for_a_method_s_refusal():
    entries = {"good": AtTheMean(1), "bad": AtTheMean(2)}
    with pytest.raises(ValueError, match="reshape"):
        compare_samplers(lambda x: x[:, 0].reshape(1), INPUTS, samplers=entries, reference=EXACT)


@pytest.mark.parametrize("side", [1, -1])
def test_the_methods_that_are_exact_for_a_plane_show_no_error(side):
    exact, level = EXACT | {"quantile": side * EXACT["quantile"]}, 0.5 + side * 0.499
    names = ["point-estimate", "point-estimate-2m", "cumulants", "control-variates"]
    options = {"samples": [128], "repeats": 2, "level": level, "reference": exact, "rng": 0}
    table = compare_samplers(model, INPUTS, samplers=names, **options).table
    assert table["runs"].tolist() == [9, 8, 9, 128]
    assert (table["mean"] < 1e-6).all()
    assert (table["std"] < [1e-6, 1e-6, 1e-6, 0.01]).all()
    assert (table.loc["cumulants", ["quantile", "probability"]] < 1e-6).all(axis=None)


def test_subset_simulation_finds_what_plain_samples_would_miss():
    exact = EXACT | {"quantile": special.ndtri(1e-5), "probability": 1e-5}
    options = {"samples": [8192], "repeats": 3, "level": 1e-5, "reference": exact, "rng": 0}
    table = compare_samplers(model, INPUTS, samplers="subset", **options).table
    assert table["probability"].item() < 0.6e-5
