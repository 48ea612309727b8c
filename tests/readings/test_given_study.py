"""A study with readings serves every question, from files and commands too."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import appf_uq as uq
from appf_uq.cli import main
from appf_uq.model.carried import Carried
from appf_uq.model.readings.table import readings_of
from appf_uq.questions.plans.alternatives import as_alternative
from appf_uq.samplers import Normal

pytestmark = pytest.mark.filterwarnings("ignore::appf_uq.samplers.SamplingWarning")
TEXT = "place,quantity,value,std\nsource,kw,3900,39\nmill.3,voltage_pu,0.958,0.002\n"
ROWS = [("source", "kw", 3900, 39), ("mill.3", "voltage_pu", 0.958, 0.002)]


def prior(controls="frozen"):
    inputs = {
        "demand": uq.vary("load.*", Normal(1.2, 0.1)),
        "mill": uq.vary("load.mill", Normal(1, 0.1)),
        "sun": uq.vary("pvsystem.*", stats.beta(2, 2)),
    }
    return uq.Study(uq.example_feeder(), inputs, controls=controls)


@pytest.fixture(scope="module")
def now():
    return prior().given(ROWS)


@pytest.mark.parametrize("controls", ["frozen", "acting"])
def test_a_run_reopens_and_gives_its_samples_again(controls, tmp_path):
    now = prior(controls).given([*ROWS, ("regcontrol.regulator_b", "tap", 3, None)])
    (result := now.run(600, rng=1)).save(tmp_path / "run.nc")
    again = uq.load_result(tmp_path / "run.nc")
    pd.testing.assert_series_equal(again.inputs(17), result.inputs(17))
    assert again.study.run(600, rng=1).risk() == result.risk()
    assert pickle.loads(pickle.dumps(now)).run(600, rng=1, threads=1).risk() == result.risk()


def test_surrogates_causes_and_plans_follow_the_readings(now):
    voltages = now.run(4000, rng=1).voltages()
    fitted = now.fit(rng=1)
    np.testing.assert_allclose(fitted.std()["mill.3"], voltages["std_pu"]["mill.3"], rtol=0.1)
    np.testing.assert_allclose(fitted.mean()["mill.3"], voltages["mean_pu"]["mill.3"], atol=3e-4)
    assert voltages["std_pu"]["mill.3"] < 0.002
    table = now.plans({"more": {"load.mill:size": 1.3}}, samples=4000, rng=1).table()
    assert table["probability"]["as is"] == pytest.approx(now.run(4000, rng=1).risk().value)
    assert table["probability"]["more"] > 0.9
    shares = now.sensitivity(method="shapley", output="mill.3", rng=1).shapley
    assert shares.to_numpy().sum() == pytest.approx(1, abs=0.02)


def test_what_needs_independent_inputs_says_what_to_use(now):
    with pytest.raises(ValueError, match="Use run"):
        now.inputs.to_chaospy()
    with pytest.raises(ValueError, match="shapley"):
        now.sensitivity()
    with pytest.raises(ValueError, match="Use probability"):
        now.run(100, sampler="importance")


def test_the_next_meter_is_at_the_place_at_risk():
    found = prior().estimate([ROWS[0]], rng=1)
    assert found.next_meters().index[0].split(".")[0] == "mill"
    assert found.inputs().index[-1] == "mill"


def test_each_time_has_the_answer_of_its_readings_alone():
    table = pd.DataFrame(ROWS[:1] * 3, columns=["place", "quantity", "value", "std"])
    table = table.assign(value=[3300, 4400, 3.9e6], time=["10:00", "10:15", "10:30"])
    found, alone = prior().estimate(table, rng=1), prior().estimate(table[1:2], rng=1)
    pd.testing.assert_frame_equal(found.voltages().loc["10:15"], alone.voltages())
    assert "1 could not be answered. Of the others, 10:15 has the highest risk" in found.headline
    assert "cannot explain" in found.times()["reason"]["10:30"]
    with pytest.raises(ValueError, match="of 3 times"):
        prior().given(table)


@pytest.mark.parametrize(
    "text",
    [
        "Meters at noon\n\nPlace;Quantity;Value;Std\n"
        "Source;kW;3900;39\nMILL.3;Voltage_PU;0,958;0,002\n",
        "std\tvalue\tplace\tquantity\tnotes\n1%\t3900\tsource\tkw\thead\n0.002\t0.958\tmill.3\tvoltage_pu\t\n",
    ],
)
def test_files_read_as_they_are_saved(text, tmp_path):
    (tmp_path / "meters.csv").write_text(text)
    found, expected = (readings_of(each) for each in (tmp_path / "meters.csv", ROWS))
    pd.testing.assert_frame_equal(found.reset_index(drop=True), expected.reset_index(drop=True))


@pytest.mark.parametrize(
    ("row", "words"),
    [
        ("mill,voltage_pu,1,0.01", "line 4: 'mill' is no node.*mill.1"),
        ("mill.1,volts,277,1", "line 4: the quantity 'volts' is unknown"),
        ("line.t1,kw,100,0", "line 4: this reading of kw needs a std"),
        ("line.a1.2,kw,100,1", "line 4: line.a1 is not on phase 2"),
        ("line.t1,kw,high,1", "line 4.*not a number"),
        ("regcontrol.regulator_a,tap,1.05,", "line 4.*whole numbers from -16 to 16"),
    ],
)
def test_a_bad_row_is_named(row, words, tmp_path):
    (tmp_path / "meters.csv").write_text(f"{TEXT}{row}\n")
    with pytest.raises(ValueError, match=words):
        prior().given(tmp_path / "meters.csv")


def test_commands_take_readings_from_a_flag_or_a_table(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "meters.csv").write_text(TEXT)
    (tmp_path / "s.toml").write_text('[feeder]\nexample = true\n[readings]\nfile = "meters.csv"\n')
    assert main(["estimate", "--readings", "meters.csv", "--out", "a"]) == 0
    assert "Given the readings" in capsys.readouterr().out
    assert main(["run", "s.toml", "--samples", "500", "--out", "b"]) == 0
    assert (tmp_path / "b" / "readings.html").exists()
    assert pd.read_csv("b/voltages.csv", index_col=0)["std_pu"]["mill.3"] < 0.0025
    assert main(["series", "s.toml"]) == 2


def test_a_plan_that_sets_a_measured_control_lets_it_act():
    now = prior("acting").given([(f"regcontrol.regulator_{p}", "tap", 4, None) for p in "abc"])
    plans = {"set": {"regcontrol.*:vreg": 112}, "typed": "batchedit regcontrol..* vreg=112"}
    assert (now.plans(plans, samples=64, rng=1).table()["probability"][1:] == 1).all()


@pytest.mark.parametrize(
    ("plan", "released"),
    [
        ("regcontrol.regulator_a.vreg=112", ["regcontrol.regulator_a"]),
        (["select regcontrol.regulator_b", "more band=4"], ["regcontrol.regulator_b"]),
        ("batchedit regcontrol..*_c vreg=112", ["regcontrol.regulator_c"]),
        ("edit transformer.regulator_a xhl=1", ["regcontrol.regulator_a"]),
        ("edit capacitor.town kvar=300", ["capcontrol.town"]),
        ("batchedit regcontrol..* eventlog=no", []),
        ("edit load.mill kW=900 ! behind regcontrol.regulator_a", []),
        (["new line.spur bus1=t2 bus2=new length=0.1", "set loadmult=0.4"], []),
    ],
)
def test_a_measured_control_stays_held_unless_the_plan_changes_it(plan, released):
    names = uq.example_feeder().control_names
    now = prior("acting").given([(name, "tap", 1, None) for name in names])
    held = Carried(now, as_alternative(plan).applied_to(now.feeder)).model.held
    assert [name for name in names if name not in held] == released


def test_a_table_takes_a_std_in_percent():
    assert list(readings_of([("source", "kw", -3900, "1%"), ROWS[1]])["std"]) == [39, 0.002]
