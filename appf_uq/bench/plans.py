"""Plans beside a default run, and a sweep of outages beside OpenDSS."""

import time
from contextlib import suppress

import numpy as np

from appf_uq.bench.measuring import CPU, WALL, bare_opendss, feeder_at, print_row
from appf_uq.grid.feeder import Feeder
from appf_uq.opendss.binding import OpenDSSError
from appf_uq.study.study_file import default_study


def run(
    feeder: str | None = None,
    *,
    plans: int = 10,
    samples: int = 100,
    opendss_outages: int = 8,
    controls: tuple[str, ...] = ("frozen", "acting"),
) -> None:
    """CPU time on one thread, with the default inputs. Each plan shortens one primary line.

    OpenDSS solves some evenly spread outages at its default tolerance, which is ten times ours. It
    gets a sample's demand as one factor, and judges nothing.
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
        peer_s = _opendss_s(own.feeder, list(tried), samples, mode == "acting")
        print_row(f"OpenDSS, {mode}", "", f"{1e6 * peer_s:,.0f}", "1")
        times = f"{all_s:.1f}", f"{1e6 * ours_s:,.0f}"
        print_row(f"{len(names):,} outages, {mode}", *times, f"{peer_s / ours_s:.3g}")
    lines = {name: f"Edit {name} length=0.001" for name in names[:plans]}
    # By the clock, since OpenDSS reads each plan in another process, while this one waits.
    run_s = WALL.timed(lambda: study.replace().run(rng=1))[1]
    plans_s = WALL.timed(lambda: study.replace().plans(lines, rng=1))[1]
    print_row("A default run", f"{run_s:.1f}", "", "1")
    print_row(f"{len(lines)} plans", f"{plans_s:.1f}", "", f"{plans_s / run_s:.2g}")


def _opendss_s(feeder: Feeder, names: list[str], samples: int, acting: bool) -> float:
    factors = np.random.default_rng(1).normal(1, 0.1, samples)
    mode = "Static" if acting else "Off"
    with bare_opendss(feeder, f"MaxIterations=30 ControlMode={mode}") as engine:
        began = time.process_time()
        for name in names:
            engine.run(f"Open {name} 1")
            for factor in factors:
                engine.Solution_Set_LoadMult(factor)
                with suppress(OpenDSSError):  # Controls that hunt are an outcome too.
                    engine.Solution_Solve()
                np.abs(engine.voltages())
            engine.run_all([f"Close {name} 1", "Init"])
        return (time.process_time() - began) / (len(names) * samples)
