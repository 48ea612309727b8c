"""Root-mean-square errors and convergence rates of repeated runs, with 95% intervals."""

import numpy as np
from scipy import special

from ..estimates.intervals import NORMAL_QUANTILE


def _freedom(squares: np.ndarray) -> np.ndarray:
    """Satterthwaite's degrees of freedom. Few repeats understate long tails, so they are capped
    at those of normal errors, unless every repeat gives the same."""
    repeats, mean, spread = len(squares), squares.mean(axis=0), squares.var(axis=0, ddof=1)
    with np.errstate(divide="ignore", invalid="ignore"):
        freedom = np.minimum(2 * repeats * mean**2 / spread, repeats)
    return np.where(spread > 1e-18 * mean**2, freedom, 1e18)


def rms_interval(errors: np.ndarray) -> np.ndarray:
    """The value, and its low and high end, from errors with the repeat as their first axis."""
    rms, freedom = np.sqrt(np.mean(errors**2, axis=0)), _freedom(errors**2)
    ends = [rms * np.sqrt(freedom / special.chdtri(freedom, tail)) for tail in (0.025, 0.975)]
    return np.array([rms, *ends])


def rate_interval(runs: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """The r in error ~ runs**-r, and its ends, from errors of shape (repeats, sizes)."""
    used = np.mean(errors**2, axis=0) > 0
    if len(np.unique(runs[used])) < 2:
        return np.full(3, np.nan)
    squares, x = errors[:, used] ** 2, np.log(runs[used]) - np.log(runs[used]).mean()
    weights = -x / (x @ x) / 2
    rate = weights @ np.log(squares.mean(axis=0))
    margin = NORMAL_QUANTILE * np.sqrt(weights**2 @ special.polygamma(1, _freedom(squares) / 2))
    return np.array([rate, rate - margin, rate + margin])
