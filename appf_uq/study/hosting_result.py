"""What a hosting-capacity study found."""

from dataclasses import asdict, dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from appf_uq.grid.der import DER
from appf_uq.samplers import probability_interval
from appf_uq.study import hosting_figures, hosting_words
from appf_uq.study.files import PathLike, write_csv
from appf_uq.study.hosting_map import bus_table
from appf_uq.study.hosting_plan import HostingPlan
from appf_uq.study.hosting_search import (
    CAUSES,
    HUNTING,
    NO_SOLUTION,
    SAFE,
    Trials,
    binding,
    capacity_kw,
)
from appf_uq.study.hosting_sites import Floats, Placements, Rows, resized

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

FORMAT_VERSION = 1
TABLE_NAMES = ("risk_curve", "placements", "binding", "buses")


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
    places: tuple[str, ...]
    statuses: dict[str, int]


class HostingCapacity:
    """The result of ``study.hosting_capacity``. Print it for a summary."""

    def __init__(self, plan: HostingPlan, found: Findings, *, seconds: float) -> None:
        self._plan, self._found, self._trials = plan, found, found.trials
        self.study, self.risk, self.seed, self.seconds = plan.study, plan.risk, plan.seed, seconds
        self.demand_kw = plan.sites.demand_kw
        """The kW of a penetration of 1."""
        self.levels: tuple[float, ...] = tuple(found.levels.tolist())
        self.statuses = dict(found.statuses)
        """How many power flows ended in each way."""

    def __repr__(self) -> str:
        return f"<{hosting_words.headline(self)}>"

    def __str__(self) -> str:
        return hosting_words.summary(self)

    @cached_property
    def capacity(self) -> CapacityEstimate:
        """Where the risk first passes ``risk``, with the commonest limit and place up to there."""
        kw, *interval_kw, first = capacity_kw(self._trials, self.risk, self._most_kw)
        low, high = (end / self.demand_kw for end in interval_kw)
        limit, place = binding(first, self._found.places)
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
        return Capacity(kw / self.demand_kw, kw, *binding(crossed, self._found.places))

    @property
    def unsolved(self) -> int:
        """How many placements met a sample that failed or hunted before any violation."""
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
        if (causes := self._found.at_level) is None:
            return None
        crossed = np.logical_or.accumulate(causes >= 0, axis=1)
        return float((crossed & (causes == SAFE)).any(axis=1).mean())

    def risk_curve(self) -> "pd.DataFrame":
        """By penetration, the chance that a placement has crossed by then, and its parts by limit.

        With ``all_levels``, ``at_level`` is the chance of a violation at that very penetration.
        """
        import pandas as pd

        trials, levels_kw = self._trials, self._found.levels * self.demand_kw
        # A placement is certain to have passed a level only if it was judged all the way there.
        unproved = _count_up_to(trials["certain_kw"], levels_kw, "left")
        by_cause = np.array(
            [
                _count_up_to(trials["crossed_kw"][trials["cause"] == cause], levels_kw, "right")
                for cause in range(len(CAUSES))
            ]
        )
        columns = {"kw": levels_kw}
        columns |= self._risks("probability", "", by_cause[:-1].sum(axis=0), by_cause[-1], unproved)
        names = [cause.replace(" ", "_") for cause in CAUSES]
        columns |= dict(zip(names, by_cause / len(trials), strict=True))
        if (causes := self._found.at_level) is not None:
            unsolvable, unproved = (causes == NO_SOLUTION).sum(axis=0), (causes != SAFE).sum(axis=0)
            violating = unproved - unsolvable - (causes == HUNTING).sum(axis=0)
            columns |= self._risks("at_level", "at_level_", violating, unsolvable, unproved)
        return pd.DataFrame(columns, pd.Index(self.levels, name="penetration"))

    def _risks(
        self, name: str, prefix: str, violating: Rows, unsolvable: Rows, unproved: Rows
    ) -> dict[str, Any]:
        count = len(self._trials)
        risk = probability_interval(violating[None], [count], failed=(unproved - violating)[None])
        ends = {f"{prefix}ci_low": risk.ci_low, f"{prefix}ci_high": risk.ci_high}
        return {name: (violating + unsolvable) / count} | ends

    def placements(self) -> "pd.DataFrame":
        """Each placement's first crossing, which lies from ``passed`` to ``crossed``."""
        import pandas as pd

        trials = self._trials
        columns = {
            "passed": trials["safe_kw"] / self.demand_kw,
            "crossed": trials["crossed_kw"] / self.demand_kw,
            "limit": np.array([*CAUSES, "none"], object)[trials["cause"]],
            "place": np.array([*self._found.places, ""], object)[trials["place"]],
            "violated_before": trials["violated_before"],
            "unsolved": self._is_unsolved,
        }
        return pd.DataFrame(columns).rename_axis("placement")

    def placement(
        self, number: int, penetration: float | None = None
    ) -> tuple[tuple[DER, ...], "pd.Series"]:
        """One placement's DER, by default where it crossed, and its operating point.

        The point holds the study's inputs and, last, the DER's output.
        """
        import pandas as pd

        plan, count = self._plan, len(self._trials)
        if not (isinstance(number, int | np.integer) and 0 <= number < count):
            raise ValueError(f"The placements are numbered from 0 to {count - 1}, not {number!r}.")
        if penetration is not None and not 0 <= penetration < np.inf:
            raise ValueError(f"penetration must be 0 or more, not {penetration!r}.")
        total_kw = min(self._trials["crossed_kw"][number], self._most_kw)
        total_kw = total_kw if penetration is None else penetration * self.demand_kw
        rows = np.array([number])
        placed = Placements(plan.sites, plan.sizes, plan.seed, rows)
        sizes_kw = placed.kw(np.array([0]), np.array([total_kw]))[0].tolist()
        units = zip(plan.sites.units, sizes_kw, strict=True)
        point = pd.Series(plan.scenarios[rows][0], [*self.study.input_names, "added DER output"])
        return tuple(resized(unit, kw) for unit, kw in units if kw > 0), point

    def binding(self) -> "pd.DataFrame":
        """By limit and place: the share of placements that first cross there, and the earliest."""
        table = self.placements().query("limit != 'none'")
        groups = table.groupby(["limit", "place"])["crossed"]
        found = groups.agg(share="size", earliest="min")
        found["share"] /= len(self._trials)
        return found.sort_values(["share", "earliest"], ascending=[False, True])

    def buses(self) -> "pd.DataFrame":
        """The kW of one plant, alone at each bus, at which the risk first passes ``risk``."""
        plan, found = self._plan, self._found
        solved = plan.map_buses.solved, found.by_bus, found.places
        return bus_table(self.study.feeder, *solved, risk=self.risk, most_kw=plan.map_max_kw)

    def plot(self) -> "Figure":
        """The risk against the penetration."""
        return hosting_figures.risk_figure(self)

    def plot_map(self) -> "Figure":
        """The feeder, coloured by each bus's capacity."""
        return hosting_figures.map_figure(self)

    def to_csv(self, folder: PathLike) -> None:
        """Write every table into a folder, under its method's name."""
        Path(folder).mkdir(parents=True, exist_ok=True)
        for name in TABLE_NAMES:
            write_csv(getattr(self, name)(), Path(folder, f"{name}.csv"))

    def to_dict(self) -> dict[str, Any]:
        """The figures of the summary, as plain values."""
        return {
            "format": "appf-uq hosting capacity",
            "version": FORMAT_VERSION,
            "feeder": self.study.feeder.name,
            "risk": self.risk,
            "kind": self._plan.kind,
            "demand_kw": self.demand_kw,
            "capacity": asdict(self.capacity),
            "minimum": asdict(self.minimum),
            "maximum": asdict(self.maximum),
            "placements": len(self._trials),
            "unsolved": self.unsolved,
            "violated_before": self.violated_before,
            "recovered": self.recovered,
            "statuses": self.statuses,
            "seed": self.seed,
            "seconds": round(self.seconds, 3),
            "risk_curve": self.risk_curve().reset_index().to_dict("records"),
            "buses": self.buses().reset_index().to_dict("records"),
            "assumptions": hosting_words.assumptions(self),
            "notes": list(hosting_words.notes(self)),
        }


def _count_up_to(values: Floats, ends: Floats, side: Any) -> Rows:
    return np.searchsorted(np.sort(values), ends, side)
