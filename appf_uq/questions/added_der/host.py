"""A study's feeder with DER of variable size."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from appf_uq.base.runner import stop_if_abandoned
from appf_uq.engine.power_flow import PowerFlow
from appf_uq.engine.solution import Solution
from appf_uq.grid.adding.additions import with_full_sun, with_powers
from appf_uq.grid.adding.der import DER, Battery
from appf_uq.grid.control_steps import base_modes
from appf_uq.grid.devices import Inverter, VoltageHold, WindTurbine
from appf_uq.grid.feeder import Feeder
from appf_uq.model.feeder_model import FeederModel
from appf_uq.questions.added_der.points import (
    AFTER_SUNSET,
    FULL_GENERATION,
    NO_GENERATION,
    Points,
    Way,
    ways_of,
)
from appf_uq.questions.added_der.sites import Floats, Output


class Host:
    """One power flow with a unit at every site. The ``standing`` ones come on in full."""

    def __init__(
        self,
        study: FeederModel,
        units: Sequence[DER],
        output: Output,
        *,
        standing: Sequence[DER] = (),
        outputs: Sequence[str] = (),
    ) -> None:
        self.study, self.site_count, self.standing_count = study, len(units), len(standing)
        self.rating_kw = np.array([abs(unit.kw) for unit in units], dtype=float)
        generation = existing_generation(study)
        self._generation = np.array(list(generation.values())).reshape(-1, 4).T
        added = [  # A battery is judged at its full power, whatever dispatches it.
            unit.copy_with(shave_above_kw=None, self_consumption=False)
            if unit.is_dispatched
            else unit
            for unit in (*standing, *units)
        ]
        feeder = _started(study.extended, generation).with_der(added)
        self._added, self._varies = feeder.der[len(study.extended.der) :], output.varies
        self._running = [
            k for k, unit in enumerate(self._added) if output.varies or isinstance(unit, Battery)
        ]
        vary = [*(target.name for target in study.targets), *generation]
        vary += [f"{unit.element}:size" for unit in self._added]
        vary += [self._added[k].element + output.suffix for k in self._running]
        study.refuse_own_solver("a feeder with further DER")
        options: dict[str, Any] = {**study.options, "threads": 1}
        x, share = np.split(output.typical_point(study)[None], [-1], axis=1)
        self.flow = PowerFlow(
            feeder,
            vary=vary,
            nominal=self._columns(Points.drawn(x, share[0], ways_of(units)[0]), None)[0],
            start=study.start_state.positions,
            outputs=(*study.checked_outputs, *outputs),
            **options,
        )

    def _columns(self, points: Points, kw: Floats | None) -> Floats:
        directions = points.directions(self._added)
        sizes = np.zeros(directions.shape)
        if kw is not None:
            sizes[:, : self.standing_count] = points.way[:, [Way._fields.index("earlier")]]
            sizes[:, self.standing_count :] = kw / self.rating_kw
        running = directions[:, self._running] * (points.output[:, None] if self._varies else 1.0)
        given = self.study.columns(points.x), self._generation[points.generation]
        return np.hstack([*given, sizes * (directions != 0), running])

    def solve(self, points: Points) -> Solution:
        """Without any of the added DER."""
        if not points.from_base_case.any():
            stop_if_abandoned()
            return self.flow.solve_block(self._columns(points, None))
        flow = self.flow
        positions = np.where(points.from_base_case[:, None], flow.feeder.base_positions, flow.start)
        modes = np.broadcast_to(base_modes(flow.control_rule.table), positions.shape)
        return self.solve_after(points, None, np.stack([positions, modes], axis=1), held=False)

    def solve_after(self, points: Points, kw: Floats | None, state: Any, *, held: bool) -> Solution:
        """With (points, sites) ``kw``, and the controls in a ``state`` or acting from there."""
        stop_if_abandoned()
        return self.flow.solve_after(self._columns(points, kw), state, held=held)


def existing_generation(study: FeederModel) -> dict[str, Floats]:
    """By plant, the factor on its output in each state of ``Points.generation``.

    Where generation is full, batteries discharge, and where there is none they charge.
    Power stations stay out: those of a transmission case, and those that follow the load's input.
    """
    feeder, layout = study.extended, study.layout
    pairs = list(zip(layout.target_input.tolist(), layout.targets, strict=True))
    of_loads = {k for k, target in pairs if target.element.startswith("load.")}
    following = {target.element for k, target in pairs if k in of_loads}
    drawn = {target.element for _, target in pairs if not target.quantity}
    devices, found, ratings_kw = feeder.devices, {}, dict(feeder.devices.ratings_kw)
    for name, kw, entry in zip(devices.names, devices.kw, devices.equipment, strict=True):
        factors, is_battery = np.ones(4), name.startswith("storage.")
        base_kw = entry.dc_kw if isinstance(entry, Inverter) else -kw
        rated_kw = max(ratings_kw.get(name, 0.0), abs(base_kw) if is_battery else base_kw)
        if name.startswith("pvsystem.") and isinstance(entry, Inverter):
            factors[AFTER_SUNSET], rated_kw = name in drawn, max(rated_kw, entry.pmpp_kw)
        is_station = isinstance(entry, VoltageHold) and feeder.zones.is_transmission
        is_following = name in following and not isinstance(entry, Inverter)
        if is_station or is_following or name.startswith("load."):
            continue
        if not (rated_kw > 0 or isinstance(entry, WindTurbine)):
            continue
        if base_kw:
            factors[FULL_GENERATION] = rated_kw / base_kw
        elif rated_kw:  # ``_started`` has put it at its rating.
            factors[:FULL_GENERATION] = 0.0
        factors[NO_GENERATION] = -factors[FULL_GENERATION] * is_battery
        # Its vars are a setting of their own.
        keeps_vars = entry is None and (is_battery or not base_kw)
        found[name + ":kw" * keeps_vars] = factors
    return found


def _started(feeder: Feeder, plants: Iterable[str]) -> Feeder:
    """With those that give nothing in the base case at their ratings, for a factor to scale."""
    devices, ratings_kw, powers = feeder.devices, dict(feeder.devices.ratings_kw), {}
    for name in (plant.removesuffix(":kw") for plant in plants):
        k = feeder.driver_index[name]
        if name in ratings_kw and not (devices.kw[k] or isinstance(devices.equipment[k], Inverter)):
            powers[name] = ratings_kw[name], -devices.kvar[k]
    return with_powers(with_full_sun(feeder), powers)
