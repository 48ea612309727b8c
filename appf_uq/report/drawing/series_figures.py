"""When a time series breaks its limits: a calendar, duration curves and the worst day."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from appf_uq.base.figures import new_figure
from appf_uq.base.words import plot_text
from appf_uq.questions.series.record import SeriesRecord
from appf_uq.report.drawing import palette
from appf_uq.report.drawing.figures import feeder_map
from appf_uq.report.drawing.places import place_buses
from appf_uq.report.drawing.profile import own_bands, usual_band
from appf_uq.report.words.phrases import limit_words

if TYPE_CHECKING:
    from matplotlib.figure import Figure

TRACE_TITLES = {
    "lowest_pu": "Lowest voltage, pu",
    "highest_pu": "Highest voltage, pu",
    "loading_pu": "Highest loading, pu",
    "head_kw": "Power from the source, kW",
}
_CONTROLS_SHOWN = len(palette.INPUTS)
_SHORTEST_SHARE = 2e-4


def calendar_figure(result: SeriesRecord, limit: str | None = None) -> Figure:
    """The chance of a violation by day and hour."""
    import matplotlib as mpl

    table, clock = result.calendar(limit), result.series.clock
    shares = table.ffill(axis=1, limit=int(clock.step_h) - 1) if clock.step_h >= 2 else table
    figure = new_figure(9, 3.4)
    axes, top = figure.add_subplot(), float(np.nan_to_num(result.calendar().max(axis=None))) or 1.0
    colours = mpl.colormaps["YlOrRd"].with_extremes(under=palette.FULL_RANGE, bad="white")
    frame: Any = 0.5, clock.days + 0.5, 0, 24
    style: dict[str, Any] = {"origin": "lower", "aspect": "auto", "interpolation": "nearest"}
    image = axes.imshow(shares.T, colours, vmin=1e-12, vmax=top, extent=frame, **style)
    label = "Share of the time" if result.is_certain else "Chance (blue: none seen)"
    figure.colorbar(image, label=label, format=mpl.ticker.PercentFormatter(1), pad=0.015)
    axes.set(xlabel="Day", ylabel="Hour of the day", yticks=range(0, 25, 6))
    axes.xaxis.set_major_locator(mpl.ticker.MaxNLocator(7, integer=True, min_n_ticks=1))
    if clock.dated:
        axes.xaxis.set_major_formatter(lambda day, _: clock.day_name(round(day) - 1))
    what = "any violation" if limit is None else limit_words(limit)
    axes.set_title(f"{plot_text(result.feeder.name)}: {what} by day and hour", loc="left")
    return figure


def duration_figure(result: SeriesRecord) -> Figure:
    """For how long the feeder's extremes are beyond each value."""
    curves, clock = result.duration_curves(), result.series.clock
    names = [
        name for name in TRACE_TITLES if len(curves) and name in curves.index.unique("quantity")
    ]
    figure, all_axes = _panels(result, names, 2)
    for name, axes in zip(names, all_axes, strict=False):
        curve = curves.loc[name]
        spread = curve.index, curve["min_hours"], curve["max_hours"]
        axes.fill_betweenx(*spread, color=palette.CENTRAL_RANGE, lw=0, label="All scenarios")
        axes.plot(curve["mean_hours"], curve.index, color=palette.INK, lw=1.4, label="Mean")
        whole_h = clock.steps * clock.step_h
        axes.set_xscale(
            "symlog", linthresh=max(clock.step_h, _SHORTEST_SHARE * whole_h), linscale=0.3
        )
        axes.set(xlim=(0, whole_h), xlabel=f"Hours {'under' if name == 'lowest_pu' else 'over'} it")
        axes.xaxis.set_major_formatter("{x:,g}")
    if names and not result.is_certain:
        all_axes[0].legend(frameon=False, fontsize=9)
    return figure


def day_figure(result: SeriesRecord) -> Figure:
    """The worst day, as fans over the scenarios, with the controls that move most."""
    import matplotlib as mpl

    day, clock = result.worst_day(), result.series.clock
    present = day.index.unique("quantity") if len(day) else []
    names = [name for name in TRACE_TITLES if name in present]
    controls = busiest_controls(result, day)
    figure, all_axes = _panels(result, names + ["Position"] * bool(controls), 1)
    figure.suptitle(f"{plot_text(result.feeder.name)}: {result.worst_day_name}", x=0.01, ha="left")

    def stairs(name: str) -> tuple[Any, Any]:
        table = day.loc[name]
        hours = clock.since_midnight_s(table["step"].to_numpy()) / 3600 % 24
        return np.append(hours, hours[-1] + clock.step_h), table.iloc[[*range(len(table)), -1]]

    for name, axes in zip(names, all_axes, strict=False):
        hours, table = stairs(name)
        for low, high, colour, label in (
            ("min", "max", palette.FULL_RANGE, "All scenarios"),
            ("q25", "q75", palette.CENTRAL_RANGE, "The middle half"),
        ):
            axes.fill_between(
                hours, table[low], table[high], step="post", color=colour, lw=0, label=label
            )
        axes.step(hours, table["q50"], where="post", color=palette.INK, lw=1.2, label="Median")
    for name, colour in zip(controls, palette.INPUTS, strict=False):
        hours, table = stairs(name)
        spread = hours, table["q25"], table["q75"]
        all_axes[-1].fill_between(*spread, step="post", color=colour, alpha=0.2, lw=0)
        all_axes[-1].step(
            hours, table["q50"], where="post", color=colour, lw=1.2, label=plot_text(name)
        )
        all_axes[-1].yaxis.set_major_locator(mpl.ticker.MaxNLocator(5, integer=True))
    for axes in all_axes:
        axes.set(xlim=(0, 24), xticks=range(0, 25, 3))
    for axes in all_axes[:1] * bool(names and not result.is_certain) + all_axes[-1:] * bool(
        controls
    ):
        axes.legend(frameon=False, fontsize=8, loc="upper left", bbox_to_anchor=(1, 1.05))
    all_axes[-1].set_xlabel("Hour of the day")
    return figure


def trace_limits(result: SeriesRecord) -> dict[str, float | None]:
    """An extreme over buses whose limits differ has no one limit."""
    snapshot = result.series.snapshot
    band = usual_band(snapshot) if own_bands(snapshot) is None else (None, None)
    return dict(zip(TRACE_TITLES, (*band, result.series.limits.loading_pu), strict=False))


def busiest_controls(result: SeriesRecord, day: Any) -> list[str]:
    moves = {n: day.loc[n, "q50"].diff().abs().sum() for n in result.feeder.control_names}
    return sorted(moves, key=lambda name: -moves[name])[:_CONTROLS_SHOWN]


def _panels(result: SeriesRecord, names: list[str], across: int) -> tuple[Figure, list[Any]]:
    rows, ends = max(-(-len(names) // across), 1), trace_limits(result)
    figure = new_figure(9, 0.5 + rows * (0.7 + across))
    all_axes = [figure.add_subplot(rows, across, k + 1) for k in range(max(len(names), 1))]
    for name, axes in zip(names, all_axes, strict=False):
        axes.set_ylabel(TRACE_TITLES.get(name, name).replace(", ", ",\n", across == 1), fontsize=9)
        axes.grid(color=palette.GRID)
        axes.set_axisbelow(True)
        axes.ticklabel_format(useOffset=False)
        if ends.get(name) is not None:
            axes.axhline(ends[name] or 0.0, color=palette.LIMIT, lw=1, ls=":")
    return figure, all_axes


def hours_map(result: SeriesRecord) -> Figure:
    """The feeder, coloured by the hours in violation of each bus's worst place."""
    feeder, table = result.feeder, result.violations()
    hours = np.full(len(feeder.topology.buses), np.nan)
    buses = place_buses(feeder, table.index.get_level_values("place"))
    np.fmax.at(hours, buses, table["mean_hours"].to_numpy(float))
    title = f"{feeder.name}: hours in violation (grey: none)"
    limits = 0.0, float(np.nan_to_num(hours).max()) or 1.0
    return feeder_map(
        feeder, hours, label="Mean hours", title=title, cmap="plasma_r", limits=limits
    )
