"""A feeder with uncertain inputs and limits."""

import inspect
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cached_property
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from appf_uq.engine.power_flow import PowerFlow
from appf_uq.engine.solution import Solution
from appf_uq.grid.feeder import Feeder
from appf_uq.grid.names import nearest_hint
from appf_uq.samplers import Precision, Sampler
from appf_uq.study import comparison, fitting, hosting, rare_events, starts
from appf_uq.study.assumptions import counted
from appf_uq.study.checks import Baseline, Check
from appf_uq.study.correlation import key_pairs
from appf_uq.study.cross_check import cross_check
from appf_uq.study.files import PathLike, write_bytes
from appf_uq.study.limits import Limits, as_limits
from appf_uq.study.uncertainty import Variation, lay_out

if TYPE_CHECKING:
    import pandas as pd

    from appf_uq.study.result import Result

_SET_BY_STUDY = ("self", "feeder", "vary", "nominal", "start", "outputs")
_MAY_COMPILE = ContextVar("may_compile", default=True)


@contextmanager
def without_compiling() -> Iterator[None]:
    """Solve base cases by Newton's method: slow on a large feeder, but it needs no kernel."""
    token = _MAY_COMPILE.set(False)
    try:
        yield
    finally:
        _MAY_COMPILE.reset(token)


class Study:
    """A feeder, what is uncertain in it, and what counts as a violation. Immutable and picklable.

    ``inputs`` maps keys of your choice to :func:`vary`. ``correlation`` joins keys, as in
    ``{("demand", "sun"): -0.3}``. ``start`` is the state that controls start from, or stay at if
    frozen: ``"mean"``, ``"base"``, ``"peak"``, ``"light"``, or values of inputs and positions of
    controls by name. All other options go to :class:`PowerFlow`.

    A study is a model: ``study(x)`` maps (samples, inputs) to (samples, nodes) magnitudes in pu.
    """

    def __init__(
        self,
        feeder: Feeder,
        inputs: Mapping[str, Variation],
        *,
        limits: Limits | str | Sequence[float] = "ansi-a",
        correlation: Any = None,
        start: Any = "mean",
        **options: Any,
    ) -> None:
        if not isinstance(feeder, Feeder):
            raise ValueError(f"A study needs a feeder from uq.read(...), not {feeder!r}.")
        _check_variations(inputs)
        _check_option_names(options)
        self.feeder = feeder
        self._variations, self._options = dict(inputs), options
        self.limits = as_limits(limits)
        self.correlation = key_pairs(correlation, list(inputs))
        layout = lay_out(feeder, inputs, self.correlation)
        self.inputs = layout.inputs
        """The joint law of the inputs."""
        self.groups = layout.groups
        """Each key's columns of x."""
        self.targets, self.target_input = layout.targets, layout.target_input
        """What each column of the study's power flows sets, and the column of x that it takes."""
        self.start = starts.checked_start(self, start)
        self.nodes: tuple[str, ...] = tuple(self.flow.nodes)
        self.controls: str = self.flow.controls

    def __repr__(self) -> str:
        keys = ", ".join(self.groups)
        return f"<Study of {self.feeder.name}: {counted(len(self.inputs), 'input')} ({keys})>"

    def __getstate__(self) -> dict[str, Any]:
        _ = self.checks  # every copy judges by the same base case
        return {name: v for name, v in vars(self).items() if not isinstance(v, PowerFlow)}

    @property
    def input_names(self) -> tuple[str, ...]:
        """The columns of x."""
        return self.inputs.names

    @property
    def variations(self) -> Mapping[str, Variation]:
        return MappingProxyType(self._variations)

    @property
    def options(self) -> Mapping[str, Any]:
        """The options of PowerFlow that were given."""
        return MappingProxyType(self._options)

    def replace(self, **changes: Any) -> "Study":
        """The same study with other arguments, such as ``controls="frozen"`` or ``feeder=``."""
        arguments: dict[str, Any] = {
            "feeder": self.feeder,
            "inputs": self._variations,
            "limits": self.limits,
            "correlation": self.correlation,
            "start": self.start,
        }
        return Study(**(arguments | self._options | changes))

    def __call__(self, x: ArrayLike) -> NDArray[np.floating[Any]]:
        return self.solve(x).magnitude_pu

    def solve(self, x: ArrayLike) -> Solution:
        """The full solutions at (samples, inputs) values."""
        return self.flow.solve(self.columns(x))

    def columns(self, x: ArrayLike) -> NDArray[np.float64]:
        """What the study's power flows take for these (samples, inputs) values."""
        x = self.checked_inputs(x)
        return x if x.shape[1] == len(self.targets) else x.take(self.target_input, axis=1)

    def checked_inputs(self, x: ArrayLike) -> NDArray[np.float64]:
        """A float array of (samples, inputs). A table with all inputs' names is read by them."""
        table: Any = x
        if hasattr(x, "columns") and set(self.input_names) <= set(table.columns):
            x = table[list(self.input_names)]
        values = np.asarray(x, dtype=float)
        if values.ndim != 2 or values.shape[1] != len(self.inputs):
            raise ValueError(
                f"x has the shape {values.shape}; it needs one row per sample and "
                f"{len(self.inputs)} columns, in the order of study.input_names."
            )
        return values

    def power_flow(self, **options: Any) -> PowerFlow:
        """A new power flow over ``columns``, with the study's options or the given ones."""
        settings = {
            "vary": [target.name for target in self.targets],
            "nominal": self.columns(self.typical_inputs[None])[0],
            **self._options,
            **options,
        }
        if "start" not in settings:
            settings["start"] = self.start_state.positions
        return PowerFlow(self.feeder, **settings)

    @cached_property
    def flow(self) -> PowerFlow:
        """The power flow behind ``study(x)``."""
        return self.power_flow()

    def settle(self, x: ArrayLike) -> Solution:
        """Solve a few points with controls that act from the base case, even in a frozen study."""
        columns = self.columns(x)
        full_size = np.ones((len(columns), len(self.feeder.der)))
        return self._reference_flow.solve(np.hstack([columns, full_size]))

    @cached_property
    def _reference_flow(self) -> PowerFlow:
        sizes = [f"{record.element}:size" for record in self.feeder.der]
        solver = str(self._options.get("solver")).lower()
        compiled = _MAY_COMPILE.get() and solver not in ("newton", "opendss")
        return PowerFlow(
            self.feeder,
            vary=[target.name for target in self.targets] + sizes,
            solver="chord" if compiled else "newton",
            # Read with the currents, all are in double precision, whose kernels a run needs anyway.
            outputs=["loading_pu", "line_to_line_pu", "unbalance_pu"],
            threads=1,
            **{name: self._options[name] for name in ("tol_pu", "watch") if name in self._options},
        )

    @property
    def typical_inputs(self) -> NDArray[np.float64]:
        """Each input's mean, or its median if it has none."""
        x = self.inputs.mean
        for k in np.flatnonzero(~np.isfinite(x)):
            x[k] = self.inputs.marginals[k].ppf(0.5)
        return x

    @cached_property
    def start_state(self) -> starts.StartState:
        return starts.settle(self, self.start)

    @cached_property
    def baseline(self) -> Baseline:
        """The base case without added DER, which tells existing violations from new ones."""
        flow, positions = self._reference_flow, starts.base_positions(self.feeder)
        columns = np.array(flow.base_inputs, ndmin=2)
        columns[:, len(self.targets) :] = 0
        base_case = flow.solve(columns, positions=positions[None])
        if not base_case.converged[0]:
            raise ValueError(f"The base case of {self.feeder.name} fails: {base_case.status[0]}.")
        return Baseline.of(flow, base_case, customers_only=self.limits.customers_only)

    @cached_property
    def checks(self) -> tuple[Check, ...]:
        """Each limit with the places that it applies to."""
        return self.baseline.checks(self.limits)

    @property
    def checked_outputs(self) -> tuple[str, ...]:
        """The attributes of a Solution that the limits need."""
        return tuple(dict.fromkeys(check.output for check in self.checks))

    def run(
        self,
        samples: int | None = None,
        *,
        sampler: str | Sampler = "lhs",
        rng: Any = None,
        precision: Precision | float | None = None,
        checkpoint: PathLike | None = None,
        client: Any = None,
        progress: bool | Callable[[int, int], None] = False,
    ) -> "Result":
        """Solve ``samples`` draws (default 10,000) and summarise them.

        ``sampler`` is ``"lhs"``, ``"srs"``, ``"sobol"``, ``"importance"`` or a sampler object.
        With ``precision``, such as 0.05 of the risk or ``Precision(absolute=0.001)``, the run stops
        once the risk's interval is that close, and ``samples`` (default a million) is its cap.
        ``checkpoint`` names a file that a stopped run resumes from. ``client`` is a Dask client.
        ``progress`` draws a bar, or is called with the samples done and planned.
        """
        from appf_uq.study.running import run

        plan = rare_events.plan_run(self, samples, sampler, rng, precision, checkpoint)
        return run(self, plan, checkpoint=checkpoint, client=client, progress=progress)

    def start_dependence(self, samples: int = 1024, *, rng: Any = None) -> "pd.DataFrame":
        """The risk from each named starting state of the controls, on the same draws."""
        return starts.start_dependence(self, samples, rng)

    def export(self, path: PathLike, x: ArrayLike) -> None:
        """Write a .dss script that OpenDSS solves to the voltages at one sample's inputs."""
        from appf_uq.opendss import export_script

        columns = self.columns(np.reshape(x, (1, -1)))
        solution = self.flow.solve(columns)
        positions = solution.positions[0] if solution.converged[0] else self.start_state.positions
        write_bytes(
            path, export_script(self.feeder, self.flow.vary, columns[0], positions).encode()
        )

    # Each takes the study first, so it is a method, with its own signature and documentation.
    probability = rare_events.probability
    compare = comparison.compare
    fit = fitting.fit
    sensitivity = fitting.sensitivity
    causes = fitting.causes
    cross_check = cross_check
    hosting_capacity = hosting.hosting_capacity


def _check_variations(inputs: Any) -> None:
    example = '{"demand": uq.vary("load.*", stats.norm(1, 0.1))}'
    if not isinstance(inputs, Mapping) or not inputs:
        raise ValueError(f"A study needs at least one input, such as {example}.")
    seen = set()
    for key, variation in inputs.items():
        if not isinstance(key, str) or not key.strip() or not isinstance(variation, Variation):
            raise ValueError(f"The input {key!r} must be a name with a uq.vary(...): {example}.")
        if key.casefold() in seen:
            raise ValueError(f"The input {key!r} is named twice; names ignore letter case.")
        seen.add(key.casefold())


def _check_option_names(options: Mapping[str, Any]) -> None:
    known = [name for name in inspect.signature(PowerFlow).parameters if name not in _SET_BY_STUDY]
    for name in options:
        if name not in known:
            hint = nearest_hint(name, [*known, "limits", "correlation", "start"])
            raise ValueError(f"A study has no option {name!r}.{hint}")
