"""The state that regulators and capacitors start from."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from appf_uq.base.arguments import is_number
from appf_uq.base.names import nearest_hint
from appf_uq.engine.solution import Solution
from appf_uq.grid.feeder import Feeder
from appf_uq.grid.targets import Target
from appf_uq.model.variations import Layout

NAMED_STARTS = {
    "mean": "the state settled at the mean inputs",
    "base": "the base case",
    "peak": "the state settled at high load and low generation",
    "light": "the state settled at low load and high generation",
}
_EXTREME_LEVEL = 0.95

Start = str | Mapping[str, float]


@dataclass(frozen=True, eq=False)
class StartState:
    positions: NDArray[np.int64]
    words: str


def checked_start(feeder: Feeder, layout: Layout, start: Start) -> Start:
    """A name, or values by input name, key or control name in the study's own spelling."""
    if isinstance(start, str):
        if start.strip().lower() not in NAMED_STARTS:
            raise ValueError(
                f"start={start!r} is not one of {', '.join(NAMED_STARTS)}, nor a table of inputs "
                f"or positions.{nearest_hint(start.lower(), NAMED_STARTS)}"
            )
        return start.strip().lower()
    controls = feeder.control_names
    spelling = {name.casefold(): name for name in (*layout.groups, *layout.inputs.names, *controls)}
    values = {}
    for name, value in start.items():
        if (known := spelling.get(str(name).casefold())) is None:
            raise ValueError(
                f"The start names {name!r}, which is neither an input nor a control that can act."
                f"{nearest_hint(str(name).casefold(), spelling)}"
            )
        if not is_number(value):
            raise ValueError(f"The start of {name!r} must be a number, not {value!r}.")
        if known in controls:
            _check_position(feeder.controls[controls.index(known)], float(value))
        values[known] = float(value)
    return values


def _check_position(control: Any, position: float) -> None:
    low, high = control.position_limits
    if not (position.is_integer() and low <= position <= high):
        raise ValueError(
            f"{control.name} cannot start at {position:g}; its positions are the whole numbers "
            f"from {low} to {high}."
        )


def settle(
    feeder: Feeder, layout: Layout, start: Start, solve: Callable[[Any], Solution]
) -> StartState:
    """Let the controls act once, from the base case, at the start's inputs."""
    positions = feeder.base_positions
    if start == "base" or not len(positions):
        return StartState(positions, NAMED_STARTS["base"])
    given = {} if isinstance(start, str) else start
    x = _extreme_inputs(layout, start) if start in ("peak", "light") else layout.typical_inputs
    columns = {**{name: (k,) for k, name in enumerate(layout.inputs.names)}, **layout.groups}
    columns |= {key: (share,) for key, share in layout.shares.items()}
    for name in sorted(given.keys() & columns.keys(), key=lambda name: -len(columns[name])):
        x[list(columns[name])] = given[name]
    solution = solve(x[None])
    if isinstance(start, str):
        words = NAMED_STARTS[start]
    else:
        shown = [f"{name} = {value:g}" for name, value in given.items()]
        words = f"the state for {', '.join(shown[:8])}{', ...' if len(shown) > 8 else ''}"
    if solution.converged[0]:
        positions = np.array(solution.positions[0], dtype=np.int64)
    else:
        words = f"the base case, because {words} does not exist ({solution.status[0]})"
    for k, control in enumerate(feeder.controls):
        positions[k] = given.get(control.name, positions[k])
    return StartState(positions, words)


def _extreme_inputs(layout: Layout, start: Start) -> NDArray[np.float64]:
    x = layout.typical_inputs
    demand = np.zeros(len(x))
    np.add.at(demand, layout.target_input, [demand_sign(target) for target in layout.targets])
    for key in layout.uptakes:  # The share may be extreme, but not that everybody adopts.
        own = list(layout.groups[key])
        demand[own] = 0
        if key in layout.shares:
            demand[own[0]] = demand_sign(layout.targets_of(key)[0])
    ends = {
        law: law.ppf([1 - _EXTREME_LEVEL, _EXTREME_LEVEL]) for law in {*layout.inputs.marginals}
    }
    for k in np.flatnonzero(demand):
        x[k] = ends[layout.inputs.marginals[k]][int((demand[k] > 0) == (start == "peak"))]
    return x


def demand_sign(target: Target) -> int:
    if not target.is_device or target.quantity == "pf":
        return 0
    return 1 if target.element.startswith("load.") else -1
