"""Load that no source reaches."""

import numpy as np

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
