"""From a block of solutions to sums.

Sums that count events have one row per power of the weights: the count alone for an unweighted
design, and the count, the weight and its square for a weighted one.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from appf_uq.samplers import Draws
from appf_uq.study.checks import KINDS, LIMIT_NAMES, SIGNS, Baseline, Check
from appf_uq.study.histograms import Histograms
from appf_uq.study.kernels import add_block, add_existing
from appf_uq.study.summary import WORST_KEPT, Summary

if TYPE_CHECKING:
    from appf_uq.engine.solution import Solution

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
class _Block:
    """The samples of one replicate within a block."""

    summary: Summary
    replicate: int
    rows: NDArray[np.intp]
    solved: NDArray[np.intp]
    weights: NDArray[np.float64]
    """For all rows of the block."""
    powers: int

    def sum(self, name: str, *shape: int) -> NDArray[np.float64]:
        return self.summary.sum(name, self.replicate, shape)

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
            # A task's samples are few enough for single precision, which halves the traffic.
            self.summary.histograms[name] = Histograms.empty(width, np.float32)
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
    """Adds solutions to summaries. It keeps no state, so threads may share it."""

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
            worse = np.zeros(len(baseline.values[check.output]))
            worse[check.columns] = check.thresholds("worsened")
            self._worse.append((check.columns[check.existing], worse))
        self._checked = sorted({check.limit for check in checks})

    @property
    def outputs(self) -> tuple[str, ...]:
        """The attributes of a Solution that are read."""
        return (*self._columns, *TOTALS, *(("would_move",) if self._frozen else ()))

    def add(self, summary: Summary, draws: Draws, solution: "Solution") -> None:
        converged = np.asarray(solution.converged)
        weights = np.ones(len(draws)) if draws.weights is None else draws.weights
        powers = 1 if draws.weights is None else 3
        for replicate in np.unique(draws.replicate).tolist():
            rows = np.flatnonzero(draws.replicate == replicate)
            block = _Block(summary, replicate, rows, rows[converged[rows]], weights, powers)
            outcomes = np.array([converged, ~converged, solution.head_kw < 0])
            block.count("outcomes", outcomes, rows)
            extremes = self._add_limits(block, solution)
            self._add_totals(block, solution, extremes)
            self._keep_worst(block, draws, solution, extremes)

        summary.samples += len(draws)
        status = np.asarray(solution.status)
        _, first, counts = np.unique(solution.status_code, return_index=True, return_counts=True)
        summary.statuses.update(dict(zip(map(str, status[first]), counts.tolist(), strict=True)))
        if len(failed := np.flatnonzero(~converged)):
            summary.keep_failed(
                {
                    "sample": draws.start + failed,
                    "status": status[failed].astype(str),
                    "inputs": draws.x[failed],
                }
            )

    def _add_limits(self, block: _Block, solution: "Solution") -> NDArray[np.float64]:
        """Add all that limits apply to, and return each sample's extreme value per limit."""
        by_output = {
            output: block.add_columns(output, getattr(solution, output), columns)
            for output, columns in self._columns.items()
        }
        new = np.repeat(-_SIGNS * np.inf, len(solution), axis=1)
        existing, worsened = new.copy(), np.zeros(new.shape, dtype=bool)
        for check, (columns, worse) in zip(self._checks, self._worse, strict=True):
            further = np.maximum if check.side else np.minimum
            further(new[check.limit], by_output[check.output][check.side], out=new[check.limit])
            if len(columns):
                add_existing(
                    getattr(solution, check.output),
                    block.solved,
                    block.weights,
                    columns,
                    check.sign,
                    worse,
                    block.sum(f"{check.output}.worsened.{check.name}", block.powers, len(worse)),
                    existing[check.limit],
                    worsened[check.limit],
                )
        extremes = _SIGNS * np.maximum(_SIGNS * new, _SIGNS * existing)

        flags = {
            kind: _SIGNS * values > _SIGNS * self._thresholds
            for kind, values in (("any", extremes), ("new", new), ("existing", existing))
        }
        flags.update(worsened=worsened, new_or_worsened=flags["new"] | worsened)
        by_limit = np.array([flags[kind] for kind in KINDS])
        with_all = np.concatenate([by_limit, by_limit.any(axis=1, keepdims=True)], axis=1)
        block.count("risks", with_all, block.solved)
        self._add_curves(block, np.array([extremes, new]))
        return extremes

    def _add_curves(self, block: _Block, extremes: NDArray[np.float64]) -> None:
        """Count each extreme (any or new, limit, sample) between neighbouring thresholds."""
        shape = block.powers, 2, len(LIMIT_NAMES), CURVE_THRESHOLDS.shape[1] + 1
        curves, powered = block.sum("curves", *shape), block.powered(block.solved)
        for limit in self._checked:
            side: Any = "left" if SIGNS[limit] > 0 else "right"
            gaps = np.searchsorted(CURVE_THRESHOLDS[limit], extremes[:, limit, block.solved], side)
            for power, kind in np.ndindex(block.powers, 2):
                curves[power, kind, limit] += np.bincount(gaps[kind], powered[power], shape[-1])

    def _add_totals(self, block: _Block, solution: "Solution", extremes: NDArray[Any]) -> None:
        totals = [getattr(solution, name) for name in TOTALS] + list(extremes[self._checked])
        for name, values in (
            ("totals", np.column_stack(totals)),
            ("positions", np.ascontiguousarray(solution.positions, dtype=float)),
        ):
            block.add_columns(name, values, _Columns.of(np.zeros(values.shape[1]), []))
        if self._frozen:
            moves = np.asarray(solution.would_move).T
            block.count("would_move", np.vstack([moves, moves.any(axis=0)]), block.solved)

    def _keep_worst(
        self, block: _Block, draws: Draws, solution: "Solution", extremes: NDArray[np.float64]
    ) -> None:
        kept = block.summary.worst
        for limit in self._checked:
            severity = SIGNS[limit] * extremes[limit, block.solved]
            known = SIGNS[limit] * kept["value"][kept["limit"] == limit] if kept else np.empty(0)
            order = np.argsort(-severity, kind="stable")[:WORST_KEPT]
            if len(known) == WORST_KEPT:
                order = order[severity[order] > known[-1]]
            if len(rows := block.solved[order]):
                block.summary.keep_worst(
                    {
                        "sample": draws.start + rows,
                        "limit": np.full(len(rows), limit),
                        "value": extremes[limit, rows],
                        "place": np.array([self._place(solution, row, limit) for row in rows]),
                        "inputs": draws.x[rows],
                        "positions": np.asarray(solution.positions[rows], dtype=np.int64),
                    }
                )

    def _place(self, solution: "Solution", row: int, limit: int) -> str:
        candidates = []
        for check in self._checks:
            if check.limit == limit:
                severity = check.sign * getattr(solution, check.output)[row][check.columns]
                candidates.append((severity.max(), check.places[severity.argmax()]))
        return max(candidates)[1]
