"""From a scenario's inputs to the power flow's columns at each of its steps."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from appf_uq.base.words import listing
from appf_uq.grid.devices import Inverter
from appf_uq.grid.feeder import Feeder
from appf_uq.grid.shapes import Array, CircuitShapes, Course, Link
from appf_uq.grid.targets import Target, parse_targets
from appf_uq.jit.kernel import kernel
from appf_uq.model.correlation import KeyPairs
from appf_uq.model.variations import Layout, lay_out, matching_targets
from appf_uq.questions.series import device_memory
from appf_uq.questions.series.clock import Clock, Recorded
from appf_uq.questions.series.dispatch import added_fleets
from appf_uq.questions.series.ledger import Ledger
from appf_uq.questions.series.links import Assigned, as_factors, members_of, profile_links
from appf_uq.questions.series.processes import (
    Advance,
    Charging,
    Days,
    Generators,
    Noise,
    Pool,
    Process,
    repeating,
)
from appf_uq.samplers import Inputs
from appf_uq.tables.timestamps import DAY_S

_SKIPPED_STEPS = 256
_TINY_KW = 1e-9
_CLEAR_DAY = np.sin(np.pi * (np.arange(1440) + 0.5 - 360) / 720).clip(0)[:, None]
"""The sun by the minute, from 6:00 to 18:00."""


@dataclass(frozen=True, eq=False)
class _Followers:
    """Columns that follow one course, on the same days."""

    course: Course
    columns: Array
    picks: Array
    """Each one's column of the course. In a pool, which of its member's two it takes."""
    days_key: str
    pool_key: str
    owners: Array
    """In a pool: the place of each one's element."""


@dataclass(frozen=True, eq=False)
class _Wanderers:
    """Columns that a process multiplies."""

    key: str
    begin: Callable[[Generators], Advance]
    columns: Array
    picks: Array


class Schedule:
    """Patterns are matched on the feeder that the inputs were ``drawn_for``, and used by name."""

    def __init__(
        self,
        feeder: Feeder,
        drawn_for: Feeder,
        circuit: CircuitShapes,
        assigned: Assigned,
        drawn: Sequence[Target],
        processes: Mapping[str, Process],
        clock: Clock,
        *,
        at_means: bool,
    ) -> None:
        self.clock, self._processes, self._at_means = clock, dict(processes), at_means
        self._present = feeder.driver_index | feeder.branch_index
        self._column: dict[str, int] = {}
        self.noise_layouts: dict[str, Layout] = {}
        self.targets: dict[str, Sequence[Target]] = {}
        """What each process reaches."""
        self._wanderers: list[_Wanderers] = []
        self._day_choices: dict[str, tuple[Array, Array]] = {}
        self._pool_members: dict[str, Array] = {}
        self._owner: dict[tuple[type, str], tuple[str, int]] = {}
        """By kind of process and element: the key, and the element's place among its matches."""
        courses: dict[Any, Any] = {link.course: None for link in circuit.links if link.course}
        courses = {shapes: clock.aligned(shapes) for shapes in courses} | {None: None}
        courses |= {table: clock.course(table) for table in {t for _, t, _ in assigned.values()}}
        own = {
            name: profile_links(target, table, member, courses[table])
            for name, (target, table, member) in assigned.items()
        }
        for key, process in processes.items():
            try:
                own |= self._add_process(key, process, feeder, drawn_for)
            except ValueError as error:
                raise ValueError(f"Input {key!r}: {error}") from None
        links = [
            replace(link, course=courses[link.course])
            for link in circuit.links
            if link.is_derating or not {link.element, f"{link.element}:kw"} & own.keys()
        ]
        links += [link for name in own for link in own[name]]
        self.profiled = {name.partition(":")[0] for name in own}
        shaped = {link.element for link in links if link.course and link.quantity != "pf"}
        self.under_clear_sky = [
            r.element for r in feeder.der if r.kind == "pv" and r.element not in shaped
        ]
        """Added PV systems that were given no sun."""
        sun = Recorded(_CLEAR_DAY, 60.0, clock.since_midnight_s(0))
        links += [Link(name, "", sun) for name in self.under_clear_sky]
        self.fleets = [*circuit.fleets, *added_fleets(feeder)]
        self._dispatched = [name for fleet in self.fleets for name in fleet.members]
        self.stores = self._moving_stores(feeder, circuit, drawn)
        idle = circuit.stores.keys() - self.stores.keys()  # Their shapes start nothing.
        links = [link for link in links if link.element not in idle]
        self.feeder, self.links = as_factors(feeder, circuit, links, self.stores)
        self._followers = self._grouped(self.links)
        self._drawn = np.flatnonzero([target.element in self._present for target in drawn])
        self._drawn_columns = self._columns([drawn[k].name for k in self._drawn.tolist()])
        self._store_columns = {
            n: [*self._columns([n, f"{n}:kw", f"{n}:kvar"]), self._column.get(f"{n}:size", -1)]
            for n in self.stores
        }
        self._cut_offs = self._add_cut_offs(circuit)
        linked = self._columns([_name(link) for link in self.links])
        self.vary = tuple(self._column)
        self._scales = np.ones(len(self.vary))
        np.multiply.at(self._scales, linked, [link.scale for link in self.links])
        setters = [*(self.vary[k] for each in self._wanderers for k in each.columns)]
        parse_targets(
            self.feeder, [self.vary[k] for k in (*linked, *self._drawn_columns)] + setters
        )

    @property
    def changing(self) -> set[str]:
        """The elements whose power changes from step to step."""
        groups: list[_Followers | _Wanderers] = [*self._followers, *self._wanderers]
        names = [self.vary[k] for each in groups for k in each.columns]
        return {name.partition(":")[0] for name in names} | self.stores.keys()

    def _columns(self, names: Sequence[str]) -> Array:
        return np.array([self._column.setdefault(n, len(self._column)) for n in names], np.int64)

    def _add_process(
        self, key: str, process: Process, feeder: Feeder, drawn_for: Feeder
    ) -> dict[str, list[Link]]:
        """Returns what takes the place of the elements' own shapes."""
        self.targets[key] = targets = matching_targets(drawn_for, process.patterns)
        here = [k for k, target in enumerate(targets) if target.element in self._present]
        names = [targets[k].name for k in here]
        if isinstance(process, Noise):
            layout = lay_out(drawn_for, {key: process.variation}, KeyPairs())
            self.noise_layouts[key] = layout
            begin = partial(process.begin, layout.inputs, self.clock)
            if self._at_means:
                means = Recorded(layout.typical_inputs[None], DAY_S, 0.0)
                begin = partial(repeating, means, self.clock)
            picks = layout.target_input[here].astype(np.int64)
            self._wanderers.append(_Wanderers(key, begin, self._columns(names), picks))
            return {}
        for place, target in enumerate(targets):
            kind = Days if isinstance(process, Days) else Pool
            if (other := self._owner.setdefault((kind, target.element), (key, place)))[0] != key:
                raise ValueError(f"{other[0]!r} does the same for {target.element}. Keep one.")
            if target.name != target.element:
                raise ValueError(f"It takes whole elements, and no quantity as in {target.name!r}.")
        if isinstance(process, Days) and self._at_means:
            return {}  # Each day keeps its own shapes.
        if isinstance(process, Days):
            self._day_choices[key] = process.candidates(self.clock)
            if process.patterns == ("*",):
                self._owner |= {(Days, source.name): (key, 0) for source in feeder.sources}
            return {}
        if isinstance(process, Charging):
            joint, kw = _chargers(process, drawn_for, targets)
            begin = partial(process.begin, joint, kw, self.clock)
            if self._at_means:
                begin = partial(repeating, process.mean_day(kw, self.clock), self.clock)
            self._wanderers.append(
                _Wanderers(key, begin, self._columns(names), np.array(here, int))
            )
            return {name: [] for name in names}
        members = _pool_members(process, len(targets))
        self._pool_members[key], course = members, self.clock.course(process.profiles)
        if self._at_means:
            values = course.values.copy()
            for columns in members.T[members[0] >= 0]:  # of the powers, and of any vars
                values[:, columns] = values[:, columns].mean(axis=1, keepdims=True)
            course = replace(course, values=values)
        return {
            targets[k].name: [
                replace(link, column=side)
                for side, link in enumerate(
                    profile_links(targets[k], process.profiles, tuple(members[0]), course)
                )
            ]
            for k in here
        }

    def _moving_stores(
        self, feeder: Feeder, circuit: CircuitShapes, drawn: Sequence[Target]
    ) -> dict[str, Any]:
        stores = {
            name: replace(store, follows=True) if name in self.profiled else store
            for name, store in circuit.stores.items()
        }
        stores = {n: store for n, store in stores.items() if store.moves or n in self._dispatched}
        for name in self._dispatched:
            if name in self.profiled or self._dispatched.count(name) > 1:
                raise ValueError(f"{name} has a profile or two controls beside its own. Keep one.")
            if stores[name].efficiency:
                raise ValueError(f"{name} is dispatched, and so takes no EffCurve. Remove that.")
        if unrated := [r.element for r in feeder.der if r.element in stores and not vars(r)["kwh"]]:
            raise ValueError(
                f"A time series needs the kwh of {listing(unrated)}. Give each its own."
            )
        for name, store in stores.items():
            if store.obstacle:
                raise ValueError(f"A time series cannot follow {name}, which {store.obstacle}.")
        for target in (*drawn, *(each for targets in self.targets.values() for each in targets)):
            if target.element in stores and target.name.partition(":")[2] not in ("", "size"):
                raise ValueError(
                    f"{target.name!r} would not reach the battery's charge. Vary {target.element} "
                    "itself, or its :size."
                )
        return stores

    def _grouped(self, links: Sequence[Link]) -> list[_Followers]:
        groups: dict[tuple[Course, str, str], list[tuple[Link, int]]] = {}
        for link in links:
            if link.course is not None:
                days_key = self._owner.get((Days, link.element), ("", 0))[0]
                pool_key, place = self._owner.get((Pool, link.element), ("", 0))
                pool_key *= not link.is_derating
                groups.setdefault((link.course, days_key, pool_key), []).append((link, place))
        return [
            _Followers(
                course,
                self._columns([_name(link) for link, _ in members]),
                np.array([link.column for link, _ in members], np.int64),
                days_key,
                pool_key,
                np.array([place for _, place in members]),
            )
            for (course, days_key, pool_key), members in groups.items()
        ]

    def _add_cut_offs(self, circuit: CircuitShapes) -> tuple[Array, Array, Array]:
        """The engine keeps the lower threshold. An inverter that has not started gets no sun."""
        equipment, names, thresholds, running = [*self.feeder.devices.equipment], [], [], []
        for name, (cut_in_kw, cut_out_kw) in circuit.cut_in_and_out_kw.items():
            inverter = equipment[k := self._present[name]]
            if name in self._column and isinstance(inverter, Inverter) and inverter.dc_kw:
                equipment[k] = replace(inverter, stop_below_kw=max(cut_out_kw, _TINY_KW))
                names.append(name)
                thresholds.append([cut_in_kw / inverter.dc_kw, cut_out_kw / inverter.dc_kw])
                running.append(inverter.dc_kw >= inverter.stop_below_kw)
        if names:
            devices = replace(self.feeder.devices, equipment=tuple(equipment))
            self.feeder = replace(self.feeder, devices=devices)
        return self._columns(names), np.array(thresholds), np.array(running)

    def begin(self, drawn: Array, seeds: Array, ledger: Ledger | None = None) -> "Scenarios":
        """From each scenario's values of the ``drawn`` targets, and its seed for each process."""
        count, clock = len(seeds), self.clock
        generators = {
            key: [np.random.default_rng([k, seed]) for seed in seeds[:, k].view(np.uint64).tolist()]
            for k, key in enumerate(self._processes)
        }
        scales = np.tile(self._scales, (count, 1))
        np.multiply.at(scales.T, self._drawn_columns, drawn[:, self._drawn].T)
        shifts_s, chosen = {}, {}
        for key, (shifts, choices) in self._day_choices.items():
            picked = np.array([rng.random(clock.days) * choices for rng in generators[key]])
            shifts_s[key] = DAY_S * shifts[np.arange(clock.days), picked.astype(int)]
        for key, members in self._pool_members.items():
            pool: Any = self._processes[key]
            chosen[key] = members[
                pool.choose(len(members), len(self.targets[key]), generators[key])
            ]
        layers: list[_Layer] = []
        for each in self._followers:
            picks = each.picks[None]
            if each.pool_key:
                picks = np.ascontiguousarray(chosen[each.pool_key][:, each.owners, each.picks])
            values = partial(_course_values, each.course, clock, shifts_s.get(each.days_key))
            layers.append((values, each.columns, picks))
        for own in self._wanderers:
            values = partial(_process_values, own.begin(generators[own.key]))
            layers.append((values, own.columns, own.picks[None]))
        rewrites = []
        if stores := {n: store for n, store in self.stores.items() if n not in self._dispatched}:
            columns = np.array([self._store_columns[name] for name in stores])
            rewrites.append(device_memory.batteries(stores, columns, count, clock, ledger))
        if len(self._cut_offs[0]):
            rewrites.append(device_memory.cut_offs(*self._cut_offs, count))
        return Scenarios(clock, scales, layers, rewrites, bool(rewrites or self._wanderers))


_Layer = tuple[Callable[[Array], Array], Array, Array]
"""What gives a table for some steps, the columns that it multiplies, and their places in it."""


@dataclass(eq=False)
class Scenarios:
    """Some scenarios on their way through the steps."""

    _clock: Clock
    _scales: Array
    _layers: list[_Layer]
    _rewrites: list[device_memory.Rewrite]
    _remembers: bool
    step: int = 0

    def advance(self, count: int) -> Array:
        """The next steps, as (scenarios, steps, columns)."""
        steps = np.arange(self.step, min(self.step + count, self._clock.steps))
        table = np.repeat(self._scales[:, None], len(steps), axis=1)
        for values, columns, picks in self._layers:
            _multiply(table, columns, np.ascontiguousarray(values(steps), float), picks)
        for rewrite in self._rewrites:
            rewrite(table, steps)
        self.step += len(steps)
        return table

    def skip_to(self, step: int) -> None:
        while self._remembers and self.step < step:
            self.advance(min(step - self.step, _SKIPPED_STEPS))
        self.step = step


def _course_values(course: Course, clock: Clock, shifts_s: Array | None, steps: Array) -> Array:
    shifted_s = 0.0 if shifts_s is None else shifts_s[:, clock.day_of(steps)]
    return course.over(steps[None] * clock.step_s + shifted_s, clock.step_s)


def _process_values(advance: Advance, steps: Array) -> Array:
    return advance(len(steps))


@kernel
def _multiply(table: Array, columns: Array, values: Array, picks: Array) -> None:
    """``values`` and ``picks`` may each have one entry for all scenarios."""
    for scenario in range(len(table)):
        own = picks[scenario % len(picks)]
        for step in range(table.shape[1]):
            row, given = table[scenario, step], values[scenario % len(values), step]
            for k in range(len(columns)):
                row[columns[k]] *= given[own[k]]


def _name(link: Link) -> str:
    return f"{link.element}:{link.quantity}" if link.quantity else link.element


def _chargers(process: Charging, feeder: Feeder, targets: Sequence[Target]) -> tuple[Inputs, Array]:
    if wrong := [
        t.name for t in targets if not t.name.startswith("load.") or feeder.devices.kw[t.index] <= 0
    ]:
        raise ValueError(
            f"A charger is a load with a kW above 0, and these are not: {listing(wrong)}."
        )
    kw = feeder.devices.kw[[target.index for target in targets]]
    if (daily_kwh := process.chance * process.energy_kwh.mean()) >= 24 * kw.min():
        raise ValueError(
            f"{targets[int(kw.argmin())].name} cannot deliver {daily_kwh:.3g} kWh a day at "
            f"{kw.min():.3g} kW. Lower energy_kwh, or give the chargers more kW."
        )
    return Inputs({"arrival_hour": process.arrival_hour, "energy_kwh": process.energy_kwh}), kw


def _pool_members(pool: Pool, elements: int) -> Array:
    table, members = pool.profiles, np.array(list(members_of(pool.profiles).values()))
    for column in members[:, 0]:
        table.check_unit(column)
    if len({(table.units[power], vars_ < 0) for power, vars_ in members}) > 1:
        raise ValueError(f"The profiles of {table.origin} differ in their units. Make them alike.")
    if not pool.replace and elements > len(members):
        raise ValueError(
            f"{len(members):,} profiles are too few for {elements:,} elements, if each is drawn "
            "once. Allow replace."
        )
    return members
