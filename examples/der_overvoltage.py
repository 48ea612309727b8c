"""Which DER uncertainty drives overvoltage on this feeder, where, and how much does volt-var help?

Usage: python der_overvoltage.py [FEEDER.dss]
"""

import sys

import appf_uq as uq
from appf_uq.report import dominant_input_map, feeder_map
from appf_uq.samplers import Normal, Uniform

feeder = uq.read(sys.argv[1]) if len(sys.argv) > 1 else uq.example_feeder()
planned = uq.PV(1, kva=1.1, name="planned")
feeder = feeder.with_der(uq.spread(feeder, planned, penetration=0.5, match_load=True, rng=1))

# A bright midday at light load. How much of the planned PV gets built is not known yet.
der_inputs = {
    "sun": uq.vary("pvsystem.*", Uniform(0.5, 1.0)),
    "clouds": uq.vary("pvsystem.*", Uniform(0.8, 1.0), each=True),
    "installed size": uq.vary("pvsystem.planned_*:size", Uniform(0.0, 1.5), each=True),
    "power factor": uq.vary("pvsystem.planned_*:pf", Uniform(-1.0, -0.98)),
}
other_inputs = {
    "demand": uq.vary("load.*", Uniform(0.3, 0.6)),
    "source voltage": uq.vary("vsource.*", Normal(1.0, 0.003)),
}
study = uq.Study(feeder, der_inputs | other_inputs)
result = study.run(2000, rng=1)
print(f"The chance of overvoltage is {result.risk(limit='overvoltage')}.")

causes = study.causes(rng=1)
shares = causes.by_limit.loc["overvoltage"].sort_values(ascending=False)
print("\nWhich uncertainty? Shares in the variance of the feeder's highest voltage:")
for key, share in shares.items():
    print(f"  {key:<16}{share:5.0%}")
print(f"Of those that belong to DER, {shares[list(der_inputs)].idxmax()} matters most.")

nodes = result.voltages(details=True).query("judged").nlargest(5, "q95_pu")
print("\nWhere? The highest nodes, by the voltage that 5% of samples exceed:")
for node, row in nodes.iterrows():
    cause = causes.by_node.loc[node, list(der_inputs)].idxmax()
    print(f"  {node:<16}{row.q95_pu:.3f} pu, {row.distance_km:.1f} km out; main DER cause: {cause}")
feeder_map(feeder, result.voltages()["q95_pu"], label="95% quantile, pu").savefig("voltage.png")
dominant_input_map(feeder, causes.by_node).savefig("causes.png")

# Without that input the power factor is 1, until a curve sets the vars.
inputs = {key: each for key, each in study.variations.items() if key != "power factor"}
results = {"none": study.replace(inputs=inputs).run(2000, rng=1)}
for name, pattern in {"planned PV": "pvsystem.planned_*", "all PV": "pvsystem.*"}.items():
    smart = feeder.with_inverter_control(pattern, volt_var="B")
    results[name] = study.replace(feeder=smart, inputs=inputs).run(2000, rng=1)
print("\nHow much does volt-var (IEEE 1547, category B) help over a power factor of 1?")
print(f"  {'On':<12}{'Chance of overvoltage':<26}{'Highest 95% quantile':<23}Mean curtailed")
for name, each in results.items():
    risk = each.risk(limit="overvoltage")
    chance = f"{risk.probability:.1%} ({risk.ci_low:.1%} to {risk.ci_high:.1%})"
    highest = f"{each.voltages(details=True).query('judged')['q95_pu'].max():.3f} pu"
    curtailed_kw = each.statistics("totals").loc["curtailed_kw", "mean"]
    print(f"  {name:<12}{chance:<26}{highest:<23}{curtailed_kw:.1f} kW")
print("The maps are voltage.png and causes.png.")
