"""Samplers by name."""

from collections.abc import Callable

from appf_uq.base.names import letters

from .design import Sampler
from .latin import LatinHypercube
from .sobol import Sobol
from .srs import SRS
from .unit_cube import Points, UnitCube

BY_NAME: dict[str, Callable[..., Sampler]] = {"lhs": LatinHypercube, "srs": SRS, "sobol": Sobol}
SAMPLER_NAMES = (*BY_NAME, "importance")


def as_sampler(sampler: str | Sampler | Points) -> Sampler:
    """From "srs", "lhs" or "sobol", a sampler object, or a function that gives unit-cube points."""
    if is_importance(sampler):
        raise ValueError(
            "importance sampling needs a proposal here: pass ImportanceSampling(proposal), or the "
            "sampler that find_proposal(...) or study.probability(...) returns"
        )
    if isinstance(sampler, str) and letters(sampler) in BY_NAME:
        return BY_NAME[letters(sampler)]()
    if isinstance(sampler, type) or not (isinstance(sampler, Sampler) or callable(sampler)):
        raise ValueError(
            f'the sampler must be "srs", "lhs", "sobol", "importance", a function or an object '
            f"such as ImportanceSampling(proposal), not {sampler!r}"
        )
    return sampler if isinstance(sampler, Sampler) else UnitCube(sampler)


def is_importance(sampler: object) -> bool:
    """Whether it asks for a proposal to be found."""
    return isinstance(sampler, str) and letters(sampler) == "importance"
