"""``appf-uq series``: scenarios of a feeder over time, with their tables and report."""

import argparse
import sys
from dataclasses import replace
from pathlib import Path
from typing import Any

from appf_uq.base.arguments import choice
from appf_uq.base.progress import tell
from appf_uq.base.result import write_csv
from appf_uq.base.words import counted, duration
from appf_uq.commands import FAILED
from appf_uq.commands.arguments import exit_code, given_flags, read_setup, refuse_existing_out
from appf_uq.commands.flags.values import names, place
from appf_uq.commands.jobs import files_of, job_of
from appf_uq.commands.printing import introduction, to_json, wrapped
from appf_uq.formats.circuit_file import keeps_var_limits, read
from appf_uq.questions.series.profiles import Profiles, example_profiles
from appf_uq.questions.series.record import draws_of
from appf_uq.questions.series.scoring import METRICS
from appf_uq.study.study_file import StudyFile
from appf_uq.study.study_file_series import SeriesOptions
from appf_uq.study.time_series import SeriesResult, TimeSeries

_RESULT = "series.npz"


def run(args: argparse.Namespace) -> int:
    setup = read_setup(args)
    setup = replace(setup, series=series_options(setup, args))
    options, series = setup.series or SeriesOptions(), setup.time_series()
    if args.export:
        return _export(series, setup, args)
    metrics = [choice("--causes", name, METRICS) for name in options.causes or ()]
    if metrics and not series.input_names:
        raise ValueError("Nothing is uncertain, so there are no causes. Leave them out.")
    feeder = setup.study.feeder  # The other case is compared on the same terms.
    var_limits = (
        False if feeder.has_generation and not keeps_var_limits(feeder) else args.var_limits
    )
    other = (
        read(options.against, var_limits=var_limits, head=args.head) if options.against else None
    )
    files = files_of("series.json", _RESULT, [*SeriesResult.TABLES, "comparison", "causes"])
    opening = introduction(series.snapshot, series.groups, is_default=setup.default_inputs)
    with job_of(args, f"{setup.name}-series", files) as job:
        if not args.json:
            tell(wrapped(opening), stream=sys.stdout)
        result = series.run(options.scenarios, rng=setup.seed, **job.options)
        more = dict[str, Any]()
        if other or options.without:
            more["comparison"] = result.compare(other, without=options.without, **job.options)
        if metrics:
            more["causes"] = series.sensitivity(output=metrics, rng=setup.seed)
        folder, content = job.write(result, _RESULT, **more), result.to_dict()
        for name, found in more.items():
            table = found if name == "comparison" else _indices(found)
            write_csv(table, folder / f"{name}.csv")
            content[name] = table.reset_index().to_dict("records")
        job.write_summary(content)
    effort = (
        f"{counted(result.samples * series.steps, 'step')} in {duration(result.record.seconds)}."
    )
    job.tell(lambda: result.answer(**more), opening, effort)
    if result.failed_steps == result.samples * series.steps:
        tell("appf-uq: No step has a solution. Check the sizes of the profiles and the inputs.")
        return FAILED
    return exit_code(result, args.fail_above)


def _indices(found: Any) -> Any:
    low, high = found.interval()
    table = found.total.stack().to_frame("total")
    return table.assign(ci_low=low.stack(), ci_high=high.stack(), first=found.first.stack())


def series_options(setup: StudyFile, args: argparse.Namespace) -> SeriesOptions:
    options = setup.series or SeriesOptions()
    arguments = options.arguments | given_flags(
        args, ("shapes", "steps", "step_minutes", "begin", "rules")
    )
    if arguments.get("shapes") == "none":
        arguments["shapes"] = None
    tables = dict(arguments.get("profiles") or {})
    if args.source is None:  # The bundled feeder has no shapes.
        tables = {"load.*": example_profiles()["demand"], "pvsystem.*": example_profiles()["sun"]}
    for text in getattr(args, "profiles", None) or ():
        pattern, _, path = ("", "", text) if place(text).exists() else text.rpartition("=")
        tables[tuple(names(pattern)) or None] = Profiles(place(path))
    flags = given_flags(args, ("scenarios", "uncertainty", "against", "without", "causes"))
    return replace(options, arguments=arguments | {"profiles": tables}, **flags)


def _export(series: TimeSeries, setup: StudyFile, args: argparse.Namespace) -> int:
    scenario, step = args.export
    path = args.out or Path(f"scenario-{scenario}-step-{step}.dss")
    refuse_existing_out(path, args)
    x = draws_of(series, series.plan(scenario + 1, "srs", setup.seed), scenario)
    series.export(path, step, x, overwrite=True)
    words = f"Wrote {series.clock.time_name(step)} of scenario {scenario} to {path}."
    print(to_json({"file": str(path), "scenario": scenario, "step": step}) if args.json else words)
    return 0
