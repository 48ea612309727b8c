"""Files that a release stored open whole, and its checkpoints resume. Never remake a fixture."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import appf_uq as uq
from appf_uq import samplers
from appf_uq.cli import main
from appf_uq.grid.adding import additions
from tests.study.small_studies import assert_same_statistics

HERE = Path(__file__).parent
KINDS = ("any", "new", "existing", "worsened", "new_or_worsened")
VIOLATING_SAMPLES = {
    "result_v1.nc": {
        "undervoltage": [28, 28, 0, 0, 28],
        "overvoltage": [64, 15, 64, 33, 36],
        "thermal": [0, 0, 0, 0, 0],
        "unbalance": [4, 4, 0, 0, 4],
        None: [64, 32, 64, 33, 41],
    },
    "finished_v1.nc": {
        "undervoltage": [2636, 1667, 2362, 1371, 2074],
        "overvoltage": [0, 0, 0, 0, 0],
        "thermal": [842, 842, 0, 0, 842],
        "unbalance": [4, 4, 0, 0, 4],
        None: [2636, 1746, 2362, 1371, 2074],
    },
    # These two hold the same samples of cases/circuits/four_wire_neutral_shift.dss.
    "four_wire_v1.nc": {
        "undervoltage": [23, 23, 0, 0, 23],
        "overvoltage": [0, 0, 0, 0, 0],
        "thermal": [0, 0, 0, 0, 0],
        "unbalance": [12, 12, 0, 0, 12],
        None: [23, 23, 0, 0, 23],
    },
    "result_v2.nc": {
        "undervoltage": [52, 0, 52, 39, 39],
        "overvoltage": [11, 11, 0, 0, 11],
        "thermal": [0, 0, 0, 0, 0],
        "unbalance": [12, 12, 0, 0, 12],
        None: [53, 13, 52, 39, 40],
    },
}


def violating_samples(result):
    return {
        limit: [round(result.risk(k, limit=limit).probability * result.samples) for k in KINDS]
        for limit in VIOLATING_SAMPLES["result_v1.nc"]
    }


@pytest.mark.parametrize("name", VIOLATING_SAMPLES)
def test_a_result_gives_the_risks_and_tables_that_it_was_stored_with(name):
    stored = uq.load_result(HERE / name)
    assert violating_samples(stored) == VIOLATING_SAMPLES[name]
    with xr.open_dataset(HERE / name) as labelled:
        # The older file's intervals come from a narrower formula than the released one.
        kept = ["voltage_q95_pu"] if name == "result_v1.nc" else list(labelled.data_vars)
        xr.testing.assert_allclose(labelled[kept], stored.to_xarray()[kept])


def test_a_result_keeps_its_intervals_samples_and_totals():
    stored = uq.load_result(HERE / "finished_v1.nc")
    assert (stored.risk().ci_low, stored.risk().ci_high) == pytest.approx((0.6292216, 0.6576976))
    assert stored.statistics("totals")["mean"]["loss_kw"] == pytest.approx(132.75087)
    assert (stored.worst().index[0], stored.worst()["place"].iloc[0]) == (
        ("undervoltage", 3572),
        "far.1",
    )
    assert (stored.statuses, stored.reverse_flow().probability) == ({"converged": 4096}, 0)


@pytest.mark.parametrize(
    ("name", "place", "lowest_pu"),
    [("four_wire_v1.nc", "end.1", 0.914802), ("result_v2.nc", "end.1.4", 0.787974)],
)
def test_a_four_wire_result_is_judged_as_it_was_stored(name, place, lowest_pu):
    stored = uq.load_result(HERE / name)
    assert stored.worst().iloc[0, :2].tolist() == [place, pytest.approx(lowest_pu, abs=1e-6)]
    assert ("judges voltages to earth" in str(stored.answer())) == (place == "end.1")
    assert violating_samples(stored.repeat()) == VIOLATING_SAMPLES[name]


def test_a_result_keeps_its_limits_by_class_and_the_causes_of_its_violations():
    stored = uq.load_result(HERE / "result_v2.nc")
    assert (stored.study.limits.low_pu, stored.study.limits.primary_low_pu) == (0.95, 0.975)
    causes = stored.known_explanation.causes
    assert causes.by_limit.loc["overvoltage", "a"] == pytest.approx(0.975866, abs=1e-6)
    shares = causes.violations.shares["a"]
    assert shares["overvoltage", "any", "end.3.4"] == pytest.approx(0.932892, abs=1e-6)


def test_a_result_repeats_and_its_finished_checkpoint_needs_no_sample():
    stored = uq.load_result(HERE / "result_v1.nc")
    assert (stored.samples, stored.seed, stored.feeder.der[0].kind) == (64, 1, "wind")
    assert stored.explanation().causes.by_limit.columns.tolist() == ["demand", "sun", "wind"]
    np.testing.assert_allclose(
        stored.repeat().voltages()["mean_pu"], stored.voltages()["mean_pu"], atol=2e-5
    )
    seen = []
    resumed = stored.repeat(
        checkpoint=HERE / "checkpoint_v1.npz", progress=lambda done, _: seen.append(done)
    )
    assert seen == [64]
    assert_same_statistics(stored, resumed)


@pytest.fixture
def vars_in_the_dark(monkeypatch):
    """The added inverter of study.toml as it was when these files were made."""
    monkeypatch.setattr(additions, "_NO_VARS_BELOW", 0.0)
    monkeypatch.setattr(additions, "_ALL_VARS_FROM", 0.0)


def test_samples_with_vars_in_the_dark_are_not_mixed_with_others(tmp_path):
    checkpoint = shutil.copy(HERE / "half_way_v1.npz", tmp_path)
    with pytest.raises(ValueError, match="belongs to another run"):
        uq.read_study(HERE / "study.toml").run(checkpoint=checkpoint)


@pytest.mark.usefixtures("vars_in_the_dark")
@pytest.mark.parametrize("source", ["study.toml", "finished_v1.nc"])
def test_a_checkpoint_taken_half_way_resumes(source, tmp_path):
    stored, seen = uq.load_result(HERE / "finished_v1.nc"), []
    run = stored.repeat if source.endswith(".nc") else uq.read_study(HERE / source).run
    checkpoint = shutil.copy(HERE / "half_way_v1.npz", tmp_path)
    resumed = run(checkpoint=checkpoint, progress=lambda done, _: seen.append(done))
    assert (seen[0], seen[-1]) == (2048, 4096)
    assert violating_samples(resumed) == VIOLATING_SAMPLES["finished_v1.nc"]
    assert_same_statistics(stored, resumed)


class OwnLaw:
    def ppf(self, level):
        return 0.5 + level


def _run(law=None, each=None, study=None, **run):
    variation = uq.vary("load.*", law or samplers.Normal(1, 0.1), **each or {})
    return {"a": variation}, study or {}, run


FINGERPRINTS = {
    "9311e43d8b93": _run(),
    "4283158bb865": _run(sampler="srs", precision=0.5),
    "2a7130ad961e": _run(stats.gamma(9, scale=0.1), sampler=samplers.Sobol(replicates=2)),
    "c6e290a67105": _run(
        samplers.Empirical([0.5, 1, 1.2]), {"each": True, "correlation": uq.ByDistance(3)}
    ),
    "59227b5482c2": _run(OwnLaw(), {"each": True, "correlation": (1 + np.eye(4)) / 2}),
    "a2bda06483d0": _run(sampler=samplers.ImportanceSampling({"a": samplers.Uniform(0, 2)})),
    "101b850d0b48": _run(sampler=samplers.ImportanceSampling(samplers.ShiftMixture([[1.5]]))),
    "fd8376fd6a9d": _run(
        study={"watch": None, "neumann_order": 3, "threads": 2, "start": {"a": 1.1}}
    ),
    "bf8b4abb3829": _run(study={"watch": ["FAR.1"], "controls": "Frozen", "limits": "en50160"}),
}


@pytest.mark.filterwarnings("ignore::appf_uq.samplers.SamplingWarning")
@pytest.mark.parametrize("fingerprint", FINGERPRINTS)
def test_a_run_keeps_the_fingerprint_by_which_its_checkpoint_knows_it(fingerprint, tmp_path):
    inputs, options, run = FINGERPRINTS[fingerprint]
    study = uq.Study(uq.read(HERE / "feeder.dss"), inputs, **options)
    study.run(8, rng=1, checkpoint=tmp_path / "run.npz", **run)
    with np.load(tmp_path / "run.npz") as stored:
        assert json.loads(str(stored["header"]))["run"][:12] == fingerprint


def assert_holds(now, then, place):
    """All keys and figures of a stored file are there still. Its words may have changed."""
    if isinstance(then, dict):
        for key in then.keys() - {
            "seconds",
            "folder",
            "versions",
            "answer",
            "assumptions",
            "notes",
        }:
            assert_holds(now[key], then[key], f"{place}.{key}")
        assert then.keys() <= now.keys(), place
    elif isinstance(then, list):
        for pair in zip(now, then, strict=True):
            assert_holds(*pair, place)
    elif isinstance(then, float):
        assert now == pytest.approx(then, rel=1e-4, abs=1e-6), place
    else:
        assert now == then, place


@pytest.mark.usefixtures("vars_in_the_dark")
def test_a_summary_keeps_its_keys_and_figures(tmp_path):
    assert main(["run", str(HERE / "study.toml"), "--quiet", "--out", str(tmp_path)]) == 0
    now, then = tmp_path / "summary.json", HERE / "summary_v1.json"
    assert_holds(json.loads(now.read_text()), json.loads(then.read_text()), "summary")


def test_a_hosting_summary_keeps_its_keys(tmp_path):
    assert main(["hosting", str(HERE / "study.toml"), "--quiet", "--out", str(tmp_path)]) == 0
    now = json.loads((tmp_path / "hosting.json").read_text())
    then = json.loads((HERE / "hosting_v1.json").read_text())
    assert (then["version"], now["version"]) == (1, 2)
    assert then.keys() - now.keys() == {"recovered", "significant_capacity"}
    assert then["capacity"].keys() <= now["capacity"].keys()


@pytest.mark.parametrize("saved_again", [False, True])
def test_a_hosting_result_opens_whole(saved_again, tmp_path):
    found = uq.load_result(HERE / "hosting_v1.npz")
    if saved_again:
        found.save(tmp_path / "again.npz")
        found = uq.load_result(tmp_path / "again.npz")
    assert (found.lowest.name, found.lowest["place"]) == ("undervoltage", "far.1")
    assert (found.capacity.kw, len(found.placements()), len(found.fixes())) == (21.25, 40, 2)
    assert (found.minimum.kw, found.maximum.kw) == pytest.approx((2.556640625, 2720))
    assert found.risk_curve()["probability"].iloc[:2].tolist() == [0.4, 0.625]
    assert found.by_criterion().loc["voltage_step", "capacity_kw"] == pytest.approx(190.055266)
    assert found.buses().loc["far", "capacity_kw"] == pytest.approx(819.3, abs=0.01)
    far = found.earlier["buses"].loc["far"]
    assert far.tolist()[:5] == [2236.5625, 0, pytest.approx(2678.164062), "overvoltage", "far.2"]


def test_a_hosting_result_of_version_2_opens_whole():
    found = uq.load_result(HERE / "hosting_v2.npz")
    assert (found.capacity.limit, found.capacity.place) == ("undervoltage", "far.1")
    assert (found.capacity.kw, len(found.placements())) == (pytest.approx(60.6405), 40)
    assert found.buses().loc["far", "capacity_kw"] == pytest.approx(738.1829)
    assert not found.earlier
