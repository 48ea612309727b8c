"""Requests that a planner would refuse, and the one capacity, through the command's defaults."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest

import appf_uq as uq
from appf_uq.base.progress import ProgressBar
from appf_uq.cli import main

TOWN = """
New Circuit.town basekV=12.47 pu=1.02
New Line.main bus1=sourcebus bus2=town length=1 units=km normamps=100
New Load.town bus1=town kV=12.47 kW=1800 pf=1
{}
Set VoltageBases=[12.47]
CalcVoltageBases
"""
LINE_KW = 3**0.5 * 12.47 * 1.02 * 100
"""What the town's line carries at its rating."""
LIGHTEST = 0.3 * (1 - 2.326 * 0.15)
"""The lowest load level, times the 1% quantile of a lone customer's own factor."""
FARM = "New PVSystem.farm bus1=town kV=12.47 Pmpp=1500 kVA=1500"
SUNNY = """
New Circuit.sunny basekV=12.47 pu=1.04
New Loadshape.sun npts=24 interval=1
~ mult=[0 0 0 0 0 0 .1 .3 .5 .7 .9 1 1 .9 .7 .5 .3 .1 0 0 0 0 0 0]
New Line.main bus1=sourcebus bus2=town r1=.4 x1=.4 r0=.8 x0=1.2 length=5 units=km normamps=300
New Load.town bus1=town kV=12.47 kW=2000 pf=1
New PVSystem.farm bus1=town kV=12.47 Pmpp=1200 kVA=1200 daily=sun
Set VoltageBases=[12.47]
CalcVoltageBases
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(Path(__file__).with_name("substation"), tmp_path, dirs_exist_ok=True)
    Path("town.dss").write_text(TOWN.format(""))


@pytest.fixture
def summary(capsys):
    def of(line):
        capsys.readouterr()
        assert main([*line.split(), "--json", "--quiet"]) == 0
        return json.loads(capsys.readouterr().out)

    return of


@pytest.fixture
def screen(capsys):
    def of(line, code=0):
        capsys.readouterr()
        assert main([*line.split(), *["--quiet"] * (not line.startswith("check"))]) == code
        printed = capsys.readouterr()
        rows = printed.out.splitlines()
        assert (
            line.startswith("check") or not rows or (len(rows) <= 24 and max(map(len, rows)) <= 100)
        )
        return " ".join((printed.out + printed.err).split())

    return of


@pytest.fixture
def ask(summary):
    return lambda line: summary(f"connect {line} --samples 100 --no-remedies")


def criterion(found, name):
    return next(row for row in found["criteria"] if row["criterion"] == name)


def queue_file(rows):
    pd.DataFrame(rows, columns=["name", "kind", "bus", "kw"]).to_csv("queue.csv", index=False)


@pytest.mark.parametrize("kw", [1500, -1500])
def test_a_battery_is_judged_as_it_charges(ask, kw):
    found = ask(f"town.dss --der battery --bus town --kw={kw}")
    assert not found["passes"]
    assert criterion(found, "thermal")["corner"] == "peak load, charging"


def test_a_load_is_judged_after_sunset(ask):
    Path("farm.dss").write_text(TOWN.format(FARM))
    found, without = (ask(f"{name}.dss --der ev --bus town --kw 1500") for name in ("farm", "town"))
    assert not found["passes"]
    for figure in ("worst", "probability"):
        expected = criterion(without, "thermal")[figure]
        assert criterion(found, "thermal")[figure] == pytest.approx(expected, rel=1e-4)


def test_a_load_that_overloads_only_at_the_peak_fails(ask):
    found = ask("full.dss --bus n30 --kw 250 --der ev")
    thermal = criterion(found, "thermal")
    assert (found["passes"], thermal["place"]) == (False, "transformer.sub")
    assert thermal["probability"] < 0.05
    assert thermal["worst"] >= 1.026  # OpenDSS gives 1.027 at the base case's load.


@pytest.mark.parametrize("kv", [20, 110])
def test_the_load_level_does_not_turn_a_wind_farm_down(ask, kv):
    import pandapower as pp

    net = pp.create_empty_network()
    grid, town = (pp.create_bus(net, kv) for _ in range(2))
    pp.create_ext_grid(net, grid)
    ohms = (kv / 20) ** 2
    pp.create_line_from_parameters(net, grid, town, 1, 0.1 * ohms, 0.4 * ohms, 0, 5 / kv)
    pp.create_load(net, town, 6)
    pp.create_gen(net, town, 8, vm_pu=1.0012, name="wind")
    pp.to_json(net, "net.json")
    found = ask("net.json --bus 1 --kw 4500")
    assert not found["passes"]
    # 8 + 4.5 - 0.3 × 6 MW go out over a line of 8.66 MVA.
    assert criterion(found, "thermal")["worst"] > 10.7 / 8.67


def test_an_unrated_line_is_in_the_verdict_and_takes_no_more_than_the_default(screen, ask):
    Path("unrated.dss").write_text(TOWN.format("").replace("length=1 units=km normamps=100", ""))
    assert criterion(ask("unrated.dss --bus town --kw 12000"), "thermal")["passes"] is False
    verdict = screen("connect unrated.dss --bus town --kw 500 --samples 100").partition(". ")[0]
    assert "passes" in verdict
    assert "not judged: 1 of 1 branch with no real rating" in verdict


def test_an_untouched_study_file_gives_the_circuits_own_answers(summary):
    Path("sunny.dss").write_text(SUNNY)
    assert main(["init", "sunny.dss"]) == 0
    for line, figures in (
        ("connect {} --bus town --kw 1000 --samples 100", "criteria"),
        ("hosting {} --placements 40 --no-map", "capacity"),
        ("series {} --scenarios 8", "metrics"),
        ("run {} --samples 200", "risk"),
    ):
        circuit, study = (summary(line.format(name)) for name in ("sunny.dss", "study.toml"))
        assert study[figures] == circuit[figures]
        assert not study.get("passes")


@pytest.mark.parametrize("load", ["0.3,1", "1.25"])
def test_splitting_a_load_does_not_get_it_through(summary, ask, load):
    queue_file([(f"r{k}", "ev", "town", 40) for k in range(12)])
    options = f"--load {load} --samples 40 --no-remedies"
    whole = summary(f"connect town.dss --der ev --bus town --kw 480 {options}")
    queue = summary(f"connect town.dss --queue queue.csv {options}")["requests"]
    passed = [each["passes"] for each in queue]
    assert not whole["passes"]
    assert passed == [40 * (k + 1) <= whole["largest"]["capacity_kw"] for k in range(12)]
    assert 40 * sum(passed) < max(LINE_KW - 1800, 0.06 * LINE_KW)


def test_a_queue_keeps_its_names_and_an_oversized_request_fails_alone(screen):
    names = ["North Farm", "Q-2025/014", "St. Mary <&>", "Müller"]
    queue_file(zip(names, ["pv"] * 4, ["town"] * 4, [100, 5e6, 100, 100], strict=True))
    assert "3 of 4 requests" in screen("connect town.dss --queue queue.csv --samples 100 --out q")
    table = pd.read_csv("q/requests.csv")
    assert table["name"].tolist() == names
    assert table["passes"].tolist() == [True, False, True, True]
    page = Path("q/report.html").read_text("utf-8")
    assert all(name in page for name in ("North Farm", "Q-2025/014", "St. Mary &lt;&amp;&gt;"))


def test_a_stopped_queue_resumes_where_it_was(monkeypatch, capsys):
    queue_file([(f"r{k}", "ev", "town", 20) for k in range(4)])
    command = ["connect", "town.dss", "--queue", "queue.csv", "--samples", "100", "--threads", "1"]

    def interrupt(bar, done, planned):
        if done == 300:
            raise KeyboardInterrupt

    with monkeypatch.context() as patched:
        patched.setattr(ProgressBar, "__call__", interrupt)
        assert main([*command, "--out", "stopped"]) == 130
    assert main([*command, "--out", "stopped"]) == 0
    assert "Resuming after 300" in capsys.readouterr().err
    assert main([*command, "--out", "plain"]) == 0
    stopped, plain = (pd.read_csv(f"{name}/criteria.csv") for name in ("stopped", "plain"))
    pd.testing.assert_frame_equal(stopped, plain, rtol=1e-4)


def test_the_page_to_sign_states_the_plants_settings(screen):
    screen("connect town.dss --bus town --kw 200 --kva 234 --volt-var B --samples 100 --out offer")
    page = Path("offer/report.html").read_text("utf-8")
    assert all(setting in page for setting in ("234 kVA", "volt-var B", "priority"))


def test_backfeed_is_that_through_the_metered_head(ask):
    request = "lumped.dss --bus n20 --kw 3000 --criteria reverse_flow"
    backfeed = criterion(ask(request), "reverse_flow")
    assert backfeed["probability"] == 1
    assert backfeed["worst"] == pytest.approx(3000 - 0.3 * 2000, rel=0.03)
    assert ask(f"{request} --head source")["passes"]


def test_a_penetration_is_of_the_metered_feeder(screen):
    study = '[feeder]\nfile = "lumped.dss"\n[[der]]\nkind = "pv"\nkw = 7.0\npenetration = 0.3\n'
    Path("study.toml").write_text(study)
    assert "600 kW" in screen("check study.toml")
    added = uq.read_study("study.toml").study.feeder.der
    assert (len(added), sum(unit.kw for unit in added)) == (86, pytest.approx(600))
    Path("study.toml").write_text(study + 'customers = ["res*", "com1?"]\nexclude = "res1*"\n')
    added = uq.read_study("study.toml").study.feeder.der
    chosen = {f"load.{name}" for name in ["res3", "res5", "res7", "res9"]}
    chosen |= {f"load.com{k}" for k in range(10, 20, 2)}
    assert {unit.customer for unit in added} <= chosen
    assert sum(unit.kw for unit in added) == pytest.approx(0.3 * 900)


def test_a_profile_of_the_whole_feeder_is_refused_for_each_load(screen):
    study = (
        '[feeder]\nfile = "full.dss"\n[[series.profiles]]\nelements = "load.*"\nfile = "head.csv"\n'
    )
    Path("study.toml").write_text(study)
    assert 'scale = "peak"' in screen("check study.toml", 2)
    Path("study.toml").write_text(study + 'scale = "peak"\n')
    screen("check study.toml")


def test_an_outage_leads_the_answer_and_fails_the_gate(screen):
    Path("study.toml").write_text('[feeder]\nfile = "full.dss"\ncommands = ["open line.l2 1"]\n')
    assert "5,900" in screen("run study.toml --samples 100 --fail-above 50% --out o", 3)
    headline = json.loads(Path("o/summary.json").read_text())["answer"]["headline"]
    assert "5,900" in headline.partition(". ")[0]


def test_a_weak_service_stands_apart_from_the_primarys_capacity(summary):
    found = summary("hosting service.dss --placements 200 --no-map --out o")
    assert found["capacity"]["kw"] > 6000 > 10 * found["service_capacity"]["kw"]
    assert found["service_capacity"]["place"].split(".")[0] in ("house", "sec")
    services = pd.read_csv("o/services.csv")
    assert set(services["place"]) <= {"house.1", "sec.1", "transformer.pole", "line.drop"}
    assert len(services)


def test_every_table_gives_the_one_capacity(screen):
    words = screen("hosting --placements 100 --map-count 6 --map-samples 20 --out o")
    summary, found = json.loads(Path("o/hosting.json").read_text()), uq.load_result("o/hosting.npz")
    table = pd.read_csv("o/by_criterion.csv").query("counted and reached")
    lowest = table.loc[table["capacity_kw"].idxmin()]
    for capacity in (summary["capacity"], vars(found.capacity)):
        assert capacity["kw"] == pytest.approx(lowest["capacity_kw"])
        assert (capacity["limit"], capacity["place"]) == (lowest["criterion"], lowest["place"])
    assert lowest["place"] in words
    assert found.capacity.penetration > 0.01
    curve = found.risk_curve()
    assert curve["probability"][curve["kw"] < 0.999 * found.capacity.kw].le(0.05).all()
    assert curve["probability"][curve["kw"] > 1.011 * found.capacity.kw].gt(0.05).all()
    buses, by_bus = pd.read_csv("o/buses.csv"), pd.read_csv("o/by_bus.csv")
    assert len(buses) >= 6
    assert buses["capacity_kw"].equals(by_bus["lowest_kw"])
    assert buses["place"].equals(by_bus["place"])


def test_the_headline_spans_the_starts_of_the_taps(screen, public_feeders):
    circuit = public_feeders / "123Bus/IEEE123Master.dss"
    words = screen(f"run {circuit} --samples 2000 --out o")
    summary = json.loads(Path("o/summary.json").read_text())
    risks = [each["probability"] for each in summary["start_dependence"].values()]
    assert max(risks) - min(risks) > summary["risk"]["ci_high"] - summary["risk"]["ci_low"]
    assert "By where the controls start" in summary["answer"]["headline"]
    assert "By where the controls start" in words


def test_names_from_a_spreadsheet_may_be_wrapped():
    queue_file([("North\xa0Farm\nphase 2", "pv", "town", 10)])
    assert uq.read_der("queue.csv")[0].name == "North Farm phase 2"


@pytest.mark.parametrize("state", ["", "state=charging", "state=discharging %discharge=10"])
@pytest.mark.parametrize("kind", ["ev", "pv"])
def test_an_existing_battery_runs_against_the_request(ask, state, kind):
    battery = f"New Storage.old bus1=town kv=12.47 kwrated=300 kva=300 %stored=50 {state}"
    Path("battery.dss").write_text(TOWN.format(battery))
    found = ask(f"battery.dss --der {kind} --bus town --kw 2600 --criteria thermal")
    flow_kw = 2600 + 300 + (1800 if kind == "ev" else -LIGHTEST * 1800)
    assert criterion(found, "thermal")["worst"] >= 0.995 * flow_kw / LINE_KW
    assert criterion(found, "thermal")["worst"] < 1.2 * flow_kw / LINE_KW


@pytest.mark.parametrize("share", [0, 0.2])
@pytest.mark.parametrize("source", ["turned.dss", "turned.json"])
def test_generation_that_is_turned_down_runs_in_full_at_a_corner(ask, source, share):
    import pandapower as pp

    plant = f"New Generator.old bus1=town kv=12.47 kw=2000 pf=1\nSet GenMult={share}"
    Path("turned.dss").write_text(TOWN.format(plant))
    net = pp.create_empty_network()
    grid, town = (pp.create_bus(net, 12.47) for _ in range(2))
    pp.create_ext_grid(net, grid, vm_pu=1.02)
    pp.create_line_from_parameters(net, grid, town, 1, 0.058, 0.12, 0, 0.1)
    pp.create_load(net, town, 1.8)
    pp.create_sgen(net, town, 2, scaling=share)
    pp.to_json(net, "turned.json")
    found = ask(f"{source} --bus {'town' if source.endswith('dss') else 1} --kw 1000")
    assert not found["passes"]
    assert found["largest"]["capacity_kw"] == pytest.approx(
        LINE_KW + LIGHTEST * 1800 - 2000, rel=0.015
    )


def test_a_request_cannot_count_on_an_earlier_plants_vars():
    Path("sunny.dss").write_text(SUNNY)
    study = uq.Study(uq.read("sunny.dss"), {"demand": uq.vary("load.*", 1.0)})
    wind, pv = uq.Wind(500, bus="town", power_factor=-0.3), uq.PV(1800, bus="town")
    options = {"samples": 2, "criteria": "overvoltage", "remedies": False, "rng": 1}
    assert not study.connect(pv, **options).passes
    first, second = study.connect_queue([wind, pv], **options)
    assert (first.passes, second.passes) == (True, False)
    assert "without the earlier requests" in second.criteria()["corner"]["overvoltage"]


def test_a_verdict_names_what_it_passes_over(screen):
    def verdict(line):
        return screen(f"connect {line} --samples 100 --no-remedies")

    words = verdict("town.dss --der ev --bus town --kw 20 --load 1.5")
    assert "passes" in words.partition(";")[0]
    assert "existing overload at line.main (to 1" in words.partition("Every size")[0]
    assert "from 20% to 135% of the base" in verdict("town.dss --bus town --kw 20")
    assert "no more than 20 kW" in verdict("town.dss --bus town --kw 200 --output 0.1")
    assert "outside the head at line.breaker" in verdict("lumped.dss --bus lsb --kw 200")
    assert "outside" not in verdict("lumped.dss --customer res1 --kw 200")


def test_names_may_repeat_and_a_mistake_names_its_request(screen):
    names = ["Lot 1/2", "Lot 1 2", "Lot 1/2", "", ""]
    queue_file([(name, "pv", "town", 10) for name in names])
    assert "5 of 5" in screen("connect town.dss --queue queue.csv --samples 100 --out q")
    assert pd.read_csv("q/requests.csv")["name"][:3].tolist() == [
        "Lot 1/2",
        "Lot 1 2 (2)",
        "Lot 1/2 (3)",
    ]
    queue_file([("a", "pv", "town", 10), ("North Farm", "pv", "twon", 10)])
    assert "Request 2 of the queue (North Farm)" in screen("connect town.dss --queue queue.csv", 2)
