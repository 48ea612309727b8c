"""All other long jobs resume, show progress and run on a cluster."""

import numpy as np
import pandas as pd
import pytest

import appf_uq as uq
from appf_uq.samplers import Normal
from tests.questions.test_running import interrupt_after

pytestmark = pytest.mark.filterwarnings("ignore::appf_uq.samplers.SamplingWarning")
BISECTED = 0.011
"""Within the solver's tolerance, a crossing may fall on either side of a last bisection."""


def hosting(study, **options):
    found = study.hosting_capacity(placements=300, map_buses=3, **options)
    sizes = [found.placements()["passed"], found.buses()["capacity_kw"], [found.capacity.kw]]
    return np.concatenate([*sizes, list(found.statuses.values())])


def connection(study, **options):
    found = study.connect(uq.PV(900, bus="t20"), samples=520, **options)
    tables = found.criteria(), found.remedies()
    return np.concatenate([[found.largest_kw], *(table["probability"] for table in tables)])


def comparison(study, **options):
    found = study.compare(samplers=["srs", "lhs"], samples=(64, 256), repeats=4, **options)
    return found.table.drop(columns="seconds").to_numpy()


def rare_event(study, **options):
    found = study.probability("any node below 0.92", samples=6000, **options)
    return np.array([found.probability, found.ci_low, found.ci_high])


def time_series(study, **options):
    inputs = {**study.variations, "habits": uq.noise("load.*", Normal(1, 0.1), minutes=90)}
    profiles = {
        "load.*": uq.example_profiles()["demand"],
        "pvsystem.*": uq.example_profiles()["sun"],
    }
    found = uq.TimeSeries(study.feeder, inputs, profiles=profiles, steps=48, threads=1).run(
        40, **options
    )
    tables = found.scenarios(), found.calendar(), found.worst_day(), found.duration_curves()
    return np.concatenate([table.to_numpy().ravel() for table in tables])


def plans(study, **options):
    found = study.plans({"mill": {"load.mill:size": 1.3}}, samples=3000, **options)
    return found.table()[["probability", "loss_kw"]].to_numpy()


def outages(study, **options):
    found = study.outages("line.t1?", samples=64, **options)
    return found.table()[["unserved_kw", "loss_kw"]].sort_index().to_numpy()


def choice(study, **options):
    sizes = {"load.mill:size": [0.5, 1, 1.5]}
    found = study.choose(sizes, risk=0.9, samples=1500, **options)
    return np.array([found.cost, found.risk.value])


def estimate(study, **options):
    usual_pu = study(study.typical_inputs[None])[0, study.nodes.index("t20.1")]
    rows = [(f"{hour}:00", "t20.1", "voltage_pu", usual_pu + hour / 1e3, 2e-3) for hour in range(4)]
    readings = pd.DataFrame(rows, columns=["time", "place", "quantity", "value", "std"])
    found = study.estimate(readings, samples=512, **options)
    return found.voltages()[["mean_pu", "std_before_pu"]].to_numpy()


def causes(study, **options):
    return study.causes(max_runs=2048, further_runs=1024, **options).by_node.to_numpy()


def fit(study, **options):
    return study.fit(samples=2048, **options).std().to_numpy()


def tap_fit(study, **options):
    return study.replace(controls="acting").fit(samples=1024, **options).mean().to_numpy()


def sensitivity(study, **options):
    return study.sensitivity(output="loss_kw", samples=1024, **options).first.to_numpy()


def subset(study, **options):
    found = study.probability("any node below 0.92", samples=6000, sampler="subset", **options)
    return np.array([found.probability, found.ci_low, found.ci_high])


def series_causes(study, **options):
    profiles = {
        "load.*": uq.example_profiles()["demand"],
        "pvsystem.*": uq.example_profiles()["sun"],
    }
    series = uq.TimeSeries(study.feeder, study.variations, profiles=profiles, steps=4, threads=1)
    return series.sensitivity(output="loss_kwh", samples=64, **options).first.to_numpy()


@pytest.fixture(scope="module")
def study():
    inputs = {"demand": uq.vary("load.*", Normal(1, 0.15))}
    return uq.Study(uq.example_feeder(), inputs, solver="chord", controls="frozen", threads=1)


@pytest.fixture(scope="module")
def client():
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with distributed.Client(n_workers=1, threads_per_worker=2, **options) as client:
        yield client


every_job = pytest.mark.parametrize(
    "job",
    [
        hosting,
        plans,
        outages,
        choice,
        estimate,
        connection,
        comparison,
        rare_event,
        time_series,
        causes,
        fit,
        tap_fit,
        sensitivity,
        subset,
        series_causes,
    ],
)


@every_job
def test_a_job_stopped_half_way_resumes_to_the_plain_result(study, job, tmp_path):
    path, first, second = tmp_path / "job.npz", [], []
    plain = job(study, rng=3, progress=lambda *counts: first.append(counts))
    planned = first[-1][1]
    assert first == sorted(first)
    assert first[-1][0] == planned
    with pytest.raises(KeyboardInterrupt):
        job(study, rng=3, checkpoint=path, progress=interrupt_after(planned // 3))
    resumed = job(study, checkpoint=path, progress=lambda done, _: second.append(done))
    assert planned // 3 <= second[0] < second[-1] == planned
    np.testing.assert_allclose(resumed, plain, rtol=BISECTED)
    with pytest.raises(ValueError, match="belongs to another run"):
        job(study, rng=4, checkpoint=path)


@every_job
@pytest.mark.slow
def test_a_cluster_gives_the_plain_result(study, job, client):
    tasks_before = client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks)
    np.testing.assert_allclose(job(study, rng=3, client=client), job(study, rng=3), rtol=BISECTED)
    assert client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks) > tasks_before


def test_a_checkpoint_cannot_know_a_function_again(study, tmp_path):
    for job in (study.compare, study.probability):
        with pytest.raises(ValueError, match="function"):
            job(lambda solution: solution.loss_kw, checkpoint=tmp_path / "job.npz")
