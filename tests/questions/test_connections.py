"""Connections, queues and capacities by criterion against closed forms, and their files."""

import json

import numpy as np
import pandas as pd
import pytest

import appf_uq as uq
from appf_uq.cli import main
from appf_uq.opendss import read_script
from appf_uq.questions.added_der import crossings
from appf_uq.samplers import Normal, Uniform
from tests.study.small_studies import RESISTOR, factor_at, resistor_study

VOLTAGE_ONLY = uq.Limits(loading_pu=None)
EXPORT_KW = -100 * factor_at(1.05)
"""What the resistor feeder, with its 100 kW of demand, exports at 1.05 pu."""
OVERVOLTAGE = {"criteria": "overvoltage", "rng": 1, "threads": 1}
CHAIN = """
New Circuit.chain basekv=1 pu=1 phases=1 bus1=grid.1 r1=1e-6 x1=1e-6 r0=1e-6 x0=1e-6
New Linecode.wire nphases=1 rmatrix=[0.001] xmatrix=[0] cmatrix=[0]
New Line.a bus1=grid.1 bus2=a.1 linecode=wire length=1 normamps=502
New Line.b bus1=a.1 bus2=b.1 linecode=wire length=1 normamps=505
New Line.c bus1=b.1 bus2=c.1 linecode=wire length=1 normamps=800
New Line.d bus1=c.1 bus2=d.1 phases=1 rmatrix=[0.001] xmatrix=[0] cmatrix=[0] length=1
New Load.d bus1=d.1 phases=1 kv=1 kw=500 pf=1
Set VoltageBases=[1.7320508]
CalcVoltageBases
SetBusXY grid x=-84.1 y=35.1
SetBusXY a x=-84.2 y=35.2
SetBusXY b x=-84.3 y=35.3
SetBusXY d x=-84.4 y=35.4
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "resistor.dss").write_text(RESISTOR)
    return tmp_path


@pytest.fixture(scope="module")
def study():
    return resistor_study(Uniform(0.2, 1.2), limits=VOLTAGE_ONLY)


@pytest.fixture(scope="module")
def chain():
    return uq.Study(read_script(CHAIN), {"demand": uq.vary("load.*", 1.0)})


@pytest.fixture(scope="module")
def full_chain(chain):
    return chain.hosting_capacity(
        uq.EVCharger(7), placements=3, map_samples=2, kind="new_or_worsened", rng=1
    )


def test_risk_largest_size_and_export_limit_match_the_closed_form(study):
    found = study.connect(uq.PV(EXPORT_KW + 50, bus="home"), **OVERVOLTAGE)
    row = found.criteria().loc["overvoltage"]
    assert row["probability"] == pytest.approx(0.3, abs=0.005)
    assert row["ci_low"] < 0.3 < row["ci_high"]
    assert (found.passes, row["place"], row["limit"]) == (False, "home.1", 1.05)
    assert row["corner"] == "the lightest load"
    assert found.largest_kw == pytest.approx(EXPORT_KW + 20, rel=0.012)
    limited = found.remedies().loc["export limit"]
    assert limited["passes"]
    assert limited["curtailed_kw"] == pytest.approx(30, abs=2)
    assert study.connect(uq.PV(found.largest_kw, bus="home"), **OVERVOLTAGE).passes


def test_a_verdict_within_its_interval_says_so():
    study = resistor_study(Normal(0.7, 0.1), limits=VOLTAGE_ONLY)
    clear, close = (
        str(study.connect(uq.PV(EXPORT_KW + 46, bus="home"), samples=n, risk=0.02, **OVERVOLTAGE))
        for n in (2000, 100)
    )
    assert "passes every criterion that counts, at the corners and at a risk of 2%" in clear
    assert "not with certainty" not in clear
    assert "not with certainty" in close


def test_a_feeder_at_its_limit_points_to_significant_changes():
    crowded, load = (
        resistor_study(Uniform(1.1, 1.3), limits=VOLTAGE_ONLY),
        uq.EVCharger(40, bus="home"),
    )
    options = {"samples": 100, "remedies": False, "rng": 1}
    assert "'significant'" in str(crowded.connect(load, **options))
    assert "'significant'" not in str(crowded.connect(load, kind="significant", **options))


def test_a_queue_counts_only_what_passed_and_no_load_against_generation(study):
    room_kw = EXPORT_KW + 20
    requests = [uq.PV(share * room_kw, bus="home") for share in (0.5, 0.6, 0.45, 0.1)]
    requests.insert(3, uq.EVCharger(30, bus="home"))
    queue = study.connect_queue(requests, samples=200, remedies=False, **OVERVOLTAGE)
    table = queue.requests()
    assert table["passes"].tolist() == [True, False, True, True, False]
    expected_kw = room_kw * np.array([1, 0.5, 0.5, 0.05])
    np.testing.assert_allclose(table["largest_kw"].drop(4), expected_kw, rtol=0.015, atol=1)


def test_the_command_writes_a_page_that_names_the_plant_and_verdict_first(folder, capsys):
    (folder / "resistor.dss").write_text(RESISTOR.replace("home.1", "<home>.1"))
    command = ["connect", "resistor.dss", "--bus", "<home>", "--samples", "100", "--load", "0.5"]
    assert main([*command, "--kw", "300", "--out", "big", "--fail"]) == 3
    assert capsys.readouterr().out.startswith("300 kW of PV at <home> on resistor fails")
    page = (folder / "big/report.html").read_text()
    assert "300 kW of PV at &lt;home&gt;: fails</h1>" in page
    assert "<home>" not in page
    assert main([*command, "--kw", "10", "--fail", "--json"]) == 0
    summary = json.loads(capsys.readouterr().out)
    assert (summary["passes"], summary["version"], summary["remedies"]) == (True, 1, [])


def test_a_queue_from_a_file_with_the_study_files_options(folder, capsys):
    (folder / "queue.csv").write_text("kind;bus;kW\r\npv;home;20,5\r\npv;home;400\r\n")
    study_file = '[feeder]\nfile = "resistor.dss"\n[connect]\nsamples = 80\nrisk = 0.1\n'
    (folder / "study.toml").write_text(study_file)
    assert main(["connect", "study.toml", "--queue", "queue.csv", "--out", "out"]) == 0
    table = pd.read_csv("out/requests.csv")
    assert table[["kw", "passes"]].values.tolist() == [[20.5, True], [400, False]]
    first = json.loads((folder / "out/connection.json").read_text())["requests"][0]
    assert (first["samples"], first["risk"]) == (80, 0.1)
    assert set(pd.read_csv("out/remedies.csv")["request"]) == {2}
    (folder / "study.toml").write_text(study_file + 'criteria = ["flicker"]\n')
    assert main(["check", "study.toml"]) == 2
    assert "line 6" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--kw 5", "Name the request"),
        ("--bus hone --kw 5", "home"),
        ("--bus home --kw 5000 --der ev --samples 20", "far beyond"),
        ("--bus home --kw -5", "positive"),
        ("--bus home --kw 5 --voltage-step 3", "0.03"),
        ("--bus home --kw 5 --criteria regulator_step", "applies"),
        ("--bus home --queue q.csv", "Drop"),
    ],
)
def test_bad_requests_leave_nothing_behind(folder, capsys, arguments, message):
    assert main(["connect", "resistor.dss", *arguments.split()]) == 2
    assert message in capsys.readouterr().err
    assert [path.name for path in folder.iterdir()] == ["resistor.dss"]


def test_without_headroom_each_fix_gives_the_next_rating(full_chain):
    fixes, amps = full_chain.fixes(), np.array([502, 505, 800])
    assert fixes["place"][:3].tolist() == ["line.a", "line.b", "line.c"]
    ohms = np.array([0.004, 0.0035, 0.003])  # Each fix halves one line.
    room_kw = amps * (1 - ohms * amps / 1000) - 500
    np.testing.assert_allclose(fixes["capacity_kw"][:3], room_kw, rtol=0.012, atol=0.1)
    words = str(full_chain)
    assert "no headroom" in words
    assert "line.a doubled: 4." in words
    assert full_chain.as_plans()["fix 2"].settings == {"line.a:size": 2, "line.b:size": 2}
    assert "1 of 4 branches" in words


def test_the_summary_leads_with_a_step_that_comes_before_any_limit():
    found = resistor_study(1.0, limits=VOLTAGE_ONLY).hosting_capacity(placements=3, map_buses=False)
    before_pu = max(np.roots([1, -1, 0.04]))
    assert found.lowest.name == "voltage_step"
    step_kw = 100 * (1 - factor_at(before_pu + 0.03))
    assert found.lowest["capacity_kw"] == pytest.approx(step_kw, rel=0.012)
    assert "voltage step at home.1" in str(found).partition("\n")[0]


def test_one_hunting_placement_leaves_the_interval_alone():
    trials = crossings.new_trials(np.ones(100, bool))
    trials["safe_kw"] = trials["certain_kw"] = trials["crossed_kw"] = 1000 + np.arange(100)
    trials["cause"], trials["certain_kw"][50] = 0, 0
    assert crossings.capacity_kw(trials, 0.05, 2000)[1] == 1000
    trials["certain_kw"][50:55] = 0
    assert crossings.capacity_kw(trials, 0.05, 2000)[1] == 0


@pytest.mark.parametrize(
    "options",
    [
        {"output": Uniform(0.5, 1), "max_penetration": 2, "customers": ["home"]},
        {"output": "demand", "criteria": "overvoltage", "map_buses": False, "kind": "new"},
    ],
)
def test_a_hosting_capacity_reopens_whole(study, folder, options):
    found = study.hosting_capacity(placements=20, map_samples=5, **options)
    found.save("h.npz")
    with pytest.raises(FileExistsError):
        found.save("h.npz")
    again = uq.load_result("h.npz")
    assert repr(again.to_dict()) == repr(found.to_dict())
    assert again.placement(3)[0] == found.placement(3)[0]
    again.report("page.html")
    assert "Hosting capacity" in (folder / "page.html").read_text()


def test_maps_hold_every_bus_and_branch_in_the_named_system(chain, full_chain, folder):
    def features(result, crs):
        result.to_geojson("map.geojson", crs=crs, overwrite=True)
        content = json.loads((folder / "map.geojson").read_text())
        return content.get("crs"), {f["properties"]["name"]: f for f in content["features"]}

    system, found = features(chain.run(8, rng=1), "epsg:4326")
    assert (system, len(found)) == (None, 9)
    assert found["line.b"]["geometry"]["coordinates"] == [[-84.2, 35.2], [-84.3, 35.3]]
    assert found["c"]["geometry"] is found["line.d"]["geometry"] is None
    assert found["d"]["properties"]["min_pu"] == pytest.approx(0.998, abs=1e-4)
    assert found["line.c"]["properties"]["loading_max_pu"] == pytest.approx(501 / 800, abs=1e-3)
    assert found["line.d"]["properties"]["overload_risk"] is None
    system, found = features(full_chain, 4269)
    assert system["properties"]["name"] == "urn:ogc:def:crs:EPSG::4269"
    assert found["line.b"]["properties"]["capacity_kw"] == pytest.approx(1, abs=0.1)
    assert found["b"]["properties"]["place"] == "line.a"


def test_a_map_that_would_be_wrong_is_refused_before_the_run(folder, capsys):
    (folder / "chain.dss").write_text(CHAIN.replace("x=-84.", "x=500000"))
    for circuit, crs, message in [
        ("resistor.dss", "EPSG:4326", "no bus coordinates"),
        ("chain.dss", "EPSG:4326", "no longitudes"),
        ("chain.dss", "UTM", "no coordinate system"),
    ]:
        assert main(["run", circuit, "--crs", crs]) == 2
        assert message in capsys.readouterr().err
