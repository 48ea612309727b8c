"""Samplers by name."""

from collections.abc import Callable

from appf_uq.base.names import letters

from .design import Sampler
from .latin import LatinHypercube
from .sobol import Sobol
from .srs import SRS
from .supercube import LatinSupercube
from .unit_cube import Points, UnitCube, is_engine

BY_NAME: dict[str, Callable[..., Sampler]] = {
    "lhs": LatinHypercube,
    "srs": SRS,
    "sobol": Sobol,
    "lss": LatinSupercube,
}
SAMPLER_NAMES = (*BY_NAME, "importance")


def as_sampler(sampler: str | Sampler | Points) -> Sampler:
    """From a name, a sampler, a scipy.stats.qmc engine or a function that gives points."""
    if is_importance(sampler):
        raise ValueError(
            "importance sampling needs a proposal here: pass ImportanceSampling(proposal), or the "
            "sampler that find_proposal(...) or study.probability(...) returns"
        )
    if isinstance(sampler, str) and letters(sampler) in BY_NAME:
        return BY_NAME[letters(sampler)]()
    if is_engine(type(sampler)):
        name = type(sampler).__name__
        raise ValueError(
            f"each replicate needs an engine with a seed of its own, so pass the class {name}, "
            f"or functools.partial({name}, ...) with your options, and not an instance"
        )
    other_class = isinstance(sampler, type) and not is_engine(sampler)
    if other_class or not (isinstance(sampler, Sampler) or callable(sampler)):
        raise ValueError(
            f'the sampler must be "srs", "lhs", "sobol", "lss", "importance", a scipy.stats.qmc '
            f"engine, a function or an object such as ImportanceSampling(proposal), "
            f"not {sampler!r}"
        )
    return sampler if isinstance(sampler, Sampler) else UnitCube(sampler)


def is_importance(sampler: object) -> bool:
    """Whether it asks for a proposal to be found."""
    return isinstance(sampler, str) and letters(sampler) == "importance"
