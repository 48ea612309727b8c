"""The law of the inputs given the readings, as ``Inputs`` that every design can draw from."""

import zlib
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from appf_uq.jit.lanes import Array
from appf_uq.model.readings.chains import POOL, Chains, Cloud, Mixture, Shear
from appf_uq.model.readings.meters import MeterModel
from appf_uq.samplers import GaussianCopula, Inputs, Normal
from appf_uq.samplers.laws.derived_marginals import Tabulated
from appf_uq.samplers.laws.factors import FactorModel
from appf_uq.samplers.laws.marginals import PointMass

_GAUSSIAN_FROM_SHARE = 0.8
_JUDGED = "expected", "off_by", "used", "suspect"
_SCORES = np.linspace(-8, 8, 513)
USE_A_RUN = "Use run, with precision= for a small risk, or estimate."


@dataclass(frozen=True, eq=False)
class Likelihood:
    meters: MeterModel
    prior: Inputs
    value: Array
    std: Array
    used: Array
    positions: Array | None = None
    """Where the controls are held, if they do not act."""

    def _off(self, z: Array, positions: Array | None) -> tuple[Array, Array]:
        values, ended = self.meters(self.prior.from_latent(z), positions)
        return ((self.value - values) / self.std)[:, self.used], ended

    def off_by(self, z: Array, positions: Array | None) -> Array:
        return self._off(z, positions)[0]

    def __call__(self, z: Array) -> tuple[Array, Array]:
        off, positions = self._off(z, self.positions)
        return np.nan_to_num((off**2).sum(axis=1), nan=np.inf, posinf=np.inf), np.array(positions)


class Posterior(Inputs):
    """Each sample is the end of a Markov chain of its own, which starts in a pool of exact ones.

    It has no marginals and no copula, so what needs those takes ``nearest_copula``.
    """

    def __init__(
        self,
        readings: pd.DataFrame,
        mixture: Mixture,
        chains: Chains,
        likelihood: Likelihood,
    ) -> None:
        self.readings, self.mixture, self.chains = readings, mixture, chains
        self._likelihood, self._prior = likelihood, likelihood.prior
        self.names = self._prior.names
        self._column = {name.casefold(): k for k, name in enumerate(self.names)}
        self.latent_size = self._prior.latent_size
        self.factor_model = FactorModel([], self.latent_size)

    def __getattr__(self, name: str) -> Any:
        if name == "marginals":
            raise ValueError(f"Given readings, the inputs have no laws of their own. {USE_A_RUN}")
        raise AttributeError(name)

    @property
    def tile_rows(self) -> int:
        return POOL

    @property
    def independent_groups(self) -> tuple[tuple[int, ...], ...]:
        return (tuple(range(len(self))),)

    @property
    def is_gaussian(self) -> bool:
        """Whether one Gaussian update is nearly exact."""
        is_one = len(self.mixture.shares) == 2 and not self.mixture.shear
        return is_one and self.chains.first_share >= _GAUSSIAN_FROM_SHARE

    @cached_property
    def pool(self) -> Array:
        return self._values(self.chains.pool)

    @cached_property
    def _moments(self) -> Array:
        return np.array([self.pool.mean(axis=0), self.pool.std(axis=0, ddof=1)])

    def _values(self, cloud: Cloud) -> Array:
        return self._prior.from_latent(self.mixture.latent(cloud))

    def from_latent(self, latent: Any) -> Array:
        return self.values_at(np.array(latent, float, ndmin=2))

    def values_at(self, latent: Array) -> Array:
        """A row is its chain's first step, and the seed of the others."""
        normals = latent.astype(np.float32, order="C")
        streams = [np.random.default_rng([zlib.crc32(row), row.view("u4")[0]]) for row in normals]
        levels = np.array([each.random((self.chains.steps + 1, 4)) for each in streams])
        cloud = self.chains.pool.at((levels[:, -1, 0] * POOL).astype(int))
        for step in range(self.chains.steps):
            for row, stream in zip(normals, streams if step else (), strict=False):
                stream.standard_normal(dtype=np.float32, out=row)
            self.mixture.step(
                self._likelihood, cloud, self.chains.reach, (normals, levels[:, step])
            )
        return self._values(cloud)

    @cached_property
    def nearest_copula(self) -> Inputs:
        """With the same mean and covariance of the normal scores."""
        prior, mixture, along = self._prior, self.mixture, self.chains.pool.along
        if prior.factor_model.warped:
            raise ValueError(f"Given readings, this needs a Gaussian copula. {USE_A_RUN}")
        mean, covariance = along.mean(axis=0), np.atleast_2d(np.cov(along.T))
        if self.is_gaussian:
            mean, covariance = mixture.means[0], np.diag(mixture.spreads[0] ** 2)
        axes = prior.factor_model.scores(mixture.axes)
        whole = prior.normal_correlation() + axes.T @ (covariance - np.eye(len(axes))) @ axes
        spread = np.sqrt(np.diag(whole))
        laws = map(_narrowed, prior.marginals, mean @ axes, spread)
        correlation = (whole + whole.T) / 2 / np.outer(spread, spread)
        np.fill_diagonal(correlation, 1.0)
        copula = len(self) > 1 and GaussianCopula.from_matrix(
            self.names, correlation.clip(-1, 1), kind="normal"
        )
        return Inputs(dict(zip(self.names, laws, strict=True)), copula=copula or None)

    def stored(self) -> dict[str, Any]:
        """As JSON values and arrays."""
        judged = {name: self.readings[name].to_numpy() for name in _JUDGED}
        chains = self.chains._asdict() | {"pool": self.chains.pool._asdict()}
        shear = self.mixture.shear
        mixture = vars(self.mixture) | {"shear": shear and shear._asdict()}
        return {"judged": judged, "mixture": mixture, "chains": chains}

    @classmethod
    def restored(cls, study: Any, readings: pd.DataFrame, stored: dict[str, Any]) -> Self:
        readings = readings.assign(**stored["judged"]).astype({"used": bool})
        value, std, used = (readings[name].to_numpy() for name in ("value", "std", "used"))
        likelihood = Likelihood(MeterModel(study, readings), study.layout.inputs, value, std, used)
        pool = Cloud(**stored["chains"]["pool"])
        pool = pool._replace(
            normals=pool.normals.astype(np.float32), component=pool.component.astype(int)
        )
        chains = Chains(**stored["chains"] | {"pool": pool})
        shear = stored["mixture"]["shear"]
        mixture = Mixture(**stored["mixture"] | {"shear": shear and Shear(**shear)})
        return cls(readings, mixture, chains, likelihood)


def _narrowed(law: Any, mean: float, spread: float) -> Any:
    if isinstance(law, Normal):
        return Normal(law.mean() + law.std() * mean, law.std() * spread)
    values = law.from_scores(np.clip(mean + spread * _SCORES, -8, 8))
    return Tabulated(values) if np.ptp(values) else PointMass(float(values[0]))
