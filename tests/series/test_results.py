"""Metrics, rules and tables, against plain sums over a scenario's solutions."""

import itertools
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import appf_uq as uq
from appf_uq.opendss import read_script
from appf_uq.questions.series import model
from appf_uq.questions.series.watching import Bounds, Watch, extremes_of
from appf_uq.samplers import Normal, Uniform
from appf_uq.surrogates import PolynomialChaos
from tests.series.small_series import home_series
from tests.study.small_studies import factor_at, home_voltage, resistor_study

pytestmark = pytest.mark.filterwarnings("ignore::appf_uq.base.doubts.Doubt")


def longest(flags):
    return max((len(list(run)) for flag, run in itertools.groupby(flags) if flag), default=0)


@pytest.fixture(scope="module")
def series():
    year = uq.example_profiles()
    inputs = {
        "growth": uq.vary("load.*", Uniform(0.9, 1.9)),
        "clouds": uq.noise("pvsystem.*", Uniform(0.8, 1.4), minutes=120),
    }
    profiles = {"load.*": year["demand"], "pvsystem.*": year["sun"]}
    feeder = uq.example_feeder().with_inverter_control(power_factor=0.9)
    return uq.TimeSeries(
        feeder, inputs, profiles=profiles, begin="2025-06-01 06:00", steps=400, step_minutes=30
    )


@pytest.fixture(scope="module")
def result(series):
    return series.run(19, rng=1)


@pytest.fixture(scope="module")
def plain(series, result):
    """Each output as (scenarios, steps, ...)."""
    blocks = [next(series.stream(x)) for x in result.inputs().to_numpy()]
    names = "magnitude_pu loading_pu unbalance_pu loss_kw head_kw curtailed_kw taps capacitor_steps"
    found = {name: np.array([getattr(b, name) for b in blocks]) for name in names.split()}
    for check in series.snapshot.criteria:
        found[check.name] = (
            check.sign * (found[check.output][..., check.columns] - check.threshold) > 0
        )
    found["any"] = np.any(
        [found[check.name].any(axis=2) for check in series.snapshot.criteria], axis=0
    )
    return found


def test_metrics(series, result, plain):
    judged = series.snapshot.criteria[0].columns
    expected = {
        "violation_hours": plain["any"].sum(axis=1) / 2,
        "undervoltage_hours": plain["undervoltage"].any(axis=2).sum(axis=1) / 2,
        "overvoltage_hours": plain["overvoltage"].any(axis=2).sum(axis=1) / 2,
        "overload_hours": plain["thermal"].any(axis=2).sum(axis=1) / 2,
        "longest_spell_hours": [longest(flags) / 2 for flags in plain["any"]],
        "tap_operations": abs(np.diff(plain["taps"], axis=1)).sum(axis=(1, 2)),
        "capacitor_operations": abs(np.diff(plain["capacitor_steps"], axis=1)).sum(axis=(1, 2)),
        "loss_kwh": plain["loss_kw"].sum(axis=1) / 2,
        "curtailed_kwh": plain["curtailed_kw"].sum(axis=1) / 2,
        "min_pu": plain["magnitude_pu"][..., judged].min(axis=(1, 2)),
        "max_pu": plain["magnitude_pu"][..., judged].max(axis=(1, 2)),
        "max_loading_pu": plain["loading_pu"][..., series.flow.branch_rated].max(axis=(1, 2)),
        "peak_kw": plain["head_kw"].max(axis=1),
        "peak_reverse_kw": np.maximum(-plain["head_kw"], 0).max(axis=1),
        "reverse_flow_hours": (plain["head_kw"] < 0).sum(axis=1) / 2,
        "reverse_kwh": np.maximum(-plain["head_kw"], 0).sum(axis=1) / 2,
    }
    for name, values in expected.items():
        assert np.ptp(values) > 0, name
        np.testing.assert_allclose(result.scenarios()[name], values, rtol=2e-5, err_msg=name)
    assert result.risk().probability == plain["any"].any(axis=1).mean()
    row, taps = result.statistics().loc["tap_operations"], expected["tap_operations"]
    assert (row["ci_low"], row["ci_high"]) == pytest.approx(
        stats.ttest_1samp(taps, 0).confidence_interval(), rel=0.01
    )
    np.testing.assert_allclose(
        result.operations()["mean"][:3],
        abs(np.diff(plain["taps"], axis=1)).sum(axis=1).mean(axis=0),
    )


def test_places_calendar_curves_and_worst_day(series, result, plain):
    check = series.snapshot.criteria[1]
    hours = pd.DataFrame(plain["overvoltage"].sum(axis=1) / 2, columns=check.places)
    table = result.violations().xs("overvoltage", level="limit")
    assert set(table.index) == set(hours.columns[hours.any()])
    hours = hours[table.index]
    for name, values in (("mean", hours.mean()), ("std", hours.std()), ("max", hours.max())):
        np.testing.assert_allclose(table[f"{name}_hours"], values, atol=1e-9)
    np.testing.assert_allclose(table["probability"], (hours > 0).mean())
    assert np.all(
        (hours.median() <= table["q50_hours"]) & (table["q50_hours"] <= 1.25 * hours.median())
    )
    flags = plain["overvoltage"][..., check.places.index(table.index[0])]
    assert table["max_spell_hours"].iloc[0] == max(map(longest, flags)) / 2

    times = pd.date_range("2025-06-01 06:00", periods=400, freq="30min")
    shares = (
        pd.Series(plain["any"].mean(axis=0))
        .groupby([times.strftime("%Y-%m-%d"), times.hour])
        .mean()
    )
    np.testing.assert_allclose(result.calendar(), shares.unstack())
    day = shares.groupby(level=0).sum().idxmax()
    fan = result.worst_day().loc["head_kw"]
    assert fan.index.equals(times[times.strftime("%Y-%m-%d") == day])
    np.testing.assert_allclose(
        fan["q50"], np.median(plain["head_kw"][:, fan["step"]], axis=0), atol=0.1
    )
    np.testing.assert_array_equal(
        result.worst_day().loc[series.feeder.control_names[0], "max"],
        plain["taps"][:, fan["step"], 0].max(axis=0),
    )

    curves, lowest = result.duration_curves(), plain["magnitude_pu"][..., check.columns].min(axis=2)
    for name, values, sign in (("lowest_pu", lowest, -1), ("head_kw", plain["head_kw"], 1)):
        beyond = (sign * (values[..., None] - curves.loc[name].index.to_numpy()) > 0).sum(
            axis=1
        ) / 2
        np.testing.assert_allclose(curves.loc[name, "mean_hours"], beyond.mean(axis=0), atol=0.06)
        np.testing.assert_allclose(curves.loc[name, "max_hours"], beyond.max(axis=0), atol=0.5)
    worst = result.worst().loc["min_pu"]
    assert lowest[worst["scenario"], worst["step"]] == lowest.min()


def test_a_scenario_depends_on_nothing_but_its_inputs(series, result, monkeypatch):
    x, expected = result.inputs().to_numpy(), result.scenarios().to_numpy()
    np.testing.assert_allclose(series(x[::-1]), expected[::-1], rtol=1e-12)
    np.testing.assert_allclose(series(x[5:6]), expected[5:6], rtol=1e-12)
    np.testing.assert_allclose(
        series.replace(threads=1).run(3, rng=1).scenarios(), expected[:3], rtol=1e-12
    )
    monkeypatch.setattr(model, "_MOST_STEPS", 37)
    np.testing.assert_allclose(series(x[:2]), expected[:2], rtol=1e-12)


def test_two_feeders_meet_the_same_scenarios(series, result):
    without = result.compare(without="pvsystem.*")
    assert without.loc["reverse_kwh", "difference"] > 0 == without.loc["reverse_kwh", "other"]
    bare = read_script(uq.example_feeder().script, commands=["Disable pvsystem.*"])
    other = result.compare(bare)
    assert other.loc["loss_kwh", "other"] == pytest.approx(
        without.loc["loss_kwh", "other"], rel=1e-3
    )
    same = result.compare(series.feeder)[["difference", "ci_low", "ci_high"]]
    assert not same.drop("risk").any(axis=None)
    assert same.loc["risk", "ci_low"] < same.loc["risk", "difference"] == 0
    with pytest.raises(ValueError, match="cannot be paired"):
        result.compare(series.run(3, rng=2))


def under(*minutes, days=14, voltage_pu=0.89):
    """By the minute: a light load, but for these spells, given as (start, length)."""
    factors = np.full(1440 * days, 0.5)
    for start, length in minutes:
        factors[start : start + length] = factor_at(voltage_pu)
    return {
        "profiles": {"load.*": uq.Profiles(factors, unit="multiplier", step_minutes=1)},
        "tol_pu": 1e-5,
    }


@pytest.mark.parametrize(
    ("spells", "rule", "broken"),
    [
        ([(100, 100)], "EN 50160 MV weekly", False),  # 1% of a week is 10.08 means.
        ([(100, 110)], "EN 50160 MV weekly", True),
        ([(10_000, 160)], "EN 50160 MV weekly", False),  # Each week has half of it.
        ([(k, 8) for k in range(0, 900, 10)], "EN 50160 MV weekly", False),
        ([(5, 18)], "DISCO voltage mean", False),  # (18·0.89 + 42·0.9796) / 60 = 0.9527
        ([(55, 20)], "DISCO voltage mean", True),
        ([(5, 30), (36, 30)], "spell", False),
        ([(8180, 31)], "spell", True),
        ([(0, 60), (20_000, 60)], "hours", False),
        ([(0, 60), (20_000, 61)], "hours", True),
    ],
)
def test_duration_rules(spells, rule, broken):
    own = [
        uq.DurationRule("spell", low_pu=0.9, allowed_minutes=30),
        uq.DurationRule("hours", low_pu=0.9, allowed_hours=2),
    ]
    result = home_series(**under(*spells), rules=["en50160", "disco", *own]).run()
    assert result.risk(rule).probability == broken
    assert result.risk("DISCO loading instant").probability == result.risk().probability == 1


@given(st.integers(1, 40), st.integers(1, 5), st.booleans(), st.integers(1, 9), st.integers(0, 99))
def test_a_watch_counts_as_numpy_does(columns, size, moving, window, seed):
    values = np.random.default_rng(seed).random((2, 30, columns))
    judged, watch = (
        np.ones(columns, bool),
        Watch(Bounds(np.full(columns, 0.3), np.full(columns, 0.8), size, moving, 4), 2),
    )
    for first in range(0, 30, window):
        part = values[:, first : first + window]
        watch.add(part, extremes_of(part.reshape(-1, columns), judged).reshape(2, -1, 2))
    means = np.lib.stride_tricks.sliding_window_view(values, size, 1)[
        :, :: 1 if moving else size
    ].mean(axis=-1)
    outside = (means < 0.3) | (means > 0.8)
    np.testing.assert_array_equal(watch.spells["count"], outside.sum(axis=1))
    np.testing.assert_array_equal(watch.spells["longest"], np.apply_along_axis(longest, 1, outside))
    periods = np.add.reduceat(outside.astype(int), range(0, outside.shape[1], 4), axis=1)
    np.testing.assert_array_equal(watch.spells["most"], periods.max(axis=1))


def test_failed_steps_are_counted_and_make_the_risk():
    factors = uq.Profiles([0.5, 7, 0.5, 7, 1.0], unit="multiplier", step_minutes=60)
    with pytest.warns(UserWarning, match="6 steps had no solution"):
        result = home_series(
            {"x": uq.vary("load.*", Uniform(1, 1.01))}, profiles={"load.*": factors}
        ).run(3, rng=0)
    assert result.scenarios()["failed_steps"].tolist() == [2, 2, 2]
    assert result.scenarios()["min_pu"].mean() == pytest.approx(home_voltage(1.005), abs=3e-4)
    assert (result.risk().probability, result.risk().ci_high) == (1, 1)
    assert result.failed.index.tolist()[:3] == [(0, 1), (0, 3), (1, 1)]
    assert "6 of 15 steps have no solution" in str(result)


def test_only_the_name_brings_the_allowances_of_en50160(tmp_path):
    def risk(limits):
        return home_series(**under((100, 50)), limits=limits).run().risk().probability

    assert risk(uq.Limits(low_pu=0.9, high_pu=1.1, loading_pu=None)) == 1
    named = uq.Limits.named("en50160", loading_pu=None)
    resistor_study(limits=named).replace(threads=1).run(8, rng=1).save(tmp_path / "r.nc")
    assert risk(named) == risk(uq.load_result(tmp_path / "r.nc").limits) == 0


def test_named_inputs_are_read_by_their_names(series, tmp_path):
    x = {"Clouds": 0.3, "growth": 1.7}
    expected = next(series.stream([1.7, 0.3])).magnitude_pu
    series.export(tmp_path / "plain.dss", 5, [1.7, 0.3])
    for k, table in enumerate([x, pd.Series(x), pd.DataFrame([x])]):
        np.testing.assert_array_equal(next(series.stream(table)).magnitude_pu, expected)
        series.export(tmp_path / f"{k}.dss", 5, table)
        assert (tmp_path / f"{k}.dss").read_text() == (tmp_path / "plain.dss").read_text()
    with pytest.raises(ValueError, match="lacks growth"):
        series.stream({"clouds": 0.3, "grwth": 1.7})


def test_no_call_replaces_a_file_unasked(tmp_path):
    result = home_series(profiles={"load.*": np.full(24, 0.8)}).run()
    calls = {
        "a.dss": lambda **more: result.series.export(tmp_path / "a.dss", 3, **more),
        "b.dss": lambda **more: result.export(tmp_path / "b.dss", 0, 3, **more),
        "c.html": lambda **more: result.report(tmp_path / "c.html", **more),
        "worst.csv": lambda **more: result.to_csv(tmp_path, **more),
    }
    for name, call in calls.items():
        (tmp_path / name).write_text("mine")
        with pytest.raises(FileExistsError, match="overwrite=True"):
            call()
        assert (tmp_path / name).read_text() == "mine"
        call(overwrite=True)
        assert (tmp_path / name).read_text() != "mine"


def test_fit_and_sensitivity_find_the_shares_of_the_variance():
    """Losses go with the square of the load, so that small spreads add up as their squares."""
    inputs = {
        "large": uq.vary("load.*", Normal(1, 0.04)),
        "small": uq.vary("load.*", Normal(1, 0.02)),
    }
    series = home_series(inputs, profiles={"load.*": np.full(24, 0.8)})
    total = series.fit(PolynomialChaos(), rng=1).sobol().total
    np.testing.assert_allclose(total.loc["loss_kwh"], [0.8, 0.2], atol=0.01)
    assert list(total.index) == list(series.metrics)

    noisy = series.replace(
        inputs={
            "large": inputs["large"],
            "noise": uq.noise("load.*", Normal(1, 0.02 * 24**0.5), minutes=0),
        }
    )
    found = noisy.sensitivity(output="loss_kwh", samples=512, rng=1)
    np.testing.assert_allclose(found.total.loc["loss_kwh"], [0.8, 0.2], atol=0.06)
    with pytest.warns(UserWarning, match="No surrogate can follow noise"):
        fitted = noisy.fit(output="loss_kwh", rng=1).sobol()
    assert fitted.unexplained["loss_kwh"] == pytest.approx(0.2, abs=0.07)


def test_memory_does_not_grow_with_the_steps():
    def peak(steps):
        series = home_series(
            {"x": uq.noise("load.*", Normal(1, 0.1), minutes=9)},
            steps=steps,
            step_minutes=1,
            threads=1,
            tol_pu=1e-4,
        )
        tracemalloc.start()
        series.run(1, rng=0)
        found = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return found

    peak(10)
    assert peak(120_000) < 1.2 * peak(30_000)


def test_the_first_day_is_not_the_worst_for_where_its_tap_starts():
    feeder = read_script("""
        New Circuit.c basekV=12.47 MVAsc3=1e6 MVAsc1=1e6
        New Transformer.r buses=[sourcebus a] kVs=[12.47 12.47] kVAs=[9000 9000] xhl=0.01
        New RegControl.r transformer=r winding=2 vreg=120 band=12 ptratio=60
        New Load.a bus1=a kV=12.47 kW=100
        Set VoltageBases=[12.47]
        CalcVoltageBases""")
    source_pu = np.ones(72)
    source_pu[20], source_pu[60:62] = 1.02, 0.96  # The first lowers the tap for good.
    series = uq.TimeSeries(
        feeder,
        profiles={"vsource.source": uq.Profiles(source_pu, step_minutes=60)},
        limits=(0.98, 1.04),
        start={"regcontrol.r": 7},
    )
    result = series.run()
    assert result.calendar().sum(axis=1).tolist()[:2] == [20, 0]
    assert result.worst_day_name == "day 3"
