"""Making and saving figures. matplotlib is slow to import, so that waits until one is drawn."""

import io
from collections.abc import Iterable
from functools import partial
from typing import TYPE_CHECKING, Any

from appf_uq.base.files import PathLike, atomically

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def new_figure(width_in: float, height_in: float, *, layout: bool = True) -> "Figure":
    from matplotlib.figure import Figure

    figure = Figure(figsize=(width_in, height_in), layout="constrained" if layout else None)
    vars(figure)["_repr_png_"] = partial(_png, figure)  # A notebook then shows it without pyplot.
    return figure


def _png(figure: "Figure") -> bytes:
    figure.savefig(data := io.BytesIO(), format="png")
    return data.getvalue()


def panels(ax: Any, width_in: float, height_in: float, *, count: int = 1) -> tuple["Figure", Any]:
    """The user's own axes with their figure, or else new ones."""
    if ax is None:
        figure = new_figure(width_in, height_in)
        figure.subplots(1, count)
        for axes in figure.axes:
            axes.spines[["top", "right"]].set_visible(False)
            axes.grid(color="#e8e8e8", lw=0.6)
            axes.set_axisbelow(True)
        return figure, figure.axes
    given = list(ax) if isinstance(ax, Iterable) else [ax]
    if len(given) != count or not all(hasattr(each, "plot") for each in given):
        raise ValueError(f"ax must be {count} of matplotlib's Axes, not {ax!r}.")
    return given[0].figure, given


def write_figure(figure: "Figure", path: PathLike) -> None:
    import matplotlib

    # Publishers refuse the Type 3 fonts that a PDF has by default.
    with atomically(path) as draft, matplotlib.rc_context({"pdf.fonttype": 42}):
        figure.savefig(draft, dpi=130)
    figure.set_layout_engine("none")  # A second format need not lay it out again.
