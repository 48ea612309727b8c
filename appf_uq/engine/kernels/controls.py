"""The control rule of ``grid.control_steps``, compiled."""

import inspect

from appf_uq.grid import control_steps
from appf_uq.grid.control_steps import (
    control_round,
    is_clear,
    regulator_reading,
    reset_controls,
    wish,
)
from appf_uq.jit.kernel import inline, kernel, step
from appf_uq.jit.lanes import Array

__all__ = ["control_round", "is_clear", "reset_controls"]

# Marked here, so that the process which reads circuits can use the rule without loading numba.
for _, _function in inspect.getmembers(control_steps, inspect.isfunction):
    (step if _function in (wish, control_round) else inline)(_function)


@kernel
def control_rounds(controls: Array, states: Array, readings: Array, moved: Array) -> None:
    """One round for each of several samples whose readings are taken as exact."""
    for sample in range(len(states)):
        moved[sample] = control_round(controls, states[sample], readings[sample])


@kernel
def find_wishes(controls: Array, states: Array, readings: Array, wants_to_move: Array) -> None:
    for sample in range(len(states)):
        for k in range(len(controls)):
            steps, _, reverses, _ = wish(controls[k], states[sample, k], readings[sample], 0.0)
            wants_to_move[sample, k] = reverses or (
                steps != 0 and states[sample, k].position + steps >= controls[k].min_position
            )


@kernel
def read_regulators(controls: Array, modes: Array, readings: Array, volts: Array) -> None:
    for sample in range(len(volts)):
        for k in range(volts.shape[1]):
            found = regulator_reading(controls[k], modes[sample, k], readings[sample], 0.0)
            volts[sample, k] = found[0]
