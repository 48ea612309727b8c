"""Elements out of service, in a sweep and as inputs."""

import numpy as np
import opendssdirect
import pytest

import appf_uq as uq
from appf_uq.opendss import read_script
from appf_uq.questions.plans.radial_cuts import Cutter
from appf_uq.samplers import Normal
from tests.plans.plain_loop import EXAMPLE, assert_agrees, by_opendss, demands, study_of
from tests.plans.test_over_time import SCRIPT
from tests.plans.test_plans import TIE

OUT = ["line.t9", "line.t12", "line.t17", "line.a2", "transformer.mill", "capacitor.town"]
OUT += ["pvsystem.dairy", "transformer.k1"]


def opening(name):
    return [f"Disable {name}"] if "pvsystem" in name else [f"Open {name} 1", f"Open {name} 2"]


@pytest.mark.parametrize(
    ("controls", "commands"), [("frozen", []), ("acting", []), ("frozen", [TIE])]
)
def test_outages_agree_with_a_plain_loop(controls, commands):
    study = study_of(uq.read(EXAMPLE, commands=commands), controls=controls)
    names = [name for name in OUT if controls == "frozen" or "capacitor" not in name]
    table = study.outages(names, samples=8, rng=2).table()
    for name in names:
        assert_agrees(table.loc[name], by_opendss(study, opening(name), demands(study, 8, 2)))
    assert table["unserved_kw"][1:].is_monotonic_decreasing


def test_a_cut_gives_what_a_new_factorisation_gives(public_feeders, monkeypatch):
    feeder = uq.read(public_feeders / "123Bus" / "IEEE123Master.dss")
    study = uq.Study(
        feeder, {"demand": uq.vary("load.*", Normal(1.2, 0.2), each=True)}, tol_pu=1e-7
    )
    quick = study.outages("line.l?3", samples=32, rng=1).table()
    monkeypatch.setattr(Cutter, "cut", lambda *_: None)
    slow = study.outages("line.l?3", samples=32, rng=1).table().loc[quick.index]
    for name in ("probability", "expected_violations", "unserved_kw", "loss_kw"):
        np.testing.assert_allclose(quick[name], slow[name], rtol=1e-4, atol=1e-3)


def test_outages_of_a_balanced_case_agree_with_pandapower(tmp_path):
    pandapower = pytest.importorskip("pandapower")
    net = pytest.importorskip("pandapower.networks").case33bw()
    net.line.loc[32, "in_service"] = True
    pandapower.to_json(net, str(tmp_path / "case.json"))
    study = uq.Study(uq.read(tmp_path / "case.json"), {"demand": uq.vary("load.*", 1.0)})
    lines = [name for name in study.feeder.elements.names if name.startswith("line.")]
    table = study.outages([lines[5], lines[12]], samples=16).table()
    for k in (5, 12):
        net.line.loc[k, "in_service"] = False
        pandapower.runpp(net, numba=False)
        unserved_kw = 1e3 * (net.load.p_mw.sum() - net.res_load.p_mw.sum())
        expected = 1e3 * net.res_line.pl_mw.sum(), unserved_kw
        assert list(table.loc[lines[k], ["loss_kw", "unserved_kw"]]) == pytest.approx(
            expected, abs=0.05
        )
        net.line.loc[k, "in_service"] = True


def test_an_outage_as_an_input_has_its_chance_and_exports(tmp_path):
    inputs = {"demand": uq.vary("load.*", Normal(0.8, 0.01))}
    inputs["out"] = uq.outage(["line.a2", "line.b2"], 0.1)
    study = uq.Study(uq.example_feeder(), inputs, controls="frozen", tol_pu=1e-7)
    result = study.run(2000, rng=1)
    assert result.risk().ci_low <= 1 - 0.9**2 <= result.risk().ci_high < 0.25
    result.save(tmp_path / "run.nc")
    assert uq.load_result(tmp_path / "run.nc").risk() == result.risk()
    study.export(tmp_path / "out.dss", [0.8, 0, 1])
    engine = opendssdirect.NewContext()
    engine.Text.Commands((tmp_path / "out.dss").read_text())
    np.testing.assert_allclose(engine.Circuit.AllBusMagPu(), study([[0.8, 0, 1]])[0], atol=2e-5)


def test_an_unknown_element_is_named():
    with pytest.raises(ValueError, match=r"'line\.t77' matches no enabled line"):
        study_of().outages("line.t77")


def test_a_phase_that_is_only_fed_backwards_is_unserved(public_feeders):
    feeder = uq.read(public_feeders / "13Bus" / "IEEE13Nodeckt.dss")
    study = uq.Study(feeder, {"demand": uq.vary("load.*", 1.0)}, controls="frozen")
    outage = study.outages("transformer.reg1", samples=16).table()
    plan = study.plans({"open": "open line.650632 1 1"}, samples=16).table()
    # The loads from phase 1 to earth: 634a, 675a, 652 and 670a. Some between phases join them.
    assert outage["unserved_kw"].iloc[1] >= 160 + 485 + 128 + 17
    assert plan["unserved_kw"].iloc[1] == pytest.approx(outage["unserved_kw"].iloc[1])


def test_what_an_outage_as_an_input_cuts_off_is_unserved():
    feeder = read_script(SCRIPT + "New Load.m bus1=m kV=12.47 kW=100")
    study = uq.Study(feeder, {"storm": uq.outage("line.b", 0.1)})
    tie = "New Line.tie bus1=m bus2=e r1=6 x1=2 r0=6 x0=2 c1=0 c0=0"
    plans = study.plans({"tie": tie}, rng=1).table()["unserved_kw"]
    assert plans.tolist() == pytest.approx([50, 0], abs=0.5)
    swept = study.outages("line.*", samples=2000, rng=1).table()["unserved_kw"]
    assert swept[["as is", "line.a", "line.b"]].tolist() == pytest.approx([50, 600, 500], abs=0.5)
