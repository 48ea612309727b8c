"""Surrogates and sensitivity of a time series' metrics."""

import hashlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from appf_uq import surrogates
from appf_uq.base.arguments import choice
from appf_uq.base.doubts import Doubt
from appf_uq.base.job import CheckpointPlace, Job, takes_job_options
from appf_uq.base.progress import Progress
from appf_uq.base.storage import Arrays
from appf_uq.base.words import listing
from appf_uq.grid.shapes import Array
from appf_uq.model.unserved import warn_of_unserved
from appf_uq.questions.fits.fitting import checked_builder
from appf_uq.questions.risk.definition import adaptive
from appf_uq.questions.series.model import SeriesModel
from appf_uq.questions.series.running import series_purpose
from appf_uq.questions.series.scoring import METRICS
from appf_uq.surrogates.indices.methods import METHODS

Metrics = str | Sequence[str] | None

_FITTED_SCENARIOS = 256
_BASE_SAMPLES = {"sobol": 128, "shapley": 64, "morris": 16, "fast": 65}
_OTHERS_SAMPLES = 512
"""Far fewer than for snapshots, since each is a whole scenario."""


@takes_job_options
def sensitivity(
    series: SeriesModel,
    method: str = "sobol",
    *,
    output: Metrics = None,
    by: str = "group",
    samples: int | None = None,
    rng: Any = None,
    threads: int | None = None,
    checkpoint: CheckpointPlace = None,
    client: Any = None,
    progress: Progress = False,
) -> surrogates.Sensitivity:
    """Which key drives each metric, with noise as any other key.

    Parameters
    ----------
    method, by : str
        As in ``Study.sensitivity``.
    output : str or list of str, optional
        Some of ``series.metrics``. By default all.
    samples : int, optional
        The method's base sample. Each takes one scenario or several.
    """
    names, method = _chosen(series, output), choice("method", method, METHODS)
    if series.processes and method not in ("sobol", "shapley"):
        raise ValueError(
            f"method={method!r} needs the metrics to follow each input's size, but that of "
            f"{listing([*series.processes])} is a seed. Use 'sobol' or 'shapley'."
        )
    samples = _BASE_SAMPLES.get(method, _OTHERS_SAMPLES) if samples is None else samples
    job, guess = Job(threads, checkpoint, client, progress), samples * (len(series.groups) + 2)
    labels: Any = {"outputs": names, "groups": series.groups}
    with _model(job, series, names, rng, guess) as (model, rng):
        return surrogates.sensitivity(
            model, series.inputs, method=method, by=by, samples=samples, rng=rng, **labels
        )


@contextmanager
def _model(
    job: Job, series: SeriesModel, names: list[str], rng: Any, guess: int
) -> Iterator[tuple[Callable[[Array], Array], np.random.Generator]]:
    """Of these metrics, with its scenarios solved as a job."""
    columns, purpose = [METRICS.index(name) for name in names], series_purpose(series)
    series = series if job.threads is None else series.replace(threads=job.threads)
    with adaptive(job, series.snapshot, rng, guess, [guess, purpose]) as (study, rng):
        runner: Any = study.runner
        yield lambda x: runner.rows(_metrics, series, x)["metrics"][:, columns], rng


def _metrics(series: SeriesModel, x: Array) -> Arrays:
    return {"metrics": series(x)}


@takes_job_options
def fit(
    series: SeriesModel,
    builder: Any = None,
    *,
    output: Metrics = None,
    samples: int | None = None,
    rng: Any = None,
    threads: int | None = None,
    checkpoint: CheckpointPlace = None,
    client: Any = None,
    progress: Progress = False,
) -> surrogates.Surrogate:
    """A surrogate of the metrics in the inputs that are drawn once, by default polynomial chaos.

    What noise and other processes add cannot be fitted, and shows as the surrogate's error.

    Parameters
    ----------
    builder : optional
        As in ``Study.fit``.
    output : str or list of str, optional
        Some of ``series.metrics``. By default all.
    samples : int, optional
        Scenarios to train on.
    """
    builder = checked_builder(builder)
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

    def with_seeds(x: Array) -> Array:
        drawn = [hashlib.shake_128(row.tobytes()).digest(4 * seeds) for row in x]
        return np.hstack([x, np.frombuffer(b"".join(drawn), "<u4").reshape(len(x), seeds) / 2**32])

    job, study = Job(threads, checkpoint, client, progress), series.drawn
    labels = {"outputs": names, "groups": study.groups}
    with _model(job, series, names, rng, samples or _FITTED_SCENARIOS) as (model, rng):
        return builder.fit(
            lambda x: model(with_seeds(x)), study.inputs, samples=samples, rng=rng, **labels
        )


def _chosen(series: SeriesModel, output: Metrics) -> list[str]:
    if not series.input_names:
        raise ValueError(
            "Nothing is uncertain in this series. Give it inputs, such as uq.vary(...)."
        )
    warn_of_unserved(series.feeder)
    names = METRICS if output is None else [output] if isinstance(output, str) else output
    return list(dict.fromkeys(choice("output", name, METRICS) for name in names))
