"""The most likely failing scenario: the failing point nearest to the origin."""

import numpy as np

from .limit_margins import Margins, worst_limit

SCENARIO_RUNS = 56
_MOST_CANDIDATES = 12
_LINES = 4


def nearest_failure(
    margins: Margins, candidates: np.ndarray
) -> tuple[np.ndarray, int] | tuple[None, None]:
    """The input values and the broken limit, by bisection towards failing latent `candidates`."""
    latent = np.vstack([np.zeros(candidates.shape[1]), candidates[: _MOST_CANDIDATES - 1]])
    found = margins.at(latent)
    failing = np.flatnonzero(margins.broken(found))
    if not failing.size:
        return None, None
    rows = failing[np.argsort(np.linalg.norm(latent[failing], axis=1))[:_LINES]]
    latent, found = latent[rows], found[rows]
    safe = np.zeros_like(latent)
    for _ in range((SCENARIO_RUNS - _MOST_CANDIDATES) // _LINES if rows[0] else 0):
        middle = (safe + latent) / 2
        trial = margins.at(middle)
        fails = margins.broken(trial)
        latent[fails], found[fails], safe[~fails] = middle[fails], trial[fails], middle[~fails]
    best = np.argmin(np.linalg.norm(latent, axis=1))
    return margins.inputs.from_latent(latent[[best]])[0], int(worst_limit(found[best]))
