"""What a model is, and the check of what one returns."""

from collections.abc import Callable
from typing import Any

import numpy as np

Model = Callable[[np.ndarray], Any]
"""Any callable from ``(n, inputs)`` to ``(n, outputs)``, with NaN rows where it fails."""


def as_outputs(values: Any, rows: int) -> np.ndarray:
    """``values`` as a real or boolean ``(rows, outputs)`` array."""
    y = np.asarray(values)
    if np.iscomplexobj(y):
        raise ValueError("The outputs are complex. Give magnitudes, or real and imaginary parts.")
    if y.ndim not in (1, 2) or len(y) != rows or not y.size or y.dtype.kind not in "biufO":
        raise ValueError(
            f"A model must return real numbers of shape ({rows},) or ({rows}, outputs), with one "
            f"row per sample, but the outputs of {rows} samples are {y.dtype} of shape {y.shape}."
        )
    return y.reshape(rows, -1).astype(float if y.dtype == object else y.dtype, copy=False)


def evaluate(model: Model, x: np.ndarray) -> np.ndarray:
    # The copy protects the design from a model that works in place.
    return as_outputs(model(x.copy()), len(x)).astype(float, copy=False)


def evaluate_all(
    model: Model, x: np.ndarray, method: str, remedy: str = "sample instead"
) -> np.ndarray:
    """For a method that cannot do without any of its points."""
    y = evaluate(model, x)
    if failed := np.count_nonzero(~np.isfinite(y).all(axis=1)):
        raise ValueError(
            f"The model failed at {failed:,} of the {len(x):,} points of {method}, which needs "
            f"them all. Narrow the inputs' distributions, or {remedy}."
        )
    return y
