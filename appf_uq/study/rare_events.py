"""The probability of an event of a study, however rare, and the proposal that samples it."""

import logging
import re
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from fnmatch import fnmatchcase
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from appf_uq.engine.arguments import choice
from appf_uq.engine.solution import Solution
from appf_uq.grid.targets import nearest_hint
from appf_uq.samplers import (
    EventProbability,
    ImportanceSampling,
    Precision,
    Sampler,
    SamplingWarning,
    estimate_probability,
    find_proposal,
)
from appf_uq.study.checks import Check, kind_name
from appf_uq.study.files import PathLike
from appf_uq.study.limits import Limits, as_limits
from appf_uq.study.plan import Plan

if TYPE_CHECKING:
    from appf_uq.study.study import Study

Event = Limits | str | Sequence[float | None] | Callable[[Solution], Any] | None

SAMPLER_NAMES = ("lhs", "srs", "sobol", "importance")

_BOUND = r"(below|under|<|above|over|>)\s*(\d*\.?\d+)(?:\s*p\.?u\.?)?"
_SENTENCE = re.compile(rf"(?:any\s+)?(.*?)\s*{_BOUND}(?:\s+or\s+{_BOUND})?")
_CAP = 1_000_000
_EXAMPLE = '"any node below 0.95 or above 1.05 pu"'


def probability(
    study: "Study",
    event: Event = None,
    *,
    nodes: str | Sequence[str] | None = None,
    kind: str = "any",
    samples: int | None = None,
    sampler: str | Sampler = "importance",
    precision: Precision | float | None = None,
    rng: Any = None,
) -> EventProbability:
    """The chance of ``event``, with its interval and its most likely scenario.

    The event is a violation of the study's limits, of other limits (a ``Limits``, a name, or a
    pair of voltages), or a sentence such as "any node below 0.95 or above 1.05 pu". ``nodes``
    restricts it to the voltages of some nodes, buses or patterns, and ``kind`` to violations that
    are, say, ``"new"``. It may also be a function of a ``Solution`` with one row per sample:
    margins that are negative in the event or, less efficiently, True in it.

    ``samples`` counts all power flows, the search for failure points included. With a
    ``precision``, such as 0.05 of the probability, it is a cap, a million by default.
    """
    if samples is None and precision is not None:
        samples = _CAP
    elif samples is None:
        may_jump = callable(event) or _controls_act(study)
        samples = max(10_000, 8 * len(study.inputs)) * (3 if may_jump else 1)
    margins = _Margins(study, event, nodes, kind)
    found = estimate_probability(
        margins,
        study.inputs,
        samples,
        sampler=sampler,
        precision=precision,
        guide=margins.guide,
        rng=rng,
    )
    if found.limit is None or not margins.checks:
        return found
    return replace(found, limit=margins.label(int(found.limit)))


def plan_run(
    study: "Study",
    samples: int | None,
    sampler: str | Sampler,
    rng: Any,
    precision: Any = None,
    checkpoint: PathLike | None = None,
) -> Plan:
    """``Plan.of``, in which ``"importance"`` is this study's own proposal for the plan's seed."""
    name = choice("sampler", sampler.strip(), SAMPLER_NAMES) if isinstance(sampler, str) else None
    if name != "importance":
        return Plan.of(samples, sampler, rng, precision, checkpoint)
    plan = Plan.of(samples, "lhs", rng, precision, checkpoint)
    if not study.checks:
        raise ValueError("Importance sampling aims at violations, but no limit applies anywhere.")
    return replace(plan, sampler=automatic_sampler(study, rng=plan.seed))


def automatic_sampler(study: "Study", *, rng: Any = None) -> Sampler:
    """Importance sampling of new or worsened violations; Latin hypercubes if they are not rare."""
    # One named solver on one thread repeats bit for bit, so a checkpoint knows its run again.
    solver = {} if study.options.get("solver", "auto").lower() != "auto" else {"solver": "chord"}
    margins = _Margins(study, None, None, "new_or_worsened", threads=1, **solver)
    search = find_proposal(margins, study.inputs, guide=margins.guide, rng=rng)
    for text in search.warnings:
        warnings.warn(text, SamplingWarning, stacklevel=4)
    if not isinstance(search.sampler, ImportanceSampling):
        logging.getLogger("appf_uq").info(
            "New violations are not rare, or none is in sight, so Latin hypercubes are drawn "
            "instead of importance samples."
        )
    return search.sampler


def _controls_act(study: "Study") -> bool:
    return study.controls == "acting" and bool(study.flow.control_names)


class _Margins:
    """A study as a model of how far each place is inside its limit."""

    def __init__(self, study: "Study", event: Event, nodes: Any, kind: str, **options: Any) -> None:
        self._study, self._kind = study, kind_name(kind)
        self._function = event if callable(event) else None
        self.checks: tuple[Check, ...] = ()
        if self._function is None:
            self.checks = _checks(study, event, nodes)
        elif nodes is not None or self._kind != "any":
            raise ValueError(
                "nodes= and kind= apply to limits, not to an event that is a function."
            )
        outputs = tuple(dict.fromkeys(check.output for check in self.checks))
        self._flow = study.power_flow(outputs=outputs, **options)

    def __call__(self, x: NDArray[np.float64]) -> NDArray[Any]:
        solution = self._flow.solve(self._study.columns(x))
        if self._function is None:
            return self._of_checks(solution)
        values = user_values(self._function, solution)
        values = np.where(values, -1.0, 1.0) if values.dtype == bool else values.astype(float)
        values[~solution.converged] = np.nan
        return values

    def guide(self, x: NDArray[np.float64]) -> NDArray[Any]:
        """The same margins, or else the voltages, with the controls held: a smooth model."""
        held = np.tile(self._flow.start, (len(x), 1))
        solution = self._flow.solve(self._study.columns(x), positions=held)
        return self._of_checks(solution) if self.checks else solution.magnitude_pu

    def _of_checks(self, solution: Solution) -> NDArray[np.float32]:
        excesses = [check.excess(solution, self._kind) for check in self.checks]
        return -np.concatenate(excesses, axis=1, dtype=np.float32)

    def label(self, column: int) -> str:
        labels = [f"{check.name} at {place}" for check in self.checks for place in check.places]
        return labels[column]


def user_values(function: Callable[[Solution], Any], solution: Solution) -> NDArray[Any]:
    """What a user's function makes of a solution, as (samples, outputs)."""
    advice = (
        "It takes a Solution and returns one row per sample, as in lambda s: s.magnitude_pu[:, 0]"
    )
    try:
        with np.errstate(invalid="ignore"):
            values = np.asarray(function(solution))
    except (AttributeError, TypeError) as error:
        raise ValueError(f"The function failed: {error}. {advice}.") from error
    if values.ndim not in (1, 2) or len(values) != len(solution) or values.dtype.kind not in "biuf":
        raise ValueError(
            f"The function returned {values.dtype} of shape {values.shape} for {len(solution)} "
            f"samples. {advice}."
        )
    return values.reshape(len(solution), -1)


def _checks(study: "Study", event: Any, nodes: Any) -> tuple[Check, ...]:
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
    checks = baseline.checks(limits)
    if nodes is not None and checks:
        wanted = set(_matching(nodes, [p for check in checks for p in check.places]))
        checks = tuple(filter(None, (_restricted(check, wanted) for check in checks)))
    if not checks:
        raise ValueError(f"The event limits nothing on this feeder; write one such as {_EXAMPLE}.")
    return checks


def _bounds(event: str, match: re.Match[str]) -> tuple[float | None, float | None]:
    bounds: dict[bool, float] = {}
    for word, number in (match.group(2, 3), match.group(4, 5)):
        upper = word in ("above", "over", ">")
        if word and upper in bounds:
            raise ValueError(f"The event {event!r} gives one side twice; write it like {_EXAMPLE}.")
        if word:
            bounds[upper] = float(number)
    return bounds.get(False), bounds.get(True)


def _voltage_limits(study: "Study", low_pu: float | None, high_pu: float | None) -> Limits:
    return replace(study.limits, low_pu=low_pu, high_pu=high_pu, loading_pu=None, unbalance_pu=None)


def _matching(patterns: str | Sequence[str], places: Sequence[str]) -> list[str]:
    """The places that match any pattern, by their own name or by their bus's."""
    found = []
    for pattern in [patterns] if isinstance(patterns, str) else patterns:
        wanted = str(pattern).strip().lower().replace("[", "[[]")
        matches = [p for p in places if fnmatchcase(p, wanted) or fnmatchcase(p, f"{wanted}.*")]
        if not matches:
            hint = nearest_hint(str(pattern).lower(), places)
            raise ValueError(f"No watched phase node matches {pattern!r}.{hint}")
        found += matches
    return found


def _restricted(check: Check, wanted: set[str]) -> Check | None:
    kept = [k for k, place in enumerate(check.places) if place in wanted]
    places = tuple(check.places[k] for k in kept)
    narrowed = replace(check, columns=check.columns[kept], places=places, base=check.base[kept])
    return narrowed if kept else None
