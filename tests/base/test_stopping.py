"""The runner answers Ctrl-C at once, and saves its checkpoint when it or the cluster stops."""

import signal
import threading
from collections import Counter
from concurrent.futures import CancelledError

import pytest

from appf_uq.base import cluster, runner
from appf_uq.base.checkpoint import Checkpoint
from appf_uq.base.runner import Runner
from appf_uq.base.tally import Tally
from tests.study.small_studies import resistor_study

TASKS = [range(1)] * 40


def count(job, task):
    return Tally(Counter(done=len(task)))


def saved(path):
    return Checkpoint(path, "job", 1).next_stage(Tally).samples


def test_ctrl_c_waits_for_the_checkpoint(tmp_path, monkeypatch):
    path, may_save, save = tmp_path / "job.npz", threading.Event(), Checkpoint.save
    presses, wait = [1, 2, 3], runner.wait

    def pressing(futures):
        if presses and presses.pop():
            raise KeyboardInterrupt
        may_save.set()
        wait(futures)

    monkeypatch.setattr(runner, "wait", pressing)
    monkeypatch.setattr(Checkpoint, "save", lambda self: may_save.wait(60) and save(self))
    with pytest.raises(KeyboardInterrupt), Runner(checkpoint=Checkpoint(path, "job", 1)) as job:
        job.run(count, None, TASKS, Tally)
    assert saved(path) == len(TASKS)


def test_ctrl_c_does_not_wait_for_a_thread_that_cannot_stop():
    compiled, ended = threading.Event(), []

    def tasks():
        yield 0
        signal.default_int_handler(2, None)

    with pytest.raises(KeyboardInterrupt):
        list(runner.on_threads(lambda _: ended.append(compiled.wait(60)), tasks(), 2))
    assert not ended
    compiled.set()


@pytest.mark.parametrize("solver", ["newton", "chord"])
def test_a_solver_leaves_an_abandoned_block(solver, monkeypatch):
    flow, abandoned = resistor_study(solver=solver, threads=1).flow, threading.Event()
    flow.solve([[1.0]])
    abandoned.set()
    monkeypatch.setattr(runner._worker, "abandoned", abandoned, raising=False)
    with pytest.raises(CancelledError):
        flow.solve([[50.0]])


@pytest.mark.parametrize(
    ("lost", "words"), [("workers", "lost all its workers"), ("scheduler", "scheduler is gone")]
)
def test_a_lost_cluster_gives_an_error_and_a_checkpoint(lost, words, tmp_path, monkeypatch, capsys):
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    local = distributed.LocalCluster(
        n_workers=1, threads_per_worker=1, processes=False, silence_logs=50, **options
    )
    monkeypatch.setattr(cluster, "GRACE_S", 2.0)
    monkeypatch.setattr(cluster, "_LOOK_EVERY_S", 0.05)

    def lose(done, planned):
        if done == 3:
            local.sync(local.scheduler.close if lost == "scheduler" else local.workers[0].close)

    store = Checkpoint(tmp_path / "job.npz", "job", 1)
    with (
        pytest.importorskip("dask").config.set({"distributed.comm.timeouts.connect": "2s"}),
        local,
        distributed.Client(local.scheduler_address, set_as_default=False, timeout=2) as client,
        pytest.raises(ConnectionError, match=words),
        Runner(checkpoint=store, client=client, progress=lose) as job,
    ):
        job.run(count, "job", TASKS, Tally)
    assert 3 <= saved(store.path) < len(TASKS)
    assert ("Waiting up to 2 s for workers" in capsys.readouterr().err) == (lost == "workers")
