"""The load levels and the plans under which ``hosting`` and ``connect`` judge added DER."""

import argparse
from typing import Any

from appf_uq.model.variations import Variation, vary
from appf_uq.questions.plans.alternatives import Alternative
from appf_uq.samplers import Uniform
from appf_uq.study.study import Study
from appf_uq.study.study_file import StudyFile

LOAD_LEVELS = (0.3, 1.0)
"""Of the base case: from a light midday to the peak that circuits are usually saved at."""
DER_FIELDS = ("kw", "power_factor", "volt_var", "volt_watt")


def study_at_loads(setup: StudyFile, load: tuple[float, float] | None, output: Any) -> Study:
    """A file's own inputs, or else a range of load levels, at which existing PV stays as it is."""
    study = setup.study
    if (not setup.default_inputs or study.readings is not None) and load is not None:
        raise ValueError("The study's own inputs give the load level. Edit them, or drop --load.")
    given = study.variations.get("demand")
    if not setup.default_inputs or not isinstance(given, Variation) or study.readings is not None:
        return study
    keeps_sun = isinstance(output, str) and output.strip().lower() == "sun"
    low, high = load or LOAD_LEVELS
    # On a spur, a generator may be a wind farm, which light load does not turn down.
    following = given.patterns if study.feeder.zones.is_transmission else "load.*"
    demand = vary(following, Uniform(low, high) if low < high else low)
    inputs = {key: each for key, each in study.variations.items() if key != "sun" or keeps_sun}
    pairs = study.correlation.among(inputs)
    return study.replace(inputs=inputs | {"demand": demand}, correlation=pairs)


def given_plans(setup: StudyFile, args: argparse.Namespace) -> dict[str, Alternative]:
    """Those of the file, and those that were typed."""
    plans = dict(setup.decisions.get("plans", {}).get("plans", {}))
    for name, commands, settings in args.plan or ():
        if name in plans:
            raise ValueError(f"Two plans are named {name!r}. Give each its own name.")
        plans[name] = Alternative(commands=commands, settings=settings)
    return plans
