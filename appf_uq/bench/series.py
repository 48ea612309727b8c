"""The time of a time series' step, beside OpenDSS's yearly mode."""

from collections.abc import Sequence

import numpy as np

import appf_uq as uq
from appf_uq.bench.measuring import CPU, bare_opendss, feeder_at, print_row
from appf_uq.grid.feeder import Feeder
from appf_uq.opendss import read_script
from appf_uq.opendss.reading.shapes import read_shapes
from appf_uq.samplers import Normal

_REPEATS = 2


def run(
    feeder: str | None = None,
    *,
    scenarios: Sequence[int] = (1, 128),
    steps: int = 8760,
    opendss_steps: int = 240,
    tol_pu: float = 1e-4,
) -> None:
    """On one thread. A feeder without shapes gets a synthetic daily one.

    The run gives all its metrics, of scenarios with uncertain loads. OpenDSS reads no result, and
    solves the mean scenario at its default tolerance. Reading and compiling are not timed.
    """
    circuit = with_daily_shape(feeder_at(feeder))
    inputs = {
        "growth": uq.vary("load.*", Normal(1, 0.05)),
        "customers": uq.vary("load.*", Normal(1, 0.15), each=True),
    }
    series = uq.TimeSeries(circuit, inputs, steps=steps, tol_pu=tol_pu, threads=1)
    print(f"{circuit.name}: {series.clock}, {len(circuit.controls)} controls")
    print_row("", "CPU, s", "µs a step", "× OpenDSS", "operations", "failed")
    count = min(opendss_steps, steps)
    yearly = f"Mode=Yearly Number={count} StepSize={series.clock.step_s}s ControlMode=Static"
    with bare_opendss(circuit, f"{yearly} MaxControlIter=1000") as engine:
        peer_s = CPU.least_s(_REPEATS, engine.Solution_Solve) / count  # all steps in one Solve
    print_row("OpenDSS's yearly mode", "", f"{1e6 * peer_s:,.1f}", "1")
    series.replace(steps=min(steps, 24)).run(1, rng=0)
    for count in scenarios:
        result, cpu_s = CPU.timed(series.replace().run, count, rng=1)
        solved = count * steps
        moves = f"{result.operations()['mean'].sum() / steps:.2f}"
        times = f"{cpu_s:.1f}", f"{1e6 * cpu_s / solved:,.1f}", f"{peer_s * solved / cpu_s:.3g}"
        print_row(f"{count:,} scenarios", *times, moves, f"{result.failed_steps:,}")


def with_daily_shape(feeder: Feeder) -> Feeder:
    if read_shapes(feeder, "yearly").links:
        return feeder
    day = uq.example_profiles().values.reshape(365, 24, 2).mean(axis=0)
    commands = []
    for name, values in zip(("load", "pvsystem"), (day / day.max(axis=0)).T, strict=True):
        commands += [
            f"New LoadShape.day_{name} npts=24 interval=1 mult={np.round(values, 4).tolist()}"
        ]
        if any(device.startswith(name) for device in feeder.devices.names):
            commands += [f"BatchEdit {name}..* daily=day_{name}"]
    return read_script(feeder.script, commands=commands)
