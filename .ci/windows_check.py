"""Runs the main commands on a circuit from a file: `write` keeps their answers, `check` compares.

Usage: windows_check.py write|check ANSWERS.json
"""

import json
import math
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

CIRCUIT = Path(__file__).parents[1] / "tests" / "circuits" / "regulators_ganged.dss"
SHAPE = "New Loadshape.day npts=4 interval=6 mult=[.4 .8 1.2 .6]\nBatchEdit Load..* daily=day\n"
COMMANDS = {
    "run": (["--samples", "500"], lambda found: found["totals"]["head_kw"]["mean"]),
    "series": (["--scenarios", "2"], lambda found: found["metrics"]["peak_kw"]["mean"]),
    "connect": (
        ["--bus", "b", "--kw", "500", "--samples", "64"],
        lambda found: found["largest"]["capacity_kw"],
    ),
}


def answers(folder: Path) -> dict[str, float]:
    shutil.copy(CIRCUIT, folder / "grid.dss")
    (folder / "Master.dss").write_text(f"Redirect grid.dss\n{SHAPE}")
    found = {}
    for name, (flags, figure) in COMMANDS.items():
        command = [sys.executable, "-m", "appf_uq", name, "Master.dss", "--json", "--quiet", *flags]
        done = subprocess.run(command, cwd=folder, stdout=subprocess.PIPE, timeout=280, check=True)
        summary = json.loads(done.stdout)
        assert (folder / summary["folder"] / "report.html").stat().st_size
        found[name] = figure(summary)
        print(f"{sys.platform}: {name} gives {found[name]:.6g} kW", flush=True)
    return found


if __name__ == "__main__":
    action, path = sys.argv[1], Path(sys.argv[2])
    with tempfile.TemporaryDirectory(suffix=" with spaces") as scratch:
        ours = answers(Path(scratch))
    if action == "write":
        path.write_text(json.dumps(ours))
    for name, expected in json.loads(path.read_text()).items():
        assert math.isclose(ours[name], expected, rel_tol=1e-3), (name, ours[name], expected)
