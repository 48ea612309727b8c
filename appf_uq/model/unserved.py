"""Load that no source reaches."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from appf_uq.base.doubts import Doubt
from appf_uq.base.words import listing
from appf_uq.engine.outage_states import outages_in
from appf_uq.grid.feeder import Feeder
from appf_uq.grid.outages import Supply
from appf_uq.grid.targets import Target


def unserved_shares(feeder: Feeder, live: NDArray[np.bool_] | None = None) -> NDArray[np.float64]:
    """By device: 1 for a load that is cut off, less if only some phases are, and else 0."""
    devices, count = feeder.devices, len(feeder.devices.names)
    is_dead = np.append(~(feeder.live if live is None else live), False)[devices.port_nodes]
    ports = np.diff(devices.port_start)
    dead = np.bincount(devices.port_device, is_dead.any(axis=1), count)
    return np.where(ports > 0, dead / np.maximum(ports, 1), 1.0) * feeder.is_load


def unserved_kw(feeder: Feeder) -> dict[str, float]:
    """By load, the base-case demand that is cut off."""
    cut_kw = unserved_shares(feeder) * feeder.devices.kw
    return {feeder.devices.names[k]: float(cut_kw[k]) for k in np.flatnonzero(cut_kw > 0)}


def sampled_demand_kw(feeder: Feeder, targets: Sequence[Target], columns: NDArray[Any]) -> Any:
    """(samples, devices): what each load asks for, whether or not a source reaches it."""
    demand_kw = np.tile(feeder.devices.kw * feeder.is_load, (len(columns), 1))
    legs = np.maximum(np.diff(feeder.devices.port_start), 1)
    by_leg = np.ones(demand_kw.shape)
    for target, factors in zip(targets, columns.T, strict=True):
        if target.is_device and target.leg is not None:
            by_leg[:, target.index] += (factors - 1) / legs[target.index]
        elif target.is_device and target.quantity in ("", "kw", "size"):
            demand_kw[:, target.index] *= factors
    return np.maximum(demand_kw * by_leg, 0.0)


def lost_to_outages_kw(
    supply: Supply,
    targets: Sequence[Target],
    columns: NDArray[Any],
    live: NDArray[np.bool_],
    out: Sequence[str] = (),
) -> NDArray[np.float64]:
    """By sample, what its outages cut off, with the elements that are ``out`` in all of them."""
    feeder, lost_kw = supply.feeder, np.zeros(len(columns))
    for names, rows in outages_in(targets, columns):
        left = live & supply.live_without([feeder.outage_index[name] for name in (*out, *names)])
        shares = unserved_shares(feeder, left) - unserved_shares(feeder, live)
        lost_kw[rows] = sampled_demand_kw(feeder, targets, columns[rows]) @ shares
    return lost_kw


def total_demand_kw(feeder: Feeder) -> float:
    """Of all loads in the base case, served or not."""
    return float(np.maximum(feeder.devices.kw[feeder.is_load], 0).sum())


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


def supplied(feeder: Feeder, magnitude_pu: NDArray[np.float64], whole: Feeder) -> NDArray[np.bool_]:
    """The live nodes, but for phases under half their voltage, which are only fed backwards.

    Only the ``whole`` feeder tells such a phase from a neutral.
    """
    is_phase = np.isin(feeder.nodes, np.array(whole.nodes)[whole.topology.is_phase])
    return feeder.live & ~(is_phase & (magnitude_pu < 0.5))
