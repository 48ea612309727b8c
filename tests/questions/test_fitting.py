import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import appf_uq as uq
from appf_uq.cli import main
from appf_uq.samplers import Normal, Uniform
from appf_uq.surrogates import (
    Collocation,
    Expansion,
    PolynomialChaos,
    StochasticTesting,
    SurrogateWarning,
    load,
)
from tests.study.small_studies import RESISTOR, resistor_feeder

INPUTS = {
    "demand": uq.vary("load.*", Normal(0.8, 0.08)),
    "homes": uq.vary("load.homes_k*", Uniform(0.5, 1.5), each=True),
    "sun": uq.vary("pvsystem.*", stats.beta(4, 4)),
}


@pytest.fixture(scope="module")
def frozen():
    return uq.Study(uq.example_feeder(), INPUTS, controls="frozen", threads=1)


@pytest.fixture(scope="module")
def surrogate(frozen):
    return frozen.fit(PolynomialChaos(), samples=300, rng=1)


def test_a_frozen_surrogate_matches_opendss_and_knows_its_error(frozen, surrogate):
    x = frozen.inputs.sample(4000, rng=2)
    reference = frozen.replace(solver="opendss", tol_pu=1e-9)
    np.testing.assert_allclose(surrogate(x[:50]), reference(x[:50]), atol=2e-4)
    error = surrogate(x) - frozen.replace(tol_pu=1e-8)(x)
    assert 0.5 < surrogate.error.max() / np.sqrt(np.mean(error**2, axis=0)).max() < 2
    assert (surrogate.unit, surrogate.outputs) == ("pu", frozen.nodes)


def test_collocation_fits_a_study_too(frozen):
    x = frozen.inputs.sample(50, rng=2)
    np.testing.assert_allclose(frozen.fit(Collocation(), rng=1)(x), frozen(x), atol=2e-4)


def test_indices_from_coefficients_from_the_engine_and_as_causes_agree(frozen, surrogate):
    exact, sampled = surrogate.sobol(), frozen.sensitivity(method="sobol", samples=1024, rng=1)
    assert list(exact.total.columns) == list(sampled.total.columns) == list(INPUTS)
    assert tuple(exact.total.index) == tuple(sampled.total.index) == frozen.nodes
    assert tuple(surrogate.sobol(by="input").first.columns) == frozen.input_names
    varies = surrogate.std() > 1e-4
    assert ((exact.total - sampled.total).abs() <= sampled.margins["total"] + 1e-3)[varies].all(
        axis=None
    )
    shares = frozen.causes(rng=1).by_node[varies]
    np.testing.assert_allclose(shares, exact.first[varies], atol=0.05)
    np.testing.assert_allclose(shares.sum(axis=1), 1)


def test_causes_name_what_moves_each_limit_even_with_dependent_keys():
    inputs = {
        "demand": uq.vary("load.*", Normal(1, 0.15)),
        "one": uq.vary("load.homes_a1", Normal(1, 0.01)),
        "twin": uq.vary("load.homes_a2", Normal(1, 0.01)),
    }
    study = uq.Study(uq.example_feeder(), inputs, correlation={("demand", "twin"): 1.0}, threads=1)
    found = study.causes(rng=1)
    # A key that moves in step with another shares its effect equally.
    np.testing.assert_allclose(found.by_limit.loc["undervoltage"], [0.5, 0, 0.5], atol=0.03)
    assert "power flows" in found.method
    assert found.by_limit.equals(study.causes(rng=1).by_limit)


def test_a_study_whose_controls_stay_put_gets_a_plain_expansion():
    study = uq.Study(uq.example_feeder(), {"one": uq.vary("load.homes_a1", Uniform(0.999, 1.001))})
    assert isinstance(study.fit(PolynomialChaos(degree=1), rng=1), Expansion)


def test_neutral_nodes_never_count_as_violations(public_feeders):
    feeder = uq.read(next((public_feeders / "4Bus-OYOD-UnBal").glob("*.[dD][sS][sS]")))
    study = uq.Study(feeder, {"demand": uq.vary("load.*", Uniform(0.4, 0.5))})
    surrogate, judged = study.fit(rng=1), study.baseline.judged["magnitude_pu"]
    assert not judged.all()
    table = surrogate.violations(lower=2.0, samples=64).outputs
    np.testing.assert_array_equal(table["probability"][: len(judged)], judged)
    places = {place for check in study.criteria for place in check.places}
    assert set(surrogate.extremes(samples=64)["min_at"]) <= places


@pytest.mark.filterwarnings("ignore:The surrogate")
@pytest.mark.parametrize("controls", ["frozen", "acting"])
def test_a_delta_feeder_is_judged_between_phases_as_in_a_run(public_feeders, controls, tmp_path):
    feeder = uq.read(public_feeders / "37Bus" / "ieee37.dss")
    study = uq.Study(feeder, {"demand": uq.vary("load.*", Normal(0.7, 0.1))}, controls=controls)
    low_pu = study.solve([[0.7]]).line_to_line_pu.min()
    study = study.replace(limits=uq.Limits(low_pu=low_pu, high_pu=1.2))
    expected = study.run(4000, rng=1).risk(limit="undervoltage").value
    assert 0.1 < expected < 0.9
    study.fit(rng=1).save(tmp_path / "delta.npz")
    surrogate = load(tmp_path / "delta.npz")
    assert surrogate.outputs == study.nodes
    np.testing.assert_allclose(surrogate([[0.7]]), study([[0.7]]), atol=1e-3)
    for limits in ({}, {"lower": low_pu}, {"lower": dict.fromkeys(study.nodes, low_pu)}):
        found = surrogate.violations(samples=4096, **limits)
        assert found.probability == pytest.approx(expected, abs=0.02)


def test_each_voltage_class_is_judged_by_its_own_limits():
    study = uq.Study(uq.example_feeder(), INPUTS, controls="frozen")
    is_primary = study.feeder.base_v > 1000
    low_pu = study([study.inputs.mean])[0, is_primary].min()
    study = study.replace(limits=uq.Limits(low_pu=0.9, high_pu=1.2, primary_low_pu=low_pu))
    expected = study.run(4000, rng=1).risk(limit="undervoltage").value
    assert 0.1 < expected < 0.9
    found = study.fit(rng=1).violations(samples=4096)
    assert found.probability == pytest.approx(expected, abs=0.02)


def test_an_adaptive_grid_on_a_budget_does_not_swing_in_the_tails():
    inputs = {"demand": uq.vary("load.*", Normal(1, 0.15))}
    study = uq.Study(uq.example_feeder(), inputs, controls="frozen")
    levels = (np.arange(4000)[:, None] + 0.5) / 4000
    lowest = study(stats.norm(1, 0.15).ppf(levels)).min(axis=1)
    found = study.fit(Collocation(grid="adaptive"), output="lowest", samples=48, rng=3)
    assert found.std().iloc[0] == pytest.approx(lowest.std(), rel=0.05)


@pytest.mark.usefixtures("any_law")
def test_samples_without_a_solution_are_announced(frozen):
    inputs = {
        "demand": uq.vary("load.*", Uniform(0.5, 1.0)),
        "pf": uq.vary("load.mill:pf", Normal(0.9, 0.06)),
    }
    with warnings.catch_warnings(record=True, action="always") as caught:
        surrogate = frozen.replace(inputs=inputs).fit(PolynomialChaos(degree=2), rng=1)
    assert [w.category for w in caught] == [SurrogateWarning]
    assert len(surrogate.failed)
    assert np.all(surrogate.failed[:, 1] > 1)


@pytest.mark.parametrize("builder", [PolynomialChaos, "chaos"])
def test_something_else_than_a_builder_is_refused(frozen, builder):
    with pytest.raises(ValueError, match=r"such as PolynomialChaos\(\)"):
        frozen.fit(builder)


@pytest.mark.parametrize("controls", ["frozen", "acting"])
def test_any_output_is_fitted(frozen, controls):
    study = frozen.replace(controls=controls)
    solution = study.solve(x := study.inputs.sample(500, rng=2))
    chosen = ["Loss_kW", "t9.1", "line.t4", lambda s: abs(s.voltage_pu[:, -2:]) ** 2]
    fit = study.fit(PolynomialChaos(degree=2), output=chosen, rng=1)
    assert fit.outputs == ("loss_kw", "t9.1", "line.t4", "output[0]", "output[1]")
    columns = study.nodes.index("t9.1"), study.flow.branches.index("line.t4")
    truth = np.c_[
        solution.loss_kw,
        solution.magnitude_pu[:, columns[0]],
        solution.loading_pu[:, columns[1]],
        solution.magnitude_pu[:, -2:] ** 2,
    ]
    assert ((fit(x) - truth).std(axis=0) < 0.15 * truth.std(axis=0)).all()
    loadings = study.fit(PolynomialChaos(degree=2), output="loading_pu", rng=1)
    assert (loadings.outputs, loadings.unit) == (study.flow.branches, "pu")
    assert np.abs(loadings(x) - solution.loading_pu).mean() < 5e-3


def test_the_indices_of_a_total_are_those_of_its_closed_form():
    inputs = {"a": uq.vary("load.*", Uniform(0.5, 1.5)), "b": uq.vary("load.*", Normal(1, 0.1))}
    study = uq.Study(resistor_feeder(), inputs)
    found = study.sensitivity(output=lambda s: s.head_kw - s.loss_kw, rng=1)
    variance = (1 + 1 / 12) * 1.01 - 1
    assert found.first.iloc[0].tolist() == pytest.approx(
        [1 / 12 / variance, 0.01 / variance], abs=0.01
    )
    with pytest.raises(ValueError, match=r"loading_pu.*Did you mean 'loss_kw'"):
        study.fit(output="los_kw")


def test_a_study_file_names_other_outputs(tmp_path, capsys):
    (tmp_path / "wire.dss").write_text(RESISTOR)
    text = '[feeder]\nfile = "wire.dss"\n[sensitivity]\noutput = ["loss_kw", "lowest"]\n'
    (study := tmp_path / "study.toml").write_text(text)
    assert main(["run", str(study), "--samples", "64", "--out", str(tmp_path / "out")]) == 0
    assert "loss_kw: customers 0." in capsys.readouterr().out
    table = pd.read_csv(tmp_path / "out" / "output_sensitivity.csv", index_col=["output", "input"])
    assert table["first"]["lowest", "demand"] == pytest.approx(
        0.1**2 / (0.1**2 + 0.15**2), abs=0.02
    )
    study.write_text(text.replace("lowest", "lowst"))
    assert main(["check", str(study)]) == 2
    assert "line 4" in capsys.readouterr().err


@pytest.mark.filterwarnings("ignore:The adaptive grid stopped")
@pytest.mark.parametrize(
    ("controls", "laws", "builder"),
    [
        (
            "frozen",
            {
                "load.*": Uniform(0.7, 1.1),
                "pvsystem.*": Uniform(0.2, 0.8),
                "load.homes_*": Uniform(0.8, 1.2),
            },
            Collocation(grid="adaptive", rule="gauss"),
        ),
        ("acting", {"load.*": Normal(1, 0.1)}, StochasticTesting()),
    ],
)
@pytest.mark.slow
def test_a_close_fit_of_a_kink_with_the_wrong_deviation_is_not_trusted(controls, laws, builder):
    inputs = {f"x{k}": uq.vary(*pair) for k, pair in enumerate(laws.items())}
    study = uq.Study(uq.example_feeder(), inputs, controls=controls, threads=1)
    fit = study.fit(builder, output="lowest", samples=48, rng=1)
    true_std = study(study.inputs.sample(20_000, rng=1)).min(axis=1).std()
    with pytest.warns(SurrogateWarning, match="standard deviation may be off"):
        assert abs(fit.std().iloc[0] / true_std - 1) > 0.05
    assert fit.error.iloc[0] ** 2 < 0.05 * true_std**2
    assert not fit.trusted.iloc[0]
