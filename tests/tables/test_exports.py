"""Measurements as people export them. Expected values are the readings that a test wrote."""

import warnings
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import appf_uq as uq
from appf_uq.samplers import Empirical, Inputs, SamplingWarning, read_table
from appf_uq.samplers.laws import measured_correlation
from appf_uq.tables import measurements

CASES = Path(__file__).parents[1] / "cases" / "files"
SCHOOL = [0.62, 0.55, 0.71, 0.94, 1.08, 0.97, 1.12, 0.83]
MARKET = [0.7, 0.66, 0.93, 1.02, 0.88, 0.95, 0.81, 0.74]
HEAD, *ROWS = (CASES / "meters_clean.csv").read_text().splitlines()
BARE = [row.partition(",")[2] for row in ROWS]
NAMED = [f"{name},{row}" for name, row in zip("abcdefgh", BARE, strict=True)]
COUNTED = [f"{k},{row}" for k, row in enumerate(BARE, 1)]

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    def save(*lines):
        path = tmp_path_factory.getbasetemp() / "export.csv"
        path.write_text("\n".join(lines) + "\n", "utf-8")
        return path

    return save


def assert_clean(path, **options):
    assert Empirical.from_file(path, "school", **options).values == pytest.approx(sorted(SCHOOL))
    rho = uq.Correlation.measured(path, **options).value[0, 1]
    assert rho == pytest.approx(2 * np.sin(stats.spearmanr(SCHOOL, MARKET)[0] * np.pi / 6))


@pytest.mark.parametrize(
    "name", ["_clean.csv", "_total_label.csv", "_total_footer.csv", "_percent.csv", ".xlsx"]
)
def test_cases_that_give_the_clean_result(name):
    assert_clean(CASES / f"meters{name}")


def test_facts_under_the_header_are_left_out_by_name():
    with pytest.warns(SamplingWarning, match=r"line 2 \('Meter number'\), line 3 \('CT ratio'\)"):
        assert_clean(CASES / "meters_metadata.csv")


def test_a_mark_is_a_gap():
    with pytest.warns(SamplingWarning, match="line 5: -9999 in column 'school'"):
        law = Empirical.from_file(CASES / "meters_missing.csv", "school")
    assert (len(law.values), law.mean()) == (7, pytest.approx(0.84))


PLAINLY_NO_READINGS = {
    "a total on top": [HEAD, "Yhteensä,6.82,6.69", *ROWS],
    "no label": [HEAD, *ROWS, ",6.82,6.69"],
    "statistics": [HEAD, *ROWS, "Ø,0.85,0.84", "lägst,0.55,0.66", "högst,1.12,1.02", "n,8,8"],
    "subtotals": [HEAD, *ROWS[:4], "am,2.82,3.31", *ROWS[4:], "pm,4,3.38", "all,6.82,6.69"],
    "a dated total": [HEAD, *ROWS, "2025-01-15 Total,6.82,6.69"],
    "a repeated header": [HEAD, *ROWS[:4], HEAD, *ROWS[4:]],
    "a footer with commas": [HEAD, *ROWS, "Made by A, B, C, and D", "Page 1 of 1"],
    "facts above": ["Meter,40117,40118", "CT ratio,40,80", HEAD, *ROWS],
    "words below the names": [HEAD, "Street,Elm,Oak", "Unit,pu,pu", *ROWS],
    "numbered rows": ["step,school,market", *COUNTED, "Suma końcowa,6.82,6.69"],
    "named rows": ["site,school,market", *NAMED, "Total,6.82,6.69", "Exported today,,"],
    "NumPy's header": ["# school,market", *BARE],
    "mixed dates": [HEAD, *ROWS[:7], "15 Jan 2025 9:00 PM,0.83,0.74"],
    "a lost time": [HEAD, *ROWS[:3], "," + BARE[3], *ROWS[4:]],
}


@pytest.mark.parametrize("name", PLAINLY_NO_READINGS)
def test_rows_that_are_plainly_no_readings(saved, name):
    table = read_table(saved(*PLAINLY_NO_READINGS[name]))
    assert (table["school"].tolist(), table["market"].tolist()) == (SCHOOL, MARKET)


@pytest.mark.parametrize(
    ("lines", "line"),
    [
        (["school,market", *BARE, "6.82,6.69"], 10),
        (["school,market", "6.82,6.69", *BARE], 2),
        (["site,school,market", *NAMED, "Celkem,6.82,6.69", "Průměr,0.85,0.84"], 10),
        (["site,school,market", *NAMED[:4], "x,2.82,3.31", *NAMED[4:], "y,4,3.38"], 6),
        ([HEAD, *ROWS, "2025-01-16 00:00,6.82,6.69"], 10),
        ([HEAD, *ROWS[:4], "2025-01-15,2.82,3.31", *ROWS[4:]], 6),
        ([HEAD, *ROWS, "Energy,20.46,20.07"], 10),
        ([HEAD, ",40117,40118", *ROWS], 2),
        ([HEAD, *ROWS, "# 2025-01-16 00:00,0.5,0.6"], 10),
    ],
)
def test_a_row_that_is_left_out_in_doubt_is_named(saved, lines, line):
    with pytest.warns(SamplingWarning, match=rf"export\.csv, line {line}\b.*left out"):
        assert_clean(saved(*lines))


@given(st.integers(0, 2**32), st.integers(4, 260), st.sampled_from(",;\t"), st.booleans())
def test_readings_survive_whatever_surrounds_them(saved, seed, count, separator, extras):
    rng = np.random.default_rng(seed)
    x = rng.lognormal(0, 0.5, (count, 3)).round(2)
    x[rng.random(count) < 0.3, 0] = 0
    times = pd.date_range("2025-01-01", periods=count, freq="15min").strftime("%d.%m.%Y %H:%M")
    rows = [[time, *map(str, row)] for time, row in zip(times, x.tolist(), strict=True)]
    if extras:
        at = rng.integers(1, count)
        rows.insert(at, ["Delsum", *(f"{total:.2f}" for total in x[:at].sum(0))])
        rows = [["", "kW", "kW", "kW"], *rows, ["合計", *(f"{t:.2f}" for t in x.sum(0))], ["Slut"]]
    if separator == ";":
        rows = [[row[0], *(cell.replace(".", ",") for cell in row[1:])] for row in rows]
    table = read_table(saved(*map(separator.join, [["tid", "a", "b", "c"], *rows])))
    np.testing.assert_array_equal(table[["a", "b", "c"]], x)


@pytest.mark.parametrize("mark", ["-999", "9999", "99999", "-9999.0", "65535", "1e30", "-1", "-99"])
def test_other_marks(saved, mark):
    with pytest.warns(SamplingWarning, match="line 10: .* is a gap"):
        law = Empirical.from_file(saved(HEAD, *ROWS, f"2025-01-16 00:00,{mark},1"), "school")
    assert law.values.tolist() == sorted(SCHOOL)


@pytest.mark.parametrize("values", [[9999, 8200, 12000, 7000], [-1, 0, 1, 1], [-999, -1200, 50, 4]])
def test_a_reading_may_equal_a_mark(saved, values):
    assert Empirical.from_file(saved("a", *map(str, values))).values.tolist() == sorted(values)


def test_a_wild_value_is_kept_and_named(saved):
    with pytest.warns(SamplingWarning, match="line 2: 40117 .* far beyond"):
        assert Empirical.from_file(saved("school,market", "40117,1", *BARE), "school").ppf(1) > 4e4


@pytest.mark.parametrize("head", [["time,school (%),market [%]"], [HEAD, ",%,%"]])
def test_percent_as_a_unit(saved, head):
    rows = (CASES / "meters_percent.csv").read_text().replace("%", "").splitlines()[1:]
    assert_clean(saved(*head, *rows))


@pytest.mark.parametrize(("scale", "by"), [("mean", 323.95), ("Peak", 425.6), (380, 380)])
def test_scaling(scale, by):
    law = Empirical.from_file(CASES / "meters_kw.csv", scale=scale)
    assert law.values == pytest.approx(380 * np.sort(SCHOOL) / by)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"scale": "average"}, "'mean', 'peak'"),
        ({"scale": 0}, "number to divide by"),
        ({"scale": "mean"}, "all but cancel"),
        ({"sheet": "a"}, "has no sheets"),
        ({"decimal": "comma"}, "decimal must be"),
    ],
)
def test_wrong_options(saved, options, words):
    with pytest.raises(ValueError, match=words):
        Empirical.from_file(saved("net", "-2", "1", "3", "-2"), **options)


def test_sheets_of_a_workbook(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "m.xlsx"
    book.active.append(["Read me first"])
    sheet = book.create_sheet("June")
    sheet.append(["time", "school (%)", "market"])
    for hour, (school, market) in enumerate(zip(SCHOOL, MARKET, strict=True)):
        sheet.append([pd.Timestamp(2025, 6, 1, hour), school, f"{market}".replace(".", ",")])
        sheet.cell(hour + 2, 2).number_format = "0%"
    book.save(path)
    assert_clean(path)
    assert_clean(path, decimal=",")
    book.copy_worksheet(sheet)["B2"] = 0.5
    book.save(path)
    with pytest.raises(ValueError, match=r"several sheets.*'June'.*sheet = "):
        read_table(path)
    assert_clean(path, sheet="june")
    assert Empirical.from_file(path, "school", sheet=3).values[0] == 0.5


@pytest.mark.parametrize(
    ("cell", "value"), [("1.234,5", 1234.5), ("62 %", 0.62), ("n.a.", np.nan), ("(2,5)", -2.5)]
)
def test_odd_cells_deep_in_a_long_table(saved, cell, value):
    rows = [f"{k};{k % 7}00,5" for k in range(300)]
    table = read_table(saved("index;a", *rows, f"300;{cell}", "301;1,5"))
    np.testing.assert_array_equal(table["a"].iloc[-3:], [500.5, value, 1.5])


@pytest.mark.parametrize("cell", ["0.5", "True", "inf", "high"])
def test_faults_deep_in_a_long_table(saved, cell):
    with pytest.raises(ValueError, match=f"line 302: .*'{cell}'"):
        Inputs.fit(saved("index;a", *(f"{k};{k % 7},5" for k in range(300)), f"300;{cell}"))


def test_a_file_is_parsed_once_until_it_changes(saved, monkeypatch):
    calls, parse = [], measurements.parse_readings
    monkeypatch.setattr(
        measurements, "parse_readings", lambda *a, **k: calls.append(a) or parse(*a, **k)
    )
    path = saved("a,b", "1,5", "3,4", "2,7")
    assert [Empirical.from_file(path, name, scale=2).ppf(1) for name in "aba"] == [1.5, 3.5, 1.5]
    Inputs.fit(path)
    assert len(calls) == 1
    assert Empirical.from_file(saved("a,b", "1,5", "4,4", "2,7"), "a").ppf(1) == 4


@pytest.mark.parametrize(("gaps", "error"), [(0, 1e-9), (0.1, 2e-3)])
def test_ranks_of_a_large_table_are_spearmans(monkeypatch, gaps, error):
    monkeypatch.setattr(measured_correlation, "_MOST_PAIRED_VALUES", 0)
    rng = np.random.default_rng(1)
    x = np.exp(rng.normal(size=(3000, 1)) + rng.normal(size=(3000, 4))).round(2) + 1
    x[rng.random(x.shape) < gaps] = np.nan
    with warnings.catch_warnings(action="ignore"):
        fitted = Inputs.fit(pd.DataFrame(x, columns=list("abcd"))).normal_correlation()
    rank = stats.spearmanr(x, nan_policy="omit").statistic
    np.testing.assert_allclose(fitted, 2 * np.sin(np.asarray(rank) * np.pi / 6), atol=error)
