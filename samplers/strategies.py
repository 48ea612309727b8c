"""Samplers by name."""

from __future__ import annotations

from collections.abc import Callable

from .design import Sampler
from .latin import LatinHypercube
from .sobol import Sobol
from .srs import SRS

_BY_NAME: dict[str, Callable[[], Sampler]] = {"srs": SRS, "lhs": LatinHypercube, "sobol": Sobol}


def as_sampler(sampler: str | Sampler) -> Sampler:
    """The sampler named "srs", "lhs" or "sobol", or the given sampler object."""
    if isinstance(sampler, str) and sampler.strip().lower() in _BY_NAME:
        return _BY_NAME[sampler.strip().lower()]()
    if isinstance(sampler, str) and sampler.strip().lower() == "importance":
        raise ValueError(
            "importance sampling needs a proposal here: pass ImportanceSampling(proposal), or the "
            "sampler that find_proposal(...) or study.probability(...) returns"
        )
    if isinstance(sampler, type) or not isinstance(sampler, Sampler):
        raise ValueError(
            f'the sampler must be "srs", "lhs", "sobol" or an object such as '
            f"ImportanceSampling(proposal), not {sampler!r}"
        )
    return sampler
