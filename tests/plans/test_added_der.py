"""Hosting capacity and connections under plans."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import appf_uq as uq
from appf_uq.cli import main
from appf_uq.opendss import read_script
from appf_uq.questions.added_der import crossings
from appf_uq.questions.added_der.fixes import usual_fixes
from appf_uq.samplers import Uniform
from tests.plans.plain_loop import EXAMPLE

TWO_LINES = """
New Circuit.two basekv=1 pu=1 phases=1 bus1=grid.1 r1=1e-6 x1=1e-6 r0=1e-6 x0=1e-6
New Line.long bus1=grid.1 bus2=a.1 phases=1 rmatrix=[0.18] xmatrix=[0] cmatrix=[0] normamps=900
New Line.short bus1=a.1 bus2=b.1 phases=1 rmatrix=[0.02] xmatrix=[0] cmatrix=[0] normamps=900
New Load.b bus1=b.1 phases=1 kv=1 kw=10 pf=1
Set VoltageBases=[1.7320508]
CalcVoltageBases
"""
WIRE = ["Edit Line.t13 linecode=trunk", "Edit Line.t14 linecode=trunk"]
QUICK = {"placements": 100, "map_buses": False, "rng": 1}


def export_kw(ohms):
    """What raises the end of a resistor from 1 kV to 1.05 kV."""
    return 1.05 * 50 / ohms


@pytest.fixture(scope="module")
def two_lines():
    return uq.Study(read_script(TWO_LINES), {"demand": uq.vary("load.*", 1.0)})


@pytest.fixture(scope="module")
def study():
    return uq.Study(uq.example_feeder(), {"demand": uq.vary("load.*", Uniform(0.3, 1.0))})


@pytest.fixture(scope="module")
def hosted(study):
    plans = {
        "wire": uq.Alternative(commands=WIRE, cost=5),
        "low": {"regcontrol.*:vreg": 114},
        "less": "Disable Load.mill",
        "smart": {"pvsystem.*:pf": -0.9},
        "other": uq.read(EXAMPLE, commands=WIRE),
    }
    return study.hosting_capacity(fixes=2, plans=plans, exclude="mill", **QUICK)


def test_a_fix_doubles_the_line_that_makes_the_rise(two_lines):
    options = {"criteria": ["overvoltage"], "max_penetration": 10, "placements": 3}
    small = two_lines.with_plan({"line.*:size": 0.1, "line.*:normamps": 9000})
    found = small.hosting_capacity(fixes=1, map_buses=False, **options)
    assert found.as_plans()["fix 1"].settings == {"line.long:size": 2}
    expected_kw = [10 + export_kw(2.0), 10 + export_kw(1.1)]
    np.testing.assert_allclose(found.fixes()["capacity_kw"], expected_kw, rtol=0.012)


def test_the_capacity_under_a_plan_is_that_of_the_changed_feeder(study, hosted):
    table, options = hosted.plans(), QUICK | {"fixes": 0, "exclude": "mill"}
    wired = study.replace(feeder=uq.read(EXAMPLE, commands=WIRE)).hosting_capacity(**options)
    np.testing.assert_allclose(table["capacity_kw"][["wire", "other"]], wired.capacity.kw, 0.02)
    absorbing = study.replace(feeder=study.feeder.with_inverter_control(power_factor=-0.9))
    smart = absorbing.hosting_capacity(uq.PV(1, power_factor=-0.9), match_load=True, **options)
    assert table.loc["smart", "capacity_kw"] == pytest.approx(smart.capacity.kw, rel=0.02)
    assert table.loc["smart", "change_ci_low_kw"] > 0
    assert table.loc["as is", "capacity_kw"] == hosted.capacity.kw


def test_each_fix_is_a_plan_that_gives_its_capacity(study, hosted):
    assert len(hosted.as_plans()) == 2
    for k, plan in enumerate(hosted.as_plans().values(), 1):
        again = study.with_plan(plan).hosting_capacity(fixes=0, exclude="mill", **QUICK)
        assert hosted.fixes()["capacity_kw"][k] == pytest.approx(again.capacity.kw, rel=0.02)


def test_a_plan_that_harms_by_itself_is_told(hosted):
    table = hosted.plans()
    assert table.loc["low", "worsened_place"].startswith("undervoltage")
    assert table.loc["wire", "worsened_places"] == 0
    assert "By itself it causes or worsens undervoltage" in str(hosted)


def test_plans_and_fixes_are_stored(hosted, tmp_path):
    hosted.save(tmp_path / "hosting.npz")
    again = uq.load_result(tmp_path / "hosting.npz")
    pd.testing.assert_frame_equal(again.plans(), hosted.plans())
    pd.testing.assert_frame_equal(again.fixes(), hosted.fixes())
    assert str(again) == str(hosted)


@pytest.mark.parametrize(("placements", "noise"), [(200, 0.02), (200, 0.3), (1000, 0.1)])
def test_the_interval_of_a_change_of_capacity_covers(placements, noise):
    rng, held = np.random.default_rng(1), []
    z = stats.norm.ppf(0.05)
    truth_kw = 1000 * (1.2 * np.exp(z * np.hypot(0.5, noise)) - np.exp(z * 0.5))
    for seed in range(100):
        before, after = np.zeros((2, placements, 1), crossings.TRIAL)
        before["safe_kw"] = 1000 * rng.lognormal(0, 0.5, before.shape)
        after["safe_kw"] = 1.2 * before["safe_kw"] * rng.lognormal(0, noise, before.shape)
        low_kw, high_kw = crossings.capacity_change(before, after, 0.05, seed)
        held.append(low_kw <= truth_kw <= high_kw)
    assert np.mean(held) >= 0.92


@pytest.mark.parametrize(("kw", "passes"), [(470, True), (500, False)])
def test_a_request_passes_with_doubled_lines_as_far_as_ohms_law_allows(two_lines, kw, passes):
    assert (kw < 10 + export_kw(0.11)) == passes
    turbine = uq.Wind(kw, bus="b")
    found = two_lines.connect(turbine, criteria=["overvoltage"], samples=8, rng=1)
    assert found.remedies().loc["line.long doubled", "passes"] == passes
    row = found.criteria("line.long doubled").loc["overvoltage"]
    worst_pu = max(np.roots([1, -1, -0.11 * (kw - 10) / 1000]))
    assert (row["place"], row["worst"]) == ("b.1", pytest.approx(worst_pu, abs=1e-4))


def test_every_overloaded_branch_is_doubled(two_lines):
    thin = two_lines.with_plan({"line.*:normamps": 50})
    found = thin.connect(uq.EVCharger(70, bus="b"), criteria=["thermal"], samples=8, rng=1)
    (name,) = found.remedies().query("passes and limit_kw.isna()").index
    assert found.as_plans()[name].settings == {"line.long:size": 2, "line.short:size": 2}


def test_a_request_under_a_plan_is_judged_as_on_the_changed_feeder(study, tmp_path):
    plant, options = uq.PV(300, bus="t20"), {"samples": 200, "remedies": False, "rng": 1}
    plans = {"Wire": WIRE, "twin": uq.PV(50, bus="t20"), "smart": {"pvsystem.pv_t20:pf": -0.9}}
    study.connect(plant, plans=plans, **options).save(tmp_path / "connection.npz")
    found = uq.load_result(tmp_path / "connection.npz")
    wired = study.replace(feeder=uq.read(EXAMPLE, commands=WIRE)).connect(plant, **options)
    smart = study.connect(uq.PV(300, bus="t20", power_factor=-0.9), **options)
    for name, expected in (("wire", wired), ("smart", smart)):
        pd.testing.assert_frame_equal(found.criteria(name), expected.criteria(), atol=0.011)
    assert not found.criteria("wire")["worst"].equals(found.criteria()["worst"])
    assert len(study.plans(found.as_plans(), samples=16, rng=1).table()) == 5


def test_a_remedy_that_harms_by_itself_does_not_pass(study):
    plans = {"low": {"regcontrol.*:vreg": 114}, "shed": "Open Line.t16 1"}
    options = {"criteria": ["overvoltage"], "samples": 100, "remedies": False, "rng": 1}
    found = study.connect(uq.PV(1, bus="t9"), plans=plans, **options)
    assert not found.failing("low")
    assert not found.remedies()["passes"].any()
    assert found.remedies().loc["shed", "unserved_kw_change"] > 100


@pytest.mark.parametrize(
    ("command", "table"),
    [("hosting --placements 40 --no-map", "plans"), ("connect --bus t20 --kw 900", "remedies")],
)
def test_the_commands_try_the_plans_of_the_file_and_the_flags(tmp_path, command, table):
    file = tmp_path / "study.toml"
    file.write_text('[feeder]\nexample = true\n[plans."<b>"]\nsettings = { "line.t1?:size" = 2 }\n')
    name, *flags = command.split()
    out, plan = tmp_path / "out", f"wire: {'; '.join(WIRE)}"
    assert main([name, str(file), *flags, "--plan", plan, "--out", str(out), "--quiet"]) == 0
    assert pd.read_csv(out / f"{table}.csv").iloc[-2:, 0].tolist() == ["<b>", "wire"]
    assert json.loads(next(out.glob("*.json")).read_text())[table][-1]["changes"].startswith(
        plan[6:]
    )
    assert "&lt;b&gt;" in (out / "report.html").read_text("utf-8")


def test_a_mistake_names_its_plan(study):
    with pytest.raises(ValueError, match=r"Plan 'typo'.*line\.nine"):
        study.hosting_capacity(plans={"typo": {"line.nine:size": 2}}, **QUICK)
    with pytest.raises(ValueError, match="another name"):
        study.connect(uq.PV(5, bus="t9"), plans={"Volt-Watt": WIRE})


def test_hosting_under_a_plan_that_cuts_sites_off_tells_the_harm(study):
    found = study.hosting_capacity(plans={"cut": "Open Line.t19 1"}, fixes=0, **QUICK)
    assert found.plans().loc["cut", "unserved_kw_change"] > 0
    assert "It cuts off" in str(found)


def test_the_summary_has_the_best_plan_first(hosted):
    harmless = hosted.plans().query("worsened_places == 0")["capacity_kw"].iloc[1:]
    assert f"the best first:\n  {harmless.idxmax()}:" in str(hosted)


def test_a_set_point_is_not_both_raised_and_lowered(study):
    feeder = study.feeder
    failures = [("overvoltage", "t20.1"), ("undervoltage", "t20.2")]
    still = np.zeros(len(feeder.topology.buses))
    assert "lower set-point" in next(iter(usual_fixes(feeder, failures[:1], still)))
    assert not usual_fixes(feeder, failures, still)


def test_each_remedy_says_what_it_changes(two_lines):
    changes = two_lines.connect(uq.PV(300, bus="b"), samples=20, rng=1).remedies()["changes"]
    assert changes.is_unique
    assert "power_factor -0.9" in changes["power factor 0.9, absorbing"]
    assert "held to" in changes["export limit"]
