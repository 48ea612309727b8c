"""The time and memory of a whole process of some installation of appf-uq."""

import os
import shutil
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory, TemporaryFile

from appf_uq.base.files import PathLike


@dataclass(frozen=True)
class Usage:
    wall_s: float
    cpu_s: float
    """Of all its threads. Windows does not tell it, nor the memory."""
    peak_mib: float
    output: str


@dataclass(frozen=True)
class Installation:
    python: str
    folder: Path

    def measure(self, *arguments: object, **variables: str) -> Usage:
        began, cpu_s, peak_mib = time.perf_counter(), float("nan"), float("nan")
        command, environment = [self.python, *map(str, arguments)], os.environ | variables
        with (
            TemporaryFile() as output,
            subprocess.Popen(command, stdout=output, cwd=self.folder, env=environment) as process,
        ):
            if sys.platform != "win32":
                _, status, used = os.wait4(process.pid, 0)
                process.returncode = os.waitstatus_to_exitcode(status)
                cpu_s = used.ru_utime + used.ru_stime
                peak_mib = used.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
            if process.wait():
                raise ValueError(f"{self.python} ended with the exit code {process.returncode}.")
            output.seek(0)
            return Usage(time.perf_counter() - began, cpu_s, peak_mib, output.read().decode())

    def command(self, *arguments: object, threads: int = 1, **variables: str) -> Usage:
        """It writes to the folder ``out``."""
        shutil.rmtree(self.folder / "out", ignore_errors=True)
        flags = "--threads", threads, "--out", "out", "--quiet"
        return self.measure("-m", "appf_uq", *arguments, *flags, **variables)

    @property
    def report_mb(self) -> str:
        return f"{(self.folder / 'out/report.html').stat().st_size / 1e6:.1f}"


@contextmanager
def installations(*pythons: PathLike) -> Iterator[list[Installation]]:
    """This one and then those of other interpreters, all working in one temporary folder."""
    with TemporaryDirectory() as name:
        yield [
            Installation(os.path.abspath(each), Path(name)) for each in (sys.executable, *pythons)
        ]
