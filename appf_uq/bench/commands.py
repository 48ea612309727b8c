"""Every question with its defaults, through the command and through Python."""

import shutil
import sys
from collections.abc import Sequence
from pathlib import Path
from tempfile import TemporaryDirectory

from appf_uq.base.arguments import choice
from appf_uq.bench.measuring import feeder_at, print_row
from appf_uq.bench.processes import measure
from appf_uq.questions.hosting.map_buses import choose_buses

_CASES = {
    "help": ("run --help", ""),
    "run": ("run study.toml", "study.run(rng=1)"),
    "surrogate": ("run study.toml --surrogate", "study.fit(rng=1).sobol()"),
    "hosting": ("hosting study.toml", "study.hosting_capacity(rng=1)"),
    "connect": ("connect study.toml --kw 500 --bus BUS", "study.connect(plant, rng=1)"),
    "series": ("series SOURCE", "setup.time_series().run(rng=1)"),
    "compare": ("compare study.toml", "study.compare(rng=1)"),
}
"""The command, and the call that does its main work."""
_SCRIPT = """
import sys, time, warnings, appf_uq as uq
warnings.simplefilter("ignore")
setup = uq.read_study("study.toml")
study, plant = setup.study.replace(threads=1), uq.PV(500, bus=sys.argv[1])
began = time.process_time()
{call}
print(time.process_time() - began)
"""


def run(
    feeder: str | None = None,
    *,
    python: Path = Path(sys.executable),
    cases: Sequence[str] = tuple(_CASES),
    calls: bool = True,
) -> None:
    """CPU time on one thread, once compiled, beside the appf-uq of another --python.

    A command's time includes its imports, reading the feeder and writing the report. With --calls,
    the study's method is timed alone too. The plant to connect is 500 kW of PV at a primary bus.
    """
    cases = [choice("--cases", case, _CASES) for case in cases]
    primary = choose_buses(feeder_at(feeder), 1).represented
    source, bus = [str(Path(feeder).resolve())] if feeder else [], primary[len(primary) // 2]
    pythons = list(dict.fromkeys([sys.executable, str(python.absolute())]))
    print_row("CPU, s", "this", "peak, MiB", "other", "× the other")
    with TemporaryDirectory() as name:
        folder = Path(name)
        measure([sys.executable, "-m", "appf_uq", "init", *source], folder)
        for each in pythons:  # This compiles the kernels.
            _command(each, ["run", "study.toml", "--samples", "100"], folder)
        for case in cases:
            words, call = _CASES[case]
            filled = {"BUS": [bus], "SOURCE": source}
            arguments = [part for word in words.split() for part in filled.get(word, [word])]
            used = [_command(each, arguments, folder) for each in pythons]
            _print(case, [cpu_s for cpu_s, _ in used], used[0][1])
            if call and calls:
                script = _SCRIPT.format(call=call)
                runs = [measure([each, "-c", script, bus], folder) for each in pythons]
                _print("  in Python", [float(each.output) for each in runs], runs[0].peak_mib)


def _command(python: str, arguments: list[str], folder: Path) -> tuple[float, float]:
    flags = "--threads", "1", "--out", "out", "--quiet"
    used = measure([python, "-m", "appf_uq", *arguments, *flags], folder)
    shutil.rmtree(folder / "out", ignore_errors=True)
    return used.cpu_s, used.peak_mib


def _print(label: str, cpu_s: list[float], peak_mib: float) -> None:
    other = [f"{cpu_s[1]:.3g}", f"{cpu_s[1] / cpu_s[0]:.2g}"] if len(cpu_s) > 1 else []
    print_row(label, f"{cpu_s[0]:.3g}", f"{peak_mib:.0f}", *other)
