"""A sampler from a user's own function or scipy.stats.qmc engine, which gives unit-cube points."""

import inspect
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from appf_uq.base.arguments import Seed

from ..laws.inputs import Inputs, random_stream
from ..laws.quantile_tables import normal_scores
from .design import Design, Segment

Points = Callable[[int, int, np.random.Generator], ArrayLike] | type | partial[Any]
"""From (samples, dimensions, rng) to that many rows and columns, each row uniform in the cube.
Or the class of an engine, with or without options."""


def _unwrapped(points: Any) -> Any:
    return points.func if isinstance(points, partial) else points


def is_engine(points: object) -> bool:
    """Whether it is the class of a scipy.stats.qmc engine, which is slow to import."""
    kind = _unwrapped(points)
    return isinstance(kind, type) and hasattr(kind, "random") and hasattr(kind, "fast_forward")


def _engine_points(kind: Any, samples: int, dimensions: int, rng: np.random.Generator) -> Any:
    if fixed := {"d", "rng", "seed"} & set(getattr(kind, "keywords", ())):
        raise ValueError(f"leave {min(fixed)}= out of the engine: each run sets it")
    # Engines that were written for SciPy before 1.15 know only the older word.
    word = "rng" if "rng" in inspect.signature(kind).parameters else "seed"
    engine = kind(d=dimensions, **{word: rng})
    if not getattr(engine, "scramble", True):
        raise ValueError("an engine needs scramble=True, or its intervals would be wrong")
    return engine.random(samples)


@dataclass(frozen=True)
class UnitCube:
    """Each replicate is one call of `points`, with a generator of its own."""

    points: Points
    replicates: int = 16

    @property
    def name(self) -> str:
        named = _unwrapped(self.points) if is_engine(self.points) else self.points
        return getattr(named, "__name__", type(named).__name__)

    def design(
        self, inputs: Inputs, samples: int, *, rng: Seed = None, sequential: bool = False
    ) -> Design:
        design = CubeDesign(inputs, samples, self.replicates, rng, sequential)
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
        points: Any = self.sampler.points
        drawn = (
            _engine_points(points, *shape, stream) if is_engine(points) else points(*shape, stream)
        )
        levels = np.asarray(drawn, dtype=float)
        if levels.shape != shape or not np.all((levels >= 0) & (levels <= 1)):
            raise ValueError(
                f"the sampler {self.kind} must return numbers from 0 to 1 in the shape {shape}, "
                f"but gave the shape {levels.shape}, with values up to {np.max(abs(levels)):g}"
            )
        return np.clip(levels, 2.0**-53, 1 - 2.0**-53)
