"""Simple random sampling."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .design import MAX_REPLICATES, Design, Segment
from .inputs import Inputs, Seed
from .tables import normal_scores


@dataclass(frozen=True)
class SRS:
    """Independent draws: plain Monte Carlo."""

    def design(
        self, inputs: Inputs, samples: int, *, rng: Seed = None, sequential: bool = False
    ) -> Design:
        """A design of `samples` draws. A `sequential` one may be cut short at its `stops`."""
        return RandomDesign(
            inputs, samples, replicates=MAX_REPLICATES, rng=rng, sequential=sequential
        )


class RandomDesign(Design):
    kind = "srs"

    def _latent_tiles(self, segment: Segment, first: int, rows: int) -> Iterator[np.ndarray]:
        width = self.inputs.latent_size
        stream = self._stream(skip=(segment.start + first) * width)
        for _, count in self._tiles(first, rows):
            yield normal_scores(stream.random((count, width)))
