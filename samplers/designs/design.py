"""What every design shares: replicates, stopping points and random access to draws."""

import bisect
import itertools
import math
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import numpy as np

from appf_uq.base.arguments import Seed, whole_number

from ..laws.inputs import Inputs, entropy_of, require_inputs

MAX_REPLICATES = 32
MAX_SAMPLES = 2**34
_FIRST_STAGE_ROWS = 64
_TASK_SAMPLES = 1024, 8192
_LEAST_TASKS = 16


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


class Design:
    """A fixed series of draws in independent replicates. Picklable and safe to share by threads.

    A draw depends only on the seed and its index. The samples before each index in `stops` are a
    balanced design of their own: there is one stop, `size`, unless the design is `sequential`.
    """

    kind = ""
    weighted = False
    max_weight = 1.0

    def __init__(
        self, inputs: Inputs, samples: int, replicates: int, rng: Seed, sequential: bool
    ) -> None:
        self.inputs = require_inputs(inputs)
        self.size = whole_number("samples", samples, 1, MAX_SAMPLES)
        self.replicates = min(whole_number("replicates", replicates, 1, MAX_REPLICATES), self.size)
        self.stops = _stops(self.size, self.replicates) if sequential else (self.size,)
        self._segments = _segments(self.stops, self.replicates)
        self._entropy = entropy_of(rng)
        self._recent = RecentSegments()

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

    def tasks(self) -> Iterator[range]:
        """All samples in pieces that end at each stop, and that do not depend on the machine."""
        least, most = _TASK_SAMPLES
        for first, stop in itertools.pairwise((0, *self.stops)):
            size = min(max(2 ** (((stop - first) // _LEAST_TASKS).bit_length() - 1), least), most)
            yield from (range(at, min(at + size, stop)) for at in range(first, stop, size))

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
            rows = slice(done, done := done + len(latent))
            x[rows], tile_weights = self._weighted_values(latent)
            if weights is not None:
                weights[rows] = tile_weights

    def _weighted_values(self, latent: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        return self.inputs.values_at(latent), None

    def _latent_tiles(self, segment: Segment, first: int, rows: int) -> Iterator[np.ndarray]:
        """Independent standard normals for those rows, a few rows at a time."""
        raise NotImplementedError

    def _tiles(self, first: int, rows: int) -> Iterator[tuple[int, int]]:
        """Even (first row, row count) pieces that fit the processor's cache."""
        step = math.ceil(rows / math.ceil(rows / self.inputs.tile_rows))
        for row in range(first, first + rows, step):
            yield row, min(step, first + rows - row)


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


class RecentSegments:
    """The last two whole segments, each computed once however many threads ask for it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._entries: dict[Segment, tuple[threading.Lock, list[np.ndarray]]] = {}

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return type(self), ()

    def get(self, segment: Segment, compute: Callable[[Segment], np.ndarray]) -> np.ndarray:
        with self._lock:
            entry = self._entries.pop(segment, None) or (threading.Lock(), [])
            self._entries = {**dict(list(self._entries.items())[-1:]), segment: entry}
        lock, held = entry
        with lock:
            if not held:
                held.append(compute(segment))
        return held[0]
