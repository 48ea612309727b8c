"""Which input matters most at each node and bus."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from appf_uq.grid.feeder import Feeder
from appf_uq.report.drawing import palette
from appf_uq.report.drawing.places import locate


@dataclass(frozen=True, eq=False)
class Dominance:
    """Classes index ``labels`` and ``colours``, and are -1 where no input has any effect."""

    labels: list[str]
    """The inputs that dominate the most nodes come first."""
    colours: list[str]
    bus: NDArray[np.intp]
    """Of each row of the table that is no neutral or dead node."""
    row_class: NDArray[np.intp]
    bus_class: NDArray[np.intp]
    """Per bus of the feeder, by the sum over its rows."""


def dominance(feeder: Feeder, indices: pd.DataFrame) -> Dominance:
    if not indices.shape[1]:
        raise ValueError("The table of indices has no columns; it needs one per input.")
    bus, counts = locate(feeder, indices.index)
    bus, shares = bus[counts], np.nan_to_num(indices.to_numpy(dtype=float)[counts])
    by_bus = np.zeros((len(feeder.topology.buses), shares.shape[1]))
    np.add.at(by_bus, bus, shares)
    row_input, bus_input = (
        np.where(table.max(axis=1) > 0, table.argmax(axis=1), -1) for table in (shares, by_bus)
    )
    winners = np.concatenate([row_input, bus_input])
    wins = np.bincount(winners[winners >= 0], minlength=shares.shape[1])
    ranked = np.argsort(-wins, kind="stable")[: np.count_nonzero(wins)]
    named = ranked[: len(palette.INPUTS)]
    labels = [str(indices.columns[k]) for k in named]
    # While the colours last, an input keeps its own from one study to the next.
    hues = named if shares.shape[1] <= len(palette.INPUTS) else range(len(named))
    colours = [palette.INPUTS[k] for k in hues]
    if len(ranked) > len(named):
        labels.append(f"Any of {len(ranked) - len(named):,} more")
        colours.append(palette.OTHER_INPUTS)
    classes = np.append(np.full(shares.shape[1], len(named)), -1)
    classes[named] = np.arange(len(named))
    return Dominance(labels, colours, bus, classes[row_input], classes[bus_input])
