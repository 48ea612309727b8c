"""For each sub-command, a function of its name that adds its flags."""

import argparse
from collections.abc import Callable
from typing import Any

from appf_uq.commands.flags.shared import (
    add_course_arguments,
    add_crs_argument,
    add_der_arguments,
    add_job_arguments,
    add_judging_arguments,
    add_reading_arguments,
    add_source_argument,
    add_study_arguments,
)
from appf_uq.commands.flags.values import (
    count,
    named_plan,
    names,
    place,
    probability,
    scenario_step,
    setting,
    share,
)

SAMPLERS = ("lhs", "srs", "sobol", "lss", "importance")
COMPARED = (
    "lhs",
    "srs",
    "sobol",
    "lss",
    "importance",
    "subset",
    "point-estimate",
    "point-estimate-2m",
    "cumulants",
    "control-variates",
    "chaos",
    "collocation",
    "low-rank",
)


def run(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--samples", type=count, metavar="N", help="default: 10,000")
    add_study_arguments(parser)
    add("--sampler", type=str.lower, choices=SAMPLERS, help="default: lhs")
    add(
        "--surrogate",
        action="store_true",
        help="also fit a polynomial chaos expansion, with Sobol indices cross-checked by SALib",
    )
    add(
        "--precision",
        type=float,
        metavar="P",
        help="stop once the risk is known to this share of itself",
    )
    add("--absolute-precision", type=float, metavar="P", help="stop once it is known to within P")
    add(
        "--fail-above",
        type=share,
        metavar="P",
        help="exit with 3 if the risk, or the share of load that is unserved, is over P",
    )
    add_crs_argument(add)
    parser.epilog = (
        "A stopped run resumes when the same command is given again. "
        "A result.nc in place of the feeder repeats that run."
    )


def init(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "feeder",
        nargs="?",
        metavar="FEEDER.dss",
        help="or a .m, .mat or .json case (default: the bundled feeder)",
    )
    add_reading_arguments(parser)
    add("--out", type=place, default="study.toml", metavar="FILE", help="default: study.toml")


def check(parser: argparse.ArgumentParser) -> None:
    add_source_argument(parser)
    parser.epilog = "Without a file it checks ./study.toml, if there is one."


def compare(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--samples", type=count, metavar="N", help="of the largest run (default: 4,096)")
    add_study_arguments(parser)
    add("--repeats", type=count, metavar="R", help="runs of each method and size (default: 20)")
    add("--output", help="lowest (the default) or highest voltage, a node, or a total: loss_kw")
    add("--level", type=float, help="of the quantile and the tail (default: 0.01 or 0.99)")
    add(
        "--samplers",
        type=lambda text: text.lower().replace(",", " ").split(),
        metavar="A,B",
        help=f"all, or some of {', '.join(COMPARED)} (default: srs,lhs,sobol,importance)",
    )


def hosting(parser: argparse.ArgumentParser) -> None:
    add_study_arguments(parser)

    add = parser.add_argument_group("what is added").add_argument
    add_der_arguments(add, "of a typical unit (default: each customer's own demand)")
    add(
        "--customers",
        type=names,
        metavar="A,B*",
        help="loads to choose from (default: the feeder's)",
    )
    add("--buses", type=names, metavar="A,B*", help="choose from these instead; needs --kw")
    add("--exclude", type=names, metavar="A,B*", help="customers or buses to leave out")

    add = parser.add_argument_group("the study").add_argument
    add_judging_arguments(add, "significant")
    add("--placements", type=count, metavar="N", help="default: 1,000")
    add("--max-penetration", type=share, metavar="P", help="the most that is tried")
    add("--fixes", type=int, metavar="N", help="to apply (default: 4 if there is no headroom)")
    _add_plan_argument(add, "find the capacity under this plan too, beside the file's")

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
    add_crs_argument(add)
    parser.epilog = "Flags take precedence over the [hosting] table of a study file."


def _add_plan_argument(add: Callable[..., Any], words: str) -> None:
    metavar = "'NAME: COMMAND; SETTING=VALUE'"
    add("--plan", type=named_plan, action="append", metavar=metavar, help=words)


def _add_plant_arguments(add: Callable[..., Any]) -> None:
    add("--bus", help="such as b12, or b12.1 for one phase")
    add("--customer", metavar="LOAD", help="or behind this load's meter")
    add_der_arguments(add, "its size; --der ev stands for any load")


def connect(parser: argparse.ArgumentParser) -> None:
    add_study_arguments(parser)

    add = parser.add_argument_group("the request").add_argument
    _add_plant_arguments(add)
    add("--kva", type=float, help="of its inverter")
    add("--queue", type=place, metavar="FILE", help="or a CSV or .xlsx file of requests, in order")

    add = parser.add_argument_group("the study").add_argument
    add_judging_arguments(add, "new_or_worsened")
    add("--samples", type=count, metavar="N", help="default: 1,000")
    add("--no-remedies", action="store_false", dest="remedies", default=None, help="try none")
    _add_plan_argument(add, "try this plan as a remedy, beside the file's")
    add("--fail", action="store_true", help="exit with 3 unless every request passes")
    parser.epilog = "Flags take precedence over the [connect] table of a study file."


def series(parser: argparse.ArgumentParser) -> None:
    add_study_arguments(parser)
    add = parser.add_argument_group("the series").add_argument
    add("--scenarios", type=count, metavar="N", help="default: 100")
    add_course_arguments(add)
    add("--rules", type=names, metavar="A,B", help="limits (the default), en50160 or disco")
    add = parser.add_argument_group("further answers").add_argument
    add("--without", type=names, metavar="A,B*", help="compare with the feeder without these")
    add("--against", type=place, metavar="OTHER.dss", help="compare with another circuit")
    add("--causes", type=names, metavar="METRIC", help="find which input drives these")
    add(
        "--export",
        type=scenario_step,
        metavar="SCENARIO:STEP",
        help="only write that step for OpenDSS",
    )
    add("--fail-above", type=probability, metavar="P", help="as for run: exit with 3 past P")
    parser.epilog = (
        "Flags take precedence over the [series] table of a study file. A stopped run resumes when "
        "the same command is given again."
    )


def export(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("result", type=place, metavar="DIR | result.nc", help="what 'appf-uq run' wrote")
    add(
        "--sample",
        default="worst",
        help="a number from 0; worst (the default); or the worst for one limit: undervoltage, "
        "overvoltage, thermal or unbalance",
    )
    add("--out", type=place, metavar="FILE", help="default: sample-N.dss")
    add("--overwrite", action="store_true", help="replace that file if it exists")


def plans(parser: argparse.ArgumentParser) -> None:
    add_study_arguments(parser)
    add = parser.add_argument_group("the plans").add_argument
    _add_plan_argument(add, "beside the file's")
    add("--samples", type=count, metavar="N", help="default: 2,000, or 100 scenarios over time")
    add("--over-time", action="store_true", help="compare them in the time series")
    add_course_arguments(parser.add_argument_group("with --over-time").add_argument)
    parser.epilog = "A study file names its plans in [plans.NAME] tables."


def outages(parser: argparse.ArgumentParser) -> None:
    add_study_arguments(parser)
    add = parser.add_argument_group("the outages").add_argument
    add("--elements", type=names, metavar="A,B*", help="default: primary, which is its lines")
    add("--samples", type=count, metavar="N", help="for each (default: 200)")
    parser.epilog = "Flags take precedence over the [outages] table of a study file."


def choose(parser: argparse.ArgumentParser) -> None:
    add_study_arguments(parser)
    add = parser.add_argument_group("the choice").add_argument
    add(
        "--set",
        type=setting,
        action="append",
        metavar="NAME=LOW:HIGH|A,B",
        help="as in regcontrol.reg1:vreg=118:126",
    )
    add(
        "--minimise",
        "--minimize",
        help="loss_kw (the default), curtailed_kw or a setting; =-NAME maximises",
    )
    add("--risk", type=share, metavar="P", help="the bound (default: 0.05)")
    add("--kind", help="what counts: any (the default) or new_or_worsened")
    add("--samples", type=count, metavar="N", help="for each trial (default: 2,000)")
    add("--max-trials", type=count, metavar="N", help="default: 20, and 30 for each setting")
    add("--fail", action="store_true", help="exit with 3 unless the bound is met")
    parser.epilog = "Flags take precedence over the [choose] table of a study file."


def flexible(parser: argparse.ArgumentParser) -> None:
    add_study_arguments(parser)
    add = parser.add_argument_group("the plant").add_argument
    _add_plant_arguments(add)
    add("--risk", type=share, metavar="P", help="that a limit is too high (default: 0.05)")
    add = parser.add_argument_group("the series").add_argument
    add("--scenarios", type=count, metavar="N", help="default: 20")
    add_course_arguments(add)
    parser.epilog = "Flags take precedence over the [flexible] and [series] tables of a study file."


def feeders(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("folder", type=place, metavar="FOLDER", help="with feeders at any depth")
    add("--study", type=place, metavar="FILE", help="a study file to apply to each")
    add("--samples", type=count, metavar="N", help="for each (default: 2,000, or the study's)")
    add_job_arguments(add)


def estimate(parser: argparse.ArgumentParser) -> None:
    add_study_arguments(parser)
    parser.add_argument("--samples", type=count, metavar="N", help="each time (default: 1,000)")
    parser.epilog = "Readings have the columns place, quantity, value and std, and may have time."
