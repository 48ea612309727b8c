"""Canonical low-rank approximation, built as by Konakli and Sudret (2016)."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from appf_uq.base.storage import Schema
from appf_uq.samplers.models import Model, evaluate

from ..archive import VARIABLES
from ..polynomials.basis import Basis, Variables
from ..surrogate import Surrogate
from ..training import Record, Training
from .builder import Builder
from .training_data import Samples, admitted
from .validation import validate

_COMPONENTS = 128
_NEGLIGIBLE = 1e-9
"""The share of the outputs' variance that is not worth a component."""
_SWEEPS = 12
_GAIN = 0.97
"""A product that leaves more of the held-out error may help by chance alone."""
_LIFT = 1e4
"""A product that lies this many deviations from zero is all but a sum of its factors."""


@dataclass(frozen=True, eq=False)
class Products:
    """Sums of products of one polynomial in each variable, for a few components of the outputs."""

    variables: Variables
    degrees: np.ndarray
    """The highest degree of each variable. Those with none take no part."""
    factors: np.ndarray
    """``(variables that take part, rank, components, degree + 1)`` coefficients."""
    bounds: Any = (-np.inf, np.inf)
    """Of each product. Far from the samples, one of many factors would otherwise blow up."""

    def polynomials(self, x: np.ndarray) -> np.ndarray:
        """``(variables that take part, degree + 1, samples)``, zero past a variable's degree."""
        used, orders = np.flatnonzero(self.degrees), np.arange(1, self.factors.shape[-1])
        exists = orders <= self.degrees[used, None]
        terms = tuple(((int(used[v]), int(k) + 1),) for v, k in np.argwhere(exists))
        table = np.zeros((len(used), 1 + len(orders), len(x)))
        table[:, 0], table[:, 1:][exists] = 1, Basis(self.variables, terms)(x).T
        return table

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """A one, and the components."""
        terms = _product(self.factors, self.polynomials(x)).clip(*self.bounds)
        return np.c_[np.ones(len(x)), terms.sum(axis=0).T]


_STORED = Schema(Products, "degrees factors bounds")


class LowRankSurrogate(Surrogate, kind="low-rank"):
    def __init__(self, record: Record, products: Products, loadings: np.ndarray) -> None:
        super().__init__(record, loadings)
        self._products = products

    def features(self, x: np.ndarray) -> np.ndarray:
        return self._products(x)

    @property
    def width(self) -> int:
        variables, rank, components, orders = self._products.factors.shape
        return super().width + 2 * (variables * orders + rank * components)

    def encode(self) -> dict[str, Any]:
        own = {"variables": VARIABLES.encode(self._products.variables), "loadings": self.loadings}
        return _STORED.encode(self._products) | own

    @classmethod
    def decode(cls, record: Record, data: dict[str, Any]) -> "LowRankSurrogate":
        products = _STORED.decode(data, variables=VARIABLES.decode(data["variables"]))
        return cls(record, products, data["loadings"])


@dataclass(frozen=True, kw_only=True)
class LowRank(Builder[LowRankSurrogate]):
    """A sum of a few products of polynomials, whose cost grows only linearly with the inputs.

    rank, degree: the most products, and the highest degree in each input. A fifth of the samples
    is held out to choose both. validation: how many further runs of the model measure the error.
    """

    rank: int = 8
    degree: int = 3
    validation: int = 256

    def __post_init__(self) -> None:
        self._check_count("rank", 1)
        self._check_count("degree", 1, 16)
        self._check_count("validation", 1)

    def build(
        self, model: Model, training: Training, samples: int | None, rng: np.random.Generator
    ) -> LowRankSurrogate:
        inputs = training.inputs
        x = inputs.sample(samples or max(1024, 5 * self.degree * len(inputs)), rng=rng)
        data = admitted(training, Samples(x, evaluate(model, x), np.ones(len(x))))
        training.require(2 * len(inputs) + 16)
        variables, degrees = _variables(training, self.degree, rng)
        products = Products(variables, degrees, np.zeros((0, 0, 0, self.degree + 1)))
        components, loadings = _components(data.y)
        table = products.polynomials(data.x)
        factors, offsets = self._grow(table, components, training)
        terms = _product(factors, table)
        low, high = terms.min(axis=2, keepdims=True), terms.max(axis=2, keepdims=True)
        bounds = np.array([2 * low - high, 2 * high - low])
        products = replace(products, factors=factors, bounds=bounds)
        constant = data.y.mean(axis=0) + (offsets - components.mean(axis=1)) @ loadings
        loadings = np.vstack([constant, loadings])
        errors = validate(
            training,
            model,
            lambda x: products(x) @ loadings,
            lambda x: np.mean(variables(x) ** 2, axis=0) ** 2,
            np.ones(len(inputs)),
            self.validation,
            rng,
        )
        return LowRankSurrogate(training.record(errors), products, loadings)

    def _grow(self, table: np.ndarray, y: np.ndarray, training: Training) -> tuple[np.ndarray, ...]:
        """Add to each component the product that helps most on held-out samples, if any does."""
        count = y.shape[1] * 4 // 5
        factors = np.zeros((len(table), self.rank, len(y), self.degree + 1))
        terms = np.ones((len(y), 1 + self.rank, y.shape[1]))
        weights = np.c_[y[:, :count].mean(axis=1), np.zeros((len(y), self.rank))]
        rest = y - weights[:, :1]
        error, growing = np.mean(rest[:, count:] ** 2, axis=1), np.arange(len(y))
        # A product over many weak variables mostly fits noise, so the strongest are tried alone.
        strongest = np.argsort(-np.sum((table[..., :count] @ rest[:, :count].T) ** 2, axis=(1, 2)))
        sizes = sorted({min(size, len(table)) for size in (3, 8, len(table))})
        choices = [(strongest[:size], k + 1) for size in sizes for k in range(self.degree)]
        for rank in range(self.rank):
            before, target = error.copy(), (rest if rank else y)[growing, :count]
            lift = _LIFT * target.std(axis=1, keepdims=True)
            both = np.r_[target, target - target.mean(axis=1, keepdims=True) + lift]
            for chosen, degree in choices:
                found = np.zeros((len(table), len(both), self.degree + 1))
                found[..., 0] = 1
                found[chosen, :, : degree + 1] = _rank_one(
                    table[chosen, : degree + 1, :count], both
                )
                for j, term in enumerate(_product(found, table)):
                    k = growing[j % len(growing)]
                    trial = np.r_[terms[k, : rank + 1], [term]]
                    scale = np.maximum(np.abs(trial).max(axis=1), 1e-300)
                    new = np.linalg.lstsq(trial[:, :count].T / scale, y[k, :count])[0] / scale
                    missed = y[k] - new @ trial
                    if (held_out := np.mean(missed[count:] ** 2)) < _GAIN * error[k]:
                        error[k], rest[k], weights[k, : rank + 2] = held_out, missed, new
                        factors[:, rank, k], terms[k, rank + 1] = found[:, j], term
            total = max(y.var(axis=1).sum(), 1e-300)
            training.history.append((y.shape[1], rank + 1, np.sqrt(error.sum() / total)))
            growing = np.flatnonzero((error < before) & (error > 0.01 * error.sum()))
            if not len(growing):
                break
        factors[0] *= weights[:, 1:].T[..., None]
        return factors[:, : rank + 1], weights[:, 0]


def _product(factors: np.ndarray, table: np.ndarray) -> np.ndarray:
    values = factors[0] @ table[0]
    for coefficients, polynomials in zip(factors[1:], table[1:], strict=True):
        values *= coefficients @ polynomials
    return values


def _rank_one(table: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Alternating least squares, one variable at a time, for all rows of ``y`` at once."""
    orders = table.shape[1]
    factors = np.zeros((len(table), len(y), orders))
    factors[..., 0] = 1
    product, error = np.ones_like(y), np.full(len(y), np.inf)
    for _ in range(_SWEEPS):
        for factor, p in zip(factors, table, strict=True):
            own = factor @ p
            others = product / np.where(own == 0, 1.0, own)
            gram = (others**2 @ (p[:, None] * p).reshape(orders**2, -1).T).reshape(
                -1, *[orders] * 2
            )
            gram += (1e-13 * gram[:, :1, :1] + 1e-200) * np.eye(orders)
            factor[:] = np.linalg.solve(gram, ((others * y) @ p.T)[..., None])[..., 0]
            product = others * (factor @ p)
        before, error = error, np.sum((y - product) ** 2, axis=1)
        if error.sum() >= 0.99 * before.sum():
            break
    return factors


def _variables(
    training: Training, degree: int, rng: np.random.Generator
) -> tuple[Variables, np.ndarray]:
    """Dependent inputs give way to uncorrelated sums, without which the sweeps would crawl."""
    variables, inputs = Variables.of(training.families), training.inputs
    degrees = np.minimum([family.safe for family in training.families], degree)
    directions = [np.zeros((len(inputs), 0))]
    if blocks := inputs.factor_model.blocks:
        s = variables(inputs.sample(max(4096, 2 * len(inputs)), rng=rng))
    for block in blocks:
        variances, axes = np.linalg.eigh(np.cov(s[block.columns]))
        kept = variances > 1e-9
        directions.append(np.zeros((len(inputs), kept.sum())))
        directions[-1][block.columns] = axes[:, kept] / np.sqrt(variances[kept])
        degrees[block.columns] = 0
    sums = np.hstack(directions)
    degrees = np.r_[degrees, np.full(sums.shape[1], degree)]
    if not degrees.any():
        raise ValueError("A low-rank approximation needs at least one input that varies.")
    return variables.with_directions(sums), degrees


def _components(y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The outputs' principal components as rows, with their means, and the way back."""
    std = y.std(axis=0)
    scale = np.where(std > 1e-12 * np.abs(y).max(axis=0), std, np.inf)
    _, sizes, axes = np.linalg.svd((y - y.mean(axis=0)) / scale, full_matrices=False)
    axes = axes[: np.clip(np.sum(sizes**2 > _NEGLIGIBLE * np.sum(sizes**2)), 1, _COMPONENTS)]
    return axes @ (y / scale).T, axes * std
