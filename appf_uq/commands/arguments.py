"""From the flags that the sub-commands share to the study that they name."""

import argparse
import re
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

from appf_uq.base.arguments import checked_seed
from appf_uq.base.files import refuse_existing, refuse_input
from appf_uq.commands import RISK_TOO_HIGH
from appf_uq.commands.flags.values import place
from appf_uq.formats.circuit_file import read, refuse_var_limits
from appf_uq.grid.feeder import Feeder
from appf_uq.model.limits import as_limits
from appf_uq.model.unserved import total_demand_kw
from appf_uq.opendss import example_feeder
from appf_uq.questions.risk.plan import RunOptions
from appf_uq.study.stored import load_result
from appf_uq.study.study_file import StudyFile, default_study, read_study


def given(**flags: Any) -> dict[str, Any]:
    return {name: value for name, value in flags.items() if value is not None}


def given_flags(args: argparse.Namespace, names: Iterable[str]) -> dict[str, Any]:
    return given(**{name: getattr(args, name, None) for name in names})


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
    changes = given(threads=args.threads, controls=args.controls, limits=limits)
    if changes := changes | given(readings=args.readings):
        setup = replace(setup, study=setup.study.replace(**changes))
    return replace(setup, run_options=replace(setup.run_options, **given(rng=seed)))


def _voltage_band(text: str) -> dict[str, Any]:
    pair = re.fullmatch(r"\s*(\d*\.?\d+)\s*[,:-]\s*(\d*\.?\d+)\s*", text)
    limits = as_limits([float(number) for number in pair.groups()] if pair else text)
    return limits.voltages
