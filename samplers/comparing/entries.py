"""The entries of a comparison: each turns a budget of model runs into statistics of one output."""

from collections.abc import Mapping
from dataclasses import dataclass, is_dataclass, replace
from typing import Any, Protocol, runtime_checkable

import numpy as np

from appf_uq.base.names import letters

from ..designs.by_name import BY_NAME, as_sampler
from ..designs.design import Design, Sampler
from ..designs.sobol import Sobol
from ..designs.srs import SRS, RandomDesign
from ..estimates.intervals import quantile_interval
from ..laws.inputs import Inputs
from ..models import Model
from ..rare.proposal_search import find_proposal, least_search_runs

Statistics = Mapping[str, float]
"""Any of mean, std, quantile and probability."""

_SURROGATE_FACTOR, _SURROGATE_SAMPLES = 16, 2**14


@dataclass(frozen=True)
class Tail:
    """The quantile and the probability that are asked for."""

    level: float
    threshold: float

    def beyond(self, values: np.ndarray) -> np.ndarray:
        """How far each value is past the threshold, into the tail."""
        return (values - self.threshold) * (1 if self.level > 0.5 else -1)

    def statistics(self, values: np.ndarray, weights: np.ndarray | None = None) -> Statistics:
        solved = require_solved(values)
        mass = np.ones(len(values)) if weights is None else weights
        mean = np.average(values[solved], weights=mass[solved])
        return {
            "mean": mean,
            "std": np.sqrt(np.average((values[solved] - mean) ** 2, weights=mass[solved])),
            "quantile": quantile_interval(values, self.level, weights=weights).value,
            "probability": np.mean(
                mass * ~(self.beyond(values) <= 0)
            ),  # A failed run is in the tail.
        }

    def sampled(self, model: Model, design: Design) -> Statistics:
        blocks = [(np.ravel(model(draws.x)), draws.weights) for draws in design.blocks()]
        values, weights = zip(*blocks, strict=True)
        mass = np.concatenate(weights) if design.weighted else None
        return self.statistics(np.concatenate(values), mass)


def require_solved(values: np.ndarray) -> np.ndarray:
    if not (solved := ~np.isnan(values)).any():
        raise ValueError(
            f"the model failed (returned NaN) for all {len(values):,} samples of a run"
        )
    return solved


@runtime_checkable
class Entry(Protocol):
    """The comparison counts the runs itself. A ValueError leaves the entry out at that budget."""

    def estimate(
        self, model: Model, inputs: Inputs, budget: int, tail: Tail, rng: np.random.Generator
    ) -> Statistics: ...


@dataclass(frozen=True)
class Sampled:
    sampler: Sampler

    def whole(self) -> "Sampled":
        """As one design, which is more accurate than replicates but gives no interval."""
        sampler: Any = self.sampler
        if is_dataclass(type(sampler)) and "replicates" in sampler.__dataclass_fields__:
            return Sampled(replace(sampler, replicates=1))
        return self

    def estimate(
        self, model: Model, inputs: Inputs, budget: int, tail: Tail, rng: np.random.Generator
    ) -> Statistics:
        if type(self.sampler) is SRS:  # Replicates would change only its time.
            return tail.sampled(model, RandomDesign(inputs, budget, 1, rng, sequential=False))
        return tail.sampled(model, self.sampler.design(inputs, budget, rng=rng))


@dataclass(frozen=True)
class Aimed:
    """Importance sampling, which pays for its search out of the budget."""

    def estimate(
        self, model: Model, inputs: Inputs, budget: int, tail: Tail, rng: np.random.Generator
    ) -> Statistics:
        most = max(budget // 3, least_search_runs(inputs))
        search = find_proposal(lambda x: -tail.beyond(model(x)), inputs, budget=most, rng=rng)
        return tail.sampled(model, search.sampler.design(inputs, budget - search.runs, rng=rng))


@dataclass(frozen=True)
class Fitted:
    """A surrogate's own moments, and the tail of many samples of it."""

    builder: Any

    def estimate(
        self, model: Model, inputs: Inputs, budget: int, tail: Tail, rng: np.random.Generator
    ) -> Statistics:
        held_out = getattr(self.builder, "validation", 0)
        if budget <= held_out:
            raise ValueError(f"its {held_out:,} runs for validation leave none for the fit")
        count = max(_SURROGATE_FACTOR * budget, _SURROGATE_SAMPLES)
        surrogate = self.builder.fit(model, inputs, samples=budget - held_out, rng=rng)
        moments = {"mean": surrogate.mean().iloc[0], "std": surrogate.std().iloc[0]}
        design = Sobol(replicates=1).design(inputs, count, rng=rng)
        return {**tail.sampled(surrogate, design), **moments}


def as_entry(given: Any, methods: Mapping[str, Entry]) -> Entry:
    if isinstance(given, str):
        for name, entry in methods.items():
            if letters(name) == letters(given):
                return entry
        if letters(given) not in BY_NAME:
            raise ValueError(f"{given!r} is not one of {', '.join([*BY_NAME, *methods])} or all")
    elif not isinstance(given, type):
        if isinstance(given, Entry):
            return given
        if hasattr(given, "fit"):
            return Fitted(given)
    return Sampled(as_sampler(given))
