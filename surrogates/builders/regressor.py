"""A surrogate from a user's own method of regression."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from functools import partial

import numpy as np

from appf_uq.samplers.models import Model, evaluate

from ..surrogate import Surrogate
from ..training import Record, Training
from .builder import Builder
from .training_data import Samples, admitted
from .validation import validate

_SAMPLES = 1024


class Regressed(Surrogate):
    def __init__(self, record: Record, trained: Model) -> None:
        super().__init__(record, None)
        self._trained = trained

    def features(self, x: np.ndarray) -> np.ndarray:
        return evaluate(self._trained, x)


@dataclass(frozen=True)
class Regressor(Builder[Regressed]):
    """``train(x, y)`` gets random samples that have a result, and returns a model of them.

    validation: how many further runs of the model measure the error.
    """

    train: Callable[[np.ndarray, np.ndarray], Model]
    _: KW_ONLY
    validation: int = 256

    def __post_init__(self) -> None:
        self._check_count("validation", 1)

    def build(
        self, model: Model, training: Training, samples: int | None, rng: np.random.Generator
    ) -> Regressed:
        x = training.inputs.sample(samples or _SAMPLES, rng=rng)
        data = admitted(training, Samples(x, evaluate(model, x), np.ones(len(x))))
        training.require(2)
        if not callable(trained := self.train(data.x, data.y)):
            raise ValueError(
                f"train must return a function of x, such as predict, not {trained!r}."
            )
        if (shape := evaluate(trained, data.x[:2]).shape) != data.y[:2].shape:
            raise ValueError(f"The trained model gives {shape[1]} of {data.y.shape[1]} outputs.")
        fit, needs = partial(evaluate, trained), np.ones(len(training.inputs))
        errors = validate(
            training, model, fit, lambda x: np.zeros(len(x)), needs, self.validation, rng
        )
        return Regressed(training.record(errors), trained)
