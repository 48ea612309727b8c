"""The search for an importance-sampling proposal that covers every way in which a model fails."""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy import special

from appf_uq.base.arguments import Seed, whole_number

from ..designs.design import Sampler
from ..designs.importance import ImportanceSampling
from ..designs.latin import LatinHypercube
from ..designs.shift_mixture import DEFENSIVE, ShiftMixture
from ..laws.inputs import Inputs
from ..laws.marginals import Normal
from ..models import Model
from .cross_entropy import (
    SUBSPACE_SIZE,
    PilotRuns,
    cluster_means,
    subspace,
    trend_points,
)
from .failure_points import (
    FARTHEST,
    MOST_POINTS,
    FailurePoints,
    PointFinder,
    distinct_rows,
)
from .limit_margins import Margins, has_jumps

_FIXED_RUNS = 600
_PLAIN_RUNS = 96
_SCENARIO_RUNS, _MOST_CANDIDATES, _LINES = 56, 12, 4
_LINE_POINTS = 32
_MERGE_RADIUS = 0.5
_NEGLECTED_SHARE = 1e-3
_EFFICIENT_VARIANCE = 15


@dataclass(frozen=True, eq=False)
class ProposalSearch:
    """What `find_proposal` found, in `runs` runs of the model.

    `proposal` is None where plain sampling is best: the event is common, or no failure was found.
    `scenario` holds the input values of the likeliest failure seen, and `limit` the margin that
    is negative there, or -1 if the model fails. `complete` is False if a failure region may have
    been missed.
    """

    proposal: ShiftMixture | None
    scenario: np.ndarray | None
    limit: int | None
    runs: int
    smooth: bool
    complete: bool
    warnings: tuple[str, ...]

    @property
    def sampler(self) -> Sampler:
        """The sampler to use."""
        return ImportanceSampling(self.proposal) if self.proposal else LatinHypercube()


def least_search_runs(inputs: Inputs) -> int:
    """The smallest budget in which `find_proposal` works."""
    return len(inputs) + _FIXED_RUNS


def find_proposal(
    margins: Model,
    inputs: Inputs,
    *,
    budget: int | None = None,
    guide: Model | None = None,
    rng: Seed = None,
) -> ProposalSearch:
    """A mixture centred on the most likely failure point of each limit, in at most `budget` runs.

    `margins` maps inputs (n, d) to (n, limits): negative or True where a limit is broken, and a
    row of NaN where the model fails. If it jumps, the mixture is adapted by sampling instead, in
    the directions to which `guide`, a smooth model of the same inputs, is sensitive.
    """
    least = least_search_runs(inputs)
    budget = 4 * len(inputs) + 5000 if budget is None else whole_number("budget", budget)
    if budget < least:
        raise ValueError(
            f"finding the failure points of {len(inputs):,} inputs takes at least {least:,} runs "
            f"of the model, but the budget is {budget:,}"
        )
    searched = inputs
    if inputs.factor_model.warped:  # The search follows slopes through a linear map alone.
        searched = Inputs({f"z{k}": Normal() for k in range(inputs.latent_size)})
        margins, guide = _OfLatent(margins, inputs), guide and _OfLatent(guide, inputs)
    counted = Margins(margins, searched, budget - _SCENARIO_RUNS)
    return _Search(counted, guide, np.random.default_rng(rng)).run(inputs)


class _OfLatent:
    def __init__(self, model: Model, inputs: Inputs) -> None:
        self._model, self._inputs = model, inputs
        self.with_failed = getattr(model, "with_failed", True)

    def __call__(self, latent: np.ndarray) -> np.ndarray:
        return self._model(self._inputs.from_latent(latent))


class _Search:
    def __init__(self, margins: Margins, guide: Model | None, rng: np.random.Generator) -> None:
        self.margins, self.guide, self.rng = margins, guide, rng
        self.inputs = margins.inputs
        self.finder = PointFinder(self.inputs)
        self.origin = np.zeros(self.inputs.latent_size)
        self.plain_latent = self._normals(_PLAIN_RUNS)
        self.plain = margins.at(self.plain_latent)
        self.spread = margins.spread
        self.points = self.finder.solve(
            np.zeros(0, int), np.zeros((0, len(self.inputs))), np.zeros(0)
        )
        self.curved = self.collapses = False
        self.failing = [self.plain_latent[self.margins.broken(self.plain)]]
        self.warnings: list[str] = []

    def _normals(self, rows: int) -> np.ndarray:
        return self.rng.standard_normal((rows, self.inputs.latent_size))

    def _can_linearise(self, keep: int) -> bool:
        return self.margins.left >= len(self.inputs) + 9 + keep

    def run(self, inputs: Inputs) -> ProposalSearch:
        """The scenario is given in the values of ``inputs``."""
        responds = np.any(np.ptp(np.nan_to_num(self.plain), axis=0) > 0)
        smooth = bool(responds) and self._is_smooth(3 * self._normals(2))
        if smooth:
            self._add_points(self.origin)
            # A control may act only far out, on the way to a limit.
            smooth = self._is_smooth(1.3 * self._likely().centre[:1])
        if smooth:
            self._follow_curvature()
        proposal, complete = None, True
        if len(self.failing[0]) < 0.1 * _PLAIN_RUNS:
            if smooth:
                complete = self._look_for_missed_regions()
                proposal = self._from_points()
                if self.collapses or (proposal is None and any(map(len, self.failing))):
                    smooth = False  # failures that no slope leads to
                    self.warnings.clear()
            if not smooth:
                proposal, complete = self._by_sampling(*self._explore())
        self._bisect(self._candidates(proposal))
        scenario, limit = self.margins.scenario(inputs)
        return ProposalSearch(
            proposal, scenario, limit, self.margins.runs, smooth, complete, tuple(self.warnings)
        )

    def _is_smooth(self, towards: np.ndarray) -> bool:
        """Scan lines from the origin for jumps in the limits that are near or broken."""
        near = np.argsort(self.margins.typical / self.spread)[:16]
        start, *ends = self.inputs.from_latent(np.vstack([self.origin, towards]))
        for end in ends:
            scan = self.margins(np.linspace(start, end, _LINE_POINTS))
            limits = np.union1d(near, np.flatnonzero(np.any(scan < 0, axis=0)))
            if has_jumps(scan[:, limits], self.spread[limits]):
                return False
        return True

    def _add_points(self, anchor: np.ndarray) -> FailurePoints:
        """Linearise at `anchor`, and add the failure points of the limits that this speaks for."""
        x, margins, gradients = self.margins.linearise(anchor)
        if np.isnan(margins[0]):
            return self.points[:0]
        thresholds = np.einsum("ld,d->l", gradients, x) - margins
        limits = np.arange(len(margins))
        if anchor.any():
            limits = np.flatnonzero(
                margins / self.spread <= max(np.min(margins / self.spread), 0) + 1
            )
            gradients, thresholds = gradients[limits], thresholds[limits]
        found = self.finder.nearest(limits, gradients, thresholds, anchor)
        # Planes are ranked before they are checked, so the cut here is a generous one.
        found = found.merged(_MERGE_RADIUS / 2)
        checked = len(found.likely(1e-7))
        runs = (self.margins.left - 250) // 4
        verified, moved = self.finder.on_true_boundary(found[:checked], self.margins, runs)
        self.curved |= bool(np.any(moved[np.argsort(verified.distance)[:4]] > 0.3))
        found = verified + found[checked:]
        self.points += found
        return found

    def _likely(self) -> FailurePoints:
        return self.points.merged(_MERGE_RADIUS).likely(_NEGLECTED_SHARE)

    def _follow_curvature(self) -> None:
        """Linearise again at the leading points, until these stay where they are."""
        anchors = [self.origin]
        while self.curved and len(anchors) <= 6 and self._can_linearise(self.margins.budget // 2):
            leading = self._likely().likely(0.2).centre
            fresh = [
                c for c in leading if np.linalg.norm(anchors - c, axis=1).min() > _MERGE_RADIUS
            ]
            if not fresh:
                return
            anchors.append(fresh[0])
            self._add_points(fresh[0])

    def _explore(self) -> tuple[np.ndarray, np.ndarray]:
        """Samples so widely spread that any region about as likely as the best known is hit."""
        rows = min(max(self.margins.left // 8, 400), 1024, max(self.margins.left // 2, 128))
        nearest = self.points.reliability.min(initial=FARTHEST)
        scales = [max(nearest / 1.7, 1.3)] if nearest < 6 else [2.0, 3.0, 4.5]
        latent, margins = self.plain_latent, self.plain
        for scale in scales:
            if self.margins.left < rows or np.sum(self.margins.broken(margins)) >= 30:
                break
            wide = scale * self._normals(rows)
            latent, margins = np.vstack([latent, wide]), np.vstack([margins, self.margins.at(wide)])
        self.failing.append(latent[self.margins.broken(margins)])
        return latent, margins

    def _look_for_missed_regions(self) -> bool:
        """Explore until fresh wide samples show nothing new. False if the runs end first."""
        for attempt in itertools.count(1):
            before = self._likely()
            if not self._explain(*self._explore()):
                break
            if not _adds_region(self._likely(), before):
                return True
            if self.margins.left < 128:
                # Few regions were each hit many times; among many, one is easily never hit.
                if attempt == 1 and len(self._likely()) <= len(before) + 2:
                    return True
                break
        self.warnings.append(
            "widely spread samples still showed new ways to fail when the search ran out of "
            "samples, so a failure region may be missing; allow more samples"
        )
        return False

    def _explain(self, latent: np.ndarray, margins: np.ndarray) -> bool:
        """Trace failures that no known point accounts for. False if the budget ran out first."""
        latent = latent[self.margins.broken(margins)]
        margins = margins[self.margins.broken(margins)]
        x, traced = self.inputs.from_latent(latent), np.isnan(margins[:, 0])
        failed = x[traced]
        fruitless = 0
        while True:
            points = self.points
            slack = (x @ points.gradient.T - points.threshold) / points.spread
            slack[margins[:, points.limit] / self.spread[points.limit] > 1] = np.inf
            surprise = np.where(traced, -np.inf, slack.min(axis=1, initial=np.inf))
            if not np.any(surprise > 1) or fruitless == 4:
                break
            if not self._can_linearise(0):
                return fruitless >= 2
            self.curved = True
            worst = int(np.argmax(surprise))
            traced[worst] = True
            before = self._likely()
            self._add_points(latent[worst])
            self._follow_curvature()
            fruitless = 0 if _adds_region(self._likely(), before) else fruitless + 1
        # Where the model fails it has no slopes, so only sampling finds such a region of its own.
        beside = (failed @ points.gradient.T > points.threshold).all(axis=1)
        self.collapses |= bool(beside.any())
        # Skewed inputs can give one plane several failure points; these cost no runs to find.
        rows = np.flatnonzero(slack.min(axis=1, initial=np.inf) <= 1)[:256]
        if rows.size:
            planes = points[np.argmin(slack[rows], axis=1)]
            self.points += self.finder.solve(
                planes.limit, planes.gradient, planes.threshold, latent[rows]
            )
        return True

    def _from_points(self) -> ShiftMixture | None:
        points = self._likely()[:MOST_POINTS]
        if not len(points):
            return None
        # Flatter than the chances themselves, which are rough and overlap.
        shares = special.ndtr(-points.reliability) ** 0.7
        first = ShiftMixture(points.centre, shares=shares, defensive=0.0)
        pilot = PilotRuns(self.margins, self.rng)
        rows = min(max(self.margins.left // 10, 200), 1000)
        if self.margins.left >= rows:
            pilot.draw(first, rows)
            small = self.inputs.latent_size <= SUBSPACE_SIZE
            if pilot.relative_variance(first) > _EFFICIENT_VARIANCE or (self.curved and small):
                adapted = self._adapt(pilot, first, subspace(points.centre, shares), rows, rounds=3)
                # The first mixture keeps a third of the samples, so adapting can do little harm.
                centres = np.vstack([first.centres, adapted.centres])
                shares = np.concatenate([first.shares, 2 * adapted.shares])
                return ShiftMixture(centres, shares=shares)
        return ShiftMixture(points.centre, shares=shares)

    def _adapt(
        self, pilot: PilotRuns, mixture: ShiftMixture, basis: np.ndarray, rows: int, *, rounds: int
    ) -> ShiftMixture:
        mixture = pilot.refit(mixture, basis)
        for _ in range(min(rounds, self.margins.left // rows)):
            pilot.draw(mixture, rows)
            mixture = pilot.refit(mixture, basis)
        self.failing.append(pilot.latent[pilot.worst < 0] @ basis.T @ basis)
        return mixture

    def _by_sampling(
        self, latent: np.ndarray, margins: np.ndarray
    ) -> tuple[ShiftMixture | None, bool]:
        """For a response that jumps: start from trends and clusters of failures, and adapt."""
        margins = self.margins.filled(margins / self.spread)
        known = np.isfinite(margins[:, 0])
        latent, margins = latent[known], margins[known]
        hits = np.sum(margins < 0, axis=0)
        if not hits.any():
            return None, True
        basis = self._sensitive_directions(hits)
        reduced = self.finder.tilts.as_shifts(latent) @ basis.T
        seeds = [
            cluster_means(
                reduced[self.margins.broken(margins)], int(np.clip(hits.max() // 8, 2, 8))
            )
        ]
        if len(latent) > 2 * len(basis):
            limits = np.argsort(-hits)[: min(np.count_nonzero(hits), 256)]
            seeds.append(trend_points(reduced, margins[:, limits]))
        centres = np.vstack(seeds) @ basis
        centres *= np.minimum(6 / (np.linalg.norm(centres, axis=1, keepdims=True) + 1e-12), 1)
        mixture = ShiftMixture(centres[distinct_rows(centres, 1.0)[:24]], defensive=0.0)
        pilot = PilotRuns(self.margins, self.rng)
        rows = min(max(self.margins.left // 7, 64), 4000)
        if self.margins.left >= rows:
            pilot.draw(mixture, rows)
            mixture = self._adapt(pilot, mixture, basis, rows, rounds=6)
        settled = pilot.relative_variance(mixture) < len(pilot.latent) / 30
        self.warnings.append(
            "the response jumps, so its failure points were found by sampling, not from "
            + (
                "sensitivities; a narrow failure region could be missed"
                if settled
                else "sensitivities, and that search did not settle; allow more samples"
            )
        )
        defensive = DEFENSIVE if settled else 0.5
        return ShiftMixture(mixture.centres, shares=mixture.shares, defensive=defensive), settled

    def _sensitive_directions(self, hits: np.ndarray) -> np.ndarray:
        if self.inputs.latent_size <= SUBSPACE_SIZE or not self._can_linearise(64):
            return np.eye(self.inputs.latent_size)
        source = Margins(self.guide or self.margins.model, self.inputs, self.margins.left)
        gradients = self.finder.latent_gradients(source.linearise(self.origin)[2])
        self.margins.runs += source.runs
        if len(gradients) != len(hits):
            return subspace(gradients, np.ones(len(gradients)))
        return subspace(gradients, np.sqrt(hits / hits.max()) + 0.1)

    def _candidates(self, proposal: ShiftMixture | None) -> np.ndarray:
        """Latent points that probably fail, in the directions where failure is nearest."""
        points = [1.25 * self._likely().centre[:3]]
        if proposal:
            points.append(1.1 * proposal.centres[np.argsort(-proposal.shares)[:2]])
        for seen in filter(len, reversed(self.failing)):
            points += [seen[[np.argmin(np.linalg.norm(seen, axis=1))]], seen.mean(axis=0)[None]]
        return np.vstack([self.origin, *points])[:_MOST_CANDIDATES]

    def _bisect(self, latent: np.ndarray) -> None:
        """Close in on where failures begin, on the way to the nearest points that fail."""
        latent = latent[self.margins.broken(self.margins.at(latent))]
        latent = latent[np.argsort(np.linalg.norm(latent, axis=1))[:_LINES]]
        safe = np.zeros_like(latent)
        for _ in range((_SCENARIO_RUNS - _MOST_CANDIDATES) // _LINES if latent[:1].any() else 0):
            middle = (safe + latent) / 2
            fails = self.margins.broken(self.margins.at(middle))
            latent[fails], safe[~fails] = middle[fails], middle[~fails]


def _adds_region(now: FailurePoints, before: FailurePoints) -> bool:
    """Whether a point that matters lies well away from all the earlier ones."""
    return any(
        np.linalg.norm(before.centre - centre, axis=1).min(initial=np.inf) > 1.5
        for centre in now.likely(0.02).centre
    )
