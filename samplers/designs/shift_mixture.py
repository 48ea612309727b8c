"""A mixture of shifted normals, as a proposal for a design's latent normals."""

import numpy as np
from numpy.typing import ArrayLike

from ..laws.factors import LATENT_GRID, on_grid

DEFENSIVE = 0.15


class ShiftMixture:
    """A proposal for the latent normals: unit normals around `centres` (k, latent_size).

    The share `defensive` of the samples follows the inputs' own law, which bounds every weight
    by `1 / defensive`. The rest is split among the centres in proportion to `shares`. Where five
    or more independent inputs are not normal, a design tilts them to the mean of a small shift.
    """

    def __init__(
        self, centres: ArrayLike, *, shares: ArrayLike | None = None, defensive: float = DEFENSIVE
    ) -> None:
        points = np.atleast_2d(np.asarray(centres, dtype=float))
        if points.ndim != 2 or not points.size or not np.all(np.linalg.norm(points, axis=1) < 40):
            raise ValueError("centres must be rows of latent normals, within 40 of the origin")
        split = np.ones(len(points)) if shares is None else np.asarray(shares, dtype=float)
        if split.shape != (len(points),) or not np.all((split > 0) & np.isfinite(split)):
            raise ValueError(f"shares must be {len(points)} positive numbers, one for each centre")
        if not 0 <= defensive < 1:
            raise ValueError(f"defensive must be at least 0 and below 1, not {defensive}")
        self.centres = self._shifts = on_grid(points, LATENT_GRID)
        # Shares that are read back from a file must give the same draws, to the last bit.
        self.shares = split.copy() if abs(split.sum() - 1) < 1e-12 else split / split.sum()
        self.defensive = float(defensive)

    def __repr__(self) -> str:
        return f"<ShiftMixture: {len(self.centres)} centres, defensive={self.defensive:g}>"

    def shifted(self, latent: np.ndarray, selectors: np.ndarray) -> np.ndarray:
        """Standard normals moved to the component that each selector, in [0, 1), picks."""
        edges = (1 - self.defensive) * np.cumsum(self.shares)
        component = np.searchsorted(edges, selectors, side="right")
        moved = component < len(edges)
        latent = on_grid(latent, LATENT_GRID)
        latent[moved] = self._moved(latent[moved], component[moved])
        return latent

    def weights(self, latent: np.ndarray) -> np.ndarray:
        """The standard normal density over the mixture's."""
        ratios = np.exp(np.clip(self._log_ratios(latent), -700, 700)) * self.shares
        return 1 / (self.defensive + (1 - self.defensive) * ratios.sum(axis=1))

    def _moved(self, latent: np.ndarray, component: np.ndarray) -> np.ndarray:
        return latent + self._shifts[component]

    def _log_ratios(self, latent: np.ndarray) -> np.ndarray:
        """The log of each component's density over the standard normal's."""
        return latent @ self._shifts.T - np.sum(self._shifts**2, axis=1) / 2
