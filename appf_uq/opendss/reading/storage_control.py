"""Reads a StorageController in its peak-shaving modes."""

import numpy as np

from appf_uq.grid.shapes import Fleet
from appf_uq.opendss.binding import Engine, Item
from appf_uq.opendss.errors import ElementError
from appf_uq.opendss.reading.ratings import season_signal

_DISCHARGING = ("peakshave", "i-peakshave")
_CHARGING = ("time", "peakshavelow", "i-peakshavelow")
_DISCHARGES, _BISECTIONS = 1, 44


def read_fleet(engine: Engine, control: Item) -> Fleet:
    modes = control.text("modedischarge"), control.text("modecharge")
    if modes[0] not in _DISCHARGING or modes[1] not in _CHARGING:
        raise ElementError(
            control.name,
            "cannot be followed over time. It needs ModeDischarge=PeakShave or I-PeakShave, and "
            "ModeCharge=Time, PeakShaveLow or I-PeakShaveLow. Or disable it, and give its "
            "batteries a shape.",
        )
    element = control.link("element")
    assert element
    in_amperes = modes[0].startswith("i-"), modes[1].startswith("i-")
    signal = season_signal(engine) if control.integer("seasons") > 1 else None
    targets = [(control.number("kwtarget"), control.number("kwtargetlow"))]
    if signal:
        targets += zip(*map(control.numbers, ("seasontargets", "seasontargetslow")), strict=True)
    levels = np.array(targets) * np.where(in_amperes, 1000, 1)  # Currents are given in kA.
    if modes[1] == "time":
        levels[:, 1] = -np.inf
    (high, low), *by_season = map(tuple, levels.tolist())
    listed = (f"storage.{n.lower().removeprefix('storage.')}" for n in control.texts("elementlist"))
    enabled = {battery.name for battery in engine.enabled("storage")}
    weights = dict(zip(listed, control.numbers("weights").tolist(), strict=False))
    members = tuple(name for name in weights if name in enabled)
    return Fleet(
        members=members,
        weights=tuple(weights[name] for name in members),
        high=high,
        low=low,
        element=element.name,
        terminal=control.integer("terminal"),
        phase=control.text("monphase"),
        in_amperes=in_amperes,
        charge_hour=control.number("timechargetrigger") if modes[1] == "time" else -1.0,
        reset_share=control.number("resetlevel"),
        overruns=True,
        signal=signal,
        by_season=tuple(by_season),
    )


def reserve_share(engine: Engine, battery: Item) -> float:
    """The charge at which OpenDSS stops it, which is found by trying.

    A controller overwrites the ``%Reserve`` that it shows, but not the one that it keeps.
    """
    engine.Storages_Set_idx(battery.index)
    charge, state, low, high = engine.Storages_Get_puSOC(), engine.Storages_Get_State(), 0.0, 1.0
    for _ in range(_BISECTIONS):
        engine.Storages_Set_puSOC(middle := (low + high) / 2)
        engine.Storages_Set_State(_DISCHARGES)
        low, high = (low, middle) if engine.Storages_Get_State() == _DISCHARGES else (middle, high)
    engine.Storages_Set_puSOC(charge)
    engine.Storages_Set_State(state)
    return round(high, 10)
