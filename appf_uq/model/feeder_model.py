"""A feeder with uncertain inputs and limits, as a function."""

from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from types import MappingProxyType
from typing import Any, Self, Unpack

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from appf_uq.base.arguments import named_samples, one_sample
from appf_uq.base.doubts import Doubt
from appf_uq.base.files import PathLike, refuse_existing, write_bytes
from appf_uq.base.names import nearest_hint
from appf_uq.base.runner import Runner
from appf_uq.base.words import counted
from appf_uq.engine.power_flow import DEFAULT_TOLERANCE_PU, FlowOptions, PowerFlow
from appf_uq.engine.solution import Solution
from appf_uq.grid.feeder import Feeder
from appf_uq.model import starts
from appf_uq.model.assets import Assets
from appf_uq.model.correlation import key_pairs
from appf_uq.model.criteria import LIMIT_NAMES, Baseline, Criterion, bounds_of
from appf_uq.model.limits import DEFAULT_LIMITS, Limits, as_limits
from appf_uq.model.readings.bad_data import left_out_words
from appf_uq.model.readings.conditioning import conditioned
from appf_uq.model.readings.held_taps import holding, measured_positions
from appf_uq.model.readings.posterior import USE_A_RUN, Posterior
from appf_uq.model.readings.table import readings_of
from appf_uq.model.uptake import Uptake, with_uptakes
from appf_uq.model.variations import Variation, lay_out
from appf_uq.opendss import export_script
from appf_uq.samplers import Inputs
from appf_uq.samplers.laws.copulas import checked_names


class FeederModel:
    """The data and the power flow of a ``Study``, which describes its arguments."""

    runner: Runner | None = None
    """That of the adaptive job for which this is a copy. Every ``Reading`` solves through it."""

    def __init__(
        self,
        feeder: Feeder,
        inputs: Mapping[str, Variation | Uptake],
        *,
        limits: Limits | str | Sequence[float] = DEFAULT_LIMITS,
        correlation: Any = None,
        start: Any = "mean",
        readings: Any = None,
        _held: Mapping[str, int] = MappingProxyType({}),
        **options: Unpack[FlowOptions],
    ) -> None:
        if not isinstance(feeder, Feeder):
            raise ValueError(f"A study needs a feeder from uq.read(...), not {feeder!r}.")
        _check_variations(inputs)
        _check_option_names(options)
        self.feeder = feeder
        self.readings = None if readings is None else readings_of(readings)
        self.held = dict(_held)
        if self.readings is not None and self.readings["time"].nunique() == 1:
            self.held = measured_positions(feeder, self.readings)
        """The positions at which controls were read, and stay."""
        self.unheld = with_uptakes(feeder, inputs)
        self.extended = feeder = holding(self.unheld, self.held)
        """What is solved: the feeder with every DER that an uptake could add."""
        self._variations, self.options = dict(inputs), options
        self._learnt: dict[Any, Any] = {}
        self._for_readings: dict[Any, Any] = {}
        self._given_limits = as_limits(limits)
        self.limits = self._given_limits.on(feeder)
        self.correlation = key_pairs(correlation, list(inputs))
        self.layout = layout = lay_out(feeder, inputs, self.correlation)
        self.input_names, self.typical_inputs = layout.inputs.names, layout.typical_inputs
        """The columns of x, and a typical value of each."""
        self.groups = layout.groups
        """Each key's columns of x."""
        self.targets, self.target_input = layout.targets, layout.target_input
        """What each column of the study's power flows sets, and the column of x that it takes."""
        if not isinstance(start, str | Mapping):
            start = dict(
                zip(self.input_names, self.checked_inputs(one_sample(start))[0], strict=True)
            )
        self.start = starts.checked_start(feeder, layout, start)
        self.nodes: tuple[str, ...] = tuple(self.flow.nodes)
        self.controls: str = self.flow.controls

    def __repr__(self) -> str:
        keys = ", ".join(self.groups)
        return f"<Study of {self.feeder.name}: {counted(len(self.input_names), 'input')} ({keys})>"

    def __getstate__(self) -> dict[str, Any]:
        _ = self.criteria, self.inputs  # every copy has the same base case and the same law
        state = {n: v for n, v in vars(self).items() if not isinstance(v, PowerFlow | Runner)}
        return state | {"_learnt": {}, "_for_readings": {}}

    def under(self, threads: int | None, runner: Runner | None = None) -> Self:
        """A copy for one job. It shares what has been worked out."""
        _, own = (self.criteria, self.inputs), object.__new__(type(self))
        vars(own).update(vars(self), runner=runner)
        own.options = self.options if threads is None else self.options | {"threads": threads}
        return own

    @cached_property
    def inputs(self) -> Inputs:
        """The joint law of the inputs, given the readings if there are any."""
        if self.readings is not None and (count := self.readings["time"].nunique()) > 1:
            raise ValueError(
                f"The readings are of {count:,} times. Take those of one, or get an answer for "
                "each from estimate, which is a method and a command."
            )
        if self.readings is None or not len(metered := self.metered()):
            return self.layout.inputs
        found = conditioned(self, metered, self._for_readings)
        if words := left_out_words(found.readings):
            Doubt.issue(words)
        return found

    def metered(self) -> pd.DataFrame:
        """The readings, but for those of taps."""
        assert self.readings is not None
        return self.readings[self.readings["quantity"] != "tap"]

    def given(self, readings: Any) -> Self:
        """The same study, with inputs that follow their distribution given these readings.

        Parameters
        ----------
        readings : path or table
            With the columns ``place``, ``quantity``, ``value`` and ``std``, all of one time. They
            replace any that the study has.
        """
        readings = readings_of(readings)
        is_one = readings["time"].nunique() == 1
        if is_one and measured_positions(self.feeder, readings) == self.held:
            found = object.__new__(type(self))  # It shares the power flow and the base case.
            vars(found).update(vars(self), readings=readings)
            vars(found).pop("inputs", None)
        else:
            found = self.replace(readings=readings)
            vars(found)["_for_readings"] = self._for_readings
        _ = found.inputs
        return found

    def with_copula(self, what: str, *, nearly: bool = False) -> Self:
        """For what needs marginals and a copula, which readings take away.

        ``nearly`` accepts the nearest ones if they give the voltages the same means and spreads.
        """
        if not isinstance(exact := self.inputs, Posterior):
            return self
        own = self.under(None)
        if exact.is_gaussian or nearly:
            own.inputs = exact.nearest_copula
            if exact.is_gaussian or _are_alike(
                self(exact.pool), own(own.inputs.sample(2048, rng=0))
            ):
                return own
        raise ValueError(
            f"{what} needs inputs that a Gaussian copula describes, and given these readings they "
            f"are not. {USE_A_RUN} Readings of the taps may help."
        )

    @property
    def variations(self) -> Mapping[str, Variation | Uptake]:
        return MappingProxyType(self._variations)

    def replace(self, **changes: Any) -> Self:
        """The same study with other arguments, such as ``controls="frozen"`` or ``feeder=``."""
        arguments: dict[str, Any] = {
            "feeder": self.feeder,
            "inputs": self._variations,
            "limits": self._given_limits,
            "correlation": self.correlation,
            "start": self.start,
        }
        if self.readings is not None:
            arguments["readings"] = self.readings
        return type(self)(**{**arguments, **self.options, **changes})

    def __call__(self, x: ArrayLike) -> NDArray[np.floating[Any]]:
        return self.solve(x).magnitude_pu

    def solve(self, x: ArrayLike) -> Solution:
        """The full solutions at (samples, inputs) values."""
        return self.flow.solve(self.columns(x))

    def columns(self, x: ArrayLike) -> NDArray[np.float64]:
        """What the study's power flows take for these (samples, inputs) values."""
        return self.layout.columns(self.checked_inputs(x))

    @property
    def sized_names(self) -> list[str]:
        """The names of ``columns``, and then of a further factor on each added DER's size."""
        sizes = [f"{record.element}:size" for record in self.extended.der]
        return [target.name for target in self.targets] + sizes

    def sized_columns(self, x: ArrayLike, der_size: float) -> NDArray[np.float64]:
        columns = self.columns(x)
        return np.hstack([columns, np.full((len(columns), len(self.extended.der)), der_size)])

    def checked_inputs(self, x: ArrayLike) -> NDArray[np.float64]:
        return named_samples(x, self.input_names, "study.input_names")

    def power_flow(self, **options: Any) -> PowerFlow:
        """A new power flow over ``columns``, with the study's options or the given ones."""
        settings: dict[str, Any] = {
            "vary": [target.name for target in self.targets],
            "nominal": self.columns(self.typical_inputs[None])[0],
            **self.options,
            **options,
        }
        if "start" not in settings:
            settings["start"] = self.start_state.positions
        # Only flows on the same solver may share what was learnt of it.
        learnt = None if {"solver", "full_solver"} & options.keys() else self._learnt
        return PowerFlow(self.extended, **settings, _learnt=learnt)

    @cached_property
    def flow(self) -> PowerFlow:
        """The power flow behind ``study(x)``."""
        return self.power_flow()

    def _solve_acting(self, x: ArrayLike, der_size: float) -> Solution:
        """Solve a few points with controls that act from the base case, even in a frozen study."""
        return self._reference_flow.solve(self.sized_columns(x, der_size))

    @cached_property
    def _reference_flow(self) -> PowerFlow:
        solver = str(self.options.get("solver")).lower()
        solver = "newton" if solver in ("newton", "opendss") else "chord"
        return PowerFlow(
            self.unheld,
            vary=self.sized_names,
            solver="opendss" if self.feeder.foreign else solver,
            outputs=["loading_pu", "line_to_line_pu", "unbalance_pu"],
            threads=1,
            tol_pu=self.options.get("tol_pu", DEFAULT_TOLERANCE_PU),
            watch=self.options.get("watch"),
        )

    @cached_property
    def start_state(self) -> starts.StartState:
        return self.settled(self.start)

    def settled(self, start: starts.Start, der_size: float = 1) -> starts.StartState:
        solve = partial(self._solve_acting, der_size=der_size)
        state = starts.settle(self.extended, self.layout, start, solve)
        if not self.held:
            return state
        names = self.feeder.control_names
        positions = [self.held.get(n, k) for n, k in zip(names, state.positions, strict=True)]
        return starts.StartState(np.array(positions), f"{state.words}, but for the measured taps")

    @property
    def has_own_solver(self) -> bool:
        return callable(self.options.get("full_solver"))

    def refuse_own_solver(self, what: str) -> None:
        if self.has_own_solver:
            raise ValueError(
                f"Your own full_solver cannot solve {what}, as it takes only the study's inputs. "
                "For the built-in model's answer, use study.replace(full_solver=None)."
            )

    @property
    def controls_act(self) -> bool:
        return self.controls == "acting" and bool(self.feeder.controls)

    @cached_property
    def baseline(self) -> Baseline:
        """The base case without added DER, which tells existing violations from new ones."""
        flow, positions = self._reference_flow, self.feeder.base_positions
        columns = np.array(flow.base_inputs, ndmin=2)
        columns[:, len(self.targets) :] = 0
        base_case = flow.solve(columns, positions=positions[None])
        if not base_case.converged[0]:
            raise ValueError(f"The base case of {self.feeder.name} fails: {base_case.status[0]}.")
        return Baseline.of(flow, base_case, customers_only=self.limits.customers_only)

    @cached_property
    def criteria(self) -> tuple[Criterion, ...]:
        """Each limit with the places that it applies to."""
        return self.baseline.criteria(self.limits, self.feeder)

    def bounds(self, output: str) -> NDArray[np.float64]:
        """The lower and the upper limit of each column of a table of a Solution."""
        return bounds_of(self.criteria, output, len(self.baseline.places[output]))

    @cached_property
    def assets(self) -> Assets:
        return Assets.of(self.feeder, self.criteria)

    @property
    def checked_limits(self) -> tuple[str, ...]:
        """The names of the limits that apply somewhere."""
        return tuple(name for name in LIMIT_NAMES if any(c.name == name for c in self.criteria))

    @property
    def violates_already(self) -> bool:
        """Whether the base case breaks a limit."""
        return any(each.existing.any() for each in self.criteria)

    @property
    def checked_outputs(self) -> tuple[str, ...]:
        """The attributes of a Solution that the limits need."""
        return tuple(dict.fromkeys(each.output for each in self.criteria))

    def export(self, path: PathLike, x: ArrayLike, *, overwrite: bool = False) -> None:
        """Write a .dss script that OpenDSS solves to the voltages at one sample's inputs."""
        refuse_existing(path, overwrite)
        columns = self.columns(one_sample(x))
        solution = self.flow.solve(columns)
        positions = solution.positions[0] if solution.solved[0] else self.start_state.positions
        write_bytes(
            path, export_script(self.extended, self.flow.vary, columns[0], positions).encode()
        )


def _are_alike(exact: NDArray[Any], near: NDArray[Any]) -> bool:
    """Within what the pool's few samples can tell."""
    spread, other = (np.nanstd(each, axis=0) + 1e-5 for each in (exact, near))
    shift = abs(np.nanmean(near, axis=0) - np.nanmean(exact, axis=0))
    return bool(np.all(shift < 0.25 * spread) and np.all(abs(np.log(other / spread)) < 0.2))


def _check_variations(inputs: Any) -> None:
    example = '{"demand": uq.vary("load.*", stats.norm(1, 0.1))}'
    if not isinstance(inputs, Mapping) or not inputs:
        raise ValueError(f"A study needs at least one input, such as {example}.")
    for key, variation in inputs.items():
        if not (isinstance(key, str) and key.strip() and isinstance(variation, Variation | Uptake)):
            raise ValueError(
                f"The input {key!r} must be a name with a uq.vary(...) or uq.uptake: {example}."
            )
    checked_names(inputs)


def _check_option_names(options: Mapping[str, Any]) -> None:
    known = list(FlowOptions.__annotations__)
    for name in options:
        if name not in known:
            hint = nearest_hint(name, [*known, "limits", "correlation", "start"])
            raise ValueError(f"A study has no option {name!r}.{hint}")
