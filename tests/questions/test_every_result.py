"""Every question's result shows, exports, saves and reopens in the same way."""

import json

import pandas as pd
import pytest

import appf_uq as uq
from appf_uq.samplers import Normal, Uniform

pytestmark = pytest.mark.filterwarnings("ignore::appf_uq.base.doubts.Doubt")


def series(study):
    year = uq.example_profiles()
    inputs = {
        **study.variations,
        "habits": uq.noise("load.*", Normal(1, 0.1), minutes=90),
        "weather": uq.resample_days(within_days=5),
        "cars": uq.charging("load.mill", arrival_hour=Normal(18, 1), energy_kwh=Uniform(5, 50)),
        "homes": uq.pool("load.school", year["demand"]),
    }
    profiles = {"load.*": year["demand"], "pvsystem.*": year["sun"]}
    rules = ["limits", uq.DurationRule("long", high_pu=1.03, allowed_hours=2)]
    return uq.TimeSeries(study.feeder, inputs, profiles=profiles, steps=48, rules=rules).run(
        6, rng=1
    )


QUESTIONS = {
    "run": lambda study: study.run(256, rng=1),
    "hosting": lambda study: study.hosting_capacity(placements=40, map_buses=2, rng=1),
    "connection": lambda study: study.connect(
        uq.PV(900, bus="t20"), accepted=[uq.PV(20, bus="t9")], output=Uniform(0.5, 1), samples=40
    ),
    "queue": lambda study: study.connect_queue(
        [uq.PV(20, bus="t9"), uq.Battery(900, bus="t20")], samples=40, rng=1
    ),
    "series": series,
    "causes": lambda study: study.causes(max_runs=2048, further_runs=0, rng=1),
    "fit": lambda study: study.fit(rng=1),
    "sensitivity": lambda study: study.sensitivity(samples=64, rng=1),
    "comparison": lambda study: study.compare(samplers=["srs", "lhs"], samples=64, repeats=3),
    "plans": lambda study: study.plans({"<b>": "edit load.mill kW=700"}, samples=64, rng=1),
    "outages": lambda study: study.outages(["line.a?", "capacitor.*"], samples=32, rng=1),
    "choice": lambda study: study.choose(
        {"load.mill:size": (0.5, 2)}, risk=0.5, samples=64, max_trials=10, rng=1
    ),
    "flexible": lambda study: uq.TimeSeries(study.feeder, study.variations, steps=24).flexible(
        uq.PV(3000, bus="t20"), scenarios=3, rng=1
    ),
    "estimate": lambda study: study.estimate([("source", "kw", 3000, 30)], samples=64, rng=1),
    "event": lambda study: study.probability("any node below 0.92", samples=3000, rng=1),
}


@pytest.fixture(scope="module", params=QUESTIONS)
def result(request):
    inputs = {
        "<demand>": uq.vary("load.*", Normal(1, 0.15)),
        "sun": uq.vary("pvsystem.*", Uniform(0, 1)),
    }
    return QUESTIONS[request.param](uq.Study(uq.example_feeder(), inputs, controls="frozen"))


def test_it_reopens_whole(result, tmp_path):
    result.save(tmp_path / "stored")
    again = uq.load_result(tmp_path / "stored")
    assert (type(again), again.headline) == (type(result), result.headline)
    tables = again.to_tables()
    assert tables.keys() == result.to_tables().keys()
    for name, table in result.to_tables().items():
        pd.testing.assert_frame_equal(tables[name], table, obj=name)
    with pytest.raises(FileExistsError):
        result.save(tmp_path / "stored")


def test_it_gives_its_tables_as_files_values_and_pages(result, tmp_path):
    result.to_csv(tmp_path)
    assert {path.stem for path in tmp_path.iterdir()} == set(result.to_tables())
    assert json.loads(json.dumps(result.to_dict(), default=lambda x: x.tolist()))["version"] >= 1
    result.report(tmp_path / "page.html")
    for page in (result._repr_html_(), (tmp_path / "page.html").read_text("utf-8")):
        assert "<table" in page
        assert "<demand>" not in page


def test_a_reopened_series_solves_as_before(tmp_path):
    study = uq.Study(uq.example_feeder(), {"demand": uq.vary("load.*", Normal(1, 0.15))})
    (found := series(study)).save(tmp_path / "series.npz")
    again = uq.load_result(tmp_path / "series.npz").series.run(6, rng=1)
    pd.testing.assert_frame_equal(again.scenarios(), found.scenarios(), rtol=1e-4)
