"""Adding a wide array of values to a summary, and finding what each row violates."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, cast

import numpy as np

from appf_uq.jit.lanes import Array, lane_count, tile_array
from appf_uq.model.criteria import Criterion
from appf_uq.questions.risk.block_kernels import (
    BINS,
    BOARD_ROWS,
    WATCHES,
    Scratch,
    Sums,
    Watches,
    add_block,
)
from appf_uq.questions.risk.histograms import Histograms
from appf_uq.questions.risk.summary import Summary
from appf_uq.samplers.estimates.weighted_sums import Replicate


class RowExtremes(NamedTuple):
    """(low and high side, solved rows)."""

    new: Array
    """Over the places that keep the limit in the base case."""
    existing: Array
    worsened: Array


@dataclass(frozen=True, eq=False)
class Columns:
    centre: Array
    criteria: Sequence[Criterion]
    _watches: dict[Any, Watches] = field(default_factory=dict)

    def add(self, replicate: Replicate, name: str, values: Array) -> RowExtremes:
        summary, width = cast(Summary, replicate.tally), values.shape[1]
        rows, powers, dtype = replicate.solved, replicate.powers, values.dtype
        if name not in summary.histograms:
            # A task has few samples, so narrow counters do, and more of them stay in the cache.
            summary.histograms[name] = Histograms.empty(
                width, np.uint16 if powers == 1 else np.float32
            )
        sums = Sums(
            replicate.sum(f"{name}.moments", 2, width),
            replicate.sum(f"{name}.crossings", powers, 2, width),
            np.zeros((powers, 2, width)),
            summary.histograms[name].extent,
            summary.histograms[name].mass,
            np.empty((WATCHES, len(rows))),
            np.zeros((WATCHES, len(rows)), bool),
        )
        if len(rows):
            tiles, lanes = tile_array(1 + WATCHES, len(rows), dtype=dtype), lane_count(dtype)
            cells, board = np.empty((len(rows), lanes), np.uint32), np.zeros((BOARD_ROWS, lanes))
            zeros = np.zeros(lanes, dtype if powers == 1 else float)
            scratch = Scratch(tiles[0], tiles[1:], cells, board, np.empty(BINS), zeros)
            weights = None if powers == 1 else np.ascontiguousarray(replicate.powered(rows))
            table = np.ascontiguousarray(values)
            add_block(table, rows, weights, self.centre, self._watched(dtype), sums, scratch)
        for criterion in self.criteria:
            if len(columns := criterion.columns[criterion.existing]):
                total = replicate.sum(f"{name}.worsened.{criterion.name}", powers, len(columns))
                total += sums.worsened[:, criterion.side, columns]
        extremes = sums.row_extremes.reshape(2, 2, -1) * [[1], [-1]]
        return RowExtremes(extremes[0], extremes[1], sums.row_crossed[2:])

    def _watched(self, dtype: np.dtype[Any]) -> Watches:
        if dtype not in self._watches:
            shape = WATCHES, len(self.centre) + lane_count(dtype)
            bounds, masks = np.full(shape, -np.inf), np.full(shape, np.inf, dtype)
            for criterion in self.criteria:
                new, old = (
                    criterion.columns[~criterion.existing],
                    criterion.columns[criterion.existing],
                )
                worse = criterion.thresholds("worsened")[criterion.existing]
                bounds[criterion.side, criterion.columns] = -criterion.sign * criterion.threshold
                bounds[2 + criterion.side, old] = -criterion.sign * worse
                masks[criterion.side, new] = masks[2 + criterion.side, old] = 0.0
            self._watches[dtype] = Watches(rounded_up(bounds, dtype), masks)
        return self._watches[dtype]


def rounded_up(bounds: Array, dtype: np.dtype[Any]) -> Array:
    """The bounds in this precision, each with the same values under it."""
    rounded = bounds.astype(dtype)
    rounded[rounded < bounds] = np.nextafter(rounded, np.inf)[rounded < bounds]
    return rounded
