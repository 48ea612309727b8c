"""The errors of sampling strategies side by side, as a table, advice and a figure."""

from __future__ import annotations

import itertools
import os
from dataclasses import dataclass

import numpy as np

from appf_uq.base.deferred import mpl, pd
from appf_uq.base.words import plot_text

STATISTICS = ("mean", "std", "quantile", "probability")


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

    def plot(self, path: str | os.PathLike[str] | None = None) -> mpl.figure.Figure:
        """Each error against samples and against seconds. Saved to `path` if one is given."""
        figure = mpl.figure.Figure(figsize=(13, 6.5), layout="constrained")
        panels = figure.subplots(2, len(STATISTICS), sharey="col")
        for statistic, column in zip(STATISTICS, panels.T, strict=True):
            column[0].set_title(self._labels[statistic].capitalize(), fontsize=11)
            for panel, cost in zip(column, ("samples", "seconds"), strict=True):
                groups = self.table.reset_index().groupby("sampler", sort=False)
                for (name, runs), marker in zip(groups, itertools.cycle("os^Dv"), strict=False):
                    panel.plot(runs[cost], runs[statistic], marker=marker, label=plot_text(name))
                panel.set(xlabel=cost.capitalize(), xscale="log")
                panel.xaxis.set_major_locator(mpl.ticker.LogLocator(subs=(1, 3)))
                panel.xaxis.set_major_formatter("{x:g}")
                if (self.table[statistic] > 0).any():
                    panel.set_yscale("log", nonpositive="mask")
                    panel.yaxis.set_major_locator(mpl.ticker.LogLocator(subs=(1, 3)))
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
        figure.suptitle(f"{plot_text(self.output)}: error over {self.repeats} runs")
        if path is not None:
            figure.savefig(path, dpi=130)
        return figure
