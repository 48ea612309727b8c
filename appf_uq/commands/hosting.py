"""``appf-uq hosting``: how much DER a feeder takes, what binds, and where there is room."""

import argparse
from dataclasses import fields, replace
from pathlib import Path

from appf_uq.base.figures import write_figure
from appf_uq.base.words import duration
from appf_uq.commands import GEOJSON
from appf_uq.commands.added_der import DER_FIELDS, study_at_loads
from appf_uq.commands.arguments import given_flags, read_setup
from appf_uq.commands.jobs import job_of
from appf_uq.commands.printing import on_one_screen
from appf_uq.grid.adding.der import DER, PV
from appf_uq.questions.hosting.plan import HostingOptions
from appf_uq.report.geojson import checked_crs
from appf_uq.report.words.hosting import outline
from appf_uq.study.hosting_capacity import HostingCapacity
from appf_uq.study.study_file import StudyFile

_SUMMARY, _CURVE, _MAP = "hosting.json", "risk_curve.png", "map.png"
_REPORT, _RESULT = "report.html", "hosting.npz"
_OPTIONS = [each.name for each in fields(HostingOptions) if each.name != "der"]


def run(args: argparse.Namespace) -> int:
    setup = read_setup(args)
    options = _options(setup, args)
    study = study_at_loads(setup, args.load, options.output)
    crs = args.crs and checked_crs(study.feeder, args.crs)
    if crs and options.map_buses is False:
        raise ValueError("--crs exports the map, which this study leaves out. Drop one of the two.")
    files = (
        _SUMMARY,
        _CURVE,
        _MAP,
        _REPORT,
        _RESULT,
        GEOJSON,
        *(f"{name}.csv" for name in HostingCapacity.TABLES),
    )
    with job_of(args, f"{setup.name}-hosting", files) as job:
        result = study.hosting_capacity(**vars(options), **job.options)
        _write_results(result, job.begin_writing(), crs)
        summary = job.write_summary(result.to_dict())
    closing = (
        f"{sum(result.statuses.values()):,} power flows in {duration(result.seconds)}. "
        f"All details are in {job.folder / _REPORT}."
    )
    print(summary if args.json else f"{on_one_screen(outline(result), closing)}\n{closing}")
    return 0


def _options(setup: StudyFile, args: argparse.Namespace) -> HostingOptions:
    options, flags = setup.hosting, given_flags(args, _OPTIONS)
    if flags.keys() & {"customers", "buses"}:
        options = replace(options, customers=None, buses=None)
    if (changes := given_flags(args, DER_FIELDS)) or args.der:
        if options.der is None or args.der not in (None, options.der.kind):
            options = replace(options, der=None, match_load=True)
        table = (options.der or PV(1.0)).to_dict()
        if "kva" in table and "kw" in changes:
            table["kva"] *= changes["kw"] / table["kw"]
        der = DER.from_dict(table | changes | {"kind": args.der or table["kind"]})
        options = replace(options, der=der, match_load=options.match_load and "kw" not in changes)
    return replace(options, **flags, rng=setup.seed)


def _write_results(result: HostingCapacity, folder: Path, crs: str | None) -> None:
    result.save(folder / _RESULT, overwrite=True)
    result.to_csv(folder, overwrite=True)
    result.report(folder / _REPORT, overwrite=True)
    if crs:
        result.to_geojson(folder / GEOJSON, crs=crs, overwrite=True)
    figures = {_CURVE: result.plot} | ({_MAP: result.plot_map} if len(result.buses()) else {})
    for name, draw in figures.items():
        write_figure(draw(), folder / name)
