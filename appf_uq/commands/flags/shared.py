"""The flags that several sub-commands have."""

import argparse
from collections.abc import Callable
from typing import Any

from appf_uq.commands import GEOJSON
from appf_uq.commands.flags.values import (
    count,
    load_range,
    names,
    output,
    place,
    share,
)


def add_source_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "source",
        nargs="?",
        metavar="FEEDER.dss | study.toml",
        help="an OpenDSS circuit, a MATPOWER or pandapower case (.m, .mat, .json) or a study file "
        "(default: the bundled feeder)",
    )
    add_reading_arguments(parser)


def add_reading_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--head",
        type=names,
        metavar="LINE",
        help="where the feeder begins, or 'source' (default: at its EnergyMeter, or the source)",
    )
    parser.add_argument(
        "--var-limits",
        action=argparse.BooleanOptionalAction,
        help="whether the generators of a MATPOWER or pandapower case keep to their var limits "
        "(default: they do)",
    )


def add_study_arguments(parser: argparse.ArgumentParser) -> None:
    add_source_argument(parser)
    add = parser.add_argument
    add("--controls", type=str.lower, choices=["acting", "frozen"], help="default: acting")
    add(
        "--limits",
        help="ansi-a, ansi-b, ansi-a-by-class, en50160, or LOW,HIGH in pu "
        "(default: case, which is a balanced case's own limits, and else ansi-a)",
    )
    add("--readings", type=place, metavar="FILE", help="condition the inputs on these")
    add_job_arguments(add)


def add_job_arguments(add: Callable[..., Any]) -> None:
    add("--seed", type=int, metavar="S", help="of the random draws (default: 1)")
    add("--threads", type=count, metavar="T", help="default: all cores")
    add("--out", type=place, metavar="DIR", help="for the results (default: a new folder)")
    add("--overwrite", action="store_true", help="replace earlier results in --out")
    add("--scheduler", metavar="ADDRESS", help="run on the Dask cluster at this address")
    add("--quiet", action="store_true", help="show no progress")


def add_crs_argument(add: Callable[..., Any]) -> None:
    add("--crs", metavar="EPSG:N", help=f"of the bus coordinates; writes {GEOJSON}")


def add_der_arguments(add: Callable[..., Any], kw_help: str) -> None:
    add("--der", type=str.lower, choices=["pv", "ev", "wind", "battery"], help="default: pv")
    add("--kw", type=float, help=kw_help)
    add("--power-factor", type=float, metavar="PF", help="negative absorbs vars (default: 1)")
    add("--volt-var", type=str.upper, choices=["A", "B"], help="an IEEE 1547 category, for PV")
    add("--volt-watt", action="store_true", default=None, help="the IEEE 1547 curve, for PV")


def add_judging_arguments(add: Callable[..., Any], kind: str) -> None:
    add("--output", type=output, help="a share of the rating, or an input's key (default: 1)")
    add("--risk", type=share, metavar="P", help="the accepted risk (default: 0.05)")
    add("--load", type=load_range, metavar="LOW,HIGH", help="load levels (default: 0.3,1)")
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


def add_course_arguments(add: Callable[..., Any]) -> None:
    add(
        "--no-uncertainty",
        action="store_false",
        dest="uncertainty",
        default=None,
        help="one scenario, with every input at its mean",
    )
    add("--shapes", type=str.lower, choices=["yearly", "daily", "none"], help="default: yearly")
    add(
        "--profiles",
        action="append",
        metavar="[PATTERN=]FILE",
        help="a CSV or .xlsx file, by its columns' names or for the elements that match",
    )
    add("--steps", type=count, metavar="N", help="default: the length of the shapes")
    add("--step-minutes", type=float, metavar="M", help="default: the shapes' finest step")
    add("--begin", metavar="DATE", help="such as 2025-06-01")
