"""The arguments that ``hosting`` and ``connect`` share: what is added, and how it is judged."""

import argparse
import math
import re
from collections.abc import Callable
from typing import Any

from appf_uq.commands.arguments import names, share
from appf_uq.model.variations import Variation, vary
from appf_uq.samplers import Uniform
from appf_uq.study.study import Study
from appf_uq.study.study_file import StudyFile

LOAD_LEVELS = (0.3, 1.0)
"""Of the base case: from a light midday to the peak that circuits are usually saved at."""
DER_FIELDS = ("kw", "power_factor", "volt_var", "volt_watt")


def add_der_arguments(add: Callable[..., Any], kw_help: str) -> None:
    add("--der", type=str.lower, choices=["pv", "ev", "wind", "battery"], help="default: pv")
    add("--kw", type=float, help=kw_help)
    add("--power-factor", type=float, metavar="PF", help="negative absorbs vars (default: 1)")
    add("--volt-var", type=str.upper, choices=["A", "B"], help="an IEEE 1547 category, for PV")
    add("--volt-watt", action="store_true", default=None, help="the IEEE 1547 curve, for PV")
    add("--output", type=_output, help="a share of the rating, or an input's key (default: 1)")


def add_judging_arguments(add: Callable[..., Any], kind: str) -> None:
    add("--risk", type=share, metavar="P", help="the accepted risk (default: 0.05)")
    add("--load", type=_range, metavar="LOW,HIGH", help="load levels (default: 0.3,1)")
    add("--kind", help=f"what counts: new_or_worsened, new or significant (default: {kind})")
    add("--criteria", type=names, metavar="A,B", help="that count (default: all but reverse_flow)")
    add("--voltage-step", type=share, dest="voltage_step_pu", metavar="PU", help="default: 3%%")
    add(
        "--regulator-step",
        type=float,
        dest="regulator_step_bands",
        metavar="BANDS",
        help="default: 0.5 of the regulator's band",
    )


def _output(text: str) -> float | str:
    try:
        return share(text)
    except argparse.ArgumentTypeError:
        return text


def _range(text: str) -> tuple[float, float]:
    ends = [share(end.strip()) for end in re.split("[,:]", text)]
    if len(ends) > 2 or not 0 <= ends[0] <= ends[-1] < math.inf:
        raise argparse.ArgumentTypeError(f"{text!r} is not a level or a range such as 0.3,1")
    return ends[0], ends[-1]


def study_at_loads(setup: StudyFile, load: tuple[float, float] | None, output: Any) -> Study:
    """A file's own inputs, or else a range of load levels, at which existing PV stays as it is."""
    study = setup.study
    if not setup.default_inputs and load is not None:
        raise ValueError("The study's own inputs give the load level. Edit them, or drop --load.")
    given = study.variations.get("demand")
    if not setup.default_inputs or not isinstance(given, Variation):
        return study
    keeps_sun = isinstance(output, str) and output.strip().lower() == "sun"
    low, high = load or LOAD_LEVELS
    # On a spur, a generator may be a wind farm, which light load does not turn down.
    following = given.patterns if study.feeder.zones.is_transmission else "load.*"
    demand = vary(following, Uniform(low, high) if low < high else low)
    inputs = {key: each for key, each in study.variations.items() if key != "sun" or keeps_sun}
    pairs = study.correlation.among(inputs)
    return study.replace(inputs=inputs | {"demand": demand}, correlation=pairs)
