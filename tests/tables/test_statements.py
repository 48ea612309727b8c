"""What a table says of itself, wherever it says it, is honoured or refused."""

import pandas as pd
import pytest

import appf_uq as uq
from appf_uq.samplers import Inputs

T0, T1, T2, T3 = (f"2025-01-13 00:{minute:02}" for minute in (0, 15, 30, 45))


@pytest.fixture
def table(tmp_path):
    def write(*lines):
        (tmp_path / "t.csv").write_text("\n".join(lines) + "\n", "utf-8")
        return tmp_path / "t.csv"

    return write


@pytest.mark.parametrize("second", ["time,b (kW),a (kW)", "time,a (MW),b (kW)", "time,c,d"])
@pytest.mark.parametrize("read", [uq.Profiles, Inputs.fit])
def test_a_second_header_must_be_the_same(table, read, second):
    path = table("time,a (kW),b (kW)", f"{T0},1,5", f"{T1},2,6", second, f"{T2},7,3", f"{T3},8,4")
    with pytest.raises(ValueError, match="line 4: this header differs from that of line 1"):
        read(path)


@pytest.mark.parametrize(
    ("above", "name", "beside"),
    [
        ("Units: kWh", "a", ""),
        ("Consumption in kWh", "a", ""),
        ("", "a,Einheit", ",kWh"),
        *(("", name, "") for name in ("Usage kW-hr", "a kW·h", "a kW*h", "a (kW-hr)")),
    ],
)
def test_energy_is_known_by_any_statement(table, above, name, beside):
    found = uq.Profiles(table(above, f"time,{name}", f"{T0},0.5{beside}", f"{T1},0.25{beside}"))
    assert (found.units, found.values.ravel().tolist()) == (("kw",), [2.0, 1.0])


def test_a_size_in_a_title_is_no_unit(table):
    found = uq.Profiles(table("Roof with 5 kWp", "time,a", f"{T0},0.5", f"{T1},0.25"))
    assert found.units == ("multiplier",)


@pytest.mark.parametrize(
    ("head", "beside", "first"),
    [
        (["time,a", "UTC,kW"], "", "2025-01-12 19:00"),
        (["All times in UTC", "time,a (kW)"], "", "2025-01-12 19:00"),
        (["time,a (kW),timezone"], ",UTC", "2025-01-12 19:00"),
        (["Exported 2025-02-01 08:00 UTC", "time,a (kW)"], "", T0),
    ],
)
def test_utc_is_known_by_any_statement(table, head, beside, first):
    path = table(*head, *(f"{time},1{k}{beside}" for k, time in enumerate((T0, T1, T2))))
    found = uq.Profiles(path, timezone="America/New_York")
    assert found.to_pandas().index[0] == pd.Timestamp(first)


def test_a_running_total_is_never_taken_for_the_steps(table):
    times = pd.date_range(T0, periods=97, freq="15min")
    path = table("time,reading (kWh)", *(f"{t},{1000 + k}" for k, t in enumerate(times)))
    with pytest.raises(ValueError, match="cumulative = true or false"):
        uq.Profiles(path, scale="peak")
    found = uq.Profiles(path, cumulative=True).to_pandas()
    assert found.index.equals(times[:-1].as_unit(found.index.unit))
    assert (found == 4).all(axis=None)
    assert uq.Profiles(path, cumulative=False).values[0] == 4000


def test_mixed_units_do_not_cost_a_column(table):
    with pytest.raises(ValueError, match="column 'a' differ in their unit"):
        Inputs.fit(table("a,b", "1 kW,2", "900 W,3", "2 kW,5", "1.5 kW,1"))


def test_an_empty_column_is_left_out_by_name(table):
    found = uq.Profiles(table("DATE,USAGE (kWh),NOTES", f"{T0},1,", f"{T1},2,"))
    assert (found.names, found.left_out) == (("usage",), ("notes",))


def test_a_battery_has_both_mw_and_mwh(table):
    (battery,) = uq.read_der(table("kind,bus,MW,MWh", "battery,675,1.5,3"))
    assert (battery.kw, battery.kwh) == (1500, 3000)


def test_a_title_may_not_contradict_the_sizes(table):
    with pytest.raises(ValueError, match="in MW by its title"):
        uq.read_der(table("All sizes in MW", "kind,bus,kw", "pv,675,1.5"))
