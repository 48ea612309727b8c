"""From a block of solutions to the sums of a summary."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from appf_uq.base.storage import Arrays
from appf_uq.engine.solution import Solution
from appf_uq.model.assets import Assets
from appf_uq.model.criteria import (
    KINDS,
    LIMIT_NAMES,
    SIGNS,
    Baseline,
    Criterion,
    bounds_of,
    worst_values,
)
from appf_uq.model.quantities import TOTALS
from appf_uq.questions.risk.asset_counts import AssetCounter, add_counts
from appf_uq.questions.risk.columns import Columns, RowExtremes
from appf_uq.questions.risk.summary import WORST_KEPT, Summary, severity_of
from appf_uq.samplers import Draws
from appf_uq.samplers.estimates.weighted_sums import Replicate

MOST_SAMPLES = np.iinfo(np.uint16).max
EXTREMES = ("lowest_voltage_pu", "highest_voltage_pu", "highest_loading_pu", "highest_unbalance_pu")
"""Per limit: the feeder's most extreme judged value."""
CURVE_THRESHOLDS = np.round(
    np.linspace([0.7, 0.7, 0.0, 0.0], [1.3, 1.3, 3.0, 0.12], 1201, axis=1), 4
)
"""Per limit: where the risk is counted exactly."""

_SIGNS = np.array(SIGNS)[:, None]
_ROUND_OFF_PU = 5e-7
"""Of a held voltage in single precision. Set-points lie on the curves' thresholds."""


@dataclass(frozen=True, eq=False)
class Block:
    """Some rows of ``draws``, in the order in which they were solved."""

    draws: Draws
    rows: NDArray[np.intp]

    def identify(self, picked: Any) -> Arrays:
        """The numbers and the inputs of some of these samples."""
        rows = self.rows[picked]
        return {"sample": self.draws.start + rows, "inputs": self.draws.x[rows]}


class Summariser:
    """Turns solutions into summaries. It keeps no state, so threads may share it."""

    def __init__(
        self, baseline: Baseline, criteria: tuple[Criterion, ...], assets: Assets, *, frozen: bool
    ) -> None:
        self._count_assets = AssetCounter(criteria, assets)
        self._criteria, self._frozen = criteria, frozen
        self._columns = {
            output: Columns(centre, [each for each in criteria if each.output == output])
            for output, centre in baseline.values.items()
        }
        self._bounds = {
            output: bounds_of(criteria, output, len(places))
            for output, places in baseline.places.items()
        }
        self._thresholds = _SIGNS * np.inf
        for criterion in criteria:
            if not np.ndim(criterion.threshold):
                self._thresholds[criterion.limit] = criterion.threshold
        self._checked = sorted({each.limit for each in criteria})
        self._by_bus = {each.limit: each for each in criteria if each.held_pu is not None}

    @property
    def outputs(self) -> tuple[str, ...]:
        """The attributes of a Solution that are read."""
        return (*self._columns, *TOTALS, *(("would_move",) if self._frozen else ()))

    def summarise(self, blocks: Iterable[tuple[Block, Solution]]) -> Summary:
        """Of up to ``MOST_SAMPLES``. Wide arrays are added at once, and the rest at the end."""
        summary = Summary()
        parts = [self._add_block(summary, block, solution) for block, solution in blocks]
        samples = {name: np.concatenate([part[name] for part in parts], -1) for name in parts[0]}
        summary.statuses.update(samples["status"].tolist())
        assert summary.samples <= MOST_SAMPLES
        for replicate in _replicates(summary, samples):
            self._add_risks(replicate, samples)
            self._add_totals(replicate, samples)
            add_counts(replicate, samples["assets"], samples["solved"])
        return summary

    def _add_block(self, summary: Summary, block: Block, solution: Solution) -> Arrays:
        """Returns the few values per sample that are still needed, with the sample last."""
        samples = {name: solution.typical(name) for name in TOTALS}
        samples.update(solved=solution.solved, status=solution.status)
        samples.update(replicate=block.draws.replicate[block.rows], positions=solution.positions.T)
        if block.draws.weights is not None:
            samples["weights"] = block.draws.weights[block.rows]
        if self._frozen:
            samples["would_move"] = solution.would_move.T
        # Per limit: the extreme over places without a base-case violation, and over those with.
        samples["new"] = np.repeat(-_SIGNS * np.inf, len(solution), axis=1)
        samples["existing"] = samples["new"].copy()
        samples["worsened"] = np.zeros(samples["new"].shape, dtype=bool)
        # Where the classes of voltage differ in their limit, an extreme does not tell.
        samples["past"] = np.zeros((2, *samples["new"].shape), dtype=bool)
        for criterion in self._criteria:
            if np.ndim(criterion.threshold):
                past = criterion.excess(solution) > 0
                for k, columns in enumerate((~criterion.existing, criterion.existing)):
                    samples["past"][k, criterion.limit] |= past[:, columns].any(axis=1)
        tables = {name: worst_values(solution, name, own) for name, own in self._bounds.items()}
        for replicate in _replicates(summary, samples):
            self._add_places(replicate, solution, tables, samples)
        # The extremes hold only one side of a place that hunts.
        extremes = [] if solution.hunt else [summary.extremes(each) for each in self._criteria]
        samples["assets"] = self._count_assets(solution, extremes)
        samples["any"] = _SIGNS * np.maximum(_SIGNS * samples["new"], _SIGNS * samples["existing"])

        self._keep_worst(summary, block, solution, samples["any"])
        if len(failed := np.flatnonzero(~solution.solved)):
            status = solution.status[failed].astype(str)
            summary.keep("failed", {"status": status, **block.identify(failed)})
        return samples

    def _add_places(
        self, replicate: Replicate, solution: Solution, tables: Arrays, samples: Arrays
    ) -> None:
        for output, columns in self._columns.items():
            values = tables[output]
            found = columns.add(replicate, output, values)
            for criterion in columns.criteria:
                if solution.hunt:
                    _add_other_side(replicate, criterion, values, solution, found)
                further = np.maximum if criterion.side else np.minimum
                at = criterion.limit, replicate.solved
                samples["new"][at] = further(samples["new"][at], found.new[criterion.side])
                existing = further(samples["existing"][at], found.existing[criterion.side])
                samples["existing"][at] = existing
                samples["worsened"][at] |= found.worsened[criterion.side]

    def _add_risks(self, replicate: Replicate, samples: Arrays) -> None:
        flags = {
            kind: (_SIGNS * samples[kind] > _SIGNS * self._thresholds) | past
            for kind, past in zip(("new", "existing"), samples["past"], strict=True)
        }
        flags["any"] = flags["new"] | flags["existing"]
        flags.update(
            worsened=samples["worsened"], new_or_worsened=flags["new"] | samples["worsened"]
        )
        by_limit = np.array([flags[kind] for kind in KINDS])
        with_all = np.concatenate([by_limit, by_limit.any(axis=1, keepdims=True)], axis=1)
        replicate.count("risks", with_all, replicate.solved)

        # Each curve counts its extreme between neighbouring thresholds.
        gaps = CURVE_THRESHOLDS.shape[1] + 1
        curves = replicate.sum("curves", replicate.powers, 2, len(LIMIT_NAMES), gaps)
        overall = replicate.sum("overall_curves", replicate.powers, len(LIMIT_NAMES), gaps)
        powered = replicate.powered(replicate.solved)
        for limit in self._checked:
            side: Any = "left" if SIGNS[limit] > 0 else "right"
            others = np.delete(flags["any"], limit, axis=0).any(axis=0)
            with_others = np.where(others, SIGNS[limit] * np.inf, samples["any"][limit])
            for sums, extremes in (
                (curves[:, 0], samples["any"][limit]),
                (curves[:, 1], samples["new"][limit]),
                (overall, with_others),
            ):
                extreme = extremes[replicate.solved]
                if limit in self._by_bus:
                    extreme = extreme - SIGNS[limit] * _ROUND_OFF_PU
                gap = np.searchsorted(CURVE_THRESHOLDS[limit], extreme, side)
                sums[:, limit] += [np.bincount(gap, weights, gaps) for weights in powered]

    def _add_totals(self, replicate: Replicate, samples: Arrays) -> None:
        outcomes = [samples["solved"], ~samples["solved"], samples["head_kw"] < 0]
        replicate.count("outcomes", np.array(outcomes), replicate.rows)
        totals = np.vstack([*(samples[name] for name in TOTALS), samples["any"][self._checked]])
        for name, rows in (("totals", totals), ("positions", samples["positions"])):
            values = np.ascontiguousarray(rows.T, dtype=float)
            Columns(np.zeros(len(rows)), []).add(replicate, name, values)
        if self._frozen:
            moves = samples["would_move"]
            replicate.count("would_move", np.vstack([moves, moves.any(axis=0)]), replicate.solved)

    def _keep_worst(
        self, summary: Summary, block: Block, solution: Solution, extremes: NDArray[np.float64]
    ) -> None:
        kept, solved = summary.rows("worst"), np.flatnonzero(solution.solved)
        limits, rows, severities = [], [], _SIGNS * extremes
        values, worst_at = extremes.copy(), {}
        for limit, criterion in self._by_bus.items():
            by_place, each = criterion.severity(solution), np.arange(len(solution))
            worst_at[limit] = at = by_place.argmax(axis=1)
            severities[limit] = by_place[each, at]
            values[limit] = criterion.values(solution)[each, at]
        for limit in self._checked:
            severity = severities[limit, solved]
            known = severity_of(kept)[kept["limit"] == limit] if kept else np.empty(0)
            rank = np.argsort(-np.concatenate([known, severity]), kind="stable")[:WORST_KEPT]
            newcomers = solved[rank[rank >= len(known)] - len(known)].tolist()
            rows += newcomers
            limits += [limit] * len(newcomers)
        if rows:
            tables = [solution.extreme(each.output, each.sign) for each in self._criteria]
            places = [
                self._by_bus[limit].places[worst_at[limit][row]]
                if limit in worst_at
                else self._place(tables, row, limit)
                for row, limit in zip(rows, limits, strict=True)
            ]
            summary.keep(
                "worst",
                {
                    "limit": np.array(limits),
                    "value": values[limits, rows],
                    "place": np.array(places),
                    **block.identify(rows),
                    **({"severity": severities[limits, rows]} if worst_at else {}),
                },
            )

    def _place(self, tables: list[NDArray[Any]], row: int, limit: int) -> str:
        candidates = []
        for criterion, table in zip(self._criteria, tables, strict=True):
            if criterion.limit == limit:
                severity = criterion.sign * table[row][criterion.columns]
                candidates.append((severity.max(), criterion.places[severity.argmax()]))
        return max(candidates)[1]


def _add_other_side(
    replicate: Replicate,
    criterion: Criterion,
    added: NDArray[Any],
    solution: Solution,
    found: RowExtremes,
) -> None:
    """A hunting place has a low and a high value, of which only one was ``added``."""
    hunts = ~solution.converged[replicate.solved]
    rows, old = replicate.solved[hunts], criterion.existing
    signed, weights = criterion.signed(solution)[rows], replicate.powered(rows)
    counted = criterion.sign * added[np.ix_(rows, criterion.columns)].astype(float)
    limit, worse = (criterion.sign * criterion.thresholds(kind) for kind in ("any", "worsened"))

    crossings = replicate.sum(f"{criterion.output}.crossings", len(weights), 2, added.shape[1])
    crossings[:, criterion.side, criterion.columns] += weights @ (
        (signed > limit) & (counted <= limit)
    )
    if old.any():
        total = replicate.sum(
            f"{criterion.output}.worsened.{criterion.name}", len(weights), old.sum()
        )
        total += weights @ ((signed > worse) & (counted <= worse))[:, old]
    found.worsened[criterion.side, hunts] = (signed > worse).any(axis=1)
    for extremes, places in ((found.new, ~old), (found.existing, old)):
        extremes[criterion.side, hunts] = criterion.sign * signed[:, places].max(
            axis=1, initial=-np.inf
        )


def _replicates(summary: Summary, samples: Arrays) -> Iterator[Replicate]:
    return Replicate.all_in(
        summary, samples["replicate"], samples["solved"], samples.get("weights")
    )
