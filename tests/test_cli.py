import errno
import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pandas as pd
import pytest
from scipy import stats

import appf_uq as uq
from appf_uq.cli import main
from appf_uq.commands.jobs import CHECKPOINT
from tests.study.small_studies import RESISTOR, assert_same_statistics, factor_at

STUDY = """\
[feeder]
file = "Master.dss"
[inputs.demand]
elements = "load.*"
distribution = { type = "normal", mean = 1, std = 0.15 }
[solver]
method = "chord"
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("Master.dss").write_text(RESISTOR)
    Path("own.toml").write_text(STUDY)
    return tmp_path


@pytest.fixture
def command(capsys):
    def run(*arguments, code=0):
        assert main(arguments) == code, capsys.readouterr().err
        out, err = capsys.readouterr()
        assert "Traceback" not in err
        return json.loads(out) if "--json" in arguments else out + err

    return run


def test_the_bundled_feeder_runs_to_a_summary_and_files(command):
    words = " ".join(command("run", "--samples", "1000").split())
    for expected in (
        "the default",
        "95% interval",
        "Main causes",
        "demand",
    ):
        assert expected in words
    out = Path("example-results")
    summary = json.loads((out / "summary.json").read_text())
    assert (summary["samples"], summary["failed"], summary["version"]) == (1000, 0, 1)
    voltages = pd.read_csv(out / "voltages.csv")
    assert voltages.iloc[:, 0].name == "node"
    assert tuple(voltages["node"]) == uq.example_feeder().nodes
    assert (
        pd.read_csv(out / "violations.csv")["probability"].max() <= summary["risk"]["probability"]
    )
    assert (out / "envelope.png").read_bytes().startswith(b"\x89PNG")
    assert "standard deviation 0.1" in (out / "report.html").read_text("utf-8")
    assert summary["answer"]["headline"] in (out / "report.html").read_text("utf-8")
    assert not (out / CHECKPOINT).exists()


def test_json_gives_the_closed_form_and_flags_override_the_file(command):
    flags = "--samples", "4e3", "--seed", "9", "--limits", "0.96,1.1", "--controls", "Frozen"
    summary = command("run", "own.toml", *flags, "--json", "--fail-above", "0.1", code=3)
    truth = stats.norm(1, 0.15).sf(factor_at(0.96))
    assert summary["risk"]["probability"] == pytest.approx(truth, abs=0.005)
    assert (summary["samples"], summary["seed"], summary["controls"]) == (4000, 9, "frozen")
    assert summary["causes"]["undervoltage"]["demand"] == pytest.approx(1, abs=0.05)
    again = command("run", "own-results/result.nc", "--json")
    assert (again["risks"], again["seed"]) == (summary["risks"], 9)


def test_earlier_results_are_never_overwritten_silently(command):
    run = "run", "own.toml", "--samples", "50"
    command(*run)
    before = Path("own-results/summary.json").read_bytes()
    assert "own-results-2" in command(*run, "--seed", "2")
    assert "--overwrite" in command(*run, "--out", "own-results", code=2)
    assert Path("own-results/summary.json").read_bytes() == before
    Path("own-results/notes.txt").write_text("mine")
    assert (
        command(*run, "--seed", "3", "--out", "own-results", "--overwrite", "--json")["seed"] == 3
    )
    assert Path("own-results/notes.txt").read_text() == "mine"


def test_init_check_and_export(command):
    Path("étude 1").mkdir()
    command("init", "MASTER.dss", "--out", "étude 1/study.toml")
    assert 'file = "../Master.dss"' in Path("étude 1/study.toml").read_text("utf-8")
    command("init", "Master.dss")
    Path("study.toml").write_text(STUDY)
    assert "left as it is" in command("init", "Master.dss", code=2)
    assert Path("study.toml").read_text() == STUDY
    assert "lowest voltage is 0.9583 pu, at home.1" in " ".join(command("check").split())
    assert command("check", "étude 1/study.toml", "--json")["inputs"] == {
        "demand": 1,
        "customers": 1,
    }

    command("run", "étude 1/study.toml", "--samples", "100", "--out", "out")
    exported = command("export", "out", "--json")
    lowest = abs(uq.read(exported["file"]).base_case_v).min() / 1000
    assert lowest == pytest.approx(pd.read_csv("out/voltages.csv")["min_pu"].min(), abs=1e-5)
    assert "--overwrite" in command("export", "out", code=2)
    assert "from 0 to 99" in command("export", "out", "--sample", "100", code=2)


def test_a_surrogate_and_sensitivities_are_written_on_request(command):
    second = '[inputs.kw]\nelements = "load.*"\n'
    second += 'distribution = { type = "normal", mean = 1, std = 0.075 }\n'
    Path("own.toml").write_text(
        STUDY + second + '[surrogate]\ndegree = 3\n[sensitivity]\nmethod = "sobol"\n'
    )
    command("run", "own.toml", "--samples", "50", "--out", "out")
    indices = pd.read_csv("out/sensitivity.csv", index_col=["node", "input"])
    assert indices.loc[("home.1", "demand"), "first"] == pytest.approx(0.8, abs=0.02)
    assert pd.read_csv("out/surrogate_error.csv")["rms_error_pu"].max() < 1e-4


def test_one_flag_gives_an_expansion_with_indices_that_salib_confirms(command):
    words = command("run", "Master.dss", "--samples", "50", "--surrogate", "--out", "out")
    assert "Cross-check with SALib" in words
    checked = pd.read_csv("out/cross_check.csv", index_col=["node", "input", "index"])
    # The load is a product of N(1, 0.1) and N(1, 0.15), and the voltage is nearly linear in it.
    share = 0.1**2 / (0.1**2 + 0.15**2 + (0.1 * 0.15) ** 2)
    row = checked.loc[("home.1", "demand", "first")]
    assert [row["surrogate"], row["salib"]] == pytest.approx([share, share], abs=0.02)
    page = Path("out/report.html").read_text("utf-8")
    for section in ("sensitivity", "surrogate", "cross-check"):
        assert f'<section id="{section}">' in page


def test_an_analysis_that_fails_does_not_cost_the_other_results(command):
    Path("own.toml").write_text(STUDY + '[sensitivity]\nmethod = "sobol"\nsamples = 900000000\n')
    assert "past the limit" in command("run", "own.toml", "--samples", "50", "--out", "out", code=1)
    assert "could not be finished" in Path("out/report.html").read_text("utf-8")
    assert json.loads(Path("out/summary.json").read_text())["samples"] == 50


def test_importance_sampling_by_flag_or_file_resumes_and_repeats(command, monkeypatch):
    Path("rare.toml").write_text(STUDY + '[sampler]\nmethod = "importance"\n')
    assert "No mistakes" in command("check", "rare.toml")
    flags = "--limits", "0.93,1.1", "--samples", "2000", "--json"
    Path("Master.dss").write_text(RESISTOR.replace("normamps=130", "normamps=1300"))
    summary = command("run", "rare.toml", *flags)
    assert summary["sampler"] == "importance"
    truth = stats.norm(1, 0.15).sf(factor_at(0.93))
    assert summary["risk"]["probability"] == pytest.approx(truth, rel=0.2)
    assert command("run", "rare-results/result.nc", "--json")["risk"] == summary["risk"]

    run = "run", "own.toml", "--sampler", "importance", "--out", "out", *flags[:-1]
    with monkeypatch.context() as patch:
        patch.setattr(uq.Result, "to_csv", lambda *_, **__: signal.default_int_handler(2, None))
        command(*run, code=130)
    assert "Resuming after 2,000 samples" in command(*run)
    assert json.loads(Path("out/summary.json").read_text())["risk"] == summary["risk"]


def test_the_hint_for_dask_installs_from_the_source_folder(command, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert 'pip install ".[dask]"' in command("run", "own.toml", "--scheduler", "unused", code=2)


def test_compare_writes_a_table_and_a_recommendation(command):
    flags = "--samples", "256", "--repeats", "4", "--samplers", "srs,lhs"
    found = command("compare", "own.toml", *flags, "--json")
    errors = {row["sampler"]: row["mean"] for row in found["errors"] if row["samples"] == 256}
    assert errors["lhs"] < errors["srs"]
    assert len(pd.read_csv("own-comparison/comparison.csv")) == len(found["errors"])
    assert "lhs & 256 & 256" in Path("own-comparison/comparison.tex").read_text()
    assert Path("own-comparison/comparison.pdf").read_bytes().startswith(b"%PDF")


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["run", "Mastr.dss"], "Did you mean 'Master.dss'"),
        (["run", "."], "not a file"),
        (["run", "none.nc"], "no file"),
        (["run", "Master.dss", "--samples", "1e11"], "10,000,000,000"),
        (["run", "Master.dss", "--seed", "-1"], "from 0 up"),
        (["run", "Master.dss", "--precision", "5"], "between 0 and 1"),
        (["run", "Master.dss", "--limits", "ansi"], "ansi-a"),
        (["run", "Master.dss", "--out", "own.toml"], "must be a folder"),
        (["run", "Master.dss", "--out", "own.toml/x"], "Cannot write"),
        (["Master.dss"], "appf-uq run Master.dss"),
    ],
)
def test_bad_input_gets_a_message_and_leaves_nothing(command, arguments, words):
    assert words in command(*arguments, code=2)
    assert sorted(os.listdir()) == ["Master.dss", "own.toml"]


@pytest.mark.parametrize("name", ["run", "check", "init", "hosting", "compare"])
def test_a_feeder_without_loads_gets_a_message(command, name):
    Path("Master.dss").write_text(RESISTOR.replace("New Load", "! New Load"))
    assert "is uncertain" in command(name, "Master.dss", code=2)


def test_a_wrong_input_does_not_hide_mistakes_in_other_tables(command):
    more = 'watch = ["hom.1"]\n[hosting]\nrisk = 5\n'
    Path("own.toml").write_text(STUDY.replace("load.*", "laod.*") + more)
    mistakes = command("check", "own.toml", "--json", code=2)["mistakes"]
    assert [each["line"] for each in mistakes] == [4, 8, 10]


def test_mistakes_reach_scripts_as_json(command):
    Path("own.toml").write_text(STUDY.replace("std", "sd").replace("chord", "cord"))
    assert [
        each["line"] for each in command("check", "own.toml", "--json", code=2)["mistakes"]
    ] == [5, 7]


def test_after_a_full_disk_the_same_command_finishes_without_solving_again(command, monkeypatch):
    def full(self, path, **options):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC), str(path))

    run = "run", "own.toml", "--samples", "3000", "--out", "out"
    with monkeypatch.context() as patch:
        patch.setattr(uq.Result, "to_csv", full)
        assert "Free some space" in command(*run, code=1)
    assert not Path("out/summary.json").exists()
    assert "Resuming after 3,000 samples" in command(*run)


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize("name", ["SIGKILL", "SIGINT"])
@pytest.mark.slow
def test_a_killed_run_resumes_to_the_plain_result(command, name):
    run = "run", "own.toml", "--samples", "400000", "--sampler", "srs", "--threads", "1"
    eager = (
        "import signal, sys; signal.signal(signal.SIGINT, signal.default_int_handler);"
        "from appf_uq.base import checkpoint; checkpoint.INTERVAL_S = 0;"
        "from appf_uq.cli import main; sys.exit(main())"
    )
    pipes = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", eager, *run], **pipes) as process:
        while process.poll() is None and not Path("own-results", CHECKPOINT).exists():
            time.sleep(0.002)
        process.send_signal(getattr(signal, name))
        err = process.communicate()[1]
    if name == "SIGINT":
        assert (process.returncode, "to resume" in err, "Traceback" in err) == (130, True, False)
    words = command(*run)
    assert "Resuming after" in words
    assert "Resuming after 400,000" not in words
    resumed = uq.load_result("own-results/result.nc")
    assert_same_statistics(resumed, resumed.repeat())


def test_a_scheduler_address_runs_on_that_cluster(command):
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None}
    with distributed.LocalCluster(n_workers=1, processes=False, **options) as cluster:
        run = "run", "own.toml", "--samples", "3000", "--json"
        remote = command(*run, "--scheduler", cluster.scheduler_address)
        assert cluster.scheduler.n_tasks >= 3
    assert remote["risks"] == command(*run)["risks"]


def test_help_loads_nothing_heavy():
    code = "import sys; from appf_uq.cli import main; main([]); sys.exit('numpy' in sys.modules)"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert "exit codes" in done.stdout
