"""The probability that a model breaks any of its limits, however rarely."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, field

import numpy as np

from .correlation import SamplingWarning
from .design import Design, Draws, Sampler, checked_count
from .inputs import Inputs, Model, Seed
from .intervals import FEW_HITS, ProbabilityEstimate, probability_interval
from .margins import Margins
from .precision import Precision, as_precision, missed_precision
from .proposal_search import find_proposal, least_search_runs
from .strategies import as_sampler

_HEAVIEST_SHARE = 0.1


@dataclass(frozen=True)
class EventProbability(ProbabilityEstimate):
    """An event's probability, from `samples` runs of the model in all, of which `failed` failed.

    `scenario` maps input names to their values in the most likely failure that was found, and
    `limit` says which limit breaks there. Where `reliable` is False, `warnings` says why, and the
    interval is widened to what the samples can vouch for.
    """

    samples: int
    search_samples: int
    failed: int
    scenario: dict[str, float] | None = field(repr=False)
    limit: int | str | None
    reliable: bool
    warnings: tuple[str, ...]
    sampler: Sampler = field(repr=False)

    @property
    def effective_sample_size(self) -> float:
        """How many equally weighted samples inside the event the estimate is worth."""
        return self.effective_hits

    def __str__(self) -> str:
        lines = [
            f"Probability: {super().__str__()}{'' if self.reliable else ', NOT RELIABLE'}",
            f"Samples: {self.samples:,} ({self.search_samples:,} to find the failure points, "
            f"{self.failed:,} failed); effective sample size {self.effective_hits:,.0f}",
        ]
        if isinstance(self.limit, str):
            lines.append(f"Most likely to break: {self.limit}")
        return "\n".join([*lines, *(f"Warning: {text}" for text in self.warnings)])


class _Tally:
    """Sums per replicate, and the likeliest failing sample."""

    def __init__(self, design: Design, least_hits: int) -> None:
        self.design, self._least_hits = design, least_hits
        self.counts, self.hits, self.hit_squares, self.lost, self.lost_squares = np.zeros(
            (5, design.replicates)
        )
        self.failed, self.heaviest = 0, 0.0
        self.scenario: np.ndarray | None = None
        self.limit: int | None = None
        self._nearest = np.inf

    def add(self, draws: Draws, margins: np.ndarray) -> None:
        worst = margins.min(axis=1)
        weights = np.ones(len(draws)) if draws.weights is None else draws.weights
        hit, lost = weights * (worst < 0), weights * np.isnan(worst)
        for total, values in (
            (self.counts, None),
            (self.hits, hit),
            (self.hit_squares, hit**2),
            (self.lost, lost),
            (self.lost_squares, lost**2),
        ):
            total += np.bincount(draws.replicate, values, minlength=len(total))
        self.failed += int(np.isnan(worst).sum())
        self.heaviest = max(self.heaviest, hit.max())
        if (rows := np.flatnonzero(worst < 0)[:64]).size:
            inputs = self.design.inputs
            offsets = (draws.x[rows] - inputs.mean) / np.where(inputs.std > 0, inputs.std, 1)
            distances = np.sum(np.nan_to_num(offsets) ** 2, axis=1)
            if distances.min() < self._nearest:
                self._nearest, row = distances.min(), rows[distances.argmin()]
                self.scenario, self.limit = draws.x[row].copy(), int(margins[row].argmin())

    def estimate(self) -> ProbabilityEstimate:
        weighted = self.design.weighted
        return probability_interval(
            self.hits,
            self.counts,
            failed=self.lost,
            hit_squares=self.hit_squares if weighted else None,
            failed_squares=self.lost_squares,
            max_weight=self.design.max_weight,
        )

    def is_degenerate(self) -> bool:
        few = self.estimate().effective_hits < self._least_hits
        return self.design.weighted and (few or self.heaviest > _HEAVIEST_SHARE * self.hits.sum())


def estimate_probability(
    margins: Model,
    inputs: Inputs,
    samples: int = 10_000,
    *,
    sampler: str | Sampler = "importance",
    precision: Precision | float | None = None,
    guide: Model | None = None,
    rng: Seed = None,
) -> EventProbability:
    """The chance that any of `margins(x)` is negative (or True), from `samples` runs at most.

    "importance" spends up to half of the runs on `find_proposal`, which explains `margins` and
    `guide`. With `precision`, the run ends as soon as its interval is that narrow.
    """
    samples, goal = checked_count(samples, "samples"), as_precision(precision)
    stream, search = np.random.default_rng(rng), None
    if isinstance(sampler, str) and sampler.strip().lower() == "importance":
        least = least_search_runs(inputs)
        if samples < least + 400:
            raise ValueError(
                f"importance sampling of {len(inputs):,} inputs needs at least {least + 400:,} "
                f'samples, not {samples:,}; allow more, or use sampler="lhs"'
            )
        budget = min(max(samples // 2, least), 12 * len(inputs) + 30_000)
        search = find_proposal(margins, inputs, budget=budget, guide=guide, rng=stream)
        sampler = search.sampler
    sampler, spent = as_sampler(sampler), search.runs if search else 0
    design = sampler.design(inputs, samples - spent, rng=stream, sequential=goal is not None)
    # A proposal that was fitted to samples can look better than it is, so it must show more hits.
    least_hits = 4 * FEW_HITS if search and not search.smooth else FEW_HITS
    model, tally = Margins(margins, inputs, design.size), _Tally(design, least_hits)
    notes = list(search.warnings) if search else []
    for stop in design.stops:
        for draws in design.blocks(model.runs, stop):
            tally.add(draws, model(draws.x))
        if goal and goal.reached(tally.estimate()) and not tally.is_degenerate():
            break
    else:
        notes += [missed_precision(goal, samples)] if goal else []

    found = tally.estimate()
    low, high = found.ci_low, found.ci_high
    reliable = not tally.is_degenerate() and (search is None or search.complete)
    if tally.is_degenerate():
        notes.append(
            f"the weights are degenerate: the failures are worth {found.effective_hits:.0f} equal "
            "samples; allow more samples, or use a proposal nearer to the failure region"
        )
    if not reliable:
        # A region that was never hit can hold this much, given the largest possible weight.
        high = min(max(high, found.value + 3.7 * design.max_weight / model.runs), 1.0)
    if tally.failed:
        notes.append(
            f"the model failed for {tally.failed:,} samples, which count as safe for the estimate "
            "and as violations for the upper end of its interval"
        )
    for note in notes:
        warnings.warn(note, SamplingWarning, stacklevel=2)
    best = search if search and search.scenario is not None else tally
    scenario = best.scenario
    return EventProbability(
        found.value,
        low,
        high,
        found.effective_hits,
        samples=spent + model.runs,
        search_samples=spent,
        failed=tally.failed,
        scenario=None
        if scenario is None
        else dict(zip(inputs.names, scenario.tolist(), strict=True)),
        limit=best.limit,
        reliable=reliable,
        warnings=tuple(notes),
        sampler=sampler,
    )
