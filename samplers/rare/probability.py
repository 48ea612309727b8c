"""The probability that a model breaks any of its limits, however rarely."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from appf_uq.base.arguments import Seed, whole_number
from appf_uq.base.doubts import SamplingWarning
from appf_uq.base.names import letters
from appf_uq.base.result import BaseResult
from appf_uq.base.runner import Runner
from appf_uq.base.storage import Arrays, Format, Schema
from appf_uq.base.tally import Tally

from ..designs.by_name import as_sampler, is_importance
from ..designs.design import Sampler
from ..designs.srs import SRS
from ..designs.stored import sampler_of, sampler_table
from ..estimates.intervals import (
    FEW_HITS,
    ProbabilityEstimate,
    effective_sample_size,
    student_quantile,
    unseen_probability,
)
from ..estimates.precision import Precision, as_precision, missed_precision
from ..estimates.weighted_sums import Estimates, count_outcomes
from ..laws.inputs import Inputs
from ..models import Model
from .limit_margins import Margins, worst_limit
from .proposal_search import find_proposal, least_search_runs
from .slices import Slicing
from .subset import Splitting

_HEAVIEST_SHARE = 0.1
_NO_SOLUTION = "no solution"
_LEAST_WORTH, _LEAST_ADAPTIVE = 10, 2000
_ADAPTIVE: dict[str, type[Splitting | Slicing]] = {"subset": Splitting, "slices": Slicing}


@dataclass(frozen=True)
class EventProbability(ProbabilityEstimate, BaseResult):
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

    FORMAT = Format("appf-uq event probability", 1)

    @property
    def headline(self) -> str:
        return ". ".join(str(self).splitlines())

    def to_tables(self) -> dict[str, pd.DataFrame]:
        row = {name: getattr(self, name) for name in _FIELDS.fields.split()[:-3]}
        scenario = pd.Series(self.scenario, name="value", dtype=float).rename_axis("input")
        return {
            "estimate": pd.DataFrame([row]).rename_axis("event"),
            "scenario": scenario.to_frame(),
        }

    def _stored(self) -> tuple[dict[str, Any], Arrays]:
        return _FIELDS.encode(self) | {"sampler": sampler_table(self.sampler)}, {}

    @classmethod
    def _restored(cls, header: dict[str, Any], arrays: Arrays) -> "EventProbability":
        sampler, warnings = sampler_of(header["sampler"]), tuple(header["warnings"])
        return _FIELDS.decode(header, sampler=sampler, warnings=warnings)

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


_FIELDS = Schema(
    EventProbability,
    "value ci_low ci_high effective_hits samples search_samples failed limit reliable "
    "scenario warnings sampler",
)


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
    """The chance that a model breaks any of its limits.

    Parameters
    ----------
    margins : callable
        From (n, inputs) to (n, limits): negative or True where a limit is broken, NaN on failure.
    inputs : Inputs
    samples : int
        All runs of the model, the search included.
    sampler : str or Sampler
        ``"importance"`` spends up to half of the runs on `find_proposal`. ``"subset"`` needs no
        slopes. ``"slices"`` is for failures at the edge of a jump.
    precision : float or Precision, optional
        Stop once the interval is this narrow.
    guide : callable, optional
        A smooth model of the same inputs, for margins that jump.
    rng : int or numpy.random.Generator, optional
        The seed.
    """
    if method := own_method(sampler):
        return adaptively(method, margins, inputs, samples, guide, rng, precision)
    return EventSampling(margins, inputs, samples, sampler, precision, guide, rng).run(Runner())


def own_method(sampler: object) -> str | None:
    """The name of a method that draws each sample from what the earlier ones gave."""
    return next((n for n in _ADAPTIVE if isinstance(sampler, str) and letters(sampler) == n), None)


def adaptively(
    method: str,
    margins: Model,
    inputs: Inputs,
    samples: int,
    guide: Model | None,
    rng: Seed,
    precision: object = None,
) -> EventProbability:
    if precision:
        raise ValueError(f"the sampler {method!r} takes no precision; give it samples alone")
    counted = Margins(margins, inputs, whole_number("samples", samples, _LEAST_ADAPTIVE))
    job = _ADAPTIVE[method](counted, guide, np.random.default_rng(rng))
    # Each hit is the weight that one independent sample gave, of `plain` such samples.
    plain = max(job.plain, 1)
    found, notes = _of_hits(job.hits, plain), []
    if not (reliable := found.effective_hits >= _LEAST_WORTH):
        notes.append(
            f"the failures are worth {found.effective_hits:.0f} independent ones; allow more "
            "samples, and give margins that shrink on the way to a failure"
        )
        found = _widened(found, job.max_weight, plain)
    found = replace(found, ci_high=found.ci_high + counted.failed_weight / plain)
    runs = _Runs(counted.runs, job.search_runs, counted.failed)
    return _answer(found, counted, runs, counted.scenario(inputs), notes, SRS(), reliable=reliable)


def _of_hits(hits: np.ndarray, plain: int) -> ProbabilityEstimate:
    """From the weight that each of ``plain`` independent samples gave. It is lognormal."""
    if not len(hits):
        return ProbabilityEstimate(0.0, 0.0, 0.0, 0.0)
    value, worth = float(hits.sum() / plain), effective_sample_size(hits.sum(), hits @ hits)
    relative_error = np.sqrt(max(1 / worth - 1 / plain, 1 / plain**2))
    factor = float(np.exp(student_quantile(worth / 2) * relative_error))
    return ProbabilityEstimate(value, value / factor, value * factor, worth)


def _widened(found: ProbabilityEstimate, max_weight: float, samples: int) -> ProbabilityEstimate:
    """An estimate that is not reliable must allow for a region that was never hit."""
    high = found.value + float(unseen_probability(max_weight, samples))
    return replace(found, ci_high=max(found.ci_high, high))


class _Runs(NamedTuple):
    samples: int
    search_samples: int
    failed: int


def _answer(
    found: ProbabilityEstimate,
    margins: Margins,
    runs: _Runs,
    likeliest: tuple[np.ndarray | None, int | None],
    notes: list[str],
    sampler: Sampler,
    *,
    reliable: bool,
) -> EventProbability:
    if runs.failed:
        where = "" if margins.with_failed else " for the upper end of the interval"
        notes.append(
            f"the model failed for {runs.failed:,} samples, which count as violations{where}"
        )
    for note in notes:
        SamplingWarning.issue(note)
    x, limit = likeliest
    value, low, high = (min(each, 1.0) for each in (found.value, found.ci_low, found.ci_high))
    return EventProbability(
        value,
        low,
        high,
        found.effective_hits,
        *runs,
        scenario=None if x is None else dict(zip(margins.inputs.names, x.tolist(), strict=True)),
        limit=_NO_SOLUTION if limit == -1 else limit,
        reliable=reliable,
        warnings=tuple(notes),
        sampler=sampler,
    )


class _Hits(Tally):
    """Keeps the likeliest failing sample, and the heaviest one."""

    def keep(self, table: str, rows: Arrays) -> None:
        super().keep(table, rows)
        self.cut(table, self.rows(table)["rank"].argmin(axis=0, keepdims=True))


class EventSampling:
    """An event, and the design that will sample it."""

    def __init__(
        self,
        margins: Model,
        inputs: Inputs,
        samples: int,
        sampler: str | Sampler,
        precision: Precision | float | None,
        guide: Model | None,
        rng: Seed,
    ) -> None:
        """This makes the search for a proposal, if one is asked for."""
        samples, self.goal = whole_number("samples", samples), as_precision(precision)
        stream, search = np.random.default_rng(rng), None
        if is_importance(sampler):
            least = least_search_runs(inputs)
            if samples < least + 400:
                raise ValueError(
                    f"importance sampling of {len(inputs):,} inputs needs at least {least + 400:,} "
                    f'samples, not {samples:,}; allow more, or use sampler="lhs"'
                )
            budget = min(max(samples // 2, least), 12 * len(inputs) + 30_000)
            search = find_proposal(margins, inputs, budget=budget, guide=guide, rng=stream)
            sampler, samples = search.sampler, samples - search.runs
        self.sampler, self.search = as_sampler(sampler), search
        self._model = Margins(margins, inputs, samples)
        self.design = self.sampler.design(inputs, samples, rng=stream, sequential=bool(self.goal))

    def tally(self, samples: range) -> _Hits:
        tally, inputs = _Hits(), self.design.inputs
        for draws in self.design.blocks(samples.start, samples.stop):
            margins = self._model(draws.x)
            worst = margins.min(axis=1)
            for replicate in count_outcomes(tally, draws, ~np.isnan(worst)):
                replicate.count("hits", worst < 0, replicate.solved)
            if (rows := np.flatnonzero(self._model.broken(margins))).size:
                if draws.weights is not None:
                    tally.keep("heaviest", {"rank": -draws.weights[rows]})
                x, limits = draws.x[rows[:64]], worst_limit(margins[rows[:64]])
                offsets = (x - inputs.mean) / np.where(inputs.std > 0, inputs.std, 1)
                distances = np.sum(np.nan_to_num(offsets) ** 2, axis=1)
                tally.keep("likeliest", {"rank": distances, "x": x, "limit": limits})
        return tally

    def _estimate(self, total: _Hits) -> tuple[ProbabilityEstimate, bool]:
        """The probability, and whether its weights are degenerate."""
        estimates, hits = Estimates(total, self.design.max_weight), total.stacked("hits")
        found = estimates.probability(hits, with_failed=self._model.with_failed)
        hits = hits + self._model.with_failed * total.stacked("outcomes")[..., 1]
        # A proposal that was fitted to samples can look better than it is, so it needs more hits.
        least_hits = 4 * FEW_HITS if self.search and not self.search.smooth else FEW_HITS
        return found, self.design.weighted and (
            found.effective_hits < least_hits
            or -total.rows("heaviest")["rank"][0] > _HEAVIEST_SHARE * hits[:, 1].sum()
        )

    def _is_precise(self, total: _Hits) -> bool:
        if self.goal is None or total.samples not in self.design.stops:
            return False
        found, degenerate = self._estimate(total)
        return self.goal.reached(found) and not degenerate

    def run(self, runner: Runner) -> EventProbability:
        design, search = self.design, self.search
        with runner:
            total = runner.run(
                EventSampling.tally, self, design.tasks(), _Hits, enough=self._is_precise
            )
        (found, degenerate), failed = self._estimate(total), total.statuses["failed"]
        spent, notes = (search.runs, list(search.warnings)) if search else (0, [])
        if self.goal and not self._is_precise(total):
            notes.append(missed_precision(self.goal, spent + design.size))
        if degenerate:
            notes.append(
                f"the weights are degenerate: the failures are worth {found.effective_hits:.0f} "
                "equal samples; allow more samples, or use a proposal nearer to the failure region"
            )
        if not (reliable := not degenerate and (search is None or search.complete)):
            found = _widened(found, design.max_weight, total.samples)
        x, limit = (search.scenario, search.limit) if search else (None, None)
        if x is None and (seen := total.rows("likeliest")):
            x, limit = seen["x"][0], int(seen["limit"][0])
        runs = _Runs(spent + total.samples, spent, failed)
        return _answer(found, self._model, runs, (x, limit), notes, self.sampler, reliable=reliable)
