"""What a hosting-capacity study found."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from appf_uq.base.arguments import whole_number
from appf_uq.base.names import nearest_hint
from appf_uq.grid.adding.der import DER
from appf_uq.questions.added_der.criteria import CRITERIA
from appf_uq.questions.added_der.crossings import (
    COLLAPSE,
    NO_SOLUTION,
    RESOLUTION,
    SAFE,
    Trials,
    capacities,
    capacity_rows,
    earliest,
    lowest_of,
)
from appf_uq.questions.added_der.sites import Floats, Placements, Rows
from appf_uq.questions.added_der.under_plans import NO_SIDE_EFFECTS, TriedPlan
from appf_uq.questions.hosting.map_buses import bus_kinds
from appf_uq.questions.hosting.plan import HostingPlan
from appf_uq.questions.plans.alternatives import AS_IS, Alternative
from appf_uq.questions.risk.run import risk_columns, versions
from appf_uq.samplers import probability_interval

CHANGES = ("change_kw", "change_ci_low_kw", "change_ci_high_kw")
_CURVE_LEVELS = 40


@dataclass(frozen=True)
class Capacity:
    """A penetration, which is added kW over the customers' base-case demand.

    With no ``limit``, nothing bound it as far as it was followed, and that size is given.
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
    """Trials have the criteria as their last axis."""

    placements: Trials
    fixes: tuple[TriedPlan, ...]
    services: Trials
    service_risks: Floats
    """By place, the share of the services' placements that fail there at the capacity."""
    by_bus: Trials
    """(buses, samples, criteria)."""
    statuses: dict[str, int]
    seconds: float
    versions: dict[str, str] = field(default_factory=versions)
    earlier: dict[str, pd.DataFrame] = field(default_factory=dict)
    """Of a file of version 1: the tables of its search with the controls settling only once."""
    plans: dict[str, TriedPlan] = field(default_factory=dict)


def capacity_row(lowest: pd.Series) -> dict[str, Any]:
    return {"criterion": lowest.name} | lowest.drop("counted").to_dict()


class HostingRecord:
    def __init__(self, plan: HostingPlan, found: Findings) -> None:
        self.plan, self.found, self.earlier = plan, found, found.earlier
        self.study, self.risk, self.seed = plan.study, plan.risk, plan.seed
        self.seconds = found.seconds
        self.demand_kw = plan.sites.demand_kw
        """The kW of a penetration of 1."""
        self.statuses = dict(found.statuses)
        """How many power flows ended in each way."""
        self._counted = np.flatnonzero(plan.gauges.applies & plan.gauges.criteria.counts)
        self._first = earliest(found.placements[:, self._counted], axis=1)

    @cached_property
    def _earlier_search(self) -> dict[str, pd.DataFrame]:
        """The ``earlier`` tables, unless the lowest criterion binds before that search's limit."""
        most_kw = (1 + RESOLUTION) * self.lowest["capacity_kw"]
        return self.earlier if self.earlier and self.earlier["capacity"]["kw"][0] <= most_kw else {}

    @cached_property
    def lowest(self) -> pd.Series:
        """The row of ``by_criterion`` that binds first. Its name is the criterion."""
        return lowest_of(self.by_criterion())

    @property
    def capacity(self) -> CapacityEstimate:
        """The primary's: where the risk of the lowest criterion first passes ``risk``."""
        if self._earlier_search:
            return CapacityEstimate(**self._earlier_search["capacity"].to_dict("records")[0])
        return self._estimate(self.lowest)

    @property
    def service_capacity(self) -> CapacityEstimate | None:
        """The same for the service transformers and secondaries. None if there are none."""
        if not len(trials := self.found.services):
            return None
        return self._estimate(lowest_of(capacities(trials, self.risk, self.plan.gauges)))

    def _estimate(self, row: pd.Series) -> CapacityEstimate:
        kw, low, high = (float(row[name]) for name in ("capacity_kw", "ci_low_kw", "ci_high_kw"))
        limit, place = (str(row.name), row["place"]) if row["reached"] else (None, None)
        limit, place = (COLLAPSE, None) if place == COLLAPSE else (limit, place)
        shares = low / self.demand_kw, high / self.demand_kw
        return CapacityEstimate(kw / self.demand_kw, kw, limit, place, *shares)

    def services(self) -> pd.DataFrame:
        """By place and criterion, the chance that a service fails at the primary's capacity."""
        gauges, risks = self.plan.gauges, self.found.service_risks
        rows = [
            (gauges.places[k], CRITERIA[gauge.criterion], risks[k])
            for gauge in gauges.all
            for k in gauge.places.start + np.flatnonzero(risks[gauge.places])
        ]
        table = pd.DataFrame(rows, columns=["place", "criterion", "probability"])
        table = table.sort_values("probability", ascending=False, kind="stable")
        return table.set_index(["place", "criterion"])

    @property
    def minimum(self) -> Capacity:
        """Where the first placement crosses. It falls as more placements are drawn."""
        return self._extreme(0)

    @property
    def maximum(self) -> Capacity:
        """Where the last placement has crossed. It rises as more placements are drawn."""
        return self._extreme(-1)

    def _extreme(self, end: int) -> Capacity:
        row = self.placements().sort_values(["passed", "crossed"], kind="stable").iloc[end]
        limit, share = None if row["limit"] == "none" else row["limit"], float(row["passed"])
        return Capacity(share, share * self.demand_kw, limit, row["place"] or None)

    @property
    def unsolved(self) -> int:
        """How many placements met a sample without a solution before any violation."""
        return int(self.placements()["unsolved"].sum())

    @property
    def violated_before(self) -> float:
        """The share of placements whose operating point breaks a limit without the added DER."""
        return float(self._first["violated_before"].mean())

    def risk_curve(self) -> pd.DataFrame:
        """By penetration, the chance that a placement has failed each criterion by then.

        ``probability`` is the highest of those that count, so it passes ``risk`` at the capacity.
        A criterion has no value beyond the size to which all placements were followed for it.
        """
        if self._earlier_search:
            return self._earlier_search["risk_curve"].copy()
        trials, capacity_kw = self.found.placements, self.capacity.kw
        lowest = trials[:, CRITERIA.index(str(self.lowest.name))]
        ends_kw = np.where(lowest["cause"] == SAFE, lowest["safe_kw"], lowest["crossed_kw"])
        end_kw = (self.plan.max_penetration or 0) * self.demand_kw or ends_kw.max()
        levels_kw = np.linspace(0, end_kw or self.demand_kw, _CURVE_LEVELS + 1)[1:]
        levels_kw = np.union1d(levels_kw, [capacity_kw] * bool(0 < capacity_kw < end_kw))
        crossed = np.array(
            [_count_up_to(own["crossed_kw"], levels_kw, "right") for own in trials.T]
        )
        unproved = np.array(
            [_count_up_to(own["certain_kw"], levels_kw, "left") for own in trials.T]
        )
        hits, most = crossed[self._counted].max(axis=0), unproved[self._counted].max(axis=0)
        risk = probability_interval(hits[None], [len(trials)], failed=(most - hits)[None])
        columns = {"kw": levels_kw} | risk_columns(risk)
        for k in np.flatnonzero(self.plan.gauges.applies):
            followed_kw = trials["safe_kw"][trials["cause"][:, k] == SAFE, k].min(initial=np.inf)
            is_known = (levels_kw <= followed_kw) | (k == CRITERIA.index(str(self.lowest.name)))
            columns[CRITERIA[k]] = np.where(is_known, crossed[k] / len(trials), np.nan)
        return pd.DataFrame(columns, pd.Index(levels_kw / self.demand_kw, name="penetration"))

    def placements(self) -> pd.DataFrame:
        """Each placement's first crossing, which lies from ``passed`` to ``crossed``."""
        return self._placements.copy()

    @cached_property
    def _placements(self) -> pd.DataFrame:
        if self._earlier_search:
            return self._earlier_search["placements"]
        first, crossed_kw = self._first, self.found.placements["crossed_kw"][:, self._counted]
        limits = np.array(CRITERIA, object)[self._counted[crossed_kw.argmin(axis=1)]]
        limits[first["cause"] == SAFE], limits[first["cause"] == NO_SOLUTION] = "none", COLLAPSE
        columns = {
            "passed": first["safe_kw"] / self.demand_kw,
            "crossed": first["crossed_kw"] / self.demand_kw,
            "limit": limits,
            "place": np.array([*self.plan.gauges.places, ""], object)[first["place"]],
            "violated_before": first["violated_before"],
            "unsolved": ~first["judged"] | (first["cause"] == NO_SOLUTION),
        }
        return pd.DataFrame(columns).rename_axis("placement")

    def placement(
        self, number: int, penetration: float | None = None
    ) -> tuple[tuple[DER, ...], pd.Series]:
        """One placement's DER, by default where it crossed, and its operating point.

        The point holds the study's inputs and, last, the DER's output.
        """
        plan, count = self.plan, len(self._first)
        number = whole_number("The placement's number", number, 0, count - 1)
        if penetration is not None and not 0 <= penetration < np.inf:
            raise ValueError(f"penetration must be 0 or more, not {penetration!r}.")
        if penetration is None:
            row = self._placements.iloc[number]
            penetration = float(row["passed" if row["limit"] == "none" else "crossed"])
        total_kw = penetration * self.demand_kw
        rows = np.array([number])
        placed = Placements(plan.sites, plan.sizes, plan.seed, rows)
        sizes_kw = placed.kw(np.array([0]), np.array([total_kw]))[0].tolist()
        units = zip(plan.sites.units, sizes_kw, strict=True)
        drawn = plan.scenarios.points(rows, plan.ways[0])
        point = pd.Series(
            np.append(drawn.x, drawn.output), [*self.study.input_names, "added DER output"]
        )
        return tuple(unit.resized(kw) for unit, kw in units if kw > 0), point

    def binding(self) -> pd.DataFrame:
        """By limit and place: the share of placements that first cross there, and the earliest."""
        table = self.placements().query("limit != 'none'")
        groups = table.groupby(["limit", "place"])["crossed"]
        found = groups.agg(share="size", earliest="min")
        found["share"] /= len(self._first)
        return found.sort_values(["share", "earliest"], ascending=[False, True])

    def buses(self) -> pd.DataFrame:
        """The kW of one plant, alone at each bus, at which its lowest criterion passes ``risk``."""
        table = self._by_bus.drop(columns=[f"{name}_kw" for name in CRITERIA])
        table = table.rename(columns={"lowest_kw": "capacity_kw", "criterion": "limit"})
        lost = self.found.by_bus["cause"] == NO_SOLUTION
        unsolved = pd.Series(lost.any(axis=2).sum(axis=1), self.plan.map_buses.judged)
        table.insert(5, "unsolved", unsolved)
        return table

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
        found, buses = self.found, self.plan.map_buses.judged
        if bus is not None and (bus := str(bus).strip().lower()) not in buses:
            raise ValueError(
                f"{bus!r} is not on the map. Name it in map_buses.{nearest_hint(bus, buses)}"
            )
        trials = found.placements if bus is None else found.by_bus[buses.index(bus)]
        return capacities(trials, self.risk, self.plan.gauges)

    def by_bus(self) -> pd.DataFrame:
        """For one plant alone at each bus: the lowest capacity, what binds, and each criterion's.

        A criterion has none where it was not reached, which is only ever above the lowest.
        """
        return self._by_bus.copy()

    @cached_property
    def _by_bus(self) -> pd.DataFrame:
        rows, buses = [], self.plan.map_buses.judged
        for trials in self.found.by_bus:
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

    def plans(self) -> pd.DataFrame:
        """The capacity as is and under each of the user's plans, on the same placements.

        Its ``change_kw`` has a paired interval. Without any added DER, the plan itself causes or
        worsens a violation at ``worsened_places``.
        """
        names = pd.Index([AS_IS, *self.found.plans], name="plan")
        return self._under(self.found.plans.values()).set_axis(names)

    def fixes(self) -> pd.DataFrame:
        """The same after each of the usual fixes, together with those before it."""
        names = ["", *(each.found["fix"] for each in self.found.fixes)]
        table = self._under(self.found.fixes).drop(columns="cost").rename_axis("fixes")
        table.insert(len(capacity_row(self.lowest)), "fix", names)
        return table

    def _under(self, plans: Iterable[TriedPlan]) -> pd.DataFrame:
        first = capacity_row(self.lowest) | dict.fromkeys(CHANGES, 0.0)
        rows = [
            {name: each.found[name] for name in first} | each.row
            for each in (TriedPlan(Alternative(), first | NO_SIDE_EFFECTS), *plans)
        ]
        return pd.DataFrame(rows)

    def as_plans(self) -> dict[str, Alternative]:
        """The fixes, each with those before it, for ``plans`` or ``with_plan``."""
        fixes = enumerate(self.found.fixes, 1)
        return {f"fix {k}": each.plan for k, each in fixes if each.plan.parts}


def _count_up_to(values: Floats, ends: Floats, side: Any) -> Rows:
    return np.searchsorted(np.sort(values), ends, side)
