"""``appf-uq run``: from a feeder or a study file to a summary, tables and a report."""

import argparse
import sys
from dataclasses import replace
from pathlib import Path

from appf_uq.base.arguments import fraction
from appf_uq.base.figures import write_figure
from appf_uq.base.progress import tell
from appf_uq.base.words import counted, duration
from appf_uq.commands import FAILED, GEOJSON
from appf_uq.commands.arguments import exit_code, given, read_setup
from appf_uq.commands.extra_analyses import Analyses
from appf_uq.commands.jobs import files_of, job_of
from appf_uq.commands.printing import introduction, wrapped
from appf_uq.questions.causes.explanation import explain
from appf_uq.questions.risk.plan import Plan, RunOptions
from appf_uq.report import voltage_envelope
from appf_uq.report.geojson import checked_crs
from appf_uq.samplers import Precision
from appf_uq.study.result import Result
from appf_uq.study.study_file import SurrogateOptions

_RESULT = "result.nc"
_TABLES = (*Result.TABLES, "sensitivity", "output_sensitivity", "surrogate_error", "cross_check")
_FILES = files_of(
    "summary.json", _RESULT, _TABLES, "envelope.png", "surrogate.npz", "readings.html", GEOJSON
)


def run(args: argparse.Namespace) -> int:
    if not 0 <= (args.fail_above or 0) <= 1:
        raise ValueError(f"--fail-above {args.fail_above:g} is not a probability such as 0.05.")
    goals = given(relative=args.precision, absolute=args.absolute_precision)
    goals = {name: fraction("A precision", goal) for name, goal in goals.items()}
    precision = Precision(**goals) if goals else None
    Plan.of(RunOptions(args.samples))  # refused before a large feeder is read
    setup = read_setup(args)
    crs = args.crs and checked_crs(setup.study.feeder, args.crs)
    if args.surrogate and setup.surrogate is None:
        setup = replace(setup, surrogate=SurrogateOptions())
    flags = given(samples=args.samples, sampler=args.sampler, precision=precision)
    opening = introduction(setup.study, setup.study.groups, is_default=setup.default_inputs)
    if args.source is None and Path("study.toml").exists():
        opening += "\nThis is the bundled example. For your own: appf-uq run study.toml"
    with job_of(args, f"{setup.name}-results", _FILES) as job:
        if not args.json:
            tell(wrapped(opening), stream=sys.stdout)
        result = setup.run(**flags, **job.options)
        explanation = explain(result, causes=setup.causes, starts=setup.compare_starts)
        analyses = Analyses.of(setup) if result.failed_count < result.samples else Analyses()
        if analyses.error:
            explanation = replace(explanation, notes=(*explanation.notes, analyses.error))
        estimate = None if setup.study.readings is None else setup.study.estimate(rng=setup.seed)
        if estimate:
            note = "readings.html has the spreads before and after the readings."
            explanation = replace(explanation, notes=(*explanation.notes, note))
        result = result.with_explanation(explanation)
        folder = job.write(result, _RESULT, **analyses.for_the_page)
        analyses.write(folder)
        write_figure(voltage_envelope(result), folder / "envelope.png")
        if estimate:
            estimate.report(folder / "readings.html", overwrite=True)
        if crs:
            result.to_geojson(folder / GEOJSON, crs=crs, overwrite=True)
        first = {"cross_check_failure": analyses.disagreement}
        job.write_summary(first | result.to_dict() | analyses.summary())
    if analyses.disagreement:
        tell(wrapped(f"\n{analyses.disagreement}"), stream=sys.stderr if args.json else sys.stdout)
    effort = f"{counted(result.samples, 'sample')} in {duration(result.record.seconds)}."
    job.tell(lambda: analyses.added_to(result.answer()), opening, effort)
    if result.failed_count == result.samples:
        tell("appf-uq: No sample has a solution. Check the inputs' sizes.")
        return FAILED
    if analyses.error:
        tell(f"appf-uq: {analyses.error}")
        return FAILED
    if analyses.disagreement:
        tell(
            f"appf-uq: The surrogate failed its cross-check; see {job.folder / 'cross_check.csv'}."
        )
        return FAILED
    return exit_code(result, args.fail_above)
