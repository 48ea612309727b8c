"""Load that no source reaches."""

import numpy as np

from appf_uq.base.doubts import Doubt
from appf_uq.base.words import listing
from appf_uq.grid.feeder import Feeder


def unserved_kw(feeder: Feeder) -> dict[str, float]:
    """By load, the base-case demand that is cut off: all of it, or that of its dead phases."""
    devices, count = feeder.devices, len(feeder.devices.names)
    is_dead = np.append(~feeder.live, False)[devices.port_nodes].any(axis=1)
    ports = np.diff(devices.port_start)
    dead = np.bincount(devices.port_device, is_dead, count)
    cut_kw = np.where(ports > 0, dead / np.maximum(ports, 1), 1.0) * devices.kw
    return {
        devices.names[k]: float(cut_kw[k])
        for k in np.flatnonzero(cut_kw > 0)
        if devices.names[k].startswith("load.")
    }


def total_demand_kw(feeder: Feeder) -> float:
    """Of all loads in the base case, served or not."""
    is_load = np.char.startswith(np.array(feeder.devices.names, str), "load.")
    return float(np.maximum(feeder.devices.kw[is_load], 0).sum())


def unserved_note(feeder: Feeder) -> str:
    """What goes with any answer about this feeder. Empty if all its load is served."""
    if not (cut_kw := unserved_kw(feeder)):
        return ""
    largest = sorted(cut_kw, key=cut_kw.__getitem__, reverse=True)
    amounts = sum(cut_kw.values()), total_demand_kw(feeder)
    cut, whole = (f"{kw:,.0f}" if kw >= 100 else f"{kw:.3g}" for kw in amounts)
    return (
        f"{cut} of {whole} kW is unserved: no source reaches {listing(largest, 3)}. "
        "The figures are for the rest."
    )


def warn_of_unserved(feeder: Feeder, opening: str = "") -> None:
    """For answers that have no headline to say it in."""
    if note := unserved_note(feeder):
        Doubt.issue(opening + note)
