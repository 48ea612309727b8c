"""What all builders of surrogates share."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Generic, TypeVar

import numpy as np
from appf_uq.samplers.models import Model
from appf_uq.surrogates.groups import GroupsLike
from appf_uq.surrogates.surrogate import Surrogate
from appf_uq.surrogates.training import Training

from appf_uq.base.arguments import Seed, whole_number
from appf_uq.samplers import Inputs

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
        """Run ``model`` and fit all its outputs. ``groups`` maps keys to inputs, for `sobol`.

        ``samples`` sets the runs of a regression, and bounds those of a grid.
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
