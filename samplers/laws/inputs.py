"""The joint law of a model's inputs."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from appf_uq import tables
from appf_uq.base.arguments import Seed, in_order, sample_table, whole_number
from appf_uq.base.doubts import SamplingWarning
from appf_uq.base.names import nearest_hint
from appf_uq.base.words import listing

from .chaospy_joints import chaospy_joint, chaospy_parts
from .copulas import GaussianCopula, checked_names, fitted_copula
from .derived_marginals import measured_law
from .factors import FactorBlock, FactorModel
from .input_groups import GroupsLike, joined, resolve
from .marginals import Marginal, as_marginal, distinct, sharing_key
from .other_copulas import is_library_copula, library_copula
from .quantile_tables import MarginalTables, normal_scores
from .salib_problems import (
    UNIT_INTERVAL,
    USE_THE_CUBE,
    salib_entry,
    salib_marginals,
    salib_problem,
)

Found = TypeVar("Found")

_TILE_VALUES = 48_000


def tile_rows(width: int) -> int:
    """How many rows to work on at once, so that temporaries stay in the processor's cache."""
    return max(_TILE_VALUES // width, 1)


class Inputs:
    """Named marginals, joined by copulas on disjoint sets of names. Immutable.

    Columns follow the order of `marginals`. Inputs in no copula are independent. A copula of
    OpenTURNS or chaospy joins all inputs; `library_copula` makes one that joins some.
    """

    def __init__(
        self,
        marginals: Mapping[str, Any],
        *,
        copula: Any = None,
    ) -> None:
        if not isinstance(marginals, Mapping):
            raise ValueError('give the inputs as a mapping, such as {"load": Normal(1, 0.1)}')
        self.names = checked_names(marginals)
        """The name of each column."""
        self._column = {name.casefold(): column for column, name in enumerate(self.names)}
        self.marginals = _shared_marginals(marginals)
        """The law of each column. Columns with one law share one object."""
        copula = library_copula(self.names, copula) if is_library_copula(copula) else copula
        copulas = list(copula) if isinstance(copula, Iterable) else [copula] if copula else []
        self.factor_model = FactorModel(self._placed_blocks(copulas), len(self))
        self.latent_size = self.factor_model.latent_size
        """How many independent normals make one sample."""

    @classmethod
    def fit(
        cls,
        measurements: Any,
        names: Iterable[str] | None = None,
        *,
        scale: "tables.Scale" = None,
        decimal: str | None = None,
        sheet: str | int | None = None,
    ) -> "Inputs":
        """Empirical marginals and a fitted copula, from a measurement file or a table.

        The options are those of `Empirical.from_file`. Each column has its own mean or peak.
        """
        columns = tables.measured_columns(
            measurements, names, scale=scale, decimal=decimal, sheet=sheet
        )
        marginals = {name: measured_law(column) for name, column in columns.items()}
        return cls(marginals, copula=fitted_copula(columns))

    @classmethod
    def from_salib(cls, problem: Mapping[str, Any]) -> "Inputs":
        """The inputs that SALib draws for this problem. Its groups are no part of their law."""
        return cls(salib_marginals(problem))

    def to_salib(self, *, groups: GroupsLike = None, unit_cube: bool = False) -> dict[str, Any]:
        """A SALib problem, with indices by input or by ``groups``, such as ``study.groups``.

        SALib has few laws and no dependence. With ``unit_cube`` the problem serves any inputs:
        pass its samples through `from_unit_cube`. Groups that depend on each other are then joined.
        """
        blocks = [block.columns.tolist() for block in self.factor_model.blocks]
        if blocks and not unit_cube:
            names = listing([self.names[column] for column in blocks[0]])
            raise ValueError(f"SALib cannot draw {names}, which are dependent. {USE_THE_CUBE}")
        entries = [UNIT_INTERVAL] * len(self) if unit_cube else self.by_law(salib_entry)
        return salib_problem(self.names, entries, joined(resolve(self.names, groups), blocks))

    @classmethod
    def from_chaospy(cls, distribution: Any, names: Iterable[str] | None = None) -> "Inputs":
        """From a ``J`` of independent laws, a copula over one or an ``MvNormal``. Names: q0, ..."""
        laws, correlation = chaospy_parts(distribution)
        names = checked_names((f"q{k}" for k in range(len(laws))) if names is None else names)
        if len(names) != len(laws):
            raise ValueError(f"Give {len(laws)} names, one for each dimension, not {len(names)}.")
        marginals = dict(zip(names, laws, strict=True))
        if isinstance(correlation, np.ndarray):
            correlation = GaussianCopula.from_matrix(names, correlation, kind="normal")
        return cls(marginals, copula=correlation)

    @classmethod
    def from_openturns(cls, distribution: Any, names: Iterable[str] | None = None) -> "Inputs":
        """From any of its distributions. The names are by default its description."""
        if not hasattr(distribution, "getMarginal"):
            raise ValueError(f"Give a distribution of OpenTURNS, not {distribution!r}.")
        names = checked_names(distribution.getDescription() if names is None else names)
        if len(names) != (size := distribution.getDimension()):
            raise ValueError(f"Give {size} names, one for each dimension, not {len(names)}.")
        marginals = {name: distribution.getMarginal(k) for k, name in enumerate(names)}
        return cls(marginals, copula=None if distribution.hasIndependentCopula() else distribution)

    def to_chaospy(self) -> Any:
        """A ``chaospy.J``, inside a ``Nataf`` if there is a copula. Its samples are (d, n)."""
        if self.factor_model.warped:
            SamplingWarning.issue(
                "chaospy gets the Gaussian copula that is nearest to the inputs'."
            )
        dependent = bool(self.factor_model.blocks)
        return chaospy_joint(self.marginals, self.normal_correlation() if dependent else None)

    def extended(self, marginals: Mapping[str, Any]) -> "Inputs":
        """These inputs, and after them some more that are independent."""
        joint = Inputs(dict(zip(self.names, self.marginals, strict=True)) | dict(marginals))
        joint.factor_model = FactorModel(list(self.factor_model.blocks), len(joint))
        joint.latent_size = joint.factor_model.latent_size
        return joint

    def _placed_blocks(self, copulas: list[GaussianCopula]) -> list[FactorBlock]:
        taken = np.zeros(len(self), dtype=bool)
        blocks = []
        for copula in copulas:
            if not isinstance(copula, GaussianCopula):
                raise ValueError(
                    "copula must be a GaussianCopula or a list of them; for a matrix, use "
                    "GaussianCopula.from_matrix(names, matrix)"
                )
            columns = np.array([self.index(name) for name in copula.names])
            for column in columns[taken[columns]][:1]:
                raise ValueError(f"{self.names[column]!r} is in two copulas; merge them into one")
            taken[columns] = True
            for block in copula.factor_blocks([self.marginals[column] for column in columns]):
                blocks.append(replace(block, columns=columns[block.columns]))
        return blocks

    def __len__(self) -> int:
        return len(self.names)

    def __repr__(self) -> str:
        shown = ", ".join(self.names[:6]) + (", ..." if len(self) > 6 else "")
        return f"<Inputs: {len(self)} in {len(self.independent_groups)} groups ({shown})>"

    def index(self, name: str) -> int:
        """The column of an input."""
        if name.casefold() not in self._column:
            hint = nearest_hint(name, self.names).replace(" Did", "; did")
            raise ValueError(f"there is no input named {name!r}{hint}")
        return self._column[name.casefold()]

    @property
    def mean(self) -> np.ndarray:
        """The mean of each column."""
        return self._moments[0].copy()

    @property
    def std(self) -> np.ndarray:
        """The standard deviation of each column."""
        return self._moments[1].copy()

    def by_law(self, work: Callable[[str, Marginal], Found]) -> list[Found]:
        """``work(name, law)`` for each column. Those that share a law share the first one's."""
        laws, index = distinct(self.marginals)
        first = np.unique(index, return_index=True)[1]
        found = [work(self.names[column], law) for column, law in zip(first, laws, strict=True)]
        return [found[k] for k in index]

    @cached_property
    def _moments(self) -> np.ndarray:
        return np.array(self.by_law(lambda _, law: (law.mean(), law.std()))).T

    @cached_property
    def quantile_tables(self) -> MarginalTables:
        return MarginalTables(self.marginals)

    @property
    def independent_groups(self) -> tuple[tuple[int, ...], ...]:
        """Sets of columns that are independent of each other, ordered by their first column."""
        groups = [tuple(sorted(block.columns.tolist())) for block in self.factor_model.blocks]
        alone = set(range(len(self))).difference(*groups)
        return tuple(sorted(groups + [(column,) for column in alone]))

    @property
    def tile_rows(self) -> int:
        """How many samples to draw at once. A large matrix product wants many."""
        return max(tile_rows(self.latent_size), 256 if self.factor_model.factor_count > 128 else 4)

    def normal_correlation(self, columns: Iterable[int | str] | None = None) -> np.ndarray:
        """The correlation of the normal scores of some columns (default: all)."""
        every = np.arange(len(self))
        if columns is not None:
            every = every[[self.index(c) if isinstance(c, str) else c for c in columns]]
        return self.factor_model.correlation(every)

    def from_scores(self, scores: ArrayLike) -> np.ndarray:
        """Values (n, d) from correlated normal scores (n, d)."""
        return self.overwrite_scores(
            _rows(in_order("scores", scores, self.names, "names"), len(self), "scores").copy(
                order="C"
            )
        )

    def overwrite_scores(self, values: np.ndarray) -> np.ndarray:
        """The same in place, and unchecked."""
        step = max(tile_rows(len(self)), self.quantile_tables.fewest_rows)
        for start in range(0, len(values), step):
            self.quantile_tables.overwrite(values[start : start + step])
        return values

    def from_latent(self, latent: ArrayLike) -> np.ndarray:
        """Values (n, d) from independent standard normals (n, latent_size)."""
        if not self.factor_model.blocks:  # Otherwise the columns are factors, which have no names.
            latent = in_order("latent", latent, self.names, "names")
        return self.from_scores(self.factor_model.scores(_rows(latent, self.latent_size, "latent")))

    def from_unit_cube(self, levels: ArrayLike) -> np.ndarray:
        """Values (n, d) from independent uniform numbers (n, d), by each marginal's quantiles.

        Dependent inputs mix their columns, so that only their group has a sensitivity index.
        """
        x = _rows(in_order("levels", levels, self.names, "names"), len(self), "levels").copy()
        if np.any((x < 0) | (x > 1)):
            raise ValueError(f"levels must lie from 0 to 1, not from {x.min():g} to {x.max():g}")
        laws, index = distinct(self.marginals)
        with np.errstate(all="ignore"):
            for block in self.factor_model.blocks:
                variances, axes = np.linalg.eigh(block.correlation())
                root = (axes * np.sqrt(variances.clip(0))) @ axes.T
                scores = special.ndtri(x[:, block.columns])
                scores[np.isinf(scores)] = np.nan
                scores = block.warp.of_independent(scores, root) if block.warp else scores @ root
                x[:, block.columns] = special.ndtr(scores)
            lost = np.isnan(x)
            for k, law in enumerate(laws):
                # At level 0, scipy's discrete laws give a value below their lowest.
                x[:, index == k] = np.clip(law.ppf(np.nan_to_num(x[:, index == k])), *law.support())
        for column in np.flatnonzero((lost | ~np.isfinite(x)).any(axis=0))[:1]:
            raise ValueError(
                f"{self.names[column]!r} has no finite value at the levels 0 and 1, which Morris's "
                "design visits; keep the levels within bounds such as [0.01, 0.99]"
            )
        return x

    def sample(self, samples: int, *, rng: Seed = None) -> np.ndarray:
        """Independent random draws (samples, d)."""
        x = np.empty((whole_number("samples", samples), len(self)))
        stream = random_stream(entropy_of(rng))
        for rows in np.split(x, range(self.tile_rows, len(x), self.tile_rows)):
            rows[:] = self.values_at(normal_scores(stream.random((len(rows), self.latent_size))))
        return x

    def values_at(self, latent: np.ndarray) -> np.ndarray:
        """``from_latent``, to the same bits in any block of rows. May overwrite `latent`."""
        factors = self.factor_model
        scores = factors.scores(latent, reproducible=True) if factors.blocks else latent
        return self.overwrite_scores(scores)


def _rows(array: ArrayLike, width: int, what: str) -> np.ndarray:
    array = sample_table(what, array, width)
    if np.isnan(array).any():
        raise ValueError(f"{what} must not hold NaN")
    return array


def _shared_marginals(distributions: Mapping[str, Any]) -> tuple[Marginal, ...]:
    known: dict[object, Marginal] = {}
    marginals = []
    for name, distribution in list(distributions.items()):
        key = sharing_key(distribution)
        if key not in known:
            try:
                known[key] = as_marginal(distribution)
            except ValueError as error:
                raise ValueError(f"input {name!r}: {error}") from error
        marginals.append(known[key])
    return tuple(marginals)


def entropy_of(rng: Seed) -> list[int]:
    try:
        return np.random.default_rng(rng).integers(2**63, size=2).tolist()
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"rng must be a whole number from 0 up or a NumPy Generator, not {rng!r}"
        ) from error


def random_stream(entropy: list[int], *key: int, skip: int = 0) -> np.random.Generator:
    """The stream with this key, after `skip` 64-bit words."""
    bits = np.random.PCG64DXSM(np.random.SeedSequence(entropy, spawn_key=key))
    bits.advance(skip)
    return np.random.Generator(bits)


def require_inputs(inputs: Any) -> Inputs:
    if not isinstance(inputs, Inputs):
        raise ValueError(f"inputs must be Inputs({{name: distribution}}), not {inputs!r}.")
    return inputs
