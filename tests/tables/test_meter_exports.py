"""Meters' and weather services' exports give the readings that they were made from."""

from datetime import time

import numpy as np
import openpyxl
import pandas as pd
import pytest

import appf_uq as uq
from tests.series.small_series import home_series

pytestmark = pytest.mark.filterwarnings("error")

TIMES = pd.date_range("2025-03-03", periods=96, freq="30min")
KW = np.round(0.6 + 0.5 * np.sin(np.arange(96)), 2)
"""Small enough to pass for multipliers."""
HALF = pd.Timedelta(30, "min")
BY_DAY = pd.DataFrame(KW.reshape(2, 48) / 2).assign(unit="kWh")


def by_day(names):
    table = BY_DAY.set_axis([*names, "unit"], axis=1)
    return pd.concat([pd.DataFrame({"date": ["2025-03-03", "2025-03-04"]}), table], axis=1)


EXPORTS = {
    "named load": {"time": TIMES, "load (kW)": KW},
    "column of units": {
        "TYPE": "Electric usage",
        "DATE": TIMES.date,
        "START TIME": TIMES.strftime("%R"),
        "END TIME": (TIMES + HALF - pd.Timedelta(1, "min")).strftime("%R"),
        "USAGE": KW / 2,
        "UNITS": "kWh",
    },
    "long with units": {"time": TIMES, "meter": "a", "value": 1000 * KW, "unit": "W"},
    "unit first": {"time": TIMES, "kWh Usage": KW / 2},
    "unit joined by a dash": {"time": TIMES, "kW_load": KW},
    "date and time": {"Date": TIMES.normalize(), "Time": TIMES.time, "a (kW)": KW},
    "month between slashes": {
        "date": TIMES.strftime("%d/%b/%Y"),
        "time": TIMES.strftime("%R"),
        "a (kW)": KW,
    },
    "packed": {"time": TIMES.strftime("%Y%m%d%H%M").astype(int), "a (kW)": KW},
    "packed date": {
        "date": TIMES.strftime("%Y%m%d").astype(int),
        "hour": TIMES.hour,
        "minute": TIMES.minute,
        "a (kW)": KW,
    },
    "nanoseconds": {"timestamp": TIMES.as_unit("ns").asi8, "a (kW)": KW},
    "zone's name": {"time": TIMES.strftime("%F %R EST"), "a (kW)": KW},
    "days by start": by_day(TIMES[:48].strftime("%R")),
    "days by end": by_day([*TIMES[1:48].strftime("%R"), "24:00"]),
    "days to midnight": by_day(TIMES[1:49].strftime("%R")).assign(total=99),
    "days backwards": by_day(TIMES[:48].strftime("%R")).iloc[:, [0, *range(48, 0, -1), 49]],
    "days by number": by_day(map(str, range(1, 49))),
}


@pytest.fixture(params=["frame", "csv", "xlsx"])
def read(request, tmp_path):
    def of(columns, **options):
        table, path = pd.DataFrame(columns), tmp_path / f"table.{request.param}"
        if request.param == "frame":
            return uq.Profiles(table, **options)
        (table.to_csv if request.param == "csv" else table.to_excel)(path, index=False)
        return uq.Profiles(path, **options)

    return of


@pytest.mark.parametrize("form", EXPORTS)
def test_an_export_gives_its_readings(read, form):
    found = read(EXPORTS[form])
    assert found.units == ("kw",)
    assert found.to_pandas().index.tolist() == TIMES.tolist()
    np.testing.assert_allclose(found.values[:, 0], KW)


@pytest.mark.parametrize("load", [KW, np.full(96, 0.5)])
@pytest.mark.parametrize("name", ["load", "load (kW)"])
def test_a_column_named_load_stands_beside_others(read, name, load):
    found = read({"time": TIMES, name: load, "pv": KW[::-1]})
    assert found.names == ("load", "pv")
    np.testing.assert_allclose(found.values.T, [load, KW[::-1]])


def test_numbers_kept_as_objects_are_readings():
    table = pd.DataFrame({"school": KW, "mill": KW}).astype({"school": object})
    assert uq.Profiles(table).names == ("school", "mill")
    table.loc[5, "school"] = "off"
    with pytest.raises(ValueError, match="row 5: column 'school' holds 'off'"):
        uq.Profiles(table)


def test_the_summary_says_how_a_table_was_understood(read):
    found = read(EXPORTS["column of units"])
    words = home_series(profiles={"load.*": found}).run(1, rng=1).assumptions()["Profiles"]
    assert "96 steps of 30 min from 2025-03-03 00:00, without its column type, in kW" in words


@pytest.mark.parametrize("form", ["h:mm", "[h]:mm"])
def test_a_workbooks_day_may_end_at_24(tmp_path, form):
    sheet = (book := openpyxl.Workbook()).active
    sheet.append(["Time", "a (kW)"])
    for k in range(24):
        sheet.append([time(k + 1) if k < 23 else 1.0, 50 + k])
        sheet.cell(k + 2, 1).number_format = form
    book.save(tmp_path / "day.xlsx")
    found = uq.Profiles(tmp_path / "day.xlsx")
    assert (found.begin_s, found.values[:, 0].tolist()) == (0, list(range(50, 74)))


HOURS = pd.date_range("2024-07-15", periods=48, freq="h")
PEAK_AT_TEN = 1.0 + (HOURS.hour == 10)


@pytest.mark.parametrize(
    ("times", "zone", "hour"),
    [
        ({"time(UTC)": HOURS}, "Europe/Helsinki", 12),
        ({"time GMT-05:00": HOURS}, "Europe/London", 15),
        ({"time": HOURS.strftime("%FT%RZ")}, "Europe/Berlin", 11),
        ({"Date": HOURS.date, "Hour Ending": HOURS.hour + 1}, "America/Chicago", 9),
        ({"Interval end": HOURS}, None, 9),
    ],
)
def test_a_peak_keeps_its_moment_in_standard_time(read, times, zone, hour):
    found = read(times | {"a (kW)": PEAK_AT_TEN}, timezone=zone)
    assert found.to_pandas().iloc[:, 0].idxmax().hour == hour


@pytest.mark.parametrize("step", ["1h", "15min"])
@pytest.mark.parametrize("day", ["2024-11-02", "2024-03-09"])
def test_ends_on_their_intervals_clock_pass_a_change_of_clocks(read, day, step):
    starts = pd.date_range(day, periods=200, freq=step, tz="America/Chicago")
    table = {"time": starts.tz_localize(None) + pd.Timedelta(step), "a (kW)": np.arange(200.0)}
    found = read(table, timezone="America/Chicago", stamps="end")
    assert found.values[:, 0].tolist() == list(range(200))
    assert found.begin_s - found.east_s == starts[0].timestamp()


@pytest.mark.parametrize(("year", "steps"), [(2025, 8760), (2024, 8784)])
@pytest.mark.parametrize("shift", ["0h", "1h"])
def test_a_typical_year_is_one_year(year, steps, shift):
    hours = pd.date_range("2001", periods=8760, freq="h")
    years = np.array([2011, 2008, 2005, 2013, 2013, 2006, 2015, 2009, 2010, 2012, 2007, 2014])
    times = [t.replace(year=years[t.month - 1]) + pd.Timedelta(shift) for t in hours]
    table = pd.DataFrame({"time": times, "a (kW)": hours.month})
    found = uq.Profiles(table, year=year).to_pandas()
    assert len(found) == steps
    assert (found.iloc[:, 0] == found.index.month).all()
    with pytest.raises(ValueError, match=r"typical year.*year = 2025"):
        uq.Profiles(table, gaps="interpolate")


MISTYPED = [f"{t}".replace("2025", "2205" if k == 40 else "2025") for k, t in enumerate(TIMES)]


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"time": MISTYPED, "a (kW)": KW}, "(line 42|row 40): 2205-03-03 20:00 lies"),
        ({"time": [f"01/{m:02}/2025" for m in range(1, 13)], "a (kW)": 5}, "dayfirst"),
        ({"date": ["first", "second"] * 48, "a (kW)": KW}, "'first' is no date"),
        ({"time": TIMES, "a": KW, "unit": ["kW"] * 95 + ["kWh"]}, "(line 97|row 95): its unit"),
        (EXPORTS["days by start"].drop(columns="12:00"), "47 columns of times"),
        ({"time": TIMES, "a (kW)": KW, "unit": "kWh"}, "the header"),
    ],
)
def test_what_is_unclear_is_refused_even_where_gaps_are_filled(read, columns, message):
    with pytest.raises(ValueError, match=message):
        read(columns, gaps="interpolate")


def test_a_name_that_ends_like_a_unit_is_no_multiplier(read):
    with pytest.raises(ValueError, match="Give unit"):
        read({"time": TIMES, "powerKW": KW}).check_unit(0)
    assert read({"time": TIMES, "roof_5kw_shape": KW}).units == ("multiplier",)
