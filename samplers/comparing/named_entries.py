"""The methods that a comparison knows by name, besides samplers and surrogates."""

from dataclasses import dataclass

import numpy as np

from ..estimates.control_variates import control_variates
from ..estimates.cumulants import cumulants
from ..estimates.point_estimate import point_estimate
from ..laws.inputs import Inputs
from ..models import Model
from ..rare.probability import estimate_probability
from .entries import Aimed, Entry, Statistics, Tail


@dataclass(frozen=True)
class _PointEstimate:
    scheme: str

    def estimate(
        self, model: Model, inputs: Inputs, budget: int, tail: Tail, rng: np.random.Generator
    ) -> Statistics:
        found = point_estimate(model, inputs, scheme=self.scheme)
        return {"mean": found.mean[0], "std": found.std[0]}


@dataclass(frozen=True)
class _Cumulants:
    def estimate(
        self, model: Model, inputs: Inputs, budget: int, tail: Tail, rng: np.random.Generator
    ) -> Statistics:
        found = cumulants(model, inputs)
        return {
            "mean": found.mean[0],
            "std": found.std[0],
            "quantile": found.quantile(tail.level)[0],
            "probability": (found.above if tail.level > 0.5 else found.below)(tail.threshold)[0],
        }


@dataclass(frozen=True)
class _ControlVariates:
    def estimate(
        self, model: Model, inputs: Inputs, budget: int, tail: Tail, rng: np.random.Generator
    ) -> Statistics:
        found = control_variates(model, inputs, budget, rng=rng)
        return {"mean": found.mean.value[0], "std": found.std[0]}


@dataclass(frozen=True)
class _Subset:
    def estimate(
        self, model: Model, inputs: Inputs, budget: int, tail: Tail, rng: np.random.Generator
    ) -> Statistics:
        found = estimate_probability(
            lambda x: -tail.beyond(model(x)), inputs, budget, sampler="subset", rng=rng
        )
        return {"probability": found.probability}


ENTRIES: dict[str, Entry] = {
    "importance": Aimed(),
    "subset": _Subset(),
    "point-estimate": _PointEstimate("2m+1"),
    "point-estimate-2m": _PointEstimate("2m"),
    "cumulants": _Cumulants(),
    "control-variates": _ControlVariates(),
}
