"""Which uncertainty drives which voltage, and how the regulators change the answer."""

import sys

import pandas as pd
from scipy import stats

import appf_uq as uq
from appf_uq.surrogates import PolynomialChaos, plot_indices

feeder = uq.read(sys.argv[1]) if len(sys.argv) > 1 else uq.example_feeder()
inputs = {
    "demand": uq.vary("load.*", stats.norm(1, 0.05)),
    "customers": uq.vary("load.*", stats.uniform(0.7, 0.6), each=True),
}
if any(name.startswith("pvsystem.") for name in feeder.devices.names):
    inputs["sun"] = uq.vary("pvsystem.*", stats.beta(8, 8))
acting = uq.Study(feeder, inputs)
frozen = acting.replace(controls="frozen")

# With frozen controls the voltages are smooth, and the indices come from an expansion.
surrogate = frozen.fit(PolynomialChaos(tolerance=0.01), rng=1)
indices = surrogate.sobol()
node = surrogate.std().idxmax()
print("Nodes by the key that drives them most:", indices.dominant.value_counts().to_dict())

# With acting controls they jump, so sample the power flow itself.
sampled = acting.sensitivity(method="sobol", samples=2048, rng=1)
table = {
    "frozen": indices.total.loc[node],
    "acting": sampled.total.loc[node],
    "acting, +/-": sampled.margins["total"].loc[node],
}
print(f"\nTotal Sobol indices at {node}, the node that varies most:")
print(pd.DataFrame(table).round(3))
print(f"The expansion leaves {indices.unexplained[node]:.2%} of its variance unexplained.")

print("\nShares in the spread of the feeder's worst value for each limit:")
print(acting.causes(rng=1).by_limit.round(2))

plot_indices(surrogate.sobol(by="input"), output=node, top=10).savefig("indices.png")
print("Wrote indices.png.")
