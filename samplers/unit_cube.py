"""A sampler from a user's own function, which gives points in the unit cube."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from appf_uq.base.arguments import Seed

from .design import Design, Segment
from .inputs import Inputs, random_stream
from .quantile_tables import normal_scores

Points = Callable[[int, int, np.random.Generator], ArrayLike]
"""From (samples, dimensions, rng) to that many rows and columns, each row uniform in the cube."""

_REPLICATES = 16


@dataclass(frozen=True)
class UnitCube:
    """Each replicate is one call of `points`, with a generator of its own."""

    points: Points

    @property
    def name(self) -> str:
        return getattr(self.points, "__name__", type(self.points).__name__)

    def design(
        self, inputs: Inputs, samples: int, *, rng: Seed = None, sequential: bool = False
    ) -> Design:
        design = CubeDesign(inputs, samples, replicates=_REPLICATES, rng=rng, sequential=sequential)
        design.sampler, design.kind = self, self.name
        return design


class CubeDesign(Design):
    sampler: UnitCube

    def _latent_tiles(self, segment: Segment, first: int, rows: int) -> Iterator[np.ndarray]:
        levels = self._recent.get(segment, self._levels)
        for row, count in self._tiles(first, rows):
            yield normal_scores(levels[row : row + count].copy())

    def _levels(self, segment: Segment) -> np.ndarray:
        shape = segment.size, self.inputs.latent_size
        stream = random_stream(self._entropy, segment.start)
        levels = np.asarray(self.sampler.points(*shape, stream), dtype=float)
        if levels.shape != shape or not np.all((levels >= 0) & (levels <= 1)):
            raise ValueError(
                f"the sampler {self.kind} must return numbers from 0 to 1 in the shape {shape}, "
                f"but gave the shape {levels.shape}, with values up to {np.max(abs(levels)):g}"
            )
        return np.clip(levels, 2.0**-53, 1 - 2.0**-53)
