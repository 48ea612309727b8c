"""The reduced model speeds up whichever full solver it is given, and the answers stay the same.

python examples/any_full_solver.py [FEEDER.dss]
"""

import sys
import time

import numpy as np

import appf_uq as uq
from appf_uq.samplers import Normal

feeder = uq.read(sys.argv[1]) if len(sys.argv) > 1 else uq.example_feeder()
inputs = {"demand": uq.vary("load.*", Normal(1, 0.15))}
study = uq.Study(feeder, inputs, controls="frozen", tol_pu=1e-4, threads=1)
x = study.inputs.sample(500, rng=1)

# Your own solver: any function from (k, d) factors to (k, nodes) complex voltages in pu.
stand_in = study.power_flow(solver="newton")


def my_solver(factors):
    return stand_in.solve(factors).voltage_pu


def timed(solve):
    began = time.perf_counter()
    return solve(study.columns(x)), time.perf_counter() - began


study.power_flow(solver="appf", full_solver="npfs").solve(study.columns(x[:8]))  # loads kernels
print("full solver   alone, s   with appf, s   gain   full solves   P(V < 0.96)   difference, pu")
for full_solver in ("newton", "npfs", "opendss", my_solver):
    if callable(full_solver):
        name, (voltage_pu, alone_s) = "my_solver", timed(my_solver)
    else:
        solution, alone_s = timed(study.power_flow(solver=full_solver).solve)
        name, voltage_pu = full_solver, solution.voltage_pu
    flow = study.power_flow(solver="appf", full_solver=full_solver)
    solution, appf_s = timed(flow.solve)
    risk = np.mean(solution.magnitude_pu[:, feeder.topology.is_phase].min(axis=1) < 0.96)
    difference = np.nanmax(np.abs(solution.voltage_pu - voltage_pu))
    print(
        f"{name:<11}{alone_s:>11.3f}{appf_s:>15.3f}{alone_s / appf_s:>7.1f}"
        f"{flow.diagnostics.full_solves:>14}{risk:>14.3f}{difference:>17.1e}"
    )
    assert difference < 2 * flow.tol_pu
