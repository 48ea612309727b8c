"""The engine beside a peer at equal achieved error, each at its loosest tolerance."""

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from importlib import import_module
from typing import Any

import numpy as np

from appf_uq.bench.measuring import Array, Run, Task, print_row, time_engine
from appf_uq.engine.arguments import SMALLEST_TOLERANCE_PU

Peer = Callable[[Array, float], tuple[Array, float]]
"""From factors and a tolerance to the magnitudes and the seconds of its batch call."""

TOLERANCES = [float(f"{digit}e-{power}") for power in range(11) for digit in (3, 1)]


def from_extra(module: str) -> Any:
    try:
        return import_module(module)
    except ImportError as error:
        raise ValueError('This benchmark needs the extra: pip install ".[bench]".') from error


def loosest(
    timed: Callable[[float], Run], tolerances: Iterable[float], wanted_pu: float, truth: Run
) -> tuple[float, Run]:
    """The first of ``tolerances`` that keeps the error, or else the last, and its run."""
    for tolerance in tolerances:
        if (run := timed(tolerance)).errors(truth)[0] <= wanted_pu:
            break
    return tolerance, run


def matching_run(
    timed: Callable[[float], Run], tol_pu: float, peer: Run, truth: Run
) -> tuple[float, Run]:
    """Tighten ``tol_pu`` until the error is no worse than the peer's."""
    tolerances = [tol_pu]
    while (tighter := float(f"{tolerances[-1] / 3.2:.1g}")) >= SMALLEST_TOLERANCE_PU:
        tolerances.append(tighter)
    return loosest(timed, tolerances, peer.errors(truth)[0], truth)


def speed_cells(run: Run, peer: Run) -> tuple[str, str]:
    return f"{run.per_second:,.0f}", f"{run.per_second / peer.per_second:.3g}"


def against_peers(
    task: Task, truth: Run, peers: Mapping[str, Peer], errors: Iterable[float], samples: int
) -> None:
    """The engine must have no more error than the fastest peer that keeps the one asked for."""

    def solved(peer: Peer, copies: int, tolerance: float) -> Run:
        magnitudes_pu, seconds = peer(np.tile(task.checked_inputs, (copies, 1)), tolerance)
        return Run(len(magnitudes_pu), seconds, magnitudes_pu[: task.checked], truth.positions)

    for wanted_pu in errors:
        print(f"\nAn error of at most {wanted_pu:g} pu")
        print_row("solver, tolerance", "samples/s", "× peer", "error, pu")
        runs = {}
        for name, peer in peers.items():
            tolerance = loosest(partial(solved, peer, 1), TOLERANCES, wanted_pu, truth)[0]
            twice = [solved(peer, 5, tolerance) for _ in range(2)]
            runs[f"{name}, {tolerance:.0e}"] = min(twice, key=lambda run: run.seconds)
        accurate = [run for run in runs.values() if run.errors(truth)[0] <= wanted_pu]
        best = max(accurate, key=lambda run: run.per_second)
        timed = partial(time_engine, task, "auto", samples=samples)
        tol_pu, ours = matching_run(timed, min(10 * wanted_pu, 1e-2), best, truth)
        for label, run in {**runs, f"auto, {tol_pu:.1g}": ours}.items():
            print_row(label, *speed_cells(run, best), f"{run.errors(truth)[0]:.1e}")
