"""Distributions, angles and flows of a study, and fits that follow its taps."""

import numpy as np
import opendssdirect
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats

import appf_uq as uq
from appf_uq import report, surrogates
from appf_uq.cli import main
from appf_uq.samplers.laws.chaospy_joints import chaospy
from appf_uq.surrogates import Collocation, PolynomialChaos, StochasticTesting


@pytest.fixture(scope="module")
def study():
    inputs = {
        "demand": uq.vary("load.*", stats.lognorm(0.15)),
        "sun": uq.vary("pvsystem.*", stats.beta(2, 2)),
    }
    return uq.Study(uq.example_feeder(), inputs, controls="frozen")


@pytest.mark.parametrize("sampler", ["lhs", "importance"])
def test_a_run_has_the_distribution_of_its_samples(study, sampler):
    result, node = study.run(40_000, sampler=sampler, rng=1), study.nodes[-1]
    solution = study.solve(study.inputs.sample(100_000, rng=2))
    for place, of, y in (
        (node, "voltage", solution.magnitude_pu[:, -1]),
        ("loss_kw", "totals", solution.loss_kw),
    ):
        levels = np.array([0.05, 0.5, 0.9])
        np.testing.assert_allclose(result.cdf(place, np.quantile(y, levels)), levels, atol=0.015)
        density = result.density(place.upper())
        assert density.sum() * np.diff(density.index)[0] == pytest.approx(1)
        assert result.skewness(of)[place] == pytest.approx(stats.skew(y), abs=0.1)
        assert result.kurtosis(of)[place] == pytest.approx(stats.kurtosis(y) + 3, rel=0.15)
    with pytest.raises(ValueError, match="Did you mean 'loss_kw'"):
        result.density("los_kw")


def test_angles_and_flows_are_those_of_opendss(study, tmp_path):
    x, dss = np.array([1.2, 0.3]), opendssdirect.NewContext()
    study.export(tmp_path / "s.dss", x)
    dss.Commands((tmp_path / "s.dss").read_text())
    solution, volts = study.solve(x[None]), np.array(dss.Circuit.AllBusVolts()).view(complex)
    angles = pd.Series(np.degrees(np.angle(volts)), dss.Circuit.AllNodeNames())[list(study.nodes)]
    is_live = solution.magnitude_pu[0] > 0.5
    turn = (solution.angle_deg[0] - angles + 180) % 360 - 180
    np.testing.assert_allclose(turn[is_live], 0, atol=2e-3)
    for k, branch in enumerate(study.flow.branches):
        dss.Circuit.SetActiveElement(branch)
        kva = (
            np.array(dss.CktElement.Powers()).view(complex)[: dss.CktElement.NumConductors()].sum()
        )
        assert complex(solution.flow_kw[0, k], solution.flow_kvar[0, k]) == pytest.approx(
            kva, rel=1e-3, abs=0.05
        )


@pytest.mark.parametrize("table", ["angle_deg", "flow_kw", "flow_kvar"])
def test_angles_and_flows_are_outputs(study, table):
    whole, x = study.fit(output=table, rng=1), study.inputs.sample(20, rng=2)
    truth = getattr(study.solve(x), table)
    assert abs(whole.predict(x) - truth).max() < 0.02 * truth.std(axis=0).max()
    one = study.fit(output=f"{table}:{whole.outputs[5]}", rng=1)
    np.testing.assert_allclose(one.predict(x)[:, 0], truth[:, 5], atol=0.02 * truth[:, 5].std())
    assert one.unit == whole.unit != "pu"


def test_figures_have_real_labels(study):
    surrogate, result, node = study.fit(rng=1), study.run(500, rng=1), study.nodes[-1]
    axes = Figure().subplots(5)
    surrogates.plot_density(surrogate, node, result, ax=axes[0])
    report.voltage_profile(study.feeder, surrogate, ax=axes[1])
    report.voltage_envelope(result, ax=axes[2])
    report.feeder_map(study.feeder, surrogate.mean(), ax=axes[3])
    report.dominant_input_map(study.feeder, surrogate.sobol(), ax=axes[4])
    assert axes[0].get_xlabel() == f"Voltage at {node} (pu)"
    assert axes[1].get_legend_handles_labels()[1][:3] == ["Phase 1", "Phase 2", "Phase 3"]
    assert all(each.has_data() for each in axes)


@pytest.mark.filterwarnings("ignore::appf_uq.surrogates.SurrogateWarning")
def test_a_fit_with_taps_goes_back_to_chaospy(study):
    acting, node = study.replace(controls="acting"), study.nodes[-1]
    fit = acting.fit(rng=1)
    assert isinstance(fit, uq.TapSurrogate)
    polynomial, joint = found = fit.to_chaospy([node])
    x = acting.inputs.sample(20_000, rng=2)
    y = acting(x)[:, -1]
    assert chaospy().E(polynomial, joint).item() == pytest.approx(y.mean(), abs=2e-4)
    assert np.std(polynomial(*x.T)[0] - y) == pytest.approx(found.error.item(), rel=0.3)


@pytest.mark.filterwarnings("ignore::appf_uq.surrogates.SurrogateWarning")
@pytest.mark.parametrize(
    "builder", [Collocation(), StochasticTesting(), PolynomialChaos(degree=3, method="projection")]
)
def test_a_grid_follows_the_taps(public_feeders, builder, tmp_path):
    feeder = uq.read(public_feeders / "34Bus/ieee34Mod1.dss")
    inputs = {
        "all": uq.vary("load.*", stats.norm(1, 0.15)),
        "some": uq.vary(feeder.loads[:20], stats.uniform(0.7, 0.6)),
    }
    study = uq.Study(feeder, inputs)
    study.fit(builder, rng=1).save(tmp_path / "s.npz")
    fit, x = surrogates.load(tmp_path / "s.npz"), study.inputs.sample(2000, rng=2)
    errors = fit.predict(x) - study(x)
    assert np.sqrt(np.mean(errors**2, axis=0)).max() < 0.00625 / 2  # half a tap
    assert abs(errors).max() < 0.05


@pytest.mark.slow
@pytest.mark.parametrize("name", ["J1/Master_withPV.dss", "8500-Node/Master.dss"])
def test_every_node_has_usable_indices(public_feeders, name, tmp_path):
    main(
        [
            "run",
            str(public_feeders / name),
            "--surrogate",
            "--samples",
            "500",
            "--out",
            str(tmp_path),
        ]
    )
    table = pd.read_csv(tmp_path / "sensitivity.csv")
    assert table["trusted"].all()
    assert table["total_margin"].max() <= 0.15


def test_a_fit_of_angles_is_not_drawn_against_voltages(study):
    angles, run = study.fit(output="angle_deg", rng=1), study.run(64, rng=1)
    for against in (study, run):
        with pytest.raises(ValueError, match="gives the angle"):
            surrogates.plot_density(angles, "mill.1", against)
    with pytest.raises(ValueError, match="gives the angle"):
        surrogates.plot_against_truth(angles, study)
    assert surrogates.plot_density(angles, "mill.1", lambda x: study.solve(x).angle_deg).axes
    assert surrogates.plot_density(study.fit(output="loss_kw", rng=1), "loss_kw", run).axes
