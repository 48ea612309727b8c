"""The checked options of a request to connect, and the remedies that suit it."""

from collections.abc import Iterable, Iterator
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from appf_uq.base.arguments import checked_seed, fraction, whole_number
from appf_uq.grid.adding.der import DER, PV, Wind
from appf_uq.model.assets import assets_of
from appf_uq.model.carried import Carried
from appf_uq.model.criteria import Criterion, limit_index
from appf_uq.model.feeder_model import FeederModel
from appf_uq.model.unserved import sampled_demand_kw
from appf_uq.questions.added_der.criteria import Criteria, Gauges, counted_gauges
from appf_uq.questions.added_der.host import existing_generation
from appf_uq.questions.added_der.points import Points, Scenarios, corners, ways_of
from appf_uq.questions.added_der.sites import Floats, Output
from appf_uq.questions.added_der.under_plans import own_plans, under
from appf_uq.questions.hosting.map_buses import MOST_PER_DEMAND
from appf_uq.questions.plans.alternatives import Alternative
from appf_uq.samplers.laws.law_tables import to_table

AS_ASKED = "as asked"
MAX_SAMPLES = 1_000_000
_VOLT_VAR_KVA = 1.1
"""Over the kW. That leaves room for the 44% of vars that the curve can ask for."""
_POWER_FACTORS = (0.95, 0.9)

Units = tuple[DER, ...]


@dataclass(frozen=True, eq=False, kw_only=True)
class ConnectionOptions:
    """The arguments of ``Study.connect``."""

    output: Any = 1.0
    samples: int = 1000
    risk: float = 0.05
    criteria: Any = None
    voltage_step_pu: float = 0.03
    regulator_step_bands: float = 0.5
    kind: str | None = None
    remedies: bool = True
    plans: Any = None
    rng: Any = None

    def checked(self, study: FeederModel) -> tuple[float, int, Gauges]:
        """The risk, the number of samples and the criteria's places."""
        samples = whole_number("samples", self.samples, 1, MAX_SAMPLES)
        criteria = Criteria.of(self, "new_or_worsened")
        return (
            fraction("risk", self.risk),
            samples,
            counted_gauges(study, criteria, _unrated(study)),
        )


def _unrated(study: FeederModel) -> Iterator[Criterion]:
    """The branches that have only OpenDSS's default rating. No request may take one past that."""
    baseline, limits = study.baseline, study.limits
    columns = np.flatnonzero(~baseline.judged["loading_pu"])
    if len(columns) and limits.loading_pu is not None and not study.feeder.is_balanced:
        places = tuple(baseline.places["loading_pu"][k] for k in columns)
        base, thermal = baseline.values["loading_pu"][columns], limit_index("thermal")
        margin_pu = limits.worsened_loading_pu
        yield Criterion("loading_pu", thermal, columns, places, limits.loading_pu, base, margin_pu)


def as_units(der: Any) -> Units:
    units = (der,) if isinstance(der, DER) or not isinstance(der, Iterable) else tuple(der)
    if not units or not all(
        isinstance(unit, DER) and (unit.bus or unit.customer) for unit in units
    ):
        raise ValueError(
            f"A request is DER with a place, such as uq.PV(2000, bus='b1'), not {der!r:.80}."
        )
    return units


class ConnectionPlan:
    """It is judged together with the ``accepted`` requests, against the feeder without any."""

    def __init__(
        self, study: FeederModel, der: Any, given: ConnectionOptions, accepted: Units = ()
    ) -> None:
        self.study = study
        added = study.extended.with_der([*accepted, *as_units(der)]).der[len(study.extended.der) :]
        self.accepted, self.units = added[: len(accepted)], added[len(accepted) :]
        self.kw, self.ways = float(sum(abs(unit.kw) for unit in self.units)), ways_of(self.units)
        self.risk, self.samples, self.gauges = given.checked(study)
        self.seed, self.tries_remedies = checked_seed(given.rng), bool(given.remedies)
        self.output, *_ = (Output.of(given.output, study, unit) for unit in added)
        self.output.check()
        self.demand_kw = sum(study.feeder.customer_demand_kw.values())
        self.most_kw = MOST_PER_DEMAND * max(self.demand_kw, self.kw)
        self.carried: Carried | None = None
        self.plans = {name: self.with_request(p) for name, p in own_plans(given.plans).items()}
        usual = {AS_ASKED, self.limit_name, *map(str.lower, self.remedies)}
        if taken := usual & {*map(str.lower, self.plans)}:
            raise ValueError(
                f"A usual remedy is named {min(taken)!r}. Give your plan another name."
            )

    def with_request(self, plan: Alternative) -> Alternative:
        """A remedy is a plan whose DER begin with those of the request."""
        return replace(plan, der=(*self.units, *plan.der))

    def under(self, remedy: Alternative) -> "ConnectionPlan":
        """The same operating points, with the feeder and the request as a remedy leaves them."""
        own, count = copy(self), len(self.units)
        added = *self.accepted, *remedy.der[:count]
        own.carried, added = under(self.study, replace(remedy, der=remedy.der[count:]), added)
        own.accepted, own.units = added[:-count], added[-count:]
        own.scenarios = self.scenarios.carried_to(own.carried)
        own._corners = self.corners.carried_to(own.carried), self.corner_names  # noqa: SLF001
        if own.carried:
            own.study = study = own.carried.model
            own.gauges = counted_gauges(study, self.gauges.criteria, _unrated(study))
        return own

    def beside(self, accepted: Units) -> "ConnectionPlan":
        """The same request after these, with which it has no name in common."""
        plan = copy(self)
        plan.accepted = accepted
        return plan

    @cached_property
    def _corners(self) -> tuple[Points, tuple[str, ...]]:
        generates = bool(existing_generation(self.study))
        return corners(self.study, self.output, self.units, self.accepted, generates)

    @property
    def corners(self) -> Points:
        return self._corners[0]

    @property
    def corner_names(self) -> tuple[str, ...]:
        return self._corners[1]

    @property
    def corner_loads(self) -> tuple[float, float]:
        """The least and the most that the corners draw, over the base case's demand."""
        study, demand_kw = self.study, self.study.feeder.customer_demand_kw
        drawn_kw = sampled_demand_kw(study.extended, study.targets, study.columns(self.corners.x))
        customers = [study.extended.driver_index[name] for name in demand_kw]
        shares = drawn_kw[:, customers].sum(axis=1) / self.demand_kw
        return float(shares.min()), float(shares.max())

    @property
    def is_behind_head(self) -> bool:
        feeder = self.study.feeder
        buses = [unit.bus for unit in self.units if unit.bus]
        behind = feeder.zones.behind_head[assets_of(feeder, buses, are_branches=False)]
        loads = [unit.customer.removeprefix("load.") for unit in self.units if unit.customer]
        return bool(behind.all()) and all(f"load.{n}" in feeder.customer_demand_kw for n in loads)

    @property
    def limit_name(self) -> str:
        return " and ".join("export" if way.plants else "import" for way in self.ways) + " limit"

    @property
    def purpose(self) -> list[Any]:
        """All that the findings depend on, beside the study and its draws."""
        output = self.output
        units = [[u.to_dict() for u in each] for each in (self.accepted, self.units)]
        running = output.key, output.law and to_table(output.law)
        return [
            "connection",
            units,
            running,
            self.risk,
            vars(self.gauges.criteria),
            self.tries_remedies,
            {name: plan.purpose for name, plan in self.plans.items()},
        ]

    @cached_property
    def scenarios(self) -> Scenarios:
        return Scenarios(self.study, self.output, self.samples, self.seed)

    def running_kw(self, points: Points) -> Floats:
        """What the request would give or draw at each operating point, if nothing held it back."""
        total_kw, output = np.zeros(len(points)), points.output
        for unit, runs in zip(self.units, points.directions(self.units).T != 0, strict=True):
            if isinstance(unit, Wind) and self.output.suffix:
                speeds_m_s, shares = np.transpose(unit.power_curve)
                kw = unit.kw * np.interp(output, speeds_m_s, shares, 0, 0)
            elif isinstance(unit, PV):
                kw = unit.kw * np.clip(unit.irradiance * output, 0, 1)
            else:
                kw = abs((unit.output_kw if isinstance(unit, Wind) else unit.kw) * output)
            total_kw += runs * kw
        return total_kw

    @cached_property
    def remedies(self) -> dict[str, Alternative]:
        """Other settings of the same plant, by name."""
        offered = {
            name: Alternative(der=der) for name, der in self._remedies() if der != self.units
        }
        return offered if self.tries_remedies else {}

    def _remedies(self) -> Iterator[tuple[str, Units]]:
        # Vars against the watts offset both the rise of a generator and the drop of a load.
        for factor in _POWER_FACTORS:
            name = f"power factor {factor:g}, {'absorbing' if self.ways[0].plants else 'leading'}"
            yield name, tuple(_at_power_factor(unit, -factor) for unit in self.units)
        for name, var, watt in (
            ("volt-var B", 1, 0),
            ("volt-watt", 0, 1),
            ("volt-var B and volt-watt", 1, 1),
        ):
            yield name, tuple(_smart(u, var, watt) if isinstance(u, PV) else u for u in self.units)


def _at_power_factor(unit: DER, factor: float) -> DER:
    if isinstance(unit, PV):
        return replace(unit, power_factor=factor, volt_var=None)
    return replace(unit, power_factor=factor)


def _smart(unit: PV, var: int, watt: int) -> PV:
    if var:
        unit = replace(
            unit, power_factor=1.0, volt_var="B", kva=unit.kva or _VOLT_VAR_KVA * unit.kw
        )
    return replace(unit, volt_watt=unit.volt_watt or True) if watt else unit
