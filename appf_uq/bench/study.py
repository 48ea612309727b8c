"""Time and memory of whole studies: ``appf-uq run`` from start to end, report included."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path

from appf_uq.bench.measuring import print_row

_WARM_UP_SAMPLES = 2048


def run(
    feeder: str | os.PathLike[str] | None = None,
    *,
    samples: Sequence[int] = (100_000, 1_000_000),
    threads: int = 2,
    controls: str = "frozen",
) -> None:
    """Run the default study, in which every load is uncertain, in a fresh process per size."""
    arguments = [str(Path(feeder).resolve())] if feeder else []
    arguments += ["--threads", str(threads), "--controls", controls]
    name = _measure(arguments, _WARM_UP_SAMPLES)["feeder"]  # this compiles the kernels
    print(f"appf-uq run on {name}, controls {controls}, {threads} threads")
    print_row("samples", "whole, s", "sampling, s", "CPU, s", "peak, MiB", "report, MB", "failed")
    for count in samples:
        m = _measure(arguments, count)
        seconds = (f"{m[name]:.1f}" for name in ("whole_s", "seconds", "cpu_s"))
        sizes = f"{m['peak_mib']:.0f}", f"{m['report_mb']:.1f}"
        print_row(f"{count:,}", *seconds, *sizes, f"{m['failed']:,}")


def _measure(arguments: list[str], samples: int) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "appf_uq", "run", *arguments]
        command += ["--samples", str(samples), "--out", folder, "--quiet"]
        began = time.perf_counter()
        with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
            usage = _wait(process)
        whole_s = time.perf_counter() - began
        if process.returncode:
            raise ValueError(f"appf-uq run ended with the exit code {process.returncode}.")
        summary = json.loads(Path(folder, "summary.json").read_text("utf-8"))
        report_mb = Path(folder, "report.html").stat().st_size / 1e6
    return summary | usage | {"whole_s": whole_s, "report_mb": report_mb}


def _wait(process: subprocess.Popen[bytes]) -> dict[str, float]:
    if sys.platform == "win32":
        process.wait()
        return {"cpu_s": float("nan"), "peak_mib": float("nan")}
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    unit = 2**20 if sys.platform == "darwin" else 2**10
    return {"cpu_s": usage.ru_utime + usage.ru_stime, "peak_mib": usage.ru_maxrss / unit}
