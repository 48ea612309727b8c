"""``appf-uq hosting``: how much DER a feeder takes, what binds, and where there is room."""

import argparse
import math
import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

from appf_uq.commands.arguments import (
    add_study_arguments,
    count,
    drop_if_unused,
    output_folder,
    read_setup,
    to_json,
    wrapped,
)

if TYPE_CHECKING:
    from appf_uq.study.hosting_result import HostingCapacity
    from appf_uq.study.study import Study
    from appf_uq.study.study_file import StudyFile

LOAD_LEVELS = (0.3, 1.0)
"""Of the base case: from a light midday to the peak that circuits are usually saved at."""
_SUMMARY, _CURVE, _MAP = "hosting.json", "risk_curve.png", "map.png"
_OPTIONS = (
    "risk", "placements", "levels", "max_penetration", "customers", "buses", "exclude", "output",
    "kind", "extra_levels", "all_levels", "map_buses", "map_samples", "map_max_kw",
)  # fmt: skip
_DER_FIELDS = ("kw", "power_factor", "volt_var", "volt_watt")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_study_arguments(parser)
    parser.add_argument("--quiet", action="store_true", help="show no progress")

    add = parser.add_argument_group("what is added").add_argument
    add("--der", type=str.lower, choices=["pv", "ev", "wind", "battery"], help="default: pv")
    add("--kw", type=float, help="of a typical unit (default: each customer's own demand)")
    add("--power-factor", type=float, metavar="PF", help="negative absorbs vars (default: 1)")
    add("--volt-var", type=str.upper, choices=["A", "B"], help="an IEEE 1547 category, for PV")
    add("--volt-watt", action="store_true", default=None, help="the IEEE 1547 curve, for PV")
    add("--output", type=_output, help="a share of the rating, or an input's key (default: 1)")
    add("--customers", type=_names, metavar="A,B*", help="loads to choose from (default: all)")
    add("--buses", type=_names, metavar="A,B*", help="choose from these instead; needs --kw")
    add("--exclude", type=_names, metavar="A,B*", help="customers or buses to leave out")

    add = parser.add_argument_group("the study").add_argument
    add("--risk", type=_share, metavar="P", help="the accepted risk (default: 0.05)")
    add("--load", type=_range, metavar="LOW,HIGH", help="load levels (default: 0.3,1)")
    add("--placements", type=count, metavar="N", help="default: 1,000")
    add("--levels", type=count, metavar="N", help="of penetration (default: 20)")
    add("--max-penetration", type=_share, metavar="P", help="default: where most placements cross")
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
        type=_names,
        metavar="A,B*",
        help="to solve; '*' for all (default: fewer, the larger the feeder)",
    )
    add("--map-count", type=count, dest="map_buses", metavar="N", help="or this many, spread out")
    add("--no-map", action="store_false", dest="map_buses", default=None, help="skip the map")
    add("--map-samples", type=count, metavar="N", help="operating points per bus (default: 100)")
    add("--map-max-kw", type=float, metavar="KW", help="default: twice the feeder's demand")
    parser.epilog = "Flags take precedence over the [hosting] table of a study file."


def _names(text: str) -> list[str]:
    return text.replace(",", " ").split()


def _share(text: str) -> float:
    try:
        return float(text[:-1]) / 100 if text.endswith("%") else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a share such as 0.05 or 5%") from None


def _output(text: str) -> float | str:
    try:
        return _share(text)
    except argparse.ArgumentTypeError:
        return text


def _range(text: str) -> tuple[float, float]:
    ends = [_share(end.strip()) for end in re.split("[,:]", text)]
    if len(ends) > 2 or not 0 <= ends[0] <= ends[-1] < math.inf:
        raise argparse.ArgumentTypeError(f"{text!r} is not a level or a range such as 0.3,1")
    return ends[0], ends[-1]


def run(args: argparse.Namespace) -> int:
    from appf_uq.study.hosting_result import TABLE_NAMES
    from appf_uq.study.hosting_table import check_options
    from appf_uq.study.hosting_words import headline, sits_at_a_limit
    from appf_uq.study.progress import duration

    setup = read_setup(args)
    study, options = _study(setup, args.load), _options(setup, args)
    check_options(study, options)
    files = (_SUMMARY, _CURVE, _MAP, *(f"{name}.csv" for name in TABLE_NAMES))
    folder = output_folder(args, f"{setup.name}-hosting", files)
    try:
        options |= {"rng": setup.seed, "progress": not args.quiet}
        result, lenient = study.hosting_capacity(**options), None
        if "kind" not in options and sits_at_a_limit(result):
            options |= {"kind": "significant", "map_buses": False}
            lenient = study.hosting_capacity(**options)
        summary = _write_results(result, lenient, folder)
    finally:
        drop_if_unused(args, folder)
    if args.json:
        print(summary)
    else:
        print(wrapped(str(result)))
        if lenient:
            print(wrapped(f"\nWith --kind significant, {headline(lenient)}"))
        solved = sum(result.statuses.values())
        print(f"\n{solved:,} power flows in {duration(result.seconds)}.", end=" ")
        print(f"The tables and figures are in {folder}.")
    return 0


def _study(setup: "StudyFile", load: tuple[float, float] | None) -> "Study":
    """A file's own inputs, or else a range of load levels, at which existing PV stays as it is."""
    from appf_uq.samplers import Uniform
    from appf_uq.study.uncertainty import vary

    study = setup.study
    if not setup.default_inputs and load is not None:
        raise ValueError("The study's own inputs give the load level. Edit them, or drop --load.")
    if not setup.default_inputs or "demand" not in study.variations:
        return study
    low, high = load or LOAD_LEVELS
    demand = vary("load.*", Uniform(low, high) if low < high else low)
    inputs = {key: each for key, each in study.variations.items() if key != "sun"}
    return study.replace(inputs=inputs | {"demand": demand})


def _options(setup: "StudyFile", args: argparse.Namespace) -> dict[str, Any]:
    from appf_uq.grid.der import DER, PV

    flags = {name: value for name in _OPTIONS if (value := getattr(args, name)) is not None}
    options = dict(setup.hosting)
    for flag, displaced in (("customers", "buses"), ("buses", "customers")):
        if flag in flags:
            options.pop(displaced, None)
    if "max_penetration" in flags and isinstance(options.get("levels"), list):
        options["levels"] = len(options["levels"])

    changes = {name: value for name in _DER_FIELDS if (value := getattr(args, name)) is not None}
    if changes or args.der:
        given = options.get("der")
        if given is None or args.der not in (None, given.kind):
            given, options["match_load"] = None, True
        table = (given or PV(1.0)).to_dict()
        if "kva" in table and "kw" in changes:
            table["kva"] *= changes["kw"] / table["kw"]
        options["der"] = DER.from_dict(table | changes | {"kind": args.der or table["kind"]})
        if "kw" in changes:
            options["match_load"] = False
    return options | flags


def _write_results(
    result: "HostingCapacity", lenient: "HostingCapacity | None", folder: Path
) -> str:
    """The summary comes last, so that its presence means that all files are of one run."""
    from appf_uq.study.files import write_bytes, write_figure

    for name in (_SUMMARY, _MAP):
        (folder / name).unlink(missing_ok=True)
    result.to_csv(folder)
    figures = {_CURVE: result.plot} | ({_MAP: result.plot_map} if len(result.buses()) else {})
    for name, draw in figures.items():
        write_figure(draw(), folder / name)
    more = {"significant_capacity": lenient and vars(lenient.capacity), "folder": str(folder)}
    summary = to_json(result.to_dict() | more)
    write_bytes(folder / _SUMMARY, f"{summary}\n".encode())
    return summary
