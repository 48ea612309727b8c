"""A polynomial surrogate: what regression, projection and collocation all produce."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from appf_uq.base.arguments import Seed
from appf_uq.base.names import positions

from .archive import decode_basis, encode_basis
from .builders.least_squares import compress
from .builders.validation import remoteness, unseen_variance
from .indices.anova import IndependentAnova
from .indices.dependent_anova import DependentAnova, Moments
from .indices.groups import Groups, dependent_blocks, independent
from .indices.result import RawIndices, Sensitivity, is_constant, tabulate
from .polynomials import chaospy_export
from .polynomials.basis import Basis, Variables
from .polynomials.recurrence import hermite
from .polynomials.terms import total_degree
from .surrogate import Surrogate
from .training import Errors, Record, Training

_MAX_PAIR_VALUES = 10**7
_MAX_PAIRED_GROUPS = 300
_GROUPS_WITH_PAIRS = 16
"""Up to so many, `sobol` gives the second-order indices too."""


class Expansion(Surrogate, kind="polynomial"):
    """A sum of products of polynomials, each orthonormal under its input's marginal."""

    loadings: np.ndarray

    def __init__(
        self, record: Record, basis: Basis, modes: np.ndarray | None, loadings: np.ndarray
    ) -> None:
        super().__init__(record, loadings)
        self._basis, self._modes = basis, modes

    @property
    def terms(self) -> tuple[str, ...]:
        """Each term's name, such as ``"p2(a)*p1(b)"``; ``#1`` is a combination of inputs."""
        combined = self._basis.variables.directions.shape[1]
        names = [*self.inputs.names, *(f"#{k + 1}" for k in range(combined))]
        return tuple(
            "*".join(f"p{k}({names[v]})" for v, k in term) or "1" for term in self._basis.terms
        )

    @property
    def curves(self) -> dict[str, np.ndarray]:
        """For each input whose terms are in ``np.interp(input, *curve)``, that curve."""
        return {self.inputs.names[i]: curve.copy() for i, curve in self._basis.variables.curves}

    @property
    def degree(self) -> int:
        return max(map(total_degree, self._basis.terms))

    @property
    def coefficients(self) -> pd.DataFrame:
        """A table of outputs by terms."""
        columns = pd.Index(self.terms, name="term")
        return pd.DataFrame(self._coefficients().T, self._index, columns, copy=True)

    def sobol(self, *, by: str = "group", samples: int | None = None, rng: Seed = 0) -> Sensitivity:
        """First-order and total Sobol indices of every output, by ``"group"`` or by ``"input"``.

        They come from the coefficients, so ``samples`` and ``rng`` have no effect.
        """
        groups = independent(self.inputs, self.record.groups, by)
        anova = self._anova()
        self.__dict__.setdefault("_moments", (anova.mean, anova.variance))
        found = self._indices(groups, anova, slice(None), paired=len(groups) <= _GROUPS_WITH_PAIRS)
        return self.beside_unexplained(found)

    def second_order(self, outputs: str | Sequence[str], *, by: str = "group") -> pd.DataFrame:
        """The share of variance that needs exactly two groups: named outputs by pairs."""
        groups = independent(self.inputs, self.record.groups, by)
        columns = positions(self.outputs, outputs, "output")
        count = len(groups) * (len(groups) - 1) // 2
        if len(groups) > _MAX_PAIRED_GROUPS or count * len(columns) > _MAX_PAIR_VALUES:
            raise ValueError(
                f"{count:,} pairs for each of {len(columns):,} outputs are too many. Name fewer "
                f"outputs, or fit with groups= of at most {_MAX_PAIRED_GROUPS} groups."
            )
        self._warn_if_coarse("second-order indices")
        second = self._indices(groups, self._anova(columns), columns, paired=True).second
        return pd.DataFrame(index=self._index[columns]) if second is None else second

    def _indices(
        self, groups: Groups, anova: Any, columns: list[int] | slice, *, paired: bool
    ) -> Sensitivity:
        members = list(groups.values())
        members += [a + b for a, b in combinations(members, 2)] if paired else []
        constant = is_constant(anova.mean, anova.variance)
        first, total = anova.split(members)
        for shares in (first, total):
            shares /= np.where(constant, 1.0, anova.variance)
            np.minimum(shares, 1.0, out=shares)
        constant &= is_constant(anova.mean, self.record.rms[columns] ** 2)
        estimate = RawIndices({"total": total, "first": np.minimum(first, total)}, {}, constant)
        return tabulate("sobol", estimate, list(self._index[columns]), list(groups))

    def to_chaospy(self, outputs: str | Sequence[str] | None = None) -> chaospy_export.Exported:
        """A chaospy polynomial of the (named) outputs in the physical inputs, and their law.

        An input that was fitted through a curve, such as a turbine's, gives way to its value. One
        with too many monomials for chaospy gives way to the nearest that has fewer.
        """
        if not chaospy_export.is_plain(self._basis):
            return super().to_chaospy(outputs)
        columns = positions(self.outputs, outputs, "output")
        exact = pd.Series(0.0, self._index[columns], name="error")
        return chaospy_export.Exported.of(
            self._basis, self._coefficients(columns), self.inputs, exact
        )

    def times_planes(self, centre: np.ndarray, spread: np.ndarray) -> tuple[Basis, np.ndarray]:
        """With further inputs, if its outputs are some values and then their slopes in each."""
        own, count = self._basis.variables, len(centre)
        normal = Variables.of(
            [replace(hermite(), mean=m, std=s) for m, s in zip(centre, spread, strict=True)]
        )
        both: dict[str, Any] = {
            name: np.concatenate([getattr(own, name), getattr(normal, name)])
            for name in ("mean", "std", "a", "b")
        }
        variables = replace(own, **both, directions=np.zeros((own.inputs + count, 0)))
        factors = [(), *(((own.inputs + k, 1),) for k in range(count))]
        terms = tuple(term + factor for factor in factors for term in self._basis.terms)
        return Basis(variables, terms), np.vstack(np.hsplit(self._coefficients(), count + 1))

    def _coefficients(self, columns: list[int] | slice | None = None) -> np.ndarray:
        loadings = self.loadings if columns is None else self.loadings[:, columns]
        return loadings if self._modes is None else self._modes @ loadings

    def _anova(self, columns: list[int] | None = None) -> IndependentAnova | DependentAnova:
        if dependent_blocks(self.inputs):
            return DependentAnova(self._term_moments, self._coefficients(columns), len(self.inputs))
        return IndependentAnova(self._basis, self._coefficients(columns))

    @cached_property
    def _term_moments(self) -> Moments:
        return Moments.of(self._basis, self.inputs)

    @cached_property
    def _moments(self) -> tuple[np.ndarray, np.ndarray]:
        anova = self._anova()
        return anova.mean, anova.variance

    @property
    def width(self) -> int:
        return len(self.inputs) + 2 * len(self._basis)

    def features(self, x: np.ndarray) -> np.ndarray:
        return self._basis(x) if self._modes is None else self._basis(x) @ self._modes

    def predictor(self, columns: slice) -> Callable[[np.ndarray], np.ndarray]:
        return partial(self._combined, np.ascontiguousarray(self._coefficients(columns)))

    def _combined(self, coefficients: np.ndarray, x: np.ndarray) -> np.ndarray:
        return self._basis(x) @ coefficients

    def remoteness(self, x: np.ndarray) -> np.ndarray:
        return remoteness(self._basis, x)

    def encode(self) -> dict[str, Any]:
        return encode_basis(self._basis) | {"modes": self._modes, "loadings": self.loadings}

    @classmethod
    def decode(cls, record: Record, data: dict[str, Any]) -> Expansion:
        return cls(record, decode_basis(data), data["modes"], data["loadings"])


def finish(training: Training, basis: Basis, coefficients: np.ndarray, errors: Errors) -> Expansion:
    """The surrogate, its outputs compressed as far as adds under 1% to any one's error."""
    errors.unseen = unseen_variance(training, basis, coefficients)
    # Terms in dependent inputs add up in step, so a small change of each goes further.
    in_step = max([1, *map(len, dependent_blocks(training.inputs))])
    factors = compress(coefficients[1:], 0.1 * errors.rms / np.sqrt(in_step))
    if factors is None:
        return Expansion(training.record(errors), basis, None, coefficients)
    loadings = np.vstack([coefficients[0], factors[1]])
    return Expansion(training.record(errors), basis, block_diag(1.0, factors[0]), loadings)
