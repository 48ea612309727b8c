"""Importance samples for the violations that plain samples seldom show, or seldom escape."""

from collections.abc import Sequence

import numpy as np

from appf_uq.questions.causes.violations import NEW, Violation, Violations
from appf_uq.questions.risk.rare_events import EventMargins
from appf_uq.samplers import ProposalSearch, find_proposal
from appf_uq.samplers.rare.proposal_search import least_search_runs
from appf_uq.surrogates.indices.event_shapley import (
    FEWEST_HITS,
    Pool,
    Target,
)

_RARE_CHANCE = 0.05
_RARE_HITS, _RARE_HITS_WITH_JUMPS = 200, 50
"""Plain samples that make a search needless. Where taps jump, it costs more and gains less."""
_NEGLIGIBLE_CHANCE = 1e-10
_FEWEST_DRAWS = 600


class AimedPools:
    """The samples that suit each violation. Searching and drawing take at most ``runs`` runs."""

    def __init__(
        self,
        model: Violations,
        plain: Pool,
        search: Sequence[str],
        runs: int,
        rng: np.random.Generator,
    ) -> None:
        self._model, self._plain, self._rng = model, plain, rng
        self._chances = plain.chances(np.arange(len(model.anywhere)))
        self.pools: dict[Violation, Pool] = {}
        self.doubts: dict[Violation, str] = {}
        self._out_of_reach: set[Violation] = set()
        rare = [
            violation
            for violation in model.anywhere
            if violation == self._same(violation) and self._is_rare(violation)
            if violation.limit in search or (violation.limit == "any" and search)
        ]
        rare.sort(key=lambda each: (each.limit != "any", -self._chances[self._event(each)]))
        last, least = model.runs + runs, least_search_runs(model.study.inputs) + _FEWEST_DRAWS
        for done, violation in enumerate(rare):
            left = last - model.runs
            parts = (len(rare) - done + 1) / 2  # the likeliest matter most
            if not self._borrow(violation) and left >= least:
                self._aim(violation, max(int(left / parts), least))

    def pool(self, violation: Violation) -> Pool:
        return self.pools.get(self._same(violation), self._plain)

    def why_unknown(self, violation: Violation, target: Target) -> str:
        chance = target.pool.chance(target.event)
        samples = f"{int(self._plain.outcomes.solved.sum()):,} samples"
        if not self._model.study.criteria:
            return "no limit applies to any place."
        if self._same(violation) in self._out_of_reach and not chance:
            return (
                f"it happened in none of {samples}, and a search found no way to it with a "
                f"chance over {_NEGLIGIBLE_CHANCE:g}."
            )
        if target.pool.hits(target.event):
            how = "too few samples escape it" if chance > 0.5 else "it happened too seldom"
            return f"{how} to tell its causes; study.causes() with more further_runs may."
        if chance:
            return f"it happened in all {samples}, so no input decides it."
        return (
            f"it happened in none of {samples}; study.causes() with more further_runs may find it."
        )

    def _event(self, violation: Violation) -> int:
        return self._model.anywhere.index(violation)

    def _same(self, violation: Violation) -> Violation:
        """Where the base case breaks nothing, every violation is new."""
        criteria = [c for c in self._model.study.criteria if violation.limit in ("any", c.name)]
        differs = violation.kind == NEW and any(each.existing.any() for each in criteria)
        return violation if differs else violation._replace(kind="any")

    def _is_rare(self, violation: Violation) -> bool:
        chance = self._chances[event := self._event(violation)]
        unusual = min(chance, 1 - chance) < _RARE_CHANCE and chance < 1
        enough = _RARE_HITS_WITH_JUMPS if self._model.study.controls_act else _RARE_HITS
        return bool(self._model.study.criteria) and unusual and self._plain.hits(event) < enough

    def _borrow(self, violation: Violation) -> bool:
        """The samples of any violation also serve a limit that makes up much of it."""
        whole = self._same(violation._replace(limit="any"))
        if pool := self.pools.get(whole):
            part, total = pool.chances(np.array([self._event(violation), self._event(whole)]))
            if 0.4 * total < part <= total < 0.5:
                self.pools[violation], self.doubts[violation] = pool, self.doubts.get(whole, "")
        return violation in self.pools

    def _aim(self, violation: Violation, runs: int) -> None:
        model, event = self._model, self._event(violation)
        inputs = model.study.inputs
        budget = max(min(runs * 2 // 3, 4 * len(inputs) + 3000), least_search_runs(inputs))
        found = self._search(violation, budget)
        model.runs += found.runs
        if found.proposal:
            draws = min(runs - found.runs, 3000 if violation.limit == "any" else 1500)
            pool = Pool.draw(model, inputs, found.proposal, draws, self._rng)
            if pool.chance(event) > _NEGLIGIBLE_CHANCE:
                if pool.hits(event) > self._plain.hits(event):
                    self.pools[violation] = pool
                    if not found.complete and self._plain.hits(event) < FEWEST_HITS:
                        self.doubts[violation] = "the search may have missed a way to it."
                return
        if found.complete:
            self._out_of_reach.add(violation)

    def _search(self, violation: Violation, budget: int) -> ProposalSearch:
        study = self._model.study
        margins = EventMargins(study, None, None, violation.kind, violation.limit)
        margins.flow = self._model.reading.flow

        def escapes(x: np.ndarray) -> np.ndarray:
            return np.nan_to_num(-margins(x).min(axis=1), nan=1.0)

        escape = self._chances[self._event(violation)] > 0.5
        sought = escapes if escape else margins
        return find_proposal(
            sought, study.inputs, budget=budget, guide=margins.guide, rng=self._rng
        )
