"""How likely is a voltage that plain sampling never sees, and which loads would cause it?

Usage: python rare_event.py [FEEDER.dss]
"""

import sys

import appf_uq as uq
from appf_uq.samplers import Normal

feeder = uq.read(sys.argv[1]) if len(sys.argv) > 1 else uq.example_feeder()
study = uq.Study(feeder, {"load": uq.vary("load.*", Normal(1, 0.15), each=True)}, controls="frozen")

# A limit well under anything in a thousand ordinary samples.
lowest_pu = study(study.inputs.sample(1000, rng=1))[:, feeder.topology.is_phase].min(axis=1)
event = f"any node below {lowest_pu.mean() - 5 * lowest_pu.std():.4f} pu"

rare = study.probability(event, rng=1)
plain = study.probability(event, samples=rare.samples, sampler="srs", rng=1)
print(f"Event: {event}\n\nPlain sampling\n{plain}\n\nImportance sampling\n{rare}")

if rare.scenario:
    print("\nThe largest factors in the most likely failing scenario")
    for name in sorted(rare.scenario, key=rare.scenario.get, reverse=True)[:5]:
        print(f"  {name:<28}{rare.scenario[name]:.2f}")
