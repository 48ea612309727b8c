"""The benchmarks run and compare like with like. No test looks at a time."""

import re

import pytest

from appf_uq.bench.command import SUITES
from appf_uq.cli import main


def bench(capsys, *arguments):
    assert main(["bench", *map(str, arguments)]) == 0
    return capsys.readouterr().out


def error_of(output, label):
    row = next(line for line in output.splitlines() if line.startswith(label))
    return float(re.findall(r"\d\.\de-\d\d", row)[-1])


def test_solvers_are_compared_at_no_larger_an_error(capsys, circuits):
    flags = "--samples 300 --checked 40 --errors 1e-5 --solvers auto --controls acting"
    output = bench(capsys, circuits / "regulators_ganged.dss", *flags.split())
    assert error_of(output, "auto") <= error_of(output, "OpenDSS, ") <= 1e-5
    assert "peak, MiB" in output


def test_power_grid_model(capsys):
    pytest.importorskip("power_grid_model")
    flags = "--suite power-grid-model --nodes 90 --samples 300 --errors 1e-5"
    output = bench(capsys, *flags.split())
    peers = [error_of(output, method) for method in ("iterative_current", "newton_raphson")]
    assert error_of(output, "auto") <= max(peers) <= 1e-5


@pytest.mark.slow
def test_lightsim2grid_solves_the_same_problem(capsys):
    pytest.importorskip("lightsim2grid")
    flags = "--suite lightsim2grid --cases case118 --samples 300 --errors 1e-6"
    output = bench(capsys, *flags.split())
    assert max(error_of(output, solver) for solver in ("auto", "series Newton")) <= 1e-6


def test_paper(capsys):
    output = bench(capsys, "--suite", "paper", "--samples", 40, "--long-run", 100)
    assert max(error_of(output, solver) for solver in ("newton", "appf on npfs")) < 1e-4
    worst = [float(share) for share in re.findall(r"k = \d.* ([\d.]+)%$", output, re.MULTILINE)]
    assert worst[0] > worst[1] > worst[3]


def test_scaling_and_machine(capsys):
    output = bench(capsys, "--suite", "scaling", "--samples", 200, "--nodes", 60, 120)
    assert re.search(r"^120 +200 ", output, re.MULTILINE)
    assert "GFLOP/s" in bench(capsys, "--suite", "machine", "--samples", 200)


@pytest.mark.slow
def test_versions_report_the_samples_that_they_solve(capsys):
    output = bench(capsys, "--suite", "versions", "--cases", "no-solution", "--size", 20)
    other, this = map(int, re.findall(r"^no-solution, .* (\d+)$", output, re.MULTILINE))
    assert 0 < other == this < 20


@pytest.mark.slow
def test_a_question_is_timed_through_the_command_and_through_python(capsys, circuits):
    flags = "--suite", "commands", "--cases", "help", "connect"
    rows = bench(capsys, circuits / "regulators_ganged.dss", *flags).splitlines()[1:]
    assert [row.split()[0] for row in rows] == ["help", "connect", "in"]


@pytest.mark.parametrize("suite", SUITES)
def test_each_suite_describes_itself(capsys, suite):
    with pytest.raises(SystemExit, match="0"):
        main(["bench", "--suite", suite, "--help"])
    assert len(capsys.readouterr().out.split("--")) > 4


def test_a_missing_feeder_is_named(capsys):
    assert main(["bench", "nowhere.dss"]) == 2
    assert "nowhere.dss" in capsys.readouterr().err


def test_planning_finds_the_capacities_that_opendss_does(capsys, circuits):
    flags = "--suite planning --samples 8 --run-samples 50 --map-samples 8 --buses 3"
    output = bench(capsys, circuits / "regulators_ganged.dss", *flags.split(), "--opendss-buses", 3)
    assert re.search(r"^connection +8 +7 ", output, re.MULTILINE)
    assert re.search(r"^appf-uq +3 ", output, re.MULTILINE)
    rows = re.findall(r"^\w+ +([\d.]+) +([\d.]+) +\S+% ", output, re.MULTILINE)
    ours, peers = ([float(kw) for kw in own] for own in zip(*rows, strict=True))
    assert len(set(ours)) > 1
    assert ours == pytest.approx(peers, rel=0.015)


@pytest.mark.slow
def test_plans(capsys):
    output = bench(capsys, "--suite", "plans", "--samples", 16, "--plans", 2)
    assert "78 outages, acting" in output
    assert "2 plans" in output


def test_readings(capsys):
    output = bench(capsys, "--suite", "readings", "--meters", 6, "--samples", 50, "--seeds", 1)
    assert "Trial 1" in output
