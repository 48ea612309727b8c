"""The engine beside power-grid-model's batch solver, on a radial grid that both can model."""

import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from appf_uq.bench.equal_error import against_peers, from_extra
from appf_uq.bench.measuring import Array, Task, time_opendss
from appf_uq.bench.radial_grid import RadialGrid, radial_grid
from appf_uq.opendss import read_script

_METHODS = ("iterative_current", "newton_raphson")


def run(
    *, nodes: int = 3_000, samples: int = 100_000, errors: Sequence[float] = (1e-4, 1e-6)
) -> None:
    """The engine beside power-grid-model's batch solver on a generated radial grid."""
    grid = radial_grid(nodes)
    feeder = read_script(grid.script)
    task = Task(feeder, feeder.loads)
    exact, solve = time_opendss(task, 1e-10, 0.0), batch_solver(grid)
    peers = {method: partial(solve, method) for method in _METHODS}
    print(f"{len(feeder.nodes):,} nodes, {len(feeder.loads):,} uncertain loads, one thread")
    print("Errors are against OpenDSS at a tolerance of 1e-10.")
    against_peers(task, exact, peers, errors, samples)


def batch_solver(grid: RadialGrid) -> Callable[..., tuple[Array, float]]:
    """From a method, factors and a tolerance to magnitudes and the seconds of the batch call."""
    pgm = from_extra("power_grid_model")
    lines, loads = len(grid.line_from_bus), len(grid.load_bus)
    data: dict[Any, Array] = {}

    def add(kind: Any, count: int, **columns: Any) -> None:
        first = sum(map(len, data.values()))
        data[kind] = pgm.initialize_array(pgm.DatasetType.input, kind, count)
        for name, values in {"id": first + np.arange(count), **columns}.items():
            data[kind][name] = values

    z1, z0 = grid.line_z1_ohm, grid.line_z0_ohm
    line: dict[str, Array] = {"from_node": grid.line_from_bus, "to_node": np.arange(lines) + 1}
    line |= {"r1": z1.real, "x1": z1.imag, "r0": z0.real, "x0": z0.imag}
    watts, vars_ = (
        1e3 * np.eye(3)[grid.load_phase] * kw[:, None] for kw in (grid.load_kw, grid.load_kvar)
    )
    strength = {"sk": 1e6 * grid.source_short_circuit_mva, "rx_ratio": grid.source_r_over_x}
    add("node", lines + 1, u_rated=grid.line_to_line_v)
    add("line", lines, from_status=1, to_status=1, c1=0, c0=0, tan1=0, tan0=0, **line)
    add(
        "asym_load",
        loads,
        node=grid.load_bus,
        status=1,
        type=0,
        p_specified=watts,
        q_specified=vars_,
    )
    add("source", 1, node=0, status=1, u_ref=grid.source_voltage_pu, **strength)
    model: Any = pgm.PowerGridModel(data, 60)

    def solve(method: str, factors: Array, tolerance: float) -> tuple[Array, float]:
        # Columns without ids, and only the one output, are its fastest documented way.
        update = {
            "p_specified": factors[..., None] * watts,
            "q_specified": factors[..., None] * vars_,
        }
        began = time.perf_counter()
        found = model.calculate_power_flow(
            symmetric=False,
            error_tolerance=tolerance,
            calculation_method=method,
            update_data={"asym_load": update},
            threading=-1,
            output_component_types={"node": ["u_pu"]},
        )
        return found["node"]["u_pu"].reshape(len(factors), -1), time.perf_counter() - began

    return solve
