from appf_uq.samplers import Uniform
from appf_uq.study import answer
from tests.study.small_studies import example_study, resistor_study


def test_failures_limit_the_search_for_causes(monkeypatch):
    study = resistor_study(Uniform(0.5, 1.5))
    runs = []
    monkeypatch.setattr(type(study), "causes", lambda _, max_runs, rng: runs.append(max_runs))
    for failed in (0, 10, 50):
        result = study.run(100, rng=1)
        monkeypatch.setattr(type(result), "failed_count", failed)
        notes = result.explanation().notes
    assert runs == [32_768, 2000]
    assert "Too many samples fail to look for the main causes" in notes[0]


def test_every_broken_limit_has_a_place_in_the_answer(monkeypatch):
    monkeypatch.setattr(answer, "_PLACES_SHOWN", 4)
    study = example_study()
    base = study.baseline.values
    limits = type(study.limits)(
        low_pu=0.98, high_pu=1.03, loading_pu=0.7, unbalance_pu=1.05 * base["unbalance_pu"].max()
    )
    result = study.replace(limits=limits).run(200, rng=1)
    assert result.violations(details=True).groupby(["limit", "kind"]).ngroups > 4
    places = " ".join(list(answer._places(result))[:-1])
    for word in ("undervoltage", "overvoltage", "overload", "unbalance"):
        assert word in places
