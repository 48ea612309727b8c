"""Every question with its defaults, through the command and through Python."""

import sys
from collections.abc import Sequence
from pathlib import Path

from appf_uq.base.arguments import choice
from appf_uq.bench.measuring import feeder_at, print_row
from appf_uq.bench.processes import installations
from appf_uq.questions.hosting.map_buses import choose_buses
from appf_uq.study.time_series import TimeSeries

_CASES = {
    "help": ("run --help", ""),
    "run": ("run study.toml", "study.run(rng=1)"),
    "surrogate": ("run study.toml --surrogate", "study.fit(rng=1).sobol()"),
    "hosting": ("hosting study.toml", "study.hosting_capacity(rng=1)"),
    "connect": ("connect study.toml --kw 500 --bus BUS", "study.connect(plant, rng=1)"),
    "series": ("series SERIES", "setup.time_series().run(rng=1)"),
    "compare": ("compare study.toml", "study.compare(rng=1)"),
}
"""The command, and the call that does its main work."""
_YEAR = '\n[[series.profiles]]\nelements = "load.*"\nexample = "demand"\n'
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
    If the feeder has no shapes, its loads follow the example's year.
    """
    cases = [choice("--cases", case, _CASES) for case in cases]
    circuit = feeder_at(feeder)
    primary = choose_buses(circuit, 1).represented
    source, bus = [str(Path(feeder).resolve())] if feeder else [], primary[len(primary) // 2]
    print_row("CPU, s", "this", "peak, MiB", "other", "× the other")
    with installations(python) as both:
        compared = list(dict.fromkeys(both))
        compared[0].measure("-m", "appf_uq", "init", *source)
        try:
            TimeSeries(circuit)
        except ValueError:
            with open(compared[0].folder / "study.toml", "a", encoding="utf-8") as file:
                file.write(_YEAR)
            source = ["study.toml"] if feeder else []
        for each in compared:  # This compiles the kernels.
            each.command("run", "study.toml", "--samples", 100)
        for case in cases:
            words, call = _CASES[case]
            filled = {"BUS": [bus], "SERIES": source}
            arguments = [part for word in words.split() for part in filled.get(word, [word])]
            runs = [each.command(*arguments) for each in compared]
            _print(case, [used.cpu_s for used in runs], runs[0].peak_mib)
            if call and calls:
                runs = [each.measure("-c", _SCRIPT.format(call=call), bus) for each in compared]
                _print("  in Python", [float(used.output) for used in runs], runs[0].peak_mib)


def _print(label: str, cpu_s: list[float], peak_mib: float) -> None:
    other = [f"{cpu_s[1]:.3g}", f"{cpu_s[1] / cpu_s[0]:.2g}"] if len(cpu_s) > 1 else []
    print_row(label, f"{cpu_s[0]:.3g}", f"{peak_mib:.0f}", *other)
