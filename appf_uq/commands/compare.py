"""``appf-uq compare``: which sampling strategy gives the least error for the same cost."""

import argparse

from appf_uq.base.files import write_figure
from appf_uq.commands.arguments import add_study_arguments, count, given_flags, read_setup
from appf_uq.commands.jobs import job_of
from appf_uq.commands.printing import to_json, wrapped
from appf_uq.formats.csv_tables import write_csv

_FILES = ("comparison.csv", "comparison.png")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--samples", type=count, metavar="N", help="of the largest run (default: 4,096)")
    add_study_arguments(parser)
    add("--repeats", type=count, metavar="R", help="runs of each strategy and size (default: 20)")
    add("--output", help="lowest (the default) or highest voltage, a node, or a total: loss_kw")
    add("--level", type=float, help="of the quantile and the tail (default: 0.01 or 0.99)")
    add(
        "--samplers",
        type=lambda text: text.lower().replace(",", " ").split(),
        metavar="A,B",
        help="of srs, lhs, sobol and importance (default: all)",
    )


def run(args: argparse.Namespace) -> int:
    setup = read_setup(args)
    names = "samples", "repeats", "samplers", "output", "level"
    options = given_flags(args, names)
    with job_of(args, f"{setup.name}-comparison", _FILES) as job:
        comparison = setup.study.compare(**options, rng=setup.seed, **job.options)
        folder = job.begin_writing()
        write_figure(comparison.plot(), folder / "comparison.png")
        write_csv(comparison.table, folder / "comparison.csv")
    if args.json:
        found = {
            "output": comparison.output,
            "reference": comparison.reference,
            "errors": comparison.table.reset_index().to_dict("records"),
            "rates": comparison.rates.to_dict("index"),
            "recommendation": comparison.recommendation,
            "failed": comparison.failed,
            "folder": str(job.folder),
        }
        print(to_json(found))
    else:
        tables, _, advice = str(comparison).rpartition("\n\n")
        print(f"{tables}\n\n{wrapped(advice)}\n\nThe table and its plot are in {job.folder}.")
    return 0
