"""What a run draws, and when it stops."""

import secrets
from collections.abc import Iterator
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np

from appf_uq.samplers import Design, Inputs, Precision, Sampler, as_sampler
from appf_uq.study.checkpoints import stored_seed
from appf_uq.study.files import PathLike

DEFAULT_SAMPLES = 10_000
DEFAULT_CAP = 1_000_000
MAX_SAMPLES = 10**10
_TASK_SAMPLES = 1024, 8192
_LEAST_TASKS = 16


@dataclass(frozen=True)
class Plan:
    samples: int
    sampler: Sampler
    seed: int
    precision: Precision | None = None

    @classmethod
    def of(
        cls,
        samples: Any,
        sampler: str | Sampler,
        rng: Any,
        precision: Any = None,
        checkpoint: PathLike | None = None,
    ) -> "Plan":
        """Check a user's arguments. With no ``rng``, a checkpoint's seed is taken up again."""
        precision = checked_precision(precision)
        if samples is None:
            samples = DEFAULT_CAP if precision else DEFAULT_SAMPLES
        number = isinstance(samples, Real) and not isinstance(samples, bool)
        if not (number and 1 <= samples <= MAX_SAMPLES and samples == int(samples)):
            raise ValueError(
                f"samples must be a whole number from 1 to {MAX_SAMPLES:,}, not {samples!r}."
            )
        if rng is None and checkpoint is not None:
            rng = stored_seed(checkpoint)
        return cls(int(samples), as_sampler(sampler), checked_seed(rng), precision)

    def design(self, inputs: Inputs) -> Design:
        sequential = self.precision is not None
        return self.sampler.design(inputs, self.samples, rng=self.seed, sequential=sequential)


def checked_precision(precision: Any) -> Precision | None:
    """From a relative goal, or from the fields of a Precision."""
    if precision is None or isinstance(precision, Precision):
        return precision
    goals = precision if isinstance(precision, dict) else {"relative": precision}
    for goal in goals.values():
        if goal is not None and not (isinstance(goal, Real) and 0 < float(goal) < 1):
            raise ValueError(f"A precision lies between 0 and 1, as 0.05 does; got {goal!r}.")
    return Precision(**goals)


def task_ranges(design: Design, done: int) -> Iterator[tuple[int, int]]:
    """The samples after ``done`` in pieces that depend on the design alone, not on the machine."""
    least, most = _TASK_SAMPLES
    first = 0
    for stop in design.stops:
        size = min(max(2 ** (((stop - first) // _LEAST_TASKS).bit_length() - 1), least), most)
        for start in range(max(first, done), stop, size):
            yield start, min(start + size, stop)
        first = stop


def checked_seed(rng: Any) -> int:
    """One whole number that repeats the run."""
    if rng is None:
        return secrets.randbits(48)
    if isinstance(rng, Integral) and not isinstance(rng, bool) and int(rng) >= 0:
        return int(rng)
    if isinstance(rng, np.random.Generator | np.random.SeedSequence | np.random.BitGenerator):
        return int(np.random.default_rng(rng).integers(2**48))
    raise ValueError(f"The seed must be a whole number from 0 up or a Generator, not {rng!r}.")
