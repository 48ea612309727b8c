"""A feeder over time, with uncertain inputs, as a function from a scenario to its metrics."""

import warnings
import weakref
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from appf_uq.base.arguments import choice, named_samples, one_sample, whole_number
from appf_uq.base.doubts import Doubt
from appf_uq.base.files import PathLike, refuse_existing, write_bytes
from appf_uq.base.runner import on_threads
from appf_uq.base.words import counted
from appf_uq.engine.outputs import RATED_LOADING
from appf_uq.engine.solution import Hunt, Solution
from appf_uq.engine.step_flow import StepFlow, Steps
from appf_uq.grid.feeder import Feeder
from appf_uq.grid.shapes import Array, CircuitShapes
from appf_uq.grid.targets import SET_BY_VALUE, parse_targets
from appf_uq.jit.lanes import lane_count
from appf_uq.model.carried import Carried, sized
from appf_uq.model.feeder_model import FeederModel
from appf_uq.model.uptake import Uptake
from appf_uq.model.variations import Variation, found_targets, vary
from appf_uq.opendss import export_script
from appf_uq.opendss.reading.shapes import read_shapes
from appf_uq.questions.series import remarks
from appf_uq.questions.series.clock import Clock, clock_of
from appf_uq.questions.series.dispatch import Dispatch
from appf_uq.questions.series.ledger import Ledger
from appf_uq.questions.series.links import assign, profile_tables
from appf_uq.questions.series.processes import Pool, Process
from appf_uq.questions.series.rules import as_rules
from appf_uq.questions.series.schedule import Scenarios, Schedule
from appf_uq.questions.series.scoring import METRICS, Judge, Score
from appf_uq.samplers import Inputs, Uniform
from appf_uq.samplers.laws.copulas import checked_names

_WINDOW_BYTES = 16 << 20
_SLICED_WINDOW_BYTES = 96 << 20
_FEWEST_STEPS, _MOST_STEPS = 32, 8192
_ANCHORED_STEPS = 35_136

_circuits: weakref.WeakKeyDictionary[Feeder, dict[str | None, CircuitShapes]]
_circuits = weakref.WeakKeyDictionary()


class SeriesModel:
    """The data and the power flow of a ``TimeSeries``, which describes its arguments."""

    metrics = METRICS

    def __init__(
        self,
        feeder: Feeder,
        inputs: Mapping[str, Variation | Uptake | Process] | None = None,
        *,
        shapes: str | None = "yearly",
        profiles: Any = None,
        steps: int | None = None,
        step_minutes: float | None = None,
        begin: Any = None,
        rules: Any = None,
        without: str | Sequence[str] = (),
        start: Any = "base",
        uncertainty: bool = True,
        _drawn_like: "SeriesModel | None" = None,
        _sizes: Mapping[str, float] | None = None,
        _stored: FeederModel | None = None,
        **options: Any,
    ) -> None:
        if not isinstance(feeder, Feeder):
            raise ValueError(f"A time series needs a feeder from uq.read(...), not {feeder!r}.")
        inputs = _checked_inputs(inputs)
        self.shapes = None if shapes is None else choice("shapes", shapes, ("yearly", "daily"))
        tables = profile_tables(profiles)
        self._arguments: dict[str, Any] = options | {
            "feeder": feeder, "inputs": inputs, "shapes": shapes, "profiles": tables or None,
            "steps": steps, "step_minutes": step_minutes, "begin": begin, "rules": rules,
            "without": without, "start": start, "uncertainty": uncertainty,
        }  # fmt: skip
        self.variations = {
            key: each for key, each in inputs.items() if not isinstance(each, Process)
        }
        self.processes = {key: each for key, each in inputs.items() if isinstance(each, Process)}
        self._carried: Carried | None = None
        if _drawn_like and self.variations:
            self._carried = Carried(_drawn_like.drawn, feeder, _sizes or {})
        variations = self.variations or sized(_sizes or {})
        self.snapshot = _stored or (
            self._carried.model
            if self._carried
            else FeederModel(
                feeder,
                variations or {"none": vary(feeder.sources[0].name, 1.0)},
                start=start,
                **options,
            )
        )
        """The same feeder and limits at one instant."""
        self.drawn: FeederModel = _drawn_like.drawn if _drawn_like else self.snapshot
        """The study that lays out the inputs which are drawn once for each scenario."""
        self.feeder = feeder
        self.extended = self.snapshot.extended
        self.limits = self.snapshot.limits
        self.nodes, self.controls = self.snapshot.nodes, self.snapshot.controls
        self.uncertainty = bool(uncertainty)
        """If False, every input is held at its mean."""
        self._lay_out_inputs()

        known = _circuits.setdefault(self.extended, {})
        circuit = known.get(self.shapes) or known.setdefault(
            self.shapes, read_shapes(self.extended, self.shapes)
        )
        self._seasons = circuit.seasons
        self.assigned = assign(self.extended, tables, strict=_drawn_like is None)
        pools = [each.profiles for each in self.processes.values() if isinstance(each, Pool)]
        courses: Any = {
            link.course
            for link in circuit.links
            if link.course and link.element not in self.assigned
        }
        timed = [*dict.fromkeys(table for _, table, _ in self.assigned.values()), *pools]
        self.clock: Clock = (
            _drawn_like.clock
            if _drawn_like
            else clock_of(courses, timed, steps, step_minutes, begin)
        )
        self.steps, self.step_minutes = self.clock.steps, self.clock.step_s / 60
        patterns = [without] if isinstance(without, str) else without
        absent = found_targets(self.extended, [f"{p.strip().lower()}:size" for p in patterns], True)
        self.absent = tuple(target.element for target in absent)
        self._drawn_targets = self.snapshot.targets if variations else ()
        targets = (*self._drawn_targets, *absent)
        self.schedule = Schedule(
            self.extended,
            self._matched_on(),
            circuit,
            self.assigned,
            targets,
            self.processes,
            self.clock,
            at_means=not uncertainty,
        )
        self.judges_any_step, rules = as_rules(rules, self.limits)
        self.judge = Judge(self.snapshot, rules, self.clock)
        self.rules = tuple(self.judge.of_rules)
        if not (self.rules or self.judges_any_step):
            raise ValueError(
                f"None of these rules applies to any place of {feeder.name}. Choose others."
            )
        doubts = remarks.doubts(self)
        self.notes = (*doubts, *circuit.notes, *remarks.notes(self, rules))
        """What a user should know about how this series is followed."""
        for doubt in doubts * (_drawn_like is None):
            Doubt.issue(doubt)

    def _matched_on(self) -> Feeder:
        """Processes pair best on the first feeder's elements, unless they reach new ones here."""
        first = self.drawn.extended
        known = first.driver_index | first.branch_index
        patterns = [each.patterns for each in self.processes.values()]
        reached = [
            target for own in patterns for target in found_targets(self.extended, own, False)
        ]
        return first if all(target.element in known for target in reached) else self.extended

    def _lay_out_inputs(self) -> None:
        own = self.drawn.inputs if self.variations else None
        seeds = dict.fromkeys(self.processes, Uniform(0, 1))
        self._plain = len(own) if own else 0
        self.inputs: Any = own.extended(seeds) if own else Inputs(seeds) if seeds else None
        """The joint law of the columns of x: those drawn once, then a seed for each process."""
        self.input_names: tuple[str, ...] = self.inputs.names if self.inputs else ()
        self.groups = dict(self.drawn.groups if own else {})
        self.groups |= {key: (self._plain + k,) for k, key in enumerate(seeds)}
        self.typical_inputs = self._means = np.append(
            self.drawn.typical_inputs[: self._plain], [0.5] * len(seeds)
        )
        if not self.uncertainty:
            self.inputs, self.input_names, self.groups = None, (), {}
            self.typical_inputs = np.zeros(0)

    def __repr__(self) -> str:
        keys = f" ({', '.join(self.groups)})" * bool(self.groups)
        inputs = counted(len(self.input_names), "input")
        return f"<TimeSeries of {self.feeder.name}: {self.clock}, {inputs}{keys}>"

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "flow"}

    def replace(self, **changes: Any) -> Self:
        """The same series with other arguments, such as ``controls="frozen"`` or ``steps=168``."""
        return type(self)(**self._arguments | changes)

    @property
    def own_arguments(self) -> dict[str, Any]:
        """Those that the snapshot does not hold, with what each default stood for."""
        given = {name: self._arguments[name] for name in ("inputs", "profiles", "without")}
        return given | {
            "shapes": self.shapes,
            "steps": self.steps,
            "step_minutes": self.step_minutes,
            "begin": self._arguments["begin"] and str(self._arguments["begin"]),
            "rules": ["limits"] * self.judges_any_step + list(self.rules),
            "uncertainty": self.uncertainty,
        }

    @classmethod
    def around(cls, snapshot: FeederModel, own_arguments: dict[str, Any]) -> Self:
        """A stored series. It has said its doubts when it was first made."""
        shared = {name: getattr(snapshot, name) for name in ("limits", "correlation", "start")}
        with warnings.catch_warnings(action="ignore", category=Doubt):
            return cls(
                snapshot.feeder, **own_arguments, **shared, **snapshot.options, _stored=snapshot
            )

    @property
    def threads(self) -> int:
        return self.snapshot.flow.threads

    @cached_property
    def nominal(self) -> Array:
        """The power flow's columns at their mean over time."""
        schedule, total, count = self.schedule, 0.0, min(self.steps, _ANCHORED_STEPS)
        typical = self.begin(self.typical_inputs[None])
        while typical.step < count:
            table = typical.advance(min(_MOST_STEPS // 8, count - typical.step))[0]
            total = total + np.nan_to_num(table).sum(axis=0)
        by_value = [
            t.quantity in SET_BY_VALUE for t in parse_targets(schedule.feeder, schedule.vary)
        ]
        nominal = np.where(by_value, table[-1], total / count)
        for name in (name for fleet in schedule.fleets for name in fleet.members):
            nominal[[schedule.vary.index(f"{name}:{part}") for part in ("kw", "kvar")]] = 0.0
        return nominal

    @cached_property
    def flow(self) -> StepFlow:
        """Anchored at the mean over time, with the taps that go with it."""
        schedule, nominal = self.schedule, self.nominal
        options: Any = self.snapshot.options | {"threads": 1, "tol_pu": self.snapshot.flow.tol_pu}
        options |= {
            "vary": schedule.vary,
            "nominal": nominal,
            "start": self.snapshot.start_state.positions,
        }
        if self.snapshot.controls_act:
            settled = StepFlow(schedule.feeder, **options)
            found = settled.follow(
                nominal[None, None], settled.state_at(settled.start)[None], set()
            )
            options["start"] = found.before[0, -1, 0]
        return StepFlow(schedule.feeder, **options)

    def checked_inputs(self, x: ArrayLike) -> Array:
        return named_samples(x, self.input_names, "series.input_names")

    def _one(self, x: ArrayLike | None) -> Array:
        row = self.checked_inputs(one_sample(self.typical_inputs if x is None else x))
        if len(row) != 1:
            raise ValueError(
                f"x must be one scenario, but has {len(row):,} rows. Pass one of them."
            )
        return row

    def begin(self, x: Array, ledger: Ledger | None = None) -> Scenarios:
        if not self.uncertainty:
            x = np.tile(self._means, (len(x), 1))
        drawn = x[:, : self._plain]
        if self._carried:
            drawn = self._carried.inputs(drawn)
        elif not self.variations:  # There may be sizes, which do not vary.
            drawn = np.tile(self.snapshot.typical_inputs, (len(x), 1))
        drawn = self.snapshot.columns(drawn)[:, : len(self._drawn_targets)]
        drawn = np.hstack([drawn, np.zeros((len(x), len(self.absent)))])
        return self.schedule.begin(drawn, x[:, self._plain :], ledger)

    def windows(
        self,
        x: Array,
        outputs: Iterable[str],
        first: int = 0,
        end: int | None = None,
        state: Array | None = None,
        ledger: Ledger | None = None,
    ) -> Iterator[tuple[Array, Steps]]:
        """The columns and solutions of these scenarios. A later ``first`` needs its ``state``."""
        flow, scenarios, end = self.flow, self.begin(x, ledger), self.steps if end is None else end
        dispatch = Dispatch(self.schedule.fleets, self.schedule.stores, flow, self.clock, len(x))
        wanted, outputs = first, {*outputs, *dispatch.outputs}
        if self.schedule.fleets and first:  # Only the steps before tell the batteries' charge.
            first, state = 0, None
        if state is None:
            state = np.tile(flow.state_at(self.snapshot.start_state.positions), (len(x), 1, 1))
        budget = _WINDOW_BYTES if len(x) % lane_count(np.float32) == 0 else _SLICED_WINDOW_BYTES
        length = int(
            np.clip(budget // (len(x) * flow.row_bytes(outputs)), _FEWEST_STEPS, _MOST_STEPS)
        )
        scenarios.skip_to(first)
        while (first := scenarios.step) < end:
            columns = scenarios.advance(min(length, (wanted if first < wanted else end) - first))
            follow = partial(flow.follow, state=state, outputs=outputs, first=first)
            steps = dispatch.settle(columns, first, follow, ledger)
            state = steps.before[:, -1]
            if first >= wanted:
                own = np.tile(first + np.arange(columns.shape[1]), len(x))
                yield columns, replace(steps, solution=self.in_season(steps.solution, own))

    def in_season(self, solution: Solution, steps: Array) -> Solution:
        """With each loading over the rating of its season. ``steps`` has the step of each row."""
        if (seasons := self._seasons) is None:
            return solution
        places = {name: k for k, name in enumerate(self.flow.branches)}
        present = [k for k, name in enumerate(seasons.branches) if name in places]
        columns = [places[seasons.branches[k]] for k in present]
        return _rerated(solution, columns, seasons.at(self.clock.hour_of_year(steps))[:, present])

    def stream(self, x: ArrayLike | None = None) -> Iterator[Solution]:
        """One scenario's solutions in the order of time: that of ``x``, or of the mean inputs."""
        return (steps.solution for _, steps in self.windows(self._one(x), ()))

    def __call__(self, x: ArrayLike) -> Array:
        """(scenarios, ``metrics``) at (scenarios, inputs) values."""
        x = self.checked_inputs(x)
        parts, _ = [x[own.start : own.stop] for own in tasks_of(len(x))], self.flow
        found = np.vstack(
            [np.zeros((0, len(METRICS))), *on_threads(self._metrics, parts, self.threads)]
        )
        if failing := int(np.sum(found[:, -1] > 0)):
            Doubt.issue(
                f"{failing:,} of {counted(len(x), 'scenario')} have steps without a solution, "
                "which count as hours in violation. Energies and extremes are those of the others."
            )
        return found

    def _metrics(self, x: Array) -> Array:
        score = Score(self.judge, len(x), len(self.feeder.controls))
        for _, steps in self.windows(x, self.judge.outputs):
            score.add(steps)
        return score.rows()["metrics"]

    def export(
        self, path: PathLike, step: int, x: ArrayLike | None = None, *, overwrite: bool = False
    ) -> None:
        """Write a .dss script that OpenDSS solves to the voltages at one step, counted from 0."""
        refuse_existing(path, overwrite)
        step = whole_number("step", step, 0, self.steps - 1)
        for columns, steps in self.windows(self._one(x), (), end=step + 1):
            last = columns[0, -1], steps.before[0, -1, 0]
        write_bytes(path, export_script(self.schedule.feeder, self.schedule.vary, *last).encode())


def _rerated(solution: Solution, branches: list[int], factors: Array) -> Solution:
    """With the loadings of these branches multiplied by (rows, branches) factors."""

    def compute(name: str) -> Array:
        values = solution.output(name)
        if name in ("loading_pu", RATED_LOADING):
            values = values.copy()
            values[:, branches] *= factors
        return values

    def follow(rows: Array) -> Hunt:
        hunt = solution.hunt
        assert hunt
        owners = np.repeat(rows, np.diff(hunt.first, append=len(hunt.states)))
        return hunt._replace(states=_rerated(hunt.states, branches, factors[owners]))

    return replace(solution, _compute=compute, _follow=follow, _computed={})


def tasks_of(scenarios: int) -> Iterator[range]:
    """Not by the machine, so that any can resume. More scenarios at once keep the lanes fuller."""
    size = 8 if scenarios <= 16 else 16 if scenarios < 96 else 32
    return (range(k, min(k + size, scenarios)) for k in range(0, scenarios, size))


def _checked_inputs(inputs: Any) -> dict[str, Any]:
    example = '{"growth": uq.vary("load.*", stats.norm(1, 0.1))}'
    if inputs is not None and not isinstance(inputs, Mapping):
        raise ValueError(f"Give the inputs of a time series as {example}, or leave them out.")
    for key, each in (inputs or {}).items():
        if not (
            isinstance(key, str) and key.strip() and isinstance(each, Variation | Uptake | Process)
        ):
            raise ValueError(
                f"The input {key!r} must be a name with uq.vary, uq.uptake, uq.noise, "
                f"uq.resample_days, uq.pool or uq.charging: {example}."
            )
    if inputs:
        checked_names(inputs)
    return dict(inputs or {})
