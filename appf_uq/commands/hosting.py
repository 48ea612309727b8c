"""``appf-uq hosting``: how much DER a feeder takes, what binds, and where there is room."""

import argparse
from dataclasses import fields, replace

from appf_uq.base.figures import write_figure
from appf_uq.base.words import duration
from appf_uq.commands import GEOJSON
from appf_uq.commands.added_der import DER_FIELDS, given_plans, study_at_loads
from appf_uq.commands.arguments import given_flags, read_setup
from appf_uq.commands.jobs import files_of, job_of
from appf_uq.grid.adding.der import DER, PV
from appf_uq.questions.hosting.plan import HostingOptions
from appf_uq.report.geojson import checked_crs
from appf_uq.study.hosting_capacity import HostingCapacity
from appf_uq.study.study_file import StudyFile

_RESULT, _CURVE, _MAP = "hosting.npz", "risk_curve.png", "map.png"
_OPTIONS = [each.name for each in fields(HostingOptions) if each.name != "der"]


def run(args: argparse.Namespace) -> int:
    setup = read_setup(args)
    options = _options(setup, args)
    study = study_at_loads(setup, args.load, options.output)
    crs = args.crs and checked_crs(study.feeder, args.crs)
    if crs and options.map_buses is False:
        raise ValueError("--crs exports the map, which this study leaves out. Drop one of the two.")
    files = files_of("hosting.json", _RESULT, HostingCapacity.TABLES, _CURVE, _MAP, GEOJSON)
    with job_of(args, f"{setup.name}-hosting", files) as job:
        result = study.hosting_capacity(**vars(options), **job.options)
        folder = job.write(result, _RESULT)
        if crs:
            result.to_geojson(folder / GEOJSON, crs=crs, overwrite=True)
        write_figure(result.plot(), folder / _CURVE)
        if len(result.buses()):
            write_figure(result.plot_map(), folder / _MAP)
        job.write_summary(result.to_dict())
    effort = f"{sum(result.statuses.values()):,} power flows in {duration(result.seconds)}."
    job.tell(result.outline, effort=effort)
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
    return replace(options, **flags, plans=given_plans(setup, args), rng=setup.seed)
