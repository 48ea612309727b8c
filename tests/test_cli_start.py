"""What a command says before it works."""

import logging
import subprocess
import sys

import pytest

import appf_uq as uq
from appf_uq.base import progress
from appf_uq.commands.flags import by_command
from appf_uq.questions.methods.comparison import METHODS
from appf_uq.samplers.designs.by_name import BY_NAME, SAMPLER_NAMES
from appf_uq.study.study_file import default_study


@pytest.mark.parametrize("arguments", [["run", "--help"], ["hosting", "--kw", "many"]])
def test_help_and_a_bad_flag_import_no_numerical_library(arguments):
    command = [sys.executable, "-X", "importtime", "-m", "appf_uq", *arguments]
    done = subprocess.run(command, capture_output=True, text=True)
    assert "usage: appf-uq" in done.stdout + done.stderr
    assert "argparse" in done.stderr
    assert "numpy" not in done.stderr


def test_commands_import_slow_libraries_only_once_they_need_them():
    script = "import sys, appf_uq.commands.run, appf_uq.commands.decisions; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout
    assert "appf_uq.study.study" in loaded.split()
    assert not {"scipy.stats", "scipy.optimize", "chaospy", "SALib", "matplotlib"} & {
        *loaded.split()
    }


def test_the_flags_offer_the_samplers_that_exist():
    assert tuple(SAMPLER_NAMES) == by_command.SAMPLERS
    assert (*BY_NAME, *METHODS) == by_command.COMPARED


@pytest.mark.parametrize(("planned", "told"), [(50, []), (603, ["about 10 min more"])])
def test_a_job_of_over_a_minute_says_so_once_and_not_for_its_slow_start(
    planned, told, monkeypatch, caplog
):
    forecast, times_s = progress.Forecast(), iter([0, 25, 26, 27, 28, 29])
    with monkeypatch.context() as patch, caplog.at_level(logging.WARNING):
        patch.setattr(progress, "monotonic", lambda: next(times_s))
        for done in range(6):
            forecast(done, planned)
    assert caplog.messages == [f"This will take {words}." for words in told]


def test_an_absurd_fit_is_refused():
    with pytest.raises(ValueError, match="from 1 to 10,000,000"):
        default_study(uq.example_feeder()).study.fit(samples=10**9)
