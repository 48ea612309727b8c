"""What added DER is judged by. Each criterion pairs one operating point with and without it."""

from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from appf_uq.base.arguments import choice, is_number
from appf_uq.engine.solution import Solution
from appf_uq.grid.head import head_name
from appf_uq.grid.zones import PRIMARY
from appf_uq.jit.kernel import kernel
from appf_uq.model.assets import assets_of
from appf_uq.model.criteria import BLAMES, Criterion, allowed_values, worst_values
from appf_uq.model.feeder_model import FeederModel
from appf_uq.questions.added_der.host import Host
from appf_uq.questions.added_der.points import Points
from appf_uq.questions.added_der.sites import Floats, Rows

CRITERIA = (
    "overvoltage", "undervoltage", "thermal", "unbalance",
    "locked_overvoltage", "voltage_step", "regulator_step", "reverse_flow",
)  # fmt: skip
OF_THE_LIMITS = 4
"""The first so many criteria are the study's own limits."""
IS_HELD = np.array([name.startswith("locked") or name.endswith("step") for name in CRITERIA])
SIGNS = np.array([-1.0 if name == "undervoltage" else 1.0 for name in CRITERIA])
VOLTAGES = ("magnitude_pu", "line_to_line_pu")
_READINGS, _EXPORT = "regulator readings", "export"
POSITIONS, SWITCHING_CURRENTS = "positions", "switching currents"

Tables = dict[str, NDArray[Any]]
MEASURE = np.dtype(
    [(name, float) for name in ("excess", "way", "way_back", "worst")] + [("place", np.int64)]
)
"""Of one sample and criterion. ``excess`` is positive if it fails. ``way`` is how much more of a
probe's effect would bring it to its edge, and ``way_back`` how much less. ``worst``, signed so that
more is worse, and its ``place`` are among the places that fail, if any does."""


@dataclass(frozen=True)
class Criteria:
    counted: tuple[str, ...]
    voltage_step_pu: float
    regulator_step_bands: float
    kind: str

    @classmethod
    def of(cls, given: Any, usual_kind: str) -> "Criteria":
        """From the options of a hosting capacity or of a connection."""
        if given.criteria is False:
            raise ValueError(
                "criteria=False judges nothing. For the study's limits alone, name them: "
                f"{', '.join(CRITERIA[:OF_THE_LIMITS])}."
            )
        names = CRITERIA[:-1] if given.criteria in (None, True) else given.criteria
        names = names if isinstance(names, Iterable) and not isinstance(names, str) else [names]
        counted = {choice("criteria", name, CRITERIA) for name in names}
        if not counted:
            raise ValueError(f"criteria names none. Choose from {', '.join(CRITERIA)}.")
        for name, most, usual in (
            ("voltage_step_pu", 0.2, 0.03),
            ("regulator_step_bands", 50, 0.5),
        ):
            if not (is_number(value := getattr(given, name)) and 0 < value <= most):
                raise ValueError(
                    f"{name} must lie above 0 and up to {most}, as {usual}, not {value!r}."
                )
        kind = choice("kind", usual_kind if given.kind is None else given.kind, BLAMES)
        steps = float(given.voltage_step_pu), float(given.regulator_step_bands)
        return cls(tuple(name for name in CRITERIA if name in counted), *steps, kind)

    @property
    def counts(self) -> NDArray[np.bool_]:
        return np.isin(CRITERIA, self.counted)


@dataclass(frozen=True, eq=False)
class _Gauge:
    """One criterion on some columns of one table."""

    criterion: int
    table: str
    columns: Rows
    places: slice
    worsened_by: float | None
    """None where the change itself is judged."""


class _Check(NamedTuple):
    """A gauge at its places that are not excused, with the signed values that each point allows."""

    gauge: _Gauge
    columns: Rows
    places: Rows
    allowed: Floats


class Gauges:
    """The criteria's places on one feeder, end to end. ``more`` are checks beside the study's."""

    def __init__(
        self, study: FeederModel, criteria: Criteria, more: Iterable[Criterion] = ()
    ) -> None:
        self.criteria, self.all, places, limits = criteria, list[_Gauge](), list[str](), []
        for name, table, columns, own, limit, worsened_by in _gauges(study, criteria, more):
            span = slice(len(places), len(places) + len(own))
            self.all.append(
                _Gauge(
                    CRITERIA.index(name), table, np.asarray(columns, np.int64), span, worsened_by
                )
            )
            places += own
            limits.append(np.broadcast_to(limit, len(own)))
        self.places, self.limits = tuple(places), np.concatenate(limits).astype(float)
        self.applies = np.isin(np.arange(len(CRITERIA)), [gauge.criterion for gauge in self.all])
        self.is_service = np.zeros(len(places), bool)
        """Per place: whether it is a service transformer or on a secondary."""
        for gauge in (each for each in self.all if each.table not in (_READINGS, _EXPORT)):
            assets = assets_of(
                study.feeder, places[gauge.places], are_branches=gauge.table == "loading_pu"
            )
            self.is_service[gauge.places] = study.feeder.zones.asset_class[assets] > PRIMARY
        self.tables = tuple(dict.fromkeys(gauge.table for gauge in self.all))
        sources = {_READINGS: "sensors", _EXPORT: "head_kw"}
        self.outputs = tuple(sources.get(table, table) for table in self.tables)
        self.outputs += ("sensors",) * study.controls_act

    def criterion_places(self, criterion: int) -> Rows:
        spans = [gauge.places for gauge in self.all if gauge.criterion == criterion]
        return np.concatenate([np.arange(span.start, span.stop) for span in spans])


def counted_gauges(
    study: FeederModel, criteria: Criteria, more: Iterable[Criterion] = ()
) -> Gauges:
    gauges = Gauges(study, criteria, more)
    if not np.any(gauges.applies & gauges.criteria.counts):
        raise ValueError("None of the criteria that count applies to this feeder. Count others.")
    return gauges


def _gauges(
    study: FeederModel, criteria: Criteria, more: Iterable[Criterion]
) -> Iterator[tuple[Any, ...]]:
    feeder = study.feeder
    for check in (*study.criteria, *more):
        if check.held_pu is not None:  # Added DER cannot move these, so they are never the worst.
            nodes = [feeder.node_index[place] for place in check.places]
            check = check.only(np.flatnonzero(~feeder.always_held[nodes]).tolist())
        names = [check.name] + ["locked_overvoltage"] * (check.name == "overvoltage")
        for name in names if check.places else ():
            yield (
                name,
                check.output,
                check.columns,
                check.places,
                check.threshold,
                check.worsened_by,
            )
    for table in VOLTAGES:
        if len(columns := np.flatnonzero(study.baseline.judged[table])):
            places = [study.baseline.places[table][k] for k in columns]
            yield "voltage_step", table, columns, places, criteria.voltage_step_pu, None
    if regulators := study.feeder.regulators:
        bands_v = criteria.regulator_step_bands * np.array(
            [each.set_point.band_v for each in regulators]
        )
        yield (
            "regulator_step",
            _READINGS,
            range(len(regulators)),
            [r.name for r in regulators],
            bands_v,
            None,
        )
    yield "reverse_flow", _EXPORT, [0], [head_name(feeder)], 0.0, 0.0


class Paired:
    """Operating points, solved without the DER. It keeps no state, so threads may share it."""

    def __init__(
        self, host: Host, gauges: Gauges, points: Points, excused: Collection[int] = ()
    ) -> None:
        self.gauges, self.points, without = gauges, points, host.solve(points)
        self.judged, self.statuses = without.solved, Counter(without.status)
        self.state = without.state
        # Held controls stay in one of the states that they hunt among, and steps count from there.
        held = host.solve_after(points, None, self.state, held=True) if without.hunt else without
        self.at_origin, self.tables = held, self._tables(host, held, self.state)
        self.origin = self.tables
        """Where the sites' DER grow from: with the standing ones on, and the controls held."""
        if host.standing_count:
            nothing = np.zeros((len(points), host.site_count))
            self.at_origin, self.origin = self.solve(
                host, np.arange(len(points)), nothing, held=True
            )
        self.violated, self._hunts = np.zeros(len(points), bool), ~without.converged
        noise_pu = 2 * host.flow.tol_pu
        demand_kw = sum(host.study.feeder.customer_demand_kw.values())
        self._noise = {_EXPORT: 10 * noise_pu * demand_kw, _READINGS: 120 * noise_pu}
        self._noise = {table: self._noise.get(table, noise_pu) for table in gauges.tables}
        counts = ~np.isin(np.arange(len(gauges.places)), [*excused])
        self._checks = [self._check(gauge, counts[gauge.places], without) for gauge in gauges.all]
        self.voltage_columns = {
            check.gauge.table: check.columns
            for check in self._checks
            if CRITERIA[check.gauge.criterion] == "voltage_step"
        }

    def _check(self, gauge: _Gauge, counts: NDArray[np.bool_], without: Solution) -> _Check:
        columns, places = gauge.columns[counts], gauge.places.start + np.flatnonzero(counts)
        sign, is_export = SIGNS[gauge.criterion], gauge.table == _EXPORT
        limit, table = sign * self.gauges.limits[places], self.tables[gauge.table]
        if gauge.worsened_by is None:
            return _Check(gauge, columns, places, limit[None])
        if without.hunt and gauge.criterion < OF_THE_LIMITS:
            table = without.extreme(gauge.table, sign)
        base = sign * table.take(columns, axis=1).astype(float)
        self.violated |= (base > limit).any(axis=1) & (not is_export)
        kind = BLAMES[0] if is_export else self.gauges.criteria.kind
        allowed = allowed_values(base, limit, gauge.worsened_by, self._noise[gauge.table], kind)
        return _Check(gauge, columns, places, allowed)

    def at_rest(self, host: Host, held: Solution, point: Rows) -> NDArray[np.bool_]:
        """Which solutions with the controls held are also those with the controls acting."""
        if not host.study.controls_act:
            return held.converged
        state = self.state[point]
        rests = host.flow.control_rule.at_rest(held.sensors, state[:, 0], state[:, 1])
        return rests & held.converged & ~self._hunts[point]

    def rises(self, tables: Tables, point: Rows) -> Tables:
        """What the sites' DER have changed."""
        return {name: table - self.origin[name][point] for name, table in tables.items()}

    def _tables(self, host: Host, solution: Solution, state: NDArray[Any]) -> Tables:
        def table(name: str) -> Any:
            if name == _READINGS:
                return host.flow.control_rule.regulator_readings_v(solution.sensors, state[:, 1])
            if name == _EXPORT:
                return -solution.extreme("head_kw", -1)[:, None]
            bounds = host.study.bounds(name) if solution.hunt else None
            return worst_values(solution, name, bounds)

        tables = {name: np.ascontiguousarray(table(name)) for name in self.gauges.tables}
        # Controls that hunt have no one position, and NaN is unlike every other.
        tables[POSITIONS] = np.where(solution.converged[:, None], solution.positions, np.nan)
        tables[SWITCHING_CURRENTS] = np.empty((len(state), 0))
        if host.study.controls_act:
            sensors = host.flow.control_rule.switching_currents
            tables[SWITCHING_CURRENTS] = solution.sensors[:, sensors]
        return tables

    def solve(self, host: Host, point: Rows, kw: Floats, *, held: bool) -> tuple[Solution, Tables]:
        solution = host.solve_after(self.points[point], kw, self.state[point], held=held)
        return solution, self._tables(host, solution, self.state[point])

    def moves_pu(self, host: Host, kw: Floats) -> Floats:
        """By bus, how far (points, sites) ``kw`` move its voltages on average. NaN if unknown."""
        feeder, held = host.study.feeder, self.solve(host, np.arange(len(kw)), kw, held=True)[0]
        moves_pu = abs(held.typical("magnitude_pu") - self.at_origin.typical("magnitude_pu"))
        nodes = np.array([feeder.node_index[name] for name in host.flow.nodes])
        is_phase, by_bus = (
            feeder.topology.is_phase[nodes],
            np.full(len(feeder.topology.buses), np.nan),
        )
        means_pu = np.nan_to_num(moves_pu).mean(axis=0)
        np.fmax.at(by_bus, feeder.topology.node_bus[nodes[is_phase]], means_pu[is_phase])
        return by_bus

    def failing_places(self, host: Host, kw: Floats) -> NDArray[np.bool_]:
        """(points, places): where a counted criterion fails at (points, sites) ``kw``."""
        rows, gauges = np.arange(len(kw)), self.gauges
        fails = np.zeros((len(kw), len(gauges.places)), bool)
        by_way = {held: self.solve(host, rows, kw, held=held)[1] for held in (True, False)}
        for gauge, columns, places, allowed in self._checks:
            values = by_way[bool(IS_HELD[gauge.criterion])][gauge.table][:, columns]
            if gauge.worsened_by is None:
                values = abs(values - self.tables[gauge.table][:, columns])
            counts = gauges.criteria.counts[gauge.criterion]
            fails[:, places] = (SIGNS[gauge.criterion] * values > allowed) & counts
        return fails

    def measure(
        self, tables: Tables, rows: Rows, point: Rows, wanted: Any, rises: Tables, probe: Rows
    ) -> NDArray[Any]:
        """At some rows of the tables, each with its point and its probe's row of ``rises``.

        ``wanted`` marks the criteria, for all rows or for each.
        """
        found = np.zeros((len(rows), len(CRITERIA)), MEASURE)
        found["excess"], found["way"], found["worst"], found["place"] = -np.inf, np.inf, -np.inf, -1
        found["way_back"], wanted = np.inf, np.broadcast_to(wanted, found.shape)
        for gauge, columns, places, allowed in self._checks:
            name, k = gauge.table, gauge.criterion
            if len(chosen := np.flatnonzero(wanted[:, k])):
                read = tables[name], self.tables[name], rises[name]
                at = np.column_stack([chosen, rows[chosen], point[chosen], probe[chosen]])
                rule = SIGNS[k], gauge.worsened_by is None, self._noise[name]
                _measure(*read, at, columns, places, allowed, *rule, k, found)
        return found


@kernel
def _measure(
    values: Floats,
    bases: Floats,
    rises: Floats,
    at: Rows,
    columns: Rows,
    places: Rows,
    allowed: Floats,
    sign: float,
    is_step: bool,
    noise: float,
    criterion: int,
    found: Any,
) -> None:
    """Each row of ``at`` has a row of ``found``, and those of the three tables for it."""
    for k in range(len(at)):
        own, base, probed = values[at[k, 1]], bases[at[k, 2]], rises[at[k, 3]]
        edges, best = allowed[at[k, 2] % len(allowed)], found[at[k, 0], criterion]
        excess, way, worst, place = best.excess, best.way, best.worst, best.place
        way_back = best.way_back
        for j in range(len(columns)):
            column = np.uint64(columns[j])
            value, rise = sign * np.float64(own[column]), sign * np.float64(probed[column])
            if is_step:
                value, rise = abs(value - sign * np.float64(base[column])), abs(rise)
            over = value - edges[j]
            if (rise > noise) & (-over < way * rise):
                way = -over / rise
            if (rise < -noise) & (over > way_back * rise):
                way_back = over / rise
            if ((over > 0) & (excess <= 0)) | ((value > worst) & ((over > 0) | (excess <= 0))):
                worst, place = value, places[j]
            excess = max(excess, over)
        best.excess, best.way, best.worst, best.place = excess, way, worst, place
        best.way_back = way_back
