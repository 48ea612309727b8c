"""Which keys decide whether a limit is broken, on the feeder and at its worst places."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from appf_uq.questions.causes.aimed_pools import AimedPools
from appf_uq.questions.causes.violations import Violation, Violations
from appf_uq.surrogates.indices.event_shapley import (
    FEWEST_HITS,
    Pool,
    SharedRuns,
    Target,
    event_shapley,
)
from appf_uq.surrogates.indices.shapley import Redraws

_PLACES_PER_LIMIT = 3
_FEWEST_ESCAPES = 50
_SEARCH_SHARE = 0.6


@dataclass(frozen=True, eq=False)
class ViolationCauses:
    """Tables by (limit, kind, place). The place is empty for a violation anywhere."""

    shares: pd.DataFrame
    low: pd.DataFrame
    high: pd.DataFrame
    """With ``low``, the ends of the shares' 95% intervals."""
    events: pd.DataFrame
    """A rough ``probability``, and a ``note`` where the shares are NaN or in doubt."""
    method: str


def violation_causes(
    model: Violations,
    shared: SharedRuns,
    runs: int,
    search: Sequence[str],
    rng: np.random.Generator,
) -> ViolationCauses:
    """From the ``shared`` power flows, and at most ``runs`` more."""
    study, last = model.study, model.runs + runs
    plain = shared.pool(len(study.groups))
    aimed = AimedPools(model, plain, search, int(_SEARCH_SHARE * runs), rng)
    targets: dict[Violation, Target] = {}
    for event, violation in enumerate(model.anywhere):
        priority = (2 if violation.limit == "any" else 1) * (1 if violation.kind == "any" else 0.5)
        targets[violation] = Target(event, aimed.pool(violation), priority)
    for limit in study.checked_limits:
        event, pool, _ = targets[Violation(limit, "any")]
        targets |= dict(_worst_places(model, limit, pool if plain.chance(event) < 0.5 else plain))
    chances = [pool.chance(event) for event, pool, _ in targets.values()]
    redraw = Redraws(study.inputs, list(study.groups.values()))
    found = event_shapley(model, redraw, shared, list(targets.values()), last - model.runs, rng)
    notes = [
        aimed.doubts.get(violation, "") if known else aimed.why_unknown(violation, target)
        for (violation, target), known in zip(targets.items(), found[0, :, 0] >= 0, strict=True)
    ]
    index = pd.MultiIndex.from_tuples(list(targets), names=Violation._fields)
    columns = pd.Index(list(study.groups), name="input")
    shares, low, high = (pd.DataFrame(table, index, columns) for table in found)
    method = f"Shapley effects of each violation, from {model.runs:,} power flows in all."
    if aimed.pools:
        method += " Rare violations were reached by importance sampling."
    if model.failed:
        method += f" The {model.failed:,} without a solution count as undervoltages."
    events = pd.DataFrame({"probability": chances, "note": notes}, index)
    return ViolationCauses(shares, low, high, events, method)


def _worst_places(model: Violations, limit: str, pool: Pool) -> Iterator[tuple[Violation, Target]]:
    """The likeliest to break a limit, one to a bus, but not those that nearly always do."""
    names, events = model.places(limit)
    chances = pool.chances(events)
    escapes = (1 - chances) * pool.independent * len(pool.weights)
    chances[escapes < _FEWEST_ESCAPES] = 0
    buses: set[str] = set()
    for k in np.argsort(-chances, kind="stable"):
        if len(buses) == _PLACES_PER_LIMIT or chances[k] <= 0.01 * chances.max():
            return
        if (bus := names[k] if limit == "thermal" else names[k].split(".")[0]) not in buses:
            buses.add(bus)
            if pool.hits(events[k]) >= FEWEST_HITS:
                yield Violation(limit, "any", names[k]), Target(events[k], pool, 0.5 / len(buses))
