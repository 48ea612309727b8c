"""``appf-uq init``: a commented study file that runs as it is."""

import argparse
import os
from pathlib import Path

from appf_uq.base.files import write_bytes
from appf_uq.commands.arguments import read_feeder
from appf_uq.commands.printing import to_json
from appf_uq.study.template import template


def run(args: argparse.Namespace) -> int:
    if args.out.suffix.lower() != ".toml":
        raise ValueError(f"--out is {args.out}; a study file's name ends in .toml.")
    if os.path.lexists(args.out):
        raise FileExistsError(f"{args.out} exists, and is left as it is. Name another with --out.")
    feeder = read_feeder(args.feeder, args)
    if not feeder.devices.names:
        raise ValueError(f"{feeder.name} has no load or generator, so nothing in it is uncertain.")
    path = _relative(feeder.path.resolve(), args.out.parent) if feeder.path else None
    write_bytes(args.out, template(feeder, path, args.var_limits, args.head).encode())
    words = f"Wrote {args.out}. Edit its inputs, then: appf-uq run {args.out}"
    print(to_json({"file": str(args.out)}) if args.json else words)
    return 0


def _relative(path: Path, folder: Path) -> str:
    try:
        return Path(os.path.relpath(path, os.path.realpath(folder))).as_posix()
    except ValueError:  # another drive
        return path.as_posix()
