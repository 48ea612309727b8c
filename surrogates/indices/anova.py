"""The variance of an expansion in independent inputs, split exactly from its coefficients.

Sudret (2008): with orthonormal terms, a set of inputs explains Σ c² over the terms in just those.
"""

from collections.abc import Sequence

import numpy as np
import scipy

from ..polynomials.basis import Basis
from ..polynomials.terms import Term, total_degree


class IndependentAnova:
    """Each orthonormal term adds its squared coefficient to the variance.

    Terms in combinations ``v = U's`` of the inputs sum to a quadratic form ``v'Mv = s'Hs``. Its
    parts are found from traces of small matrices, because ``H`` is too large to form per output.
    A term that multiplies a combination by inputs outside it is a sum of orthonormal terms.
    """

    def __init__(self, basis: Basis, coefficients: np.ndarray) -> None:
        variables = basis.variables
        inputs, self._u = variables.inputs, variables.directions
        combined = np.array([bool(term) and term[0][0] >= inputs for term in basis.terms])
        plain = np.flatnonzero([bool(term) and term[-1][0] < inputs for term in basis.terms])
        terms = [basis.terms[row] for row in plain]
        self._orders = np.array([len(term) for term in terms], dtype=np.int64)
        columns = [variable for term in terms for variable, _ in term]
        self._contains = scipy.sparse.csr_array(
            (np.ones(len(columns)), columns, np.r_[0, np.cumsum(self._orders)]),
            shape=(len(terms), inputs),
        )
        self._parts = coefficients[plain] ** 2
        self.mean = coefficients[0].copy()
        self._m: np.ndarray | None = None
        self._scaled = _scaled_combinations(basis, coefficients)
        for part, (row, term) in enumerate(zip(plain, terms, strict=True) if self._scaled else ()):
            for k, (i, degree) in enumerate(term):  # the same product as a plain term
                slopes = self._scaled.get(term[:k] + term[k + 1 :])
                if slopes is not None and degree == 1:
                    self._parts[part] += 2 * coefficients[row] * (self._u[i] @ slopes)
        if combined.any():
            size = self._u.shape[1]
            m = np.zeros((coefficients.shape[1], size, size))
            for row in np.flatnonzero(combined):
                i, j = (variable - inputs for variable in _pair(basis.terms[row]))
                m[:, i, j] = m[:, j, i] = coefficients[row] / (np.sqrt(2) if i == j else 2)
            self._m = m
            diagonal = self._entries(np.arange(inputs), np.arange(inputs))
            self.mean += diagonal.sum(axis=0) - np.trace(m, axis1=1, axis2=2)
            # s**2 = 1 + a[1] p1 + b[1] p2, so the form overlaps the plain terms of low degree.
            square = np.c_[variables.a[:inputs, 1], variables.b[:inputs, 1]]
            for part, (row, term) in enumerate(zip(plain, terms, strict=True)):
                if len(term) == 1 and term[0][1] <= 2:
                    ((i, degree),) = term
                    self._parts[part] += 2 * coefficients[row] * diagonal[i] * square[i, degree - 1]
            pairs = [k for k, term in enumerate(terms) if len(term) == total_degree(term) == 2]
            if pairs:
                left, right = np.array([_pair(terms[k]) for k in pairs]).T
                self._parts[pairs] += 4 * coefficients[plain[pairs]] * self._entries(left, right)
            self._diagonal_squared = diagonal**2
            self._square_variance = np.sum(square**2, axis=1)
        self.variance = self.split([range(inputs)])[0][0]

    def split(self, groups: Sequence[Sequence[int]]) -> tuple[np.ndarray, np.ndarray]:
        """The ``(groups, outputs)`` variance due to each group alone, and with all others."""
        columns = [column for group in groups for column in group]
        members = scipy.sparse.csr_array(
            (np.ones(len(columns)), columns, np.cumsum([0, *map(len, groups)])),
            shape=(len(groups), len(self._u)),
        )
        touching = scipy.sparse.csr_array(members @ self._contains.T)
        inside = touching.copy()
        inside.data = (touching.data == self._orders[touching.indices]).astype(float)
        touching.data[:] = 1.0
        first, total = inside @ self._parts, touching @ self._parts
        if self._m is not None:
            m, u = self._m, self._u
            within = members @ self._diagonal_squared  # becomes the sum of H**2 over the group
            own = (members * (self._square_variance - 2)) @ self._diagonal_squared
            for row, group in enumerate(groups):
                if len(group) > 1:
                    factor = np.linalg.qr(u[list(group)]).R
                    within[row] = np.sum((factor @ m @ factor.T) ** 2, axis=(1, 2))
            outer = (u[:, :, None] * u[:, None, :]).reshape(len(u), -1)
            with_all = (members @ outer) @ (m @ (u.T @ u) @ m).reshape(len(m), -1).T
            first += own + 2 * within
            total += own + 4 * with_all - 2 * within
        for shared, slopes in self._scaled.items():
            parts = (self._u @ slopes) ** 2
            own = members @ parts
            holds = members[:, [variable for variable, _ in shared]].sum(axis=1)
            first[holds == len(shared)] += own[holds == len(shared)]
            own[holds > 0] = parts.sum(axis=0)
            total += own
        return np.maximum(first, 0), np.maximum(total, 0)

    def _entries(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """``H[left, right]`` of every output."""
        assert self._m is not None
        outer = self._u[left, :, None] * self._u[right, None, :]
        return outer.reshape(len(left), -1) @ self._m.reshape(len(self._m), -1).T


def _scaled_combinations(basis: Basis, coefficients: np.ndarray) -> dict[Term, np.ndarray]:
    """For each plain factor, the ``(combinations, outputs)`` coefficients that it multiplies."""
    inputs, size = basis.variables.directions.shape
    found: dict[Term, np.ndarray] = {}
    for term, row in zip(basis.terms, coefficients, strict=True):
        if term and term[0][0] < inputs <= term[-1][0]:
            if term[:-1] not in found:
                found[term[:-1]] = np.zeros((size, len(row)))
            found[term[:-1]][term[-1][0] - inputs] = row
    return found


def _pair(term: Term) -> tuple[int, int]:
    """The two variables of a term of degree 2."""
    return term[0][0], term[-1][0]
