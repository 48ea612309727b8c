"""Time and memory of whole studies: ``appf-uq run`` from start to end, report included."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from appf_uq.bench.measuring import (
    CPU,
    OPENDSS_DEFAULT_TOLERANCE,
    feeder_at,
    in_fresh_process,
    print_row,
)
from appf_uq.bench.processes import installations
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
    source = [Path(feeder).resolve()] if feeder else []
    arguments = "run", *source, "--controls", controls, "--samples"
    name, peer_s, engine_s = in_fresh_process(_bare_loops, feeder, controls, max(samples))
    print(f"appf-uq run on {name}, controls {controls}, {threads} threads")
    titles = "wall, s", "CPU, s", "CPU, µs each", "× OpenDSS", "peak, MiB", "report, MB", "failed"
    print_row("", *titles)
    for label, each_s in (("OpenDSS's bare loop", peer_s), ("the bare engine", engine_s)):
        print_row(label, "", "", f"{1e6 * each_s:,.1f}", f"{peer_s / each_s:.3g}")
    with installations() as (this,):
        this.command(*arguments, min(_WARM_UP_SAMPLES, max(samples)), threads=threads)  # compiles
        for count in samples:
            used = this.command(*arguments, count, threads=threads)
            failed = json.loads((this.folder / "out/summary.json").read_text("utf-8"))["failed"]
            each_s = used.cpu_s / count
            times = (f"{value:,.1f}" for value in (used.wall_s, used.cpu_s, 1e6 * each_s))
            sizes = f"{used.peak_mib:.0f}", this.report_mb, f"{failed:,}"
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
    few, by_load = columns[:_OPENDSS_SAMPLES], columns[np.argsort(flow.load_levels(columns))]
    with peer:
        peer_s = CPU.least_s(3, peer.magnitudes, few) / len(few)
    # In the order in which a run solves them.
    engine_s = CPU.least_s(3, lambda: [len(block) for block in flow.stream(by_load)]) / len(by_load)
    return study.feeder.name, peer_s, engine_s
