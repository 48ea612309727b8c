"""The commands and the study-file tables of decisions, and a folder of feeders."""

import json

import pandas as pd
import pytest

import appf_uq as uq
from appf_uq.cli import main
from tests.plans.test_over_time import SCRIPT

TABLES = """
[feeder]
file = "town.dss"
[inputs.demand]
elements = "load.*"
distribution = { type = "normal", mean = 2.0, std = 0.2 }
[plans."new wire"]
commands = ["edit line.b r1=2 r0=2"]
cost = 40000
[plans.solar]
der = [{ kind = "pv", kw = 300, bus = "e" }]
[outages]
elements = "line.*"
[choose]
minimise = { "line.b:r1" = -1 }
settings = { "line.b:r1" = [2, 4, 8] }
[flexible]
der = { kind = "pv", kw = 4000, bus = "e" }
scenarios = 3
"""


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "town.dss").write_text(SCRIPT)
    (tmp_path / "study.toml").write_text(TABLES)
    return tmp_path


@pytest.mark.parametrize(
    ("command", "words"),
    [
        (["plans"], "The best plan is 'new wire'"),
        (
            ["plans", "--over-time", "--samples", "4", "--plan", "off: open line.b 1"],
            "cut load off",
        ),
        (["outages"], "Of 2 outages, 2 cut load off"),
        (["choose", "--fail"], "Choose line.b:r1 = 4."),
        (["flexible"], "With a limit set at each step"),
    ],
)
def test_each_command_answers_from_its_table(folder, capsys, command, words):
    out = folder / "out"
    assert main([command[0], str(folder / "study.toml"), *command[1:], "--out", str(out)]) == 0
    assert words in " ".join(capsys.readouterr().out.split())
    summary = json.loads((out / f"{command[0]}.json").read_text())
    assert summary["headline"] == uq.load_result(out / f"{command[0]}.npz").headline


def test_a_mistake_in_a_plan_has_its_line(folder, capsys):
    (folder / "study.toml").write_text(TABLES.replace("cost =", "costs ="))
    assert main(["plans", str(folder / "study.toml")]) == 2
    assert "line 9" in capsys.readouterr().err


def test_a_folder_is_ranked_and_a_refused_feeder_is_a_row(folder, capsys):
    (folder / "sub").mkdir()
    (folder / "sub" / "weak.dss").write_text(SCRIPT.replace("kW=500", "kW=1000"))
    (folder / "broken.dss").write_text(SCRIPT + "Redirect gone.dss")
    assert main(["feeders", str(folder), "--samples", "200", "--out", str(folder / "out")]) == 0
    table = pd.read_csv(folder / "out" / "feeders.csv", index_col=0)
    assert list(table.index) == ["sub/weak.dss", "town.dss", "broken.dss"]
    assert "gone.dss" in table.loc["broken.dss", "reason"]
    assert "2 of 3 feeders" in capsys.readouterr().out
    page = (folder / "out" / "report.html").read_text("utf-8")
    assert "Risk of new or worse" in page
    assert "gone.dss" in page


def test_a_folder_has_the_variants_that_redirect_to_a_circuit(folder):
    (folder / "peak.dss").write_text("Redirect TOWN.dss ! the base\nSet LoadMult=2")
    (folder / "worse.dss").write_text('Compile "peak.dss"\nSet LoadMult=3')
    (folder / "part.dss").write_text("! Redirect town.dss")
    (folder / "typo.dss").write_text("Redirect gone.dss")
    table = uq.run_feeders(folder, samples=100, rng=1).table()
    assert set(table.index) == {"town.dss", "peak.dss", "worse.dss", "typo.dss"}
    assert "gone.dss" in table.loc["typo.dss", "reason"]
    assert table.loc["worse.dss", "probability"] > 0.9 > table.loc["town.dss", "probability"]


def test_a_study_file_gives_its_commands_to_each_feeder(folder):
    (folder / "all.toml").write_text(
        '[feeder]\ncommands = ["Set LoadMult=3"]\n[sampler]\nsamples = 16'
    )
    table = uq.run_feeders(folder, study=folder / "all.toml", rng=1).table()
    assert table.loc["town.dss", "probability"] > 0.9
    assert table.loc["town.dss", "ci_low"] < 0.9


def test_a_folder_with_no_feeder_that_can_be_studied_is_bad_input(folder):
    (folder / "town.dss").write_text(SCRIPT + "Redirect gone.dss")
    assert main(["feeders", str(folder), "--out", str(folder / "out")]) == 2


def test_a_typed_plan_takes_settings_and_a_name_of_its_own(folder, capsys):
    command = ["plans", str(folder / "study.toml"), "--out", str(folder / "out"), "--plan"]
    assert main([*command, "solar: Edit Line.b r1=1"]) == 2
    assert "Two plans are named 'solar'" in capsys.readouterr().err
    same = ["--plan", "same: Edit Line.b r1=3 x1=1 r0=3 x0=1; Edit Line.a r1=2"]
    assert main([*command, "big: line.b:size = 2; Edit Line.a r1=2", *same]) == 0
    losses_kw = pd.read_csv(folder / "out" / "plans.csv", index_col=0)["loss_kw"]
    assert losses_kw["big"] == pytest.approx(losses_kw["same"], rel=1e-4)


def test_a_refused_plan_leaves_its_folder_free_for_the_corrected_one(folder):
    command = ["plans", str(folder / "study.toml"), "--out", str(folder / "out"), "--plan"]
    assert main([*command, "typo: Edit Line.c r1=1"]) == 2
    assert main([*command, "right: Edit Line.b r1=1"]) == 0


def test_a_flag_of_a_series_needs_over_time(folder, capsys):
    assert main(["plans", str(folder / "study.toml"), "--steps", "24"]) == 2
    assert "--steps is for a time series" in capsys.readouterr().err
