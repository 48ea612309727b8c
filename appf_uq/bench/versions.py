"""This installation beside another, at the jobs that OpenDSS has no counterpart of."""

import sys
from collections.abc import Sequence
from pathlib import Path
from tempfile import TemporaryDirectory

from appf_uq.base.arguments import choice
from appf_uq.bench.measuring import feeder_at, print_row
from appf_uq.bench.processes import Installation, Usage, installations
from appf_uq.bench.radial_grid import radial_grid
from appf_uq.opendss import example_feeder

_NO_SOLUTION = """
import time, numpy as np, appf_uq as uq
feeder = uq.read("feeder.dss", commands=["batchedit load..* status=variable vlowpu=0 vminpu=0"])
flow, rng = uq.PowerFlow(feeder, controls="frozen", threads=1), np.random.default_rng(0)
factors = np.geomspace(1, 30, SIZE)[:, None] * rng.normal(1, 0.2, (SIZE, len(feeder.loads)))
failed = factors[~flow.solve(factors).converged]
began = time.process_time()
flow.solve(failed)
print((time.process_time() - began) / max(len(failed), 1), SIZE - len(failed))
"""
"""It prints the CPU time of a sample that fails, and how many were solved."""
_LATER_START = """
import time, numpy, pandas, scipy.sparse.linalg
marks = [time.process_time()]
for _ in range(2):
    import appf_uq as uq
    from appf_uq.samplers import Normal
    inputs = {"demand": uq.vary("load.*", Normal(1, 0.1), each=True)}
    uq.Study(uq.example_feeder(), inputs, threads=1).run(256, rng=1)
    marks.append(time.process_time())
print(2 * marks[1] - marks[0] - marks[2])
"""
"""It prints what a process's first study costs more than its second."""
_CASES = ("first-run", "later-start", "keys", "nodes", "no-solution")
_KEY = '[inputs.k{}]\nelements = "{}"\ndistribution = {{ type = "normal", mean = 1, std = 0.01 }}\n'


def run(
    feeder: str | None = None,
    *,
    python: Path = Path(sys.executable),
    cases: Sequence[str] = _CASES,
    samples: int = 10_000,
    keys: int = 10_000,
    nodes: int = 85_000,
    size: int = 200,
) -> None:
    """CPU time and memory beside those of the appf-uq that another --python has installed.

    first-run, keys and nodes time appf-uq run: with nothing compiled yet, on a study of that many
    --keys, and on a generated grid of that many --nodes. later-start times the loading of appf-uq,
    its compiler and its kept kernels. no-solution times a sample of the feeder that collapses,
    among --size samples. The suite commands compares the questions.
    """
    cases = [choice("--cases", case, _CASES) for case in cases]
    print_row("", "CPU, s", "× the other", "peak, MiB", "report, MB", "solved")
    with installations(python) as (this, other):
        for case in cases:
            other_s = None
            for label, each in (("other", other), ("this", this)):
                if case == "no-solution":
                    (each.folder / "feeder.dss").write_text(feeder_at(feeder).script, "utf-8")
                    used = each.measure("-c", f"SIZE = {size}{_NO_SOLUTION}")
                    cpu_s, solved = map(float, used.output.split())
                    cells = "", f"{solved:,.0f}"
                elif case == "later-start":
                    each.measure("-c", _LATER_START)  # This compiles the kernels.
                    used = each.measure("-c", _LATER_START)
                    cpu_s, cells = float(used.output), ("", "")
                else:
                    used = _whole_run(each, _write_source(case, each.folder, keys, nodes), samples)
                    cpu_s, cells = used.cpu_s, (each.report_mb, "")
                other_s = other_s or cpu_s
                speed = f"{cpu_s:.3g}", f"{other_s / cpu_s:.3g}"
                print_row(f"{case}, {label}", *speed, f"{used.peak_mib:.0f}", *cells)


def _whole_run(installation: Installation, source: list[str], samples: int) -> Usage:
    """Without a source, it is the first run after installing."""
    if source:
        installation.command("run", "--samples", 100)  # This compiles the kernels.
        return installation.command("run", *source, "--samples", samples)
    with TemporaryDirectory() as empty:
        return installation.command(
            "run", "--samples", samples, APPF_UQ_CACHE_DIR=empty, NUMBA_CACHE_DIR=empty
        )


def _write_source(case: str, folder: Path, keys: int, nodes: int) -> list[str]:
    if case == "nodes":
        (folder / "grid.dss").write_text(radial_grid(nodes).script)
    elif case == "keys":
        loads = example_feeder().loads
        tables = (_KEY.format(k, loads[k % len(loads)]) for k in range(keys))
        (folder / "keys.toml").write_text("[feeder]\nexample = true\n" + "".join(tables))
    return {"nodes": ["grid.dss"], "keys": ["keys.toml"]}.get(case, [])
