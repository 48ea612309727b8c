"""What every design shares: replicates, stopping points and random access to draws."""

from __future__ import annotations

import bisect
import math
from collections.abc import Iterator
from dataclasses import dataclass
from numbers import Real
from typing import Protocol, runtime_checkable

import numpy as np

from .inputs import Inputs, Seed, tile_rows

MAX_REPLICATES = 32
MAX_SAMPLES = 2**34
_FIRST_STAGE_ROWS = 64


@dataclass(frozen=True, eq=False)
class Draws:
    """Consecutive samples of a design, from index `start`."""

    x: np.ndarray
    weights: np.ndarray | None
    replicate: np.ndarray
    start: int

    def __len__(self) -> int:
        return len(self.x)


@dataclass(frozen=True)
class Segment:
    """A run of consecutive samples in one replicate, which has `earlier` samples before it."""

    start: int
    size: int
    replicate: int
    earlier: int


def checked_count(value: object, name: str, *, most: int = MAX_SAMPLES) -> int:
    """A whole number from 1 to `most`. A float such as 1e6 is accepted."""
    number = float(value) if isinstance(value, Real) and not isinstance(value, bool) else math.nan
    if not (1 <= number <= most and number.is_integer()):
        raise ValueError(f"{name} must be a whole number from 1 to {most:,}, not {value!r}")
    return int(number)


class Design:
    """A fixed series of draws in independent replicates. Picklable and safe to share by threads.

    A draw depends only on the seed and its index. The samples before each index in `stops` are a
    balanced design of their own: there is one stop, `size`, unless the design is `sequential`.
    """

    kind = ""
    weighted = False
    max_weight = 1.0

    def __init__(
        self, inputs: Inputs, samples: int, *, replicates: int, rng: Seed, sequential: bool
    ) -> None:
        if not isinstance(inputs, Inputs):
            raise ValueError(f"a design needs Inputs(...), not {type(inputs).__name__}")
        self.inputs = inputs
        self.size = checked_count(samples, "samples")
        self.replicates = min(
            checked_count(replicates, "replicates", most=MAX_REPLICATES), self.size
        )
        self.stops = _stops(self.size, self.replicates) if sequential else (self.size,)
        self._segments = _segments(self.stops, self.replicates)
        try:
            self._entropy = np.random.default_rng(rng).integers(2**63, size=2).tolist()
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"rng must be a whole number from 0 up or a NumPy Generator, not {rng!r}"
            ) from error

    def __repr__(self) -> str:
        return f"<{self.kind} design: {self.size:,} samples in {self.replicates} replicates>"

    def draws(self, start: int = 0, stop: int | None = None) -> Draws:
        """The samples with indices from `start` up to `stop`, which is cut to `size`."""
        stop = self.size if stop is None else min(int(stop), self.size)
        if not 0 <= start <= stop:
            raise ValueError(f"samples {start} to {stop} are not among the design's {self.size}")
        x = np.empty((stop - start, len(self.inputs)))
        weights = np.empty(len(x)) if self.weighted else None
        replicate = np.empty(len(x), dtype=np.intp)
        for segment, first, rows in self._pieces(int(start), stop):
            replicate[rows] = segment.replicate
            self._fill(segment, first, x[rows], None if weights is None else weights[rows])
        return Draws(x, weights, replicate, int(start))

    def blocks(self, start: int = 0, stop: int | None = None) -> Iterator[Draws]:
        """The same samples as `draws`, in blocks of bounded size."""
        stop = self.size if stop is None else min(stop, self.size)
        rows = min(max(2**19 // len(self.inputs), 64), 1024)
        for first in range(start, stop, rows):
            yield self.draws(first, min(first + rows, stop))

    def _pieces(self, start: int, stop: int) -> Iterator[tuple[Segment, int, slice]]:
        """Each segment that a range meets, its first row there, and its rows in the range."""
        index = bisect.bisect_right(self._segments, start, key=lambda each: each.start) - 1
        position = start
        while position < stop:
            segment = self._segments[index]
            end = min(segment.start + segment.size, stop)
            yield segment, position - segment.start, slice(position - start, end - start)
            position, index = end, index + 1

    def _fill(
        self, segment: Segment, first: int, x: np.ndarray, weights: np.ndarray | None
    ) -> None:
        """Write the segment's rows from `first` on into `x`, and their weights."""
        done = 0
        for latent in self._latent_tiles(segment, first, len(x)):
            x[done : done + len(latent)] = self._values(latent)
            done += len(latent)

    def _latent_tiles(self, segment: Segment, first: int, rows: int) -> Iterator[np.ndarray]:
        """Independent standard normals for those rows, a few rows at a time."""
        raise NotImplementedError

    def _tiles(self, first: int, rows: int) -> Iterator[tuple[int, int]]:
        """Even (first row, row count) pieces that fit the processor's cache."""
        most = tile_rows(self.inputs.latent_size)
        if self.inputs._factors.factor_count > 128:
            most = max(most, 256)  # a large matrix product wants many rows at once
        step = math.ceil(rows / math.ceil(rows / most))
        for row in range(first, first + rows, step):
            yield row, min(step, first + rows - row)

    def _values(self, latent: np.ndarray) -> np.ndarray:
        """The inputs' values. May overwrite `latent`."""
        factors = self.inputs._factors
        values = factors.scores(latent, reproducible=True) if factors.blocks else latent
        step = tile_rows(len(self.inputs))
        for start in range(0, len(values), step):
            self.inputs._tables.overwrite(values[start : start + step])
        return values

    def _stream(self, *key: int, skip: int = 0) -> np.random.Generator:
        """The random stream with this key, after `skip` 64-bit words."""
        bits = np.random.PCG64DXSM(np.random.SeedSequence(self._entropy, spawn_key=key))
        bits.advance(skip)
        return np.random.Generator(bits)


@runtime_checkable
class Sampler(Protocol):
    """A sampling strategy."""

    def design(
        self, inputs: Inputs, samples: int, *, rng: Seed = None, sequential: bool = False
    ) -> Design:
        """A design of `samples` draws. A `sequential` one may be cut short at its `stops`."""


def _stops(size: int, replicates: int) -> tuple[int, ...]:
    """Sample counts of 2 and 3 times a power of two per replicate, and then `size`."""
    first = replicates * _FIRST_STAGE_ROWS
    steps = (first * 2**power * halves // 2 for power in range(34) for halves in (2, 3))
    return (*(stop for stop in steps if stop + first // 2 <= size), size)


def _segments(stops: tuple[int, ...], replicates: int) -> list[Segment]:
    segments, start = [], 0
    filled = [0] * replicates
    for stop in stops:
        each, extra = divmod(stop - start, replicates)
        for replicate in range(replicates):
            size = each + (replicate < extra)
            segments.append(Segment(start, size, replicate, filled[replicate]))
            filled[replicate] += size
            start += size
    return segments
