"""Readings that the study cannot explain, in words."""

from typing import Any

import pandas as pd

from appf_uq.base.words import listing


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
    if row.value == 0:
        return " (a dead sensor, or an outage?)"
    if 0.5 < abs(ratio) / 1e3 < 2 or 0.5 < abs(ratio) * 1e3 < 2 or ratio > 20:
        return " (another unit?)"
    if -2 < ratio < -0.5:
        return " (the other sign?)"
    return " (another phase or tap?)" * (row.quantity == "voltage_pu")
