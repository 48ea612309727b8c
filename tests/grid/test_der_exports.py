from pathlib import Path

import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import appf_uq as uq
from appf_uq.samplers import SamplingWarning

CASES = Path(__file__).parents[1] / "cases" / "files"
ROWS = "pv,t9,250\npv,t14,120\npv,t20,180\n"
IN_MW = "pv,t9,0.25\npv,t14,0.12\npv,t20,0.18\n"

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    def read(text, **options):
        path = tmp_path_factory.getbasetemp() / "der.csv"
        path.write_text(text, "utf-8")
        return uq.read_der(path, **options)

    return read


def sizes(records):
    return [record.kw for record in records]


@pytest.mark.parametrize("name", ["der_average.csv", "der_mw.csv"])
def test_cases(name):
    assert sizes(uq.read_der(CASES / name)) == [250, 120, 180]


def test_a_row_that_begins_with_a_hash_is_named():
    with pytest.warns(SamplingWarning, match="line 2: left out as a comment"):
        assert sizes(uq.read_der(CASES / "der_hash.csv")) == [120, 180]


@pytest.mark.parametrize(
    "text",
    [
        "kind,bus,kw (MW)\n" + IN_MW,
        "kind,bus,MWp\n" + IN_MW,
        "kind,bus,capacity_mw\n" + IN_MW,
        "kind,bus,size\n-,-,[MW]\n" + IN_MW,
        "Type,Node,Size [W]\n" + ROWS.replace("\n", "000\n"),
        "kind,bus,kw\n" + IN_MW.replace("\n", " MW\n"),
        "kind,bus,kw\n" + ROWS + "Total,,550\n",
        "kind,bus,kw\n" + ROWS + "Yhteensä,,550\n,,183.3\n",
        "kind,bus,kw\npv,t9,250\npv,t14,120\nNorth,,370\npv,t20,180\nSouth,,180\n,Total,550\n",
    ],
)
def test_units_and_totals(read, text):
    assert sizes(read(text)) == [250, 120, 180]


def test_units_of_other_columns(read):
    text = "kind,bus,kw,kva,pf,irradiance\n,,kW,MVA,%,W/m2\npv,t9,250,0.3,95,800\n"
    assert read(text) == (uq.PV(250, bus="t9", kva=300, power_factor=0.95, irradiance=0.8),)


@given(st.lists(st.sampled_from(["total", "sum", "average", "max", "kw", "a"]), min_size=1))
def test_no_name_or_note_drops_a_row(read, words):
    rows = [f"{word},pv,t9,{2**k},{word}" for k, word in enumerate(words[:8])]
    assert [r.name for r in read("\n".join(["name,kind,bus,kw,notes", *rows]))] == words[:8]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("kind,bus,kw\n,,kWh\n" + ROWS, "is in kWh"),
        ("kind,bus,kw (kVA)\n" + ROWS, "is in kVA"),
        ("kind,bus,kw\n,,hp\n" + ROWS, "line 2: .*'hp'"),
        ("kind,bus,kw (kW)\n,,MW\n" + ROWS, "line 2: .* state one unit"),
        ("kind,bus,kw\npv,t9,50%\n", "is in %"),
        ("kind,bus,size\n" + ROWS, "Add its unit"),
        ("kind,bus,kw\n" + ROWS + "pvv,t3,550\n", "line 5: kind must be"),
        ("kind,bus,kw\nev,a,\n" + ROWS, "line 2: .*needs its size"),
        ("kind,bus,kw\npv,t3,2 MW\n" + ROWS, "line 2: .*'2 MW'"),
        ('kind,bus,kw,notes\npv,t9,5,"big\npv,t3,6,\n', "line 2: .*unclosed quote"),
        ("kind;bus;kw\npv;t9;1,250\n", "decimal = "),
    ],
)
def test_faults(read, text, words):
    with pytest.raises(ValueError, match=words):
        read(text)


@pytest.mark.parametrize("row", ["Exported today,,", "Total,,999", "battery,t3,-9999"])
def test_doubts_name_their_line(read, row):
    with pytest.warns(SamplingWarning, match="line 5"):
        assert sizes(read("kind,bus,kw\n" + ROWS + row))[:3] == [250, 120, 180]


def test_a_workbook_and_a_decimal_comma(read, tmp_path):
    assert sizes(read("kind;bus;kw\npv;t9;1,250\n", decimal=",")) == [1.25]
    book = openpyxl.Workbook()
    for row in (["kind", "bus", "kw", "volt_watt"], ["pv", 671, 1.234, True]):
        book.active.append(row)
    book.save(tmp_path / "der.xlsx")
    expected = (uq.PV(1.234, bus="671", volt_watt=True),)
    assert uq.read_der(tmp_path / "der.xlsx", sheet=1, decimal=",") == expected
