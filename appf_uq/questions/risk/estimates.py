"""From a summary's sums to estimates with 95% intervals."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from appf_uq.model.criteria import (
    KINDS,
    LIMIT_NAMES,
    SIGNS,
    counts_collapse,
    kind_name,
    limit_index,
)
from appf_uq.questions.risk.summary import Summary
from appf_uq.samplers import Estimate, ProbabilityEstimate, quantile_levels
from appf_uq.samplers.estimates.weighted_sums import Estimates


class RunEstimates(Estimates[Summary]):
    def risk(self, kind: str = "any", limit: str | None = None) -> ProbabilityEstimate:
        column = len(LIMIT_NAMES) if limit is None else limit_index(limit)
        kind, limit = kind_name(kind), (*LIMIT_NAMES, None)[column]
        hits = self.tally.stacked("risks")[:, :, KINDS.index(kind), column]
        return self.probability(hits, with_failed=counts_collapse(kind, limit))

    @property
    def has_overall_curves(self) -> bool:
        """A stored result, or a checkpoint that it went on from, may lack them."""
        if "overall_curves" not in self.tally.sums:
            return False
        counted, own = (self.tally.stacked(name)[:, 0] for name in ("curves", "overall_curves"))
        return own.sum() == counted[:, 0].sum()

    def curve(self, limit: int, kind: str) -> ProbabilityEstimate:
        """The risk at each of the limit's ``CURVE_THRESHOLDS``."""
        if kind != "overall":
            between = self.tally.stacked("curves")[:, :, int(kind == "new"), limit]
        elif self.has_overall_curves:
            between = self.tally.stacked("overall_curves")[:, :, limit]
        else:
            raise ValueError("This result was stored without overall curves. Use result.repeat().")
        if SIGNS[limit] < 0:
            hits = np.cumsum(between, axis=-1)[..., :-1]
        else:
            hits = np.cumsum(between[..., ::-1], axis=-1)[..., -2::-1]
        with_failed = kind == "overall" or counts_collapse("any", LIMIT_NAMES[limit])
        return self.probability(hits, with_failed=with_failed)

    def moments(self, name: str, centre: Any = 0.0) -> tuple[Estimate, Estimate]:
        mean, std = super().moments(name, centre)
        varies = self.tally.histograms[name].error != 0
        return mean, Estimate(std.value * varies, std.ci_low * varies, std.ci_high)

    def quantiles(self, name: str, levels: Any) -> NDArray[np.float64]:
        failed_weight = self._failed[:, int(self.weighted)].sum()
        total = max(self.tally.samples - failed_weight, 0.0)
        return self.tally.histograms[name].quantiles(np.asarray(levels, dtype=float), total)

    def quantile(self, name: str, level: float) -> Estimate:
        """With an interval from order statistics, widened by the histogram's own error."""
        # Weights of at most W are no worse than 1 / W as many equal samples, in either tail.
        samples = (self.tally.samples - self.failed_count) / self.max_weight
        low, high = quantile_levels(level, samples)
        value, lowest, highest = self.quantiles(name, [level, low, high])
        error = self.tally.histograms[name].error
        return Estimate(
            value,
            lowest - (error if low > 0 else np.inf),
            highest + (error if high < 1 else np.inf),
        )
