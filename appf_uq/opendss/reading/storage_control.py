"""Reads a StorageController in its peak-shaving modes."""

import math

from appf_uq.grid.shapes import Fleet
from appf_uq.opendss.binding import Item
from appf_uq.opendss.errors import ElementError

_DISCHARGING = ("peakshave", "i-peakshave")
_CHARGING = ("time", "peakshavelow", "i-peakshavelow")


def read_fleet(control: Item) -> Fleet:
    modes = control.text("modedischarge"), control.text("modecharge")
    if modes[0] not in _DISCHARGING or modes[1] not in _CHARGING or control.number("seasons") > 1:
        raise ElementError(
            control.name,
            "cannot be followed over time. It needs ModeDischarge=PeakShave or I-PeakShave, "
            "ModeCharge=Time, PeakShaveLow or I-PeakShaveLow, and one season. Or disable it, and "
            "give its batteries a shape.",
        )
    element = control.link("element")
    assert element
    in_amperes = modes[0].startswith("i-"), modes[1].startswith("i-")
    high, low = (
        control.number(name) * (1000 if is_current else 1)  # Currents are given in kA.
        for name, is_current in zip(("kwtarget", "kwtargetlow"), in_amperes, strict=True)
    )
    members = control.texts("elementlist")
    return Fleet(
        members=tuple(f"storage.{name.lower().removeprefix('storage.')}" for name in members),
        weights=tuple(control.numbers("weights").tolist()),
        high=high,
        low=-math.inf if modes[1] == "time" else low,
        element=element.name,
        terminal=control.integer("terminal"),
        phase=control.text("monphase"),
        in_amperes=in_amperes,
        charge_hour=control.number("timechargetrigger") if modes[1] == "time" else -1.0,
        reset_share=control.number("resetlevel"),
        overruns=True,
    )
