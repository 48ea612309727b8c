"""Running a user's model, and owning up to the samples where it fails."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from appf_uq.base.arguments import in_order, sample_table
from appf_uq.base.doubts import Doubt
from appf_uq.base.words import listing
from appf_uq.samplers.models import Model, evaluate, evaluate_all

_BLOCK_VALUES = 2**22


class SurrogateWarning(Doubt):
    """An answer was given, but there is a reason to doubt it."""


class ModelFailureError(ValueError):
    """The model failed on too many samples for an answer."""


warn = SurrogateWarning.issue


def as_points(names: Sequence[str], values: Any) -> np.ndarray:
    """``values`` as ``(samples, inputs)``. A table whose columns have names is read by them."""
    values = in_order("x", values, names, listing(names), others=True)
    x = np.asarray(values, dtype=float)
    x = x.reshape(-1, 1) if x.ndim < 2 and len(names) == 1 else np.atleast_2d(x)
    x = sample_table("x", x, len(names), listing(names))
    if not np.isfinite(x).all():
        row, column = np.argwhere(~np.isfinite(x))[0]
        raise ValueError(f"Row {row} of x has {names[column]} = {x[row, column]}.")
    return x


def row_blocks(rows: int, width: int) -> Iterator[slice]:
    """Slices of ``rows`` rows that each hold a bounded number of values."""
    step = max(64, _BLOCK_VALUES // max(width, 1))
    return (slice(start, min(start + step, rows)) for start in range(0, rows, step))


def report_failures(failed: int, total: int, consequence: str) -> None:
    if failed == total:
        raise ValueError(
            f"The model failed on all {total} samples: each has an output that is not finite. "
            "Narrow the inputs' distributions, or leave out outputs that never have a value."
        )
    if failed:
        warn(f"The model failed on {failed:,} of {total:,} samples. {consequence}")


class CountedModel:
    """Runs a model, counting the runs and keeping the inputs of those that fail."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._failed: list[np.ndarray] = []
        self.runs = 0

    def __call__(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The outputs, and which rows hold a result."""
        y = evaluate(self._model, x)
        good = np.isfinite(y).all(axis=1)
        self.runs += len(x)
        self._failed.append(x[~good])
        return y, good

    def at_all(self, x: np.ndarray, design: str) -> np.ndarray:
        self.runs += len(x)
        self._failed.append(x[:0])
        return evaluate_all(self._model, x, design, "use method='sobol'")

    @property
    def failed(self) -> np.ndarray:
        return np.concatenate(self._failed)


def output_names(outputs: Sequence[str] | None, count: int) -> tuple[str, ...]:
    if outputs is None:
        return tuple(f"y{i}" for i in range(count))
    names = (outputs,) if isinstance(outputs, str) else tuple(map(str, outputs))
    if len(names) != count:
        raise ValueError(f"outputs= has {len(names)} names, but the model has {count} outputs.")
    return names
