"""A surrogate of a whole voltage profile, by a polynomial expansion and by collocation."""

import sys

import numpy as np

import appf_uq as uq
from appf_uq.samplers import Uniform
from appf_uq.surrogates import Collocation, PolynomialChaos, load, plot_against_truth, plot_bands

feeder = uq.read(sys.argv[1]) if len(sys.argv) > 1 else uq.example_feeder()
zones = np.array_split(feeder.loads, min(6, len(feeder.loads)))
inputs = {f"zone{k}": uq.vary(zone.tolist(), Uniform(0.8, 1.2)) for k, zone in enumerate(zones)}
study = uq.Study(feeder, inputs, controls="frozen", tol_pu=1e-6)

x = study.inputs.sample(1000, rng=2)
truth = study(x)
for name, builder in {"Collocation": Collocation(level=2), "Expansion": PolynomialChaos()}.items():
    surrogate = study.fit(builder, rng=1)
    fresh_pu = np.sqrt(np.nanmean((surrogate(x) - truth) ** 2, axis=0)).max()
    print(
        f"{name}: {len(study.nodes):,} voltages from {surrogate.samples} power flows. The worst "
        f"node's RMS error is {fresh_pu:.1e} pu, and was reported as {surrogate.error.max():.1e}."
    )

surrogate.save("profile.npz", overwrite=True)
surrogate = load("profile.npz")
lowest = surrogate.extremes()
print(f"\nThe lowest voltage is under {lowest['min'].quantile(0.01):.4f} pu once in 100 samples,")
print(f"and is most often at {lowest['min_at'].mode()[0]}.")
print(surrogate.quantiles([0.01, 0.5, 0.99]).tail().round(4))

distance_km = feeder.topology.distance_km[feeder.topology.node_bus]
plot_bands(
    surrogate, position=distance_km, position_label="Distance (km)", limits=(0.95, 1.05)
).savefig("profile.png")
plot_against_truth(surrogate, study, rng=3).savefig("against_truth.png")
print("Wrote profile.npz, profile.png and against_truth.png.")
