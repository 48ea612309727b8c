"""One sample as a script for plain OpenDSS."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from appf_uq.base.arguments import in_order
from appf_uq.grid.feeder import Feeder
from appf_uq.grid.outages import without
from appf_uq.grid.script_syntax import quoted
from appf_uq.grid.targets import parse_targets
from appf_uq.opendss.position_commands import acting_commands, position_commands
from appf_uq.opendss.reading.base_case import (
    MAX_ITERATIONS,
    START_WITH_HOLDERS,
    inverter_commands,
    inverter_iterations,
)
from appf_uq.opendss.scripts.stored_script import screened
from appf_uq.opendss.solver import OpenDSSSolver

_TOLERANCE = 1e-9


def export_script(
    feeder: Feeder,
    vary: Sequence[str] = (),
    inputs: ArrayLike = (),
    positions: ArrayLike | None = None,
) -> str:
    """A self-contained script that OpenDSS solves to the voltages of one sample.

    ``inputs`` has a value for each name in ``vary``, by its label or else in that order. Regulators
    and capacitors are held at ``positions``; without those, they act from the base case. A sample
    with no solution is exported too.
    """
    if feeder.is_balanced:
        raise ValueError(
            f"{feeder.name} is a balanced case, for which no OpenDSS script can be written. In "
            "Python, study.solve(x) gives a sample's solution, and series.stream(x) a scenario's."
        )
    feeder = screened(feeder)
    targets = parse_targets(feeder, vary)
    x = np.asarray(in_order("inputs", inputs, vary, "`vary`"), float).reshape(1, -1)
    if x.size != len(targets):
        raise ValueError(f"One sample of {len(targets)} inputs is needed, not {x.size} values.")
    out = {t.element for t, value in zip(targets, x[0], strict=True) if t.is_outage and value < 0.5}
    kept = [k for k, t in enumerate(targets) if not (t.is_outage or t.element in out)]
    feeder = without(feeder, out) if out else feeder
    targets, x, acting = tuple(targets[k] for k in kept), x[:, kept], positions is None
    with OpenDSSSolver(
        feeder, targets, acting=acting, start=positions, tolerance=_TOLERANCE
    ) as solver:
        if not solver.settings.usable(x)[0]:
            raise ValueError(
                "This sample cannot be exported: its inputs must be finite, sizes not negative, "
                "impedance factors above 0, and power factors between -1 and 1 but not 0."
            )
        solver.solve(x)  # This finds the damping that its inverters need.
    lines = ["Clear", "Set DefaultBaseFrequency=60", feeder.snapshot_script, "! The sample"]
    lines += [*solver.settings.setup, *solver.settings.edits(x[0])]
    for setting in solver.settings.of(x):
        for name, value in zip(setting.names, setting.values[0].tolist(), strict=True):
            lines.append(f"Edit {quoted(name)} {setting.name}={value!r}")
    lines += ["Reset Controls"] if acting else acting_commands(feeder, acting=False)
    lines += position_commands(feeder, solver.start.tolist())
    limit = feeder.max_control_iterations
    if solver.has_inverter_controls:
        lines.append(inverter_commands(_TOLERANCE, solver.inverter_step))
        limit += inverter_iterations(solver.inverter_step)
    lines += [
        f"Set Tolerance={_TOLERANCE} MaxIterations={MAX_ITERATIONS} MaxControlIter={limit}",
        "Init",
        *START_WITH_HOLDERS * solver.has_voltage_holders,
        "Solve",
    ]
    return "\n".join(lines) + "\n"
