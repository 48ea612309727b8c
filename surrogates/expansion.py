"""A polynomial surrogate: what regression, projection and collocation all produce."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict, replace
from functools import cached_property
from itertools import combinations
from typing import TYPE_CHECKING, Any

import numpy as np

from . import exchange
from .anova import IndependentAnova
from .basis import Basis, Variables
from .dependent_anova import DependentAnova, Moments
from .groups import dependent_blocks, independent
from .indices import Estimate, Sensitivity, is_constant, tabulate
from .least_squares import compress
from .models import Seed, positions
from .record import Errors, Record, Training
from .surrogate import Surrogate
from .terms import pack, total_degree, unpack

if TYPE_CHECKING:
    import pandas as pd

_MAX_PAIR_VALUES = 10**7
_MAX_PAIRED_GROUPS = 300


class Expansion(Surrogate, kind="polynomial"):
    """A sum of products of polynomials, each orthonormal under its input's marginal."""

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
    def degree(self) -> int:
        return max(map(total_degree, self._basis.terms))

    @property
    def coefficients(self) -> pd.DataFrame:
        """A table of outputs by terms."""
        import pandas as pd

        columns = pd.Index(self.terms, name="term")
        return pd.DataFrame(self._coefficients().T, self._index, columns, copy=True)

    def sobol(self, *, by: str = "group", samples: int | None = None, rng: Seed = 0) -> Sensitivity:
        """First-order and total Sobol indices of every output, by ``"group"`` or by ``"input"``.

        They come from the coefficients, so ``samples`` and ``rng`` have no effect.
        """
        groups = independent(self.inputs, self._record.groups, by)
        anova = self._anova()
        self.__dict__.setdefault("_moments", (anova.mean, anova.variance))
        constant = is_constant(anova.mean, anova.variance)
        first, total = anova.split(list(groups.values()))
        for shares in (first, total):
            shares /= np.where(constant, 1.0, anova.variance)
            np.minimum(shares, 1.0, out=shares)
        constant &= is_constant(anova.mean, self._record.rms**2)
        estimate = Estimate({"total": total, "first": np.minimum(first, total)}, {}, constant)
        return self._beside_unexplained(tabulate("sobol", estimate, self.outputs, list(groups)))

    def second_order(self, outputs: str | Sequence[str], *, by: str = "group") -> pd.DataFrame:
        """The share of variance that needs exactly two groups: named outputs by pairs."""
        import pandas as pd

        groups = independent(self.inputs, self._record.groups, by)
        columns = positions(self.outputs, outputs, "output")
        count = len(groups) * (len(groups) - 1) // 2
        if len(groups) > _MAX_PAIRED_GROUPS or count * len(columns) > _MAX_PAIR_VALUES:
            raise ValueError(
                f"{count:,} pairs for each of {len(columns):,} outputs are too many. Name fewer "
                f"outputs, or fit with groups= of at most {_MAX_PAIRED_GROUPS} groups."
            )
        self._warn_if_coarse("second-order indices", 0.1)
        keys, members, anova = list(groups), list(groups.values()), self._anova(columns)
        left, right = np.triu_indices(len(groups), 1)
        closed = anova.split([*members, *(a + b for a, b in combinations(members, 2))])[0]
        shares = np.maximum(closed[len(groups) :] - closed[left] - closed[right], 0)
        shares /= np.where(is_constant(anova.mean, anova.variance), np.inf, anova.variance)
        pairs = pd.MultiIndex.from_arrays(
            [np.array(keys)[left], np.array(keys)[right]], names=["input", "with"]
        )
        return pd.DataFrame(shares.T, self._index[columns], pairs)

    def to_chaospy(self, outputs: str | Sequence[str] | None = None) -> tuple[Any, Any]:
        """A chaospy polynomial of the (named) outputs in the physical inputs, and their law."""
        coefficients = self._coefficients(positions(self.outputs, outputs, "output"))
        return exchange.polynomial(self._basis, coefficients), exchange.distribution(self.inputs)

    def _coefficients(self, columns: list[int] | None = None) -> np.ndarray:
        loadings = self._loadings if columns is None else self._loadings[:, columns]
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
    def _width(self) -> int:
        return len(self.inputs) + 2 * len(self._basis)

    def _features(self, x: np.ndarray) -> np.ndarray:
        return self._basis(x) if self._modes is None else self._basis(x) @ self._modes

    def _encode(self) -> dict[str, Any]:
        variables, kept = self._basis.variables, max(self.degree, 2)
        return {
            "variables": asdict(
                replace(variables, a=variables.a[:, :kept], b=variables.b[:, :kept])
            ),
            "terms": pack(self._basis.terms),
            "modes": self._modes,
            "loadings": self._loadings,
        }

    @classmethod
    def _decode(cls, record: Record, data: dict[str, Any]) -> Expansion:
        basis = Basis(Variables(**data["variables"]), unpack(data["terms"]))
        return cls(record, basis, data["modes"], data["loadings"])


def finish(training: Training, basis: Basis, coefficients: np.ndarray, errors: Errors) -> Expansion:
    """The surrogate, its outputs compressed as far as adds under 1% to any one's error."""
    from scipy.linalg import block_diag

    # Terms in dependent inputs add up in step, so a small change of each goes further.
    in_step = max([1, *map(len, dependent_blocks(training.inputs))])
    factors = compress(coefficients[1:], 0.1 * errors.rms / np.sqrt(in_step))
    if factors is None:
        return Expansion(training.record(errors), basis, None, coefficients)
    loadings = np.vstack([coefficients[0], factors[1]])
    return Expansion(training.record(errors), basis, block_diag(1.0, factors[0]), loadings)
