import json

import pandas as pd
import pytest

import appf_uq as uq
from appf_uq.cli import main
from tests.study.small_studies import RESISTOR, home_voltage

STUDY = """
[feeder]
file = "feeder.dss"

[[der]]
kind = "ev"
kw = 7
customer = "home"

[inputs.growth]
elements = "load.home"
distribution = { type = "uniform", low = 0.9, high = 1.3 }

[series]
scenarios = 12
rules = "en50160"
without = "load.ev_*"
causes = "violation_hours"
profiles = [{ elements = "load.home", file = "meter.csv", column = "<b>home" }]
rule = [{ name = "<i>long", low_pu = 0.95, allowed_minutes = 120 }]

[series.inputs]
habits = { type = "noise", elements = "load.home", minutes = 60, distribution = { type = "normal", mean = 1, std = 0.05 } }
weather = { type = "days", keep_weekdays = false }
cars = { type = "charging", elements = "load.ev_*", arrival_hour = 18, energy_kwh = 14 }
"""  # noqa: E501


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "feeder.dss").write_text(RESISTOR)
    (tmp_path / "study.toml").write_text(STUDY)
    times = pd.date_range("2025-01-01", periods=48, freq="h")
    table = pd.DataFrame({"time": times, "<b>home (kW)": 80 + 2 * times.hour})
    table.to_csv(tmp_path / "meter.csv", index=False)
    return tmp_path


def test_a_study_file_runs_to_tables_and_a_report(folder, capsys):
    assert main(["series", "study.toml", "--out", "out", "--quiet", "--fail-above", "5%"]) == 3
    printed, summary = capsys.readouterr().out, json.loads((folder / "out/series.json").read_text())
    result = uq.read_study("study.toml").time_series().run(12, rng=1)
    assert (summary["format"], summary["version"]) == ("appf-uq time series", 1)
    assert summary["risk"]["probability"] == result.risk().probability
    pd.testing.assert_frame_equal(
        pd.read_csv("out/scenarios.csv", index_col=0), result.scenarios(), check_dtype=False
    )
    assert "Against the same feeder without load.ev_home" in printed
    assert "by total Sobol index: growth" in printed
    page = (folder / "out/report.html").read_text()
    assert "&lt;i&gt;long" in page
    assert "<i>long" not in page
    assert "<b>home" not in page
    for section in ("when", "where", "durations", "day", "comparison"):
        assert f'<section id="{section}">' in page
    assert main(["check", "study.toml"]) == 0
    assert "48 steps of 60 min" in capsys.readouterr().out


def test_flags_alone_and_an_exported_step(folder, capsys):
    flags = ["series", "feeder.dss", "--profiles", "load.*=meter.csv", "--no-uncertainty"]
    assert main([*flags, "--export", "0:23", "--json"]) == 0
    exported = uq.read(json.loads(capsys.readouterr().out)["file"])
    assert abs(exported.base_case_v[-1]) / 1000 == pytest.approx(home_voltage(1.26), abs=1e-6)
    for more in (["--export", "0:23"], ["--out", "out"], ["--out", "out"]):
        assert main([*flags, *more, "--overwrite"]) == 0
    assert main(["series", "feeder.dss"]) == 2
    assert "No device follows a shape" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("table", "flags", "is_standard"),
    [
        ('name = "en50160"', [], True),
        ("low_pu = 0.9\nhigh_pu = 1.1", [], False),
        ('name = "en50160"', ["--limits", "0.9,1.1"], False),
        ("", ["--limits", "en50160"], True),
    ],
)
def test_a_plain_band_is_not_the_standard(folder, capsys, table, flags, is_standard):
    (folder / "band.toml").write_text(f'[feeder]\nfile = "feeder.dss"\n[limits]\n{table}\n')
    more = ["--profiles", "load.*=meter.csv", "--no-uncertainty", "--json"]
    assert main(["series", "band.toml", *flags, *more]) == 0
    first = json.loads(capsys.readouterr().out)["rules"][0]["rule"]
    assert first.startswith("EN 50160") == is_standard


def test_no_uncertainty_keeps_the_inputs_at_their_means(folder, capsys):
    inputs = """[inputs.growth]
elements = "load.home"
distribution = { type = "uniform", low = 1.0, high = 2.0 }
[inputs.cars]
der = { kind = "ev", kw = 20 }
share = 0.25
"""
    (folder / "means.toml").write_text(f'[feeder]\nfile = "feeder.dss"\n{inputs}')
    flags = ["--profiles", "load.home=meter.csv", "--no-uncertainty", "--json"]
    assert main(["series", "means.toml", *flags]) == 0
    summary = json.loads(capsys.readouterr().out)
    lowest = summary["metrics"]["min_pu"]
    assert summary["scenarios"] == 1
    assert (
        lowest["ci_low"] == lowest["mean"] == pytest.approx(home_voltage(1.5 * 1.26 + 0.05), 1e-4)
    )


def test_all_mistakes_of_the_table_are_listed(folder):
    wrong = {
        "en50160": "en5016",
        "minutes = 60": "minutes = -1",
        '"days"': '"day"',
        "= 12\n": "= 0\n",
    }
    text = STUDY
    for old, new in wrong.items():
        text = text.replace(old, new)
    (folder / "study.toml").write_text(text)
    with pytest.raises(ValueError, match="4 mistakes") as caught:
        uq.read_study("study.toml")
    assert [each.line for each in caught.value.mistakes] == [15, 16, 23, 24]
