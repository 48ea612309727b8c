"""Surrogates and sensitivity of a time series' metrics."""

import hashlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from appf_uq import surrogates
from appf_uq.base.arguments import choice
from appf_uq.base.doubts import Doubt
from appf_uq.base.words import listing
from appf_uq.grid.shapes import Array
from appf_uq.model.unserved import warn_of_unserved
from appf_uq.series.model import SeriesModel
from appf_uq.series.scoring import METRICS
from appf_uq.surrogates.sensitivity_methods import METHODS

Metrics = str | Sequence[str] | None

_FITTED_SCENARIOS = 256
_BASE_SAMPLES = {"sobol": 128, "shapley": 64, "morris": 16, "fast": 65}
_OTHERS_SAMPLES = 512
"""Far fewer than for snapshots, since each is a whole scenario."""


def sensitivity(
    series: SeriesModel,
    method: str = "sobol",
    *,
    output: Metrics = None,
    by: str = "group",
    samples: int | None = None,
    rng: Any = None,
) -> surrogates.Sensitivity:
    """Which key drives each metric, or those named in ``output``. Noise counts as any other key."""
    names, method = _chosen(series, output), choice("method", method, METHODS)
    if series.processes and method not in ("sobol", "shapley"):
        raise ValueError(
            f"method={method!r} needs the metrics to follow each input's size, but that of "
            f"{listing([*series.processes])} is a seed. Use 'sobol' or 'shapley'."
        )
    columns = [METRICS.index(name) for name in names]
    return surrogates.sensitivity(
        lambda x: series(x)[:, columns],
        series.inputs,
        method=method,
        by=by,
        samples=_BASE_SAMPLES.get(method, _OTHERS_SAMPLES) if samples is None else samples,
        rng=rng,
        outputs=names,
        groups=series.groups,
    )


def fit(
    series: SeriesModel,
    builder: Any = None,
    *,
    output: Metrics = None,
    samples: int | None = None,
    rng: Any = None,
) -> surrogates.Surrogate:
    """A surrogate of the metrics in the inputs that are drawn once, by default polynomial chaos.

    What noise and other processes add cannot be fitted, and shows as the surrogate's error.
    """
    builder = surrogates.PolynomialChaos() if builder is None else builder
    if isinstance(builder, type) or not hasattr(builder, "fit"):
        raise ValueError(f"fit needs a builder such as PolynomialChaos(), not {builder!r}.")
    names, seeds = _chosen(series, output), len(series.processes)
    if not series.variations:
        raise ValueError("No input is drawn once, so there is nothing to fit. Use sensitivity.")
    if seeds:
        Doubt.issue(
            f"No surrogate can follow {listing([*series.processes])}, whose share of each metric "
            "is left unexplained. series.sensitivity() gives an index for each."
        )
    if samples is None and getattr(builder, "degree", 0) is None:
        samples = _FITTED_SCENARIOS
    columns = [METRICS.index(name) for name in names]

    def model(x: Array) -> Array:
        drawn = [hashlib.shake_128(row.tobytes()).digest(4 * seeds) for row in x]
        levels = np.frombuffer(b"".join(drawn), "<u4").reshape(len(x), seeds) / 2**32
        return series(np.hstack([x, levels]))[:, columns]

    study = series.drawn
    return builder.fit(
        model, study.inputs, samples=samples, rng=rng, outputs=names, groups=study.groups
    )


def _chosen(series: SeriesModel, output: Metrics) -> list[str]:
    if not series.input_names:
        raise ValueError(
            "Nothing is uncertain in this series. Give it inputs, such as uq.vary(...)."
        )
    warn_of_unserved(series.feeder)
    names = METRICS if output is None else [output] if isinstance(output, str) else output
    return list(dict.fromkeys(choice("output", name, METRICS) for name in names))
