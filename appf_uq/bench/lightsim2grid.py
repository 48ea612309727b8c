"""The engine beside lightsim2grid's batch solver, on pandapower's transmission cases."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from appf_uq import from_pandapower
from appf_uq.bench.equal_error import Peer, against_peers, from_extra
from appf_uq.bench.measuring import WALL, Array, Run, Task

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
    networks = from_extra("pandapower.networks")
    kinds = {
        "series": from_extra("lightsim2grid.timeSerie").TimeSeriesCPP,
        "sweep": from_extra("lightsim2grid.injectionSweep").InjectionSweepCPP,
    }
    for case in cases:
        if not case.startswith("case") or not hasattr(networks, case):
            raise ValueError(f"pandapower has no case {case!r}. Name one such as case118.")
        net = getattr(networks, case)()
        # lightsim2grid and pandapower read a negative magnetising current differently.
        net.trafo["i0_percent"] = net.trafo.i0_percent.abs()
        feeder = from_pandapower(net, var_limits=False)  # as in lightsim2grid
        task, start_pu = Task(feeder, feeder.loads), feeder.base_case_v / feeder.base_v
        peers = {
            f"{label} {name}": batch_solver(net, start_pu, kind, method)
            for label, kind in kinds.items()
            for name, method in _METHODS.items()
        }
        magnitudes_pu = peers["series Newton"](task.checked_inputs, 1e-9)[0]
        truth = Run(task.checked, 0.0, magnitudes_pu, np.zeros((task.checked, 0), int))
        print(f"{case}: {len(feeder.nodes):,} buses, {len(feeder.loads):,} uncertain loads")
        print("Errors are against its Newton's method at 1e-9.")
        against_peers(task, truth, peers, errors, samples)
        print()


def batch_solver(net: Any, start_pu: Array, kind: Any, method: str) -> Peer:
    """A series starts each sample from the one before, and a sweep from the base case.

    It runs on one thread. The tolerance is on the power mismatch, in pu of 100 MVA.
    """
    with warnings.catch_warnings(action="ignore"):
        grid = from_extra("lightsim2grid.network").init_from_pandapower(net)
    algorithm = getattr(from_extra("lightsim2grid.algorithm").AlgorithmType, method)
    grid.change_algorithm(algorithm)
    p_mw, q_mvar = net.load.p_mw.to_numpy(), net.load.q_mvar.to_numpy()

    def solve(factors: Array, tolerance: float) -> tuple[Array, float]:
        batch = kind(grid)
        batch.change_algorithm(algorithm)
        batch.modify_load_p(factors * p_mw)
        batch.modify_load_q(factors * q_mvar)
        seconds = WALL.timed(batch.compute, start_pu, _MOST_STEPS, 100 * tolerance)[1]
        return np.abs(batch.get_voltages()), seconds

    return solve
