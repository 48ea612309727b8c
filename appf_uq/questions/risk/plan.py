"""What a run draws, and when it stops."""

from dataclasses import dataclass
from typing import Any, Self

from appf_uq.base.arguments import checked_seed, whole_number
from appf_uq.samplers import Design, Inputs, Precision, Sampler, as_sampler
from appf_uq.samplers.designs.unit_cube import Points
from appf_uq.samplers.estimates.precision import as_precision

DEFAULT_SAMPLES = 10_000
DEFAULT_CAP = 1_000_000
MAX_SAMPLES = 10**10


@dataclass(frozen=True)
class RunOptions:
    """The arguments of ``Study.run`` that decide its samples, as they were given."""

    samples: int | None = None
    sampler: str | Sampler | Points = "lhs"
    rng: Any = None
    precision: Precision | float | None = None


@dataclass(frozen=True)
class Plan:
    samples: int
    sampler: Sampler
    seed: int
    precision: Precision | None = None

    @classmethod
    def of(cls, given: RunOptions) -> Self:
        precision = as_precision(given.precision)
        usual = DEFAULT_CAP if precision else DEFAULT_SAMPLES
        samples = usual if given.samples is None else given.samples
        samples = whole_number("samples", samples, 1, MAX_SAMPLES)
        return cls(samples, as_sampler(given.sampler), checked_seed(given.rng), precision)

    def design(self, inputs: Inputs) -> Design:
        sequential = self.precision is not None
        return self.sampler.design(inputs, self.samples, rng=self.seed, sequential=sequential)
