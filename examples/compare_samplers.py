"""Which sampler gives the least error in a feeder's lowest voltage, for the same cost?

Usage: python compare_samplers.py [FEEDER.dss]
"""

import sys

import appf_uq as uq
from appf_uq.samplers import Normal

feeder = uq.read(sys.argv[1]) if len(sys.argv) > 1 else uq.example_feeder()
loads = uq.vary("load.*", Normal(1, 0.15), each=True, correlation=0.5)
study = uq.Study(feeder, {"load": loads}, controls="frozen")

comparison = study.compare("lowest", repeats=8, rng=1)
print(comparison)
comparison.plot("compare_samplers.png", overwrite=True)
print("The plot is in compare_samplers.png.")
