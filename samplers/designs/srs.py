"""Simple random sampling."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from appf_uq.base.arguments import Seed

from ..laws.inputs import Inputs, random_stream
from ..laws.quantile_tables import normal_scores
from .design import MAX_REPLICATES, Design, Segment


@dataclass(frozen=True)
class SRS:
    """Independent draws: plain Monte Carlo."""

    def design(
        self, inputs: Inputs, samples: int, *, rng: Seed = None, sequential: bool = False
    ) -> Design:
        """A design of `samples` draws. A `sequential` one may be cut short at its `stops`."""
        return RandomDesign(inputs, samples, MAX_REPLICATES, rng, sequential)


class RandomDesign(Design):
    kind = "srs"

    def _latent_tiles(self, segment: Segment, first: int, rows: int) -> Iterator[np.ndarray]:
        width = self.inputs.latent_size
        stream = random_stream(self._entropy, skip=(segment.start + first) * width)
        for _, count in self._tiles(first, rows):
            yield normal_scores(stream.random((count, width)))
