"""power-grid-model's unbalanced batch solver, accelerated with no feeder of ours.

From a sampler through the accelerated model to a surrogate, and on to SALib.
"""

import time

import numpy as np
import power_grid_model as pgm

import appf_uq as uq
from appf_uq.samplers import Inputs, Normal, estimate_moments
from appf_uq.surrogates import PolynomialChaos

BUSES, ZONES, SAMPLES = 200, 5, 50_000


def components(kind, first_id, count, **fields):
    table = pgm.initialize_array("input", kind, count)
    table["id"] = first_id + np.arange(count)
    for name, value in fields.items():
        table[name] = value
    return table


along = np.arange(1, BUSES)
ends = {"from_node": along - 1, "to_node": along, "from_status": 1, "to_status": 1}
per_line = {"r1": 0.015, "x1": 0.02, "c1": 0, "tan1": 0, "r0": 0.04, "x0": 0.06, "c0": 0, "tan0": 0}
watts = np.random.default_rng(0).uniform(2e3, 8e3, (BUSES - 1, 3))
power = {"p_specified": watts, "q_specified": 0.3 * watts}
loads = components("asym_load", 2 * BUSES, BUSES - 1, node=along, status=1, type=0, **power)
grid = pgm.PowerGridModel(
    {
        "node": components("node", 0, BUSES, u_rated=11e3),
        "line": components("line", BUSES, BUSES - 1, **ends, **per_line),
        "asym_load": loads,
        "source": components("source", 3 * BUSES, 1, node=0, status=1, u_ref=1.03),
    }
)
inputs = Inputs({f"zone {k}": Normal(1, 0.15) for k in range(ZONES)})


def my_model(x):
    changed = pgm.initialize_array("update", "asym_load", (len(x), len(loads)))
    changed["id"] = loads["id"]
    for name, base in power.items():
        changed[name] = base * x[:, along * ZONES // BUSES, None]
    found = grid.calculate_power_flow(
        symmetric=False,
        update_data={"asym_load": changed},
        calculation_method="iterative_current",
        error_tolerance=1e-6,
        output_component_types={"node": ["u_pu"]},
    )
    return found["node"]["u_pu"].reshape(len(x), -1)


fast, began = uq.accelerate(my_model, inputs, tolerance=1e-4, rng=1), time.process_time()
moments = estimate_moments(fast, inputs, SAMPLES, sampler="sobol", rng=1)
fast_s = time.process_time() - began
print(fast)

x, began = inputs.sample(1000, rng=2), time.process_time()
truth = my_model(x)
plain_s = (time.process_time() - began) * SAMPLES / len(x)
print(f"That took {fast_s:.1f} s. At its own rate, power-grid-model would take {plain_s:.1f} s.")
assert np.quantile(abs(fast(x) - truth).max(axis=1), 0.99) < 1e-4

surrogate = PolynomialChaos().fit(fast, inputs, unit="pu", rng=1)
print(*surrogate.sobol().to_salib(surrogate.outputs[-1]).to_df(), sep="\n")
