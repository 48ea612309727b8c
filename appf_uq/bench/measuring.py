"""What the engine's benchmarks share: the draws, the timed runs, and fresh processes."""

import multiprocessing
import sys
import time
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

from appf_uq.base.files import PathLike
from appf_uq.engine.arguments import SMALLEST_TOLERANCE_PU
from appf_uq.engine.power_flow import PowerFlow
from appf_uq.grid.feeder import Feeder
from appf_uq.grid.targets import parse_targets
from appf_uq.opendss import example_feeder, read
from appf_uq.opendss.solver import OpenDSSSolver

Array = NDArray[Any]
Value = TypeVar("Value")
Peer = Callable[[Array, float], tuple[Array, float]]
"""From factors and a tolerance to the magnitudes and the seconds of its batch call."""

SPREAD = 0.2
OPENDSS_DEFAULT_TOLERANCE = 1e-4
_VALUES_PER_DRAW = 1 << 19
_PEER_TOLERANCES = [size * 10.0**-power for power in range(11) for size in (3, 1)]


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

    def opendss(self, tolerance: float) -> OpenDSSSolver:
        targets, acting = parse_targets(self.feeder, self.vary), self.controls == "acting"
        return OpenDSSSolver(
            self.feeder, targets, acting=acting, tolerance=tolerance, cold_start=False
        )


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

    with threadpool_limits(1):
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
    with threadpool_limits(1), task.opendss(tolerance) as solver:
        solution = solver.solve(inputs)
        samples, began = 0, time.perf_counter()
        while time.perf_counter() - began < least_s:
            samples += len(solver.magnitudes(inputs))
        seconds = time.perf_counter() - began
    magnitudes = np.abs(solution.voltage_v) / task.feeder.base_v
    return Run(samples, seconds, magnitudes[:, task.columns], solution.positions)


def least_s(work: Callable[[], object], repeats: int, clock: Callable[[], float]) -> float:
    def once() -> float:
        began = clock()
        work()
        return clock() - began

    return min(once() for _ in range(repeats))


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
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments, **named).result()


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


def matching_run(
    timed: Callable[[float], Run], tol_pu: float, peer_error_pu: float, truth: Run
) -> tuple[float, Run]:
    """Tighten ``tol_pu`` until the error is no worse than the peer's."""
    while True:
        ours, tighter = timed(tol_pu), float(f"{tol_pu / 3.2:.1g}")
        if ours.errors(truth)[0] <= peer_error_pu or tighter < SMALLEST_TOLERANCE_PU:
            return tol_pu, ours
        tol_pu = tighter


def against_peers(
    task: Task, truth: Run, peers: Mapping[str, Peer], wanted_pu: float, samples: int
) -> None:
    """Each solver gets its loosest tolerance that will do. For the engine, that is one with no more
    error than the fastest peer's."""
    print_row("solver, tolerance", "samples/s", "× peer", "error, pu")
    found = [_at_its_best(task, truth, wanted_pu, *peer) for peer in peers.items()]
    best_rate, best_error, _ = max(row for row in found if row[1] <= wanted_pu)
    for rate, error, label in found:
        print_row(label, f"{rate:,.0f}", f"{rate / best_rate:.3g}", f"{error:.1e}")
    timed = partial(time_engine, task, "auto", samples=samples)
    tol_pu, ours = matching_run(timed, min(10 * wanted_pu, 1e-2), best_error, truth)
    speed = f"{ours.per_second:,.0f}", f"{ours.per_second / best_rate:.3g}"
    print_row(f"auto, {tol_pu:.1g}", *speed, f"{ours.errors(truth)[0]:.1e}")


def _at_its_best(
    task: Task, truth: Run, wanted_pu: float, name: str, peer: Peer
) -> tuple[float, float, str]:
    for tolerance in _PEER_TOLERANCES:
        error = np.abs(peer(task.checked_inputs, tolerance)[0] - truth.magnitudes_pu).max()
        if error <= wanted_pu:
            break
    batch = np.tile(task.checked_inputs, (5, 1))
    seconds = min(peer(batch, tolerance)[1] for _ in range(2))
    return len(batch) / seconds, error, f"{name}, {tolerance:.0e}"
