"""Batteries that follow a reading: peak shaving and self-consumption.

A fleet's dispatch changes the flow that it reads. So a window is solved, each fleet is dispatched
against its reading with its own power added back, and that is repeated until the powers rest.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from appf_uq.base.names import nearest_hint
from appf_uq.engine.outputs import Meters, terminal_sensors
from appf_uq.engine.solution import Solution
from appf_uq.engine.step_flow import StepFlow, Steps
from appf_uq.grid.adding.der import Battery
from appf_uq.grid.feeder import Feeder
from appf_uq.grid.inverters import kvar_per_kw
from appf_uq.grid.outages import Supply
from appf_uq.grid.shapes import Array, Fleet, Store
from appf_uq.jit.kernel import kernel, step
from appf_uq.questions.series.clock import Clock
from appf_uq.questions.series.ledger import Ledger

_MOST_ROUNDS, _UNDAMPED_ROUNDS = 20, 6
_RESTING_SHARE = 2e-3
"""Of a fleet's rating: the change of power at which the rounds end."""
_OF_A_STORE = ["rated_kwh", "reserve_kwh", "charge_efficiency", "discharge_efficiency"]
_OF_A_STORE += ["idling_kw", "charge_kw"]
_MEMBER = np.dtype([(name, float) for name in (*_OF_A_STORE, "most_kw", "weight")])


def added_fleets(feeder: Feeder) -> list[Fleet]:
    """Added batteries that shave the same flow to the same level share the work by their kW."""
    shavers: dict[tuple[str, float, float], list[Battery]] = {}
    fleets = []
    for unit in (record for record in feeder.der if isinstance(record, Battery)):
        if unit.self_consumption:
            fleets.append(
                Fleet((unit.element,), (1.0,), 0.0, 0.0, meter=_behind_meter(feeder, unit))
            )
        elif (high := unit.shave_above_kw) is not None:
            if unit.shave_at and unit.shave_at not in feeder.branch_index:
                raise ValueError(
                    f"{unit.element} is to shave the flow in {unit.shave_at!r}, which is no line "
                    f"or transformer.{nearest_hint(unit.shave_at, feeder.branch_index)}"
                )
            if unit.shave_at and not _is_behind(feeder, unit):
                raise ValueError(
                    f"{unit.element} is not behind {unit.shave_at}, so it cannot shave that flow. "
                    "Name an element between it and the source."
                )
            low = high if unit.charge_below_kw is None else unit.charge_below_kw
            shavers.setdefault((unit.shave_at or "", high, low), []).append(unit)
    for (element, high, low), units in shavers.items():
        members, weights = zip(*((unit.element, abs(unit.kw)) for unit in units), strict=True)
        fleets.append(Fleet(members, weights, high, low, element, _supplied_end(feeder, element)))
    return fleets


def _is_behind(feeder: Feeder, unit: Battery) -> bool:
    """In a mesh, any flow counts."""
    devices, device = feeder.devices, feeder.driver_index[unit.element]
    lost = feeder.live & ~Supply(feeder).live_without([feeder.branch_index[str(unit.shave_at)]])
    return not lost.any() or lost[devices.port_nodes[devices.port_device == device, 0]].any()


def _supplied_end(feeder: Feeder, element: str) -> int:
    """The terminal on the side of the source."""
    if not element:
        return 1
    topology = feeder.topology
    first, second = (
        topology.node_bus[terminal_sensors(feeder, feeder.branch_index[element], end)[0][0]]  # type: ignore[index]
        for end in (1, 2)
    )
    return 2 if topology.parent[first] == second else 1


def _behind_meter(feeder: Feeder, unit: Battery) -> tuple[str, ...]:
    """The other devices at its bus, but for batteries and what other customers have."""
    devices = feeder.devices
    buses = np.full(len(devices.names), -1)
    buses[devices.port_device] = feeder.topology.node_bus[devices.port_nodes.max(axis=1)]
    names = [
        devices.names[k] for k in np.flatnonzero(buses == buses[feeder.driver_index[unit.element]])
    ]
    owners = {name: name for name in names if name.startswith("load.")}
    owners |= {each.element: each.customer or "" for each in feeder.der if each.element in names}

    def is_own(name: str) -> bool:
        owner = owners.get(name, "").removeprefix("load.")
        return not (unit.customer and owner) or owner == str(unit.customer).removeprefix("load.")

    return tuple(name for name in names if not name.startswith("storage.") and is_own(name))


class _Rule(NamedTuple):
    step_h: float
    charge_hour: float
    reset_share: float
    overruns: bool


class _Course(NamedTuple):
    """Of one fleet in one window, by scenario and step."""

    over_kw: Array
    """By how much the reading would pass its upper level, if the fleet gave nothing."""
    room_kw: Array
    hours: Array
    sizes: Array
    """With the member as the last axis, like the rest."""
    factors: Array
    kw: Array
    stored_kwh: Array


@dataclass(eq=False)
class _Running:
    fleet: Fleet
    members: Array
    columns: Array
    """(members, 4): of the factor, the kW, the kvar and the size, which may be -1."""
    meters: Meters | None
    kwh: Array
    flags: Array
    """(scenarios, 2): whether it is charging by the clock, and whether it rests."""


class Dispatch:
    """The fleets of some scenarios, on their way through the steps."""

    def __init__(
        self,
        fleets: list[Fleet],
        stores: Mapping[str, Store],
        flow: StepFlow,
        clock: Clock,
        count: int,
    ) -> None:
        self._flow, self._clock, self._stores = flow, clock, stores
        column, feeder, self._fleets = {n: k for k, n in enumerate(flow.vary)}, flow.feeder, []
        for fleet in fleets:
            own = [stores[name] for name in fleet.members]
            rows = [
                (*(getattr(store, name) for name in _OF_A_STORE), _most_kw(store), weight)
                for store, weight in zip(own, fleet.weights, strict=True)
            ]
            ends = "", ":kw", ":kvar", ":size"
            columns = np.array(
                [[column.get(name + end, -1) for end in ends] for name in fleet.members]
            )
            meters = None
            if fleet.element:
                element = feeder.elements.names.index(fleet.element)
                meters = Meters(terminal_sensors(feeder, element, fleet.terminal))
            kwh = np.tile([float(store.stored_kwh) for store in own], (count, 1))
            flags = np.zeros((count, 2), bool)
            self._fleets.append(
                _Running(fleet, np.array(rows, _MEMBER), columns, meters, kwh, flags)
            )
        self.outputs = {each.meters or "head_kw" for each in self._fleets if not each.fleet.meter}

    def settle(
        self, table: Array, first: int, follow: Callable[[Array], Steps], ledger: Ledger | None
    ) -> Steps:
        """Write the batteries' powers into (scenarios, steps, columns), and solve that."""
        steps = first + np.arange(table.shape[1])
        hours = self._clock.since_midnight_s(steps + 1) / 3600 % 24
        courses = {each: self._begin(each, table, hours) for each in self._fleets}
        ends = {}
        if local := [each for each in self._fleets if each.fleet.meter]:
            demand_kw = self._flow.device_kw(table.reshape(-1, table.shape[2]))
        for each in local:
            devices = [self._flow.feeder.driver_index[name] for name in each.fleet.meter]
            courses[each].over_kw[:] = demand_kw[:, devices].sum(axis=1).reshape(table.shape[:2])
            courses[each].room_kw[:] = -courses[each].over_kw
            ends[each] = self._dispatch(each, courses[each], table)
        found = follow(table)
        for done in range(_MOST_ROUNDS if self.outputs else 0):
            before, share = table.copy(), 1.0 if done < _UNDAMPED_ROUNDS else 0.4
            rests = True
            for each in (each for each in self._fleets if not each.fleet.meter):
                self._read(each, courses[each], found.solution, steps, share)
                ends[each] = self._dispatch(each, courses[each], table)
                moved_kw = abs(table - before)[..., each.columns[:, 1]].sum(axis=2).max()
                rests &= moved_kw <= _RESTING_SHARE * each.members["most_kw"].sum()
            found = follow(table)
            if rests:
                break
        for each, course in courses.items():
            each.kwh, each.flags = ends[each]
            for k, name in enumerate(each.fleet.members if ledger else ()):
                assert ledger
                parts = course.stored_kwh, course.kw, course.sizes
                ledger.add(name, steps, *(part[..., k] for part in parts))
        return found

    def _begin(self, each: _Running, table: Array, hours: Array) -> _Course:
        factor, kw, kvar, size = each.columns.T
        sizes = np.ascontiguousarray(np.where(size < 0, 1.0, table[..., size]))
        factors = np.ascontiguousarray(np.maximum(table[..., factor], 0.0))
        table[..., factor], table[..., kw], table[..., kvar] = 1.0, 0.0, 0.0
        over_kw, room_kw = np.zeros((2, *table.shape[:2]))
        return _Course(over_kw, room_kw, hours, sizes, factors, 0 * sizes, 0 * sizes)

    def _read(
        self, each: _Running, course: _Course, solution: Solution, steps: Array, share: float
    ) -> None:
        """A step without a solution asks for all that the fleet has, and leaves it no room."""
        fleet, given_kw = each.fleet, (course.kw * course.sizes).sum(axis=2)
        levels = np.tile(fleet.levels(self._clock.hour_of_year(steps)).T, len(given_kw))
        high_kw, low_kw = (
            _excess_kw(each, solution, level, is_current).reshape(given_kw.shape) + given_kw
            for level, is_current in zip(levels, fleet.in_amperes, strict=True)
        )
        most_kw = 2 * (each.members["most_kw"] * course.sizes * course.factors).sum(axis=2)
        for signal, fresh_kw, sign in ((course.over_kw, high_kw, 1), (course.room_kw, low_kw, -1)):
            fresh_kw = np.clip(np.nan_to_num(fresh_kw, nan=np.inf), -most_kw, most_kw)
            signal += share * (sign * fresh_kw - signal)

    def _dispatch(self, each: _Running, course: _Course, table: Array) -> tuple[Array, Array]:
        fleet, kwh, flags = each.fleet, each.kwh.copy(), each.flags.copy()
        rule = _Rule(self._clock.step_h, fleet.charge_hour, fleet.reset_share, fleet.overruns)
        _follow_reading(rule, each.members, course, kwh, flags, np.empty(len(each.members)))
        for k, name in enumerate(fleet.members):
            inverter, kw = self._stores[name].inverter, course.kw[..., k]
            factor = inverter.power_factor
            table[..., each.columns[k, 1]] = kw
            table[..., each.columns[k, 2]] = kw * kvar_per_kw(factor) if factor else inverter.kvar
        return kwh, flags


def _most_kw(store: Store) -> float:
    inverter = store.inverter
    return min(inverter.pmpp_kw, inverter.max_kw, inverter.kva * abs(inverter.power_factor or 1.0))


def _excess_kw(each: _Running, solution: Solution, level: Array, is_current: bool) -> Array:
    if each.meters is None:
        return solution.typical("head_kw") - level
    phasors = solution.output(each.meters)
    if hunt := solution.hunt:
        phasors = phasors.copy()
        phasors[hunt.rows] = hunt.states.output(each.meters)[hunt.first]
    volts, amperes = np.hsplit(phasors, 2)
    is_phase = np.nan_to_num(abs(volts)).max(axis=0) > 0.3 * np.nan_to_num(abs(volts)).max()
    volts, amperes, phases = volts[:, is_phase], amperes[:, is_phase], is_phase.sum()
    by_phase = abs(amperes) if is_current else phases * (volts * amperes.conj()).real / 1e3
    choices: Any = {"avg": np.mean, "max": np.max, "min": np.min}
    phase = each.fleet.phase
    reading = choices[phase](by_phase, axis=1) if phase in choices else by_phase[:, int(phase) - 1]
    return (reading - level) * (abs(volts).sum(axis=1) / 1e3 if is_current else 1.0)


@kernel
def _follow_reading(
    rule: _Rule, members: Array, course: _Course, kwh: Array, flags: Array, caps: Array
) -> None:
    for scenario in range(len(kwh)):
        stored, flag = kwh[scenario], flags[scenario]
        for at in range(len(course.hours)):
            kw, sizes = course.kw[scenario, at], course.sizes[scenario, at]
            idle_kw, is_empty, is_reset = 0.0, True, True
            for k in range(len(members)):
                idle_kw += members[k].idling_kw * sizes[k]
                is_empty &= stored[k] <= members[k].reserve_kwh
                is_reset &= stored[k] >= rule.reset_share * members[k].rated_kwh
            over_kw = course.over_kw[scenario, at]
            flag[1] = (flag[1] and not is_reset) or (is_empty and over_kw + idle_kw > 0)
            discharges = over_kw > 0 and not flag[1]
            is_due = abs(course.hours[at] - rule.charge_hour) < rule.step_h / 2
            flag[0] = (flag[0] or (is_due and rule.charge_hour > 0)) and not discharges
            for k in range(len(members)):
                caps[k] = _cap_kw(rule, members[k], stored[k], discharges, flag[0])
                caps[k] = min(caps[k], members[k].most_kw * course.factors[scenario, at, k])
            room_kw = 1e30 if flag[0] else course.room_kw[scenario, at]
            _share(members, sizes, caps, over_kw if discharges else room_kw, kw)
            is_full = True
            for k in range(len(members)):
                kw[k] = -members[k].idling_kw if kw[k] == 0 else kw[k] if discharges else -kw[k]
                stored[k] = _stored_after(members[k], stored[k], kw[k], rule.step_h)
                course.stored_kwh[scenario, at, k] = stored[k]
                is_full &= stored[k] >= members[k].rated_kwh
            flag[0] = flag[0] and not is_full


@step
def _cap_kw(rule: _Rule, member: Any, stored_kwh: float, discharges: bool, by_clock: bool) -> float:
    """The most that the battery's charge lets it give or take in a step."""
    left_kwh = stored_kwh - member.reserve_kwh if discharges else member.rated_kwh - stored_kwh
    if left_kwh <= 1e-9 * member.rated_kwh:
        return 0.0
    # One that a single step could more than empty would give what it never held.
    if rule.overruns and member.most_kw * rule.step_h <= member.rated_kwh:
        return member.charge_kw if by_clock else member.most_kw
    if discharges:
        return max(left_kwh * member.discharge_efficiency / rule.step_h - member.idling_kw, 0.0)
    return left_kwh / member.charge_efficiency / rule.step_h + member.idling_kw


@step
def _share(members: Array, sizes: Array, caps: Array, wanted_kw: float, kw: Array) -> None:
    """By weight. What one cannot give, the others do."""
    for k in range(len(members)):
        kw[k] = 0.0
    for _ in range(len(members)):
        weight = 0.0
        for k in range(len(members)):
            weight += members[k].weight * sizes[k] * (kw[k] < caps[k])
        if wanted_kw <= 1e-9 or weight == 0:
            return
        per_weight = wanted_kw / weight
        for k in range(len(members)):
            more = min(per_weight * members[k].weight, caps[k] - kw[k]) * (sizes[k] > 0)
            kw[k] = caps[k] if more == caps[k] - kw[k] else kw[k] + more
            wanted_kw -= more * sizes[k]


@step
def _stored_after(member: Any, stored_kwh: float, kw: float, step_h: float) -> float:
    drawn_kwh = (kw + member.idling_kw) * step_h
    if drawn_kwh > 0:
        lowest_kwh = min(member.reserve_kwh, stored_kwh)
        return max(stored_kwh - drawn_kwh / member.discharge_efficiency, lowest_kwh)
    return min(stored_kwh - drawn_kwh * member.charge_efficiency, member.rated_kwh)
