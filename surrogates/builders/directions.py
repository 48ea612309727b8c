"""The few combinations through which many weak inputs act on the outputs."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from .pursuit import Fit

_DIRECTIONS = 24
_SMALLEST_BUNDLE = 5
_CROWD = 30
_MAX_LEADERS = 12


@dataclass(frozen=True, eq=False)
class LinearFit:
    """The fit of the constant and every input's linear term."""

    fit: Fit
    triangle: np.ndarray
    targets: np.ndarray
    varying: np.ndarray
    """Which inputs have a term."""

    def slopes(self, beside: np.ndarray | None = None) -> np.ndarray:
        """The ``(inputs, targets)`` coefficients, when the rows of ``beside`` are fitted too."""
        functions, targets = self.fit.functions[:, : len(self.targets)], self.targets
        if beside is not None:
            beside = beside[:, : len(targets)]
            own = beside - (beside @ functions.T) @ functions
            targets = targets - beside.T @ np.linalg.lstsq(own.T, self.fit.residual, rcond=1e-6)[0]
        slopes = np.zeros((len(self.varying), targets.shape[1]))
        slopes[self.varying] = solve_triangular(self.triangle.T, functions @ targets)[1:]
        return slopes


def leaders(strength: np.ndarray) -> list[int]:
    """The few inputs that tower over a crowd, such as the demand over single customers.

    They stay out of the combinations, so that terms can multiply them with those.
    """
    if len(strength) <= _CROWD:
        return []
    ranked = np.argsort(-strength, kind="stable")[:_MAX_LEADERS]
    least = max(10 * strength.mean(), 0.02 * strength.sum())
    return [int(i) for i in ranked if strength[i] > least]


def directions(slopes: np.ndarray, s: np.ndarray, bundles: Sequence[list[int]]) -> np.ndarray:
    """Uncorrelated combinations within each bundle of inputs, those of most effect first."""
    bundles = [bundle for bundle in bundles if len(bundle) >= _SMALLEST_BUNDLE]
    columns, effects = [np.zeros((len(slopes), 0))], [np.zeros(0)]
    for bundle in bundles:
        effect = s[bundle].T @ slopes[bundle]
        _, sizes, mixtures = np.linalg.svd(effect - effect.mean(axis=0), full_matrices=False)
        count = min(
            int(np.sum(sizes > 1e-3 * sizes[0])),
            max(2, _DIRECTIONS // len(bundles)),
            len(bundle) // 3,
        )
        found = np.zeros((len(slopes), count))
        found[bundle] = slopes[bundle] @ mixtures[:count].T / sizes[:count]
        columns.append(found * np.sqrt(s.shape[1]))
        effects.append(sizes[:count])
    order = np.argsort(-np.concatenate(effects), kind="stable")
    return np.hstack(columns)[:, order[: 2 * _DIRECTIONS]]
