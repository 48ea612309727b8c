"""The time of a connection, and of the map of all primary buses beside OpenDSS."""

# The search is the product's own, so this reaches into it to change the solver.
# ruff: noqa: SLF001

import time
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd

import appf_uq as uq
from appf_uq.base.tally import Tally
from appf_uq.bench.hosting import default_study
from appf_uq.bench.measuring import CPU, OPENDSS_DEFAULT_TOLERANCE, feeder_at, print_row
from appf_uq.grid.targets import parse_targets
from appf_uq.opendss.settings import Setting
from appf_uq.opendss.solver import OpenDSSSolver, ReferenceSolution
from appf_uq.questions.added_der.crossings import NO_SOLUTION, capacities, lowest_of
from appf_uq.questions.hosting.map_buses import MapBuses, choose_buses
from appf_uq.questions.hosting.plan import HostingOptions, HostingPlan
from appf_uq.questions.hosting.running import Stages

_MOST_OPENDSS_BUSES = 128
"""The search gives more than these a second power flow."""
_IDLE = 1e-9


def run(
    feeder: str | None = None,
    *,
    bus: str = "",
    kw: float = 2000.0,
    samples: int = 1000,
    run_samples: int = 10_000,
    buses: int = 0,
    opendss_buses: int = 4,
    map_samples: int = 100,
    opendss_tolerance: float = OPENDSS_DEFAULT_TOLERANCE,
) -> None:
    """CPU time on one thread: a PV plant's connection beside a run, and the map beside OpenDSS.

    The plant is at --bus, or else at the farthest primary bus. The map has all primary buses, or
    --buses evenly spread ones. OpenDSS answers the same search at --opendss-buses of those, and is
    charged only for resizing the plant and solving. Reading and compiling are not timed.
    """
    if not 1 <= opendss_buses <= _MOST_OPENDSS_BUSES:
        raise ValueError(f"--opendss-buses must be from 1 to {_MOST_OPENDSS_BUSES}.")
    study = default_study(feeder_at(feeder), threads=1)
    topology, primary = study.feeder.topology, choose_buses(study.feeder, 1).represented
    distance_km = pd.Series(topology.distance_km, topology.buses)
    plant = uq.PV(kw, bus=bus or str(distance_km[list(primary)].idxmax()))
    print(f"{study.feeder.name}: {len(primary):,} primary buses, {kw:,g} kW at {plant.bus}")
    _connection(study, plant, samples, run_samples)
    mapped = _spread(primary, buses or len(primary))
    checked = _spread(mapped, opendss_buses)
    mapped = distance_km.index.intersection(mapped)  # in the feeder's order, as the map goes
    _map(study, list(mapped), checked, map_samples, opendss_tolerance)


def _spread(buses: Sequence[str], most: int) -> list[str]:
    count = min(most, len(buses))
    return [buses[int((k + 0.5) * len(buses) / count)] for k in range(count)]


def _connection(study: uq.Study, plant: uq.PV, samples: int, run_samples: int) -> None:
    study.run(64, rng=0), study.connect(plant, samples=8, rng=0)  # compiles
    run_s = CPU.timed(study.run, run_samples, rng=1)[1]
    remedies, connect_s = CPU.timed(
        lambda: len(study.connect(plant, samples=samples, rng=1).remedies())
    )
    print_row("", "samples", "remedies", "CPU, s", "× the run")
    print_row("run", f"{run_samples:,}", "", f"{run_s:.2f}", "1")
    ratio = f"{connect_s / max(run_s, 1e-9):.3g}"
    print_row("connection", f"{samples:,}", remedies, f"{connect_s:.2f}", ratio)


def _map(
    study: uq.Study, buses: list[str], checked: list[str], samples: int, tolerance: float
) -> None:
    _Map(study, buses[:1], 8)  # compiles
    ours = _Map(study, buses, samples)
    peer = _Map(study.replace(solver="opendss"), checked, samples, tolerance)
    print()
    print_row("map", "buses", "CPU, s", "flows a bus", "s a bus", "× OpenDSS")
    for name, own in (("OpenDSS's solves alone", peer), ("appf-uq", ours)):
        count = len(own.trials)
        each_s = max(own.seconds / count, 1e-9)
        costs = f"{own.seconds:.1f}", f"{own.flows / count:,.0f}", f"{each_s:.3g}"
        print_row(name, f"{count:,}", *costs, f"{peer.seconds / len(checked) / each_s:.3g}")
    print()
    print_row("lowest capacity, kW", "appf-uq", "OpenDSS", "difference", "points", "binds")
    for bus in checked:
        # Where OpenDSS cycles at a jump of a load's law, it would count as a collapse.
        solved = (peer.trials[bus]["cause"] != NO_SOLUTION).all(axis=1)
        found = ours.lowest(bus, solved), peer.lowest(bus, solved)
        our_kw, peer_kw = (row["capacity_kw"] for row in found)
        difference = f"{(our_kw - peer_kw) / max(our_kw, peer_kw, 1e-9):+.1%}"
        binds = " or ".join(dict.fromkeys(str(row.name) for row in found))
        print_row(bus, f"{our_kw:,.1f}", f"{peer_kw:,.1f}", difference, solved.sum(), f"  {binds}")


class _Map:
    """The search behind ``by_bus``. With a ``tolerance``, OpenDSS solves its power flows."""

    def __init__(
        self, study: uq.Study, buses: list[str], samples: int, tolerance: float | None = None
    ) -> None:
        self._plan = HostingPlan(study, HostingOptions(map_buses=False, map_samples=samples, rng=1))
        self._plan.map_buses, self._tolerance = MapBuses(screened=tuple(buses)), tolerance
        self.seconds, self.flows = 0.0, 0
        found = Stages(self._plan, cast(Any, self)).buses()
        self.trials = dict(zip(buses, found, strict=True))

    def lowest(self, bus: str, points: Any) -> pd.Series:
        return lowest_of(capacities(self.trials[bus][points], self._plan.risk, self._plan.gauges))

    def run(self, work: Any, job: Any, tasks: Iterable[Any], *_: Any, **__: Any) -> Tally:
        """In place of a runner's."""
        began, peer = time.process_time(), None
        if self._tolerance is not None:
            flow = job.host(0).flow
            peer = flow._solver._solver = _Peer(flow, self._tolerance)
        tallies = [work(job, task) for task in tasks]
        self.seconds = time.process_time() - began if peer is None else peer.seconds
        self.flows = sum(int(each.stacked(status)[0]) for each in tallies for status in each.sums)
        for later in tallies[1:]:
            tallies[0].add(later)
        return tallies[0]


class _Peer(OpenDSSSolver):
    """OpenDSS at its best: compiled once, with a plant at each bus and warm starts.

    A whole map would set each operating point once for all buses, so that is off the clock.
    """

    def __init__(self, flow: uq.PowerFlow, tolerance: float) -> None:
        targets = parse_targets(flow.feeder, flow.vary)
        super().__init__(
            flow.feeder,
            targets,
            acting=True,
            start=flow.start,
            tolerance=tolerance,
            cold_start=False,
        )
        self.seconds, self._point, self._last_v = 0.0, b"", dict[Any, Any]()

    def solve(
        self, inputs: Any, positions: Any = None, *, from_there: bool = False
    ) -> ReferenceSolution:
        by_point = np.argsort(inputs[:, 0], kind="stable")
        positions = None if positions is None else positions[by_point]
        found = super().solve(inputs[by_point], positions, from_there=from_there)
        return ReferenceSolution(*(rows[by_point.argsort()] for rows in vars(found).values()))

    def _solve(self, settings: list[Setting], row: int, start: list[int]) -> Any:
        settings = [replace(each, values=each.values[[row]]) for each in settings]
        plants = [each for each in settings if each.kind == "pvsystem"]
        loads = [each for each in settings if each.kind != "pvsystem"]
        point, kva = loads[0].values.tobytes(), plants[0].values
        if kva.max() < _IDLE:
            self._point = b""
            return super()._solve(plants + loads, 0, start)
        if point != self._point or self._needs_cold_start:
            idle = [replace(each, values=_IDLE * each.values) for each in plants]
            super()._solve(idle + loads, 0, start)
            self._point, self._without_v = point, self.engine.voltages().copy()
        trial = hash(point), kva.argmax(), self._acts_now
        self.engine.voltages()[:] = self._last_v.pop(trial, self._without_v)
        outcome, seconds = CPU.timed(super()._solve, plants, 0, start)
        self.seconds += seconds
        if not (self._needs_cold_start or self._controls_moved):
            self._last_v[trial] = self.engine.voltages().copy()
        return outcome
