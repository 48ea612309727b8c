"""95% intervals from sums kept per replicate. The replicate is the first axis of every array."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

_TAIL = 0.025
NORMAL_QUANTILE = float(special.ndtri(1 - _TAIL))
FEW_HITS = 30
"""With fewer (effective) hits than this, the spread between replicates is not trusted."""


@dataclass(frozen=True)
class Estimate:
    """A value with its 95% interval: floats for one output, arrays for several."""

    value: Any
    ci_low: Any
    ci_high: Any

    def __str__(self) -> str:
        if np.ndim(self.value):
            return repr(self)
        return f"{self.value:.6g} (95% interval {self.ci_low:.6g} to {self.ci_high:.6g})"


@dataclass(frozen=True)
class ProbabilityEstimate(Estimate):
    """A probability. `effective_hits` is the number of equal hits that its weights are worth."""

    effective_hits: Any

    @property
    def probability(self) -> Any:
        """The estimate; the same as `value`."""
        return self.value

    def __str__(self) -> str:
        if np.ndim(self.value):
            return repr(self)
        if self.value == 0:
            return f"no hits; below {self.ci_high:.3g} at the upper end of the 95% interval"
        return f"{self.value:.3g} (95% interval {self.ci_low:.3g} to {self.ci_high:.3g})"


def _plain(array: np.ndarray) -> Any:
    return array if np.ndim(array) else float(array)


def _aligned(per_replicate: ArrayLike, like: np.ndarray) -> np.ndarray:
    """An array of shape (replicates,) or `like.shape`, made to broadcast against `like`."""
    array = np.asarray(per_replicate, dtype=float)
    if array.shape[:1] != like.shape[:1]:
        raise ValueError(f"sums of shapes {array.shape} and {like.shape} differ in replicates")
    return array.reshape(array.shape + (1,) * (like.ndim - array.ndim))


def _ratio(sums: np.ndarray, totals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The pooled ratio and Student's half-width, which is infinite for a lone replicate."""
    used = np.sum(totals > 0, axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        total = totals.sum(axis=0)
        ratio = sums.sum(axis=0) / total
        residuals = sums - ratio * totals
        squared = residuals**2
        squares = np.sum(squared, axis=0)
        cubes = np.sum(squared * residuals, axis=0)
        half_width = student_margin(used, squares, cubes) * used / total
    return ratio, np.where(used > 1, half_width, np.inf)


def student_quantile(freedom: Any) -> Any:
    """How many standard errors a 95% interval reaches to each side."""
    return special.stdtrit(np.maximum(freedom, 1), 1 - _TAIL)


def margin_of_mean(replicates: np.ndarray) -> np.ndarray:
    """Student's half-width, t·s/√n, for the mean of independent estimates."""
    count = len(replicates)
    return student_quantile(count - 1) * replicates.std(axis=0, ddof=1) / np.sqrt(count)


def unseen_probability(max_weight: float, samples: Any) -> Any:
    """The most that a region can hold if none of the samples hit it: about 3.7·weight/samples."""
    return -max_weight * np.expm1(np.log(_TAIL) / np.maximum(samples, 1))


def student_margin(count: Any, squares: Any, cubes: Any) -> np.ndarray:
    """The half-width for a mean, from the sums of its deviations' powers."""
    with np.errstate(divide="ignore", invalid="ignore"):
        # Stratified replicates of a long-tailed output are skewed, and Student's interval then
        # covers too little. Johnson's (1978) term widens it, for the skewness beyond chance.
        skewness = np.abs(cubes) / squares**1.5 * np.sqrt(count)
        excess = np.fmax(skewness - np.sqrt(3 / count), 0.0)
        quantile = student_quantile(count - 1)
        quantile = quantile + excess * (2 * quantile**2 + 1) / (6 * np.sqrt(count))
        return np.where(count > 1, quantile * np.sqrt(squares / count / (count - 1)), np.inf)


def effective_sample_size(weight_sum: ArrayLike, weight_square_sum: ArrayLike) -> Any:
    """Kish's count: how many equal samples are worth as much as these weighted ones."""
    squares = np.asarray(weight_square_sum, dtype=float)
    return _plain(np.square(np.asarray(weight_sum, float)) / np.where(squares > 0, squares, np.inf))


def mean_interval(sums: ArrayLike, counts: ArrayLike) -> Estimate:
    """Means, from each replicate's sum of (weight times) value and its count (or total weight).

    Leave failed samples out of both. Empty replicates are ignored.
    """
    sums = np.asarray(sums, dtype=float)
    mean, half_width = _ratio(sums, _aligned(counts, sums))
    return Estimate(_plain(mean), _plain(mean - half_width), _plain(mean + half_width))


def std_interval(sums: ArrayLike, square_sums: ArrayLike, counts: ArrayLike) -> Estimate:
    """Standard deviations. Subtract a typical value before summing, to keep the digits."""
    sums = np.asarray(sums, dtype=float)
    totals = _aligned(counts, sums)
    mean, mean_half_width = _ratio(sums, totals)
    centred = np.asarray(square_sums) - 2 * mean * sums + mean**2 * totals
    variance, half_width = _ratio(centred, totals)
    with np.errstate(all="ignore"):
        # Adding the variance of the mean is Bessel's correction, for any design.
        t = student_quantile(np.sum(totals > 0, axis=0) - 1)
        bessel = np.where(np.isfinite(mean_half_width), (mean_half_width / t) ** 2, 0.0)
        std = np.sqrt(np.maximum(variance, 0) + bessel)
        factor = np.where(variance > 0, np.exp(half_width / variance / 2), 1.0)
        high = np.where(np.isfinite(half_width), std * factor, np.inf)
    return Estimate(_plain(std), _plain(std / factor), _plain(high))


def _binomial_size(hits: np.ndarray, counts: np.ndarray, squares: np.ndarray | None) -> np.ndarray:
    """The size of the plain random sample that would estimate this probability equally well."""
    samples = counts.sum(axis=0)
    share, half_width = _ratio(hits, counts)
    with np.errstate(divide="ignore", invalid="ignore"):
        from_replicates = share * (1 - share) * (NORMAL_QUANTILE / half_width) ** 2
        if squares is None:
            hit_count = hits.sum(axis=0)
            independent = np.broadcast_to(samples, share.shape)
            enough = np.minimum(hit_count, samples - hit_count) >= FEW_HITS
            # Counts move in whole steps, so replicates within about one of each other are tied.
            untied = half_width * samples >= 1.4 * np.sqrt(np.sum(counts > 0, axis=0))
        else:
            hit_count = effective_sample_size(hits.sum(axis=0), squares)
            independent = np.where(share > 0, hit_count / np.minimum(share, 1), samples)
            enough = (hit_count >= FEW_HITS) & (share < 1)
            untied = half_width > 1e-9 * share
    return np.where(enough & untied & np.isfinite(half_width), from_replicates, independent)


def _clopper_pearson(share: np.ndarray, size: np.ndarray, *, upper: bool) -> np.ndarray:
    hits, misses = share * size, (1 - share) * size
    # Most places of a feeder have no hits, or all; those bounds need no Beta quantile.
    with np.errstate(divide="ignore"):
        log_bound = np.log(_TAIL) / size
    if upper:
        bound = np.where(hits > 0, 1.0, -np.expm1(log_bound))
    else:
        bound = np.where(hits > 0, np.exp(log_bound), 0.0)
    mixed = (hits > 0) & (misses > 0)
    a, b = np.asarray(hits)[mixed] + upper, np.asarray(misses)[mixed] + (not upper)
    level = 1 - _TAIL if upper else _TAIL
    # Past a billion misses the Beta quantile loses digits, and its Poisson limit is exact enough.
    poisson = b > 1e9 * a
    bound[mixed] = np.where(
        poisson,
        special.gammaincinv(a, level) / b,
        special.betaincinv(a, np.where(poisson, 1, b), level),
    )
    return bound


def probability_interval(
    hits: ArrayLike,
    counts: ArrayLike,
    *,
    failed: ArrayLike | None = None,
    hit_squares: ArrayLike | None = None,
    failed_squares: ArrayLike | None = None,
    max_weight: float = np.inf,
) -> ProbabilityEstimate:
    """Probabilities, from each replicate's `hits` and its count of samples, failed ones included.

    `failed` samples are safe for the estimate and `ci_low`, and hits for `ci_high`. The interval is
    Clopper and Pearson's, at the sample size that the spread between replicates is worth, or at
    the true size where hits are few or replicates tie.

    For a weighted design, `hits` and `failed` are sums of weights, `counts` are still counts,
    `hit_squares` and `failed_squares` are the sums of squared weights (per replicate, or in all),
    and `max_weight` is the design's. With few effective hits, `ci_high` allows for unseen hits of
    that weight.
    """
    hits = np.asarray(hits, dtype=float)
    totals = _aligned(counts, hits)
    samples = totals.sum(axis=0)
    squares = None
    if hit_squares is not None:
        squares = np.asarray(hit_squares, dtype=float)
        squares = squares.sum(axis=0) if squares.ndim == hits.ndim else squares

    def share_of(sums: np.ndarray) -> np.ndarray:
        return np.clip(sums.sum(axis=0) / np.maximum(samples, 1), 0, 1)

    share, size = share_of(hits), _binomial_size(hits, totals, squares)
    low = _clopper_pearson(share, size, upper=False)
    high = _clopper_pearson(share, size, upper=True)
    effective = hits.sum(axis=0)
    if squares is not None:
        effective = np.asarray(effective_sample_size(effective, squares))
    worst_effective = effective
    if failed is not None and np.any(failed):
        worst = hits + _aligned(failed, hits)
        if squares is not None:
            if failed_squares is None:
                raise ValueError("weighted failed samples need failed_squares")
            squares = squares + np.sum(np.asarray(failed_squares, dtype=float))
            worst_effective = np.asarray(effective_sample_size(worst.sum(axis=0), squares))
        worst_size = _binomial_size(worst, totals, squares)
        high = np.maximum(high, _clopper_pearson(share_of(worst), worst_size, upper=True))
    if squares is not None:
        unseen = unseen_probability(max_weight, samples)
        high = np.where(worst_effective > 0, high, 0.0)
        high = np.minimum(np.where(worst_effective < FEW_HITS, high + unseen, high), 1.0)
    return ProbabilityEstimate(_plain(share), _plain(low), _plain(high), _plain(effective))


def quantile_levels(level: ArrayLike, samples: ArrayLike) -> tuple[Any, Any]:
    """The levels at which to read a sample's quantiles for the ends of the interval at `level`.

    These are the distribution-free order statistics for `samples` (effective) samples, and safe
    for stratified designs too. A level of 0 or 1 means that the sample cannot bound that side.
    """
    level, size = np.broadcast_arrays(
        np.asarray(level, float), np.floor(np.asarray(samples, float))
    )
    if not np.all((level > 0) & (level < 1)):
        raise ValueError(f"a quantile's level must lie strictly between 0 and 1, not {level}")
    size = np.maximum(size, 1)

    def rank_from_below(share: np.ndarray) -> np.ndarray:
        """The highest rank that lies under the quantile in 97.5% of samples; 0 if none does."""
        low, high = np.zeros(size.shape), size + 1
        while np.any(high - low > 1):
            middle = np.maximum((low + high) // 2, 1)
            safe = special.betainc(middle, size - middle + 1, share) >= 1 - _TAIL
            low, high = np.where(safe, middle, low), np.where(safe, high, middle)
        return np.maximum(low - 0.5, 0) / size

    return _plain(rank_from_below(level)), _plain(1 - rank_from_below(1 - level))


def quantile_interval(
    values: ArrayLike, level: float, *, weights: ArrayLike | None = None
) -> Estimate:
    """A quantile of each column of `values` (n, ...), held in memory. NaN values are left out.

    An end that the sample cannot bound is infinite.
    """
    values = np.asarray(values, dtype=float)
    if level > 0.5:  # weights are accurate in the tail that they aim at, so count from that end
        mirrored = quantile_interval(-values, 1 - level, weights=weights)
        return Estimate(-mirrored.value, -mirrored.ci_high, -mirrored.ci_low)
    solved = np.sum(~np.isnan(values), axis=0)
    low, high = quantile_levels(level, solved)
    if weights is None:
        ordered = np.sort(values, axis=0)
        ranks = [np.ceil(np.asarray(each) * solved - 1e-9) - 1 for each in (level, low, high)]
    else:
        order = np.argsort(values, axis=0)
        ordered = np.take_along_axis(values, order, axis=0)
        mass = np.where(np.isnan(ordered), 0.0, np.asarray(weights, dtype=float)[order])
        failed = np.sum(np.where(np.isnan(ordered), np.asarray(weights)[order], 0.0), axis=0)
        total = np.maximum(len(values) - failed, 1e-300)
        below = np.cumsum(mass, axis=0) / total
        rank = np.sum(below < level, axis=0)
        inside = _aligned(np.arange(len(values)), values) <= rank
        hits = effective_sample_size((mass * inside).sum(axis=0), (mass**2 * inside).sum(axis=0))
        # A lone heavy sample at the quantile makes `hits` small, and so the interval wide.
        low, high = quantile_levels(level, np.minimum(hits / level, 1e15))
        high = np.where((hits >= FEW_HITS) & (below[-1] >= high), high, 1.0)
        ranks = [rank, np.sum(below < low, axis=0), np.sum(below < high, axis=0)]
    value, lowest, highest = (
        np.take_along_axis(
            ordered, np.clip(rank, 0, np.maximum(solved - 1, 0)).astype(int)[None], 0
        )[0]
        for rank in ranks
    )
    return Estimate(
        _plain(value),
        _plain(np.where(np.asarray(low) > 0, lowest, -np.inf)),
        _plain(np.where(np.asarray(high) < 1, highest, np.inf)),
    )
