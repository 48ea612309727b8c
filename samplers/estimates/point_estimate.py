"""Hong's point estimates of moments (Reliability Engineering & System Safety 59, 1998)."""

from dataclasses import dataclass

import numpy as np

from appf_uq.base.arguments import choice
from appf_uq.base.doubts import SamplingWarning
from appf_uq.base.words import listing

from ..laws.inputs import Inputs, require_inputs
from ..models import Model, evaluate_all
from .input_shapes import (
    cumulants_of,
    dependent_parts,
    marginal_shapes,
    shapes,
    supports,
)


@dataclass(frozen=True, eq=False)
class PointEstimate:
    """The moments of each output, from `samples` runs. Their error is unknown."""

    mean: np.ndarray
    std: np.ndarray
    skewness: np.ndarray
    samples: int


def point_estimate(model: Model, inputs: Inputs, *, scheme: str = "2m+1") -> PointEstimate:
    """Moments from two runs for each input that varies, and in ``"2m+1"`` one at the mean."""
    centred = choice("scheme", scheme, ("2m", "2m+1")) == "2m+1"
    axes, (skewness, excess) = _axes(require_inputs(inputs))
    if not len(axes):
        raise ValueError("A point estimate needs at least one input that varies.")
    # Each pair matches its variable's moments up to the third, and with the centre the fourth.
    reach = np.sqrt(excess + 3 - 0.75 * skewness**2 if centred else len(axes) + skewness**2 / 4)
    places = skewness / 2 + np.array([reach, -reach])
    weights = (1 / (2 * reach * np.abs(places))).ravel()
    x = inputs.mean + (places[:, :, None] * axes).reshape(-1, len(inputs))
    if centred:
        x, weights = np.vstack([x, inputs.mean]), np.r_[weights, 1 - weights.sum()]
    _warn_if_outside(inputs, x)
    y = evaluate_all(model, x, "the point estimate")
    origin, y = y[-1], y - y[-1]
    shift = weights @ y
    found = cumulants_of(y - shift, weights)
    # The centre's weight is negative from about four inputs on, and so a variance can be.
    if (negative := found[0] < -((1e-6 * origin) ** 2)).any():
        SamplingWarning.issue(
            f"The point estimate gives {negative.sum():,} of {len(negative):,} outputs a negative "
            "variance, so their standard deviation and skewness are NaN. Sample instead."
        )
    spread = np.where(negative, np.nan, [np.sqrt(found[0].clip(0)), shapes(found)[0]])
    return PointEstimate(origin + shift, spread[0], spread[1], len(x))


def _axes(inputs: Inputs) -> tuple[np.ndarray, np.ndarray]:
    """A row of steps in the inputs for each uncorrelated variable, and those variables' shapes.

    Dependent inputs are rotated as by Morales et al. (2010), and then taken as independent.
    """
    shape, axes = marginal_shapes(inputs), np.eye(len(inputs))
    for columns, correlation, draws in dependent_parts(inputs):
        variances, vectors = np.linalg.eigh(correlation)
        roots, vectors = np.sqrt(variances[variances > 1e-10]), vectors[:, variances > 1e-10]
        axes[np.ix_(columns, columns)] = (vectors * roots) @ vectors.T
        if draws is not None:
            rotated = draws @ ((vectors / roots) @ vectors.T)
            shape[:, columns] = shapes(cumulants_of(rotated, np.full(len(draws), 1 / len(draws))))
    varies = inputs.std > 0
    return (axes * inputs.std)[varies], shape[:, varies]


def _warn_if_outside(inputs: Inputs, x: np.ndarray) -> None:
    (low, high), rounding = supports(inputs), 1e-6 * inputs.std + 1e-12
    outside = (x < low - rounding) | (x > high + rounding)
    if outside.any():
        names = listing([inputs.names[k] for k in np.flatnonzero(outside.any(axis=0))])
        SamplingWarning.issue(
            f"{outside.any(axis=1).sum():,} of {len(x):,} points lie outside the range of {names}. "
            "The model was run there all the same, so the moments hold only if it goes on smoothly."
        )
