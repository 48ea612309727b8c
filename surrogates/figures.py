"""Pictures of surrogates and their sensitivity. Each is a matplotlib figure, without pyplot."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from appf_uq.base.arguments import Seed, in_order, whole_number
from appf_uq.base.figures import panels
from appf_uq.base.names import positions
from appf_uq.base.words import counted, plot_text
from appf_uq.samplers.models import Model

from .indices.result import Sensitivity
from .model_runs import CountedModel, report_failures
from .surrogate import Surrogate

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_BLUE, _PALE_BLUE, _RED, _GREY = "#0b5a94", "#9dc3e0", "#c4432b", "#777777"
_MAX_DOTS = 20_000
_MAX_NAMED = 45
_INDEX_WORDS = {"total": "Total", "first": "First order", "mu_star": "μ*", "sigma": "σ"}
_MEASURES = {
    "morris": "Elementary effect",
    "radial_ee": "Elementary effect",
    "delta": "Delta",
    "pawn": "PAWN index",
    "dgsm": "Derivative-based measure",
    "discrepancy": "Share of discrepancy",
    "ff": "Main effect",
    "rsa": "Cramér-von Mises statistic",
}


def plot_bands(
    surrogate: Surrogate,
    *,
    position: ArrayLike | None = None,
    position_label: str = "Position",
    limits: Sequence[float] = (),
    rng: Seed = 0,
    ax: Axes | None = None,
) -> Figure:
    """Each output's median and central 50%, 90% and 99% ranges: for voltages, their profile.

    ``position`` places the outputs, such as by distance from the source. Without it they are
    sorted by median. ``limits`` are drawn as lines.
    """
    count = len(surrogate.outputs)
    if hasattr(position, "keys"):
        position = np.ravel(
            in_order("position", position, surrogate.outputs, "outputs", others=True)
        )
    if position is not None and np.shape(position) != (count,):
        raise ValueError(f"position must hold one number for each of the {count} outputs.")
    if surrogate.whole is not surrogate:
        surrogate = surrogate.whole
        position = None if position is None else np.asarray(position)[surrogate.record.stands_for]
    levels = [0.005, 0.05, 0.25, 0.5, 0.75, 0.95, 0.995]
    table = surrogate.quantiles(levels, samples=4096, rng=rng).to_numpy()
    figure, (axes,) = panels(ax, 8.0, 4.2)
    order = np.argsort(-table[:, 3], kind="stable")
    order = order[surrogate.record.judged[order]]
    count = len(order)
    x = np.arange(count) if position is None else np.asarray(position, dtype=float)[order]
    table = table[order]
    width = float(np.clip(250 / count, 0.8, 7))
    for k, (label, colour) in enumerate(
        (("99%", "#d6e6f2"), ("90%", _PALE_BLUE), ("50%", "#5596c6"))
    ):
        if position is None and count > 150:
            axes.fill_between(x, table[:, k], table[:, -1 - k], color=colour, lw=0, label=label)
        else:
            axes.vlines(x, table[:, k], table[:, -1 - k], color=colour, lw=width, label=label)
    axes.plot(x, table[:, 3], ".", color=_BLUE, ms=max(width, 1.5), label="Median")
    if (doubted := ~surrogate.trusted.to_numpy()[order]).any():
        axes.plot(x[doubted], table[doubted, 3], "x", color=_GREY, label="Not trusted")
    for k, limit in enumerate(limits):
        axes.axhline(limit, color=_RED, lw=1, ls="--", label=None if k else "Limit")
    if position is None and count <= _MAX_NAMED:
        axes.set_xticks(
            x, [plot_text(surrogate.outputs[i]) for i in order], rotation=90, fontsize=8
        )
    axes.set_xlabel("Outputs, by falling median" if position is None else plot_text(position_label))
    axes.set_ylabel(_with_unit(surrogate.record.quantity or "Output", surrogate))
    axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=6, frameon=False)
    return figure


def plot_against_truth(
    surrogate: Surrogate,
    model: Model,
    *,
    samples: int = 200,
    rng: Seed = None,
    ax: Sequence[Axes] | None = None,
) -> Figure:
    """The surrogate and its error against the model, on fresh samples of all outputs."""
    _refuse_other_quantity(surrogate, model)
    rng = np.random.default_rng(rng)
    x, truth = _fresh_runs(surrogate, model, whole_number("samples", samples, 1), rng)
    truth, error = truth.ravel(), (surrogate(x) - truth).ravel()
    # Thinning must not hide the worst points.
    shown = np.union1d(
        rng.choice(len(truth), min(len(truth), _MAX_DOTS), replace=False),
        np.argsort(np.abs(error))[-500:],
    )
    figure, (left, right) = panels(ax, 8.6, 3.9, count=2)
    for axes, y in ((left, truth + error), (right, error)):
        axes.plot(
            truth[shown], y[shown], ".", color=_BLUE, ms=2.5, alpha=0.5, mew=0, rasterized=True
        )
        axes.set_xlabel(_with_unit("Model", surrogate))
    left.axline((truth[0], truth[0]), slope=1, color=_GREY, lw=0.8)
    left.set_ylabel(_with_unit("Surrogate", surrogate))
    right.axhline(0, color=_GREY, lw=0.8)
    right.set_ylabel(_with_unit("Surrogate - model", surrogate))
    worst, rms = np.abs(error).max(), np.sqrt(np.mean(error**2))
    right.set_title(f"Largest {worst:.2g}, RMS {rms:.2g}", fontsize=10, loc="right")
    return figure


def plot_convergence(
    surrogates: Sequence[Surrogate] | Mapping[str, Sequence[Surrogate]], *, ax: Axes | None = None
) -> Figure:
    """The worst output's error against the runs of the model, one line per named series."""
    import matplotlib as mpl

    series = dict(surrogates) if isinstance(surrogates, Mapping) else {"": surrogates}
    if not series or any(isinstance(s, Surrogate) or not len(s) for s in series.values()):
        raise ValueError("Give a list of surrogates fitted at rising sizes, or a mapping of lists.")
    figure, (axes,) = panels(ax, 6.0, 4.0)
    for k, (name, fits) in enumerate(series.items()):
        points = np.array(sorted((fit.samples, fit.error.max()) for fit in fits))
        axes.loglog(*np.maximum(points, 1e-17).T, marker="os^Dv"[k % 5], label=plot_text(name))
    axes.xaxis.set_minor_formatter(mpl.ticker.LogFormatter(minor_thresholds=(1.5, 0.4)))
    axes.xaxis.set_major_formatter("{x:,.0f}")
    axes.set_xlabel("Runs of the model")
    axes.set_ylabel(_with_unit("RMS error of the worst output", fits[0]))
    if isinstance(surrogates, Mapping):
        axes.legend(frameon=False)
    return figure


def plot_indices(
    result: Sensitivity, *, output: str | None = None, top: int = 15, ax: Axes | None = None
) -> Figure:
    """The strongest inputs of one output, or on average over the outputs that vary.

    The average leaves out those that are not trusted, unless all are. Untrusted bars are hatched.
    """
    names = list(result.main.index)
    rows = np.flatnonzero(~result.constant.to_numpy())
    if output is not None:
        rows = np.array(positions(names, output, "output"))
    if not len(rows) or result.constant.iloc[rows].all():
        raise ValueError(f"{output or 'Every output'} is constant, so no input matters to it.")
    trusted = result.trusted.to_numpy()[rows]
    doubted = not trusted.any()
    rows = rows if doubted else rows[trusted]
    shown = [name for name in result.tables if name not in ("mu", "vi")][:2]
    ranking = result.main.iloc[rows].mean().to_numpy()
    order = np.argsort(-ranking, kind="stable")[: whole_number("top", top, 1)]
    figure, (axes,) = panels(ax, 6.6, 1.5 + 0.32 * len(order))
    height = 0.8 / len(shown)
    for k, (name, colour) in enumerate(zip(shown, (_BLUE, _PALE_BLUE), strict=False)):
        values = result.tables[name].iloc[rows, order].mean()
        margins = result.margins[name].iloc[rows, order].mean()
        axes.barh(
            np.arange(len(order)) + (k + 0.5) * height - 0.4,
            values,
            height,
            xerr=margins if margins.any() else None,
            color=colour,
            label=_INDEX_WORDS.get(name, name),
            hatch="///" if doubted else None,
            error_kw={"ecolor": "#222222", "lw": 0.8},
        )
    axes.set_yticks(range(len(order)), [plot_text(key) for key in result.main.columns[order]])
    axes.invert_yaxis()
    axes.grid(axis="y", visible=False)
    axes.set_xlabel(_MEASURES.get(result.method, "Share of variance"))
    title = plot_text(names[rows[0]]) if len(rows) == 1 else f"Mean over {len(rows):,} outputs"
    if len(order) < len(ranking):
        title += f", strongest {len(order)} of {len(ranking):,} inputs"
    if (missed := result.unexplained.iloc[rows].mean()) >= 0.0005:
        title += f" ({missed:.1%} unexplained)"
    if doubted:
        title += "\nNot trusted: the surrogate is too coarse for these indices"
    elif not trusted.all():
        title += (
            f"\nWithout {counted(int(np.sum(~trusted)), 'output')} where the fit is not trusted"
        )
    axes.set_title(title, fontsize=10, loc="left")
    if len(shown) > 1:
        axes.legend(frameon=False, loc="lower right")
    return figure


def plot_morris(
    result: Sensitivity, output: str, *, top: int = 10, ax: Axes | None = None
) -> Figure:
    """Morris's plane for one output. Inputs to the right matter; high ones are not linear."""
    if "sigma" not in result.tables:
        raise ValueError("Morris's plane needs sensitivity(method='morris', by='input').")
    (row,) = positions(list(result.main.index), [output], "output")
    mean, spread = result.mu_star.iloc[row], result.sigma.iloc[row]
    figure, (axes,) = panels(ax, 5.2, 4.2)
    axes.errorbar(
        mean, spread, xerr=result.margins["mu_star"].iloc[row], fmt="o", color=_BLUE, ms=4
    )
    for name in mean.nlargest(whole_number("top", top, 0)).index:
        place = mean[name], spread[name]
        axes.annotate(plot_text(name), place, (4, 4), textcoords="offset points", fontsize=8)
    axes.set(xlim=(0, None), ylim=(0, None), autoscale_on=False)
    axes.axline((0, 0), slope=1, color=_GREY, lw=0.8, ls="--", label="σ = μ*")
    axes.set(xlabel="μ*, the mean size of an effect", ylabel="σ, the spread of the effects")
    axes.set_title(plot_text(result.main.index[row]), fontsize=10, loc="left")
    axes.legend(frameon=False)
    return figure


def plot_density(
    surrogate: Surrogate,
    output: str,
    against: Any = None,
    *,
    samples: int = 2000,
    rng: Seed = None,
    ax: Axes | None = None,
) -> Figure:
    """An output's density, beside the histogram of a run's result, or of a model's ``samples``."""
    _refuse_other_quantity(surrogate, against)
    density = surrogate.density(output)
    figure, (axes,) = panels(ax, 5.6, 3.8)
    if callable(against):
        y = _fresh_runs(surrogate, against, whole_number("samples", samples, 2), rng)[1]
        values = y[:, surrogate.outputs.index(density.index.name)]
        axes.hist(values, 32, density=True, color=_PALE_BLUE, label=f"{len(values):,} samples")
    elif against is not None:
        bars, label = against.density(output), f"{against.samples:,} samples"
        axes.bar(bars.index, bars, bars.index[1] - bars.index[0], color=_PALE_BLUE, label=label)
    axes.plot(density.index, density, color=_BLUE, label="Surrogate")
    words = " at ".join(filter(None, [surrogate.record.quantity, density.index.name]))
    axes.set_xlabel(_with_unit(plot_text(words), surrogate))
    axes.set_ylabel(
        "Probability density" + f" (1/{plot_text(surrogate.unit)})" * bool(surrogate.unit)
    )
    axes.legend(frameon=False)
    return figure


def _fresh_runs(surrogate: Surrogate, model: Model, count: int, rng: Seed) -> list[np.ndarray]:
    """The inputs and the outputs of those that have a result."""
    y, good = CountedModel(model)(x := surrogate.inputs.sample(count, rng=rng))
    report_failures(int(np.sum(~good)), count, "The picture leaves them out.")
    if y.shape[1] != (expected := len(surrogate.outputs)):
        raise ValueError(f"The model has {y.shape[1]} outputs, the surrogate {expected}.")
    return [x[good], y[good]]


def _refuse_other_quantity(surrogate: Surrogate, against: Any) -> None:
    """Angles and flows go by the names that a study and its run give to voltages and loadings."""
    quantity = surrogate.record.quantity
    if hasattr(against, "feeder") and quantity and surrogate.unit not in ("pu", ""):
        raise ValueError(
            f"The surrogate gives the {quantity.lower()}, which a study or a run does not. Compare "
            "it with a function, such as lambda x: study.solve(x).angle_deg."
        )


def _with_unit(label: str, surrogate: Surrogate) -> str:
    return f"{label} ({plot_text(surrogate.unit)})" if surrogate.unit else label
