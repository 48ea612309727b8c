"""Which values of a solution are held against which limits, and which the base case breaks."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from appf_uq.base.arguments import choice
from appf_uq.engine.power_flow import DEFAULT_TOLERANCE_PU, PowerFlow
from appf_uq.engine.solution import Solution
from appf_uq.grid.feeder import Feeder
from appf_uq.model.limits import Limits

LIMIT_NAMES = ("undervoltage", "overvoltage", "thermal", "unbalance")
SIGNS = (-1.0, 1.0, 1.0, 1.0)
"""Per limit: the direction in which a value gets worse."""
KINDS = ("any", "new", "existing", "worsened", "new_or_worsened")
COLLAPSE_KINDS = ("any", "new", "new_or_worsened")
"""A sample without a solution is a violation of these kinds, and an undervoltage."""
BLAMES = ("new_or_worsened", "new", "significant")
"""Which violations added DER is blamed for."""
HELD_WITHIN_PU = DEFAULT_TOLERANCE_PU
"""A voltage this near to a set-point, or to a limit that it sits on, differs by round-off alone."""

_LIMITS_OF_OUTPUT = {
    "magnitude_pu": (0, 1),
    "line_to_line_pu": (0, 1),
    "loading_pu": (2,),
    "unbalance_pu": (3,),
}


@dataclass(frozen=True, eq=False)
class Criterion:
    """One limit, held against some columns of one table of a Solution. Every question judges by it.

    For a lone solution, ``margins`` says how far each place is inside. For a pair of solutions,
    without and with added DER, ``allowed`` says how far the second may go.
    """

    output: str
    """The attribute of Solution."""
    limit: int
    """An index of ``LIMIT_NAMES``."""
    columns: NDArray[np.intp]
    places: tuple[str, ...]
    """One per entry of ``columns``, like ``base`` and ``existing``."""
    threshold: Any
    """A number, or one per place where the voltage classes or a case's buses differ."""
    base: NDArray[np.float64]
    worsened_by: float
    held_pu: NDArray[np.float64] | None = None
    """For the voltages of a balanced case: each place's set-point, or NaN."""

    @property
    def name(self) -> str:
        return LIMIT_NAMES[self.limit]

    @property
    def sign(self) -> float:
        return SIGNS[self.limit]

    @property
    def side(self) -> int:
        """0 for a lower limit and 1 for an upper one."""
        return int(self.sign > 0)

    @cached_property
    def existing(self) -> NDArray[np.bool_]:
        return self.sign * self.base > self.sign * self.threshold

    def thresholds(self, kind: str = "any") -> NDArray[np.float64]:
        """Per column, the value past which a violation is of this kind; infinite for never."""
        never, worse = self.sign * np.inf, self.base + self.sign * self.worsened_by
        by_kind: dict[str, tuple[Any, Any]] = {
            "any": (self.threshold, self.threshold),
            "new": (never, self.threshold),
            "existing": (self.threshold, never),
            "worsened": (worse, never),
            "new_or_worsened": (worse, self.threshold),
        }
        return np.where(self.existing, *by_kind[kind_name(kind)])

    def by_column(self, width: int, kind: str = "any") -> NDArray[np.float64]:
        """``thresholds`` for all columns of the table, which is faster to compare as a whole."""
        thresholds = np.full(width, self.sign * np.inf)
        thresholds[self.columns] = self.thresholds(kind)
        return thresholds

    def values(self, solution: Solution) -> NDArray[Any]:
        """(samples, columns). Where the controls hunt, each place's worst among their states."""
        return solution.extreme(self.output, self.sign).take(self.columns, axis=1)

    def signed(self, solution: Solution) -> NDArray[np.float64]:
        """``values``, so that more is worse."""
        return self.sign * self.values(solution).astype(float)

    def allowed(self, base: Any, tol_pu: float, kind: str) -> NDArray[np.float64]:
        return allowed_values(base, self.sign * self.threshold, self.worsened_by, 2 * tol_pu, kind)

    def worst(self, solution: Solution) -> NDArray[Any]:
        """Each sample's most extreme value, signed so that more is worse."""
        values = self.values(solution)
        return values.max(axis=1) if self.sign > 0 else -values.min(axis=1)

    def excess(self, solution: Solution, kind: str = "any") -> NDArray[np.float64]:
        """(samples, columns) in pu: positive where violated, NaN for failed samples."""
        return self.sign * (self.values(solution) - self.thresholds(kind))

    def resting(self, values: NDArray[Any]) -> Any:
        """Which values are at their place's set-point, and so tell no sample from another."""
        return self.held_pu is not None and abs(values - self.held_pu) <= HELD_WITHIN_PU

    def severity(self, solution: Solution) -> NDArray[np.float64]:
        """``excess`` by which to rank samples: a voltage at its set-point comes last."""
        values = self.values(solution)
        return self.sign * (values - self.threshold) - self.resting(values)

    def margins(self, solution: Solution, kind: str) -> NDArray[np.float64]:
        """Minus ``excess``, for searches, which would take a held voltage's round-off for jumps.

        A place that is held on its limit counts as far from it until it passes it.
        """
        if self.held_pu is None:
            return -self.excess(solution, kind)
        values = self.values(solution)
        values = np.where(self.resting(values), self.held_pu, values)
        margins = self.sign * (self.thresholds(kind) - values)
        margins[(abs(self.held_pu - self.threshold) < 2 * HELD_WITHIN_PU) & (margins >= 0)] = 1.0
        return margins

    def only(self, kept: list[int]) -> "Criterion":
        names = [
            name
            for name in ("columns", "threshold", "base", "held_pu")
            if np.ndim(getattr(self, name))
        ]
        places = tuple(self.places[k] for k in kept)
        return replace(self, places=places, **{name: getattr(self, name)[kept] for name in names})


@dataclass(frozen=True, eq=False)
class Baseline:
    """The base case, by the Solution attributes that limits apply to."""

    places: dict[str, tuple[str, ...]]
    values: dict[str, NDArray[np.float64]]
    judged: dict[str, NDArray[np.bool_]]

    @classmethod
    def of(cls, flow: PowerFlow, base_case: Solution, *, customers_only: bool) -> "Baseline":
        """Label the one sample of ``base_case``, whose columns are those of ``flow``."""
        feeder, topology = flow.feeder, flow.feeder.topology
        wanted = topology.is_phase & (topology.is_customer | (not customers_only))
        watched = np.array([feeder.node_index[name] for name in flow.nodes], dtype=np.intp)
        wanted &= np.isin(np.arange(len(wanted)), watched)
        wanted_buses = {topology.buses[bus] for bus in topology.node_bus[wanted]}
        first, second = topology.pairs.T
        places = {
            "magnitude_pu": tuple(flow.nodes),
            "line_to_line_pu": topology.pair_names,
            "loading_pu": tuple(flow.branches),
            "unbalance_pu": tuple(flow.three_phase_buses),
        }
        judged: dict[str, Any] = {
            "magnitude_pu": (wanted & topology.to_earth)[watched],
            "line_to_line_pu": wanted[first] & np.append(wanted | ~topology.is_phase, True)[second],
            "loading_pu": np.asarray(flow.branch_rated, dtype=bool),
            "unbalance_pu": np.array([b in wanted_buses for b in flow.three_phase_buses], bool),
        }
        values = {name: np.array(getattr(base_case, name)[0], dtype=float) for name in places}
        return cls(places, values, judged)

    def criteria(self, limits: Limits, feeder: Feeder) -> tuple[Criterion, ...]:
        thresholds = (limits.low_pu, limits.high_pu, limits.loading_pu, limits.unbalance_pu)
        margins = [limits.worsened_voltage_pu] * 2
        margins += [limits.worsened_loading_pu, limits.worsened_unbalance_pu]
        criteria = []
        for output, applying in _LIMITS_OF_OUTPUT.items():
            columns = np.flatnonzero(self.judged[output])
            places = tuple(self.places[output][k] for k in columns)
            base = self.values[output][columns]
            for limit in applying if len(columns) else ():
                threshold: Any = thresholds[limit]
                held_pu = None
                by_class = limit < 2 and limits.primary_band[limit] != threshold
                if by_class or (limit < 2 and feeder.is_balanced and threshold is not None):
                    nodes = nodes_of(feeder, output, places)
                    threshold = limits.by_node(feeder)[nodes, limit]
                    if feeder.is_balanced:
                        held_pu = feeder.held_pu[nodes]
                        gap = np.fmin(abs(base - threshold), abs(held_pu - threshold))
                        threshold += SIGNS[limit] * HELD_WITHIN_PU * (gap < HELD_WITHIN_PU)
                if threshold is not None:
                    criteria.append(
                        Criterion(
                            output, limit, columns, places, threshold, base, margins[limit], held_pu
                        )
                    )
        return tuple(criteria)


def bounds_of(criteria: Sequence[Criterion], output: str, width: int) -> NDArray[np.float64]:
    """The lower and the upper limit of each column of a table. Infinite stands for none."""
    bounds = np.repeat([[-np.inf], [np.inf]], width, axis=1)
    for criterion in criteria:
        if criterion.output == output:
            bounds[criterion.side, criterion.columns] = criterion.threshold
    return bounds


def worst_state(lowest: Any, highest: Any, mean: Any, bounds: Any) -> NDArray[Any]:
    """What counts for a hunting sample: its value furthest past ``bounds``, or else its mean."""
    worst = np.where(highest - bounds[1] > bounds[0] - lowest, highest, lowest)
    return np.where(np.isfinite(bounds).any(axis=0), worst, mean)


def worst_values(solution: Solution, output: str, bounds: Any) -> NDArray[Any]:
    """One value for each sample and place."""
    values = solution.typical(output)
    if hunt := solution.hunt:
        lowest, highest = (solution.extreme(output, sign)[hunt.rows] for sign in (-1, 1))
        values[hunt.rows] = worst_state(lowest, highest, values[hunt.rows], bounds)
    return values


def allowed_values(base: Any, limit: Any, worsened_by: float, noise: float, kind: str) -> Any:
    """How far added DER may take the values that are ``base`` without it. More is worse in all.

    Two solutions of one sample may differ by ``noise``, which must not make a violation new.
    """
    worse = base + max(worsened_by, noise)
    if kind == "significant":
        return np.maximum(limit, worse)
    return np.where(
        base > limit, np.inf if kind == "new" else worse, np.maximum(limit, base + noise)
    )


def nominal_kv(feeder: Feeder, output: str, places: tuple[str, ...]) -> NDArray[np.float64]:
    return feeder.base_v[nodes_of(feeder, output, places)] * np.sqrt(3) / 1000


def nodes_of(feeder: Feeder, output: str, places: tuple[str, ...]) -> list[int]:
    nodes = places if output == "magnitude_pu" else [place.rpartition(".")[0] for place in places]
    nodes = [f"{bus}.1" for bus in places] if output == "unbalance_pu" else nodes
    return [feeder.node_index[node] for node in nodes]


def kind_name(kind: str) -> str:
    return choice("kind", kind, KINDS)


def limit_index(limit: str) -> int:
    return LIMIT_NAMES.index(choice("limit", limit, LIMIT_NAMES))


def counts_collapse(kind: str, limit: str | None = None) -> bool:
    """Whether this risk includes the samples without a solution. No limit stands for any."""
    return kind in COLLAPSE_KINDS and limit in (None, "undervoltage")
