"""The checked options of a hosting-capacity study."""

from copy import copy
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from appf_uq.base.arguments import checked_seed, fraction, is_number, whole_number
from appf_uq.base.names import Patterns
from appf_uq.grid.adding.der import DER, PV
from appf_uq.grid.zones import PRIMARY
from appf_uq.model.assets import assets_of
from appf_uq.model.carried import Carried
from appf_uq.model.feeder_model import FeederModel
from appf_uq.questions.added_der.criteria import Criteria, counted_gauges
from appf_uq.questions.added_der.points import Scenarios, ways_of
from appf_uq.questions.added_der.sites import (
    Output,
    Sites,
    bus_sites,
    customer_sites,
    matching_buses,
)
from appf_uq.questions.added_der.under_plans import own_plans, under
from appf_uq.questions.hosting.map_buses import MOST_PER_DEMAND, choose_buses
from appf_uq.questions.plans.alternatives import Alternative
from appf_uq.samplers import Marginal, Uniform, as_marginal
from appf_uq.samplers.laws.law_tables import to_table

MAX_PLACEMENTS = 1_000_000
MAX_FIXES = 50
MAX_MAP_SAMPLES = 2000
MAX_PENETRATION = 10.0
NO_HEADROOM = 0.02
"""A penetration under which a feeder is said to be full."""
USUAL_KIND = "significant"
"""By any stricter rule, the place nearest to a limit would bind, and the capacity tend to zero."""


@dataclass(frozen=True, eq=False)
class HostingOptions:
    """The arguments of ``Study.hosting_capacity``."""

    der: DER | None = None
    _: KW_ONLY
    risk: float = 0.05
    placements: int = 1000
    max_penetration: float | None = None
    customers: Patterns | None = None
    buses: Patterns | None = None
    exclude: Patterns = ()
    match_load: bool | None = None
    sizes: Any = None
    output: Any = 1.0
    kind: str | None = None
    """By default ``USUAL_KIND``."""
    map_buses: bool | int | Patterns = True
    map_samples: int = 100
    map_max_kw: float | None = None
    criteria: Any = None
    voltage_step_pu: float = 0.03
    regulator_step_bands: float = 0.5
    fixes: int | None = None
    plans: Any = None
    rng: Any = None


class HostingPlan:
    def __init__(self, study: FeederModel, given: HostingOptions) -> None:
        if not study.criteria:
            raise ValueError("The study has no limit that applies, so nothing bounds the capacity.")
        self.study, self.risk = study, fraction("risk", given.risk)
        self.template = _template(given.der)
        self.match_load = given.der is None if given.match_load is None else bool(given.match_load)
        most = given.max_penetration
        self.max_penetration = None if most is None else _penetration(most)
        if (most_kw := given.map_max_kw) is None:
            most_kw = MOST_PER_DEMAND * sum(study.feeder.customer_demand_kw.values())
        elif not (is_number(most_kw) and most_kw > 0):
            raise ValueError(f"map_max_kw must be a positive number, not {most_kw!r}.")
        self.sites = _sites(study, self.template, self.match_load, given)
        self.sizes, self.output = _sizes(given.sizes), Output.of(given.output, study, self.template)
        self.given, self.gauges = given, counted_gauges(study, Criteria.of(given, USUAL_KIND))
        self.kind, self.ways = self.gauges.criteria.kind, ways_of([self.template])
        self.plans = own_plans(given.plans)
        self.carried: Carried | None = None
        self.fixes = (
            None if given.fixes is None else whole_number("fixes", given.fixes, 0, MAX_FIXES)
        )
        """None leaves them to whether there is any headroom."""
        self.placements = whole_number("placements", given.placements, 1, MAX_PLACEMENTS)
        self.seed = checked_seed(given.rng)
        self.map_buses = choose_buses(study.feeder, given.map_buses)
        self.map_max_kw = float(most_kw)
        self.map_samples = whole_number("map_samples", given.map_samples, 1, MAX_MAP_SAMPLES)

    @property
    def service_places(self) -> frozenset[int]:
        """Those that do not bound the capacity, and are followed apart."""
        return frozenset(np.flatnonzero(self.gauges.is_service).tolist())

    def under(self, plan: Alternative) -> "HostingPlan":
        """The same placements and operating points, on the feeder as a plan leaves it."""
        own = copy(self)
        own.carried, units = under(self.study, plan, self.sites.units)
        own.sites, own.scenarios = (
            replace(self.sites, units=units),
            self.scenarios.carried_to(own.carried),
        )
        if own.carried:
            own.study = own.carried.model
            own.sites = own.sites.left_in(own.study.feeder)
            own.gauges = counted_gauges(own.study, self.gauges.criteria)
        return own

    @property
    def purpose(self) -> list[Any]:
        """All that the findings depend on, beside the study and its draws."""
        output, sites = self.output, [unit.bus or unit.customer for unit in self.sites.units]
        der = self.template.to_dict(), sites, self.match_load, to_table(self.sizes)
        by_bus = vars(self.map_buses), self.map_samples, self.map_max_kw
        running = output.key, output.law and to_table(output.law)
        judged = vars(self.gauges.criteria), self.fixes, [p.purpose for p in self.plans.values()]
        return ["hosting", der, running, self.risk, self.max_penetration, by_bus, judged]

    @property
    def mapped_on_secondary(self) -> NDArray[np.bool_]:
        feeder = self.study.feeder
        buses = assets_of(feeder, self.map_buses.judged, are_branches=False)
        return feeder.zones.bus_class[buses] > PRIMARY

    @cached_property
    def scenarios(self) -> Scenarios:
        """One for each placement."""
        return Scenarios(self.study, self.output, self.placements, self.seed)


def _template(der: Any) -> DER:
    if der is None:
        return PV(1.0)
    if not isinstance(der, DER):
        raise ValueError(f"der must be a record such as uq.PV(8) or uq.EVCharger(7), not {der!r}.")
    if der.bus or der.customer:
        raise ValueError("The DER to host takes no bus or customer. Give buses= or customers=.")
    return der.copy_with(name=None)


def _sites(study: FeederModel, template: DER, match_load: bool, given: HostingOptions) -> Sites:
    feeder, customers, buses = study.feeder, given.customers, given.buses
    if buses is None:
        if template.connection:
            raise ValueError("DER at customers take their connection. Remove it, or give buses.")
        chosen = "load.*" if customers is None else customers
        return customer_sites(feeder, template, chosen, given.exclude, match_load)
    if customers is not None:
        raise ValueError("Give either customers or buses to choose from, not both.")
    if match_load:
        raise ValueError(
            "DER at buses have no customer's demand to match. Give the size of a unit, as in "
            "uq.PV(500) or --kw 500."
        )
    return bus_sites(feeder, template, matching_buses(feeder, buses, given.exclude))


def _sizes(sizes: Any) -> Marginal:
    law = Uniform(0.5, 1.5) if sizes is None else as_marginal(sizes)
    if not (law.support()[0] >= 0 and law.ppf(1e-9) > 0):
        raise ValueError(
            "sizes is a factor on each unit's kW, so it must be positive. Use a distribution such "
            "as a uniform or a lognormal one."
        )
    return law


def _penetration(value: Any) -> float:
    if not (is_number(value) and 0 < value <= MAX_PENETRATION):
        raise ValueError(
            f"max_penetration must be a share of the demand, above 0 and up to "
            f"{MAX_PENETRATION:g}, such as 0.3 for 30%; got {value!r}."
        )
    return float(value)
