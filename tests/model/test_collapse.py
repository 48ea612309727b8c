"""Samples that collapse or hunt, and load that is cut off, never pass for safe."""

import json

import numpy as np
import opendssdirect
import pytest

import appf_uq as uq
from appf_uq.cli import main
from appf_uq.opendss import read_script
from appf_uq.samplers import ImportanceSampling, Mixture, PointMass, Uniform
from tests.study.small_studies import DROP, RESISTOR, resistor_study

pytestmark = pytest.mark.filterwarnings("ignore::appf_uq.samplers.SamplingWarning")

NOSE = 1 / (4 * DROP)
HUNTER = """
New Circuit.hunter basekv=12.47 pu=1.0 MVAsc3=1e5 MVAsc1=1e5
New Line.l bus1=sourcebus bus2=b length=10 units=km r1=.3 x1=.4 r0=.6 x0=1.2 c1=0 c0=0 normamps=400
New Load.a bus1=b kv=12.47 kw=500 pf=.95 vminpu=.7
New Capacitor.c bus1=b kv=12.47 kvar=2400 states=[0]
New CapControl.c capacitor=c element=line.l terminal=2 type=voltage ptratio=60 on=116 off=119
Set VoltageBases=[12.47]
CalcVoltageBases
"""


def hunter_pu(factor, closed):
    engine = opendssdirect.NewContext()
    engine.Text.Commands(
        f"{HUNTER}Edit Capacitor.c states=[{closed}]\n"
        f"Set ControlMode=Off Tolerance=1e-9 MaxIterations=99 LoadMult={factor}\nSolve"
    )
    return engine.Circuit.AllBusMagPu()[-1]


def hunter_study(limits, factor=4.0, **options):
    inputs = {"demand": uq.vary("load.*", Uniform(factor, factor + 1e-6))}
    return uq.Study(read_script(HUNTER), inputs, limits=limits, threads=1, **options)


def test_a_collapse_counts_in_the_risk_and_its_curve():
    result = resistor_study(Mixture([PointMass(1), PointMass(20)], [0.7, 0.3])).run(1000, rng=1)
    for risk in result.risk(), result.risk("new", limit="undervoltage"), result.collapse():
        assert risk.ci_low < 0.3 < risk.ci_high < 0.34
        assert risk.probability == pytest.approx(0.3, abs=0.01)
    assert result.risk("existing").probability == result.risk(limit="thermal").probability == 0
    assert result.risks().loc[("all", "any"), "probability"] == result.risk().probability
    assert result.risk_curve("undervoltage")["probability"].min() == result.risk().probability
    assert "collapses" in result.answer().headline


def test_a_collapse_carries_its_weight():
    study = resistor_study(Uniform(0, 1.1 * NOSE), limits=uq.Limits(low_pu=None, loading_pu=None))
    sampler = ImportanceSampling({"demand": Mixture([Uniform(0, 1.1 * NOSE), Uniform(6, 6.8)])})
    assert study.run(600, sampler=sampler, rng=1).risk().probability == pytest.approx(1 / 11, 0.15)


def test_the_command_fails_above_the_chance_of_a_collapse(tmp_path):
    (tmp_path / "m.dss").write_text(RESISTOR)
    (tmp_path / "s.toml").write_text(
        '[feeder]\nfile="m.dss"\n[inputs.d]\nelements="load.*"\n'
        'distribution={type="mixture",parts=[1,20],weights=[0.7,0.3]}\n'
    )
    flags = ["--samples", "200", "--fail-above", "0.05", "--quiet", "--out", str(tmp_path / "o")]
    assert main(["run", str(tmp_path / "s.toml"), *flags]) == 3
    summary = json.loads((tmp_path / "o" / "summary.json").read_text())
    assert summary["risk"] == summary["collapse"]
    assert summary["risk"]["probability"] == pytest.approx(0.3, abs=0.02)


def test_no_request_passes_on_a_feeder_that_often_collapses():
    study = resistor_study(Mixture([PointMass(0.5), PointMass(20)], [0.7, 0.3]))
    found = study.connect(uq.EVCharger(0.1, customer="home"), samples=100, rng=1, remedies=False)
    assert (found.passes, found.largest_kw) == (False, 0)
    assert "collapses" in str(found)


@pytest.mark.parametrize("solver", ["auto", "appf", "newton", "opendss"])
@pytest.mark.parametrize(("under", "over"), [(0, 0), (1, 0), (0, 1), (1, 1)])
def test_a_hunting_sample_is_judged_by_both_of_its_states(solver, under, over):
    low_pu, high_pu = hunter_pu(4, 0), hunter_pu(4, 1)
    band = low_pu + 0.002 * (under - 0.5), high_pu - 0.002 * (over - 0.5)
    result = hunter_study(band, solver=solver).run(16, rng=1)
    assert (result.failed_count, *result.statuses.values()) == (0, 16)
    assert "hunting" in next(iter(result.statuses))
    places = result.violations(everywhere=True)["probability"]
    for limit, expected in (("undervoltage", under), ("overvoltage", over)):
        assert result.risk(limit=limit).probability == places["b.1", limit] == expected
    assert result.risk().probability == max(under, over)
    totals = result.statistics("totals")["mean"]
    assert totals["lowest_voltage_pu"] == pytest.approx(low_pu, abs=2e-5)
    assert totals["highest_voltage_pu"] == pytest.approx(high_pu, abs=2e-5)


def test_a_request_that_makes_controls_hunt_is_judged_by_their_states():
    low_pu = hunter_pu(4, 0)
    request = uq.EVCharger(1500, bus="b", power_factor=0.95)
    for margin_pu, passes in (0.002, False), (-0.002, True):
        study = hunter_study((low_pu + margin_pu, 1.1), factor=1.0)
        found = study.connect(request, samples=80, rng=1, remedies=False, criteria="undervoltage")
        row = found.criteria().loc["undervoltage"]
        assert (found.passes, row["ci_high"] < 0.05) == (passes, passes)
        assert row["worst"] == pytest.approx(low_pu, abs=1e-4)


@pytest.mark.parametrize(("command", "kw"), [("Open Line.b 1", 1200), ("Open Line.b 1 2", 300)])
def test_load_that_is_cut_off_leads_the_answer(circuits, command, kw):
    commands = ["Disable CapControl.steps", "Disable Capacitor.steps", command]
    commands += ["Edit Line.b r1=.3 x1=.4 r0=.3 x0=.4 c1=0 c0=0 units=km"]
    feeder = uq.read(circuits / "capacitor_steps.dss", commands=commands)
    result = uq.Study(feeder, {"d": uq.vary("load.*", Uniform(0.9, 1))}).run(64, rng=1)
    assert result.unserved_kw == kw
    assert result.answer().headline.startswith(f"{kw:,} of 2,100 kW is unserved")


@pytest.mark.parametrize("tol_pu", [1e-3, 1e-5, 1e-7])
def test_round_off_is_no_reverse_flow(circuits, tol_pu):
    feeder = uq.read(circuits / "load_models.dss")
    inputs = {"d": uq.vary("load.*", Mixture([PointMass(0), Uniform(0.1, 1)]))}
    assert uq.Study(feeder, inputs, tol_pu=tol_pu).run(64, rng=1).reverse_flow().probability == 0
    exporting = uq.PowerFlow(feeder, tol_pu=tol_pu).solve(np.full(len(feeder.loads), -0.01))
    assert exporting.head_kw[0] < 0


def test_collapses_count_from_every_start_of_the_controls():
    feeder = read_script(HUNTER, commands=["Edit Load.a vminpu=0 vlowpu=0"])
    inputs = {"demand": uq.vary("load.*", Mixture([PointMass(1), PointMass(40)], [0.75, 0.25]))}
    table = uq.Study(feeder, inputs, limits=(0.5, 1.5)).start_dependence(64, rng=1)
    np.testing.assert_allclose(table["probability"], table["failed"] / 64)
    np.testing.assert_allclose(table["probability"], 0.25, atol=0.05)
