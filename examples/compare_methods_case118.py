"""Every method on the IEEE 118-bus case, with six correlated wind farms and uncertain loads.

Usage: python compare_methods_case118.py [REPEATS [OUTPUT]]

It needs pandapower, and takes about half a minute for each repeat. docs/methods.md draws its advice
from 20 repeats, for the outputs 43.1 and loss_kw.
"""

import sys

import pandapower.networks
from scipy import stats

import appf_uq as uq

repeats = int(sys.argv[1]) if len(sys.argv) > 1 else 3
output = sys.argv[2] if len(sys.argv) > 2 else "43.1"

buses = "20", "37", "43", "52", "82", "94"
farms = [uq.Wind(150_000, bus=bus, name=f"wind{bus}") for bus in buses]
case = uq.from_pandapower(pandapower.networks.case118(), var_limits=False).with_der(farms)
wind = uq.vary("generator.wind*:speed", stats.weibull_min(2, scale=8), each=True, correlation=0.7)

for each in (False, True):  # One load level, and then a factor on each load.
    study = uq.Study(
        case, {"wind": wind, "load": uq.vary("load.*", stats.norm(1, 0.05), each=each)}
    )
    comparison = study.compare(output, samplers="all", samples=(256, 2048), repeats=repeats, rng=1)
    figure = f"case118_{len(study.inputs)}_inputs.pdf"
    comparison.plot(figure, overwrite=True)
    print(f"{len(study.inputs)} inputs\n{comparison}\nThe figure is in {figure}.\n")
