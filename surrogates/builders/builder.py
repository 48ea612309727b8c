"""What all builders of surrogates share."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Generic, TypeVar

import numpy as np

from appf_uq.base.arguments import Seed, choice, whole_number
from appf_uq.samplers import Inputs
from appf_uq.samplers.models import Model

from ..indices.groups import GroupsLike
from ..surrogate import Surrogate
from ..training import Training

Built = TypeVar("Built", bound=Surrogate)


class Builder(ABC, Generic[Built]):
    """A frozen dataclass of options, with a way to build."""

    def fit(
        self,
        model: Model,
        inputs: Inputs,
        *,
        samples: int | None = None,
        rng: Seed = None,
        outputs: Sequence[str] | None = None,
        unit: str = "",
        groups: GroupsLike = None,
    ) -> Built:
        """Run ``model`` and fit all its outputs.

        Parameters
        ----------
        model : callable
            From (n, inputs) to (n, outputs), with a row of NaN where it fails.
        inputs : Inputs
            The joint law of its inputs.
        samples : int, optional
            Sets the runs of a regression, and bounds those of a grid.
        rng : int or numpy.random.Generator, optional
            The seed.
        outputs, unit : optional
            The outputs' names, and their unit.
        groups : dict, optional
            From keys to their inputs, for sensitivity indices by group.
        """
        samples = None if samples is None else whole_number("samples", samples)
        training = Training(inputs, outputs, unit, groups)
        return self.build(model, training, samples, np.random.default_rng(rng))

    @abstractmethod
    def build(
        self, model: Model, training: Training, samples: int | None, rng: np.random.Generator
    ) -> Built: ...

    def _check_count(self, name: str, least: int, most: float = np.inf) -> None:
        object.__setattr__(self, name, whole_number(name, getattr(self, name), least, most))

    def _check_choice(self, name: str, allowed: Sequence[str]) -> None:
        object.__setattr__(self, name, choice(name, getattr(self, name), allowed))
