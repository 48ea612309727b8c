"""``appf-uq export``: one sample of a saved result as an OpenDSS script."""

import argparse
import re
from pathlib import Path

from appf_uq.commands.arguments import refuse_existing_out
from appf_uq.commands.printing import to_json
from appf_uq.study.result import Result
from appf_uq.study.stored import load_result


def run(args: argparse.Namespace) -> int:
    source = args.result / "result.nc" if args.result.is_dir() else args.result
    result, is_number = load_result(source), re.fullmatch(r"-?\d{1,20}", args.sample)
    if not isinstance(result, Result):
        raise ValueError(f"{source} holds no samples of a run. Name the result.nc of a run.")
    inputs = result.inputs(int(args.sample) if is_number else args.sample)
    path = args.out or Path(f"sample-{inputs.name}.dss")
    refuse_existing_out(path, args)
    result.study.export(path, inputs.to_numpy(), overwrite=True)
    if args.json:
        print(to_json({"file": str(path), "sample": inputs.name, "inputs": inputs.to_dict()}))
    else:
        print(f"Wrote sample {inputs.name} to {path}.")
    return 0
