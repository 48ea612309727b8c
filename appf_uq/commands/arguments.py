"""The arguments that the sub-commands share, and the study that they name."""

import argparse
import math
import os
import re
from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

from appf_uq.base.arguments import checked_seed
from appf_uq.base.files import refuse_existing, refuse_input
from appf_uq.commands import RISK_TOO_HIGH
from appf_uq.formats.circuit_file import read, refuse_var_limits
from appf_uq.grid.feeder import Feeder
from appf_uq.model.limits import as_limits
from appf_uq.model.unserved import total_demand_kw
from appf_uq.opendss import example_feeder
from appf_uq.questions.risk.plan import RunOptions
from appf_uq.study.stored import load_result
from appf_uq.study.study_file import StudyFile, default_study, read_study

GEOJSON = "map.geojson"


def count(text: str) -> int:
    """A whole number, also as 1e6 or 100,000."""
    plain = text.replace(",", "") if re.fullmatch(r"\d{1,3}(,\d{3})+", text) else text
    try:
        number = float(plain)
    except ValueError:
        number = math.nan
    if not (number >= 1 and number.is_integer()):
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from 1 up")
    if number > 2**53:
        raise argparse.ArgumentTypeError(f"{text!r} is too large")
    return int(number)


def share(text: str) -> float:
    try:
        return float(text[:-1]) / 100 if text.endswith("%") else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a share such as 0.05 or 5%") from None


def probability(text: str) -> float:
    if not 0 <= (value := share(text)) <= 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a probability such as 0.05")
    return value


def names(text: str) -> list[str]:
    return text.replace(",", " ").split()


def place(text: str) -> Path:
    """A leading ~ is a home folder if there is such a one, and else part of the name."""
    return Path(os.path.expanduser(text))


def given(**flags: Any) -> dict[str, Any]:
    return {name: value for name, value in flags.items() if value is not None}


def given_flags(args: argparse.Namespace, names: Iterable[str]) -> dict[str, Any]:
    return given(**{name: getattr(args, name, None) for name in names})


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
    add("--seed", type=int, metavar="S", help="of the random draws (default: 1)")
    add("--threads", type=count, metavar="T", help="default: all cores")
    add("--controls", type=str.lower, choices=["acting", "frozen"], help="default: acting")
    add(
        "--limits",
        help="ansi-a, ansi-b, ansi-a-by-class, en50160, or LOW,HIGH in pu "
        "(default: case, which is a balanced case's own limits, and else ansi-a)",
    )
    add("--out", type=place, metavar="DIR", help="for the results (default: a new folder)")
    add("--overwrite", action="store_true", help="replace earlier results in --out")
    add("--scheduler", metavar="ADDRESS", help="run on the Dask cluster at this address")
    add("--quiet", action="store_true", help="show no progress")


def add_crs_argument(add: Callable[..., Any]) -> None:
    add("--crs", metavar="EPSG:N", help=f"of the bus coordinates; writes {GEOJSON}")


def exit_code(result: Any, fail_above: float | None) -> int:
    """Load that is cut off breaks no limit, but must not pass for that."""
    unserved = result.unserved_kw / (total_demand_kw(result.feeder) or 1.0)
    too_high = fail_above is not None and max(result.risk().probability, unserved) > fail_above
    return RISK_TOO_HIGH if too_high else 0


def refuse_existing_out(path: Path, args: argparse.Namespace) -> None:
    refuse_input(path, "Name another file with --out.")
    refuse_existing(path, args.overwrite, "Name another with --out, or add --overwrite.")


def read_source(source: str | None, args: argparse.Namespace) -> StudyFile:
    """With the flags of ``add_reading_arguments``."""
    if source is None or not source.lower().endswith((".toml", ".toml.txt", ".nc")):
        return default_study(read_feeder(source, args))
    path = place(source)
    if not source.lower().endswith(".nc"):
        given_path = path.absolute() if source.startswith("~") else source
        return read_study(given_path, var_limits=args.var_limits, head=args.head)
    refuse_var_limits(source, args.var_limits)
    if args.head:
        raise ValueError(f"{source} is repeated with the head that it had. Leave out --head.")
    result = load_result(path)
    return StudyFile(result.feeder.name, result.study, RunOptions(**result.run_options))


def read_feeder(source: str | None, args: argparse.Namespace) -> Feeder:
    if source is not None:
        return read(source, var_limits=args.var_limits, head=args.head)
    refuse_var_limits("The bundled feeder", args.var_limits)
    return example_feeder().with_head(args.head) if args.head else example_feeder()


def read_setup(args: argparse.Namespace) -> StudyFile:
    """The study of ``add_study_arguments``. Flags take precedence over its file."""
    seed = None if args.seed is None else checked_seed(args.seed)
    band = None if args.limits is None else _voltage_band(args.limits)
    setup = read_source(args.source, args)
    limits = band and replace(setup.study.limits, **band)
    if changes := given(threads=args.threads, controls=args.controls, limits=limits):
        setup = replace(setup, study=setup.study.replace(**changes))
    return replace(setup, run_options=replace(setup.run_options, **given(rng=seed)))


def _voltage_band(text: str) -> dict[str, Any]:
    pair = re.fullmatch(r"\s*(\d*\.?\d+)\s*[,:-]\s*(\d*\.?\d+)\s*", text)
    limits = as_limits([float(number) for number in pair.groups()] if pair else text)
    return limits.voltages
