"""What the study of a request to connect found."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from appf_uq.base.arguments import choice
from appf_uq.questions.added_der.criteria import CRITERIA, OF_THE_LIMITS, SIGNS
from appf_uq.questions.added_der.crossings import Trials, capacities, lowest_of
from appf_uq.questions.added_der.under_plans import NO_SIDE_EFFECTS, TriedPlan
from appf_uq.questions.connection.plan import AS_ASKED, ConnectionPlan, Units
from appf_uq.questions.plans.alternatives import Alternative
from appf_uq.questions.risk.run import risk_columns, versions
from appf_uq.samplers import probability_interval

OUTCOME = np.dtype(
    [(name, bool, len(CRITERIA)) for name in ("fails", "lost")]
    + [("worst", float, len(CRITERIA)), ("place", np.int32, len(CRITERIA))]
    + [("running_kw", float), ("curtailed_kw", float)]
)
"""Of one operating point. It is ``lost`` if it has no solution, with the request or without."""
_JUST_UNDER = 1 - 1e-6


@dataclass(frozen=True, eq=False)
class ConnectionFindings:
    """Each array has a row for each sample, and then one for each corner."""

    trials: Trials
    """(operating points, criteria): the size at which each first fails."""
    outcomes: dict[str, Any]
    """As asked, and with each remedy."""
    limit_kw: float = np.nan
    is_oversized: bool = False
    """If so, the outcomes are those of the corners alone."""
    seconds: float = 0.0
    versions: dict[str, str] = field(default_factory=versions)
    remedies: dict[str, TriedPlan] = field(default_factory=dict)
    """All but the limit. Each has the request's ``units`` as it sets them. On another feeder, it
    also has the ``places`` and ``limits`` to which its outcomes point."""


def largest(plan: ConnectionPlan, trials: Trials) -> pd.Series:
    """The size up to which both the samples and the corners pass. Its name is what binds."""
    drawn, at_corners = np.split(trials, [-len(plan.corner_names)])
    by_risk = lowest_of(capacities(drawn, _JUST_UNDER * plan.risk, plan.gauges))
    by_corner = lowest_of(capacities(at_corners, _JUST_UNDER / len(at_corners), plan.gauges))
    corner_kw = by_corner["capacity_kw"]
    lower = min(by_risk, by_corner, key=lambda row: (not row["reached"], row["capacity_kw"])).copy()
    lower["ci_low_kw"] = min(by_risk["ci_low_kw"], corner_kw)
    crossed_kw = at_corners["crossed_kw"][:, plan.gauges.criteria.counts].min()
    lower["ci_high_kw"] = min(by_risk["ci_high_kw"], crossed_kw)
    return lower.drop("counted")


class ConnectionRecord:
    """Intervals are 95%. A point without a solution fails every criterion."""

    def __init__(self, plan: ConnectionPlan, found: ConnectionFindings) -> None:
        self.plan, self.found, self.study = plan, found, plan.study
        self.der, self.kw, self.risk, self.seed = plan.units, plan.kw, plan.risk, plan.seed
        self.samples, self.seconds = plan.samples, found.seconds

    def criteria(self, remedy: str | None = None) -> pd.DataFrame:
        """Each criterion's risk, the first ``corner`` at which it fails, and its worst value with
        the limit there: as asked, or remedied.

        Values are in pu, but in volts for ``regulator_step`` and in kW for ``reverse_flow``.
        """
        name = choice("remedy", remedy or AS_ASKED, self.found.outcomes)
        own, tried = self.found.outcomes[name], self._tried(name).found
        gauges, fails, names = self.plan.gauges, own["fails"], self.plan.corner_names
        places, limits = tried.get("places", gauges.places), tried.get("limits", gauges.limits)
        drawn, at_corners = np.split((fails | own["lost"]) & gauges.applies, [-len(names)])
        risks = risk_columns(probability_interval([drawn.sum(axis=0)], [max(len(drawn), 1)]))
        if not len(drawn):
            risks = dict.fromkeys(risks, np.full(len(CRITERIA), np.nan))
        passes = ~(risks["probability"] >= self.risk) & ~at_corners.any(axis=0)
        worst = np.where(fails | passes | ~fails.any(axis=0), own["worst"], -np.inf)
        place = own["place"][worst.argmax(axis=0), np.arange(len(CRITERIA))]
        columns = risks | {
            "worst": np.where(place < 0, np.nan, SIGNS * worst.max(axis=0)),
            "limit": np.append(limits, np.nan)[place],
            "place": np.array([*places, ""], object)[place],
            "counted": gauges.criteria.counts & gauges.applies,
            "passes": passes,
            "corner": np.where(
                at_corners.any(axis=0), np.array(names)[at_corners.argmax(axis=0)], ""
            ),
        }
        return pd.DataFrame(columns, pd.Index(CRITERIA, name="criterion"))

    def excused(self) -> list[tuple[str, str, float]]:
        """The criterion, place and worst value of violations that the request is not blamed for."""
        own, gauges, found = self.found.outcomes[AS_ASKED], self.plan.gauges, []
        worst = np.where(own["fails"] | (own["place"] < 0), -np.inf, own["worst"])
        for k, row in enumerate(worst.argmax(axis=0)[:OF_THE_LIMITS]):
            place = own["place"][row, k]
            if gauges.criteria.counts[k] and worst[row, k] > SIGNS[k] * gauges.limits[place]:
                found.append((CRITERIA[k], gauges.places[place], float(SIGNS[k] * worst[row, k])))
        return found

    def failing(self, remedy: str | None = None) -> list[str]:
        """The counted criteria that fail at a corner or by their risk, the likeliest first."""
        table = self.criteria(remedy).sort_values("probability", ascending=False, kind="stable")
        return list(table.index[table["counted"] & ~table["passes"]])

    @cached_property
    def passes(self) -> bool:
        """Whether every counted criterion's risk is under ``risk``, and no corner fails one."""
        return not (self.failing() or self.found.is_oversized)

    @cached_property
    def largest(self) -> pd.Series:
        """The size up to which all pass, with its interval. Its name is what binds."""
        return largest(self.plan, self.found.trials)

    @property
    def largest_kw(self) -> float:
        return float(self.largest["capacity_kw"])

    def remedies(self) -> pd.DataFrame:
        """Whether each passes, its likeliest failure, and the mean power that it holds back.

        A plan does not pass if it cuts load off, or by itself causes or worsens violations, which
        ``worsened_places`` counts.
        """
        rows = {}
        for name, own in list(self.found.outcomes.items())[1:]:
            table = self.criteria(name).query("counted")
            worst = table.loc[(table["probability"] + ~table["passes"]).idxmax()]
            solved = own[: self.samples][np.isfinite(own["curtailed_kw"][: self.samples])]
            lost_kw, running_kw = max(solved["curtailed_kw"].sum(), 0.0), solved["running_kw"].sum()
            is_limit, tried = name not in self.found.remedies, self._tried(name)
            is_useless = self.found.limit_kw == 0 if is_limit else tried.harms
            rows[name] = [
                bool(table["passes"].all()) and not is_useless,
                worst.name if worst["probability"] or worst["corner"] else "",
                *worst[["probability", "ci_low", "ci_high"]],
                lost_kw / max(len(solved), 1),
                lost_kw / running_kw if running_kw else 0.0,
                sum(map(rated_kva, self.remedied(name))),
                self.found.limit_kw if is_limit else np.nan,
                worst["corner"],
                *(tried.row | self._limit_words(tried) if is_limit else tried.row).values(),
            ]
        columns = ["passes", "criterion", "probability", "ci_low", "ci_high", "curtailed_kw"]
        columns += ["curtailed_share", "kva", "limit_kw", "corner", *self._tried(AS_ASKED).row]
        return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="remedy"), columns)

    def _limit_words(self, as_asked: TriedPlan) -> dict[str, str]:
        return {"changes": f"{as_asked.row['changes']}; held to {self.found.limit_kw:,.4g} kW"}

    def remedied(self, remedy: str) -> Units:
        """The request's DER with the settings of a remedy. A limit changes none."""
        return self._tried(choice("remedy", remedy, self.found.outcomes)).found["units"]

    def as_plans(self) -> dict[str, Alternative]:
        """The request as asked and with each remedy but the limit, for ``plans``."""
        tried = {name: each.plan for name, each in self.found.remedies.items()}
        return {AS_ASKED: Alternative(der=self.der)} | (tried or self.plan.remedies)

    def _tried(self, name: str) -> TriedPlan:
        as_asked = TriedPlan(Alternative(der=self.der), NO_SIDE_EFFECTS | {"units": self.der})
        return self.found.remedies.get(name, as_asked)


def queue_table(queue: Sequence[ConnectionRecord]) -> pd.DataFrame:
    rows = [
        (
            "; ".join(str(unit.name) for unit in each.der),
            " ".join(str(unit.bus or unit.customer) for unit in each.der),
            each.kw,
            each.passes,
            " ".join(each.failing()),
            each.largest_kw,
            "; ".join(row.Index for row in each.remedies().itertuples() if row.passes),
        )
        for each in queue
    ]
    columns = ["name", "place", "kw", "passes", "failing", "largest_kw", "remedies"]
    return pd.DataFrame(rows, pd.RangeIndex(1, len(rows) + 1, name="request"), columns)


def rated_kva(unit: Any) -> float:
    return getattr(unit, "kva", None) or abs(unit.kw / unit.power_factor)
