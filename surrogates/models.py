"""Running a user's model, and owning up to the samples where it fails."""

import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from appf_uq.samplers import Inputs

Model = Callable[[np.ndarray], Any]
"""Any callable from ``(n, inputs)`` to ``(n, outputs)``, with NaN rows where it fails."""

Seed = int | np.random.Generator | None

_BLOCK_VALUES = 2**22


class SurrogateWarning(UserWarning):
    """An answer was given, but there is a reason to doubt it."""


def warn(message: str) -> None:
    """Warn from the line of the caller's code that asked."""
    frame, level, package = sys._getframe(1), 2, Path(__file__).parent
    while frame.f_back and Path(frame.f_code.co_filename).parent == package:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, SurrogateWarning, stacklevel=level)


def as_points(names: Sequence[str], values: Any) -> np.ndarray:
    """``values`` as ``(samples, inputs)``. A table whose columns have names is read by them."""
    labels = [label for label in getattr(values, "columns", ()) if isinstance(label, str)]
    if labels:
        values = values[[labels[i] for i in positions(labels, names, "column")]]
    x = np.asarray(values, dtype=float)
    x = x.reshape(-1, 1) if x.ndim < 2 and len(names) == 1 else np.atleast_2d(x)
    if x.ndim != 2 or x.shape[1] != len(names):
        raise ValueError(
            f"x has shape {x.shape}; it must be (samples, {len(names)}), with columns "
            f"{brief(names)}."
        )
    if not np.isfinite(x).all():
        row, column = np.argwhere(~np.isfinite(x))[0]
        raise ValueError(f"Row {row} of x has {names[column]} = {x[row, column]}.")
    return x


def require_inputs(inputs: Any) -> Inputs:
    if not isinstance(inputs, Inputs):
        raise ValueError(f"inputs must be Inputs({{name: distribution}}), not {inputs!r}.")
    return inputs


def as_outputs(values: Any, rows: int) -> np.ndarray:
    """``values`` as a real ``(rows, outputs)`` array."""
    y = np.asarray(values)
    if np.iscomplexobj(y):
        raise ValueError("The outputs are complex. Give magnitudes, or real and imaginary parts.")
    if y.ndim not in (1, 2) or len(y) != rows or not y.size:
        raise ValueError(
            f"The outputs of {rows} samples have shape {y.shape}; they must have one row per "
            f"sample, ({rows}, outputs)."
        )
    return y.reshape(rows, -1).astype(float, copy=False)


def run(model: Model, x: np.ndarray) -> np.ndarray:
    # The copy protects the design from a model that works in place.
    return as_outputs(model(x.copy()), len(x))


def solved(y: np.ndarray) -> np.ndarray:
    """Which rows hold a result."""
    return np.isfinite(y).all(axis=1)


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


class Runner:
    """Runs a model, counting the runs and keeping the inputs of those that fail."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._failed: list[np.ndarray] = []
        self.runs = 0

    def __call__(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The outputs, and which rows hold a result."""
        y = run(self._model, x)
        good = solved(y)
        self.runs += len(x)
        self._failed.append(x[~good])
        return y, good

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


def positions(names: Sequence[str], wanted: str | Sequence[str] | None, what: str) -> list[int]:
    """Where each of ``wanted`` stands in ``names``, ignoring letter case. None means all."""
    if wanted is None:
        return list(range(len(names)))
    known = {name.lower(): i for i, name in enumerate(names)}
    wanted = [wanted] if isinstance(wanted, str) else list(wanted)
    for name in wanted:
        if str(name).lower() not in known:
            raise ValueError(f"There is no {what} {name!r}. The {what}s are {brief(names)}.")
    return [known[name.lower()] for name in wanted]


def brief(names: Sequence[str]) -> str:
    more = f" and {len(names) - 5:,} more" if len(names) > 5 else ""
    return ", ".join(names[:5]) + more


def whole(name: str, value: Any, least: int) -> int:
    """``value`` as an int, refused unless it is a whole number of at least ``least``."""
    number = isinstance(value, int | float | np.integer | np.floating)
    if isinstance(value, bool) or not number or not value >= least or value % 1:
        raise ValueError(f"{name}={value!r}; it must be a whole number of at least {least}.")
    return int(value)


def choice(name: str, value: Any, options: Sequence[str]) -> str:
    key = str(value).lower().replace("_", "-")
    if key not in options:
        raise ValueError(f"{name}={value!r}; it must be one of {', '.join(map(repr, options))}.")
    return key
