"""Readings that the study cannot explain, in words."""

from typing import Any

import numpy as np
import pandas as pd

from appf_uq.base.words import listing
from appf_uq.jit.lanes import Array
from appf_uq.model.readings.gaussian import Fit

_HARMLESS_RISE = 16
"""Of the sound readings' χ²."""


def suspect_tap(fit: Fit, used: Array, steps: Array, limits: Array) -> tuple[int, int, Array]:
    """The control and the position that would explain most of the bad readings, and which.

    ``steps`` is (readings, controls): what one step of each does.
    """
    tried = [(k, at) for k, (low, high) in enumerate(limits.T) for at in range(low, high + 1)]
    shifts = [steps[:, k] * (at - fit.linear.positions[k]) for k, at in tried]
    misfit, scores = fit.shifted(used, np.array([0 * shifts[0], *shifts]))
    explained = abs(scores[1:]) < np.minimum(
        np.maximum(3, 0.1 * abs(scores[0])), abs(scores[0]) / 2
    )
    explained &= (misfit[1:] < misfit[0] + _HARMLESS_RISE)[:, None]
    best = np.lexsort([(scores[1:] ** 2 * explained).sum(axis=1), -explained.sum(axis=1)])[0]
    return *tried[best], np.flatnonzero(~used)[explained[best]]


def left_out(judged: pd.DataFrame) -> list[str]:
    """The furthest off first."""
    bad = judged[~judged["used"]].sort_values("off_by", key=abs, ascending=False)
    return [
        f"{row.place} {row.quantity} reads {row.value:.5g} where {row.expected:.5g} is expected, "
        f"{abs(row.off_by):,.0f} standard deviations off{_likely_cause(row)}"
        for row in bad.itertuples()
    ]


def left_out_words(judged: pd.DataFrame) -> str:
    if not (found := left_out(judged)):
        return ""
    return f"These readings cannot be explained, and were left out: {listing(found, 8, '; ')}."


def _likely_cause(row: Any) -> str:
    ratio = row.value / (row.expected or 1e-300)
    if row.suspect:
        return f" (or is {row.suspect}?)"
    if row.value == 0:
        return " (a dead sensor, or an outage?)"
    if 0.5 < abs(ratio) / 1e3 < 2 or 0.5 < abs(ratio) * 1e3 < 2 or ratio > 20:
        return " (another unit?)"
    if -2 < ratio < -0.5:
        return " (the other sign?)"
    return " (another phase or tap?)" * (row.quantity == "voltage_pu")
