"""What a hosting-capacity study found."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from appf_uq.base.arguments import whole_number
from appf_uq.base.names import nearest_hint
from appf_uq.grid.der import DER
from appf_uq.planning.criteria import CRITERIA
from appf_uq.planning.crossings import (
    CAUSES,
    NO_SOLUTION,
    SAFE,
    Trials,
    binding,
    capacity_kw,
)
from appf_uq.planning.hosting_criteria import ByCriterion
from appf_uq.planning.hosting_plan import HostingPlan
from appf_uq.planning.map_buses import bus_kinds
from appf_uq.planning.marching import capacities, capacity_rows, lowest_of
from appf_uq.planning.sites import Floats, Placements, Rows
from appf_uq.runs.run import versions
from appf_uq.samplers import probability_interval


@dataclass(frozen=True)
class Capacity:
    """A penetration, which is added kW over the customers' base-case demand.

    With no ``limit``, nothing bound it up to the highest level, and that level is given.
    """

    penetration: float
    kw: float
    limit: str | None
    place: str | None


@dataclass(frozen=True)
class CapacityEstimate(Capacity):
    """With the 95% interval of the penetration. ``ci_high`` is infinite where it is unbounded."""

    ci_low: float
    ci_high: float


@dataclass(frozen=True, eq=False)
class Findings:
    levels: Floats
    trials: Trials
    at_level: Rows | None
    """(placements, levels): each sample's cause, if all were solved."""
    by_bus: Trials
    """(buses, samples)."""
    by_criterion: ByCriterion
    statuses: dict[str, int]
    seconds: float
    versions: dict[str, str] = field(default_factory=versions)


class HostingRecord:
    def __init__(self, plan: HostingPlan, found: Findings) -> None:
        self.plan, self.found, self._trials = plan, found, found.trials
        self.study, self.risk, self.seed = plan.study, plan.risk, plan.seed
        self.seconds = found.seconds
        self.demand_kw = plan.sites.demand_kw
        """The kW of a penetration of 1."""
        self.levels: tuple[float, ...] = tuple(found.levels.tolist())
        self.statuses = dict(found.statuses)
        """How many power flows ended in each way."""

    @cached_property
    def capacity(self) -> CapacityEstimate:
        """Where the risk first passes ``risk``, with the commonest limit and place up to there."""
        kw, *interval_kw, first = capacity_kw(self._trials, self.risk, self._most_kw)
        low, high = (end / self.demand_kw for end in interval_kw)
        limit, place = binding(first, self.plan.places)
        return CapacityEstimate(kw / self.demand_kw, kw, limit, place, low, high)

    @property
    def minimum(self) -> Capacity:
        """Where the first placement crosses. It falls as more placements are drawn."""
        return self._extreme(0)

    @property
    def maximum(self) -> Capacity:
        """Where the last placement has crossed. It rises as more placements are drawn."""
        return self._extreme(-1)

    @property
    def _most_kw(self) -> float:
        return self.levels[-1] * self.demand_kw

    def _extreme(self, end: int) -> Capacity:
        judged = self._trials[self._trials["judged"]]
        trial = judged[np.lexsort((judged["crossed_kw"], judged["safe_kw"]))[[end]]]
        kw, crossed = float(trial["safe_kw"][0]), trial[trial["cause"] != SAFE]
        return Capacity(kw / self.demand_kw, kw, *binding(crossed, self.plan.places))

    @property
    def unsolved(self) -> int:
        """How many placements met a sample without a solution before any violation."""
        return int(self._is_unsolved.sum())

    @property
    def _is_unsolved(self) -> Any:
        trials = self._trials
        hunted = trials["certain_kw"] < trials["safe_kw"]
        return hunted | ~trials["judged"] | (trials["cause"] == NO_SOLUTION)

    @property
    def violated_before(self) -> float:
        """The share of placements whose operating point breaks a limit without the added DER."""
        return float(self._trials["violated_before"].mean())

    @property
    def recovered(self) -> float | None:
        """The share of placements that cross and pass a later level. It needs ``all_levels``."""
        if (causes := self.found.at_level) is None:
            return None
        crossed = np.logical_or.accumulate(causes >= 0, axis=1)
        return float((crossed & (causes == SAFE)).any(axis=1).mean())

    def risk_curve(self) -> pd.DataFrame:
        """By penetration, the chance that a placement has crossed by then, and its parts by limit.

        With ``all_levels``, ``at_level`` is the chance of a violation at that very penetration.
        """
        trials, levels_kw = self._trials, self.found.levels * self.demand_kw
        # A placement is certain to have passed a level only if it was judged all the way there.
        unproved = _count_up_to(trials["certain_kw"], levels_kw, "left")
        by_cause = np.array(
            [
                _count_up_to(trials["crossed_kw"][trials["cause"] == cause], levels_kw, "right")
                for cause in range(len(CAUSES))
            ]
        )
        columns = {"kw": levels_kw}
        columns |= self._risks("probability", "", by_cause.sum(axis=0), unproved)
        names = [cause.replace(" ", "_") for cause in CAUSES]
        columns |= dict(zip(names, by_cause / len(trials), strict=True))
        if (causes := self.found.at_level) is not None:
            violating, unproved = (causes >= 0).sum(axis=0), (causes != SAFE).sum(axis=0)
            columns |= self._risks("at_level", "at_level_", violating, unproved)
        return pd.DataFrame(columns, pd.Index(self.levels, name="penetration"))

    def _risks(self, name: str, prefix: str, violating: Rows, unproved: Rows) -> dict[str, Any]:
        count = len(self._trials)
        risk = probability_interval(violating[None], [count], failed=(unproved - violating)[None])
        ends = {f"{prefix}ci_low": risk.ci_low, f"{prefix}ci_high": risk.ci_high}
        return {name: violating / count} | ends

    def placements(self) -> pd.DataFrame:
        """Each placement's first crossing, which lies from ``passed`` to ``crossed``."""
        trials = self._trials
        columns = {
            "passed": trials["safe_kw"] / self.demand_kw,
            "crossed": trials["crossed_kw"] / self.demand_kw,
            "limit": np.array([*CAUSES, "none"], object)[trials["cause"]],
            "place": np.array([*self.plan.places, ""], object)[trials["place"]],
            "violated_before": trials["violated_before"],
            "unsolved": self._is_unsolved,
        }
        return pd.DataFrame(columns).rename_axis("placement")

    def placement(
        self, number: int, penetration: float | None = None
    ) -> tuple[tuple[DER, ...], pd.Series]:
        """One placement's DER, by default where it crossed, and its operating point.

        The point holds the study's inputs and, last, the DER's output.
        """
        plan, count = self.plan, len(self._trials)
        number = whole_number("The placement's number", number, 0, count - 1)
        if penetration is not None and not 0 <= penetration < np.inf:
            raise ValueError(f"penetration must be 0 or more, not {penetration!r}.")
        total_kw = min(self._trials["crossed_kw"][number], self._most_kw)
        total_kw = total_kw if penetration is None else penetration * self.demand_kw
        rows = np.array([number])
        placed = Placements(plan.sites, plan.sizes, plan.seed, rows)
        sizes_kw = placed.kw(np.array([0]), np.array([total_kw]))[0].tolist()
        units = zip(plan.sites.units, sizes_kw, strict=True)
        point = pd.Series(plan.scenarios[rows][0], [*self.study.input_names, "added DER output"])
        return tuple(unit.resized(kw) for unit, kw in units if kw > 0), point

    def binding(self) -> pd.DataFrame:
        """By limit and place: the share of placements that first cross there, and the earliest."""
        table = self.placements().query("limit != 'none'")
        groups = table.groupby(["limit", "place"])["crossed"]
        found = groups.agg(share="size", earliest="min")
        found["share"] /= len(self._trials)
        return found.sort_values(["share", "earliest"], ascending=[False, True])

    def buses(self) -> pd.DataFrame:
        """The kW of one plant, alone at each bus, at which the risk first passes ``risk``."""
        buses, rows = self.plan.map_buses.solved, []
        for own in self.found.by_bus:
            *sizes_kw, first = capacity_kw(own, self.risk, self.plan.map_max_kw)
            limit, place = binding(first, self.plan.places)
            unjudged = np.sum(~own["judged"] | (own["certain_kw"] < own["safe_kw"]))
            rows.append((*sizes_kw, limit or "none", place or "", unjudged))
        columns = ["capacity_kw", "ci_low_kw", "ci_high_kw", "limit", "place", "unsolved"]
        return self._located(pd.DataFrame(rows, pd.Index(buses, name="bus"), columns))

    def _located(self, table: pd.DataFrame) -> pd.DataFrame:
        topology, (phases, base_v) = self.study.feeder.topology, bus_kinds(self.study.feeder)
        k = pd.Index(topology.buses).get_indexer(table.index)
        return table.assign(
            phases=phases[k], base_kv=base_v[k] / 1000, distance_km=topology.distance_km[k]
        )

    def by_criterion(self, bus: str | None = None) -> pd.DataFrame:
        """The kW at which each criterion's own risk first passes ``risk``: of all, or at one bus.

        One that is not ``reached`` has the size up to which it was followed.
        """
        found, buses = self.found.by_criterion, self._judged_buses
        if not self.plan.by_criterion:
            raise ValueError("This study left the criteria out. Run it without criteria=False.")
        if bus is not None and (bus := str(bus).strip().lower()) not in buses:
            raise ValueError(
                f"{bus!r} is not on the map. Name it in map_buses.{nearest_hint(bus, buses)}"
            )
        trials = found.placements if bus is None else found.buses[buses.index(bus)]
        return capacities(trials, self.risk, self.plan.gauges)

    @cached_property
    def lowest(self) -> pd.Series:
        """The row of ``by_criterion`` that binds first. Its name is the criterion."""
        return lowest_of(self.by_criterion())

    @property
    def _judged_buses(self) -> tuple[str, ...]:
        return (self.plan.map_buses.solved + self.plan.map_buses.screened) * self.plan.by_criterion

    def by_bus(self) -> pd.DataFrame:
        """For one plant alone at each bus: the lowest capacity, what binds, and each criterion's.

        A criterion has none where it was not reached, which is only ever above the lowest.
        """
        return self._by_bus.copy()

    @cached_property
    def _by_bus(self) -> pd.DataFrame:
        rows, buses = [], self._judged_buses
        for trials in self.found.by_criterion.buses:
            own = capacity_rows(trials, self.risk, self.plan.gauges)
            k = min((not row[4], row[0], k) for k, row in enumerate(own) if row[5])[2]
            binds = CRITERIA[k] if own[k][4] else "none"
            rows.append(
                (*own[k][:3], binds, own[k][3], *(row[0] if row[4] else np.nan for row in own))
            )
        columns = ["lowest_kw", "ci_low_kw", "ci_high_kw", "criterion", "place"]
        columns += [f"{name}_kw" for name in CRITERIA]
        table = self._located(pd.DataFrame(rows, pd.Index(buses, name="bus"), columns))
        return table.iloc[np.argsort(pd.Index(self.study.feeder.topology.buses).get_indexer(buses))]

    @property
    def mapped(self) -> pd.DataFrame:
        """What maps show: ``by_bus``, or ``buses`` if the criteria were left out."""
        if not self.plan.by_criterion:
            return self.buses().rename(columns={"limit": "criterion"})
        return self.by_bus().rename(columns={"lowest_kw": "capacity_kw"})

    def fixes(self) -> pd.DataFrame:
        """The lowest capacity, and what it would be once each place that binds were mended."""
        found = self.found.by_criterion
        stages = (found.placements, *found.after_fixes) * self.plan.by_criterion
        tables = [capacities(trials, self.risk, self.plan.gauges) for trials in stages]
        rows = [(row.name, *row.drop("counted")) for row in map(lowest_of, tables)]
        columns = ["criterion", "capacity_kw", "ci_low_kw", "ci_high_kw", "place", "reached"]
        return pd.DataFrame(rows, columns=columns).rename_axis("fixes")


def _count_up_to(values: Floats, ends: Floats, side: Any) -> Rows:
    return np.searchsorted(np.sort(values), ends, side)
