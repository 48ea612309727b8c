"""Time and memory of whole studies: ``appf-uq run`` from start to end, report included."""

import json
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from appf_uq.bench.measuring import (
    OPENDSS_DEFAULT_TOLERANCE,
    Array,
    feeder_at,
    in_fresh_process,
    least_s,
    print_row,
)
from appf_uq.bench.processes import measure, run_command
from appf_uq.opendss.solver import OpenDSSSolver
from appf_uq.study.study_file import default_study

_WARM_UP_SAMPLES = 2048
_OPENDSS_SAMPLES, _ENGINE_SAMPLES = 100, 8192


def run(
    feeder: str | None = None,
    *,
    samples: Sequence[int] = (100_000, 1_000_000),
    threads: int = 2,
    controls: str = "frozen",
) -> None:
    """The default study beside the bare engine and OpenDSS's bare loop, on the same inputs.

    Both bare loops read only the voltage magnitudes, OpenDSS at its default tolerance.
    """
    arguments: list[object] = [Path(feeder).resolve()] if feeder else []
    arguments += ["--threads", threads, "--controls", controls, "--samples"]
    name, peer_s, engine_s = in_fresh_process(_bare_loops, feeder, controls, max(samples))
    print(f"appf-uq run on {name}, controls {controls}, {threads} threads")
    titles = "wall, s", "CPU, s", "CPU, µs each", "× OpenDSS", "peak, MiB", "report, MB", "failed"
    print_row("", *titles)
    for label, each_s in (("OpenDSS's bare loop", peer_s), ("the bare engine", engine_s)):
        print_row(label, "", "", f"{1e6 * each_s:,.1f}", f"{peer_s / each_s:.3g}")
    with TemporaryDirectory() as folder:
        warm_up = run_command(sys.executable, *arguments, min(_WARM_UP_SAMPLES, max(samples)))
        measure(warm_up, Path(folder))  # This compiles the kernels.
        for count in samples:
            used = measure(run_command(sys.executable, *arguments, count), Path(folder))
            failed = json.loads(Path(folder, "out/summary.json").read_text("utf-8"))["failed"]
            report_mb = Path(folder, "out/report.html").stat().st_size / 1e6
            each_s = used.cpu_s / count
            times = (f"{value:,.1f}" for value in (used.wall_s, used.cpu_s, 1e6 * each_s))
            sizes = f"{used.peak_mib:.0f}", f"{report_mb:.1f}", f"{failed:,}"
            print_row(f"{count:,} samples", *times, f"{peer_s / each_s:.3g}", *sizes)


def _bare_loops(feeder: str | None, controls: str, most: int) -> tuple[str, float, float]:
    """The feeder's name, and the CPU time of a sample in OpenDSS and in the engine."""
    study = default_study(feeder_at(feeder)).study.replace(controls=controls, threads=1)
    columns = study.columns(study.inputs.sample(min(_ENGINE_SAMPLES, most), rng=0))
    flow, start = study.flow, study.start_state.positions
    options: dict[str, Any] = {"tolerance": OPENDSS_DEFAULT_TOLERANCE, "cold_start": False}
    peer = OpenDSSSolver(
        study.feeder, study.targets, acting=study.controls_act, start=start, **options
    )
    with threadpool_limits(1), peer:
        peer_s = _least_cpu_s(peer.magnitudes, columns[:_OPENDSS_SAMPLES])
        by_load = columns[np.argsort(flow.load_levels(columns))]  # as a run solves them
        engine_s = _least_cpu_s(lambda x: [len(block) for block in flow.stream(x)], by_load)
    return study.feeder.name, peer_s, engine_s


def _least_cpu_s(solve: Callable[[Array], object], columns: Array) -> float:
    return least_s(lambda: solve(columns), 3, time.process_time) / len(columns)
