"""Cross-entropy refinement of a mixture, guarded against the ways in which it collapses.

Only means and shares adapt, only inside a small subspace, from all rounds' samples pooled, with
tempered weights, and no component is ever dropped.

The method is Rubinstein's (1997): each centre moves to the weighted mean of its worst samples.
"""

import numpy as np
from scipy import special

from ..designs.shift_mixture import ShiftMixture
from ..designs.tilting import tilts_of, with_tilts
from ..estimates.intervals import effective_sample_size
from .limit_margins import Margins

SUBSPACE_SIZE = 16
_ELITE_SHARE = 0.1
_NEW_CENTRES = 3


def subspace(directions: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Orthonormal rows that span the weighted directions best, or all of a small space."""
    lengths = np.linalg.norm(directions, axis=1)
    rows = np.flatnonzero(lengths > 0)
    if directions.shape[1] <= SUBSPACE_SIZE or not rows.size:
        return np.eye(directions.shape[1])
    rows = rows[np.argsort(-weights[rows], kind="stable")]
    rows = np.concatenate([rows[:128], rows[128 :: len(rows) // 256 + 1]])
    scaled = directions[rows] * (weights[rows] / lengths[rows])[:, None]
    _, strengths, basis = np.linalg.svd(scaled.astype(float), full_matrices=False)
    return basis[strengths > 0.01 * strengths[0]][:SUBSPACE_SIZE]


def cluster_means(points: np.ndarray, count: int) -> np.ndarray:
    """The means of up to `count` clusters of directions, seeded far apart."""
    units = points / np.maximum(np.linalg.norm(points, axis=1, keepdims=True), 1e-12)
    means = units[:1]
    while len(means) < count:
        means = np.vstack([means, units[np.argmin(np.max(units @ means.T, axis=1))]])
    for _ in range(8):
        nearest = np.argmax(units @ means.T / (np.linalg.norm(means, axis=1) + 1e-12), axis=1)
        means = np.array([points[nearest == index].mean(axis=0) for index in np.unique(nearest)])
    return means


def trend_points(latent: np.ndarray, margins: np.ndarray) -> np.ndarray:
    """For each limit, the point down its fitted slope at which its failures begin."""
    design = np.column_stack([np.ones(len(latent)), latent])
    slopes = np.linalg.lstsq(design, margins.astype(float), rcond=None)[0][1:]
    directions = -slopes / (np.linalg.norm(slopes, axis=0) + 1e-300)
    along = np.where(margins < 0, latent @ directions, np.nan)
    return (directions * np.maximum(np.nanquantile(along, 0.15, axis=0), 0)).T


def _tempered(weights: np.ndarray) -> np.ndarray:
    """The weights to the highest power, up to 1, at which a few samples do not dominate."""
    for power in np.linspace(1, 0, 11):
        tempered = (weights / weights.max()) ** power
        if effective_sample_size(tempered.sum(), tempered @ tempered) >= min(len(weights) / 3, 30):
            break
    return tempered / tempered.sum()


class PilotRuns:
    """Samples from a series of mixtures, weighted as draws from their union."""

    def __init__(self, margins: Margins, rng: np.random.Generator) -> None:
        self._margins, self._tilts, self._rng = margins, tilts_of(margins.inputs), rng
        self._mixtures: list[tuple[ShiftMixture, int]] = []
        self.latent = np.empty((0, margins.inputs.latent_size))
        self.worst = np.empty(0)

    def draw(self, mixture: ShiftMixture, samples: int) -> None:
        mixture = with_tilts(mixture, self._tilts)
        noise = self._rng.standard_normal((samples, self.latent.shape[1]))
        latent = mixture.shifted(noise, (np.arange(samples) + self._rng.random()) / samples)
        self._mixtures.append((mixture, samples))
        self.latent = np.vstack([self.latent, latent])
        self.worst = np.concatenate([self.worst, self._margins.least(latent)[0]])

    def weights(self, rows: np.ndarray) -> np.ndarray:
        densities = (count / each.weights(self.latent[rows]) for each, count in self._mixtures)
        return len(self.latent) / np.maximum(sum(densities), 1e-300)

    def relative_variance(self, mixture: ShiftMixture) -> float:
        """The squared relative error that one sample from `mixture` would have."""
        hits = np.flatnonzero(self.worst < 0)
        if len(hits) < 10:
            return np.inf
        weights = self.weights(hits)
        second_moment = weights @ with_tilts(mixture, self._tilts).weights(self.latent[hits])
        return float(len(self.latent) * second_moment / weights.sum() ** 2 - 1)

    def refit(self, mixture: ShiftMixture, basis: np.ndarray) -> ShiftMixture:
        """A few steps of weighted expectation-maximisation on the samples nearest to failure."""
        latest = self.worst[-self._mixtures[-1][1] :]
        elite = np.flatnonzero(self.worst < 0)
        if len(elite) < _ELITE_SHARE * len(latest):
            level = np.sort(latest)[int(_ELITE_SHARE * len(latest))]
            elite = np.flatnonzero((self.worst < level) | (self.worst < 0))
        if len(elite) < 3:
            return mixture
        latent, exact = self.latent[elite], self.weights(elite)
        weights = _tempered(exact)
        # The samples that the mixture serves worst each start a component.
        neglected = np.argsort(-exact * with_tilts(mixture, self._tilts).weights(latent))[
            :_NEW_CENTRES
        ]
        latent = self._tilts.as_shifts(latent)
        reach = np.linalg.norm(mixture.centres, axis=1) @ mixture.shares
        fresh = latent[neglected] @ basis.T @ basis
        fresh *= np.minimum(reach / (np.linalg.norm(fresh, axis=1, keepdims=True) + 1e-12), 1)
        start = centres = np.vstack([mixture.centres, fresh])
        shares = np.concatenate([mixture.shares, np.full(len(fresh), 0.05)])
        for _ in range(4):
            logits = latent @ centres.T - np.sum(centres**2, axis=1) / 2 + np.log(shares)
            owned = special.softmax(logits, axis=1) * weights[:, None]
            mass = owned.sum(axis=0) + 1e-300
            count = effective_sample_size(mass, np.sum(owned**2, axis=0))[:, None]
            # A mean of few samples is mostly noise, so a centre moves only as far as they justify.
            shift = (owned.T @ latent / mass[:, None] - start) @ basis.T
            centres = start + (shift * count / (count + 1 + len(basis) / 3)) @ basis
            shares = 0.85 * mass + 0.15 / len(mass)
        return ShiftMixture(centres, shares=shares, defensive=0.0)
