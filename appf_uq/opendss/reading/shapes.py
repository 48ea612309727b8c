"""Reads what each device follows in OpenDSS's yearly or daily mode."""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from appf_uq.base.words import listing
from appf_uq.grid.devices import Curve
from appf_uq.grid.feeder import Feeder
from appf_uq.grid.inverters import kvar_per_kw
from appf_uq.grid.script_syntax import has_stubs, quoted
from appf_uq.grid.shapes import CircuitShapes, Link, Shapes, Store
from appf_uq.opendss.binding import Engine, Item, OpenDSSError, loaded_engine
from appf_uq.opendss.errors import ElementError, FeederError
from appf_uq.opendss.reading.exp_control import check_fixed_references
from appf_uq.opendss.reading.inverters import curve_of, read_inverter
from appf_uq.opendss.reading.network import DEVICES
from appf_uq.opendss.reading.ratings import read_seasons
from appf_uq.opendss.reading.storage_control import read_fleet, reserve_share
from appf_uq.opendss.scripts.stored_script import screened

_FIXED_VARS = {"load": (6, 7), "generator": (3, 4, 5)}
_DISPATCHERS = ("gendispatcher.", "capcontrol.")
_STATES = {"discharging": 1, "charging": -1}
_TRIAL = "appf_uq_one_kw"
_JUMPS_AT_ZERO = (
    "follows {}, at whose hours with a qmult of 0 OpenDSS jumps to the load's pf. A time series "
    "cannot follow that. Write 1e-9 for each 0, or give the load a kvar in place of its pf."
)
_NO_VARS_BETWEEN = (
    "follows {}, which has hours and Interpolation=Edge but no qmult, so that OpenDSS drops its "
    "vars between those hours. Give the shape a qmult equal to its mult."
)


def read_shapes(feeder: Feeder, mode: str | None) -> CircuitShapes:
    """With no ``mode``, the shapes are left out. Raises FeederError on what cannot be followed."""
    if held := [name for name in feeder.held_controls if name.startswith(_DISPATCHERS)]:
        raise FeederError(
            f"A time series cannot follow {listing(held)}, which act by a clock or by dispatch. "
            f"Read the circuit with a command such as 'Disable {held[0]}', and give what they "
            "control a shape or a profile."
        )
    feeder = screened(feeder)
    script = feeder.script if mode else feeder.snapshot_script
    if feeder.is_balanced:  # It has no shapes, and its script builds only the added DER.
        if not any(record.kind == "battery" for record in feeder.der):
            return CircuitShapes()
        script = f"New Circuit.added\n{script}"
    if mode and has_stubs(script):
        raise FeederError(
            f"The long shapes of {feeder.name} were not stored with it. Read its circuit again."
        )
    try:
        with loaded_engine(script) as engine:
            return _Reader(engine, feeder, mode).read()
    except OpenDSSError as error:
        raise FeederError(f"{feeder.name}: OpenDSS rejects a shape: {error}. Correct it.") from None
    except ElementError as error:
        raise FeederError(f"{feeder.name}: {error}") from None


class _Reader:
    def __init__(self, engine: Engine, feeder: Feeder, mode: str | None) -> None:
        self._engine, self._feeder, self._mode = engine, feeder, mode
        self._columns: dict[tuple[str, str], Shapes | None] = {}
        self._notes: dict[str, list[str]] = defaultdict(list)

    def read(self) -> CircuitShapes:
        check_fixed_references(self._engine, self._feeder)
        self._engine.run(f"New LoadShape.{_TRIAL} npts=1 mult=[1] useactual=yes")
        items = self._engine.enabled(*DEVICES, "vsource", "isource")
        idle = [i for i in items if i.kind in _FIXED_VARS and not i.number("kw")]
        ratios = {i.name: kvar_per_kw(i.number("pf")) * bool(i.given("pf")) for i in idle}
        links = _side_by_side([link for item in items for link in self._links(item)])
        held = [n for n in self._feeder.held_controls if n.startswith("storagecontroller.")]
        read = (read_fleet(self._engine, self._engine.find(name)) for name in held)
        fleets = tuple(fleet for fleet in read if fleet.members)
        members = {name for fleet in fleets for name in fleet.members}
        stores = {i.name: self._store(i, i.name in members) for i in items if i.kind == "storage"}
        systems = [item for item in items if item.kind == "pvsystem"]
        return CircuitShapes(
            links,
            stores,
            {item.name: pair for item in systems if (pair := _cut_in_and_out_kw(item))},
            ratios,
            tuple(words.format(listing(names)) for words, names in self._notes.items()),
            read_seasons(self._engine),
            fleets,
        )

    def _followed(self, item: Item, prefix: str = "") -> Item | None:
        if self._mode is None:
            return None
        own, daily = item.link(prefix + self._mode), item.link(prefix + "daily")
        if daily and not own and item.kind == "generator":
            words = "As in OpenDSS, a generator's daily shape does not act in a yearly series: {}."
            self._notes[words].append(item.name)
            return None
        if not (own or daily) and (item.link(prefix + "yearly") or item.link(prefix + "duty")):
            self._notes["These have no " + self._mode + " shape, but another: {}."].append(
                item.name
            )
        return own or daily

    def _column(self, shape: Item, name: str) -> Shapes | None:
        if (key := (shape.name, name)) not in self._columns:
            values, interval_h = shape.numbers(name), shape.number("interval")
            hours = shape.numbers("hour") if interval_h <= 0 and len(values) > 1 else np.zeros(0)
            if len(values) > 1 and interval_h <= 0:
                if len(hours) != len(values) or np.any(np.diff(hours) < 0) or hours[-1] <= 0:
                    problem = "needs an interval, or a rising hour for each point. Give it one."
                    raise ElementError(shape.name, problem)
                if hours[0] > 0 and shape.kind == "tshape":  # Its first piece goes on to hour 0.
                    first = Curve(tuple(hours[:2]), tuple(values[:2]))
                    hours, values = np.append(0.0, hours), np.append(first(0.0), values)
                elif hours[0] > 0:
                    words = "As in OpenDSS, these shapes rise from zero at their hour 0: {}."
                    self._notes[words] += [shape.name] * (name != "qmult")
            if not np.isfinite(values).all():
                point = np.flatnonzero(~np.isfinite(values))[0] + 1
                raise ElementError(shape.name, f"has no number at its point {point}. Fill it in.")
            holds = shape.kind == "loadshape" and shape.text("interpolation") == "edge"
            listed, interval_h = (
                hours if len(hours) else None,
                interval_h if interval_h > 0 else 1.0,
            )
            self._columns[key] = (
                Shapes(values[:, None], interval_h, listed, holds) if len(values) else None
            )
        return self._columns[key]

    def _links(self, item: Item) -> Iterator[Link]:
        name, shape = item.name, self._followed(item)
        if problem := _problem(item, self._mode):
            raise ElementError(name, problem)
        power = self._column(shape, "mult") if shape else None
        actual = bool(power and shape and shape.integer("useactual"))
        if item.kind in _FIXED_VARS:
            if item.text("status") != "fixed":
                yield from self._power_links(item, shape, power, actual)
        elif power and item.kind == "vsource":
            phases = item.phases
            rated_kv = item.number("basekv") / (2 * math.sin(math.pi / phases) if phases > 1 else 1)
            scale = 1 / (item.number("pu") * (rated_kv if actual else 1.0))
            yield Link(name, "", power, scale=scale)
        elif power:
            if item.kind == "pvsystem" and self._mode == "yearly" and item.link("yearly"):
                power = replace(power, later_h=item.number("dutystart"))
            yield Link(name, "kw" if item.kind == "storage" else "", power)
        if item.kind == "pvsystem" and (derating := curve_of(item, "p-tcurve")):
            temperatures = self._followed(item, "t")
            if column := temperatures and self._column(temperatures, "temp"):
                scale = 1 / derating(item.number("temperature"))
                yield Link(
                    name, "", replace(column, through=derating), scale=scale, is_derating=True
                )

    def _power_links(
        self, item: Item, shape: Item | None, power: Shapes | None, actual: bool
    ) -> Iterator[Link]:
        scale, vars_ = 1.0, shape and self._column(shape, "qmult")
        if self._mode == "yearly" and item.text("status") == "exempt" and not actual:
            scale = self._engine.Solution_Get_LoadMult()  # Only the daily mode spares them that.
        if not power and scale == 1.0:
            return
        link = Link(item.name, "kw", power, scale=scale, actual=actual)
        yield link
        if item.integer("model") in _FIXED_VARS[item.kind]:
            return
        link = replace(link, quantity="kvar")
        if not (actual and power):
            is_held = power and power.holds and power.hours is not None
            if shape and is_held and not vars_ and item.number("kvar"):
                raise ElementError(item.name, _NO_VARS_BETWEEN.format(shape.name))
            yield replace(link, course=vars_ or power)
            return
        ratio = self._actual_kvar_per_kw(item)
        if vars_:
            kw, kvar = power.values, vars_.values
            is_interpolated = power.hours is not None and not power.holds
            if shape and is_interpolated and ratio and kvar.any() and not kvar.all():
                raise ElementError(item.name, _JUMPS_AT_ZERO.format(shape.name))
            yield replace(link, course=replace(vars_, values=np.where(kvar == 0, ratio * kw, kvar)))
        else:
            yield replace(link, scale=ratio)

    def _actual_kvar_per_kw(self, item: Item) -> float:
        """Under actual values, a load has vars only if a pf was written, and no kvar after it.

        No property tells that, but the vars that it takes with another such shape do.
        """
        if item.kind != "load":
            return 0.0
        self._engine.run(f"Edit {quoted(item.name)} duty={_TRIAL}")
        return item.number("kvar")

    def _store(self, item: Item, is_dispatched: bool) -> Store:
        rated_kw, rated_kwh = item.number("kwrated"), item.number("kwhrated")
        shown = item.number("%reserve") / 100
        reserve = reserve_share(self._engine, item) if is_dispatched else shown
        if not math.isclose(reserve, shown):
            words = "As in OpenDSS, these keep their own %Reserve, and not their controller's: {}."
            self._notes[words].append(item.name)
        mode, shape = item.text("dispmode"), self._followed(item)
        column = shape and self._column(shape, "mult")
        begins_late = bool(column and column.hours is not None and column.hours[0] > 0)
        triggered = mode not in ("follow", "external") and self._mode is not None
        controlled = self._feeder.devices.equipment[self._feeder.driver_index[item.name]]
        obstacles = {
            "is under an InvControl. Name only the PV systems in its DERList": bool(controlled),
            "has model=2, so that its charge depends on its voltage. Use model=1": (
                item.integer("model") != 1
            ),
            "has a %CutIn or a %CutOut. Set both to 0": item.number("%cutin")
            + item.number("%cutout"),
            "has a shape that begins after hour 0, before which OpenDSS dispatches it by stray "
            "memory. Give the shape a point at hour 0": mode == "follow" and begins_late,
            f"has DispMode={mode}. Use Follow, or Default with a shape": (
                mode in ("loadlevel", "price")
            ),
        }
        return Store(
            rated_kwh=rated_kwh,
            stored_kwh=item.number("kwhstored"),
            reserve_kwh=reserve * rated_kwh,
            charge_efficiency=item.number("%effcharge") / 100,
            discharge_efficiency=item.number("%effdischarge") / 100,
            idling_kw=item.number("%idlingkw") * rated_kw / 100,
            efficiency=curve_of(item, "effcurve"),
            state=_STATES.get(item.text("state"), 0),
            follows=mode == "follow" and self._mode is not None,
            charge_kw=item.number("%charge") * rated_kw / 100,
            discharge_kw=item.number("%discharge") * rated_kw / 100,
            charge_below=item.number("chargetrigger") * triggered,
            discharge_above=item.number("dischargetrigger") * triggered,
            charge_hour=item.number("timechargetrig"),
            obstacle=next((words for words, applies in obstacles.items() if applies), ""),
            inverter=read_inverter(self._engine, item, 0.0, None),  # last: it spends the settings
        )


def _side_by_side(links: list[Link]) -> tuple[Link, ...]:
    """Shapes with the same times become the columns of one course. Equal ones share a column."""
    by_times: dict[Any, list[Shapes]] = defaultdict(list)
    for shape in dict.fromkeys(link.course for link in links):
        if isinstance(shape, Shapes):
            hours = None if shape.hours is None else shape.hours.tobytes()
            times = len(shape.values), shape.interval_h, hours
            by_times[times, shape.holds, shape.through, shape.later_h].append(shape)
    places: dict[Any, dict[str, Any]] = {None: {}}
    for shapes in by_times.values():
        found: dict[bytes, int] = {}
        columns = [found.setdefault(shape.values.tobytes(), len(found)) for shape in shapes]
        course = replace(shapes[0], values=np.column_stack([np.frombuffer(each) for each in found]))
        for shape, column in zip(shapes, columns, strict=True):
            places[shape] = {"course": course, "column": column}
    return tuple(replace(link, **places[link.course]) for link in links)


def _cut_in_and_out_kw(system: Item) -> tuple[float, float] | None:
    cut_in, cut_out = (system.number(n) * system.number("kva") / 100 for n in ("%cutin", "%cutout"))
    return None if cut_in == cut_out else (cut_in, cut_out)


def _problem(item: Item, mode: str | None) -> str:
    if item.kind == "load" and mode == "yearly" and item.integer("model") == 4:
        curve = item.link("cvrcurve")
        return "has a CVRCurve, which a time series cannot follow. Remove it." if curve else ""
    if item.kind == "pvsystem" and item.number("%cutin") < item.number("%cutout"):
        return "has a %CutIn under its %CutOut, so that it would chatter. Raise %CutIn."
    if item.kind == "generator" and item.integer("usefuel"):
        return "has UseFuel=yes, which a time series cannot follow. Set UseFuel=no."
    if item.kind == "generator" and item.text("dispmode") != "default":
        is_dispatched = item.number("dispvalue") > 0 and not item.integer("forceon")
        problem = "is dispatched by a signal, which a time series cannot follow. Give it a shape"
        return f"{problem}, and DispValue=0." if is_dispatched else ""
    return ""
