"""The checked options of a hosting-capacity study."""

from collections.abc import Iterable, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from appf_uq.base.arguments import checked_seed, fraction, is_number, whole_number
from appf_uq.grid.der import DER, PV
from appf_uq.model.feeder_model import FeederModel
from appf_uq.planning.criteria import counted_gauges
from appf_uq.planning.map_buses import MOST_PER_DEMAND, choose_buses
from appf_uq.planning.sites import (
    Floats,
    Output,
    Patterns,
    Scenarios,
    Sites,
    bus_sites,
    customer_sites,
    matching_buses,
)
from appf_uq.samplers import Marginal, Uniform, as_marginal
from appf_uq.samplers.law_tables import to_table

MAX_PLACEMENTS = 1_000_000
MAX_LEVELS = 1000
MAX_FIXES = 50
MAX_MAP_SAMPLES = 2000
MAX_PENETRATION = 10.0
_EXTRA_LEVELS_TIMES_NODES = 2**16
_EXTRA_LEVELS = 64, 256
"""Fewer are not worth their time, and more are given only on request."""


@dataclass(frozen=True, eq=False)
class HostingOptions:
    """The arguments of ``Study.hosting_capacity``, which ``docs/hosting.md`` describes."""

    der: DER | None = None
    _: KW_ONLY
    risk: float = 0.05
    placements: int = 1000
    levels: int | Sequence[float] = 20
    max_penetration: float | None = None
    customers: Patterns | None = None
    buses: Patterns | None = None
    exclude: Patterns = ()
    match_load: bool | None = None
    sizes: Any = None
    output: Any = 1.0
    kind: str | None = None
    """By default ``new_or_worsened``."""
    extra_levels: int | None = None
    all_levels: bool = False
    map_buses: bool | int | Patterns = True
    map_samples: int = 100
    map_max_kw: float | None = None
    criteria: Any = None
    voltage_step_pu: float = 0.03
    regulator_step_bands: float = 0.5
    fixes: int | None = None
    rng: Any = None


class HostingPlan:
    def __init__(self, study: FeederModel, given: HostingOptions) -> None:
        if not study.checks:
            raise ValueError("The study has no limit that applies, so nothing bounds the capacity.")
        self.study, self.risk = study, fraction("risk", given.risk)
        self.template = _template(given.der)
        self.match_load = given.der is None if given.match_load is None else bool(given.match_load)
        self.levels, self.max_penetration = _levels(given.levels, given.max_penetration)
        """A ``max_penetration`` of None is left to a pilot run."""
        if (most_kw := given.map_max_kw) is None:
            most_kw = MOST_PER_DEMAND * sum(study.feeder.customer_demand_kw.values())
        elif not (is_number(most_kw) and most_kw > 0):
            raise ValueError(f"map_max_kw must be a positive number, not {most_kw!r}.")
        self.sites = _sites(study, self.template, self.match_load, given)
        self.sizes, self.output = _sizes(given.sizes), Output.of(given.output, study, self.template)
        self.given, self.gauges = given, counted_gauges(study, given)
        self.kind, self.by_criterion = self.gauges.criteria.kind, given.criteria is not False
        self.fixes = (
            None if given.fixes is None else whole_number("fixes", given.fixes, 0, MAX_FIXES)
        )
        """None leaves them to whether there is any headroom."""
        self.placements = whole_number("placements", given.placements, 1, MAX_PLACEMENTS)
        self.extra_levels = _extra_levels(given.extra_levels, study)
        self.all_levels, self.seed = bool(given.all_levels), checked_seed(given.rng)
        self.map_buses = choose_buses(study.feeder, given.map_buses)
        if not self.by_criterion:
            self.map_buses = replace(self.map_buses, screened=())
        self.map_max_kw = float(most_kw)
        self.map_samples = whole_number("map_samples", given.map_samples, 1, MAX_MAP_SAMPLES)

    @property
    def purpose(self) -> list[Any]:
        """All that the findings depend on, beside the study and its draws."""
        output, sites = self.output, [unit.bus or unit.customer for unit in self.sites.units]
        der = self.template.to_dict(), sites, self.match_load, to_table(self.sizes)
        levels = self.levels, self.max_penetration, self.extra_levels, self.all_levels
        by_bus = vars(self.map_buses), self.map_samples, self.map_max_kw
        running = output.key, output.law and to_table(output.law)
        judged = vars(self.gauges.criteria), self.by_criterion, self.fixes
        return ["hosting", der, running, self.risk, levels, by_bus, judged]

    @cached_property
    def places(self) -> tuple[str, ...]:
        """Of all checks, end to end."""
        return tuple(place for check in self.study.checks for place in check.places)

    def levels_up_to(self, penetration: float) -> Floats:
        if isinstance(self.levels, tuple):
            return np.array(self.levels)
        return np.linspace(0, penetration, self.levels + 1)[1:].round(12)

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


def _levels(levels: Any, most: Any) -> tuple[int | tuple[float, ...], float | None]:
    if not isinstance(levels, Iterable) or isinstance(levels, str):
        count = whole_number("levels", levels, 1, MAX_LEVELS)
        return count, None if most is None else _penetration("max_penetration", most)
    if most is not None:
        raise ValueError("Give either a list of levels or max_penetration, not both.")
    listed = sorted({_penetration("A level", level) for level in levels if level != 0})
    if not 1 <= len(listed) <= MAX_LEVELS:
        raise ValueError(f"levels must list 1 to {MAX_LEVELS:,} penetrations above 0.")
    return tuple(listed), listed[-1]


def _extra_levels(given: Any, study: FeederModel) -> int:
    if given is not None:
        return whole_number("extra_levels", given or 0, 0, MAX_LEVELS)
    least, most = _EXTRA_LEVELS
    affordable = min(_EXTRA_LEVELS_TIMES_NODES // len(study.feeder.nodes), most)
    return affordable if affordable >= least and study.controls_act else 0


def _penetration(name: str, value: Any) -> float:
    if not (is_number(value) and 0 < value <= MAX_PENETRATION):
        raise ValueError(
            f"{name} must be a share of the demand, above 0 and up to {MAX_PENETRATION:g}, such "
            f"as 0.3 for 30%; got {value!r}."
        )
    return float(value)
