"""``appf-uq compare``: which sampling strategy gives the least error for the same cost."""

import argparse

from appf_uq.commands.arguments import (
    add_study_arguments,
    count,
    drop_if_unused,
    output_folder,
    read_setup,
    to_json,
    wrapped,
)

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
    from appf_uq.study.files import write_csv, write_figure

    setup = read_setup(args)
    folder = output_folder(args, f"{setup.name}-comparison", _FILES)
    flags = {
        name: getattr(args, name) for name in ("samples", "repeats", "samplers", "output", "level")
    }
    options = {name: value for name, value in flags.items() if value is not None}
    try:
        comparison = setup.study.compare(**options, rng=setup.seed)
        write_csv(comparison.table, folder / "comparison.csv")
    finally:
        drop_if_unused(args, folder)
    write_figure(comparison.plot(), folder / "comparison.png")
    if args.json:
        found = {
            "output": comparison.output,
            "reference": comparison.reference,
            "errors": comparison.table.reset_index().to_dict("records"),
            "rates": comparison.rates.to_dict("index"),
            "recommendation": comparison.recommendation,
            "failed": comparison.failed,
            "folder": str(folder),
        }
        print(to_json(found))
    else:
        tables, _, advice = str(comparison).rpartition("\n\n")
        print(f"{tables}\n\n{wrapped(advice)}\n\nThe table and its plot are in {folder}.")
    return 0
