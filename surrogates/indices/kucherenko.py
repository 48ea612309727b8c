"""Sobol's indices for inputs that depend on each other.

Kucherenko, Tarantola and Annoni (2012): S = Var(E[y | x]) / V, and ST = E[Var(y | all but x)] / V.
An input's first-order index includes what it reveals of others, and its total index only what no
other reveals of it, so the first can be the larger.
"""

import numpy as np

from .result import RawIndices, Request
from .shapley import as_shares, summed_worths


def kucherenko(request: Request) -> RawIndices:
    count = len(request.groups)
    alone = np.eye(count, dtype=bool)
    redrawn = np.vstack([alone, ~alone, np.ones(count, bool)])
    each_by_itself = list(zip(redrawn, np.eye(len(redrawn)), strict=True))
    worths, level = summed_worths(request, lambda *_: each_by_itself, len(redrawn))
    total, left, variance = np.split(worths, [count, -1], axis=1)
    return as_shares({"first": variance - left, "total": total}, variance, level)
