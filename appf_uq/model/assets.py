"""The assets that places belong to. A bus is one asset, whatever its phases, and so is a branch."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from appf_uq.grid.feeder import Feeder
from appf_uq.grid.zones import ASSET_CLASSES
from appf_uq.model.criteria import Criterion


def assets_of(feeder: Feeder, places: Sequence[str], *, are_branches: bool) -> NDArray[np.intp]:
    """Indices of ``feeder.zones.asset_class``."""
    buses = feeder.topology.buses
    if are_branches:
        index = {name: len(buses) + k for k, name in enumerate(feeder.elements.names)}
        return np.array([index[place] for place in places], np.intp)
    index = {name: k for k, name in enumerate(buses)}
    return np.array([index[place.partition(".")[0]] for place in places], np.intp)


@dataclass(frozen=True, eq=False)
class Assets:
    """Those that a study judges."""

    of_criteria: tuple[NDArray[np.intp], ...]
    """For each criterion, the asset of each of its places."""
    asset_class: NDArray[np.intp]
    """Of all assets, judged or not."""
    counts: NDArray[np.intp]
    """By class, how many are judged."""
    existing: NDArray[np.intp]
    """By class, how many break a limit in the base case."""

    @classmethod
    def of(cls, feeder: Feeder, criteria: Sequence[Criterion]) -> "Assets":
        classes = feeder.zones.asset_class
        own = tuple(assets_of(feeder, c.places, are_branches=c.name == "thermal") for c in criteria)
        judged, existing = np.zeros((2, len(classes)), bool)
        for criterion, assets in zip(criteria, own, strict=True):
            judged[assets] = existing[assets[criterion.existing]] = True
        counts = (
            np.bincount(classes[each], minlength=len(ASSET_CLASSES)) for each in (judged, existing)
        )
        return cls(own, classes, *counts)
