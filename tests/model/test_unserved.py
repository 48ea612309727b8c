"""Every answer about a feeder says so if some of its load is cut off."""

import warnings

import pytest

import appf_uq as uq
from appf_uq.base.doubts import Doubt
from appf_uq.opendss import read_script
from appf_uq.samplers import Uniform
from appf_uq.surrogates import load

WHOLE = """
New Circuit.c basekV=12.47
New Line.l bus1=sourcebus bus2=b length=1 units=km normamps=300
New Line.s bus1=b bus2=c length=1 units=km normamps=300
New Loadshape.d npts=3 interval=1 mult=[0.5 1 0.5]
New Load.a bus1=b kV=12.47 kW=500 yearly=d
New Load.c bus1=c kV=12.47 kW=2500 yearly=d
Set VoltageBases=[12.47]
CalcVoltageBases
"""
CUT = WHOLE + "Open Line.s 1"
WORDS = "2,500 of 3,000 kW is unserved: no source reaches load.c"
INPUTS = {"demand": uq.vary("load.*", Uniform(0.9, 1.1))}


@pytest.fixture(scope="module")
def studies():
    return [uq.Study(read_script(script), INPUTS, threads=1) for script in (WHOLE, CUT)]


@pytest.mark.parametrize(
    "ask",
    [
        lambda study: study.probability(samples=2000, rng=1),
        lambda study: study.fit(rng=1),
        lambda study: study.sensitivity(samples=64, rng=1),
        lambda study: study.moments(samples=128, rng=1),
        lambda study: study.compare(samplers=["srs"], samples=32, repeats=2, rng=1),
        lambda study: uq.TimeSeries(study.feeder, INPUTS).sensitivity(samples=16, rng=1),
    ],
)
def test_analyses_warn_only_if_load_is_cut_off(studies, ask):
    for study, expected in zip(studies, ([], [True]), strict=True):
        with warnings.catch_warnings(record=True, action="always") as caught:
            ask(study)
        said = [str(each.message) for each in caught]
        assert [WORDS in text for text in said if "unserved" in text] == expected


@pytest.mark.filterwarnings("ignore::appf_uq.base.doubts.Doubt")
def test_stored_surrogates_and_causes_keep_saying_it(studies, tmp_path):
    studies[1].fit(rng=1).save(tmp_path / "fit.npz")
    with pytest.warns(Doubt, match=WORDS):
        load(tmp_path / "fit.npz").violations(samples=64)
    assert WORDS in studies[1].causes(max_runs=1024, rng=1).notes[0]
    result = studies[1].run(64, rng=1)
    result.explanation()
    result.save(tmp_path / "result.nc")
    assert WORDS in uq.load_result(tmp_path / "result.nc").explanation().causes.notes[0]


@pytest.mark.parametrize(("cut", "place"), [(0, "this feeder"), (1, "the other feeder")])
def test_a_comparison_of_series_warns_of_either_feeder(studies, cut, place):
    this, other = studies[1 - cut].feeder, studies[cut].feeder
    with pytest.warns(Doubt, match=f"In {place}.*{WORDS}"):
        table = uq.TimeSeries(this, threads=1).run().compare(other)
    assert table.attrs["unserved_kw"] == {"this": 2500 * (1 - cut), "other": 2500 * cut}
