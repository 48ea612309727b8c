"""Where hosting capacity puts its DER, and the random placements and operating points."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from appf_uq.base.names import Patterns, nearest_hint, selected
from appf_uq.grid.adding.connections import Connections
from appf_uq.grid.adding.der import DER, PV, Wind
from appf_uq.grid.feeder import Feeder
from appf_uq.model.feeder_model import FeederModel
from appf_uq.samplers import Marginal, as_marginal

Floats = NDArray[np.float64]
Rows = NDArray[np.intp]

_MOST_OUTPUT = 2.0
_PLACEMENT_STREAM = 2
"""The streams before it are those of the operating points."""


@dataclass(frozen=True, eq=False)
class Sites:
    units: tuple[DER, ...]
    """A copy of the template at each site."""
    typical_kw: Floats
    """The size of each site's unit, before its random factor."""
    demand_kw: float
    """What a penetration of 1 stands for."""

    def left_in(self, feeder: Feeder) -> "Sites":
        """Without those that a plan has removed or cut off."""
        places, kept = Connections(feeder), []
        for k, unit in enumerate(self.units):
            with suppress(ValueError):
                places.of(unit)
                kept.append(k)
        if not kept:
            raise ValueError("It leaves none of the sites of the added DER with a supply.")
        return Sites(tuple(self.units[k] for k in kept), self.typical_kw[kept], self.demand_kw)


def customer_sites(
    feeder: Feeder, template: DER, customers: Patterns, exclude: Patterns, match_load: bool
) -> Sites:
    demand_kw = feeder.customers(customers, exclude)
    names = list(demand_kw)
    own_kw = np.array([demand_kw[name] for name in names])
    units = tuple(template.copy_with(customer=name) for name in names)
    typical_kw = own_kw if match_load else np.full(len(names), float(abs(template.kw)))
    return Sites(units, typical_kw, float(own_kw.sum()))


def bus_sites(feeder: Feeder, template: DER, buses: Sequence[str]) -> Sites:
    demand_kw = sum(feeder.customer_demand_kw.values())
    if not demand_kw:
        raise ValueError(f"No load of {feeder.name} draws power, so a penetration has no meaning.")
    if not buses:
        raise ValueError("No bus is left to choose from. Name more, or exclude fewer.")
    units = tuple(template.copy_with(bus=bus) for bus in buses)
    return Sites(units, np.full(len(units), float(abs(template.kw))), demand_kw)


def matching_buses(feeder: Feeder, patterns: Patterns, exclude: Patterns = ()) -> list[str]:
    """In feeder order. A wildcard passes over buses that take no DER or lie beyond the head."""
    names, connections = [f"bus.{bus}" for bus in feeder.topology.buses], Connections(feeder)
    chosen, spelt_out = selected(patterns, names, "bus")
    chosen -= selected(exclude, names, "bus")[0]
    for name in sorted(chosen & spelt_out):
        connections.of(PV(1.0, bus=name.removeprefix("bus.")))
    offered = (
        name.removeprefix("bus.")
        for name, is_behind in zip(names, feeder.zones.behind_head, strict=True)
        if name in chosen and (is_behind or name in spelt_out)
    )
    return list(filter(connections.takes_plant, offered))


@dataclass(frozen=True, eq=False)
class Output:
    """What share of its rating the added DER gives or draws, the same for all its units."""

    law: Marginal | None = None
    key: str | None = None
    """The study's input that it follows instead. With neither, it runs at its rating."""
    suffix: str = ""
    """Of the power flow's columns that take it."""

    @classmethod
    def of(cls, output: Any, study: FeederModel, template: DER) -> "Output":
        if isinstance(output, Real) and output == 1:
            return cls()
        if not isinstance(output, str):
            return cls(law=as_marginal(output))
        keys = {key.casefold(): key for key in study.groups}
        if (key := keys.get(output.strip().casefold())) is None:
            hint = nearest_hint(output.casefold(), keys) or f" It has {', '.join(study.groups)}."
            raise ValueError(f"output={output!r} is not an input of the study.{hint}")
        if len(study.groups[key]) > 1:
            raise ValueError(f"output={output!r} is one input per element; name a shared one.")
        quantity = study.layout.targets_of(key)[0].quantity
        is_wind = isinstance(template, Wind)
        if quantity in ("pf", "pu", "impedance") or (quantity == "speed" and not is_wind):
            raise ValueError(f"output={output!r} sets :{quantity}, which is no share of a rating.")
        return cls(key=key, suffix=":speed" * (quantity == "speed"))

    def check(self) -> None:
        """Refuse what is no share of a rating. A stored result opens whatever its output was."""
        if self.law is not None:
            median, high = self.law.ppf([0.5, 0.999])
            if not (0 <= median <= _MOST_OUTPUT and high > 0):
                raise ValueError(
                    f"output is a share of the rating, such as 0.8 for 80%, but its median is "
                    f"{median:g}. A battery is judged both ways anyway."
                )

    @property
    def varies(self) -> bool:
        return self.law is not None or self.key is not None

    def typical_point(self, study: FeederModel) -> Floats:
        x = study.typical_inputs
        if self.key is not None:
            return np.append(x, x[study.groups[self.key][0]])
        return np.append(x, 1.0 if self.law is None else self.law.ppf(0.5))


class Placements:
    """Each takes the sites in its own random order, and again in that order once all have a unit.

    The last unit is cut to fit, so more DER only ever adds to less.
    """

    def __init__(self, sites: Sites, sizes: Marginal, seed: int, rows: Rows) -> None:
        count = len(sites.units)
        draws = np.array(
            [np.random.default_rng([seed, _PLACEMENT_STREAM, k]).random((2, count)) for k in rows]
        )
        factors = np.reshape(sizes.ppf(draws[:, 0].ravel()), (len(rows), count))
        self._unit_kw = sites.typical_kw * factors
        order = np.argsort(draws[:, 1], axis=1)
        ordered_kw = np.take_along_axis(self._unit_kw, order, axis=1)
        self._earlier_kw = np.empty_like(ordered_kw)
        np.put_along_axis(self._earlier_kw, order, ordered_kw.cumsum(axis=1) - ordered_kw, axis=1)

    def kw(self, which: Rows, total_kw: Floats) -> Floats:
        """(which, sites): what each site holds once the placements have grown to ``total_kw``."""
        unit_kw = self._unit_kw[which]
        rounds, rest_kw = np.divmod(total_kw[:, None], unit_kw.sum(axis=1, keepdims=True))
        return rounds * unit_kw + np.clip(rest_kw - self._earlier_kw[which], 0, unit_kw)


def in_pieces(rows: Rows, most: int) -> Iterator[Rows]:
    """An even number of them where it can be, so that two threads end together."""
    if len(rows):
        yield from np.array_split(rows, min(2 * math.ceil(len(rows) / most / 2), len(rows)))


def alone_at(site: Rows, sites: int) -> Callable[[Rows, Floats], Floats]:
    """For trials that each grow one plant, at their own ``site``."""
    return lambda which, kw: np.where(site[which, None] == np.arange(sites), kw[:, None], 0.0)
