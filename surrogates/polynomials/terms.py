"""Sets of multi-indices: the terms of an expansion, or the levels of a sparse grid.

A term lists only the variables that it contains, so its size does not grow with the inputs.
"""

from collections.abc import Iterator, Sequence

import numpy as np

Term = tuple[tuple[int, int], ...]
"""``(variable, degree)`` pairs in rising order of variable. The constant is ``()``."""


def hyperbolic(
    limits: Sequence[int], degree: int, *, q: float = 1.0, interactions: int | None = None
) -> Iterator[Term]:
    """The terms with ``sum(k**q) <= degree**q``, variable ``i`` reaching at most ``limits[i]``."""

    def extend(term: Term, first: int, room: float) -> Iterator[Term]:
        yield term
        if room < 1 or len(term) == interactions:
            return
        for variable in range(first, len(limits)):
            for k in range(1, min(limits[variable], degree) + 1):
                if k**q > room:
                    break
                yield from extend((*term, (variable, k)), variable + 1, room - k**q)

    return extend((), 0, degree**q + 1e-9)


def count_hyperbolic(
    limits: Sequence[int], degree: int, *, q: float = 1.0, interactions: int | None = None
) -> int:
    """The size of `hyperbolic`, without building it."""
    counts = {(0.0, 0): 1}
    for limit in limits:
        for (used, order), count in list(counts.items()):
            if order == interactions:
                continue
            for k in range(1, min(limit, degree) + 1):
                if used + k**q > degree**q + 1e-9:
                    break
                key = (round(used + k**q, 11), order + 1)
                counts[key] = counts.get(key, 0) + count
    return sum(counts.values())


def total_degree(term: Term) -> int:
    return sum(degree for _, degree in term)


def shifted(term: Term, variable: int, step: int) -> Term:
    """``term`` with the degree of ``variable`` changed by ``step``."""
    degrees = dict(term)
    degrees[variable] = degrees.get(variable, 0) + step
    return tuple(sorted(pair for pair in degrees.items() if pair[1]))


def pack(terms: Sequence[Term]) -> np.ndarray:
    """Terms as a ``(terms, factors, 2)`` array, padded with degree 0."""
    width = max(1, *map(len, terms))
    return np.array([term + ((0, 0),) * (width - len(term)) for term in terms], dtype=np.int64)


def unpack(packed: np.ndarray) -> tuple[Term, ...]:
    return tuple(tuple((v, k) for v, k in term if k) for term in packed.tolist())
