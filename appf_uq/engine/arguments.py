"""Checks of what users pass to a power flow."""

import numbers
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from appf_uq.base.arguments import in_order, sample_table
from appf_uq.base.names import nearest_hint
from appf_uq.grid.feeder import Feeder
from appf_uq.jit.lanes import Array

SMALLEST_TOLERANCE_PU = 1e-9
LARGEST_TOLERANCE_PU = 1e-2


def tolerance(tol_pu: Any) -> float:
    if not isinstance(tol_pu, numbers.Real) or not tol_pu <= LARGEST_TOLERANCE_PU:
        raise ValueError(f"tol_pu={tol_pu!r} must be a number of at most {LARGEST_TOLERANCE_PU}.")
    if tol_pu < SMALLEST_TOLERANCE_PU:
        raise ValueError(
            f"tol_pu={tol_pu} is below the floor that round-off allows. "
            f"Use {SMALLEST_TOLERANCE_PU} or more."
        )
    return float(tol_pu)


def node_indices(feeder: Feeder, names: Sequence[str] | None) -> Array:
    if names is None:
        return np.arange(len(feeder.nodes))
    index = feeder.node_index
    wanted = [str(name).strip().lower() for name in ([names] if isinstance(names, str) else names)]
    for name in wanted:
        if name not in index:
            raise ValueError(
                f"watch: {feeder.name} has no node {name!r}. A node is a bus and a phase, such as "
                f"{feeder.nodes[-1]!r}.{nearest_hint(name, index)}"
            )
    return np.array([index[name] for name in wanted], np.intp)


def input_table(values: Any, vary: Sequence[str]) -> Array:
    """(samples, ``vary``) of floats. A flat list is one sample, or a column if only one varies."""
    what, columns = "The table of factors", len(vary)
    values = in_order(what, values, vary, "`vary`")
    if np.iscomplexobj(values):
        raise ValueError("Factors must be real. Vary kW and kvar apart with ':kw' and ':kvar'.")
    table = np.atleast_1d(np.asarray(values, float))
    if table.ndim == 1 and columns and (columns == 1 or len(table) in (0, columns)):
        table = table.reshape(-1, columns)
    return sample_table(what, table, columns, "the entries of `vary`")


def input_blocks(source: Any, vary: Sequence[str], size: int) -> Iterator[Array]:
    """Copies of at most ``size`` rows, from a table or from an iterable of tables or rows."""
    columns = len(vary)
    block, count = np.empty((size, columns)), 0
    for item in [source] if hasattr(source, "__array__") or hasattr(source, "keys") else source:
        table = input_table(item, vary)
        while len(table):
            taken = min(len(table), size - count)
            block[count : count + taken], table, count = table[:taken], table[taken:], count + taken
            if count == size:
                yield block
                block, count = np.empty((size, columns)), 0
    if count:
        yield block[:count]
