"""Alternatives on the same samples."""

import numpy as np
import pytest
from scipy import stats

import appf_uq as uq
from appf_uq.questions.plans.paired import change
from appf_uq.samplers import Normal
from tests.plans.plain_loop import EXAMPLE, assert_agrees, by_opendss, demands, study_of

TIE = "New Line.tie bus1=t20 bus2=t4 linecode=rural length=3 units=km"
PLANS = {
    "as is": [],
    "wire": ["Edit Line.t13 linecode=trunk", "Edit Line.t14 linecode=trunk"],
    "bank": ["New Capacitor.end bus1=t18 kV=12.47 kvar=300"],
    "shed": ["Open Line.t16 1"],
    "transfer": [TIE, "Open Line.t16 1"],
}


@pytest.mark.parametrize("controls", ["frozen", "acting"])
def test_plans_agree_with_a_plain_loop(controls):
    study = study_of(controls=controls)
    table = study.plans(dict(list(PLANS.items())[1:]), samples=24, rng=3).table()
    for name, commands in PLANS.items():
        assert_agrees(table.loc[name], by_opendss(study, commands, demands(study, 24, 3), True))
    assert table.loc["transfer", "unserved_kw"] == 0 < table.loc["shed", "unserved_kw"]


@pytest.mark.parametrize("opened", ["Open Line.tie 1", "Edit Line.tie enabled=no"])
def test_closing_a_tie_brings_an_island_back(opened):
    feeder = uq.read(EXAMPLE, commands=[TIE, opened, "Open Line.t16 1"])
    close = "Close Line.tie 1" if opened.startswith("Open") else "Edit Line.tie enabled=yes"
    study = study_of(feeder)
    found = study.plans({"tie": close}, samples=16, rng=1)
    assert_agrees(found.table().loc["tie"], by_opendss(study, [close], demands(study, 16, 1), True))
    assert found.table().loc["tie", "unserved_kw_change_ci_high"] < -500


def test_settings_equal_their_commands_and_are_said_to_be_alike():
    plans = {
        "typed": [f"Edit RegControl.regulator_{phase} vreg=121" for phase in "abc"],
        "set": uq.Alternative(settings={"RegControl.*:vreg": 121}, cost=5),
    }
    table = study_of(controls="acting").plans(plans, samples=400, rng=1).table()
    np.testing.assert_allclose(*table.loc[list(plans), ["probability", "loss_kw"]].values, 1e-3)
    assert (table.loc["typed", "alike"], table.loc["set", "cost"]) == ("set", 5)


def test_shedding_load_is_never_the_best_plan():
    found = study_of().plans({"shed": "Open Line.t5 1"}, samples=200, rng=1)
    assert found.table().loc["shed", "probability_change_ci_high"] < 0
    assert found.headline.startswith("No plan is clearly better")


def test_added_der_agrees_with_the_study_that_has_it():
    study, plan = study_of(), [uq.PV(800, bus="t20")]
    row = study.plans({"pv": plan}, samples=300, rng=1).table().loc["pv"]
    assert row["probability"] == pytest.approx(study.with_plan(plan).run(300, rng=1).risk().value)


@pytest.mark.parametrize("shift", [0.005, 0.05, 0.5])
def test_paired_intervals_cover(shift):
    rng, replicate = np.random.default_rng(1), np.arange(400) % 16
    z = rng.standard_normal((400, 1000))
    found = change((z + shift > 1) * 1.0 - (z > 1), replicate, 1.0)
    truth = stats.norm.sf(1 - shift) - stats.norm.sf(1)
    assert np.mean((found.ci_low <= truth) & (truth <= found.ci_high)) >= 0.92


@pytest.mark.slow
def test_paired_intervals_cover_on_a_feeder():
    inputs = {"demand": uq.vary("load.*", Normal(1.2, 0.3), each=True)}
    study = uq.Study(uq.example_feeder(), inputs, controls="frozen")
    plans = {"mill": {"load.mill:size": 1.05}, "homes": {"load.homes*:size": 0.9}}
    names = [f"{name}_change" for name in ("probability", "expected_violations", "loss_kw")]
    truth = study.plans(plans, samples=200_000, rng=0).table()[names][1:].to_numpy()
    held = []
    for seed in range(1, 101):
        table = study.plans(plans, samples=256, rng=seed).table()[1:]
        low, high = (table[[f"{n}_ci_{end}" for n in names]].to_numpy() for end in ("low", "high"))
        held.append((low <= truth) & (truth <= high))
    assert np.mean(held) >= 0.92
    assert np.mean(held, axis=0).min() >= 0.88


def test_plans_over_time_have_the_figures_of_each_series():
    year = uq.example_profiles()
    options = {"profiles": {"load.*": year["demand"], "pvsystem.*": year["sun"]}, "steps": 48}
    inputs = {"demand": uq.vary("load.*", Normal(1.5, 0.2))}
    feeders = [uq.example_feeder()]
    feeders.append(uq.read(EXAMPLE, commands=PLANS["wire"]))
    series = [uq.TimeSeries(each, inputs, **options) for each in feeders]
    table = series[0].plans({"wire": PLANS["wire"]}, scenarios=8, rng=1).table()
    for name in ("violation_hours", "loss_kwh"):
        expected = [each.run(8, rng=1).scenarios()[name].mean() for each in series]
        np.testing.assert_allclose(table[name], expected, rtol=1e-4)
    compared = series[0].run(8, rng=1).compare(PLANS["wire"])
    for name, metric in (("probability", "risk"), ("loss_kwh", "loss_kwh")):
        ends = -table.loc["wire", [f"{name}_change_ci_high", f"{name}_change_ci_low"]].astype(float)
        np.testing.assert_allclose(compared.loc[metric, ["ci_low", "ci_high"]], ends, rtol=1e-3)
    assert compared.loc["risk", "ci_low"] < compared.loc["risk", "ci_high"]


@pytest.mark.parametrize(
    ("plans", "words"),
    [
        ({}, "Name 1 to"),
        ({"As is": "edit load.mill kW=1"}, "is taken"),
        ({"a": "edit load.nothing kW=1"}, "Plan 'a'"),
        ({"a": {"regcontrol.x*:vreg": 120}}, "matches nothing"),
        ({"a": {"vreg": 120}}, "A setting is named like"),
        ({"a": "disable line.zz"}, "line.zz, which does not exist"),
        ({"a": "new capacitor.x bus1=t188 kvar=9"}, "'t188' is new, and nothing supplies"),
        ({"a": {"capacitor.town:size": 2}}, "have a size"),
        ({"a": 5}, "commands must be"),
    ],
)
def test_a_bad_plan_is_named(plans, words):
    with pytest.raises(ValueError, match=words):
        study_of().plans(plans, samples=16)


def test_a_plan_that_is_only_clearly_worse_is_not_the_best(public_feeders):
    feeder = uq.read(public_feeders / "13Bus" / "IEEE13Nodeckt.dss")
    study = uq.Study(feeder, {"demand": uq.vary("load.*", Normal(0.8, 0.15))})
    found = study.plans({"off": "disable load.675a"}, samples=200, rng=1)
    assert found.table().loc["off", "expected_violations_change_ci_low"] > 0
    assert found.headline.startswith("No plan is clearly better")


def test_a_plan_that_does_nothing_is_refused_or_told():
    study = uq.Study(uq.example_feeder(), {"demand": uq.vary("load.*", Normal(1, 0.1))})
    with pytest.raises(ValueError, match="matches nothing"):
        study.plans({"typo": "BatchEdit Load.zz.* kW=1"})
    found = study.plans({"idle": "Close Line.t9", "real": "BatchEdit Load.MIL.* kW=1"}, samples=50)
    assert "change no figure at all, so check what they say: idle." in str(found)
