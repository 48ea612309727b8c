"""What the study of a request to connect found."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from appf_uq.base.arguments import choice
from appf_uq.planning.connection_plan import ConnectionPlan, Units
from appf_uq.planning.criteria import CRITERIA, SIGNS
from appf_uq.planning.crossings import Trials
from appf_uq.planning.marching import capacities, lowest_of
from appf_uq.runs.run import risk_columns, versions
from appf_uq.samplers import probability_interval

AS_ASKED = "as asked"
OUTCOME = np.dtype(
    [(name, bool, len(CRITERIA)) for name in ("fails", "lost", "unknown")]
    + [("worst", float, len(CRITERIA)), ("place", np.int32, len(CRITERIA))]
    + [("running_kw", float), ("curtailed_kw", float)]
)
"""Of one operating point. It is ``lost`` if it has a solution only without the request, and
``unknown`` if it has none without it."""
_JUST_UNDER = 1 - 1e-6


@dataclass(frozen=True, eq=False)
class ConnectionFindings:
    trials: Trials
    """(operating points, criteria): the size at which each first fails."""
    outcomes: dict[str, Any]
    """As asked, and with each remedy."""
    limit_kw: float = np.nan
    seconds: float = 0.0
    versions: dict[str, str] = field(default_factory=versions)


def _lowest(plan: ConnectionPlan, trials: Trials) -> pd.Series:
    return lowest_of(capacities(trials, _JUST_UNDER * plan.risk, plan.gauges))


def largest_kw(plan: ConnectionPlan, trials: Trials) -> float:
    return float(_lowest(plan, trials)["capacity_kw"])


class ConnectionRecord:
    """Intervals are 95%. A point without a solution fails every criterion."""

    def __init__(self, plan: ConnectionPlan, found: ConnectionFindings) -> None:
        self.plan, self.found, self.study = plan, found, plan.study
        self.der, self.kw, self.risk, self.seed = plan.units, plan.kw, plan.risk, plan.seed
        self.samples, self.seconds = plan.samples, found.seconds

    def criteria(self, remedy: str | None = None) -> pd.DataFrame:
        """Each criterion's risk, and its worst value with the limit there: as asked, or remedied.

        Values are in pu, but in volts for ``regulator_step`` and in kW for ``reverse_flow``.
        """
        own = self.found.outcomes[choice("remedy", remedy or AS_ASKED, self.found.outcomes)]
        gauges, fails = self.plan.gauges, own["fails"]
        hits = ((fails | own["lost"] | own["unknown"]) & gauges.applies).sum(axis=0)
        risks = probability_interval([hits], [self.samples])
        worst = np.where(fails | ~fails.any(axis=0), own["worst"], -np.inf)
        place = own["place"][worst.argmax(axis=0), np.arange(len(CRITERIA))]
        columns = risk_columns(risks) | {
            "worst": np.where(place < 0, np.nan, SIGNS * worst.max(axis=0)),
            "limit": np.where(place < 0, np.nan, gauges.limits[place]),
            "place": np.array([*gauges.places, ""], object)[place],
            "counted": gauges.criteria.counts & gauges.applies,
            "passes": risks.probability < self.risk,
        }
        return pd.DataFrame(columns, pd.Index(CRITERIA, name="criterion"))

    def failing(self, remedy: str | None = None) -> list[str]:
        """The counted criteria whose risk is not under ``risk``, the likeliest first."""
        table = self.criteria(remedy).sort_values("probability", ascending=False, kind="stable")
        return list(table.index[table["counted"] & ~table["passes"]])

    @cached_property
    def passes(self) -> bool:
        """Whether every counted criterion's risk is under ``risk``."""
        return not self.failing()

    @cached_property
    def largest(self) -> pd.Series:
        """The size up to which all pass, with its interval. Its name is what binds."""
        return _lowest(self.plan, self.found.trials).drop("counted")

    @property
    def largest_kw(self) -> float:
        return float(self.largest["capacity_kw"])

    def remedies(self) -> pd.DataFrame:
        """Whether each passes, its likeliest failure, and the mean power that it holds back."""
        rows = {}
        for name, own in list(self.found.outcomes.items())[1:]:
            table = self.criteria(name).query("counted")
            worst = table.loc[table["probability"].idxmax()]
            solved = own[np.isfinite(own["curtailed_kw"])]
            lost_kw, running_kw = max(solved["curtailed_kw"].sum(), 0.0), solved["running_kw"].sum()
            is_limit, kva = name not in self.plan.remedies, sum(map(_kva, self.remedied(name)))
            rows[name] = [
                bool(table["passes"].all()) and not (is_limit and self.found.limit_kw == 0),
                worst.name if worst["probability"] else "",
                *worst[["probability", "ci_low", "ci_high"]],
                lost_kw / max(len(solved), 1),
                lost_kw / running_kw if running_kw else 0.0,
                kva,
                self.found.limit_kw if is_limit else np.nan,
            ]
        columns = ["passes", "criterion", "probability", "ci_low", "ci_high", "curtailed_kw"]
        columns += ["curtailed_share", "kva", "limit_kw"]
        return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="remedy"), columns)

    def remedied(self, remedy: str) -> Units:
        """The request's DER with the settings of a remedy. A limit changes none."""
        return self.plan.remedies.get(choice("remedy", remedy, self.found.outcomes), self.der)


def queue_table(queue: Sequence[ConnectionRecord]) -> pd.DataFrame:
    rows = [
        (
            " ".join(unit.element for unit in each.der),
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


def _kva(unit: Any) -> float:
    return getattr(unit, "kva", None) or abs(unit.kw / unit.power_factor)
