"""The law of the inputs given readings, against closed forms, rejection and OpenDSS."""

import numpy as np
import opendssdirect
import pandas as pd
import pytest
from scipy import stats

import appf_uq as uq
from appf_uq.base.doubts import Doubt
from appf_uq.samplers import Empirical, Normal
from tests.readings.trials import coverage, study_of, truths

FEEDER = uq.example_feeder()
pytestmark = pytest.mark.filterwarnings("ignore::appf_uq.samplers.SamplingWarning")


def assert_alike(found, expected, shift=0.12, ratio=0.1):
    spread = expected.std(axis=0) + 1e-6
    assert np.max(abs(found.mean(axis=0) - expected.mean(axis=0)) / spread) < shift
    np.testing.assert_allclose(found.std(axis=0) + 1e-6, spread, rtol=ratio)


def by_rejection(study, read, value, std, draws=60_000):
    x, rng = study.inputs.sample(draws, rng=7), np.random.default_rng(8)
    misfit = (((read(study.solve(x)) - value) / std) ** 2).sum(axis=1)
    kept = x[rng.random(draws) < np.exp(-misfit / 2)]
    assert len(kept) > 700
    return kept


def test_a_linear_case_has_its_closed_form():
    inputs = {name: uq.vary(f"load.{name}", Normal(1, 0.1)) for name in ("mill", "school")}
    study = uq.Study(FEEDER, inputs, correlation={("mill", "school"): 0.6}, controls="frozen")
    now = study.given([("load.mill", "kw", 528, 24)])  # 480 kW times 1.1, and times 0.05
    rho = 2 * np.sin(np.pi * 0.6 / 6)
    prior = 0.01 * np.array([[1, rho], [rho, 1]])
    gain = prior[0] / (0.01 + 0.05**2)
    for law in (now.inputs, now.with_copula("").inputs):
        x = law.sample(20_000, rng=1)
        np.testing.assert_allclose(x.mean(axis=0), 1 + 0.1 * gain, atol=2e-3)
        np.testing.assert_allclose(np.cov(x.T), prior - np.outer(gain, prior[0]), rtol=0.05)


@pytest.mark.parametrize(
    "sun", [stats.beta(2, 2), Empirical([0.0, 0.3, 1.0], discrete=True)], ids=["beta", "discrete"]
)
def test_a_case_with_taps_matches_rejection(sun):
    inputs = {"demand": uq.vary("load.*", stats.lognorm(0.2)), "sun": uq.vary("pvsystem.*", sun)}
    study, node = uq.Study(FEEDER, inputs), FEEDER.node_index["t20.1"]
    kept = by_rejection(study, lambda s: s.magnitude_pu[:, [node]], 1.008, 1e-3)
    now = study.given([("t20.1", "voltage_pu", 1.008, 1e-3)])
    x = now.inputs.sample(4000, rng=1)
    assert len(np.unique(study.solve(kept).positions, axis=0)) > 3
    assert_alike(x, kept)
    assert_alike(now(x), study(kept))


def test_both_ways_to_give_a_current_are_found():
    inputs = {"sun": uq.vary("pvsystem.dairy", stats.uniform(0.3, 0.7))}
    inputs["load"] = uq.vary("load.dairy", 0.7)
    study = uq.Study(FEEDER, inputs, controls="frozen")
    own = [k for k, n in enumerate(study.flow.conductors) if n.startswith("transformer.dairy:1")]
    kept = by_rejection(study, lambda s: abs(s.current_a[:, own]).max(1)[:, None], 6.5, 0.1, 20_000)
    x = study.given([("transformer.dairy", "current_a", 6.5, 0.1)]).inputs.sample(4000, rng=1)
    assert 0.2 < np.mean(kept[:, 0] > 0.58) < 0.8
    assert np.mean(x[:, 0] > 0.58) == pytest.approx(np.mean(kept[:, 0] > 0.58), abs=0.07)


def test_an_outage_has_its_chance_given_the_readings():
    inputs = {"demand": uq.vary("load.*", Normal(1, 0.02)), "out": uq.outage("line.t17", 0.05)}
    study = uq.Study(FEEDER, inputs, controls="frozen")
    value = study.solve([[1, 0]]).head_kw[0]
    kept = by_rejection(study, lambda s: s.head_kw[:, None], value, 25, 60_000)
    x = study.given([("source", "kw", value, 25)]).inputs.sample(1000, rng=1)
    assert np.mean(x[:, 1]) == pytest.approx(np.mean(kept[:, 1]), abs=0.08)
    assert np.mean(kept[:, 1]) < 0.8


def test_meters_read_what_opendss_reports():
    engine = opendssdirect.NewContext()
    engine.Text.Commands(FEEDER.script)
    rows = [("source", "kw", -engine.Circuit.TotalPower()[0])]
    for name, sign in (
        ("line.t9", 1),
        ("load.dairy", 1),
        ("load.pumps", 1),
        ("pvsystem.dairy", -1),
    ):
        engine.Circuit.SetActiveElement(name)
        powers = np.reshape(engine.CktElement.Powers(), (-1, 2))[:3]
        rows += [(name, "kw", sign * powers[:, 0].sum()), (name, "kvar", sign * powers[:, 1].sum())]
        rows += [(name, "current_a", max(engine.CktElement.CurrentsMagAng()[:6:2]))]
        rows += [("line.t9.2", "kw", powers[1, 0])] * (name == "line.t9")
    study = uq.Study(FEEDER, {"demand": uq.vary("load.school", Normal(1, 1e-6))})
    judged = study.estimate([(*row, 1.0) for row in rows], samples=32).readings()
    np.testing.assert_allclose(judged["expected"], judged["value"], atol=0.05)


def test_a_measured_tap_is_held_while_the_others_act():
    study = study_of(FEEDER, "acting")
    taps = [("regcontrol.regulator_a", "tap", -3, None), ("capacitor.town", "tap", 0, None)]
    now = study.given(taps)
    x = now.inputs.sample(50, rng=1)
    positions = now.solve(x).positions
    assert (positions[:, [0, 3]] == [-3, 0]).all()
    assert np.ptp(positions[:, 1]) > 0
    np.testing.assert_array_equal(now.replace(solver="opendss").solve(x).positions, positions)


def test_bad_readings_are_named_and_do_not_drag_the_answer():
    study = study_of(FEEDER, "frozen")
    readings, _, _ = next(truths(study, 30, 1, 3))
    sound = study.given(readings.drop([0, 30]))
    readings.loc[0, "value"], readings.loc[30, "value"] = 0, readings["value"][30] / 1000
    with pytest.warns(Doubt, match=r"dead sensor.*source kw reads.*another unit"):
        now = study.given(readings)
    assert_alike(*(each(each.inputs.sample(2000, rng=1)) for each in (now, sound)), shift=0.2)
    assert "left out" in now.run(200, rng=1).doubts[0]


def test_readings_that_nothing_explains_are_refused():
    volts = [(f"t{k}.1", "voltage_pu", 7200, 10) for k in (3, 9, 15)]
    with pytest.raises(ValueError, match="cannot explain most of the readings"):
        study_of(FEEDER, "frozen").given(volts)


@pytest.mark.slow
@pytest.mark.parametrize("controls", ["frozen", "acting"])
def test_intervals_hold_with_opendss_as_the_truth(public_feeders, controls):
    study = study_of(uq.read(public_feeders / "123Bus" / "IEEE123Master.dss"), controls)
    trials = [coverage(study, *trial) for trial in truths(study, 10, 100, 5)]
    assert 0.92 <= np.mean([held for held, _ in trials]) <= 0.98


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::appf_uq.base.doubts.Doubt")
def test_an_error_of_ten_deviations_is_named(public_feeders):
    study = study_of(uq.read(public_feeders / "123Bus" / "IEEE123Master.dss"), "frozen")
    named, alarms = [], []
    for k, (readings, _, _) in enumerate(truths(study, 40, 100, 6)):
        readings.loc[k % 40, "value"] += 10 * readings["std"][0] * (-1) ** k
        used = study.given(readings).inputs.readings["used"].to_numpy()
        named.append(not used[k % 40])
        alarms.append(not np.delete(used, k % 40).all())
    assert np.mean(named) >= 0.95
    assert np.mean(alarms) <= 0.05


def test_with_enough_readings_the_mean_is_pandapower_s_estimate():
    pandapower = pytest.importorskip("pandapower")
    estimation = pytest.importorskip("pandapower.estimation")
    net, rng = pytest.importorskip("pandapower.networks").case33bw(), np.random.default_rng(1)
    feeder = uq.from_pandapower(net)
    net.load[["p_mw", "q_mvar"]] *= rng.normal(1, 0.2, (len(net.load), 2))
    pandapower.runpp(net, numba=False)
    rows = []
    pandapower.create_measurement(net, "v", "bus", 1.0, 1e-6, 0)
    for name, load in zip(feeder.devices.names, net.load.itertuples(), strict=True):
        for kind, quantity, size in (("p", "kw", load.p_mw), ("q", "kvar", load.q_mvar)):
            value = size * rng.normal(1, 0.01)
            pandapower.create_measurement(net, kind, "bus", value, 0.01 * size, load.bus)
            rows.append((name, quantity, 1e3 * value, 10 * size))
    assert estimation.estimate(net, init="flat", tolerance=1e-9)
    inputs = {q: uq.vary(f"load.*:{q}", Normal(1, 0.3), each=True) for q in ("kw", "kvar")}
    found = uq.Study(feeder, inputs).estimate(pd.DataFrame(rows), rng=1).voltages()
    np.testing.assert_allclose(found["mean_pu"], net.res_bus_est.vm_pu, atol=4e-5)
    assert abs(found["mean_before_pu"].to_numpy() - net.res_bus_est.vm_pu).max() > 1e-3


def test_a_wrong_tap_is_named_where_it_would_make_sound_readings_look_bad():
    study = study_of(FEEDER, "frozen")
    truth = study(study.inputs.sample(1, rng=1))[0]
    nodes = ["t5.1", "t9.1", "t10.1", "t12.1", "t16.1"]
    rows = [(node, "voltage_pu", truth[FEEDER.node_index[node]], 1e-3) for node in nodes]
    wrong, true = ("regcontrol.regulator_a", "tap", -7, None), study.flow.start[0]
    with pytest.raises(ValueError, match=f"regulator_a is held at -7, but .* near {true}"):
        study.given([*rows, wrong])
    with pytest.warns(Doubt, match=f"or is regcontrol.regulator_a at {true}"):
        study.given([*rows[:-1], wrong])


def test_a_tap_that_rests_elsewhere_in_its_band_is_named():
    study, name = study_of(FEEDER, "acting"), "regcontrol.regulator_a"
    positions = study.flow.start - np.eye(len(FEEDER.controls), dtype=int)[0]
    usual = study.columns(np.ones((1, len(study.input_names))))
    held = study.power_flow(solver="opendss").solve(usual, positions=positions[None])
    nodes = [f"t{k}.{phase}" for k in range(1, 20, 2) for phase in (1, 2, 3)]
    rows = [(n, "voltage_pu", held.magnitude_pu[0, FEEDER.node_index[n]], 1e-3) for n in nodes]
    with pytest.raises(ValueError, match=f"speak for {name} at {positions[0]}, which"):
        study.given(rows)
    found = study.estimate([*rows, (name, "tap", positions[0], None)], samples=200, rng=1)
    assert found.readings()["used"].all()
    assert f"position of {len(FEEDER.controls) - 1} controls was not read" in str(found)
