"""Profiles as users hold them."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import appf_uq as uq
from tests.series.small_series import demand_of, home_series
from tests.study.small_studies import resistor_feeder

TIMES = pd.date_range("2024-02-27", periods=96, freq="h")
KW = np.round(60 + 50 * np.sin(np.arange(96)), 2)
TABLE = pd.DataFrame({"time": TIMES, "home (kW)": KW, "shed (kW)": KW[::-1]})
LONG = TABLE.set_axis(["time", "home", "shed"], axis=1).melt(
    "time", var_name="meter", value_name="kW"
)
HOUR = pd.Timedelta(1, "h")


def stamped(form, shift=0 * HOUR):
    return TABLE.assign(time=(TIMES + shift).strftime(form))


FORMS = {
    "wide": TABLE,
    "long": LONG,
    "long by time": LONG.sort_values("time", kind="stable"),
    "falling": TABLE[::-1],
    "day first": stamped("%d/%m/%Y %H:%M"),
    "month first": stamped("%m/%d/%y %I:%M:%S %p"),
    "dots": stamped("%d.%m.%Y %H:%M"),
    "month names": stamped("%d %b %Y %H:%M"),
    "ends": stamped("%Y-%m-%dT%H:%M", HOUR),
    "middles": stamped("%Y%m%d%H%M", HOUR / 2).assign(
        time=lambda t: t["time"].str[:8] + "T" + t["time"].str[8:]
    ),
    "24:00": TABLE.assign(time=[f"{t:%Y-%m-%d} {t.hour + 1}:00" for t in TIMES]),
    "two columns": stamped("%H:%M").assign(date=TIMES.strftime("%Y-%m-%d")),
    "hour ending": stamped("%Y-%m-%d").assign(hour=TIMES.hour + 1),
    "four columns": TABLE.drop(columns="time").assign(
        year=2024, month=TIMES.month, day=TIMES.day, hour=TIMES.hour
    ),
    "epoch": TABLE.assign(time=TIMES.as_unit("s").asi8),
    "serial days": TABLE.assign(time=45349 + np.arange(96) / 24),
    "watts": TABLE.drop(columns="home (kW)").assign(**{"home [W]": 1000 * KW}),
    "energy": TABLE.rename(columns={"home (kW)": "home_kWh"}),
    "a remark": TABLE.assign(quality="good"),
}


def assert_is_home(profiles):
    found = profiles["home"].to_pandas()
    assert found.index.equals(TIMES)
    np.testing.assert_allclose(found["home (kw)"], KW)


@pytest.mark.parametrize("form", FORMS)
def test_a_table_reads_alike_in_any_form(form, tmp_path):
    FORMS[form].to_csv(tmp_path / "a.csv", index=False)
    assert_is_home(uq.Profiles(tmp_path / "a.csv"))
    assert_is_home(uq.Profiles(FORMS[form]))


def test_a_lone_column_named_load_is_the_readings():
    table = pd.DataFrame({"time": TIMES, "load": 0.8})
    np.testing.assert_allclose(uq.Profiles(table)["load"].to_pandas(), 0.8)


def test_workbooks_semicolons_and_indexes(tmp_path):
    TABLE.to_excel(tmp_path / "a.xlsx", index=False)
    LONG.to_csv(tmp_path / "a.csv", index=False, sep=";", decimal=",")
    sources = tmp_path / "a.xlsx", tmp_path / "a.csv", TABLE.set_index("time")
    for source in (*sources, LONG.set_index(["time", "meter"])):
        assert_is_home(uq.Profiles(source))


@pytest.mark.parametrize("begin", ["2024-03-30", "2024-10-26"])
def test_daylight_saving(begin, tmp_path):
    standard = pd.date_range(begin, periods=72, freq="h")
    local = standard.tz_localize("Etc/GMT-1").tz_convert("Europe/Berlin")
    table = pd.DataFrame({"time": local.tz_localize(None), "kW": np.arange(72.0)})
    table.to_csv(tmp_path / "naive.csv", index=False)
    table.assign(time=local).to_csv(tmp_path / "offsets.csv", index=False)
    with pytest.raises(ValueError, match=r"naive.csv, line 28: .*daylight saving, give timezone"):
        uq.Profiles(tmp_path / "naive.csv")
    for profiles in (
        uq.Profiles(tmp_path / "naive.csv", timezone="Europe/Berlin"),
        uq.Profiles(tmp_path / "offsets.csv"),
        uq.Profiles(table.assign(time=local.tz_convert("UTC")), timezone="Europe/Berlin"),
    ):
        assert profiles.to_pandas().index.equals(standard)
        np.testing.assert_array_equal(profiles.values[:, 0], np.arange(72))


@pytest.mark.parametrize(
    ("table", "words"),
    [
        (TABLE.drop(index=[9, 10]), "line 11: .* lacks 2 readings from 2024-02-27 09:00 on"),
        (TABLE.drop(index=range(48, 72)), "line 50: .*leap day"),
        (LONG.drop(index=100), "line 102: .* 1 reading of 'shed'"),
        (TABLE.assign(x=np.where(np.arange(96) == 5, np.nan, 1)), "line 7: 'x' has no value"),
        (
            pd.concat([TABLE, TABLE[8:9].assign(**{"home (kW)": 1})]),
            "line 98: .*other values than in line 10",
        ),
        (
            TABLE.assign(time=TIMES.where(TIMES[7] != TIMES, TIMES[7] + HOUR / 3)),
            "line 9: .* does not fit",
        ),
        (
            stamped("%Y-%m-%d %H:%M").replace("2024-02-27 03:00", "2024-02-30 03:00"),
            "line 5: there is no such date",
        ),
        (TABLE[:24].assign(time=TIMES[:24].strftime("03/04/2024 %H:%M")), "line 2: .*dayfirst"),
    ],
)
def test_a_fault_names_its_row(table, words, tmp_path):
    table.to_csv(tmp_path / "a.csv", index=False)
    with pytest.raises(ValueError, match=words):
        uq.Profiles(tmp_path / "a.csv")


def test_gaps_and_repeats_are_mended_with_a_word():
    with pytest.warns(UserWarning, match="row 96: this row repeats"):
        assert_is_home(uq.Profiles(pd.concat([TABLE, TABLE[3:4]])))
    with pytest.warns(UserWarning, match="2 missing values filled"):
        found = uq.Profiles(TABLE.drop(index=9), gaps="interpolate")
    assert found.values[9, 0] == pytest.approx((KW[8] + KW[10]) / 2)
    with pytest.warns(UserWarning, match="48 missing values filled"):
        found = uq.Profiles(TABLE.drop(index=range(48, 72)), gaps="previous-day")
    np.testing.assert_array_equal(found.values[48:72, 0], KW[24:48])


def test_another_year_keeps_the_dates():
    common = uq.Profiles(TABLE, year=2023)["home"].to_pandas()
    np.testing.assert_array_equal(common.iloc[:, 0], np.delete(KW, range(48, 72)))
    leap = uq.Profiles(common, year=2028).to_pandas()
    np.testing.assert_array_equal(leap.loc["2028-02-29"], common.loc["2023-02-28"])
    np.testing.assert_array_equal(leap.loc["2028-03-01"], common.loc["2023-03-01"])
    with pytest.raises(ValueError, match="Move them to one year"):
        home_series(
            profiles={
                "load.home": uq.Profiles(TABLE)["home"],
                "vsource.*": uq.Profiles(leap, scale="mean"),
            }
        )


def test_kw_or_multipliers_by_name_or_by_pattern():
    with pytest.warns(UserWarning, match="no enabled device named shed"):
        by_name = home_series(profiles=TABLE)
    for series in (
        by_name,
        home_series(profiles={"load.*": LONG}),
        home_series(profiles={"load.h*": KW / 100}, step_minutes=60),
        home_series(
            profiles={"load.*": [1.0], "load.home": uq.Profiles(KW, unit="kW")}, step_minutes=60
        ),
    ):
        np.testing.assert_allclose(demand_of(series), KW, atol=1e-3)
    with pytest.raises(ValueError, match="has no unit, and reaches 110"):
        home_series(profiles={"load.*": KW}, step_minutes=60)
    with pytest.raises(ValueError, match="96 values and no times"):
        home_series(profiles={"load.*": KW / 100})


def test_kvar_follows_its_own_column():
    table = pd.DataFrame({"time": TIMES, "home (kW)": KW, "home (kvar)": KW[::-1] - 60})
    (block,) = home_series(profiles=table).stream()
    np.testing.assert_allclose(block.head_kvar, KW[::-1] - 60, atol=1e-2)


@given(st.sampled_from([5, 15, 45, 60, 90, 120, 1440]))
def test_any_step_keeps_the_energy(minutes):
    series = uq.TimeSeries(
        resistor_feeder(), profiles={"load.*": TABLE[["time", "home (kW)"]]}, step_minutes=minutes
    )
    by_minute = np.repeat(KW, 60)
    columns = series.schedule.begin(np.zeros((1, 0)), np.zeros((1, 0))).advance(10**6)
    np.testing.assert_allclose(100 * columns[0, :, 0], by_minute.reshape(-1, minutes).mean(axis=1))


def test_tables_line_up_by_their_times():
    """A day without dates keeps its hours, and a table in UTC is moved to the other's clock."""
    local = TABLE[["time", "home (kW)"]].assign(time=TIMES.tz_localize("Etc/GMT-2"))
    utc = pd.Series(KW / 100, TIMES.tz_localize("UTC"))
    day = np.linspace(0.5, 1.5, 24)
    series = home_series(profiles={"load.home": local, "load.home:size": utc, "load.home:kw": day})
    np.testing.assert_allclose(
        demand_of(series), KW[2:] * KW[:-2] / 100 * np.tile(day, 4)[2:], atol=1e-3
    )


def test_a_name_picks_only_its_own_column():
    table = uq.Profiles(pd.DataFrame(np.ones((24, 3)), columns=["s1_1", "s11", "Town hall"]))
    assert [table[name].names for name in ("s11", "S1_1", "townhall")] == [
        ("s11",),
        ("s1_1",),
        ("town hall",),
    ]
    with pytest.raises(ValueError, match="could be s11 or s1_1"):
        table["s.11"]
