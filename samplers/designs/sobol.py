"""Scrambled Sobol points with random access."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import scipy

from appf_uq.base.arguments import Seed

from ..laws.inputs import Inputs, random_stream
from ..laws.quantile_tables import normal_scores
from .design import Design, Segment

MAX_DIMENSIONS = 21_201
_LOW_BITS = 7


@dataclass(frozen=True, kw_only=True)
class Sobol:
    """Independently scrambled Sobol sequences, best with a power of two of samples.

    The best-spread coordinates go to the copula's principal components.
    """

    replicates: int = 16

    def design(
        self, inputs: Inputs, samples: int, *, rng: Seed = None, sequential: bool = False
    ) -> Design:
        """A design of `samples` draws. A `sequential` one may be cut short at its `stops`."""
        design = SobolDesign(inputs, samples, self.replicates, rng, sequential)
        if inputs.latent_size > MAX_DIMENSIONS or design.size > design.replicates * 2**30:
            raise ValueError(
                f"Sobol points reach {MAX_DIMENSIONS:,} dimensions and 2**30 samples a replicate; "
                f'use "lhs" for {design.size:,} samples of {inputs.latent_size:,} dimensions'
            )
        return design


def _reverse_bits(words: np.ndarray) -> np.ndarray:
    words.byteswap(inplace=True)
    for shift, mask in ((4, 0x0F0F0F0F), (2, 0x33333333), (1, 0x55555555)):
        upper = words >> np.uint32(shift)
        upper &= np.uint32(mask)
        words &= np.uint32(mask)
        words <<= np.uint32(shift)
        words |= upper
    return words


@lru_cache(maxsize=8)
def _generators(dimensions: int, bits: int) -> tuple[np.ndarray, np.ndarray]:
    """SciPy's direction numbers, bit-reversed, and every sum of the first few of them."""
    engine = scipy.stats.qmc.Sobol(dimensions, scramble=False)
    directions = np.empty((bits, dimensions), dtype=np.uint32)
    engine.random(1)
    for bit in range(bits):
        # In Gray-code order, the point before each power of two is one direction number.
        if skipped := 2 ** (bit + 1) - 1 - engine.num_generated:
            engine.fast_forward(skipped)
        directions[bit] = engine.random(1)[0] * 2.0**32
    _reverse_bits(directions)
    sums = np.zeros((1, dimensions), dtype=np.uint32)
    for direction in directions[:_LOW_BITS]:
        sums = np.vstack([sums, sums ^ direction])
    return directions, sums


def reversed_points(indices: np.ndarray, dimensions: int, bits: int) -> np.ndarray:
    """Unscrambled points along a further axis, as 32-bit fractions with their bits reversed."""
    directions, sums = _generators(dimensions, max(bits, _LOW_BITS))
    high, low = np.divmod(indices, 2**_LOW_BITS)
    distinct, which = np.unique(high, return_inverse=True)
    offsets = np.zeros((len(distinct), dimensions), dtype=np.uint32)
    for bit, direction in enumerate(directions[_LOW_BITS:]):
        offsets[(distinct >> bit) & 1 == 1] ^= direction
    points = sums.take(low, axis=0)
    points ^= offsets.take(which, axis=0)
    return points


def scrambled_levels(points: np.ndarray, keys: np.ndarray) -> np.ndarray:
    """Owen's nested scrambling by a hash: carries let a digit depend only on those before it."""
    for addend, multiplier in keys:
        points += addend
        points ^= points * (multiplier & np.uint32(0xFFFFFFFE))
    levels = _reverse_bits(points).astype(np.float64)
    levels += 0.5
    levels *= 2.0**-32
    return levels


class SobolDesign(Design):
    kind = "sobol"

    def _latent_tiles(self, segment: Segment, first: int, rows: int) -> Iterator[np.ndarray]:
        width = self.inputs.latent_size
        keys = random_stream(self._entropy, segment.replicate).integers(
            2**32, size=(4, 2, width), dtype=np.uint32
        )
        by_importance = np.argsort(-self.inputs.factor_model.explained_variance, kind="stable")
        coordinate = np.argsort(by_importance)
        in_order = np.array_equal(coordinate, np.arange(width))
        bits = (segment.earlier + segment.size - 1).bit_length()
        for row, count in self._tiles(first, rows):
            points = self._points(segment, row, count, bits)
            points = points if in_order else points.take(coordinate, axis=1)
            yield normal_scores(scrambled_levels(points, keys))

    def _points(self, segment: Segment, first: int, rows: int, bits: int) -> np.ndarray:
        indices = segment.earlier + first + np.arange(rows)
        return reversed_points(indices, self.inputs.latent_size, bits)
