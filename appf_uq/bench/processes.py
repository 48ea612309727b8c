"""The time and memory of a whole command."""

import os
import subprocess
import sys
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryFile


@dataclass(frozen=True)
class Usage:
    wall_s: float
    cpu_s: float
    """Of all its threads. Windows does not tell it, nor the memory."""
    peak_mib: float
    output: str


def measure(command: Sequence[str], folder: Path, **variables: str) -> Usage:
    began, cpu_s, peak_mib = time.perf_counter(), float("nan"), float("nan")
    environment = os.environ | variables
    with (
        TemporaryFile() as output,
        subprocess.Popen(command, stdout=output, cwd=folder, env=environment) as process,
    ):
        if sys.platform != "win32":
            _, status, used = os.wait4(process.pid, 0)
            process.returncode = os.waitstatus_to_exitcode(status)
            cpu_s = used.ru_utime + used.ru_stime
            peak_mib = used.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
        if process.wait():
            raise ValueError(f"{command[0]} ended with the exit code {process.returncode}.")
        output.seek(0)
        return Usage(time.perf_counter() - began, cpu_s, peak_mib, output.read().decode())


def run_command(python: str, *arguments: object) -> list[str]:
    """``appf-uq run``, which writes to the folder ``out``."""
    flags = "--out", "out", "--overwrite", "--quiet"
    return [python, "-m", "appf_uq", "run", *map(str, arguments), *flags]
