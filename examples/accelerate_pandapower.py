"""pandapower's unbalanced power flow, accelerated with no feeder of ours.

From a sampler through the accelerated model to a surrogate, and on to SALib.
"""

import time
from itertools import pairwise

import numpy as np
import pandapower as pp

import appf_uq as uq
from appf_uq.samplers import Inputs, Uniform, estimate_moments
from appf_uq.surrogates import PolynomialChaos

net = pp.create_empty_network()
buses = [pp.create_bus(net, 0.4) for _ in range(4)]
pp.create_ext_grid(net, buses[0], s_sc_max_mva=10, rx_max=0.3, x0x_max=1, r0x0_max=0.3)
cable = {"r0_ohm_per_km": 0.8, "x0_ohm_per_km": 0.3, "c0_nf_per_km": 0}
for near, far in pairwise(buses):
    pp.create_line_from_parameters(net, near, far, 0.1, 0.2, 0.08, 0, 0.27, **cable)
    pp.create_asymmetric_load(net, far)
inputs = Inputs({f"kW on phase {phase}": Uniform(2, 12) for phase in "abc"})
outputs = [f"bus {bus}, phase {phase}" for bus in buses for phase in "abc"]


def my_model(x):
    voltages = []
    for kw in x:
        net.asymmetric_load[["p_a_mw", "p_b_mw", "p_c_mw"]] = kw / 1000
        pp.runpp_3ph(net, numba=False)
        voltages.append(net.res_bus_3ph[["vm_a_pu", "vm_b_pu", "vm_c_pu"]].to_numpy().ravel())
    return np.array(voltages)


fast, began = uq.accelerate(my_model, inputs, tolerance=1e-4, rng=1), time.process_time()
moments = estimate_moments(fast, inputs, 10_000, sampler="lhs", rng=1)
fast_s = time.process_time() - began
print(fast)

x, began = inputs.sample(20, rng=2), time.process_time()
truth = my_model(x)
plain_s = (time.process_time() - began) * 10_000 / len(x)
print(f"That took {fast_s:.1f} s. At its own rate, pandapower would take {plain_s:.0f} s.")
assert abs(fast(x) - truth).max() < 1e-4

surrogate = PolynomialChaos().fit(fast, inputs, outputs=outputs, unit="pu", rng=1)
print(*surrogate.sobol().to_salib(outputs[-1]).to_df(), sep="\n")
