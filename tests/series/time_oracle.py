"""OpenDSS's own yearly and daily modes, step by step, as the judge of a time series."""

import numpy as np
import opendssdirect


def by_opendss(series, script=None, mode=None):
    """Complex voltages in pu, and positions, at each step."""
    feeder, engine = series.extended, opendssdirect.NewContext()
    engine.Text.Commands(script or feeder.script)
    engine.Text.Commands(
        f"Set Mode={mode or series.shapes} Number=1 StepSize={series.clock.step_s}s\n"
        "Set ControlMode=Static Tolerance=1e-9 MaxIterations=300 MaxControlIter=500"
    )
    voltages, positions = [], []
    for _ in range(series.steps):
        engine.Solution.Solve()
        if not engine.Solution.Converged():
            raise ArithmeticError("OpenDSS finds no solution.")
        voltages.append(np.array(engine.Circuit.YNodeVArray()).view(complex))
        positions.append([])
        for regulator in feeder.regulators:
            engine.RegControls.Name(regulator.name.partition(".")[2])
            positions[-1].append(engine.RegControls.TapNumber())
        for bank in feeder.capacitors:
            engine.Capacitors.Name(bank.capacitor.partition(".")[2])
            positions[-1].append(
                sum(engine.Capacitors.States()) * (not engine.CktElement.IsOpen(1, 0))
            )
    order = {name.lower(): k for k, name in enumerate(engine.Circuit.YNodeOrder())}
    engine.Basic.ClearAll()
    voltage_v = np.array(voltages)[:, [order[node] for node in feeder.nodes]]
    return voltage_v / feeder.base_v, np.array(positions)


def streamed(series, x=None, name="voltage_pu"):
    blocks = list(series.stream(x))
    return tuple(np.concatenate([getattr(b, each) for b in blocks]) for each in (name, "positions"))


def assert_follows_opendss(series, script=None):
    (ours, taps), (theirs, their_taps) = streamed(series), by_opendss(series, script)
    np.testing.assert_array_equal(taps, their_taps)
    assert np.abs(ours - theirs).max() < 1e-6
    return ours, taps
