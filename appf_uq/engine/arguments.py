"""Checks of what users pass to a power flow."""

import numbers
import os
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from appf_uq.engine.kernels.lanes import Array
from appf_uq.engine.positions import control_names, position_limits
from appf_uq.grid.feeder import Feeder
from appf_uq.grid.targets import nearest_hint

SMALLEST_TOLERANCE_PU = 1e-9
LARGEST_TOLERANCE_PU = 1e-2
_MAX_THREADS = 1024


def choice(option: str, value: Any, allowed: Iterable[str]) -> str:
    allowed, name = list(allowed), str(value).strip().lower()
    if name not in allowed:
        listed = ", ".join(map(repr, allowed))
        raise ValueError(f"{option}={value!r} is not one of {listed}.{nearest_hint(name, allowed)}")
    return name


def tolerance(tol_pu: Any) -> float:
    if not isinstance(tol_pu, numbers.Real) or not tol_pu <= LARGEST_TOLERANCE_PU:
        raise ValueError(f"tol_pu={tol_pu!r} must be a number of at most {LARGEST_TOLERANCE_PU}.")
    if tol_pu < SMALLEST_TOLERANCE_PU:
        raise ValueError(
            f"tol_pu={tol_pu} is below the floor that round-off allows. "
            f"Use {SMALLEST_TOLERANCE_PU} or more."
        )
    return float(tol_pu)


def whole_number(option: str, value: Any, lowest: int, highest: int) -> int:
    if not isinstance(value, numbers.Integral) or not lowest <= int(value) <= highest:
        raise ValueError(f"{option}={value!r} must be a whole number from {lowest} to {highest}.")
    return int(value)


def thread_count(threads: int | None) -> int:
    if threads is not None:
        return whole_number("threads", threads, 1, _MAX_THREADS)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def node_indices(feeder: Feeder, names: Sequence[str] | None) -> Array:
    if names is None:
        return np.arange(len(feeder.nodes))
    index = {name: k for k, name in enumerate(feeder.nodes)}
    wanted = [str(name).strip().lower() for name in ([names] if isinstance(names, str) else names)]
    for name in wanted:
        if name not in index:
            raise ValueError(
                f"watch: {feeder.name} has no node {name!r}. A node is a bus and a phase, such as "
                f"{feeder.nodes[-1]!r}.{nearest_hint(name, index)}"
            )
    return np.array([index[name] for name in wanted], np.intp)


def input_table(values: Any, columns: int) -> Array:
    """(samples, columns) of floats. A flat list is one sample, or one column if only one varies."""
    if np.iscomplexobj(values):
        raise ValueError("Factors must be real. Vary kW and kvar apart with ':kw' and ':kvar'.")
    table = np.asarray(values, float)
    if table.ndim == 1 and columns and (columns == 1 or len(table) in (0, columns)):
        table = table.reshape(-1, columns)
    if table.ndim != 2 or table.shape[1] != columns:
        raise ValueError(
            f"The factors have shape {table.shape}, but must have shape (samples, {columns}): "
            "one row per sample, and one column for each entry of `vary`."
        )
    return table


def input_blocks(source: Any, columns: int, size: int) -> Iterator[Array]:
    """Copies of at most ``size`` rows, from an array or from an iterable of arrays or rows."""
    block, count = np.empty((size, columns)), 0
    for item in [source] if hasattr(source, "__array__") else source:
        table = input_table(np.atleast_1d(item), columns)
        while len(table):
            taken = min(len(table), size - count)
            block[count : count + taken], table, count = table[:taken], table[taken:], count + taken
            if count == size:
                yield block
                block, count = np.empty((size, columns)), 0
    if count:
        yield block[:count]


def control_positions(option: str, feeder: Feeder, values: Any, shape: tuple[int, ...]) -> Array:
    _, lowest, highest = position_limits(feeder)
    given, shape = np.asarray(values, float), (*shape, len(lowest))
    if given.shape not in (shape, shape[-1:]) or np.any(given != np.rint(given)):
        raise ValueError(
            f"{option} must be whole numbers of shape {shape}, one for each of the power flow's "
            f"control_names, not an array of shape {given.shape}."
        )
    outside = np.argwhere(np.atleast_2d((given < lowest) | (given > highest)))
    if len(outside):
        k = outside[0, 1]
        name = control_names(feeder)[k]
        raise ValueError(f"{option}: {name} has positions from {lowest[k]} to {highest[k]} only.")
    return np.array(np.broadcast_to(given, shape), np.int64, order="C")
