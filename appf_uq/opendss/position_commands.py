"""Statements that put regulators and switched capacitors where a sample needs them."""

from collections.abc import Sequence

from appf_uq.grid.feeder import Feeder
from appf_uq.grid.script_syntax import quoted
from appf_uq.opendss.reading.controls import capacitor_commands


def position_commands(
    feeder: Feeder, wanted: Sequence[int], present: Sequence[int | None] | None = None
) -> list[str]:
    """Controls that are ``present`` where they are wanted are left alone."""
    elements, commands = feeder.elements, []
    moving = [k for k, position in enumerate(wanted) if present is None or present[k] != position]
    for k in moving:
        if k < len(feeder.regulators):
            regulator = feeder.regulators[k]
            steps = wanted[k] - regulator.base_position
            ratio = regulator.base_ratio + steps * regulator.ratio_step
            winding = elements.conductor_terminal[regulator.tapped_conductors[0]]
            name = elements.names[regulator.element]
            commands.append(f"Edit {quoted(name)} wdg={winding} tap={ratio:.17g}")
        else:
            bank = feeder.capacitors[k - len(feeder.regulators)]
            commands += capacitor_commands(
                bank.capacitor, wanted[k], len(bank.admittance_s) - 1, closed=bank.counts_as_closed
            )
    return commands


def acting_commands(feeder: Feeder, acting: bool) -> list[str]:
    return [
        f"Edit {quoted(name)} enabled={'yes' if acting else 'no'}" for name in feeder.control_names
    ]
