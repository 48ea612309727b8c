"""The engine beside lightsim2grid's batch solver, on pandapower's transmission cases."""

import time
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from appf_uq import from_pandapower
from appf_uq.bench.measuring import Array, Peer, Run, Task, against_peers

_METHODS = {"Newton": "NRSing_KLU", "XB": "FDPF_XB_KLU", "BX": "FDPF_BX_KLU"}
"""The last two are fast decoupled."""
_MOST_STEPS = 100


def run(
    *,
    cases: Sequence[str] = ("case118", "case2869pegase"),
    samples: int = 100_000,
    errors: Sequence[float] = (1e-5, 1e-6, 1e-8),
) -> None:
    """The engine beside lightsim2grid's batch solvers, on pandapower's cases."""
    try:
        import pandapower.networks
    except ImportError as error:
        raise ValueError('This benchmark needs the extra: pip install ".[bench]".') from error
    for case in cases:
        if not case.startswith("case") or not hasattr(pandapower.networks, case):
            raise ValueError(f"pandapower has no case {case!r}. Name one such as case118.")
        net = getattr(pandapower.networks, case)()
        # lightsim2grid and pandapower read a negative magnetising current differently.
        net.trafo["i0_percent"] = net.trafo.i0_percent.abs()
        feeder = from_pandapower(net, var_limits=False)  # as in lightsim2grid
        task, start_pu = Task(feeder, feeder.loads), feeder.base_case_v / feeder.base_v
        peers = {
            f"{kind} {name}": batch_solver(net, start_pu, kind, method)
            for kind in ("series", "sweep")
            for name, method in _METHODS.items()
        }
        magnitudes_pu = peers["series Newton"](task.checked_inputs, 1e-9)[0]
        truth = Run(task.checked, 0.0, magnitudes_pu, np.zeros((task.checked, 0), int))
        print(f"{case}: {len(feeder.nodes):,} buses, {len(feeder.loads):,} uncertain loads")
        for wanted_pu in errors:
            print(f"\nAn error of at most {wanted_pu:g} pu, against its Newton's method at 1e-9")
            against_peers(task, truth, peers, wanted_pu, samples)
        print()


def batch_solver(net: Any, start_pu: Array, kind: str, method: str) -> Peer:
    """A series starts each sample from the one before, and a sweep from the base case.

    It runs on one thread. The tolerance is on the power mismatch, in pu of 100 MVA.
    """
    try:
        from lightsim2grid.algorithm import AlgorithmType
        from lightsim2grid.injectionSweep import InjectionSweepCPP
        from lightsim2grid.network import init_from_pandapower
        from lightsim2grid.timeSerie import TimeSeriesCPP
    except ImportError as error:
        raise ValueError('This benchmark needs the extra: pip install ".[bench]".') from error
    with warnings.catch_warnings(action="ignore"):
        grid = init_from_pandapower(net)
    grid.change_algorithm(algorithm := getattr(AlgorithmType, method))
    p_mw, q_mvar = net.load.p_mw.to_numpy(), net.load.q_mvar.to_numpy()

    def solve(factors: Array, tolerance: float) -> tuple[Array, float]:
        batch = {"series": TimeSeriesCPP, "sweep": InjectionSweepCPP}[kind](grid)
        batch.change_algorithm(algorithm)
        batch.modify_load_p(factors * p_mw)
        batch.modify_load_q(factors * q_mvar)
        began = time.perf_counter()
        batch.compute(start_pu, _MOST_STEPS, 100 * tolerance)
        seconds = time.perf_counter() - began
        return np.abs(batch.get_voltages()), seconds

    return solve
