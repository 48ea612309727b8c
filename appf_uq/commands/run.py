"""``appf-uq run``: from a feeder or a study file to a summary, tables and a report."""

import argparse
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from appf_uq.cli import FAILED, RISK_TOO_HIGH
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
    from appf_uq.commands.analyses import Analyses
    from appf_uq.study.plan import Plan
    from appf_uq.study.result import Result
    from appf_uq.study.study_file import StudyFile

SUMMARY_VERSION = 1
CHECKPOINT = "checkpoint.npz"
_FILES = ("summary.json", "report.html", "envelope.png", "result.nc")
_OPTIONAL_FILES = ("sensitivity.csv", "surrogate.npz", "surrogate_error.csv", "cross_check.csv")
_PLACES_LISTED = 10


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--samples", type=count, metavar="N", help="default: 10,000")
    add_study_arguments(parser)
    samplers = ["lhs", "srs", "sobol", "importance"]
    add("--sampler", type=str.lower, choices=samplers, help="default: lhs")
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
    add("--scheduler", metavar="ADDRESS", help="run on the Dask cluster at this address")
    add("--fail-above", type=_share, metavar="P", help="exit with 3 if the risk is over P")
    add("--quiet", action="store_true", help="show no progress")
    parser.epilog = (
        "A stopped run resumes when the same command is given again. "
        "A result.nc in place of the feeder repeats that run."
    )


def _share(text: str) -> float:
    try:
        if 0 <= float(text) <= 1:
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a probability such as 0.05")


def run(args: argparse.Namespace) -> int:
    from appf_uq.commands.analyses import Analyses
    from appf_uq.study.assumptions import counted
    from appf_uq.study.explanation import explain
    from appf_uq.study.files import drafts_in
    from appf_uq.study.plan import Plan
    from appf_uq.study.progress import duration
    from appf_uq.study.rare_events import plan_run

    goals = {"relative": args.precision, "absolute": args.absolute_precision}
    precision = None if set(goals.values()) == {None} else goals
    flags = {"samples": args.samples, "sampler": args.sampler, "precision": precision}
    Plan.of(args.samples, "lhs", 0, precision)  # refused before a large feeder is read
    setup = read_setup(args)
    if args.surrogate and setup.surrogate is None:
        setup = replace(setup, surrogate={})
    options = setup.run_options | {name: at for name, at in flags.items() if at is not None}
    with _cluster(args.scheduler) as client:
        plan = plan_run(setup.study, **options)
        options["sampler"] = plan.sampler
        folder = _results_folder(args, setup, plan)
        if not args.json:
            print(wrapped(_introduction(setup, args.source)), flush=True)
        try:
            result = setup.study.run(
                **options, checkpoint=folder / CHECKPOINT, client=client, progress=not args.quiet
            )
            explanation = explain(result, causes=setup.causes, starts=setup.compare_starts)
            analyses = Analyses.of(setup) if result.failed_count < result.samples else Analyses()
            if analyses.error:
                explanation = replace(explanation, notes=(*explanation.notes, analyses.error))
            result = result.with_explanation(explanation)
            summary = _write_results(result, analyses, folder)
        except KeyboardInterrupt:
            if (folder / CHECKPOINT).exists():
                raise KeyboardInterrupt("Give the same command again to resume.") from None
            raise
        finally:
            drop_if_unused(args, folder)
    for leftover in (folder / CHECKPOINT, *drafts_in(folder)):
        leftover.unlink(missing_ok=True)
    if args.json:
        print(summary)
    else:
        print(wrapped(f"\n{result.answer()}"))
        if sentences := analyses.sentences():
            print(wrapped("\n  ".join(["\nNode voltages:", *sentences])))
        print(
            f"\n{counted(result.samples, 'sample')} in {duration(result.record.seconds)}.", end=" "
        )
        print(f"The report is {folder / 'report.html'}, with the tables beside it.")
    if result.failed_count == result.samples:
        print("appf-uq: No sample has a solution. Check the inputs' sizes.", file=sys.stderr)
        return FAILED
    if analyses.error:
        print(f"appf-uq: {analyses.error}", file=sys.stderr)
        return FAILED
    too_high = args.fail_above is not None and result.risk().probability > args.fail_above
    return RISK_TOO_HIGH if too_high else 0


def _results_folder(args: argparse.Namespace, setup: "StudyFile", plan: "Plan") -> Path:
    from appf_uq.study.checkpoints import stored_fingerprint
    from appf_uq.study.labelled import TABLE_NAMES
    from appf_uq.study.recipe import fingerprint

    this_run = fingerprint(setup.study, plan)

    def resumable(folder: Path) -> bool:
        return stored_fingerprint(folder / CHECKPOINT) == this_run

    names = (*_FILES, *(f"{name}.csv" for name in TABLE_NAMES), *_OPTIONAL_FILES, CHECKPOINT)
    folder = output_folder(args, f"{setup.name}-results", names, resumable=resumable)
    if not resumable(folder):
        (folder / CHECKPOINT).unlink(missing_ok=True)
    return folder


@contextmanager
def _cluster(address: str | None) -> Iterator[Any]:
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise ValueError(
            '--scheduler needs Dask. In the source folder of appf-uq: pip install ".[dask]"'
        ) from None
    try:
        client = Client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ValueError(f"No Dask scheduler answers at {address}: {error}") from None
    with client:
        if not client.nthreads():
            print(f"Waiting for workers to join {address}.", file=sys.stderr)
        yield client


def _introduction(setup: "StudyFile", source: str | None) -> str:
    from appf_uq.study.assumptions import controls_words, feeder_words, input_words

    study = setup.study
    lines = [f"Feeder {feeder_words(study.feeder)}"]
    lines += [f"  {note}" for note in study.feeder.notes]
    if source is None and Path("study.toml").exists():
        lines += ["  This is the bundled example. For your own: appf-uq run study.toml"]
    default = " (the default; 'appf-uq init' writes it to a file to edit)" * setup.default_inputs
    lines += [f"Uncertainty{default}:"]
    lines += [f"  {key}: {input_words(study, key)}" for key in study.groups]
    return "\n".join([*lines, f"Violation: {study.limits}.", f"Controls: {controls_words(study)}"])


def _write_results(result: "Result", analyses: "Analyses", folder: Path) -> str:
    """summary.json comes last, so that its presence means that all files are of one run."""
    from appf_uq.report import voltage_envelope, write_report
    from appf_uq.study.files import write_bytes, write_figure

    for name in ("summary.json", *_OPTIONAL_FILES):
        (folder / name).unlink(missing_ok=True)
    result.save(folder / "result.nc", overwrite=True)
    result.to_csv(folder)
    analyses.write(folder)
    write_report(
        result,
        folder / "report.html",
        surrogate=analyses.surrogate,
        sensitivity=analyses.sensitivity,
        cross_check=analyses.cross_check,
    )
    write_figure(voltage_envelope(result), folder / "envelope.png")
    summary = to_json(_summary(result) | analyses.summary() | {"folder": str(folder)})
    write_bytes(folder / "summary.json", f"{summary}\n".encode())
    return summary


def _summary(result: "Result") -> dict[str, Any]:
    from appf_uq.study.tables import risk_columns

    causes, starts = result.explanation().causes, result.explanation().start_dependence
    moves = result.would_move()
    places = result.violations(details=True).head(_PLACES_LISTED)
    return {
        "format": "appf-uq summary",
        "version": SUMMARY_VERSION,
        "feeder": result.feeder.name,
        "samples": result.samples,
        "failed": result.failed_count,
        "statuses": result.statuses,
        "seed": result.seed,
        "sampler": result.record.sampler,
        "controls": result.study.controls,
        "limits": vars(result.limits),
        "seconds": round(result.record.seconds, 3),
        "risk": risk_columns(result.risk()),
        "risks": result.risks().reset_index().to_dict("records"),
        "worst_places": places.reset_index().to_dict("records"),
        "totals": result.statistics("totals").to_dict("index"),
        "reverse_flow": risk_columns(result.reverse_flow()),
        "would_move": moves and risk_columns(moves),
        "causes": causes and causes.by_limit.to_dict("index"),
        "start_dependence": None if starts is None else starts.to_dict("index"),
        "answer": vars(result.answer()),
        "assumptions": result.assumptions(),
        "versions": result.record.versions,
    }
