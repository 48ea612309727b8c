"""How the engine's speed follows the number of threads and the size of the feeder."""

import time
from collections.abc import Sequence
from itertools import repeat

import numpy as np

from appf_uq.bench.measuring import SPREAD, Task, feeder_at, print_row, time_engine
from appf_uq.bench.radial_grid import radial_grid
from appf_uq.opendss import read_script

_TOL_PU = 1e-4
_REPEATS = 5


def run(
    feeder: str | None = None,
    *,
    samples: int = 100_000,
    threads: Sequence[int] = (1, 2),
    nodes: Sequence[int] = (1_000, 3_000, 10_000, 30_000, 100_000),
) -> None:
    """Speed against threads on the feeder, and against size on generated radial grids."""
    circuit = feeder_at(feeder)
    task = Task(circuit, circuit.loads)
    print(f"{circuit.name}, all loads uncertain, controls frozen: the best of {_REPEATS} runs")
    print_row("threads", "samples/s", "× the first")
    rounds = [[_rate(task, count, samples) for count in threads] for _ in range(_REPEATS)]
    rates = np.max(rounds, axis=0)
    for count, rate in zip(threads, rates, strict=True):
        print_row(count, f"{rate:,.0f}", f"{rate / rates[0]:.2f}")

    print("\nGenerated grids with a load on a third of the nodes, one thread, set-up included")
    print_row("nodes", "samples", "µs/sample", "ns/node")
    for size in nodes:
        grid = read_script(radial_grid(size).script)
        count = min(samples, samples * 20_000 // size)
        timed = time_engine(Task(grid, grid.loads, checked=16), "auto", _TOL_PU, count)
        per_sample_us = 1e6 / timed.per_second
        per_node = f"{1e3 * per_sample_us / len(grid.nodes):.2f}"
        print_row(f"{len(grid.nodes):,}", f"{timed.samples:,}", f"{per_sample_us:.1f}", per_node)


def _rate(task: Task, threads: int, samples: int) -> float:
    """One block of draws is used over and over, so that drawing does not compete for a core."""
    flow = task.flow("chord", _TOL_PU, threads=threads)
    block = np.random.default_rng(0).normal(1, SPREAD, (8 * flow.block_size, len(task.vary)))
    flow.solve(block[:1])
    solved, began = 0, time.perf_counter()
    for solution in flow.stream(repeat(block, max(samples // len(block), 1))):
        solved += len(solution.magnitude_pu)
    return solved / (time.perf_counter() - began)
