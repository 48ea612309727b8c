"""How likely is a violation, where, and why? Usage: python first_study.py [FEEDER.dss]"""

import sys

from scipy import stats

import appf_uq as uq

feeder = uq.read(sys.argv[1]) if len(sys.argv) > 1 else uq.example_feeder()

inputs = {
    "demand": uq.vary("load.*", stats.norm(1, 0.1)),
    "customers": uq.vary("load.*", stats.norm(1, 0.15), each=True, correlation=0.1),
}
if any(name.startswith("pvsystem.") for name in feeder.devices.names):
    inputs["sun"] = uq.vary("pvsystem.*", stats.beta(2, 2))

result = uq.Study(feeder, inputs, limits="ansi-a").run(10_000, rng=1)

print(result.answer())
print("\nThe nodes with the lowest 1% quantile:")
voltages = result.voltages(details=True).query("judged")
print(voltages.nsmallest(3, "q01_pu")[["mean_pu", "q01_pu", "min_pu", "probability"]])

result.report("report.html")
result.export("worst.dss")
print("\nWrote report.html, and the worst sample as worst.dss.")
