import shutil
from pathlib import Path

import chaospy
import numpy as np
import pytest
from scipy import stats

import appf_uq as uq
from appf_uq.cli import main
from appf_uq.report.words.assumptions import input_words
from appf_uq.samplers import Empirical, Inputs, Normal, SamplingWarning, Uniform

CASES = Path(__file__).parents[1] / "cases" / "files"
SCHOOL = np.array([0.62, 0.55, 0.71, 0.94, 1.08, 0.97, 1.12, 0.83])
MARKET = np.array([0.7, 0.66, 0.93, 1.02, 0.88, 0.95, 0.81, 0.74])
RHO = 2 * np.sin(stats.spearmanr(SCHOOL, MARKET)[0] * np.pi / 6)
EACH = """[feeder]
example = true
[inputs.meters]
elements = ["load.school", "load.market"]
each = true
distribution = { type = "measured", file = "meters.xlsx", sheet = 1, scale = "peak" }
"""

pytestmark = pytest.mark.filterwarnings("error::appf_uq.samplers.SamplingWarning")


@pytest.fixture(autouse=True)
def among_the_cases(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(CASES, tmp_path / "cases"))


@pytest.fixture(scope="module")
def feeder():
    return uq.example_feeder()


def study_of(text):
    Path("study.toml").write_text(text)
    return uq.read_study("study.toml").study


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("meters_kw.toml", ["line 6", "are in kW, not factors", 'scale = "mean"', "380 kW"]),
        ("meters_comma.toml", ["line 6", "'1,020'", 'decimal = ","']),
        ("column_number.toml", ["line 6", "column must be a name", "time, school, market"]),
        ("watch_empty.toml", ["line 5: watch"]),
        ("~$study.toml", ["~$study.toml' does not exist"]),
    ],
)
def test_check_names_the_place_and_the_fix(name, words, capsys):
    assert main(["check", name]) == 2
    message = capsys.readouterr().err
    assert [word for word in words if word not in message] == []


@pytest.mark.parametrize(
    ("name", "key", "mean"), [("kw", "scale = 380", 0.8525), ("comma", 'decimal = ","', 1.08)]
)
def test_the_fixes_work(name, key, mean):
    study = study_of(Path(f"meters_{name}.toml").read_text().replace(" }", f", {key} }}"))
    assert study.inputs.mean == pytest.approx([mean])


def test_readings_are_no_factors(feeder):
    def study(pattern, law):
        return uq.Study(feeder, {"a": uq.vary(pattern, law)})

    with pytest.raises(ValueError, match=r"look like kW, not factors.*scale = "):
        study("load.school", Empirical(380 * SCHOOL))
    with pytest.raises(ValueError, match="look like W/m²"):
        study("pvsystem.*", Empirical([0, 0, 0, 400, 900]))
    with pytest.warns(SamplingWarning, match="look like kW.*380 kW"):
        study("load.school", Normal(380, 30))
    Path("mw.csv").write_text("school (MW)\n0.2\n0.4\n0.3\n")
    with pytest.warns(SamplingWarning, match="are in MW"):
        study("load.school", Empirical.from_file("mw.csv"))
    study("load.school:size", Empirical(380 * SCHOOL))
    study("load.*", Uniform(0, 3))


def test_each_load_follows_its_own_meter_and_the_result_reopens(feeder):
    fitted = Inputs.fit("meters_clean.csv", scale="peak")
    in_python = uq.Study(
        feeder, {"meters": uq.vary(["load.school", "load.market"], fitted, each=True)}
    )
    in_python.run(64, rng=1).save("result.nc")
    for study in (in_python, study_of(EACH), uq.load_result("result.nc").study):
        means = dict(zip(study.input_names, study.inputs.mean, strict=True))
        assert means == pytest.approx(
            {"meters[load.school]": 0.8525 / 1.12, "meters[load.market]": 0.83625 / 1.02}
        )
        assert study.inputs.normal_correlation()[0, 1] == pytest.approx(RHO)
    assert "each has its own law, with means from 0.7612 to" in input_words(in_python, "meters")


@pytest.mark.parametrize(
    ("correlation", "rho"), [("0", 0), ('{ file = "meters_percent.csv", decimal = "." }', RHO)]
)
def test_a_stated_correlation_comes_first(correlation, rho):
    study = study_of(f"{EACH}correlation = {correlation}\n")
    assert study.inputs.normal_correlation()[0, 1] == pytest.approx(rho)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("each = true", "", "Set column to one of school, market, or set each = true"),
        ('"load.market"', '"load.homes_a1"', "no column for 'load.homes_a1'"),
        ("sheet = 1", 'sheet = "May"', "has no sheet 'May'"),
        ("sheet = 1", 'discrete = "no"', "must be true or false"),
    ],
)
def test_mistakes(old, new, words):
    with pytest.raises(ValueError, match=f"line 6: .*{words}"):
        study_of(EACH.replace(old, new))


def test_a_risk_of_30_percent_from_a_discrete_law(feeder):
    surge = uq.vary("vsource.source", chaospy.Binomial(1, 0.3) * 0.3 + 1)
    limits = uq.Limits(low_pu=None, high_pu=1.15, loading_pu=None, unbalance_pu=None)
    uq.Study(feeder, {"a": surge}, limits=limits, controls="frozen", start="base").run(
        320, rng=1
    ).save("result.nc")
    result = uq.load_result("result.nc")
    assert result.risk().probability == pytest.approx(0.3, abs=0.02)
    assert set(result.study.inputs.sample(500, rng=1).ravel()) == {1, 1.3}
