"""From samples to a polynomial chaos expansion and Sobol indices, cross-checked with SALib.

``appf-uq run FEEDER.dss --surrogate`` does the same from the command line.
"""

import sys

from scipy import stats

import appf_uq as uq
from appf_uq.surrogates import PolynomialChaos

feeder = uq.read(sys.argv[1]) if len(sys.argv) > 1 else uq.example_feeder()
half = len(feeder.loads) // 2
inputs = {
    "first half": uq.vary(feeder.loads[:half], stats.norm(1, 0.1)),
    "second half": uq.vary(feeder.loads[half:], stats.uniform(0.7, 0.6)),
}
study = uq.Study(feeder, inputs, controls="frozen")
print("Risk of a violation:", study.run(2000, sampler="lhs", rng=1).risk())

surrogate = study.fit(PolynomialChaos(degree=3), rng=1)
print(f"The expansion errs by {surrogate.max_error.max():.1e} pu at most.")
print(study.cross_check(surrogate, rng=2).round(3))
