"""``appf-uq compare``: which method gives the least error for the same cost."""

import argparse

import pandas as pd

from appf_uq.base.figures import write_figure
from appf_uq.base.files import write_bytes
from appf_uq.base.result import write_csv
from appf_uq.commands.arguments import given_flags, read_setup
from appf_uq.commands.jobs import job_of
from appf_uq.commands.printing import to_json, wrapped
from appf_uq.samplers import Comparison

_FILES = ("comparison.csv", "comparison.tex", "comparison.png", "comparison.pdf")


def run(args: argparse.Namespace) -> int:
    setup = read_setup(args)
    names = "samples", "repeats", "samplers", "output", "level"
    options = given_flags(args, names)
    with job_of(args, f"{setup.name}-comparison", _FILES) as job:
        comparison = setup.study.compare(**options, rng=setup.seed, **job.options)
        folder = job.begin_writing()
        figure = comparison.plot()
        for name in ("comparison.png", "comparison.pdf"):
            write_figure(figure, folder / name)
        write_bytes(folder / "comparison.tex", comparison.to_latex().encode())
        write_csv(_full_table(comparison), folder / "comparison.csv")
    if args.json:
        found = {
            "output": comparison.output,
            "reference": comparison.reference,
            "reference_error": comparison.reference_error,
            "errors": comparison.table.reset_index().to_dict("records"),
            "rates": comparison.rates.to_dict("index"),
            "gains": comparison.gains.to_dict("index"),
            "interval_cost": comparison.interval_cost.reset_index().to_dict("records"),
            "notes": comparison.notes,
            "recommendation": comparison.recommendation,
            "failed": comparison.failed,
            "folder": job.folder.name or ".",
        }
        print(to_json(found))
    else:
        tables, _, advice = str(comparison).rpartition("\n\n")
        print(f"{tables}\n\n{wrapped(advice)}\n\nThe tables and their figure are in {job.folder}.")
    return 0


def _full_table(comparison: Comparison) -> "pd.DataFrame":
    return (
        comparison.table.join(comparison.rates.add_prefix("rate_"))
        .join(comparison.interval_cost.add_prefix("interval_cost_"))
        .assign(**{f"reference_error_{k}": v for k, v in comparison.reference_error.items()})
    )
