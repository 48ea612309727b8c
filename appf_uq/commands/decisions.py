"""``appf-uq plans``, ``outages``, ``choose``, ``flexible``, ``feeders`` and ``estimate``."""

import argparse
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from appf_uq.commands import BAD_INPUT, RISK_TOO_HIGH
from appf_uq.commands.added_der import DER_FIELDS, given_plans
from appf_uq.commands.arguments import given_flags, read_setup
from appf_uq.commands.jobs import files_of, job_of
from appf_uq.commands.series import series_options
from appf_uq.grid.adding.der import DER
from appf_uq.study.feeders import run_feeders
from appf_uq.study.findings import FindingsResult
from appf_uq.study.study_file import DEFAULT_SEED

_TABLES = {
    "plans": ("plans", "by_class", "places"),
    "outages": ("outages", "by_class"),
    "choose": ("plans", "by_class", "trials"),
    "flexible": ("curtailment", "limits", "limits_by_hour"),
    "feeders": ("feeders",),
    "estimate": ("times", "voltages", "inputs", "readings", "next_meters"),
}
_OF_A_SERIES = ("uncertainty", "shapes", "profiles", "steps", "step_minutes", "begin")
_FLAGS = ("samples", "scenarios", "elements", "minimise", "risk", "kind", "max_trials")


def run(args: argparse.Namespace) -> int:
    question = args.command
    if question == "feeders":
        flags: dict[str, Any] = {"rng": DEFAULT_SEED if args.seed is None else args.seed}
        flags |= given_flags(args, ("study", "samples", "threads"))
        found = answer(
            args,
            f"{args.folder.resolve().name}-ranking",
            partial(run_feeders, args.folder, **flags),
        )
        return 0 if (found.table()["reason"] == "").any() else BAD_INPUT
    setup = read_setup(args)
    options = setup.decisions.get(question, {}) | given_flags(args, _FLAGS) | {"rng": setup.seed}
    model: Any = setup.study
    if question == "flexible" or getattr(args, "over_time", False):
        setup = replace(setup, series=series_options(setup, args))
        model, usual = setup.time_series(), setup.series and setup.series.scenarios
        options["scenarios"] = options.pop("samples", None) or options.get("scenarios") or usual
    elif question == "plans" and (idle := given_flags(args, _OF_A_SERIES)):
        flag = next(iter(idle)).replace("uncertainty", "no_uncertainty").replace("_", "-")
        raise ValueError(f"--{flag} is for a time series. Add --over-time, or leave it out.")
    if question == "plans":
        options["plans"] = given_plans(setup, args)
    _complete(options, args)

    ask = partial(getattr(model, question), **options)
    found = answer(args, f"{setup.name}-{question}", ask)
    return RISK_TOO_HIGH if getattr(args, "fail", False) and not found.meets else 0


def _complete(options: dict[str, Any], args: argparse.Namespace) -> None:
    if args.command == "plans":
        if not options["plans"]:
            raise ValueError(
                "There is no plan. Add a [plans.NAME] table to a study file, or give one as in "
                "--plan 'banks: edit capacitor.c1 kvar=900'."
            )
    elif args.command == "choose":
        options["settings"] = options.get("settings", {}) | dict(args.set or ())
        if not options["settings"]:
            raise ValueError(
                "There is nothing to choose. Add [choose.settings] to a study file, or give a "
                "setting as in --set regcontrol.reg1:vreg=118:126."
            )
    elif args.command == "flexible":
        if flags := given_flags(args, (*DER_FIELDS, "bus", "customer")):
            table = options["der"].to_dict() if "der" in options else {"kind": "pv"}
            options["der"] = DER.from_dict(table | flags | ({"kind": args.der} if args.der else {}))
        if "der" not in options:
            raise ValueError("Name the plant, as in --bus b12 --kw 500, or in a [flexible] table.")


def answer(args: argparse.Namespace, name: str, ask: Callable[..., FindingsResult]) -> Any:
    """Ask as a job with a folder, and write and print what is found."""
    stored = f"{args.command}.npz"
    with job_of(args, name, files_of(f"{args.command}.json", stored, _TABLES[args.command])) as job:
        found = ask(**job.options)
        job.write(found, stored)
        job.write_summary(found.to_dict())
    job.tell(found.outline)
    return found
