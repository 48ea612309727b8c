"""matplotlib figures, made without pyplot."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from appf_uq.base.arguments import choice
from appf_uq.base.figures import new_figure, panels
from appf_uq.base.words import plot_text
from appf_uq.grid.feeder import Feeder
from appf_uq.questions.causes.explanation import ExplainedRun
from appf_uq.report.drawing import palette
from appf_uq.report.drawing.bus_layout import Layout, lay_out, source_buses
from appf_uq.report.drawing.places import locate
from appf_uq.report.drawing.profile import bus_positions, own_bands, usual_band, voltage_points
from appf_uq.report.pages.node_indices import trusted_dominance
from appf_uq.surrogates import Sensitivity

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MAX_NAMED_BUSES = 45
_MOST_DRAWN, _STRIPS = 20_000, 800


def voltage_envelope(result: ExplainedRun, *, ax: Any = None) -> Figure:
    """Each phase's median voltage, 1% to 99% range and full range, by distance from the source."""
    import matplotlib as mpl

    if ax is None:  # Fixed margins: an automatic layout would draw everything twice.
        figure = new_figure(9, 4.8, layout=False)
        ax = figure.add_axes((0.085, 0.115, 0.895, 0.72))
        title = (
            f"{plot_text(result.feeder.name)}: voltage along the feeder, {result.samples:,} samples"
        )
        figure.text(0.085, 0.945, title, size=12, color=palette.INK)
    figure, (axes,) = panels(ax, 9, 4.8)

    positions, position_label = bus_positions(result.feeder)
    points = voltage_points(result)
    x, before = positions[points["bus"].to_numpy()], points["upstream"].to_numpy()
    drawn = _telling(points, x)
    width = float(np.clip(40 / np.sqrt(len(points) + 1), 0.7, 1.8))

    def ends(column: str) -> NDArray[np.float64]:
        xy = np.column_stack([x, points[column]])
        return np.stack([xy[before], xy], axis=1)[drawn]

    if points["q50_pu"].notna().any():
        for low, high, colour, label in (
            ("min_pu", "max_pu", palette.FULL_RANGE, "All samples"),
            ("q01_pu", "q99_pu", palette.CENTRAL_RANGE, "1% to 99%"),
        ):
            bands: Any = _band(ends(low), ends(high), 0.0016 * width * (np.nanmax(x) or 1))
            band = mpl.collections.PolyCollection(bands, color=colour, lw=0, label=label, zorder=1)
            axes.add_collection(band)
        medians = ends("q50_pu")
        for name, colour in palette.SERIES.items():
            if len(own := medians[points["series"].to_numpy()[drawn] == name]):
                _add_lines(axes, own, color=colour, lw=width, zorder=2)
                axes.plot(*own[:, 1].T, ".", color=colour, ms=2.6 * width, mew=0, label=name)
    else:
        reason = "No sample has a solution." if len(points) else "No phase node is watched."
        axes.text(0.5, 0.5, reason, ha="center", transform=axes.transAxes)
    limits = *usual_band(result.study), result.limits.primary_low_pu, result.limits.primary_high_pu
    if (own := own_bands(result.study)) is None:
        for k, limit in enumerate(at for at in limits if at is not None):
            axes.axhline(limit, color=palette.LIMIT, lw=1, ls="--", label=None if k else "Limit")
    else:
        marks = np.repeat(x, 2), own[points["bus"].to_numpy()].ravel()
        axes.plot(*marks, "_", color=palette.LIMIT, ms=8, label="Each bus's limits")
    axes.margins(0.015, 0.05)
    axes.set(xlabel=position_label, ylabel="Voltage (pu); lines are medians", axisbelow=True)
    axes.ticklabel_format(useOffset=False)
    axes.grid(color=palette.GRID)
    axes.spines[["top", "right"]].set_visible(False)
    if axes.get_legend_handles_labels()[0]:
        spacing: dict[str, Any] = {"columnspacing": 1.3, "handletextpad": 0.4, "handlelength": 1.5}
        axes.legend(
            loc=(-0.005, 1.01), ncols=8, frameon=False, fontsize=9, markerscale=2, **spacing
        )
    return figure


def voltage_profile(feeder: Feeder, surrogate: Any, *, ax: Any = None) -> Figure:
    """A surrogate's median voltage and 5% to 95% range, by phase and distance from the source."""
    if not set(surrogate.outputs) <= feeder.node_index.keys() or surrogate.unit != "pu":
        raise ValueError(
            "voltage_profile needs a surrogate of this feeder's voltages: study.fit()."
        )
    topology, (positions, label) = feeder.topology, bus_positions(feeder)
    nodes = np.array([feeder.node_index[name] for name in surrogate.outputs])
    low, median, high = surrogate.quantiles(samples=4096).to_numpy().T
    figure, (axes,) = panels(ax, 8, 4.2)
    x, phases = positions[topology.node_bus[nodes]], topology.node_phase[nodes]
    width = float(np.clip(40 / np.sqrt(len(nodes) + 1), 0.5, 2.5))
    for phase in (1, 2, 3):
        if (own := topology.is_phase[nodes] & (phases == phase)).any():
            colour = palette.SERIES[name := f"Phase {phase}"]
            axes.vlines(x[own], low[own], high[own], color=colour, lw=width, alpha=0.3)
            axes.plot(x[own], median[own], ".", color=colour, ms=3 * width, mew=0, label=name)
    if (doubted := ~surrogate.trusted.to_numpy() & topology.is_phase[nodes]).any():
        axes.plot(x[doubted], median[doubted], "x", color="#777777", ms=3, label="Not trusted")
    axes.set(xlabel=label, ylabel="Voltage (pu): median, and 5% to 95%")
    axes.legend(frameon=False)
    return figure


def _telling(points: Any, x: NDArray[np.float64]) -> Any:
    """Of very many points: those that make the outlines, and an even share of the others."""
    if len(points) <= _MOST_DRAWN:
        return slice(None)
    strip = np.round(_STRIPS * np.nan_to_num(x / (np.nanmax(x) or 1)))
    table = points[["min_pu", "q01_pu", "q50_pu", "q99_pu", "max_pu"]].reset_index(drop=True)
    by_strip = table.fillna(1.0).groupby(strip)
    others = np.random.default_rng(0).choice(len(points), _MOST_DRAWN // 2)
    return np.union1d([by_strip.idxmin(), by_strip.idxmax()], others)


def _band(low: NDArray[np.float64], high: NDArray[np.float64], margin: float) -> NDArray[Any]:
    """Outlines between (spans, 2, 2) ends. Only widened, so that none overshoots a limit."""
    sideways = np.array([[-margin, 0], [0, 0], [0, 0], [margin, 0]])
    low, high = (ends[:, [0, 0, 1, 1]] + sideways for ends in (low, high))
    return np.concatenate([low, high[:, ::-1]], axis=1)


def feeder_map(
    feeder: Feeder,
    values: Mapping[str, float] | pd.Series | ArrayLike | None = None,
    *,
    label: str = "",
    title: str | None = None,
    per_bus: str = "max",
    cmap: str = "viridis",
    limits: tuple[float, float] | None = None,
    ax: Any = None,
) -> Figure:
    """The feeder, coloured by one number per node or bus.

    ``values`` is labelled by name, or has one entry for each of ``feeder.nodes`` or
    ``feeder.topology.buses``. ``per_bus`` joins a bus's phases: max, min or mean. Buses without a
    value are grey. ``limits`` are the ends of the colour scale, and ``label`` names it.
    """
    import matplotlib as mpl

    if values is None:
        live = np.isfinite(feeder.topology.distance_km)
        colours = np.where(live, palette.INPUTS[0], palette.NO_VALUE)
        return _map(feeder, colours, live, title, ax)[0]
    per_bus = choice("per_bus", per_bus, ("max", "min", "mean"))
    by_bus = _by_bus(feeder, values, per_bus)
    finite = by_bus[np.isfinite(by_bus)]
    if limits is not None and not limits[0] < limits[1]:
        raise ValueError(f"limits={limits!r} must be a low value and a higher one.")
    low, high = limits or ((finite.min(), finite.max()) if len(finite) else (0.0, 1.0))
    if low == high:
        low, high = low - 0.05 * abs(low), high + (0.05 * abs(high) or 1)
    scale = mpl.cm.ScalarMappable(
        mpl.colors.Normalize(low, high),
        mpl.colormaps.get_cmap(cmap).with_extremes(bad=palette.NO_VALUE),
    )
    priority = np.nan_to_num(-by_bus if per_bus == "min" else by_bus, nan=-np.inf)
    figure, axes, _ = _map(feeder, scale.to_rgba(by_bus.clip(low, high)), priority, title, ax)
    beyond = int(np.any(by_bus < low)) + 2 * int(np.any(by_bus > high))
    bar = figure.colorbar(
        scale, ax=axes, shrink=0.7, aspect=28, extend=("neither", "min", "max", "both")[beyond]
    )
    bar.set_label(plot_text(label or getattr(values, "name", None) or ""))
    bar.ax.ticklabel_format(useOffset=False)
    return figure


def dominant_input_map(
    feeder: Feeder,
    indices: Sensitivity | pd.DataFrame,
    *,
    title: str | None = None,
    trusted: pd.Series | None = None,
    ax: Any = None,
) -> Figure:
    """The feeder, coloured by the input with the largest index at each node.

    Where the phases of a bus disagree, each has its own ring. A bus with a node that is not
    trusted is grey: a ``Sensitivity`` knows which, and a plain table needs ``trusted``.
    """
    import matplotlib as mpl

    if isinstance(indices, Sensitivity):
        indices, trusted = indices.main, indices.trusted if trusted is None else trusted
    if not hasattr(indices, "columns"):
        raise ValueError("indices must be a table of nodes by inputs, or a result such as sobol().")
    found = trusted_dominance(feeder, indices, pd.Series({} if trusted is None else trusted))
    colours = np.array([*found.colours, palette.NO_VALUE])
    title = f"{feeder.name}: the input that dominates each node" if title is None else title
    figure, axes, layout = _map(feeder, colours[found.bus_class], found.bus_class, title, ax)

    dissent = (found.row_class != found.bus_class[found.bus]) & (found.row_class >= 0)
    bus, own = np.unique([found.bus[dissent], found.row_class[dissent]], axis=1)
    ring = np.arange(len(bus)) - np.searchsorted(bus, bus)
    sizes = (_dot_size(layout) * (1.7 + 0.7 * ring)) ** 2
    axes.scatter(
        layout.xy[bus, 0], layout.xy[bus, 1], s=sizes, c="none", edgecolors=colours[own], zorder=3
    )

    labels = [*found.labels, *["No value"] * bool(np.any(found.bus_class < 0))]
    key = partial(mpl.lines.Line2D, [], [], marker="o")
    handles = [key(color=colour) for colour in colours[: len(labels)]]
    if len(bus):
        handles.append(key(color=palette.INK, ms=10, mfc="none", ls=""))
        labels.append("A phase that differs")
    legend = partial(figure.legend, loc="outside right center") if ax is None else axes.legend
    legend(handles, list(map(plot_text, labels)), frameon=False)
    return figure


def _by_bus(feeder: Feeder, values: Any, per_bus: str) -> NDArray[np.float64]:
    buses = feeder.topology.buses
    if isinstance(values, Mapping | pd.Series):
        values = pd.Series(values, dtype=float)
    elif np.shape(values) in ((len(feeder.nodes),), (len(buses),)):
        names = feeder.nodes if len(values) == len(feeder.nodes) else buses
        values = pd.Series(values, names, dtype=float)
    else:
        raise ValueError(
            f"values has the shape {np.shape(values)}. Give one number for each of the "
            f"{len(feeder.nodes):,} nodes or {len(buses):,} buses, or label them by name."
        )
    bus, counts = locate(feeder, values.index)
    return values[counts].groupby(bus[counts]).agg(per_bus).reindex(range(len(buses))).to_numpy()


def _map(
    feeder: Feeder, colours: NDArray[Any], priority: NDArray[Any], title: str | None, ax: Any
) -> tuple[Figure, Axes, Layout]:
    """Buses of a higher priority are drawn on top. An edge has the colour of the bus it feeds."""
    layout = lay_out(feeder)
    width, height = layout.xy.max(axis=0)
    inches = float(np.clip(7.5 * height / max(width, 1e-9) + 0.8, 3.2, 8))
    figure, (axes,) = panels(new_figure(9, inches).add_subplot() if ax is None else ax, 9, inches)
    size, paths, fed = _dot_size(layout), layout.paths(), layout.edges[:, 1]
    closed = np.flatnonzero(layout.closed)
    closed = closed[np.argsort(priority[fed[closed]], kind="stable")]
    _add_lines(axes, paths[closed], colors=colours[fed[closed]], lw=0.3 * size + 0.3)
    _add_lines(axes, paths[~layout.closed], color=palette.NO_VALUE, ls=":")
    order = np.argsort(priority, kind="stable")
    axes.scatter(
        layout.xy[order, 0], layout.xy[order, 1], c=colours[order], s=size**2, lw=0, zorder=3
    )
    sources = layout.xy[source_buses(feeder)]
    axes.plot(*sources.T, "s", ms=10, mfc="none", mec=palette.INK, mew=1.3, zorder=4)
    if len(layout.xy) <= _MAX_NAMED_BUSES:
        for name, (x, y) in zip(feeder.topology.buses, layout.xy, strict=True):
            axes.annotate(plot_text(name), (x, y), (5, 5), textcoords="offset points", size=7.5)
    axes.set_title(
        plot_text(feeder.name if title is None else title), loc="left", color=palette.INK
    )
    axes.set_aspect("equal", adjustable="datalim")
    axes.set(xticks=[], yticks=[], frame_on=False)
    axes.set_xlabel(layout.note, size=8, color="#5b6773", loc="left")
    return figure, axes, layout


def _add_lines(axes: Axes, paths: NDArray[np.float64], **style: Any) -> None:
    import matplotlib as mpl

    axes.add_collection(mpl.collections.LineCollection(list(paths), **style))


def _dot_size(layout: Layout) -> float:
    """In points."""
    return float(np.clip(80 / np.sqrt(len(layout.xy)), 2, 8))
