"""Shapley effects of events, however rare, from weighted samples.

For an event's indicator I, a set of inputs is worth E[Var(I | rest)] = P(I(x) = 1, I(x') = 0),
where x' is x with that set drawn again. So only samples inside the event need redraws. They may
come from any proposal, and for an event that is nearly certain, those outside it serve instead.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from appf_uq.samplers import Inputs, ShiftMixture
from appf_uq.samplers.designs.tilting import tilts_of, with_tilts
from appf_uq.samplers.estimates.intervals import effective_sample_size
from appf_uq.samplers.rows import Rows

from ..model_runs import row_blocks
from .event_outputs import few_hits_margin
from .shapley import REPLICATES, Redraws, as_shares, runs_per_sample, subsets

FEWEST_HITS = 8
_ENOUGH_HITS = 2000
_MOST_REPEATS = 3


@dataclass(frozen=True, eq=False)
class Outcomes(Rows):
    """Which events happened in each sample, packed into bits.

    A sample that failed is inside the events whose bits it has, and says nothing of the others.
    """

    bits: np.ndarray
    solved: np.ndarray

    def of(self, events: np.ndarray, rows: slice | np.ndarray = slice(None)) -> np.ndarray:
        """``(samples, events)`` truth values."""
        return self.bits[rows].take(events >> 3, axis=1) & (128 >> (events & 7)).astype("u1") > 0

    def flips(self, other: Self, events: np.ndarray) -> np.ndarray:
        """Where an event is known to happen in just one of two samples."""
        here, there = self.of(events), other.of(events)
        return (here & ~there & other.solved[:, None]) | (there & ~here & self.solved[:, None])


EventModel = Callable[[np.ndarray], Outcomes]


@dataclass(frozen=True, eq=False)
class Pool:
    """Weighted samples in independent replicates, as normal scores with their outcomes."""

    scores: np.ndarray
    outcomes: Outcomes
    weights: np.ndarray
    replicate: np.ndarray
    independent: float = 1.0
    """How much of an independent sample each one is worth, at least."""

    @classmethod
    def draw(
        cls,
        model: EventModel,
        inputs: Inputs,
        proposal: ShiftMixture,
        samples: int,
        rng: np.random.Generator,
    ) -> Self:
        mixture = with_tilts(proposal, tilts_of(inputs))
        noise = rng.standard_normal((samples, inputs.latent_size))
        latent = mixture.shifted(noise, rng.random(samples))
        scores = inputs.factor_model.scores(latent)
        outcomes = _run(model, inputs, scores)
        return cls(scores, outcomes, mixture.weights(latent), np.arange(samples) % REPLICATES)

    def chances(self, events: np.ndarray) -> np.ndarray:
        """Among the samples that tell. Weights are reliable only on the rarer side."""
        weights, failed = self.weights, ~self.outcomes.solved
        inside = sum(
            np.einsum("i,ij->j", weights[rows], self.outcomes.of(events, rows))
            for rows in row_blocks(len(weights), len(events))
        )
        unknown = weights[failed] @ ~self.outcomes.of(events, failed)
        outside, solved = np.sum(weights) - inside - unknown, len(weights) - unknown
        return np.where(inside < outside, inside / solved, 1 - outside / solved).clip(0, 1)

    def chance(self, event: int) -> float:
        return float(self.chances(np.array([event]))[0])

    def rarer_side(self, event: int) -> np.ndarray:
        """The weights of the samples in an event, or outside it if that is less likely."""
        inside = self.outcomes.of(np.array([event]))[:, 0]
        outside = self.outcomes.solved & ~inside
        return self.weights * min(inside, outside, key=lambda side: self.weights @ side)

    def hits(self, event: int) -> float:
        """How many equal and independent samples its rarer side is worth."""
        return self.independent * float(_effective(self.rarer_side(event)))


class SharedRuns:
    """The runs that gave the Shapley effects of other outputs, kept to serve events as well."""

    def __init__(self) -> None:
        self._batches: list[tuple[int, np.ndarray | None, Outcomes]] = []
        self._scores: list[np.ndarray] = []

    def add(
        self, replicate: int, scores: np.ndarray, weights: np.ndarray | None, outcomes: Outcomes
    ) -> None:
        self._batches.append((replicate, weights, outcomes))
        self._scores.append(scores.astype(np.float32))

    def pool(self, groups: int) -> Pool:
        """Every run follows the inputs' law, but those of one base mix only two draws."""
        replicate = np.repeat([batch[0] for batch in self._batches], list(map(len, self._scores)))
        outcomes = Outcomes.join([batch[2] for batch in self._batches])
        scores, weights = np.concatenate(self._scores), np.ones(len(replicate))
        return Pool(scores, outcomes, weights, replicate, 2 / runs_per_sample(groups))

    def effects(self, groups: int, events: np.ndarray) -> np.ndarray:
        """``(replicates, groups, events)``, in a unit of about one sample in the event."""
        effects = np.zeros((REPLICATES, groups, len(events)))
        for replicate, weights, outcomes in self._batches:
            if weights is None:
                base = outcomes
            else:
                flips = outcomes.flips(base, events)
                if len(weights) == 1:
                    flips = flips.sum(axis=0, keepdims=True)
                effects[replicate] += 0.5 * weights.T @ flips
        return effects


class Target(NamedTuple):
    """An event, the samples that suit it, and its claim on the runs beside other events."""

    event: int
    pool: Pool
    priority: float


def event_shapley(
    model: EventModel,
    redraw: Redraws,
    shared: SharedRuns,
    targets: Sequence[Target],
    runs: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """Shares and the ends of their 95% intervals, as ``(3, events, groups)``.

    It takes at most ``runs`` runs. An event with too few samples on either side has NaN.
    """
    events = np.array([target.event for target in targets])
    effects = shared.effects(redraw.count, events)
    known = effects.sum(axis=(0, 1))
    pools = list(dict.fromkeys(target.pool for target in targets))
    sides = np.zeros((sum(len(pool.weights) for pool in pools), len(targets)))
    starts = np.cumsum([0, *(len(pool.weights) for pool in pools)])
    available = np.array([pool.hits(event) for event, pool, _ in targets])
    for side, hits, (event, pool, _) in zip(sides.T, available, targets, strict=True):
        if hits >= FEWEST_HITS:
            at, weights = pools.index(pool), pool.rarer_side(event)
            side[starts[at] : starts[at + 1]] = weights / weights.sum()
    priorities = np.array([target.priority for target in targets])
    bases = runs // (runs_per_sample(redraw.count) - 1)
    rows, expected = _resample(sides, priorities, known, bases, rng)
    weights = sides[rows] / expected[:, None]
    hits = _effective(weights)
    weights *= hits / np.maximum(weights.sum(axis=0), 1e-300)
    for pool, start in zip(pools, starts, strict=False):
        own = np.flatnonzero((start <= rows) & (rows < start + len(pool.weights)))
        for block in row_blocks(len(own), 4 * max(len(redraw.inputs), redraw.count * len(events))):
            picked = rows[own[block]] - start
            found = _effects_at(model, redraw, pool, picked, events, rng)
            np.add.at(effects, pool.replicate[picked], found * weights[own[block], None])
    return _with_intervals(effects, np.minimum(known + hits, available))


def _resample(
    sides: np.ndarray,
    priorities: np.ndarray,
    known: np.ndarray,
    most: int,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """At most ``most`` rows that even out the events' samples, and how often each was expected."""
    useful = np.flatnonzero(sides.any(axis=1))
    sides, goal = sides[useful], float(_ENOUGH_HITS)
    while True:
        wanted = np.maximum(goal * priorities - known, 0)
        expected = np.minimum((sides * wanted).max(axis=1), _MOST_REPEATS)
        if expected.sum() <= most:
            break
        goal *= np.clip(np.sqrt(most / expected.sum()), 0.5, 0.97)
    counts = np.diff(np.floor(np.cumsum(expected) + rng.random()), prepend=0).astype(int)
    return np.repeat(useful, counts), np.repeat(expected, counts)


def _effects_at(
    model: EventModel,
    redraw: Redraws,
    pool: Pool,
    rows: np.ndarray,
    events: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """Each row's ``(groups, events)`` effects."""
    inputs, base = redraw.inputs, pool.scores[rows].astype(float)
    other = inputs.factor_model.scores(rng.standard_normal((len(rows), inputs.latent_size)))
    before = pool.outcomes[rows]
    effects = np.zeros((len(rows), redraw.count, len(events)))
    for chosen, weights in subsets(redraw.count, len(rows), rng):
        flips = _run(model, inputs, redraw(base, other, chosen)).flips(before, events)
        effects += weights[:, :, None] * flips[:, None, :]
    return effects


def _with_intervals(effects: np.ndarray, hits: np.ndarray) -> np.ndarray:
    found = as_shares({"shapley": effects}, effects.sum(axis=1, keepdims=True), np.zeros(len(hits)))
    raw, margin = found.values["shapley"], found.margins["shapley"]
    margin = few_hits_margin(margin, hits) * (len(raw) > 1)
    # The nearest shares that are not negative. Scaling would charge small ones' noise to the large.
    surplus = np.cumsum(-np.sort(-raw, axis=0), axis=0) - 1
    shares = np.maximum(raw - np.max(surplus.T / np.arange(1, len(raw) + 1), axis=1), 0)
    ends = np.minimum(raw - margin, shares), np.maximum(np.maximum(raw, 0) + margin, shares)
    table = np.clip([shares, *ends], 0, 1)
    return np.where(found.constant | (hits < FEWEST_HITS), np.nan, table).swapaxes(1, 2)


def _run(model: EventModel, inputs: Inputs, scores: np.ndarray) -> Outcomes:
    blocks = range(0, len(scores), 256)
    return Outcomes.join([model(inputs.from_scores(scores[at : at + 256])) for at in blocks])


def _effective(weights: np.ndarray) -> np.ndarray:
    return effective_sample_size(weights.sum(axis=0), np.sum(weights**2, axis=0))
