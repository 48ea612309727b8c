"""Your own OpenDSS loop, with ZIP loads that the feeder as read does not have.

From a sampler through the accelerated loop to a surrogate, and on to SALib.
"""

import time

import numpy as np
import opendssdirect

import appf_uq as uq
from appf_uq.samplers import Normal

feeder = uq.example_feeder()
dss = opendssdirect.NewContext()
dss.Commands(feeder.script)
dss.Commands("BatchEdit Load..* model=8 zipv=[0.4 0.3 0.3 0.4 0.3 0.3 0.5]\nSet ControlMode=Off")
base = [(load.kW(), load.kvar()) for load in dss.Loads]
order = [dss.Circuit.AllNodeNames().index(node) for node in feeder.nodes]


def my_loop(factors):
    """From a factor on each load to complex voltages in pu."""
    voltages = []
    for row in factors:
        for load, (kw, kvar), factor in zip(dss.Loads, base, row, strict=True):
            load.kW(kw * factor)
            load.kvar(kvar * factor)
        dss.Solution.Solve()
        voltages.append(np.array(dss.Circuit.AllBusVolts()).view(complex)[order] / feeder.base_v)
    return np.array(voltages)


zones = np.array_split(feeder.loads, 4)
inputs = {f"zone {k}": uq.vary(zone.tolist(), Normal(1, 0.15)) for k, zone in enumerate(zones)}
study = uq.Study(
    feeder, inputs, controls="frozen", start="base", solver="appf", full_solver=my_loop, tol_pu=1e-4
)
study.replace(full_solver=None, tol_pu=1e-6).run(100)  # This loads the compiled code.

began = time.process_time()
result = study.run(50_000, sampler="sobol", rng=1)
fast_s = time.process_time() - began
print(result.assumptions()["Power flow"])

x, began = study.inputs.sample(500, rng=2), time.process_time()
truth = abs(my_loop(study.columns(x)))
plain_s = (time.process_time() - began) * result.samples / len(x)
print(f"That took {fast_s:.1f} s. At its own rate, the loop would take {plain_s:.0f} s.")
assert np.quantile(abs(study(x) - truth).max(axis=1), 0.99) < 1e-4

indices = study.fit(rng=1).sobol().to_salib(study.nodes[-1])
print(*indices.to_df(), sep="\n")
