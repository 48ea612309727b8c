"""The probability of an event of a study, however rare, and the proposal that samples it."""

import logging
import re
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from appf_uq.base.job import CheckpointPlace, Job, takes_job_options
from appf_uq.base.names import matcher, nearest_hint
from appf_uq.base.progress import Progress
from appf_uq.engine.solution import Solution
from appf_uq.model.criteria import Criterion, counts_collapse, kind_name
from appf_uq.model.feeder_model import FeederModel
from appf_uq.model.limits import Limits, as_limits
from appf_uq.model.quantities import Reading, user_values
from appf_uq.model.unserved import warn_of_unserved
from appf_uq.questions.risk.definition import adaptive, runner_for
from appf_uq.questions.risk.plan import DEFAULT_CAP, Plan, RunOptions
from appf_uq.samplers import (
    EventProbability,
    ImportanceSampling,
    Precision,
    Sampler,
    SamplingWarning,
    find_proposal,
)
from appf_uq.samplers.designs.by_name import is_importance
from appf_uq.samplers.rare.probability import EventSampling, adaptively, own_method

Event = Limits | str | Sequence[float | None] | Callable[[Solution], Any] | None


_BOUND = r"(below|under|<|above|over|>)\s*(\d*\.?\d+)(?:\s*p\.?u\.?)?"
_SENTENCE = re.compile(rf"(?:any\s+)?(.*?)\s*{_BOUND}(?:\s+or\s+{_BOUND})?")
_EXAMPLE = '"any node below 0.95 or above 1.05 pu"'


@takes_job_options
def probability(
    study: FeederModel,
    event: Event = None,
    *,
    nodes: str | Sequence[str] | None = None,
    kind: str = "any",
    samples: int | None = None,
    sampler: str | Sampler = "importance",
    precision: Precision | float | None = None,
    rng: Any = None,
    threads: int | None = None,
    checkpoint: CheckpointPlace = None,
    client: Any = None,
    progress: Progress = False,
) -> EventProbability:
    """The chance of ``event``, with its interval and its most likely scenario.

    Parameters
    ----------
    event : Limits, str, pair or callable, optional
        By default a violation of the study's limits. Else one of other limits, a sentence such as
        "any node below 0.95 or above 1.05 pu", or a function of a ``Solution`` with one row per
        sample: margins that are negative in the event or, less efficiently, True in it.
    nodes : str or list of str, optional
        Restricts the event to the voltages of these nodes, buses or patterns.
    kind : str
        Restricts it to violations that are, say, ``"new"``.
    samples : int, optional
        All power flows, the search for failure points included. With a ``precision`` it is a cap,
        a million by default.
    sampler : str or Sampler
        ``"subset"`` is subset simulation, and ``"slices"`` finds violations at the edge of a
        regulator's band. Any sampler of a run may be given too.
    precision : float or Precision, optional
        Stop once the interval is this close, as a share of the probability.
    """
    job = Job(threads, checkpoint, client, progress)
    study = study.with_copula("The search for a rare event").under(threads)
    job.refuse_function(event)
    may_go_on = samples is None and not (precision or checkpoint or client)
    if samples is None and precision is not None:
        samples = DEFAULT_CAP
    elif samples is None:
        may_jump = callable(event) or study.controls_act
        samples = max(10_000, 8 * len(study.inputs)) * (3 if may_jump else 1)
    warn_of_unserved(study.feeder)
    if method := own_method(sampler):
        purpose: Any = method, str(event), nodes, kind, samples
        with adaptive(job, study, rng, samples, purpose) as (study, rng):
            margins = EventMargins(study, event, nodes, kind)
            found = adaptively(
                method, margins, study.inputs, samples, margins.guide, rng, precision
            )
        return _labelled(found, margins)
    rng = job.seed(rng) if checkpoint else rng
    margins = EventMargins(study, event, nodes, kind, **_repeatable(study) if checkpoint else {})
    work = EventSampling(margins, study.inputs, samples, sampler, precision, margins.guide, rng)
    limits = [
        (each.name, each.places, each.threshold, each.worsened_by) for each in margins.criteria
    ]
    plan = Plan(work.design.size, work.sampler, rng, work.goal)
    runner = runner_for(job, study, plan, plan.samples, None, ("event", limits, kind))
    if not (may_go_on and margins.criteria and work.search and not work.search.smooth):
        return _labelled(work.run(runner), margins)
    with warnings.catch_warnings(action="ignore", category=SamplingWarning):
        found = _or_in_slices(work.run(runner), margins, samples, rng)
    for text in found.warnings:
        SamplingWarning.issue(text)
    return _labelled(found, margins)


def _or_in_slices(
    first: EventProbability, margins: "EventMargins", samples: int, rng: Any
) -> EventProbability:
    """Where the response jumps and a mixture fails, the event usually lies at a control's edge."""
    if first.reliable:
        return first
    second = adaptively("slices", margins, margins.study.inputs, samples, margins.guide, rng)
    # Slices that hold less than the first samples have already shown are not all there are.
    better = second if second.reliable and second.ci_high >= first.ci_low else first
    unused = first.samples + second.samples - better.samples
    return replace(
        better, samples=better.samples + unused, search_samples=better.search_samples + unused
    )


def _labelled(found: EventProbability, margins: "EventMargins") -> EventProbability:
    if not isinstance(found.limit, int) or not margins.criteria:
        return found
    return replace(found, limit=margins.label(found.limit))


def plan_run(study: FeederModel, given: RunOptions) -> Plan:
    """``Plan.of``, in which ``"importance"`` is this study's own proposal for the plan's seed."""
    if not is_importance(given.sampler):
        return Plan.of(given)
    plan = Plan.of(replace(given, sampler="lhs"))
    if not study.criteria:
        raise ValueError("Importance sampling aims at violations, but no limit applies anywhere.")
    return replace(plan, sampler=automatic_sampler(study, rng=plan.seed))


def _repeatable(study: FeederModel) -> dict[str, Any]:
    """One named solver on one thread repeats bit for bit, so a checkpoint knows its run again."""
    if study.flow.calls:
        return {}
    return {"threads": 1, "solver": study.flow.solver.replace("auto", "chord")}


def automatic_sampler(study: FeederModel, *, rng: Any = None) -> Sampler:
    """Importance sampling of new or worsened violations; Latin hypercubes if they are not rare."""
    if study.readings is not None:
        raise ValueError("Given readings, a run takes no importance sampling. Use probability.")
    margins = EventMargins(study, None, None, "new_or_worsened", **_repeatable(study))
    search = find_proposal(margins, study.inputs, guide=margins.guide, rng=rng)
    for text in search.warnings:
        SamplingWarning.issue(text)
    if not isinstance(search.sampler, ImportanceSampling):
        logging.getLogger("appf_uq").info(
            "New violations are not rare, or none is in sight, so Latin hypercubes are drawn "
            "instead of importance samples."
        )
    return search.sampler


class EventMargins(Reading):
    """A study as a model of how far each place is inside its limit."""

    def __init__(
        self,
        study: FeederModel,
        event: Event,
        nodes: Any,
        kind: str,
        limit: str = "any",
        **options: Any,
    ) -> None:
        self._kind = kind_name(kind)
        self._function = event if callable(event) else None
        self.criteria: tuple[Criterion, ...] = ()
        if self._function is None:
            self.criteria = tuple(
                c for c in _criteria(study, event, nodes) if limit in ("any", c.name)
            )
        elif nodes is not None or self._kind != "any":
            raise ValueError(
                "nodes= and kind= apply to limits, not to an event that is a function."
            )
        only_high = event is not None and {each.name for each in self.criteria} == {"overvoltage"}
        self.with_failed = (
            counts_collapse(self._kind, None if limit == "any" else limit) and not only_high
        )
        """Whether a sample without a solution is in the event, as it is in a run's risk."""
        outputs = tuple(dict.fromkeys(each.output for each in self.criteria))
        super().__init__(study, outputs=outputs, **options)

    def __call__(self, x: NDArray[np.float64]) -> NDArray[Any]:
        solution = self.solve(x)
        if self._function is None:
            return self._of_criteria(solution)
        values = self._of_function(solution)
        if hunt := solution.hunt:
            values[hunt.rows] = np.minimum.reduceat(self._of_function(hunt.states), hunt.first)
        return values

    def _of_function(self, solution: Solution) -> NDArray[np.float64]:
        assert self._function is not None
        values = user_values(self._function, solution)
        values = np.where(values, -1.0, 1.0) if values.dtype == bool else values.astype(float)
        values[~solution.converged] = np.nan
        return values

    def guide(self, x: NDArray[np.float64]) -> NDArray[Any]:
        """The same margins, or else the voltages, with the controls held: a smooth model."""
        solution = self.solve(x, positions=self.flow.start)
        return self._of_criteria(solution) if self.criteria else solution.magnitude_pu

    def _of_criteria(self, solution: Solution) -> NDArray[np.float32]:
        margins = [each.margins(solution, self._kind) for each in self.criteria]
        return np.concatenate(margins, axis=1, dtype=np.float32)

    def label(self, column: int) -> str:
        labels = [f"{each.name} at {place}" for each in self.criteria for place in each.places]
        return labels[column]


def _criteria(study: FeederModel, event: Any, nodes: Any) -> tuple[Criterion, ...]:
    limits, baseline = study.limits, study.baseline
    if isinstance(event, str) and (match := _SENTENCE.fullmatch(event.strip().lower())):
        subject = match[1].removesuffix(" voltage")
        limits = _voltage_limits(study, *_bounds(event, match))
        if subject in ("node", "customer"):
            limits = replace(limits, customers_only=subject == "customer")
        elif subject not in ("", "voltage"):
            if nodes is not None:
                raise ValueError(f"Both the event {event!r} and nodes= name nodes; keep one.")
            nodes = re.sub(r"^(node|bus)\s+", "", subject)
    elif isinstance(event, str):
        try:
            limits = replace(as_limits(event), customers_only=limits.customers_only)
        except ValueError as error:
            raise ValueError(f"{error} An event may also read like {_EXAMPLE}.") from None
    elif isinstance(event, Limits):
        limits = event
    elif event is not None:
        pair = as_limits(event)
        limits = _voltage_limits(study, pair.low_pu, pair.high_pu)
    if nodes is not None:
        limits = replace(limits, loading_pu=None, unbalance_pu=None, customers_only=False)
    if limits.customers_only != study.limits.customers_only:
        baseline = study.replace(limits=limits).baseline
    criteria = baseline.criteria(limits, study.feeder)
    if nodes is not None and criteria:
        wanted = set(_matching(nodes, [p for each in criteria for p in each.places]))
        criteria = tuple(filter(None, (_restricted(each, wanted) for each in criteria)))
    if not criteria:
        raise ValueError(f"The event limits nothing on this feeder; write one such as {_EXAMPLE}.")
    return criteria


def _bounds(event: str, match: re.Match[str]) -> tuple[float | None, float | None]:
    bounds: dict[bool, float] = {}
    for word, number in (match.group(2, 3), match.group(4, 5)):
        upper = word in ("above", "over", ">")
        if word and upper in bounds:
            raise ValueError(f"The event {event!r} gives one side twice; write it like {_EXAMPLE}.")
        if word:
            bounds[upper] = float(number)
    return bounds.get(False), bounds.get(True)


def _voltage_limits(study: FeederModel, low_pu: float | None, high_pu: float | None) -> Limits:
    band = Limits(low_pu=low_pu, high_pu=high_pu).voltages
    return replace(study.limits, **band, loading_pu=None, unbalance_pu=None)


def _matching(patterns: str | Sequence[str], places: Sequence[str]) -> list[str]:
    """The places that match any pattern, by their own name or by their bus's."""
    found = []
    for pattern in [patterns] if isinstance(patterns, str) else patterns:
        own, by_bus = (matcher(str(pattern).strip().lower() + end) for end in ("", ".*"))
        matches = [place for place in places if own(place) or by_bus(place)]
        if not matches:
            hint = nearest_hint(str(pattern).lower(), places)
            raise ValueError(f"No watched phase node matches {pattern!r}.{hint}")
        found += matches
    return found


def _restricted(criterion: Criterion, wanted: set[str]) -> Criterion | None:
    kept = [k for k, place in enumerate(criterion.places) if place in wanted]
    return criterion.only(kept) if kept else None
