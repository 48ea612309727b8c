"""Latin hypercube sampling, streamed.

McKay, Beckman and Conover (1979): u = (p(i) + v) / n, for each column's own permutation p and a
uniform v.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import special

from appf_uq.base.arguments import Seed, choice, whole_number

from ..laws.inputs import Inputs, random_stream, tile_rows
from ..laws.quantile_tables import normal_scores
from .design import MAX_REPLICATES, Design, Segment

_ROUNDS = 3
_RANKED_VALUES = 2**22
_RANKED_ROWS = 2**16
_EXACT_TAIL_STRATA = 8
_POSITIVE = 16.0  # added to scores, because only positive floats sort like their bits


@dataclass(frozen=True, kw_only=True)
class LatinHypercube:
    """Replicates that each hold one sample in every equally likely stratum of every input.

    Under a copula, `stratify="marginals"` ranks a whole replicate in memory, and `"latent"`
    stratifies the copula's independent factors, which streams. `"auto"` ranks replicates of up
    to 65,536 samples and four million values, except in a sequential design.
    """

    replicates: int | None = None
    stratify: str = "auto"

    def __post_init__(self) -> None:
        form = choice("stratify", self.stratify, ("auto", "marginals", "latent"))
        object.__setattr__(self, "stratify", form)

    def design(
        self, inputs: Inputs, samples: int, *, rng: Seed = None, sequential: bool = False
    ) -> Design:
        """A design of `samples` draws. A `sequential` one may be cut short at its `stops`."""
        samples = whole_number("samples", samples)
        replicates, ranked_rows = self.replicates, 0
        if inputs.factor_model.blocks and self.stratify == "marginals":
            ranked_rows = samples
        elif inputs.factor_model.blocks and self.stratify == "auto" and not sequential:
            ranked_rows = min(_RANKED_VALUES // len(inputs), _RANKED_ROWS)
        if replicates is None and ranked_rows:
            # Ranking weakens correlations by about one part in the replicate's size. Few large
            # replicates keep that well under the sampling error.
            replicates = 4 << int(np.searchsorted([2000, 32_000, 128_000], samples, side="right"))
            while replicates < MAX_REPLICATES and samples > replicates * ranked_rows:
                replicates *= 2
        elif replicates is None:
            replicates = usual_replicates(samples, sequential=sequential)
        design = LatinDesign(inputs, samples, replicates=replicates, rng=rng, sequential=sequential)
        design.ranked_rows = (
            ranked_rows if math.ceil(samples / design.replicates) <= ranked_rows else 0
        )
        return design


def usual_replicates(samples: int, *, sequential: bool) -> int:
    """Enough replicates for a steady interval, yet few enough that each is finely stratified."""
    return MAX_REPLICATES if whole_number("samples", samples) >= 8192 and not sequential else 16


def shuffle_keys(size: int, width: int, stream: np.random.Generator) -> np.ndarray:
    """For each round and column: a multiplier that is coprime to `size`, and an offset."""
    candidates = (stream.random(min(2 * size, 256)) * size).astype(np.intp)
    candidates[0] = 1
    coprime = candidates[np.gcd(candidates, size) == 1]
    keys = (stream.random((_ROUNDS, 2, width)) * [[len(coprime)], [size]]).astype(np.intp)
    keys[:, 0] = coprime[keys[:, 0]]
    return keys.astype(np.uint32 if size <= 2**16 else np.uint64)  # Either holds size².


def shuffled(first: int, rows: int, size: int, keys: np.ndarray) -> np.ndarray:
    """Entries `first` to `first + rows` of one keyed permutation of `range(size)` per column.

    Affine maps modulo `size` alternate with a shuffle of the bits of the indices under the largest
    power of two that fits. The last offset is uniform, so each row alone is an exact random draw.
    """
    bits = size.bit_length() - 1
    index = np.arange(first, first + rows, dtype=keys.dtype)[:, None]
    for turn, (factor, offset) in enumerate(keys):
        if turn > 0:
            index ^= (index >> max(bits // 3, 1)) * (index < 1 << bits)
        index = index * factor
        index += offset
        index -= index // size * size  # NumPy vectorises this division, but not a remainder.
    return index


def _levels(bits: np.random.BitGenerator, rows: int, width: int) -> np.ndarray:
    """Uniform numbers strictly inside 0 to 1, two from each 64-bit word."""
    halves = bits.random_raw(rows * ((width + 1) // 2)).view(np.int32).reshape(rows, -1)
    levels = halves[:, :width].astype(np.float64)
    levels *= 2.0**-32
    levels += 0.5 + 2.0**-33
    return levels


def restratified(scores: np.ndarray) -> np.ndarray:
    """Move each row of independent normal scores (columns, n) to one per stratum, keeping ranks.

    The place within a stratum comes from the score itself, not from new noise. That keeps joint
    tails, and a correlation of 1.
    """
    columns, size = scores.shape
    # The sample's index rides in the last bits of its score, so that one plain sort does it all.
    index_mask = (1 << size.bit_length()) - 1
    ordered = scores + _POSITIVE
    packed: np.ndarray = ordered.view(np.int64)
    packed &= ~index_mask
    packed |= np.arange(size)
    packed.sort(axis=1)
    moved = np.zeros_like(ordered)
    starts, widths = _inner_strata(size)
    # Between two close neighbours, an order statistic is uniform.
    np.subtract(ordered[:, 1:-1], ordered[:, :-2], out=moved[:, 1:-1])
    moved[:, 1:-1] /= ordered[:, 2:] - ordered[:, :-2]
    moved *= widths
    moved += starts
    # In the tails they are not close, and its own Beta law gives the place.
    depth = np.arange(min(_EXACT_TAIL_STRATA, (size + 1) // 2))
    for ranks, sign in ((depth, 1), (size - 1 - depth, -1)):
        tail = special.ndtr(sign * (ordered[:, ranks] - _POSITIVE))
        within = special.betainc(depth + 1, size - depth, tail)
        moved[:, ranks] = sign * special.ndtri((depth + within) / size)
    packed &= index_mask
    packed += np.arange(columns)[:, None] * size
    result = np.empty(columns * size)
    result[packed.ravel()] = moved.ravel()
    return result.reshape(columns, size)


@lru_cache(maxsize=4)
def _inner_strata(size: int) -> tuple[np.ndarray, np.ndarray]:
    """The lowest score and the width of each stratum; the two unbounded ones are cut short."""
    edges = special.ndtri(np.clip(np.arange(size + 1), 0.5, size - 0.5) / size)
    return edges[:-1], np.diff(edges)


class LatinDesign(Design):
    kind = "lhs"
    ranked_rows = 0

    def _latent_tiles(self, segment: Segment, first: int, rows: int) -> Iterator[np.ndarray]:
        width, size = self.inputs.latent_size, segment.size
        if size >= 2**31:
            raise ValueError(f"a hypercube of {size:,} samples is too large; use more replicates")
        keys = shuffle_keys(size, width, random_stream(self._entropy, segment.start, 0))
        jitter = random_stream(
            self._entropy, segment.start, 1, skip=first * ((width + 1) // 2)
        ).bit_generator
        for row, count in self._tiles(first, rows):
            levels = _levels(jitter, count, width)
            levels += shuffled(row, count, size, keys)
            levels *= 1 / size
            yield normal_scores(levels)

    def _fill(
        self, segment: Segment, first: int, x: np.ndarray, weights: np.ndarray | None
    ) -> None:
        if segment.size > self.ranked_rows:
            return super()._fill(segment, first, x, weights)
        scores = self._recent.get(segment, self._ranked_scores)
        step = tile_rows(len(self.inputs))
        for start in range(0, len(x), step):
            tile = x[start : start + step]
            tile[:] = scores[:, first + start : first + start + len(tile)].T
            self.inputs.quantile_tables.overwrite(tile)

    def _ranked_scores(self, segment: Segment) -> np.ndarray:
        """The whole segment's scores (inputs, samples), stratified in every input."""
        factors = self.inputs.factor_model
        scores = np.empty((factors.size, segment.size))
        bits = random_stream(self._entropy, segment.start, 2).bit_generator
        for row, count in self._tiles(0, segment.size):
            latent = normal_scores(_levels(bits, count, factors.latent_size))
            scores[:, row : row + count] = factors.scores(latent, reproducible=True).T
        step = tile_rows(segment.size)
        for column in range(0, factors.size, step):
            scores[column : column + step] = restratified(scores[column : column + step])
        return scores
