"""What every surrogate can do, whatever built it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property, partial
from importlib import import_module
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from appf_uq.base.arguments import Seed, in_order, whole_number
from appf_uq.base.files import PathLike
from appf_uq.base.names import positions
from appf_uq.base.result import BaseResult
from appf_uq.base.storage import Arrays, StoredFileError
from appf_uq.base.words import listing
from appf_uq.samplers import probability_interval
from appf_uq.samplers.estimates.distributions import Binned

from . import archive
from .indices import methods as sensitivity_methods
from .indices.result import Sensitivity, is_constant
from .integration_points import input_draws
from .model_runs import as_points, row_blocks, warn
from .polynomials.chaospy_export import Exported
from .polynomials.nearest import nearest_polynomial
from .training import Record

_COARSE_FOR_VARIANCE = 0.05
_MOST_MOMENT_ERROR = 0.05
_MOST_FAILED_SHARE = 0.01
_COARSE_FOR_QUANTILES = 0.02
_MAX_HELD_VALUES = 2**27
_SOBOL_VALUES = 2**25
_SHAPE_SAMPLES = 2**16
_KINDS: dict[str, type[Surrogate]] = {}


@dataclass(frozen=True, eq=False)
class Violations:
    """The chance that any output passes a limit, and each output's own.

    Intervals cover sampling (95%) and a shift of every output by its error, either way.
    """

    probability: float
    ci_low: float
    ci_high: float
    outputs: pd.DataFrame
    """The same three figures for each output."""

    def __repr__(self) -> str:
        return f"Violations({self.probability:.3g}, from {self.ci_low:.3g} to {self.ci_high:.3g})"


class Surrogate(BaseResult, ABC):
    """A fast stand-in for a model, called in the same way: ``(n, inputs) -> (n, outputs)``.

    Its outputs are ``features(x) @ loadings``, so thousands of them can be handled a few at a
    time. A subclass that names a ``kind`` can be saved and loaded.
    """

    kind: ClassVar[str] = ""
    FORMAT = archive.FORMAT

    def __init_subclass__(cls, *, kind: str = "") -> None:
        if kind:
            cls.kind, _KINDS[kind] = kind, cls

    def __init__(self, record: Record, loadings: np.ndarray | None) -> None:
        self.record, self.loadings = record, loadings
        self.inputs, self.outputs, self.unit = record.inputs, record.outputs, record.unit
        self.samples = record.samples
        """How many runs of the model the fit rests on, without those that measured its error."""
        self._whole: Surrogate | None = None
        for cached in (
            "_moments",
            "_shape",
            "_index",
        ):  # of the surrogate that this one is a copy of
            vars(self).pop(cached, None)
        if record.data_moments is not None:
            vars(self)["_moments"] = tuple(record.data_moments)

    @property
    def whole(self) -> Surrogate:
        """With the outputs that are judged but not shown, such as voltages between phases."""
        return self._whole or self

    @abstractmethod
    def features(self, x: np.ndarray) -> np.ndarray:
        """Without loadings, these begin with the outputs themselves."""

    def encode(self) -> dict[str, Any]:
        raise ValueError("This surrogate is your own code, and a file holds no code. Pickle it.")

    @classmethod
    def decode(cls, record: Record, data: dict[str, Any]) -> Surrogate:
        raise NotImplementedError

    def __call__(self, x: ArrayLike) -> np.ndarray:
        """The outputs at ``x``. One sample of shape ``(inputs,)`` gives one row."""
        return self.predict(self._checked(x))

    @property
    def headline(self) -> str:
        return (
            f"{type(self).__name__}: {len(self.inputs):,} inputs, {len(self.outputs):,} outputs, "
            f"{self.samples:,} samples, error up to {self._amount(self.record.rms.max())} RMS"
        )

    def to_tables(self) -> dict[str, pd.DataFrame]:
        columns = self.mean(), self._series(self._moments[1] ** 0.5, "std")
        outputs = pd.concat([*columns, self.error, self.max_error, self.trusted], axis=1)
        return {"outputs": outputs, "history": self.history}

    @property
    def failed(self) -> np.ndarray:
        """The inputs at which the model failed during the fit, one row each."""
        return self.record.failed.copy()

    @property
    def error(self) -> pd.Series:
        """Each output's root-mean-square error on samples outside the fit, in its own unit."""
        return self._series(self.record.rms, "error")

    @property
    def max_error(self) -> pd.Series:
        """Each output's largest error on those samples."""
        return self._series(self.record.worst, "max_error")

    @property
    def trusted(self) -> pd.Series:
        """Whether each output is good enough for its moments and indices.

        It is if the fit misses at most 5% of its variance, its mean and standard deviation are
        shown to be right within 5% of that deviation, and the model failed on at most 1%. Data
        that were given must also agree with the inputs' law.
        """
        record = self.record
        solved = record.failed_share <= _MOST_FAILED_SHARE
        solved &= not (record.contradiction or record.doubt)
        return self._series(solved & ~self._coarse(_COARSE_FOR_VARIANCE), "trusted")

    @property
    def history(self) -> pd.DataFrame:
        """The samples, terms and the fit's own estimate of relative error at each stage."""
        table = pd.DataFrame(self.record.history, columns=["samples", "terms", "relative_error"])
        return table.astype({"samples": int, "terms": int})

    def mean(self) -> pd.Series:
        return self._series(self._moments[0], "mean")

    def variance(self) -> pd.Series:
        if not self.record.contradiction:
            self._warn_if_coarse("variances")
        return self._series(self._moments[1], "variance")

    def std(self) -> pd.Series:
        return (self.variance() ** 0.5).rename("std")

    def quantiles(
        self, levels: ArrayLike = (0.05, 0.5, 0.95), *, samples: int = 16384, rng: Seed = 0
    ) -> pd.DataFrame:
        """A table of outputs by levels."""
        levels = np.ravel(np.asarray(levels, dtype=float))
        samples = whole_number("samples", samples, 2)
        if not np.all((levels >= 0) & (levels <= 1)):
            raise ValueError(f"Quantile levels must lie from 0 to 1, not {levels.tolist()}.")
        loadings = self.loadings
        held = len(self.outputs) if loadings is None else min(loadings.shape)
        if samples * held > _MAX_HELD_VALUES:
            raise ValueError(
                f"Quantiles of {samples:,} samples would take over 1 GiB. "
                f"Use samples={_MAX_HELD_VALUES // held} or fewer."
            )
        self._warn_if_coarse("quantiles", _COARSE_FOR_QUANTILES)
        if held == len(self.outputs):
            loadings = None
        narrowest = self.predict if loadings is None else self.features
        kept = np.vstack([narrowest(x) for x in self._draws(samples, rng)])
        found = []
        for columns in row_blocks(len(self.outputs), samples):
            y = kept.T[columns].copy() if loadings is None else loadings[:, columns].T @ kept.T
            y.sort(axis=1)
            below, part = np.divmod(levels * (samples - 1), 1)
            low, high = y[:, below.astype(int)], y[:, np.ceil(below + part).astype(int)]
            found.append(low + part * (high - low))
        return pd.DataFrame(np.vstack(found), self._index, pd.Index(levels, name="level"))

    def density(self, output: str, *, bins: int = 64, rng: Seed = 0) -> pd.Series:
        """An output's probability density, in equal bins over its range."""
        return self._binned(output, rng).density(bins)

    def cdf(self, output: str, values: ArrayLike | None = None, *, rng: Seed = 0) -> pd.Series:
        """The chance that an output is at most each of the ``values``, or on a grid of its own."""
        return self._binned(output, rng).cdf(values)

    def _binned(self, output: str, rng: Seed) -> Binned:
        (column,) = positions(self.outputs, [output], "output")
        self._warn_if_coarse("distributions", _COARSE_FOR_QUANTILES)
        one = self.predictor(slice(column, column + 1))
        y = np.concatenate([one(x) for x in self._draws(_SHAPE_SAMPLES, rng)])
        edges = np.linspace(y.min(), y.max(), 1025)
        return Binned(self.outputs[column], edges, np.histogram(y, edges)[0])

    def skewness(self) -> pd.Series:
        return self._series(self._shape[0], "skewness")

    def kurtosis(self) -> pd.Series:
        """A normal law has 3."""
        return self._series(self._shape[1], "kurtosis")

    @cached_property
    def _shape(self) -> np.ndarray:
        self._warn_if_coarse("skewness and kurtosis", _COARSE_FOR_QUANTILES)
        (mean, variance), sums = self._moments, np.zeros((2, len(self.outputs)))
        scale = np.where(is_constant(mean, variance), np.nan, np.sqrt(variance))
        for y in map(self.predict, self._draws(_SHAPE_SAMPLES, 0)):
            y = (y - mean) / scale
            cubes = y * y * y
            sums += cubes.sum(axis=0), np.einsum("ij,ij->j", cubes, y)
        return sums / _SHAPE_SAMPLES

    def to_chaospy(self, outputs: str | Sequence[str] | None = None) -> Exported:
        """The chaospy polynomial that is nearest to the (named) outputs, and the inputs' law.

        The pair's ``error`` is each output's root-mean-square distance from this surrogate.
        """
        columns = positions(self.outputs, outputs, "output")

        def model(x: np.ndarray) -> np.ndarray:
            blocks = row_blocks(len(x), len(self.outputs))
            return np.vstack([self.predict(x[rows])[:, columns] for rows in blocks])

        basis, coefficients, error = nearest_polynomial(model, self.inputs)
        warn(
            f"This surrogate is no plain polynomial that chaospy can hold. The nearest one, of "
            f"{len(basis):,} terms, differs from it by up to {self._amount(error.max())} RMS."
        )
        distance = pd.Series(error, self._index[columns], name="error")
        return Exported.of(basis, coefficients, self.inputs, distance)

    def extremes(self, *, samples: int = 16384, rng: Seed = 0) -> pd.DataFrame:
        """The lowest and highest output of each of many samples, and where they are.

        An extreme has a kink wherever it passes to another output, so it is taken from the
        outputs' own fits, never fitted.
        """
        if self._whole:
            return self._whole.extremes(samples=samples, rng=rng)
        self._warn_if_coarse("extremes", _COARSE_FOR_QUANTILES)
        judged = np.flatnonzero(self.record.judged)
        found = []
        for span in map(self.span, self._draws(samples, rng)):
            low, high = (y.take(judged, axis=1) for y in span)
            found.append((low.min(1), high.max(1), low.argmin(1), high.argmax(1)))
        low, high, lowest, highest = map(np.concatenate, zip(*found, strict=True))
        at = self._index[judged]
        return pd.DataFrame({"min": low, "max": high, "min_at": at[lowest], "max_at": at[highest]})

    def violations(
        self,
        *,
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
        samples: int = 65536,
        rng: Seed = 0,
    ) -> Violations:
        """The chance of falling below ``lower`` or above ``upper``: numbers, or one per output.

        Without either, the limits are those of the study. A failure of the model is a violation.
        """
        self._require_law("probabilities")
        if lower is None and upper is None and self.whole.record.limits is not None:
            lower, upper = self.whole.record.limits
        else:
            limits = np.array([self._limits(lower, -np.inf), self._limits(upper, np.inf)])
            if not np.all(limits[0] <= limits[1]) or not np.isfinite(limits).any():
                raise ValueError("Give lower=, upper= or both, as numbers, with lower under upper.")
            lower, upper = limits[:, self.whole.record.stands_for] if self._whole else limits
        if self._whole:
            return self._whole.violations(lower=lower, upper=upper, samples=samples, rng=rng)
        if self.record.caveat:
            warn(self.record.caveat)
        rms, judged = self.record.rms, self.record.judged
        lower, upper = np.where(judged, lower, -np.inf), np.where(judged, upper, np.inf)
        hits = np.zeros((3, len(rms) + 1))
        for low, high in map(self.span, self._draws(samples, rng)):
            near = np.flatnonzero((low.min(0) < lower + rms) | (high.max(0) > upper - rms))
            low, high = low[:, near], high[:, near]
            for counts, shift in zip(hits, (0.0, rms[near], -rms[near]), strict=True):
                violated = (low < lower[near] - shift) | (high > upper[near] + shift)
                counts[near] += violated.sum(axis=0)
                counts[-1] += violated.any(axis=1).sum()
        value, fewest, most = (probability_interval(row[None], [samples]) for row in hits)
        table = np.c_[value.value, fewest.ci_low, most.ci_high]
        if share := self.record.failed_share:
            low, high = self.span(self.record.failed)
            unseen = np.sum(~((low < lower) | (high > upper)).any(axis=1))
            more = probability_interval([unseen], [max(round(len(low) / share), len(low))])
            table[:-1, 2] += share
            table[-1] += more.value, more.ci_low, max(more.ci_high, share)
            table = np.minimum(table, 1.0)
            warn(
                f"The model failed on {share:.2%} of the samples of the fit. They count in the "
                "probability of any violation, and in each output's ci_high."
            )
        if fewest.ci_high[-1] < value.value[-1] / 2 or most.ci_low[-1] > 2 * value.ci_high[-1]:
            warn(
                f"The surrogate's error (up to {self._amount(rms.max())}) is too large for these "
                f"limits: the chance may be anywhere from {table[-1, 1]:.2g} to {table[-1, 2]:.2g}."
                " Fit with more samples, or run the model itself."
            )
        outputs = pd.DataFrame(table[:-1], self._index, ["probability", "ci_low", "ci_high"])
        probability, ci_low, ci_high = table[-1].tolist()
        return Violations(probability, ci_low, ci_high, outputs)

    def sobol(self, *, by: str = "group", samples: int | None = None, rng: Seed = 0) -> Sensitivity:
        """First-order and total Sobol indices of every output, by ``"group"`` or by ``"input"``."""
        if samples is None:
            runs = 2 + len(self.record.groups if by == "group" else self.inputs)
            samples = 2 ** int(np.clip(np.log2(_SOBOL_VALUES / runs / self.width), 11, 14))
        return self.sensitivity(method="sobol", by=by, samples=samples, rng=rng)

    def shapley(
        self, *, by: str = "group", samples: int | None = None, rng: Seed = 0
    ) -> Sensitivity:
        """Shares of variance that sum to one, even between dependent inputs."""
        return self.sensitivity(method="shapley", by=by, samples=samples, rng=rng)

    def sensitivity(
        self,
        *,
        method: str = "sobol",
        by: str = "group",
        samples: int | None = None,
        second_order: bool = False,
        rng: Seed = 0,
    ) -> Sensitivity:
        """Run a method of `sensitivity` on the surrogate."""
        return sensitivity_methods.sensitivity(
            self, method=method, by=by, samples=samples, second_order=second_order, rng=rng
        )

    def _stored(self) -> tuple[dict[str, Any], Arrays]:
        return self.stored(), {}

    @classmethod
    def _restored(cls, header: dict[str, Any], arrays: Arrays) -> Any:
        surrogate = restored(header)
        surrogate.predict(surrogate.inputs.mean[None])
        return surrogate

    def stored(self) -> dict[str, Any]:
        record = archive.encode_record(self.whole.record)
        return {"kind": self.kind, "record": record, "model": self.whole.encode()}

    def with_record(self, **changes: Any) -> Self:
        """A copy with these fields of its record changed."""
        changed, record = copy(self), replace(self.record, **changes)
        loadings = None if self.loadings is None else self.loadings[:, : len(record.outputs)]
        Surrogate.__init__(changed, record, loadings)
        return changed

    def shown(self) -> Self:
        """Without the outputs that stand for others, which still count for violations."""
        if (stands_for := self.record.stands_for) is None:
            return self
        names = ("outputs", "rms", "worst", "judged", "moment_error")
        cut = {name: getattr(self.record, name)[: stands_for.max() + 1] for name in names}
        part = self.with_record(**cut, limits=None, stands_for=None)
        vars(part)["_whole"] = self
        return part

    def predictor(self, columns: slice) -> Callable[[np.ndarray], np.ndarray]:
        """A model of a few of the outputs."""
        return partial(self._some, columns)

    def _some(self, columns: slice, x: np.ndarray) -> np.ndarray:
        if self.loadings is None:
            return self.predict(x)[:, columns]
        return self.features(x) @ self.loadings[:, columns]

    def remoteness(self, x: np.ndarray) -> np.ndarray:
        """A score of about 1 that is high where the error is likely to be large."""
        return np.ones(len(x))

    def _checked(self, x: ArrayLike) -> np.ndarray:
        record = self.record
        x = as_points(record.inputs.names, x)
        rounding = 1e-9 * np.maximum(np.abs(record.low), np.abs(record.high))
        outside = (x < record.low - rounding) | (x > record.high + rounding)
        if outside.any():
            row, column = np.argwhere(outside)[0]
            warn(
                f"{outside.any(axis=1).sum():,} of {len(x):,} samples lie outside the training "
                "range, where the surrogate's error is unknown: "
                f"{record.inputs.names[column]} = {x[row, column]:.4g} is not within "
                f"{record.low[column]:.4g} to {record.high[column]:.4g}."
            )
        return x

    def predict(self, x: np.ndarray) -> np.ndarray:
        y = np.empty((len(x), len(self.outputs)))
        for rows in row_blocks(len(x), self.width):
            if self.loadings is None:
                y[rows] = self.features(x[rows])[:, : y.shape[1]]
            else:
                np.matmul(self.features(x[rows]), self.loadings, out=y[rows])
        return y

    def span(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each output's lowest and highest value. They differ where the model has no one state."""
        y = self.predict(x)
        return y, y

    @property
    def width(self) -> int:
        """How many values one sample takes while it is evaluated."""
        return len(self.inputs) + len(self.outputs)

    def _draws(self, samples: int, rng: Seed) -> Iterator[np.ndarray]:
        width = max(self.width, len(self.outputs))
        return input_draws(self.inputs, whole_number("samples", samples, 2), width, rng)

    @cached_property
    def _moments(self) -> tuple[np.ndarray, np.ndarray]:
        samples, centre = 8192, self.predict(self.inputs.mean[None])[0]
        sums = np.zeros((2, len(centre)))
        for y in map(self.predict, self._draws(samples, 0)):
            y -= centre
            sums += y.sum(axis=0), np.einsum("ij,ij->j", y, y)
        shift, square = sums / samples
        return centre + shift, np.maximum(square - shift**2, 0)

    @property
    def _unexplained(self) -> np.ndarray:
        mean, variance = self._moments
        missed = self.record.rms**2
        constant = is_constant(mean, variance + missed)
        return np.where(constant, 0.0, missed / np.where(constant, 1.0, variance + missed))

    @property
    def _moment_error(self) -> np.ndarray:
        """As a share of the standard deviation."""
        (mean, variance), error = self._moments, self.record.moment_error
        if error is None:
            return np.zeros(len(mean))
        constant = is_constant(mean, variance + self.record.rms**2)
        return np.where(constant, 0.0, error / np.maximum(np.sqrt(variance), error + 1e-300))

    def _coarse(self, share: float) -> np.ndarray:
        return ~((self._unexplained <= share) & (self._moment_error <= _MOST_MOMENT_ERROR))

    def beside_unexplained(self, found: Sensitivity) -> Sensitivity:
        self._warn_if_coarse("sensitivity indices")
        unexplained = self._series(self._unexplained, "unexplained")
        return replace(found, unexplained=unexplained, trusted=self.trusted)

    def warn_of_doubt(self) -> None:
        if found := self.record.doubt:
            warn(
                f"In the data, {found}. Moments, probabilities and indices are those of the "
                "declared law, and are not trusted. Describe the data with Inputs.fit(table), or "
                "pass designed=True if that law is known to hold."
            )

    def _require_law(self, question: str) -> None:
        self.warn_of_doubt()
        if found := self.record.contradiction:
            raise ValueError(
                f"The {question} need the inputs' law, but in the data {found}. Fit with inputs "
                "that describe the data, such as Inputs.fit(table), or with weights. If the "
                "samples were only placed to cover the declared inputs, pass designed=True."
            )

    def _warn_if_coarse(self, question: str, share: float = _COARSE_FOR_VARIANCE) -> None:
        self._require_law(question)
        unexplained, rms = self._unexplained, self.record.rms
        coarse = self._coarse(share)
        if self.unit:  # an error far below the other outputs' spread misleads nobody
            coarse &= rms > 0.01 * np.sqrt(self._moments[1].max())
        if coarse.any():
            worst = int(np.argmax(unexplained * coarse))
            moments = (
                f", whose mean or standard deviation may be off by {self._moment_error[worst]:.1%} "
                "of its spread"
            ) * bool(unexplained[worst] <= share)
            warn(
                f"The surrogate is too coarse for the {question} of {coarse.sum():,} of "
                f"{len(coarse):,} outputs: it misses {unexplained[worst]:.0%} of the variance of "
                f"{self.outputs[worst]} (error {self._amount(rms[worst])}){moments}. "
                "Fit with more samples, or run the model itself."
            )

    def _limits(self, limits: Any, default: float) -> np.ndarray:
        if hasattr(limits, "keys"):  # a Series or a dict is read by its labels, not by position
            limits = np.ravel(in_order("The limit", limits, self.outputs, "outputs", others=True))
        values = np.asarray(default if limits is None else limits, dtype=float)
        if values.shape not in ((), (len(self.outputs),)) or np.isnan(values).any():
            raise ValueError(
                f"A limit must be a number, or one for each of {listing(self.outputs)}."
            )
        return np.broadcast_to(values, len(self.outputs))

    def _amount(self, value: float) -> str:
        return f"{value:.2g} {self.unit}".strip()

    @cached_property
    def _index(self) -> pd.Index:
        return pd.Index(self.outputs, name="output")

    def _series(self, values: Sequence[float] | np.ndarray, name: str) -> pd.Series:
        return pd.Series(values, self._index, name=name, copy=True)


def load(path: PathLike) -> Surrogate:
    """Read a surrogate that `Surrogate.save` wrote."""
    return Surrogate.load(path)


def restored(content: dict[str, Any]) -> Surrogate:
    """The inverse of `Surrogate.stored`."""
    if content["kind"] == "taps":  # A study's own kind, which its import makes known.
        _ = import_module("appf_uq").TapSurrogate
    if not (kind := _KINDS.get(content["kind"])):
        raise StoredFileError(
            f"The file holds a surrogate of the unknown kind {content['kind']!r}. "
            "Import the module that made it, or upgrade appf-uq."
        )
    return kind.decode(archive.decode_record(content["record"]), content["model"]).shown()
