"""Controls that stay at the positions at which they were read."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import pandas as pd

from appf_uq.base.names import nearest_hint
from appf_uq.grid.controls import Regulator
from appf_uq.grid.feeder import Feeder
from appf_uq.grid.script_syntax import quoted

_NEVER = 1e15


def measured_positions(feeder: Feeder, readings: pd.DataFrame) -> dict[str, int]:
    """By control. A reading may also name its transformer or its capacitor."""
    known: dict[str, Any] = {feeder.elements.names[c.element]: c for c in feeder.controls}
    known |= {control.name: control for control in feeder.controls}
    found: dict[str, int] = {}
    for where, row in readings[readings["quantity"] == "tap"].iterrows():
        if (control := known.get(place := row["place"])) is None:
            hint = nearest_hint(place, known) or " Set a fixed tap by an OpenDSS command."
            raise ValueError(f"{where}: {place!r} is no control that can act.{hint}")
        (low, high), position = control.position_limits, float(row["value"])
        if not (position.is_integer() and low <= position <= high):
            raise ValueError(
                f"{where}: {place} cannot be at {position:g}. Its positions are the whole numbers "
                f"from {low} to {high}."
            )
        if found.setdefault(control.name, int(position)) != position:
            raise ValueError(f"{where}: {place} is read at two positions. Keep one.")
    return found


def holding(feeder: Feeder, names: Collection[str]) -> Feeder:
    """With settings at which these controls never act. They keep their columns of positions."""
    if not names:
        return feeder
    controls: dict[str, Any] = {control.name: control for control in feeder.controls}
    script = feeder.snapshot_script
    for name in filter(controls.__contains__, names):
        if isinstance(control := controls[name], Regulator):
            wide = replace(control.set_point, band_v=_NEVER)
            controls[name] = replace(control, set_point=wide, limit_v=0.0, reversal=None)
            script += f"Edit {quoted(name)} band={_NEVER:g} vlimit=0 reversible=no cogen=no\n"
        else:
            on = -_NEVER if control.quantity == "voltage" else _NEVER
            kind = "kvar" if control.quantity == "pf" else control.quantity
            never = {"on_setting": on, "off_setting": -on, "override_v": None}
            controls[name] = replace(control, quantity=kind, **never)
            script += f"Edit {quoted(name)} type={kind} ONsetting={on:g} OFFsetting={-on:g}"
            script += " VoltOverride=no\n"
    changed = replace(
        feeder,
        regulators=tuple(controls[tap.name] for tap in feeder.regulators),
        capacitors=tuple(controls[bank.name] for bank in feeder.capacitors),
        snapshot_script=script,
    )
    vars(changed)["topology"] = feeder.topology
    return changed
