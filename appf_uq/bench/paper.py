"""The two experiments of Chevalier, Schenato and Daniel, timed against Newton's method."""

import time
from dataclasses import dataclass
from typing import Any

import numpy as np

import appf_uq as uq
from appf_uq.bench.measuring import WALL, Array, print_row
from appf_uq.engine.circuit.anchor import linearise
from appf_uq.engine.circuit.network import build_network
from appf_uq.engine.solvers.neumann import NeumannSeries
from appf_uq.engine.solvers.problem import Problem
from appf_uq.grid.feeder import Feeder
from appf_uq.grid.targets import parse_targets
from appf_uq.opendss import read_script

UNCERTAIN_LEGS = 25
OPTIONS: dict[str, Any] = {"controls": "frozen", "threads": 1, "tol_pu": 1e-4, "mismatch_kw": 0.01}
"""The paper stops at a mismatch of 10 W, which is a voltage error of about 1e-4 pu."""

_HALF_LOAD_AT_CONSTANT_POWER = [
    "batchedit load..* status=variable model=1 vlowpu=0.3 vminpu=0.5 vmaxpu=1.5",
    "set loadmult=0.5",
]
_WARM_UP = 60


@dataclass(frozen=True)
class Experiment:
    feeder: Feeder
    vary: tuple[str, ...]
    """The largest nodal loads: the legs of a load count apart."""
    independent: Array
    correlated: Array

    def flow(self, solver: str, **options: Any) -> uq.PowerFlow:
        return uq.PowerFlow(self.feeder, vary=self.vary, solver=solver, **OPTIONS | options)


def experiment(path: str | None, samples: int) -> Experiment:
    if path is None:
        feeder = read_script("\n".join([uq.example_feeder().script, *_HALF_LOAD_AT_CONSTANT_POWER]))
    else:
        feeder = uq.read(path, commands=_HALF_LOAD_AT_CONSTANT_POWER)
    devices = feeder.devices
    legs = {
        f"{name}:{leg + 1}": kw / count
        for name, kw, count in zip(
            devices.names, devices.kw, np.diff(devices.port_start), strict=True
        )
        for leg in range(count)
        if name.startswith("load.")
    }
    vary = tuple(sorted(legs, key=lambda leg: -legs[leg])[:UNCERTAIN_LEGS])
    factors = np.random.default_rng(0).normal(1, 1, (samples, len(vary)))
    return Experiment(feeder, vary, factors, np.repeat(factors[:, :1], len(vary), axis=1))


def run(feeder: str | None = None, *, samples: int = 1_000, long_run: int = 100_000) -> None:
    """The paper's experiments: APPF against Newton, and the Neumann step against the exact one.

    The paper's feeder is the IEEE 8500-node one. --long-run sets the samples with which the reduced
    model is set against the compiled full solver.
    """
    setting = experiment(feeder, max(samples, long_run))
    for title, factors in (
        ("Independent", setting.independent),
        ("Correlated", setting.correlated),
    ):
        print(f"{title} loads on {setting.feeder.name}, {samples:,} samples, set-up included")
        _against_newton(setting, factors[:samples])
        if long_run:
            print(f"\nThe same with {long_run:,} samples and no limit on the mismatch")
            _against_chord(setting, factors[:long_run])
        print()
    _neumann_steps(setting)


def _against_newton(setting: Experiment, factors: Array) -> None:
    truth = setting.flow("opendss", tol_pu=1e-8).solve(factors[-100:]).magnitude_pu
    titles = "seconds", "× Newton", "× warmed up", "full solves", "basis", "error, pu"
    print_row("solver", *titles)
    variants = [("newton", None), ("npfs", None), ("chord", None), ("appf", "npfs"), ("appf", None)]
    baseline = None
    warm_up = min(_WARM_UP, len(factors) // 2)
    for solver, full_solver in variants:
        setting.flow(solver, full_solver=full_solver).solve(factors[:4])
        began = time.perf_counter()
        flow = setting.flow(solver, full_solver=full_solver)
        first = flow.solve(factors[:warm_up]).magnitude_pu
        warmed = time.perf_counter()
        blocks = [first, *(block.magnitude_pu for block in flow.stream(factors[warm_up:]))]
        seconds = time.perf_counter() - np.array([began, warmed])
        baseline = seconds if baseline is None else baseline
        error = np.nanmax(np.abs(np.vstack(blocks)[-len(truth) :] - truth))
        counts = flow.diagnostics.full_solves, flow.diagnostics.basis_size or ""
        gains = (f"{gain:.3g}" if gain < 100 else f"{gain:,.0f}" for gain in baseline / seconds)
        label = f"{solver} on {full_solver}" if full_solver else solver
        print_row(label, f"{seconds[0]:.3f}", *gains, *counts, f"{error:.1e}")


def _against_chord(setting: Experiment, factors: Array) -> None:
    def solve(solver: str, watch: tuple[str, ...] | None) -> int:
        flow = setting.flow(solver, mismatch_kw=None, watch=watch)
        return sum(len(block.magnitude_pu) for block in flow.stream(factors))

    print_row("µs a sample, reading", "all nodes", "20 nodes")
    few = setting.feeder.nodes[:: -(-len(setting.feeder.nodes) // 20)]
    for solver in ("chord", "appf", "auto"):
        seconds = [WALL.least_s(3, solve, solver, watch) for watch in (None, few)]
        print_row(solver, *(f"{1e6 * each / len(factors):.1f}" for each in seconds))


def _neumann_steps(setting: Experiment, samples: int = 20) -> None:
    """Both steps are taken in NumPy from the nominal solution, residual included."""
    targets = parse_targets(setting.feeder, setting.vary)
    problem = Problem(build_network(setting.feeder), targets, None, tol_pu=1e-4, mismatch_pu=np.inf)
    equations, voltage = problem.equations, problem.anchor.voltage
    anchor = linearise(equations, voltage, problem.anchor.case, whole_jacobian=False)
    cases = [equations.case(row) for row in problem.drive.rows(setting.independent[:samples])]
    began, exact = time.perf_counter(), []
    for case in cases:
        solve = equations.pattern.superlu(*equations.jacobian(voltage, case))
        exact.append(-solve(equations.residual(voltage - problem.network.reference, case)))
    exact_s = time.perf_counter() - began
    radius = max(NeumannSeries.at(anchor, voltage, case).spectral_radius() for case in cases)
    print(f"The first Newton step of {len(cases)} samples; spectral radius at most {radius:.2f}.")
    print_row("step", "ms", "× faster", "mean error", "worst error")
    print_row("exact", f"{1e3 * exact_s / len(cases):.2f}")
    for order in range(5):
        began = time.perf_counter()
        steps = [NeumannSeries.at(anchor, voltage, case).step(order)[:-1] for case in cases]
        seconds = time.perf_counter() - began
        errors = np.linalg.norm(np.subtract(steps, exact), axis=1) / np.linalg.norm(exact, axis=1)
        speed = f"{1e3 * seconds / len(cases):.2f}", f"{exact_s / seconds:.1f}"
        print_row(f"Neumann, k = {order}", *speed, f"{errors.mean():.2%}", f"{errors.max():.2%}")
