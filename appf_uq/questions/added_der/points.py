"""The operating points at which added DER are judged: drawn ones, and the planner's corners."""

import itertools
from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

from appf_uq.grid.adding.der import DER, PV, Battery, EVCharger
from appf_uq.grid.devices import WindTurbine
from appf_uq.model.carried import Carried
from appf_uq.model.feeder_model import FeederModel
from appf_uq.model.starts import demand_sign
from appf_uq.questions.added_der.sites import Floats, Output, Rows
from appf_uq.samplers import LatinHypercube, Marginal

AS_DRAWN, AFTER_SUNSET, NO_GENERATION, FULL_GENERATION = range(4)
"""What existing generation does. After sunset, PV that no input varies is dark."""
_DRAWN_TOGETHER = 128
_INPUT_STREAM, _OUTPUT_STREAM = range(2)
_CORNER_LEVEL = 0.99
_NEAR_END = 0.1
"""A law's own end is its extreme if it lies within this share of its span beyond that quantile."""


class Way(NamedTuple):
    """Which of the added DER run. Nobody can count on a load to offset a plant, or the reverse."""

    plants: bool
    loads: bool
    charging: bool
    earlier: bool = True
    """Whether the requests that were accepted earlier run too."""


EXPORT, IMPORT = Way(True, False, False), Way(False, True, True)


@dataclass(frozen=True, eq=False)
class Points:
    x: Floats
    """(points, the study's inputs)."""
    output: Floats
    """The added DER's share of their rating, or their wind speed."""
    generation: Rows
    way: NDArray[np.bool_]
    """(points, the fields of ``Way``)."""
    from_base_case: NDArray[np.bool_]
    """Whether the controls start from the base case, and not from the study's start."""

    @classmethod
    def drawn(cls, x: Floats, output: Floats, way: Way) -> "Points":
        generation = np.full(len(x), AS_DRAWN if way.plants else AFTER_SUNSET)
        return cls(x, output, generation, np.tile(way, (len(x), 1)), np.zeros(len(x), bool))

    def __len__(self) -> int:
        return len(self.x)

    def __getitem__(self, rows: Any) -> "Points":
        return Points(*(getattr(self, field.name)[rows] for field in fields(self)))

    def carried_to(self, carried: Carried | None) -> "Points":
        return replace(self, x=carried.inputs(self.x)) if carried else self

    def directions(self, units: Sequence[DER]) -> NDArray[np.int8]:
        """(points, units): 1 where a unit runs as given, -1 for a battery's other way, else 0."""
        plants, loads, charging, _ = self.way.T.astype(np.int8)
        sunlit, discharging = plants * (self.generation != NO_GENERATION), 1 - 2 * charging
        by_kind = np.column_stack([plants, sunlit, loads, discharging, -discharging])
        return by_kind[:, [_kind(unit) for unit in units]]


def _kind(unit: DER) -> int:
    if isinstance(unit, Battery):
        return 3 if unit.kw > 0 else 4
    return 1 if isinstance(unit, PV) else 2 if isinstance(unit, EVCharger) else 0


def ways_of(units: Sequence[DER]) -> list[Way]:
    """A battery is judged both ways."""
    exports = any(not isinstance(unit, EVCharger) for unit in units)
    imports = any(isinstance(unit, EVCharger | Battery) for unit in units)
    return [EXPORT] * exports + [IMPORT] * imports


class Scenarios:
    """Draws of the study's inputs, and of the added DER's output."""

    def __init__(self, study: FeederModel, output: Output, count: int, seed: int) -> None:
        self._design = LatinHypercube().design(
            study.inputs, count, rng=np.random.default_rng([seed, _INPUT_STREAM])
        )
        self._followed = study.groups[output.key][0] if output.key else None
        self._carried: Carried | None = None
        self._output = np.ones(count)
        if output.law is not None:
            shares = np.random.default_rng([seed, _OUTPUT_STREAM]).random(count)
            self._output = np.asarray(output.law.ppf(shares), dtype=float)

    def carried_to(self, carried: Carried | None) -> "Scenarios":
        own = copy(self)
        own._carried = carried  # noqa: SLF001
        return own

    def points(self, rows: Rows, way: Way) -> Points:
        x = np.empty((len(rows), len(self._design.inputs)))
        for block in np.unique(rows // _DRAWN_TOGETHER).tolist():
            first, mine = block * _DRAWN_TOGETHER, rows // _DRAWN_TOGETHER == block
            x[mine] = self._design.draws(first, first + _DRAWN_TOGETHER).x[rows[mine] - first]
        output = self._output[rows] if self._followed is None else x[:, self._followed]
        return Points.drawn(x, output, way).carried_to(self._carried)


def corners(
    study: FeederModel,
    output: Output,
    request: Sequence[DER],
    others: Sequence[DER],
    generates: bool,
) -> tuple[Points, tuple[str, ...]]:
    """Peak and lightest load, with existing generation at full and with none; and their names.

    ``others`` run beside the ``request``. A feeder ``generates`` if it has generation of its own.
    """
    every = [*request, *others]
    # A load on one phase raises another, so plants and loads can add up, and every mix is tried.
    has_plants = any(not isinstance(unit, EVCharger | Battery) for unit in every)
    has_loads, has_battery = (any(isinstance(u, k) for u in every) for k in (EVCharger, Battery))
    states = ((False, True)[: 1 + has] for has in (has_plants, has_loads, has_battery))
    ways = [Way(*each) for each in itertools.product(*states)]
    # An earlier plant may be off, or never be built, and its vars with it.
    ways += [way._replace(earlier=False) for way in ways if others]
    has_sun = generates or any(isinstance(unit, PV) for unit in every)
    generations = (NO_GENERATION, FULL_GENERATION) if has_sun else (FULL_GENERATION,)
    starts = (False, True)[: 1 + _starts_differ(study)]
    rows = list(itertools.product(ways, (True, False), generations, starts))
    by_load = {peak: _extreme_inputs(study, peak) for peak in (True, False)}
    way, peaks, generation, from_base_case = (
        np.array(column) for column in zip(*rows, strict=True)
    )
    x = np.array([by_load[peak] for peak in peaks])
    running = np.full(len(x), _end(output.law, high=True) if output.law else 1.0)
    running = x[:, study.groups[output.key][0]] if output.key else running
    points = Points(x, running, generation, way, from_base_case)
    kept = np.flatnonzero(points.directions(request).any(axis=1))
    names = [", ".join(_words(*rows[k][:3], request, generates)) for k in kept]
    return points[kept], tuple(names)


def _starts_differ(study: FeederModel) -> bool:
    return study.controls_act and bool(
        np.any(study.start_state.positions != study.feeder.base_positions)
    )


def _words(
    way: Way, peak: bool, generation: int, request: Sequence[DER], generates: bool
) -> Iterator[str]:
    yield "peak load" if peak else "the lightest load"
    if generates:
        yield "no generation" if generation == NO_GENERATION else "full generation"
    if any(isinstance(unit, Battery) for unit in request):
        yield "charging" if way.charging else "discharging"
    if not way.earlier:
        yield "without the earlier requests"


def _extreme_inputs(study: FeederModel, peak: bool) -> Floats:
    """The loads' inputs at one end, and those of generation at the upper one."""
    layout, x = study.layout, study.layout.typical_inputs
    shared = {
        target.element
        for key, inputs in layout.groups.items()
        if len(inputs) == 1 and key not in layout.uptakes
        for target in layout.targets_of(key)
    }
    for key, inputs in layout.groups.items():
        targets = layout.targets_of(key)
        signs = {demand_sign(target) for target in targets} - {0}
        level = _CORNER_LEVEL
        if key in layout.uptakes:  # The share may be extreme, but not that everybody adopts.
            inputs = inputs[: key in layout.shares]
        elif (
            len(inputs) > 1
            and 1 in signs
            and not getattr(study.variations[key], "correlation", None)
        ):
            if all(target.element in shared for target in targets):
                continue  # Each load varies around a level, and the level makes the peak.
            level = special.ndtr(special.ndtri(level) / np.sqrt(len(inputs)))
        ends: dict[Marginal, float] = {}
        for j, k in enumerate(inputs if signs else ()):
            law, target = layout.inputs.marginals[k], targets[j]
            if law not in ends:
                ends[law] = _end(law, high=peak or 1 not in signs, level=level)
            x[k] = ends[law]
            equipment = study.extended.devices.equipment[target.index] if target.is_device else None
            if target.quantity == "speed" and isinstance(equipment, WindTurbine):
                x[k] = equipment.power_curve.x[int(np.argmax(equipment.power_curve.y))]
            elif 1 not in signs and not target.quantity:
                x[k] = max(x[k], 1.0)
    return x


def _end(law: Marginal, *, high: bool, level: float = _CORNER_LEVEL) -> float:
    quantiles = law.ppf([1 - level, level])
    end, near = law.support()[high], quantiles[int(high)]
    return float(end if abs(end - near) <= _NEAR_END * np.ptp(quantiles) else near)
