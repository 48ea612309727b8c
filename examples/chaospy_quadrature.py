"""Take chaospy's quadrature points, call the study, and fit an expansion with chaospy."""

import sys

import chaospy as cp
from scipy import stats

import appf_uq as uq

feeder = uq.read(sys.argv[1]) if len(sys.argv) > 1 else uq.example_feeder()
half = len(feeder.loads) // 2
inputs = {
    "first half": uq.vary(feeder.loads[:half], cp.Normal(1, 0.1)),
    "second half": uq.vary(feeder.loads[half:], stats.weibull_min(8)),
}
study = uq.Study(feeder, inputs, controls="frozen")

joint = study.inputs.to_chaospy()
points, weights = cp.generate_quadrature(3, joint, rule="gaussian")
voltages = study(points.T)  # chaospy has a column for each sample, and a study has a row
node = voltages.std(axis=0).argmax()

expansion = cp.fit_quadrature(cp.generate_expansion(2, joint), points, weights, voltages[:, node])
print(f"From {len(weights)} power flows, at {study.nodes[node]}:")
print(f"Mean {cp.E(expansion, joint):.4f} pu, standard deviation {cp.Std(expansion, joint):.4f} pu")
for name, index in zip(study.input_names, cp.Sens_t(expansion, joint), strict=True):
    print(f"Total Sobol index of the {name}: {index:.3f}")
