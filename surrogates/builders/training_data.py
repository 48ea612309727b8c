"""Blocks of training data."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np

from appf_uq.base.arguments import in_order
from appf_uq.samplers import Inputs
from appf_uq.samplers.laws.inputs import require_inputs
from appf_uq.samplers.models import as_outputs
from appf_uq.samplers.rows import Rows

from ..model_runs import as_points
from ..training import Training


@dataclass(frozen=True, eq=False)
class Samples(Rows):
    x: np.ndarray
    y: np.ndarray
    weights: np.ndarray


def checked_blocks(
    inputs: Inputs, outputs: Sequence[str] | None, blocks: Iterable[Sequence[Any]]
) -> Iterator[Samples]:
    """Without ``outputs``, the first block's names say which column is which in the others."""
    for block in blocks:
        outputs = _labels(block[1]) or None if outputs is None else outputs
        yield checked_block(inputs, outputs, *block)


def _labels(table: Any) -> list[str]:
    return [label for label in getattr(table, "columns", ()) if isinstance(label, str)]


def checked_block(
    inputs: Inputs, outputs: Sequence[str] | None, x: Any, y: Any, weights: Any = None
) -> Samples:
    x = as_points(require_inputs(inputs).names, x)
    if outputs is not None and _labels(y):
        y = in_order("y", y, [outputs] if isinstance(outputs, str) else outputs, "outputs=")
    weights = np.ones(len(x)) if weights is None else np.asarray(weights, dtype=float)
    if weights.shape != (len(x),) or not np.all((weights >= 0) & np.isfinite(weights)):
        raise ValueError(f"weights must be {len(x)} finite numbers, none negative.")
    return Samples(x, as_outputs(y, len(x)).astype(float, copy=False), weights)


def admitted(training: Training, block: Samples, *, fitted: bool = True) -> Samples:
    """A copy of the samples that have a result and a weight. The training notes the failures."""
    if not block.weights.all():
        block = block[block.weights > 0]
    return block[training.admit(block.x, block.y, block.weights, fitted=fitted)]


def take(stream: Iterator[Samples], rows: int) -> tuple[Samples, Iterator[Samples]]:
    """The first ``rows`` samples of a stream as one block, and the rest of the stream."""
    held: list[Samples] = []
    count = 0
    for block in stream:
        held.append(block[: rows - count])
        if count + len(block) >= rows:
            return Samples.join(held), chain([block[rows - count :]], stream)
        count += len(block)
    if not held:
        raise ValueError("There are no blocks to fit.")
    return Samples.join(held), stream
