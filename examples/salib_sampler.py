"""Draw with SALib's sampler, call the study, and analyse with SALib."""

import sys

from SALib.analyze.sobol import analyze
from SALib.sample.sobol import sample
from scipy import stats

import appf_uq as uq

feeder = uq.read(sys.argv[1]) if len(sys.argv) > 1 else uq.example_feeder()
inputs = {
    "demand": uq.vary("load.*", stats.norm(1, 0.05)),
    "customers": uq.vary("load.*", stats.uniform(0.7, 0.6), each=True),
}
study = uq.Study(feeder, inputs, controls="frozen")

problem = study.inputs.to_salib(groups=study.groups)
voltages = study(sample(problem, 512, calc_second_order=False, seed=1))
node = voltages.std(axis=0).argmax()
print(f"Sobol indices at {study.nodes[node]}, the node that varies most:")
analyze(problem, voltages[:, node], calc_second_order=False, print_to_console=True, seed=1)

# SALib has no beta distribution and no correlation. The unit cube serves any inputs.
inputs["customers"] = uq.vary("load.*", stats.beta(2, 2, 0.7, 0.6), each=True, correlation=0.5)
study = uq.Study(feeder, inputs, controls="frozen")

problem = study.inputs.to_salib(groups=study.groups, unit_cube=True)
levels = sample(problem, 512, calc_second_order=False, seed=1)
voltages = study(study.inputs.from_unit_cube(levels))
print("\nThe same with correlated customers:")
analyze(problem, voltages[:, node], calc_second_order=False, print_to_console=True, seed=1)
