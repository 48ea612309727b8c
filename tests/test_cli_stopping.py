"""However a command is stopped, nothing is mixed or lost, and the same command finishes it."""

import errno
import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from appf_uq.base import files
from appf_uq.base.checkpoint import Checkpoint
from appf_uq.base.progress import ProgressBar
from appf_uq.cli import main
from appf_uq.commands import compare, hosting, run
from appf_uq.commands.jobs import CHECKPOINT, LOCK, OWNER
from appf_uq.questions.causes.explanation import Explanation
from appf_uq.samplers import Comparison
from appf_uq.study.hosting_capacity import HostingCapacity
from tests.study.small_studies import RESISTOR

COMMANDS = {
    "run": ["run", "m.dss", "--samples", "3000", "--threads", "1"],
    "hosting": ["hosting", "m.dss", "--placements", "20", "--no-map"],
    "compare": ["compare", "m.dss", "--samples", "64", "--repeats", "3", "--samplers", "srs,lhs"],
}
RUN = [*COMMANDS["run"], "--out", "d"]
every_command = pytest.mark.parametrize("command", COMMANDS.values(), ids=COMMANDS)
posix = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("m.dss").write_text(RESISTOR)
    for module in (run, hosting, compare):  # drawing takes most of the time
        monkeypatch.setattr(module, "write_figure", lambda _, path: files.write_bytes(path, b""))
    monkeypatch.setattr(run, "voltage_envelope", lambda _: None)
    monkeypatch.setattr(run.Result, "report", lambda *_, **__: None)
    monkeypatch.setattr(run, "explain", lambda *_, **__: Explanation())
    monkeypatch.setattr(Comparison, "plot", lambda _: None)
    monkeypatch.setattr(HostingCapacity, "plot", lambda _: None)


@pytest.fixture
def at_first_progress(monkeypatch):
    def arrange(action):
        actions = [action]
        monkeypatch.setattr(
            ProgressBar, "__call__", lambda _, done, __: done and actions and actions.pop()()
        )

    return arrange


@pytest.fixture
def handled():
    """Sets what a signal does before the command starts, whatever started the tests."""
    earlier = {}
    yield lambda number, handler: earlier.setdefault(number, signal.signal(number, handler))
    for number, handler in earlier.items():
        signal.signal(number, handler)


def in_a_process(command, prelude, **pipes):
    code = f"import os, signal, sys\n{prelude}\nfrom appf_uq.cli import main\nsys.exit(main())"
    return subprocess.run([sys.executable, "-c", code, *command], timeout=300, **pipes)


def test_a_tilde_that_is_no_home_folder_is_part_of_the_name(capsys):
    assert main([*COMMANDS["run"], "--out", "~results"]) == 0
    assert Path("~results/summary.json").exists()
    assert main(["check", "~$study.toml"]) == 2
    assert "~$study.toml" in capsys.readouterr().err
    assert main(["init", "m.dss", "--out", "~$study.toml"]) == 0
    assert main(["check", "~$study.toml"]) == 0


@every_command
def test_a_second_run_is_refused_while_the_folder_is_in_use(command, at_first_progress, capsys):
    codes, second = [], [*RUN, "--seed", "2"]
    at_first_progress(lambda: codes.extend(map(main, (second, [*second, "--overwrite"]))))
    assert main([*command, "--out", "d"]) == 0
    assert codes == [2, 2]
    assert capsys.readouterr().err.count("d is in use by another run") == 2
    assert not Path("d", LOCK).exists()


def test_two_runs_without_out_get_a_folder_each(at_first_progress):
    at_first_progress(lambda: main([*COMMANDS["run"], "--seed", "2"]))
    assert main(COMMANDS["run"]) == 0
    summaries = [Path(f"resistor-results{end}/summary.json").read_text() for end in ("", "-2")]
    assert [json.loads(each)["seed"] for each in summaries] == [1, 2]


def test_a_file_system_without_locks_is_used_all_the_same(monkeypatch):
    def unsupported(*_):
        raise OSError(errno.ENOSYS, "No locks available")

    monkeypatch.setattr("fcntl.flock", unsupported)
    assert main(RUN) == 0


def test_the_folder_of_a_run_killed_before_any_checkpoint_is_used_again():
    Path("resistor-results").mkdir()
    for name in (LOCK, ".0123abcd.part.npz"):
        Path("resistor-results", name).touch()
    assert main(COMMANDS["run"]) == 0
    assert sorted(os.listdir()) == ["m.dss", "resistor-results"]
    assert not list(Path("resistor-results").glob(".*"))


def test_a_stopped_run_is_found_after_an_earlier_folder_was_deleted(at_first_progress):
    Path("resistor-results").touch()
    at_first_progress(lambda: signal.default_int_handler(2, None))
    assert main(COMMANDS["run"]) == 130
    Path("resistor-results").unlink()
    assert main(COMMANDS["run"]) == 0
    assert sorted(os.listdir()) == ["m.dss", "resistor-results-2"]


@every_command
@pytest.mark.filterwarnings("ignore:Could not write the checkpoint")
@pytest.mark.slow
def test_a_disk_with_room_for_one_file_and_no_checkpoint(command, monkeypatch, capsys):
    command, replace, written = [*command, "--out", "d"], Path.replace, []

    def nearly_full(draft, path):
        if written or path.name == CHECKPOINT:
            raise OSError(errno.ENOSPC, "No space left on device")
        written.append(replace(draft, path))

    assert main([*command, "--seed", "2"]) == 0
    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", nearly_full)
        assert main([*command, "--overwrite"]) == 1
    assert "Free some space" in capsys.readouterr().err
    assert set(os.listdir("d")) == {OWNER, written[0].name}  # and nothing of the other seed
    assert main([*command, "--seed", "3"]) == 2
    assert main(command) == 0
    assert main(command) == 2


@posix
def test_hosting_killed_while_it_writes_frees_the_folder_and_resumes(capsys):
    command = [*COMMANDS["hosting"], "--out", "d"]
    prelude = (
        "from appf_uq.base import result as t; write = t.write_csv\n"
        "t.write_csv = lambda *a: (write(*a), os.kill(os.getpid(), signal.SIGKILL))"
    )
    assert in_a_process(command, prelude).returncode == -signal.SIGKILL
    assert Path("d/risk_curve.csv").exists()
    assert main(command) == 0
    assert "Resuming after" in capsys.readouterr().err
    assert Path("d/hosting.json").exists()


@posix
@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM", "SIGHUP"])
def test_a_signal_saves_the_checkpoint_however_often_it_comes(
    name, at_first_progress, handled, monkeypatch, capsys
):
    number, save = getattr(signal, name), Checkpoint.save
    handled(number, lambda *_: None)

    def disturbed(checkpoint):
        for _ in range(3):
            os.kill(os.getpid(), number)
        save(checkpoint)

    monkeypatch.setattr(Checkpoint, "save", disturbed)
    at_first_progress(lambda: signal.raise_signal(number))
    assert main(RUN) == 130
    assert "to resume" in capsys.readouterr().err
    monkeypatch.setattr(Checkpoint, "save", save)
    assert os.listdir("d") == [CHECKPOINT]
    assert main(RUN) == 0


@posix
def test_a_hang_up_stays_ignored_under_nohup(at_first_progress, handled):
    handled(signal.SIGHUP, signal.SIG_IGN)
    at_first_progress(lambda: signal.raise_signal(signal.SIGHUP))
    assert main(RUN) == 0


@posix
def test_a_hang_up_ends_a_command_that_does_not_react_and_has_no_terminal(capsys):
    prelude = """
import time
from appf_uq.base.progress import ProgressBar
from appf_uq.commands import signals
signal.signal(signal.SIGHUP, signal.SIG_DFL)
signals.PATIENCE_S = 0
def stuck(bar, done, planned):
    try:
        done and signal.raise_signal(signal.SIGHUP)
    except KeyboardInterrupt:  # as the compiler's callbacks swallow it
        time.sleep(1000)
ProgressBar.__call__ = stuck
"""
    window, terminal = os.openpty()
    os.close(window)
    done = in_a_process([*RUN, "--json"], prelude, stdout=terminal, stderr=terminal)
    os.close(terminal)
    assert done.returncode == 130
    assert main(RUN) == 0
    assert "Resuming after" in capsys.readouterr().err


def test_closed_streams_do_not_stop_a_run(monkeypatch):
    monkeypatch.setattr(sys, "stdout", None)
    monkeypatch.setattr(sys, "stderr", None)
    assert main(RUN) == 0


def test_mistaken_places_are_named_and_cost_nothing(capsys):
    assert main(RUN) == 0
    before = Path("d/result.nc").read_bytes()
    Path("e/report.html").mkdir(parents=True)
    for arguments, words in (
        (["export", "d", "--out", "d/result.nc", "--overwrite"], "is an input"),
        (["export", "d", "--sample=--1"], "must be one of"),
        (["bench", "--samples", "0"], "more than 0"),
        ([*RUN, "--out", "e", "--overwrite"], "is not a file"),
    ):
        assert main(arguments) == 2
        assert words in capsys.readouterr().err
    assert Path("d/result.nc").read_bytes() == before
    assert os.listdir("e") == ["report.html"]
