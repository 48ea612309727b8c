import pytest
from scipy import stats

import appf_uq as uq
from appf_uq.questions.causes import causes
from appf_uq.report.words import answer
from appf_uq.samplers import Truncated, Uniform
from tests.study.small_studies import example_study, resistor_study


def test_failures_limit_the_search_for_causes(monkeypatch):
    study = resistor_study(Uniform(0.5, 1.5))
    runs = []
    monkeypatch.setattr(causes, "causes", lambda _, max_runs, **more: runs.append(max_runs))
    for failed in (0, 10, 50):
        result = study.run(100, rng=1)
        monkeypatch.setattr(result, "failed_count", failed)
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


def test_a_slow_solver_is_not_asked_for_the_causes(monkeypatch):
    result, solvers = resistor_study(solver="newton").run(5, rng=1), []
    monkeypatch.setattr(causes, "causes", lambda study, **_: solvers.append(study.flow.solver))
    result.explanation()
    assert solvers == ["chord"]


@pytest.mark.parametrize(
    ("law", "words"),
    [
        (stats.uniform(0.5, 1), "uniform from 0.5 to 1.5"),
        (stats.uniform(), "uniform from 0 to 1"),
        (Truncated(stats.uniform(0, 2), 0.5, 1), "uniform from 0.5 to 1"),
        (stats.triang(0.5, 0, 2), "from 0 up to 2, mean 1,"),
        (stats.lognorm(0.1), "mean 1.005"),
        (stats.bernoulli(0.3), "mean 0.3"),
        (stats.Normal(mu=1, sigma=0.1), "mean 1, standard deviation 0.1"),
        (stats.Uniform(a=0.5, b=1.5), "from 0.5"),
        (stats.rv_histogram(([1, 1], [0, 1, 2])), "mean 1,"),
    ],
)
def test_any_law_of_scipy_is_put_in_words_and_stored(law, words, tmp_path):
    result = resistor_study(law).run(20, rng=1)
    result.save(tmp_path / "result.nc")
    for each in (result, uq.load_result(tmp_path / "result.nc")):
        assert words in each.assumptions()["Input demand"]
