"""Making and saving figures. matplotlib is slow to import, so that waits until one is drawn."""

from typing import TYPE_CHECKING

from appf_uq.base.files import PathLike, atomically

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def new_figure(width_in: float, height_in: float, *, layout: bool = True) -> "Figure":
    from matplotlib.figure import Figure

    return Figure(figsize=(width_in, height_in), layout="constrained" if layout else None)


def write_figure(figure: "Figure", path: PathLike) -> None:
    import matplotlib

    # Publishers refuse the Type 3 fonts that a PDF has by default.
    with atomically(path) as draft, matplotlib.rc_context({"pdf.fonttype": 42}):
        figure.savefig(draft, dpi=130)
    figure.set_layout_engine("none")  # A second format need not lay it out again.
