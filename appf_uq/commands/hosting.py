"""``appf-uq hosting``: how much DER a feeder takes, what binds, and where there is room."""

import argparse
import math
import re
from dataclasses import fields, replace
from pathlib import Path

from appf_uq.base.files import write_figure
from appf_uq.base.words import duration
from appf_uq.commands.arguments import (
    add_study_arguments,
    count,
    given_flags,
    names,
    read_setup,
    share,
)
from appf_uq.commands.jobs import job_of
from appf_uq.commands.printing import wrapped, write_summary
from appf_uq.formats.csv_tables import HOSTING_TABLES
from appf_uq.formats.summaries import CAPACITY
from appf_uq.grid.der import DER, PV
from appf_uq.model.variations import vary
from appf_uq.planning.hosting_plan import HostingOptions
from appf_uq.report.hosting_words import headline, sits_at_a_limit
from appf_uq.samplers import Uniform
from appf_uq.study.hosting_capacity import HostingCapacity
from appf_uq.study.study import Study
from appf_uq.study.study_file import StudyFile

LOAD_LEVELS = (0.3, 1.0)
"""Of the base case: from a light midday to the peak that circuits are usually saved at."""
_SUMMARY, _CURVE, _MAP = "hosting.json", "risk_curve.png", "map.png"
_OPTIONS = [each.name for each in fields(HostingOptions) if each.name != "der"]
_DER_FIELDS = ("kw", "power_factor", "volt_var", "volt_watt")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_study_arguments(parser)

    add = parser.add_argument_group("what is added").add_argument
    add("--der", type=str.lower, choices=["pv", "ev", "wind", "battery"], help="default: pv")
    add("--kw", type=float, help="of a typical unit (default: each customer's own demand)")
    add("--power-factor", type=float, metavar="PF", help="negative absorbs vars (default: 1)")
    add("--volt-var", type=str.upper, choices=["A", "B"], help="an IEEE 1547 category, for PV")
    add("--volt-watt", action="store_true", default=None, help="the IEEE 1547 curve, for PV")
    add("--output", type=_output, help="a share of the rating, or an input's key (default: 1)")
    add("--customers", type=names, metavar="A,B*", help="loads to choose from (default: all)")
    add("--buses", type=names, metavar="A,B*", help="choose from these instead; needs --kw")
    add("--exclude", type=names, metavar="A,B*", help="customers or buses to leave out")

    add = parser.add_argument_group("the study").add_argument
    add("--risk", type=share, metavar="P", help="the accepted risk (default: 0.05)")
    add("--load", type=_range, metavar="LOW,HIGH", help="load levels (default: 0.3,1)")
    add("--placements", type=count, metavar="N", help="default: 1,000")
    add("--levels", type=count, metavar="N", help="of penetration (default: 20)")
    add("--max-penetration", type=share, metavar="P", help="default: where most placements cross")
    add(
        "--extra-levels",
        type=int,
        metavar="N",
        help="below the capacity, for violations that controls undo (default: up to 256)",
    )
    add("--kind", help="what counts: new_or_worsened (the default), new or significant")
    add("--all-levels", action="store_true", default=None, help="go on after a first crossing")

    add = parser.add_argument_group("the map of capacity per bus").add_argument
    add(
        "--map-buses",
        type=names,
        metavar="A,B*",
        help="to solve; '*' for all (default: fewer, the larger the feeder)",
    )
    add("--map-count", type=count, dest="map_buses", metavar="N", help="or this many, spread out")
    add("--no-map", action="store_false", dest="map_buses", default=None, help="skip the map")
    add("--map-samples", type=count, metavar="N", help="operating points per bus (default: 100)")
    add("--map-max-kw", type=float, metavar="KW", help="default: twice the feeder's demand")
    parser.epilog = "Flags take precedence over the [hosting] table of a study file."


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


def run(args: argparse.Namespace) -> int:
    setup = read_setup(args)
    study, options = _study(setup, args.load), _options(setup, args)
    files = (_SUMMARY, _CURVE, _MAP, *(f"{name}.csv" for name in HOSTING_TABLES))
    with job_of(args, f"{setup.name}-hosting", files) as job:
        result, lenient = study.hosting_capacity(**vars(options), **job.options), None
        if options.kind is None and sits_at_a_limit(result):
            again = replace(options, kind="significant", map_buses=False)
            lenient = study.hosting_capacity(**vars(again), **job.options)
        summary = _write_results(result, lenient, job.begin_writing())
    if args.json:
        print(summary)
    else:
        print(wrapped(str(result)))
        if lenient:
            print(wrapped(f"\nWith --kind significant, {headline(lenient)}"))
        solved = sum(result.statuses.values())
        print(f"\n{solved:,} power flows in {duration(result.seconds)}.", end=" ")
        print(f"The tables and figures are in {job.folder}.")
    return 0


def _study(setup: StudyFile, load: tuple[float, float] | None) -> Study:
    """A file's own inputs, or else a range of load levels, at which existing PV stays as it is."""
    study = setup.study
    if not setup.default_inputs and load is not None:
        raise ValueError("The study's own inputs give the load level. Edit them, or drop --load.")
    if not setup.default_inputs or "demand" not in study.variations:
        return study
    low, high = load or LOAD_LEVELS
    demand = vary("load.*", Uniform(low, high) if low < high else low)
    inputs = {key: each for key, each in study.variations.items() if key != "sun"}
    return study.replace(inputs=inputs | {"demand": demand})


def _options(setup: StudyFile, args: argparse.Namespace) -> HostingOptions:
    options, flags = setup.hosting, given_flags(args, _OPTIONS)
    if flags.keys() & {"customers", "buses"}:
        options = replace(options, customers=None, buses=None)
    if "max_penetration" in flags and isinstance(options.levels, list):
        options = replace(options, levels=len(options.levels))
    if (changes := given_flags(args, _DER_FIELDS)) or args.der:
        if options.der is None or args.der not in (None, options.der.kind):
            options = replace(options, der=None, match_load=True)
        table = (options.der or PV(1.0)).to_dict()
        if "kva" in table and "kw" in changes:
            table["kva"] *= changes["kw"] / table["kw"]
        der = DER.from_dict(table | changes | {"kind": args.der or table["kind"]})
        options = replace(options, der=der, match_load=options.match_load and "kw" not in changes)
    return replace(options, **flags, rng=setup.seed)


def _write_results(result: HostingCapacity, lenient: HostingCapacity | None, folder: Path) -> str:
    result.to_csv(folder)
    figures = {_CURVE: result.plot} | ({_MAP: result.plot_map} if len(result.buses()) else {})
    for name, draw in figures.items():
        write_figure(draw(), folder / name)
    more = {"significant_capacity": lenient and CAPACITY.encode(lenient.capacity)}
    return write_summary(folder / _SUMMARY, result.to_dict() | more)
