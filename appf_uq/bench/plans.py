"""Plans beside a default run, and a sweep of outages beside OpenDSS."""

from typing import Any

import numpy as np

from appf_uq.bench.measuring import CPU, WALL, feeder_at, print_row
from appf_uq.grid.outages import without
from appf_uq.opendss.solver import OpenDSSSolver
from appf_uq.samplers import LatinHypercube
from appf_uq.study.study import Study
from appf_uq.study.study_file import default_study

_EQUAL_TOLERANCE = 3e-5
"""OpenDSS's loosest that keeps J1 within our 1e-5 pu."""
_MOST_ITERATIONS = 30
"""Where a load's law jumps, OpenDSS can cycle. It is not charged for more."""


def run(
    feeder: str | None = None,
    *,
    plans: int = 10,
    samples: int = 100,
    opendss_outages: int = 8,
    controls: tuple[str, ...] = ("frozen", "acting"),
) -> None:
    """CPU time on one thread, with the default inputs. Each plan shortens one primary line.

    OpenDSS solves the same samples for some evenly spread outages, warm-started and with batch
    setters. Its loading is not on the clock, and it judges nothing.
    """
    study = default_study(feeder_at(feeder)).study.replace(threads=1)
    print_row("", "CPU, s", "µs a sample", "ratio")
    for mode in controls:
        own = study.replace(controls=mode)
        own.run(64, rng=0)
        found, all_s = CPU.timed(own.outages, samples=samples, rng=1)
        names = found.table().index[1:]
        ours_s = all_s / (len(names) * samples)
        tried = names[np.linspace(0, len(names) - 1, 2 * opendss_outages + 1, dtype=int)[1::2]]
        peer_s = _opendss_s(own, list(tried), samples)
        print_row(f"OpenDSS, {mode}", "", f"{1e6 * peer_s:,.0f}", "1")
        times = f"{all_s:.1f}", f"{1e6 * ours_s:,.0f}"
        print_row(f"{len(names):,} outages, {mode}", *times, f"{peer_s / ours_s:.3g}")
    lines = {name: f"Edit {name} length=0.001" for name in names[:plans]}
    # By the clock, since OpenDSS reads each plan in another process, while this one waits.
    run_s = WALL.timed(lambda: study.replace().run(rng=1))[1]
    plans_s = WALL.timed(lambda: study.replace().plans(lines, rng=1))[1]
    print_row("A default run", f"{run_s:.1f}", "", "1")
    print_row(f"{len(lines)} plans", f"{plans_s:.1f}", "", f"{plans_s / run_s:.2g}")


def _opendss_s(study: Study, names: list[str], samples: int) -> float:
    columns = study.columns(LatinHypercube().design(study.inputs, samples, rng=1).draws().x)
    options: Any = {"acting": study.controls_act, "start": study.start_state.positions}
    seconds = 0.0
    for name in names:
        feeder = without(study.extended, [name])
        with OpenDSSSolver(
            feeder, study.targets, tolerance=_EQUAL_TOLERANCE, cold_start=False, **options
        ) as solver:
            solver.retries = False
            solver.engine.run(f"Set MaxIterations={_MOST_ITERATIONS}")
            seconds += CPU.timed(solver.magnitudes, columns)[1]
    return seconds / (len(names) * samples)
