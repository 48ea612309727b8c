"""Every method on the IEEE 118-bus case, with six correlated wind farms and uncertain loads.

Usage: python compare_methods_case118.py [REPEATS]

It needs pandapower. docs/methods.md draws its advice from 40 repeats.
"""

import sys

import pandapower.networks
from scipy import stats

import appf_uq as uq

repeats = int(sys.argv[1]) if len(sys.argv) > 1 else 5
farms = [
    uq.Wind(150_000, bus=bus, name=f"wind{bus}") for bus in ("20", "37", "43", "52", "82", "94")
]
case = uq.from_pandapower(pandapower.networks.case118()).with_der(farms)
inputs = {
    "wind": uq.vary(
        "generator.wind*:speed", stats.weibull_min(2, scale=8), each=True, correlation=0.7
    ),
    "load": uq.vary("load.*", stats.norm(1, 0.05), each=True),
}
study = uq.Study(case, inputs)

for output in ("loss_kw", "43.1"):
    comparison = study.compare(output, samplers="all", repeats=repeats, rng=1)
    print(comparison, end="\n\n")
    comparison.plot(f"case118_{output}.pdf")
print("The figures are in case118_loss_kw.pdf and case118_43.1.pdf.")
