"""Mistakes and rarities of real circuits. The figures are OpenDSS's, at a tolerance of 1e-10."""

import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import opendssdirect
import pytest
from scipy import stats

import appf_uq as uq
from appf_uq.cli import main
from appf_uq.opendss import read_script

CASES = Path(__file__).parents[1] / "cases"


def read(name, *commands):
    return uq.read(CASES / "circuits" / f"{name}.dss", commands=commands)


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(*arguments, code=0):
        assert main([str(each) for each in arguments]) == code
        words = " ".join("".join(capsys.readouterr()).split())
        assert not re.search("Traceback|Unexpected|obj\\[", words)
        return words

    return run


@pytest.mark.parametrize(
    ("name", "varied", "factor", "node", "v_pu", "position"),
    [
        ("volt_var_while_clipping", "pvsystem.farm", 2, "farm.1", 1.0616, None),
        ("volt_var_curve_beyond_one", "pvsystem.farm", 2, "farm.1", 1.0529, None),
        ("exp_control_vreg_zero", "pvsystem.farm", 1, "farm.1", 1.0544, None),
        ("pv_pf_priority_with_var_limit", "pvsystem.farm", 1, "farm.1", 1.0410, None),
        ("regulator_reverse_line_drop", "generator.hydro", 10, "town.1", 1.051, 5),
        ("regulator_cogen_line_drop", "generator.hydro", 10, "town.1", 1.051, 5),
        ("regulator_cogen_rev_neutral", "generator.hydro", 10, "town.1", 1.020, 0),
        ("regulator_cogen_rev_z", "generator.hydro", 10, "town.1", 1.039, 3),
        ("storage_limit_current", "load.mill", 2, "mill.1", 0.8863, None),
        ("cap_control_pf_type_last", "load.mill", 1, "mill.1", 0.9784, 0),
        ("cap_control_pf_steps_start_open", "load.mill", 1, "mill.1", 0.9848, 1),
    ],
)
def test_a_sample_far_from_the_base_case(name, varied, factor, node, v_pu, position):
    solved = uq.PowerFlow(read(name), vary=[varied], watch=[node]).solve([[factor]])
    assert solved.magnitude_pu[0, 0] == pytest.approx(
        v_pu, abs=5e-4 if "regulator" in name else 6e-5
    )
    assert solved.positions[0].tolist() == ([] if position is None else [position])


def test_the_source_carries_the_current_of_its_line():
    flow = uq.PowerFlow(read("source_current"), vary=["load.mill"])
    current_a = flow.solve([[1]]).current_a[0, list(flow.conductors).index("vsource.source:1.1")]
    assert abs(current_a) == pytest.approx(105.7, abs=0.05)


@pytest.mark.parametrize(
    ("name", "lowest_pu", "note"),
    [
        ("four_wire_neutral_shift", 0.921, ""),
        ("switch_in_delta_section", 0.9678, ""),
        ("stiff_busbar", 0.9667, ""),
        ("unused_conductor", 0.9995, ""),
        ("converges_only_to_1e_7", 0.665693, ""),
        ("old_property_name", 0.9929, "RefReactivePower"),
        ("monitor_of_missing_element", 0.9894, "monitor"),
        ("monitor_in_wrong_mode", 0.9894, "monitor"),
        ("fuse_action_close", 0.9894, ""),
        ("meter_on_disabled_line", 0.9894, "meter"),
        ("curve_without_npts", 0.9925, ""),
        ("tiny_jumper", 0.979, ""),
    ],
)
@pytest.mark.filterwarnings("ignore:.*round-off")
def test_the_lowest_voltage_that_a_customer_sees(name, lowest_pu, note):
    feeder = read(name)
    steady = {"load": uq.vary("load.*", stats.uniform(1, 1e-9))}
    found = uq.Study(feeder, steady).run(16, rng=1).statistics("totals")
    last_place = 10.0 ** -min(len(str(lowest_pu)) - 2, 5)
    assert found["mean"]["lowest_voltage_pu"] == pytest.approx(lowest_pu, abs=last_place)
    assert note.lower() in " ".join(feeder.notes).lower()


@pytest.mark.parametrize(
    ("name", "risk", "finding"),
    [
        ("four_wire_neutral_shift", 0.97, ""),
        ("load_kv_mismatch", 0, "load.* far from their own kV|far from their own kV.* load"),
        ("bases_left_at_default", 0, "voltage base"),
        ("bases_omit_secondary", 0, "voltage base"),
        ("split_phase_on_127_volt_base", 0, "127 V .* 120 V"),
        ("high_leg_delta", 0, ""),
        ("idle_conductors", 0, ""),
        ("saved_circuit_default_ratings", 0, "Save Circuit.* line.main"),
        ("daily_shape_at_an_hour", 1, "hour .* 1,050 of their 3,500 kW.* LoadMult=0.3"),
        ("tiny_jumper", 0, ""),
    ],
)
@pytest.mark.slow
def test_the_risk_and_what_the_summary_leads_with(name, risk, finding, command):
    path = CASES / "circuits" / f"{name}.dss"
    words = command("run", path, "--samples", 1000, "--out", "out", "--quiet")
    found = uq.load_result("out/result.nc")
    assert found.risk().probability == pytest.approx(risk, abs=0.015)
    assert bool(found.feeder.findings) == bool(finding)
    if finding:
        assert re.search(finding, " ".join(found.feeder.findings))
        first = " ".join(found.feeder.findings[0].split())
        assert words.index(first) < re.search("violat", words).start()
        assert first in command("check", path)
        assert first in json.dumps(json.loads(Path("out/summary.json").read_text()))


def test_the_fix_that_a_finding_names_gives_the_risk_of_opendss():
    demand = {
        "demand": uq.vary("load.*", stats.norm(1, 0.1)),
        "own": uq.vary("load.*", stats.norm(1, 0.15)),
    }
    feeder = read("daily_shape_at_an_hour", "Set LoadMult=0.3")
    assert uq.Study(feeder, demand).run(2000, rng=1).risk().probability == pytest.approx(
        0.01, abs=0.007
    )


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("dead_source_at_other_frequency", "60 Hz .* 50 Hz"),
        ("geometry_with_extra_wire", "line 6"),
        ("geometry_without_nconds", "line 6"),
    ],
)
@pytest.mark.slow
def test_what_cannot_be_solved_is_refused_by_name(name, words, command):
    assert re.search(words, command("run", CASES / "circuits" / f"{name}.dss", code=2))
    assert read("source_current").nodes


def test_a_script_without_a_main_guard_survives_a_crash_of_opendss(tmp_path):
    script = tmp_path / "unguarded.py"
    script.write_text(
        "import sys, appf_uq as uq\nprint('once')\n"
        "try: uq.read(sys.argv[1])\nexcept uq.FeederError: print(len(uq.example_feeder().nodes))"
    )
    crashing = CASES / "circuits" / "geometry_without_nconds.dss"
    assert subprocess.check_output([sys.executable, script, crashing], text=True) == "once\n255\n"


@pytest.mark.parametrize("name", ["quote_rejected", "quote_ignored"])
@pytest.mark.slow
def test_an_exported_script_holds_any_name(name, command, tmp_path):
    study = shutil.copy(CASES / "files" / f"{name}.toml", ".")
    command("run", study, "--samples", 200, "--out", "out", "--quiet")
    command("export", "out", "--sample", 7, "--out", "sample.dss")
    result = uq.load_result("out/result.nc")
    dss = opendssdirect.NewContext()
    dss.Text.Command(f'Redirect "{tmp_path / "sample.dss"}"')
    expected = result.study([result.inputs(7)])[0]
    np.testing.assert_allclose(dss.Circuit.AllBusMagPu(), expected, atol=3e-5)


def test_the_answer_says_that_a_watch_narrows_what_is_judged(command):
    words = command("run", CASES / "files" / "watch_one.toml", "--samples", 200, "--out", "out")
    for text in (words, " ".join(str(uq.load_result("out/result.nc").answer()).split())):
        assert "1 of 255 nodes" in text
        assert "at any node" not in text


LEVELS = """
New Circuit.levels basekV=12.47 pu={pu} r1=1e-6 x1=1e-6 r0=1e-6 x0=1e-6
New Transformer.t buses=[sourcebus shop] kVs=[12.47 0.48] kVAs=[500 500] XHL=0.01 %loadloss=0.001
~ conns=[delta {connection}]
New Line.drop bus1=shop bus2=till r1=1e-5 x1=0 r0=1e-5 x0=0 c1=0 c0=0 {line}
New Load.till bus1=till conn=delta kV=0.48 kW=415.7 pf=1 vminpu=0.7
{more}
Set VoltageBases=[12.47 0.48]
CalcVoltageBases
"""
"""The load draws 500 A at 1 pu."""


def levels(inputs, limits="ansi-a", pu=1, connection="wye", line="", more=""):
    feeder = read_script(LEVELS.format(pu=pu, connection=connection, line=line, more=more))
    return uq.Study(feeder, inputs, limits=limits).run(1000, rng=1)


SOURCE = {"source": uq.vary("vsource.source:pu", stats.uniform(0.9, 0.1))}
LOAD = {"load": uq.vary("load.till", stats.uniform(0, 1))}


@pytest.mark.parametrize(
    ("limits", "risk"),
    [
        ("ansi-a", 0.5),
        ("ansi-a-by-class", 0.75),
        ("ansi-b-by-class", 0.5),
        (uq.Limits(low_pu=0.93, primary_low_pu=0.91), 0.3),
        (uq.Limits(low_pu=0.91, primary_low_pu=0.98, primary_above_kv=20), 0.1),
    ],
)
def test_limits_by_voltage_class(limits, risk, tmp_path):
    result = levels(SOURCE, limits)
    result.save(tmp_path / "result.nc")
    for each in (result, uq.load_result(tmp_path / "result.nc").repeat()):
        assert each.risk(limit="undervoltage").probability == pytest.approx(risk, abs=0.01)


def test_a_corner_grounded_delta_is_judged_between_its_phases():
    earthed = "New Reactor.corner phases=1 bus1=shop.2 r=1e-4 x=0"
    result = levels(SOURCE, connection="delta", more=earthed)
    assert result.risk(limit="overvoltage").probability == 0
    assert result.risk(limit="undervoltage").probability == pytest.approx(0.5, abs=0.01)
    assert "till.1.3" in result.statistics("line_to_line").index


@pytest.mark.parametrize(("season", "risk"), [(None, 0.6), (0, 0.1), (1, 0.6)])
def test_a_line_has_the_rating_of_its_season(season, risk):
    chosen = (
        f"New XYCurve.season npts=2 xarray=[0 24] yarray=[{season} {season}]\n"
        "Set SeasonRating=yes SeasonSignal=season"
    )
    result = levels(LOAD, line="Seasons=2 Ratings=[450 200]", more="" if season is None else chosen)
    assert result.risk(limit="thermal").probability == pytest.approx(risk, abs=0.01)


def test_the_summary_says_what_full_loading_of_a_transformer_is():
    assert "110% of" in " ".join(str(levels(LOAD).answer()).split())


RATED = """New Circuit.c basekV=12.47
New Transformer.t buses=[sourcebus a] kVs=[12.47 4.16] kVAs=[3000 3000] XHL=4
New RegControl.r transformer=t winding=2 vreg=122 band=2 ptratio=20
New Line.l bus1=a bus2=b length=1 units=km
New Load.l bus1=b kV=4.16 kW=900
New Capacitor.c bus1=b kV=4.16 kvar=100
New CapControl.k capacitor=c element=line.l type=voltage ptratio=20 on=110 off=130
New Reactor.x bus1=b kV=4.16 kvar=10
New PVSystem.p bus1=b kV=4.16 kVA=100 Pmpp=100
New Storage.s bus1=b kV=4.16 kWrated=50 kWhrated=100
New Generator.g bus1=b kV=4.16 kW=50
New AutoTrans.u buses=[sourcebus d] kVs=[12.47 4.16] kVAs=[500 500]
Set VoltageBases=[12.47 4.16]
CalcVoltageBases
"""


@pytest.mark.parametrize(
    "edit",
    [
        "transformer.t wdg=2 kVA=0",
        "transformer.t wdg=1 kVA=-1",
        "transformer.t wdg=2 kV=0",
        "autotrans.u wdg=1 kVA=0",
        "capacitor.c kV=0",
        "reactor.x kV=0",
        "reactor.x kvar=0",
        "regcontrol.r Vreg=0",
        "regcontrol.r PTRatio=0",
        "regcontrol.r CTPrim=0",
        "regcontrol.r bus=b RemotePTRatio=0",
        "capcontrol.k PTRatio=0",
        "capcontrol.k type=current CTRatio=0",
        "generator.g model=3 Vpu=0",
        "pvsystem.p Pmpp=-1",
        "storage.s kWRated=-1",
    ],
)
@pytest.mark.parametrize("then", ["", "CalcVoltageBases\nSolve"])
def test_an_impossible_rating_is_refused_by_name(edit, then):
    element, *_, rating = edit.split()
    with pytest.raises(uq.FeederError, match=rf"line \d+: {element} has .*{rating}\. Give it"):
        read_script(f"{RATED}Edit {edit}\n{then}")


@pytest.mark.parametrize(
    "edit",
    [
        "reactor.x kvar=0 R=0 X=1700",
        "reactor.x kvar=-10",
        "generator.g Vpu=0",
        "regcontrol.r RemotePTRatio=0",
        "capcontrol.k CTRatio=0",
        "pvsystem.p Pmpp=0",
        "capacitor.c kvar=0",
        "transformer.t kVA=0\nCalcVoltageBases\nEdit transformer.t kVAs=[3000 3000]",
    ],
)
def test_a_rating_that_does_no_harm_is_solved_as_in_opendss(edit):
    feeder = read_script(RATED, commands=f"Edit {edit}")
    ours, theirs = (
        uq.PowerFlow(feeder, vary=["load.l"], solver=solver).solve([[1.3]]).magnitude_pu
        for solver in ("newton", "opendss")
    )
    np.testing.assert_allclose(ours, theirs, atol=1e-6)
    assert any("bank of 0 kvar" in note for note in feeder.notes) == ("capacitor" in edit)
