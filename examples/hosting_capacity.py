"""How much more PV can a feeder host, how much does volt-var add, and where is there room?

Usage: python hosting_capacity.py [FEEDER.dss]
"""

import sys

import appf_uq as uq
from appf_uq.samplers import Uniform

feeder = uq.read(sys.argv[1]) if len(sys.argv) > 1 else uq.example_feeder()
# The middle of a clear day. The added PV is to see the same sun as any that is there already.
inputs = {"demand": uq.vary("load.*", Uniform(0.5, 1.0))}
output = Uniform(0.5, 1.0)
if any(name.startswith("pvsystem.") for name in feeder.devices.names):
    inputs["sun"], output = uq.vary("pvsystem.*", output), "sun"
study = uq.Study(feeder, inputs, limits="ansi-b")
options = {"placements": 200, "match_load": True, "output": output, "rng": 1}

plain = study.hosting_capacity(uq.PV(1), map_buses=20, **options)
print(plain, end="\n\n")
plain.plot().savefig("hosting_risk.png")
plain.plot_map().savefig("hosting_map.png")

smart = study.hosting_capacity(uq.PV(1, kva=1.1, volt_var="B"), map_buses=False, **options)
for name, found in (("Power factor 1", plain.capacity), ("Volt-var", smart.capacity)):
    interval = f"{found.ci_low:.1%} to {found.ci_high:.1%}"
    print(f"{name}: {found.penetration:.1%} ({interval}), bound by {found.limit or 'nothing'}")
print("The figures are hosting_risk.png and hosting_map.png.")
