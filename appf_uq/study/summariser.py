"""From a block of solutions to sums.

Sums that count events have one row per power of the weights: the count alone for an unweighted
design, and the count, the weight and its square for a weighted one.
"""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from appf_uq.samplers import Draws
from appf_uq.study.checks import KINDS, LIMIT_NAMES, SIGNS, Baseline, Check
from appf_uq.study.histograms import Histograms
from appf_uq.study.kernels import add_block, add_existing
from appf_uq.study.summary import WORST_KEPT, Arrays, Summary

if TYPE_CHECKING:
    from appf_uq.engine.solution import Solution

MOST_SAMPLES = np.iinfo(np.uint16).max
TOTALS = ("loss_kw", "head_kw", "head_kvar", "curtailed_kw")
EXTREMES = ("lowest_voltage_pu", "highest_voltage_pu", "highest_loading_pu", "highest_unbalance_pu")
"""Per limit: the feeder's most extreme judged value."""
CURVE_THRESHOLDS = np.round(
    np.linspace([0.7, 0.7, 0.0, 0.0], [1.3, 1.3, 3.0, 0.12], 1201, axis=1), 4
)
"""Per limit: where the risk is counted exactly."""
OUTCOMES = ("solved", "failed", "reverse_flow")

_SIGNS = np.array(SIGNS)[:, None]


@dataclass(frozen=True, eq=False)
class Block:
    """Some rows of ``draws``, in the order in which they were solved."""

    draws: Draws
    rows: NDArray[np.intp]

    def identify(self, picked: Any) -> Arrays:
        """The numbers and the inputs of some of these samples."""
        rows = self.rows[picked]
        return {"sample": self.draws.start + rows, "inputs": self.draws.x[rows]}


@dataclass(frozen=True, eq=False)
class _Columns:
    """The kernel's view of one array. Masks are 0 where a violation would be new, else infinite."""

    centre: NDArray[np.float64]
    limits: NDArray[np.float64]
    masks: NDArray[np.float64]

    @classmethod
    def of(cls, centre: NDArray[np.float64], checks: list[Check]) -> "_Columns":
        limits = np.repeat([[-np.inf], [np.inf]], len(centre), axis=1)
        masks = np.full(limits.shape, np.inf)
        for check in checks:
            limits[check.side, check.columns] = check.threshold
            masks[check.side, check.columns[~check.existing]] = 0.0
        return cls(centre, limits, masks)


@dataclass(frozen=True, eq=False)
class _Replicate:
    """One replicate's rows among some samples, and where their sums go."""

    summary: Summary
    number: int
    rows: NDArray[np.intp]
    solved: NDArray[np.intp]
    weights: NDArray[np.float64]
    """For all of the samples."""
    powers: int

    @classmethod
    def all_in(cls, summary: Summary, samples: Arrays) -> Iterator["_Replicate"]:
        weights = samples.get("weights", np.ones(len(samples["converged"])))
        powers = 3 if "weights" in samples else 1
        for number in np.unique(samples["replicate"]).tolist():
            rows = np.flatnonzero(samples["replicate"] == number)
            yield cls(summary, number, rows, rows[samples["converged"][rows]], weights, powers)

    def sum(self, name: str, *shape: int) -> NDArray[np.float64]:
        return self.summary.sum(name, self.number, shape)

    def powered(self, rows: NDArray[np.intp]) -> NDArray[np.float64]:
        return self.weights[rows] ** np.arange(self.powers)[:, None]

    def count(self, name: str, flags: NDArray[np.bool_], rows: NDArray[np.intp]) -> None:
        """Add flags whose last axis is the sample."""
        counts = np.einsum("pn,...n->p...", self.powered(rows), flags[..., rows].astype(float))
        self.sum(name, *counts.shape)[...] += counts

    def add_columns(self, name: str, values: NDArray[Any], columns: _Columns) -> NDArray[Any]:
        """Add an array, and return each row's extremes where a violation would be new."""
        width = values.shape[1]
        if name not in self.summary.histograms:
            # A task has few samples, so narrow counters do, and more of them stay in the cache.
            counter = np.uint16 if self.powers == 1 else np.float32
            self.summary.histograms[name] = Histograms.empty(width, counter)
        histograms = self.summary.histograms[name]
        extremes = np.repeat([[np.inf], [-np.inf]], len(values), axis=1)
        add_block(
            values,
            self.solved,
            self.weights,
            columns.centre,
            columns.limits,
            columns.masks,
            self.sum(f"{name}.moments", 2, width),
            self.sum(f"{name}.crossings", self.powers, 2, width),
            histograms.extent,
            histograms.mass,
            extremes,
        )
        return extremes


class Summariser:
    """Turns solutions into summaries. It keeps no state, so threads may share it."""

    def __init__(self, baseline: Baseline, checks: tuple[Check, ...], *, frozen: bool) -> None:
        self._checks, self._frozen = checks, frozen
        self._columns = {
            output: _Columns.of(centre, [check for check in checks if check.output == output])
            for output, centre in baseline.values.items()
        }
        self._thresholds = _SIGNS * np.inf
        self._worse = []
        for check in checks:
            self._thresholds[check.limit] = check.threshold
            worse = check.thresholds("worsened")
            self._worse.append((check.columns[check.existing], worse[check.existing]))
        self._checked = sorted({check.limit for check in checks})

    @property
    def outputs(self) -> tuple[str, ...]:
        """The attributes of a Solution that are read."""
        return (*self._columns, *TOTALS, *(("would_move",) if self._frozen else ()))

    def summarise(self, blocks: Iterable[tuple[Block, "Solution"]]) -> Summary:
        """Of up to ``MOST_SAMPLES``. Wide arrays are added at once, and the rest at the end."""
        summary = Summary()
        parts = [self._add_block(summary, block, solution) for block, solution in blocks]
        if not parts:
            return summary
        samples = {name: np.concatenate([part[name] for part in parts], -1) for name in parts[0]}
        summary.samples = len(samples["converged"])
        assert summary.samples <= MOST_SAMPLES
        summary.statuses.update(samples["status"].tolist())
        for replicate in _Replicate.all_in(summary, samples):
            self._add_risks(replicate, samples)
            self._add_totals(replicate, samples)
        return summary

    def _add_block(self, summary: Summary, block: Block, solution: "Solution") -> Arrays:
        """Returns the few values per sample that are still needed, with the sample last."""
        samples = {name: getattr(solution, name) for name in ("converged", "status", *TOTALS)}
        samples.update(replicate=block.draws.replicate[block.rows], positions=solution.positions.T)
        if block.draws.weights is not None:
            samples["weights"] = block.draws.weights[block.rows]
        if self._frozen:
            samples["would_move"] = solution.would_move.T
        # Per limit: the extreme over places without a base-case violation, and over those with.
        samples["new"] = np.repeat(-_SIGNS * np.inf, len(solution), axis=1)
        samples["existing"] = samples["new"].copy()
        samples["worsened"] = np.zeros(samples["new"].shape, dtype=bool)
        for replicate in _Replicate.all_in(summary, samples):
            self._add_places(replicate, solution, samples)
        samples["any"] = _SIGNS * np.maximum(_SIGNS * samples["new"], _SIGNS * samples["existing"])

        self._keep_worst(summary, block, solution, samples["any"])
        if len(failed := np.flatnonzero(~solution.converged)):
            status = solution.status[failed].astype(str)
            summary.keep_failed({"status": status, **block.identify(failed)})
        return samples

    def _add_places(self, replicate: _Replicate, solution: "Solution", samples: Arrays) -> None:
        extremes = {
            output: replicate.add_columns(output, getattr(solution, output), columns)
            for output, columns in self._columns.items()
        }
        for check, (columns, worse) in zip(self._checks, self._worse, strict=True):
            new, further = samples["new"][check.limit], np.maximum if check.side else np.minimum
            further(new, extremes[check.output][check.side], out=new)
            if len(columns):
                name = f"{check.output}.worsened.{check.name}"
                add_existing(
                    getattr(solution, check.output),
                    replicate.solved,
                    replicate.weights,
                    columns,
                    check.sign,
                    worse,
                    replicate.sum(name, replicate.powers, len(columns)),
                    samples["existing"][check.limit],
                    samples["worsened"][check.limit],
                )

    def _add_risks(self, replicate: _Replicate, samples: Arrays) -> None:
        flags = {
            kind: _SIGNS * samples[kind] > _SIGNS * self._thresholds
            for kind in ("any", "new", "existing")
        }
        flags.update(
            worsened=samples["worsened"], new_or_worsened=flags["new"] | samples["worsened"]
        )
        by_limit = np.array([flags[kind] for kind in KINDS])
        with_all = np.concatenate([by_limit, by_limit.any(axis=1, keepdims=True)], axis=1)
        replicate.count("risks", with_all, replicate.solved)

        # Each curve counts its extreme between neighbouring thresholds.
        gaps = CURVE_THRESHOLDS.shape[1] + 1
        curves = replicate.sum("curves", replicate.powers, 2, len(LIMIT_NAMES), gaps)
        powered = replicate.powered(replicate.solved)
        for limit, (k, kind) in itertools.product(self._checked, enumerate(("any", "new"))):
            side: Any = "left" if SIGNS[limit] > 0 else "right"
            extreme = samples[kind][limit, replicate.solved]
            gap = np.searchsorted(CURVE_THRESHOLDS[limit], extreme, side)
            curves[:, k, limit] += [np.bincount(gap, weights, gaps) for weights in powered]

    def _add_totals(self, replicate: _Replicate, samples: Arrays) -> None:
        outcomes = [samples["converged"], ~samples["converged"], samples["head_kw"] < 0]
        replicate.count("outcomes", np.array(outcomes), replicate.rows)
        totals = np.vstack([*(samples[name] for name in TOTALS), samples["any"][self._checked]])
        for name, rows in (("totals", totals), ("positions", samples["positions"])):
            values = np.ascontiguousarray(rows.T, dtype=float)
            replicate.add_columns(name, values, _Columns.of(np.zeros(len(rows)), []))
        if self._frozen:
            moves = samples["would_move"]
            replicate.count("would_move", np.vstack([moves, moves.any(axis=0)]), replicate.solved)

    def _keep_worst(
        self, summary: Summary, block: Block, solution: "Solution", extremes: NDArray[np.float64]
    ) -> None:
        kept, solved = summary.worst, np.flatnonzero(solution.converged)
        limits, rows = [], []
        for limit in self._checked:
            severity = SIGNS[limit] * extremes[limit, solved]
            known = SIGNS[limit] * kept["value"][kept["limit"] == limit] if kept else np.empty(0)
            rank = np.argsort(-np.concatenate([known, severity]), kind="stable")[:WORST_KEPT]
            newcomers = solved[rank[rank >= len(known)] - len(known)].tolist()
            rows += newcomers
            limits += [limit] * len(newcomers)
        if rows:
            places = [self._place(solution, *each) for each in zip(rows, limits, strict=True)]
            summary.keep_worst(
                {
                    "limit": np.array(limits),
                    "value": extremes[limits, rows],
                    "place": np.array(places),
                    **block.identify(rows),
                }
            )

    def _place(self, solution: "Solution", row: int, limit: int) -> str:
        candidates = []
        for check in self._checks:
            if check.limit == limit:
                severity = check.sign * getattr(solution, check.output)[row][check.columns]
                candidates.append((severity.max(), check.places[severity.argmax()]))
        return max(candidates)[1]
