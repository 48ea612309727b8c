"""What the benchmarks share: the draws, the clock, the timed runs, and the table."""

import multiprocessing
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

from appf_uq.base.files import PathLike
from appf_uq.engine.power_flow import PowerFlow
from appf_uq.grid.feeder import Feeder
from appf_uq.grid.targets import parse_targets
from appf_uq.opendss import example_feeder, read
from appf_uq.opendss.binding import Engine, loaded_engine
from appf_uq.opendss.solver import REUSE_SYMBOLIC_FACTORISATION, OpenDSSSolver

Array = NDArray[Any]
Value = TypeVar("Value")

SPREAD = 0.2
OPENDSS_DEFAULT_TOLERANCE = 1e-4
_VALUES_PER_DRAW = 1 << 19


@dataclass(frozen=True)
class Clock:
    now_s: Callable[[], float]

    def timed(self, work: Callable[..., Value], *given: Any, **named: Any) -> tuple[Value, float]:
        began = self.now_s()
        return work(*given, **named), self.now_s() - began

    def least_s(self, repeats: int, work: Callable[..., object], *given: Any) -> float:
        return min(self.timed(work, *given)[1] for _ in range(repeats))


CPU, WALL = Clock(time.process_time), Clock(time.perf_counter)


@dataclass(frozen=True)
class Task:
    """Solve samples of independent factors N(1, 0.2), and read the voltage magnitudes."""

    feeder: Feeder
    vary: tuple[str, ...]
    controls: str = "frozen"
    watch: tuple[str, ...] | None = None
    checked: int = 200
    """The error is taken on this many samples, which every run solves last."""

    @property
    def checked_inputs(self) -> Array:
        return np.random.default_rng(0).normal(1, SPREAD, (self.checked, len(self.vary)))

    @property
    def columns(self) -> Array | slice:
        if self.watch is None:
            return slice(None)
        return np.array([self.feeder.nodes.index(node) for node in self.watch])

    def flow(self, solver: str, tol_pu: float, **options: Any) -> PowerFlow:
        options = {"threads": 1, "controls": self.controls, "watch": self.watch, **options}
        return PowerFlow(self.feeder, vary=self.vary, solver=solver, tol_pu=tol_pu, **options)


@dataclass(frozen=True)
class Run:
    samples: int
    seconds: float
    magnitudes_pu: Array
    """Of the checked samples."""
    positions: Array
    basis_size: int = 0
    peak_mib: float = field(default_factory=lambda: peak_mib())

    @property
    def per_second(self) -> float:
        return self.samples / self.seconds

    def errors(self, truth: "Run") -> tuple[float, float]:
        """The largest error where the controls ended alike, and the share of samples where not."""
        solved = np.isfinite(truth.magnitudes_pu).all(axis=1)
        alike = solved & (self.positions == truth.positions).all(axis=1)
        error = np.abs(self.magnitudes_pu - truth.magnitudes_pu)[alike].max(initial=0.0)
        return float(error), 1 - alike.sum() / max(solved.sum(), 1)


def time_engine(task: Task, solver: str, tol_pu: float, samples: int) -> Run:
    """Set-up and basis building are on the clock. Drawing and compiling are not."""
    last = task.checked_inputs
    samples, drawing_s = max(samples, len(last)), 0.0

    def draws() -> Iterator[Array]:
        nonlocal drawing_s
        rng, rows = np.random.default_rng(1), max(_VALUES_PER_DRAW // len(task.vary), 16)
        for left in range(samples - len(last), 0, -rows):
            began = time.perf_counter()
            block = rng.normal(1, SPREAD, (min(rows, left), len(task.vary)))
            drawing_s += time.perf_counter() - began
            yield block
        yield last

    for loads_kernels in (1e-4, 1e-8):
        task.flow("chord" if solver == "newton" else solver, loads_kernels).solve(last[:8])
    magnitudes, positions, began = [], [], time.perf_counter()
    flow = task.flow(solver, tol_pu)
    flow.expect(samples)
    for block in flow.stream(draws()):
        read = block.magnitude_pu
        if block.start + len(block) > samples - len(last):
            magnitudes.append(read)
            positions.append(block.positions)
    seconds = time.perf_counter() - began - drawing_s
    kept = (np.vstack(parts)[-len(last) :] for parts in (magnitudes, positions))
    return Run(samples, seconds, next(kept), next(kept), flow.diagnostics.basis_size)


def time_opendss(task: Task, tolerance: float, least_s: float) -> Run:
    """Warm-started, with batch setters and one factorisation. Loading is not on the clock."""
    inputs = task.checked_inputs
    targets, acting = parse_targets(task.feeder, task.vary), task.controls == "acting"
    with OpenDSSSolver(
        task.feeder, targets, acting=acting, tolerance=tolerance, cold_start=False
    ) as solver:
        solution = solver.solve(inputs)
        samples, began = 0, time.perf_counter()
        while time.perf_counter() - began < least_s:
            samples += len(solver.magnitudes(inputs))
        seconds = time.perf_counter() - began
    magnitudes = np.abs(solution.voltage_v) / task.feeder.base_v
    return Run(samples, seconds, magnitudes[:, task.columns], solution.positions)


def bare_opendss(feeder: Feeder, options: str) -> Engine:
    """At its default tolerance and with one factorisation, and recording nothing."""
    engine = loaded_engine(feeder.script)
    engine.run_all(f"Disable {kind}.*" for kind in ("monitor", "energymeter"))
    engine.YMatrix_Set_SolverOptions(REUSE_SYMBOLIC_FACTORISATION)
    engine.run(f"Set Tolerance={OPENDSS_DEFAULT_TOLERANCE} {options}")
    return engine


def peak_mib() -> float:
    """Of this process, interpreter and libraries included."""
    if sys.platform == "win32":
        return float("nan")
    if sys.platform == "linux":  # getrusage would report the parent's peak if that is higher.
        with open("/proc/self/status") as status:
            return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) / 2**10
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def in_fresh_process(function: Callable[..., Value], *arguments: Any, **named: Any) -> Value:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _one_thread) as pool:
        return pool.submit(function, *arguments, **named).result()


def _one_thread() -> None:
    """The limit reaches only libraries that are loaded, as they are once this module is."""
    threadpool_limits(1)


def print_row(*cells: object) -> None:
    print(f"{cells[0]!s:<24}" + "".join(f"{cell!s:>13}" for cell in cells[1:]), flush=True)


def feeder_at(path: PathLike | None) -> Feeder:
    return example_feeder() if path is None else read(path)


def largest_loads(feeder: Feeder, count: int) -> tuple[str, ...]:
    """All of them for a count of 0."""
    if not feeder.loads:
        raise ValueError(f"{feeder.name} has no loads to vary.")
    kw = dict(zip(feeder.devices.names, feeder.devices.kw, strict=True))
    return tuple(sorted(feeder.loads, key=lambda load: -kw[load])[:count]) or feeder.loads
