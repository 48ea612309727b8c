"""The checked options of a hosting-capacity study."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

from appf_uq.engine.arguments import choice
from appf_uq.grid.der import DER, PV
from appf_uq.samplers import Marginal, Uniform, as_marginal
from appf_uq.samplers.design import checked_count
from appf_uq.study.hosting_map import MOST_PER_DEMAND, MapBuses, choose_buses
from appf_uq.study.hosting_search import KINDS
from appf_uq.study.hosting_sites import (
    Floats,
    Output,
    Scenarios,
    Sites,
    bus_sites,
    customer_demand_kw,
    customer_sites,
    matching_buses,
)
from appf_uq.study.plan import checked_seed

if TYPE_CHECKING:
    from appf_uq.study.study import Study

MAX_PLACEMENTS = 1_000_000
MAX_LEVELS = 1000
MAX_MAP_SAMPLES = 2000
MAX_PENETRATION = 10.0
_EXTRA_LEVELS_TIMES_NODES = 2**16
_EXTRA_LEVELS = 64, 256
"""Fewer are not worth their time, and more are given only on request."""


@dataclass(frozen=True, eq=False)
class HostingPlan:
    study: "Study"
    template: DER
    sites: Sites
    match_load: bool
    sizes: Marginal
    output: Output
    risk: float
    kind: str
    placements: int
    levels: int | tuple[float, ...]
    max_penetration: float | None
    """None leaves it to a pilot run."""
    extra_levels: int
    all_levels: bool
    map_buses: MapBuses
    map_samples: int
    map_max_kw: float
    seed: int

    @classmethod
    def of(cls, study: "Study", der: Any, **given: Any) -> "HostingPlan":
        """From the arguments of ``hosting_capacity``."""
        if not study.checks:
            raise ValueError("The study has no limit that applies, so nothing bounds the capacity.")
        if not (_is_positive(risk := given["risk"]) and risk < 1):
            raise ValueError(f"risk must lie between 0 and 1, as 0.05 does for 5%; got {risk!r}.")
        template = _template(der)
        match_load = der is None if given["match_load"] is None else bool(given["match_load"])
        levels, max_penetration = _levels(given["levels"], given["max_penetration"])
        if (most_kw := given["map_max_kw"]) is None:
            most_kw = MOST_PER_DEMAND * sum(customer_demand_kw(study.feeder).values())
        elif not _is_positive(most_kw):
            raise ValueError(f"map_max_kw must be a positive number, not {most_kw!r}.")
        return cls(
            study=study,
            template=template,
            sites=_sites(study, template, match_load, given),
            match_load=match_load,
            sizes=_sizes(given["sizes"]),
            output=Output.of(given["output"], study, template),
            risk=float(risk),
            kind=choice("kind", str(given["kind"]).replace("-", "_"), KINDS),
            placements=checked_count(given["placements"], "placements", most=MAX_PLACEMENTS),
            levels=levels,
            max_penetration=max_penetration,
            extra_levels=_extra_levels(given["extra_levels"], study),
            all_levels=bool(given["all_levels"]),
            map_buses=choose_buses(study.feeder, given["map_buses"]),
            map_samples=checked_count(given["map_samples"], "map_samples", most=MAX_MAP_SAMPLES),
            map_max_kw=float(most_kw),
            seed=checked_seed(given["rng"]),
        )

    def levels_up_to(self, penetration: float) -> Floats:
        if isinstance(self.levels, tuple):
            return np.array(self.levels)
        return np.linspace(0, penetration, self.levels + 1)[1:].round(12)

    @cached_property
    def scenarios(self) -> Scenarios:
        """One for each placement."""
        return Scenarios(self.study, self.output, self.placements, self.seed)

    @property
    def typical_point(self) -> Floats:
        x, output = self.study.typical_inputs, self.output
        if output.key is not None:
            return np.append(x, x[self.study.groups[output.key][0]])
        return np.append(x, 1.0 if output.law is None else output.law.ppf(0.5))


def _is_positive(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and 0 < float(value) < math.inf


def _template(der: Any) -> DER:
    if der is None:
        return PV(1.0)
    if not isinstance(der, DER):
        raise ValueError(f"der must be a record such as uq.PV(8) or uq.EVCharger(7), not {der!r}.")
    if der.bus or der.customer:
        raise ValueError("The DER to host takes no bus or customer. Give buses= or customers=.")
    return der._copy_with(name=None)


def _sites(study: "Study", template: DER, match_load: bool, given: dict[str, Any]) -> Sites:
    feeder, customers, buses = study.feeder, given["customers"], given["buses"]
    if buses is None:
        if template.connection:
            raise ValueError("DER at customers take their connection. Remove it, or give buses.")
        chosen = "load.*" if customers is None else customers
        return customer_sites(feeder, template, chosen, given["exclude"], match_load)
    if customers is not None:
        raise ValueError("Give either customers or buses to choose from, not both.")
    if match_load:
        raise ValueError(
            "DER at buses have no customer's demand to match. Give the size of a unit, as in "
            "uq.PV(500) or --kw 500."
        )
    return bus_sites(feeder, template, matching_buses(feeder, buses, given["exclude"]))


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
        count = checked_count(levels, "levels", most=MAX_LEVELS)
        return count, None if most is None else _penetration("max_penetration", most)
    if most is not None:
        raise ValueError("Give either a list of levels or max_penetration, not both.")
    listed = sorted({_penetration("A level", level) for level in levels if level != 0})
    if not 1 <= len(listed) <= MAX_LEVELS:
        raise ValueError(f"levels must list 1 to {MAX_LEVELS:,} penetrations above 0.")
    return tuple(listed), listed[-1]


def _extra_levels(given: Any, study: "Study") -> int:
    if given is not None:
        return checked_count(given, "extra_levels", most=MAX_LEVELS) if given != 0 else 0
    least, most = _EXTRA_LEVELS
    affordable = min(_EXTRA_LEVELS_TIMES_NODES // len(study.feeder.nodes), most)
    return affordable if affordable >= least and controls_act(study) else 0


def controls_act(study: "Study") -> bool:
    return study.controls == "acting" and bool(study.flow.control_names)


def _penetration(name: str, value: Any) -> float:
    if not (_is_positive(value) and value <= MAX_PENETRATION):
        raise ValueError(
            f"{name} must be a share of the demand, above 0 and up to {MAX_PENETRATION:g}, such "
            f"as 0.3 for 30%; got {value!r}."
        )
    return float(value)
