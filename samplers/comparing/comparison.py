"""The errors of methods side by side, as tables, advice and a figure."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from operator import attrgetter
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from appf_uq.base.codec import Codec
from appf_uq.base.figures import new_figure
from appf_uq.base.files import PathLike, refuse_existing
from appf_uq.base.result import BaseResult, Tables
from appf_uq.base.storage import Format, Schema
from appf_uq.base.words import plot_text

from .tables import (
    RESOLVED,
    STATISTICS,
    error_cells,
    latex_file,
    latex_tables,
    rate_cells,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_STYLE: Any = {"font.size": 7, "axes.titlesize": 7, "lines.linewidth": 0.9, "lines.markersize": 3}


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(BaseResult):
    """The root-mean-square errors of four statistics of one output.

    `table` is indexed by (sampler, samples). It holds `seconds` and the model's `runs` per repeat,
    and an error for each statistic with its 95% interval, as in `mean`, `mean_low` and `mean_high`.
    Its designs are whole; `replicated` has them split, as intervals need. `rates` holds each fitted
    r in error ~ runs**-r. Errors are measured from `reference`, whose standard errors are
    `reference_error`. The probability is that of passing `threshold`, in the tail of the quantile
    at `level`. `failed` counts the samples without an output, which were left out. `notes` says
    which methods were left out, and `converging` names those that only sample the model.
    """

    table: pd.DataFrame
    rates: pd.DataFrame
    reference: dict[str, float]
    output: str
    level: float
    threshold: float
    repeats: int
    failed: int
    replicated: pd.DataFrame
    reference_error: dict[str, float]
    notes: tuple[str, ...]
    converging: tuple[str, ...]

    FORMAT = Format("appf-uq comparison", 1)
    TABLES: ClassVar[Tables] = {
        name: attrgetter(name) for name in ("gains", "table", "rates", "interval_cost")
    }

    @property
    def headline(self) -> str:
        return self.recommendation

    @property
    def interval_cost(self) -> pd.DataFrame:
        """How many times larger each error is when the largest budget is split into replicates."""
        split = self.replicated[list(STATISTICS)]
        return split / self.table[list(STATISTICS)].reindex(split.index)

    @property
    def gains(self) -> pd.DataFrame:
        """How many times smaller each error is than the first method's, in equal seconds.

        The time is that of the first one's largest run. A sampler's largest run is scaled to it by
        its fitted rate. Any other method may have a bias, so its largest run within that time
        counts as it is, and without one it has no gain. No error counts as less than the
        reference's own.
        """
        columns, errors = list(STATISTICS), {}
        allowed = self.table.loc[self.table.index[0][0], "seconds"].iloc[-1]
        for name, runs in self.table.groupby(level="sampler", sort=False):
            if name in self.converging:
                rate = self.rates.loc[name, columns].fillna(0.5).clip(0.5, 1.5)
                errors[name] = runs[columns].iloc[-1] * (runs["seconds"].iloc[-1] / allowed) ** rate
            else:
                errors[name] = runs[columns].where(runs["seconds"] <= allowed).ffill().iloc[-1]
        least = pd.Series(self.reference_error) + 1e-300
        found = pd.DataFrame(errors).T.rename_axis("sampler").clip(lower=least, axis=1)
        return found.bfill().iloc[0] / found

    @property
    def recommendation(self) -> str:
        """Which method to use for what. Gains within the noise of the repeats count as ties."""
        gains = self.gains.dropna(axis=1, how="all")
        noise = 1 + 2 / np.sqrt(self.repeats)
        # Among methods that tie on a statistic, the best all-rounder wins.
        by_merit = np.log(gains).mean(axis=1).sort_values(ascending=False).index
        uses: dict[str, list[str]] = {}
        for statistic, gain in gains.items():
            best = next(name for name in by_merit if gain[name] * noise >= gain.max())
            verdict, first = "no clear gain", gain.first_valid_index()
            if gain[best] > noise:
                verdict = f"{gain[best]:.3g} times less error than {first} in equal time"
            uses.setdefault(best, []).append(f"the {self._labels[statistic]} ({verdict})")
        return " ".join(f"Use {name} for {', '.join(parts)}." for name, parts in uses.items())

    @property
    def _labels(self) -> dict[str, str]:
        side = "above" if self.level > 0.5 else "below"
        names = "mean", "standard deviation", f"{100 * self.level:g}% quantile"
        return dict(
            zip(STATISTICS, (*names, f"probability {side} {self.threshold:.6g}"), strict=True)
        )

    @property
    def _reference_words(self) -> str:
        return ", ".join(
            f"{self._labels[key]} {self.reference[key]:.6g}"
            + f" (standard error {error:.1g})" * (error > 0)
            for key, error in self.reference_error.items()
        )

    def _tables(self) -> dict[str, pd.DataFrame]:
        """Cells of text, by their title."""
        errors = f"Root-mean-square error over {self.repeats} runs, with its 95% interval"
        cells = error_cells(self.table, self.reference_error)
        if any(cell.endswith("*") for cell in cells.to_numpy().ravel()):
            errors += f" (*: under {RESOLVED} times the reference's standard error)"
        ratios = {
            "Gain in equal time: how many times less error": self.gains,
            "Cost of intervals: how many times more error in replicates": self.interval_cost,
        }
        return {
            errors: cells,
            "Fitted rate of convergence, with its 95% interval": rate_cells(self.rates),
            **{
                title: table.map(lambda ratio: "-" if np.isnan(ratio) else f"{ratio:.3g}")
                for title, table in ratios.items()
                if len(table)
            },
        }

    def __str__(self) -> str:
        parts = [
            f"Output: {self.output}\nReference: {self._reference_words}",
            *(f"{title}\n{cells.to_string()}" for title, cells in self._tables().items()),
            *self.notes,
            self.recommendation,
        ]
        failures = f"\n{self.failed:,} samples failed and were left out." * bool(self.failed)
        return "\n\n".join(parts) + failures

    def to_latex(self) -> str:
        """The printed tables, for a document that uses the booktabs and graphicx packages."""
        notes = " ".join([f" Reference: {self._reference_words}.", *self.notes])
        return latex_file(
            table
            for k, (title, cells) in enumerate(self._tables().items())
            for table in latex_tables(cells, self._labels, self.output, title, notes * (k == 0))
        )

    def plot(self, path: PathLike | None = None, *, overwrite: bool = False) -> Figure:
        """Each error against model runs and against seconds, as wide as a page of two columns.

        Bars are 95% intervals, and the reference cannot resolve errors in the grey band. The figure
        is saved to `path` if one is given.
        """
        import matplotlib as mpl

        if path is not None:
            refuse_existing(path, overwrite)
        with mpl.rc_context(_STYLE):
            figure = new_figure(7.16, 4.4)
            panels = figure.subplots(2, len(STATISTICS), sharex="row", sharey="col")
            for statistic, column in zip(STATISTICS, panels.T, strict=True):
                column[0].set_title(self._labels[statistic].capitalize())
                for panel, cost in zip(column, ("runs", "seconds"), strict=True):
                    self._draw(panel, cost, statistic)
                for panel in column:
                    self._shade(panel, RESOLVED * self.reference_error[statistic])
            for panel in panels[:, 0]:
                panel.set_ylabel("Root-mean-square error")
            lines = panels[0, 0].get_lines()
            figure.legend(handles=lines, loc="outside lower center", ncols=7, frameon=False)
            figure.suptitle(f"{plot_text(self.output)}: error over {self.repeats} runs")
        if path is not None:
            with mpl.rc_context({"pdf.fonttype": 42}):  # Publishers refuse Type 3 fonts.
                figure.savefig(path, dpi=200)
        return figure

    def _draw(self, panel: Axes, cost: str, statistic: str) -> None:
        import matplotlib as mpl

        groups = self.table.groupby(level="sampler", sort=False)
        for (name, runs), marker in zip(groups, itertools.cycle("os^DvPX<>*p"), strict=False):
            style: Any = {"marker": marker, "ls": "-" if name in self.converging else "--"}
            (line,) = panel.plot(runs[cost], runs[statistic], label=plot_text(name), **style)
            ends = runs[f"{statistic}_low"], runs[f"{statistic}_high"]
            panel.vlines(runs[cost], *ends, color=line.get_color(), linewidth=0.6)
        panel.set(xlabel="Model runs" if cost == "runs" else "Seconds", xscale="log")
        if (self.table[statistic] > 0).any():
            panel.set_yscale("log", nonpositive="mask")
        for axis in (panel.xaxis, panel.yaxis):
            if axis.get_scale() == "log":
                low, high = axis.get_view_interval()
                subs = (1,) if high > 50 * low else (1, 3)
                axis.set_major_locator(mpl.ticker.LogLocator(subs=subs, numticks=6))
                axis.set_major_formatter("{x:g}")
        panel.minorticks_off()
        panel.tick_params(labelsize=6)
        panel.grid(alpha=0.3, linewidth=0.4)

    @staticmethod
    def _shade(panel: Axes, unresolved: float) -> None:
        low, high = panel.get_ylim()
        if unresolved > low:
            panel.axhspan(low, unresolved, color="0.9", zorder=0)
            panel.set_ylim(low, high)


_FIELDS = "table rates reference output level threshold repeats failed replicated reference_error"
Comparison.CODEC = Codec({"Comparison": Schema(Comparison, f"{_FIELDS} notes converging")})
