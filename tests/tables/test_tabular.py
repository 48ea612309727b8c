import numpy as np
import pytest

from appf_uq.samplers import Empirical, GaussianCopula, Inputs, read_table

CLEAN = "time,site,pv,load_kw\n10:00,Süd,0.5,1210.5\n11:00,Ost,,-25.5\n12:00,Ost,0.25,980\n"
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
SAVED = {
    "semicolons": CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", " | "),
    "spaces": CLEAN.replace(",,", ",NA,").replace(",", "   "),
    "decimal commas": EUROPEAN,
    "thousands": EUROPEAN.replace("1210", "1.210"),
    "quoted decimal commas": '"' + EUROPEAN.replace(";", '","').replace("\n", '"\n"')[:-1],
    "a title": "Feeder 7, June 2024\n\n" + CLEAN,
    "a padded title": "Feeder 7,,,\nExported,2024-06-01,,\n,,,\n" + CLEAN,
    "a title over semicolons": "Messwerte, Juni\n" + EUROPEAN,
    "a separator line": "sep=;\n" + EUROPEAN,
    "comments": "# synthetic, by hand\n" + CLEAN + "# end\n",
    "empty rows": CLEAN.replace("\n", "\n\n,,,\n"),
    "units": CLEAN.replace("kw\n", "kw\n,,pu,kW\n"),
    "totals": CLEAN + "Total,,0.75,2165\n",
    "other gaps": CLEAN.replace(",,", ",#N/A,"),
    "letter case": CLEAN.replace("time,site,pv,load_kw", "Time, SITE ,PV,Load_kW"),
    "trailing separators": CLEAN.replace("\n", ",\r\n"),
    "old line ends": CLEAN.replace("\n", "\r"),
}


@pytest.fixture
def saved(tmp_path):
    def save(text, encoding="utf-8"):
        (tmp_path / "m.csv").write_bytes(text.encode(encoding))
        return tmp_path / "m.csv"

    return save


def assert_clean(table):
    assert list(table.columns) == ["time", "site", "pv", "load_kw"]
    assert table["site"].tolist() == ["Süd", "Ost", "Ost"]
    np.testing.assert_array_equal(table["pv"], [0.5, np.nan, 0.25])
    assert table["load_kw"].tolist() == [1210.5, -25.5, 980]


@pytest.mark.parametrize("text", SAVED.values(), ids=list(SAVED))
def test_files_as_users_save_them(saved, text):
    assert_clean(read_table(saved(text)))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_encodings(saved, encoding):
    assert_clean(read_table(saved(CLEAN, encoding)))


@pytest.mark.parametrize("text", ["pv\n0,5\n1,25\n3\n", "Roof 3\n\nPV output\n0.5\n1.25\n3\n"])
def test_a_single_column(saved, text):
    assert Empirical.from_file(saved(text)).values.tolist() == [0.5, 1.25, 3]


def test_text_columns_and_line_numbers(saved):
    table = read_table(saved("Title\nbus,kw\n650.10,5\n\n007,6\n"), text=["Bus"])
    assert table["bus"].to_dict() == {3: "650.10", 5: "007"}
    assert table.attrs["skipped"] == [1]


@pytest.mark.parametrize(
    "text", ["Exported,today\nbus,kw\nb1,5\nb2,6\n", "bus,kw\n-,kW\nb1,5\nb2,6\n"]
)
def test_a_column_may_be_named_like_a_unit(saved, text):
    assert read_table(saved(text)).to_dict("list") == {"bus": ["b1", "b2"], "kw": [5, 6]}


def test_an_ambiguous_number_needs_the_decimal_mark(saved):
    path = saved("a;b\n1,234;5\n2,500;6\n")
    with pytest.raises(ValueError, match=r"line 2: '1,234'.*1\.234 or 1234"):
        read_table(path)
    assert read_table(path, decimal=",")["a"].tolist() == [1.234, 2.5]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        ("a,b\n", "no rows of values"),
        ("0.5,0.7\n0.1,0.2\n0.3,0.4\n", "line 1.*add a header"),
        ("a,b\n1,2\n3,4\n0,5,0,7\n5,6\n", "line 4: 4 fields"),
        ("a,b\n0,5,0,7\n0,1,0,2\n0,3,0,4\n", "line 2: 4 fields"),
        ("a,A\n1,2\n", "2 columns are named"),
        ("a,b\n1,2\n3,about 4\n5,6\n7,8\n", "line 3: column 'b' holds 'about 4'"),
        ('a,b\n1,2\n3,4\n5,6\n7,"8\n9,10\n', "line 5"),
        ("a,b\n1,\n2,\n3,\n,4\n,5\n,6\n", "together in fewer"),
        ("PK\x03\x04", "save it as CSV"),
    ],
)
def test_faults_name_the_place_and_the_cause(saved, text, message):
    with pytest.raises(ValueError, match=message):
        GaussianCopula.fit(saved(text))


def test_a_missing_file_or_column(saved, tmp_path):
    with pytest.raises(FileNotFoundError, match=r"other\.csv"):
        read_table(tmp_path / "other.csv")
    with pytest.raises(ValueError, match=r"no column 'wind'.*load_kw"):
        Empirical.from_file(saved(CLEAN), "wind")


def test_a_fit_passes_over_row_labels(saved):
    path = saved(",Hour,PV East,Load\n0,1,1,1\n1,2,2,3\n2,3,3,2\n3,4,4,4\n")
    inputs = Inputs.fit(path)
    assert inputs.names == ("pv east", "load")
    assert inputs.normal_correlation()[0, 1] == pytest.approx(2 * np.sin(0.8 * np.pi / 6))
    assert Inputs.fit(path, ["load", "pv_east"]).names == ("load", "pv_east")
