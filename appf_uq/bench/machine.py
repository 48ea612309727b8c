"""How far the sweep is from what one core can compute and move."""

import numpy as np

from appf_uq.bench.measuring import WALL, Array, Task, feeder_at, print_row, time_engine
from appf_uq.engine.circuit.network import build_network
from appf_uq.engine.outputs import Outputs
from appf_uq.engine.solvers.packed_circuit import PackedCircuit
from appf_uq.engine.solvers.problem import Problem
from appf_uq.grid.targets import parse_targets
from appf_uq.jit.kernel import kernel
from appf_uq.jit.lanes import lane_count, load, splat, store, tile_array
from appf_uq.jit.vectors import VECTOR_BYTES

_LANES = lane_count(np.float32)
_TOL_PU = 1e-4
_REPEATS = 6


@kernel
def _multiply_add(tile: Array, rounds: int) -> None:
    """Ten independent chains fill the pipelines of current processors."""
    x, y = load(tile, 0), load(tile, 1)
    a, b, c, d, e = load(tile, 2), load(tile, 3), load(tile, 4), load(tile, 5), load(tile, 6)
    f, g, h, i, j = load(tile, 7), load(tile, 8), load(tile, 9), load(tile, 10), load(tile, 11)
    for _ in range(rounds):
        a, b, c, d, e = a * x + y, b * x + y, c * x + y, d * x + y, e * x + y
        f, g, h, i, j = f * x + y, g * x + y, h * x + y, i * x + y, j * x + y
    store(tile, 2, a + b + c + d + e + f + g + h + i + j)


@kernel
def _update(tile: Array, rounds: int) -> None:
    for _ in range(rounds):
        for row in range(len(tile)):
            store(tile, row, load(tile, row) + splat(tile, 1.0))


def run(feeder: str | None = None, *, samples: int = 100_000) -> None:
    """The single-precision sweep's arithmetic and traffic beside the limits of one core."""
    circuit = feeder_at(feeder)
    task = Task(circuit, circuit.loads)
    seconds = 1 / time_engine(task, "chord", _TOL_PU, samples).per_second
    sweeps = task.flow("chord", _TOL_PU).solve(task.checked_inputs).iterations.mean()
    targets = parse_targets(circuit, task.vary)
    problem = Problem(build_network(circuit), targets, None, tol_pu=_TOL_PU, mismatch_pu=np.inf)
    packed = PackedCircuit(problem, problem.anchor, np.float32, False, [])
    outputs = Outputs(problem, np.arange(len(circuit.nodes)))
    lift = packed.layout.output_plan(
        outputs.select(["magnitude_pu"], switching=False).readout
    ).outer
    forward, backward = packed.circuit.forward, packed.circuit.backward
    entries = len(forward.rows.source) + len(backward.rows.source) + len(backward.inverse)
    ports, core, nodes = len(problem.network.ports), packed.layout.core_count, len(circuit.nodes)

    # Per sample. A matrix entry is four multiply-adds on two loaded numbers.
    flops = sweeps * (8 * entries + 30 * ports + 7 * core)
    flops += 8 * len(lift.rows.source) + 6 * nodes
    moved = sweeps * (2 * entries + 4 * len(forward.target) + 8 * ports + 6 * core)
    moved = 4 * (moved + 2 * len(lift.rows.source) + 2 * len(lift.target) + 4 * nodes)
    moved += (20 * entries * sweeps + 12 * len(lift.rows.source)) / _LANES
    streamed = 4 * nodes + 3 * 8 * len(task.vary)
    working = VECTOR_BYTES * (4 * core + 2 * len(lift.target)) + 20 * entries + 68 * ports

    rounds = 1 << 22
    multiplying_s = WALL.least_s(_REPEATS, _multiply_add, tile_array(12, dtype=np.float32), rounds)
    limits = [("arithmetic, GFLOP/s", flops, 20 * _LANES * rounds / multiplying_s)]
    for label, size, used in (("cache, GB/s", working, moved), ("memory, GB/s", 1 << 28, streamed)):
        tile = tile_array(size // VECTOR_BYTES, dtype=np.float32)
        rounds = max((1 << 28) // size, 1)
        limits.append(
            (label, used, 2 * size * rounds / WALL.least_s(_REPEATS, _update, tile, rounds))
        )
    print(
        f"{circuit.name}: {1e6 * seconds:.1f} µs and {sweeps:.1f} sweeps a sample; "
        f"a tile's working set is {working / 1e6:.2f} MB"
    )
    print_row("", "sweep", "limit", "share")
    for label, used, limit in limits:
        reached = used / seconds
        print_row(label, f"{reached / 1e9:.1f}", f"{limit / 1e9:.1f}", f"{reached / limit:.0%}")
