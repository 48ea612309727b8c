"""Steps that collapse or hunt, and load that is cut off, never pass for safe."""

import json

import numpy as np
import pytest

import appf_uq as uq
from appf_uq.cli import main
from appf_uq.opendss import read_script
from appf_uq.samplers import Uniform
from tests.model.test_collapse import HUNTER, NOSE, hunter_pu
from tests.series.small_series import home_series
from tests.study.small_studies import RESISTOR

pytestmark = pytest.mark.filterwarnings("ignore::appf_uq.base.doubts.Doubt")

PEAKS = np.r_[np.full(30, 0.5), np.full(10, 7.0), np.full(8, 0.5)]


def hourly(factors):
    return {"load.*": uq.Profiles(factors, unit="multiplier", step_minutes=60)}


def test_unsolvable_hours_are_violations_under_every_rule():
    lenient = uq.DurationRule("lenient", high_pu=1.2, allowed_hours=20)
    result = home_series(profiles=hourly(PEAKS), rules=["limits", "en50160", lenient]).run()
    row = result.scenarios().iloc[0]
    assert (
        row[["violation_hours", "undervoltage_hours", "longest_spell_hours"]].tolist() == [10] * 3
    )
    assert (result.rules()["probability"] == 1).all()
    assert (result.rules()["mean_hours"] == 10).all()
    assert set(result.rules()["place"]) == {"every place"}
    np.testing.assert_array_equal(result.calendar().to_numpy().ravel(), PEAKS > NOSE)
    assert result.duration_curves().loc["lowest_pu", "mean_hours"].min() == 10
    assert result.worst_day_name == "day 2"
    assert result.answer().headline.startswith("The feeder collapses: 10 of 48 steps have no")


def test_a_collapsing_feeder_wins_nothing(tmp_path):
    sound = read_script(RESISTOR.replace("[0.4]", "[0.2]"))
    result = home_series(profiles=hourly(PEAKS), limits=(0.8, 1.1)).run()
    table = result.compare(sound)
    assert table.loc["undervoltage_hours", "difference"] == 10
    assert not (table["difference"] < 0).any()
    assert table.loc[["loss_kwh", "peak_kw", "overload_hours"], "difference"].isna().all()
    assert "not compared in 1 scenario" in str(result.answer(comparison=table))
    result.report(tmp_path / "report.html", comparison=table)
    assert "not compared in 1 scenario" in (tmp_path / "report.html").read_text()

    some = home_series({"x": uq.vary("load.*", Uniform(0.6, 1.1))}, profiles=hourly(PEAKS))
    result = some.run(16, rng=1)
    collapses = 7 * result.inputs()["x"] > NOSE
    assert 0 < result.collapse().probability == collapses.mean() < 1
    whole_kwh = result.scenarios()["loss_kwh"][~collapses].mean()
    assert result.compare(sound).loc["loss_kwh", "this"] == pytest.approx(whole_kwh)


def test_the_command_fails_on_a_collapse_and_leads_with_unserved_load(tmp_path):
    island = "New Load.island phases=1 bus1=far.1 kv=1 kw=25\nSet VoltageBases"
    (tmp_path / "m.dss").write_text(RESISTOR.replace("Set VoltageBases", island))
    times = np.datetime64("2025-01-01T00:00") + 60 * np.arange(48)
    rows = [f"{time},{100 * factor}" for time, factor in zip(times, PEAKS, strict=True)]
    (tmp_path / "p.csv").write_text("\n".join(["time,home (kW)", *rows]))
    flags = f"--profiles {tmp_path}/p.csv --no-uncertainty --rules en50160 --fail-above 0.5 --quiet"
    out = tmp_path / "out"
    assert main(["series", str(tmp_path / "m.dss"), *flags.split(), "--out", str(out)]) == 3
    summary = json.loads((out / "series.json").read_text())
    assert (summary["unserved_kw"], summary["collapse"]["probability"]) == (25, 1)
    assert summary["answer"]["headline"].startswith("25 of 125 kW is unserved")
    assert summary["assumptions"]["Profiles"].startswith("p.csv (home)")


@pytest.mark.parametrize("band", [(0.9, 1.1), (0.97, 1.1), (0.9, 1.001), (0.97, 1.001)])
def test_a_step_that_hunts_is_judged_by_its_states(band):
    low_pu, high_pu = hunter_pu(4, closed=0), hunter_pu(4, closed=1)
    rule = uq.DurationRule("band", low_pu=band[0], high_pu=band[1], allowed_hours=1)
    series = uq.TimeSeries(
        read_script(HUNTER), profiles=hourly([1, 4, 4, 1]), limits=band, rules=["limits", rule]
    )
    result = series.run()
    row = result.scenarios().iloc[0]
    assert (result.failed_steps, result.hunting_steps, row["capacitor_operations"]) == (0, 2, 4)
    assert row[["min_pu", "max_pu"]].tolist() == pytest.approx([low_pu, high_pu], abs=1e-4)
    assert row["undervoltage_hours"] == 2 * (low_pu < band[0])
    assert row["overvoltage_hours"] == 2 * (high_pu > band[1])
    assert result.risk("band").probability == (low_pu < band[0] or high_pu > band[1])
    assert np.isfinite(row).all()
