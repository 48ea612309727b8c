"""What a run draws, and when it stops."""

import secrets
from collections.abc import Iterator
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np

from appf_uq.samplers import Design, Inputs, ProbabilityEstimate, Sampler, as_sampler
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
    precision: float | None = None
    relative_precision: float | None = None

    @classmethod
    def of(
        cls,
        samples: Any,
        sampler: str | Sampler,
        rng: Any,
        precision: Any = None,
        relative_precision: Any = None,
        checkpoint: PathLike | None = None,
    ) -> "Plan":
        """Check a user's arguments. With no ``rng``, a checkpoint's seed is taken up again."""
        for name, value in (("precision", precision), ("relative_precision", relative_precision)):
            if value is not None and not (isinstance(value, Real) and 0 < float(value) < 1):
                raise ValueError(f"{name} is {value!r}; it must lie between 0 and 1, as 0.01 does.")
        if samples is None:
            samples = DEFAULT_CAP if precision or relative_precision else DEFAULT_SAMPLES
        number = isinstance(samples, Real) and not isinstance(samples, bool)
        if not (number and 1 <= samples <= MAX_SAMPLES and samples == int(samples)):
            raise ValueError(
                f"samples must be a whole number from 1 to {MAX_SAMPLES:,}, not {samples!r}."
            )
        if rng is None and checkpoint is not None:
            rng = stored_seed(checkpoint)
        return cls(
            int(samples),
            as_sampler(sampler),
            _seed(rng),
            precision and float(precision),
            relative_precision and float(relative_precision),
        )

    @property
    def sequential(self) -> bool:
        return bool(self.precision or self.relative_precision)

    def design(self, inputs: Inputs) -> Design:
        return self.sampler.design(inputs, self.samples, rng=self.seed, sequential=self.sequential)

    def met_by(self, risk: ProbabilityEstimate) -> bool:
        """Whether either precision is reached."""
        allowed = max(self.precision or 0, (self.relative_precision or 0) * risk.probability)
        return bool((risk.ci_high - risk.ci_low) / 2 <= allowed)


def task_ranges(design: Design, done: int) -> Iterator[tuple[int, int]]:
    """The samples after ``done`` in pieces that depend on the design alone, not on the machine."""
    least, most = _TASK_SAMPLES
    first = 0
    for stop in design.stops:
        size = min(max(2 ** (((stop - first) // _LEAST_TASKS).bit_length() - 1), least), most)
        for start in range(max(first, done), stop, size):
            yield start, min(start + size, stop)
        first = stop


def _seed(rng: Any) -> int:
    """One whole number that repeats the run."""
    if rng is None:
        return secrets.randbits(48)
    if isinstance(rng, Integral) and not isinstance(rng, bool) and int(rng) >= 0:
        return int(rng)
    if isinstance(rng, np.random.Generator | np.random.SeedSequence | np.random.BitGenerator):
        return int(np.random.default_rng(rng).integers(2**48))
    raise ValueError(f"The seed must be a whole number from 0 up or a Generator, not {rng!r}.")
