"""The risk curve and the map of a hosting capacity."""

from __future__ import annotations

import itertools
import textwrap
from typing import TYPE_CHECKING

import numpy as np

from appf_uq.base.figures import new_figure
from appf_uq.questions.hosting.map_buses import nearest_solved
from appf_uq.questions.hosting.record import HostingRecord
from appf_uq.report.drawing import palette
from appf_uq.report.drawing.figures import feeder_map
from appf_uq.report.words.criteria import CRITERION_WORDS, bound_words, der_words
from appf_uq.report.words.hosting import share, size_words

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_COLOURED_UP_TO = 0.9
"""A quantile. The few buses beside the source would otherwise take most of the colour scale."""


def risk_figure(result: HostingRecord) -> Figure:
    """The risk against the penetration."""
    import matplotlib as mpl

    curve, found = result.risk_curve(), result.capacity
    curve = curve.reindex([0.0, *curve.index], fill_value=0.0)
    x, demand_kw = curve.index.to_numpy(), result.demand_kw
    figure = new_figure(9, 5)
    axes = figure.add_subplot()
    band = curve["ci_low"], curve["ci_high"]
    axes.fill_between(x, *band, color=palette.CENTRAL_RANGE, lw=0, label="95% interval")
    axes.plot(x, curve["probability"], color=palette.INK, lw=2.5, label="The likeliest criterion")
    counted = [name for name in result.plan.gauges.criteria.counted if name in curve]
    for name, colour in zip(counted, itertools.cycle(palette.INPUTS)):
        if curve[name].any():
            axes.plot(
                x, curve[name], color=colour, lw=1.2, label=CRITERION_WORDS[name].capitalize()
            )
    axes.axhline(result.risk, color=palette.LIMIT, lw=1, ls=":")
    if found.limit:
        ends = np.minimum([found.ci_low, found.ci_high], x[-1])
        axes.plot(ends, [result.risk] * 2, "|-", color=palette.LIMIT, lw=2)
        label = f"Capacity: {share(found.penetration)}, {size_words(found)}"
        label += f"\n{textwrap.fill(bound_words(found.limit, found.place), 30)}".replace("$", r"\$")
        axes.plot(found.penetration, result.risk, "o", color=palette.LIMIT, label=label)
    axes.set(xlim=(0, x[-1]), ylim=(0, None), axisbelow=True)
    axes.set(xlabel="Penetration: added kW over demand", ylabel="Risk of having failed by then")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(mpl.ticker.PercentFormatter(1))
    scales = (lambda at: np.multiply(at, demand_kw), lambda kw: np.divide(kw, demand_kw))
    axes.secondary_xaxis("top", functions=scales).set_xlabel("Added kW")
    axes.grid(color=palette.GRID)
    figure.legend(loc="outside right center", frameon=False, fontsize=9)
    title = f"{result.study.feeder.name}: hosting capacity for {der_words(result.plan.template)}"
    axes.set_title(title, loc="left", color=palette.INK, parse_math=False)
    return figure


def map_figure(result: HostingRecord) -> Figure:
    """The feeder, coloured by each bus's capacity."""
    plan, feeder, capacity_kw = result.plan, result.study.feeder, result.buses()["capacity_kw"]
    if capacity_kw.empty:
        raise ValueError("This study has no map. Run it with map_buses=True.")
    nearest, solved_kw = nearest_solved(feeder, plan.map_buses), capacity_kw.to_dict()
    title = f"{feeder.name}: {der_words(plan.template)} that one bus can host"
    if len(nearest) > len(solved_kw):
        title += f" ({len(solved_kw):,} buses solved; others show the nearest)"
    return feeder_map(
        feeder,
        {bus: solved_kw[origin] for bus, origin in nearest.items()},
        label=f"kW at a risk of {100 * result.risk:g}%",
        title=title,
        per_bus="min",
        limits=(0.0, max(capacity_kw.quantile(_COLOURED_UP_TO), 1e-3)),
    )
