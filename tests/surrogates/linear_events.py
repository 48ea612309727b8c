"""Exact indices of the event that a weighted sum of standard normals is large."""

from itertools import combinations
from math import comb

import numpy as np
from scipy import special


def worth(slopes, correlation, chance, redrawn):
    """E[Var(I | rest)] / Var(I), from the bivariate normal law of the sum before and after."""
    kept = [i for i in range(len(slopes)) if i not in redrawn]
    known = (correlation @ slopes)[kept]
    explained = known @ np.linalg.solve(correlation[np.ix_(kept, kept)], known)
    rho = min(explained / (slopes @ correlation @ slopes), 1)
    leaves = 2 * special.owens_t(special.ndtri(chance), np.sqrt((1 - rho) / (1 + rho)))
    return leaves / (chance * (1 - chance))


def shapley_effects(slopes, correlation, chance):
    count, effects = len(slopes), np.zeros(len(slopes))
    for key in range(count):
        for size in range(count):
            for others in combinations(set(range(count)) - {key}, size):
                after, before = (
                    worth(slopes, correlation, chance, redrawn)
                    for redrawn in ((*others, key), others)
                )
                effects[key] += (after - before) / (count * comb(count - 1, size))
    return effects
