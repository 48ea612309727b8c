"""From a summary's sums to estimates with 95% intervals."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from appf_uq.samplers import (
    Estimate,
    ProbabilityEstimate,
    effective_sample_size,
    mean_interval,
    probability_interval,
    quantile_levels,
    std_interval,
)
from appf_uq.study.checks import KINDS, LIMIT_NAMES, SIGNS, kind_name, limit_index
from appf_uq.study.summariser import OUTCOMES
from appf_uq.study.summary import Summary

_FEW_EFFECTIVE_SAMPLES = 30


@dataclass(frozen=True, eq=False)
class Estimates:
    summary: Summary
    max_weight: float

    @cached_property
    def _outcomes(self) -> dict[str, NDArray[np.float64]]:
        """(replicates, powers) by outcome."""
        return dict(
            zip(OUTCOMES, np.moveaxis(self.summary.stacked("outcomes"), -1, 0), strict=True)
        )

    @property
    def weighted(self) -> bool:
        return self._outcomes["solved"].shape[1] > 1

    @property
    def failed_count(self) -> int:
        return round(self._outcomes["failed"][:, 0].sum())

    @property
    def effective_samples(self) -> float:
        sums = (self._outcomes["solved"] + self._outcomes["failed"]).sum(axis=0)
        return float(effective_sample_size(*sums[1:]) if self.weighted else sums[0])

    @property
    def degenerate(self) -> bool:
        """Whether a few heavy samples carry all the weight."""
        return self.weighted and self.effective_samples < _FEW_EFFECTIVE_SAMPLES

    @property
    def _solved_weight(self) -> NDArray[np.float64]:
        return self._outcomes["solved"][:, int(self.weighted)]

    def probability(self, hits: NDArray[np.float64], *, doubt: bool = True) -> ProbabilityEstimate:
        """From (replicates, powers, ...) sums. In ``doubt``, failed samples raise ``ci_high``."""
        counts = self._outcomes["solved"][:, 0] + self._outcomes["failed"][:, 0]
        failed = self._outcomes["failed"] * doubt
        if not self.weighted:
            return probability_interval(hits[:, 0], counts, failed=failed[:, 0])
        return probability_interval(
            hits[:, 1],
            counts,
            failed=failed[:, 1],
            hit_squares=hits[:, 2],
            failed_squares=failed[:, 2],
            max_weight=self.max_weight,
        )

    def risk(self, kind: str = "any", limit: str | None = None) -> ProbabilityEstimate:
        column = len(LIMIT_NAMES) if limit is None else limit_index(limit)
        return self.probability(
            self.summary.stacked("risks")[:, :, KINDS.index(kind_name(kind)), column]
        )

    def outcome(self, name: str) -> ProbabilityEstimate:
        return self.probability(self._outcomes[name], doubt=name != "failed")

    def curve(self, limit: int, *, new: bool) -> ProbabilityEstimate:
        """The risk at each of the limit's ``CURVE_THRESHOLDS``."""
        between = self.summary.stacked("curves")[:, :, int(new), limit]
        if SIGNS[limit] < 0:
            return self.probability(np.cumsum(between, axis=-1)[..., :-1])
        return self.probability(np.cumsum(between[..., ::-1], axis=-1)[..., -2::-1])

    def moments(self, name: str, centre: Any = 0.0) -> tuple[Estimate, Estimate]:
        """Means and standard deviations over the samples that were solved."""
        first, second = np.moveaxis(self.summary.stacked(f"{name}.moments"), 1, 0)
        mean = mean_interval(first, self._solved_weight)
        std = std_interval(first, second, self._solved_weight)
        if self.degenerate:
            unbounded = np.full_like(mean.value, np.inf)
            mean = Estimate(mean.value, -unbounded, unbounded)
            std = Estimate(std.value, np.zeros_like(unbounded), unbounded)
        varies = self.summary.histograms[name].error != 0
        return (
            Estimate(mean.value + centre, mean.ci_low + centre, mean.ci_high + centre),
            Estimate(std.value * varies, std.ci_low * varies, std.ci_high),
        )

    def quantiles(self, name: str, levels: Any) -> NDArray[np.float64]:
        failed_weight = self._outcomes["failed"][:, int(self.weighted)].sum()
        total = max(self.summary.samples - failed_weight, 0.0)
        return self.summary.histograms[name].quantiles(np.asarray(levels, dtype=float), total)

    def quantile(self, name: str, level: float) -> Estimate:
        """With an interval from order statistics, widened by the histogram's own error."""
        # Weights of at most W are no worse than 1 / W as many equal samples, in either tail.
        samples = (self.summary.samples - self.failed_count) / self.max_weight
        low, high = quantile_levels(level, samples)
        value, lowest, highest = self.quantiles(name, [level, low, high])
        error = self.summary.histograms[name].error
        return Estimate(
            value,
            lowest - (error if low > 0 else np.inf),
            highest + (error if high < 1 else np.inf),
        )
