"""The state that regulators and capacitors start from, and how much the risk depends on it."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from appf_uq.grid.feeder import Feeder
from appf_uq.grid.names import nearest_hint
from appf_uq.grid.targets import Target
from appf_uq.samplers import LatinHypercube, probability_interval
from appf_uq.study.checks import in_double, violated

if TYPE_CHECKING:
    import pandas as pd

    from appf_uq.study.study import Study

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


def base_positions(feeder: Feeder) -> NDArray[np.int64]:
    return np.array([each.base_position for each in controls_of(feeder)], dtype=np.int64)


def controls_of(feeder: Feeder) -> tuple[Any, ...]:
    """In the order of a power flow's positions."""
    return (*feeder.regulators, *feeder.capacitors)


def checked_start(study: "Study", start: Any) -> Start:
    """A name, or values by input name, key or control name in the study's own spelling."""
    if isinstance(start, str):
        if start.strip().lower() not in NAMED_STARTS:
            raise ValueError(
                f"start={start!r} is not one of {', '.join(NAMED_STARTS)}, nor a table of inputs "
                f"or positions.{nearest_hint(start.lower(), NAMED_STARTS)}"
            )
        return start.strip().lower()
    if not isinstance(start, Mapping):
        start = dict(zip(study.input_names, study.checked_inputs([start])[0], strict=True))
    controls = [control.name for control in controls_of(study.feeder)]
    spelling = {name.casefold(): name for name in (*study.groups, *study.input_names, *controls)}
    values = {}
    for name, value in start.items():
        if (known := spelling.get(str(name).casefold())) is None:
            raise ValueError(
                f"The start names {name!r}, which is neither an input nor a control that can act."
                f"{nearest_hint(str(name).casefold(), spelling)}"
            )
        if not isinstance(value, Real) or not np.isfinite(float(value)):
            raise ValueError(f"The start of {name!r} must be a number, not {value!r}.")
        if known in controls:
            _check_position(controls_of(study.feeder)[controls.index(known)], float(value))
        values[known] = float(value)
    return values


def _check_position(control: Any, position: float) -> None:
    if hasattr(control, "ratio_step"):
        low, high = (
            control.base_position + round((ratio - control.base_ratio) / control.ratio_step)
            for ratio in (control.min_ratio, control.max_ratio)
        )
    else:
        low, high = 0, len(control.admittance_s) - 1
    if not (position.is_integer() and low <= position <= high):
        raise ValueError(
            f"{control.name} cannot start at {position:g}; its positions are the whole numbers "
            f"from {low} to {high}."
        )


def settle(study: "Study", start: Start) -> StartState:
    """Let the controls act once, from the base case, at the start's inputs."""
    positions = base_positions(study.feeder)
    if start == "base" or not len(positions):
        return StartState(positions, NAMED_STARTS["base"])
    given = {} if isinstance(start, str) else start
    x = _extreme_inputs(study, start) if start in ("peak", "light") else study.typical_inputs
    columns = {**{name: (k,) for k, name in enumerate(study.input_names)}, **study.groups}
    for name in sorted(given.keys() & columns.keys(), key=lambda name: -len(columns[name])):
        x[list(columns[name])] = given[name]
    solution = study.settle(x[None])
    if isinstance(start, str):
        words = NAMED_STARTS[start]
    else:
        shown = [f"{name} = {value:g}" for name, value in given.items()]
        words = f"the state for {', '.join(shown[:8])}{', ...' if len(shown) > 8 else ''}"
    if solution.converged[0]:
        positions = np.array(solution.positions[0], dtype=np.int64)
    else:
        words = f"the base case, because {words} does not exist ({solution.status[0]})"
    for k, control in enumerate(controls_of(study.feeder)):
        positions[k] = given.get(control.name, positions[k])
    return StartState(positions, words)


def _extreme_inputs(study: "Study", start: Start) -> NDArray[np.float64]:
    x = study.typical_inputs
    demand = np.zeros(len(x))
    np.add.at(demand, study.target_input, [_demand_sign(target) for target in study.targets])
    ends = {law: law.ppf([1 - _EXTREME_LEVEL, _EXTREME_LEVEL]) for law in {*study.inputs.marginals}}
    for k in np.flatnonzero(demand):
        x[k] = ends[study.inputs.marginals[k]][int((demand[k] > 0) == (start == "peak"))]
    return x


def _demand_sign(target: Target) -> int:
    if target.is_source or target.quantity == "pf":
        return 0
    return 1 if target.element.startswith("load.") else -1


def start_dependence(study: "Study", samples: int, rng: Any) -> "pd.DataFrame":
    import pandas as pd

    states = {name: settle(study, name) for name in NAMED_STARTS}
    if not isinstance(study.start, str):
        states = {"given": study.start_state} | states
    design = LatinHypercube().design(study.inputs, samples, rng=rng)
    rows: dict[bytes, list[float]] = {}
    for state in states.values():
        if state.positions.tobytes() not in rows:
            rows[state.positions.tobytes()] = _risks_from(study, state, design)
    columns = ["probability", "ci_low", "ci_high"]
    return pd.DataFrame(
        [rows[state.positions.tobytes()] for state in states.values()],
        index=pd.Index(list(states), name="start"),
        columns=columns + [f"new_or_worsened_{name}" for name in columns],
    )


def _risks_from(study: "Study", state: StartState, design: Any) -> list[float]:
    flow = study.power_flow(start=state.positions, outputs=in_double(study.checked_outputs))
    tallies = np.zeros((design.replicates, 4))
    for first in range(0, design.size, flow.block_size):
        draws = design.draws(first, first + flow.block_size)
        solution = flow.solve(study.columns(draws.x))
        hits = [violated(study.checks, solution, k).any(axis=1) for k in ("any", "new_or_worsened")]
        flags = np.column_stack([*hits, ~solution.converged, np.ones(len(draws))])
        np.add.at(tallies, draws.replicate, flags)
    risk = probability_interval(tallies[:, :2], tallies[:, 3], failed=tallies[:, 2])
    return np.array([risk.value, risk.ci_low, risk.ci_high]).T.ravel().tolist()
