import errno
import json
import os
import pickle
import signal
import tracemalloc

import numpy as np
import pytest

from appf_uq.base import checkpoint
from appf_uq.base.progress import ProgressBar
from tests.study.small_studies import assert_same_statistics, example_study, resistor_study

SAMPLES = 6000


@pytest.fixture(scope="module")
def study():
    return example_study(solver="chord", threads=1)


@pytest.fixture(scope="module")
def plain(study):
    return study.run(SAMPLES, rng=5)


def interrupt_after(samples):
    def progress(done, planned):
        if done >= samples:
            raise KeyboardInterrupt

    return progress


def test_threads_and_pickling_change_no_bit(study, plain):
    assert_same_statistics(plain, study.replace(threads=3).run(SAMPLES, rng=5))
    assert_same_statistics(plain, pickle.loads(pickle.dumps(study)).run(SAMPLES, rng=5))


def test_a_run_without_a_seed_records_the_one_that_repeats_it():
    study = resistor_study()
    for rng in (None, np.random.default_rng(1)):
        first = study.run(100, rng=rng)
        assert first.voltages().equals(study.run(100, rng=first.seed).voltages())
        assert not first.voltages().equals(study.run(100, rng=rng).voltages())


@pytest.mark.parametrize("samples", [0, -5, 2.5, "many", True, 10**11, float("nan")])
def test_a_wrong_number_of_samples_is_refused(study, samples):
    with pytest.raises(ValueError, match="whole number from 1 to 10,000,000,000"):
        study.run(samples)


@pytest.mark.slow
def test_memory_does_not_grow_with_the_samples():
    study, peaks = resistor_study(threads=1), []
    for samples in (100, 270_000, 700_000):
        tracemalloc.start()
        study.run(samples, sampler="srs", rng=1)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.2 * peaks[1]


def test_an_interrupted_run_resumes_with_its_seed(study, plain, tmp_path):
    path, seen = tmp_path / "run.npz", []
    with pytest.raises(KeyboardInterrupt):
        study.run(SAMPLES, rng=5, checkpoint=path, progress=interrupt_after(2000))
    resumed = study.run(SAMPLES, checkpoint=path, progress=lambda done, _: seen.append(done))
    assert (seen[0], seen[-1]) == (2048, SAMPLES)
    assert_same_statistics(plain, resumed)


def test_a_full_disk_keeps_the_last_checkpoint_and_the_run(study, plain, tmp_path, monkeypatch):
    path = tmp_path / "run.npz"
    with pytest.raises(KeyboardInterrupt):
        study.run(SAMPLES, rng=5, checkpoint=path, progress=interrupt_after(1000))
    before = path.read_bytes()

    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.warns(RuntimeWarning, match="No space left"):
        assert_same_statistics(plain, study.run(SAMPLES, rng=5, checkpoint=path))
    assert path.read_bytes() == before
    assert list(tmp_path.iterdir()) == [path]


def test_a_foreign_damaged_or_newer_checkpoint_is_refused_and_kept(tmp_path):
    study, path = resistor_study(), tmp_path / "run.npz"
    study.run(100, rng=1, checkpoint=path)
    for other, samples, rng in (
        (study, 100, 2),
        (study, 200, 1),
        (resistor_study(limits="ansi-b"), 100, 1),
    ):
        with pytest.raises(ValueError, match="belongs to another run"):
            other.run(samples, rng=rng, checkpoint=path)
    for damaged in (path.read_bytes()[:900], b"", b"notes"):
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match="damaged"):
            study.run(100, rng=1, checkpoint=path)
        assert path.read_bytes() == damaged
    np.savez(path, header=json.dumps({"format": checkpoint.FORMAT.name, "version": 2}))
    with pytest.raises(ValueError, match="Upgrade"):
        study.run(100, rng=1, checkpoint=path)


def test_progress_tells_the_time_left(monkeypatch, capsys):
    now = [0.0]
    monkeypatch.setattr("tqdm.std.time", lambda: now[0])
    bar = ProgressBar()
    bar(1000, 10_000)
    now[0] = 6.0
    bar(4000, 10_000)
    expected = ["Resuming after 1,000 samples.", "4,000 of 10,000 samples, 00:12 left"]
    assert [line for line in capsys.readouterr().err.splitlines() if line] == expected
    bar.close()


@pytest.mark.slow
def test_a_cluster_that_loses_a_worker_gives_the_plain_result(study):
    distributed = pytest.importorskip("distributed")
    cluster = distributed.LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None, silence_logs=50
    )
    with cluster, distributed.Client(cluster) as client:
        victims = [next(iter(client.run(os.getpid).values()))]

        def kill_one(done, planned):
            if done >= 3000 and victims:
                os.kill(victims.pop(), getattr(signal, "SIGKILL", signal.SIGTERM))

        result = study.run(16_000, rng=5, client=client, progress=kill_one)
    assert not victims
    assert_same_statistics(study.run(16_000, rng=5), result)
