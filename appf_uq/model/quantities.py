"""Models of anything that can be read from a study's solutions."""

from collections import Counter
from collections.abc import Callable, Iterable
from functools import cached_property
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from appf_uq.base.names import nearest_hint, positions
from appf_uq.base.storage import Arrays
from appf_uq.engine.power_flow import PowerFlow
from appf_uq.engine.solution import Solution
from appf_uq.model.criteria import worst_state
from appf_uq.model.feeder_model import FeederModel
from appf_uq.model.limits import Limits

_UNITS = {"loss_kw": "kW", "head_kw": "kW", "head_kvar": "kvar", "curtailed_kw": "kW"}
TOTALS = tuple(_UNITS)
_UNJUDGED = {
    "angle_deg": ("magnitude_pu", "Angle", "°"),
    "flow_kw": ("loading_pu", "Active power", "kW"),
    "flow_kvar": ("loading_pu", "Reactive power", "kvar"),
}
"""Further tables of a Solution: one with the same places, what they hold, and its unit."""
_WORDS = {
    "magnitude_pu": "Voltage",
    "line_to_line_pu": "Voltage",
    "loading_pu": "Loading",
    "unbalance_pu": "Unbalance",
}
_EXTREMES = {"lowest": "undervoltage", "highest": "overvoltage"}

Read = Callable[[Solution], Any]
Output = str | Read | Iterable[str | Read] | None
_MAGNITUDES: Read = attrgetter("magnitude_pu")


class Reading:
    """The model ``read(solve(x))``, on a power flow with these options. A copy makes its own."""

    def __init__(self, study: FeederModel, read: Read = _MAGNITUDES, **options: Any) -> None:
        self.study, self.read, self._options = study, read, options

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "flow"}

    @cached_property
    def flow(self) -> PowerFlow:
        return self.study.power_flow(**self._options)

    def with_options(self, **options: Any) -> "Reading":
        return Reading(self.study, self.read, **self._options | options)

    def __call__(self, x: NDArray[np.float64]) -> Any:
        return self.read(self.solve(x))

    def solve(self, x: NDArray[np.float64], positions: Any = None) -> Solution:
        columns, runner = self.study.columns(x), self.study.runner
        if runner and runner.keeps_rows and len(x):
            if positions is not None:
                positions = np.broadcast_to(positions, (len(x), len(self.flow.control_names)))
            rows = runner.rows(Reading._rows, self, columns, positions)
            return self.flow.solution_of(rows, columns, positions)
        solution = self.flow.solve_block(columns, positions=positions)
        if runner:
            runner.skip(len(x))
        return solution

    def _rows(self, columns: NDArray[np.float64], positions: Any) -> Arrays:
        return self.flow.solve_rows(columns, positions)


class Quantity(NamedTuple):
    """One number for each sample."""

    label: str
    read: Read
    outputs: tuple[str, ...] = ()
    """The attributes of a Solution that are known to be read."""
    low_is_bad: bool = False
    limits: Any = (-np.inf, np.inf)
    """As in `Outputs`."""


def quantity(study: FeederModel, output: Any, tables: tuple[str, ...] = ()) -> Quantity:
    """From a name, or a user's function of a Solution. A refusal offers the ``tables`` too."""
    if callable(output):
        label = getattr(output, "__name__", "output").replace("<lambda>", "output")
        return Quantity(
            label, lambda s: np.where(s.converged[:, None], user_values(output, s), np.nan)
        )
    name = str(output).strip().lower()
    if name in TOTALS:
        return Quantity(name, lambda solution: getattr(solution, name), (name,))
    table, _, place = name.partition(":")
    if table in _UNJUDGED and place:
        like, words, unit = _UNJUDGED[table]
        (at,) = positions(study.baseline.places[like], [place], "place")
        return Quantity(f"{words} at {place}, {unit}", lambda s: getattr(s, table)[:, at], (table,))
    if name in study.nodes:
        column = study.nodes.index(name)
        band = study.bounds("magnitude_pu")[:, column]
        return Quantity(
            f"Voltage at {name}, pu", lambda s: s.magnitude_pu[:, column], (), True, band
        )
    if name in (branches := study.baseline.places["loading_pu"]):
        branch = branches.index(name)
        return Quantity(
            f"Loading of {name}, pu",
            lambda s: s.loading_pu[:, branch],
            ("loading_pu",),
            limits=study.bounds("loading_pu")[:, branch],
        )
    if name not in _EXTREMES:
        hint = nearest_hint(name, [*_EXTREMES, *TOTALS, *tables, *study.nodes])
        known = ", ".join([*_EXTREMES, *TOTALS, *tables])
        raise ValueError(f"The output {output!r} is not a node or one of {known}.{hint}")
    criteria = [
        each
        for each in study.baseline.criteria(Limits(), study.feeder)
        if each.name == _EXTREMES[name]
    ]
    if not criteria:
        raise ValueError(f"The study watches no phase node, so it has no {name} voltage.")
    return Quantity(
        f"{name.capitalize()} voltage, pu",
        lambda solution: criteria[0].sign * np.max([c.worst(solution) for c in criteria], axis=0),
        tuple(each.output for each in criteria),
        name == "lowest",
        (1.0, np.inf) if name == "lowest" else (-np.inf, 1.0),
    )


class Outputs(NamedTuple):
    """Named numbers for each sample."""

    names: tuple[str, ...]
    unit: str
    read: Read
    needed: tuple[str, ...]
    """The attributes of a Solution that are known to be read."""
    judged: NDArray[np.bool_] | None = None
    limits: NDArray[np.float64] | None = None
    """Lower and upper, as two rows. They say which of a hunting sample's states is the worst."""
    quantity: str = ""


class OverStates(Reading):
    """A sample whose controls hunt has one value for all its states, and so is no failure."""

    def __init__(self, study: FeederModel, chosen: Outputs, **options: Any) -> None:
        super().__init__(study, chosen.read, **options)
        self._limits = chosen.limits

    def __call__(self, x: np.ndarray) -> np.ndarray:
        y = self.read(solution := self.solve(x))
        if hunt := solution.hunt:
            y = y.copy()
            y[hunt.rows] = over_states(self.read(hunt.states), hunt.first, self._limits)
        return y


def over_states(values: NDArray[Any], first: NDArray[np.intp], limits: Any = None) -> NDArray[Any]:
    """One row for the states from each of ``first`` to the next, as a run takes it.

    That is the value furthest past ``limits``, or the mean in a column that has none.
    """
    if len(first) == len(values):
        return values
    counts = np.diff(first, append=len(values))
    found, hunts = values[first], counts > 1
    states, counts = values[np.repeat(hunts, counts)], counts[hunts]
    first = np.cumsum(counts) - counts
    joined = np.add.reduceat(states, first) / counts[:, None]
    if limits is not None:
        low, high = np.minimum.reduceat(states, first), np.maximum.reduceat(states, first)
        joined = worst_state(low, high, joined, limits)
    found[hunts] = joined
    return found


def outputs_of(study: FeederModel, output: Output) -> Outputs:
    """From the name of a table of a Solution, from what `quantity` takes, or a list of that."""
    table = "magnitude_pu" if output is None else str(output).strip().lower()
    if table in study.baseline.places:
        places, judged = study.baseline.places[table], study.baseline.judged[table]
        return Outputs(
            places, "pu", attrgetter(table), (table,), judged, study.bounds(table), _WORDS[table]
        )
    if table in _UNJUDGED:
        like, words, unit = _UNJUDGED[table]
        return Outputs(
            study.baseline.places[like], unit, attrgetter(table), (table,), quantity=words
        )
    given = (
        list(output) if isinstance(output, Iterable) and not isinstance(output, str) else [output]
    )
    if not given:
        raise ValueError("output= is empty. Name a node or a total, or leave it out for all nodes.")
    parts = [quantity(study, each, (*study.baseline.places, *_UNJUDGED)) for each in given]
    typical, names, units = study.solve(study.typical_inputs[None]), list[str](), set()
    limits: list[Any] = []
    for each, part in zip(given, parts, strict=True):
        name = part.label if callable(each) else str(each).strip().lower()
        count = np.size(part.read(typical))
        names += [name] if count == 1 else [f"{name}[{k}]" for k in range(count)]
        limits += [part.limits] * count
        unit = _UNJUDGED[part.outputs[0]][2] if _UNJUDGED.keys() & part.outputs else "pu"
        units.add("" if callable(each) else _UNITS.get(name, unit))
    repeated = Counter(names)
    return Outputs(
        tuple(f"{name}[{k}]" if repeated[name] > 1 else name for k, name in enumerate(names)),
        units.pop() if len(units) == 1 else "",
        lambda solution: np.column_stack([part.read(solution) for part in parts]),
        tuple(dict.fromkeys(name for part in parts for name in part.outputs)),
        limits=np.array(limits).T,
    )


def user_values(function: Callable[[Solution], Any], solution: Solution) -> NDArray[Any]:
    """What a user's function makes of a solution, as (samples, outputs)."""
    advice = (
        "It takes a Solution and returns one row per sample, as in lambda s: s.magnitude_pu[:, 0]"
    )
    try:
        with np.errstate(invalid="ignore"):
            values = np.asarray(function(solution))
    except (AttributeError, TypeError) as error:
        raise ValueError(f"The function failed: {error}. {advice}.") from error
    if values.ndim not in (1, 2) or len(values) != len(solution) or values.dtype.kind not in "biuf":
        raise ValueError(
            f"The function returned {values.dtype} of shape {values.shape} for {len(solution)} "
            f"samples. {advice}."
        )
    return values.reshape(len(solution), -1)
