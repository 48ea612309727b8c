"""Sampling strategies side by side at equal cost, over repeated runs."""

from __future__ import annotations

import itertools
import os
import time
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from .design import Sampler, checked_count
from .inputs import Inputs, Model, Seed
from .intervals import quantile_interval
from .margins import evaluate
from .proposal_search import find_proposal, least_search_runs
from .sobol import Sobol
from .strategies import as_sampler

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

STATISTICS = ("mean", "std", "quantile", "probability")
_REFERENCE_FACTOR = 32
_MOST_SAMPLES = 2**20


@dataclass(frozen=True, eq=False)
class Comparison:
    """The root-mean-square errors of four statistics of one output.

    `table` is indexed by (sampler, samples) and holds `seconds` per run and an error for each
    statistic. `rates` holds each fitted r in error ~ samples**-r. `reference` holds the values that
    the errors are measured from. The probability is that of passing `threshold`, in the tail of the
    quantile at `level`. `failed` counts the samples without an output, which were left out.
    """

    table: pd.DataFrame
    rates: pd.DataFrame
    reference: dict[str, float]
    output: str
    level: float
    threshold: float
    repeats: int
    failed: int

    @property
    def gains(self) -> pd.DataFrame:
        """How many times smaller each error is than the first sampler's, in equal seconds.

        Each sampler's largest run is scaled by its fitted rate to the first one's time.
        """
        largest = self.table.groupby(level="sampler", sort=False).last()
        time_ratio = (largest["seconds"] / largest["seconds"].iloc[0]).to_numpy()[:, None]
        rates = self.rates.fillna(0.5).clip(0.5, 1.5)
        errors = largest[list(STATISTICS)].clip(lower=1e-300) * time_ratio**rates
        return errors.iloc[0] / errors

    @property
    def recommendation(self) -> str:
        """Which sampler to use for what. Gains within the noise of the repeats count as ties."""
        gains = self.gains
        noise = 1 + 2 / np.sqrt(self.repeats)
        # Among samplers that tie on a statistic, the best all-rounder wins.
        by_merit = np.log(gains).mean(axis=1).sort_values(ascending=False).index
        uses: dict[str, list[str]] = {}
        for statistic, gain in gains.items():
            best = next(name for name in by_merit if gain[name] * noise >= gain.max())
            verdict = "no clear gain"
            if gain[best] > noise:
                verdict = f"{gain[best]:.3g} times less error than {gains.index[0]} in equal time"
            uses.setdefault(best, []).append(f"the {self._labels[statistic]} ({verdict})")
        return " ".join(f"Use {name} for {', '.join(parts)}." for name, parts in uses.items())

    @property
    def _labels(self) -> dict[str, str]:
        side = "above" if self.level > 0.5 else "below"
        names = "mean", "standard deviation", f"{100 * self.level:g}% quantile"
        return dict(
            zip(STATISTICS, (*names, f"probability {side} {self.threshold:.6g}"), strict=True)
        )

    def __str__(self) -> str:
        values = ", ".join(f"{self._labels[key]} {self.reference[key]:.6g}" for key in STATISTICS)
        lines = [
            f"Output: {self.output}",
            f"Reference: {values}",
            f"\nRoot-mean-square error over {self.repeats} runs",
            self.table.to_string(float_format="{:.3g}".format),
            "\nFitted rate r in error ~ samples^-r",
            self.rates.to_string(float_format="{:.2f}".format, na_rep="-"),
            f"\n{self.recommendation}",
        ]
        if self.failed:
            lines.append(f"{self.failed:,} samples failed and were left out.")
        return "\n".join(lines)

    def plot(self, path: str | os.PathLike[str] | None = None) -> Figure:
        """Each error against samples and against seconds. Saved to `path` if one is given."""
        from matplotlib.figure import Figure
        from matplotlib.ticker import LogLocator

        figure = Figure(figsize=(13, 6.5), layout="constrained")
        panels = figure.subplots(2, len(STATISTICS), sharey="col")
        for statistic, column in zip(STATISTICS, panels.T, strict=True):
            column[0].set_title(self._labels[statistic].capitalize(), fontsize=11)
            for panel, cost in zip(column, ("samples", "seconds"), strict=True):
                groups = self.table.reset_index().groupby("sampler", sort=False)
                for (name, runs), marker in zip(groups, itertools.cycle("os^Dv"), strict=False):
                    panel.plot(runs[cost], runs[statistic], marker=marker, label=_literal(name))
                panel.set(xlabel=cost.capitalize(), xscale="log")
                panel.xaxis.set_major_locator(LogLocator(subs=(1, 3)))
                panel.xaxis.set_major_formatter("{x:g}")
                if (self.table[statistic] > 0).any():
                    panel.set_yscale("log", nonpositive="mask")
                    panel.yaxis.set_major_locator(LogLocator(subs=(1, 3)))
                    panel.yaxis.set_major_formatter("{x:g}")
                panel.minorticks_off()
                panel.grid(alpha=0.3)
        for panel in panels[:, 0]:
            panel.set_ylabel("Root-mean-square error")
        sizes = self.table.index.unique("samples")
        for panel in panels[0]:
            panel.set_xticks(sizes, [f"{size:,}" for size in sizes])
        figure.legend(
            handles=panels[0, 0].get_lines(), loc="outside lower center", ncols=6, frameon=False
        )
        figure.suptitle(f"{_literal(self.output)}: error over {self.repeats} runs")
        if path is not None:
            figure.savefig(path, dpi=130)
        return figure


def _literal(text: object) -> str:
    return str(text).replace("$", r"\$")


class _Trials:
    """Runs of one scalar model, reduced to the four statistics."""

    def __init__(self, model: Model, inputs: Inputs, level: float, rng: Seed) -> None:
        self.model, self.inputs, self.level = model, inputs, level
        self.rng = np.random.default_rng(rng)
        self.threshold, self.failed = np.nan, 0

    def output(self, x: np.ndarray) -> np.ndarray:
        outputs = evaluate(self.model, x)
        if outputs.shape[1] != 1:
            raise ValueError(
                f"a comparison is of one output, but the model returns {outputs.shape[1]}; "
                "pick one, as in lambda x: model(x)[:, 0]"
            )
        return outputs[:, 0].astype(float)

    def beyond(self, values: np.ndarray) -> np.ndarray:
        """How far each value is past the threshold, into the tail."""
        return (values - self.threshold) * (1 if self.level > 0.5 else -1)

    def run(self, sampler: Sampler, samples: int) -> tuple[np.ndarray, np.ndarray | None]:
        design = sampler.design(self.inputs, samples, rng=self.rng)
        values, weights = np.empty(samples), np.ones(samples)
        for draws in design.blocks():
            rows = slice(draws.start, draws.start + len(draws))
            values[rows] = self.output(draws.x)
            weights[rows] = 1.0 if draws.weights is None else draws.weights
        self.failed += int(np.isnan(values).sum())
        if np.isnan(values).all():
            raise ValueError(
                f"the model failed (returned NaN) for all {samples:,} samples of a run"
            )
        return values, weights if design.weighted else None

    def statistics(self, values: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
        solved = ~np.isnan(values)
        mass = (np.ones(len(values)) if weights is None else weights)[solved]
        mean = np.average(values[solved], weights=mass)
        std = np.sqrt(np.average((values[solved] - mean) ** 2, weights=mass))
        quantile = quantile_interval(values, self.level, weights=weights).value
        return np.array(
            [mean, std, quantile, mass @ (self.beyond(values[solved]) > 0) / len(values)]
        )

    def repeat(self, sampler: Sampler | None, samples: int) -> tuple[np.ndarray, float, int]:
        """Statistics, seconds and samples drawn. `None` pays for an automatic proposal first."""
        started = time.perf_counter()
        if sampler is None:
            search = find_proposal(
                lambda x: -self.beyond(self.output(x)),
                self.inputs,
                budget=max(samples // 3, least_search_runs(self.inputs)),
                rng=self.rng,
            )
            sampler, samples = search.sampler, samples - search.runs
        values, weights = self.run(sampler, samples)
        seconds = time.perf_counter() - started
        return self.statistics(values, weights), seconds, samples


def _named(
    samplers: Iterable[str | Sampler] | Mapping[str, str | Sampler],
) -> dict[str, Sampler | None]:
    if isinstance(samplers, Mapping):
        pairs = list(samplers.items())
    else:
        listed = [samplers] if isinstance(samplers, str) else list(samplers)
        pairs = [(s.lower() if isinstance(s, str) else type(s).__name__, s) for s in listed]
    if not pairs or len(dict(pairs)) < len(pairs):
        raise ValueError('give one or more distinct samplers, or name them: {"name": sampler}')
    return {
        name: None if str(each).lower() == "importance" else as_sampler(each)
        for name, each in pairs
    }


def _rate(samples: np.ndarray, errors: np.ndarray) -> float:
    if np.sum(errors > 0) < 2:
        return np.nan
    return float(-np.polyfit(np.log(samples[errors > 0]), np.log(errors[errors > 0]), 1)[0])


def compare_samplers(
    model: Model,
    inputs: Inputs,
    *,
    samplers: Iterable[str | Sampler] | Mapping[str, str | Sampler] | None = None,
    samples: int | Iterable[int] = (256, 1024, 4096),
    repeats: int = 20,
    level: float = 0.99,
    threshold: float | None = None,
    reference: Mapping[str, float] | None = None,
    output: str = "output",
    rng: Seed = None,
) -> Comparison:
    """Run each sampler `repeats` times at each number of model runs, on a model of one output.

    One number of `samples` stands for it, a quarter and a sixteenth. The default samplers are
    "srs", "lhs", "sobol" and, at the sizes that can pay for its search, "importance". `threshold`
    defaults to the quantile at `level`. Errors are measured from `reference` (with the keys mean,
    std, quantile and probability), or else from one Sobol run of 32 times the largest size.
    """
    import pandas as pd

    if not isinstance(samples, Iterable):
        largest = checked_count(samples, "samples", most=_MOST_SAMPLES)
        samples = (max(largest // part, 1) for part in (16, 4, 1))
    sizes = sorted({checked_count(size, "samples", most=_MOST_SAMPLES) for size in samples})
    repeats = checked_count(repeats, "repeats", most=10_000)
    if not sizes or repeats < 2 or not 0 < level < 1:
        raise ValueError("a comparison needs a size, two or more repeats, and a level from 0 to 1")
    if reference is not None and set(reference) != set(STATISTICS):
        raise ValueError(f"reference must have the keys {', '.join(STATISTICS)}")
    if threshold is not None and not np.isfinite(threshold):
        raise ValueError(f"the threshold must be a finite number, not {threshold}")
    strategies = _named(("srs", "lhs", "sobol", "importance") if samplers is None else samplers)
    least = least_search_runs(inputs) + 256
    if samplers is not None and None in strategies.values() and sizes[-1] < least:
        raise ValueError(f'"importance" needs {least:,} samples here, to pay for its search')

    trials = _Trials(model, inputs, level, rng)
    if reference is None:
        size = 1 << (_REFERENCE_FACTOR * sizes[-1] - 1).bit_length()
        values, _ = trials.run(Sobol(replicates=1), size)
        quantile = quantile_interval(values, level).value
        trials.threshold = quantile if threshold is None else threshold
        truth = trials.statistics(values, None)
    else:
        trials.threshold = reference["quantile"] if threshold is None else threshold
        truth = np.array([reference[key] for key in STATISTICS])

    rows, rates = {}, {}
    for name, sampler in strategies.items():
        drawn, errors = [], []
        for size in (size for size in sizes if sampler or size >= least):
            trials.repeat(sampler, size)  # untimed, so that no sampler pays for warming up
            runs = [trials.repeat(sampler, size) for _ in range(repeats)]
            estimates, seconds, counts = zip(*runs, strict=True)
            drawn.append(np.mean(counts))
            errors.append(np.sqrt(np.mean((np.array(estimates) - truth) ** 2, axis=0)))
            rows[name, size] = [np.median(seconds), *errors[-1]]
        if drawn:
            rates[name] = [_rate(np.array(drawn), column) for column in np.array(errors).T]
    index = pd.MultiIndex.from_tuples(list(rows), names=["sampler", "samples"])
    return Comparison(
        table=pd.DataFrame(list(rows.values()), index=index, columns=["seconds", *STATISTICS]),
        rates=pd.DataFrame(
            list(rates.values()), index=pd.Index(rates, name="sampler"), columns=STATISTICS
        ),
        reference=dict(zip(STATISTICS, truth.tolist(), strict=True)),
        output=output,
        level=level,
        threshold=float(trials.threshold),
        repeats=repeats,
        failed=trials.failed,
    )
